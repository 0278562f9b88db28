"""Any smooth function of the fit and the reviews goes through the one raking and the one variance."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pydantic import BaseModel, Field

from multiwave.design.analysis.calibration import REVIEWS_PER_AUXILIARY, Calibration, calibrate
from multiwave.design.analysis.checks import fit_warnings, is_provisional, require_reviews, sample_warnings
from multiwave.design.analysis.clusters import Allowance, allowances, few_clusters
from multiwave.design.analysis.variance import Fitted, estimable, identified, weighted_fit, with_variance
from multiwave.design.cohort.codebook import Coding, Variable, label_of
from multiwave.design.cohort.doubts import doubts
from multiwave.design.cohort.expressions.operators import Values
from multiwave.design.cohort.expressions.smooths import SMOOTHS
from multiwave.design.cohort.model import Data, Influence, Model, Supposing
from multiwave.design.cohort.terms import Mixtures
from multiwave.design.imputation.naive_fit import naive_fit
from multiwave.design.imputation.plug_in_influence import Imputation
from multiwave.design.reviews.ledger import Ledger
from multiwave.design.reviews.result_types import Auxiliary, Variance
from multiwave.design.reviews.sample import Sample
from multiwave.errors import InvalidInput, quote
from multiwave.spelling import date_text, parse_date, parse_number
from multiwave.stats.arrays import Flags, Floats, blocks

NO_ESTIMATE = "that rests on a term of the model which has no estimate"


class Derived(BaseModel):
    """What every answer says of itself."""

    model: str
    reviewed: int
    provisional: bool
    warnings: list[str] = Field(description="The most serious first.")


@dataclass(frozen=True)
class Linearised:
    """Some quantities, their gradients in the coefficients, and a subject's `direct` influence on them."""

    names: list[str]
    estimates: Floats
    gradients: Floats
    direct: Supposing
    #: How fast each moves with its link, such as the logit of a risk.
    slopes: Floats
    #: The mean row of the model matrix at which each predicts. A risk of 0 or 1 hides that from its gradient.
    rows: Floats | None = None


class Estimand(ABC):
    def __init__(self, sample: Sample) -> None:
        require_reviews(sample)
        self.sample, self.model = sample, sample.cohort.model
        #: Those of the usable reviews, which the fit's `Data` also holds.
        self.values = {name: column[sample.usable[sample.eligible]] for name, column in sample.values.items()}

    @abstractmethod
    def linearised(self, data: Data, beta: Floats) -> Linearised: ...

    def predictable(self, data: Data, beta: Floats) -> Linearised:
        """A few quantities whose direct influence, at the imputed values, is worth raking to."""
        return self.linearised(data, beta)

    @abstractmethod
    def in_r(self, calibration: Calibration) -> tuple[dict[str, Floats], str]:
        """Further columns of the cohort, and R code that ends by making the data frame `derived`."""

    def has_levels_of(self, stated: Values) -> bool:
        """Whether these values give each factor a level that some review has.

        A level that the model has dropped, as nobody has it, would otherwise pass for the reference.
        """
        scope = self.sample.cohort.scope
        for atom in self.model.formula.atoms:
            if atom.is_call(*SMOOTHS) or not stated.keys() & set(atom.variables):
                continue
            if (expression := scope.compile(atom)).coding.levels:
                with np.errstate(all="ignore"):
                    levels, seen = (expression.function({**self.values, **v}) for v in (stated, {}))
                if not np.isin(levels, seen).all():
                    return False
        return True

    def beyond_reviews(self, stated: Values) -> Iterator[str]:
        """A warning for each stated number that lies outside those of the reviews."""
        for name, (number,) in stated.items():
            seen, coding = self.values[name], self.model.codings[name]
            if not (coding.levels or np.nanmin(seen) <= number <= np.nanmax(seen)):
                shown = date_text(number) if coding.date else label_of(number)
                yield f"No review has {name} as far out as {shown}, so that rests on the formula alone."

    def calibrated(self, auxiliary: Auxiliary, everyone: bool = False) -> Calibration:
        return calibrate(self.sample, auxiliary, everyone, self._auxiliaries)

    def _auxiliaries(self, imputation: Imputation) -> dict[str, Floats]:
        sample, cohort = self.sample, self.sample.cohort
        data = sample.data(sample.weights)
        found = self.predictable(data, data.rough_fit(naive_fit(cohort).fit.beta).beta)
        parts = []
        for rows in blocks(cohort.size, 32_768):
            means, mixtures = imputation.at(rows)
            values = cohort.values_at(rows) | means
            with np.errstate(all="ignore"):
                inside = self.model.inside(values, mixtures)
                parts.append(found.direct(values, mixtures) * (1 if inside is None else inside))
        everyone = np.nan_to_num(np.concatenate(parts, axis=1), copy=False, posinf=0, neginf=0)
        named = [
            (f"plug-in influence on {name}", row) for name, row in zip(found.names, everyone, strict=True)
        ]
        return dict(named[: len(sample) // (2 * REVIEWS_PER_AUXILIARY)])


@dataclass(frozen=True)
class _DerivedInfluence(Influence):
    direct: Supposing

    def of_values(self, values: Values, size: int) -> Supposing:
        through_fit = super().of_values(values, size)

        def influence(supposed: Values, mixtures: Mixtures | None) -> Floats:
            return through_fit(supposed, mixtures) + self.direct(supposed, mixtures)

        return influence


@dataclass(frozen=True)
class Worked:
    quantities: Linearised
    #: Which of them have an estimate.
    exists: Flags
    fitted: Fitted
    allowances: list[Allowance]
    warnings: list[str]


def work_out(estimand: Estimand, calibration: Calibration, variance: Variance) -> Worked:
    sample, cohort = estimand.sample, estimand.sample.cohort
    data, fit = weighted_fit(sample, calibration.weights)
    with np.errstate(all="ignore"):
        found = estimand.linearised(data, fit.beta)
        exists = estimable(fit, found.gradients, found.slopes)
        if found.rows is not None:
            exists &= identified(fit, found.rows)
    gradients = np.where(exists[:, None], found.gradients, 0)
    if not found.gradients.any():
        # The fit has no bearing on these quantities, and may have diverged.
        fit = replace(fit, beta=np.zeros_like(fit.beta), inverse=np.zeros_like(fit.inverse), root=None)
    beta, directions = fit.beta, np.nan_to_num(fit.directions(gradients))
    function = _DerivedInfluence(cohort.model, beta, directions, data.baseline(beta), found.direct)
    influence = directions @ data.scores(beta) + found.direct(estimand.values, None)
    allowed = allowances(cohort, gradients, averages=True)
    named = {name: allowance for name, allowance, ok in zip(found.names, allowed, exists, strict=True) if ok}
    fitted = with_variance(sample, calibration, variance, data, fit, function, influence)
    return Worked(found, exists, fitted, allowed, [*few_clusters(named), *calibration.warnings])


def about(ledger: Ledger, worked: Worked, warnings: list[str]) -> dict[str, Any]:
    """The fields of `Derived`. An answer's own `warnings` come after the doubts about the study."""
    sample = worked.fitted.sample
    warnings = [*doubts(sample.cohort), *warnings, *fit_warnings(ledger, worked.fitted), *worked.warnings]
    warnings += sample_warnings(ledger, sample)
    return {
        "model": sample.cohort.name,
        "reviewed": len(sample),
        "provisional": is_provisional(ledger, sample),
        "warnings": list(dict.fromkeys(warnings)),
    }


def coding_in(model: Model, name: str, allowed: list[str]) -> Coding:
    if name not in allowed:
        raise InvalidInput(f"{quote(name)} is not one of the model's {', '.join(map(quote, allowed))}")
    return model.codings[name]


def number_of(coding: Coding, name: str, cell: object) -> float:
    """A stated value as the model holds it."""
    if coding.levels:
        position = coding.position_named(cell) if isinstance(coding, Variable) else coding.position(cell)
        if position is None:
            raise InvalidInput(f"for {quote(name)}, {coding.not_a_level(cell)}")
        return coding.numbers[position]
    number = parse_date(str(cell)) if coding.date else parse_number(str(cell))
    if number is None:
        raise InvalidInput(f"for {quote(name)}, {quote(cell)} is not a {'date' if coding.date else 'number'}")
    return number
