//! Pathlets and anchors that fail without a word, and paths that are protected against that.

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::harness::{Site, TRIANGLE, eventually, text};
use crate::packets::{Wire, udp};
use crate::reconfiguration::without_loss;

const FLOW: &str = "--from 192.0.2.1 --to 198.51.100.1 --bandwidth 50M --latency 50ms";

fn wait_for_path(site: &Site, id: &str, pathlets: Value) {
    eventually("it has moved", || {
        (site.wait_for(id, "active")["pathlets"] == pathlets).then_some(())
    });
}

/// Each packet arrives once: a second copy would turn up in the place of a later packet.
fn assert_exactly_once(site: &Site, cut: &[&str]) {
    without_loss(site, || {
        for pathlet in cut {
            site.ok(&format!("cluster impair --dir lab {pathlet} --cut"));
        }
        let are_down = |all: Value| {
            all.as_array().unwrap().iter().filter(|it| it["down"] == true).count() == cut.len()
        };
        eventually("the cuts are noticed", || are_down(site.ok("pathlet list")).then_some(()));
    });
}

#[test]
fn a_duplicated_path_delivers_every_packet_once_with_a_leg_cut() {
    let site = Site::cluster(TRIANGLE, "--nodes 1");
    let id = site.book(&format!("{FLOW} --protect duplicate"));
    assert_exactly_once(&site, &["ac"]);
    assert_eq!(site.wait_for(&id, "degraded")["pathlets"], json!(["ab", "bc"]));
    without_loss(&site, || {
        site.ok("cluster impair --dir lab ac");
        site.wait_for(&id, "active");
    });
}

#[test]
fn ten_plus_two_coded_legs_deliver_every_packet_once_with_two_cut() {
    let pathlets: String =
        (1..=12).map(|number| format!("p{number},{number},a,c,5,{number}\n")).collect();
    let site = Site::cluster(&pathlets, "--nodes 1");
    let id = site.book(&format!("{FLOW} --protect fec:10+2 --disjoint isps"));
    let legs = site.wait_for(&id, "active")["legs"].clone();
    assert_exactly_once(&site, &[0, 5].map(|leg| text(&legs[leg]["pathlets"][0])));
    assert_eq!(site.wait_for(&id, "degraded")["legs"].as_array().unwrap().len(), 10);
}

#[test]
fn a_standby_ingress_switches_legs_with_no_controller() {
    let site = Site::cluster(TRIANGLE, "--nodes 1");
    let shown = site.wait_for(&site.book(&format!("{FLOW} --protect standby")), "active");
    assert_eq!(
        (&shown["pathlets"], &shown["backup_pathlets"]),
        (&json!(["ac"]), &json!(["ab", "bc"]))
    );
    let wire = Wire::new(&site);
    site.signal(&site.controller(true), Signal::KILL);
    site.write("lab/impairments", "ac cut\n");
    eventually("the ingress has switched", || {
        site.read("lab/logs/anchor-1-a.log").contains("switched legs").then_some(())
    });
    eventually("a packet arrives", || {
        wire.send(0, &udp(9, b"standby"));
        wire.try_receive().filter(|packet| packet.1 == udp(9, b"standby"))
    });
}

#[test]
fn a_pathlet_that_slows_past_a_bound_loses_that_reservation_only() {
    let site = Site::cluster(TRIANGLE, "--nodes 1");
    let strict = site.book(FLOW);
    let lax = site.book("--from a --to c --bandwidth 1M --latency 500ms");
    let measured = |id: &str| site.ok(&format!("path show {id}"))["measured_latency_ms"].as_f64();
    assert!(eventually("it is measured", || measured(&strict)) >= 13.0);
    site.ok("cluster impair --dir lab ac --latency 60ms");
    wait_for_path(&site, &strict, json!(["ab", "bc"]));
    wait_for_path(&site, &lax, json!(["ac"]));
    eventually("its new latency is measured", || (measured(&lax)? >= 60.0).then_some(()));
    let records = site.ok("compliance");
    let record = records.as_array().unwrap().iter().find(|record| record["asn"] == 64512).unwrap();
    assert!(record["slowdowns"].as_u64() >= Some(1) && record["displaced"] == 1, "{record}");
}

#[test]
fn a_path_that_traces_well_leaves_an_anchor_that_is_lost() {
    let site = Site::cluster(&format!("{TRIANGLE}spare,1,a,c,100,40\n"), "--nodes 1");
    site.ok("pathlet withdraw ac");
    let id = site.book("--from a --to c --bandwidth 150M --latency 50ms");
    let arrived = |trace: &[u8]| -> Vec<bool> {
        let hops: Vec<Value> = serde_json::from_slice(trace).unwrap();
        hops.iter().map(|hop| hop["to_egress_ms"].is_number()).collect()
    };
    assert_eq!(arrived(&site.run(&format!("--json path trace {id}")).stdout), [true, true]);
    site.ok("pathlet update spare --bandwidth 150M");
    site.signal(&site.anchor("b"), Signal::KILL);
    wait_for_path(&site, &id, json!(["spare"]));
    site.assert_pings(&id);
}

#[test]
fn a_dead_egress_fails_its_path_until_it_returns_and_no_isp_is_blamed() {
    let site = Site::cluster(TRIANGLE, "--nodes 1");
    let id = site.book(FLOW);
    site.wait_for(&id, "active");
    site.signal(&site.anchor("c"), Signal::KILL);
    let failed = site.wait_for(&id, "failed");
    assert!(text(&failed["reason"]).contains("the switch of c is down"), "{failed}");
    assert_eq!(site.ok("exchange list")[2]["fault"], "down");
    site.ok("cluster up --dir lab");
    site.wait_for(&id, "active");
    site.assert_pings(&id);
    assert_eq!(site.ok("compliance"), json!([]));
}

#[test]
fn a_path_leaves_a_pathlet_that_loses_packets_or_drops_large_ones() {
    for (impairment, fault) in [("--loss 10%", "lossy"), ("--mtu 1499", "mtu")] {
        let site = Site::cluster(TRIANGLE, "--nodes 1");
        let id = site.book(FLOW);
        wait_for_path(&site, &id, json!(["ac"]));
        site.ok(&format!("cluster impair --dir lab ac {impairment}"));
        wait_for_path(&site, &id, json!(["ab", "bc"]));
        eventually("the fault is named", || {
            (site.ok("pathlet list --from a --to c")[0]["fault"] == fault).then_some(())
        });
    }
}
