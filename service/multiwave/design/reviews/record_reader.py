"""A table of records -> reviews, or every fault in it."""

from collections import Counter
from collections.abc import Sequence
from difflib import get_close_matches
from typing import Any, cast, get_args

import numpy as np
import polars as pl

from multiwave.design.cohort.codebook import NOT_DOCUMENTED, Answer, Variable, label_of
from multiwave.design.cohort.columns import Source
from multiwave.design.cohort.expressions.blanks import needed
from multiwave.design.cohort.expressions.calls import Scope
from multiwave.design.cohort.expressions.computed import computed_in, optional_in, uses_of_answers
from multiwave.design.cohort.expressions.smooths import SMOOTHS
from multiwave.design.cohort.identifiers import damage
from multiwave.design.cohort.model import objections, outcome_part, time_parts
from multiwave.design.cohort.terms import make_part
from multiwave.design.reviews.double_review import doubles
from multiwave.design.reviews.ledger import Ledger, Review, ReviewStatus
from multiwave.design.reviews.senders import BY_COLUMN, MARK_COLUMNS, Marks, Sender, read_mark
from multiwave.design.spec.functions import arguments
from multiwave.design.spec.study_spec import STATUS_COLUMN, ModelSpec
from multiwave.design.spec.syntax import Node
from multiwave.errors import Fault, InvalidInput, quote
from multiwave.limits import MAX_FAULTS
from multiwave.spelling import MISSING

_STATUSES = get_args(ReviewStatus)
#: REDCap's form statuses other than complete. A server reads such exports before they get here.
_UNFINISHED = ("0", "1", "0.0", "1.0", "incomplete", "unverified")
_LACKING = "the value is missing; if the chart does not show it, mark the chart unobtainable"
#: What a list has in the place of a variable that is not asked of the subject.
NOT_ASKED = "not asked"


def record_columns(ledger: Ledger) -> tuple[list[str], list[str]]:
    """The columns of a records file besides the ID, and those that a reader must leave as text."""
    variables = ledger.codebook.variables
    text = [
        *(variable.name for variable in variables if variable.text or variable.value_labels),
        STATUS_COLUMN,
    ]
    return [*(variable.name for variable in variables), STATUS_COLUMN], [*text, *mark_columns(ledger)]


def mark_columns(ledger: Ledger) -> list[str]:
    """Those that the study has not taken for its own variables."""
    spec = ledger.spec
    taken = {
        name.casefold() for name in (spec.id_column, *spec.show_columns, *(v.name for v in spec.validated))
    }
    return [name for name in MARK_COLUMNS if name not in taken]


class RecordReader:
    """After `read`, `reviews` holds each filled-in row's review and `rows` its row number.

    `marks` holds what else each subject's row said, filled in or not, and `seconds` are the subjects whose
    row is a second review. `correcting` says that the batch came with a reason.
    """

    def __init__(self, ledger: Ledger, source: Source, sender: Sender, correcting: bool = False) -> None:
        self.sender, self._correcting, self.doubles = sender, correcting, doubles(ledger)
        self.marks: dict[str, Marks] = {}
        self.seconds: set[str] = set()
        self._computed = computed_in(ledger.codebook.variables)
        self.ledger, self.source = ledger, source
        self.variables = ledger.codebook.variables
        self._optional = optional_in(ledger.spec, self.variables)
        self.reviews: dict[str, Review] = {}
        self.rows: dict[str, int] = {}
        self.repeats = 0
        self._unanswered: list[int] = []
        self._selected, self._skips = ledger.wave_numbers, ledger.skips
        self._headings = set(source.frame.columns)
        self._blanks, self._kept = Counter[str](), Counter[str]()
        self.warnings: list[str] = []
        self.faults: list[Fault] = []

    def read(self, earlier_faults: Sequence[Fault]) -> None:
        frame, id_column = self.source.frame, self.ledger.spec.id_column
        self._check_headings()
        if frame.height == 0:
            raise InvalidInput("there are no records")
        selected, unreadable = self._selected, {fault.row for fault in earlier_faults}
        self.faults += earlier_faults
        ids = self.source.series(id_column).cast(pl.String).to_list()
        columns = [self._cells(name) for name in (STATUS_COLUMN, *(v.name for v in self.variables))]
        marked = {name: self._cells(name) for name in mark_columns(self.ledger) if name in frame.columns}
        unmarked = Marks(self.sender.acting_for())
        for index, (subject, status, *cells) in enumerate(zip(ids, *columns, strict=True)):
            if len(self.faults) >= MAX_FAULTS:
                break
            row = self.source.row(index)
            if subject not in selected:
                self.faults.append(Fault(self._unselected(subject), row, id_column))
            marks = self._marks(row, {name: marked[name][index] for name in marked}) if marked else unmarked
            is_second = self._is_second(subject, marks)
            stored = self.doubles[subject].second if is_second else self.ledger.reviews.get(subject)
            review = None if row in unreadable else self._review(subject, row, status, cells, stored)
            if review is not None and subject in selected:
                review.by = marks.by
                self._keep(subject, review, row)
                self.seconds |= {subject} if is_second else set()
            if review is not None or subject not in self.reviews:
                self.marks[subject] = marks
        for model in self.ledger.spec.named_models.values():
            self._check_domains(model)
        self.warnings += [
            f"Blanks in {quote(name)} that are taken as {NOT_DOCUMENTED}: {count}."
            for name, count in self._blanks.items()
        ]
        self.warnings += [
            f"Blanks in {quote(name)}, which cannot be blank, where the stored value stands: {count}."
            for name, count in self._kept.items()
            if count
        ]
        if self._unanswered:
            self.warnings.append(
                f"Rows with only a word or code for missing, whose charts are still to review: "
                f"{', '.join(map(str, self._unanswered[:20]))}. If a chart does not show the answer, write "
                f"{NOT_DOCUMENTED} where the study allows that, or mark it unobtainable."
            )
        if self.faults:
            raise InvalidInput.listing(sorted(dict.fromkeys(self.faults), key=lambda fault: fault.row or 0))

    def _cells(self, name: str) -> list[object]:
        frame = self.source.frame
        return frame.get_column(name).to_list() if name in self._headings else [None] * frame.height

    def _marks(self, row: int, cells: dict[str, object]) -> Marks:
        found: dict[str, Any] = {"by": self.sender.acting_for()}
        for column, cell in cells.items():
            try:
                found |= read_mark(column, cell, self.sender)
            except ValueError as error:
                self.faults.append(Fault(str(error), row, column))
        return Marks(**found)

    def _is_second(self, subject: str, marks: Marks) -> bool:
        """A supervisor may also correct a first review, by giving its version or else just a reason."""
        double = self.doubles.get(subject)
        if double is None or not double.is_second(marks.by):
            return False
        meant = self._correcting if marks.version is None else marks.version > 0
        return bool(double.second) or not (meant and self.sender.supervises and marks.by == self.sender.name)

    def _check_headings(self) -> None:
        spec, frame = self.ledger.spec, self.source.frame
        expected = [spec.id_column, *record_columns(self.ledger)[0]]
        absent = [name for name in expected if name not in frame.columns]
        known = (*expected, *spec.show_columns, "wave", *MARK_COLUMNS)
        extra = [name for name in frame.columns if name not in known]
        needs_values = any(
            str(cell or "").strip().casefold() not in _STATUSES[1:] for cell in self._cells(STATUS_COLUMN)
        )
        # Whether a row may do without these is settled row by row.
        optional = {v.name for v in spec.validated if v.subset or v.computed or self.ledger.is_amended} | {
            STATUS_COLUMN
        }
        faults = []
        for name in absent:
            near = get_close_matches(name, extra, n=1, cutoff=0.7)
            if name == STATUS_COLUMN:
                near += [
                    c for c in extra if any(str(cell).casefold() in _STATUSES[1:] for cell in self._cells(c))
                ]
            if near:
                faults.append(Fault(f"unknown column; did you mean {quote(name)}?", column=near[0]))
            elif name == spec.id_column or (name not in optional and needs_values):
                found = ", ".join(map(quote, frame.columns[:20]))
                cause = f"the records lack this column (they have {found})"
                advice = "" if name == spec.id_column else "; mark a chart that cannot give it unobtainable"
                faults.append(Fault(cause + advice, column=name))
        for name in (name for name in extra if name.endswith("_complete")):
            if any(str(cell).casefold() in _UNFINISHED for cell in self._cells(name)):
                cause = "it marks some forms as unfinished, and those are not reviews: leave their rows out"
                faults.append(Fault(cause, column=name))
        if faults and frame.height:
            raise InvalidInput.listing(faults)
        if extra:
            self.warnings.append(f"Columns that are not stored: {', '.join(map(quote, extra[:20]))}.")

    def _unselected(self, subject: str | None) -> str:
        if not subject:
            return "the ID is missing"
        # One answer for both, or a reviewer could find out who is in the cohort.
        cause = f"subject {quote(subject)} has not been selected for review, or is not in the cohort"
        return damage(subject, self.ledger.wave_numbers) or cause

    def _review(
        self, subject: str, row: int, status_cell: object, cells: list[object], stored: Review | None
    ) -> Review | None:
        """The row's review, or None if it is untouched or at fault."""
        status = "" if status_cell is None else str(status_cell).strip().casefold()
        blank = [_is_blank(variable, cell) for variable, cell in zip(self.variables, cells, strict=True)]
        if all(blank) and (status in MISSING or status == "pending"):
            if any(
                str(cell).strip().casefold() not in MISSING for cell in cells if cell not in (None, NOT_ASKED)
            ):
                self._unanswered.append(row)
            return None
        if status not in _STATUSES and status not in MISSING:
            cause = f"{quote(status_cell)} is not one of {', '.join(_STATUSES)}"
            self.faults.append(Fault(cause, row, STATUS_COLUMN))
            return None
        if status in _STATUSES[1:]:
            if not all(blank) and len(self.warnings) < MAX_FAULTS:
                self.warnings.append(f"Row {row} is marked {status}, so its values are not stored.")
            return Review(cast(ReviewStatus, status), {})
        faults = len(self.faults)
        given = {v.name for v, lacking in zip(self.variables, blank, strict=True) if not lacking}
        # After an amendment a row may give only what its review lacks, and the rest stands.
        values: dict[str, Answer] = dict(stored.values) if stored and self.ledger.is_amended else {}
        standing = self._standing(subject, values, given, cells)
        for variable, cell in zip(self.variables, cells, strict=True):
            try:
                if variable.name not in standing:
                    values |= self._answer(
                        subject, variable, cell if variable.name in given else None, values
                    )
            except ValueError as error:
                self.faults.append(Fault(str(error), row, variable.name))
        if len(self.faults) == faults:
            self._check_blanks(row, values, self._optional - given - standing)
        for computed in self._computed:
            name = computed.variable.name
            if len(self.faults) > faults or any(other.name not in values for other in computed.inputs):
                continue
            try:
                value = computed.of(values)
                if name in given and not _rounds_to(value, values[name]):
                    shown = NOT_DOCUMENTED if value is None else label_of(value)
                    raise ValueError(f"the other answers make it {shown}; leave it blank, as it is computed")
                values[name] = value
            except ValueError as error:
                self.faults.append(Fault(str(error), row, name))
        return Review("validated", values) if len(self.faults) == faults else None

    def _check_blanks(self, row: int, values: dict[str, Answer], names: set[str]) -> None:
        """Of these optional variables, one that the other answers need must have a value after all."""
        if not (blank := [v for v in self.variables if v.name in names and v.name in values]):
            return
        codebook, known = self.ledger.codebook, [v for v in self.variables if v.name in values]
        fixed = {
            call: figures
            for book in (*codebook.models.values(), codebook)
            for call, figures in book.fixed.items()
        }
        arrays = {key: array for v in known for key, array in v.arrays([values[v.name]]).items()}
        scope = Scope({variable.name: variable for variable in known}, fixed=fixed)
        lacking = needed(uses_of_answers(self.ledger.spec), scope, arrays, in_doubt=False)
        for variable in (v for v in blank if np.any(lacking.get(v.name))):
            if variable.not_documented:
                self._blanks[variable.name] += 1
            else:
                self.faults.append(Fault(f"the other answers need it, but {_LACKING}", row, variable.name))

    def _standing(
        self, subject: str, stored: dict[str, Answer], given: set[str], cells: list[object]
    ) -> set[str]:
        """The variables that a row leaves as they are, of a review that an amendment lets it complete.

        A row that answers again what was asked as early as a variable speaks for that one too. Its blank is
        then a correction, if the variable may be blank.
        """
        if not stored:
            return set()
        wave, headings = self._selected.get(subject, 1), self._headings
        asked_after = {v.name: max(v.added_after, wave - 1) for v in self.variables}
        again = [asked_after[name] for name in given & stored.keys()] if given else [-1]
        standing = set()
        for variable, cell in zip(self.variables, cells, strict=True):
            if (name := variable.name) in given:
                continue
            is_emptied = name in headings and cell != NOT_ASKED and stored.get(name) is not None
            is_emptied &= not variable.computed and any(after <= asked_after[name] for after in again)
            if not (is_emptied and (variable.not_documented or name in self._optional)):
                standing.add(name)
                self._kept[name] += int(is_emptied)
        return standing

    def _answer(
        self, subject: str, variable: Variable, cell: object, earlier: dict[str, Answer]
    ) -> dict[str, Answer]:
        """What a cell adds to its review, which may be nothing. Raises ValueError with the cause."""
        name = variable.name
        if variable.says_not_documented(cell):
            if not variable.not_documented:
                raise ValueError(f"the study does not allow {quote(NOT_DOCUMENTED)} here: {_LACKING}")
            return {name: None}
        if cell is not None:
            return {name: variable.read(cell)}
        added_since = self._selected.get(subject, 1) <= variable.added_after
        if name not in earlier and (variable.computed or added_since or name in self._skips.get(subject, ())):
            return {}
        if name in self._optional and name in self._headings:
            return {name: None}
        if not variable.not_documented or name not in self._headings:
            raise ValueError(_LACKING)
        self._blanks[name] += 1
        return {name: None}

    def _keep(self, subject: str, review: Review, row: int) -> None:
        if subject not in self.reviews:
            self.reviews[subject], self.rows[subject] = review, row
        elif self.reviews[subject].by != review.by:
            cause = f"row {self.rows[subject]} has another's review of this chart; send each one's rows apart"
            self.faults.append(Fault(cause, row, BY_COLUMN))
        elif self.reviews[subject] == review:
            self.repeats += 1
        else:
            cause = f"duplicate ID {quote(subject)}, with other values than in row {self.rows[subject]}"
            self.faults.append(Fault(cause, row, self.ledger.spec.id_column))

    def _check_domains(self, model: ModelSpec) -> None:
        """Refuse a value that the model could not use, such as a negative time or the log of zero."""
        formula, codebook = model.parsed, self.ledger.codebook
        codings = {
            variable.name: variable for variable in self.variables if variable.name in formula.variables
        }
        scope = Scope(codings, fixed=codebook.models.get(getattr(model, "name", ""), codebook).fixed)
        # A subset's model may not be about this subject. Its values are then queried, and not refused.
        subjects = [
            subject
            for subject, review in self.reviews.items()
            if not model.subset and review.status == "validated" and review.has(codings)
        ]

        def known(node: Node | None) -> Node | None:
            """What may be NA by its own words is left to the study's choice for what is missing."""
            if node is None or any(part.is_na for part in node.walk()):
                return None
            return node if node.variables and set(node.variables) <= set(codings) else None

        outcome, times = known(formula.outcome), [known(node) for node in formula.responses[:-1]]
        calculated = [node for node in (*formula.atoms, *formula.offsets) if known(node) and node.children]
        if not (subjects and (outcome or any(times) or calculated)):
            return
        values = {
            key: array
            for name, variable in codings.items()
            for key, array in variable.arrays([self.reviews[s].values[name] for s in subjects]).items()
        }
        inner = [arguments(node)["x"] if node.is_call(*SMOOTHS) else node for node in calculated]
        for part, wrong, cause in objections(
            model.family,
            outcome_part(model.family, outcome, scope)[0] if outcome else None,
            time_parts([time for time in times if time and all(times)], scope),
            [make_part(str(node), node, scope.compile(node).function, scope) for node in inner],
            values,
        ):
            self.faults += [
                Fault(cause, self.rows[subjects[i]], part.variables[0]) for i in np.flatnonzero(wrong)
            ]


def _is_blank(variable: Variable, cell: object) -> bool:
    is_label = bool(variable.value_labels) and variable.position(cell) != variable.position_named(cell)
    return not is_label and (
        variable.is_blank(cell) or (cell == NOT_ASKED and variable.position(cell) is None)
    )


def _rounds_to(computed: Answer, given: Answer) -> bool:
    if isinstance(computed, int | float) and isinstance(given, int | float):
        places = len(label_of(given).partition(".")[2])
        return abs(computed - given) <= max(0.5001 * 10.0**-places, 1e-9 * abs(computed))
    return computed == given
