"""A model's subjects described twice: as the records have them, and corrected by raking.

A corrected figure is a weighted mean over the reviews, so its influence is (y - mean) / total weight. Each
variable is raked to the cohort's totals of its own record. The intervals are about this cohort, and so
have only the phase-2 variance.
"""

import math
from contextlib import suppress
from dataclasses import replace
from typing import Literal

import numpy as np
from pydantic import BaseModel, Field

from multiwave.design.analysis.calibration import REVIEWS_PER_AUXILIARY, Calibration
from multiwave.design.analysis.checks import not_documented, require_reviews, sample_warnings
from multiwave.design.analysis.intervals import Z95
from multiwave.design.analysis.variance import Fitted, fit_sample
from multiwave.design.cohort.codebook import Coding
from multiwave.design.cohort.cohort import Cohort
from multiwave.design.imputation.guard import Guard
from multiwave.design.reviews.ledger import Ledger
from multiwave.design.reviews.result_types import Whom
from multiwave.design.reviews.sample import Sample, analysed_sample
from multiwave.design.reviews.scope import whom
from multiwave.errors import Conflict
from multiwave.stats.arrays import Flags, Floats
from multiwave.stats.raking import rake
from multiwave.stats.variance import regress

#: A factor with more levels than this is a code, and no characteristic.
MOST_LEVELS = 30


class Summary(BaseModel):
    """One level's share of the subjects, or a measurement's mean."""

    level: str | None = Field(None, description="Null for a measurement.")
    naive_count: int | None = Field(None, description="Subjects whose record has this level.")
    naive: float | None = Field(None, description="Among those whose record has a value.")
    naive_sd: float | None = None
    estimate: float | None = Field(None, description="Corrected, among the eligible subjects.")
    ci_low: float | None = Field(None, description="Null if the estimate is exact.")
    ci_high: float | None = None
    sd: float | None = None


class Characteristic(BaseModel):
    """One variable."""

    name: str
    validated: bool
    type: Literal["levels", "measurement"]
    missing: int | None = Field(description="Subjects with no value on record. Null if it has no proxy.")
    summaries: list[Summary]


class Characteristics(BaseModel):
    """The variables of a model, among its subjects."""

    model: str
    subsets: list[str]
    subjects: int
    subset_is_validated: bool = Field(
        default=False,
        description="Then `subjects` is an estimate, and naive figures are of the subset on record.",
    )
    reviewed: int
    ineligible: int = Field(description="Reviews whose subjects the corrected figures leave out.")
    whom: Whom | None = Field(None, description="Of the corrected figures.")
    variables: list[Characteristic]
    omitted: list[str] = Field(description=f"Dates, and factors of more than {MOST_LEVELS} levels.")
    warnings: list[str]


def characteristics(ledger: Ledger, cohort: Cohort, model: str | None = None) -> Characteristics:
    """From the reviews that the model's estimate uses. Until there are any, only the naive figures."""
    cohort, fitted = cohort.of_model(model), None
    cohort = cohort.corrected or cohort
    with suppress(Conflict):
        sample = analysed_sample(ledger, cohort)
        require_reviews(sample)
        fitted, cohort = fit_sample(sample, Calibration.none(sample, []), "default"), sample.cohort
    variables, omitted, on_record = [], [], _inside_on_record(cohort)
    for name in cohort.model.formula.variables:
        variable = next((variable for variable in cohort.uncertain if variable.name == name), None)
        coding, column = variable or cohort.codings[name], variable.proxy if variable else name
        if coding.date or len(coding.numbers) > MOST_LEVELS:
            omitted.append(name)
            continue
        record = cohort.columns[column] if column else None
        summaries = _naive(coding, None if record is None else record[on_record])
        if fitted and (variable or cohort.formula.conditions or not fitted.sample.usable.all()):
            _correct(summaries, fitted, coding, record, name, variable is not None)
        elif fitted:
            for summary in summaries:
                summary.estimate, summary.sd = summary.naive, summary.naive_sd
        variables.append(
            Characteristic(
                name=name,
                validated=variable is not None,
                type="levels" if coding.numbers else "measurement",
                missing=None if record is None else int(np.isnan(record[on_record]).sum()),
                summaries=summaries,
            )
        )
    return Characteristics(
        model=cohort.name,
        subsets=cohort.subsets,
        subjects=round(fitted.weights[fitted.sample.usable].sum())
        if fitted and cohort.formula.conditions
        else cohort.size,
        subset_is_validated=bool(cohort.formula.conditions),
        reviewed=len(fitted.sample) if fitted else 0,
        ineligible=int((~fitted.sample.eligible).sum()) if fitted else 0,
        whom=whom(fitted.sample, not_documented(ledger, fitted.sample)) if fitted else None,
        variables=variables,
        omitted=omitted,
        warnings=sample_warnings(ledger, fitted.sample) if fitted else [],
    )


def _inside_on_record(cohort: Cohort) -> Flags:
    """Whom the proxies put in the model's subset. Without a proxy, that cannot be told of anyone."""
    inside = np.ones(cohort.size, dtype=bool)
    named = {name for node in cohort.formula.conditions for name in node.variables}
    for variable in (variable for variable in cohort.uncertain if variable.name in named):
        inside &= ~np.isnan(cohort.columns[variable.proxy]) if variable.proxy else False
    return inside & (cohort.model.inside(cohort.values) > 0) if named else inside


def _naive(coding: Coding, record: Floats | None) -> list[Summary]:
    known = np.empty(0) if record is None else record[~np.isnan(record)]
    if not len(known):
        return [Summary(level=level) for level in coding.labels or []] or [Summary()]
    if not coding.numbers:
        return [Summary(naive=known.mean(), naive_sd=known.std(ddof=1) if len(known) > 1 else None)]
    counts = {coding.label(number): int((known == number).sum()) for number in coding.numbers}
    return [Summary(level=level, naive_count=n, naive=n / len(known)) for level, n in counts.items()]


def _correct(
    summaries: list[Summary], fitted: Fitted, coding: Coding, record: Floats | None, name: str, reviewed: bool
) -> None:
    """Fill in the corrected figures. A variable that nobody reviews changes only by who is eligible."""
    sample = fitted.sample
    values = np.full(len(sample), np.nan) if reviewed or record is None else record[sample.rows]
    if reviewed:
        values[sample.eligible] = sample.truth[name]
    among = sample.usable & ~np.isnan(values)
    if not among.any():
        return
    y = np.array([values == n for n in coding.numbers] or [np.where(among, values, 0)], dtype=float)
    weights, auxiliaries = _raked(sample, coding, record)
    total = weights[among].sum()
    means = y[:, among] @ weights[among] / total
    deviations = (y - means[:, None]) * among
    spread = deviations**2 @ weights / max(total - 1, 1)
    # The squared change that one imagined error makes: to another level, by one SD, or in eligibility.
    if not reviewed:
        gross = deviations**2
    elif coding.numbers:
        gross = np.where(y == 1, 1, 1 / (len(y) - 1)) * among
    else:
        gross = spread[:, None] * among
    variances = _phase_two(fitted, weights, auxiliaries, deviations / total, gross / total**2)
    for summary, mean, variance in zip(summaries, means.tolist(), variances.tolist(), strict=True):
        summary.estimate = mean
        summary.sd = None if coding.numbers or among.sum() < 2 else math.sqrt(spread[0])
        if variance > 0:
            margin = Z95 * math.sqrt(variance)
            ends = _share_limits(mean, margin) if coding.numbers else (mean - margin, mean + margin)
            summary.ci_low, summary.ci_high = ends


def _raked(sample: Sample, coding: Coding, record: Floats | None) -> tuple[Floats, Floats]:
    """The raked weights, and the auxiliaries (any by reviews) that they meet."""
    columns: list[Floats | Flags] = [np.ones(sample.cohort.size)]
    if record is not None and not (gaps := np.isnan(record)).all():
        if coding.numbers:
            columns += sorted((record == n for n in coding.numbers), key=lambda flags: -flags.sum())
        else:
            # Drawn in, so that a slip of units among the unreviewed cannot bend the weights.
            low, middle, high = np.quantile(record[~gaps], [0.01, 0.5, 0.99])
            columns.append(np.where(gaps, 0, np.clip(record, low, high) - middle))
            columns += [gaps] * bool(gaps.any()) + [columns[-1] ** 2]
    columns = columns[: 1 + max(len(sample) // REVIEWS_PER_AUXILIARY, 1)]
    auxiliaries = np.array([column[sample.rows] for column in columns], dtype=float)
    raked = rake(auxiliaries, np.array([column.sum() for column in columns], dtype=float), sample.weights)
    return raked.weights, auxiliaries[raked.used]


def _phase_two(fitted: Fitted, weights: Floats, auxiliaries: Floats, h: Floats, gross: Floats) -> Floats:
    """The estimate's own variance routine, given other influence values `h` (figures by reviews)."""
    sample, d = fitted.sample, fitted.sample.weights
    _, residuals, leverage = regress(h, auxiliaries, d)
    guard = fitted.guard and Guard(fitted.guard.errors, np.empty(0), gross, np.eye(len(h)))
    return replace(
        fitted, residuals=sample.centred(residuals * weights / d / (1 - leverage)), guard=guard
    ).phase_two


def _share_limits(share: float, margin: float) -> tuple[float, float]:
    """On the logit scale, which keeps them within 0 and 1."""
    if not 1e-9 < share < 1 - 1e-9:
        return max(share - margin, 0), min(share + margin, 1)
    odds, factor = share / (1 - share), math.exp(min(margin / (share * (1 - share)), 100))
    return odds / (odds + factor), odds * factor / (1 + odds * factor)
