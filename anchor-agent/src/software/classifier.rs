//! Finds the flow that an IP packet belongs to.
//!
//! The flows at one ingress never overlap, so there are no priorities: the packet is cut down to
//! each shape of match in use and looked up in a hash table.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::net::IpAddr;

use cxp_topology::FlowMatch;
use etherparse::{IpNumber, LaxIpSlice};
use ipnet::IpNet;

/// Which parts of a packet a match looks at.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
struct Shape {
    src_bits: u8,
    dst_bits: u8,
    protocol: bool,
    src_port: bool,
    dst_port: bool,
}

impl Shape {
    fn of(flow: &FlowMatch) -> Self {
        Self {
            src_bits: flow.src.prefix_len(),
            dst_bits: flow.dst.prefix_len(),
            protocol: flow.protocol.is_some(),
            src_port: flow.src_port.is_some(),
            dst_port: flow.dst_port.is_some(),
        }
    }

    fn cut(self, packet: &FlowMatch) -> Option<FlowMatch> {
        let prefix = |host: IpNet, bits| IpNet::new(host.addr(), bits).ok().map(|net| net.trunc());
        Some(FlowMatch {
            src: prefix(packet.src, self.src_bits)?,
            dst: prefix(packet.dst, self.dst_bits)?,
            protocol: if self.protocol { packet.protocol } else { None },
            src_port: if self.src_port { packet.src_port } else { None },
            dst_port: if self.dst_port { packet.dst_port } else { None },
        })
    }
}

#[derive(Debug, Default)]
pub(super) struct Classifier {
    shapes: HashMap<Shape, HashMap<FlowMatch, u32>>,
}

impl Classifier {
    pub fn insert(&mut self, flow: FlowMatch, label: u32) {
        self.shapes.entry(Shape::of(&flow)).or_default().insert(flow, label);
    }

    /// Does nothing if the flow has already passed to another rule.
    pub fn remove(&mut self, flow: &FlowMatch, label: u32) {
        if let Entry::Occupied(mut flows) = self.shapes.entry(Shape::of(flow))
            && flows.get().get(flow) == Some(&label)
        {
            flows.get_mut().remove(flow);
            if flows.get().is_empty() {
                flows.remove();
            }
        }
    }

    /// The label of the rule that takes the packet.
    pub fn classify(&self, ip_packet: &[u8]) -> Option<u32> {
        let packet = describe(ip_packet)?;
        self.shapes.iter().find_map(|(shape, flows)| flows.get(&shape.cut(&packet)?).copied())
    }
}

/// The narrowest match for a packet. A fragment has no ports, so that all its parts fare alike.
fn describe(ip_packet: &[u8]) -> Option<FlowMatch> {
    let (ip, _) = LaxIpSlice::from_slice(ip_packet).ok()?;
    let payload = ip.payload();
    let has_ports = [IpNumber::TCP, IpNumber::UDP, IpNumber::SCTP].contains(&payload.ip_number);
    let ports =
        if has_ports && !payload.fragmented { payload.payload.first_chunk::<4>() } else { None };
    let host = |address: IpAddr| IpNet::from(address);
    Some(FlowMatch {
        src: host(ip.source_addr()),
        dst: host(ip.destination_addr()),
        protocol: Some(payload.ip_number.0),
        src_port: ports.map(|bytes| u16::from_be_bytes([bytes[0], bytes[1]])),
        dst_port: ports.map(|bytes| u16::from_be_bytes([bytes[2], bytes[3]])),
    })
}
