import shutil
from contextlib import closing

import pytest

from multiwave.api.server import Server
from multiwave.settings import Settings
from multiwave.web import create_site
from multiwave.workflow.startup import open_service
from tests.support.servers import ADMIN_TOKEN, SECRET_KEY, LiveServer


@pytest.fixture
def standins():
    """Local servers that the service may call. A module that needs some overrides this."""
    return []


@pytest.fixture
def server(database_url, standins):
    """As the shared fixture, with the pages beside the API."""
    settings = Settings(
        database_url=database_url,
        admin_token=ADMIN_TOKEN,
        secret_key=SECRET_KEY,
        port=0,
        poll_seconds=0.1,
        simulation_workers=1,
        outbound_hosts=",".join(standin.host for standin in standins),
        redcap_requests_per_minute=100_000,
    )
    with closing(open_service(settings)) as service:
        app, clients = create_site(service), []
        with Server(settings).in_thread(app) as url:
            try:
                yield LiveServer(url, app, service, clients)
            finally:
                for client in clients:
                    client.close()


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
