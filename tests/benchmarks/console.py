"""Books paths on a running local cluster, and times each view of its console. See `console`.

A view is opened as a shared link would be: the page and its scripts are loaded anew. It is usable
when its data has come and has been drawn. The figure is the slowest of three tries.
"""

import argparse
import csv
import json
import shutil
import subprocess
import sys
from collections import Counter
from itertools import islice
from pathlib import Path
from typing import Any

from playwright.sync_api import Browser, Page, sync_playwright

TARGET_SECONDS = 2
TRIES = 3
CLIENT = "client:benchmark"
ONLY_LOOPBACK = ["--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
# Notes the time of the first frame after the page has stopped being busy.
STOPWATCH = """
window.usable = new Promise((resolve) => {
  new MutationObserver(() => {
    if (document.querySelector("main").ariaBusy !== "false") return;
    requestAnimationFrame(() => setTimeout(() => resolve(performance.now() / 1000)));
  }).observe(document, { subtree: true, attributeFilter: ["aria-busy"] });
});
"""


def cxp(options: argparse.Namespace, *words: str, profile: str = "operator") -> dict[str, Any]:
    command = [options.binary, "--json", "--profile", options.lab / f"{profile}.toml", *words]
    answer: dict[str, Any] = json.loads(subprocess.check_output(command))
    return answer


def book_paths(options: argparse.Namespace) -> None:
    """The scenario's first requests, for the client."""
    lab = options.lab
    with (options.scenario / "requests.csv").open() as requests:
        (lab / "requests.csv").write_text("".join(islice(requests, 1 + options.paths)))
    cxp(options, "pki", "issue", CLIENT, "--ca", f"{lab}/pki", "--out", f"{lab}/client.toml")
    limits = ["--max-reservations", str(options.paths), "--max-bandwidth", "1000T"]
    cxp(options, "pki", "grant", CLIENT, "--prefixes", "0.0.0.0/0,::/0", *limits)
    cxp(options, "replay", f"{lab}/requests.csv", "--out", f"{lab}/out.csv", profile="client")


def largest_isp(scenario: Path) -> str:
    with (scenario / "pathlets.csv").open() as pathlets:
        [(asn, _)] = Counter(row["asn"] for row in csv.DictReader(pathlets)).most_common(1)
    return f"isp:{asn}"


def time_view(page: Page, url: str) -> float:
    page.goto("about:blank")
    page.goto(url)
    seconds: float = page.evaluate("usable")
    if trouble := page.locator("#trouble").text_content():
        sys.exit(f"{url}: {trouble}")
    return seconds


def addresses(page: Page, url: str) -> list[str]:
    """Those of the menu, and of one reservation if the user has any."""
    time_view(page, f"{url}#reservations")
    menu = page.locator("nav a").all()
    reservations = page.locator("main td a").all()
    return [link.get_attribute("href") or "" for link in menu + reservations[:1]]


def time_views(browser: Browser, identity: str, options: argparse.Namespace) -> float:
    """Prints the time of each view, and returns the longest."""
    made = cxp(options, "token", "create", identity)
    url = made["url"].rstrip("/") + "/"
    page = browser.new_page()
    page.add_init_script(STOPWATCH)
    page.goto(url)
    page.get_by_label("Token").fill(made["token"])
    page.keyboard.press("Enter")
    page.get_by_role("button", name="Log out").wait_for()
    longest = 0.0
    for address in addresses(page, url):
        view = address[1:].split("/")[0]
        seconds = max(time_view(page, url + address) for _ in range(TRIES))
        print(f"{identity:20} {view:14} {seconds:5.2f} s", flush=True)
        longest = max(longest, seconds)
        if options.screenshots:
            page.screenshot(path=options.screenshots / f"{identity.split(':')[0]}-{view}.png")
    page.close()
    return longest


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("binary")
    parser.add_argument("lab", type=Path)
    parser.add_argument("scenario", type=Path)
    parser.add_argument("--paths", type=int, default=10_000, help="how many requests to make")
    parser.add_argument("--screenshots", type=Path, help="a folder for a picture of each view")
    options = parser.parse_args()
    book_paths(options)
    identities = ["operator:benchmark", largest_isp(options.scenario), CLIENT]
    with sync_playwright() as playwright:
        chromium = shutil.which("chromium")
        browser = playwright.chromium.launch(executable_path=chromium, args=ONLY_LOOPBACK)
        longest = max(time_views(browser, identity, options) for identity in identities)
    print(f"the slowest view takes {longest:.2f} s; the target is {TARGET_SECONDS} s")
    sys.exit(longest > TARGET_SECONDS)


if __name__ == "__main__":
    main()
