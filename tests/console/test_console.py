"""The web console in real Chromium, against a real cluster. CXP names the binary to test."""

import json
import os
import re
import shutil
import subprocess
from pathlib import Path

import pytest
from playwright.sync_api import expect, sync_playwright

ROOT = Path(__file__).parents[2]
BUILT = Path(os.environ.get("CARGO_TARGET_DIR", ROOT / "target")) / "debug/cxp-under-test"
MARKUP = "<script>alert(1)</script>"
expect.set_options(timeout=30_000)


@pytest.fixture(scope="module")
def cxp(tmp_path_factory):
    folder, binary = tmp_path_factory.mktemp("site"), Path(os.environ.get("CXP", BUILT)).resolve()

    def run(line, who="lab/operator"):
        command = [binary, "--json", "--profile", f"{who}.toml", *line.split()]
        return json.loads(subprocess.check_output(command, cwd=folder))

    try:
        run(f"cluster up --dir lab --scenario {ROOT}/examples/demo")
        for name in ["acme", "rival", "leaver"]:
            run(f"pki issue client:{name} --ca lab/pki --out {name}.toml")
        yield run
    finally:
        run("cluster down --dir lab")


@pytest.fixture(scope="module")
def browser():
    only_loopback = [
        "--no-proxy-server",
        "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    ]
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(
            executable_path=shutil.which("chromium"), args=only_loopback
        )


@pytest.fixture
def visit(browser):
    """Opens a link in a browser of its own. No page may throw, alert, or call another host."""
    contexts, wrongs = [], []

    def open_page(url):
        contexts.append(browser.new_context())
        page, origin = contexts[-1].new_page(), url.split("#")[0]
        page.on("pageerror", wrongs.append)
        page.on("dialog", lambda it: it.accept() if it.type == "confirm" else wrongs.append(it))
        page.on("request", lambda it: it.url.startswith(origin) or wrongs.append(it.url))
        page.goto(url)
        return page

    yield open_page
    for context in contexts:
        context.close()
    assert wrongs == []


def post(page, name, asked, **headers):
    """A call with the page's session, from outside it."""
    token = page.evaluate("JSON.parse(sessionStorage.session).token")
    headers = {"authorization": f"Bearer {token}", **headers}
    return page.request.post(f"{page.url.split('#')[0]}api/{name}", data=asked, headers=headers)


def test_a_path_is_booked_by_keyboard_drawn_and_seen_to_move(cxp, visit):
    terms = "--asn 64512 --from ams-ix --to jpnap --bandwidth 10G --latency 75ms --price 9"
    cxp(f"pathlet advertise --id {MARKUP} {terms}")
    page = visit(cxp("console", "acme")["url"])
    page.get_by_role("link", name="Book").press("Enter")
    page.get_by_label("From").focus()
    for key in [*"ams-ix", "Tab", *"jpnap"]:
        page.keyboard.press(key)
    page.get_by_label("Latency bound").press("Enter")
    expect(page.get_by_role("cell", name=MARKUP)).to_be_visible()
    expect(page.get_by_role("img", name="Price against latency")).to_be_visible()
    page.get_by_role("button", name="Book at 75").press("Enter")

    route, legs = page.locator(".map .route"), page.get_by_role("table").first
    expect(page.get_by_text("active", exact=True)).to_be_visible()
    expect(route).to_have_text("ams-ix → jpnap")
    expect(legs).to_contain_text(MARKUP)
    drawn = route.get_attribute("d")

    cxp(f"pathlet withdraw {MARKUP}")
    expect(route).to_have_text(re.compile("ams-ix → .+ → jpnap"))
    expect(legs).not_to_contain_text(MARKUP)
    assert route.get_attribute("d") != drawn

    page.get_by_role("button", name="Release").press("Enter")
    expect(page.get_by_text("released", exact=True)).to_be_visible()


def test_a_client_sees_nothing_of_another(cxp, visit):
    terms = "path request --from linx --bandwidth 1M --latency 300ms --to"
    theirs, own = cxp(f"{terms} nyiix", "acme")["id"], cxp(f"{terms} six", "rival")["id"]
    page = visit(cxp("console", "rival")["url"])
    page.get_by_role("link", name="Reservations").click()
    page.get_by_label("Also ended ones").check()
    expect(page.locator("main").get_by_role("link")).to_have_text([own[:8]])
    expect(page.get_by_role("link", name="Health")).to_have_count(0)
    answers = [post(page, name, {"id": theirs}).status for name in ["inspect", "release", "health"]]
    assert answers == [404, 404, 403]
    assert post(page, "survey", {}).json()["bundles"] == []

    page = visit(cxp("console")["url"])
    page.get_by_role("link", name="Reservations").click()
    page.get_by_label("Search").fill("ACME nyiix")
    expect(page.locator("main").get_by_role("link")).to_have_text([theirs[:8]])


def test_an_operator_sees_every_view_in_both_themes(cxp, visit):
    window = "--start 2040-01-01T00:00:00Z --end 2040-01-02T00:00:00Z"
    cxp(f"maintenance announce --ixp sgix {window} --note {MARKUP}")
    cxp("reconfigure")
    page = visit(cxp("console")["url"])
    views = {
        "Calendar": MARKUP,
        "Health": "10 of 10",
        "Rounds": "complete",
        "Network": "10 exchanges",
    }
    for view, words in views.items():
        page.get_by_role("link", name=view).click()
        expect(page.locator("main")).to_contain_text(words)
    for scheme in ["dark", "light"]:
        page.get_by_role("button", name="Light or dark").click()
        expect(page.locator("html")).to_have_css("color-scheme", scheme)


def test_a_session_needs_a_fresh_link_its_own_site_and_a_valid_identity(cxp, visit):
    link = cxp("console", "leaver")["url"]
    page = visit(link)
    expect(page.get_by_text("client:leaver")).to_be_visible()
    expect(visit(link).get_by_text("has been used")).to_be_visible()
    assert page.context.cookies() == []
    assert post(page, "survey", {}, authorization="").status == 401
    assert post(page, "survey", {}, **{"sec-fetch-site": "cross-site"}).status == 403
    cxp("pki revoke client:leaver")
    expect(page.get_by_role("heading", name="Log in")).to_be_visible()
