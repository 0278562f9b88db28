"""What a review of each subject would find: read from a column, invented, or computed from other answers."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from multiwave.design import NOT_ASKED, NOT_DOCUMENTED, Cohort, Variable
from multiwave.design.cohort.columns import Source
from multiwave.design.cohort.expressions.calls import Scope
from multiwave.design.cohort.expressions.computed import optional_in
from multiwave.design.spec.formula import parse_computed
from multiwave.errors import InvalidInput, quote
from multiwave.simulation.assumed import invent_truth
from multiwave.simulation.recorded import asked_of, inputs_of, origins_of, out_of_range, record_of
from multiwave.simulation.request import Simulation
from multiwave.simulation.world import Rng
from multiwave.stats.arrays import Flags, Floats


def modelled(cohort: Cohort) -> list[Variable]:
    """The validated variables that are in any of the study's models."""
    models = cohort.population.models.values()
    return [v for v in cohort.variables if any(v in model.uncertain for model in models)]


def to_assume(cohort: Cohort) -> list[Variable]:
    """The variables whose errors would be enough to simulate the study.

    A computed one gives way to its inputs if it has no record, or if one of them is needed anyway.
    """
    wanted = modelled(cohort)
    for variable in (v for v in cohort.variables[::-1] if v in wanted and v.computed):
        if not record_of(cohort, variable) or any(v in wanted for v in origins_of(cohort, variable)):
            wanted.remove(variable)
            wanted += [v for v in inputs_of(cohort, variable) if v not in wanted]
    return [variable for variable in cohort.variables if variable in wanted]


def in_model(model: Cohort, values: dict[str, Floats]) -> dict[str, Floats]:
    """Of the population's values, those of one model's variables and subjects."""
    names = (variable.name for variable in model.uncertain if variable.name in values)
    return {name: model.taken_from(model.population, values[name], np.nan) for name in names}


class Truth:
    """`values` has the variables that the models need, in the population's key order.

    NaN is a value that is not documented, or not asked for.
    """

    def __init__(self, request: Simulation, charts: Source, cohort: Cohort, rng: Rng) -> None:
        self._request, self._charts, self._cohort = request, charts, cohort
        self._check_request()
        needed, self._computed = modelled(cohort), list[Variable]()
        for variable in cohort.variables[::-1]:
            if variable in needed and self._is_computed(variable, needed):
                self._computed.insert(0, variable)
                needed += inputs_of(cohort, variable)
        sources = [v for v in cohort.variables if v in needed and v not in self._computed]
        self.values = {v.name: self._read(v) for v in sources if v.name not in request.errors}
        for variable in (v for v in sources if v.name in request.errors):
            errors, unusable = request.errors[variable.name], partial(self._unusable, variable)
            invented = invent_truth(cohort, variable, errors, unusable, rng)
            self.values[variable.name] = np.where(asked_of(self._cohort, variable), invented, np.nan)
        self.values = self._with_computed(self.values)

    def require_usable(self) -> None:
        """Refuse a value that the study would refuse of a reviewer."""
        for names, wrong, cause in self._objections(self.values):
            name = next(name for name in names if name in self.values)
            raise self._refusal(self._request.truth.get(name, name), wrong, f"the true {cause}")

    def _check_request(self) -> None:
        errors, truth = self._request.errors, self._request.truth
        if unknown := {*errors, *truth} - {variable.name for variable in self._cohort.variables}:
            raise InvalidInput(f"{quote(min(unknown))} is not a validated variable")
        if both := errors.keys() & truth.keys():
            raise InvalidInput(f"give the errors of {quote(min(both))} or its true column, not both")
        self._charts.require(list(truth.values()))

    def _is_computed(self, variable: Variable, needed: list[Variable]) -> bool:
        """Whether it is worked out from its inputs, as opposed to having a column or errors of its own."""
        name, errors, inputs = variable.name, self._request.errors, origins_of(self._cohort, variable)
        moved = [v.name for v in inputs if v.name in errors or (name in errors and v in needed)]
        if moved and (name in errors or name in self._request.truth):
            raise InvalidInput(
                f"{quote(name)} is computed from {quote(moved[0])}, which is simulated too, so it cannot "
                "have errors or a true column of its own"
            )
        return bool(moved or (inputs and name not in errors and self._column(variable) is None))

    def _column(self, variable: Variable) -> str | None:
        name = variable.name
        is_there = name in self._charts.frame.columns and name != variable.proxy
        return self._request.truth.get(name, name if is_there else None)

    def _read(self, variable: Variable) -> Floats:
        if (column := self._column(variable)) is None:
            raise InvalidInput(
                f"the cohort has no column with the true {quote(variable.name)}: name one, or assume its "
                "error rates"
            )
        charts, asked = self._charts, asked_of(self._cohort, variable)
        if variable.not_documented or not asked.all():
            charts = charts.without(column, [NOT_DOCUMENTED, NOT_ASKED])
        values = charts.coded(column, variable)[self._cohort.population.order]
        may_lack = variable.not_documented or variable.name in optional_in(self._cohort.spec, [variable])
        if not may_lack and (gaps := np.isnan(values) & asked).any():
            raise self._refusal(column, gaps, "the true value is missing")
        return np.where(asked, values, np.nan)

    def _refusal(self, column: str, wrong: Flags, cause: str) -> Exception:
        in_table = np.zeros(self._charts.frame.height, dtype=bool)
        in_table[self._cohort.population.order[wrong]] = True
        return self._charts.refusal(column, in_table, lambda _: cause)

    def _with_computed(self, values: dict[str, Floats]) -> dict[str, Floats]:
        """The record stands in for an input that is still to be invented."""
        cohort, values = self._cohort, dict(values)
        for variable in self._computed:
            inputs = {v.name: v for v in inputs_of(cohort, variable)}
            known = {v.name: cohort.population.columns[v.proxy] for v in inputs.values() if v.proxy} | values
            if inputs.keys() <= known.keys():
                values[variable.name] = np.where(
                    asked_of(self._cohort, variable), _computed(variable, inputs, known), np.nan
                )
        return values

    def _unusable(self, variable: Variable, supposed: Floats) -> Flags:
        """The subjects for whom these values, or what is computed from them, would be refused."""
        following = (v.name for v in self._computed if variable in origins_of(self._cohort, v))
        touched, unusable = {variable.name, *following}, np.zeros(len(supposed), dtype=bool)
        for names, wrong, _ in self._objections(self._with_computed(self.values | {variable.name: supposed})):
            if touched.intersection(names):
                unusable |= wrong
        return unusable & asked_of(self._cohort, variable)

    def _objections(self, values: dict[str, Floats]) -> Iterator[tuple[list[str], Flags, str]]:
        """The variables at fault, the subjects, and the cause."""
        population = self._cohort.population
        for variable in (v for v in self._cohort.variables if v.name in values):
            name, numbers = variable.name, values[variable.name]
            if (wrong := out_of_range(variable, numbers)).any():
                yield [name], wrong, f"{name} is outside its range"
            if variable.kind == "count" and (wrong := numbers > np.floor(numbers)).any():
                yield [name], wrong, f"{name} is not a whole number, as a count must be"
        for model in population.models.values():
            own = in_model(model, values)
            documented = ~np.isnan(sum(own.values(), np.zeros(model.size)))
            rows = slice(None) if documented.all() else documented
            known = {name: column[rows] for name, column in (model.values | own).items()}
            # These decide who is in the model's subset, outside which anything goes.
            deciding = [name for node in model.formula.conditions for name in node.variables]
            for part, wrong, cause in model.model.objections(known):
                among_all = documented.copy()
                among_all[documented] = wrong
                yield [*part.variables, *deciding], population.taken_from(model, among_all, False), cause


def _computed(variable: Variable, inputs: dict[str, Variable], values: dict[str, Floats]) -> Floats:
    """Infinite where the inputs are there, and yet give no value."""
    expression = Scope(inputs).compile(parse_computed(variable.computed or ""))
    with np.errstate(all="ignore"):
        numbers = expression.function(values) * 1.0
    if expression.kind == "factor":
        codes, labels = expression.coding.numbers, expression.coding.labels or []
        own = variable.encode([variable.read(label) for label in labels])
        numbers = np.select([numbers == code for code in codes], own, np.nan)
    elif variable.date:
        numbers = np.round(numbers * 86_400) / 86_400
    else:
        numbers = np.array([float(f"{number:.12g}") for number in numbers.tolist()])
    undocumented = np.isnan([values[name] for name in inputs]).any(axis=0)
    return np.where(np.isfinite(numbers), numbers, np.where(undocumented, np.nan, np.inf))
