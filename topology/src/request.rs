//! What a client asks for.

use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;
use std::time::Duration;

use crate::{
    Asn, BadValue, Bandwidth, Customer, DiverseFrom, Diversity, Ethernet, FlowMatch, Invalid,
    IxpId, Latency, Money, Mtu, Protection, Receiver, ReceiverKey, ReservationName, Sender, Window,
};

const MAX_AVOIDED: usize = 1024;
/// The bytes before each part of a packet on a `duplicate` or `fec` leg.
const CODING_HEADER: u32 = 13;
const MAX_RECEIVERS: usize = 128;
const MIN_BURST: Duration = Duration::from_millis(1);
const MAX_BURST: Duration = Duration::from_secs(1);
const MAX_HOLD: Duration = Duration::from_secs(3600);
const MAX_WAIT: Duration = Duration::from_secs(366 * 86_400);

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Endpoint {
    /// Reaches the exchanges of its longest matching access prefix.
    Address(IpAddr),
    Exchange(IxpId),
}

impl Endpoint {
    pub fn address(&self) -> Option<IpAddr> {
        match self {
            Self::Address(address) => Some(*address),
            Self::Exchange(_) => None,
        }
    }
}

impl FromStr for Endpoint {
    type Err = BadValue;

    fn from_str(text: &str) -> Result<Self, BadValue> {
        if text.is_empty() {
            return Err(BadValue::new("an IP address or an exchange id is required"));
        }
        if text.parse::<ipnet::IpNet>().is_ok() {
            return Err(BadValue::new(
                "an endpoint is one address; a prefix goes in the flow match",
            ));
        }
        text.parse().map(Self::Address).or_else(|_| text.parse().map(Self::Exchange))
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Address(address) => address.fmt(f),
            Self::Exchange(id) => id.fmt(f),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PathRequest {
    pub from: Endpoint,
    /// For a tree, its multicast group. A tree that is a circuit has none, and repeats `from`.
    pub to: Endpoint,
    /// With any, this is a multicast tree.
    pub receivers: Vec<Receiver>,
    pub bandwidth: Bandwidth,
    /// One way, access pathlets included. A path may equal it.
    pub max_latency: Latency,
    pub window: Window,
    /// See [`Self::claimed_flow`].
    pub flow: Option<FlowMatch>,
    /// Also reserve a path back, with the same guarantees.
    pub bidirectional: bool,
    /// The most transit pathlets in a path.
    pub max_hops: Option<u32>,
    pub avoid_isps: Vec<Asn>,
    pub avoid_exchanges: Vec<IxpId>,
    pub protection: Protection,
    pub diversity: Diversity,
    /// Never moved, except to repair it.
    pub pinned: bool,
    /// How long it would rather wait for a path than be refused.
    pub max_wait: Option<Duration>,
    /// How long it is kept, with no rules, for the client to commit to.
    pub hold: Option<Duration>,
    /// The most that it may cost a month.
    pub budget: Option<Money>,
    /// What a millisecond is worth a month. The path with the least price + γ × latency is taken.
    pub gamma: Option<Money>,
    /// Every transit pathlet of every leg has at least this MTU. The header of a coded leg is not
    /// added to it.
    pub mtu: Mtu,
    /// For how long the client may get ahead of its rate, in each direction. `None` leaves that to
    /// the anchor.
    pub burst: Option<Duration>,
    /// Who may send at the ingress. `None` allows anyone.
    pub sender: Option<Sender>,
    /// The same for the ingress of the way back.
    pub reverse_sender: Option<Sender>,
    /// With this it is an Ethernet circuit, and `from` and `to` are the exchanges of its ports.
    pub ethernet: Option<Box<Ethernet>>,
    pub diverse_from: Option<Box<DiverseFrom>>,
    /// Whom it is requested for.
    pub customer: Option<Customer>,
    /// No other open reservation of its owner has it.
    pub name: Option<ReservationName>,
    /// The client has named no latency bound. `max_latency` is then [`Latency::MAX`].
    pub is_unbounded: bool,
}

impl PathRequest {
    /// A one-way request from now on, with no further conditions.
    pub fn new(from: Endpoint, to: Endpoint, bandwidth: Bandwidth, max_latency: Latency) -> Self {
        Self {
            from,
            to,
            bandwidth,
            max_latency,
            receivers: Vec::new(),
            window: Window::ALWAYS,
            flow: None,
            bidirectional: false,
            max_hops: None,
            avoid_isps: Vec::new(),
            avoid_exchanges: Vec::new(),
            protection: Protection::None,
            diversity: Diversity::default(),
            pinned: false,
            max_wait: None,
            hold: None,
            budget: None,
            gamma: None,
            mtu: Mtu::DEFAULT,
            burst: None,
            sender: None,
            reverse_sender: None,
            ethernet: None,
            diverse_from: None,
            customer: None,
            name: None,
            is_unbounded: false,
        }
    }

    /// `None` if the client has named none.
    pub fn latency_bound(&self) -> Option<Latency> {
        let has_none = self.is_unbounded && self.max_latency == Latency::MAX;
        (!has_none).then_some(self.max_latency)
    }

    pub fn set_latency_bound(&mut self, bound: Option<Latency>) {
        self.max_latency = bound.unwrap_or(Latency::MAX);
        self.is_unbounded = bound.is_none();
    }

    /// The packets that the ingress steers into the path: the given match, or else all those
    /// between two address endpoints. Any other request is a circuit with a hand-off of its own.
    pub fn claimed_flow(&self) -> Option<FlowMatch> {
        let src = self.from.address();
        let dst = self.to.address();
        let between = || Some(FlowMatch::between(src?.into(), dst?.into()));
        if self.is_tree() { self.flow } else { self.flow.or_else(between) }
    }

    pub fn is_tree(&self) -> bool {
        !self.receivers.is_empty()
    }

    pub fn receiver(&self, key: ReceiverKey) -> Option<&Receiver> {
        self.receivers.iter().find(|receiver| receiver.key() == key)
    }

    pub fn bandwidth_per_leg(&self) -> Bandwidth {
        self.protection.bandwidth_per_leg(self.bandwidth)
    }

    /// What each of its pathlets must declare.
    pub fn mtu_per_leg(&self) -> Mtu {
        Mtu::new(self.mtu.bytes() + self.overhead()).unwrap_or(Mtu::MAX)
    }

    /// The bytes that travel with each of its packets, and that its MTU leaves out.
    pub fn overhead(&self) -> u32 {
        let has_whole_copies = self.protection.is_coded() && self.protection.legs_needed() == 1;
        match self.ethernet {
            Some(_) if has_whole_copies => Ethernet::OVERHEAD + CODING_HEADER,
            Some(_) => Ethernet::OVERHEAD,
            None => 0,
        }
    }

    /// The checks that need no topology.
    pub fn validate(&self) -> Result<(), Invalid> {
        self.max_latency.positive().map_err(|bad| bad.at("max_latency_us"))?;
        if self.max_wait.is_some_and(|wait| wait.is_zero() || wait > MAX_WAIT) {
            return Err(Invalid::new(
                "max_wait_us",
                "the wait must be above zero and at most a year",
            ));
        }
        if self.hold.is_some_and(|hold| hold.is_zero() || hold > MAX_HOLD) {
            return Err(Invalid::new("hold_us", "a hold must be above zero and at most an hour"));
        }
        if self.hold.is_some() && self.max_wait.is_some() {
            return Err(Invalid::new("hold_us", "a request cannot both hold and wait"));
        }
        if self.burst.is_some_and(|burst| !(MIN_BURST..=MAX_BURST).contains(&burst)) {
            return Err(Invalid::new("burst_us", "a burst must be from 1 ms to 1 s"));
        }
        if self.reverse_sender.is_some() && !self.bidirectional {
            return Err(Invalid::new("reverse_sender", "only a two-way path has a way back"));
        }
        if self.protection == Protection::None && self.diversity != Diversity::default() {
            return Err(Invalid::new("protection", "only protected paths have legs to keep apart"));
        }
        let avoided =
            [("avoid_asns", self.avoid_isps.len()), ("avoid_ixps", self.avoid_exchanges.len())];
        if let Some((field, _)) = avoided.into_iter().find(|(_, len)| *len > MAX_AVOIDED) {
            return Err(Invalid::new(field, format!("more than {MAX_AVOIDED} entries")));
        }
        for end in [&self.from, &self.to] {
            if matches!(end, Endpoint::Exchange(id) if self.avoid_exchanges.contains(id)) {
                return Err(Invalid::new("avoid_ixps", format!("\"{end}\" is an endpoint")));
            }
        }
        if let Some(ethernet) = &self.ethernet {
            self.validate_ethernet(ethernet)?;
        }
        if self.is_tree() {
            self.validate_tree()?;
        }
        if let (Some(src), Some(dst)) = (self.from.address(), self.to.address()) {
            if src == dst && !self.is_tree() {
                return Err(Invalid::new("dst", format!("{dst} is also the source")));
            }
            if src.is_ipv4() != dst.is_ipv4() {
                let problem = format!("no packet goes from {src} to {dst}: IPv4 and IPv6");
                return Err(Invalid::new("dst", problem));
            }
        }
        self.flow.map_or(Ok(()), |flow| self.validate_flow(flow))
    }

    fn validate_ethernet(&self, Ethernet { from, to, .. }: &Ethernet) -> Result<(), Invalid> {
        let unfit = [
            ("bidirectional", !self.bidirectional, "is two-way"),
            ("receivers", self.is_tree(), "has two ends"),
            ("flow", self.flow.is_some(), "carries every frame"),
            ("sender", self.sender.is_some(), "takes frames from its ports"),
            ("reverse_sender", self.reverse_sender.is_some(), "takes frames from its ports"),
        ];
        if let Some((field, _, rule)) = unfit.into_iter().find(|(_, is_set, _)| *is_set) {
            return Err(Invalid::new(field, format!("an Ethernet circuit {rule}")));
        }
        let largest = Mtu::MAX.bytes() - self.overhead();
        if self.mtu.bytes() > largest {
            return Err(Invalid::new("mtu", format!("an Ethernet circuit has {largest} at most")));
        }
        if from.port == to.port && (from.vlan == to.vlan || from.vlan.and(to.vlan).is_none()) {
            return Err(Invalid::new("to_port", "two ends on one port need a VLAN each"));
        }
        Ok(())
    }

    fn validate_tree(&self) -> Result<(), Invalid> {
        let unfit = [
            ("bidirectional", self.bidirectional, "is one-way"),
            ("protection", self.protection != Protection::None, "cannot be protected"),
            ("max_hops", self.max_hops.is_some(), "has no hop limit"),
            ("diverse_from", self.diverse_from.is_some(), "cannot be diverse"),
        ];
        if let Some((field, _, rule)) = unfit.into_iter().find(|(_, is_set, _)| *is_set) {
            return Err(Invalid::new(field, format!("a multicast tree {rule}")));
        }
        let has_group = self.to.address().is_some_and(|address| address.is_multicast());
        if !has_group && (self.flow.is_some() || self.to != self.from) {
            return Err(Invalid::new(
                "dst",
                "a tree that claims a flow needs a multicast group, like 232.1.1.1",
            ));
        }
        if self.flow.is_some_and(|flow| !flow.dst.network().is_multicast()) {
            return Err(Invalid::new("flow.dst_prefix", "a tree claims only multicast addresses"));
        }
        if self.receivers.len() > MAX_RECEIVERS {
            return Err(Invalid::new("receivers", format!("a tree has {MAX_RECEIVERS} at most")));
        }
        for (index, receiver) in self.receivers.iter().enumerate() {
            let to = receiver.endpoint();
            receiver
                .max_latency
                .map_or(Ok(()), Latency::positive)
                .map_err(|bad| bad.at("receivers"))?;
            let problem = match to {
                _ if self.receivers[..index].iter().any(|it| it.key() == receiver.key()) => {
                    "is already a receiver"
                }
                Endpoint::Address(_) if *to == self.from => "is the source",
                Endpoint::Exchange(id) if self.avoid_exchanges.contains(id) => "is to be avoided",
                _ => continue,
            };
            return Err(Invalid::new("receivers", format!("{to} {problem}")));
        }
        Ok(())
    }

    fn validate_flow(&self, flow: FlowMatch) -> Result<(), Invalid> {
        flow.validate()?;
        for (field, prefix, end) in
            [("flow.src_prefix", flow.src, &self.from), ("flow.dst_prefix", flow.dst, &self.to)]
        {
            if end.address().is_some_and(|address| !prefix.contains(&address)) {
                return Err(Invalid::new(field, format!("{prefix} does not hold {end}")));
            }
        }
        if self.bidirectional && flow.overlaps(&flow.reversed()) {
            let problem = "some packets would match both directions; narrow the match";
            return Err(Invalid::new("flow", problem));
        }
        Ok(())
    }
}
