"""The row of a study, and its removal."""

from collections.abc import Mapping

from sqlalchemy import ColumnElement, Connection, Table, and_, bindparam, exists, or_, select

from multiwave.design.reviews.ledger import LEARNED
from multiwave.store.tables import AnyRow, members, metadata, studies, waves

_MEMBERSHIP = and_(members.c.study_id == studies.c.id, members.c.user_id == bindparam("user"))
_BULKY = ("codebook", "strata", "results", "analyses", "salt")

#: Studies without their bulky columns, each with the role in it of the bound `user`, if any.
SUMMARIES = select(
    *(c for c in studies.c if c.name not in _BULKY), members.c.role, members.c.keyring
).outerjoin(members, _MEMBERSHIP)
#: Whether a study has had a learned wave. Within JSON's strings quotes are escaped, so no name can match.
HAS_LEARNED = exists().where(
    waves.c.study_id == studies.c.id, waves.c.body.contains(f'"strategy":"{LEARNED}"')
)
_SUMMARY = SUMMARIES.where(studies.c.id == bindparam("study"))
_WHOLE = select(studies).where(studies.c.id == bindparam("study"))
_HOLD = select(studies.c.revision).where(studies.c.id == bindparam("study"))
_SWAP = studies.update().where(studies.c.id == bindparam("study"), studies.c.revision == bindparam("seen"))


def summary(connection: Connection, study_id: str, user_id: str | None) -> AnyRow | None:
    return connection.execute(_SUMMARY, {"study": study_id, "user": user_id}).first()


def whole(connection: Connection, study_id: str) -> AnyRow | None:
    return connection.execute(_WHOLE, {"study": study_id}).first()


def hold(connection: Connection, study_id: str) -> str | None:
    """Keep other writers off a study until this transaction ends. Returns its revision, if it exists."""
    return connection.scalar(_HOLD.with_for_update(), {"study": study_id})


def swap(connection: Connection, study_id: str, seen: str, values: Mapping[str, object]) -> bool:
    """Update a study only if it is still at the revision `seen`."""
    return connection.execute(_SWAP, {"study": study_id, "seen": seen, **values}).rowcount == 1


def delete(connection: Connection, study_id: str) -> None:
    """Delete a study and every row that refers to it, directly or through another table."""
    owned: dict[Table, ColumnElement[bool]] = {studies: studies.c.id == study_id}
    for table in metadata.sorted_tables:
        links = [
            key.parent.in_(select(key.column).where(owned[key.column.table]))
            for key in table.foreign_keys
            if key.column.table in owned
        ]
        if links:
            owned[table] = or_(*links)
    for table, condition in reversed(owned.items()):
        connection.execute(table.delete().where(condition))
