"""One amendment: a new spec or a new table, checked whole before anything is changed."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
from pydantic import BaseModel, Field

from multiwave.design.amendments import cautions, recoding
from multiwave.design.amendments.newcomers import carried_over
from multiwave.design.amendments.request import Revision as Revision
from multiwave.design.amendments.request import in_words, only_settings
from multiwave.design.analysis.checks import FEW_REVIEWS
from multiwave.design.analysis.estimation import estimate
from multiwave.design.analysis.saved import broken_by
from multiwave.design.cohort.codebook import Codebook
from multiwave.design.cohort.cohort import Cohort
from multiwave.design.cohort.columns import Source
from multiwave.design.cohort.description import ColumnInUse, describe_columns
from multiwave.design.cohort.doubts import upload_warnings
from multiwave.design.cohort.first_release import todays_reading
from multiwave.design.lifecycle import change_plan, is_fresh, require_workable, start
from multiwave.design.reviews.late_subjects import charts_to_admit
from multiwave.design.reviews.ledger import LEARNED, Amendment, Ledger
from multiwave.design.reviews.queries import queries
from multiwave.design.sampling.strategies import StratumCounts, matched_cases
from multiwave.design.spec.study_spec import MAIN, StudySpec
from multiwave.errors import Conflict, Fault, InvalidInput, UnusableReview, quote


class AmendmentReceipt(BaseModel):
    """What an amendment did, or in a dry run would do."""

    number: int | None = Field(description="Null if nothing of the design changes.")
    changes: list[str]
    subjects: int | None = Field(description="In the study after it.")
    targets: list[str] = Field(description="Those of a further model follow its name.")
    to_complete: int = Field(description="Reviewed charts that then lack a variable.")
    columns_in_use: list[ColumnInUse] = Field(description="Empty unless the cohort is read anew.")
    warnings: list[str]
    dry_run: bool


def receipt_of(ledger: Ledger | None, made: Amendment | None, dry_run: bool) -> AmendmentReceipt:
    book = ledger.codebook if ledger else Codebook(variables=[])
    further = (f"{name}: {term}" for name, model in book.models.items() for term in model.targets)
    return AmendmentReceipt(
        number=made.number if made else None,
        changes=made.changes if made else [],
        subjects=ledger.strata.subjects if ledger else None,
        targets=[*book.targets, *further],
        to_complete=len(ledger.to_complete) if ledger else 0,
        columns_in_use=[],
        warnings=[],
        dry_run=dry_run,
    )


def _require_reason(ledger: Ledger, spec: StudySpec, reason: str | None, dry_run: bool) -> None:
    if ledger.waves and not (dry_run or (reason or "").strip() or only_settings(ledger.spec, spec)):
        raise InvalidInput("give a `reason` for this amendment: it goes into the audit log and the report")


def _record(ledger: Ledger, kind: str, reason: str | None, changes: list[str]) -> Amendment:
    facts = {"number": len(ledger.amendments) + 1, "waves": len(ledger.waves), "reviewed": ledger.reviewed}
    made = {"kind": kind, "reason": reason, "changes": changes, "pinned": len(ledger.strata.pinned)}
    ledger.amendments.append(Amendment.model_validate(facts | made))
    return ledger.amendments[-1]


def amend_plan(
    ledger: Ledger, get_cohort: Callable[[], Cohort], spec: StudySpec, reason: str | None, dry_run: bool
) -> AmendmentReceipt:
    """Take on a spec that reads the cohort as the ledger's does. For a dry run, pass a copy of the ledger."""
    _require_reason(ledger, spec, reason, dry_run)
    changes = list(in_words(ledger.spec, spec))
    change_plan(ledger, get_cohort, spec)
    return receipt_of(ledger, _record(ledger, "plan", reason, changes) if changes else None, dry_run)


def amend(
    ledger: Ledger, cohort: Cohort, spec: StudySpec, revision: Revision, reason: str | None, dry_run: bool
) -> tuple[Ledger, Cohort, AmendmentReceipt]:
    """The study as it is after the amendment. The ledger that is given stays as it was."""
    if revision.confirms and (idle := _idle(ledger, cohort, revision, reason, dry_run)) is not None:
        return ledger, cohort, receipt_of(ledger, None, dry_run).model_copy(update={"warnings": idle})
    ledger.require_unlocked()
    _require_reason(ledger, spec, reason, dry_run)
    after, gained = _read(ledger, cohort, spec, revision)
    require_workable(spec, after)
    amended, reviews = ledger.copy(), recoding.recoded(ledger, spec, after.variables)
    if is_fresh(ledger):
        amended.spec, amended.strata = spec, start(spec, after).strata
    else:
        amended.strata = carried_over(ledger, spec, cohort, after)
        change_plan(amended, lambda: after, spec)
        if amended.strategy == "case-control":
            matched_cases(amended.strata, after)
    amended.codebook = after.codebook
    amended.reviews.update(reviews)
    for selection, skips in zip(
        amended.selections, after.skips([s.subject_id for s in ledger.selections]), strict=True
    ):
        selection.skips = skips
    amended.judge_again()
    if revision.corrects and ledger.waves and not (dry_run or (reason or "").strip()):
        raise Conflict(f"{' '.join(revision.changes)} To go ahead, give a `reason`.")

    made = _record(amended, revision.kind, reason, [])
    change = cautions.Change(ledger, cohort, amended, after, revision)
    made.cautions, late = change.cautions(), change.late_informants()
    doubted = {
        name: text for name, text in amended.cautions.items() if name in {*spec.columns, *made.cautions}
    }
    doubted |= cautions.in_state(amended, after)
    made.changes = [
        *in_words(ledger.spec, spec),
        *revision.changes,
        *gained,
        *_effects(ledger, amended, cohort, after),
        *(f"Results assume that {name} was made without the reviews." for name in late),
    ]
    if reviews:
        made.changes.append(f"Reviews whose values are now stored another way: {len(reviews):,}.")
    warnings = [
        *doubted.values(),
        *(cautions.repeat_warning(name) for name, repeats in late.items() if repeats and name not in doubted),
        *_lost_estimates(change),
        *_to_do(amended, after),
        *broken_by(ledger, amended),
        *revision.warnings,
        *upload_warnings(after),
    ]
    shown = {"columns_in_use": describe_columns(after), "warnings": warnings}
    return amended, after, receipt_of(amended, made, dry_run).model_copy(update=shown)


def _read(ledger: Ledger, cohort: Cohort, spec: StudySpec, revision: Revision) -> tuple[Cohort, list[str]]:
    """The new cohort, and the levels that it gained. A fault is blamed on its row, or else its subject."""
    frame, (old, notices) = revision.frame, todays_reading(cohort)
    source = Source(frame, np.where(revision.rows > 0, revision.rows, -1 - np.arange(frame.height)))
    try:
        if revision.kind == "spec" or old.columns is None:
            codebook, gained = recoding.for_spec(ledger, old, spec, source), list[str]()
        else:
            codebook, gained = recoding.for_data(old, spec, source)
        codebook.notices = notices
        subjects = None if revision.kind == "subjects" else cohort.everyone
        return Cohort(spec, frame, source.rows, codebook, None, revision.notes, subjects), gained
    except InvalidInput as error:
        if all((fault.row or 0) >= 0 for fault in error.faults):
            raise
        ids = frame[spec.id_column]

        def named(fault: Fault) -> Fault:
            if fault.row is None or fault.row > 0:
                return fault
            return replace(fault, cause=f"for subject {quote(ids[-1 - fault.row])}, {fault.cause}", row=None)

        raise InvalidInput.listing(list(map(named, error.faults)), error.total) from None


def _effects(ledger: Ledger, amended: Ledger, before: Cohort, after: Cohort) -> list[str]:
    stayed = int(
        after.population.taken_from(
            before.population, np.ones(before.population.size, dtype=bool), False
        ).sum()
    )
    terms = [
        [m.named(term) for m in c.population.models.values() for term in m.codebook.targets]
        for c in (before, after)
    ]
    counts = {
        "Subjects who joined the study": after.population.size - stayed,
        "Subjects who left it, as they are in none of its models": before.population.size - stayed,
        "Reviewed charts put on the list to complete": len(
            amended.to_complete.keys() - ledger.to_complete.keys()
        ),
    }
    effects = [f"The targets are now {', '.join(terms[1])}."] if terms[0] != terms[1] else []
    return effects + [f"{what}: {count:,}." for what, count in counts.items() if count]


def _idle(
    ledger: Ledger, cohort: Cohort, revision: Revision, reason: str | None, dry_run: bool
) -> list[str] | None:
    """If a file that changes nothing confirms nothing either, what to say of that."""
    if not set(revision.confirms) <= {*ledger.cautions, *cautions.in_state(ledger, cohort)}:
        return []
    # A request that is merely sent twice has the same reason.
    used = {made.reason for made in ledger.amendments if "" not in made.cautions.values()}
    if (reason in used and reason) or not (dry_run or (reason or "").strip()):
        return ["To confirm these values as right, give a `reason` that no earlier amendment has."]
    return None


def _lost_estimates(change: cautions.Change) -> list[str]:
    """New data are not blamed for an estimate that was lacking before them."""
    lost = list(_without_estimate(change.amended, change.after))
    if not lost or change.revision.kind == "spec":
        return lost
    already = set(_without_estimate(change.ledger, change.before))
    return [text for text in lost if text not in already]


def _without_estimate(ledger: Ledger, cohort: Cohort) -> Iterator[str]:
    """A warning for each model that the reviews so far cannot estimate, or not all of whose targets."""
    if not any(review.status == "validated" for review in ledger.reviews.values()):
        return
    for name in cohort.population.models:
        model = "The model" if name == MAIN else f"The model {quote(name)}"
        try:
            fit = estimate(ledger, cohort, "ipw", model=name)
        except (Conflict, UnusableReview) as error:
            yield f"{model} has no estimate after this amendment: {error}."
            continue
        absent = [term for term in fit.targets if fit[term].estimate is None]
        if absent and (fit.reviewed >= FEW_REVIEWS or not ledger.open_wave):
            yield f"{model} has no estimate of {', '.join(absent)} after this amendment: see its warnings."


def _to_do(ledger: Ledger, cohort: Cohort) -> list[str]:
    """What must happen before there are results for everyone."""
    so_far = StratumCounts(ledger, cohort)
    warnings = [str(query) for query in queries(ledger, ledger.reviews, lambda: cohort) if query.blocks]
    if not so_far.late.any():
        return warnings
    # Every chart that is drawn so far, reviewed or not, was drawn before they joined.
    joined_after = np.array([stratum.joined_after for stratum in ledger.strata.current])
    strata = np.repeat(np.arange(len(joined_after)), so_far.before + so_far.picked)
    lacking = charts_to_admit(joined_after, so_far.members.sizes, strata, np.zeros_like(strata))
    least = 1 if ledger.strategy == LEARNED else int((so_far.lower - so_far.before)[so_far.late].sum())
    needed = max(lacking.get(len(ledger.waves), 0), least)
    warnings.append(
        "The next wave begins to catch the new subjects up. Results leave them out until complete waves have "
        f"about {needed:,} of their charts."
    )
    if needed > ledger.remaining:
        warnings.append(
            f"They need at least {needed:,} charts, and the budget has {ledger.remaining:,} left: raise it "
            f"by {needed - ledger.remaining:,} or more."
        )
    return warnings
