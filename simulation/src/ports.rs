//! Ports and Ethernet circuits: what a history has of them, and the checks, from sums of their own.

use std::collections::BTreeMap;

use cxp_engine::stored::command::Kind;
use cxp_proto::v1::{self, Direction};

use crate::client::{Watched, step_of, terms, window};
use crate::history::{CLIENTS, TRANSIT_ISPS};
use crate::report::{Verdict, require};
use crate::world::{World, exchange_index, exchange_name};

const CLIENT_KBPS: u64 = 40_000;
const ISP_KBPS: u64 = 50_000;
const KEY_KBPS: u64 = 16_000;
const FIRST_CLIENT_PORT: u32 = 20;
const VLANS: [u32; 2] = [10, 12];

/// For each circuit to another client's port, by step: the most that it has consent for, once it has any.
pub type Consents = BTreeMap<usize, Option<u64>>;

/// Each client has one at each exchange.
pub fn port_name(client: usize, exchange: usize) -> String {
    format!("c{client}{}", exchange_name(exchange))
}

pub fn key_of(port: &str) -> String {
    format!("the-standing-key-of-{port}")
}

fn client_of(end: &str) -> u32 {
    end[1..2].parse().expect("a client's port")
}

pub fn owner_of(end: &str) -> String {
    format!("client:c{}", client_of(end))
}

fn handoff_of(end: &str) -> v1::Handoff {
    let vlan = end.split_once('/').map(|(_, vlan)| vlan.parse().expect("a VLAN"));
    v1::Handoff { port: FIRST_CLIENT_PORT + client_of(end), vlan }
}

fn port_of(end: &str) -> &str {
    end.split('/').next().unwrap_or(end)
}

/// Where the frames of a direction enter and leave, if it is an Ethernet circuit's.
pub fn handoffs(request: &v1::PathRequest, direction: Direction) -> Option<[v1::Handoff; 2]> {
    let mut ends = [&request.from_port, &request.to_port];
    if direction == Direction::Reverse {
        ends.reverse();
    }
    is_ethernet(request).then(|| ends.map(|end| handoff_of(end)))
}

pub fn is_ethernet(request: &v1::PathRequest) -> bool {
    !request.from_port.is_empty()
}

/// Names an access hand-off at its exchange: by its ISP, or by a circuit's port and VLAN.
pub fn way_in(asn: u32, handoff: Option<v1::Handoff>) -> u32 {
    handoff.map_or(asn, |at| 1000 * at.port + at.vlan.unwrap_or(0))
}

/// The port that such a hand-off is on, which is what goes down.
pub fn device_of(way_in: u32) -> u32 {
    if way_in < 1000 { way_in } else { way_in - way_in % 1000 }
}

pub fn device_of_client(client: usize) -> u32 {
    1000 * (FIRST_CLIENT_PORT + client as u32)
}

/// The commands that give every client and transit ISP its ports, and each client's a key.
pub fn founding(exchanges: usize) -> Vec<Kind> {
    let mut commands = Vec::new();
    for exchange in 0..exchanges {
        let [first_vlan, last_vlan] = VLANS;
        let here =
            v1::Port { ixp: exchange_name(exchange), first_vlan, last_vlan, ..Default::default() };
        for client in 0..CLIENTS {
            let id = port_name(client, exchange);
            let max_bandwidth_kbps = Some(KEY_KBPS);
            let key =
                v1::PortKey { key: key_of(&id), port: id.clone(), max_bandwidth_kbps, once: false };
            let owner = owner_of(&id);
            let number = handoff_of(&id).port;
            let port = v1::Port { id, owner, number, speed_kbps: CLIENT_KBPS, ..here.clone() };
            commands.extend([Kind::PutPort(port), Kind::AddPortKey(key)]);
        }
        for asn in 1..=TRANSIT_ISPS {
            let id = format!("as{asn}{}", here.ixp);
            let owner = format!("isp:{asn}");
            let port = v1::Port { id, owner, number: asn, speed_kbps: ISP_KBPS, ..here.clone() };
            commands.push(Kind::PutPort(port));
        }
    }
    commands
}

/// The consent that a request to another client's port starts with.
fn first_consent(request: &v1::PathRequest) -> Option<Option<u64>> {
    match (is_ethernet(request), request.port_key.is_empty()) {
        (false, _) => None,
        (true, false) => Some(Some(KEY_KBPS)),
        (true, true) => {
            (client_of(&request.from_port) != client_of(&request.to_port)).then_some(None)
        }
    }
}

/// What one end of a circuit has booked.
struct Booked<'a> {
    end: &'a str,
    window: (i64, i64),
    kbps: u64,
}

fn booked_by(request: &v1::PathRequest, has_far_end: bool) -> impl Iterator<Item = Booked<'_>> {
    let ends =
        [&request.from_port, &request.to_port].into_iter().take(1 + usize::from(has_far_end));
    let booked = |end| Booked { end, window: window(request), kbps: request.bandwidth_kbps };
    ends.filter(|end| !end.is_empty()).map(move |end| booked(end.as_str()))
}

/// Whether these ends can all be on their ports, at every start from now on.
fn fit_together(ends: &[Booked<'_>], now: i64) -> bool {
    ends.iter().all(|it| {
        let instant = it.window.0.max(now);
        let is_beside = |other: &&Booked<'_>| {
            port_of(other.end) == port_of(it.end)
                && (other.window.0..other.window.1).contains(&instant)
        };
        let beside: Vec<_> = ends.iter().filter(is_beside).collect();
        let vlan = handoff_of(it.end).vlan;
        let rivals = beside
            .iter()
            .filter(|other| {
                vlan.is_none() || handoff_of(other.end).vlan.is_none_or(|its| Some(its) == vlan)
            })
            .count();
        vlan.is_none_or(|vlan| (VLANS[0]..=VLANS[1]).contains(&vlan))
            && rivals <= 1
            && beside.iter().map(|other| other.kbps).sum::<u64>() <= CLIENT_KBPS
    })
}

impl World {
    /// Follows a command that the state machine has accepted.
    pub fn follow_consent(&mut self, command: &Kind) {
        let step = |id: &[u8]| step_of(id.try_into().map(uuid::Uuid::from_bytes).expect("an id"));
        match command {
            Kind::Admit(admit) => {
                let consent = admit.request.as_ref().and_then(first_consent);
                self.truth.consents.extend(consent.map(|consent| (step(&admit.id), consent)));
            }
            Kind::AcceptCircuit(accept) => {
                let step = step(&accept.id);
                if let Some(most) = self.truth.consents.get_mut(&step) {
                    *most = accept.max_bandwidth_kbps;
                    self.truth.consented_ends.extend(accept.until_unix_us.map(|end| (step, end)));
                }
            }
            _ => {}
        }
    }

    pub fn awaits_consent(&self, step: usize) -> bool {
        self.truth.consents.get(&step) == Some(&None)
    }

    fn booked_ends(&self, except: Option<usize>) -> Vec<Booked<'_>> {
        let others = self.clients.open().filter(|(step, _)| Some(*step) != except);
        others
            .flat_map(|(step, it)| booked_by(terms(&it.view), !self.awaits_consent(step)))
            .collect()
    }

    /// Whether a request's ports, and their owners, allow it. `own` is the step that it is a change of.
    pub fn ports_allow(&self, request: &v1::PathRequest, own: Option<usize>) -> bool {
        let consent = match own {
            Some(step) if self.awaits_consent(step) => return false,
            Some(step) => self.truth.consents.get(&step).copied(),
            None => first_consent(request),
        };
        let mut ends = self.booked_ends(own);
        ends.extend(booked_by(request, consent != Some(None)));
        let is_in_range = booked_by(request, true)
            .all(|end| fit_together(&[Booked { kbps: 0, ..end }], self.now));
        is_in_range
            && own.is_none_or(|step| self.ends_as_allowed(request, step))
            && consent.flatten().is_none_or(|most| request.bandwidth_kbps <= most)
            && fit_together(&ends, self.now)
    }

    fn ends_as_allowed(&self, request: &v1::PathRequest, step: usize) -> bool {
        self.truth.consented_ends.get(&step).is_none_or(|latest| window(request).1 <= *latest)
    }

    pub fn needs_consent(request: &v1::PathRequest) -> bool {
        first_consent(request) == Some(None)
    }

    /// No port is overbooked, no VLAN is shared, and no one uses another's port without consent.
    pub fn check_ports(&self) -> Verdict {
        require!(1, fit_together(&self.booked_ends(None), self.now), "a port is overbooked");
        for (step, Watched { view, .. }) in self.clients.open() {
            let is_allowed = match self.truth.consents.get(&step) {
                Some(Some(most)) => terms(view).bandwidth_kbps <= *most,
                Some(None) => view.legs.is_empty(),
                None => true,
            };
            require!(13, is_allowed, "#{step} has more than it has consent for");
            require!(13, self.ends_as_allowed(terms(view), step), "#{step} outlasts its consent");
            require!(14, terms(view).port_key.is_empty(), "#{step} shows its key");
        }
        if !self.truth.has_ports {
            return Ok(());
        }
        let mut offered = BTreeMap::<_, u64>::new();
        for pathlet in self.truth.pathlets.values() {
            let Some(handoff) = pathlet.from_handoff else { continue };
            require!(
                13,
                handoff.port == pathlet.asn,
                "{} is handed off at another's port",
                pathlet.id
            );
            let total =
                offered.entry((exchange_index(&pathlet.from_ixp), handoff.port)).or_default();
            *total += pathlet.bandwidth_kbps;
            require!(1, *total <= ISP_KBPS, "the port of {} is overbooked", pathlet.id);
        }
        Ok(())
    }
}
