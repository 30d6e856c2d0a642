//! The life of a reservation in a running cluster.

use std::time::Duration;

use cxp_topology::Timestamp;
use rustix::process::Signal;
use serde_json::json;

use crate::harness::{Site, TRIANGLE, eventually, text};

const A_TO_C: &str = "--from a --to c --bandwidth 100M --latency 50ms";

#[test]
fn a_reservation_moves_then_fails_then_returns_as_pathlets_come_and_go() {
    let site = Site::cluster(TRIANGLE, "--nodes 1");
    let id = site.book(A_TO_C);
    assert_eq!(
        site.ok("pathlet update ac --bandwidth 99M"),
        json!({ "moved": 1, "failed": 0, "degraded": 0 })
    );
    assert_eq!(site.wait_for(&id, "active")["pathlets"], json!(["ab", "bc"]));
    assert!(site.assert_pings(&id) >= 15.0);

    assert_eq!(site.ok("pathlet withdraw bc"), json!({ "moved": 0, "failed": 1, "degraded": 0 }));
    assert_eq!(
        site.wait_for(&id, "failed")["reason"],
        "pathlet bc was withdrawn; no path has 100 Mbit/s free within 50 ms"
    );
    eventually("its rules are gone", || {
        ["a", "b", "c"].iter().all(|ixp| site.rules(ixp).is_empty()).then_some(())
    });

    site.ok("pathlet update ac --bandwidth 100M");
    assert_eq!(site.wait_for(&id, "active")["pathlets"], json!(["ac"]));
    site.assert_pings(&id);
    assert_eq!(site.ok(&format!("path release {id}"))["state"], "released");
    assert_eq!((site.ok("path list"), &site.ok("audit")["ok"]), (json!([]), &json!(true)));
}

#[test]
fn a_reservation_is_pending_until_every_anchor_has_confirmed_it() {
    let site = Site::cluster(TRIANGLE, "--nodes 1 --anchors 2");
    let pending = site.ok(&format!("path request {A_TO_C}"));
    assert_eq!(
        (&pending["state"], &pending["missing_anchors"]),
        (&json!("pending"), &json!(["a", "c"]))
    );
    site.ok("cluster up --dir lab --anchors 3");
    assert_eq!(site.wait_for(text(&pending["id"]), "active")["missing_anchors"], json!([]));
}

#[test]
fn an_anchor_that_was_away_ends_up_with_exactly_the_desired_rules() {
    let site = Site::cluster(TRIANGLE, "--nodes 1");
    let [kept, released] =
        [(); 2].map(|()| site.book("--from a --to c --bandwidth 1M --latency 50ms"));
    let anchor = site.anchor("c");
    site.signal(&anchor, Signal::STOP);
    site.ok(&format!("path release {released}"));
    // The controller's restart ends the session, so the anchor never hears of the release.
    site.signal(&site.controller(true), Signal::KILL);
    site.signal(&anchor, Signal::CONT);
    site.ok("cluster up --dir lab");
    assert_eq!(
        site.rules("c").iter().map(|rule| text(&rule["reservation"])).collect::<Vec<_>>(),
        [&kept]
    );

    site.signal(&anchor, Signal::KILL);
    eventually("it is down", || site.anchor("c")["pid"].as_null());
    site.ok("cluster up --dir lab");
    site.assert_pings(&kept);
}

#[test]
fn a_request_gets_both_directions_and_keeps_clear_of_what_it_avoids() {
    let site = Site::cluster(TRIANGLE, "--nodes 1");
    let id = site.book(&format!("{A_TO_C} --bidirectional --pin"));
    assert_eq!(site.wait_for(&id, "active")["reverse"]["pathlets"], json!(["ca"]));
    assert_eq!(site.ok(&format!("path ping {id} --reverse"))["received"], 5);
    for (option, cause) in [
        ("--bidirectional", "on the way back"),
        ("--max-hops 1", "a hop limit of 2 would fit"),
        ("--avoid-ixp b", "with no ISP or exchange to avoid"),
        ("--avoid-isp 64513", "with no ISP or exchange to avoid"),
    ] {
        let message = site.fails(3, &format!("path request {A_TO_C} {option}"));
        assert!(message.contains(cause), "{message}");
    }
}

#[test]
fn a_change_keeps_the_id_and_a_refused_one_keeps_everything() {
    let site = Site::cluster(TRIANGLE, "--nodes 1");
    let id = site.book(A_TO_C);
    let grown = site.ok(&format!("path modify {id} --bandwidth 200M"));
    assert_eq!((text(&grown["id"]), &grown["pathlets"]), (id.as_str(), &json!(["ab", "bc"])));
    site.fails(3, &format!("path modify {id} --bandwidth 201M"));
    assert_eq!(site.wait_for(&id, "active")["bandwidth_mbps"], 200.0);
}

#[test]
fn the_clock_starts_and_ends_reservations() {
    let site = Site::cluster(TRIANGLE, "--nodes 1");
    let after = |seconds| Timestamp::now() + Duration::from_secs(seconds);
    let later = site.ok(&format!("path request {A_TO_C} --start {}", after(3600)));
    assert_eq!((&later["state"], site.rules("c").len()), (&json!("scheduled"), 0));
    let soon = site.ok(&format!("path request {A_TO_C} --start {} --end {}", after(1), after(600)));
    assert_eq!(site.wait_for(text(&soon["id"]), "active")["pathlets"], later["pathlets"]);
    let brief = eventually("it is booked before its end", || {
        let output = site.run(&format!("--json path request {A_TO_C} --end {}", after(1)));
        output
            .status
            .success()
            .then(|| serde_json::from_slice::<serde_json::Value>(&output.stdout).unwrap())
    });
    site.wait_for(text(&brief["id"]), "expired");
}
