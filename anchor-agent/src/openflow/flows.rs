//! From a rule to its flows, as a plain function.

use std::collections::HashMap;
use std::hash::{Hash, Hasher};
use std::net::IpAddr;

use cxp_proto::convert::flow_between;
use cxp_proto::v1::{Link, Output, Rule};
use cxp_topology::{Asn, BadValue, FlowMatch, Handoff};
use ipnet::IpNet;
use xxhash_rust::xxh3::Xxh3;

use super::wire::{Actions, CONTROLLER, Field, IN_PORT, Match};
use crate::switch::PROBE_LABEL;

pub(super) const MPLS: u16 = 0x8847;
pub(super) const VLAN: u16 = 0x8100;
const IPV4: u16 = 0x0800;
const IPV6: u16 = 0x86dd;
const VLAN_PRESENT: u16 = 0x1000;

/// Our cookies are "cx", then a hash of the flow's content, then its rule's label. So the cookies
/// alone say whether a switch holds what it should.
pub(super) const OURS: u64 = 0x6378 << 48;
pub(super) const OURS_MASK: u64 = 0xffff << 48;

pub(super) fn label_of(cookie: u64) -> u32 {
    cookie as u32 & 0xf_ffff
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Member {
    handoff: Handoff,
    mac: Option<[u8; 6]>,
}

/// Reads `ASN=PORT[/VLAN][@MAC]`.
pub(crate) fn parse_member(text: &str) -> Result<(Asn, Member), BadValue> {
    let problem =
        || BadValue::new("expected something like 64512=7 or 64512=7/100@02:00:00:00:00:01");
    let (asn, place) = text.split_once('=').ok_or_else(problem)?;
    let (handoff, mac) =
        place.split_once('@').map_or((place, None), |(handoff, mac)| (handoff, Some(mac)));
    let octets = |mac: &str| {
        mac.split(':')
            .map(|octet| u8::from_str_radix(octet, 16).ok())
            .collect::<Option<Vec<_>>>()?
            .try_into()
            .ok()
    };
    let mac = mac.map(|mac| octets(mac).ok_or_else(problem)).transpose()?;
    Ok((asn.parse()?, Member { handoff: handoff.parse()?, mac }))
}

/// What the operator has said of the switch's ports.
pub(crate) struct Ports {
    pub members: HashMap<Asn, Member>,
    pub circuits: Option<Handoff>,
}

#[derive(Debug)]
pub(super) struct Flow {
    pub cookie: u64,
    pub matching: Match,
    pub police_kbps: Option<u64>,
    pub actions: Actions,
}

impl Flow {
    fn new(label: u32, matching: Match, police_kbps: Option<u64>, actions: Actions) -> Self {
        let mut hash = Xxh3::new();
        (&matching, police_kbps, &actions).hash(&mut hash);
        let cookie = OURS | (hash.finish() & !OURS_MASK & !0xf_ffff) | u64::from(label);
        Self { cookie, matching, police_kbps, actions }
    }

    /// The one flow that belongs to no rule. It brings the probes of incoming pathlets to the agent.
    pub fn for_probes() -> Self {
        let mut actions = Actions::default();
        actions.output(CONTROLLER);
        Self::new(PROBE_LABEL, labelled(Match::default(), PROBE_LABEL), None, actions)
    }
}

fn labelled(matching: Match, label: u32) -> Match {
    matching.with(Field::EthType, &MPLS.to_be_bytes()).with(Field::MplsLabel, &label.to_be_bytes())
}

fn classified(matching: Match, flow: &FlowMatch) -> Match {
    let octets = |address: IpAddr| match address {
        IpAddr::V4(address) => address.octets().to_vec(),
        IpAddr::V6(address) => address.octets().to_vec(),
    };
    let (ethertype, fields) = match flow.src {
        IpNet::V4(_) => (IPV4, [Field::Ipv4Src, Field::Ipv4Dst]),
        IpNet::V6(_) => (IPV6, [Field::Ipv6Src, Field::Ipv6Dst]),
    };
    let mut matching = matching.with(Field::EthType, &ethertype.to_be_bytes());
    for (field, prefix) in
        fields.into_iter().zip([flow.src, flow.dst]).filter(|(_, net)| net.prefix_len() > 0)
    {
        matching = matching.masked(field, &octets(prefix.network()), &octets(prefix.netmask()));
    }
    let Some(protocol) = flow.protocol else { return matching };
    let fields = match protocol {
        6 => [Field::TcpSrc, Field::TcpDst],
        17 => [Field::UdpSrc, Field::UdpDst],
        _ => [Field::SctpSrc, Field::SctpDst],
    };
    let ports = fields
        .into_iter()
        .zip([flow.src_port, flow.dst_port])
        .filter_map(|(field, port)| Some((field, port?)));
    ports.fold(matching.with(Field::IpProtocol, &[protocol]), |matching, (field, port)| {
        matching.with(field, &port.to_be_bytes())
    })
}

impl Ports {
    /// Where a link meets the switch, and the MAC address behind it if that is known.
    pub(super) fn place(&self, link: Option<&Link>) -> Result<(Handoff, Option<[u8; 6]>), String> {
        let Some(link) = link else {
            return Ok((self.circuits.ok_or("its anchor has no --circuit-port")?, None));
        };
        let member = Asn::new(link.asn).ok().and_then(|asn| self.members.get(&asn));
        let handoff = link
            .handoff
            .and_then(|wire| wire.try_into().ok())
            .or(member.map(|member| member.handoff));
        let handoff =
            handoff.ok_or_else(|| format!("its anchor has no --member port for AS{}", link.asn))?;
        let is_taken =
            self.circuits == Some(handoff) || self.members.values().any(|it| it.handoff == handoff);
        if is_taken && member.is_none_or(|member| member.handoff != handoff) {
            return Err(format!("the hand-off {handoff} does not belong to AS{}", link.asn));
        }
        Ok((handoff, member.and_then(|member| member.mac)))
    }

    /// Every flow matches the port and VLAN of its input, so an ISP can use no other's labels.
    pub(super) fn flows(&self, rule: &Rule) -> Result<Vec<Flow>, String> {
        if rule.merge_label != 0
            || rule.outputs.iter().any(|output| output.leg_index != rule.outputs[0].leg_index)
        {
            return Err("OpenFlow cannot duplicate or code packets".into());
        }
        let (input, _) = self.place(rule.input.as_ref())?;
        let vlan = input.vlan.map_or(0, |vlan| VLAN_PRESENT | vlan.get());
        let arriving = Match::default()
            .with(Field::InPort, &input.port.get().to_be_bytes())
            .with(Field::VlanId, &vlan.to_be_bytes());
        let police_kbps = rule.classifier.as_ref().map(|classifier| classifier.police_kbps);
        let flow = rule.classifier.as_ref().and_then(|classifier| classifier.flow.as_ref());
        let flow = flow
            .map(|flow| flow_between(flow, None, None))
            .transpose()
            .map_err(|bad| bad.to_string())?;
        let mut actions = Actions::default();
        self.copy(&mut actions, input, flow.is_none(), police_kbps.is_some(), rule.outputs.iter())?;
        if let Some(flow) = flow {
            return Ok(vec![Flow::new(
                rule.label,
                classified(arriving, &flow),
                police_kbps,
                actions,
            )]);
        }
        // Probes have a second label. They never enter, they stop at the egress, and in transit they
        // need a flow of their own: Open vSwitch 3.1 caches a swap with the bottom-of-stack bit of the
        // first packet, and would give that bit to all that follow.
        let with_bottom =
            |bottom| labelled(arriving.clone(), rule.label).with(Field::MplsBottom, &[bottom]);
        let mut probing = Actions::default();
        if rule.outputs.iter().any(|output| output.next_hop.is_none()) {
            probing.output(CONTROLLER);
        }
        self.copy(
            &mut probing,
            input,
            true,
            false,
            rule.outputs.iter().filter(|output| output.next_hop.is_some()),
        )?;
        let probes =
            police_kbps.is_none().then(|| Flow::new(rule.label, with_bottom(0), None, probing));
        Ok([Flow::new(rule.label, with_bottom(1), police_kbps, actions)]
            .into_iter()
            .chain(probes)
            .collect())
    }

    /// Sends a copy to each output. The actions work on one packet in turn, so each undoes its tag,
    /// and those that push or pop the label come after those that do not.
    fn copy<'a>(
        &self,
        actions: &mut Actions,
        input: Handoff,
        mut is_labelled: bool,
        is_ingress: bool,
        outputs: impl Iterator<Item = &'a Output>,
    ) -> Result<(), String> {
        let placed = outputs.map(|output| Ok((output, self.place(output.link.as_ref())?)));
        let mut placed = placed.collect::<Result<Vec<_>, String>>()?;
        placed.sort_by_key(|(output, (_, mac))| {
            (output.label.is_some() != is_labelled, mac.is_some())
        });
        let mut is_tagged = input.vlan.is_some();
        let mut has_ttl = false;
        for (output, (exit, mac)) in placed {
            if std::mem::replace(&mut is_tagged, exit.vlan.is_some()) {
                actions.pop_vlan();
            }
            match (std::mem::replace(&mut is_labelled, output.label.is_some()), output.label) {
                (false, Some(_)) => actions.push_mpls(MPLS),
                (true, None) => actions.pop_mpls(if output.ipv6 { IPV6 } else { IPV4 }),
                _ => {}
            }
            if let Some(label) = output.label {
                actions.set(Field::MplsLabel, &label.to_be_bytes());
                match std::mem::replace(&mut has_ttl, true) {
                    false if is_ingress => actions.set_mpls_ttl(u8::MAX),
                    false => actions.decrement_mpls_ttl(),
                    true => {}
                }
            }
            if let Some(mac) = mac {
                actions.set(Field::EthDst, &mac);
            }
            if let Some(vlan) = exit.vlan {
                actions.push_vlan(VLAN);
                actions.set(Field::VlanId, &(VLAN_PRESENT | vlan.get()).to_be_bytes());
            }
            // A switch drops what is sent back to its own port, unless told in so many words.
            actions.output(if exit.port == input.port { IN_PORT } else { exit.port.get() });
        }
        Ok(())
    }
}

#[test]
fn an_isp_cannot_name_the_port_of_another() {
    let members = ["64512=1", "64513=2"].map(|it| super::parse_member(it).unwrap());
    let ports = Ports { members: members.into_iter().collect(), circuits: "3".parse().ok() };
    let is_allowed = |port: &str| {
        let handoff = Some(port.parse::<Handoff>().unwrap().into());
        ports.place(Some(&Link { asn: 64512, handoff, ..Link::default() })).is_ok()
    };
    assert_eq!(["1", "2", "3", "4"].map(is_allowed), [true, false, false, true]);
}
