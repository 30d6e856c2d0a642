use std::sync::Arc;
use std::time::{Duration, Instant};

use cxp_proto::v1::protection::Kind;
use cxp_proto::v1::{Counters, Protection, TunnelEnd};

use super::*;
use crate::software::SoftwarePort;
use crate::software::exits::{Action, Emitted, Exits, IPV4_NULL, IPV6_NULL};
use crate::software::table::{Entry, Shared, Table, WrongSender};
use crate::switch::{ProbePort, wrap_probe};
use crate::tunnel;

const ACCESS_ISP: &str = "127.0.0.1:2";
const STRANGER: &str = "127.0.0.1:4";
const MS: Duration = Duration::from_millis(1);

/// A table whose clock stands still.
struct Bench {
    table: Table,
    shared: Arc<Shared>,
    now: Instant,
}

impl Bench {
    fn new(rules: &[Rule]) -> Self {
        let deliveries = [(None, ACCESS_ISP.parse().unwrap())].into();
        let exits = Exits { deliveries, emulates_latency: true, ..Exits::default() };
        let shared = Arc::new(Shared { exits, ..Shared::default() });
        let mut bench = Self { table: Table::new(shared.clone()), shared, now: Instant::now() };
        bench.put(rules);
        bench
    }

    fn put(&mut self, rules: &[Rule]) {
        let entries = rules.iter().map(|rule| Entry::new(rule, &self.shared.exits));
        self.table.apply(&[], entries.collect());
    }

    fn offer_from(&mut self, from: &str, datagram: &[u8]) -> Result<Vec<Emitted>, WrongSender> {
        self.table.receive(from.parse().unwrap(), datagram, self.now)?;
        Ok(std::mem::take(&mut self.table.emitted))
    }

    fn offer(&mut self, datagram: &[u8]) -> Vec<Emitted> {
        self.offer_from(PREVIOUS, datagram).unwrap()
    }

    fn release_after(&mut self, wait: Duration, label: u32) -> Vec<Emitted> {
        self.now += wait;
        self.table.release(label, self.now);
        std::mem::take(&mut self.table.emitted)
    }

    fn counters(&self, label: u32) -> (u64, u64, u64) {
        let Counters { packets, bytes, policed_packets } = self.table.counters()[&label];
        (packets, bytes, policed_packets)
    }
}

fn forwarded(delay_ms: u32, datagram: Vec<u8>) -> Emitted {
    (delay_ms * MS, Action::Forward(NEXT.parse().unwrap(), Default::default(), datagram))
}

#[test]
fn a_label_has_the_layout_of_rfc_3032() {
    assert_eq!(labelled(0xabcde, 64, &[7]), [0xab, 0xcd, 0xe1, 64, 7]);
}

#[test]
fn the_ingress_pushes_a_label_on_its_own_flows_only() {
    let mut bench =
        Bench::new(&[ingress(16, "192.0.2.0/24", Some(53)), ingress(17, "2020::/16", None)]);
    let mut offer = |label, packet: &[u8]| bench.offer(&labelled(label, 1, packet));
    let v4 = udp(false, 53);
    let v6 = udp(true, 80);
    assert_eq!(offer(IPV4_NULL, &v4), [forwarded(13, labelled(116, 255, &v4))]);
    assert_eq!(offer(IPV6_NULL, &v6), [forwarded(13, labelled(117, 255, &v6))]);
    assert_eq!(offer(IPV4_NULL, &udp(false, 54)), []);
    assert_eq!(offer(16, &udp(false, 54)), []);
}

#[test]
fn transit_swaps_and_the_egress_pops() {
    let mut bench = Bench::new(&[transit(16), egress(17)]);
    let packet = udp(true, 80);
    let mut offer = |label, ttl| bench.offer(&labelled(label, ttl, &packet));
    assert_eq!(offer(16, 9), [forwarded(10, labelled(116, 8, &packet))]);
    let delivery = Action::Deliver(ACCESS_ISP.parse().unwrap(), labelled(IPV6_NULL, 8, &packet));
    assert_eq!(offer(17, 9), [(2 * MS, delivery)]);
    assert_eq!(offer(16, 1), []);
    assert_eq!(offer(18, 9), []);
}

#[test]
fn a_moved_rule_keeps_its_counters_and_its_bucket() {
    let rule = ingress(16, "192.0.2.1/32", None);
    let mut bench = Bench::new(std::slice::from_ref(&rule));
    for _ in 0..2 {
        for _ in 0..10 {
            bench.offer(&labelled(IPV4_NULL, 64, &udp(false, 1)));
        }
        bench.put(&[Rule { outputs: transit(99).outputs, ..rule.clone() }]);
    }
    assert_eq!(bench.counters(16), (9, 9000, 11));
}

#[test]
fn a_queued_packet_is_counted_when_it_leaves_by_the_legs_of_that_time_and_delays_no_neighbour() {
    let mut bench = Bench::new(&[circuit(16, rate(1000)), circuit(17, rate(1000))]);
    // The first fills the bucket, and each of the others takes 50 ms.
    bench.offer(&labelled(16, 64, &[0; 9216]));
    let release = || (50 * MS, Action::Release(16));
    assert_eq!(bench.offer(&labelled(16, 64, &[1; 6250])), [release()]);
    assert_eq!(bench.offer(&labelled(16, 64, &[2; 6250])), []);
    assert_eq!(bench.offer(&labelled(16, 64, &[3; 6250])), []);
    assert_eq!(bench.counters(16), (1, 9216, 1));
    assert_eq!(bench.offer(&labelled(17, 64, &[4])), [forwarded(10, labelled(117, 255, &[4]))]);

    assert_eq!(bench.release_after(49 * MS, 16), []);
    let first = forwarded(10, labelled(116, 255, &[1; 6250]));
    assert_eq!(bench.release_after(MS, 16), [first, release()]);
    bench.put(&[Rule { outputs: transit(99).outputs, ..circuit(16, rate(1000)) }]);
    assert_eq!(bench.release_after(50 * MS, 16), [forwarded(10, labelled(199, 255, &[2; 6250]))]);
    assert_eq!(bench.counters(16), (3, 9216 + 2 * 6250, 1));
}

#[test]
fn a_standby_ingress_uses_its_first_leg_that_is_not_avoided() {
    let leg = |sequence: u32| Output { sequence: sequence.into(), ..onward(100 + sequence, NEXT) };
    let protection = Protection { kind: Kind::Standby.into(), ..Protection::default() };
    let outputs = vec![leg(1), leg(2)];
    let mut bench =
        Bench::new(&[Rule { outputs, protection: Some(protection), ..circuit(16, rate(1000)) }]);
    for (avoided, label) in [(vec![], 101), (vec![1], 102), (vec![2, 7], 101), (vec![1, 2], 101)] {
        *bench.shared.avoided.write() = avoided.into_iter().collect();
        let expected = forwarded(10, labelled(label, 255, b"x"));
        assert_eq!(bench.offer(&labelled(16, 64, b"x")), [expected]);
    }
}

#[test]
fn a_label_is_taken_only_from_its_sender_and_others_use_up_none_of_its_rate() {
    let owned = circuit(18, Classifier { sender: PREVIOUS.into(), ..rate(1) });
    let mut bench = Bench::new(&[transit(16), egress(17), owned]);
    for label in 16..=18 {
        let datagram = labelled(label, 64, &[0; 9000]);
        assert_eq!(bench.offer_from(STRANGER, &datagram), Err(WrongSender { label }));
        assert_eq!(bench.offer(&datagram).len(), 1);
        assert_eq!(bench.counters(label), (1, 9000, 0));
    }
}

#[test]
fn a_rule_that_names_no_sender_takes_packets_and_probes_from_anyone() {
    let mut bench = Bench::new(&[Rule { input: Some(incoming("")), ..transit(16) }]);
    for datagram in [labelled(16, 64, b"x"), wrap_probe(None, b"x")] {
        assert_eq!(bench.offer_from(STRANGER, &datagram).unwrap().len(), 1);
    }
}

#[test]
fn a_pathlets_probes_are_taken_from_its_anchor_while_a_rule_uses_it() {
    let mut bench = Bench::new(&[transit(16), egress(17), circuit(18, rate(1))]);
    let probe = wrap_probe(None, b"hello");
    assert!(bench.offer_from(STRANGER, &probe).is_err());
    bench.table.apply(&[16], vec![]);
    let report = Action::Report { label: None, message: b"hello".into() };
    assert_eq!(bench.offer(&probe), [(Duration::ZERO, report)]);
    bench.table.apply(&[17], vec![]);
    assert!(bench.offer_from(PREVIOUS, &probe).is_err());
}

#[test]
fn a_probe_is_reported_at_the_egress_and_never_delivered() {
    let mut bench = Bench::new(&[circuit(16, rate(1)), egress(116)]);
    let probe = bench.shared.exits.probe(&onward(116, NEXT), Duration::ZERO, b"hello");
    let Some((_, Action::Forward(.., datagram))) = probe else { panic!("it did not leave") };
    let report = Action::Report { label: Some(116), message: b"hello".into() };
    assert_eq!(bench.offer(&datagram), [(2 * MS, report)]);
    assert_eq!(bench.offer(&wrap_probe(Some(16), b"hello")), []);
}

#[test]
fn an_mtu_counts_the_bytes_after_the_first_label_of_packets_and_probes_alike() {
    let mut bench = Bench::new(&[transit(16)]);
    bench.shared.exits.impairments.set("out mtu=1400");
    let pathlet = Output { label: None, ..onward(0, NEXT) };
    for (bytes, fits) in [(1400, true), (1401, false)] {
        assert_eq!(bench.offer(&labelled(16, 64, &vec![0; bytes])).len(), usize::from(fits));
        let message = vec![0; bytes - SoftwarePort::FRAMING_BYTES];
        assert_eq!(bench.shared.exits.probe(&pathlet, Duration::ZERO, &message).is_some(), fits);
    }
}

#[test]
fn no_damaged_datagram_matches_a_port_or_panics() {
    let mut bench = Bench::new(&[ingress(16, "192.0.2.0/24", Some(53)), egress(17)]);
    let whole = labelled(IPV4_NULL, 64, &udp(false, 53));
    for length in 0..28 {
        assert_eq!(bench.offer(&whole[..length]), [], "{length} bytes");
    }
    for bit in 0..32 * 8 {
        let mut damaged = whole.clone();
        damaged[bit / 8] ^= 1 << (bit % 8);
        bench.offer(&damaged);
    }
}

fn in_tunnel(mut rule: Rule) -> Rule {
    let end = |local: &str, remote: &str| {
        Some(Box::new(TunnelEnd {
            local: local.into(),
            remote: remote.into(),
            is_registered: true,
        }))
    };
    rule.input.as_mut().unwrap().tunnel = end("127.0.0.1:7", "127.0.0.9:0");
    rule.outputs[0].link.as_mut().unwrap().tunnel = end("127.0.0.1:0", NEXT);
    rule
}

#[test]
fn a_tunnels_label_is_taken_only_in_vxlan_and_from_its_own_end() {
    let mut bench = Bench::new(&[in_tunnel(transit(16))]);
    let packet = udp(false, 7);
    let datagram = tunnel::wrap_packet(16, &packet);
    let onward = [forwarded(10, tunnel::wrap_packet(116, &packet))];
    assert_eq!(bench.offer_from("127.0.0.9:555", &datagram).unwrap(), onward);
    assert_eq!(bench.offer_from(PREVIOUS, &datagram).unwrap(), []);
    assert_eq!(bench.offer_from("127.0.0.9:555", &labelled(16, 9, &packet)).unwrap(), []);
    let probe = bench.offer_from("127.0.0.9:555", &tunnel::wrap_probe(16, b"hi")).unwrap();
    assert_eq!(probe, [forwarded(10, tunnel::wrap_probe(116, b"hi"))]);
}

#[test]
fn no_frame_enters_a_tunnel_as_a_probe() {
    let rule =
        Rule { input: Some(incoming(PREVIOUS)), carries_frames: true, ..in_tunnel(transit(16)) };
    let mut bench = Bench::new(&[rule]);
    let forged = &tunnel::wrap_probe(0, b"hi")[8..];
    assert_eq!(bench.offer(&labelled(16, 9, forged)), []);
    let frame = [0x5a; 60];
    assert_eq!(
        bench.offer(&labelled(16, 9, &frame)),
        [forwarded(10, tunnel::wrap_frame(116, &frame).unwrap())]
    );
}
