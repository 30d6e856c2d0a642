//! The rule compiler: what each switch should hold, as a pure function of the state.

use std::collections::BTreeMap;
use std::hash::Hash;
use std::net::SocketAddr;
use std::sync::Arc;

use cxp_proto::convert::protection_to_wire;
use cxp_proto::v1::{self, Classifier, Link, NextHop, Output, Reflector, Rule, TunnelEnd};
use cxp_topology::{Access, Diversity, Handoff, IxpId, Label, Pathlet, Protection, Tunnel};
use xxhash_rust::xxh3::Xxh3;

use super::{
    AccessPort, Closure, Direction, End, Leg, Reservation, Serial, Side, Slot, State, streams,
};

impl State {
    /// One reservation's rules at one exchange.
    pub fn rules(&self, serial: Serial, ixp: &IxpId) -> Vec<Rule> {
        let Some(reservation) = self.reservation(serial) else { return Vec::new() };
        if reservation.request.is_tree() {
            return self.tree_rules(reservation, ixp);
        }
        let onward = reservation.legs.iter().filter(|leg| self.has_rules(leg)).filter_map(|leg| {
            let hop = leg.route.pathlets.iter().position(|pathlet| pathlet.to == *ixp)?;
            Some(self.onward_rule(reservation, leg, hop))
        });
        let ingress = streams(&reservation.request)
            .filter_map(|way| self.ingress_rule(reservation, way, ixp));
        ingress.chain(onward).collect()
    }

    /// The impaired pathlets that start and that end at an exchange.
    pub fn impaired_at(&self, ixp: &IxpId) -> (Vec<Output>, Vec<Link>) {
        let impaired =
            || self.health.faults().filter_map(|(id, _)| self.offers.topology.pathlet(id));
        let outputs =
            impaired().filter(|pathlet| pathlet.from == *ixp).map(|pathlet| self.over(pathlet));
        (
            outputs.collect(),
            impaired()
                .filter(|pathlet| pathlet.to == *ixp)
                .map(|pathlet| self.arrival(pathlet))
                .collect(),
        )
    }

    /// The access ports of an exchange that are closed, each with the MTU at which it would open. A
    /// tenant's hand-off is watched only for as long as its circuit needs that.
    pub fn closed_access_at(&self, ixp: &IxpId) -> Vec<Link> {
        let watched = |(port, closure): (&AccessPort, &Closure)| {
            let link = port.link(closure.from_mtu);
            if link.is_port() { port.link(self.circuit_mtu(ixp, &link)) } else { link }
        };
        self.health.closures_at(ixp).map(watched).collect()
    }

    /// Those of the declared reflectors that are within an access pathlet of their ISP there.
    pub fn reflectors_at(&self, ixp: &IxpId) -> Vec<Reflector> {
        let mut reflectors = Vec::new();
        for (asn, terms) in self.offers.access_terms_at(ixp) {
            reflectors.extend(terms.reflectors.iter().filter_map(|address| {
                let access = self.offers.access_behind_reflector(ixp, asn, address.ip())?;
                let link = Link { latency_us: 0, ..access_link(&access) };
                Some(Reflector { address: address.to_string(), link: Some(link) })
            }));
        }
        reflectors
    }

    fn has_rules(&self, leg: &Leg) -> bool {
        leg.is_installed() && self.is_joined(leg)
    }

    /// A lost leg has rules until it is replaced, but not if an anchor would have to reject them.
    fn is_joined(&self, leg: &Leg) -> bool {
        leg.route.pathlets.iter().all(|pathlet| self.mismatch(pathlet).is_none())
    }

    /// Matches the client's packets, polices them, and pushes the first label of each leg.
    fn ingress_rule(
        &self,
        reservation: &Reservation,
        direction: Direction,
        ixp: &IxpId,
    ) -> Option<Rule> {
        let starts_here =
            |leg: &&Leg| leg.slot.direction == direction && leg.route.ingress.ixp == *ixp;
        let mut legs: Vec<_> =
            reservation.legs.iter().filter(starts_here).filter(|leg| leg.is_steered()).collect();
        if legs.is_empty() {
            let own = reservation.legs.iter().filter(starts_here);
            legs.extend(own.filter(|leg| leg.takes_stragglers()));
        }
        legs.retain(|leg| self.is_joined(leg));
        // After a change of protection the old legs are used until they give way together.
        let retired = legs.iter().find_map(|leg| leg.retired);
        legs.retain(|leg| leg.retired == retired);
        legs.sort_by_key(|leg| leg.slot);
        let protection = retired.unwrap_or(reservation.request.protection);
        if protection == Protection::Standby && legs.iter().any(|leg| !leg.broken) {
            legs.retain(|leg| !leg.broken);
        }
        if legs.len() < protection.legs_needed() as usize {
            return None;
        }
        let first = *legs.first()?;
        // Within one exchange there is nothing to protect.
        let is_local = first.route.pathlets.is_empty();
        legs.truncate(if is_local { 1 } else { legs.len() });
        // While an old leg is in use, the flow is held to what that has booked.
        let booked = legs.iter().map(|leg| leg.bandwidth.kbps()).min()?
            * u64::from(protection.legs_needed());
        let mut rule = self.entry_rule(reservation, &legs, booked)?;
        if protection == Protection::Standby && legs.len() > 1 {
            for (output, leg) in rule.outputs.iter_mut().zip(&legs) {
                output.sequence = sequence(&leg.route.pathlets);
            }
        }
        let protection = if is_local { None } else { to_wire(protection) };
        Some(Rule { protection, ..rule })
    }

    /// One rule for each label, with the outputs of all the legs that share it.
    fn tree_rules(&self, reservation: &Reservation, ixp: &IxpId) -> Vec<Rule> {
        let mut legs: Vec<_> = reservation.legs.iter().filter(|leg| self.has_rules(leg)).collect();
        // Where two legs end in one hand-off, the faster serves both receivers.
        legs.sort_by_key(|leg| (leg.broken, !leg.is_steered(), leg.route.latency()));
        // While the whole tree is replaced, a packet follows the old one or the new one to its end.
        // So the ingress feeds only one of them, and the egresses serve both.
        let is_switching = legs.iter().any(|leg| leg.retired.is_some());
        let feeds_old_tree = legs.iter().any(|leg| leg.retired.is_some() && leg.is_steered());
        let is_fed = |leg: &Leg| leg.retired.is_some() == feeds_old_tree;
        let booked = legs.iter().filter(|leg| is_fed(leg)).map(|leg| leg.bandwidth.kbps()).min();
        let mut rules = BTreeMap::<u32, Rule>::new();
        let mut taken = Vec::new();
        for leg in &legs {
            let Some(hop) = leg.route.exchanges().position(|at| at == ixp) else { continue };
            let rule = match hop.checked_sub(1) {
                Some(before) => Some(self.onward_rule(reservation, leg, before)),
                None if is_fed(leg) => {
                    booked.and_then(|booked| self.entry_rule(reservation, &[leg], booked))
                }
                None => None,
            };
            let Some(mut rule) = rule else { continue };
            let outputs = std::mem::take(&mut rule.outputs);
            let rule = rules.entry(rule.label).or_insert(rule);
            let delivers =
                leg.is_steered() || leg.retired.is_some() || (is_switching && leg.is_target());
            for output in outputs.into_iter().filter(|it| it.next_hop.is_some() || delivers) {
                let handoff = output.link.as_ref().map(|link| (link.asn, link.handoff));
                let way_out = (leg.retired, handoff, output.next_hop.clone(), output.label);
                if !taken.contains(&way_out) {
                    taken.push(way_out);
                    rule.outputs.push(output);
                }
            }
        }
        rules.into_values().collect()
    }

    fn entry_rule(
        &self,
        reservation: &Reservation,
        legs: &[&Leg],
        police_kbps: u64,
    ) -> Option<Rule> {
        let Leg { slot: Slot { direction, .. }, route, .. } = legs.first()?;
        let sender = match direction {
            Direction::Reverse => reservation.request.reverse_sender,
            Direction::Forward | Direction::Branch(_) => reservation.request.sender,
        };
        let remote = self.remote(reservation, *direction, Side::Entry);
        let sender = sender.map(|it| it.to_string()).or(remote.map(|it| it.ip().to_string()));
        // One rule feeds all the legs of a tree.
        let fed =
            reservation.legs.iter().filter(|leg| leg.slot.direction.stream() == direction.stream());
        let has_tunnel = fed.flat_map(|leg| &leg.route.pathlets).any(|hop| hop.tunnel.is_some());
        let starts_in_tunnel =
            |leg: &&Leg| leg.route.pathlets.first().is_some_and(|hop| hop.tunnel.is_some());
        let route_problem = legs[0].is_announced.then(|| self.route_problem(reservation, legs[0]));
        Some(Rule {
            carries_frames: legs.iter().any(starts_in_tunnel)
                && carries_frames(reservation, legs[0]),
            label: reservation.terminal(*direction, Side::Entry, &route.ingress.ixp)?.value(),
            reservation_id: reservation.id.to_string(),
            classifier: Some(Classifier {
                flow: direction.flow(&reservation.request).map(Into::into),
                police_kbps,
                metered: reservation.is_metered(),
                burst_us: reservation.request.burst.map_or(0, |burst| burst.as_micros() as u64),
                sender: sender.unwrap_or_default(),
                overhead_bytes: if has_tunnel { charged_bytes(reservation, legs[0]) } else { 0 },
                is_withdrawn: legs[0].is_leaving(),
                route_problem: route_problem.flatten().unwrap_or_default(),
                could_loop: legs[0].is_announced && self.could_loop(reservation, legs[0]),
            }),
            input: end_link(reservation, &route.ingress, None),
            outputs: legs.iter().map(|leg| self.output(reservation, leg, 0)).collect(),
            ..Rule::default()
        })
    }

    /// Swaps the label at the end of a hop, or pops it at the egress.
    fn onward_rule(&self, reservation: &Reservation, leg: &Leg, hop: usize) -> Rule {
        let has_tunnel = leg.route.pathlets[hop..].iter().take(2).any(|it| it.tunnel.is_some());
        let mut rule = Rule {
            carries_frames: has_tunnel && carries_frames(reservation, leg),
            label: leg.labels[hop].value(),
            reservation_id: reservation.id.to_string(),
            input: Some(self.arrival(&leg.route.pathlets[hop])),
            outputs: vec![self.output(reservation, leg, hop + 1)],
            ..Rule::default()
        };
        if hop + 1 == leg.labels.len() {
            let protection = protection_of(reservation, leg);
            rule.protection = to_wire(protection);
            match protection {
                Protection::None => {}
                Protection::Standby => {
                    rule.ingress_monitor_address = self.monitor_address(&leg.route.ingress.ixp)
                }
                _ => rule.merge_label = exit_label(reservation, leg).unwrap_or_default(),
            }
        }
        rule
    }

    /// How packets leave for a hop of the leg, or leave the leg after its last.
    fn output(&self, reservation: &Reservation, leg: &Leg, hop: usize) -> Output {
        let Slot { direction, index: leg_index } = leg.slot;
        match (leg.route.pathlets.get(hop), reservation.request.claimed_flow()) {
            (Some(pathlet), _) => {
                Output { label: Some(leg.labels[hop].value()), leg_index, ..self.over(pathlet) }
            }
            (None, flow) => Output {
                link: end_link(
                    reservation,
                    &leg.route.egress,
                    self.remote(reservation, direction, Side::Exit),
                ),
                label: match direction.has_client_labels(&reservation.request) {
                    true => exit_label(reservation, leg),
                    false => None,
                },
                next_hop: None,
                leg_index,
                ipv6: flow.is_some_and(|flow| flow.src.addr().is_ipv6()),
                sequence: 0,
            },
        }
    }

    /// Where a software switch reaches the port at one end of an Ethernet circuit.
    fn remote(
        &self,
        reservation: &Reservation,
        direction: Direction,
        side: Side,
    ) -> Option<SocketAddr> {
        self.ports.get(&direction.port_end(&reservation.request, side)?.port)?.remote
    }

    fn over(&self, pathlet: &Pathlet) -> Output {
        let anchor = self.anchor(&pathlet.to);
        let data_address = anchor.map(|anchor| anchor.data_address.clone()).unwrap_or_default();
        let tunnel = pathlet.tunnel.as_deref().map(|tunnel| TunnelEnd {
            local: SocketAddr::new(tunnel.source(), 0).to_string(),
            remote: tunnel.destination().to_string(),
            is_registered: data_address.parse() == Ok(tunnel.destination()),
        });
        let next_hop =
            NextHop { ixp: pathlet.to.to_string(), data_address, has_anchor: anchor.is_some() };
        Output {
            link: Some(transit_link(pathlet, pathlet.from_handoff, tunnel)),
            next_hop: Some(next_hop),
            ..Output::default()
        }
    }

    fn arrival(&self, pathlet: &Pathlet) -> Link {
        let tunnel = pathlet.tunnel.as_deref().map(|tunnel| TunnelEnd {
            local: tunnel.destination().to_string(),
            remote: SocketAddr::new(tunnel.source(), 0).to_string(),
            is_registered: false,
        });
        Link {
            monitor_address: self.monitor_address(&pathlet.from),
            data_address: self
                .anchor(&pathlet.from)
                .map(|it| it.data_address.clone())
                .unwrap_or_default(),
            ..transit_link(pathlet, pathlet.to_handoff, tunnel)
        }
    }

    fn monitor_address(&self, ixp: &IxpId) -> String {
        self.anchor(ixp).map(|anchor| anchor.monitor_address.clone()).unwrap_or_default()
    }
}

/// Never zero. Legs that have the same fail together.
fn sequence(pathlets: &[Arc<Pathlet>]) -> u64 {
    let mut hash = Xxh3::new();
    for hop in pathlets {
        (&hop.id, hop.asn, &hop.to, hop.from_handoff, hop.to_handoff).hash(&mut hash);
        hop.tunnel.iter().for_each(|tunnel| tunnel.hash(&mut hash));
    }
    hash.digest().max(1)
}

fn protection_of(reservation: &Reservation, leg: &Leg) -> Protection {
    leg.retired.unwrap_or(reservation.request.protection)
}

/// The parts of a coded frame are no frames.
fn carries_frames(reservation: &Reservation, leg: &Leg) -> bool {
    reservation.request.ethernet.is_some() && !protection_of(reservation, leg).is_coded()
}

/// Each of the parts that a packet is coded into has a tunnel's headers.
fn charged_bytes(reservation: &Reservation, leg: &Leg) -> u32 {
    Tunnel::CHARGED_BYTES * protection_of(reservation, leg).legs_needed()
}

fn exit_label(reservation: &Reservation, leg: &Leg) -> Option<u32> {
    reservation.terminal(leg.slot.direction, Side::Exit, &leg.route.egress.ixp).map(Label::value)
}

fn to_wire(protection: Protection) -> Option<v1::Protection> {
    (protection != Protection::None).then(|| protection_to_wire(protection, Diversity::default()))
}

fn transit_link(pathlet: &Pathlet, handoff: Option<Handoff>, tunnel: Option<TunnelEnd>) -> Link {
    Link {
        asn: pathlet.asn.number(),
        handoff: handoff.map(Into::into),
        latency_us: pathlet.latency.micros().into(),
        pathlet_id: pathlet.id.to_string(),
        mtu: pathlet.payload_mtu().bytes(),
        tunnel: tunnel.map(Box::new),
        dscp: pathlet.dscp.value(),
        ..Link::default()
    }
}

/// `None` where the client has labels.
fn end_link(reservation: &Reservation, end: &End, remote: Option<SocketAddr>) -> Option<Link> {
    let mtu = reservation.request.mtu.bytes();
    let Some(handoff) = end.port else {
        return end.access.as_ref().map(|access| Link { mtu, ..access_link(access) });
    };
    let data_address = remote.map(|address| address.to_string()).unwrap_or_default();
    Some(Link { handoff: Some(handoff.into()), data_address, mtu, ..Link::default() })
}

fn access_link(access: &Access) -> Link {
    let asn = access.asn.number();
    let handoff = access.handoff.map(Into::into);
    Link { asn, handoff, latency_us: access.latency.micros().into(), ..Link::default() }
}
