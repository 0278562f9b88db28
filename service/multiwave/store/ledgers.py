"""A study's ledger as rows: loading it, and writing only what a change added."""

import hashlib
import hmac
import json
from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import Any, Final, NamedTuple

from pydantic import BaseModel
from sqlalchemy import Connection, bindparam, select

from multiwave.design.cohort.codebook import Codebook
from multiwave.design.cohort.keys import shuffled
from multiwave.design.cohort.strata import Strata
from multiwave.design.reviews.ledger import (
    REGISTERED,
    Amendment,
    Inherited,
    Ledger,
    Reading,
    Review,
    SavedAnalysis,
    Selection,
    Wave,
)
from multiwave.design.spec.study_spec import StudySpec
from multiwave.store import audit, rosters
from multiwave.store.cohorts import CohortInfo
from multiwave.store.tables import AnyRow, amendments, readings, reviews, selections, subject_arrays, waves

#: The status that stands for a ledger that is not `estimable`.
NO_ESTIMATE: Final = "no-estimate"
#: The columns of each table that a seal covers. They never change once written.
SEALED = {
    "selections": ("position", "wave", "subject_id", "replaces"),
    "reviews": ("position", "subject_id", "version", "status", "answers", "reason", "recorded_by"),
    "readings": ("position", "subject_id", "kind", "disputed", "status", "answers", "reason", "recorded_by"),
}


def to_json(model: BaseModel) -> str:
    """Pydantic writes a number that is not finite as null, which it then refuses to read back."""
    return json.dumps(model.model_dump(), separators=(",", ":"))


class StoredWave(NamedTuple):
    body: str
    drawn_at: datetime
    completed_at: datetime | None


@dataclass(frozen=True)
class Snapshot:
    """A study at one revision. Threads share it, so nothing in it may be changed."""

    id: str
    revision: str
    salt: str
    spec: StudySpec
    cohort: CohortInfo | None = None
    ledger: Ledger | None = None
    waves: Sequence[StoredWave] = ()
    versions: Mapping[str, int] = field(default_factory=dict)

    def draft(self, *, appending: bool = False) -> Ledger | None:
        """A copy of the ledger that is safe to change.

        Recording reviews and drawing a wave are `appending`: they alter no selection and no allocation, so
        those need not be copied, which in a long study would be most of their cost.
        """
        old = self.ledger
        if old is None:
            return None
        if appending:
            copies = [
                wave.model_copy(update={"subject_ids": [*wave.subject_ids], "warnings": [*wave.warnings]})
                for wave in old.waves
            ]
            chosen = list(old.selections)
        else:
            copies = [Wave.model_validate_json(wave.body) for wave in self.waves]
            chosen = [copy(selection) for selection in old.selections]
        return replace(
            old,
            waves=copies,
            selections=chosen,
            reviews=dict(old.reviews),
            readings=[*old.readings],
            amendments=[*old.amendments],
        )


def analyses_text(ledger: Ledger) -> str:
    return json.dumps([saved.model_dump() for saved in ledger.analyses])


def analyses_seal(salt: str, text: str | None) -> str | None:
    """Of the saved analyses as they are stored, if there are any."""
    return None if text in (None, "[]") else hashlib.sha256(f"{salt}{text}".encode()).hexdigest()


def load(connection: Connection, study: AnyRow) -> Snapshot:
    """The study of a row of `studies`. The connection must be the snapshot that the row came from."""
    spec = StudySpec.model_validate_json(study.spec)
    if study.cohort is None:
        return Snapshot(study.id, study.revision, study.salt, spec)
    w, s, r = waves.c, selections.c, reviews.c
    query = select(w.body, w.drawn_at, w.completed_at).where(w.study_id == study.id).order_by(w.number)
    stored = [StoredWave(*row) for row in connection.execute(query)]
    chosen = select(s.wave, s.subject_id, s.replaces, s.released, s.skips, s.chance).filter_by(
        study_id=study.id
    )
    reported = select(r.subject_id, r.version, r.status, r.answers, r.recorded_by).where(
        r.study_id == study.id
    )
    history = connection.execute(reported.order_by(r.position)).all()
    answers = json.loads(f"[{','.join(row[3] for row in history)}]")
    made = select(amendments.c.body).filter_by(study_id=study.id).order_by(amendments.c.number)
    ledger = Ledger(
        spec=spec,
        codebook=Codebook.model_validate_json(study.codebook),
        strata=Strata.model_validate_json(study.strata),
        waves=[Wave.model_validate_json(wave.body) for wave in stored],
        selections=[
            Selection(wave, subject, replaces, released, tuple(json.loads(skips)) if skips else (), chance)
            for wave, subject, replaces, released, skips, chance in connection.execute(
                chosen.order_by(s.position)
            )
        ],
        reviews={
            row[0]: Review(row[2], values, row[4], row[1])
            for row, values in zip(history, answers, strict=True)
        },
        locked=study.locked,
        readings=[
            Reading(row.subject_id, row.kind, review_of(row), row.disputed)
            for row in connection.execute(select(readings).filter_by(study_id=study.id).order_by("position"))
        ],
        amendments=[Amendment.model_validate_json(body) for body in connection.scalars(made)],
        results=json.loads(study.results or "{}"),
        analyses=_analyses(connection, study),
        estimable=study.status != NO_ESTIMATE,
    )
    if (wave := ledger.open_wave) and wave.strategy in REGISTERED:
        # Earlier releases kept the sender's order.
        wave.subject_ids = shuffled(spec.seed, wave.subject_ids)
        stored[-1] = stored[-1]._replace(body=to_json(wave))
    cohort = CohortInfo.model_validate_json(study.cohort)
    versions = {row[0]: row[1] for row in history}
    return Snapshot(study.id, study.revision, study.salt, spec, cohort, ledger, stored, versions)


def _analyses(connection: Connection, study: AnyRow) -> tuple[SavedAnalysis, ...]:
    """Earlier releases did not store what an analysis inherited. The audit log has the spec of that time."""
    analyses = tuple(map(SavedAnalysis.model_validate, json.loads(study.analyses or "[]")))
    if lacking := [saved for saved in analyses if saved.inherited is None]:
        specs = audit.specs_at_saving(connection, study.id)
        for saved in (saved for saved in lacking if saved.name in specs):
            saved.inherited = Inherited.of(StudySpec.model_validate(specs[saved.name]))
    return analyses


def review_of(row: AnyRow) -> Review:
    """A row of `reviews` or `readings`."""
    return Review(row.status, json.loads(row.answers), row.recorded_by, row.version)


class Difference:
    """The rows that turn a stored ledger into a changed one, worked out before any lock is taken."""

    def __init__(
        self,
        before: Snapshot,
        ledger: Ledger,
        *,
        revision: str,
        at: datetime,
        by: str,
        reason: str | None,
        shown: Mapping[str, str],
    ) -> None:
        self._before = before
        old = before.ledger or Ledger(ledger.spec, ledger.codebook, ledger.strata)
        common = {"study_id": before.id, "revision": revision}

        self.waves = []
        for index, wave in enumerate(ledger.waves):
            was = before.waves[index] if index < len(before.waves) else StoredWave("", at, None)
            completed_at = (was.completed_at or at) if wave.status == "complete" else None
            same = index < len(old.waves) and vars(wave) == vars(old.waves[index])
            self.waves.append(StoredWave(was.body if same else to_json(wave), was.drawn_at, completed_at))

        self._flipped = [
            {"study": before.id, "place": position, **_changeable(new)}
            for position, (kept, new) in enumerate(zip(old.selections, ledger.selections, strict=False))
            if kept is not new and kept != new
        ]
        self._selections = [
            {"position": position, "wave": s.wave, "subject_id": s.subject_id, "replaces": s.replaces}
            | {"chance": s.chance, "shown": shown.get(s.subject_id), **_changeable(s), **common}
            for position, s in enumerate(ledger.selections[len(old.selections) :], len(old.selections))
        ]

        self.versions = dict(before.versions)
        self._reviews: list[dict[str, Any]] = []
        written = sum(before.versions.values())
        for subject_id, review in ledger.reviews.items():
            previous = old.reviews.get(subject_id)
            if review is not previous and review != previous:
                corrects = previous is not None and not review.completes(previous)
                version = self.versions[subject_id] = self.versions.get(subject_id, 0) + 1
                ledger.reviews[subject_id] = replace(review, by=review.by or by, version=version)
                self._reviews.append(
                    {"position": written + len(self._reviews), "subject_id": subject_id, "version": version}
                    | {"status": review.status, "answers": json.dumps(review.values)}
                    | {
                        "reason": reason if corrects else None,
                        "recorded_by": review.by or by,
                        "recorded_at": at,
                    }
                    | common
                )
        self._readings = [
            {"position": position, "subject_id": r.subject_id, "kind": r.kind, "disputed": r.disputed}
            | {"version": r.review.version, "status": r.review.status, "answers": json.dumps(r.review.values)}
            | {"reason": reason if r.kind == "settled" or r.review.version > 1 else None}
            | {"recorded_by": r.review.by or by, "recorded_at": at, **common}
            for position, r in enumerate(ledger.readings[len(old.readings) :], len(old.readings))
        ]
        self.seal = seal(before.salt, self._selections, self._reviews, self._readings)

    def write(self, connection: Connection) -> None:
        study_id, stored = self._before.id, self._before.waves
        for number, wave in enumerate(self.waves, 1):
            if number > len(stored):
                connection.execute(_ADD_WAVE, {"study_id": study_id, "number": number, **wave._asdict()})
            elif wave != stored[number - 1]:
                connection.execute(_SET_WAVE, {"study": study_id, "place": number, **wave._asdict()})
        for statement, rows in (
            (_SET_SELECTION, self._flipped),
            (_ADD_SELECTION, self._selections),
            (_ADD_REVIEW, self._reviews),
            (_ADD_READING, self._readings),
        ):
            if rows:
                connection.execute(statement, rows)


def _changeable(selection: Selection) -> dict[str, object]:
    return {"released": selection.released, "skips": json.dumps(selection.skips) if selection.skips else None}


_ADD_WAVE, _ADD_SELECTION, _ADD_REVIEW = waves.insert(), selections.insert(), reviews.insert()
_ADD_READING = readings.insert()
_SET_WAVE = waves.update().where(waves.c.study_id == bindparam("study"), waves.c.number == bindparam("place"))
_SET_SELECTION = selections.update().where(
    selections.c.study_id == bindparam("study"), selections.c.position == bindparam("place")
)


def seal(
    salt: str,
    selected: Sequence[Mapping[Any, Any]],
    reviewed: Sequence[Mapping[Any, Any]],
    read: Sequence[Mapping[Any, Any]],
) -> str | None:
    """A keyed digest of the selections, reviews and readings that one revision added, for its audit entry."""
    if not (selected or reviewed or read):
        return None
    content = [
        [[row[name] for name in SEALED["selections"]] for row in selected],
        [[row[name] for name in SEALED["reviews"]] for row in reviewed],
        *([row["position"], row["chance"]] for row in selected if row["chance"] is not None),
        *([row[name] for name in SEALED["readings"]] for row in read),
    ]
    return hmac.new(salt.encode(), json.dumps(content).encode(), hashlib.sha256).hexdigest()


def stored_seals(connection: Connection, study: Snapshot) -> dict[str, str | None]:
    """By revision, the seal of the rows as they are now."""
    added: dict[str, tuple[list[Any], list[Any], list[Any]]] = {}
    for side, table in enumerate((selections, reviews, readings)):
        query = select(table).where(table.c.study_id == study.id).order_by(table.c.position)
        for row in connection.execute(query).mappings():
            added.setdefault(row["revision"], ([], [], []))[side].append(row)
    return {revision: seal(study.salt, *rows) for revision, rows in added.items()}


def clear(connection: Connection, study_id: str) -> None:
    """Forget the waves drawn from a cohort that is being replaced."""
    for table in (selections, waves, subject_arrays, amendments, *rosters.TABLES):
        connection.execute(table.delete().where(table.c.study_id == study_id))
