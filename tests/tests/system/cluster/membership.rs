//! Changes of the controllers, hand-overs, and the loss of a majority.

use super::SMALL;
use crate::harness::{binary, eventually, free_address};
use crate::rig::{Rig, SPARE};

#[tokio::test(flavor = "multi_thread")]
async fn no_change_may_leave_the_cluster_without_a_live_majority() {
    let mut rig = Rig::new(3);
    let [leader, live, dead] = rig.roles().await;
    rig.wait_until_ready(dead);
    rig.site.ok("pki grant client:a --max-access 1");
    rig.kill(dead);
    for node in [leader, live] {
        for line in [format!("node remove {node}"), format!("pki revoke controller:{node}")] {
            let message = rig.site.fails(1, &line);
            assert!(message.contains("no majority") && message.contains(&format!("node {dead}")));
        }
    }
    let listed = rig.site.ok("node list");
    assert!(listed[dead]["problem"].is_string() && listed[dead]["version"] == 2, "{listed}");
    assert!(listed[live]["last_contact_s"].is_number() && listed[live]["lag_entries"].is_number());

    rig.start(SPARE);
    rig.site.ok(&rig.addition(SPARE));
    rig.wait_until_ready(SPARE);
    rig.kill(SPARE);
    rig.site.ok(&format!("node remove {dead}"));
    rig.site.ok(SMALL);
}

#[tokio::test(flavor = "multi_thread")]
async fn only_the_named_node_of_this_cluster_is_added() {
    let mut rig = Rig::new(1);
    rig.start(SPARE);
    let spare = rig.nodes[SPARE].address.clone();
    let own = free_address();
    let line =
        format!("controller --id 1 --data own --credentials controller-1.toml --listen {own}");
    let _founder = rig.site.spawn("founder", rig.site.command(&line));
    let cases = [
        (format!("node add 7 {spare}"), "controller:3 answers there"),
        (format!("node add 7 {}", free_address()), "refused"),
        (format!("node add 1 {own}"), "a cluster of its own"),
    ];
    std::thread::scope(|scope| {
        for (line, cause) in &cases {
            let site = &rig.site;
            scope.spawn(move || assert!(site.fails(1, line).contains(cause), "{line}"));
        }
    });
    assert_eq!(rig.site.ok(&format!("node add {SPARE} {spare}")).as_array().unwrap().len(), 2);
}

#[tokio::test(flavor = "multi_thread")]
async fn every_node_that_joins_knows_its_own_id() {
    let mut rig = Rig::new(1);
    for _ in 0..5 {
        for node in 1..=SPARE {
            rig.start(node);
        }
        for node in 1..=SPARE {
            rig.site.ok(&rig.addition(node));
            rig.wait_until_ready(node);
            rig.site.ok(&format!("node remove {node}"));
            rig.erase(node);
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_leader_hands_over_on_command_and_before_it_stops() {
    let mut rig = Rig::new(3);
    (0..3).for_each(|node| rig.wait_until_ready(node));
    // The relay loses the answer when the leader changes, so the call is made twice.
    let before = rig.leader().await;
    let listed = rig.site.ok(&format!("node handover {}", rig.through(rig.roles().await[1])));
    let after = rig.leader().await;
    assert!(after.id != before.id && after.term == before.term + 1, "{after:?}");
    assert_eq!(listed[after.id as usize]["role"], "leader");

    let [first, second, _] = rig.roles().await;
    assert_eq!(rig.site.ok(&format!("node handover {second}"))[second]["role"], "leader");
    assert!(rig.site.fails(2, "node handover 9").contains("no node 9"));

    let term = rig.leader().await.term;
    rig.terminate(second);
    // With no hand-over, the others would still be waiting out their timeouts.
    let log = rig.log(second);
    assert!(log.contains("handing over") && !log.contains("stopping as the leader"), "{log}");
    assert_eq!(rig.leader().await.term, term + 1);
    let message = rig.site.fails(1, &format!("node handover {second} {}", rig.through(first)));
    assert!(message.contains("no node can take over"), "{message}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_survivor_recovers_alone_grows_again_and_keeps_the_lost_nodes_out() {
    let mut rig = Rig::new(3);
    rig.start_anchors(binary());
    let id = rig.site.book("--from a --to c --bandwidth 1M --latency 50ms");
    rig.site.ok("pki grant client:a --max-access 1");
    let [lost, also_lost, survivor] = rig.roles().await;
    rig.wait_until_ready(survivor);
    let recover = format!("node recover --data data-{survivor}");
    assert!(rig.site.fails(2, &recover).contains("another controller is using it"));
    (0..3).for_each(|node| rig.kill(node));

    let preview = rig.site.ok(&format!("{recover} --dry-run"));
    assert_eq!(preview["removed"].as_array().unwrap().len(), 2);
    assert_eq!(rig.site.ok(&recover)["last_index"], preview["last_index"]);
    rig.start(survivor);
    rig.site.ok(SMALL);
    eventually("the anchors have come", || {
        rig.site.run(&format!("path ping {id}")).status.success().then_some(())
    });
    rig.start(SPARE);
    rig.site.ok(&rig.addition(SPARE));
    rig.site.ok(&format!("node promote {SPARE}"));

    // The two would have a majority of the old cluster.
    let term = rig.leader().await.term;
    for node in [lost, also_lost] {
        rig.start(node);
    }
    for node in [lost, also_lost] {
        let listing = format!("path list {}", rig.through(node));
        assert!(rig.site.fails(1, &listing).contains("has been removed"));
    }
    assert!(rig.site.fails(1, &rig.addition(lost)).contains("an empty folder"));
    assert_eq!(rig.site.ok("path list").as_array().unwrap().len(), 2);
    assert_eq!(rig.leader().await.term, term);
    rig.assert_replicas_agree().await;
}
