"""An ISP's work, from a file of pathlets to the payout."""

import io
import re
import zipfile

from cluster import OPERATOR
from playwright.sync_api import expect

HEADER = "id,asn,from,to,bandwidth_mbps,latency_ms,price_per_mbps\n"


def preview(tab, holds, name, content):
    tab.go("Upload")
    tab.fill({"The file holds": holds, "File": (name, content)})
    tab.press("Preview")
    expect(tab.main.get_by_role("heading", name="Preview")).to_be_focused()
    tab.check()


def workbook(rows):
    """An .ods file with one sheet."""
    cell = '<table:table-cell office:value-type="string"><text:p>{}</text:p></table:table-cell>'
    lines = [f"<table:table-row>{''.join(map(cell.format, row))}</table:table-row>" for row in rows]
    sheet = f'<table:table table:name="Sheet">{"".join(lines)}</table:table>'
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        archive.writestr("content.xml", f"<office:spreadsheet>{sheet}</office:spreadsheet>")
    return content.getvalue()


def test_pathlets_are_uploaded_sold_edited_and_paid_for(cluster, log_in):
    tab = log_in("isp:65001")
    bad = HEADER + "a,65001,linx,jpnap,fast,60,2\nb,65001,jpnap,linx,1000,slow,2\n"
    preview(tab, "Pathlets to add", "offer.csv", bad.encode())
    problems = tab.main.get_by_role("list", name="Problems").get_by_role("listitem")
    expect(problems).to_contain_text(["offer.csv line 2", "offer.csv line 3"])

    export = (
        "ID;ASN;From;To;Bandwidth (Mbps);Latency ms;Price per Mbps;Colour\r\n"
        "east;AS65001;linx;jpnap;1000;60,5;2;grün\r\n"
        "west;AS65001;jpnap;linx;1000;60,5;2;grün\r\n"
    )
    preview(tab, "Pathlets to add", "offer.csv", export.encode("cp1252"))
    expect(tab.main.get_by_role("list", name="Warnings")).to_contain_text('"Colour" is ignored')
    tab.press("Advertise 2 pathlets")
    expect(tab.news).to_contain_text("2 new or changed")

    cluster.book("client:acme", "linx", "jpnap", bandwidth_kbps=250_000, max_latency_us=61_000)
    tab.go("Pathlets")
    expect(tab.rows("Pathlets")).to_contain_text(["25%", "0%"])
    tab.act("Edit west", "Save", {"Price": "1.5", "Price steps": "500M=1"})
    expect(tab.rows("Pathlets", "west")).to_contain_text("1.50, 1.00 from 500 Mbit/s")

    tab.open_dialog("Edit east", {"Bandwidth": "100M"})
    tab.dialog.get_by_role("button", name="Save").dblclick(delay=200)
    expect(tab.dialog).to_contain_text("1 reservation would fail.")
    tab.confirm("Back")
    expect(tab.rows("Pathlets", "east")).to_contain_text("1 Gbit/s")

    tab.go("Billing")
    expect(tab.rows("Payout lines")).to_contain_text(["east"])
    expect(tab.rows("Payout totals")).to_contain_text(["isp:65001"])

    tab.go("Pathlets")
    tab.open_dialog("Withdraw east")
    expect(tab.dialog).to_contain_text("1 reservation would fail.")
    tab.confirm("Withdraw")
    expect(tab.news).to_contain_text("1 reservation failed.")
    expect(tab.rows("Pathlets")).to_contain_text(["west"])


def test_pathlets_are_made_equal_to_a_workbook_after_a_preview(cluster, log_in):
    cluster.advertise("old", 65002, "linx", "sgix")
    cluster.advertise("kept", 65002, "sgix", "linx")
    rows = [HEADER.strip(), "kept,65002,sgix,linx,20 Gbit/s,50,", "new,65002,six,sgix,100,90,"]
    tab = log_in("isp:65002")
    preview(tab, "All pathlets of an ISP", "all.ods", workbook(row.split(",") for row in rows))
    kept = re.compile(r"^1: kept( \(bandwidth.*\))?$")
    expect(tab.main.locator("dd")).to_have_text(["1: new", kept, "1: old", "0"])
    assert len(cluster.call("isp:65002", "GET /v1/pathlets?from_ixp=linx")["entries"]) == 1
    tab.press("Make the pathlets of AS65002 equal to the file")
    expect(tab.news).to_contain_text("1 added, 1 changed, 1 withdrawn")
    tab.go("Pathlets")
    expect(tab.rows("Pathlets")).to_contain_text(["20 Gbit/s", "new"])


def test_the_preview_says_which_terms_of_a_pathlet_change(cluster, log_in):
    cluster.advertise("grown", 65012, "sgix", "linx")
    tab = log_in("isp:65012")
    rows = HEADER + "grown,65012,sgix,linx,20000,50,1\n"
    preview(tab, "All pathlets of an ISP", "all.csv", rows.encode())
    expect(tab.fact("Changed")).to_have_text("1: grown (bandwidth, price)")


def test_the_preview_names_each_row_that_would_be_refused(cluster, log_in):
    cluster.advertise("had", 65013, "linx", "six")
    tab = log_in("isp:65013")
    problems = tab.main.get_by_role("list", name="Problems").get_by_role("listitem")
    files = {
        "lost,65013,linx,sxi,10,70,\nfar,65013,mars,six,10,70,\n": [
            'unknown exchange "sxi" (did you mean "six"?)',
            'unknown exchange "mars"',
        ],
        "alien,64512,linx,six,10,70,\n": ["The pathlet alien: it is of AS64512"],
        "albatross.linx.nyiix,65013,linx,six,10,70,\n": ["by another ISP"],
        "had,65013,linx,six,10,70,\n": ["The pathlet had: it is already advertised"],
        "had,65013,six,linx,10,70,\n": ["The pathlet had: it is already advertised"],
    }
    for rows, expected in files.items():
        content = HEADER + "fine,65013,linx,six,10,70,\n" + rows
        preview(tab, "Pathlets to add", "offer.csv", content.encode())
        expect(problems).to_contain_text(expected)
        expect(tab.main.get_by_role("button", name="Advertise")).to_have_count(0)
    access = b"prefix,asn,ixp,latency_ms\n198.19.0.0/24,65013,sxi,3\n"
    preview(tab, "Access pathlets", "access.csv", access)
    expect(problems).to_contain_text(['unknown exchange "sxi"'])
    misspelt = HEADER.replace("price", "prise") + "had,65013,linx,six,10,70,2\n"
    preview(tab, "All pathlets of an ISP", "all.csv", misspelt.encode())
    expect(problems).to_contain_text(['"prise_per_mbps" is meant as price_per_mbps'])


def test_a_preview_that_is_out_of_date_is_shown_again(cluster, log_in):
    tab = log_in("isp:65014")
    rows = HEADER + "listed,65014,linx,six,10,70,\n"
    preview(tab, "All pathlets of an ISP", "all.csv", rows.encode())
    expect(tab.fact("Withdrawn")).to_have_text("0")
    cluster.advertise("late", 65014, "jpnap", "ix-br")
    tab.press("Make the pathlets of AS65014 equal to the file")
    expect(tab.main).to_contain_text("Things have changed")
    expect(tab.fact("Withdrawn")).to_have_text("1: late")

    tab.go("Pathlets")
    tab.open_dialog("Withdraw late")
    expect(tab.dialog).to_contain_text("No reservation would be affected")
    cluster.book("client:acme", "jpnap", "ix-br", max_hops=1)
    tab.press("Withdraw")
    expect(tab.dialog).to_contain_text(re.compile("Things have changed.*1 reservation would fail"))
    tab.lose_next_answer("**/v1/pathlets/late")
    tab.press("Withdraw")
    expect(tab.dialog).to_contain_text("It may have been done")
    tab.confirm("Withdraw")
    expect(tab.news).to_contain_text("The pathlet is withdrawn")


def test_maintenance_whose_answer_is_lost_is_not_announced_twice(cluster, log_in):
    cluster.advertise("duct", 65015, "linx", "six")
    tab = log_in("isp:65015", "#maintenance")
    tab.open_dialog("Announce maintenance", {"Pathlet": "dcut", "Start": "in 1h", "End": "2h"})
    tab.press("Preview")
    tab.expect_problem("Pathlet", "dcut")
    tab.fill({"Pathlet": "duct"})
    tab.press("Preview")
    expect(tab.dialog).to_contain_text("No reservation would be affected")
    tab.lose_next_answer("**/v1/maintenance")
    tab.press("Announce")
    expect(tab.dialog).to_contain_text("It may have been done")
    tab.confirm("Announce")
    assert len(cluster.call("isp:65015", "GET /v1/maintenance")["maintenance"]) == 1


def test_maintenance_is_previewed_announced_moved_and_called_off(cluster, log_in):
    cluster.advertise("cable", 65004, "ix-br", "sgix")
    cluster.book("client:acme", "ix-br", "sgix", max_latency_us=60_000)
    tab = log_in("isp:65004", "#maintenance")
    window = {"Pathlet": "cable", "Start": "tomorrow 02:00", "End": "2h", "Note": "splicing"}
    tab.open_dialog("Announce maintenance", window)
    tab.press("Preview")
    expect(tab.dialog).to_contain_text("1 reservation would have no path")
    assert cluster.call("isp:65004", "GET /v1/maintenance")["maintenance"] == []
    tab.confirm("Announce")
    expect(tab.rows("Maintenance")).to_contain_text(re.compile("02:00.*04:00.*splicing"))

    tab.open_dialog("Change pathlet cable", {"End": "3h"})
    tab.press("Preview")
    tab.confirm("Change")
    tab.go("Calendar")
    expect(tab.rows("Calendar", "splicing")).to_contain_text("05:00")
    tab.go("Maintenance")
    tab.act("Call off pathlet cable", "Call off")
    expect(tab.main).to_contain_text("No maintenance is planned")


def test_an_outage_shows_at_the_pathlet_and_in_the_record(cluster, log_in):
    cluster.advertise("frail", 65005, "napafrica", "six")
    booked = cluster.book("client:acme", "napafrica", "six", max_hops=1)
    client = log_in("client:acme", f"#reservation/{booked['id']}")
    expect(client.fact("State")).to_have_text("active")
    tab = log_in("isp:65005")
    cluster.cxp("cluster impair --dir lab frail --cut")
    expect(tab.rows("Pathlets")).to_contain_text("down")
    tab.go("Record")
    expect(tab.rows("Record").get_by_role("cell").nth(1)).to_have_text("1")


def test_a_signal_of_unmet_demand_becomes_an_offer(cluster, log_in):
    def ask(name):
        return cluster.request(f"client:{name}", "ix-br", "napafrica", max_latency_us=45_000)

    assert all("refusal" in ask(name) for name in ["one", "two", "three"])
    tab = log_in("isp:65006", "#signals")
    expect(tab.main.get_by_role("cell", name="1", exact=True)).to_be_visible()
    expect(tab.main).not_to_contain_text("estimate")
    tab.act("Offer ix-br to napafrica", "Advertise", {"Id": "atlantic", "Price": "3"})
    assert ask("one")["reservation"]["legs"][0]["pathlet_ids"] == ["atlantic"]


def test_access_is_advertised_priced_used_and_withdrawn(cluster, log_in):
    grant = {"prefixes": {"prefixes": ["198.18.0.0/15"]}}
    cluster.call(OPERATOR, "PATCH /v1/grants/isp:65007", grant)
    tab = log_in("isp:65007", "#access")
    access = {"Prefix": "198.18.0.0/24", "Exchange": "linx", "Latency": "2ms"}
    tab.act("Advertise access", "Advertise", access)
    tab.open_dialog("Advertise access", {**access, "Latency": "9ms"})
    tab.press("Advertise")
    tab.expect_problem("Prefix", "already")
    tab.confirm("Back")
    tab.act("Set terms", "Save", {"Exchange": "linx", "Capacity": "1G", "Price": "0.1"})
    cluster.book("isp:65007", "198.18.0.1", "198.51.100.20")
    expect(tab.rows("Users")).to_contain_text("enters at linx")
    expect(tab.rows("Terms")).to_contain_text("100 Mbit/s")
    tab.check()
    tab.act("Withdraw 198.18.0.0/24 at linx", "Withdraw")
    expect(tab.news).to_contain_text("1 reservation failed.")

    rows = b"prefix,asn,ixp,latency_ms\n198.19.0.0/24,65007,six,3\n"
    preview(tab, "Access pathlets", "access.csv", rows)
    tab.press("Advertise 1 access pathlet")
    expect(tab.news).to_contain_text("1 new or changed")
    tab.go("Access")
    expect(tab.rows("Access pathlets")).to_contain_text(["198.19.0.0/24"])
