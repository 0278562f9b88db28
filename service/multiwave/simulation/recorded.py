"""What the records say of a validated variable: the thing that its assumed errors are errors of.

Arrays are in the key order of the study's population.
"""

from dataclasses import dataclass

import numpy as np

from multiwave.design import Cohort, Variable
from multiwave.design.cohort.model import Accuracy
from multiwave.design.imputation.predictors import coded_features, predictors
from multiwave.design.spec.formula import parse_computed
from multiwave.stats.arrays import Flags, Floats, Rows


@dataclass(frozen=True)
class Record:
    """A variable's proxy, or the flag of an accuracy study."""

    name: str
    is_flag: bool
    columns: list[str]
    #: In the variable's own numbers, with NaN where there is none.
    values: Floats
    #: The subjects among whom the assumed errors hold.
    counted: Flags
    #: Of a binary variable, the level that sensitivity is about.
    positive: float | None

    @property
    def rows(self) -> Rows:
        return slice(None) if self.counted.all() else np.flatnonzero(self.counted)

    @property
    def is_constant(self) -> bool:
        return bool(np.ptp(self.values[self.counted]) == 0)


def record_of(cohort: Cohort, variable: Variable) -> Record | None:
    """A flag takes the proxy's place if its model is the first to use the variable, or if there is none."""
    users = [model for model in cohort.population.models.values() if variable in model.uncertain]
    flags = (_flag(user, variable) for user in (users[:1] if variable.proxy else users))
    return next(filter(None, flags), None) or _proxy(cohort, variable)


def _flag(cohort: Cohort, variable: Variable) -> Record | None:
    model = cohort.model
    if not (isinstance(model, Accuracy) and model.outcome.variables == [variable.name]):
        return None
    if len(variable.numbers) != 2:
        return None
    numbers = np.array(variable.numbers)
    levels = numbers[np.argsort(model.outcome({variable.name: numbers}))]
    population, flag = cohort.population, model.flag
    counted = population.taken_from(cohort, np.ones(cohort.size, dtype=bool), False)
    # The subjects of other models have a flag too, if they have its columns.
    flags = population.taken_from(cohort, flag(cohort.values), np.nan)
    known = ~np.isnan(sum(population.columns[name] for name in flag.variables))
    flags = np.where(known & ~counted, flag(population.columns), flags)
    values = np.select([flags == 0, flags == 1], levels, np.nan)
    return Record(flag.name, True, flag.variables, values, counted, levels[1])


def _proxy(cohort: Cohort, variable: Variable) -> Record | None:
    if variable.proxy is None:
        return None
    values = cohort.population.columns[variable.proxy]
    values = np.where(out_of_range(variable, values), np.nan, values)
    counted = ~np.isnan(values) & asked_of(cohort, variable)
    if not counted.any():
        return None
    positive = variable.event if len(variable.numbers) == 2 else None
    return Record(variable.proxy, False, [variable.proxy], values, counted, positive)


def asked_of(cohort: Cohort, variable: Variable) -> Flags:
    population = cohort.population
    asked = population.asked.get(variable.name)
    return np.ones(population.size, dtype=bool) if asked is None else asked[population.order]


def out_of_range(variable: Variable, values: Floats) -> Flags:
    if variable.numbers:
        return ~(np.isin(values, variable.numbers) | np.isnan(values))
    least = 0 if variable.kind == "count" else -np.inf
    low = least if variable.min is None else variable.min
    high = np.inf if variable.max is None else variable.max
    return (values < low) | (values > high) | np.isinf(values)


def inputs_of(cohort: Cohort, variable: Variable) -> list[Variable]:
    """The variables that its own formula names, if it is computed."""
    names = parse_computed(variable.computed).variables if variable.computed else []
    return [other for other in cohort.variables if other.name in names]


def origins_of(cohort: Cohort, variable: Variable) -> list[Variable]:
    """Its inputs, and theirs, and so on."""
    return [origin for own in inputs_of(cohort, variable) for origin in (own, *origins_of(cohort, own))]


def other_columns(cohort: Cohort, variable: Variable, record: Record) -> Floats:
    """The predictors that owe nothing to the record (predictors by subjects)."""
    population = cohort.population
    kin = [v for v in cohort.variables if variable in origins_of(cohort, v)] + origins_of(cohort, variable)
    if population is cohort and cohort.model.family != "accuracy" and not kin:
        known = predictors(cohort)
        return known.matrix[known.roles[variable.name].independent]
    rows = [population.taken_from(model, np.ones(model.size), 0) for model in population.models.values()]
    for name, values in population.columns.items():
        gaps = np.isnan(values)
        if not (name in record.columns or name in (v.proxy for v in kin) or gaps.all()):
            rows += coded_features(population.codings[name], np.where(gaps, values[~gaps].mean(), values))
            rows.append(gaps * 1.0)
    return np.array([np.ones(population.size), *(row - row.mean() for row in rows if np.ptp(row))])
