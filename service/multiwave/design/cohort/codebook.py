"""What values a variable can take, and the number that stands for each in the design's arrays."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from pydantic import BaseModel, ConfigDict

from multiwave.design.spec.study_spec import Kind
from multiwave.errors import InvalidInput, quote
from multiwave.limits import MAX_MAGNITUDE
from multiwave.spelling import (
    MISSING,
    MISSING_AMONG_NUMBERS,
    NO,
    YES,
    date_text,
    number_text,
    parse_date,
    parse_number,
    parse_time,
)
from multiwave.stats.arrays import Floats

#: A validated value as stored: a number (yes is 1, no is 0), the text of a level, or an ISO date.
Value = int | float | str
#: What a review holds for a variable. None says that the chart does not document it.
Answer = Value | None
NOT_DOCUMENTED = "not documented"
#: Of today's rules for reading a cohort. It goes up when they change who is in a study, or a value.
EDITION = 3
#: For each call of a formula that takes figures from the cohort, those figures, such as `knots`.
Fixed = dict[str, dict[str, list[float]]]


def indicator_name(variable: str) -> str:
    """The key, among the values of a model's variables, of 1 where this one is blank and has been filled."""
    return f"{variable}[missing]"


def zone_name(variable: str) -> str:
    """The key of its times' offsets from UTC, in days. They are NaN for a time that states no zone."""
    return f"{variable}[zone]"


def label_of(level: Value) -> str:
    return level if isinstance(level, str) else number_text(level)


def level_order(words: Iterable[str]) -> list[str]:
    """The order of levels that nobody has declared."""
    return sorted(words, key=lambda word: (word.casefold(), word))


def _plain(cell: object) -> float | str:
    """A cell without the accidents of its spelling."""
    if isinstance(cell, int | float):
        return float(cell)
    text = " ".join(str(cell).split()).casefold()
    number = parse_number(text)
    return text if number is None else number


def _answer(plain: float | str) -> float | str:
    return 1.0 if plain in YES else 0.0 if plain in NO else plain


class Coding(BaseModel):
    """A column's levels, if it has any, the reference first.

    In the design's arrays a numeric level stands for itself, a text one for its position, and a date for its
    days since 1970.
    """

    model_config = ConfigDict(frozen=True)

    levels: list[Value] | None = None
    yes_no: bool = False
    factor: bool = False
    #: The order of the levels was stated, and is not just their sorted one.
    ordered: bool = False
    date: bool = False
    #: Its times stay on the clock that they were written by. Up to 0.2.0 they were moved to UTC.
    as_written: bool = False
    #: Values that mean missing.
    missing: list[Value] = []

    @property
    def indicator(self) -> bool:
        """Whether two numbers, such as 2 and 1, are to be modelled as 0 and 1."""
        return self.ordered and not self.text and len(self.numbers) == 2 and self.numbers != [0, 1]

    @property
    def event(self) -> float:
        """Of two levels, the number of the one that counts: the later as stated, or else the higher."""
        return self.numbers[1] if self.ordered else max(self.numbers)

    def label(self, number: float) -> str:
        return (self.labels or [])[self.numbers.index(number)]

    @cached_property
    def text(self) -> bool:
        return any(isinstance(level, str) for level in self.levels or [])

    @cached_property
    def numbers(self) -> list[float]:
        return [float(i if self.text else level) for i, level in enumerate(self.levels or [])]

    @cached_property
    def labels(self) -> list[str] | None:
        if self.levels is None:
            return None
        return [("yes" if level else "no") if self.yes_no else label_of(level) for level in self.levels]

    @cached_property
    def _positions(self) -> dict[float | str, int]:
        plain = [_plain(level) for level in self.levels or []]
        # In a 1/2 coding, nothing says which is yes.
        answers = {0.0, 1.0} <= {_answer(level) for level in plain}
        positions: dict[float | str, int] = {}
        for i, level in enumerate(plain):
            if answers and (answer := _answer(level)) in (0.0, 1.0):
                positions.update(dict.fromkeys([answer, *(YES if answer else NO)], i))
        # 42 is neither of the levels 042 and 0042.
        times = Counter(plain)
        return positions | {level: i for i, level in enumerate(plain) if times[level] == 1}

    def position(self, cell: object) -> int | None:
        """Which level a cell spells, forgiving case, spaces and the spelling of numbers and of yes and no."""
        if self.text and self.levels and cell in self.levels:
            return self.levels.index(cell)
        return self._positions.get(_plain(cell))

    def is_blank(self, cell: object) -> bool:
        if self.missing and cell is not None and _plain(cell) in map(_plain, self.missing):
            return True
        if isinstance(cell, str):
            blanks = MISSING if self.text else MISSING_AMONG_NUMBERS
            return cell.strip().casefold() in blanks and self.position(cell) is None
        return cell is None or cell != cell

    def not_a_level(self, cell: object) -> str:
        shown = label_of(cell) if isinstance(cell, float) else cell
        return f"{quote(shown)} is not one of the levels {', '.join(map(quote, (self.labels or [])[:12]))}"


YES_NO = Coding(levels=[0, 1], yes_no=True)


def coding_of(levels: Sequence[Value], name: str, ordered: bool = False) -> dict[str, Any]:
    """The fields of a `Coding` with these levels. `ordered` says that their order was stated."""
    answers = [_answer(_plain(level)) for level in levels]
    if len(set(levels)) < len(levels):
        raise InvalidInput(f"the levels of {quote(name)} name one level twice")
    if set(answers) == {0.0, 1.0} and len(levels) == 2:
        numbers: list[Value] = [1, 0] if ordered and answers[0] else [0, 1]
        return {"levels": numbers, "yes_no": not isinstance(_plain(levels[0]), float), "ordered": ordered}
    if any(isinstance(level, str) for level in levels):
        return {"levels": [label_of(level) for level in levels], "factor": True, "ordered": ordered}
    numbers = [int(level) if float(level).is_integer() else level for level in levels]
    return {"levels": numbers, "factor": len(levels) > 2, "ordered": ordered}


class Variable(Coding):
    """A validated variable."""

    name: str
    proxy: str | None
    kind: Kind
    min: float | None = None
    max: float | None = None
    #: A review outside this range is kept, and queried.
    usual: tuple[float, float] | None = None
    not_documented: bool = False
    #: The waves that had been drawn when an amendment added it. Their reviews may lack it.
    added_after: int = 0

    #: The words that a reviewer may give for a level, by its spelling in `labels`.
    value_labels: dict[str, str] = {}
    computed: str | None = None

    def position_named(self, cell: object) -> int | None:
        """Which level a reviewer's cell spells, itself or by its value label."""
        if (position := self.position(cell)) is not None or not self.value_labels:
            return position
        worded = (level for level, words in self.value_labels.items() if _plain(words) == _plain(cell))
        return next(map(self.position, worded), None)

    def says_not_documented(self, cell: object) -> bool:
        spelt = isinstance(cell, str) and _plain(cell.replace("_", " ")) == NOT_DOCUMENTED
        return spelt and self.position_named(cell) is None

    def read(self, cell: object) -> Value:
        """The value that a reviewer's cell spells. Raises ValueError with the cause if there is none."""
        if self.levels is not None:
            position = self.position_named(cell)
            if position is None:
                raise ValueError(self.not_a_level(cell))
            return self.levels[position]
        if self.date:
            if (time := parse_time(str(cell).strip())) is None:
                raise ValueError(f"{quote(cell)} is not a date; write it as 2024-01-31")
            return date_text(*time) if self.as_written else date_text(time[0] - np.nan_to_num(time[1]))
        number = _plain(cell) if self.proxy else _answer(_plain(cell))
        if isinstance(number, str) or not math.isfinite(number):
            raise ValueError(f"{quote(cell)} is not a number")
        low = self.min if self.min is not None else 0 if self.kind == "count" else -MAX_MAGNITUDE
        high = self.max if self.max is not None else MAX_MAGNITUDE
        if not low <= number <= high:
            side, bound = ("below the minimum", low) if number < low else ("above the maximum", high)
            raise ValueError(f"{number_text(number)} is {side} of {number_text(bound)}")
        if self.kind == "count" and not number.is_integer():
            raise ValueError(f"{number_text(number)} is not a whole number, as a count must be")
        return int(number) if number.is_integer() else number

    def encode(self, values: Sequence[Answer]) -> list[float]:
        """The numbers that stand for stored values, with NaN where there is none."""
        if self.date:
            return [math.nan if value is None else parse_date(str(value)) or 0.0 for value in values]
        if not self.text:
            return [math.nan if value is None else float(value) for value in values]
        positions = {level: i for i, level in enumerate(self.levels or [])}
        return [math.nan if value is None else positions[value] for value in values]

    def arrays(self, values: Sequence[Answer]) -> dict[str, Floats]:
        """Stored values as an expression takes them: their numbers and, of times, their zones."""
        found = {self.name: np.array(self.encode(values), dtype=float)}
        if self.date:
            times = (parse_time(str(value)) for value in values)
            found[zone_name(self.name)] = np.array([time[1] if time else math.nan for time in times])
        return found

    def decode(self, numbers: list[float]) -> Sequence[Value]:
        if self.date:
            return [date_text(number) for number in numbers]
        return [(self.levels or [])[int(number)] for number in numbers] if self.text else numbers


class Codebook(BaseModel):
    """What a study's variables mean, as decided from its cohort: enough to check a record without it."""

    variables: list[Variable]
    terms: list[str] = []
    targets: dict[str, float] = {}
    #: The codings of the cohort's columns in use, other than proxies. The first release stored none.
    columns: dict[str, Coding] | None = None
    fixed: Fixed = {}
    #: The like of the subsets, such as a median, which no erasure or secondary analysis may move.
    subset_figures: Fixed = {}
    #: What fills each column's gaps, and the levels that no subject had. Strata may rest on both.
    fills: dict[str, float] = {}
    dropped: dict[str, list[str]] | None = None
    #: The same of each further model.
    models: dict[str, "Codebook"] = {}
    #: Faults of an earlier release that touched the study, as they stood when it was first amended.
    notices: list[str] = []
    #: The edition of the rules by which its cohort is read. See `first_release`.
    edition: int = 2
