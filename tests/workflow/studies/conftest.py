import pytest

from multiwave import Client, Study
from tests.support.servers import ADMIN_TOKEN, live_server


@pytest.fixture(scope="module")
def shared_server(tmp_path_factory):
    """For tests that keep to their own study."""
    with live_server(str(tmp_path_factory.mktemp("server") / "multiwave.db")) as live:
        yield live


@pytest.fixture
def client(shared_server):
    with Client(shared_server.url, ADMIN_TOKEN) as client:
        yield client


@pytest.fixture(params=["Study", "Client"])
def make(request):
    """Makes a study of a spec and a cohort: in memory, and on a server."""
    return Study if request.param == "Study" else request.getfixturevalue("client").create
