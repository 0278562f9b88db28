"""The naive, IPW and raked estimates, with two-phase standard errors."""

from collections.abc import Iterator

import numpy as np

from multiwave import memory
from multiwave.design.analysis.calibration import Calibration, calibrate
from multiwave.design.analysis.checks import (
    fit_warnings,
    is_provisional,
    not_documented,
    require_reviews,
    sample_warnings,
)
from multiwave.design.analysis.clusters import (
    Allowance,
    allowances,
    census_covariance,
    cluster_count,
    few_clusters,
)
from multiwave.design.analysis.intervals import as_shares, wald
from multiwave.design.analysis.variance import estimable, fit_sample
from multiwave.design.cohort.cohort import Cohort
from multiwave.design.cohort.doubts import doubts
from multiwave.design.cohort.model import Accuracy, Model
from multiwave.design.cohort.terms import Column
from multiwave.design.imputation.workload import fit_bytes
from multiwave.design.reviews.ledger import Ledger
from multiwave.design.reviews.result_types import Auxiliary, Coefficient, Estimate, Estimator, Variance, Whom
from multiwave.design.reviews.sample import Sample, analysed_sample, sample_of
from multiwave.design.reviews.scope import reported_targets, unknowable_terms, whom
from multiwave.design.spec.study_spec import require_choice
from multiwave.errors import Conflict, quote
from multiwave.stats.arrays import Floats
from multiwave.stats.newton import Fit
from multiwave.stats.variance import effective_size


def estimate(
    ledger: Ledger,
    cohort: Cohort,
    estimator: Estimator = "raking",
    auxiliary: Auxiliary = "default",
    variance: Variance = "default",
    through_wave: int | None = None,
    model: str | None = None,
) -> Estimate:
    """A model on every review so far, or on those of waves up to `through_wave`."""
    require_choice("estimator", estimator, Estimator)
    require_choice("auxiliary", auxiliary, Auxiliary)
    require_choice("variance", variance, Variance)
    cohort, last = cohort.of_model(model), None if through_wave is None else ledger.wave(through_wave).number
    if estimator == "naive":
        # It needs no review, so it leaves nobody out.
        sample = sample_of(ledger, cohort.corrected or cohort).through(last or len(ledger.waves))
    else:
        sample = analysed_sample(ledger, cohort, last)
    return estimate_from(ledger, sample, estimator, auxiliary, variance)


def estimate_from(
    ledger: Ledger, sample: Sample, estimator: Estimator, auxiliary: Auxiliary, variance: Variance
) -> Estimate:
    cohort, fitted = sample.cohort, None
    provisional = estimator != "naive" and is_provisional(ledger, sample)
    if estimator == "naive":
        with memory.claim(2 * fit_bytes(cohort), "the naive estimate"):
            fit, first, second, warnings = _naive(cohort)
    else:
        require_reviews(sample)
        calibration = calibrate(sample, auxiliary) if estimator == "raking" else Calibration.none(sample, [])
        if len(calibration.names) < 2 and calibration.warnings:
            estimator, calibration = "ipw", Calibration.none(sample, calibration.warnings)
        fitted = fit_sample(sample, calibration, variance)
        fit, first, second = fitted.fit, fitted.floor, fitted.phase_two_covariance
        warnings = calibration.warnings + sample_warnings(ledger, sample)
    terms, allowed = cohort.model.terms, allowances(cohort, np.eye(len(fit.beta)))
    unknown, described = unknowable_terms(sample), whom(sample, not_documented(ledger, sample))
    coefficients, absent = _coefficients(sample, fit, first.diagonal(), second.diagonal(), allowed, unknown)
    absent = [*_unknown(unknown), *_abstentions(cohort.model, described), *absent]
    if fitted and cohort.model.family == "accuracy":
        coefficients = as_shares(fitted, coefficients, allowed)
    absent += few_clusters({t: a for t, a in zip(terms, allowed, strict=True) if t not in unknown})
    exists = np.array([coefficient.estimate is not None for coefficient in coefficients])
    checked = fit_warnings(ledger, fitted, coefficients) if fitted else ()
    return Estimate(
        estimator=estimator,
        auxiliary=auxiliary,
        variance=variance,
        family=cohort.model.family,
        formula=cohort.spec.model.formula,
        targets=reported_targets(cohort),
        model=cohort.name,
        subsets=cohort.subsets,
        subjects=cohort.size,
        in_subset=fitted.weights[sample.usable].sum() if fitted and cohort.formula.conditions else None,
        clusters=cluster_count(cohort),
        not_documented=described.not_documented,
        left_out=sample.left_out,
        whom=described,
        reviewed=len(sample),
        provisional=provisional,
        coefficients=coefficients,
        covariance=np.where(np.outer(exists, exists), first + second, np.array(None)).tolist(),
        event=cohort.model.event,
        positive=_positive(cohort.model),
        references=cohort.model.references,
        fixed=cohort.codebook.fixed,
        effective_sample_size=effective_size(fitted.weights) if fitted else None,
        warnings=[*doubts(cohort), *absent, *checked, *warnings],
    )


@np.errstate(over="ignore", invalid="ignore")  # In the terms that have diverged.
def _naive(cohort: Cohort) -> tuple[Fit, Floats, Floats, list[str]]:
    if cohort.model.family == "accuracy":
        raise Conflict("there is no naive estimate, because only reviews can tell how accurate a flag is")
    for variable in cohort.uncertain:
        if variable.proxy is None:
            raise Conflict(f"there is no naive estimate, because {quote(variable.name)} has no proxy")
    known = np.ones(cohort.size, dtype=bool)
    for variable in cohort.uncertain:
        known &= ~cohort.lacking_proxy(variable)
    lacking = cohort.size - int(known.sum())
    if cohort.formula.conditions:
        known &= cohort.model.inside(cohort.values) > 0
    rows = slice(None) if known.all() else np.flatnonzero(known)
    size = cohort.count(rows)
    if size == 0:
        where = " of the subset" * bool(cohort.formula.conditions)
        raise Conflict(f"there is no naive estimate, because no subject{where} has every proxy")
    data = cohort.model.data(cohort.values_at(rows), size).as_reported()
    fit = data.fit()
    covariance = census_covariance(cohort, fit.inverse @ data.scores(fit.beta), rows)
    np.fill_diagonal(covariance, np.maximum(covariance.diagonal(), 0))
    warnings = ["The naive estimate takes the proxies as true: its interval ignores their errors."]
    if lacking:
        warnings.append(f"It leaves out the subjects with a missing proxy: {lacking}.")
    return fit, covariance, np.zeros_like(covariance), warnings


def _coefficients(
    sample: Sample, fit: Fit, first: Floats, second: Floats, allowed: list[Allowance], unknown: dict[str, str]
) -> tuple[list[Coefficient], list[str]]:
    cohort = sample.cohort
    coefficients, warnings, exists = [], [], estimable(fit) & np.isfinite(first + second)
    for j, term in enumerate(cohort.model.terms):
        if term in unknown:
            coefficients.append(Coefficient(term=term, unavailable=unknown[term]))
        elif exists[j]:
            coefficients.append(wald(term, fit.beta[j], first[j], second[j], allowed[j]))
        else:
            coefficients.append(Coefficient(term=term))
            cause = _cause(sample, cohort.model.columns[j], fit.diverged[j])
            warnings.append(f"The estimate of {term} does not exist: {cause}.")
    return coefficients, warnings


def _cause(sample: Sample, column: Column, diverged: bool) -> str:
    model = sample.cohort.model
    if diverged:
        return "it separates the outcomes in these records"
    if model.family == "accuracy":
        return "no review counts towards it"
    for variable in sample.cohort.uncertain:
        # Unlike a cohort column's, this level cannot be dropped: a later review may find it.
        found = set(sample.truth[variable.name][sample.usable[sample.eligible]])
        if variable.name in column.variables and variable.factor and variable.numbers[0] not in found:
            return (
                f"no review has {quote(variable.name)} at its reference level, "
                f"{quote(variable.label(variable.numbers[0]))}; to compare others, reorder its `levels`"
            )
    return "these records leave it constant, or the same as other terms"


def _unknown(causes: dict[str, str]) -> Iterator[str]:
    for cause in dict.fromkeys(causes.values()):
        measures = dict.fromkeys(term.partition(":")[0] for term in causes if causes[term] == cause)
        yield f"As {cause}, these cannot be known: {', '.join(measures)}."


def _abstentions(model: Model, described: Whom) -> list[str]:
    """A flag looks better than it is if the subjects on whom it gave no verdict are excluded."""
    if not isinstance(model, Accuracy) or set(model.flag.variables).isdisjoint(described.must_have):
        return []
    if described.subsets or not described.excluded:
        return []
    share = described.excluded / (described.excluded + described.subjects + described.left_out)
    return [
        f"The measures leave out the {described.excluded:,} subjects ({100 * share:.3g}%) with no value of "
        f"{' or '.join(map(quote, described.must_have))}, so cases among them do not count as missed."
    ]


def _positive(model: Model) -> dict[str, str]:
    levels = {model.outcome.name: model.event_level}
    if isinstance(model, Accuracy):
        levels[model.flag.name] = model.flag_level
    return {name: level for name, level in levels.items() if level is not None}
