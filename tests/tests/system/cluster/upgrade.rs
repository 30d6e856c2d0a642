//! A rolling upgrade from the last release. `CXP_RELEASED` names its `cxp`, which `.ci/released` builds.

use std::path::PathBuf;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use serde_json::Value;

use crate::faults::{Workload, violations};
use crate::harness::{binary, eventually, text};
use crate::rig::{CLUSTER_ID, Rig, SPARE};

fn released() -> PathBuf {
    std::env::var_os("CXP_RELEASED").expect("CXP_RELEASED").into()
}

/// The JSON result of a command of the released client.
#[track_caller]
fn old_client(rig: &Rig, line: &str) -> Value {
    let output = rig.site.command_of(&released(), &format!("--json {line}")).output().unwrap();
    assert!(output.status.success(), "{line}: {}", String::from_utf8_lossy(&output.stderr));
    serde_json::from_slice(&output.stdout).unwrap()
}

/// The released client books a path, and its packets cross the released anchors.
fn assert_old_programs_work(rig: &Rig) {
    // The checker tells requests apart by their bounds.
    static BOUND_MS: AtomicU32 = AtomicU32::new(50);
    let bound = BOUND_MS.fetch_add(1, Relaxed);
    let booked = old_client(
        rig,
        &format!("path request --from c --to a --bandwidth 1k --latency {bound}ms"),
    );
    let id = text(&booked["id"]);
    eventually("it is active and its packets arrive", || {
        let is_active = old_client(rig, &format!("path show {id}"))["state"] == "active";
        (is_active && old_client(rig, &format!("path ping {id}"))["received"] == 5).then_some(())
    });
    old_client(rig, &format!("path release {id}"));
    old_client(rig, "pki grant client:old --prefixes 192.0.2.0/24");
    old_client(rig, "node list");
}

/// Makes a node of the wanted release lead, and returns it. It is left as the only live node that
/// has the whole log, so no other can win.
async fn elect(rig: &mut Rig, workload: &Workload, program: &PathBuf) -> usize {
    loop {
        let mut roles = rig.roles().await;
        if rig.nodes[roles[0]].program == *program {
            return roles[0];
        }
        roles[1..].sort_by_key(|node| rig.nodes[*node].program != *program);
        let [leader, _, rival] = roles;
        rig.kill(rival);
        workload.some_progress().await;
        rig.kill(leader);
        rig.start(rival);
        rig.leader().await;
        rig.start(leader);
        rig.wait_until_ready(leader);
    }
}

/// Has the leader send a snapshot to a node of the other release.
async fn send_snapshot(rig: &mut Rig, workload: &Workload, program: &PathBuf) {
    let other = (0..3).find(|node| rig.nodes[*node].program != *program).unwrap();
    rig.kill(other);
    let killed = std::time::Instant::now();
    let goal = rig.leader().await.applied_index + 500;
    // A leader keeps the log for 5 s after a follower's last answer.
    while rig.leader().await.applied_index < goal || killed.elapsed().as_secs() < 6 {
        workload.some_progress().await;
    }
    rig.start(other);
    rig.wait_until_ready(other);
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs the last release's build"]
async fn three_nodes_are_upgraded_one_at_a_time_under_load() {
    let mut rig = Rig::unstarted(3);
    rig.nodes.iter_mut().for_each(|node| node.program = released());
    rig.options += &format!(" --cluster-id {CLUSTER_ID}");
    rig.found();
    rig.start_anchors(released());
    let workload = Workload::start(|| rig.client(), 1);
    for node in 0..3 {
        workload.some_progress().await;
        rig.terminate(node);
        rig.nodes[node].program = binary();
        rig.start(node);
        rig.wait_until_ready(node);
        let releases = if node < 2 { vec![binary(), released()] } else { vec![binary()] };
        for program in releases {
            let leader = elect(&mut rig, &workload, &program).await;
            println!("{} upgraded; node {leader} leads with {program:?}", node + 1);
            assert_old_programs_work(&rig);
            if node < 2 {
                let message = rig.site.fails(1, "pki grant client:new --max-access 5");
                let names_a_node = message.contains("node ") || message.contains("127.0.0.1:");
                assert!(message.contains("upgrade") && names_a_node, "{message}");
                let marked = "--id marked --asn 1 --from a --to c --bandwidth 1G --latency 1ms";
                let message = rig.site.fails(1, &format!("pathlet advertise {marked} --dscp ef"));
                assert!(message.contains("version 2"), "{message}");
                send_snapshot(&mut rig, &workload, &program).await;
            }
            let _pause = workload.pause().await;
            rig.assert_replicas_agree().await;
        }
        if node == 0 {
            // Until the last node is upgraded, each can go back.
            for program in [released(), binary()] {
                rig.terminate(node);
                rig.nodes[node].program = program;
                rig.start(node);
                rig.wait_until_ready(node);
            }
        }
    }
    rig.site.ok("pki grant client:new --max-access 5");
    let exchanges = rig.site.ok("exchange list");
    assert!(
        exchanges.as_array().unwrap().iter().all(|it| it["anchor_version"] == 1),
        "{exchanges}"
    );

    rig.start(SPARE);
    let message = rig.site.fails(1, &rig.addition(SPARE));
    assert!(message.contains("at version 1") && message.contains("upgrade"), "{message}");
    rig.terminate(0);
    rig.nodes[0].program = released();
    rig.start(0);
    eventually("the old release has stopped", || (!rig.is_running(0)).then_some(()));
    assert!(rig.log(0).contains("upgrade cxp"));
    rig.nodes[0].program = binary();
    rig.start(0);
    assert_old_programs_work(&rig);
    assert_eq!(violations(&rig, workload).await, [""; 0]);
}
