"""The console in real Chromium, against a real cluster. Each test file has a cluster of its own.

axe-core comes from `npm ci` in controller/console.
"""

import shutil
from collections.abc import Callable, Iterator

import pytest
from cluster import DEMO, Cluster
from playwright.sync_api import Browser, expect, sync_playwright

pytest.register_assert_rewrite("tab")
from tab import Tab  # noqa: E402

ONLY_LOOPBACK = ["--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
expect.set_options(timeout=30_000)


@pytest.fixture(scope="module")
def cluster(
    request: pytest.FixtureRequest, tmp_path_factory: pytest.TempPathFactory
) -> Iterator[Cluster]:
    """One node with the demo, unless the test file has other options in CLUSTER."""
    cluster = Cluster(tmp_path_factory.mktemp("site"))
    try:
        cluster.up(getattr(request.module, "CLUSTER", f"--nodes 1 --scenario {DEMO}"))
        yield cluster
    finally:
        cluster.cxp("cluster down --dir lab")


@pytest.fixture(scope="session")
def browser() -> Iterator[Browser]:
    with sync_playwright() as playwright:
        chromium = shutil.which("chromium")
        yield playwright.chromium.launch(executable_path=chromium, args=ONLY_LOOPBACK)


@pytest.fixture
def visit(browser: Browser) -> Iterator[Callable[..., Tab]]:
    """Opens a link in a browser of its own. No page may throw, alert, or call another host."""
    contexts = []
    wrongs: list[object] = []

    def open_tab(url: str, **options: object) -> Tab:
        origin = url.split("#")[0]
        context = browser.new_context(timezone_id="Europe/Berlin", **options)
        contexts.append(context)
        context.on("weberror", lambda it: wrongs.append(it.error))
        context.on("dialog", lambda it: wrongs.append(it.message))
        context.on("request", lambda it: it.url.startswith(origin) or wrongs.append(it.url))
        page = context.new_page()
        page.goto(url)
        return Tab(page)

    yield open_tab
    for context in contexts:
        context.close()
    assert wrongs == []


@pytest.fixture
def log_in(cluster: Cluster, visit: Callable[..., Tab]) -> Callable[..., Tab]:
    """Opens the console, perhaps at an address such as "#book", and logs in with a token."""

    def open_tab(identity: str, address: str = "", **options: object) -> Tab:
        tab = visit(f"{cluster.url}/{address}", **options)
        tab.log_in(cluster.token(identity))
        return tab

    return open_tab
