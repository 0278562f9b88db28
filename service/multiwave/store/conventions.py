"""How a study's variables and IDs are known elsewhere."""

from typing import Literal

from sqlalchemy import Connection, select

from multiwave.store.tables import conventions

Name = Literal["redcap_mapping", "identifier_system"]


def get(connection: Connection, study_id: str, name: Name) -> str | None:
    return connection.scalar(select(conventions.c[name]).where(conventions.c.study_id == study_id))


def put(connection: Connection, study_id: str, name: Name, value: str | None) -> None:
    """The caller must hold the study."""
    update = conventions.update().where(conventions.c.study_id == study_id)
    if not connection.execute(update.values({name: value})).rowcount:
        connection.execute(conventions.insert(), {"study_id": study_id, name: value})
