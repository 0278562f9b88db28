"""The guard against errors not yet seen.

Errors are rare, so a stratum's first charts may show none. Taken at its word, such a stratum would never
be sampled again and its SE would be far too small. Variances therefore include some imagined errors.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from multiwave.design.cohort.codebook import Variable
from multiwave.design.cohort.cohort import Cohort
from multiwave.design.cohort.expressions.operators import Values
from multiwave.design.cohort.model import Influence
from multiwave.design.cohort.terms import matrix
from multiwave.design.imputation.log_scale import scale_of
from multiwave.design.imputation.outliers import fences, tamed_values
from multiwave.design.imputation.prior_error_rates import relative_error_rate
from multiwave.design.reviews.sample import Sample
from multiwave.stats.arrays import Flags, Floats, Ints, group_means, group_sums
from multiwave.stats.variance import cross_products, regress

#: Imagined errors in each family of strata: when allocating, and in a reported variance.
ALLOCATION_ERRORS = 2.0
VARIANCE_ERRORS = 0.5
#: Where chances are not by stratum: as a rule, and if the reviews show fewer real ones than `_NEXT_TO_NONE`.
_LEARNED_ERRORS, _LEARNED_ERRORS_IF_FEW, _NEXT_TO_NONE = 0.1, 1.0, 5
#: In a reported variance, the SDs by which an imagined error moves a proxy that has far-out values.
_FAR_OFF = 1.5


def _changes(
    cohort: Cohort, influence: Influence, values: Values, size: int, steps: Mapping[str, float]
) -> Iterator[tuple[Iterator[Floats], int]]:
    """For each validated variable in the model: the changes in influence were it wrong, and their number.

    A level is changed to each other level. A continuous value is moved either way by its step, which by
    default is one SD.
    """
    influence_at = influence.given(values, size)
    actual = influence_at({})
    for variable in cohort.uncertain:
        value = values[variable.name]
        if len(variable.numbers) == 2:
            others, count = [sum(variable.numbers) - value], 1
        elif variable.numbers:
            others, count = list(variable.numbers), len(variable.numbers) - 1
        else:
            scale = scale_of(cohort, variable)
            scaled = scale.to(value)
            step = steps.get(variable.name, scaled.std()) or 1.0
            others, count = [scale.back(scaled + step), scale.back(scaled - step)], 2
        yield (influence_at({variable.name: other}) - actual for other in others), count


def gross_errors(cohort: Cohort, influence: Influence, values: Values, size: int) -> list[Floats]:
    """For each validated variable in the model, each subject's mean squared change in influence."""
    squares: list[Any] = [
        sum(change**2 for change in changes) / count
        for changes, count in _changes(cohort, influence, values, size, {})
    ]
    return squares or [np.zeros((len(influence.directions), size))]


def stratum_gross_error(sample: Sample, influence: Influence) -> Floats:
    """g_k: the mean of `gross_errors` over the variables and over each stratum's subjects.

    Within a family, g is shifted towards the strata whose values are more doubtful.
    """
    cohort, (rows, weights, labels) = sample.cohort, sample.working
    values = tamed_values(cohort, rows)
    for variable in cohort.uncertain:
        if variable.proxy is None and sample.eligible.any():
            # Reviewed values, dealt out at random, put a variable with no proxy on its real scale.
            values[variable.name] = np.resize(sample.values[variable.name], len(labels))
    changes = gross_errors(cohort, influence, values, len(labels))
    strata, families = len(sample.sizes), sample.families
    gross = group_means(sum(changes[1:], changes[0]), labels, strata) / len(changes)
    if np.bincount(families).max() == 1 or not cohort.uncertain:
        return gross
    doubts = cohort.kept(
        ("relative_error_rate", sample.strata.key),
        lambda: [relative_error_rate(cohort, v, rows, weights) for v in cohort.uncertain],
    )
    shape = group_means(np.sum([c * d for c, d in zip(changes, doubts, strict=True)], axis=0), labels, strata)
    wanted, found = (group_sums(g * sample.sizes, families, families.max() + 1) for g in (gross, shape))
    return shape * (wanted / np.maximum(found, 1e-300))[:, families]


@dataclass(frozen=True)
class Guard:
    """The imagined errors of a reported variance."""

    #: For each review, how many its group has.
    errors: Floats
    #: g: terms by strata, and terms by reviews.
    by_stratum: Floats
    by_review: Floats
    #: Cross-products that say how the terms move together.
    products: Floats


def reported_guard(sample: Sample, influence: Influence) -> Guard:
    """A learned design has a floor and held-out residuals, and so needs fewer imagined errors.

    A measurement's proxy may be on another scale than the truth, and most of its spread may belong to the
    covariates. So its errors are imagined at the reviewed values, and are the size of its SD given those.
    """
    cohort, values, terms = sample.cohort, sample.values, len(influence.directions)
    weights = sample.weights[sample.eligible]
    steps = {v.name: _error_size(cohort, v, values, weights) for v in cohort.uncertain if not v.numbers}
    squares, products = np.zeros((terms, len(weights))), np.zeros((terms, terms))
    for changes, count in _changes(cohort, influence, values, len(weights), steps):
        for change in changes:
            squares += change**2 / (count * len(cohort.uncertain))
            products += cross_products(change, weights * (weights - 1)) / count
    own = np.zeros((terms, len(sample)))
    own[:, sample.eligible] = squares
    by_stratum = group_means(own, sample.places, len(sample.sizes))
    few = sample.errors is not None and sample.errors < _NEXT_TO_NONE
    unstratified = _LEARNED_ERRORS_IF_FEW if few else _LEARNED_ERRORS
    if sample.learned_wave is not None:
        return Guard(np.full(len(sample), unstratified), by_stratum, own, products)
    by_stratum = by_stratum if steps else stratum_gross_error(sample, influence)
    errors, supplied = imagined_errors(sample.counts, sample.families)[sample.labels], sample.supplied > 0
    by_review = np.where(supplied, own, by_stratum[:, sample.labels])
    return Guard(np.where(supplied, unstratified, errors), by_stratum, by_review, products)


def _error_size(cohort: Cohort, variable: Variable, values: Values, weights: Floats) -> float:
    """The SD of the true values given the error-free covariates, and given an entry time for an exit."""
    model, truth = cohort.model, scale_of(cohort, variable).to(values[variable.name])
    known = [np.ones(len(truth)), *matrix([model.columns[j] for j in model.fixed], values, len(truth))]
    if variable.name in (timing := [name for part in model.times for name in part.variables]):
        known += [values[name] for name in timing if name != variable.name]
    x = np.array(known if len(truth) >= 2 * len(known) + 2 else known[:1])
    _, residuals, leverage = regress(truth[None], x, weights)
    sd = np.sqrt(np.average(residuals[0] ** 2 / (1 - leverage), weights=weights))
    return float(sd) * (_FAR_OFF if variable.name in fences(cohort) else 1)


def allocation_variance(
    squares: Floats, counts: Ints, gross: Floats, families: Ints, unvisited: Flags
) -> Floats:
    """S_k^2 for allocation, from each stratum's sum of squared residuals and its mean g.

    It is g_k times the family's rate of errors: those seen, in units of g, plus the imagined ones. For a
    stratum alone in its family that is ((n - 1) s^2 + 2 g) / (n + 1). Fine strata do not follow their own
    s^2: residuals are skewed, so sampling more where they happen to be large would bias the estimate.
    A late batch of subjects that is still `unvisited` takes the rate of the whole study.
    """
    freedom, count = np.maximum(counts - 1, 0), families.max() + 1
    gross = np.maximum(gross, 1e-100 * gross.max() + 1e-200)
    # No one stratum in which g is far too small may set the rate for the rest.
    units = np.maximum(gross, group_means(gross, families, count)[:, families] / 50)
    seen = group_sums(squares / units, families, count) + ALLOCATION_ERRORS
    rates = (seen / (np.bincount(families, freedom, count) + ALLOCATION_ERRORS))[:, families]
    rates[:, unvisited] = np.average(rates, axis=1, weights=freedom + 1e-9)[:, None]
    return gross * rates


def imagined_errors(counts: Ints, families: Ints) -> Floats:
    """For a reported SE, each stratum's share of its family's half error: shares follow the reviews."""
    counts = np.maximum(counts, 1)
    return VARIANCE_ERRORS * counts / np.bincount(families, counts)[families]


def reported_variance(squares: Floats, counts: Ints, gross: Floats, families: Ints) -> Floats:
    """S_k^2 for a reported SE. For a stratum alone in its family, ((n - 1) s^2 + g / 2) / (n - 1/2)."""
    errors = imagined_errors(counts, families)
    return (squares + errors * gross) / (np.maximum(counts, 1) - 1 + errors)
