"""A throwaway Postgres cluster, started from the installed binaries."""

import itertools
import os
import shutil
import subprocess
import tempfile
from contextlib import closing
from pathlib import Path

import psycopg

from multiwave.store import schema
from multiwave.store.database import Database


def find_binaries():
    """The folder that holds initdb, or None. Debian keeps it off the PATH."""
    found = shutil.which("initdb") or max(Path("/usr/lib/postgresql").glob("*/bin/initdb"), default=None)
    return found and Path(found).resolve().parent


class Postgres:
    """Listens only on a socket in its own folder, so clusters of parallel tests never meet."""

    def __init__(self, binaries):
        self._binaries = binaries
        self._folder = Path(tempfile.mkdtemp(prefix="multiwave-pg-"))
        self._numbers = itertools.count(1)
        # Postgres refuses to run as root.
        self._user = "nobody" if os.geteuid() == 0 else None
        if self._user:
            shutil.chown(self._folder, self._user)
        self._run(
            "initdb", "--username=multiwave", "--auth=trust", "--encoding=UTF8", "--no-locale", "--no-sync"
        )
        with (self._folder / "data" / "postgresql.conf").open("a") as settings:
            # No test cuts the power, so the operating system's cache is durable enough.
            settings.write(
                f"listen_addresses = ''\nunix_socket_directories = '{self._folder}'\nfsync = off\n"
            )
            settings.write("timezone = 'Pacific/Auckland'\n")
        self.start()
        self._execute("CREATE DATABASE migrated")
        with closing(Database(self._url("migrated"))) as database:
            schema.migrate(database)

    def new_database(self, *, migrated=True):
        """The URL of a database of its own."""
        name = f"test_{next(self._numbers)}"
        self._execute(f"CREATE DATABASE {name}" + (" TEMPLATE migrated" if migrated else ""))
        return self._url(name)

    def start(self):
        self._run("pg_ctl", "start", "--wait", f"--log={self._folder / 'log'}")

    def crash(self):
        """Stop with no checkpoint, so that the next start must recover."""
        self._run("pg_ctl", "stop", "--wait", "--mode=immediate")

    def close(self):
        self.crash()
        shutil.rmtree(self._folder)

    def _url(self, name):
        return f"postgresql://multiwave@/{name}?host={self._folder}&port=5432"

    def _execute(self, statement):
        with psycopg.connect(self._url("postgres"), autocommit=True) as connection:
            connection.execute(statement)

    def _run(self, program, *arguments):
        command = [self._binaries / program, f"--pgdata={self._folder / 'data'}", *arguments]
        environment = {name: value for name, value in os.environ.items() if not name.startswith("PG")}
        done = subprocess.run(
            command, user=self._user, cwd=self._folder, env=environment, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stdout + done.stderr
