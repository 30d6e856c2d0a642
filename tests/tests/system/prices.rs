//! Quotes, budgets and holds.

use serde_json::{Value, json};

use crate::harness::{Site, text};

const A_TO_C: &str = "--from a --to c --bandwidth 100M --latency 50ms";

/// At 100 Mbit/s from a to c: 10 ms for 300, 15 ms for 200, 30 ms for 80, and one that is no bargain.
fn market() -> Site {
    let site = Site::with_scenario("");
    site.write(
        "net/pathlets.csv",
        "id,asn,from,to,bandwidth_mbps,latency_ms,price_per_mbps,price_steps,price_discount
         fast,1,a,c,1000,10,3,,
         ab,2,a,b,1000,8,1,,
         bc,2,b,c,1000,7,1,,
         slow,3,a,c,1000,30,1,50M=0.6 1G=0.1,
         dear,4,a,c,1000,40,2,,0.1
         back,1,c,a,1000,10,1,,",
    );
    site.ok("cluster up --dir lab --scenario net --nodes 1");
    site
}

#[test]
fn a_request_buys_from_the_quoted_front_and_keeps_its_price() {
    let site = market();
    let quotes = site.ok(&format!("path quote {A_TO_C}"));
    let points: Value = quotes
        .as_array()
        .unwrap()
        .iter()
        .map(|it| json!([it["latency_ms"], it["price"]]))
        .collect();
    assert_eq!(points, json!([[10.0, 300.0], [15.0, 200.0], [30.0, 80.0]]));
    assert_eq!(site.ok("path list"), json!([]));

    let buy = |options: &str| site.ok(&format!("path request {A_TO_C} {options}"));
    for (options, price) in [
        ("--gamma 10", 200.0),
        ("--gamma 99", 300.0),
        ("--gamma 99 --budget 299", 200.0),
        ("--gamma 99 --budget 300 --bidirectional", 300.0),
        ("--gamma 99 --budget 299 --bidirectional", 180.0),
    ] {
        assert_eq!(buy(options)["price"], price, "{options}");
    }
    for command in ["request", "quote"] {
        assert!(
            site.fails(3, &format!("path {command} {A_TO_C} --budget 79"))
                .contains("costs 80 a month")
        );
    }

    let id = buy("--budget 1000")["id"].clone();
    site.ok("pathlet withdraw slow");
    site.ok(&format!("path modify {} --latency 60ms", text(&id)));
    let moved = site.wait_for(text(&id), "active");
    assert_eq!((&moved["price"], &moved["pathlets"]), (&json!(80.0), &json!(["dear"])));
    assert_eq!(site.ok(&format!("path modify {} --bandwidth 10M", text(&id)))["price"], 10.0);
    let small =
        site.ok("path request --from a --to c --bandwidth 10M --latency 50ms --avoid-isp 1,2");
    assert_eq!(small["price"], 17.697415);
}

#[test]
fn a_hold_books_without_rules_until_it_is_committed_or_lapses() {
    let site = market();
    let whole = "path request --from c --to a --bandwidth 1G --latency 50ms";
    let brief = site.ok(&format!("{whole} --hold 1s"));
    site.wait_for(text(&brief["id"]), "expired");
    assert!(site.fails(1, &format!("path commit {}", text(&brief["id"]))).contains("has ended"));

    let held = site.ok(&format!("{whole} --hold 1h"));
    assert_eq!((&held["state"], &held["price"]), (&json!("held"), &json!(1000.0)));
    assert!(site.rules("a").is_empty() && site.rules("c").is_empty());
    site.fails(3, whole);
    site.ok("pathlet update back --price 9 --price-discount 1 --latency 60ms");
    assert!(site.fails(1, &format!("path commit {}", text(&held["id"]))).contains("no path"));
    site.ok("pathlet update back --latency 10ms");
    site.wait_for(text(&held["id"]), "held");
    site.ok(&format!("path commit {}", text(&held["id"])));
    assert_eq!(site.wait_for(text(&held["id"]), "active")["price"], 1000.0);
    site.assert_pings(text(&held["id"]));
}
