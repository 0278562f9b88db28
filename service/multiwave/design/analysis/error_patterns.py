"""Where the records are wrong, by each of the spec's predictors, and the charts that the design has saved."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Literal

import numpy as np
from pydantic import BaseModel, Field

from multiwave.design.analysis.agreement import Group, by_variable, domain_mean, error_measures
from multiwave.design.analysis.calibration import calibrate
from multiwave.design.analysis.checks import not_documented, sample_warnings
from multiwave.design.analysis.intervals import Z95
from multiwave.design.analysis.variance import estimable, fit_sample
from multiwave.design.cohort.codebook import Variable, label_of
from multiwave.design.cohort.cohort import Cohort
from multiwave.design.cohort.doubts import doubts
from multiwave.design.imputation.error_model import few_numbers
from multiwave.design.imputation.naive_fit import naive_fit
from multiwave.design.reviews.ledger import Ledger
from multiwave.design.reviews.result_types import Described, Whom
from multiwave.design.reviews.sample import Sample, analysed_sample
from multiwave.design.reviews.scope import reported_targets, unknowable_terms, whom
from multiwave.stats.arrays import Flags, Floats, Ints

#: A measurement that is off more often than this is described by the size of its errors.
_NEARLY_ALWAYS = 0.75
_LEVEL = 0.05
#: A direction is tested by itself once the reviews have this many errors in it.
_FEWEST_ERRORS = 4
_MOST_DIRECTIONS = 2


class GroupErrors(BaseModel):
    """The errors among subjects with one level of a predictor, or in one fifth of its range."""

    group: str
    subjects: int
    reviews: int
    estimate: float | None = None
    ci_low: float | None = None
    ci_high: float | None = None


class ErrorDirection(BaseModel):
    """The errors that go one way. For levels, their rate is among the subjects with the `recorded` one."""

    way: Literal["levels", "too_high", "too_low", "mean_error"] = Field(
        description="`mean_error` is the record minus the review. The others are rates."
    )
    recorded: str | None = None
    found: str | None = Field(None, description="The level on review. Null for any but the recorded one.")
    groups: list[GroupErrors]


class ErrorPattern(BaseModel):
    """One variable's errors by one predictor, weighted to the cohort."""

    variable: str
    predictor: str
    measure: Literal["error_rate", "mean_absolute_error"]
    p_value: float = Field(
        description="Of no difference between the groups in any direction, given outcome and proxies."
    )
    matters: bool = Field(False, description="Whether that is below 5% after Holm's correction.")
    groups: list[GroupErrors] = Field(description="Of all errors together.")
    directions: list[ErrorDirection] = Field(
        [], description="The clearest two, if one shows a link more clearly than all errors together do."
    )
    whom: Described = None


class Saving(BaseModel):
    """What a simple random sample would need, to be as precise with the same estimator."""

    term: str
    charts: int
    random_charts: int


class ErrorPatterns(BaseModel):
    """The clearest pattern first."""

    patterns: list[ErrorPattern]
    savings: list[Saving]
    warnings: list[str]


def error_patterns(ledger: Ledger, cohort: Cohort) -> ErrorPatterns:
    samples = by_variable(ledger, cohort)
    patterns = [
        pattern
        for v, sample in samples
        if v.proxy
        for pattern in _patterns(sample, v, whom(sample, not_documented(ledger, sample), v))
    ]
    sample = analysed_sample(ledger, cohort)
    patterns.sort(key=lambda pattern: pattern.p_value)
    for rank, pattern in enumerate(patterns):
        if pattern.p_value * (len(patterns) - rank) >= _LEVEL:
            break
        pattern.matters = True
    warnings = doubts(sample.cohort) + sample_warnings(ledger, sample)
    savings = list(_savings(sample)) if sample.eligible.any() and sample.is_random else []
    return ErrorPatterns(patterns=patterns, savings=savings, warnings=warnings)


@dataclass(frozen=True)
class _Errors:
    """One kind of error: its `values` in the reviews, and the subjects of the cohort who are `liable` to it.

    Values are flags, or else sizes.
    """

    values: Flags | Floats
    liable: Flags
    direction: ErrorDirection | None = None


def _patterns(sample: Sample, variable: Variable, described: Whom) -> Iterator[ErrorPattern]:
    cohort, truth = sample.cohort, np.full(len(sample), np.nan)
    truth[sample.eligible] = sample.truth[variable.name]
    recorded = cohort.columns[variable.proxy or ""]
    both = ~np.isnan(truth + recorded[sample.rows])
    tested = both & (~sample.apart | (sample.supplied > 0))
    known = [name for name in cohort.spec.predictors if not np.isnan(cohort.columns[name]).all()]
    if not (known and tested.any()):
        return
    overall, *directions = _kinds(sample, variable, truth, both)
    directions = [
        errors
        for errors in directions
        if np.count_nonzero(errors.values[tested & errors.liable[sample.rows]]) >= _FEWEST_ERRORS
    ]
    for name in known:
        labels, names = _groups(cohort, name)
        of_all, *of_each = (_p_value(sample, errors, tested, labels) for errors in (overall, *directions))
        directed = _combined(of_each, independent=len(variable.numbers) == 2)
        is_directed = directed < min(of_all, _LEVEL)
        clearest = [directions[k] for k in np.argsort(of_each)[:_MOST_DIRECTIONS]] if is_directed else []
        yield ErrorPattern(
            variable=variable.name,
            predictor=name,
            measure="error_rate" if overall.values.dtype == bool else "mean_absolute_error",
            # Bonferroni's bound, in which all errors together keep half of the level.
            p_value=min(1, 2 * of_all, 2 * directed) if of_each else of_all,
            groups=_by_group(sample, overall, both, labels, names),
            directions=[
                errors.direction.model_copy(update={"groups": _by_group(sample, errors, both, labels, names)})
                for errors in clearest
                if errors.direction
            ],
            whom=described,
        )


def _combined(p_values: list[float], independent: bool) -> float:
    """By Fisher's method for a flag's two directions, which share no subject. Else by Bonferroni's."""
    if independent and len(p_values) == 2:
        product = max(p_values[0] * p_values[1], 1e-300)
        return float(product * (1 - np.log(product)))
    return min(p_values) * len(p_values) if p_values else 1.0


def _kinds(sample: Sample, variable: Variable, truth: Floats, both: Flags) -> Iterator[_Errors]:
    """All errors together, and then each direction."""
    everyone = sample.cohort.columns[variable.proxy or ""]
    record, known = everyone[sample.rows], ~np.isnan(everyone)
    wrong = both & ~np.isclose(truth, record, rtol=1e-12, atol=0)
    if variable.numbers:
        yield _Errors(wrong, known)
        for number in np.unique(record[wrong]).tolist():
            liable, found = everyone == number, np.unique(truth[wrong & (record == number)]).tolist()
            way = ErrorDirection(way="levels", recorded=variable.label(number), groups=[])
            if len(found) > 1:
                yield _Errors(wrong, liable, way)
            for other in found:
                yield _Errors(truth == other, liable, way.model_copy(update={"found": variable.label(other)}))
    elif wrong.sum() > _NEARLY_ALWAYS * both.sum():
        yield _Errors(np.abs(record - truth), known)
        yield _Errors(record - truth, known, ErrorDirection(way="mean_error", groups=[]))
    else:
        yield _Errors(wrong, known)
        yield _Errors(wrong & (record > truth), known, ErrorDirection(way="too_high", groups=[]))
        yield _Errors(wrong & (record < truth), known, ErrorDirection(way="too_low", groups=[]))


def _by_group(
    sample: Sample, errors: _Errors, both: Flags, labels: Ints, names: list[str]
) -> list[GroupErrors]:
    groups, counted = [], labels if errors.direction is None else labels[errors.liable]
    for k, size in zip(*np.unique(counted, return_counts=True), strict=True):
        group = Group(sample, (labels == k) & errors.liable)
        inside = both & group.reviewed
        if errors.values.dtype == bool:
            figures = group.proportion(errors.values != 0, both)
        elif not inside.any():
            figures = {}
        elif errors.direction is None:
            figures = _mean_size(sample, errors.values * 1.0, inside)
        else:
            mean, _ = error_measures(sample, errors.values * 1.0, inside)
            figures = mean.model_dump(include={"estimate", "ci_low", "ci_high"})
        groups.append(GroupErrors(group=names[k], subjects=size, reviews=inside.sum(), **figures))
    return groups


def _groups(cohort: Cohort, name: str) -> tuple[Ints, list[str]]:
    """Each subject's group, and the groups' names. The last is for missing values."""
    values, coding = cohort.columns[name], cohort.codings[name]
    gaps = np.isnan(values)
    if levels := coding.numbers or few_numbers(values[~gaps]):
        order = np.argsort(levels)
        labels = order[np.searchsorted(np.sort(levels), np.where(gaps, levels[0], values))]
        names = coding.labels or [label_of(level) for level in levels]
    else:
        edges = np.quantile(values[~gaps], np.linspace(0, 1, 6), method="lower")
        cuts = np.unique(edges[1:-1][edges[1:-1] < edges[-1]])
        ends = [*cuts.tolist(), edges[-1]]
        shown = [str(np.datetime64(int(x), "D")) for x in ends] if coding.date else _told_apart(ends)
        labels = np.searchsorted(cuts, values)
        names = [
            f"up to {shown[0]}",
            *(f"over {low}, to {high}" for low, high in pairwise(shown)),
        ]
    return np.where(gaps, len(names), labels), [*names, "missing"]


def _told_apart(ends: list[float]) -> list[str]:
    """To four figures, or to as many as show the gaps between these rising numbers to a tenth."""
    gap = min(np.diff(ends), default=np.inf)
    digits = np.log10(max(abs(ends[0]), abs(ends[-1]), 1e-300) / gap + 1) + 2
    return [label_of(float(f"{end:.{max(4, int(digits))}g}")) for end in ends]


def _mean_size(sample: Sample, distance: Floats, inside: Flags) -> dict[str, float]:
    mean, variance = domain_mean(sample, distance, inside)
    if inside.sum() < 2 or mean == 0:
        return {"estimate": mean}
    ratio = np.exp(Z95 * variance**0.5 / mean)
    return {"estimate": mean, "ci_low": mean / ratio, "ci_high": mean * ratio}


def _p_value(sample: Sample, errors: _Errors, tested: Flags, labels: Ints) -> float:
    """A score test within the base cells: the sum over groups of U^2 / var(U), with U their residuals' total.

    Selection depends on phase 1 alone, so given the record it needs no weights. But the sign of a
    measurement's error follows its record, by which it may have been selected, and so that is weighted.
    """
    from scipy.special import chdtrc

    tested = tested & errors.liable[sample.rows]
    rows, values = sample.rows[tested], errors.values[tested] * 1.0
    if errors.values.dtype != bool:
        # Ranks, so that one wild value cannot make a pattern.
        values = np.searchsorted(np.sort(values), values) * 1.0
    is_signed = errors.direction is not None and errors.direction.way != "levels"
    weights = sample.weights[tested] if is_signed else np.ones(len(rows))
    groups, cells = labels[rows], naive_fit(sample.cohort).cells.labels[rows]
    counts, totals = np.bincount(cells), np.maximum(np.bincount(cells, weights), 1e-300)
    residuals = values - (np.bincount(cells, weights * values) / totals)[cells]
    variances = (np.bincount(cells, residuals**2) / np.maximum(counts - 1, 1))[cells]
    sums, spreads = np.bincount(groups, weights * residuals), np.bincount(groups, weights**2 * variances)
    # A group that expects less than one error would get a tiny p-value from a single one.
    one_error = np.bincount(groups, weights**4) / np.maximum(np.bincount(groups, weights**2), 1e-300)
    statistic = (sums**2 / np.maximum(spreads, np.maximum(one_error, 1e-300))).sum()
    freedom = (spreads > 0).sum() - 1
    return float(chdtrc(freedom, statistic)) if freedom > 0 else 1.0


def _savings(sample: Sample) -> Iterator[Saving]:
    """A random sample of n has a phase-2 variance of N / n - 1 times the cohort's squared residuals."""
    cohort = sample.cohort
    fitted = fit_sample(sample, calibrate(sample, "default"), "default")
    unknown = unknowable_terms(sample)
    for term in (term for term in reported_targets(cohort) if term not in unknown):
        j = cohort.model.terms.index(term)
        squares = fitted.residuals[j] ** 2
        if sample.errors != 0 and estimable(fitted.fit)[j] and (total := squares @ sample.weights) > 0:
            needed = cohort.size / (1 + squares @ sample.variance_factors() / total)
            yield Saving(term=term, charts=len(sample), random_charts=round(needed))
