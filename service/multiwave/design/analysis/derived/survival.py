"""Survival and absolute risk: Kaplan-Meier curves by group, or a Cox model's for stated profiles."""

from collections.abc import Iterator

import numpy as np
from pydantic import BaseModel, Field

from multiwave.design.analysis.derived.curves import Curves
from multiwave.design.analysis.derived.fitting import NO_ESTIMATE, Derived, about
from multiwave.design.analysis.derived.groups import Group
from multiwave.design.analysis.derived.hazards import Hazards
from multiwave.design.analysis.derived.requests import SurvivalQuestion
from multiwave.design.analysis.intervals import multiplier
from multiwave.design.cohort.codebook import label_of
from multiwave.design.cohort.cohort import Cohort
from multiwave.design.reviews.ledger import Ledger
from multiwave.design.reviews.result_types import Variance
from multiwave.design.reviews.sample import analysed_sample
from multiwave.errors import quote
from multiwave.limits import MAX_CURVES
from multiwave.stats.glm import capped_exp

_FEW_EVENTS, _FEW_AT_RISK = 5, 10
#: The hazard that may pass unseen while few are at risk, in SEs of the cumulative hazard.
_UNSEEN = 0.5


class SurvivalPoint(BaseModel):
    """`risk` is 1 less `survival`. Past the reviews' follow-up both are null. At 0 or 1 there is no SE."""

    time: float
    survival: float | None = None
    risk: float | None = None
    se: float | None = None
    se_phase2: float | None = None
    risk_low: float | None = Field(default=None, description="Of its 95% interval.")
    risk_high: float | None = None


class Curve(BaseModel):
    name: str
    points: list[SurvivalPoint]


class Survival(Derived):
    question: SurvivalQuestion
    method: str = Field(description="Kaplan-Meier or Cox.")
    curves: list[Curve]
    times_are_dates: bool = Field(default=False, description="Then each time is in days since 1970-01-01.")


def survival(
    ledger: Ledger, cohort: Cohort, question: SurvivalQuestion, variance: Variance = "default"
) -> Survival:
    cohort = cohort.of_model(question.model)
    estimand = Hazards(analysed_sample(ledger, cohort), question)
    found, times = estimand.corrected(estimand.calibrated("default"), variance), estimand.times.tolist()
    reach = np.reshape(
        [multiplier(allowance) for allowance in found.worked.allowances], (len(found.risk), -1)
    )
    curves, warnings = [], [*_competing(estimand), *_gaps(estimand, cohort)]
    for k, group in enumerate(estimand.groups):
        points, last = [SurvivalPoint(time=time) for time in times], estimand.followed_to(k)
        if last == -np.inf or (group.values and not estimand.has_levels_of(group.values)):
            warnings.append(f"For {group.name} there is no curve, as no review is like that.")
        elif not found.exists[k]:
            warnings.append(f"For {group.name} there is no curve, as {NO_ESTIMATE}.")
        else:
            figures = zip(
                times, found.risk[k], found.var_phase1[k], found.var_phase2[k], reach[k], strict=False
            )
            points = [
                _point(*row) if row[0] <= last or row[1] == 1 else SurvivalPoint(time=row[0])
                for row in figures
            ]
            warnings += [*estimand.beyond_reviews(group.values or {}), *_too_few(estimand, group, points)]
        curves.append(Curve(name=group.name, points=points))
    return Survival(
        question=question,
        method="Cox" if estimand.is_cox else "Kaplan-Meier",
        curves=curves,
        times_are_dates=estimand.model.times_are_dates,
        **about(ledger, found.worked, warnings),
    )


def _point(time: float, risk: float, first: float, second: float, reach: float) -> SurvivalPoint:
    """The variances are of the cumulative hazard, and the interval is made on its log."""
    risk, first, second = map(float, (risk, first, second))
    point, se = SurvivalPoint(time=time, survival=1 - risk, risk=risk), (first + second) ** 0.5
    if 0 < risk < 1:
        hazard = -np.log1p(-risk)
        ends = -np.expm1(-hazard * capped_exp(np.array([-1, 1]) * reach * se / hazard))
        point.se, point.se_phase2 = (1 - risk) * se, (1 - risk) * second**0.5
        point.risk_low, point.risk_high = ends.tolist()
    return point


def _competing(estimand: Hazards) -> Iterator[str]:
    """An event that is picked out of several kinds of ending, as in `status == "relapse"`."""
    model, cohort = estimand.model, estimand.sample.cohort
    timing = {name for part in model.times for name in part.variables}
    for name in (name for name in model.outcome.variables if name not in timing):
        is_validated, coding = any(v.name == name for v in cohort.uncertain), model.codings[name]
        values = estimand.values if is_validated else cohort.values
        kinds = np.unique(values[name][~np.isnan(values[name])])
        others = np.intersect1d(kinds, values[name][model.outcome(values) == 0]).tolist()
        if 2 < len(kinds) <= MAX_CURVES and len(others) > 1:
            labels = " and ".join(quote(coding.label(n) if coding.levels else label_of(n)) for n in others)
            yield (
                f"{labels} of {quote(name)} all count as censoring. If any is a competing event, which rules "
                "this one out, then these risks overstate its cumulative incidence."
            )


def _gaps(estimand: Hazards, asked_of: Cohort) -> Iterator[str]:
    """`asked_of` is the cohort of `cohort_for`, before any late subjects were left out."""
    cohort, groups = estimand.sample.cohort, estimand.groups
    if estimand.is_cox or not groups[0].variables:
        return
    model = asked_of.population.models[asked_of.name]
    count = (model.corrected or model).size - (asked_of.corrected or asked_of).size
    if {variable.name for variable in cohort.uncertain}.isdisjoint(groups[0].variables):
        count += cohort.size - int(sum(group.members(cohort.values, None).sum() for group in groups))
    if count > 0:
        yield f"Subjects in no curve, for want of {' or '.join(map(quote, groups[0].variables))}: {count:,}."


def _too_few(estimand: Hazards, group: Group, points: list[SurvivalPoint]) -> Iterator[str]:
    times, shown = estimand.times, estimand.shown
    curves, source = estimand.reviews, "reviews"
    if not estimand.rests_on_reviews:
        curves, source = estimand.records.curves, "records"
    events = np.sort(curves.follow_up.exit[curves.members(group) & (curves.events > 0)])
    if (early := times[np.searchsorted(events, times, side="right") < _FEW_EVENTS]).size:
        yield (
            f"For {group.name}, the {source} have under {_FEW_EVENTS} events by time {shown(early[-1])}, so "
            "up to then its intervals may not hold."
        )
    if curves.follow_up.entry is not None:
        yield from _few_at_risk(estimand, curves, source, group, points)
    if over := [point.time for point in points if point.survival == 0]:
        yield (
            f"For {group.name}, survival is 0 from time {shown(over[0])}, because at some moment by then "
            "every review at risk had the event. That may have been only one."
        )
    if late := [point.time for point in points if point.risk is None]:
        yield f"For {group.name}, no review is followed to time {shown(late[0])}."


def _few_at_risk(
    estimand: Hazards, curves: Curves, source: str, group: Group, points: list[SurvivalPoint]
) -> Iterator[str]:
    """With delayed entry, a stretch of time in which few are at risk most often shows no event.

    Its hazard is then missed, by the estimate and by its SE alike. That hazard is guessed from the events
    per unit of time at risk.
    """
    own, (exit, entry, _) = curves.members(group), curves.follow_up
    assert entry is not None
    origin, shown = estimand.origin, estimand.shown
    entry, exit = np.sort(np.maximum(entry[own], origin)), np.sort(np.maximum(exit[own], origin))
    moments = np.unique([origin, *entry, *exit])
    at_risk = (np.searchsorted(entry, moments, "right") - np.searchsorted(exit, moments, "right"))[:-1]
    rate = curves.events[own].sum() / max((exit - entry).sum(), 1e-300)
    # The thinning at the end of follow-up is plain to see, and no later start would mend it.
    ample = np.flatnonzero(at_risk >= _FEW_AT_RISK)
    thin = (at_risk < _FEW_AT_RISK) & (np.arange(len(at_risk)) < (ample[-1] if len(ample) else len(at_risk)))
    for point in points:
        unseen = rate * np.diff(np.minimum(moments, point.time))[thin].sum()
        if point.se and point.survival and unseen > _UNSEEN * point.se / point.survival:
            until = moments[1:][thin & (moments[:-1] < point.time)][-1]
            yield (
                f"For {group.name}, under {_FEW_AT_RISK} {source} are at risk at times up to "
                f"{shown(until)}, so risks counted from {shown(origin)} may be too low, and their intervals "
                "too narrow. Give a later `start`."
            )
            return
