"""The results of a locked study are stored, so that no upgrade and no erasure moves a published figure.

Any other is worked out afresh, and `as_of_now` has it say so once a subject has been erased.
"""

import json
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any, TypeVar

from multiwave._version import __version__
from multiwave.design.analysis import agreement as agreements
from multiwave.design.analysis import characteristics as descriptions
from multiwave.design.analysis import error_patterns as patterns
from multiwave.design.analysis import estimation, exporting
from multiwave.design.analysis import proxy_by_truth as comparisons
from multiwave.design.analysis.saved import SecondaryResult, fit_saved
from multiwave.design.analysis.secondary import TableFor
from multiwave.design.cohort.cohort import Cohort
from multiwave.design.reviews.ledger import Inherited, Ledger, SavedAnalysis
from multiwave.design.reviews.result_types import Agreement, Auxiliary, Estimate, Estimator, Variance
from multiwave.design.spec.study_spec import MAIN, require_choice
from multiwave.errors import Conflict, InvalidInput

Result = TypeVar(
    "Result",
    Estimate,
    Agreement,
    patterns.ErrorPatterns,
    descriptions.Characteristics,
    comparisons.ProxyByTruth,
)
Anything = TypeVar("Anything")

#: Releases that stored no `format` did not keep a saved analysis to its own subjects.
_FORMAT = 2
#: Each costs two fits, so a long study stores the estimates after its first waves alone.
_MOST_WAVES = 20
_FITS: list[tuple[Estimator, Auxiliary, Variance]] = [
    ("raking", "default", "default"),
    ("raking", "default", "plain"),
    ("raking", "plug-in", "default"),
    ("raking", "plug-in", "plain"),
    ("ipw", "default", "default"),
    ("ipw", "default", "plain"),
    ("naive", "default", "default"),
]


def store_results(ledger: Ledger, cohort: Cohort, table_for: TableFor) -> None:
    """Each result that exists: of each model, of each saved analysis, and about the errors."""
    about = {"version": __version__, "format": _FORMAT, "erased": len(ledger.strata.erased)}
    results = {"about": json.dumps(about)}

    def store(key: str, work: Callable[..., Any], *arguments: object) -> None:
        with suppress(Conflict, InvalidInput):
            results[key] = json.dumps(work(ledger, cohort, *arguments).model_dump())

    for model in cohort.population.models:
        for fit in _FITS:
            store(_key(ledger, *fit, None, model), estimation.estimate, *fit, None, model)
        for wave in _reviewed_waves(ledger)[:-1][:_MOST_WAVES]:
            for fit in (_FITS[0], _FITS[-1]):
                store(_key(ledger, *fit, wave, model), estimation.estimate, *fit, wave, model)
        store(f"characteristics {model}", descriptions.characteristics, model)
    # By place, and without the name, which an erasure may change.
    for place, saved in enumerate(saved for saved in ledger.analyses if not saved.after_locking):
        fits = fit_saved(ledger, cohort, table_for, saved).model_dump(exclude=set(dict(saved)))
        results[f"analysis {place}"] = json.dumps(fits)
    store("agreement", agreements.agreement)
    store("proxy by truth", comparisons.proxy_by_truth)
    store("error patterns", patterns.error_patterns)
    ledger.results = results


def _reviewed_waves(ledger: Ledger) -> list[int]:
    """The waves that have had a review. No erasure changes them."""
    numbers = ledger.wave_numbers
    waves = {numbers[s] for s, review in ledger.reviews.items() if review.status != "unobtainable"}
    return sorted(waves | {trace.reviewed_in for trace in ledger.strata.erased if trace.reviewed_in})


def _key(
    ledger: Ledger,
    estimator: Estimator,
    auxiliary: Auxiliary,
    variance: Variance,
    through_wave: int | None,
    model: str | None,
) -> str:
    """The same for every way to ask for a fit. Only raking has auxiliaries; a naive fit has one variance."""
    auxiliary = auxiliary if estimator == "raking" else "default"
    variance = variance if estimator != "naive" else "default"
    key = f"{estimator} {auxiliary} {variance} {model or MAIN}"
    waves = _reviewed_waves(ledger)
    reached = [wave for wave in waves if through_wave is None or wave <= through_wave]
    return key if reached == waves else f"wave {max(reached, default=0)} {key}"


def _stored(ledger: Ledger, key: str, kind: type[Result]) -> Result | None:
    if key not in ledger.results:
        return None
    result = kind.model_validate(json.loads(ledger.results[key]))
    result.warnings += _since_locking(ledger)
    return result


def _erased_since(ledger: Ledger) -> int:
    return len(ledger.strata.erased) - json.loads(ledger.results["about"])["erased"] if ledger.results else 0


def _since_locking(ledger: Ledger) -> list[str]:
    about, warnings = json.loads(ledger.results["about"]), []
    if erased := _erased_since(ledger):
        warnings.append(
            f"Subjects erased on request since the study was locked: {erased}. These are the figures that "
            "were stored then, which include them."
        )
    if about["version"] != __version__:
        warnings.append(f"These figures were stored by Multiwave {about['version']}, at locking.")
    return warnings


def as_of_now(ledger: Ledger, result: Anything) -> Anything:
    """Any result, with a warning if it was worked out afresh from fewer subjects than were locked."""
    if not (erased := _erased_since(ledger)):
        return result
    text = (
        f"Subjects erased on request since the study was locked: {erased}. This was not stored then, so "
        "it is worked out without them, and may differ from what was published."
    )
    if isinstance(result, exporting.Export):
        return replace(result, script=f"# {text}\n{result.script}")
    warnings = getattr(result, "warnings", None)
    if warnings is not None and _since_locking(ledger)[0] not in warnings:
        warnings.append(text)
    return result


def estimate(
    ledger: Ledger,
    cohort: Cohort,
    estimator: Estimator = "raking",
    auxiliary: Auxiliary = "default",
    variance: Variance = "default",
    through_wave: int | None = None,
    model: str | None = None,
) -> Estimate:
    """As stored, if it is."""

    def afresh() -> Estimate:
        return estimation.estimate(ledger, cohort, estimator, auxiliary, variance, through_wave, model)

    if not ledger.results:
        return afresh()
    require_choice("auxiliary", auxiliary, Auxiliary)
    require_choice("variance", variance, Variance)
    last = None if through_wave is None else ledger.wave(through_wave).number
    stored = _stored(ledger, _key(ledger, estimator, auxiliary, variance, last, model), Estimate)
    if stored is None:
        return afresh()
    stored.auxiliary, stored.variance = auxiliary, variance
    about = json.loads(ledger.results["about"])
    if (about["version"], about.get("format")) != (__version__, _FORMAT):
        with suppress(Conflict, InvalidInput):
            stored.warnings[:0] = _corrections(stored, afresh(), _erased_since(ledger))
    return stored


def _corrections(stored: Estimate, fresh: Estimate, erased: int) -> list[str]:
    """A warning for each target that this release puts elsewhere. An erased subject may account for an SE."""
    warnings, today = [], {coefficient.term: coefficient for coefficient in fresh.coefficients}
    for then, now in ((stored[term], today[term]) for term in stored.targets if term in today):
        if then.estimate is None or now.estimate is None or not (then.se and now.se):
            continue
        if max(abs(now.estimate - then.estimate), abs(now.se - then.se)) > (0.05 + erased) * then.se:
            warnings.append(
                f"A fault of the release that stored these figures has been corrected since. For "
                f"{then.term}, this release gives {now.estimate:.4g}, with an SE of {now.se:.3g}."
            )
    return warnings


def agreement(ledger: Ledger, cohort: Cohort) -> Agreement:
    return _stored(ledger, "agreement", Agreement) or agreements.agreement(ledger, cohort)


def error_patterns(ledger: Ledger, cohort: Cohort) -> patterns.ErrorPatterns:
    stored = _stored(ledger, "error patterns", patterns.ErrorPatterns)
    return stored or patterns.error_patterns(ledger, cohort)


def characteristics(ledger: Ledger, cohort: Cohort, model: str | None = None) -> descriptions.Characteristics:
    stored = _stored(ledger, f"characteristics {model or MAIN}", descriptions.Characteristics)
    return stored or descriptions.characteristics(ledger, cohort, model)


def proxy_by_truth(ledger: Ledger, cohort: Cohort) -> comparisons.ProxyByTruth:
    stored = _stored(ledger, "proxy by truth", comparisons.ProxyByTruth)
    return stored or comparisons.proxy_by_truth(ledger, cohort)


def saved_analyses(ledger: Ledger, cohort: Cohort, table_for: TableFor) -> list[SecondaryResult]:
    """Those saved since locking are worked out afresh."""
    results = []
    for place, saved in enumerate(ledger.analyses):
        if stored := ledger.results.get(f"analysis {place}"):
            result = SecondaryResult(**dict(saved), **json.loads(stored))
            for fit in result.fits:
                fit.warnings += _since_locking(ledger)
            _check_subjects(ledger, cohort, table_for, saved, result)
        else:
            result = fit_saved(ledger, cohort, table_for, saved)
            for fit in result.fits:
                as_of_now(ledger, fit)
        results.append(result)
    return results


def _check_subjects(
    ledger: Ledger, cohort: Cohort, table_for: TableFor, saved: SavedAnalysis, stored: SecondaryResult
) -> None:
    """Have an analysis say so if an earlier release stored it for other subjects than it was saved for."""
    if "format" in json.loads(ledger.results["about"]) or saved.inherited == Inherited.of(ledger.spec):
        return
    for fit, fresh in zip(stored.fits, fit_saved(ledger, cohort, table_for, saved).fits, strict=False):
        if not 0 <= fit.subjects - fresh.subjects <= _erased_since(ledger):
            fit.warnings.insert(
                0,
                f"This was saved for {fresh.subjects:,} subjects, but took on an amendment's subset or "
                f"rule for gaps, and was stored for {fit.subjects:,}. Save it again, stating its own.",
            )
