//! Ethernet circuits, as their ports see them.

use cxp_proto::convert::ethernet;
use cxp_proto::v1;
use cxp_topology::{Endpoint, Handoff, Invalid, IxpId, PathRequest, PortEnd, PortId, Timestamp};

use super::usage::{Use, User};
use super::{Consent, Port};
use crate::state::{Actor, Direction, Rejection, Reservation, Serial, Side, State};

/// A port, and whether it is the `to` of a circuit.
pub(in crate::state) type CircuitEnd = (PortId, bool);

impl Direction {
    /// Where the frames of this direction enter or leave, if the request is an Ethernet circuit.
    pub fn port_end(self, request: &PathRequest, side: Side) -> Option<&PortEnd> {
        let ethernet = request.ethernet.as_deref()?;
        let is_from = (self == Self::Reverse) == (side == Side::Exit);
        Some(if is_from { &ethernet.from } else { &ethernet.to })
    }
}

impl Reservation {
    /// The ports that list it, whether or not it has the consent to use them.
    pub(in crate::state) fn circuit_ends(&self) -> Vec<CircuitEnd> {
        match &self.request.ethernet {
            Some(it) if self.ended.is_none() => {
                vec![(it.from.port.clone(), false), (it.to.port.clone(), true)]
            }
            _ => Vec::new(),
        }
    }
}

fn use_of(request: &PathRequest, end: &PortEnd, serial: Serial) -> Use {
    let user = User::Circuit(serial);
    Use { user, vlan: end.vlan, window: request.window, bandwidth: [request.bandwidth; 2] }
}

impl State {
    /// Reads a request as a client may send it, with ports in place of its endpoints.
    pub fn read_request(&self, wire: &v1::PathRequest) -> Result<PathRequest, Invalid> {
        let Some(ethernet) = ethernet(wire)? else { return wire.try_into() };
        let mut whole = v1::PathRequest { bidirectional: true, ..wire.clone() };
        for ((field, end), endpoint) in
            ethernet.ends().into_iter().zip([&mut whole.src, &mut whole.dst])
        {
            if endpoint.is_empty() {
                *endpoint = self.ports.find(field, &end.port)?.ixp.to_string();
            }
        }
        (&whole).try_into()
    }

    /// The circuits at a port, each with its end there and its other end.
    pub fn circuits_at(
        &self,
        port: &Port,
    ) -> impl Iterator<Item = (&Reservation, &PortEnd, &PortEnd)> {
        let listed = self.reservations.index.circuits.get(&port.id).into_iter().flatten();
        listed.filter_map(|&(serial, is_far)| {
            let reservation = self.reservation(serial)?;
            let ends = reservation.request.ethernet.as_deref()?;
            Some(match is_far {
                true => (reservation, &ends.to, &ends.from),
                false => (reservation, &ends.from, &ends.to),
            })
        })
    }

    /// The MTU of the circuit whose time it is on a link that is a port. Zero if there is none.
    pub(in crate::state) fn circuit_mtu(&self, ixp: &IxpId, link: &v1::Link) -> u32 {
        let handoff = link.handoff.filter(|_| link.is_port()).and_then(|it| it.try_into().ok());
        let Some((handoff, port)) = handoff.and_then(|it| Some((it, self.ports.at(ixp, it)?)))
        else {
            return 0;
        };
        let present = self.circuits_at(port).filter(|(reservation, end, _)| {
            let has_begun = reservation.request.window.start <= self.now.time;
            has_begun && reservation.consent != Consent::Awaited && end.vlan == handoff.vlan
        });
        present.map(|(reservation, ..)| reservation.request.mtu.bytes()).max().unwrap_or(0)
    }

    /// Nothing of another tenant's port is taken before its owner has consented.
    pub(super) fn circuit_uses(&self, port: &Port) -> impl Iterator<Item = Use> {
        let booked = self.circuits_at(port).filter(|(reservation, ..)| {
            reservation.consent != Consent::Awaited || port.is_open_to(reservation.owner.as_ref())
        });
        booked.map(|(reservation, end, _)| use_of(&reservation.request, end, reservation.serial))
    }

    /// The hand-off at one end of a direction, if the request is an Ethernet circuit.
    pub fn port_handoff(
        &self,
        request: &PathRequest,
        direction: Direction,
        side: Side,
    ) -> Option<Handoff> {
        let end = direction.port_end(request, side)?;
        Some(self.ports.get(&end.port)?.handoff(end.vlan))
    }

    /// Checks that a circuit's ports are there, at its endpoints, and have its VLANs in their ranges.
    pub(in crate::state) fn check_port_names(&self, request: &PathRequest) -> Result<(), Invalid> {
        let Some(ethernet) = &request.ethernet else { return Ok(()) };
        for ((field, end), endpoint) in
            ethernet.ends().into_iter().zip([&request.from, &request.to])
        {
            let port = self.ports.find(field, &end.port)?;
            if !matches!(endpoint, Endpoint::Exchange(ixp) if *ixp == port.ixp) {
                let problem = format!("port {} is at {}, not at {endpoint}", port.id, port.ixp);
                return Err(Invalid::new(field, problem));
            }
            port.check_range(end.vlan).map_err(|bad| bad.at(field))?;
        }
        Ok(())
    }

    /// Checks that a circuit fits on its ports, in place of what its reservation has booked there.
    pub(in crate::state) fn check_port_room(
        &self,
        request: &PathRequest,
        serial: Serial,
        consent: Consent,
        now: Timestamp,
    ) -> Result<(), Rejection> {
        self.check_port_room_beside(None, request, serial, consent, now)
    }

    /// The same, if `first` were booked too.
    fn check_port_room_beside(
        &self,
        first: Option<&PathRequest>,
        request: &PathRequest,
        serial: Serial,
        consent: Consent,
        now: Timestamp,
    ) -> Result<(), Rejection> {
        let Some(ethernet) = &request.ethernet else { return Ok(()) };
        let booked_ends = if consent == Consent::Awaited { 1 } else { 2 };
        for (field, end) in ethernet.ends().into_iter().take(booked_ends) {
            let port = self.ports.find(field, &end.port)?;
            let mut others = self.uses_of(port);
            others.retain(|it| it.user != User::Circuit(serial));
            if let Some(first) = first {
                let ends = first.ethernet.iter().flat_map(|it| [&it.from, &it.to]);
                let here = ends.filter(|it| it.port == end.port);
                others.extend(here.map(|it| use_of(first, it, serial)));
            }
            if *end != ethernet.from && end.port == ethernet.from.port {
                others.push(use_of(request, &ethernet.from, serial));
            }
            let is_anothers = field == "to_port" && consent != Consent::NotNeeded;
            match port.check_room(&others, use_of(request, end, serial), field, now) {
                // How much its owner has booked is not for the requester to know.
                Err(Rejection::Exhausted(_)) if is_anothers => {
                    return Err(Rejection::Exhausted(format!(
                        "port {} has no room for it",
                        port.id
                    )));
                }
                outcome => outcome?,
            }
        }
        Ok(())
    }

    /// Checks all that a new circuit needs of its ports, and says what consent it starts with.
    pub fn check_new_circuit(
        &self,
        request: &PathRequest,
        owner: Actor<'_>,
        now: Timestamp,
    ) -> Result<Consent, Rejection> {
        let consent = self.consent_for(request, owner)?;
        self.check_port_room(request, self.reservations.next_serial, consent, now)?;
        Ok(consent)
    }

    /// Checks that the second of a pair fits on its ports beside the first.
    pub(crate) fn check_second_circuit(
        &self,
        [first, second]: [&PathRequest; 2],
        owner: Actor<'_>,
        now: Timestamp,
    ) -> Result<(), Rejection> {
        let consent = self.consent_for(second, owner)?;
        let serial = self.reservations.next_serial;
        self.check_port_room_beside(Some(first), second, serial, consent, now)
    }

    /// Checks the new terms of a circuit.
    pub(in crate::state) fn check_changed_circuit(
        &self,
        reservation: &Reservation,
        new: &PathRequest,
        now: Timestamp,
    ) -> Result<(), Rejection> {
        let old = &reservation.request;
        if reservation.consent == Consent::Awaited {
            let problem = "it cannot change while it waits for consent; release it and ask again";
            return Err(Rejection::Precondition(problem.into()));
        }
        if new.bandwidth <= old.bandwidth && new.window.end <= old.window.end {
            return Ok(());
        }
        reservation.consent.check(new)?;
        self.check_port_room(new, reservation.serial, reservation.consent, now)
    }
}
