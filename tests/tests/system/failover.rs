//! Controllers that die, freeze and return.

use std::fmt::Write;
use std::net::TcpListener;
use std::process::Stdio;

use rustix::process::Signal;
use serde_json::Value;

use crate::harness::{Site, TRIANGLE, eventually, text};

const SMALL: &str = "--from a --to c --bandwidth 1M --latency 50ms";

pub fn requests(count: usize) -> String {
    (0..count).fold("id,src,dst,bandwidth_mbps,max_latency_ms\n".into(), |mut file, number| {
        writeln!(file, "r{number},a,c,0.01,50").unwrap();
        file
    })
}

#[test]
fn a_leaders_death_under_load_loses_nothing_and_books_nothing_twice() {
    let site = Site::cluster(TRIANGLE, "");
    site.write("requests.csv", requests(2000));
    let leader = site.controller(true);
    let replay = site
        .command("--json replay requests.csv --out out.csv --concurrency 8")
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    eventually("some are booked", || (site.ok("audit")["reservations"] != 0).then_some(()));
    site.signal(&leader, Signal::KILL);
    let summary: Value =
        serde_json::from_slice(&replay.wait_with_output().unwrap().stdout).unwrap();
    assert_eq!(
        (&summary["accepted"], &site.ok("audit")["reservations"]),
        (&2000.into(), &2000.into())
    );
}

#[test]
fn five_nodes_serve_with_two_dead_and_all_survives_a_power_cut() {
    let site = Site::cluster(TRIANGLE, "--nodes 5");
    let mut ids = Vec::new();
    for _ in 0..2 {
        site.signal(&site.controller(true), Signal::KILL);
        ids.push(site.book(SMALL));
    }
    let before = site.ok("path list");
    for node in site.controllers().iter().filter(|node| !node["pid"].is_null()) {
        site.signal(node, Signal::KILL);
    }
    site.ok("cluster up --dir lab");
    assert_eq!(site.ok("path list"), before);
    ids.iter().for_each(|id| _ = site.assert_pings(id));
}

#[test]
fn a_frozen_leader_is_replaced_and_then_follows() {
    let site = Site::cluster(TRIANGLE, "");
    let frozen = site.controller(true);
    site.signal(&frozen, Signal::STOP);
    let id = site.book(SMALL);
    site.signal(&frozen, Signal::CONT);
    site.ok(&format!(
        "pki issue operator:old --ca lab/pki --out old.toml --controllers {}",
        text(&frozen["address"])
    ));
    assert_eq!(text(&site.ok("path list --profile old.toml")[0]["id"]), id);
}

#[test]
fn a_node_that_has_missed_the_log_catches_up_by_a_snapshot_over_4_mb() {
    let mut site = Site::with_scenario(TRIANGLE);
    site.environment.push(("CXP_SNAPSHOT_ENTRIES", "50"));
    site.ok("cluster up --dir lab --scenario net --anchors 0");
    let behind = site.controller(false);
    site.signal(&behind, Signal::KILL);
    let rows = (0..40_000).map(|number| format!("{number:0>100},1,b,a,1,{}\n", number + 1));
    site.write(
        "bulk.csv",
        format!("id,asn,from,to,bandwidth_mbps,latency_ms\n{}", rows.collect::<String>()),
    );
    site.ok("pathlet advertise bulk.csv");
    site.write("requests.csv", requests(300));
    site.ok("replay requests.csv --out out.csv --concurrency 1");
    site.ok("cluster up --dir lab");
    let snapshot = site.path(&format!("lab/controller-{}/snapshot", behind["id"]));
    eventually("it has the snapshot", || {
        snapshot.metadata().ok().filter(|file| file.len() > 4 << 20)
    });

    // Only that node's own state shows that it took the snapshot in, so make it lead.
    eventually("it leads", || {
        let leader = site.controller(true);
        (leader["id"] == behind["id"]).then_some(()).or_else(|| {
            site.signal(&leader, Signal::KILL);
            site.controller(true);
            site.ok("cluster up --dir lab");
            None
        })
    });
    assert_eq!(site.ok("audit")["reservations"], 300);
    assert_eq!(site.ok("pathlet list --from b").as_array().unwrap().len(), 40_001);
}

#[test]
fn a_cluster_comes_back_even_if_a_port_has_been_taken() {
    let site = Site::cluster(TRIANGLE, "");
    let id = site.book(SMALL);
    let node = site.controller(false);
    site.ok("pathlet withdraw ca");
    site.ok("cluster down --dir lab");
    assert!(site.controllers().iter().all(|node| node["pid"].is_null()));
    let _squatter = TcpListener::bind(text(&node["address"])).unwrap();
    site.ok("cluster up --dir lab --scenario net");
    site.assert_pings(&id);
    assert_eq!(
        site.ok("pathlet list").as_array().unwrap().len(),
        3,
        "the scenario was loaded twice"
    );
}
