"""What a change meant for a study. Listeners hear of it inside the change's own transaction."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime
from typing import Literal

from sqlalchemy import Connection

from multiwave import design
from multiwave.design.reviews.ledger import Ledger
from multiwave.store.ledgers import NO_ESTIMATE

Status = Literal[
    "awaiting-cohort", "awaiting-wave", "reviewing", "to-complete", "no-estimate", "complete", "locked"
]
EventKind = Literal["wave.drawn", "replacement.drawn", "wave.complete", "study.complete"]


@dataclass(frozen=True)
class Event:
    """`subject_ids`, the charts just drawn, is patient data."""

    kind: EventKind
    study_id: str
    at: datetime
    wave: int
    subject_ids: tuple[str, ...] = ()


#: May write to the database and do nothing slow. If it raises, the change is rolled back.
Listener = Callable[[Connection, Event], None]


def status_of(ledger: Ledger | None) -> Status:
    if ledger is None:
        return "awaiting-cohort"
    if ledger.locked:
        return "locked"
    if not design.is_past_last_wave(ledger):
        return "reviewing" if ledger.open_wave else "awaiting-wave"
    if ledger.to_complete:
        return "to-complete"
    return "complete" if ledger.estimable else NO_ESTIMATE


def of_waves(study_id: str, at: datetime, before: Ledger | None, after: Ledger) -> list[Event]:
    """The events that lead from one state of a ledger's waves to the next, in order."""
    old_waves = before.waves if before else []
    added = after.selections[len(before.selections) if before else 0 :]
    events = []
    for wave in after.waves:
        old = old_waves[wave.number - 1] if wave.number <= len(old_waves) else None
        if old is None:
            events.append(Event("wave.drawn", study_id, at, wave.number, tuple(wave.subject_ids)))
        elif replacements := tuple(s.subject_id for s in added if s.wave == wave.number):
            events.append(Event("replacement.drawn", study_id, at, wave.number, replacements))
        if wave.status == "complete" and (old is None or old.status == "open"):
            events.append(Event("wave.complete", study_id, at, wave.number))
    return events


def of_study(study_id: str, at: datetime, before: Ledger | None, after: Ledger) -> list[Event]:
    if design.is_finished(after) and not (before and design.is_finished(before)):
        return [Event("study.complete", study_id, at, len(after.waves))]
    return []
