//! After any history of changes and faults, the switch holds what a new one would be given.

use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;

use super::model::{Flow, Meter, Tables};
use super::*;
use crate::openflow::wire::Count;
use crate::openflow::wire::matching::Match;

/// More are run with `CXP_SEEDS`.
const SEEDS: u64 = 50;
const STEPS: usize = 25;
const FOREIGN_METER: u32 = 999;
const FOREIGN_GROUP: u32 = 7;

/// All entries, apart from their counters and from the ids of meters.
pub fn contents(tables: &Tables) -> Vec<String> {
    let meter = |it: &Meter| format!("meter {} {} {}", it.flags, it.rate, it.burst);
    let flow = |it: &Flow| {
        let meter = it.meter.map(|id| meter(&tables.meters[&id]));
        format!("{:x} {} {:?} {meter:?} {:?}", it.cookie, it.priority, it.matching, it.actions)
    };
    let mut all: Vec<_> = tables.flows.iter().map(flow).collect();
    all.extend(tables.meters.values().map(meter));
    all.extend(tables.groups.iter().map(|group| format!("group {group:?}")));
    all.sort();
    all
}

/// A switch with some entries of another's.
fn shared_switch(traits: Traits, seed: u64) -> Bench {
    let bench = Bench::new(traits, seed);
    bench.model.lock().edit(add_foreign);
    bench
}

fn add_foreign(tables: &mut Tables) {
    tables.meters.insert(FOREIGN_METER, Meter { flags: 1, rate: 5, ..Meter::default() });
    tables.groups.insert(FOREIGN_GROUP, Vec::new());
    tables.flows.push(Flow {
        cookie: 16,
        priority: 100,
        flags: 1,
        matching: Match::default(),
        meter: None,
        actions: Vec::new(),
        count: Count::default(),
    });
}

fn any_rule(rng: &mut Rng, label: u32) -> Rule {
    let handoff = ["11", "12/7", "13"][rng.usize(..3)];
    let rule = match rng.u8(..4) {
        0 => transit(label, handoff, "14"),
        1 => egress(label, handoff),
        2 => ingress(label, 1000 * rng.u64(1..3)),
        _ => standby(label, [rng.u32(10..12), rng.u32(20..22)]),
    };
    Rule { reservation_id: format!("r{}", rng.u8(..4) / 3), ..rule }
}

/// Changes something of ours, as another controller might.
fn drift(rng: &mut Rng, tables: &mut Tables) {
    let label = rng.u32(13..24);
    let flows = tables.flows.iter().filter(|flow| flow.cookie != 16 && flow.label() == label);
    let Some(flow) = rng.choice(flows.cloned().collect::<Vec<_>>()) else { return };
    match (rng.u8(..4), flow.meter, flow.group()) {
        (0, Some(id), _) => tables.remove_meter(id),
        (1, _, Some(id)) => tables.remove_group(id),
        (2, Some(id), _) => tables.meters.get_mut(&id).unwrap().rate += 640,
        (_, None, _) => tables.remove_flows(|it| *it == flow),
        _ => tables.flows.iter_mut().filter(|it| **it == flow).for_each(|it| it.actions.clear()),
    }
}

async fn run(seed: u64) {
    let mut rng = Rng::with_seed(seed);
    let traits = Traits {
        has_groups: rng.u8(..4) > 0,
        can_watch_groups: rng.u8(..4) > 0,
        meter_flags: [0b1111, 0b1101, 0b1001][rng.usize(..3)],
        reorders_fields: rng.bool(),
        rewrites_entries: rng.u8(..4) == 0,
        ..Traits::default()
    };
    let bench = shared_switch(traits.clone(), seed);
    let mut agent = bench.start_agent().await;
    let mut rules = BTreeMap::new();
    let mut avoided = BTreeSet::new();
    let mut must_sync = true;
    // Drift and refusals can leave a meter that only the agent's memory knows as ours. So until a sync
    // has mended one of them, the agent does not die, and no other comes.
    let mut is_mended = true;
    for _ in 0..STEPS {
        match rng.u8(..16) {
            0 => bench.model.lock().traits.changes_until_break = Some(rng.usize(..12)),
            1 if is_mended => {
                is_mended = false;
                bench.model.lock().traits.refusal_rate = 0.1;
            }
            2 | 9 | 10 => bench.model.lock().traits.refusal_rate = 0.0,
            3..=5 if is_mended => {
                is_mended = false;
                bench.model.lock().edit(|tables| drift(&mut rng, tables));
            }
            6 | 7 => {
                avoided = [10, 11, 20, 21].into_iter().filter(|_| rng.bool()).collect();
                agent.port.avoid(&avoided);
            }
            8 if rng.bool() => {
                bench.model.lock().restart();
                bench.model.lock().edit(add_foreign);
            }
            _ => {}
        }
        let mut changes = Changes::default();
        for label in (16..24).filter(|_| rng.u8(..3) == 0).collect::<Vec<_>>() {
            if rng.u8(..3) == 0 {
                rules.remove(&label);
                changes.removed.push(label);
            } else {
                rules.insert(label, any_rule(&mut rng, label));
                changes.put.push(rules[&label].clone());
            }
        }
        let is_sync = must_sync || rng.u8(..3) == 0;
        let outcome = if is_sync {
            in_time(agent.switch.sync(rules.values().cloned().collect())).await
        } else {
            in_time(agent.switch.apply(changes)).await
        };
        must_sync = outcome.is_err();
        is_mended |= is_sync && outcome.is_ok() && bench.model.lock().traits.refusal_rate == 0.0;
        if outcome.is_err() && is_mended && rng.bool() {
            drop(agent);
            agent = bench.start_agent().await;
            agent.port.avoid(&avoided);
        } else if outcome.is_err() {
            agent.expect(Event::Reconnected).await;
        }
    }

    bench.model.lock().traits = traits.clone();
    bench.model.lock().hang_up();
    agent.expect(Event::Disconnected).await;
    agent.expect(Event::Reconnected).await;
    let rules: Vec<_> = rules.into_values().collect();
    // The second finds any change that the first could not tell from the switch's own encoding.
    agent.sync(&rules).await;
    assert!(agent.sync(&rules).await.rejected.is_empty(), "seed {seed}");
    // This ends what was inherited from an earlier agent.
    agent.port.avoid(&[99].into());
    agent.port.avoid(&avoided);
    agent.drain().await;

    let reference = shared_switch(traits, seed);
    let mut first_agent = reference.start_agent().await;
    first_agent.port.avoid(&avoided);
    first_agent.sync(&rules).await;
    let expected = contents(&reference.model.lock().tables);
    let mut extra = contents(&bench.model.lock().tables);
    let mut missing = Vec::new();
    for entry in expected {
        match extra.iter().position(|it| *it == entry) {
            Some(index) => _ = extra.remove(index),
            None => missing.push(entry),
        }
    }
    assert!(
        extra.is_empty() && missing.is_empty(),
        "seed {seed}: has {extra:?}, lacks {missing:?}"
    );
    assert_eq!(reference.model.lock().mistakes, [], "seed {seed}");

    bench.model.lock().received.clear();
    assert_eq!(agent.sync(&rules).await.restored, 0, "seed {seed}");
    assert_eq!(bench.model.lock().count(&CHANGES), 0, "seed {seed}");
}

#[tokio::test]
async fn the_switch_ends_with_exactly_the_wanted_entries() {
    let seeds = std::env::var("CXP_SEEDS").map_or(SEEDS, |count| count.parse().unwrap());
    // Most of a run is the wait for its next connection, so several go at once.
    let mut runs = tokio::task::JoinSet::new();
    for seed in 0..seeds {
        runs.spawn(run(seed));
        if runs.len() == 25 {
            runs.join_next().await.unwrap().unwrap();
        }
    }
    runs.join_all().await;
}
