use cxp_proto::v1::{Classifier, FlowMatch, Link, NextHop};
use etherparse::PacketBuilder;

use super::table::{IPV4_NULL, IPV6_NULL};
use super::*;
use crate::switch::Shim;

const NEXT: &str = "127.0.0.1:1";
const ACCESS_ISP: &str = "127.0.0.1:2";

fn link(latency_ms: u64) -> Option<Link> {
    Some(Link { asn: 64512, latency_us: latency_ms * 1000, ..Link::default() })
}

fn transit(label: u32) -> Rule {
    let next_hop = Some(NextHop { ixp: "b".into(), data_address: NEXT.into(), has_anchor: true });
    let outputs =
        vec![Output { link: link(10), label: Some(label + 100), next_hop, ..Output::default() }];
    Rule { label, input: link(3), outputs, ..Rule::default() }
}

fn ingress(label: u32, src: &str, dst_port: Option<u32>) -> Rule {
    let protocol = dst_port.map(|_| 17);
    let flow = FlowMatch { src_prefix: src.into(), protocol, dst_port, ..FlowMatch::default() };
    Rule {
        classifier: Some(Classifier { flow: Some(flow), police_kbps: 1, ..Classifier::default() }),
        ..transit(label)
    }
}

fn egress(label: u32) -> Rule {
    Rule {
        outputs: vec![Output { link: link(2), ipv6: true, ..Output::default() }],
        ..transit(label)
    }
}

fn table(rules: Vec<Rule>) -> Table {
    let mut table =
        Table::new([(None, ACCESS_ISP.parse().unwrap())].into(), Impairments::default());
    table.apply(Changes { removed: vec![], put: rules });
    table
}

fn udp(ipv6: bool, dst_port: u16) -> Vec<u8> {
    let ip = match ipv6 {
        true => PacketBuilder::ipv6([0x20; 16], [0x30; 16], 64),
        false => PacketBuilder::ipv4([192, 0, 2, 1], [198, 51, 100, 1], 64),
    };
    let mut packet = Vec::new();
    ip.udp(9, dst_port).write(&mut packet, &[0; 972]).unwrap();
    packet
}

fn labelled(label: u32, ttl: u8, payload: &[u8]) -> Vec<u8> {
    Shim { label, bottom: true, ttl }.before(payload)
}

fn sent(delay_ms: u64, to: &str, datagram: Vec<u8>) -> Option<Vec<Emitted>> {
    Some(vec![(Duration::from_millis(delay_ms), Action::Send(to.parse().unwrap(), datagram))])
}

#[test]
fn a_label_has_the_layout_of_rfc_3032() {
    assert_eq!(labelled(0xabcde, 64, &[7]), [0xab, 0xcd, 0xe1, 64, 7]);
}

#[test]
fn the_ingress_pushes_a_label_on_its_own_flows_only() {
    let mut table =
        table(vec![ingress(16, "192.0.2.0/24", Some(53)), ingress(17, "2020::/16", None)]);
    let mut offer =
        |label, packet: &[u8]| table.forward(&labelled(label, 1, packet), Instant::now());
    let v4 = udp(false, 53);
    let v6 = udp(true, 80);
    assert_eq!(offer(IPV4_NULL, &v4), sent(13, NEXT, labelled(116, 255, &v4)));
    assert_eq!(offer(IPV6_NULL, &v6), sent(13, NEXT, labelled(117, 255, &v6)));
    assert_eq!(offer(IPV4_NULL, &udp(false, 54)), None);
    assert_eq!(offer(16, &udp(false, 54)), None);
}

#[test]
fn transit_swaps_and_the_egress_pops() {
    let mut table = table(vec![transit(16), egress(17)]);
    let packet = udp(true, 80);
    let mut offer = |label, ttl| table.forward(&labelled(label, ttl, &packet), Instant::now());
    assert_eq!(offer(16, 9), sent(10, NEXT, labelled(116, 8, &packet)));
    assert_eq!(offer(17, 9), sent(2, ACCESS_ISP, labelled(IPV6_NULL, 8, &packet)));
    assert_eq!(offer(16, 1), None);
    assert_eq!(offer(18, 9), None);
}

#[test]
fn a_moved_rule_keeps_its_counters_and_its_bucket() {
    let rule = ingress(16, "192.0.2.1/32", None);
    let mut table = table(vec![rule.clone()]);
    let now = Instant::now();
    for _ in 0..2 {
        for _ in 0..10 {
            table.forward(&labelled(IPV4_NULL, 64, &udp(false, 1)), now);
        }
        let moved = Rule { outputs: transit(99).outputs, ..rule.clone() };
        table.apply(Changes { removed: vec![], put: vec![moved] });
    }
    let Counters { packets, bytes, policed_packets } = table.counters()[&16];
    assert_eq!((packets, bytes, policed_packets), (9, 9000, 11));
}

#[test]
fn a_probe_is_reported_at_the_egress_and_never_delivered() {
    let mut table = table(vec![ingress(16, "192.0.2.1/32", None), egress(116)]);
    let Some((_, Action::Send(_, datagram))) =
        table.probe(&transit(16).outputs[0], Duration::ZERO, b"hello")
    else {
        panic!("the probe did not leave");
    };
    let Action::Report(reported) = &table.forward(&datagram, Instant::now()).unwrap()[0].1 else {
        panic!("it was delivered")
    };
    assert!(
        matches!(unwrap_probe(reported), Some(Arrival::Probe { label: Some(116), message, .. }) if message == b"hello")
    );
}

#[test]
fn no_damaged_datagram_matches_a_port_or_panics() {
    let mut table = table(vec![ingress(16, "192.0.2.0/24", Some(53)), egress(17)]);
    let whole = labelled(IPV4_NULL, 64, &udp(false, 53));
    for length in 0..28 {
        assert_eq!(table.forward(&whole[..length], Instant::now()), None, "{length} bytes");
    }
    for bit in 0..32 * 8 {
        let mut damaged = whole.clone();
        damaged[bit / 8] ^= 1 << (bit % 8);
        table.forward(&damaged, Instant::now());
    }
}
