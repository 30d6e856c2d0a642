"""A client's work, from a quote to the invoice."""

import csv
import re
import socket
import struct
import subprocess
import time
from datetime import datetime
from zoneinfo import ZoneInfo

import pytest
from cluster import BINARY, OPERATOR
from playwright.sync_api import expect


def book(tab, fields, button="Book now"):
    tab.go("Book")
    tab.fill(fields)
    tab.press(button)


def test_a_quote_is_booked_changed_billed_and_released(cluster, log_in):
    price = {"micros_per_mbps": 9_000_000}
    cluster.advertise("express", 64512, "ams-ix", "jpnap", latency_us=60_000, tariff=price)
    tab = log_in("client:acme")
    ends = {"From": "AMS-IX Amsterdam", "To": "jpnap"}
    terms = {"Bandwidth": "100M", "Latency bound": "200ms", "Name": "tokyo"}
    book(tab, {**ends, **terms}, "Get quotes")
    expect(tab.rows("Quotes").first).to_contain_text("express")
    tab.check()
    tab.press("Book at 60\xa0ms for 900.00")

    expect(tab.heading).to_have_text("tokyo")
    expect(tab.fact("State")).to_have_text("active")
    expect(tab.rows("Legs")).to_contain_text("express")
    expect(tab.main.locator(".map .route")).to_have_text("ams-ix → jpnap")
    tab.open_dialog("Ping and trace")
    expect(tab.dialog).to_contain_text("5 of 5 probes arrived")
    expect(tab.rows("Hops")).to_contain_text("express")
    tab.confirm("Back")

    tab.open_dialog("Change", {"Bandwidth": "900G"})
    tab.press("Change")
    expect(tab.dialog.get_by_role("alert")).not_to_be_empty()
    tab.fill({"Bandwidth": "0,2 Gbit/s", "Budget": "2000"})
    tab.confirm("Change")
    expect(tab.fact("Bandwidth")).to_have_text("200 Mbit/s")

    cluster.call(OPERATOR, "DELETE /v1/pathlets/express")
    expect(tab.main.locator(".map .route")).to_have_text(re.compile("ams-ix → .+ → jpnap"))
    tab.act("Release", "Release")
    expect(tab.fact("State")).to_have_text("released")
    expect(tab.rows("History").first).to_contain_text("release")

    tab.go("Billing")
    expect(tab.rows("Invoice lines", "express").first).to_be_visible()
    with tab.page.expect_download() as download:
        tab.press("Save as CSV")
    lines = list(csv.DictReader(download.value.path().read_text().splitlines()))
    assert {(line["kind"], line["party"]) for line in lines} == {("invoice", "client:acme")}
    assert sum(float(line["total"]) for line in lines) > 0


def test_each_quote_books_the_path_that_it_shows(log_in):
    tab = log_in("client:chooser")
    request = {"From": "ams-ix", "To": "sgix", "Bandwidth": "10M"}
    book(tab, request, "Get quotes")
    expect(tab.rows("Quotes").nth(1)).to_be_visible()
    for place in range(tab.rows("Quotes").count()):
        quote = tab.rows("Quotes").nth(place)
        expect(quote).to_be_visible()
        latency, price, pathlets, _ = quote.get_by_role("cell").all_inner_texts()
        quote.get_by_role("button").click()
        expect(tab.rows("Legs")).to_contain_text(pathlets.strip())
        expect(tab.fact("Price a month")).to_have_text(price)
        bound = float(tab.fact("Latency bound").inner_text().split()[0])
        assert bound == pytest.approx(float(latency.split()[0]), abs=0.051)
        book(tab, request, "Get quotes")


def test_a_protected_two_way_flow_is_booked_in_one_call(cluster, log_in):
    grant = {"prefixes": {"prefixes": ["192.0.2.0/24", "198.51.100.0/24"]}}
    cluster.call(OPERATOR, "PATCH /v1/grants/client:clinic", grant)
    tab = log_in("client:clinic")
    writes = []
    tab.page.on("request", lambda it: it.method == "GET" or writes.append(it.url))
    ends = {"Kind of service": "Two-way path", "From": "192.0.2.10", "To": "198.51.100.20"}
    packets = {"Protocol": "udp", "Destination port": "5004"}
    book(tab, {**ends, "Bandwidth": "50M", "Protection": "Standby leg", **packets})
    expect(tab.rows("Legs")).to_have_count(4)
    expect(tab.fact("Packets")).to_contain_text("port 5004, udp")
    assert writes == [f"{cluster.url}/v1/paths"]
    tab.act("Change", "Change", {"Protection": "None"})
    expect(tab.rows("Legs")).to_have_count(2)


def test_a_diverse_pair_is_held_and_committed_together(cluster, log_in):
    tab = log_in("client:bank")
    pair = {"Kind of service": "Diverse pair", "From": "ams-ix", "To": "nyiix"}
    book(tab, {**pair, "Bandwidth": "10M", "Name": "ny"}, "Hold and see the price")
    expect(tab.fact("State")).to_have_text("held")
    expect(tab.heading).to_have_text("ny")
    created = cluster.call("client:bank", "GET /v1/paths/ny")["created_unix_us"]
    expires = datetime.fromtimestamp(created // 10**6 + 600, ZoneInfo("Europe/Berlin"))
    expect(tab.fact("Held until")).to_contain_text(f"{expires:%Y-%m-%d %H:%M:%S}")
    tab.open_dialog("Commit")
    expect(tab.dialog).to_contain_text("so does ny-2")
    tab.confirm("Commit")
    tab.go("Reservations")
    expect(tab.rows("Reservations", "active")).to_have_count(2)


def test_a_tree_gains_and_loses_receivers(log_in):
    tab = log_in("client:tv")
    tree = {"Kind of service": "Multicast tree", "From": "ams-ix"}
    book(tab, {**tree, "Receivers": "nyiix, jpnap = 200 ms", "Bandwidth": "20M"})
    expect(tab.rows("Legs")).to_contain_text(["to nyiix", "to jpnap"])
    expect(tab.fact("Receivers")).to_have_text("nyiix, jpnap within 200 ms")
    tab.open_dialog("Change", {"Receivers": "jpnap=200ms, LINX London"})
    tab.press("Change")
    expect(tab.dialog).to_contain_text("this change may raise that")
    tab.confirm("Change")
    expect(tab.heading).to_have_text("ams-ix → jpnap, linx")


def test_a_circuit_to_another_tenant_needs_its_consent_or_its_key(cluster, log_in):
    cluster.advertise("out", 64512, "france-ix", "six", mtu=9100)
    cluster.advertise("back", 64512, "six", "france-ix", mtu=9100)
    cluster.add_port("shop-par", "client:shop", "france-ix", 7)
    cluster.add_port("cloud-sea", "client:cloud", "six", 3)
    shop = log_in("client:shop", "#ports")
    shop.follow("Book a circuit")
    expect(shop.field("Your port")).to_have_value("shop-par")
    shop.fill({"Your port": "shop-par/100", "Far port": "cloud-sea/200", "Bandwidth": "1G"})
    shop.press("Book now")
    expect(shop.fact("State")).to_have_text("waiting")
    expect(shop.main.get_by_role("button", name="Change")).to_have_count(0)

    cloud = log_in("client:cloud", "#ports")
    cloud.act("Accept on cloud-sea/200", "Accept")
    expect(shop.fact("State")).to_have_text("active")
    cloud.act("End on cloud-sea/200", "End")
    expect(shop.fact("State")).to_have_text("released")

    cloud.act("Make a key for cloud-sea", "Make the key", {"For one circuit only": False})
    key = cloud.rows("Keys").locator("code").inner_text()
    ports = {"Your port": "shop-par/101", "Far port": "cloud-sea/201", "Key of the far port": key}
    shop.go("Book")
    shop.fill({"Kind of service": "Ethernet circuit", **ports, "Bandwidth": "1G"})
    assert key not in shop.page.url
    shop.press("Book now")
    expect(shop.fact("State")).to_have_text("active")
    cloud.act("Revoke the key for cloud-sea", "Revoke")
    expect(cloud.rows("Keys")).to_have_count(0)


def test_a_window_is_typed_in_local_time_and_shown_in_the_calendar(cluster, log_in):
    year = time.gmtime().tm_year + 1
    tab = log_in("client:event")
    window = {"Start": f"{year}-07-01 20:00", "End": "2h"}
    book(tab, {"From": "linx", "To": "nyiix", "Bandwidth": "1G", "Name": "final", **window})
    expect(tab.fact("State")).to_have_text("scheduled")
    request = cluster.call("client:event", "GET /v1/paths/final")["request"]
    assert time.gmtime(request["start_unix_us"] / 1e6)[:5] == (year, 7, 1, 18, 0)
    tab.go("Calendar")
    expect(tab.rows("Calendar", "final")).to_contain_text(f"{year}-07-01 22:00")


def test_a_mistake_is_shown_at_its_field_and_a_refusal_says_what_would_fit(log_in):
    tab = log_in("client:novice")
    book(tab, {"From": "ams-xi", "To": "jpnap", "Bandwidth": "100"})
    expect(tab.field("Bandwidth")).to_be_focused()
    expect(tab.field("Bandwidth")).to_have_accessible_description(re.compile("with a unit"))
    tab.fill({"Bandwidth": "100M"})
    tab.press("Book now")
    expect(tab.field("From")).to_have_accessible_description(re.compile('mean "ams-ix"'))
    tab.check()
    tab.fill({"From": "ams-ix", "Latency bound": "5ms"})
    tab.press("Book now")
    expect(tab.main).to_contain_text(re.compile("Refused: .* the fastest"))


def test_a_booking_whose_answer_is_lost_is_not_made_twice(cluster, log_in):
    tab = log_in("client:unlucky")
    tab.lose_next_answer("**/v1/paths")
    book(tab, {"From": "linx", "To": "nyiix", "Bandwidth": "1M", "End": "2h"})
    expect(tab.main).to_contain_text("does not answer")
    tab.press("Book now")
    expect(tab.fact("State")).to_have_text("active")
    assert len(cluster.call("client:unlucky", "GET /v1/paths")["reservations"]) == 1


@pytest.mark.parametrize("button", ["Book now", "Send it again"])
def test_a_booking_whose_answer_is_lost_is_not_made_twice_after_a_reload(cluster, log_in, button):
    client = f"client:{button.split()[0]}"
    tab = log_in(client)
    tab.lose_next_answer("**/v1/paths")
    book(tab, {"From": "linx", "To": "nyiix", "Bandwidth": "1M", "End": "2h"})
    expect(tab.main).to_contain_text("It may have been done")
    tab.page.reload()
    expect(tab.main).to_contain_text("Your last booking got no answer")
    tab.check()
    tab.press(button)
    expect(tab.fact("State")).to_have_text("active")
    assert len(cluster.call(client, "GET /v1/paths")["reservations"]) == 1
    tab.go("Book")
    expect(tab.main).not_to_contain_text("got no answer")


def test_each_receiver_of_a_tree_has_its_own_bound_and_ping(cluster, log_in):
    receivers = [{"dst": "nyiix"}, {"dst": "jpnap", "max_latency_us": 150_000}]
    cluster.book(
        "client:radio", "ams-ix", "", name="fm", max_latency_us=60_000, receivers=receivers
    )
    tab = log_in("client:radio", "#reservations")
    expect(tab.rows("Reservations")).to_contain_text("60 ms to 150 ms")
    tab.follow("fm")
    expect(tab.fact("State")).to_have_text("active")
    expect(tab.rows("Legs", "to jpnap")).to_contain_text("150 ms")
    tab.open_dialog("Ping and trace")
    expect(tab.rows("Pings")).to_contain_text(["to nyiix5 of 5", "to jpnap5 of 5"])
    expect(tab.rows("Hops").last).to_contain_text("to jpnap")
    tab.confirm("Back")


def test_a_reservation_shows_all_its_terms(cluster, log_in):
    route = {"avoid_asns": [64999], "avoid_ixps": ["sgix"], "max_hops": 4, "pinned": True}
    terms = {"budget_micros": 7_950_000_000, "mtu": 1400, "burst_us": 30_000, "bidirectional": True}
    fec = {"kind": "KIND_FEC", "data_legs": 2, "parity_legs": 1}
    cluster.book("client:exact", "ams-ix", "nyiix", name="all", protection=fec, **route, **terms)
    tab = log_in("client:exact", "#reservation/all")
    facts = {
        "State": "active",
        "Route": "avoids AS64999, sgix; at most 4 pathlets; moved only for a repair",
        "Budget": "7,950.00",
        "MTU": "1400",
        "Burst": "30 ms",
    }
    for name, text in facts.items():
        expect(tab.fact(name)).to_have_text(text)
    expect(tab.rows("Legs")).to_contain_text(["forward, part 1 of 3", "back, part 3 of 3"])
    tab.open_dialog("Ping and trace")
    expect(tab.rows("Pings")).to_contain_text(["forward5 of 5", "back5 of 5"])


def test_a_change_with_no_budget_warns_of_a_higher_price(cluster, log_in):
    cluster.advertise("toll", 64512, "sgix", "ix-br", tariff={"micros_per_mbps": 1_000_000})
    cluster.book("client:thrifty", "sgix", "ix-br", name="toll", max_hops=1)
    tab = log_in("client:thrifty", "#reservation/toll")
    tab.open_dialog("Change", {"Bandwidth": "3G"})
    tab.press("Change")
    expect(tab.dialog).to_contain_text(re.compile("costs 100.00 a month now.*would cost 3,000.00"))
    assert cluster.call("client:thrifty", "GET /v1/paths/toll")["price_micros"] == 100_000_000
    tab.confirm("Change")
    expect(tab.fact("Price a month")).to_have_text("3,000.00")
    tab.act("Change", "Change", {"Bandwidth": "1G"})
    expect(tab.fact("Price a month")).to_have_text("1,000.00")


def test_the_saved_invoice_is_that_of_the_command_line(cluster, log_in):
    cluster.book("client:audit", "ams-ix", "jpnap", name="brief", customer="007")
    tab = log_in("client:audit", "#reservation/brief")
    expect(tab.fact("State")).to_have_text("active")
    tab.act("Release", "Release")
    tab = log_in(OPERATOR, "#billing")
    expect(tab.rows("Invoice totals", "client:audit")).to_be_visible()
    with tab.page.expect_download() as download:
        tab.press("Save as CSV")
    reservation = cluster.call("client:audit", "GET /v1/paths/brief")["id"]
    command = [BINARY, "--profile", "lab/operator.toml", "billing", "--lines", "--csv"]
    printed = subprocess.check_output(command, cwd=cluster.folder, text=True)

    def own_lines(text):
        header, *lines = text.splitlines()
        return [header, *(line for line in lines if reservation in line)]

    assert len(own_lines(printed)) > 2
    assert own_lines(download.value.path().read_text()) == own_lines(printed)


def test_charts_show_traffic_latency_and_loss_against_the_promise(cluster, log_in):
    cluster.book("client:charts", "ams-ix", "nyiix", name="feed", max_latency_us=80_000)
    tab = log_in("client:charts", "#reservation/feed")
    expect(tab.fact("State")).to_have_text("active")
    label = cluster.call("client:charts", "GET /v1/paths/feed")["legs"][0]["ingress_label"]
    ingress = next(it for it in cluster.status["anchors"] if it["ixp"] == "ams-ix")
    host, port = ingress["address"].split(":")
    addresses = socket.inet_aton("192.0.2.1") + socket.inet_aton("192.0.2.2")
    ip_header = struct.pack("!BBHIBBH", 0x45, 0, 1020, 0, 64, 253, 0) + addresses
    packet = struct.pack("!I", label << 12 | 0x140) + ip_header + bytes(1000)

    traffic = tab.main.get_by_role("img", name=re.compile("Sent: last .*kbit"))
    deadline = time.monotonic() + 90
    with socket.socket(type=socket.SOCK_DGRAM) as sender:
        while not traffic.is_visible():
            assert time.monotonic() < deadline
            sender.sendto(packet, (host, int(port)))
            tab.page.wait_for_timeout(50)
    charts = tab.main.locator(".chart")
    expect(charts).to_contain_text(["Reserved: 100 Mbit/s", "Bound: 80 ms", "Promised: 0%"])
    expect(charts.nth(1)).to_contain_text(re.compile(r"Measured: last \d"))
    tab.check()
    tab.fill({"Show": "the last day"})
    expect(traffic).to_be_visible()
