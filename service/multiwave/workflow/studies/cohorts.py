"""Uploading a cohort, and the strata made from it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import polars as pl
from pydantic import BaseModel, Field
from sqlalchemy import select

from multiwave import design, intake, memory
from multiwave.errors import Conflict
from multiwave.store import audit, cohorts
from multiwave.store.tables import reviews
from multiwave.workflow.core import audit_log
from multiwave.workflow.core.access import Actor, Right
from multiwave.workflow.core.changes import Draft, NewCohort, change
from multiwave.workflow.core.service import OpenStudy, Service
from multiwave.workflow.core.stored_columns import info_of, stored_name
from multiwave.workflow.studies.studies import StratumSize, strata_of

#: A file's content or path, or rows.
Source = bytes | Path | pl.DataFrame | Sequence[Mapping[str, object]]
#: The audited acts that show someone which subjects were drawn.
_SHOWS_LIST = ("list.read", "wave.draw", "wave.register", "wave.close", "export.read")


class CohortView(BaseModel):
    """A cohort, described without any of its subjects."""

    subjects: int
    columns: dict[str, str] = Field(description="The type of each column.")
    columns_in_use: list[design.ColumnInUse] = Field(description="How the study reads those that it uses.")
    strata: list[StratumSize]
    warnings: list[str]
    digest: str | None = Field(description="SHA-256 of the stored cohort. Null in a dry run.")


class CohortReceipt(CohortView):
    """What an upload did, or in a dry run would do."""

    allocation: list[design.AllocationRow] = Field(description="Wave 1's, if it is drawn with the upload.")
    reading: dict[str, Any] = Field(description="How the file was read.")
    dry_run: bool


class SplitReceipt(BaseModel):
    """The strata after a split or a merger."""

    strata: list[StratumSize]


def _require_replaceable(study: OpenStudy, reason: str | None) -> None:
    ledger = study.snapshot.ledger
    if ledger is None:
        return
    ledger.require_unlocked()
    if ledger.reviews:
        raise Conflict(
            "the cohort cannot be replaced once a chart has been reviewed; add subjects or columns instead"
        )
    with study.service.database.read() as connection:
        last = audit.latest(connection, study.snapshot.id, ("cohort.upload", *_SHOWS_LIST))
    if last and last.action in _SHOWS_LIST and not reason:
        raise Conflict(
            "a list drawn from this cohort has been read, so reviews may be under way; "
            "give a `reason` to replace the cohort and discard that list"
        )


@memory.claim()
def upload_cohort(
    service: Service,
    actor: Actor,
    study_id: str,
    source: Source,
    *,
    options: intake.ReadOptions | None = None,
    reason: str | None = None,
    dry_run: bool = False,
) -> CohortReceipt:
    """Store the cohort, its strata and, if the study advances by itself, wave 1: all or nothing."""
    reason = audit_log.clean_reason(reason)
    study = service.open(actor, study_id, Right.MANAGE)
    _require_replaceable(study, reason)
    spec = study.snapshot.spec
    text = design.text_columns(spec)
    table = intake.table_from(
        source, id_column=spec.id_column, columns=spec.columns, text=text, options=options
    )
    cohort = design.Cohort(spec, table.frame, table.rows, notes=table.notes)
    chunks = [] if dry_run else cohorts.encode(table.frame)
    info = cohorts.describe(
        table.frame, chunks, [*table.warnings, *design.upload_warnings(cohort)], table.notes
    )
    shown = pl.DataFrame(table.frame[name] for name in dict.fromkeys([spec.id_column, *spec.show_columns]))
    upload, reading = NewCohort(info, chunks, cohort, shown), table.reading
    del table

    def decide(draft: Draft) -> CohortReceipt:
        _require_replaceable(draft.study, reason)
        if design.reads_anew(spec, draft.spec):
            raise Conflict("the spec was amended during this upload; send the cohort again")
        draft.restart(upload)
        wave = design.advance(draft.ledger, cohort)
        if not dry_run:
            details = {"subjects": cohort.size, "columns": len(info.columns), "digest": info.digest}
            draft.commit("cohort.upload", details, reason=reason)
        return CohortReceipt(
            subjects=cohort.size,
            columns=info.columns,
            columns_in_use=design.describe_columns(cohort),
            strata=strata_of(draft.ledger),
            warnings=info.warnings,
            digest=None if dry_run else info.digest,
            allocation=wave.allocation if wave else [],
            reading=reading,
            dry_run=dry_run,
        )

    return change(service, actor, study_id, Right.MANAGE, decide)


def describe_cohort(service: Service, actor: Actor, study_id: str) -> CohortView:
    study = service.open(actor, study_id, Right.MANAGE)
    info = info_of(study.snapshot)
    cohort = study.cohort()
    return CohortView(
        subjects=cohort.size,
        columns=info.columns,
        columns_in_use=design.describe_columns(cohort.corrected or cohort),
        strata=strata_of(study.ledger),
        warnings=list(dict.fromkeys([*cohort.notices, *info.warnings, *design.upload_warnings(cohort)])),
        digest=info.digest,
    )


def list_strata(service: Service, actor: Actor, study_id: str) -> list[design.StratumSummary]:
    study = service.open(actor, study_id, Right.PROGRESS)
    ledger = study.ledger if Right.RESULTS.held_by(study.role) else _at_last_close(study)
    return design.stratum_summary(ledger, study.cohort())


def _at_last_close(study: OpenStudy) -> design.Ledger:
    """The ledger as its last wave closed. A count that moved with a review would show the chart's proxy."""
    closed = [wave.completed_at for wave in study.snapshot.waves if wave.completed_at]
    known: dict[str, design.Review] = {}
    if closed:
        query = select(reviews.c.subject_id, reviews.c.status).where(
            reviews.c.study_id == study.snapshot.id, reviews.c.recorded_at <= closed[-1]
        )
        with study.service.database.read() as connection:
            rows = connection.execute(query.order_by(reviews.c.position))
            known = {subject: design.Review(status, {}) for subject, status in rows}
    return replace(study.ledger, waves=study.ledger.waves[: len(closed)], reviews=known)


def split_stratum(
    service: Service, actor: Actor, study_id: str, request: design.Split, *, reason: str | None = None
) -> SplitReceipt:
    """Divide a stratum by a cohort column."""
    reason = audit_log.clean_reason(reason)

    def decide(draft: Draft) -> SplitReceipt:
        draft.ledger.require_unlocked()
        snapshot = draft.study.snapshot
        split = request.model_copy(update={"column": stored_name(snapshot, request.column)})
        design.split(draft.ledger, draft.cohort(), split, service.columns(snapshot, [split.column]))
        receipt = SplitReceipt(strata=strata_of(draft.ledger))
        details = {"strata": len(receipt.strata)}
        draft.commit("strata.split", details, reason=reason, note=split.model_dump(), reply=lambda _: receipt)
        return receipt

    return change(service, actor, study_id, Right.MANAGE, decide)


def merge_strata(
    service: Service, actor: Actor, study_id: str, request: design.Merge, *, reason: str | None = None
) -> SplitReceipt:
    reason = audit_log.clean_reason(reason)

    def decide(draft: Draft) -> SplitReceipt:
        design.merge(draft.ledger, request)
        receipt = SplitReceipt(strata=strata_of(draft.ledger))
        details, note = {"strata": len(receipt.strata)}, {"merged": request.strata}
        draft.commit("strata.merge", details, reason=reason, note=note, reply=lambda _: receipt)
        return receipt

    return change(service, actor, study_id, Right.MANAGE, decide)
