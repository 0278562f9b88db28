import shutil
from contextlib import closing

import pytest

from multiwave.web import create_site
from tests.support.servers import SECRET_KEY, live_server


@pytest.fixture
def standins():
    """Local servers that the service may call. A module that needs some overrides this."""
    return []


@pytest.fixture
def server(database_url, standins):
    """As the shared fixture, with the pages beside the API."""
    settings = {
        "secret_key": SECRET_KEY,
        "simulation_workers": 1,
        "outbound_hosts": ",".join(standin.host for standin in standins),
        "redcap_requests_per_minute": 100_000,
    }
    with live_server(database_url, create_site, **settings) as live:
        yield live


@pytest.fixture(scope="package")
def browser():
    """The system's Chromium. Playwright's event loop must not outlive these tests."""
    from playwright.sync_api import sync_playwright

    path = shutil.which("chromium") or shutil.which("chromium-browser")
    if path is None:
        pytest.skip("needs Chromium on the PATH (Debian: chromium)")
    with sync_playwright() as playwright:
        launched = playwright.chromium.launch(executable_path=path, args=["--disable-background-networking"])
        with closing(launched):
            yield launched
