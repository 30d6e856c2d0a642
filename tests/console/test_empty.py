"""In a new cluster, each page says what to do."""

import pytest
from cluster import OPERATOR
from playwright.sync_api import expect

CLUSTER = "--nodes 1"
TENANT = {
    "Network": "The operator adds them",
    "Reservations": "Book a service",
    "Calendar": "book a service",
    "Ports": "Ask the operator",
}
ADVICE = {
    "client:acme": {**TENANT, "Billing": "is billed from when it is active"},
    "isp:64512": {
        **TENANT,
        "Pathlets": "upload a file",
        "Access": "Advertise a prefix",
        "Maintenance": "Announce it ahead",
        "Record": "announce maintenance",
        "Signals": "Look again later",
        "Billing": "earns while a reservation uses it",
    },
    OPERATOR: {
        "Network": "Add the first",
        "Ports": "Add one",
        "Exchanges": "upload a file",
        "Grants": "Add one for each client and ISP",
    },
}


@pytest.mark.parametrize("identity", ADVICE)
def test_an_empty_page_says_what_to_do(log_in, identity):
    tab = log_in(identity)
    for title, advice in ADVICE[identity].items():
        tab.go(title)
        expect(tab.main.locator(".empty").first).to_contain_text(advice)
    tab.check()
