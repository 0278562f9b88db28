"""Other ways to write the same study down: in other units, from other centres, by other names."""

import re
from dataclasses import dataclass, field

import polars as pl

_UNITS = [1, 1e-6, 1e-3, 365.25, 1e6]
#: In the column's own units, in which its SD is from 1 to 10.
_CENTRES = [0, 100, 2015, 1e6]
_SITES = {"east": "Clinic A", "north": "Clinic B", "west": "Clinic C"}
_GRADES = {"low": "grade I", "mid": "grade II", "high": "grade III"}
_COLUMN_NAMES = {"x": "smoker", "y": "Result", "age": "z.9", "site": "a_1", "time": "t", "score": "nlp"}


@dataclass(frozen=True)
class Change:
    """A number is written as (number + centre) * unit. A proxy changes as its variable does."""

    units: dict = field(default_factory=dict)
    centres: dict = field(default_factory=dict)
    names: dict = field(default_factory=dict)
    #: By column, the new name of each level.
    levels: dict = field(default_factory=dict)
    reverses_rows: bool = False

    def unit(self, column):
        return self.units.get(_variable(column), 1)

    def name(self, column):
        return column.replace(_variable(column), self.names.get(_variable(column), _variable(column)))

    def value(self, column, value):
        """A value as it is written after the change. It may be a polars expression."""
        variable = _variable(column)
        if variable in self.levels:
            return self.levels[variable][value]
        if variable in self.units:
            return (value + self.centres.get(variable, 0)) * self.units[variable]
        return value

    def back(self, column, number):
        return number / self.unit(column) - self.centres.get(_variable(column), 0)

    def table(self, table):
        def changed(column):
            if levels := self.levels.get(_variable(column)):
                return pl.col(column).replace_strict(levels)
            return self.value(column, pl.col(column))

        table = table.select(changed(column).alias(self.name(column)) for column in table.columns)
        return table.reverse() if self.reverses_rows else table

    def spec(self, part):
        """A spec, or any part of one."""
        if isinstance(part, list):
            return [self.spec(item) for item in part]
        if isinstance(part, dict):
            return {self.name(key): self.spec(item) for key, item in part.items()}
        if not isinstance(part, str):
            return part
        for levels in self.levels.values():
            if part in levels:
                return levels[part]
        # Half a step up, so that rounding cannot move anyone across.
        part = re.sub(r"(\w+) > (\d+)$", lambda m: f"{m[1]} > {self.value(m[1], int(m[2]) + 0.05)!r}", part)
        return re.sub(r"\w+", lambda word: self.name(word[0]), part)


def _variable(column):
    return column.removesuffix("_ehr")


def renaming(choices, people):
    """A change that leaves the order of levels as it is, so that not even a draw may differ."""
    levels = {}
    if choices.maybe("level names"):
        levels = {"site": _SITES} | ({"x": _GRADES} if people["x"].dtype == pl.String else {})
        levels |= {name: {0: "no", 1: "yes"} for name in "xy" if set(people[name]) == {0, 1}}
    names = _COLUMN_NAMES if choices.maybe("column names") else {}
    return Change(names=names, levels=levels, reverses_rows=choices.maybe("row order"))


def rescaling(choices, people, formula, reference=False):
    """Other units and centres for the measurements and, with `reference`, perhaps another first site."""
    measured = [name for name in people.columns if people[name].dtype == pl.Float64 and "_" not in name]
    units = {name: choices.pick(f"unit of {name}", _UNITS, [4, 1, 1, 1, 1]) for name in measured}
    # A log has its own zero, and so has a length of time. Entry is on a calendar.
    free = [name for name in measured if name != "time" and f"log({name})" not in formula]
    centres = {name: choices.pick(f"centre of {name}", _CENTRES, [3, 1, 1, 2]) for name in free}
    # Between these, a ridge holds a predictor back, as it did in the released studies: see `far_centre`.
    centres["score"] = 1e6 * bool(centres["score"])
    if "entry" in units:
        units["entry"], centres["entry"] = units["time"], min(centres["entry"], 2015)
    # A product of far-out numbers must still fit in a float, with digits to spare.
    for name in free:
        if f"{name}^" in formula or (name == "x" and "x:" in formula):
            centres[name] = min(centres[name], 2015)
    levels = {}
    if reference and choices.maybe("another reference", 0.2):
        levels["site"] = _SITES | {"west": "Annex"}
    return Change(units, centres, levels=levels)
