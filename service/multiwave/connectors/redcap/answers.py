"""The rows of a REDCap export -> one set of answers for each subject whose forms are complete."""

import html
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import partial

from multiwave.connectors.redcap.codes import STATUS, Choices, Reading, one_box, plain_text
from multiwave.connectors.redcap.events import spelling_of
from multiwave.connectors.redcap.form import STATUSES, Form, choices
from multiwave.connectors.redcap.layout import Answer, Layout
from multiwave.connectors.redcap.mapping import RedcapMapping
from multiwave.design import NOT_DOCUMENTED, STATUS_COLUMN
from multiwave.design.cohort.codebook import label_of
from multiwave.errors import Fault, quote
from multiwave.spelling import fold

#: A row's number, and its cells as text by heading.
Row = tuple[int, Mapping[str, str]]

#: By the spelling of a form's status. A column of yes and no is read as true and false.
IS_COMPLETE = dict.fromkeys(["2", "complete", "true"], True) | dict.fromkeys(
    ["", "0", "1", "incomplete", "unverified", "false"], False
)

_STANDARD_MISSING = "NI INV UNK NASK ASKU NAV MSK NA NAVU NP QS QI TRC UNC DER PINF NINF OTH"
_UNTICKED = ("", "0", "false", "unchecked")


@dataclass
class Answers:
    """One subject's `cells` by our names, in our levels. They are no review if there are `faults`."""

    row: int
    cells: dict[str, str] = field(default_factory=dict)
    faults: list[Fault] = field(default_factory=list)


class _Unanswered(Exception):
    """A field gives no value. It is `coded` if the reviewer said so, with a missing-data code."""

    def __init__(self, cause: str, *, coded: bool = False) -> None:
        super().__init__(cause)
        self.coded = coded


class AnswerReader:
    """`missing` are the project's own missing-data codes."""

    def __init__(
        self, form: Form, mapping: RedcapMapping, layout: Layout, missing: Iterable[str] = ()
    ) -> None:
        self._mapping, self._layout, self._counted = mapping, layout, form.counted
        self._variables = {variable.name: variable for variable in form.variables}
        self._own_codes = {v.name: choices(v) for v in form.variables}
        self._codes = {
            name: {fold(code): str(level) for code, level in codes.items()}
            for name, codes in mapping.codes.items()
        }
        #: The names whose codes are not their values, so that a code on no list means nothing.
        self._recoded: set[str] = set()
        self._missing = {
            fold(code) for code in (*_STANDARD_MISSING.split(), *mapping.missing_codes, *missing)
        }
        self._forms: dict[str | None, list[str]] = {}
        for name, answer in layout.answers.items():
            self._forms.setdefault(answer.completion, []).append(name)

    def learn(self, lists: Mapping[str, Choices]) -> list[Fault]:
        """Take in the choices of the fields, by our names. Nothing may be read if this gives questions."""
        questions = []
        for name, listed in lists.items():
            answer = self._layout.answers[name]
            if box := self._sole_box(name, answer):
                label = next(
                    listed.labels[choice] for choice, column in answer.boxes.items() if column == box
                )
                listed = one_box(box, label, named=bool(answer.column))
            variable, given = self._variables.get(name, STATUS), self._mapping.codes.get(name, {})
            reading = Reading(variable, listed, given, partial(self._is_missing, name))
            if not reading.is_plain:
                questions.append(reading.question())
            elif name in self._counted and (doubt := reading.reversed_event()):
                questions.append(doubt)
            codes = {fold(code): value for code, value in reading.codes.items()}
            self._codes[name] = self._codes.get(name, {}) | codes
            if any(code != fold(value) for code, value in codes.items()):
                self._recoded.add(name)
        return questions

    def headed_choices(self) -> dict[str, Choices]:
        """What a file tells of its choices: a checkbox field's are in its headings, as codes or as labels."""
        lists = {}
        for name, answer in self._layout.answers.items():
            labelled = any(heading.endswith(")") for heading in answer.boxes.values())
            box = self._sole_box(name, answer)
            if answer.boxes and (labelled or not box):
                field = re.split(r"___| ?\(choice=", next(iter(answer.boxes.values())))[0]
                lists[name] = Choices(field, "boxes", {c: c if labelled else "" for c in answer.boxes})
        return lists

    def read(self, rows: Iterable[Row]) -> dict[str, Answers | None]:
        """Every subject in the review's event, with None for one whose review is not complete."""
        subjects: dict[str, list[Row]] = {}
        rows, event = list(rows), self._mapping.event
        column = self._layout.event if event else None
        spelt = spelling_of(event, {cells[column] for _, cells in rows}) if event and column else None
        for number, cells in rows:
            if column is None or cells[column] == spelt:
                subjects.setdefault(cells[self._layout.id_field], []).append((number, cells))
        return {subject: self._subject(own) for subject, own in subjects.items()}

    def _subject(self, rows: list[Row]) -> Answers | None:
        parts = [self._form(rows, completion, names) for completion, names in self._forms.items()]
        for part in parts:
            if part and fold(part.cells.get(STATUS_COLUMN, "")) in STATUSES[1:]:
                clashes = [fault for fault in part.faults if fault.column is None]
                return Answers(part.row, {STATUS_COLUMN: part.cells[STATUS_COLUMN]}, clashes)
        whole = Answers(max((part.row for part in parts if part), default=0))
        for part in parts:
            if part is None:
                return None
            whole.cells |= part.cells
            whole.faults += part.faults
        # A completed form with nothing in it is a mistake to report, not a row left for later.
        whole.cells[STATUS_COLUMN] = whole.cells.get(STATUS_COLUMN) or STATUSES[0]
        return whole

    def _form(self, rows: list[Row], completion: str | None, names: list[str]) -> Answers | None:
        if completion:
            for number, cells in rows:
                if fold(cells[completion]) not in IS_COMPLETE:
                    cause = f"{quote(cells[completion])} is not a form's status; export raw codes"
                    return Answers(number, {}, [Fault(cause, number, completion)])
            done = [row for row in rows if IS_COMPLETE[fold(row[1][completion])]]
        else:
            done = [row for row in rows if any(self._touched(row[1], name) for name in names)]
        found = [self._answers(row, names) for row in self._instances(done)]
        for other in found[1:]:
            if other.cells != found[0].cells:
                cause = (
                    "the subject has two completed forms that differ; remove one, or say which is the "
                    "review with `event` or `instance` in the mapping"
                )
                return Answers(other.row, found[0].cells, [Fault(cause, other.row)])
        return found[0] if found else None

    def _instances(self, rows: list[Row]) -> list[Row]:
        column, wanted = self._layout.instance, self._mapping.instance
        if column is None or wanted is None:
            return rows
        numbers = [
            int(cells[column]) if re.fullmatch("[0-9]{1,9}", cells[column]) else 0 for _, cells in rows
        ]
        if isinstance(wanted, str):
            wanted = min(numbers, default=0) if wanted == "first" else max(numbers, default=0)
        return [row for row, number in zip(rows, numbers, strict=True) if number in (0, wanted)]

    def _touched(self, cells: Mapping[str, str], name: str) -> bool:
        answer = self._layout.answers[name]
        return bool(_ticked(cells, answer) if answer.boxes else cells[answer.column or ""])

    def _answers(self, row: Row, names: list[str]) -> Answers:
        found = Answers(row[0])
        coded = False
        for name in names:
            answer = self._layout.answers[name]
            try:
                found.cells[name] = self._value(row[1], name, answer)
            except _Unanswered as error:
                coded |= error.coded
                found.faults.append(Fault(str(error), row[0], answer.column or name))
        stated = fold(found.cells.get(STATUS_COLUMN, "")) in STATUSES[1:]
        if coded and self._mapping.missing == "unobtainable" and not stated:
            found.cells[STATUS_COLUMN] = "unobtainable"
        return found

    def _value(self, cells: Mapping[str, str], name: str, answer: Answer) -> str:
        if not answer.boxes:
            return self._level(name, cells[answer.column or ""])
        ticked = _ticked(cells, answer)
        if not ticked and name == STATUS_COLUMN:
            return ""
        if not ticked and not self._mapping.unticked_means_no:
            raise _Unanswered(
                "no box of this field is ticked, so it may not have been answered; if that means no, set "
                "`unticked_means_no` in the mapping"
            )
        column = self._sole_box(name, answer)
        for choice in ticked:
            if answer.boxes[choice] != column and self._is_missing(name, choice):
                return self._level(name, choice)
        if column:
            return self._level(name, "1" if any(answer.boxes[choice] == column for choice in ticked) else "0")
        if len(ticked) != 1:
            raise _Unanswered(f"{len(ticked)} boxes are ticked, where the study needs one level")
        return self._level(name, ticked[0])

    def _sole_box(self, name: str, answer: Answer) -> str | None:
        """The box that is a yes or a no: the one that the mapping names, or the only one of its field."""
        if answer.column or name == STATUS_COLUMN:
            return answer.column if answer.boxes else None
        real = [heading for choice, heading in answer.boxes.items() if not self._is_missing(name, choice)]
        return real[0] if len(real) == 1 else None

    def _is_missing(self, name: str, cell: str) -> bool:
        """A label export gives a missing-data code as `Unknown (UNK)`."""
        labelled = re.fullmatch(r".* \((\S+)\)", cell)
        code, variable = fold(labelled[1] if labelled else cell), self._variables.get(name)
        if fold(cell) in self._codes.get(name, ()):
            return False
        if variable and code in {fold(label_of(value)) for value in variable.missing}:
            return True
        return code in self._missing and not (variable and variable.position_named(cell) is not None)

    def _level(self, name: str, cell: str) -> str:
        variable, value = self._variables.get(name), self._codes.get(name, {}).get(fold(cell))
        meant = cell if value is None else value
        if self._is_missing(name, cell) or (
            variable and meant and variable.missing and variable.is_blank(meant)
        ):
            if variable and variable.not_documented:
                return NOT_DOCUMENTED
            cause = f"{quote(cell)} is a missing-data code; give the value, or mark the chart unobtainable"
            raise _Unanswered(cause, coded=True)
        if value is not None:
            return value
        if cell and name in self._recoded:
            raise _Unanswered(f"{quote(cell)} is not among the field's choices; choose again in REDCap")
        if variable is None or variable.levels is None or variable.position(cell) is not None:
            return cell
        spellings = (self._own_codes[name].get(cell, cell), html.unescape(cell), plain_text(cell))
        return next((text for text in spellings if variable.position_named(text) is not None), spellings[1])


def _ticked(cells: Mapping[str, str], answer: Answer) -> list[str]:
    """The ticked choices. A ticked box is 1, `Checked`, or its choice's label."""
    return [choice for choice, heading in answer.boxes.items() if fold(cells[heading]) not in _UNTICKED]
