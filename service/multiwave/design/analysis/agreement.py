"""How well each proxy matches the reviews."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from multiwave.design.analysis.checks import not_documented, sample_warnings
from multiwave.design.analysis.intervals import Z95
from multiwave.design.cohort.codebook import Variable
from multiwave.design.cohort.cohort import Cohort
from multiwave.design.cohort.doubts import doubts
from multiwave.design.reviews.ledger import Ledger
from multiwave.design.reviews.result_types import Agreement, Measure, VariableAgreement, Whom
from multiwave.design.reviews.sample import Sample, analysed_sample
from multiwave.design.reviews.scope import unknowable, whom
from multiwave.errors import Conflict, quote
from multiwave.stats.arrays import Flags, Floats
from multiwave.stats.proportions import Count, count_interval, share_interval

#: From this share of subjects with no value on record, figures that leave them out come with a warning.
_MANY_BLANK = 0.05


def agreement(ledger: Ledger, cohort: Cohort) -> Agreement:
    """Design-weighted agreement in this cohort, among eligible subjects who have the proxy."""
    variables, warnings = [], doubts(cohort.corrected or cohort)
    for variable, sample in by_variable(ledger, cohort):
        truth = np.full(len(sample), np.nan)
        truth[sample.eligible] = sample.truth[variable.name]
        proxy = sample.cohort.columns[variable.proxy][sample.rows] if variable.proxy else truth * np.nan
        both = ~np.isnan(truth + proxy)
        described = whom(sample, not_documented(ledger, sample), variable)
        variables.append(
            VariableAgreement(
                name=variable.name,
                proxy=variable.proxy,
                type=variable.kind,
                reviews=int(both.sum()),
                not_documented=described.not_documented,
                whom=described,
                measures=_measures(sample, variable, truth, proxy, both) if both.any() else [],
                among_all=_among_all(sample, variable, truth) if described.no_value and both.any() else [],
            )
        )
        warnings = [*warnings, *_warnings(variables[-1], described), *sample_warnings(ledger, sample)]
    return Agreement(variables=variables, warnings=list(dict.fromkeys(warnings)))


def _warnings(found: VariableAgreement, described: Whom) -> Iterator[str]:
    if (share := described.no_value / described.subjects) >= _MANY_BLANK:
        yield (
            f"The agreement of {quote(found.proxy)} leaves out the {described.no_value:,} subjects "
            f"({100 * share:.3g}%) for whom it has no value."
        )
    if found.type == "binary":
        absent = [measure for measure in found.measures if measure.unavailable]
        for cause in dict.fromkeys(measure.unavailable for measure in absent):
            names = ", ".join(measure.name for measure in absent if measure.unavailable == cause)
            yield f"As {cause}, these cannot be known of {quote(found.proxy)}: {names}."


def by_variable(ledger: Ledger, cohort: Cohort) -> list[tuple[Variable, Sample]]:
    """Each validated variable's reviews, among the subjects of the first model that has it."""
    models, found = cohort.population.models.values(), []
    for variable in (cohort.corrected or cohort).variables:
        model = next((model for model in models if variable in model.uncertain), cohort)
        with suppress(Conflict):  # It is asked of nobody who has had a chance of review.
            found.append((variable, analysed_sample(ledger, model, variable=variable)))
    if not any(sample.eligible.any() and sample.is_random for _, sample in found):
        raise Conflict("no randomly drawn, eligible chart has been reviewed yet")
    return found


def _measures(sample: Sample, variable: Variable, truth: Floats, proxy: Floats, both: Flags) -> list[Measure]:
    everyone = sample.cohort.columns[variable.proxy or ""]
    known = Group(sample, ~np.isnan(everyone))
    equal = known.proportion(truth == proxy, both)
    if variable.labels is None:
        return [*error_measures(sample, proxy - truth, both), Measure(name="agreement", **equal)]
    measures, of_all = list[Measure](), dict[str, str]()
    for number in _positives(variable):
        cases, others = both & (truth == number), both & (truth != number)
        flagged, rest = Group(sample, everyone == number), Group(sample, known.members & (everyone != number))
        figures = {
            "sensitivity": flagged.share_of(cases, rest) or {"unavailable": "no review found a case"},
            "specificity": rest.share_of(others, flagged) or {"unavailable": "every review found a case"},
            "ppv": flagged.proportion(cases, both),
            "npv": rest.proportion(others, both),
        }
        causes = unknowable(sample, flagged.members, rest.members, both)
        measures += [_measure(name, variable.label(number), figures[name], causes) for name in figures]
        of_all |= causes
    return [_measure("agreement", None, equal, of_all), *measures]


def _positives(variable: Variable) -> list[float]:
    """The levels that count as positive, in turn."""
    return [variable.event] if len(variable.numbers) == 2 else variable.numbers


def _measure(name: str, level: str | None, figures: dict[str, Any], causes: dict[str, str]) -> Measure:
    shown = {"unavailable": causes[name]} if name in causes else figures
    return Measure.model_validate({"name": name, "level": level, **shown})


def _among_all(sample: Sample, variable: Variable, truth: Floats) -> list[Measure]:
    """Sensitivities in which a case with no value on record is one that the records missed."""
    measures = []
    for number in _positives(variable):
        flagged = sample.cohort.columns[variable.proxy or ""] == number
        figures = Group(sample, flagged).share_of(truth == number, Group(sample, ~flagged))
        figures = figures or {"unavailable": "no review found a case"}
        causes = unknowable(sample, flagged, ~flagged, sample.eligible)
        measures.append(_measure("sensitivity", variable.label(number), figures, causes))
    return measures


def error_measures(sample: Sample, errors: Floats, among: Flags) -> list[Measure]:
    """Their mean, with a t interval, and their SD, with a chi-squared one.

    Where most records are exact, a few reviews hold all the variance, so both intervals take their degrees
    of freedom from those (Satterthwaite, 1946). On the side of the long tail, where the errors not yet seen
    lie, the mean's has half as many. With no spread among the reviews of a sample, there is nothing to scale
    an interval by, and it has none.
    """
    from scipy.special import chdtri, stdtrit

    mean, variance = domain_mean(sample, errors, among)
    spread, spread_variance = domain_mean(sample, (errors - mean) ** 2, among)
    centre, sd = Measure(name="mean_error", estimate=mean), Measure(name="sd_error", estimate=spread**0.5)
    unreviewed = sample.variance_factors()[among]
    if not unreviewed.any():
        centre.ci_low, centre.ci_high, sd.ci_low, sd.ci_high = mean, mean, sd.estimate, sd.estimate
    elif np.ptp(errors[among]) > 1e-9 * abs(mean) and variance > 0:
        terms = unreviewed * (errors[among] - mean) ** 2
        holding = terms.sum() ** 2 / (terms @ terms)
        t, t_of_tail = stdtrit([2 * holding, holding], 0.975).tolist()
        below, above = (t, t_of_tail) if terms @ (errors[among] - mean) > 0 else (t_of_tail, t)
        centre.ci_low, centre.ci_high = mean - below * variance**0.5, mean + above * variance**0.5
        # The SE of the squares is itself a guess, so it is widened as the mean's is.
        df = max(2 / max(spread_variance / spread**2 * (t / Z95) ** 2, 1e-9), 1)
        sd.ci_low, sd.ci_high = (float(spread * df / chdtri(df, tail)) ** 0.5 for tail in (0.025, 0.975))
    return [centre, sd]


def domain_mean(sample: Sample, values: Floats, among: Flags) -> tuple[float, float]:
    """A weighted mean within a domain, and its linearised phase-2 variance."""
    weights = sample.weights[among]
    mean = float(np.average(values[among], weights=weights))
    influence = np.where(among, values - mean, 0.0)[None] / weights.sum()
    return mean, float(sample.centred(influence)[0] ** 2 @ sample.variance_factors())


class Group:
    """Subjects whom phase 1 picks out, so that their number is known: the flagged, say.

    Intervals are built from counts within such groups. A group in which the reviews met no case may still
    hide many, which the reviewed cases alone would not show.
    """

    def __init__(self, sample: Sample, members: Flags) -> None:
        self.sample, self.members, self.reviewed = sample, members, members[sample.rows]

    def count(self, hits: Flags, among: Flags | None = None) -> Count:
        """The group's hits, or those of the part of it that `among` shows."""
        sample, size = self.sample, float(self.members.sum())
        inside = self.reviewed if among is None else self.reviewed & among
        if not inside.any():
            return Count(size / 2, 0, size)
        size *= sample.weights[inside].sum() / sample.weights[self.reviewed].sum()
        variance = domain_mean(sample, hits * 1.0, inside)[1] * sample.weights[inside].sum() ** 2
        return count_interval(hits[inside], sample.weights[inside], size, variance)

    def proportion(self, hits: Flags, eligible: Flags) -> dict[str, Any]:
        """The share of hits among the group's eligible subjects."""
        inside, weights = self.reviewed & eligible, self.sample.weights
        if not inside.any():
            return {}
        size = self.members.sum() * weights[inside].sum() / weights[self.reviewed].sum()
        count = self.count(hits, eligible)
        return _around(np.average(hits[inside], weights=weights[inside]), count.low / size, count.high / size)

    def share_of(self, hits: Flags, other: "Group") -> dict[str, Any]:
        """The share of all the hits that are in this group, and not in the `other`."""
        if not hits.any():
            return {}
        estimate = np.average(self.reviewed[hits], weights=self.sample.weights[hits])
        return _around(estimate, *share_interval(self.count(hits), other.count(hits)))


def _around(estimate: float, low: float, high: float) -> dict[str, Any]:
    """The limits use each group's known size, and the estimate its weights, so they may have to reach it."""
    if high - low < 1e-12:
        low = high = estimate
    return {
        "estimate": estimate,
        "ci_low": max(min(low, estimate), 0),
        "ci_high": min(max(high, estimate), 1),
    }
