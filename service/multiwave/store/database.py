"""Connections and transactions."""

import sqlite3
import threading
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import Any

from sqlalchemy import URL, Connection, create_engine, event, exc, make_url

from multiwave.errors import InvalidInput

#: What a database that is down, full or overloaded raises.
OUTAGES = (exc.OperationalError, exc.InterfaceError, exc.TimeoutError)
WAIT_SECONDS = 120


def parse_url(text: str) -> URL:
    """The URL of a database, from a SQLite or Postgres URL in any usual spelling, or a file's path."""
    try:
        url = make_url(text) if "://" in text else URL.create("sqlite", database=text)
    except (exc.ArgumentError, ValueError):
        raise InvalidInput("the database URL is malformed") from None
    backend = url.get_backend_name()
    if backend in ("postgres", "postgresql"):
        return url.set(drivername="postgresql+psycopg")
    if backend != "sqlite":
        raise InvalidInput("the database URL must start with sqlite:/// or postgresql://")
    if not url.database or url.database == ":memory:":
        raise InvalidInput("a SQLite database needs a file, as in sqlite:///multiwave.db")
    return URL.create("sqlite", database=str(Path(url.database).expanduser().absolute()))


class Database:
    """A pool of connections, and the three ways to use one."""

    def __init__(self, url: str, *, create: bool = True) -> None:
        self.url = parse_url(url)
        self.path = Path(self.url.database or "") if self.url.drivername == "sqlite" else None
        options: dict[str, Any] = {"hide_parameters": True, "pool_size": 10, "pool_timeout": WAIT_SECONDS}
        self._writer: AbstractContextManager[object] = nullcontext()
        if self.path is None:
            timeout = {} if "connect_timeout" in self.url.query else {"connect_timeout": 10}
            self.engine = create_engine(self.url, pool_pre_ping=True, connect_args=timeout, **options)
            return
        if not self.path.exists():
            if not create:
                raise InvalidInput(f"there is no database at {self.path}; name one with --database")
            self.path.parent.mkdir(parents=True, exist_ok=True)
            self.path.touch(mode=0o600)
        arguments = {"timeout": WAIT_SECONDS, "isolation_level": None}
        self.engine = create_engine(self.url, max_overflow=-1, connect_args=arguments, **options)
        event.listen(self.engine, "connect", _prepare_sqlite)
        # SQLite makes a waiting writer sleep and poll. Within a process, a lock hands over at once.
        self._writer = threading.Lock()

    def read(self) -> Connection:
        """A connection for statements that need not agree with each other. Use it in `with`."""
        return self.engine.connect()

    @contextmanager
    def snapshot(self) -> Iterator[Connection]:
        """A connection that sees the database as of one moment, and holds up no writer."""
        with self.engine.connect() as connection:
            start = "BEGIN" if self.path else "SET TRANSACTION ISOLATION LEVEL REPEATABLE READ READ ONLY"
            connection.exec_driver_sql(start)
            yield connection

    @contextmanager
    def write(self) -> Iterator[Connection]:
        """A transaction, durable once the block ends. Keep it short: SQLite has one writer at a time."""
        with self._writer, self.engine.begin() as connection:
            if self.path:
                connection.exec_driver_sql("BEGIN IMMEDIATE")
            yield connection

    def scrub(self) -> None:
        """Empty SQLite's write-ahead log, which still holds the old pages of deleted rows."""
        if self.path:
            with self._writer, self.engine.connect() as connection:
                # Writers wait while this does, so it gives up on a long reader such as a backup.
                connection.exec_driver_sql("PRAGMA busy_timeout = 2000")
                try:
                    connection.exec_driver_sql("PRAGMA wal_checkpoint(TRUNCATE)").close()
                finally:
                    connection.exec_driver_sql(f"PRAGMA busy_timeout = {WAIT_SECONDS * 1000}")

    def close(self) -> None:
        self.engine.dispose()

    def __str__(self) -> str:
        return str(self.path or self.url.set(drivername="postgresql", query={}))


def _prepare_sqlite(connection: sqlite3.Connection, _: object) -> None:
    deadline = time.monotonic() + WAIT_SECONDS
    while True:
        try:
            connection.execute("PRAGMA journal_mode = WAL")
            break
        except sqlite3.OperationalError as error:
            # Two processes that open a new file at once get this with no wait from SQLite.
            if error.sqlite_errorcode != sqlite3.SQLITE_BUSY or time.monotonic() > deadline:
                raise
            time.sleep(0.02)
    for setting in ("foreign_keys = ON", "synchronous = FULL", "secure_delete = ON"):
        connection.execute(f"PRAGMA {setting}")
    connection.execute(f"PRAGMA journal_size_limit = {64 * 2**20}")
