//! Controllers whose clocks are wrong, and outages that are real.

use std::time::Duration;

use cxp_topology::Timestamp;

use super::SMALL;
use crate::harness::{eventually, text};
use crate::rig::Rig;

const DAY: u64 = 86_400;

fn in_days(days: u64) -> Timestamp {
    Timestamp::now() + Duration::from_secs(days * DAY)
}

/// A booking for tomorrow.
fn book(rig: &Rig) -> String {
    let booking = rig.site.ok(&format!("{SMALL} --start {} --end {}", in_days(1), in_days(2)));
    text(&booking["id"]).into()
}

fn wait_for_alert(rig: &Rig, node: usize, is_raised: bool) {
    let wanted = Some(f64::from(u8::from(is_raised)));
    eventually("the alert changes", || {
        (rig.metric(node, "cxp_clock_wrong") == wanted).then_some(())
    });
}

#[track_caller]
fn assert_time_is(rig: &Rig, days_ahead: u64) {
    let earliest = in_days(days_ahead).micros() - 2_000_000;
    let time: Timestamp = text(&rig.site.ok("time show")["time"]).parse().unwrap();
    assert!(
        (earliest..in_days(days_ahead).micros() + 2_000_000).contains(&time.micros()),
        "{time}"
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_leader_whose_clock_jumps_expires_nothing_hands_over_and_raises_an_alert() {
    let mut rig = Rig::new(3);
    let id = book(&rig);
    let [leader, follower, _] = rig.roles().await;
    // Further than its certificates last.
    rig.nodes[leader].conditions.skew_clock(500 * DAY as i64);
    wait_for_alert(&rig, leader, true);
    eventually("it has handed over", || rig.log(leader).contains("handing over").then_some(()));
    rig.site.ok(&format!("{SMALL} {}", rig.through(leader)));
    let listed = rig.site.ok("node list");
    assert!(listed[leader]["clock_offset_s"].as_f64() > Some(499.0 * DAY as f64), "{listed}");
    rig.nodes[leader].conditions.skew_clock(0);
    wait_for_alert(&rig, leader, false);

    // A node that starts with a wrong clock has no uptime to go by, only its peers.
    rig.kill(follower);
    rig.nodes[follower].conditions.skew_clock(-5000 * DAY as i64);
    rig.start(follower);
    wait_for_alert(&rig, follower, true);
    rig.wait_until_ready(follower);
    rig.site.ok(&format!("{SMALL} {}", rig.through(follower)));
    assert!(rig.site.fails(1, &format!("node handover {follower}")).contains("clock"));
    assert_time_is(&rig, 0);
    assert_eq!(rig.site.ok(&format!("path show {id}"))["state"], "scheduled");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_jump_of_every_clock_waits_for_the_operator_who_can_also_take_it_back() {
    for nodes in [1, 3] {
        let rig = Rig::new(nodes);
        let id = book(&rig);
        (0..nodes).for_each(|node| rig.wait_until_ready(node));
        rig.nodes.iter().for_each(|node| node.conditions.skew_clock(10 * DAY as i64));
        wait_for_alert(&rig, 0, true);
        rig.site.ok(SMALL);
        assert_time_is(&rig, 0);
        assert!(text(&rig.site.ok("time show")["problem"]).contains("10 days ahead"));
        assert!(rig.site.fails(1, "time set").contains("set those clocks first"));

        rig.site.ok(&format!("time set {}", in_days(10)));
        assert_time_is(&rig, 10);
        assert_eq!(rig.site.ok(&format!("path show {id}"))["state"], "expired");
        let leader = rig.leader().await.id;
        let saved = rig.site.ok(&format!("restore data-{leader}/before-leap.cxp --data restored"));
        assert_eq!(saved["reservations"], 2);

        rig.nodes.iter().for_each(|node| node.conditions.skew_clock(0));
        let set = rig.site.ok("time set");
        assert!(set["problem"].is_null() && set["reservations_reopened"] == 1, "{set}");
        assert_time_is(&rig, 0);
        rig.site.wait_for(&id, "scheduled");
        rig.site.ok("billing");
        rig.site.ok("audit");
        rig.assert_replicas_agree().await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_long_outage_is_caught_up_with_no_operator() {
    for nodes in [1, 3] {
        let mut rig = Rig::new(nodes);
        let id = book(&rig);
        for node in 0..nodes {
            rig.kill(node);
            rig.nodes[node].conditions.skew_clock(100 * DAY as i64);
        }
        (0..nodes).for_each(|node| rig.start(node));
        assert_eq!(rig.insist(&format!("path show {id}"))["state"], "expired");
        assert_time_is(&rig, 100);
    }
}
