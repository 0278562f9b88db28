"""Creating, reading, changing, locking and deleting a study."""

import secrets
from datetime import datetime
from typing import Any

from pydantic import BaseModel, Field

from multiwave import design
from multiwave.design.reviews.ledger import LEARNED, Ledger
from multiwave.design.spec.study_spec import Strategy, StudySpec
from multiwave.errors import InvalidInput
from multiwave.store import studies, tables
from multiwave.store.cohorts import CohortInfo
from multiwave.store.ledgers import Snapshot
from multiwave.store.tables import AnyRow, now
from multiwave.workflow.core import audit_log, heavy
from multiwave.workflow.core.access import (
    Actor,
    Right,
    Role,
    authorise,
    no_study,
    opens,
    require_creator,
    role_in,
)
from multiwave.workflow.core.changes import Draft, change
from multiwave.workflow.core.events import Status, status_of
from multiwave.workflow.core.service import Service


class StudySummary(BaseModel):
    """A study's progress."""

    id: str
    name: str
    status: Status
    role: Role = Field(description="Yours.")
    strategy: Strategy
    subjects: int | None
    budget: int
    reviewed: int
    pending: int = Field(description="Charts of the open wave still to review.")
    remaining: int = Field(description="Budget that no wave has claimed.")
    waves: int = Field(description="Waves drawn.")
    locked: bool
    created_at: datetime


class StratumSize(BaseModel):
    name: str
    size: int


class StudyDetail(StudySummary):
    """A study's progress and definition."""

    spec: dict[str, Any] = Field(
        description="Its `seed`, which predicts draws, is shown to statisticians only."
    )
    open_wave: int | None
    unobtainable: int
    ineligible: int
    to_complete: int = Field(description="Reviewed charts that lack a variable added since.")
    unsettled: int | None = Field(
        description="Charts that wait for a second review or for adjudication. "
        "Null for a coordinator, whom it would tell whether they had agreed."
    )
    strata: list[StratumSize]
    planning_error: str | None = Field(description="Why the wave that is due has not been drawn.")


def strata_of(ledger: Ledger | None) -> list[StratumSize]:
    pairs = zip(ledger.strata.names, ledger.strata.sizes, strict=True) if ledger else ()
    return [StratumSize(name=name, size=size) for name, size in pairs]


def detail(snapshot: Snapshot, role: Role, created_at: datetime, error: str | None = None) -> StudyDetail:
    spec, ledger = snapshot.spec, snapshot.ledger
    statuses = [review.status for review in ledger.reviews.values()] if ledger else []
    return StudyDetail(
        id=snapshot.id,
        name=spec.name,
        status=status_of(ledger),
        role=role,
        strategy=(ledger or spec).strategy,
        subjects=snapshot.cohort.subjects if snapshot.cohort else None,
        budget=spec.budget,
        reviewed=ledger.reviewed if ledger else 0,
        pending=len(ledger.pending) if ledger else 0,
        remaining=ledger.remaining if ledger else spec.budget,
        waves=len(snapshot.waves),
        locked=bool(ledger and ledger.locked),
        created_at=created_at,
        spec=spec.model_dump(mode="json", exclude=None if Right.MANAGE.held_by(role) else {"seed"}),
        open_wave=ledger.open_wave.number if ledger and ledger.open_wave else None,
        unobtainable=statuses.count("unobtainable"),
        ineligible=statuses.count("ineligible"),
        to_complete=len(ledger.to_complete) if ledger else 0,
        unsettled=(len(design.unsettled(ledger)) if ledger else 0) if Right.QUALITY.held_by(role) else None,
        strata=strata_of(ledger),
        planning_error=error,
    )


def _summary(row: AnyRow, role: Role) -> StudySummary:
    spec = StudySpec.model_validate_json(row.spec)
    strategy = LEARNED if row.has_learned else spec.strategy
    return StudySummary.model_validate(
        row._asdict()
        | {"name": spec.name, "role": role, "strategy": strategy, "budget": spec.budget}
        | {"remaining": max(spec.budget - row.reviewed - row.pending, 0)}
        | {"subjects": CohortInfo.model_validate_json(row.cohort).subjects if row.cohort else None}
    )


def create_study(service: Service, actor: Actor, spec: StudySpec) -> StudyDetail:
    """Whoever starts a study becomes its statistician."""
    require_creator(service.settings, actor)
    snapshot = Snapshot(secrets.token_hex(8), secrets.token_hex(8), secrets.token_hex(32), spec)
    study = detail(snapshot, "statistician", now())
    row = study.model_dump(include={"id", "status", "locked", "waves", "reviewed", "pending", "created_at"})
    row |= {"revision": snapshot.revision, "salt": snapshot.salt, "spec": spec.model_dump_json()}
    with service.database.write() as connection:
        connection.execute(
            tables.studies.insert(), {**row, "plan_failures": 0, "updated_at": study.created_at}
        )
        if actor.user_id:
            member = {"study_id": study.id, "user_id": actor.user_id, "role": "statistician"}
            connection.execute(tables.members.insert(), {**member, "keyring": actor.keyring})
        audit_log.log(connection, actor, "study.create", study.id, note={"spec": study.spec}, reply=study)
    return study


def list_studies(service: Service, actor: Actor) -> list[StudySummary]:
    """The actor's studies, newest first."""
    query = studies.SUMMARIES.add_columns(studies.HAS_LEARNED.label("has_learned"))
    query = query.order_by(tables.studies.c.created_at.desc())
    if not actor.admin:
        query = query.where(tables.members.c.role.is_not(None))
    with service.database.read() as connection:
        rows = connection.execute(query, {"user": actor.user_id}).all()
    return [_summary(row, role_in(actor, row)) for row in rows if opens(actor, row)]


def get_study(service: Service, actor: Actor, study_id: str) -> StudyDetail:
    study = service.open(actor, study_id, Right.PROGRESS)
    return detail(study.snapshot, study.role, study.row.created_at, study.row.plan_error)


def lock_study(
    service: Service, actor: Actor, study_id: str, *, reason: str | None = None, force: bool = False
) -> StudyDetail:
    """Freeze the study's data for good, and store its results: with `force`, even if they are unfinished."""
    reason = audit_log.clean_reason(reason)

    def decide(draft: Draft) -> StudyDetail:
        def view(snapshot: Snapshot) -> StudyDetail:
            return detail(snapshot, draft.study.role, draft.study.row.created_at)

        if draft.ledger.locked:
            return view(draft.study.snapshot)
        heavy.begin()
        design.lock(draft.ledger, draft.cohort(), draft.study.table_for, force)
        details = {"reviewed": draft.ledger.reviewed} | ({"forced": True} if force else {})
        return view(draft.commit("study.lock", details, reason=reason, reply=view))

    return change(service, actor, study_id, Right.MANAGE, decide)


def delete_study(
    service: Service, actor: Actor, study_id: str, *, confirm: str | None, reason: str | None = None
) -> None:
    """Remove a study and all its patient data. `confirm` must be its name or its ID."""
    reason = audit_log.clean_reason(reason)
    with service.database.write() as connection:
        row = authorise(connection, actor, study_id, Right.MANAGE)
        if confirm not in (study_id, StudySpec.model_validate_json(row.spec).name):
            raise InvalidInput(
                "deleting a study destroys its cohort and reviews for good; to go ahead, set `confirm` to "
                "the study's name or ID"
            )
        if not studies.hold(connection, study_id):
            raise no_study(study_id)
        studies.delete(connection, study_id)
        audit_log.log(connection, actor, "study.delete", study_id, {"reviewed": row.reviewed}, reason=reason)
    service.forget_deleted()
    service.database.scrub()
