//! What has been offered and announced, kept from the log's accepted commands, and what the pathlets
//! really do. Times are in Unix microseconds.

use std::collections::{BTreeMap, BTreeSet};

use cxp_engine::stored::Receipt;
use cxp_engine::stored::command::Kind;
use cxp_proto::v1::{self, maintenance::Subject};

use crate::access::{Point, Terms};
use crate::ports::{Consents, device_of, way_in};
use crate::tunnels::AnchorKind;

pub const SECOND: i64 = 1_000_000;
/// What a slow pathlet adds, which is well past what the monitor tolerates.
const SLOWDOWN: u64 = 20_000;
/// What a late one adds, which is no fault by itself.
const LATENESS: u64 = 3300;
/// A leg that is over its bound by no more than this may stay.
pub const TOLERANCE: u64 = 1000;
const QUARANTINE: i64 = 30 * SECOND;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Impairment {
    Cut,
    Slow,
    Late,
    Lossy,
    /// It drops packets of its full MTU.
    Narrow,
    /// Its port at its start is down, which is not known to be its ISP's doing.
    BadHandoff,
    /// The same at its end.
    BadFarHandoff,
    /// The machine at its start refuses to send its packets, which its anchor learns from its probes.
    Firewalled,
    /// The switch at its end drops all that comes in from it, and says nothing.
    Filtered,
}

impl Impairment {
    /// Those that stop all packets at an exchange, and for which no ISP may be blamed.
    pub const OF_ANCHORS: [Self; 4] =
        [Self::BadHandoff, Self::BadFarHandoff, Self::Firewalled, Self::Filtered];

    pub fn is_of_an_anchor(self) -> bool {
        Self::OF_ANCHORS.contains(&self)
    }
}

#[derive(Default)]
pub struct Truth {
    pub pathlets: BTreeMap<String, v1::Pathlet>,
    pub access: Vec<v1::Access>,
    pub access_terms: BTreeMap<Point, Terms>,
    pub maintenance: BTreeMap<u64, v1::Maintenance>,
    pub grants: BTreeMap<String, Vec<String>>,
    /// Until when new paths keep off each switch that has rejected a rule.
    pub quarantined: BTreeMap<String, i64>,
    pub plain_switch: Option<String>,
    pub anchor_kinds: BTreeMap<String, AnchorKind>,
    /// What each anchor last said of itself.
    pub hellos: BTreeMap<String, v1::Hello>,
    /// The exchanges that have been removed, until their anchors are back.
    pub removed: BTreeSet<String>,
    /// The product can learn of these only by probing.
    pub impaired: BTreeMap<String, Impairment>,
    /// The pathlets that have ever failed to carry packets as offered, each with its ISP.
    pub at_fault: BTreeMap<String, u32>,
    /// The access ports that are down or narrow, by exchange and [`way_in`], and those that the product
    /// has closed. Each has the least MTU that it does not take.
    pub bad_ports: BTreeMap<(String, u32), u32>,
    pub closed_ports: BTreeMap<(String, u32), u32>,
    pub has_ports: bool,
    /// The pathlets whose hand-off has ever been bad. A report of that may come after it is mended.
    pub bad_handoffs: BTreeSet<String>,
    pub consents: Consents,
    /// The latest end that each accepted circuit may have.
    pub consented_ends: BTreeMap<usize, i64>,
}

pub fn rate(pathlet: &v1::Pathlet) -> u64 {
    pathlet.tariff.as_ref().map_or(0, |tariff| tariff.micros_per_mbps)
}

pub fn start_of(work: &v1::Maintenance) -> i64 {
    work.start_unix_us.unwrap_or(i64::MIN)
}

/// Whether a prefix such as 10.1.0.0/25 holds a host of the sites.
pub fn holds(prefix: &str, host: &str) -> bool {
    let Some((site, last)) = host.rsplit_once('.') else { return false };
    prefix.starts_with(site)
        && (prefix.ends_with("/24") || last.parse::<u8>().is_ok_and(|last| last < 128))
}

impl Truth {
    /// Follows a command that the state machine has accepted.
    pub fn follow(&mut self, command: &Kind, receipt: &Receipt, now: i64) {
        match command {
            Kind::AddPathlets(add) => {
                self.pathlets.extend(add.pathlets.iter().map(|it| (it.id.clone(), it.clone())))
            }
            Kind::UpdatePathlet(update) => {
                let Some(pathlet) = self.pathlets.get_mut(&update.id) else { return };
                pathlet.bandwidth_kbps = update.bandwidth_kbps.unwrap_or(pathlet.bandwidth_kbps);
                pathlet.latency_us = update.latency_us.unwrap_or(pathlet.latency_us);
                pathlet.mtu = update.mtu.or(pathlet.mtu);
                pathlet.from_handoff = update.from_handoff.or(pathlet.from_handoff);
                pathlet.tariff = update.tariff.clone().or(pathlet.tariff.take());
                if let Some(risks) = &update.risk_groups {
                    pathlet.risk_groups = risks.groups.clone();
                }
                if let Some(tunnel) = &update.tunnel {
                    pathlet.tunnel = (!tunnel.from.is_empty()).then(|| tunnel.clone().into());
                }
                if update.from_handoff.is_some() {
                    self.at_fault.insert(pathlet.id.clone(), pathlet.asn);
                }
            }
            Kind::WithdrawPathlet(id) => {
                self.pathlets.remove(id);
                self.impaired.remove(id);
                self.maintenance
                    .retain(|_, work| work.subject != Some(Subject::PathletId(id.clone())));
            }
            Kind::RegisterAnchor(hello) => {
                self.anchor_kinds.insert(hello.ixp.clone(), AnchorKind::of(hello));
                self.hellos.insert(hello.ixp.clone(), hello.clone());
                self.removed.remove(&hello.ixp);
            }
            Kind::PutPort(_) => self.has_ports = true,
            Kind::AnnounceMaintenance(work) => {
                _ = self.maintenance.insert(receipt.maintenance, work.clone())
            }
            Kind::ChangeMaintenance(change) => {
                let Some(work) = self.maintenance.get_mut(&change.id) else { return };
                work.start_unix_us = change.start_unix_us.or(work.start_unix_us);
                work.end_unix_us = change.end_unix_us.unwrap_or(work.end_unix_us);
            }
            Kind::RemoveExchange(ixp) => self.remove_exchange(ixp),
            Kind::CancelMaintenance(id) => _ = self.maintenance.remove(id),
            Kind::SetGrant(grant) => {
                if let Some(new) = &grant.prefixes {
                    self.grants.insert(grant.identity.clone(), new.prefixes.clone());
                }
            }
            Kind::SetAccessHealth(health) => {
                let link = health.link.clone().unwrap_or_default();
                if health.problem.is_some() {
                    self.close_port(&health.ixp, &link);
                } else {
                    self.closed_ports.remove(&(health.ixp.clone(), way_in(link.asn, link.handoff)));
                }
            }
            Kind::Reject(reject) if !reject.handoff_problems.is_empty() => {
                let links = reject.handoff_problems.iter().flat_map(|problem| &problem.link);
                for link in links.filter(|link| link.pathlet_id.is_empty()) {
                    self.close_port(&reject.ixp, link);
                }
            }
            Kind::Reject(reject) => {
                _ = self.quarantined.insert(reject.ixp.clone(), now + QUARANTINE)
            }
            _ => self.follow_access(command),
        }
    }

    fn close_port(&mut self, ixp: &str, link: &v1::Link) {
        let port = (ixp.into(), way_in(link.asn, link.handoff));
        let from_mtu = self.closed_ports.entry(port).or_insert(link.mtu);
        *from_mtu = link.mtu.min(*from_mtu);
    }

    /// Whether an access port really drops packets of this size.
    pub fn port_drops(&self, ixp: &str, way_in: u32, mtu: u32) -> bool {
        self.bad_ports
            .get(&(ixp.into(), device_of(way_in)))
            .is_some_and(|from_mtu| mtu >= *from_mtu)
    }

    /// Forgets what has ended.
    pub fn advance(&mut self, now: i64) {
        self.maintenance.retain(|_, work| work.end_unix_us > now);
        self.quarantined.retain(|_, until| *until > now);
    }

    pub fn impair(&mut self, id: &str, impairment: Impairment) {
        if let Some(pathlet) = self.pathlets.get(id) {
            if impairment.is_of_an_anchor() {
                self.bad_handoffs.insert(id.into());
            } else {
                self.at_fault.insert(id.into(), pathlet.asn);
            }
            self.impaired.insert(id.into(), impairment);
        }
    }

    /// Whether maintenance is about a pathlet, or an exchange at either end of it.
    pub fn stops(work: &v1::Maintenance, pathlet: &v1::Pathlet) -> bool {
        match &work.subject {
            Some(Subject::PathletId(id)) => *id == pathlet.id,
            Some(Subject::Asn(asn)) => *asn == pathlet.asn,
            Some(Subject::Ixp(ixp)) => *ixp == pathlet.from_ixp || *ixp == pathlet.to_ixp,
            None => false,
        }
    }

    /// The start of the first maintenance in a window that a leg is in the way of.
    pub fn first_closure(&self, leg: &v1::Leg, (start, end): (i64, i64)) -> Option<i64> {
        let is_in_the_way = |work: &&v1::Maintenance| {
            start_of(work) < end
                && start < work.end_unix_us
                && (work.subject == Some(Subject::Ixp(leg.ingress_ixp.clone()))
                    || leg
                        .pathlet_ids
                        .iter()
                        .filter_map(|id| self.pathlets.get(id))
                        .any(|hop| Self::stops(work, hop)))
        };
        self.maintenance.values().filter(is_in_the_way).map(start_of).min()
    }

    /// How long a packet takes that is handed to a pathlet now. `None` if it is lost.
    pub fn delay(&self, link: &v1::Link, now: i64) -> Option<u64> {
        let pathlet =
            self.pathlets.get(&link.pathlet_id).filter(|it| it.from_handoff == link.handoff)?;
        let is_closed = |work: &v1::Maintenance| {
            let is_own = !matches!(work.subject, Some(Subject::Ixp(_)));
            is_own && start_of(work) <= now && now < work.end_unix_us && Self::stops(work, pathlet)
        };
        match self.impaired.get(&pathlet.id) {
            _ if self.maintenance.values().any(is_closed) => None,
            Some(Impairment::Cut) => None,
            Some(impairment) if impairment.is_of_an_anchor() => None,
            _ => Some(pathlet.latency_us + self.extra_delay(&pathlet.id)),
        }
    }

    pub fn extra_delay(&self, id: &str) -> u64 {
        match self.impaired.get(id) {
            Some(Impairment::Slow) => SLOWDOWN,
            Some(Impairment::Late) => LATENESS,
            _ => 0,
        }
    }

    /// The exchanges that an endpoint reaches, each with the latency of the way there and its ISP.
    pub fn gates(
        &self,
        endpoint: &str,
        port: Option<v1::Handoff>,
        mtu: u32,
        ignores_ports: bool,
    ) -> Vec<(String, u64, Option<u32>)> {
        let is_open = |ixp: &str, asn| {
            ignores_ports
                || self.closed_ports.get(&(ixp.into(), asn)).is_none_or(|from| mtu < *from)
        };
        if endpoint.starts_with('x') {
            return Vec::from_iter(
                is_open(endpoint, way_in(0, port)).then(|| (endpoint.into(), 0, None)),
            );
        }
        self.longest_access(endpoint)
            .into_iter()
            .filter(|access| is_open(&access.ixp, access.asn))
            .map(|access| (access.ixp.clone(), access.latency_us, Some(access.asn)))
            .collect()
    }
}
