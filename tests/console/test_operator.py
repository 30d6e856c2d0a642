"""An operator's work: tenants, exchanges, ports, rounds, what-if and nodes."""

import re
import socket
import subprocess

import pytest
from cluster import BINARY, DEMO, OPERATOR
from playwright.sync_api import expect

CLUSTER = f"--nodes 3 --scenario {DEMO}"


def test_a_tenant_gets_a_grant_and_a_token_and_is_revoked(cluster, log_in, visit):
    tab = log_in(OPERATOR, "#grants")
    grant = {"Identity": "client:newcomer", "Prefixes": "192.0.2.0/25, 2001:db8:1::/48"}
    tab.act("Add a grant", "Add", grant)
    tab.act("Edit client:newcomer", "Save", {"Most bandwidth": "5G"})
    expect(tab.rows("Grants", "newcomer")).to_contain_text(re.compile("192.0.2.0/25.*5.Gbit/s"))
    tab.act("Limits of client:newcomer", "Save", {"Booking ahead": "30 days"})
    tab.rows("Grants", "newcomer").get_by_role("link", name="Tokens").click()
    tab.act("Make a token", "Make the token")
    expect(tab.rows("Tokens")).to_have_count(1)
    tab.check()

    tenant = visit(cluster.url)
    tenant.log_in(tab.main.get_by_label("New token").inner_text())
    tenant.go("Book")
    tenant.fill({"From": "192.0.2.1", "To": "198.51.100.1", "Bandwidth": "1M", "Start": "in 40d"})
    tenant.press("Book now")
    expect(tenant.main).to_contain_text(re.compile(r"starts by [-\d]+ [:\d]+\."))
    tenant.fill({"Start": ""})
    tenant.press("Book now")
    expect(tenant.fact("State")).to_have_text("active")

    tab.go("Grants")
    tab.open_dialog("Edit client:newcomer", {"Prefixes": ""})
    tab.press("Save")
    expect(tab.dialog).to_contain_text("1 reservation would end")
    tab.confirm("Save")
    tab.act("Revoke client:newcomer", "Revoke")
    expect(tenant.heading).to_have_text("Log in")
    tab.go("Events")
    tab.fill({"Search": "NEWCOMER revoke"})
    expect(tab.rows("Events")).to_contain_text([OPERATOR])


def test_exchanges_and_ports_are_added_edited_and_removed(log_in):
    tab = log_in(OPERATOR, "#upload?holds=exchanges")
    tab.fill({"File": ("ixps.csv", b"id,name,latitude,longitude\nvix,Vienna,48.2,16.4\n")})
    tab.press("Preview")
    tab.press("Add 1 exchange")
    expect(tab.news).to_contain_text("1 new or changed")
    tab.go("Exchanges")
    tab.act("Add an exchange", "Add", {"Id": "mix", "Latitude": "45,478", "Longitude": "9.1"})
    tab.act("Edit mix", "Save", {"Name": "Milan"})
    expect(tab.rows("Exchanges", "Milan")).to_contain_text("45.48, 9.1")

    tab.go("Ports")
    place = {"Id": "acme-vie", "Exchange": "vienna", "Number on the switch": "7"}
    tab.act("Add a port", "Add", {**place, "Owner": "client:acme", "Speed": "10G"})
    tab.act("Edit acme-vie", "Save", {"VLANs": "100-199"})
    expect(tab.rows("Ports")).to_contain_text(re.compile("vix, port 7.*100–199"))
    tab.go("Exchanges")
    tab.open_dialog("Remove vix")
    expect(tab.dialog.get_by_role("alert")).to_contain_text("port")
    tab.confirm("Back")
    tab.go("Ports")
    tab.act("Remove acme-vie", "Remove")
    tab.go("Exchanges")
    tab.act("Remove vix", "Remove")
    expect(tab.rows("Exchanges", "Vienna")).to_have_count(0)


def test_adding_never_overwrites(cluster, log_in):
    cluster.add_port("taken", "client:acme", "linx", 9)
    cluster.call(OPERATOR, "PATCH /v1/grants/isp:65020", {"max_reservations": 5})
    port = {"Exchange": "linx", "Number on the switch": "9", "Owner": "client:acme", "Speed": "1G"}
    tab = log_in(OPERATOR)
    for page, button, label, fields in [
        ("Exchanges", "Add an exchange", "Id", {"Id": "sgix", "Name": "Other"}),
        ("Ports", "Add a port", "Id", {"Id": "taken", **port}),
        ("Grants", "Add a grant", "Identity", {"Identity": "isp:AS65020"}),
    ]:
        tab.go(page)
        tab.open_dialog(button, fields)
        tab.press("Add")
        tab.expect_problem(label, "already")
        tab.confirm("Back")
    cluster.call(OPERATOR, "DELETE /v1/ports/taken")

    tab.go("Upload")
    rows = b"id,name,latitude,longitude\nsgix,Other,,\n"
    tab.fill({"The file holds": "Exchanges", "File": ("ixps.csv", rows)})
    tab.press("Preview")
    expect(tab.main).to_contain_text("exchanges that exist. 1: sgix")


def test_what_if_and_the_ranking_of_failures_change_nothing(cluster, log_in):
    cluster.advertise("only", 65001, "ix-br", "sgix")
    cluster.book("client:acme", "ix-br", "sgix", name="exposed", max_latency_us=60_000)
    tab = log_in(OPERATOR, "#failures")
    tab.press("Rank the failures")
    expect(tab.rows("Worst failures", "pathlet only")).to_contain_text("100 Mbit/s")
    tab.check()
    tab.follow("pathlet only")
    expect(tab.rows("Affected reservations", "exposed")).to_contain_text("fails")
    spare = b"id,asn,from,to,bandwidth_mbps,latency_ms\nspare,65002,ix-br,sgix,1000,55\n"
    tab.fill({"Add pathlets": ("new.csv", spare)})
    tab.press("Try it")
    expect(tab.rows("Affected reservations", "exposed")).to_contain_text("moves")
    tab.check()
    tab.follow("exposed")
    expect(tab.rows("Legs")).to_contain_text("only")


def test_a_round_moves_a_path_to_a_cheaper_pathlet(cluster, log_in):
    cluster.advertise("dear", 65001, "six", "napafrica", tariff={"micros_per_mbps": 9_000_000})
    cluster.book("client:acme", "six", "napafrica", name="costly", max_hops=1)
    tab = log_in(OPERATOR, "#reservation/costly")
    expect(tab.fact("State")).to_have_text("active")
    tab.go("Rounds")
    tab.press("Preview a round")
    expect(tab.main).to_contain_text("The round would move")
    cluster.advertise("cheap", 65002, "six", "napafrica")
    # A periodic round may come first, so only the outcome is certain.
    tab.press("Run a round")
    expect(tab.main).to_contain_text("The round has moved")
    expect(tab.rows("Latest rounds").first).to_be_visible()
    tab.check()
    tab.go("Reservations")
    tab.follow("costly")
    expect(tab.rows("Legs")).to_contain_text("cheap")


def test_the_commission_is_set(log_in):
    tab = log_in(OPERATOR, "#billing")
    tab.act("Set the commission", "Set", {"Commission": "7,5 %"})
    expect(tab.fact("Commission")).to_have_text("7.5%")


@pytest.fixture
def spare_node(cluster):
    """The address of a controller with the id 4 that waits to be added."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    cluster.cxp("pki issue controller:4 --ca lab/pki --hosts 127.0.0.1 --out four.toml")
    line = f"controller --id 4 --data four --credentials four.toml --listen {address} --join"
    with subprocess.Popen([BINARY, *line.split()], cwd=cluster.folder) as process:
        try:
            yield address
        finally:
            process.kill()


def test_a_node_that_does_not_answer_is_not_offered_the_lead(log_in):
    def with_one_away(route):
        health = route.fetch().json()
        away = {"id": 9, "address": "127.0.0.1:9", "voter": True}
        health["leader"]["members"].append({**away, "problem": "Connection refused (os error 111)"})
        route.fulfill(json=health)

    tab = log_in(OPERATOR)
    tab.page.route("**/v1/health", with_one_away)
    tab.go("Nodes")
    node = tab.rows("Controllers", "does not answer: Connection refused")
    expect(node.get_by_role("button")).to_have_text(["Remove"])
    tab.page.unroute_all(behavior="wait")


def test_a_node_is_added_promoted_made_leader_and_removed(spare_node, log_in):
    tab = log_in(OPERATOR, "#nodes")
    tab.act("Add a node", "Add", {"Node id": "4", "Address": spare_node})
    node = tab.rows("Controllers", spare_node)
    expect(node).to_contain_text("learner")
    tab.act("Promote node 4", "Promote")
    tab.act("Hand over to node 4", "Hand over")
    expect(node).to_contain_text("leader")
    tab.act("Hand over to node 2", "Hand over")
    tab.act("Remove node 4", "Remove")
    expect(tab.rows("Controllers")).to_have_count(3)
    tab.press("Run the audit")
    expect(tab.main).to_contain_text("Nothing is wrong")
