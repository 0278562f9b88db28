from contextlib import closing
from pathlib import Path

import pytest

SHARED = Path(__file__).resolve().parents[2] / "shared"

pytest.register_assert_rewrite("tests.support")


@pytest.fixture(scope="session")
def shared():
    """The folder of outside data beside the checkout."""
    if not (SHARED / "data").is_dir():
        pytest.skip("needs the outside data in ../shared, which is not part of the project")
    return SHARED


@pytest.fixture(scope="session")
def postgres():
    """A real Postgres, one for each pytest process."""
    from tests.support.postgres import Postgres, find_binaries

    binaries = find_binaries()
    if binaries is None:
        pytest.skip("needs the Postgres server binaries (Debian: postgresql)")
    with closing(Postgres(binaries)) as cluster:
        yield cluster


@pytest.fixture(params=["sqlite", "postgres"])
def database_url(request, tmp_path):
    """A new database of each kind. `@pytest.mark.sqlite_only` keeps a test to the first."""
    if request.param == "postgres":
        return request.getfixturevalue("postgres").new_database()
    return f"sqlite:///{tmp_path / 'multiwave.db'}"


@pytest.fixture
def server(request, database_url):
    """A real server on a thread. `@pytest.mark.settings(name=value)` changes its settings."""
    from tests.support.servers import live_server

    marker = request.node.get_closest_marker("settings")
    with live_server(database_url, **(marker.kwargs if marker else {})) as live:
        yield live


@pytest.fixture
def api(server):
    """The administrator's client."""
    return server.client()


@pytest.fixture
def study(api):
    """A study of 600 subjects whose first wave, of 40, is open."""
    from tests.support.studies import RemoteStudy

    return RemoteStudy.start(api)


def pytest_addoption(parser):
    parser.addoption("--examples", type=int, default=6, help="generated requests for each API operation")


def pytest_configure(config):
    config.addinivalue_line("markers", "sqlite_only: the database has no bearing on this test")
    config.addinivalue_line("markers", "settings(**fields): settings for the server fixture")


def pytest_collection_modifyitems(items):
    def needless(item):
        kind = getattr(item, "callspec", None) and item.callspec.params.get("database_url")
        return kind == "postgres" and item.get_closest_marker("sqlite_only")

    items[:] = [item for item in items if not needless(item)]
