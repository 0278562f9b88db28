import shutil
from contextlib import closing

import pytest

from multiwave.api.server import Server
from multiwave.settings import Settings
from multiwave.web import create_site
from multiwave.workflow.startup import open_service
from tests.support.servers import ADMIN_TOKEN, LiveServer


@pytest.fixture
def server(database_url):
    """As the shared fixture, with the pages beside the API."""
    settings = Settings(
        database_url=database_url, admin_token=ADMIN_TOKEN, port=0, poll_seconds=0.1, simulation_workers=1
    )
    with closing(open_service(settings)) as service:
        app, clients = create_site(service), []
        with Server(settings).in_thread(app) as url:
            try:
                yield LiveServer(url, app, service, clients)
            finally:
                for client in clients:
                    client.close()


@pytest.fixture(scope="module")
def browser():
    """The system's Chromium. Playwright's event loop must not outlive the module that uses it."""
    from playwright.sync_api import sync_playwright

    path = shutil.which("chromium") or shutil.which("chromium-browser")
    if path is None:
        pytest.skip("needs Chromium on the PATH (Debian: chromium)")
    with sync_playwright() as playwright:
        launched = playwright.chromium.launch(executable_path=path, args=["--disable-background-networking"])
        with closing(launched):
            yield launched
