"""Secondary analyses that a study keeps by name, and fits afresh as its reviews come in.

One keeps the subset and the rule for gaps that it took from the spec, whatever is amended since. How a column
is read (its `levels` and `missing_codes`) describes the data, and so follows the study.
"""

from contextlib import suppress

import numpy as np
from pydantic import Field

from multiwave.design.analysis.secondary import TableFor, fit_other, read_as, spec_for
from multiwave.design.cohort.cohort import Cohort
from multiwave.design.cohort.population import Population
from multiwave.design.reviews.ledger import Inherited, Ledger, SavedAnalysis
from multiwave.design.reviews.result_types import Estimate
from multiwave.design.spec.formula import parse_condition, parse_formula
from multiwave.design.spec.study_spec import Analysis, Name, StudySpec
from multiwave.errors import Conflict, InvalidInput, NotFound, UnusableReview, quote
from multiwave.limits import MAX_SAVED_ANALYSES

_UNSURE = (
    "The study has been amended, and whom it was about when this analysis was saved cannot be told. Check "
    "that its subjects are the ones meant."
)


class NamedAnalysis(Analysis):
    """An analysis to keep with the study."""

    name: Name = Field(description="What the report calls it. Viewers read it.")


class SecondaryResult(SavedAnalysis):
    """A saved analysis, with its estimates."""

    estimate: Estimate | None = None
    naive: Estimate | None = Field(None, description="The fit on the proxies, if every variable has one.")
    unavailable: str | None = Field(None, description="Why there is no `estimate`.")

    @property
    def fits(self) -> list[Estimate]:
        return [fit for fit in (self.estimate, self.naive) if fit]


def save_analysis(
    ledger: Ledger, cohort: Cohort, table_for: TableFor, request: NamedAnalysis
) -> SecondaryResult:
    """Keep an analysis that the cohort can carry. It may be saved before there is any review to fit it to."""
    if any(saved.name == request.name for saved in ledger.analyses):
        raise Conflict(
            f"an analysis is already saved as {quote(request.name)}; remove it, or use another name"
        )
    if len(ledger.analyses) >= MAX_SAVED_ANALYSES:
        raise Conflict(f"a study can keep at most {MAX_SAVED_ANALYSES} analyses; remove one first")
    analysis, formula = Analysis(**request.model_dump(exclude={"name"})), parse_formula(request.formula)
    subset = request.subset or ledger.spec.model.subset
    used = [*formula.variables, *(parse_condition(subset).variables if subset else [])]
    # The family is settled now, so that an amendment of the main model cannot change it.
    family = analysis.family or ("cox" if formula.time else ledger.spec.model.family)
    saved = SavedAnalysis(
        name=request.name,
        analysis=analysis.model_copy(update={"family": family}),
        validated=[variable.name for variable in ledger.spec.validated if variable.name in used],
        reviewed=ledger.reviewed,
        after_locking=ledger.locked,
        inherited=Inherited.of(ledger.spec),
    )
    other = read_as(spec_for(ledger.spec, analysis), cohort, table_for, cohort.population)
    result = _fitted(ledger, cohort, saved, other, [])
    ledger.analyses = (*ledger.analyses, saved)
    return result


def remove_analysis(ledger: Ledger, name: str) -> None:
    saved = next((saved for saved in ledger.analyses if saved.name == name), None)
    if saved is None:
        raise NotFound(f"no analysis is saved as {quote(name)}")
    if ledger.locked and not saved.after_locking:
        raise Conflict(f"the study is locked, and {quote(name)} is among its stored results")
    ledger.analyses = tuple(other for other in ledger.analyses if other is not saved)


def _fitted(
    ledger: Ledger, cohort: Cohort, saved: SavedAnalysis, other: Cohort, warnings: list[str]
) -> SecondaryResult:
    result = SecondaryResult(**dict(saved))
    try:
        result.estimate = fit_other(ledger, cohort, other)
    except Conflict as error:
        result.unavailable = str(error)
    with suppress(Conflict):
        result.naive = fit_other(ledger, cohort, other, "naive")
    for fit in result.fits:
        fit.warnings[:0] = warnings
    return result


def _own_subjects(
    ledger: Ledger, cohort: Cohort, table_for: TableFor, saved: SavedAnalysis
) -> tuple[Cohort, list[str]]:
    """The subjects that it was saved for, as far as the study still has them, and what to say of that."""
    spec, then, population = ledger.spec, saved.inherited, cohort.population
    if then is None or then == Inherited.of(spec):
        amended = any(a.kind == "spec" and a.reviewed >= saved.reviewed for a in ledger.amendments)
        other = read_as(spec_for(spec, saved.analysis), cohort, table_for, population)
        return other, [_UNSURE] if then is None and amended else []
    # A variable has values only for those of whom it is asked today.
    today = spec.model_copy(update={"model": then.model, "missing": then.missing})
    other = read_as(spec_for(today, saved.analysis), cohort, table_for, population)
    earlier = _as_it_was(spec, then)
    try:
        study = _population(earlier, cohort, table_for)
    except InvalidInput:
        return other, [_UNSURE]
    meant = read_as(spec_for(earlier, saved.analysis), cohort, table_for, study)
    kept = other.taken_from(meant, np.ones(meant.size, dtype=bool), False)
    if not kept.any():
        raise Conflict("none of the subjects for whom it was saved is still in the study")
    warnings = []
    if lost := meant.size - int(kept.sum()):
        warnings.append(
            f"This is about only {kept.sum():,} of the {meant.size:,} subjects for whom it was saved. An "
            f"amended subset or rule for gaps has left the other {lost:,} with no chance of review."
        )
    return other if kept.all() else other.only(kept), warnings


def _as_it_was(spec: StudySpec, then: Inherited) -> StudySpec:
    validated = [v.model_copy(update={"subset": then.asked.get(v.name)}) for v in spec.validated]
    parts = {"model": then.model, "models": then.models, "missing": then.missing, "validated": validated}
    return spec.model_copy(update=parts | {"targets": None, "strata": [], "show_columns": []})


def _population(spec: StudySpec, cohort: Cohort, table_for: TableFor) -> Population | None:
    """Who is in any of a spec's models. None if that must be everyone."""
    rules = spec.missing.values() if isinstance(spec.missing, dict) else [spec.missing]
    if not spec.conditions and "exclude" not in rules:
        return None
    return read_as(spec, cohort, table_for, None).population


def fit_saved(ledger: Ledger, cohort: Cohort, table_for: TableFor, saved: SavedAnalysis) -> SecondaryResult:
    """Its estimates, or why the study no longer gives any. Viewers read that, so it names no subject."""
    # A cohort column may have the same name, and would be taken for the truth.
    if lost := [name for name in saved.validated if all(v.name != name for v in ledger.spec.validated)]:
        cause = f"it uses {' and '.join(map(quote, lost))}, which the study no longer validates"
        return SecondaryResult(**dict(saved), unavailable=cause)
    try:
        return _fitted(ledger, cohort, saved, *_own_subjects(ledger, cohort, table_for, saved))
    except Conflict as error:
        cause = str(error)
    except UnusableReview:
        cause = "a review has a value that it cannot use; a statistician can fit its formula to see which"
    except InvalidInput as error:
        cause = f"it no longer fits the study: {error}"
        if columns := sorted({quote(fault.column) for fault in error.faults if fault.row is not None}):
            cause = (
                f"some values of {' and '.join(columns)} are now missing or cannot be used; a statistician "
                "can fit its formula to see which"
            )
    return SecondaryResult(**dict(saved), unavailable=cause)


def broken_by(ledger: Ledger, amended: Ledger) -> list[str]:
    """A warning for each saved analysis that an amendment takes a validated variable from."""
    gone = {v.name for v in ledger.spec.validated} - {v.name for v in amended.spec.validated}
    return [
        f"The saved analysis {quote(saved.name)} has no estimate while {quote(name)} is not validated."
        for saved in ledger.analyses
        for name in saved.validated
        if name in gone
    ]
