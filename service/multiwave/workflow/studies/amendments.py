"""Amending a study's spec, and extending or correcting its cohort."""

import secrets
from collections.abc import Callable
from dataclasses import replace
from datetime import datetime

import polars as pl

from multiwave import design, intake, memory
from multiwave.design.amendments.request import SETTINGS, differences, only_settings
from multiwave.design.cohort.first_release import as_decimals
from multiwave.errors import Conflict
from multiwave.extracts import Blanks, Stored
from multiwave.store import amendments, cohorts
from multiwave.store.ledgers import Snapshot
from multiwave.workflow.core import audit_log, heavy
from multiwave.workflow.core.access import Actor, Right
from multiwave.workflow.core.advancing import advance
from multiwave.workflow.core.changes import Draft, NewCohort, change, judge
from multiwave.workflow.core.service import OpenStudy, Service
from multiwave.workflow.core.stored_columns import as_written, info_of
from multiwave.workflow.studies import studies
from multiwave.workflow.studies.cohorts import Source


class ChangedStudy(studies.StudyDetail):
    """The study after a change, or in a dry run as it would be."""

    amendment: design.AmendmentReceipt


class AmendmentView(design.Amendment):
    made_by: str
    made_at: datetime


def list_amendments(service: Service, actor: Actor, study_id: str) -> list[AmendmentView]:
    return amendments_of(service.open(actor, study_id, Right.RESULTS))


def amendments_of(study: OpenStudy) -> list[AmendmentView]:
    made = study.snapshot.ledger.amendments if study.snapshot.ledger else []
    with study.service.database.read() as connection:
        rows = amendments.rows(connection, study.snapshot.id)
    return [
        AmendmentView(**dict(amendment), made_by=row.made_by, made_at=row.made_at)
        for amendment, row in zip(made, rows, strict=False)
    ]


def change_study(
    service: Service,
    actor: Actor,
    study_id: str,
    request: design.StudyChange,
    *,
    reason: str | None = None,
    dry_run: bool = False,
) -> ChangedStudy:
    """Change the spec, and draw any wave that is then due."""
    reason = audit_log.clean_reason(reason)

    def decide(draft: Draft) -> tuple[Snapshot, design.AmendmentReceipt]:
        snapshot, old = draft.study.snapshot, draft.spec
        spec = design.change_spec(old, **request.given)
        receipt, fields = design.receipt_of(snapshot.ledger, None, dry_run), differences(old, spec)
        if not fields:
            return snapshot, receipt
        if snapshot.ledger is None:
            draft.spec = spec
        elif design.reads_anew(old, spec):
            receipt = _revise(draft, spec, lambda stored: stored.for_spec(spec), reason, dry_run)
        else:
            receipt = design.amend_plan(draft.ledger, draft.cohort, spec, reason, dry_run)
        if dry_run:
            if snapshot.ledger:
                judge(draft.ledger, draft.cohort)
            return replace(snapshot, spec=spec, ledger=snapshot.ledger and draft.ledger), receipt
        # Only figures enter the chain. Names and formulas are the user's text, and go with the study.
        moves = {
            name: {"from": getattr(old, name), "to": getattr(spec, name)}
            for name in fields
            if name in SETTINGS
        }
        note: dict[str, object] = {"name": moves.pop("name")} if "name" in moves else {}
        if only_settings(old, spec):
            return draft.commit("study.change", moves, reason=reason, note=note), receipt
        details = {"fields": fields, **_stored_as(draft)}
        note |= {"changes": receipt.changes, "spec": spec.model_dump(mode="json")}
        return draft.commit("study.amend", details, reason=reason, note=note), receipt

    with memory.claim():
        snapshot, receipt = change(service, actor, study_id, Right.MANAGE, decide)
    if not dry_run:
        advance(service, actor, snapshot)
    study = service.open(actor, study_id, Right.MANAGE)
    shown = studies.detail(
        snapshot if dry_run else study.snapshot, study.role, study.row.created_at, study.row.plan_error
    )
    return ChangedStudy(**dict(shown), amendment=receipt)


def add_columns(
    service: Service,
    actor: Actor,
    study_id: str,
    source: Source,
    *,
    options: intake.ReadOptions | None = None,
    blanks: Blanks = "refuse",
    reason: str | None = None,
    dry_run: bool = False,
) -> design.AmendmentReceipt:
    """Add phase-1 columns, or correct their values."""
    return _extend(
        service, actor, study_id, lambda s: s.with_columns(source, options, blanks), reason, dry_run
    )


def add_subjects(
    service: Service,
    actor: Actor,
    study_id: str,
    source: Source,
    *,
    options: intake.ReadOptions | None = None,
    reason: str | None = None,
    dry_run: bool = False,
) -> design.AmendmentReceipt:
    return _extend(service, actor, study_id, lambda s: s.with_subjects(source, options), reason, dry_run)


Reviser = Callable[[Stored], design.Revision]


@memory.claim()
def _extend(
    service: Service, actor: Actor, study_id: str, revise: Reviser, reason: str | None, dry_run: bool
) -> design.AmendmentReceipt:
    reason = audit_log.clean_reason(reason)

    def decide(draft: Draft) -> tuple[Snapshot, design.AmendmentReceipt]:
        receipt = _revise(draft, draft.spec, revise, reason, dry_run)
        if dry_run or receipt.number is None:
            return draft.study.snapshot, receipt
        action, note = f"cohort.{draft.ledger.amendments[-1].kind}", {"changes": receipt.changes}
        return draft.commit(
            action, _stored_as(draft), reason=reason, note=note, reply=lambda _: receipt
        ), receipt

    snapshot, receipt = change(service, actor, study_id, Right.MANAGE, decide)
    if not dry_run:
        advance(service, actor, snapshot)
    return receipt


def _stored_as(draft: Draft) -> dict[str, object]:
    info = draft.new_cohort
    return {"subjects": info.subjects, "digest": info.digest} if info else {}


def _revise(
    draft: Draft, spec: design.StudySpec, revise: Reviser, reason: str | None, dry_run: bool
) -> design.AmendmentReceipt:
    """Put the amended study into the draft, ready to store beside the study as it was."""
    heavy.begin()
    snapshot, ledger, cohort = draft.study.snapshot, draft.ledger, draft.cohort()
    info = info_of(snapshot)
    with draft.study.service.database.snapshot() as connection:
        frame = as_written(connection, snapshot, list(info.columns))
        # The new digest would hide it.
        if cohorts.stored_digest(connection, snapshot.id, info) != info.digest:
            raise Conflict("the stored cohort is not the one that was uploaded; see `multiwave verify`")
    today = pl.DataFrame(map(as_decimals, frame)) if cohort.first_release else frame
    revision = revise(Stored(snapshot.spec, today, cohort.notes))
    if spec == snapshot.spec and not revision.changes:
        return design.receipt_of(ledger, None, dry_run)
    amended, after, receipt = design.amend(ledger, cohort, spec, revision, reason, dry_run)

    def packed(table: pl.DataFrame, names: list[str]) -> pl.DataFrame:
        return pl.DataFrame(table[name] for name in dict.fromkeys([spec.id_column, *names]))

    used = packed(frame, [*snapshot.spec.columns, *ledger.strata.columns])
    old_chunks, chunks = ([], []) if dry_run else (cohorts.encode(used), cohorts.encode(revision.frame))
    before = amendments.Before(
        spec=snapshot.spec,
        codebook=ledger.codebook.model_copy(update={"fills": cohort.codebook.fills}),
        cohort=cohorts.describe(used, old_chunks, [], info.notes),
    )
    notes = {name: note for name, note in revision.notes.items() if note.missing_as or note.labels}
    stored = cohorts.describe(
        revision.frame, chunks, [*revision.warnings, *design.upload_warnings(after)], notes
    )
    stored = stored.model_copy(update={"stamp": secrets.token_hex(8)})
    draft.amend(
        amended,
        NewCohort(stored, chunks, after, packed(revision.frame, spec.show_columns), (before, old_chunks)),
    )
    return receipt
