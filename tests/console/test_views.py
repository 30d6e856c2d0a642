"""What holds for every view: access for all, a phone's width, links, and text that stays text."""

import re
import time

import pytest
from cluster import OPERATOR
from playwright.sync_api import expect

MARKUP = "<img/src=x/onerror=alert(1)>"
# A name may have no slash.
NAME = "<b>" + "long" * 28
CLIENT = "client:acme"
ISP = "isp:64512"
PHONE = {"viewport": {"width": 360, "height": 740}, "color_scheme": "dark", "has_touch": True}


@pytest.fixture(scope="module", autouse=True)
def business(cluster):
    """Rows for the views, with markup wherever a user can put text."""
    exchange = {"id": MARKUP, "name": MARKUP, "location": {"latitude": 0, "longitude": 60}}
    cluster.call(OPERATOR, "POST /v1/exchanges", {"exchanges": [exchange]})
    cluster.advertise(MARKUP, 64512, "ams-ix", "jpnap", tariff={"micros_per_mbps": 1_000_000})
    cluster.book(CLIENT, "ams-ix", "jpnap", name=NAME, customer=NAME, max_hops=1)
    tomorrow = int(1e6 * (time.time() + 86400))
    window = {"start_unix_us": tomorrow, "end_unix_us": tomorrow + 3600 * 10**6}
    cluster.book(CLIENT, "linx", "nyiix", name="later", **window)
    maintenance = {"pathlet_id": "albatross.linx.ams-ix", "note": MARKUP, **window}
    cluster.call(ISP, "POST /v1/maintenance", {"maintenance": maintenance})
    cluster.call(CLIENT, "POST /v1/tokens", {"note": MARKUP})
    cluster.call(OPERATOR, f"PATCH /v1/grants/{CLIENT}", {"max_reservations": 10})
    cluster.add_port("acme-par", CLIENT, "france-ix", 7)
    cluster.call(CLIENT, "POST /v1/port-keys", {"key": {"key": MARKUP, "port": "acme-par"}})


@pytest.mark.parametrize("screen", [{}, PHONE], ids=["desktop", "dark phone"])
@pytest.mark.parametrize("identity", [CLIENT, ISP, OPERATOR])
def test_every_view_is_accessible_and_fits_the_screen(log_in, identity, screen):
    tab = log_in(identity, **screen)
    assert len(tab.menu()) == {CLIENT: 7, ISP: 13, OPERATOR: 20}[identity]
    for title in tab.menu():
        tab.go(title)
        tab.check()
    if identity != ISP:
        tab.go("Reservations")
        tab.follow(NAME)
        expect(tab.rows("Legs")).to_be_visible()
        tab.check()
        tab.open_dialog("Change")
        tab.confirm("Back")
    tab.page.get_by_role("button", name="Log out").click()
    expect(tab.heading).to_have_text("Log in")
    tab.check()


def test_users_text_stays_text(log_in):
    tab = log_in(OPERATOR)
    views = "Network Calendar Ports Pathlets Maintenance Exchanges Events Billing Tokens"
    for title in views.split():
        tab.go(title)
        expect(tab.main).to_contain_text(MARKUP)
        expect(tab.page.locator("img, b")).to_have_count(0)
    tab.go("Pathlets")
    tab.act(f"Edit {MARKUP}", "Save", {"Risk groups": "duct"})
    tab.go("Reservations")
    tab.fill({"Search": MARKUP})
    tab.follow(NAME)
    expect(tab.heading).to_have_text(NAME)
    expect(tab.rows("Legs")).to_contain_text(MARKUP)
    expect(tab.page.locator("img, b")).to_have_count(0)


def test_a_shared_link_brings_back_the_filters_and_the_form(log_in):
    tab = log_in(OPERATOR, "#pathlets")
    tab.fill({"From": "linx", "To": "nyiix", "ISP": "AS64512"})
    colleague = log_in(ISP, tab.page.evaluate("location.hash"))
    expect(colleague.rows("Pathlets")).to_contain_text(["albatross.linx.nyiix"])
    expect(colleague.rows("Pathlets")).to_have_count(1)

    tab.go("Book")
    request = {"From": "linx", "To": "six", "Bandwidth": "2.5 G", "Avoid ISPs": "AS64513"}
    tab.fill(request)
    client = log_in(CLIENT, tab.page.evaluate("location.hash"))
    for label, text in request.items():
        expect(client.field(label)).to_be_visible()
        expect(client.field(label)).to_have_value(text)
    tab.page.go_back()
    expect(tab.field("To")).to_have_value("nyiix")


def test_a_long_list_has_pages(log_in):
    tab = log_in(OPERATOR, "#pathlets")
    expect(tab.rows("Pathlets")).to_have_count(50)
    tab.follow("Next page")
    expect(tab.rows("Pathlets")).to_have_count(7)
    tab.follow("First page")
    expect(tab.rows("Pathlets")).to_have_count(50)


def test_a_link_that_leads_nowhere_says_so(log_in):
    tab = log_in(CLIENT)
    answers = {"nodes": "not for client:acme", "nonsense": "No such page", "reservation/x": '"x"'}
    for address, words in answers.items():
        tab.page.goto(f"{tab.page.url.split('#')[0]}#{address}")
        expect(tab.main).to_contain_text(words)


def test_a_path_is_booked_and_released_by_keyboard_alone(log_in):
    tab = log_in("client:typist")
    keyboard = tab.page.keyboard

    def reach(target, key="Tab"):
        expect(target).to_be_visible()
        for _ in range(40):
            if target.evaluate("it => it === document.activeElement"):
                return
            keyboard.press(key)
        pytest.fail(f"{key} does not reach {target}")

    reach(tab.page.get_by_role("link", name="Book", exact=True), "Shift+Tab")
    keyboard.press("Enter")
    expect(tab.heading).to_have_text("Book")
    for label, text in {"From": "linx", "To": "nyiix", "Bandwidth": "10M"}.items():
        reach(tab.field(label))
        keyboard.type(text)
    keyboard.press("Enter")
    reach(tab.rows("Quotes").first.get_by_role("button"))
    keyboard.press("Enter")

    release = tab.main.get_by_role("button", name="Release")
    reach(release)
    keyboard.press("Enter")
    keyboard.press("Escape")
    expect(tab.dialog).to_have_count(0)
    # The focus outlasts a refresh of the page.
    tab.page.wait_for_event("requestfinished", lambda it: it.url.endswith("/history"))
    expect(tab.fact("State")).to_have_text("active")
    expect(release).to_be_focused()
    keyboard.press("Enter")
    reach(tab.dialog.get_by_role("button", name="Release"))
    keyboard.press("Enter")
    expect(tab.fact("State")).to_have_text("released")


def test_the_map_moves_by_keyboard_and_the_theme_can_be_chosen(log_in):
    tab = log_in(OPERATOR)
    world = tab.main.get_by_role("img", name="World map")
    world.press("+")
    expect(world).to_have_attribute("viewBox", re.compile(r" 25[12][.\d]* [.\d]+$"))
    world.press("0")
    expect(world).to_have_attribute("viewBox", re.compile(" 360 150$"))
    for scheme in ["dark", "light"]:
        tab.page.get_by_role("button", name="Light or dark").click()
        expect(tab.page.locator("html")).to_have_css("color-scheme", scheme)
