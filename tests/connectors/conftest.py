import pytest

from tests.support.redcap import Redcap
from tests.support.servers import SECRET_KEY, live_server
from tests.support.standins import Receiver


@pytest.fixture
def redcap():
    with Redcap() as standin:
        yield standin


@pytest.fixture
def receiver():
    with Receiver() as standin:
        yield standin


@pytest.fixture
def outsider():
    """A server that the service is not allowed to call."""
    with Receiver() as standin:
        yield standin


@pytest.fixture
def settings(redcap, receiver):
    return {
        "outbound_hosts": f"{redcap.host}, {receiver.host}",
        "secret_key": SECRET_KEY,
        "retry_seconds": 0.02,
        "poll_seconds": 0.05,
        "redcap_requests_per_minute": 100_000,
    }


@pytest.fixture
def server(request, database_url, settings):
    marker = request.node.get_closest_marker("settings")
    with live_server(database_url, **settings | (marker.kwargs if marker else {})) as live:
        yield live
