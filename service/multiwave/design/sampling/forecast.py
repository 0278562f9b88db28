"""What further charts would buy: the preview of a wave, and the forecast of the SE."""

from bisect import bisect_left
from typing import get_args

import numpy as np

from multiwave.design.analysis.calibration import calibrate
from multiwave.design.analysis.checks import not_documented, sample_warnings
from multiwave.design.analysis.clusters import allowances, census_covariance
from multiwave.design.analysis.intervals import multiplier
from multiwave.design.analysis.variance import estimable, fit_sample
from multiwave.design.cohort.cohort import Cohort
from multiwave.design.cohort.doubts import doubts
from multiwave.design.cohort.model import CLUSTER
from multiwave.design.imputation.guard import stratum_gross_error
from multiwave.design.imputation.naive_fit import has_naive_fit, naive_fit
from multiwave.design.imputation.outliers import tamed_values
from multiwave.design.imputation.prior_error_rates import PRIOR_RATE
from multiwave.design.reviews.ledger import LEARNED, AllocationRow, Ledger
from multiwave.design.reviews.result_types import (
    Forecast,
    ForecastPoint,
    Preview,
    StrategyPreview,
    TargetForecast,
)
from multiwave.design.reviews.sample import Sample
from multiwave.design.sampling.learned import Learning
from multiwave.design.sampling.residual_sds import can_fit
from multiwave.design.sampling.strategies import StratumCounts, rule_for
from multiwave.design.sampling.waves import check_size, next_size, planned_size
from multiwave.design.spec.study_spec import Strategy
from multiwave.errors import Conflict, InvalidInput, MultiwaveError, quote
from multiwave.stats.allocation import wright
from multiwave.stats.arrays import Floats, Ints
from multiwave.stats.variance import phase_two

STOPPING = "Stop when the interval is narrow enough, never because a result has become significant."
_CURVE_POINTS = 20
_ENOUGH_TO_LEARN = 150


class ModelPrecision:
    """The targets' variance for any numbers of reviews by stratum, if new charts look like those so far."""

    def __init__(self, so_far: StratumCounts, sample: Sample) -> None:
        self.so_far, self.sample = so_far, sample
        cohort, self.fitted = sample.cohort, None
        self.terms = [cohort.named(term) for term in cohort.codebook.targets]
        self.warnings = doubts(cohort) + sample_warnings(so_far.ledger, sample)
        gradients = np.eye(len(cohort.model.terms))[cohort.targets]
        #: How many SEs each target's interval reaches.
        self.reach = [multiplier(allowance) for allowance in allowances(cohort, gradients)]
        # A further chart helps if it is in the model's subset, and is documented.
        documented = 1 - not_documented(so_far.ledger, sample) / max(len(sample) + len(sample.lacking), 1)
        self.useful = documented * sample.members.sizes / np.maximum(so_far.members.sizes, 1)
        if can_fit(sample):
            fitted = fit_sample(sample, calibrate(sample, "default"), "default")
            if estimable(fitted.fit)[cohort.targets].all():
                self.fitted, self.floor = fitted, fitted.phase_one[cohort.targets]
                return
        naive = naive_fit(cohort)
        self.floor, self.guess = naive.variance, PRIOR_RATE * stratum_gross_error(sample, naive.influence)
        if CLUSTER in cohort.values:
            everyone = naive.influence.given(tamed_values(cohort, slice(None)), cohort.size)({})
            self.floor = census_covariance(cohort, everyone, slice(None)).diagonal()
        if has_naive_fit(cohort):
            self.warnings.append(
                "The reviews do not yet give an estimate, so these figures rest on the naive fit and "
                f"assume gross errors in {PRIOR_RATE:.0%} of records."
            )
        else:
            self.terms = []
            self.warnings.append(
                "A variable has no proxy, so no SE can be predicted before the first reviews."
            )

    def phase_two(self, counts: Ints) -> Floats:
        sample, fitted, targets = self.sample, self.fitted, self.sample.cohort.targets
        now = np.bincount(sample.places, minlength=len(sample.sizes))
        sizes = sample.sizes + now - sample.counts
        then = np.minimum(now + np.append((counts - self.so_far.reviewed) * self.useful, 0), sizes)
        if fitted is None:
            return phase_two(self.guess, sizes, then)

        def stratified(counts: Ints) -> Floats:
            return phase_two(fitted.stratum_variances(counts)[targets][:, sample.hosts], sizes, counts)

        if np.array_equal(then, now):
            return fitted.phase_two[targets]
        if sample.supplied.any():
            return fitted.phase_two[targets] * stratified(then) / np.maximum(stratified(now), 1e-300)
        return stratified(then)

    def learned(self, learning: Learning, reviews: int) -> Floats:
        """The phase-2 variance at so many reviews in all, if the rest are drawn by `if-gr-learned`."""
        cohort, drawn = self.sample.cohort, int(self.so_far.reviewed.sum())
        # Charts that were drawn elsewhere stand in for as many of its own.
        extra = int((self.sample.supplied > 0).sum())
        anticipated = learning.anticipated(cohort.name, reviews + extra)
        if self.fitted is None:
            return anticipated
        # The error model gives the shape of the curve, and the reviews so far its level.
        now = learning.anticipated(cohort.name, drawn + extra)
        return self.fitted.phase_two[cohort.targets] * anticipated / np.maximum(now, 1e-300)


class Precision:
    """The same for the targets of every model that can be told of, one after another."""

    def __init__(self, so_far: StratumCounts) -> None:
        models = [ModelPrecision(so_far, sample) for sample in so_far.samples]
        self.warnings = list(dict.fromkeys(warning for model in models for warning in model.warnings))
        self._models = [model for model in models if model.terms and not model.sample.has_whole_clusters]
        for sample in so_far.samples:
            if sample.has_whole_clusters:
                self.warnings.append(
                    f"No SE can be predicted, as whole clusters of {quote(sample.cohort.formula.cluster)} "
                    "were registered, and a forecast takes charts to be drawn one by one."
                )
        self.reach = [reach for model in self._models for reach in model.reach]
        self.terms = [term for model in self._models for term in model.terms]
        self.floor = np.concatenate([[], *(model.floor for model in self._models)])

    def phase_two(self, counts: Ints) -> Floats:
        return np.concatenate([[], *(model.phase_two(counts) for model in self._models)])

    def learned(self, learning: Learning, reviews: int) -> Floats:
        return np.concatenate([[], *(model.learned(learning, reviews) for model in self._models)])


def preview(ledger: Ledger, cohort: Cohort, size: int | None = None) -> Preview:
    """Each strategy's next wave and the SE to expect after it. Pending charts count as drawn."""
    so_far = StratumCounts(ledger, cohort)
    available = int(so_far.available.sum())
    if size is None:
        usual = planned_size(ledger.spec, len(ledger.waves), ledger.spec.budget)
        size = min(next_size(so_far, ledger.strategy) or max(usual, so_far.least_size), available)
    if size > available or available == 0:
        raise InvalidInput(f"only {available} subjects are left to draw")
    check_size(size, 1 if ledger.strategy == LEARNED else so_far.least_size, len(so_far.sizes))
    precision, previews = Precision(so_far), []
    for strategy in get_args(Strategy):
        try:
            allocation, second = _what_if(strategy, so_far, precision, size)
        except MultiwaveError as error:
            previews.append(StrategyPreview(strategy=strategy, unavailable=str(error)))
            continue
        previews.append(
            StrategyPreview(
                strategy=strategy,
                allocation=allocation,
                se=dict(zip(precision.terms, np.sqrt(precision.floor + second).tolist(), strict=False)),
                se_phase2=dict(zip(precision.terms, np.sqrt(second).tolist(), strict=False)),
            )
        )
    return Preview(
        size=size, strategies=previews, warnings=precision.warnings, recommended=recommended(ledger)
    )


def _what_if(
    strategy: Strategy, so_far: StratumCounts, precision: Precision, size: int
) -> tuple[list[AllocationRow], Floats]:
    """A strategy's next wave, and the targets' phase-2 variance after it."""
    if strategy == LEARNED:
        learning = Learning(so_far)
        allocation = so_far.rows(so_far.members.count(learning.rows(size)[0]), learning.stratum_sds())
        return allocation, precision.learned(learning, int(so_far.before.sum()) + size)
    so_far.ledger.require_stratified()
    check_size(size, so_far.least_size, len(so_far.sizes))
    rule = rule_for(strategy, so_far)
    counts = rule.counts(so_far, size)
    return so_far.rows(counts, rule.sds.sd), precision.phase_two(so_far.before + counts)


def recommended(ledger: Ledger) -> Strategy:
    """Learning pays when there is something to learn from: extra predictors, and enough charts."""
    worthwhile = ledger.spec.predictors and ledger.spec.budget >= _ENOUGH_TO_LEARN
    return LEARNED if worthwhile or ledger.learned_waves else "if-gr"


class Projection:
    """The variance after any number of further reviews: the pending charts, then more by the strategy."""

    def __init__(self, so_far: StratumCounts) -> None:
        self.so_far, self.precision = so_far, Precision(so_far)
        if not self.precision.terms:
            raise Conflict(self.precision.warnings[-1])
        strategy = so_far.ledger.strategy
        self.rule = Learning(so_far) if strategy == LEARNED else rule_for(strategy, so_far)
        self.reviewed = so_far.reviewed
        self.most = int((so_far.upper - self.reviewed).sum())

    def _phase_two(self, total: int) -> Floats:
        so_far = self.so_far
        if isinstance(self.rule, Learning):
            return self.precision.learned(self.rule, total)
        scores = so_far.sizes * 1.0 if self.rule.scores is None else self.rule.scores
        steps = [self.reviewed, so_far.before, so_far.lower, so_far.upper]
        step = next(i for i in (1, 2, 3) if total <= steps[i].sum())
        return self.precision.phase_two(wright(scores, total, steps[step - 1], steps[step]))

    def point(self, target: int, charts: int) -> ForecastPoint:
        second = float(self._phase_two(int(self.reviewed.sum()) + min(charts, self.most))[target])
        se = (self.precision.floor[target] + second) ** 0.5
        width = 2 * self.precision.reach[target] * se
        return ForecastPoint(charts=charts, se=se, se_phase2=second**0.5, width=width)

    def charts_for(self, target: int, width: float) -> int | None:
        needed = bisect_left(range(self.most + 1), True, key=lambda n: self.point(target, n).width <= width)
        return needed if needed <= self.most else None


def forecast(
    ledger: Ledger, cohort: Cohort, charts: int | None = None, width: float | None = None
) -> Forecast:
    """The SE after `charts` more reviews, its floor, and the charts needed for a 95% interval of `width`."""
    if (charts is not None and charts < 0) or (width is not None and not 0 < width < np.inf):
        raise InvalidInput("charts cannot be negative, and width must be above zero")
    projection = Projection(StratumCounts(ledger, cohort))
    precision, left = projection.precision, max(ledger.spec.budget - ledger.reviewed, 0)
    if charts is not None and charts > projection.most:
        precision.warnings.append(f"Only {projection.most} more charts can be reviewed.")
    charts = min(left if charts is None else charts, projection.most)
    targets = []
    for target, term in enumerate(precision.terms):
        needed = None if width is None else projection.charts_for(target, width)
        if width is not None and needed is None:
            precision.warnings.append(
                f"No number of charts makes the interval of {term} as narrow as {width:g}."
            )
        reach = min(max(2 * charts, 2 * ledger.spec.budget, needed or 0), projection.most)
        grid = sorted({charts, *np.linspace(0, reach, _CURVE_POINTS + 1).round().astype(int).tolist()})
        curve = [projection.point(target, n) for n in grid]
        expected = curve[grid.index(charts)]
        targets.append(
            TargetForecast(
                term=term,
                se_now=curve[0].se,
                se=expected.se,
                se_phase2=expected.se_phase2,
                se_floor=precision.floor[target] ** 0.5,
                charts_needed=needed,
                curve=curve,
            )
        )
    return Forecast(
        reviewed=ledger.reviewed,
        charts=charts,
        width=width,
        targets=targets,
        note=STOPPING,
        warnings=precision.warnings,
    )
