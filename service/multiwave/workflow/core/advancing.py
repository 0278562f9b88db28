"""Drawing the wave that a study owes, apart from the change that made it due.

Records are committed first, so they are kept whatever happens to the planning. A wave that the
request could not draw, because planning failed or the process died, is left to the background loop.
"""

import logging
from contextlib import suppress
from dataclasses import dataclass
from datetime import timedelta

from sqlalchemy import select

from multiwave import design, logs
from multiwave.errors import NotFound
from multiwave.store import studies, tables
from multiwave.store.database import OUTAGES
from multiwave.store.ledgers import Snapshot
from multiwave.store.tables import now
from multiwave.workflow.core.access import SYSTEM, Actor, Right
from multiwave.workflow.core.changes import Draft, change, judge
from multiwave.workflow.core.events import status_of
from multiwave.workflow.core.service import Service

log = logging.getLogger(__name__)
_LONGEST_WAIT = 600


@dataclass(frozen=True)
class Advance:
    """The study after an attempt to advance it: whether this call `drew` a wave, or why it failed."""

    snapshot: Snapshot
    drew: bool = False
    error: str | None = None


def advance(service: Service, actor: Actor, snapshot: Snapshot, *, listed: bool = False) -> Advance:
    """Draw a wave if one is due. Never raises. `listed` says that the actor will be shown its list."""
    if snapshot.ledger is None or not design.wave_due(snapshot.ledger):
        return Advance(snapshot)
    seen = None

    def decide(draft: Draft) -> Advance:
        nonlocal seen
        seen = draft.study.row
        if not design.wave_due(draft.ledger):
            return Advance(draft.study.snapshot)
        if (wave := design.advance(draft.ledger, draft.cohort())) is None:
            judged = {"wave": len(draft.ledger.waves), "narrow_enough": draft.ledger.stopped}
            return Advance(draft.commit("wave.judge", judged))
        details = {"wave": wave.number, "charts": len(wave.subject_ids), "strategy": wave.strategy}
        return Advance(draft.commit("wave.advance", {**details, "listed": listed}), drew=True)

    try:
        return change(service, actor, snapshot.id, Right.REVIEW, decide, appending=True)
    except logs.FAILURES as error:
        log.exception("planning a wave failed", extra={"fields": {"study": snapshot.id}})
        cause = logs.cause_of(error)
    if seen is not None:
        wait = timedelta(seconds=min(2 ** min(seen.plan_failures, 20), _LONGEST_WAIT))
        values = {"plan_error": cause, "plan_failures": seen.plan_failures + 1, "plan_at": now() + wait}
        with suppress(*OUTAGES), service.database.write() as connection:
            studies.swap(connection, snapshot.id, seen.revision, values)
    return Advance(snapshot, error=f"The next wave could not be drawn yet, and will be tried again: {cause}")


def restate_amended(service: Service) -> None:
    """Earlier releases called a study complete though an amendment had left it unfinished."""
    column, amendments = tables.studies.c, tables.amendments.c
    amended = select(amendments.study_id).where(amendments.before.is_not(None))
    with service.database.read() as connection:
        doubted = connection.scalars(
            select(column.id).where(column.status == "complete", column.id.in_(amended))
        ).all()

    def decide(draft: Draft) -> None:
        judge(draft.ledger, draft.cohort)
        if (status := status_of(draft.ledger)) != draft.study.row.status:
            draft.commit("study.restate", {"status": status})

    for study_id in doubted:
        if service.background.stopping.is_set():
            return
        with suppress(NotFound):
            change(service, SYSTEM, study_id, Right.MANAGE, decide, appending=True)


def advance_overdue(service: Service) -> None:
    """Draw every wave that is overdue."""
    column = tables.studies.c
    with service.database.read() as connection:
        overdue = connection.scalars(
            select(column.id).where(column.plan_at <= now()).order_by(column.plan_at)
        ).all()
    for study_id in overdue:
        if service.background.stopping.is_set():
            return
        try:
            advance(service, SYSTEM, service.open(SYSTEM, study_id, Right.MANAGE).snapshot)
        except NotFound:
            continue
        except logs.FAILURES:
            # One study that cannot be loaded must not hold up the others.
            log.exception("loading a study failed", extra={"fields": {"study": study_id}})
