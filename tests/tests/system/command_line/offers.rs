//! An ISP's whole list of pathlets, and the removal of an exchange.

use serde_json::{Value, json};

use super::{BOOK, quiet_cluster};
use crate::harness::{Site, TRIANGLE, eventually};

const HEADER: &str = "id,asn,from,to,bandwidth_mbps,latency_ms\n";

fn counts(report: &Value) -> Value {
    ["added", "changed", "withdrawn", "unchanged", "moved", "failed"]
        .map(|key| report[key].clone())
        .into()
}

#[test]
fn a_sync_does_what_its_dry_run_says_and_nothing_the_second_time() {
    let site = Site::cluster(TRIANGLE, "");
    let isp = site.as_identity("isp:64512");
    site.book("--from a --to c --bandwidth 50M --latency 10ms --name out");
    site.book("--from c --to a --bandwidth 50M --name back");
    site.write("mine.csv", format!("{HEADER}ac2,64512,a,c,100,9\nca,64512,c,a,20,10\n"));
    let before = site.ok("pathlet list");
    assert_eq!(
        site.printed(&format!("pathlet sync mine.csv --dry-run {isp}")),
        "would add ac2\nwould change ca: bandwidth\nwould withdraw ac\n\
         would add 1, would change 1, would withdraw 1; 0 unchanged: 1 reservation would move, 1 would fail"
    );
    assert_eq!(site.ok("pathlet list"), before);

    let sync = format!("pathlet sync mine.csv {isp}");
    assert_eq!(counts(&site.ok(&sync)), json!([1, 1, 1, 0, 1, 1]));
    assert_eq!(site.ok("path show out --wait-active")["pathlets"], json!(["ac2"]));
    assert_eq!(site.ok("path show back")["state"], "failed");
    assert_eq!(site.printed("pathlet list --columns id --csv"), "id\nab\nac2\nbc\nca");
    assert_eq!(counts(&site.ok(&sync)), json!([0, 0, 0, 2, 0, 0]));
    site.ok("audit");
}

#[test]
fn a_sync_with_a_bad_row_or_of_another_isp_changes_nothing() {
    let site = quiet_cluster();
    let isp = site.as_identity("isp:64512");
    let before = site.ok("pathlet list");
    for (rows, cause) in [
        ("new,64512,a,b,1,1\nodd,64512,a,z,1,1\n", "f.csv line 3, column \"to\": unknown exchange"),
        ("new,64512,a,b,1,1\nodd,64513,a,b,1,1\n", "f.csv line 3, column \"asn\": AS64513 is not"),
        ("ab,64512,a,b,1,1\n", "f.csv line 2, column \"id\": \"ab\" is already advertised"),
        ("", "f.csv: it has no rows"),
    ] {
        site.write("f.csv", format!("{HEADER}{rows}"));
        let message = site.complaint(&format!("pathlet sync f.csv {isp}"));
        assert!(message.contains(cause), "{message}");
    }
    let message = site.fails(1, &format!("pathlet sync f.csv --asn 64513 {isp}"));
    assert!(message.contains("cannot act for another ISP"), "{message}");
    assert_eq!(site.ok("pathlet list"), before);
    assert_eq!(site.ok("pathlet sync f.csv --asn 64513")["withdrawn_ids"], json!(["ab", "bc"]));
}

#[test]
fn a_list_in_csv_syncs_with_no_change() {
    let site = quiet_cluster();
    let offer = "pathlet advertise --asn 7 --from a --to b --bandwidth 2.5G --latency 1.234ms";
    site.ok(&format!(
        "{offer} --id 100 --from-handoff 7/100 --to-handoff 12 --risk-groups 5,duct --mtu 9000"
    ));
    site.ok(&format!(
        "{offer} --id p --price 0.5 --price-steps 1G=0.3 --start +1h --end +2h --dscp ef"
    ));
    site.ok(&format!("{offer} --id t --tunnel-from 192.0.2.1 --tunnel-to 192.0.2.2:7 --price 1 --price-discount 0.1 --billed-on p95"));
    site.write("all.csv", site.printed("pathlet list --asn 7 --csv"));
    assert_eq!(counts(&site.ok("pathlet sync all.csv")), json!([0, 0, 0, 3, 0, 0]));

    for (noun, verb) in [("pathlet", "advertise"), ("access", "advertise"), ("exchange", "add")] {
        site.write("all.csv", site.printed(&format!("{noun} list --csv")));
        let warnings = site.shell(&format!("{noun} {verb} all.csv")).stderr;
        assert_eq!(String::from_utf8(warnings).unwrap(), "", "{noun}");
    }
}

#[test]
fn a_misnamed_column_stops_a_sync_and_a_batch() {
    let site = quiet_cluster();
    site.write("f.csv", HEADER.replace('\n', ",Price (EUR)\nac,64512,a,c,100,10,5\n"));
    let message = site.complaint("pathlet sync f.csv");
    assert!(message.contains("if \"Price (EUR)\" is meant as price_per_mbps"), "{message}");
    site.write("r.csv", "id,src,dst,bandwidth_mbps,max_latency_ms,avoid_asn\nr,a,c,1,99,64512\n");
    assert!(site.complaint("replay r.csv --out o.csv --batch").contains("meant as avoid_asns"));
    assert_eq!(site.ok("replay r.csv --out o.csv")["accepted"], 1);
}

#[test]
fn one_error_names_the_rows_with_unknown_exchanges_beside_the_other_bad_ones() {
    let site = quiet_cluster();
    site.write("p.csv", format!("{HEADER}p,7,a,y,1,1\nq,7,a,b,x,1\nr,7,z,b,1,1\n"));
    site.write("a.csv", "prefix,asn,ixp,latency_ms\n::/1,7,y,1\n::/2,x,a,1\n::/3,7,z,1\n");
    site.write(
        "r.csv",
        "id,src,dst,bandwidth_mbps,max_latency_ms\np,a,y,1,9\nq,a,b,x,9\nr,z,b,1,9\n",
    );
    for line in [
        "pathlet advertise p.csv",
        "pathlet sync p.csv",
        "what-if --add-pathlets p.csv",
        "access advertise a.csv",
        "replay r.csv --out o.csv",
    ] {
        let message = site.complaint(line);
        assert!(["line 2", "line 3", "line 4"].iter().all(|it| message.contains(it)), "{message}");
    }
}

#[test]
fn a_sync_counts_the_reservations_that_leave_as_soon_as_they_can() {
    let site = Site::cluster(TRIANGLE, "--nodes 1");
    site.book("--from c --to a --bandwidth 1M");
    assert_eq!(site.ok("maintenance announce --pathlet ca --start +1d --for 1h")["stuck"], 1);
    site.write("f.csv", format!("{HEADER}ac,64512,a,c,100,10\nca2,64512,c,a,100,10\n"));
    assert_eq!(counts(&site.ok("pathlet sync f.csv")), json!([1, 0, 1, 1, 1, 0]));
}

#[test]
fn a_long_list_is_synced_whole() {
    let site = quiet_cluster();
    let write = |numbers: std::ops::Range<u32>, mbps: u32| {
        let rows: String = numbers.map(|it| format!("p{it},7,a,b,{mbps},1\n")).collect();
        site.write("long.csv", format!("{HEADER}{rows}"));
    };
    write(0..3000, 1);
    assert_eq!(site.ok("pathlet sync long.csv")["added"], 3000);
    write(1500..4000, 2);
    assert_eq!(counts(&site.ok("pathlet sync long.csv")), json!([1000, 1500, 1500, 0, 0, 0]));
    assert_eq!(counts(&site.ok("pathlet sync long.csv")), json!([0, 0, 0, 2500, 0, 0]));
}

#[test]
fn a_removed_exchange_loses_its_paths_stays_away_after_a_restart_and_can_come_back() {
    let site = Site::cluster(TRIANGLE, "--nodes 1");
    site.book("--from a --to c --bandwidth 150M --name wide");
    site.book("--from a --to b --bandwidth 1M --name local");
    assert!(site.fails(1, "exchange remove b").contains("release those first"));
    site.ok("path release local");
    let isp = site.as_identity("isp:64513");
    site.fails(1, &format!("exchange remove b {isp}"));
    assert_eq!(
        site.printed("exchange remove b --dry-run"),
        "would remove b and 2 pathlets: 0 reservations would move, 1 would fail"
    );
    assert_eq!(site.ok("path show wide")["state"], "active");

    let removal = site.ok("exchange remove b");
    assert_eq!([&removal["withdrawn"], &removal["failed"]], [2, 1]);
    eventually("its rules are gone", || site.rules("a").is_empty().then_some(()));
    assert!(site.complaint("exchange remove b").contains("unknown exchange"));
    site.ok(&format!("{BOOK} --wait-active"));
    site.ok("audit");
    site.ok("cluster down --dir lab");
    site.ok("cluster up --dir lab");
    assert_eq!(site.printed("exchange list --columns id --csv"), "id\na\nc");

    site.ok("exchange add --id b");
    site.ok("pathlet advertise net/pathlets.csv");
    site.ok("cluster up --dir lab");
    site.ok("path show wide --wait-active");
    site.assert_pings("wide");
    site.ok("audit");
}
