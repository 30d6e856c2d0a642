//! The operator's commands: adding, changing and removing ports.

use cxp_proto::convert::Field;
use cxp_proto::{Identity, v1};
use cxp_topology::{Invalid, PortId};

use super::Port;
use super::usage::{User, booked};
use crate::state::{Change, Outcome, Rejection, State};
use crate::stored::Receipt;

const MAX_PORTS: usize = 100_000;

impl State {
    pub(in crate::state) fn put_port(&mut self, wire: &v1::Port) -> Outcome {
        let mut port = Port::try_from(wire)?;
        let exchange = self.offers.topology.exchange_key(&port.ixp).field("ixp")?;
        if let Some(old) = self.ports.get(&port.id) {
            if (&old.ixp, old.number, &old.owner) != (&port.ixp, port.number, &port.owner) {
                let Port { id, ixp, number, owner, .. } = old;
                let problem =
                    format!("\"{id}\" is port {number} of {owner} at {ixp}; remove it first");
                return Err(Rejection::Taken(Invalid::new("id", problem)));
            }
            port.keys.clone_from(&old.keys);
        } else if let Some(Port { id, ixp, number, .. }) =
            self.ports.at(&port.ixp, port.handoff(None))
        {
            let problem = format!("port {number} at {ixp} is \"{id}\" already");
            return Err(Rejection::Taken(Invalid::new("number", problem)));
        } else if self.ports.by_id.len() >= MAX_PORTS {
            return Err(Rejection::Exhausted(format!("more than {MAX_PORTS} ports")));
        }
        self.check_present_uses(&port)?;
        // Their rules hold its remote.
        let serials: Vec<_> = self.circuits_at(&port).map(|(circuit, ..)| circuit.serial).collect();
        let change = |serial| Change { serial: Some(serial), exchanges: vec![exchange] };
        self.changes.extend(serials.into_iter().map(change));
        self.ports.insert(port);
        Ok(Receipt::default())
    }

    /// Hand-offs may have named a port's number before it was added.
    fn check_present_uses(&self, port: &Port) -> Result<(), Invalid> {
        let uses = self.uses_of(port);
        for it in &uses {
            if let User::Offer(asn) = it.user
                && port.owner != Identity::Isp(asn)
            {
                let problem =
                    format!("{asn} has a hand-off on port {} at {}", port.number, port.ixp);
                return Err(Invalid::new("number", problem));
            }
            if let Some(vlan) = it.vlan
                && !port.vlans.contains(vlan)
            {
                return Err(Invalid::new("vlans", format!("VLAN {vlan} is in use on it")));
            }
        }
        let booked = booked(&uses, self.now.time);
        if booked > port.speed {
            return Err(Invalid::new("speed_kbps", format!("{booked} is booked on it")));
        }
        Ok(())
    }

    pub(in crate::state) fn remove_port(&mut self, id: &str) -> Outcome {
        let id: PortId = id.parse().field("id")?;
        let missing = || Rejection::NotFound(format!("there is no port \"{id}\""));
        let port = self.ports.get(&id).ok_or_else(missing)?;
        let circuits = self.circuit_uses(port).count();
        let handoffs = self.handoff_uses(port, None).count();
        if circuits + handoffs > 0 {
            return Err(Rejection::Precondition(format!(
                "port {id} is in use (circuit ends: {circuits}, hand-offs: {handoffs}); end or withdraw those first"
            )));
        }
        let waiting: Vec<_> = self.circuits_at(port).map(|(circuit, ..)| circuit.serial).collect();
        for serial in waiting {
            self.end_because(serial, &format!("port {id} was removed"));
        }
        self.ports.remove(&id);
        Ok(Receipt::default())
    }
}
