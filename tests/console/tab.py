"""One browser tab with the console in it, used as a person would: by labels and by visible text."""

import re

from cluster import ROOT
from playwright.sync_api import Locator, Page, Route, expect

AXE = ROOT / "controller/console/node_modules/axe-core/axe.min.js"
SERIOUS_FINDINGS = """async () => {
  const { violations } = await axe.run({ resultTypes: ["violations"] });
  const serious = violations.filter((it) => ["serious", "critical"].includes(it.impact));
  return serious.flatMap((it) => it.nodes.map((node) => `${it.id}: ${node.html}`));
}"""
OVERFLOW = """() => Math.max(
  ...[...document.querySelectorAll("html, dialog")].map((it) => it.scrollWidth - it.clientWidth)
)"""
# A file is its name and its content.
Fields = dict[str, str | bool | tuple[str, bytes]]


class Tab:
    def __init__(self, page: Page) -> None:
        self.page = page
        self.main = page.locator("main")
        self.dialog = page.get_by_role("dialog")
        self.heading = page.get_by_role("heading", level=1)
        self.news = page.locator("#news")

    def log_in(self, secret: str) -> None:
        self.field("Token or login link").fill(secret)
        self.page.keyboard.press("Enter")
        expect(self.page.get_by_role("button", name="Log out")).to_be_visible()
        self.wait_until_loaded()

    def wait_until_loaded(self) -> None:
        expect(self.main).to_have_attribute("aria-busy", "false")
        expect(self.page.locator("#trouble")).to_be_empty()

    def menu(self) -> list[str]:
        return self.page.locator("nav a").all_text_contents()

    def go(self, title: str) -> None:
        if not self.page.get_by_role("navigation").is_visible():
            self.page.get_by_role("button", name="Menu", exact=True).click()
        self.page.get_by_role("navigation").get_by_role("link", name=title, exact=True).click()
        expect(self.heading).to_have_text(title)
        self.wait_until_loaded()

    def front(self) -> Locator:
        """The dialog if one is open, and otherwise the page."""
        return self.dialog if self.dialog.count() else self.main

    def field(self, label: str) -> Locator:
        return self.front().get_by_label(label, exact=True)

    def fill(self, fields: Fields) -> None:
        for label, value in fields.items():
            field = self.field(label)
            for fold in field.locator("xpath=ancestor::details[not(@open)]/summary").all():
                fold.click()
            if isinstance(value, bool):
                field.set_checked(value)
            elif isinstance(value, tuple):
                name, content = value
                field.set_input_files({"name": name, "mimeType": "", "buffer": content})
            elif field.evaluate("it => it.tagName") == "SELECT":
                field.select_option(label=value)
            else:
                field.fill(value)

    def press(self, name: str) -> None:
        expect(self.page.locator(".working")).to_have_count(0)
        self.front().get_by_role("button", name=name, exact=True).click()

    def follow(self, name: str) -> None:
        self.main.get_by_role("link", name=name, exact=True).first.click()

    def open_dialog(self, button: str, fields: Fields | None = None) -> None:
        self.press(button)
        expect(self.dialog).to_be_visible()
        self.fill(fields or {})

    def confirm(self, button: str) -> None:
        """So every dialog that a test finishes is checked too."""
        self.check()
        self.press(button)
        expect(self.dialog).to_have_count(0)

    def act(self, button: str, confirm: str, fields: Fields | None = None) -> None:
        self.open_dialog(button, fields)
        self.confirm(confirm)

    def lose_next_answer(self, url: str) -> None:
        """The controller gets the next write to this address, and the browser gets no answer."""
        lost = []

        def lose(route: Route) -> None:
            if lost or "idempotency-key" not in route.request.headers:
                return route.fallback()
            lost.append(route.fetch())
            route.abort()

        self.page.route(url, lose)

    def expect_problem(self, label: str, words: str) -> None:
        expect(self.field(label)).to_have_attribute("aria-invalid", "true")
        expect(self.field(label)).to_have_accessible_description(re.compile(re.escape(words)))

    def rows(self, table: str, text: str = "") -> Locator:
        rows = self.front().get_by_role("table", name=table, exact=True).locator("tbody tr")
        return rows.filter(has_text=text)

    def fact(self, name: str) -> Locator:
        return self.main.locator(f"dt:text-is('{name}') + dd")

    def check(self) -> None:
        """axe-core finds nothing serious, and nothing is wider than the window."""
        if not self.page.evaluate("'axe' in window"):
            self.page.evaluate(AXE.read_text())
        assert self.page.evaluate(SERIOUS_FINDINGS) == [], self.page.url
        assert self.page.evaluate(OVERFLOW) == 0, self.page.url
