//! Followers that are far away, behind thin links, or back from a partition.

use std::process::Stdio;
use std::time::{Duration, Instant};

use super::SMALL;
use crate::failover::requests;
use crate::faults::Workload;
use crate::harness::{Daemon, eventually};
use crate::rig::{Condition, Rig};

const ONE_WAY: Duration = Duration::from_millis(150);

#[tokio::test(flavor = "multi_thread")]
async fn a_distant_voter_follows_steady_writes() {
    let mut rig = Rig::new(3);
    let [_, distant, _] = rig.roles().await;
    rig.links.set_around(distant, Condition { delay: ONE_WAY, ..Condition::default() });
    let before = rig.leader().await;
    let workload = Workload::start(|| rig.client(), 1);
    for round in 0..6 {
        if round == 3 {
            rig.kill(distant);
            workload.some_progress().await;
            rig.start(distant);
        }
        workload.some_progress().await;
        rig.wait_until_ready(distant);
    }
    let after = rig.leader().await;
    assert_eq!((after.id, after.term), (before.id, before.term));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_node_that_returns_from_a_partition_forces_no_election() {
    let rig = Rig::new(3);
    let [_, outcast, _] = rig.roles().await;
    let before = rig.leader().await;
    rig.links.set_around(outcast, Condition { is_cut: true, ..Condition::default() });
    // Several election timeouts.
    eventually("it has been away for a while", || {
        let contact = rig.site.ok("node list")[outcast]["last_contact_s"].as_f64();
        contact.is_none_or(|seconds| seconds > 3.0).then_some(())
    });
    assert!(!rig.is_ready(outcast));
    rig.links.heal();
    rig.wait_until_ready(outcast);
    rig.site.ok(SMALL);
    let after = rig.leader().await;
    assert_eq!((after.id, after.term), (before.id, before.term));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_follower_is_sent_the_log_again_after_its_connection_has_hung() {
    let rig = Rig::new(3);
    let [_, follower, _] = rig.roles().await;
    rig.wait_until_ready(follower);
    rig.links.set_around(follower, Condition { epoch: 1, ..Condition::default() });
    rig.site.ok(SMALL);
    rig.wait_until_ready(follower);
}

#[derive(PartialEq)]
pub enum Break {
    /// The connections are closed.
    Cut,
    /// They stay open and carry nothing.
    Hang,
}

/// Loads pathlets while a voter is down, and has it catch up under load over a slow and thin link,
/// which breaks midway. The load is `cxp replay`, by this many clients.
pub async fn catch_up(
    rig: &mut Rig,
    pathlets: &str,
    bits_per_second: f64,
    clients: usize,
    fault: Break,
) {
    let [leader, behind, _] = rig.roles().await;
    rig.kill(behind);
    rig.site.ok(&format!("pathlet advertise {pathlets}"));
    rig.site.ok("pathlet update ac --bandwidth 100G");
    rig.site.write("requests.csv", requests(clients * 40_000));
    let mut replay =
        rig.site.command(&format!("replay requests.csv --out out.csv --concurrency {clients}"));
    let mut load = Daemon(replay.stdout(Stdio::null()).spawn().unwrap());
    let loaded = rig.leader().await;
    let snapshot = rig.site.path(&format!("data-{leader}/snapshot"));
    // A snapshot takes thousands of entries, so the wait is for each step towards it.
    let mut applied = loaded.applied_index;
    while rig.metric(leader, "cxp_raft_purged_index") <= Some(loaded.applied_index as f64) {
        applied = eventually("the load has written more", || {
            let index = rig.metric(leader, "cxp_raft_applied_index")? as u64;
            (index > applied).then_some(index)
        });
    }

    let thin = Condition {
        delay: ONE_WAY,
        bits_per_second: Some(bits_per_second),
        ..Condition::default()
    };
    rig.links.set_around(behind, thin);
    let bytes_before = rig.links.bytes_to(behind);
    let started = Instant::now();
    rig.start(behind);
    // Compressed, the snapshot has about a third or a half of its size.
    let midway = bytes_before + snapshot.metadata().unwrap().len() as usize / 6;
    eventually("a part has been sent", || (rig.links.bytes_to(behind) > midway).then_some(()));
    let broken = Condition { is_cut: fault == Break::Cut, epoch: 1, ..thin };
    rig.links.set_around(behind, broken);
    assert!(!rig.is_ready(behind));
    assert!(rig.site.ok("node list")[behind]["snapshot_progress"].as_f64().unwrap() < 1.0);
    if fault == Break::Cut {
        eventually("the leader has noticed", || {
            rig.site.ok("node list")[behind]["problem"].is_string().then_some(())
        });
        rig.links.set_around(behind, thin);
    }
    rig.wait_until_ready(behind);

    let after = rig.leader().await;
    let log = rig.log(leader);
    let transfers: Vec<_> =
        log.lines().filter(|line| line.contains("sending a snapshot")).collect();
    println!(
        "caught up in {:.1} s, with a snapshot of {:.1} MB, {:.1} MB on the link and {} entries meanwhile\n{}",
        started.elapsed().as_secs_f64(),
        snapshot.metadata().unwrap().len() as f64 / 1e6,
        (rig.links.bytes_to(behind) - bytes_before) as f64 / 1e6,
        after.applied_index - loaded.applied_index,
        transfers.join("\n"),
    );
    assert!(load.0.try_wait().unwrap().is_none(), "the load has ended early");
    assert_eq!((after.id, after.term), (loaded.id, loaded.term));
    let from_the_start = transfers.iter().filter(|line| line.contains("from_byte=0 ")).count();
    assert!(from_the_start == 1 && transfers.len() > 1, "it was not resumed");
    drop(load);
    rig.assert_replicas_agree().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_snapshot_crosses_a_thin_link_that_hangs_and_no_election_follows() {
    let mut rig = Rig::unstarted(3);
    rig.options = "--snapshot-entries 200 --reconfigure-interval 0s".into();
    rig.found();
    let mut rng = fastrand::Rng::with_seed(1);
    let row = |latency| {
        let id: String = std::iter::repeat_with(|| rng.digit(16)).take(100).collect();
        format!("{id},1,b,a,1,{latency}\n")
    };
    let rows: String = (1..=20_000).map(row).collect();
    rig.site.write("bulk.csv", format!("id,asn,from,to,bandwidth_mbps,latency_ms\n{rows}"));
    catch_up(&mut rig, "bulk.csv", 2e6, 1, Break::Hang).await;
}
