//! Flows and meters: their order, their owners, and drift.

use super::model::{Flow, Meter, Tables};
use super::*;
use crate::openflow::wire::matching::{Field, Match};
use crate::openflow::wire::{Count, part};

fn sample() -> [Rule; 4] {
    [ingress(16, 10_000), transit(17, "11", "12/7"), egress(18, "12/7"), standby(19, [10, 20])]
}

#[tokio::test]
async fn neither_a_sync_nor_a_new_agent_changes_what_is_right() {
    let (bench, mut agent) = synced(Traits::default(), &sample()).await;
    let before = bench.model.lock().tables.clone();
    bench.model.lock().received.clear();
    assert_eq!(agent.sync(&sample()).await.restored, 0);
    assert_eq!(bench.model.lock().count(&CHANGES), 0);
    assert_eq!(bench.model.lock().count(&[kind::BARRIER_REQUEST]), 0);

    drop(agent);
    assert_eq!(bench.start_agent().await.sync(&sample()).await.restored, 0);
    assert_eq!(bench.model.lock().count(&[kind::FLOW_MOD, kind::METER_MOD]), 0);
    assert_eq!(bench.model.lock().tables, before);
}

fn meter_of(tables: &mut Tables, label: u32) -> u32 {
    tables.flow(label).unwrap().meter.unwrap()
}

#[tokio::test]
async fn each_kind_of_drift_is_undone_and_counted() {
    type Drift = fn(&mut Tables);
    let drifts: [(Drift, u64); 9] = [
        (|it| it.remove_flows(|flow| flow.label() == 17), 2),
        (|it| it.flow(17).unwrap().actions.clear(), 1),
        (|it| it.flow(17).unwrap().flags = 0, 1),
        (|it| it.flow(16).unwrap().meter = None, 1),
        (|it| it.meters.values_mut().next().unwrap().rate *= 2, 1),
        (|it| it.remove_meter(meter_of(&mut it.clone(), 16)), 2),
        (|it| it.remove_group(*it.groups.first_key_value().unwrap().0), 2),
        (|it| it.groups.values_mut().for_each(Vec::clear), 3),
        (
            |it| {
                let copy = Flow { priority: 65_000, ..it.flow(17).unwrap().clone() };
                it.flows.push(copy);
            },
            0,
        ),
    ];
    for rewrites_entries in [false, true] {
        let (bench, mut agent) =
            synced(Traits { rewrites_entries, ..Traits::default() }, &sample()).await;
        assert_eq!(agent.sync(&sample()).await.restored, 0);
        let right = super::convergence::contents(&bench.model.lock().tables);
        for (drift, entries) in drifts {
            bench.model.lock().edit(drift);
            assert_eq!(agent.sync(&sample()).await.restored, entries);
            assert_eq!(super::convergence::contents(&bench.model.lock().tables), right);
            // A switch that shows entries in its own way is asked once more.
            assert_eq!(agent.sync(&sample()).await.restored, 0);
            bench.model.lock().received.clear();
            agent.sync(&sample()).await;
            assert_eq!(bench.model.lock().count(&CHANGES), 0);
        }
    }
}

#[tokio::test]
async fn a_change_before_the_first_comparison_is_undone_too() {
    let (bench, mut agent) = synced(Traits::default(), &sample()).await;
    bench.model.lock().tables.flow(17).unwrap().actions.clear();
    assert_eq!(agent.sync(&sample()).await.restored, 1);
    assert_eq!(bench.model.lock().tables.way_out(17, &|_| true), Some(12));
}

#[tokio::test]
async fn only_a_removal_by_another_is_an_event() {
    let (bench, mut agent) = synced(Traits::default(), &sample()).await;
    agent.apply(&[16, 17, 19], &[]).await;
    assert!(agent.drain().await.is_empty());
    assert!(tokio::time::timeout(Duration::ZERO, agent.switch.event()).await.is_err());
    bench.model.lock().edit(|tables| tables.remove_flows(|flow| flow.label() == 18));
    agent.expect(Event::Drifted).await;
}

#[tokio::test]
async fn a_failed_listing_is_no_empty_table() {
    let (bench, mut agent) = synced(Traits::default(), &sample()).await;
    bench.model.lock().received.clear();
    for part in [part::FLOW, part::METER_CONFIG, part::GROUP_DESC] {
        bench.model.lock().traits.failing_part = Some(part);
        assert!(agent.switch.sync(sample().into()).await.is_err());
        assert_eq!(bench.model.lock().count(&CHANGES), 0);
        agent.expect(Event::Reconnected).await;
    }
    bench.model.lock().traits.failing_part = Some(part::METER);
    assert!(agent.switch.counters().await.is_err());
    assert_eq!(bench.model.lock().connections, 1);
}

#[tokio::test]
async fn no_meter_leaks_wherever_the_agent_dies() {
    let handed_on = Rule { label: 30, ..ingress(16, 1000) };
    let next = [handed_on, egress(33, "12/7"), ingress(31, 1000), standby(32, [10, 21])];
    for changes in 0.. {
        let (bench, mut agent) = synced(Traits::default(), &sample()).await;
        bench.model.lock().traits.changes_until_break = Some(changes);
        let outcome = agent.switch.sync(next.to_vec()).await;
        drop(agent);
        bench.model.lock().traits.changes_until_break = None;
        bench.start_agent().await.sync(&[]).await;
        let state = bench.model.lock();
        assert_eq!(state.mistakes, []);
        assert!(
            state.tables.meters.is_empty() && state.tables.groups.is_empty(),
            "after {changes}"
        );
        assert_eq!(state.tables.flows.len(), 1, "only the mark stays");
        if outcome.is_ok() {
            break;
        }
    }
}

#[tokio::test]
async fn a_meter_id_that_another_has_just_taken_is_left_to_it() {
    let (bench, mut agent) = synced(Traits::default(), &[]).await;
    let foreign = Meter { flags: 1, rate: 5, ..Meter::default() };
    bench.model.lock().tables.meters.insert(1000, foreign.clone());
    assert!(agent.apply(&[], &[ingress(16, 1000)]).await.rejected.is_empty());
    agent.sync(&[]).await;
    assert_eq!(bench.model.lock().tables.meters, [(1000, foreign)].into());
}

#[tokio::test]
async fn a_rule_that_does_not_fit_leaves_nothing_behind() {
    let (bench, mut agent) =
        synced(Traits { max_flows: 3, max_meters: 2, ..Traits::default() }, &[]).await;
    let applied = agent.apply(&[], &[transit(17, "11", "12")]).await;
    assert_eq!(applied.rejected[&17], "its flow table is full");
    assert!(bench.model.lock().tables.flows.iter().all(|flow| flow.label() != 17));

    bench.model.lock().traits.max_flows = 100;
    agent.apply(&[17], &[]).await;
    let applied = agent.apply(&[], &[ingress(20, 1), ingress(21, 1), ingress(22, 1)]).await;
    assert_eq!(applied.rejected, [(22, "it has no meter left".into())].into());

    let outputs = (0..2000).map(|label| over("12/7", 16 + label)).collect();
    let applied = agent.apply(&[], &[Rule { outputs, ..transit(23, "11", "12") }]).await;
    assert_eq!(applied.rejected[&23], "it has too many outputs for one OpenFlow message");
}

#[tokio::test]
async fn the_entries_of_the_released_agent_are_replaced_in_place() {
    let rules = [ingress(16, 10_000), transit(17, "11", "12")];
    let (bench, agent) = synced(Traits::default(), &rules).await;
    drop(agent);
    // It had other cookies and bursts, no mark and no flags, and one bare flow for all probes.
    bench.model.lock().edit(|tables| {
        tables.flows.retain(|flow| flow.label() != 1);
        for flow in &mut tables.flows {
            flow.cookie ^= 0x5a5 << 20;
            flow.flags = 0;
            flow.count = Count { packets: 7, bytes: 7000 };
            if flow.label() == 13 {
                flow.matching = Match::default().with(Field::MplsLabel, &13u32.to_be_bytes());
                tables.meters.remove(&flow.meter.take().unwrap());
            }
        }
        tables.meters.values_mut().for_each(|meter| meter.burst = 500);
    });
    let meter = meter_of(&mut bench.model.lock().tables, 16);
    assert_eq!(bench.start_agent().await.sync(&rules).await.restored, 0);
    let tables = &mut bench.model.lock().tables;
    assert_eq!(meter_of(tables, 16), meter);
    assert_eq!(tables.meters[&meter].burst, 3000);
    assert_eq!(tables.flows.len(), 5);
    // Only a flow that was never absent keeps its count.
    assert!(tables.flows.iter().all(|flow| flow.label() < 16 || flow.count.packets == 7));
}

#[tokio::test]
async fn later_ipv6_fragments_go_only_to_a_rule_with_no_rival() {
    let ipv6 = |label, src: &str, protocol, dst_port| {
        let mut rule = ingress(label, 1000);
        rule.classifier.as_mut().unwrap().flow = Some(FlowMatch {
            src_prefix: src.into(),
            dst_prefix: "fd00:2::/32".into(),
            protocol: Some(protocol),
            dst_port,
            ..FlowMatch::default()
        });
        rule
    };
    let rules = [ipv6(16, "fd00:1::/32", 17, None), ipv6(17, "fd00:3::/32", 17, Some(53))];
    let (bench, mut agent) = synced(Traits::default(), &rules).await;
    let takers = || -> Vec<_> {
        let flows = bench.model.lock().tables.flows.clone().into_iter();
        let takers = flows.filter(|flow| flow.matching.value(Field::IpProtocol) == Some(&[44]));
        takers.map(|flow| (flow.label(), flow.meter)).collect()
    };
    let meter = Some(meter_of(&mut bench.model.lock().tables, 16));
    assert_eq!(takers(), [(16, meter)]);
    agent.apply(&[], &[ipv6(18, "fd00:1::1/128", 50, None)]).await;
    assert_eq!(takers(), []);
    agent.apply(&[18], &[]).await;
    assert_eq!(takers(), [(16, meter)]);
}

#[tokio::test]
async fn every_flow_that_forwards_uses_the_queue_of_reserved_traffic() {
    let bench = Bench::new(Traits::default(), 1);
    let mut agent = Agent::start(Config { queue: Some(7), ..bench.config() }).await;
    assert_eq!(agent.sync(&sample()).await.rejected, Default::default());
    let set_queue = [0, 21, 0, 8, 0, 0, 0, 7];
    let tables = &mut bench.model.lock().tables;
    for label in [16, 19] {
        assert!(tables.flow(label).unwrap().actions.starts_with(&set_queue), "{label}");
    }
}
