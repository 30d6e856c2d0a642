//! What-if questions, and signals for ISPs.

use serde_json::json;

use crate::harness::{Site, TRIANGLE};

#[test]
fn what_if_changes_nothing_and_says_what_then_happens() {
    let site = Site::cluster(TRIANGLE, "--nodes 1");
    let loose = site.book("--from a --to c --bandwidth 40M --latency 50ms");
    let tight = site.book("--from a --to c --bandwidth 50M --latency 10ms");
    let answer = site.ok("what-if --lose-pathlet ac");
    assert_eq!([&answer["failed"], &answer["moved"]], [1, 1]);
    assert_eq!(
        [&answer["effects"][0]["id"], &answer["effects"][1]["id"]],
        [&tight, &loose].map(String::as_str)
    );
    let ranking = site.ok("what-if --rank");
    assert_eq!(ranking["failures"][0]["failed_mbps"], 90.0);
    assert_eq!(site.wait_for(&tight, "active")["pathlets"], json!(["ac"]));

    site.ok("pathlet withdraw ac");
    site.wait_for(&tight, "failed");
    assert_eq!(site.wait_for(&loose, "active")["pathlets"], answer["effects"][1]["pathlets"]);
    assert!(site.fails(2, "what-if --lose-ixp x").contains("unknown exchange"));
}

#[test]
fn a_refusal_becomes_a_signal_and_the_pathlet_that_it_asks_for_admits_it() {
    let site = Site::cluster(TRIANGLE, "--nodes 1 --anchors 0");
    site.fails(3, "path request --from a --to c --bandwidth 50M --latency 3ms");
    let signal = &site.ok("signals")[0];
    assert_eq!([&signal["from"], &signal["to"]], ["a", "c"]);
    assert_eq!([&signal["max_latency_ms"], &signal["demand_mbps"]], [3.0, 50.0]);
    site.write("new.csv", "id,asn,from,to,bandwidth_mbps,latency_ms\nquick,1,a,c,50,3\n");
    assert_eq!(site.ok("what-if --add-pathlets new.csv")["refusals_admitted"], 1);
    site.ok("pathlet advertise new.csv");
    assert_eq!(site.ok("signals"), json!([]));
}
