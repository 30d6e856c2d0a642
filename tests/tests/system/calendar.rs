//! Windows and maintenance, in a live cluster.

use std::time::Duration;

use cxp_topology::Timestamp;
use rustix::process::Signal;
use serde_json::{Value, json};

use crate::harness::{Site, TRIANGLE, eventually, text};
use crate::packets::{Wire, udp};
use crate::reconfiguration::without_loss;

const FLOW: &str = "--from 192.0.2.1 --to 198.51.100.1 --bandwidth 50M --latency 50ms";
const TIGHT: &str = "--from a --to c --bandwidth 50M --latency 10ms";

fn after(seconds: u64) -> Timestamp {
    Timestamp::now() + Duration::from_secs(seconds)
}

#[test]
fn a_booking_carries_packets_only_inside_its_window_whoever_leads() {
    let site = Site::cluster(TRIANGLE, "");
    let wire = Wire::new(&site);
    let start = after(3);
    let id =
        site.ok(&format!("path request {FLOW} --start {start} --end {}", after(600)))["id"].clone();
    site.signal(&site.controller(true), Signal::KILL);
    eventually("a packet arrives", || {
        wire.send(0, &udp(9, b"inside"));
        wire.try_receive()
    });
    assert!(Timestamp::now() >= start);

    eventually("it is given an end", || {
        site.run(&format!("path modify {} --end {}", text(&id), after(2)))
            .status
            .success()
            .then_some(())
    });
    site.wait_for(text(&id), "expired");
    eventually("its rules are gone", || site.rules("a").is_empty().then_some(()));
    wire.send(0, &udp(9, b"outside"));
    site.book(&format!("{FLOW} --protocol udp --dst-port 10"));
    wire.send(0, &udp(10, b"last"));
    eventually("the last packet arrives", || {
        let packet = wire.receive().1;
        assert_ne!(packet, udp(9, b"outside"));
        (packet == udp(10, b"last")).then_some(())
    });
}

#[test]
fn maintenance_moves_paths_beforehand_with_no_loss_and_names_the_rest() {
    let site = Site::cluster(TRIANGLE, "--nodes 1");
    let lax = site.book(FLOW);
    let tight = site.book(TIGHT);
    let end = after(7200);
    let announce = format!("maintenance announce --pathlet ac --start {} --end {end}", after(3600));
    let rehearsal = site.ok(&format!("{announce} --dry-run"));
    assert_eq!((&rehearsal["movable"], &rehearsal["stuck_ids"]), (&json!(1), &json!([tight])));
    assert_eq!(site.ok("maintenance list"), json!([]));
    without_loss(&site, || {
        assert_eq!(site.ok(&announce)["id"], 1);
        eventually("the old rule is gone", || {
            (site.rules("b").len() == 1 && site.rules("c").len() == 2).then_some(())
        });
    });
    assert_eq!(site.wait_for(&lax, "active")["pathlets"], json!(["ab", "bc"]));
    assert!(text(&site.wait_for(&tight, "active")["reason"]).contains("ac has maintenance"));
    let refusal: Value =
        serde_json::from_slice(&site.run(&format!("--json path request {TIGHT}")).stdout).unwrap();
    assert_eq!(refusal["earliest_start"], end.to_string(), "{refusal}");

    site.ok(&format!("maintenance announce --asn 64512 --end {end}"));
    assert!(text(&site.wait_for(&tight, "failed")["reason"]).contains("AS64512 has maintenance"));
    site.ok("cluster down --dir lab");
    site.ok("cluster up --dir lab");
    site.ok("maintenance cancel 2");
    site.wait_for(&tight, "active");
    assert_eq!(site.ok("audit")["ok"], true);
}

#[test]
fn an_isp_announces_sees_and_cancels_only_its_own_maintenance() {
    let site = Site::cluster(TRIANGLE, "--nodes 1 --anchors 0");
    site.ok("pki issue isp:64513 --ca lab/pki --out isp.toml");
    let announce = |subject| format!("maintenance announce {subject} --end {}", after(600));
    site.ok(&announce("--pathlet ac"));
    assert!(site.fails(2, &announce("--asn 64999")).contains("offers no pathlet"));
    for subject in ["--pathlet ac", "--asn 64512", "--ixp b", "--asn 64512 --dry-run"] {
        site.fails(1, &format!("{} --profile isp.toml", announce(subject)));
    }
    site.ok(&format!("{} --profile isp.toml", announce("--pathlet ab")));
    assert!(site.run("maintenance cancel 1 --profile isp.toml").status.code() != Some(0));
    let listed =
        |profile| site.ok(&format!("maintenance list {profile}")).as_array().unwrap().len();
    assert_eq!((listed(""), listed("--profile isp.toml")), (2, 1));
    assert!(
        site.fails(2, "maintenance announce --ixp a --end 2001-01-01T00:00:00Z").contains("past")
    );
}
