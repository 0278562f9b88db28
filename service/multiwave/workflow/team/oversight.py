"""A supervisor's work: adjudicating, and seeing how well and how fast the team reviews."""

from sqlalchemy import func, select

from multiwave import design
from multiwave.design.reviews.double_review import doubles
from multiwave.design.teamwork import adjudication
from multiwave.design.teamwork.pace import Pace, pace
from multiwave.design.teamwork.reliability import Reliability, reliability
from multiwave.store.tables import chart_notes, now, readings, reviews
from multiwave.workflow.core.access import Actor, Right
from multiwave.workflow.core.changes import Draft
from multiwave.workflow.core.service import Service
from multiwave.workflow.studies import record_batches


def adjudicate(
    service: Service, actor: Actor, study_id: str, decision: adjudication.Adjudication
) -> record_batches.RecordsReceipt:
    study = service.open(actor, study_id, Right.SUPERVISE)

    def record(draft: Draft) -> design.Recorded:
        return adjudication.adjudicate(draft.ledger, decision, draft.cohort, design.Sender(actor.name))

    return record_batches.store(study, actor, record, decision.reason, action="records.adjudicate")


def waiting(service: Service, actor: Actor, study_id: str) -> tuple[int, int]:
    """How many disagreements, and how many flags, wait for a supervisor."""
    ledger, notes = service.open(actor, study_id, Right.SUPERVISE).ledger, chart_notes.c
    flags = select(func.count()).where(notes.study_id == study_id, notes.flagged, notes.answered_by.is_(None))
    with service.database.read() as connection:
        return sum(d.awaits_adjudication for d in doubles(ledger).values()), connection.scalar(flags) or 0


def get_reliability(service: Service, actor: Actor, study_id: str) -> Reliability:
    ledger = service.open(actor, study_id, Right.QUALITY).ledger
    return design.as_of_now(ledger, reliability(ledger))


def get_pace(service: Service, actor: Actor, study_id: str) -> Pace:
    ledger, r = service.open(actor, study_id, Right.QUALITY).ledger, reviews.c
    read = select(func.min(r.position)).where(r.study_id == study_id, r.status != "unobtainable")
    firsts = select(r.recorded_by, r.recorded_at).where(
        r.study_id == study_id, r.position.in_(read.group_by(r.subject_id).correlate(None))
    )
    later = select(readings.c.recorded_by, readings.c.recorded_at).filter_by(study_id=study_id, version=1)
    with service.database.read() as connection:
        entries = [
            (by, at)
            for query in (firsts, later.where(readings.c.kind.in_(("second", "repeat"))))
            for by, at in connection.execute(query)
        ]
    return pace(ledger, entries, now())
