//! A circuit to another tenant's port needs that owner's consent: by a key that was made beforehand, or
//! for the one circuit, which waits until then.

use std::time::Duration;

use cxp_proto::convert::Field;
use cxp_proto::v1;
use cxp_topology::{Bandwidth, Ethernet, Invalid, PathRequest, PortEnd, PortId, Timestamp};
use uuid::Uuid;

use super::Port;
use crate::state::reservation::Failure;
use crate::state::{Actor, Outcome, Rejection, Reservation, Serial, State};
use crate::stored::{AcceptCircuit, Receipt};

/// How long a circuit waits for consent and then for a path, unless its request says.
const DEFAULT_WAIT: Duration = Duration::from_secs(7 * 86_400);
/// How many circuits may wait at one port: of one requester, and in all.
const MAX_AWAITED_EACH: usize = 16;
const MAX_AWAITED: usize = 1024;
const MAX_KEYS: usize = 256;
const KEY_LENGTHS: std::ops::RangeInclusive<usize> = 16..=128;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Consent {
    #[default]
    NotNeeded,
    Awaited,
    /// The most bandwidth, and the latest end.
    UpTo(Bandwidth, Timestamp),
}

impl Consent {
    pub(super) fn check(self, request: &PathRequest) -> Result<(), Rejection> {
        let (Self::UpTo(most, latest), Some(ethernet)) = (self, &request.ethernet) else {
            return Ok(());
        };
        let allowed = if request.bandwidth > most {
            format!("{most} at most")
        } else if request.window.end > latest {
            format!("it only until {latest}")
        } else {
            return Ok(());
        };
        let port = &ethernet.to.port;
        Err(Rejection::Forbidden(format!("the owner of port {port} has allowed {allowed}")))
    }
}

fn consent_by_key(port: &Port, end: &PortEnd, key: &str) -> Result<Consent, Rejection> {
    let Some(key) = port.keys.get(key) else {
        let problem = format!("that is no key for port {}, or it is used up or revoked", port.id);
        return Err(Rejection::Forbidden(problem));
    };
    let allowed: PortEnd = key.port.parse().field("port")?;
    if allowed.vlan.is_some() && allowed != *end {
        return Err(Rejection::Forbidden(format!("that key is only for {allowed}")));
    }
    let most = key.max_bandwidth_kbps.map_or(Bandwidth::MAX, Bandwidth::from_kbps);
    Ok(Consent::UpTo(most, Timestamp::MAX))
}

impl Reservation {
    /// Starts a new circuit with this consent, and returns the key that it came with.
    pub(in crate::state) fn begin_with(&mut self, consent: Consent) -> Option<(PortId, String)> {
        let ethernet = self.request.ethernet.as_mut()?;
        self.consent = consent;
        if consent == Consent::Awaited {
            self.request.max_wait.get_or_insert(DEFAULT_WAIT);
            let cause =
                format!("it is waiting for the consent of the owner of port {}", ethernet.to.port);
            self.failure = Some(Failure { cause, refusal: None }.into());
        }
        Some((ethernet.to.port.clone(), ethernet.key.take()?))
    }
}

impl State {
    pub(super) fn consent_for(
        &self,
        request: &PathRequest,
        owner: Actor<'_>,
    ) -> Result<Consent, Rejection> {
        let Some(Ethernet { from, to, key, .. }) = request.ethernet.as_deref() else {
            return Ok(Consent::NotNeeded);
        };
        if !self.ports.find("from_port", &from.port)?.is_open_to(owner) {
            let problem =
                format!("port {} is another tenant's, and a circuit starts at your own", from.port);
            return Err(Rejection::Forbidden(problem));
        }
        let far = self.ports.find("to_port", &to.port)?;
        let consent = match key {
            Some(key) => consent_by_key(far, to, key)?,
            None if far.is_open_to(owner) => Consent::NotNeeded,
            None => return self.check_awaited(request, far, owner).map(|()| Consent::Awaited),
        };
        consent.check(request).map(|()| consent)
    }

    fn check_awaited(
        &self,
        request: &PathRequest,
        port: &Port,
        owner: Actor<'_>,
    ) -> Result<(), Rejection> {
        let id = &port.id;
        if request.hold.is_some() {
            let problem = format!("port {id} is another tenant's, so a hold needs its key");
            return Err(Invalid::new("hold_us", problem).into());
        }
        let awaited = self.circuits_at(port).filter(|(it, ..)| it.consent == Consent::Awaited);
        let awaited = awaited.filter(|(it, ..)| !port.is_open_to(it.owner.as_ref()));
        let owners: Vec<_> = awaited.map(|(it, ..)| it.owner.as_ref()).collect();
        let own = owners.iter().filter(|other| **other == owner).count();
        let whose = if own >= MAX_AWAITED_EACH {
            format!("{MAX_AWAITED_EACH} of your")
        } else if owners.len() >= MAX_AWAITED {
            MAX_AWAITED.to_string()
        } else {
            return Ok(());
        };
        let problem = format!("{whose} circuits are waiting for the owner of port {id} already");
        Err(Rejection::Exhausted(problem))
    }

    pub(in crate::state) fn use_key(&mut self, port: &PortId, key: &str) {
        if let Some(port) = self.ports.by_id.get_mut(port)
            && port.keys.get(key).is_some_and(|key| key.once)
        {
            port.keys.remove(key);
        }
    }

    /// Another's port looks just like one that does not exist.
    fn own_port_mut(&mut self, actor: Actor<'_>, id: &PortId) -> Result<&mut Port, Rejection> {
        let own = self.ports.by_id.get_mut(id).filter(|port| port.is_open_to(actor));
        own.ok_or_else(|| Rejection::NotFound(format!("you have no port \"{id}\"")))
    }

    pub(in crate::state) fn add_port_key(
        &mut self,
        key: &v1::PortKey,
        actor: Actor<'_>,
    ) -> Outcome {
        let end: PortEnd = key.port.parse().field("port")?;
        if !KEY_LENGTHS.contains(&key.key.len()) || !key.key.bytes().all(|it| it.is_ascii_graphic())
        {
            return Err(
                Invalid::new("key", "it must be 16 to 128 printable ASCII characters").into()
            );
        }
        key.max_bandwidth_kbps.map(Bandwidth::checked).transpose().field("max_bandwidth_kbps")?;
        let port = self.own_port_mut(actor, &end.port)?;
        port.check_range(end.vlan).field("port")?;
        if port.keys.len() >= MAX_KEYS && !port.keys.contains_key(&key.key) {
            return Err(Rejection::Exhausted(format!(
                "port {} has {MAX_KEYS} keys; revoke one",
                port.id
            )));
        }
        port.keys.insert(key.key.clone(), key.clone());
        Ok(Receipt::default())
    }

    /// A key may name a VLAN that has since left its port's range.
    pub(in crate::state) fn restore_port_key(&mut self, key: v1::PortKey) -> Result<(), Invalid> {
        let end: PortEnd = key.port.parse().field("port")?;
        let port = self.ports.by_id.get_mut(&end.port);
        port.ok_or_else(|| Invalid::new("port", "it is missing"))?
            .keys
            .insert(key.key.clone(), key);
        Ok(())
    }

    pub(in crate::state) fn revoke_port_key(
        &mut self,
        which: &v1::RevokePortKeyRequest,
        actor: Actor<'_>,
    ) -> Outcome {
        let port = self.own_port_mut(actor, &which.port_id.parse().field("port_id")?)?;
        match port.keys.remove(&which.key) {
            Some(_) => Ok(Receipt::default()),
            None => Err(Rejection::NotFound(format!("port {} has no such key", port.id))),
        }
    }

    /// A circuit with an end at one of the actor's ports, which is the far one unless `either` is set.
    fn circuit_at_own_port(
        &self,
        id: &[u8],
        actor: Actor<'_>,
        either: bool,
    ) -> Result<(&Reservation, &PortId), Rejection> {
        let id = Uuid::from_slice(id).unwrap_or_default();
        let found = self.reservations.find(id).ok().and_then(|reservation| {
            let ends = reservation.request.ethernet.as_deref()?;
            let ports = [&ends.to.port, &ends.from.port].into_iter().take(1 + usize::from(either));
            let mut ports = ports.filter_map(|port| self.ports.get(port));
            Some((reservation, &ports.find(|port| port.is_open_to(actor))?.id))
        });
        found.ok_or_else(|| {
            Rejection::NotFound(format!("there is no circuit {id} to a port of yours"))
        })
    }

    /// Returns the circuit, and the consent that it would get.
    pub(crate) fn check_acceptance(
        &self,
        accept: &AcceptCircuit,
        actor: Actor<'_>,
    ) -> Result<(Serial, Consent), Rejection> {
        let id = self.circuit_at_own_port(&accept.id, actor, false)?.0.id;
        let reservation = self.reservations.find_open(id)?;
        let Reservation { serial, ref request, .. } = *reservation;
        let most = accept.max_bandwidth_kbps.map(Bandwidth::checked).transpose();
        let most = most.field("max_bandwidth_kbps")?.unwrap_or(request.bandwidth);
        if most < request.bandwidth {
            let problem = format!("the circuit has {} already", request.bandwidth);
            return Err(Invalid::new("max_bandwidth_kbps", problem).into());
        }
        let latest = accept.until_unix_us.map_or(request.window.end, Timestamp::from_micros);
        if latest < request.window.end {
            let problem = "the circuit is booked for longer already; end it instead";
            return Err(Invalid::new("until_unix_us", problem).into());
        }
        let consent = Consent::UpTo(most, latest);
        self.check_port_room(request, serial, consent, self.now.time)?;
        Ok((serial, consent))
    }

    pub(in crate::state) fn accept_circuit(
        &mut self,
        accept: &AcceptCircuit,
        actor: Actor<'_>,
    ) -> Outcome {
        let (serial, consent) = self.check_acceptance(accept, actor)?;
        self.edit(serial, |reservation, _| match reservation.consent {
            Consent::NotNeeded => {}
            Consent::UpTo(..) => reservation.consent = consent,
            Consent::Awaited => {
                reservation.consent = consent;
                reservation.failure = Some(Failure::in_queue(None));
            }
        });
        Ok(Receipt::default())
    }

    pub(in crate::state) fn end_circuit(&mut self, id: &[u8], actor: Actor<'_>) -> Outcome {
        let (reservation, port) = self.circuit_at_own_port(id, actor, true)?;
        let cause = match reservation.consent {
            Consent::Awaited => format!("the owner of port {port} has turned it down"),
            _ => format!("the owner of port {port} has ended it"),
        };
        self.end_because(reservation.serial, &cause);
        Ok(Receipt::default())
    }
}
