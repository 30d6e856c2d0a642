//! Filters, sorting and CSV.

use serde_json::json;

use super::{BOOK, quiet_cluster};
use crate::harness::{Site, TRIANGLE};

#[test]
fn every_list_can_be_filtered_sorted_and_written_as_csv_even_when_it_is_empty() {
    let site = Site::cluster(TRIANGLE, "--nodes 1");
    site.book("--from 192.0.2.1 --to 198.51.100.1 --bandwidth 1M");
    site.ok("port add p --ixp b --owner client:x --number 9 --speed 1G");
    site.ok("maintenance announce --pathlet ca --start +1h --for 1h");
    site.ok("pki grant client:x --max-reservations 5");
    for (list, column) in [
        ("path list", "bandwidth_mbps"),
        ("path quote --from a --to c --bandwidth 1M", "latency_ms"),
        ("pathlet list", "booked_mbps"),
        ("access list", "prefix"),
        ("access terms", "asn"),
        ("access users --asn 64601", "id"),
        ("access sessions", "router"),
        ("access refused", "reason"),
        ("port list", "speed_mbps"),
        ("maintenance list", "pathlet"),
        ("exchange list", "name"),
        ("exchange rules a", "packets"),
        ("signals", "demand_mbps"),
        ("compliance", "outages"),
        ("pki list", "identity"),
        ("token list", "expires"),
        ("events", "time"),
        ("node list", "role"),
    ] {
        let rows = site.ok(list).as_array().unwrap().len();
        let file = site.printed(&format!("{list} --csv --sort -{column} --filter {column}!="));
        let header = file.lines().next().unwrap();
        assert!(header.split(',').any(|name| name == column), "{list}: {file}");
        assert_eq!(file.lines().count(), 1 + rows, "{list}: {file}");
        assert_eq!(site.ok(&format!("{list} --filter {column}=")), json!([]), "{list}");
        assert!(site.complaint(&format!("{list} --sort nothing")).contains("unknown column"));
    }
}

#[test]
fn a_list_keeps_its_choice_of_rows_as_a_table_as_json_and_as_csv() {
    let site = quiet_cluster();
    let list = "pathlet list --filter 'latency<=10ms' --filter id!=ca --sort -bandwidth,latency";
    let table = site.printed(list);
    let first_words: Vec<_> = table.lines().filter_map(|line| line.split(' ').next()).collect();
    assert_eq!(first_words, ["ID", "bc", "ab", "ac"]);
    assert_eq!(site.json(&format!("{list} --columns id"))[0], json!({ "id": "bc" }));
    let file = site.printed(&format!("{list} --columns id,isp,latency --csv"));
    assert_eq!(file, "id,asn,latency_ms\nbc,64513,7\nab,64513,8\nac,64512,10");

    site.printed("exchange add --id b --name '=HYPERLINK(\"x\")'");
    let file = site.printed("exchange list --columns name --csv");
    assert_eq!(file, "name\nA\n\"'=HYPERLINK(\"\"x\"\")\"\nC");
    let message = site.complaint("pathlet list --sort latncy");
    assert!(message.contains("--sort: unknown column \"latncy\" (did you mean \"latency\"?)"));
    assert!(site.complaint("--json pathlet list --csv").contains("one of --csv and --json"));
}

#[test]
fn the_rows_of_a_bill_can_be_chosen_and_its_totals_stay() {
    let site = Site::cluster(TRIANGLE, "--nodes 1");
    site.ok("pathlet update ac --price 1000000");
    site.ok(&format!("{BOOK} --wait-active --name x"));
    site.ok("path release x");
    let whole = site.ok("billing --lines");
    let payouts = site.ok("billing --lines --filter kind=payout --sort -total");
    assert_eq!(whole["lines"].as_array().unwrap().len(), 2);
    assert_eq!(payouts["lines"], json!([whole["lines"][1]]));
    assert_eq!(payouts["invoiced"], whole["invoiced"]);
    assert_eq!(site.printed("billing --csv --filter kind=invoice").lines().count(), 2);
}

#[test]
fn a_column_tells_of_every_leg_and_keeps_every_decimal() {
    let site = quiet_cluster();
    site.ok("path request --name tree --from a --receiver b,c --bandwidth 1M --latency 10ms");
    site.ok(&format!("{BOOK} --name both --bidirectional"));
    for (filter, names) in [
        ("'latency<9ms'", "name"),
        ("to=b", "name\ntree"),
        ("pathlets=ac", "name\nboth\ntree"),
        ("pathlets=ca", "name\nboth"),
    ] {
        let list = format!("path list --filter {filter} --sort name --columns name --csv");
        assert_eq!(site.printed(&list), names, "{filter}");
    }
    let hint = String::from_utf8(site.shell("path list --filter name=btoh").stderr).unwrap();
    assert!(hint.contains("(did you mean \"both\"?)"), "{hint}");

    site.ok("pathlet update ab --price 1.125");
    let table = site.printed("pathlet list --filter id=ab --columns price");
    assert_eq!(table, "PRICE PER MBPS\n1.125");
}
