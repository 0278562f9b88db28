"""The phase-1 predictors from which validated variables are imputed. No validated value enters here."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from multiwave import memory
from multiwave.design.cohort.codebook import Coding, Variable
from multiwave.design.cohort.cohort import Cohort
from multiwave.design.cohort.expressions.calls import Scope
from multiwave.design.cohort.strata import WORKING_SIZE
from multiwave.design.cohort.terms import Column, Terms, matrix
from multiwave.design.imputation.log_scale import scale_of
from multiwave.design.imputation.naive_fit import naive_fit, phase_one_column
from multiwave.design.imputation.outliers import fences, tamed_values
from multiwave.design.imputation.workload import predictor_bytes
from multiwave.design.spec.formula import parse_predictors
from multiwave.errors import InvalidInput, quote
from multiwave.stats.arrays import BLOCK, Floats, Ints
from multiwave.stats.conditioning import ILL_CONDITIONED, Basis, cancellation, far_centre
from multiwave.stats.cox import RiskSets, while_at_risk


@dataclass(frozen=True)
class Roles:
    """Rows of the predictor matrix that one variable's imputation models use."""

    #: The paper's model: the proxies and the other covariates, or the user's own formula.
    plug_in: list[int]
    #: What is known to matter, and is hardly shrunk: its own proxy, and the outcome.
    strong: list[int]
    #: Everything else that might.
    weak: list[int]
    #: Signs that a continuous proxy is far off.
    oddness: list[int]
    #: Whether its proxy is far out, and by how much.
    far_out: list[int]
    #: Those that owe nothing to its own proxy.
    independent: list[int]
    #: Its own proxy, and the spec's `predictors`.
    own: list[int]
    extra: list[int]


@dataclass(frozen=True)
class Predictors:
    matrix: Floats
    roles: dict[str, Roles]


def positions(coding: Coding, values: Floats) -> Ints:
    """Which level each value is."""
    order = np.argsort(coding.numbers)
    return order[np.searchsorted(coding.numbers, values, sorter=order)]


def coded_features(coding: Coding, values: Floats) -> list[Floats]:
    return [(values == number) * 1.0 for number in coding.numbers[1:]] if coding.numbers else [values]


def _nearer(values: Floats) -> Floats:
    """Measured from their mean, if that is so far out that the intercept's ridge would hold their slope."""
    return values - centre if (centre := far_centre(values)) else values


def _apart(x: Floats, intercept: bool = True) -> Floats:
    """Columns that span what `x` does beside any intercept, and are not ill-conditioned."""
    ones = np.ones((1 if intercept else 0, x.shape[1]))
    if not len(x) or cancellation(np.vstack([ones[:, :BLOCK], x[:, :BLOCK]])) < ILL_CONDITIONED:
        return x
    basis = Basis.of(whole := np.vstack([ones, x]))
    return basis.columns(whole)[len(ones) :] if basis.is_needed else x


def column_features(cohort: Cohort, name: str) -> list[Floats]:
    """A cohort column as predictors, with an indicator for its gaps."""
    values, coding = cohort.filled(name), cohort.codings[name]
    for variable in cohort.uncertain:
        if variable.proxy == name and not variable.numbers:
            values = scale_of(cohort, variable).to(cohort.values[variable.name])
    features, gaps = (
        coded_features(coding, values if coding.numbers else _nearer(values)),
        np.isnan(cohort.columns[name]),
    )
    if gaps.any():
        features.append(gaps * 1.0)
    return features


def predictors(cohort: Cohort) -> Predictors:
    def make() -> Predictors:
        with memory.claim(predictor_bytes(cohort), "imputing for this cohort"):
            return _Builder(cohort).build()

    return cohort.kept("predictors", make)


class _Builder:
    def __init__(self, cohort: Cohort) -> None:
        self.cohort = cohort
        self.rows: list[Floats] = [np.ones(cohort.size)]
        self.known: dict[object, list[int]] = {}

    def add(self, key: object, make: Callable[[], Iterable[Floats]]) -> list[int]:
        if key not in self.known:
            start = len(self.rows)
            self.rows.extend(make())
            self.known[key] = list(range(start, len(self.rows)))
        return self.known[key]

    def columns(self, names: Iterable[str | None]) -> list[int]:
        cohort = self.cohort
        return [j for n in names if n for j in self.add(n, lambda n=n: column_features(cohort, n))]  # type: ignore[misc]

    def build(self) -> Predictors:
        roles = {variable.name: self.roles(variable) for variable in self.cohort.uncertain}
        result = np.empty((len(self.rows), self.cohort.size))
        for row in result[::-1]:
            row[:] = self.rows.pop()
        return Predictors(result, roles)

    def roles(self, variable: Variable) -> Roles:
        cohort, responses = self.cohort, self.cohort.model.formula.response_variables
        is_response = variable.name in responses
        own = self.columns([variable.proxy])
        others = self.columns(v.proxy for v in cohort.variables if is_response or v.name not in responses)
        extra = self.columns(cohort.spec.predictors)
        default = list(dict.fromkeys([0, *own, *others, *self.covariates(), *extra]))
        stated = self.stated(variable)
        outcome = [] if is_response and cohort.model.family != "cox" else self.outcome()
        far_out = self.far_out(variable)
        strong = list(dict.fromkeys([0, *own, *far_out, *extra, *outcome]))
        weak = [j for j in [*default, *(stated or []), *self.crossed(variable, own)] if j not in strong]
        oddness = self.oddness(variable) + far_out[::2] if own and not variable.numbers else []
        independent = [j for j in dict.fromkeys(default + outcome * (not is_response)) if j not in own]
        plug_in = default if stated is None else stated
        return Roles(plug_in, strong, list(dict.fromkeys(weak)), oddness, far_out, independent, own, extra)

    def covariates(self) -> list[int]:
        """The model's error-free columns, and any covariate that is in none of them."""
        cohort, model = self.cohort, self.cohort.model
        columns = [model.columns[j] for j in model.fixed if model.columns[j].parts]
        validated = {variable.name for variable in cohort.uncertain}
        columns += [Column((part,)) for part in model.offsets if not validated.intersection(part.variables)]
        covered = validated.union(model.formula.response_variables, *(column.variables for column in columns))
        rows = self.add(("covariates",), lambda: _apart(matrix(columns, cohort.values, cohort.size)))
        # A validated exit or event depends on when follow-up began.
        covered -= set(model.entry.variables if model.entry else ()) - validated
        return rows + self.columns(name for name in model.formula.variables if name not in covered)

    def stated(self, variable: Variable) -> list[int] | None:
        """The user's imputation formula."""
        cohort = self.cohort
        text = next(given.imputation for given in cohort.spec.validated if given.name == variable.name)
        if text is None:
            return None
        formula = parse_predictors(text)

        def make() -> list[Floats]:
            values = {name: cohort.filled(name) for name in formula.variables}
            with np.errstate(all="ignore"):
                terms = Terms(Scope(cohort.codings, cohort.columns), first_release=cohort.first_release)
                x = matrix(terms.expand(formula, formula.intercept), values, cohort.size)
            if not (np.abs(x) < 1e100).all():
                raise InvalidInput(
                    f"the imputation model of {quote(variable.name)} cannot be calculated for everyone"
                )
            gaps = (np.isnan(cohort.columns[name]) for name in formula.variables)
            return [*_apart(x, formula.intercept), *(gap * 1.0 for gap in gaps if gap.any())]

        return [0] * formula.intercept + self.add(("stated", text), make)

    def outcome(self) -> list[int]:
        """The outcome as phase 1 has it. For Cox, the event and the Nelson-Aalen cumulative hazard."""
        cohort, model = self.cohort, self.cohort.model
        unknown = {variable.name for variable in cohort.uncertain if variable.proxy is None}

        def make() -> Iterable[Floats]:
            if not unknown.intersection(model.outcome.variables):
                y = model.outcome(cohort.values)
                yield np.log1p(y) if model.family == "poisson" else _nearer(y)
            if model.time and not unknown.intersection(*(part.variables for part in model.times)):
                data, everyone = naive_fit(cohort).data, model.follow_up(cohort.values, cohort.size)
                assert data.follow_up and everyone
                curve = RiskSets(data.x[:1], data.follow_up, data.y, data.weights, None).baseline(np.zeros(1))
                yield while_at_risk(curve.hazard, curve.steps(everyone))

        return self.add(("outcome",), make)

    def crossed(self, variable: Variable, own: list[int]) -> list[int]:
        """A discrete proxy times the outcome, or a discrete outcome's proxy times the exposure's.

        These let the rate of errors differ freely between the base cells.
        """
        cohort = self.cohort
        if not variable.numbers:
            return []
        partners = self.outcome()[:1]
        if variable.name in cohort.model.formula.response_variables:
            column = cohort.model.columns[cohort.targets[0]]
            names = [phase_one_column(cohort, name) for name in sorted(column.variables)]
            partners = self.columns(name for name in names if name in cohort.columns)
        pairs = [(self.rows[i], self.rows[j]) for i in own[:4] for j in partners[:4]]
        return self.add(("crossed", variable.name), lambda: [_standard(a) * _standard(b) for a, b in pairs])

    def far_out(self, variable: Variable) -> list[int]:
        def make() -> Iterable[Floats]:
            if fence := fences(self.cohort).get(variable.name):
                scale = scale_of(self.cohort, variable)
                values = scale.to(self.cohort.values[variable.name])
                for side, cuts in ((-1, fence.lows), (1, fence.highs)):
                    for cut in scale.to(np.array(cuts)):
                        excess = np.maximum(side * (values - cut), 0)
                        yield from ((excess > 0) * 1.0, excess)

        return self.add(("far out", variable.name), make)

    def oddness(self, variable: Variable) -> list[int]:
        cohort, model = self.cohort, self.cohort.model

        def make() -> Iterable[Floats]:
            values = tamed_values(cohort, slice(None))
            yield np.minimum(_standard(scale_of(cohort, variable).to(values[variable.name])) ** 2, 16)
            if model.family == "linear":
                data = model.data(values, cohort.size)
                residual = data.y - naive_fit(cohort).fit.beta @ data.x - model.offset(values)
                yield np.minimum(_standard(residual) ** 2, 16)

        return self.add(("oddness", variable.name), make)


def _standard(values: Floats) -> Floats:
    head = values[:WORKING_SIZE]
    return (values - head.mean()) / (head.std() or 1.0)
