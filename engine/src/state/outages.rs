//! Faults that are no pathlet's: exchanges whose anchor is lost, and access ports that are closed.

use std::collections::BTreeSet;
use std::fmt;

use cxp_proto::convert::{Field, required};
use cxp_proto::v1::{self, HandoffProblem, Link};
use cxp_topology::{Access, Handoff, Invalid, IxpId, IxpKey, Mtu, Pathlet};

use super::{Change, End, Health, Outcome, Route, Serial, State};
use crate::stored::command::Kind;
use crate::stored::set_exchange_health::Status;
use crate::stored::{Receipt, SetAccessHealth, SetExchangeHealth};

const MAX_REASON_CHARS: usize = 200;

/// An anchor's words, made safe to store and show.
pub fn bounded_reason(reason: &str) -> String {
    reason.chars().filter(|c| !c.is_control()).take(MAX_REASON_CHARS).collect()
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ExchangeFault {
    /// Its anchor is lost. The switch may be forwarding, but a fault there would go unnoticed.
    Unknown,
    /// Its switch forwards nothing.
    Down,
}

impl ExchangeFault {
    pub fn name(self) -> &'static str {
        match self {
            Self::Unknown => "unknown",
            Self::Down => "down",
        }
    }

    pub(super) fn record(fault: Option<Self>, ixp: &IxpId) -> SetExchangeHealth {
        let status = match fault {
            None => Status::Well,
            Some(Self::Unknown) => Status::Unknown,
            Some(Self::Down) => Status::Down,
        };
        SetExchangeHealth { ixp: ixp.to_string(), status: status.into() }
    }

    pub fn command(fault: Option<Self>, ixp: &IxpId) -> Kind {
        Kind::SetExchangeHealth(Self::record(fault, ixp))
    }

    pub(super) fn of(health: &SetExchangeHealth) -> Option<Self> {
        match health.status() {
            Status::Well => None,
            Status::Unknown => Some(Self::Unknown),
            Status::Down => Some(Self::Down),
        }
    }
}

pub(super) fn switch_is_down(ixp: &IxpId) -> String {
    format!("the switch of {ixp} is down")
}

/// Where packets enter or leave a path: an access ISP's hand-off, an Ethernet circuit's, or the port of
/// the other circuits.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct AccessPort {
    pub(super) ixp: IxpId,
    /// Zero for a circuit.
    asn: u32,
    /// `None` for the ISP's member port.
    handoff: Option<v1::Handoff>,
}

/// Why an access port is closed, and to whom.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Closure {
    /// The least MTU that it does not take. Zero if it takes nothing.
    pub from_mtu: u32,
    pub problem: String,
}

impl Closure {
    pub fn of(problem: &HandoffProblem) -> Self {
        let access = problem.link.as_ref().filter(|link| link.pathlet_id.is_empty());
        let from_mtu = access.map_or(0, |link| link.mtu);
        Self { from_mtu, problem: bounded_reason(&problem.reason) }
    }

    /// `None` if the command opens its port.
    pub(super) fn stored(health: &SetAccessHealth) -> Option<Self> {
        let from_mtu = health.link.as_ref().map_or(0, |link| link.mtu);
        Some(Self { from_mtu, problem: health.problem.clone()? })
    }

    pub fn is_total(&self) -> bool {
        self.from_mtu == 0
    }
}

impl AccessPort {
    pub(super) fn new(ixp: &IxpId, asn: u32, handoff: Option<v1::Handoff>) -> Self {
        Self { ixp: ixp.clone(), asn, handoff }
    }

    pub(crate) fn behind(access: &Access) -> Self {
        Self::new(&access.ixp, access.asn.number(), access.handoff.map(Into::into))
    }

    fn at(end: &End) -> Self {
        end.access
            .as_ref()
            .map_or_else(|| Self::new(&end.ixp, 0, end.port.map(Into::into)), Self::behind)
    }

    /// `None` if the problem is a transit pathlet's.
    pub fn of(ixp: &IxpId, problem: &HandoffProblem) -> Option<Self> {
        let link = problem.link.as_ref().filter(|link| link.pathlet_id.is_empty())?;
        Some(Self::new(ixp, link.asn, link.handoff))
    }

    pub(super) fn link(&self, mtu: u32) -> Link {
        Link { asn: self.asn, handoff: self.handoff, mtu, ..Link::default() }
    }

    pub(super) fn record(&self, closure: Option<&Closure>) -> SetAccessHealth {
        SetAccessHealth {
            ixp: self.ixp.to_string(),
            link: Some(self.link(closure.map_or(0, |it| it.from_mtu))),
            problem: closure.map(|it| it.problem.clone()),
        }
    }

    /// Closes it, or with no closure opens it.
    pub fn command(&self, closure: Option<&Closure>) -> Kind {
        Kind::SetAccessHealth(self.record(closure))
    }

    pub(super) fn stored(health: &SetAccessHealth) -> Result<Self, Invalid> {
        let link = required(health.link.as_ref(), "link")?;
        Ok(Self::new(&health.ixp.parse().field("ixp")?, link.asn, link.handoff))
    }

    fn describe(&self, Closure { from_mtu, problem }: &Closure) -> String {
        match from_mtu.checked_sub(1) {
            None => format!("{self} is closed: {problem}"),
            Some(largest) => format!("{self} is closed to an MTU over {largest}: {problem}"),
        }
    }
}

impl fmt::Display for AccessPort {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.asn, self.handoff) {
            (0, None) => write!(f, "the port of circuits at {}", self.ixp),
            (0, Some(handoff)) => write!(f, "port {} at {}", handoff.port, self.ixp),
            (asn, _) => write!(f, "the access port of AS{asn} at {}", self.ixp),
        }
    }
}

impl Health {
    pub fn exchange_fault(&self, ixp: &IxpId) -> Option<ExchangeFault> {
        self.exchanges.get(ixp).copied()
    }

    pub fn exchanges_with(&self, fault: ExchangeFault) -> impl Iterator<Item = &IxpId> {
        self.exchanges.iter().filter(move |(_, known)| **known == fault).map(|(ixp, _)| ixp)
    }

    /// The access ports that take no packets at all.
    pub fn closed_access(&self) -> impl Iterator<Item = &AccessPort> {
        self.closed_access.iter().filter(|(_, closure)| closure.is_total()).map(|(port, _)| port)
    }

    pub fn closures_at(&self, ixp: &IxpId) -> impl Iterator<Item = (&AccessPort, &Closure)> {
        let onwards = self.closed_access.range(AccessPort::new(ixp, 0, None)..);
        onwards.take_while(move |(port, _)| port.ixp == *ixp)
    }

    /// Says that an access port is closed to an MTU and why, if it is.
    pub(super) fn closure(&self, port: &AccessPort, mtu: Mtu) -> Option<String> {
        let closure = self.closed_access.get(port)?;
        (mtu.bytes() >= closure.from_mtu).then(|| port.describe(closure))
    }

    /// Why the port of an access pathlet is closed, if it is so to the default MTU.
    pub fn access_problem(&self, access: &Access) -> Option<&String> {
        let closure = self.closed_access.get(&AccessPort::behind(access))?;
        (closure.from_mtu <= Mtu::DEFAULT.bytes()).then_some(&closure.problem)
    }

    /// Names an exchange on a route that is down, or a port at its ends that is closed.
    pub(super) fn outage_on(&self, route: &Route, mtu: Mtu) -> Option<String> {
        let is_down = |ixp: &&IxpId| self.exchange_fault(ixp) == Some(ExchangeFault::Down);
        if let Some(ixp) = route.exchanges().find(is_down) {
            return Some(switch_is_down(ixp));
        }
        if self.closed_access.is_empty() {
            return None;
        }
        [&route.ingress, &route.egress]
            .into_iter()
            .find_map(|end| self.closure(&AccessPort::at(end), mtu))
    }
}

impl State {
    /// The pathlet that a problem at an exchange is about, if it is still handed off there.
    pub fn pathlet_at(&self, ixp: &IxpId, problem: &HandoffProblem) -> Option<&Pathlet> {
        let link = problem.link.as_ref()?;
        let pathlet = self.offers.topology.pathlet(&link.pathlet_id.parse().ok()?)?;
        let is_here = |end: &IxpId, handoff: Option<Handoff>| {
            end == ixp && handoff.map(Into::into) == link.handoff
        };
        (is_here(&pathlet.from, pathlet.from_handoff) || is_here(&pathlet.to, pathlet.to_handoff))
            .then_some(pathlet)
    }

    /// The access ports of the legs at an exchange.
    pub fn access_in_use(&self, exchange: IxpKey) -> BTreeSet<AccessPort> {
        let users = self.reservations.index.exchanges.under(exchange);
        let legs = users.flat_map(|serial| &self.reservations.by_serial[&serial].legs);
        let ends = legs.flat_map(|leg| [&leg.route.ingress, &leg.route.egress]);
        ends.filter(|end| end.ixp == self.offers.topology[exchange].id)
            .map(AccessPort::at)
            .collect()
    }

    fn reservations_at(&self, exchange: IxpKey) -> Vec<Serial> {
        self.reservations.index.exchanges.under(exchange).collect()
    }

    pub(super) fn set_exchange_health(&mut self, health: &SetExchangeHealth) -> Outcome {
        let ixp: IxpId = health.ixp.parse().field("ixp")?;
        let exchange = self.offers.topology.exchange_key(&ixp).field("ixp")?;
        let fault = ExchangeFault::of(health);
        let before = match fault {
            Some(fault) => self.health.exchanges.insert(ixp.clone(), fault),
            None => self.health.exchanges.remove(&ixp),
        };
        let users = self.reservations_at(exchange);
        let is_down = Some(ExchangeFault::Down);
        if fault == is_down && before != is_down {
            users.iter().for_each(|&serial| self.begin_compensation(serial, &ixp));
            self.reassess(&users, &switch_is_down(&ixp));
        } else if before == is_down && fault != is_down {
            self.end_compensation(|at, _| *at == ixp);
            self.put_cause_in_the_past(
                &switch_is_down(&ixp),
                &format!("the switch of {ixp} was down"),
            );
        }
        self.tell_watchers(users);
        Ok(Receipt::default())
    }

    pub(super) fn set_access_health(&mut self, health: &SetAccessHealth) -> Outcome {
        let port = AccessPort::stored(health)?;
        let exchange = self.offers.topology.exchange_key(&port.ixp).field("ixp")?;
        let new = Closure::stored(health);
        let old = self.health.closed_access.get(&port).cloned();
        match (old, new) {
            (Some(old), Some(new)) if old.from_mtu <= new.from_mtu => {}
            (old, Some(new)) => {
                let cause = port.describe(&new);
                self.health.closed_access.insert(port.clone(), new);
                old.iter().for_each(|old| self.put_cause_in_the_past(&port.describe(old), &cause));
                self.reassess(&self.reservations_at(exchange), &cause);
            }
            (Some(old), None) => {
                self.health.closed_access.remove(&port);
                self.put_cause_in_the_past(&port.describe(&old), &format!("{port} was closed"));
                self.tell_watchers(self.reservations_at(exchange));
            }
            (None, None) => {}
        }
        self.changes.push(Change { serial: None, exchanges: vec![exchange] });
        Ok(Receipt::default())
    }
}
