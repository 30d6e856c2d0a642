//! The chains that all packets pass, and the maps by which they find their rule.
//!
//! ```text
//! port ─► ports ─┬─ not ours ──────────────────────────────────────► the machine, untouched
//!                ├─ a tunnel's ─► cxp-vxlan ─┬─ a client's ─┐
//!                │                           └──────────────│─────────────┐
//!                └─ a flow's or circuit's ──────────────────┴─► shaper ─► the rule's chain ─► out
//! ```
//!
//! `ports` gives a packet the mark of its rule. Only marked packets get past `cxp-vxlan`, so that is
//! where a tunnel's sender is checked.

use std::collections::BTreeSet;
use std::net::IpAddr;

use compact_str::{CompactString, format_compact};
use ipnet::IpNet;

use super::devices::{LOOPBACK, SHAPED, TUNNELS};
use super::entries::Entries;
use super::fingerprint;
use super::nft::{Chain, Content, Field, Hook, Key, Rule, Set, Value, Values, Verdict};
use super::queues::RESERVED;
use super::routing::octets;
use crate::ports::Mac;
use crate::switch::PROBE_LABEL;
use crate::tunnel::PROBE_MAC;
use crate::vlan::{CUSTOMER_TAG, SERVICE_TAG};

/// From marks to the chains of rules, and to the classes of their shapers.
pub(super) const RULES: &str = "rules";
pub(super) const CLASSES: &str = "classes";
/// From marks to the tunnels that a relay's packets leave in. Its name sorts before that of the rules,
/// so its elements are written first.
pub(super) const NEXT_LABELS: &str = "next-labels";
/// The sequences that standby paths keep off.
pub(super) const AVOIDED: &str = "avoided";
pub(super) const AVOIDED_KEY: [Field; 2] = [Field::Mark, Field::Priority];
pub(super) const PROBES: &str = "probes";
const PORTS: &str = "ports";
const SHAPE: &str = "shape";
pub(super) const LOG_GROUP: u16 = 0x6378;

const FIRST_MARK: u32 = 0x6000_0000;
const LABEL_BITS: u32 = 20;
/// A rule has so many marks. All but the first are for copies that need a chain of their own.
pub(super) const MARKS_PER_RULE: u32 = 256;
/// A pathlet's probe is logged with this mark at its port, before any firewall, and again at its end.
pub(super) const AT_PORT: u32 = mark(PROBE_LABEL, 1);
const UDP: u8 = 17;
const ICMPV6: u8 = 58;
const ARP: [u8; 2] = [0x08, 0x06];

pub(super) const fn mark(label: u32, copy: u32) -> u32 {
    FIRST_MARK | copy << LABEL_BITS | label
}

/// An element of a map whose keys are marks.
pub(super) fn by_mark(map: &str, mark: u32) -> Key {
    Key::Element(map.into(), mark.to_ne_bytes().into())
}

/// `None` unless it is a rule's first mark.
pub(super) fn label_of(mark: u32) -> Option<u32> {
    mark.checked_sub(FIRST_MARK).filter(|label| label >> LABEL_BITS == 0)
}

fn ether_type(is_ipv6: bool) -> [u8; 2] {
    if is_ipv6 { [0x86, 0xdd] } else { [0x08, 0x00] }
}

/// What a match takes, in the order in which they are tried. IP is IPv6 or not.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) enum Traffic {
    Frames,
    Vxlan { is_ipv6: bool },
    Flow { is_ipv6: bool },
}

/// The fields of a match. Matches of one shape share a hash map, so a packet costs one look-up for
/// each shape, however many rules there are.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Shape {
    traffic: Traffic,
    fields: Vec<Field>,
}

impl Shape {
    fn map(&self) -> CompactString {
        format_compact!("match-{:016x}", fingerprint(self))
    }

    fn rules(&self, tunnel_port: u16, probe_limit: u32) -> Vec<Rule> {
        let (condition, verdict) = match self.traffic {
            Traffic::Frames => (Rule::new(), Verdict::Goto(SHAPE)),
            Traffic::Flow { is_ipv6 } => {
                (Rule::new().when(Field::EtherType, &ether_type(is_ipv6)), Verdict::Goto(SHAPE))
            }
            Traffic::Vxlan { is_ipv6 } => {
                let ip = Rule::new().when(Field::EtherType, &ether_type(is_ipv6));
                let udp = ip.when(Field::Protocol, &[UDP]);
                (udp.when(Field::DestinationPort, &tunnel_port.to_be_bytes()), Verdict::Accept)
            }
        };
        let matching = |rule: Rule| rule.set_from(Field::Mark, &self.fields, &self.map());
        let mut rules = Vec::new();
        if matches!(self.traffic, Traffic::Vxlan { .. }) {
            let label = PROBE_LABEL.to_be_bytes();
            let probe = matching(condition.clone().when(Field::NetworkIdentifier, &label[1..]));
            rules.push(probe.set(Field::Mark, AT_PORT).at_most(probe_limit).log(LOG_GROUP));
        }
        rules.push(matching(condition).end(verdict));
        rules
    }
}

#[derive(Clone)]
pub(super) struct Match {
    shape: Shape,
    key: Vec<u8>,
}

impl Match {
    /// What comes in at a device, from one MAC address or any.
    pub fn new(traffic: Traffic, device: u32, sender: Option<Mac>) -> Self {
        Self { shape: Shape { traffic, fields: Vec::new() }, key: Vec::new() }
            .with(Field::Device, Some(device.to_ne_bytes()))
            .with(Field::SourceMac, sender)
    }

    /// `None` matches any value.
    pub fn with(mut self, field: Field, value: Option<impl AsRef<[u8]>>) -> Self {
        if let Some(value) = value {
            self.shape.fields.push(field);
            self.key.extend(value.as_ref());
            self.key.resize(self.key.len().next_multiple_of(4), 0);
        }
        self
    }

    fn with_prefix(self, field: fn(bool, u8) -> Field, prefix: IpNet) -> Self {
        let field = field(prefix.addr().is_ipv6(), prefix.prefix_len());
        self.with(field, (prefix.prefix_len() > 0).then(|| octets(prefix.network())))
    }

    pub fn from(self, source: impl Into<IpNet>) -> Self {
        self.with_prefix(Field::Source, source.into())
    }

    pub fn to(self, destination: impl Into<IpNet>) -> Self {
        self.with_prefix(Field::Destination, destination.into())
    }

    pub fn labelled(self, label: u32) -> Self {
        self.with(Field::NetworkIdentifier, Some(&label.to_be_bytes()[1..]))
    }

    /// Gives its packets to the rule with this label.
    pub fn add_to(self, entries: &mut Entries, label: u32) {
        entries.shape(self.shape.clone());
        entries.nft.push(self.element(label));
    }

    /// Gives those of its packets that have this label to that rule. Something else must add the shape.
    pub fn element_for_label(&self, label: u32) -> (Key, Content) {
        self.clone().labelled(label).element(label)
    }

    fn element(self, label: u32) -> (Key, Content) {
        let element = Key::Element(self.shape.map(), self.key);
        (element, Content::Element(Value::Number(mark(label, 0))))
    }
}

/// The agent's own probes, which it sends to itself.
pub(super) fn loopback_match(device: u32) -> Match {
    let own = IpAddr::from([127, 0, 0, 1]);
    Match::new(Traffic::Vxlan { is_ipv6: false }, device, None)
        .from(own)
        .to(own)
        .labelled(PROBE_LABEL)
}

/// What the shared chains depend on. Each device is a name with its index.
pub(super) struct Pipeline<'a> {
    pub shapes: BTreeSet<&'a Shape>,
    pub inputs: BTreeSet<(String, u32)>,
    /// Ports whose tags the agent handles, each with its trunk.
    pub trunks: Vec<[(String, u32); 2]>,
    /// Ports on which reserved traffic goes first.
    pub prioritised: Vec<(String, u32)>,
    pub shapers: u32,
    pub loopback: u32,
    pub tunnel_port: u16,
    /// The most probes a second that the agent is handed, of pathlets and of legs each.
    pub probe_limit: u32,
}

fn chain(entries: &mut Entries, name: String, hook: Option<Hook>, rules: Vec<Rule>) {
    entries.nft(Key::Chain(name.into()), Content::Chain(Chain { hook, rules }));
}

fn ingress(device: &str, lets_pass: bool) -> Option<Hook> {
    Some(Hook { device: device.into(), is_egress: false, lets_pass })
}

impl Pipeline<'_> {
    pub fn add_to(&self, entries: &mut Entries) {
        entries.nft(Key::Table, Content::Table);
        let mut set = |name: CompactString, key: &[Field], values| {
            entries.nft(Key::Set(name), Content::Set(Set { key: key.into(), values }));
        };
        set(RULES.into(), &[Field::Mark], Values::Chains);
        set(CLASSES.into(), &[Field::Mark], Values::Classes);
        set(NEXT_LABELS.into(), &[Field::Mark], Values::Tunnels);
        set(AVOIDED.into(), &AVOIDED_KEY, Values::None);
        self.shapes.iter().for_each(|shape| set(shape.map(), &shape.fields, Values::Marks));
        self.add_shared_chains(entries);
        self.add_port_chains(entries);
    }

    fn add_shared_chains(&self, entries: &mut Entries) {
        let matches =
            self.shapes.iter().flat_map(|it| it.rules(self.tunnel_port, self.probe_limit));
        chain(entries, PORTS.into(), None, matches.collect());

        let probe = || Rule::new().when(Field::DestinationMac, &PROBE_MAC);
        let with_class = || Rule::new().set_from(Field::Priority, &[Field::Mark], CLASSES);
        let drop = Rule::new().end(Verdict::Drop);
        let shape = vec![probe().end(Verdict::Drop), with_class().forward_to(self.shapers), drop];
        chain(entries, SHAPE.into(), None, shape);

        let of_pathlet = mark(PROBE_LABEL, 0).to_ne_bytes();
        let kinds =
            [probe().when(Field::Mark, &of_pathlet), probe().unless(Field::Mark, &of_pathlet)];
        let report = kinds.map(|kind| kind.at_most(self.probe_limit).log(LOG_GROUP));
        chain(entries, PROBES.into(), None, report.into());

        let dispatch = Rule::new().dispatch(&[Field::Mark], RULES);
        let arrivals = vec![
            with_class().end(Verdict::Goto(SHAPE)),
            dispatch.clone(),
            Rule::new().when(Field::Mark, &of_pathlet).end(Verdict::Goto(PROBES)),
        ];
        chain(entries, "from-tunnels".into(), ingress(TUNNELS, false), arrivals);
        chain(entries, "from-shapers".into(), ingress(SHAPED, false), vec![dispatch]);
    }

    fn add_port_chains(&self, entries: &mut Entries) {
        let loopback = (LOOPBACK.into(), self.loopback);
        for port in self.inputs.iter().chain([&loopback]) {
            let mut rules = Vec::new();
            for [_, (_, trunk)] in self.trunks.iter().filter(|[parent, _]| parent == port) {
                let tagged = |tag: [u8; 2]| Rule::new().when(Field::EtherType, &tag);
                rules.extend([CUSTOMER_TAG, SERVICE_TAG].map(|tag| tagged(tag).forward_to(*trunk)));
            }
            rules.push(Rule::new().end(Verdict::Goto(PORTS)));
            chain(entries, format!("from-{}", port.1), ingress(&port.0, true), rules);
        }
        for [(_, port), (name, trunk)] in &self.trunks {
            let out = Rule::new().set(Field::Priority, RESERVED).forward_to(*port);
            chain(entries, format!("from-{trunk}"), ingress(name, false), vec![out]);
        }
        // A tunnel is no better off than the ARP and the neighbour discovery that it depends on.
        for (name, device) in &self.prioritised {
            let ipv6 = Rule::new().when(Field::EtherType, &ether_type(true));
            let icmp = |kind: u8| {
                ipv6.clone().when(Field::Protocol, &[ICMPV6]).when(Field::IcmpType, &[kind])
            };
            let kinds = [Rule::new().when(Field::EtherType, &ARP), icmp(135), icmp(136)];
            let rules = kinds.map(|kind| kind.set(Field::Priority, RESERVED));
            let hook = Hook { device: name.clone(), is_egress: true, lets_pass: true };
            chain(entries, format!("to-{device}"), Some(hook), rules.into());
        }
    }
}
