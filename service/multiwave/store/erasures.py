"""Removing every trace of one subject from a study's rows. Nothing else ever rewrites them."""

import json
from typing import Any

from sqlalchemy import Connection, select

from multiwave.design.reviews.ledger import ERASED, Ledger
from multiwave.design.reviews.mentions import Mentions
from multiwave.store import audit
from multiwave.store.ledgers import Snapshot, seal, to_json
from multiwave.store.tables import (
    audit_notes,
    readings,
    receipts,
    redcap_charts,
    redcap_links,
    reviews,
    selections,
    waves,
)

#: The parts of an audit note that a person wrote.
_PROSE = ("reason", "name", "question", "help", "from", "to")


def rewrite_ledger(
    connection: Connection, study: Snapshot, ledger: Ledger, revision: str, mentions: Mentions
) -> str | None:
    """Store the other subjects' rows again, as of one `revision`, and give their seal."""
    kept, subject = [], mentions.subject
    for table in (selections, reviews, readings):
        others = select(table).where(table.c.study_id == study.id, table.c.subject_id != subject)
        rows = [dict(row) for row in connection.execute(others.order_by(table.c.position)).mappings()]
        for position, row in enumerate(rows):
            row |= {"position": position, "revision": revision}
            if row.get("replaces") == subject:
                row["replaces"] = ERASED
            if row.get("reason"):
                row["reason"] = mentions.removed_from(row["reason"], "the reason for a change to a review")
        connection.execute(table.delete().where(table.c.study_id == study.id))
        if rows:
            connection.execute(table.insert(), rows)
        kept.append(rows)
    for wave in ledger.waves:
        mine = waves.update().where(waves.c.study_id == study.id, waves.c.number == wave.number)
        connection.execute(mine.values(body=to_json(wave)))
    return seal(study.salt, *kept)


def redact_notes(connection: Connection, study_id: str, mentions: Mentions) -> dict[str, list[str]]:
    """By audit entry, the digests before and after of each note that named the subject."""
    digests = {}
    query = select(audit_notes.c.sequence, audit_notes.c.body).where(audit_notes.c.study_id == study_id)
    for sequence, body in connection.execute(query.order_by(audit_notes.c.sequence)).all():
        redacted = json.dumps(_redacted(json.loads(body), "", mentions))
        if redacted != body:
            connection.execute(
                audit_notes.update().where(audit_notes.c.sequence == sequence).values(body=redacted)
            )
            digests[str(sequence)] = [audit.sha256(body), audit.sha256(redacted)]
    return digests


def _redacted(value: Any, key: str, mentions: Mentions) -> Any:
    """The part of a note that is under this key."""
    if isinstance(value, dict):
        return {name: _redacted(item, name, mentions) for name, item in value.items()}
    if isinstance(value, list):
        return [_redacted(item, key, mentions) for item in value]
    if not isinstance(value, str) or key == "salt":
        return value
    if key == "corrected":
        return ERASED if value == mentions.subject else value
    return mentions.removed_from(value, "the audit log" if key in _PROSE else None)


def forget_copies(connection: Connection, study_id: str, subject: str) -> None:
    """Stored replies hold lists, and a REDCap connection remembers what it last saw."""
    connection.execute(receipts.delete().where(receipts.c.study_id == study_id))
    charts = redcap_charts.c
    connection.execute(
        redcap_charts.delete().where(charts.study_id == study_id, charts.subject_id == subject)
    )
    connection.execute(
        redcap_links.update().where(redcap_links.c.study_id == study_id).values(last_sync=None)
    )
