//! Whole files of requests, packed at once.

use std::process::Stdio;

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::failover::requests;
use crate::harness::{Site, TRIANGLE, eventually};

const LINE: &str = "ab,1,a,b,100,5\nbc,1,b,c,100,5\n";
const HEADER: &str = "id,src,dst,bandwidth_mbps,max_latency_ms\n";

#[test]
fn a_batch_accepts_the_most_and_all_or_nothing_books_all_or_nothing() {
    let site = Site::cluster(LINE, "--nodes 1");
    let short = "first,a,b,100,50\nsecond,b,c,100,50\n";
    site.write("all.csv", format!("{HEADER}long,a,c,100,50\n{short}"));
    site.write("short.csv", format!("{HEADER}{short}"));
    let refusal = site.fails(3, "replay all.csv --out out.csv --batch --all-or-nothing");
    assert!(refusal.contains("nothing is booked, since line 2"), "{refusal}");
    assert_eq!(site.ok("path list"), json!([]));

    let summary = site.ok("replay all.csv --out out.csv --batch --key k");
    assert_eq!([&summary["accepted"], &summary["rejected"], &summary["upper_bound"]], [2, 1, 2]);
    assert!(
        site.read("out.csv")
            .ends_with("long,rejected,,,\nfirst,accepted,a,b,ab\nsecond,accepted,b,c,bc\n")
    );
    assert_eq!(site.ok("replay all.csv --out out.csv --batch --key k")["accepted"], 2);
    let reused = site.fails(2, "replay short.csv --out out.csv --batch --key k");
    assert!(reused.contains("a different write"), "{reused}");

    for booked in site.ok("path list").as_array().unwrap() {
        site.ok(&format!("path release {}", booked["id"].as_str().unwrap()));
    }
    for _ in 0..2 {
        site.ok("replay short.csv --out out.csv --batch --all-or-nothing --key whole");
    }
    assert_eq!(site.ok("audit")["reservations"], 2);
}

#[test]
fn a_batch_whose_leader_dies_midway_is_finished_and_books_nothing_twice() {
    let site = Site::cluster(TRIANGLE, "--anchors 0");
    site.write("requests.csv", requests(4000));
    let leader = site.controller(true);
    let mut replay =
        site.command("--json replay requests.csv --out out.csv --batch --time-limit 2s");
    let replay = replay.stdout(Stdio::piped()).spawn().unwrap();
    eventually("some are booked", || (site.ok("audit")["reservations"] != 0).then_some(()));
    site.signal(&leader, Signal::KILL);
    let summary: Value =
        serde_json::from_slice(&replay.wait_with_output().unwrap().stdout).unwrap();
    assert_eq!([&summary["accepted"], &site.ok("audit")["reservations"]], [4000, 4000]);
}
