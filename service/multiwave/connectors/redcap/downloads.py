"""The two files to load into REDCap: a data dictionary, and a wave's import file."""

import codecs
import csv
import io
import re
from collections.abc import Iterable, Sequence

from multiwave import design
from multiwave.connectors.redcap import claims, groups, mapping
from multiwave.connectors.redcap.events import Place
from multiwave.connectors.redcap.form import (
    FORM,
    RECORD_FIELD,
    STATUSES,
    WAVE_FIELD,
    Form,
    choices,
    form_of,
    slug,
    unique_name,
)
from multiwave.errors import Conflict
from multiwave.intake.cells import spell
from multiwave.spelling import number_text
from multiwave.workflow.core.access import Actor, Right
from multiwave.workflow.core.service import Service
from multiwave.workflow.studies import sample_lists

_HEADINGS = {
    "name": "Variable / Field Name",
    "form": "Form Name",
    "section": "Section Header",
    "type": "Field Type",
    "label": "Field Label",
    "choices": "Choices, Calculations, OR Slider Labels",
    "note": "Field Note",
    "validation": "Text Validation Type OR Show Slider Number",
    "min": "Text Validation Min",
    "max": "Text Validation Max",
    "identifier": "Identifier?",
    "branching": "Branching Logic (Show field only if...)",
    "required": "Required Field?",
    "alignment": "Custom Alignment",
    "number": "Question Number (surveys only)",
    "matrix": "Matrix Group Name",
    "ranking": "Matrix Ranking?",
    "annotation": "Field Annotation",
}
_IF_READ = " and ".join(f"[{design.STATUS_COLUMN}] <> '{status}'" for status in STATUSES[1:])
_MOST_RADIO_BUTTONS = 7


def _csv(rows: Iterable[Sequence[str]]) -> bytes:
    """A space keeps a cell from being a spreadsheet's formula. REDCap would keep an apostrophe."""
    out = io.StringIO()
    formula = re.compile(r"(?!-[0-9.]+$)\s*[=+\-@]")
    csv.writer(out).writerows([f" {cell}" if formula.match(cell) else cell for cell in row] for row in rows)
    data = out.getvalue().encode()
    return data if data.isascii() else codecs.BOM_UTF8 + data


def _label(text: str) -> str:
    """Labels are HTML in which brackets pipe other fields in, and a bar ends a choice."""
    return re.sub(r"[&<\[{|]", lambda match: f"&#{ord(match[0])};", " ".join(text.split()))


def _question(variable: design.Variable) -> dict[str, str]:
    if variable.yes_no and not variable.value_labels:
        return {"type": "yesno"}
    if codes := choices(variable):
        listed = " | ".join(
            f"{code}, {_label(variable.value_labels.get(label, label))}" for code, label in codes.items()
        )
        return {"type": "radio" if len(codes) <= _MOST_RADIO_BUTTONS else "dropdown", "choices": listed}
    if variable.date:
        return {"validation": "date_ymd", "identifier": "y"}
    count = variable.kind == "count"
    bounds = {"min": 0 if count and variable.min is None else variable.min, "max": variable.max}
    return {"validation": "integer" if count else "number"} | {
        side: number_text(bound) for side, bound in bounds.items() if bound is not None
    }


def _guidance(form: Form, variable: design.Variable) -> dict[str, str]:
    question = form.questions[variable.name]
    blank = [f"Only if {form.subsets[variable.name]}."] if variable.name in form.subsets else []
    if question.optional:
        blank.append("Leave it blank if it does not apply.")
    if variable.not_documented:
        blank.append("Leave it blank if it is not documented.")
    notes = [question.unit and f"In {question.unit}.", question.help, *blank]
    return {"required": "" if blank else "y", "note": _label(" ".join(filter(None, notes)))}


def dictionary(form: Form) -> bytes:
    fields = [
        {"name": RECORD_FIELD, "label": _label(form.id_column), "identifier": "y"},
        {"name": WAVE_FIELD, "label": "Multiwave wave", "validation": "integer", "annotation": "@READONLY"},
        *(
            {"name": n, "label": _label(h), "identifier": "y", "annotation": "@READONLY"}
            for h, n in form.shown.items()
        ),
        {
            "name": design.STATUS_COLUMN,
            "section": "Review",
            "type": "radio",
            "label": "Review status",
            "choices": " | ".join(f"{status}, {status.capitalize()}" for status in STATUSES),
            "note": "The review counts once this form is saved as Complete.",
        },
        *(
            {"name": form.fields[v.name], "label": _label(form.label(v.name)), "branching": _IF_READ}
            | _question(v)
            | _guidance(form, v)
            for v in form.variables
        ),
    ]
    usual = {"form": FORM, "type": "text"}
    return _csv(
        [list(_HEADINGS.values()), *([(usual | f).get(key, "") for key in _HEADINGS] for f in fields)]
    )


def context(form: Form, sample: sample_lists.Sample, number: int) -> dict[str, dict[str, str]]:
    """By subject, the read-only fields of the form. They hold no answer, so loading them erases none."""
    return {
        row[form.id_column]: {WAVE_FIELD: str(number)}
        | {name: spell(row[heading]) or "" for heading, name in form.shown.items()}
        for row in sample.charts.iter_rows(named=True)
    }


def get_dictionary(service: Service, actor: Actor, study_id: str) -> bytes:
    """The review form as a REDCap data dictionary. Its levels come from the cohort, which must be there."""
    return dictionary(form_of(service.open(actor, study_id, Right.REVIEW).ledger))


def get_import_file(
    service: Service, actor: Actor, study_id: str, number: int, *, pending: bool = False
) -> bytes:
    """A wave's charts, for REDCap's Data Import Tool."""
    sample = sample_lists.get_sample(service, actor, study_id, number, pending=pending)
    form, mapped = (
        form_of(service.open(actor, study_id, Right.REVIEW).ledger),
        mapping.stored(service, study_id),
    )
    id_fields = (field for field, name in mapped.fields.items() if name == form.id_column)
    id_field = next((field for field in id_fields if field == slug(field)), RECORD_FIELD)
    with service.database.read() as connection:
        if id_field == RECORD_FIELD and claims.is_numbered(claims.link_of(connection, study_id)):
            raise Conflict(
                "the connected REDCap project has record IDs of its own, so this file could overwrite other "
                "patients' records; the sync sends the charts"
            )
    own_form = mapped.form == FORM or not (mapped.form or mapped.fields)
    names = [WAVE_FIELD, *form.shown.values()] if own_form else []
    place = Place(mapped.event or "")
    if mapped.repeats == "event" or (own_form and (mapped.repeats or mapped.instance)):
        place = Place(
            mapped.event or "", "" if mapped.repeats == "event" else FORM, str(mapped.shown_instance)
        )
    shown = context(form, sample, number)
    group = {subject: [unique_name(name)] for subject, name in groups.wanted(form, mapped, shown).items()}
    rows = [
        [subject, *place.columns.values(), *group.get(subject, []), *(values[name] for name in names)]
        for subject, values in shown.items()
    ]
    return _csv([[id_field, *place.columns, *[groups.GROUP] * bool(group), *names], *rows])
