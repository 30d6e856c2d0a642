//! `rules` tests the table alone, and `running` the whole switch on loopback.

mod rules;
mod running;

use cxp_proto::v1::{Classifier, FlowMatch, Link, NextHop, Output, Rule};
use etherparse::PacketBuilder;

use crate::switch::Shim;

const NEXT: &str = "127.0.0.1:1";
const PREVIOUS: &str = "127.0.0.1:3";

fn link(latency_ms: u64) -> Link {
    Link { asn: 64512, latency_us: latency_ms * 1000, ..Link::default() }
}

fn incoming(data_address: &str) -> Link {
    Link { pathlet_id: "in".into(), data_address: data_address.into(), ..link(3) }
}

fn onward(label: u32, data_address: &str) -> Output {
    let next_hop = NextHop { ixp: "b".into(), data_address: data_address.into(), has_anchor: true };
    let link = Link { pathlet_id: "out".into(), ..link(10) };
    Output { link: Some(link), label: Some(label), next_hop: Some(next_hop), ..Output::default() }
}

fn transit(label: u32) -> Rule {
    let outputs = vec![onward(label + 100, NEXT)];
    Rule { label, input: Some(incoming(PREVIOUS)), outputs, ..Rule::default() }
}

fn circuit(label: u32, classifier: Classifier) -> Rule {
    Rule { classifier: Some(classifier), input: None, ..transit(label) }
}

fn ingress(label: u32, src: &str, dst_port: Option<u32>) -> Rule {
    let protocol = dst_port.map(|_| 17);
    let flow = FlowMatch { src_prefix: src.into(), protocol, dst_port, ..FlowMatch::default() };
    Rule { input: Some(link(3)), ..circuit(label, Classifier { flow: Some(flow), ..rate(1) }) }
}

fn rate(police_kbps: u64) -> Classifier {
    Classifier { police_kbps, ..Classifier::default() }
}

fn egress(label: u32) -> Rule {
    let outputs = vec![Output { link: Some(link(2)), ipv6: true, ..Output::default() }];
    Rule { outputs, ..transit(label) }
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
