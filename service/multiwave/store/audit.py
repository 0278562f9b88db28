"""The audit log: one hash chain for the whole service.

An entry's hash covers its fields and the hash before it. Whatever may hold a patient value goes in
a note beside the chain, which holds only the note's salted digest.
"""

import hashlib
import json
import secrets
from collections.abc import Mapping, Sequence
from typing import Any

from sqlalchemy import Connection, select

from multiwave.store.tables import AnyRow, audit, audit_head, audit_notes, now, studies

GENESIS = "0" * 64
#: The acts that rewrite a study's rows and notes, and seal them again.
ERASURES = ("subject.erase", "mentions.erase")

_HEAD = select(audit_head.c.sequence, audit_head.c.hash)
_TAKE_HEAD = _HEAD.with_for_update()
_MOVE_HEAD = audit_head.update()
_APPEND = audit.insert()
_WITH_NOTES = (
    select(audit, audit_notes.c.body.label("note"))
    .outerjoin(audit_notes, audit_notes.c.sequence == audit.c.sequence)
    .order_by(audit.c.sequence)
)


def sha256(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()


def _hash(previous: str, entry: Mapping[Any, Any]) -> str:
    rest = ("actor", "action", "study_id", "request_id", "details", "note_digest")
    at = entry["at"].isoformat(timespec="microseconds")
    return sha256(json.dumps([previous, entry["sequence"], at, *(entry[name] for name in rest)]))


def append(
    connection: Connection,
    *,
    actor: str,
    action: str,
    study_id: str | None,
    request_id: str | None,
    details: Mapping[str, object],
    note: Mapping[str, object],
    note_outlives_study: bool = False,
) -> None:
    """Add an entry. Call it late in a transaction: other writers wait from here until the commit."""
    head = connection.execute(_TAKE_HEAD).one()
    body = json.dumps({**note, "salt": secrets.token_hex(16)}) if note else None
    entry = {
        "sequence": head.sequence + 1,
        "at": now(),
        "actor": actor,
        "action": action,
        "study_id": study_id,
        "request_id": request_id,
        "details": json.dumps(details),
        "note_digest": body and sha256(body),
    }
    entry["hash"] = _hash(head.hash, entry)
    connection.execute(_APPEND, entry)
    connection.execute(_MOVE_HEAD, {"sequence": entry["sequence"], "hash": entry["hash"]})
    if body:
        owner = None if note_outlives_study else study_id
        connection.execute(
            audit_notes.insert(), {"sequence": entry["sequence"], "study_id": owner, "body": body}
        )


def page(
    connection: Connection,
    study_id: str | None,
    *,
    after: int,
    before: int | None,
    limit: int,
    by: str = "",
    action: str = "",
) -> Sequence[AnyRow]:
    """The first `limit` entries after `after`, or, given `before`, the last ones before it. Oldest first."""
    query = _WITH_NOTES.where(audit.c.sequence > after).limit(limit)
    for column, wanted in ((audit.c.study_id, study_id), (audit.c.actor, by), (audit.c.action, action)):
        if wanted:
            query = query.where(column == wanted)
    if before is None:
        return connection.execute(query).all()
    query = query.where(audit.c.sequence < before).order_by(None).order_by(audit.c.sequence.desc())
    return connection.execute(query).all()[::-1]


def latest(connection: Connection, study_id: str, actions: Sequence[str]) -> AnyRow | None:
    """A study's most recent entry for any of `actions`."""
    query = select(audit).where(audit.c.study_id == study_id, audit.c.action.in_(actions))
    return connection.execute(query.order_by(audit.c.sequence.desc()).limit(1)).first()


def specs_at_saving(connection: Connection, study_id: str) -> dict[str, Any]:
    """By the name of each analysis that has been saved, the study's spec at the time."""
    acts = audit.c.action.in_(["study.create", "study.amend", "analysis.save"])
    found, spec = {}, None
    for row in connection.execute(_WITH_NOTES.where(audit.c.study_id == study_id, acts)):
        note = json.loads(row.note or "{}")
        if row.action != "analysis.save":
            spec = note.get("spec")
        elif spec and "name" in note:
            found[note["name"]] = spec
    return found


def _redactions(connection: Connection) -> dict[int, list[list[str]]]:
    """By entry, the digests of its note before and after each erasure that took an ID out of it."""
    found: dict[int, list[list[str]]] = {}
    erasures = select(audit.c.details).where(audit.c.action.in_(ERASURES)).order_by(audit.c.sequence)
    for details in connection.scalars(erasures):
        for sequence, digests in json.loads(details)["notes"].items():
            found.setdefault(int(sequence), []).append(digests)
    return found


def check(connection: Connection, anchor: str | None = None) -> tuple[int, str, list[str]]:
    """The chain's length, its last hash and what is wrong with it. `anchor` is a hash it must hold."""
    living = set(connection.scalars(select(studies.c.id)))
    length, previous, problems = 0, GENESIS, []
    redactions = _redactions(connection)
    anchored = anchor in (None, GENESIS)
    for row in connection.execute(_WITH_NOTES.execution_options(yield_per=2000)):
        if row.sequence != length + 1:
            problems.append(f"audit entries {length + 1} to {row.sequence - 1} are missing")
        elif row.hash != _hash(previous, row._mapping):
            problems.append(f"audit entry {row.sequence} has been altered")
        deleted = row.note is None and row.study_id is not None and row.study_id not in living
        expected = row.note_digest
        for before, after in redactions.get(row.sequence, []):
            expected = after if before == expected else expected
        if not deleted and (row.note and sha256(row.note)) != expected:
            problems.append(f"the note of audit entry {row.sequence} has been altered or removed")
        length, previous = row.sequence, row.hash
        anchored = anchored or row.hash == anchor
    head = connection.execute(_HEAD).first()
    if head is None or tuple(head) != (length, previous):
        problems.append(f"the audit log ends at entry {length}, which is not the last one written")
    if not anchored:
        problems.append("no audit entry has the expected hash: the log has been cut short or rewritten")
    return length, previous, problems
