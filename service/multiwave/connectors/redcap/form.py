"""The study's review form, in the names and codes that REDCap allows."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field

from multiwave import design
from multiwave.design.spec.functions import column_in
from multiwave.design.teamwork.form import Question, review_form
from multiwave.intake.headings import loosen
from multiwave.workflow.studies import sample_lists

FORM = "chart_review"
RECORD_FIELD = "record_id"
WAVE_FIELD = "multiwave_wave"
STATUSES = ("validated", "unobtainable", "ineligible")

_LENGTH = 26
_NAME = re.compile(r"(?!redcap_)[a-z][a-z0-9]*(_[a-z0-9]+)*(?<!_complete)(?<!_timestamp)")
_CODE = re.compile(r"-?[0-9]+(\.[0-9]+)?|[A-Za-z][A-Za-z0-9_]*")


@dataclass(frozen=True)
class Form:
    """`fields` gives the field of each validated name, and `shown` that of each heading of a list."""

    id_column: str
    variables: list[design.Variable]
    fields: dict[str, str]
    shown: dict[str, str]
    #: Of whom a variable is asked, if not of everyone.
    subsets: dict[str, str] = field(default_factory=dict)
    questions: dict[str, Question] = field(default_factory=dict)
    #: The variables that a model takes as they are, so that the higher of two codes is the one that counts.
    counted: frozenset[str] = frozenset()

    def label(self, name: str) -> str:
        """A field's label, which is its heading in an export of labels."""
        return " ".join(self.questions[name].question.split()) if name in self.questions else name


def form_of(ledger: design.Ledger) -> Form:
    """Computed variables have no field: they are worked out when a review comes in."""
    spec, variables = ledger.spec, [v for v in ledger.codebook.variables if not v.computed]
    questions = {question.name: question for question in review_form(ledger).questions}
    asked, shown = [variable.name for variable in variables], list(sample_lists.headings(spec).values())
    names = field_names([*asked, *shown], [spec.id_column, RECORD_FIELD, WAVE_FIELD, design.STATUS_COLUMN])
    fields = dict(zip(asked, names, strict=False)) | {design.STATUS_COLUMN: design.STATUS_COLUMN}
    subsets = {given.name: given.subset for given in spec.validated if given.subset}
    formulas = [model.parsed for model in spec.named_models.values()]
    counted = [column_in(formula.outcome) for formula in formulas if formula.outcome]
    counted += [atom.value for formula in formulas for atom in formula.atoms if atom.kind == "name"]
    return Form(
        spec.id_column,
        variables,
        fields,
        dict(zip(shown, names[len(asked) :], strict=True)),
        subsets,
        questions,
        frozenset(filter(None, counted)),
    )


def slug(text: str) -> str:
    plain = unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode()
    return "_".join(re.findall("[a-z0-9]+", plain.lower()))


def unique_name(label: str) -> str:
    """As REDCap names an event or a data access group: `Follow-up visit` is `followup_visit`."""
    return re.sub(r"[^a-z0-9_ ]", "", label.strip().lower()).replace(" ", "_")[:18].rstrip("_")


def field_names(labels: Sequence[str], reserved: Sequence[str]) -> list[str]:
    """A valid field name for each label. None can pass for another's label, or for a reserved name."""
    names: list[str] = []
    for position, label in enumerate(labels):
        taken = {loosen(name) for name in reserved}
        if not (_NAME.fullmatch(label) and len(label) <= _LENGTH) or label in names:
            taken |= {loosen(name) for name in (*names, *labels[:position], *labels[position + 1 :])}
        base = slug(label)
        if not base[:1].isalpha() or base.startswith("redcap"):
            base = f"v_{base}"
        name, copy = base[:_LENGTH].rstrip("_"), 1
        while loosen(name) in taken or not _NAME.fullmatch(name):
            copy += 1
            name = f"{base[: _LENGTH - 4].rstrip('_')}_{copy}"
        names.append(name)
    return names


def choices(variable: design.Variable) -> dict[str, str]:
    """Each level's label by its code.

    A code is the level itself where REDCap allows that, and never spells another level, so raw and
    label exports read alike.
    """
    if variable.yes_no:
        return {"0": "no", "1": "yes"}
    labels, codes = variable.labels or [], {}
    folded = [label.casefold() for label in labels]
    for position, label in enumerate(labels):
        code = label
        if not _CODE.fullmatch(label) or folded.count(label.casefold()) > 1:
            code = f"level_{position + 1}"
            while code in folded:
                code += "x"
        codes[code] = label
    return codes
