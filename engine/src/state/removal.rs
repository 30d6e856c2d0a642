//! Removing an exchange, with all that is offered there.

use std::collections::BTreeSet;

use cxp_proto::convert::Field;
use cxp_topology::{Endpoint, IxpId, IxpKey, PathRequest};

use super::{Change, ExchangeFault, Leg, Outcome, Rejection, Serial, Stage, State};
use crate::stored::Receipt;

fn names_as_endpoint(request: &PathRequest, ixp: &IxpId) -> bool {
    let receivers = request.receivers.iter().map(|receiver| receiver.endpoint());
    let mut ends = [&request.from, &request.to].into_iter().chain(receivers);
    ends.any(|end| matches!(end, Endpoint::Exchange(id) if id == ixp))
}

impl State {
    /// Ports, and reservations that could never have a path again, must be taken away first.
    pub fn check_removal(&self, id: &str) -> Result<(IxpId, IxpKey), Rejection> {
        let ixp: IxpId = id.parse().field("id")?;
        let key = self.offers.topology.exchange_key(&ixp);
        let key = key.map_err(|unknown| Rejection::NotFound(unknown.to_string()))?;
        if let Some(port) = self.ports.after(None).find(|port| port.ixp == ixp) {
            let problem = format!("{ixp} has ports, such as {}; remove those first", port.id);
            return Err(Rejection::Precondition(problem));
        }
        let mut naming = self.reservations.open().filter(|it| names_as_endpoint(&it.request, &ixp));
        if let Some(first) = naming.next() {
            return Err(Rejection::Precondition(format!(
                "{ixp} is an endpoint of open reservations ({}, such as {}); release those first",
                1 + naming.count(),
                first.id
            )));
        }
        Ok((ixp, key))
    }

    /// The receipt counts the transit and access pathlets that have gone with it.
    pub(super) fn remove_exchange(&mut self, id: &str) -> Outcome {
        let (ixp, key) = self.check_removal(id)?;
        self.anchors.remove(&ixp);
        let users = self.take_legs_off(&ixp, key);

        let pathlets = self.offers.topology.pathlets().map(|(_, pathlet)| pathlet);
        let here = pathlets.filter(|pathlet| pathlet.from == ixp || pathlet.to == ixp);
        let ids: BTreeSet<_> = here.map(|pathlet| pathlet.id.clone()).collect();
        self.take_off_offer(&ids);
        let access = self.offers.remove_all_access_at(&ixp);
        self.follow_access(&access);

        self.cancel_maintenance_of_exchange(&ixp);
        self.end_outages_at(&ixp)?;
        self.health.quarantined.remove(&ixp);
        self.offers.joints.forget(&ixp);
        self.offers.topology.remove_exchange(&ixp);
        self.changes.push(Change { serial: None, exchanges: vec![key] });
        let changed = (ids.len() + access.len()) as u64;
        Ok(Receipt { changed, unchanged: 0, ..self.displaced_among(&users) })
    }

    /// No reason goes on naming them as present, and no one goes on being paid because of them.
    fn end_outages_at(&mut self, ixp: &IxpId) -> Result<(), Rejection> {
        self.set_exchange_health(&ExchangeFault::record(None, ixp))?;
        let openings: Vec<_> =
            self.health.closures_at(ixp).map(|(port, _)| port.record(None)).collect();
        openings.iter().try_for_each(|opening| self.set_access_health(opening).map(drop))
    }

    /// Deletes every leg at an exchange at once, since its anchor may never answer again.
    fn take_legs_off(&mut self, ixp: &IxpId, key: IxpKey) -> Vec<Serial> {
        let cause = format!("exchange {ixp} was removed");
        let is_here = |leg: &Leg| leg.route.exchanges().any(|at| at == ixp);
        let users: Vec<_> = self.reservations.index.exchanges.under(key).collect();
        for &serial in &users {
            self.edit(serial, |reservation, now| {
                reservation.break_legs(is_here, &cause, now);
                // One that was being removed already may wait for no other anchor, so all confirm anew.
                for leg in reservation.legs.iter_mut().filter(|leg| is_here(leg)) {
                    leg.enter(Stage::Removing, now);
                }
            });
        }
        let relying = self.interrupted(|interruption| {
            interruption.suspended.iter().any(|it| is_here(&it.leg))
                || interruption.access_tariffs.keys().any(|(at, _)| at == ixp)
        });
        for serial in relying {
            self.edit(serial, |reservation, _| {
                reservation.drop_suspended_legs(is_here);
                if let Some(interruption) = &mut reservation.interruption {
                    interruption.access_tariffs.retain(|(at, _), _| at != ixp);
                }
            });
        }
        users
    }
}
