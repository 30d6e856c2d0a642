//! Probes, their loss, and the state of ports.

use super::*;
use crate::openflow::frame;
use crate::openflow::wire::actions::CONTROLLER;

/// Waits until the driver has read the switch's counters of probes a few times more.
async fn polls(bench: &Bench, count: usize) {
    let requests = |state: &model::State| state.count(&[kind::MULTIPART_REQUEST]);
    let before = requests(&bench.model.lock());
    bench.model.until(|state| requests(state) >= before + count).await;
}

#[tokio::test]
async fn probes_are_taken_only_from_pathlets_in_use_and_through_meters() {
    let (bench, mut agent) = synced(Traits::default(), &[egress(16, "11/7"), ingress(17, 1)]).await;
    agent.switch.listen_on(vec![pathlet("12")]);
    agent.apply(&[], &[]).await;
    for handoff in ["1", "11", "11/7", "12", "13"] {
        agent.port.loop_back(Some(&pathlet(handoff)), handoff.as_bytes());
    }
    let frame = frame::encode(7.try_into().ok(), None, Some(16), 0, b"leg");
    bench.model.lock().receive(11, &[&frame[..], &[0; 20]].concat());
    let probes = agent.drain().await.into_iter().map(|arrival| match arrival {
        Arrival::Probe { label, message, .. } => (label, String::from_utf8(message).unwrap()),
        other => panic!("{other:?}"),
    });
    let expected = [(Some(16), "leg".into()), (None, "11/7".into()), (None, "12".into())];
    assert_eq!(probes.collect::<Vec<_>>(), expected);

    let flows = bench.model.lock().tables.flows.clone();
    let to_agent = flows.iter().filter(|flow| flow.output() == Some(CONTROLLER));
    let meters: std::collections::HashSet<_> = to_agent.map(|flow| flow.meter.unwrap()).collect();
    assert_eq!(meters.len(), 3);
}

#[tokio::test]
async fn probes_and_failover_overtake_a_batch_that_the_switch_is_slow_to_take() {
    let first = standby(16, [10, 20]);
    let (bench, agent) = synced(Traits::default(), &[first, transit(17, "11", "12")]).await;
    let Agent { mut switch, mut port, .. } = agent;
    bench.model.lock().traits.is_stalled = true;
    bench.model.lock().received.clear();
    let put = (100..400).map(|label| transit(label, "11", "12")).collect();
    let urgent = async {
        bench.model.until(|state| state.count(&[kind::FLOW_MOD]) > 0).await;
        port.avoid(&[10].into());
        port.probe(&over("12", 16), 0, b"probe");
        bench.model.until(|state| state.sent_out == [12]).await;
        let mut state = bench.model.lock();
        assert!(state.count(&[kind::FLOW_MOD]) <= 128);
        assert_eq!(state.tables.way_out(16, &|_| true), Some(20));
        state.resume();
    };
    let (applied, ()) = tokio::join!(switch.apply(Changes { removed: Vec::new(), put }), urgent);
    assert!(applied.unwrap().rejected.is_empty());
    assert_eq!(bench.model.lock().count(&[kind::FLOW_MOD]), 600);
}

#[tokio::test]
async fn lost_packet_ins_are_an_overrun_and_delivered_ones_are_not() {
    for max_meters in [1000, 10, 0] {
        let traits = Traits { max_meters, ..Traits::default() };
        let (bench, mut agent) = synced(traits, &[transit(16, "11", "12")]).await;
        for _ in 0..3 {
            agent.port.loop_back(Some(&pathlet("11")), b"delivered");
            polls(&bench, 1).await;
        }
        assert!(agent.drain().await.iter().all(|it| matches!(it, Arrival::Probe { .. })));
        bench.model.lock().traits.drops_packet_ins = true;
        agent.port.loop_back(Some(&pathlet("11")), b"lost");
        agent.expect_overrun().await;
    }
}

#[tokio::test]
async fn every_other_way_to_lose_probes_is_an_overrun() {
    type Fault = fn(&mut model::State, &mut OpenFlowPort);
    let faults: [Fault; 5] = [
        |switch, _| switch.hang_up(),
        |switch, _| switch.edit(|tables| tables.remove_flows(|flow| flow.label() == 13)),
        |switch, _| {
            let meter = switch.tables.meters.get_mut(&1000).unwrap();
            meter.offered.packets += 5;
            meter.dropped.packets += 5;
        },
        |switch, port| {
            switch.traits.refuses_packet_outs = true;
            port.probe(&over("12", 16), 0, b"refused");
        },
        |_, port| (0..5000).for_each(|_| port.probe(&over("12", 16), 0, b"too many")),
    ];
    for fault in faults {
        let (bench, mut agent) = synced(Traits::default(), &[transit(16, "11", "12")]).await;
        polls(&bench, 1).await;
        fault(&mut bench.model.lock(), &mut agent.port);
        agent.expect_overrun().await;
    }
}

#[tokio::test]
async fn a_bad_port_is_the_problem_of_its_handoff_alone() {
    let (bench, mut agent) = synced(Traits::default(), &[]).await;
    let link = pathlet("11/7");
    let states = [
        (Some(1), Some("port 11 is down")),
        (Some(0), None),
        (None, Some("port 11 does not exist")),
    ];
    for (state, problem) in states {
        bench.model.lock().set_port(11, state);
        agent.port.probe(&over("11/7", 16), 0, b"probe");
        assert!(matches!(agent.drain().await[..], [Arrival::PortsChanged]));
        assert_eq!(agent.port.handoff_problem(Some(&link)).as_deref(), problem);
    }
    assert_eq!(agent.port.handoff_problem(None), None);
    let unplaced = Link { handoff: None, ..link.clone() };
    assert!(agent.port.handoff_problem(Some(&unplaced)).unwrap().contains("no --member port"));

    bench.model.lock().traits.describes_ports = false;
    bench.model.lock().hang_up();
    agent.expect(Event::Reconnected).await;
    assert_eq!(agent.port.handoff_problem(Some(&link)), None);
}
