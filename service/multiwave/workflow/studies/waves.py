"""Reading, drawing and closing waves."""

from datetime import datetime
from typing import Annotated, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, StrictInt, model_validator

from multiwave import design, limits
from multiwave.design.reviews.ledger import WAYS, AllocationRow, Explanation
from multiwave.design.spec.study_spec import ChartCount, Name, Strategy
from multiwave.errors import NotFound
from multiwave.store.ledgers import Snapshot
from multiwave.workflow.core import audit_log, heavy
from multiwave.workflow.core.access import Actor, Right, Role
from multiwave.workflow.core.advancing import advance
from multiwave.workflow.core.changes import Draft, change
from multiwave.workflow.core.events import status_of
from multiwave.workflow.core.service import OpenStudy, Service
from multiwave.workflow.core.stored_columns import NO_COHORT


class WaveView(BaseModel):
    """A list of charts to review, and why these, as far as your role may see."""

    number: int
    status: Literal["open", "complete"]
    strategy: str = Field(description=WAYS)
    size: int
    pending: int = Field(description="Charts still to review.")
    subject_ids: list[str] | None = Field(
        description="Its charts, with replacements in place of unobtainable ones. Null for a viewer."
    )
    allocation: list[AllocationRow]
    warnings: list[str]
    explanation: Explanation | None = Field(
        description="It holds estimates, so it is null for a coordinator."
    )
    closed_early: bool
    narrow_enough: bool | None = Field(description="Whether `stop_at_width` was met after it, once judged.")
    drawn_at: datetime
    completed_at: datetime | None


class NewWave(BaseModel):
    """A wave to draw now, or with `subject_ids` one that was drawn elsewhere."""

    model_config = ConfigDict(extra="forbid")
    size: ChartCount | None = None
    strategy: Strategy | None = None
    subject_ids: (
        Annotated[list[Name | StrictInt], Field(min_length=1, max_length=limits.MAX_BUDGET)] | None
    ) = None
    random: bool = Field(True, description="False if `subject_ids` were picked by hand.")
    chances: list[float] | None = Field(
        None, description="For each of `subject_ids`, its chance of being drawn."
    )
    counts: design.Counts | None = Field(
        None,
        description='From every stratum, from each in order, or from each that is named. One may be "all".',
    )

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.subject_ids is not None and (self.size or self.strategy or self.counts is not None):
            raise ValueError("give subject_ids, or counts, or a size and a strategy, not both")
        if self.subject_ids is None and (not self.random or self.chances is not None):
            raise ValueError("random and chances apply only to subject_ids")
        return self


def view(snapshot: Snapshot, number: int, role: Role, *, subjects: bool = True) -> WaveView:
    """A wave as a role may see it. Whoever shows its `subject_ids` must audit the read."""
    ledger = snapshot.ledger
    if ledger is None:
        raise NotFound(NO_COHORT)
    wave = ledger.wave(number)
    return WaveView(
        number=number,
        status=wave.status,
        strategy=wave.strategy,
        size=len(wave.subject_ids),
        pending=len(ledger.pending) if wave.status == "open" else 0,
        subject_ids=wave.subject_ids if subjects and Right.REVIEW.held_by(role) else None,
        allocation=wave.allocation,
        warnings=wave.warnings,
        explanation=wave.explanation if Right.RESULTS.held_by(role) else None,
        closed_early=wave.closed_early,
        narrow_enough=wave.narrow_enough,
        drawn_at=snapshot.waves[number - 1].drawn_at,
        completed_at=snapshot.waves[number - 1].completed_at,
    )


def _show(study: OpenStudy, actor: Actor, numbers: list[int], *, subjects: bool = True) -> list[WaveView]:
    waves = [view(study.snapshot, number, study.role, subjects=subjects) for number in numbers]
    if any(wave.subject_ids for wave in waves):
        audit_log.log_read(study.service, actor, "list.read", study.snapshot.id, {"waves": numbers})
    return waves


def list_waves(service: Service, actor: Actor, study_id: str, *, subjects: bool = True) -> list[WaveView]:
    """Every wave. Without `subjects` no ID is shown, so the lists do not count as read."""
    study = service.open(actor, study_id, Right.PROGRESS)
    return _show(study, actor, list(range(1, len(study.snapshot.waves) + 1)), subjects=subjects)


def get_wave(service: Service, actor: Actor, study_id: str, number: int) -> WaveView:
    return _show(service.open(actor, study_id, Right.PROGRESS), actor, [number])[0]


def next_wave(service: Service, actor: Actor, study_id: str) -> WaveView:
    """The wave to review now. Never draws one."""
    study = service.open(actor, study_id, Right.PROGRESS)
    ledger = study.snapshot.ledger
    if ledger and ledger.open_wave:
        return _show(study, actor, [ledger.open_wave.number])[0]
    status = status_of(ledger)
    if status == "awaiting-cohort":
        why = NO_COHORT
    elif status == "locked":
        why = "the study is locked"
    elif status == "to-complete":
        why = "the last one is over, and some reviewed charts are still to complete"
    elif status == "no-estimate":
        why = "the last one is over, and the study has no estimate"
    elif status == "complete":
        spent = "no chart is left to draw" if study.ledger.remaining else "its budget is spent"
        why = f"the study is complete: {'its intervals are narrow enough' if study.ledger.stopped else spent}"
    elif not study.snapshot.spec.auto_advance:
        why = "auto_advance is off, so a statistician must draw the next one"
    elif study.row.plan_error:
        why = f"planning the next one failed, and will be tried again: {study.row.plan_error}"
    else:
        why = "the next one is being planned; ask again in a moment"
    raise NotFound(f"no wave is open: {why}")


def add_wave(
    service: Service, actor: Actor, study_id: str, request: NewWave, *, reason: str | None = None
) -> WaveView:
    """Draw a wave now, or register one drawn elsewhere."""
    reason = audit_log.clean_reason(reason)
    heavy.begin()

    def decide(draft: Draft) -> WaveView:
        if request.subject_ids is None:
            action = "wave.draw"
            wave = design.draw(draft.ledger, draft.cohort(), request.size, request.strategy, request.counts)
        else:
            action = "wave.register"
            subject_ids = [str(subject_id) for subject_id in request.subject_ids]
            wave = design.register(draft.ledger, draft.cohort(), subject_ids, request.random, request.chances)

        def shown(after: Snapshot) -> WaveView:
            return view(after, wave.number, draft.study.role)

        details = {"wave": wave.number, "charts": len(wave.subject_ids), "strategy": wave.strategy}
        return shown(draft.commit(action, details, reason=reason, reply=shown))

    return change(service, actor, study_id, Right.MANAGE, decide)


def close_wave(
    service: Service, actor: Actor, study_id: str, number: int, *, reason: str | None = None
) -> WaveView:
    """Close the open wave early, and draw the next if the study advances by itself."""
    reason = audit_log.clean_reason(reason)

    def closed(after: Snapshot) -> WaveView:
        return view(after, number, "statistician")

    def decide(draft: Draft) -> Snapshot:
        details = {"wave": number, "released": len(draft.ledger.pending)}
        design.close(draft.ledger, number)
        return draft.commit("wave.close", details, reason=reason, reply=closed)

    after = change(service, actor, study_id, Right.MANAGE, decide)
    return closed(advance(service, actor, after).snapshot)
