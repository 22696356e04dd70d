import pytest

from tests.coordinator.dashboard.browser import CHROMIUM, Tab, chromium
from tests.daemons import Cluster, fetch, wait_for


# Playwright keeps an event loop running in this thread, which other packages' async tests must not meet.
@pytest.fixture(scope="module")
def browser():
    if CHROMIUM is None:
        pytest.skip("needs Chromium")
    with chromium() as launched:
        yield launched


@pytest.fixture
def visit(browser):
    """Opens a daemon's dashboard or a file. No page may complain, or ask for anything from elsewhere."""
    tabs = []

    def open_tab(target, expected=(), **device):
        if isinstance(target, Cluster):
            port = target.coordinator.http_port
            wait_for(lambda: fetch(port, "/healthz")[0] == 200, "the coordinator")
            url = f"http://127.0.0.1:{port}/"
        else:
            url = target.as_uri()
        tabs.append((Tab(browser, url, **device), expected))
        return tabs[-1][0]

    yield open_tab
    for tab, _ in tabs:
        tab.page.close()
    for tab, expected in tabs:
        assert [text for text in tab.complaints if not any(part in text for part in expected)] == []
        assert [url for url in tab.requests if not url.startswith(tab.url)] == []
