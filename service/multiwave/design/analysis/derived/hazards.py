"""Corrected cumulative hazards, helped at every time by the records' own curve.

Raking can meet only a few totals, and a curve has many times. So with A the hazard by the raked reviews, R
that by the whole cohort's records, and r that by the same reviews' records, the estimate is

    dA(t) + gamma (dR(t) - dr(t)),

the difference estimator of Chen and Chen (2000). Flawless records give gamma = 1, and so the cohort's own
curve. A census gives R = r, and so the reviews'.
"""

from dataclasses import dataclass, replace

import numpy as np

from multiwave.design.analysis.calibration import Calibration
from multiwave.design.analysis.clusters import census_variances
from multiwave.design.analysis.derived import curves_in_r
from multiwave.design.analysis.derived.curves import Curves
from multiwave.design.analysis.derived.fitting import Estimand, Linearised, Worked, work_out
from multiwave.design.analysis.derived.groups import Group, everyone, groups_by, in_stratum, profile_group
from multiwave.design.analysis.derived.requests import SurvivalQuestion
from multiwave.design.analysis.variance import estimable, phase_one_covariance, raking_residuals
from multiwave.design.cohort.model import STRATUM, Data
from multiwave.design.imputation.outliers import tamed_values
from multiwave.design.reviews.result_types import Variance
from multiwave.design.reviews.sample import Sample
from multiwave.errors import InvalidInput
from multiwave.lazy import cached_property
from multiwave.spelling import date_text
from multiwave.stats.arrays import Flags, Floats, Rows
from multiwave.stats.newton import Fit

_GRID = 24
#: Each group's gamma is fitted at these quantiles of the times of events.
_PILOTS = np.linspace(0.1, 0.9, 9)


@dataclass(frozen=True)
class Corrected:
    """Groups by times: the risk, and both phases' variances of the cumulative hazard."""

    risk: Floats
    var_phase1: Floats
    var_phase2: Floats
    #: By group.
    exists: Flags
    gamma: Floats
    worked: Worked


@dataclass(frozen=True)
class _OnRecord:
    """The curves that some subjects' records give."""

    curves: Curves
    fit: Fit | None

    def influence(self, found: Linearised, rows: slice = slice(None)) -> Floats:
        data, values = self.curves.data, self.curves.values
        if rows != slice(None):
            values = {name: column[rows] for name, column in values.items()}
        direct = found.direct(values, None) * (1 if data.inside is None else data.inside[rows])
        return (
            direct
            if self.fit is None
            else direct + self.fit.directions(found.gradients) @ self._scores[:, rows]
        )

    @cached_property
    def _scores(self) -> Floats:
        assert self.fit
        return self.curves.data.scores(self.fit.beta)

    def exists(self, found: Linearised) -> Flags:
        finite = np.isfinite(found.gradients.sum(axis=1))
        return finite if self.fit is None else finite & estimable(self.fit, found.gradients, found.slopes)


class Hazards(Estimand):
    """Each group's cumulative hazard at each of `times`, and then at the pilot times."""

    def __init__(self, sample: Sample, question: SurvivalQuestion) -> None:
        if sample.cohort.model.family != "cox":
            raise InvalidInput("survival needs a Cox model, whose outcome is Surv(time, event)")
        super().__init__(sample)
        cohort, self.is_cox = sample.cohort, bool(question.profiles)
        self.groups = [profile_group(cohort, self.values, profile) for profile in question.profiles] or (
            groups_by(cohort, self.values, question.by) if question.by else [Group("everyone", everyone)]
        )
        self.start = -np.inf if question.start is None else question.start
        data = sample.data(sample.weights).as_reported()
        #: Good for who is followed and when, but not for hazards: it has neither the fit nor the raking.
        self.reviews = self._curves(data, np.zeros(len(data.x)))
        self.times = np.unique(question.times) * 1.0 if question.times else self._grid()
        if self.times[0] < self.start:
            raise InvalidInput(
                f"the time {self.shown(self.times[0])} is before the start, {self.shown(self.start)}"
            )
        if self.model.times_are_dates and self.times[0] < self.origin:
            raise InvalidInput(
                f"follow-up runs from one date to another, so each time must be a date, from "
                f"{self.shown(self.origin)} on. For the time since entry, write Surv(exit - entry, event)"
            )

    def shown(self, time: float) -> str:
        return date_text(time) if self.model.times_are_dates else f"{time:g}"

    def _curves(self, data: Data, beta: Floats) -> Curves:
        return Curves(self.model, self.groups, self.values, data, beta, self.start)

    @cached_property
    def origin(self) -> float:
        """The time from which risk is counted."""
        if self.model.entry is None:
            return max(self.start, 0.0)
        cohort, entry = self.sample.cohort, self.model.entry
        is_validated = any(variable.name in entry.variables for variable in cohort.uncertain)
        return max(self.start, float(np.min(entry(self.values if is_validated else cohort.values))))

    def _grid(self) -> Floats:
        """Round times, up to where a twentieth of the reviews are still followed."""
        first, last = self.origin, float(np.quantile(self.reviews.follow_up.exit, 0.95))
        rough = max(last - first, 1e-9) / _GRID
        step = min(s for k in (1, 2, 2.5, 5, 10) if (s := k * 10.0 ** np.floor(np.log10(rough))) >= rough)
        return np.round(np.arange(first // step + 1, max(last // step, first // step + 1) + 1) * step, 12)

    def _quantiles(self, shares: Floats) -> Floats:
        exit, events = self.reviews.follow_up.exit, self.reviews.events > 0
        return np.quantile(exit[events] if events.any() else exit, shares)

    @cached_property
    def _all_times(self) -> Floats:
        return np.append(self.times, self._quantiles(_PILOTS))

    def linearised(self, data: Data, beta: Floats) -> Linearised:
        return self._curves(data, beta).linearised(self._all_times)

    def predictable(self, data: Data, beta: Floats) -> Linearised:
        """These do not depend on the times or profiles that are asked for, and so nor do the weights."""
        groups = self.groups
        if self.is_cox:
            strata = np.unique(self.values[STRATUM]).tolist() if self.model.strata else []
            members = [in_stratum(s) for s in strata if len(strata) <= 4] or [everyone]
            groups = [Group(f"baseline {k}", who) for k, who in enumerate(members, 1)]
            groups = [replace(group, x=self.reviews.centre(group)) for group in groups]
        times = np.unique(self._quantiles(np.array([0.6, 0.9] if len(groups) > 2 else [0.3, 0.6, 0.9])))
        return replace(self._curves(data, beta), groups=groups).linearised(times)

    def _on_record(self, rows: Rows, weights: Floats | None) -> _OnRecord:
        cohort = self.sample.cohort
        values = tamed_values(cohort, rows)
        data = self.model.data(values, cohort.count(rows), weights).as_reported()
        fit = data.fit() if self.is_cox else None
        beta = np.zeros(len(data.x)) if fit is None else fit.beta
        return _OnRecord(Curves(self.model, self.groups, values, data, beta, self.start), fit)

    @cached_property
    def records(self) -> _OnRecord:
        return self._on_record(slice(None), None)

    @cached_property
    def rests_on_reviews(self) -> bool:
        """Whether a review can change anything but who is eligible."""
        formula, validated = self.model.formula, {variable.name for variable in self.sample.cohort.uncertain}
        read = {name for node in (*formula.responses, *formula.conditions) for name in node.variables}
        return bool(validated & (read | {name for group in self.groups for name in group.variables}))

    @np.errstate(all="ignore")
    def corrected(self, calibration: Calibration, variance: Variance) -> Corrected:
        sample, asked = self.sample, len(self.times)
        worked, shape = work_out(self, calibration, variance), (len(self.groups), len(self._all_times))
        fitted, records, theirs = (
            worked.fitted,
            self.records,
            self._on_record(sample.rows, calibration.weights),
        )
        in_cohort, in_sample = (side.curves.linearised(self._all_times) for side in (records, theirs))
        usable = (records.exists(in_cohort) & theirs.exists(in_sample)).reshape(shape).all(axis=1)
        auxiliary = np.where(np.repeat(usable, shape[1])[:, None], theirs.influence(in_sample), 0)
        gamma = self._gamma(calibration, fitted.influence, auxiliary) * usable
        slopes = np.repeat(gamma, shape[1])
        left = raking_residuals(sample, calibration, fitted.influence - slopes[:, None] * auxiliary, variance)
        second = replace(fitted, residuals=left).phase_two
        # The records' share of phase 1 is known from the whole cohort, where few reviews would only guess it.
        guessed = slopes**2 * phase_one_covariance(sample, calibration, auxiliary).diagonal()
        known = census_variances(sample.cohort, lambda rows: records.influence(in_cohort, rows))
        known = np.where(slopes > 0, slopes**2 * known, 0)
        first = np.maximum(fitted.phase_one - guessed + known, np.minimum(fitted.phase_one, known))
        reviews = self._curves(fitted.data, fitted.fit.beta)
        risk = [self._risk(k, gamma[k], reviews, theirs.curves) for k in range(len(self.groups))]
        first, second = (variances.reshape(shape)[:, :asked] for variances in (first, second))
        return Corrected(
            np.array(risk), first, second, (~worked.exists).reshape(shape).sum(axis=1) == 0, gamma, worked
        )

    def _gamma(self, calibration: Calibration, influence: Floats, auxiliary: Floats) -> Floats:
        """Each group's slope, from 0 to 1, with the least phase-2 variance. With no evidence it is 1."""
        sample, shape = self.sample, (len(self.groups), len(self._all_times), len(self.sample))
        h, a = (
            x.reshape(shape)[:, len(self.times) :].reshape(-1, len(sample)) for x in (influence, auxiliary)
        )
        if not (factors := sample.variance_factors()).any():
            return np.zeros(len(self.groups))  # A census needs no help, which could only add rounding error.
        # Each time counts in its own units, and for little if raking has already done its work there.
        units = np.maximum((h**2 + a**2) @ factors, 1e-300)
        h, a = (raking_residuals(sample, calibration, x, "plain") for x in (h, a))
        product, square = ((x @ factors / units).reshape(shape[0], -1).sum(axis=1) for x in (h * a, a * a))
        gamma = np.nan_to_num((product + 1e-12) / (square + 1e-12))
        # Records on another scale than the truth may give a hazard so vast that no slope is small enough.
        return np.where(gamma < 0.01, 0, np.minimum(gamma, 1))

    def _risk(self, k: int, gamma: float, reviews: Curves, theirs: Curves) -> Floats:
        """An increment may be negative, so the curve is made to rise by isotonic regression."""
        from scipy.optimize import isotonic_regression  # Slow to import, and seldom needed.

        sides = (
            [(reviews, 1.0), (self.records.curves, gamma), (theirs, -gamma)] if gamma else [(reviews, 1.0)]
        )
        grid = np.unique(np.concatenate([[], *(c.hazards[k][0].times for c, _ in sides if k in c.hazards)]))
        if not len(grid := grid[grid <= self.followed_to(k)]):
            return np.zeros(len(self.times))
        steps = np.sum([sign * curves.increments(k, grid) for curves, sign in sides], axis=0)
        risk = -np.expm1(-steps.cumsum()) if self.is_cox else 1 - np.cumprod(1 - np.minimum(steps, 1))
        risk = np.clip(isotonic_regression(np.clip(risk, -1, 1)).x, 0, 1)
        return np.append(0, risk)[np.searchsorted(grid, self.times, side="right")]

    def followed_to(self, k: int) -> float:
        """The last time at which any review of a group is at risk."""
        return float(self.reviews.follow_up.exit[self.reviews.members(self.groups[k])].max(initial=-np.inf))

    def in_r(self, calibration: Calibration) -> tuple[dict[str, Floats], str]:
        of_reviews = replace(calibration, auxiliaries=calibration.auxiliaries[:, self.sample.rows])
        gamma = self.corrected(of_reviews, "plain").gamma
        return curves_in_r.export(self.sample, self.reviews, self.records.curves, gamma, self.times)
