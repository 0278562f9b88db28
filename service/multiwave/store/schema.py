"""Bringing a database to this release's schema."""

import threading
from functools import cache
from pathlib import Path

from alembic import command
from alembic.config import Config
from alembic.runtime.migration import MigrationContext
from alembic.script import ScriptDirectory
from sqlalchemy import Connection

from multiwave.errors import Conflict
from multiwave.store.database import Database

_POSTGRES_LOCK = 0x4D57_0001
# Alembic keeps the running migration in module globals.
_alembic = threading.Lock()


def _config() -> Config:
    package = Path(__file__).resolve().parents[1]
    # Inside the package in a wheel; beside the source root in a checkout.
    folder = (
        package / "migrations" if (package / "migrations").is_dir() else package.parents[1] / "migrations"
    )
    config = Config()
    config.set_main_option("script_location", str(folder).replace("%", "%%"))
    return config


@cache
def revisions() -> list[str]:
    """Every schema that this release knows, oldest first."""
    return [script.revision for script in ScriptDirectory.from_config(_config()).walk_revisions()][::-1]


def revision_of(connection: Connection) -> str | None:
    """The database's schema, or None if it has none. Refuses one from a later release."""
    revision = MigrationContext.configure(connection).get_current_revision()
    if revision is not None and revision not in revisions():
        raise Conflict(f"the database has schema {revision}, from a later release: upgrade Multiwave")
    return revision


def upgrade(connection: Connection) -> None:
    """Migrate within the caller's transaction. Processes that start together take turns."""
    if connection.dialect.name == "postgresql":
        connection.exec_driver_sql(f"SELECT pg_advisory_xact_lock({_POSTGRES_LOCK})")
    if revision_of(connection) != revisions()[-1]:
        config = _config()
        config.attributes["connection"] = connection
        with _alembic:
            command.upgrade(config, "head")


def migrate(database: Database) -> None:
    """Create or upgrade the schema, wholly or not at all."""
    with database.write() as connection:
        upgrade(connection)


def require_current(connection: Connection) -> None:
    """Refuse a database that would need migrating first."""
    revision = revision_of(connection)
    if revision is None:
        raise Conflict("this is not a Multiwave database; `multiwave migrate` makes one")
    if revision != revisions()[-1]:
        raise Conflict(f"the database has the older schema {revision}; `multiwave migrate` upgrades it")
