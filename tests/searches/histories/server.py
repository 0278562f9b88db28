"""Two real servers on one SQLite file, which the histories of a process share."""

import atexit
import tempfile
from contextlib import ExitStack
from pathlib import Path

from multiwave import Client
from multiwave.workflow.core.access import OPERATOR
from multiwave.workflow.upkeep.verification import verify
from tests.support.servers import ADMIN_TOKEN, live_server

REVIEWERS = ("ana", "ben", "cy")
#: `verify` reads the whole audit chain, so a database is replaced after this many histories.
_HISTORIES = 50


class Servers:
    """Changes go to the first. The second has no part in them, so what it gives comes from the database."""

    def __init__(self):
        self._opened = opened = ExitStack()
        self.folder = Path(opened.enter_context(tempfile.TemporaryDirectory()))
        database = str(self.folder / "histories.db")
        first, second = (opened.enter_context(live_server(database, poll_seconds=5)) for _ in range(2))

        def client(server, token):
            return opened.enter_context(Client(server.url, token, retries=0))

        self.api, self.client = first.client(), client(first, ADMIN_TOKEN)
        self.other, self._service = client(second, ADMIN_TOKEN), second.service
        self.reviewers = {name: client(first, first.token(name)) for name in REVIEWERS}
        self.histories = 0

    def verify(self, study_id):
        """The problems that `multiwave verify` would print."""
        return verify(self._service, OPERATOR, study_id=study_id).problems

    def on_disk(self):
        return b"".join(file.read_bytes() for file in self.folder.iterdir() if not file.name.endswith("-shm"))

    def close(self):
        self._opened.close()


_running = []


def servers():
    if _running and _running[0].histories >= _HISTORIES:
        stop()
    if not _running:
        _running.append(Servers())
    _running[0].histories += 1
    return _running[0]


@atexit.register
def stop():
    while _running:
        _running.pop().close()
