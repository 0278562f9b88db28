"""The weighted fit, and its two-phase variance."""

from dataclasses import dataclass

import numpy as np

from multiwave.design.analysis.calibration import Calibration
from multiwave.design.analysis.clusters import between_clusters
from multiwave.design.cohort.model import CLUSTER, Data, Influence
from multiwave.design.imputation.guard import Guard, reported_guard, reported_variance
from multiwave.design.imputation.naive_fit import naive_fit
from multiwave.design.reviews.result_types import Variance
from multiwave.design.reviews.sample import Sample
from multiwave.lazy import cached_property
from multiwave.stats.arrays import Flags, Floats, Ints, group_sums
from multiwave.stats.newton import Fit
from multiwave.stats.variance import MAX_LEVERAGE, cross_products, regress, with_variances

#: A variance of log odds or of a log rate that only separation gives.
_VAST = 1e4
#: Held-out residuals keep the raking's own slopes, unless that makes any phase-2 SE so many times larger.
_INFLATED = 1.5


@dataclass(frozen=True)
class Fitted:
    """A weighted fit and the pieces of its variance."""

    sample: Sample
    weights: Floats
    data: Data
    fit: Fit
    #: The covariance that reviewing everyone would leave (terms by terms).
    floor: Floats
    #: Terms by reviews.
    influence: Floats
    #: The raking residuals, centred (terms by reviews).
    residuals: Floats
    #: Unless the variance is plain.
    guard: Guard | None

    @property
    def phase_one(self) -> Floats:
        return self.floor.diagonal()

    def stratum_variances(self, counts: Ints) -> Floats:
        """S_k^2 as it would be reported if `counts` reviews looked like those so far."""
        sample, squares = self.sample, self.residuals**2
        seen = np.bincount(sample.places, minlength=len(sample.sizes))
        variance = group_sums(squares, sample.places, len(seen)) / np.maximum(seen - 1, 1)
        variance[:, sample.unvisited] = np.average(squares, axis=1, weights=sample.weights)[:, None]
        if self.guard is None:
            return variance
        return reported_variance(
            variance * np.maximum(counts - 1, 1), counts, self.guard.by_stratum, sample.families
        )

    @property
    def phase_two(self) -> Floats:
        return self.phase_two_covariance.diagonal()

    @cached_property
    @np.errstate(over="ignore", invalid="ignore")
    def phase_two_covariance(self) -> Floats:
        """The sum of (1 - chance) (w e)^2 and its cross-products, for every design."""
        sample, guard = self.sample, self.guard
        factors = sample.variance_factors(guard.errors if guard else 0.0)
        if guard is None:
            return cross_products(self.residuals, factors)
        # A learned design imagines too few errors to make up for how a fit shrinks its own residuals.
        shrunk = 1 if sample.learned_wave is None else 1 - np.nan_to_num(self._leverage)
        seen = cross_products(self.residuals / shrunk, factors)
        shares = guard.errors / np.bincount(sample.groups)[sample.groups]
        return seen + with_variances(guard.products, guard.by_review @ (factors * shares))

    @np.errstate(over="ignore", invalid="ignore")
    def pulls(self, terms: list[int]) -> Floats:
        """About how far each review moves each of these terms (terms by reviews).

        That is its weight times the part of its influence that phase 1 did not predict, enlarged by its
        leverage: an outlier that has dragged the fit to itself has only a small residual left.
        """
        hidden = self.influence[terms] * self.weights * self._leverage / (1 - self._leverage)
        return self.residuals[terms] * self.sample.weights + hidden

    @cached_property
    def _leverage(self) -> Floats:
        """Each review's in the model's fit."""
        return np.minimum(self.sample.spread_out(self.data.leverage(self.fit)[None]), MAX_LEVERAGE)


@np.errstate(over="ignore", invalid="ignore")  # In the terms that have diverged.
def fit_sample(sample: Sample, calibration: Calibration, variance: Variance) -> Fitted:
    data, fit = weighted_fit(sample, calibration.weights)
    function = Influence(sample.cohort.model, fit.beta, fit.inverse, data.baseline(fit.beta))
    return with_variance(
        sample, calibration, variance, data, fit, function, fit.inverse @ data.scores(fit.beta)
    )


def weighted_fit(sample: Sample, weights: Floats) -> tuple[Data, Fit]:
    data = sample.data(weights).as_reported()
    fit = data.fit(start=naive_fit(sample.cohort).fit.beta)
    return data, data.fit() if fit.diverged.any() or fit.aliased.any() else fit


def with_variance(
    sample: Sample,
    calibration: Calibration,
    variance: Variance,
    data: Data,
    fit: Fit,
    function: Influence,
    influence: Floats,
) -> Fitted:
    """For any quantities, from the usable reviews' `influence` on them and the `function` that gives it."""
    h = sample.spread_out(influence)
    floor, residuals = (
        phase_one_covariance(sample, calibration, h),
        raking_residuals(sample, calibration, h, variance),
    )
    guard = reported_guard(sample, function) if variance == "default" else None
    return Fitted(sample, calibration.weights, data, fit, floor, h, residuals, guard)


def raking_residuals(sample: Sample, calibration: Calibration, h: Floats, variance: Variance) -> Floats:
    """What the auxiliaries leave of the influence `h` (quantities by reviews), centred."""
    if not calibration.names:
        return sample.centred(h)
    d, w = sample.weights, calibration.weights
    slopes, residuals, leverage = regress(h, calibration.auxiliaries, d)
    if variance == "plain":
        return sample.centred(residuals * (w / d))
    if calibration.held_out is None:
        return sample.centred(residuals * (w / d / (1 - leverage)))
    _, refitted, own_leverage = regress(h, calibration.held_out, d)
    # Auxiliaries that all but repeat each other have huge slopes, which no longer cancel once they are held
    # out. So it is in an accuracy study, whose expected influence is nearly a function of its cells.
    if sample.cohort.model.family == "accuracy":
        return sample.centred(refitted * (w / d / (1 - leverage)))
    kept = sample.centred((h - slopes @ calibration.held_out) * (w / d / (1 - leverage)))
    refitted, factors = sample.centred(refitted * (w / d / (1 - own_leverage))), sample.variance_factors()
    return refitted if (kept**2 @ factors > _INFLATED**2 * (refitted**2 @ factors)).any() else kept


def phase_one_covariance(sample: Sample, calibration: Calibration, h: Floats) -> Floats:
    """The covariance that reviewing everyone would leave."""
    d, w = sample.weights, calibration.weights
    if CLUSTER not in sample.cohort.values:
        return cross_products(h, w**2 / d)
    if calibration.by_cluster is None:
        return between_clusters(sample, w * h, 0.0)
    slopes, residuals, _ = regress(h, calibration.auxiliaries, d)
    return between_clusters(sample, w * residuals, slopes @ calibration.by_cluster)


def estimable(fit: Fit, gradients: Floats | None = None, slopes: Floats | float = 1.0) -> Flags:
    """Which terms have an estimate; or which quantities do, that have these `gradients` in the terms.

    A quantity must be `identified`. Nor may it run off with a term that separates: on the scale of the link,
    where it has these `slopes`, its variance would then be vast.
    """
    if gradients is None:
        return fit.exists & ~_collinear(fit).any(axis=1)
    exists = identified(fit, gradients)
    if fit.diverged.any():
        is_bounded = fit.variances(gradients) <= _VAST * np.square(slopes)
        exists &= is_bounded & (fit.inverse.any() | ~gradients.any(axis=1))
    return exists


def identified(fit: Fit, gradients: Floats) -> Flags:
    """Which quantities stay as they are along every collinear combination of the terms."""
    collinear, size = _collinear(fit), np.sqrt(np.abs(fit.information.diagonal()))
    # The mean of a centred column is rounding error, and small only beside the other columns' means.
    largest = np.divide(np.abs(gradients), size, out=np.zeros_like(gradients), where=size > 0).max(axis=1)
    rounding = 1e-6 * np.abs(gradients) + 1e-11 * np.outer(largest, size)
    return ~(np.abs(gradients @ collinear) > rounding @ np.abs(collinear)).any(axis=1)


def _collinear(fit: Fit) -> Floats:
    """For each aliased term, a change of the coefficients that leaves the fit as it is (terms by those)."""
    if fit.null is not None:
        return fit.null
    size = np.sqrt(np.abs(fit.information.diagonal()))
    collinear = np.eye(len(size))[:, fit.aliased] - fit.inverse @ fit.information[:, fit.aliased]
    return np.where(np.abs(collinear) * size[:, None] < 1e-5 * size[fit.aliased], 0, collinear)
