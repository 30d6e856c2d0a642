//! The faults that the test draws. Each is mended before the next begins.

use std::time::Duration;

use fastrand::Rng;
use rustix::process::Signal;
use tokio::time::sleep;

use crate::rig::{Condition, Rig, SPARE};

const NODES: usize = 3;
const DAY: i64 = 86_400;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Fault {
    Kill,
    KillTwo,
    Pause,
    Partition,
    OneWayPartition,
    BrokenLink,
    SlowLinks,
    ThinLinks,
    ClockJump,
    ClockJumpEverywhere,
    StartWithWrongClock,
    FullDisk,
    Restart,
    Revocation,
    Replacement,
    ExtraVoter,
}

use Fault::*;

pub const FAULTS: [Fault; 16] = [
    Kill,
    KillTwo,
    Pause,
    Partition,
    OneWayPartition,
    BrokenLink,
    SlowLinks,
    ThinLinks,
    ClockJump,
    ClockJumpEverywhere,
    StartWithWrongClock,
    FullDisk,
    Restart,
    Revocation,
    Replacement,
    ExtraVoter,
];

/// Half of the time, the victim is the leader.
pub async fn inflict(fault: Fault, rig: &mut Rig, rng: &mut Rng) {
    let anyone = rng.usize(..NODES);
    let victim = if rng.bool() { rig.leader().await.id as usize } else { anyone };
    let other = (victim + rng.usize(1..NODES)) % NODES;
    let length = Duration::from_millis(rng.u64(100..2000));
    let blocked = Condition { is_blocked: true, ..Condition::default() };
    let skew = [-400 * DAY, -3 * 3600, 600, 3 * DAY, 300 * DAY, 5000 * DAY][rng.usize(..6)];
    match fault {
        Kill => rig.kill(victim),
        KillTwo => [victim, other].into_iter().for_each(|node| rig.kill(node)),
        Pause => rig.nodes[victim].process.iter().for_each(|it| it.signal(Signal::STOP)),
        Partition => rig.links.set_around(victim, blocked),
        OneWayPartition => {
            let is_outbound = rng.bool();
            rig.links.set(|from, to| victim == if is_outbound { from } else { to }, blocked);
        }
        BrokenLink => {
            let condition = Condition { is_cut: rng.bool(), ..blocked };
            rig.links.set(|from, to| (from, to) == (victim, other), condition);
        }
        SlowLinks => {
            let delay = Duration::from_millis(rng.u64(20..400));
            rig.links.set_around(victim, Condition { delay, ..Condition::default() });
        }
        ThinLinks => {
            let bits_per_second = Some(f64::from(rng.u32(20_000..500_000)));
            rig.links.set_around(victim, Condition { bits_per_second, ..Condition::default() });
        }
        ClockJump => rig.nodes[victim].conditions.skew_clock(skew),
        ClockJumpEverywhere => {
            // A node takes the clock that it starts with on trust, so all must be running.
            (0..NODES).for_each(|node| rig.wait_until_ready(node));
            rig.nodes.iter().for_each(|node| node.conditions.skew_clock(skew));
        }
        StartWithWrongClock => {
            rig.kill(victim);
            rig.nodes[victim].conditions.skew_clock(skew);
            rig.start(victim);
        }
        FullDisk => rig.nodes[victim].conditions.fill_disk(true),
        Restart => {
            rig.wait_until_ready(victim);
            rig.terminate(victim);
        }
        Revocation => _ = rig.insist(&format!("pki revoke controller:{victim}")),
        Replacement => {
            remove(rig, victim);
            if rng.bool() {
                rig.erase(victim);
            }
        }
        ExtraVoter => {
            join(rig, SPARE);
            rig.kill(victim);
        }
    }
    sleep(length).await;

    rig.links.heal();
    for node in &rig.nodes {
        node.conditions.skew_clock(0);
        node.conditions.fill_disk(false);
    }
    match fault {
        Pause => rig.nodes[victim].process.iter().for_each(|it| it.signal(Signal::CONT)),
        // The node may have stopped, or be about to.
        FullDisk | StartWithWrongClock => rig.start_until_ready(victim),
        Revocation => {
            rig.issue(victim);
            rig.wait_until_ready(victim);
        }
        Replacement => join(rig, victim),
        _ => {}
    }
    (0..NODES).for_each(|node| rig.start(node));
    if fault == ExtraVoter {
        remove(rig, SPARE);
        rig.erase(SPARE);
    }
}

fn join(rig: &mut Rig, node: usize) {
    rig.start(node);
    rig.insist(&rig.addition(node));
    rig.insist(&format!("node promote {node}"));
}

/// A removal whose answer was lost is done, and the command would then refuse to repeat it.
fn remove(rig: &Rig, node: usize) {
    crate::harness::eventually("the node is removed", || {
        let output = rig.site.run(&format!("node remove {node}"));
        let is_gone = String::from_utf8_lossy(&output.stderr).contains("there is no node");
        (output.status.success() || is_gone).then_some(())
    });
}
