//! What is policed, and what is billed.

use super::*;

impl Agent {
    async fn bytes(&mut self, label: u32) -> u64 {
        self.switch.counters().await.unwrap()[&label].bytes
    }
}

#[tokio::test]
async fn bytes_are_those_of_ip_packets() {
    let tagged = Rule { input: Some(access("1/5")), ..ingress(17, 1000) };
    let classifier = Some(Classifier { police_kbps: 1000, ..Classifier::default() });
    let circuit = Rule { input: None, classifier, ..ingress(18, 1000) };
    let rules = [ingress(16, 1000), tagged, circuit, transit(19, "11/5", "12")];
    let (bench, mut agent) = synced(Traits::default(), &rules).await;
    for (label, frame_bytes) in [(16, 114), (17, 118), (18, 118), (19, 122)] {
        bench.model.lock().tables.offer(label, frame_bytes, 10, 0);
        assert_eq!(agent.bytes(label).await, 1000);
    }
}

#[tokio::test]
async fn a_count_runs_on_with_no_dropped_packet_whatever_happens() {
    let switches = [
        Traits::default(),
        Traits { modify_keeps_offered: true, ..Traits::default() },
        Traits { hides_offered: true, has_groups: false, ..Traits::default() },
    ];
    for traits in switches {
        let mut rule = standby(16, [10, 20]);
        let (bench, mut agent) = synced(traits, &[rule.clone()]).await;
        let mut passed = 0;
        let mut flood = |packets| {
            bench.model.lock().tables.offer(16, 114, packets, 3 * packets);
            passed += 100 * packets;
            passed
        };
        flood(10);
        rule.classifier.as_mut().unwrap().police_kbps = 5000;
        agent.apply(&[], &[rule.clone()]).await;
        let expected = flood(20);
        assert_eq!(agent.bytes(16).await, expected, "after a change of rate");

        agent.port.avoid(&[10].into());
        agent.apply(&[], &[]).await;
        let expected = flood(30);
        assert_eq!(agent.bytes(16).await, expected, "after a change of leg");

        bench.model.lock().edit(|tables| tables.remove_flows(|_| true));
        agent.sync(&[rule.clone()]).await;
        let expected = flood(100);
        assert_eq!(agent.bytes(16).await, expected, "after its flow was restored");

        bench.model.lock().restart();
        agent.expect(Event::Reconnected).await;
        agent.sync(&[rule.clone()]).await;
        let expected = flood(500);
        assert_eq!(agent.bytes(16).await, expected, "after a restart of the switch");

        agent.apply(&[], &[Rule { reservation_id: "another".into(), ..rule }]).await;
        assert_eq!(agent.bytes(16).await, 0);
    }
}

#[tokio::test]
async fn a_counter_of_all_ones_is_not_billed() {
    let rules = [ingress(16, 1000), transit(17, "11", "12")];
    for hides_offered in [false, true] {
        let traits = Traits { hides_offered, hides_drops: true, ..Traits::default() };
        let (bench, mut agent) = synced(traits, &rules).await;
        bench.model.lock().tables.offer(16, 114, 10, 30);
        assert_eq!(agent.bytes(16).await, 0);
        assert_eq!(agent.bytes(17).await, 0);
    }
}

#[tokio::test]
async fn a_meter_allows_for_link_headers_and_takes_the_burst_asked_for() {
    let mut rule = ingress(16, 15_000);
    rule.classifier.as_mut().unwrap().burst_us = 20_000;
    let (bench, _agent) = synced(Traits::default(), &[rule]).await;
    let meter = bench.model.lock().tables.meters[&1000].clone();
    assert_eq!([meter.rate, meter.burst], [15_140, 300]);
}
