//! Clients and an ISP at work while the controllers suffer one fault after another.
//!
//! `CXP_FAULTS` and `CXP_FAULT_SEED` set the length of the run and its schedule of faults.

mod checker;
mod schedule;
mod workload;

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use cxp_topology::Timestamp;
use fastrand::Rng;
use tokio::time::sleep;

use self::checker::{Ending, check};
use self::schedule::{FAULTS, inflict};
pub use self::workload::Workload;
use crate::harness::{binary, text};
use crate::rig::{Condition, Rig};

/// Stops the workload, waits for replicas and anchors to come to rest, and judges the history.
pub async fn violations(rig: &Rig, mut workload: Workload) -> Vec<String> {
    let history = workload.stop().await;
    println!("{} operations", history.len());
    let mut ending =
        Ending { reservations: workload.final_listing(&rig.client()).await, ..Ending::default() };
    let events = rig.insist("events");
    let times = events.as_array().unwrap().iter().map(|event| text(&event["time"]));
    let latest = Timestamp::now() + Duration::from_secs(2);
    let is_wrong = |time: &&str| !(rig.started..latest).contains(&time.parse().unwrap());
    ending.wrong_times = times.filter(is_wrong).map(Into::into).collect();

    let deadline = Instant::now() + Duration::from_secs(60);
    loop {
        ending.replicas = rig.replicas().await;
        ending.audit = serde_json::from_slice(&rig.site.run("--json audit").stdout).unwrap();
        let open = rig.insist("path list");
        ending.pending =
            open.as_array().unwrap().iter().filter(|it| it["state"] == "pending").count();
        if ending.faults().is_empty() || Instant::now() > deadline {
            return check(&history, &ending);
        }
        sleep(Duration::from_millis(100)).await;
    }
}

fn rig_with_anchors() -> Rig {
    let mut rig = Rig::new(3);
    rig.start_anchors(binary());
    rig
}

fn setting(name: &str, default: usize) -> usize {
    std::env::var(name).map_or(default, |value| value.parse().unwrap())
}

#[tokio::test(flavor = "multi_thread")]
async fn no_schedule_of_faults_breaks_a_promise() {
    let count = setting("CXP_FAULTS", FAULTS.len());
    let seed = setting("CXP_FAULT_SEED", 1) as u64;
    let mut rig = rig_with_anchors();
    let mut rng = Rng::with_seed(seed);
    let workload = Workload::start(|| rig.client(), seed);
    // Each kind comes once before any is repeated.
    let mut kinds = FAULTS;
    let mut drawn = BTreeMap::<_, usize>::new();
    for number in 0..count {
        if number % kinds.len() == 0 {
            rng.shuffle(&mut kinds);
        }
        let fault = kinds[number % kinds.len()];
        *drawn.entry(fault).or_default() += 1;
        workload.some_progress().await;
        println!("{} fault {number}: {fault:?}", Timestamp::now());
        inflict(fault, &mut rig, &mut rng).await;
    }
    println!("{count} faults: {drawn:?}");
    let violations = violations(&rig, workload).await;
    assert_eq!(violations, [""; 0], "CXP_FAULTS={count} CXP_FAULT_SEED={seed}");
}

#[tokio::test(flavor = "multi_thread")]
async fn the_checker_catches_disks_that_forget() {
    let mut rig = rig_with_anchors();
    let mut workload = Workload::start(|| rig.client(), 1);
    for (from, to) in [("data", "saved"), ("saved", "data")] {
        workload.some_progress().await;
        (0..3).for_each(|node| rig.kill(node));
        for node in 0..3 {
            _ = std::fs::remove_dir_all(rig.site.path(&format!("{to}-{node}")));
            for file in rig.site.path(&format!("{from}-{node}")).read_dir().unwrap().flatten() {
                rig.site.write(
                    &format!("{to}-{node}/{}", file.file_name().display()),
                    std::fs::read(file.path()).unwrap(),
                );
            }
        }
        (0..3).for_each(|node| rig.start(node));
        workload.some_progress().await;
    }
    // Anchors rightly refuse a cluster whose terms have gone back, so only the history is judged.
    let history = workload.stop().await;
    let reservations = workload.final_listing(&rig.client()).await;
    let violations = check(&history, &Ending { reservations, ..Ending::default() });
    assert!(
        ["lost", "stale"].iter().all(|kind| violations.iter().any(|it| it.starts_with(kind))),
        "{violations:?}"
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn nodes_150_ms_apart_keep_their_leader_and_serve() {
    let mut rig = Rig::unstarted(3);
    let delay = Duration::from_millis(150);
    rig.links.set(|_, _| true, Condition { delay, ..Condition::default() });
    rig.found();
    rig.start_anchors(binary());
    let workload = Workload::start(|| rig.client(), 1);
    workload.some_progress().await;
    let before = rig.leader().await;
    for _ in 0..3 {
        workload.some_progress().await;
    }
    let after = rig.leader().await;
    assert_eq!((after.id, after.term), (before.id, before.term));
    assert_eq!(violations(&rig, workload).await, [""; 0]);
}
