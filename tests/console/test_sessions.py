"""Logging in and out, and what a session may see and do."""

from cluster import OPERATOR
from playwright.sync_api import expect


def send(tab, method, path, body=None, **headers):
    """A call with the tab's session, from outside the page."""
    token = tab.page.evaluate("JSON.parse(sessionStorage.session).token")
    headers = {"authorization": f"Bearer {token}", **headers}
    url = tab.page.url.split("#")[0] + path
    return tab.page.request.fetch(url, method=method, data=body, headers=headers)


def login_link(cluster, name):
    cluster.cxp(f"pki issue client:{name} --ca lab/pki --out {name}.toml")
    return cluster.cxp("console", name)["url"]


def test_a_session_needs_a_fresh_link_its_own_site_and_a_valid_identity(cluster, visit):
    link = login_link(cluster, "leaver")
    tab = visit(link)
    expect(tab.page.get_by_text("client:leaver")).to_be_visible()
    assert "login" not in tab.page.url
    expect(visit(link).main).to_contain_text("has been used")
    assert tab.page.context.cookies() == []
    assert send(tab, "POST", "api/survey", {}, authorization="").status == 401
    assert send(tab, "POST", "api/survey", {}, **{"sec-fetch-site": "cross-site"}).status == 403
    cluster.cxp("pki revoke client:leaver")
    expect(tab.heading).to_have_text("Log in")


def test_a_login_link_leads_to_the_page_that_was_asked_for(cluster, visit):
    tab = visit(f"{cluster.url}/#ports")
    expect(tab.heading).to_have_text("Log in")
    second = tab.page.context.new_page()
    second.goto(login_link(cluster, "guest"))
    expect(second.get_by_role("heading", level=1)).to_have_text("Ports")


def test_the_routes_under_api_serve_a_session_until_it_logs_out(cluster, visit):
    tab = visit(login_link(cluster, "script"))
    expect(tab.heading).to_have_text("Reservations")
    request = {"src": "linx", "dst": "nyiix", "bandwidth_kbps": 1000, "max_latency_us": 300_000}
    assert send(tab, "POST", "api/quote", {"request": request}).json()["quotes"]
    assert send(tab, "POST", "api/request", {"request": request}).ok
    [booked] = send(tab, "POST", "api/search", {}).json()["reservations"]
    change = {"id": booked["id"], "bandwidth_kbps": 2000}
    assert send(tab, "POST", "api/modify", change).ok
    inspected = send(tab, "POST", "api/inspect", {"id": booked["id"]}).json()
    assert inspected["reservation"]["request"]["bandwidth_kbps"] == 2000
    assert send(tab, "POST", "api/release", {"id": booked["id"]}).ok

    with tab.page.expect_response("**/api/logout") as logout:
        tab.page.get_by_role("button", name="Log out").click()
    headers = {"authorization": logout.value.request.headers["authorization"]}
    assert tab.page.request.get(f"{cluster.url}/v1/me", headers=headers).status == 401


def test_a_client_sees_nothing_of_another(cluster, log_in):
    theirs = cluster.book("client:acme", "linx", "nyiix", name="secret")["id"]
    cluster.book("client:rival", "linx", "six", name="own")
    assert cluster.call("client:acme", f"GET /v1/paths/{theirs}/samples")["is_recorded"]
    tab = log_in("client:rival", "#reservations?ended=yes")
    expect(tab.main.get_by_role("link")).to_have_text(["own"])
    paths = [
        f"v1/paths/{it}/{what}" for it in [theirs, "secret"] for what in ["history", "samples"]
    ]
    assert [send(tab, "GET", path).status for path in paths] == [404] * 4
    assert [send(tab, "GET", path).status for path in ["v1/health", "v1/search/events"]] == [
        403
    ] * 2
    assert send(tab, "GET", "v1/network").json()["bundles"] == []
    assert send(log_in("isp:64512"), "GET", f"v1/paths/{theirs}/samples").status == 404

    tab = log_in(OPERATOR, "#reservations")
    tab.fill({"Search": "ACME nyiix"})
    expect(tab.main.get_by_role("link")).to_have_text(["secret"])


def test_a_read_only_token_shows_no_changes_and_ends_when_it_is_revoked(cluster, log_in, visit):
    owner = log_in("isp:64513", "#tokens")
    owner.act("Make a token", "Make the token", {"Note": "wall screen", "It may only read": True})
    token = owner.main.get_by_label("New token").inner_text()
    tab = visit(cluster.url)
    tab.fill({"Token or login link": token[:-1]})
    tab.press("Log in")
    expect(tab.main).to_contain_text("no such token")
    tab.log_in(token)
    expect(tab.rows("Pathlets")).to_have_count(12)
    expect(tab.main.get_by_role("button")).to_have_count(0)

    owner.rows("Tokens", "wall screen").get_by_role("button").click()
    owner.confirm("Revoke")
    expect(tab.heading).to_have_text("Log in")
