//! The commands that change what is on offer, and what they do to the reservations that rely on it.

use std::borrow::Borrow;
use std::collections::{BTreeSet, HashMap, HashSet};
use std::hash::Hash;
use std::net::{IpAddr, SocketAddr};

use cxp_proto::convert::{Field, changed_end};
use cxp_proto::v1;
use cxp_topology::{
    Asn, BadValue, Exchange, Invalid, IxpId, IxpKey, Label, MAX_EXCHANGES, Pathlet, PathletId,
    PathletKey, Window,
};

use super::authority::check_isp;
use super::interruption::Interruption;
use super::offers::tunnel_end;
use super::ports::Offered;
use super::restriction::{CARRY_ETHERNET, cannot};
use super::{
    Actor, Change, End, ExchangeFault, Fault, Leg, Outcome, Queue, Rejection, Route, Serial, State,
    Version,
};
use crate::stored::Receipt;

/// Checks every item of a bulk write, and shows `keep` those that would change something.
pub(super) fn sift<W, T, Id: Eq + Hash>(
    items: impl IntoIterator<Item = W>,
    identity: (&'static str, impl Fn(&T) -> Id),
    mut check: impl FnMut(W) -> Result<(T, bool), Rejection>,
    mut keep: impl FnMut(T),
) -> Result<(), Rejection> {
    let mut seen = HashSet::new();
    for (index, item) in items.into_iter().enumerate() {
        let (item, known) = check(item).map_err(|rejection| rejection.in_item(index))?;
        if !seen.insert(identity.1(&item)) {
            let repeated = Invalid::new(identity.0, "repeated from an earlier item");
            return Err(Rejection::Invalid(repeated).in_item(index));
        }
        if !known {
            keep(item);
        }
    }
    Ok(())
}

pub(super) fn tally(changed: usize, all: usize) -> Receipt {
    Receipt { changed: changed as u64, unchanged: (all - changed) as u64, ..Receipt::default() }
}

impl State {
    pub(super) fn put_exchanges(&mut self, wire: &[v1::Exchange]) -> Outcome {
        let identity = ("id", |exchange: &Exchange| exchange.id.clone());
        let check = |wire| {
            let mut exchange = Exchange::try_from(wire)?;
            let old = self.offers.topology.exchange(&exchange.id);
            exchange.location = exchange.location.or(old.and_then(|old| old.location));
            if exchange.name.is_empty()
                && let Some(old) = old
            {
                exchange.name = old.name.clone();
            }
            let known = old == Some(&exchange);
            Ok((exchange, known))
        };
        let mut fresh = Vec::new();
        sift(wire, identity, check, |exchange| fresh.push(exchange))?;
        let added =
            fresh.iter().filter(|new| self.offers.topology.lasting_key(&new.id).is_none()).count();
        if self.offers.topology.exchange_count() + added > MAX_EXCHANGES {
            return Err(Rejection::Exhausted(format!(
                "more than {MAX_EXCHANGES} exchanges, removed ones included"
            )));
        }
        let receipt = tally(fresh.len(), wire.len());
        for exchange in fresh {
            self.offers.add_exchange(exchange)?;
            self.reservations
                .next_labels
                .resize(self.offers.topology.exchange_count(), Label::FIRST);
        }
        Ok(receipt)
    }

    pub(super) fn register_anchor(&mut self, hello: &v1::Hello) -> Outcome {
        let ixp: IxpId = hello.ixp.parse().field("ixp")?;
        let key = self.offers.topology.exchange_key(&ixp).field("ixp")?;
        for (field, address) in
            [("data_address", &hello.data_address), ("monitor_address", &hello.monitor_address)]
        {
            if !address.is_empty() {
                address.parse::<SocketAddr>().map_err(BadValue::new).field(field)?;
            }
        }
        let impaired: Vec<_> = self
            .health
            .faults
            .keys()
            .filter_map(|id| self.offers.topology.pathlet_key(id))
            .collect();
        impaired.into_iter().for_each(|pathlet| self.tell_ends(pathlet));
        let former = self.anchors.insert(ixp.clone(), hello.clone()).unwrap_or_default();
        if former.steered_asns != hello.steered_asns {
            for serial in self.reservations.index.exchanges.under(key).collect::<Vec<_>>() {
                self.edit(serial, |_, _| {});
            }
        }
        self.follow_anchor(&ixp);
        if !hello.abilities.is_some_and(|it| it.ethernet) {
            self.break_circuits_at(key, &cannot(&ixp, CARRY_ETHERNET));
        }
        // Its neighbours' rules hold its address.
        for serial in self.reservations.index.exchanges.under(key) {
            let routes = self.reservations.by_serial[&serial].legs.iter().map(|leg| &leg.route);
            let ids = routes.flat_map(Route::exchanges);
            let exchanges = ids.flat_map(|id| self.offers.topology.exchange_key(id)).collect();
            self.changes.push(Change { serial: Some(serial), exchanges });
        }
        Ok(Receipt::default())
    }

    /// An anchor that knows nothing of Ethernet circuits would misread their rules.
    fn break_circuits_at(&mut self, exchange: IxpKey, cause: &str) {
        let ixp = self.offers.topology[exchange].id.clone();
        let is_port_here = |end: &End| end.port.is_some() && end.ixp == ixp;
        let ends_here =
            |leg: &Leg| is_port_here(&leg.route.ingress) || is_port_here(&leg.route.egress);
        let mut circuits: Vec<_> = self.reservations.index.exchanges.under(exchange).collect();
        circuits.retain(|serial| self.reservations.by_serial[serial].legs.iter().any(ends_here));
        for serial in circuits {
            self.edit(serial, |reservation, now| {
                reservation.break_legs(ends_here, cause, now);
                reservation.remove_broken_at(&ixp, now);
            });
        }
    }

    /// Checks pathlets, and shows `keep` those that are not there yet.
    pub fn check_pathlets(
        &self,
        actor: Actor<'_>,
        wire: impl IntoIterator<Item = impl Borrow<v1::Pathlet>>,
        keep: impl FnMut(Pathlet),
    ) -> Result<(), Rejection> {
        let mut added = HashMap::<Asn, usize>::new();
        let mut offered = Offered::default();
        let mut check = |wire: &v1::Pathlet| {
            let mut pathlet = Pathlet::try_from(wire)?;
            pathlet.window = pathlet.window.as_of(self.now.time);
            check_isp(actor, wire.asn)?;
            self.offers.topology.check_pathlet(&pathlet)?;
            let known =
                self.offers.topology.pathlet_key(&pathlet.id).map(|key| &self.offers.topology[key]);
            if known.is_some_and(|known| *known != pathlet) {
                let problem = format!("\"{}\" is already advertised, with other terms", pathlet.id);
                return Err(Rejection::Taken(Invalid::new("id", problem)));
            }
            if known.is_none() {
                self.check_handoffs(&pathlet, None, &mut offered)?;
            }
            let more = added.entry(pathlet.asn).or_default();
            *more += usize::from(known.is_none());
            self.offers.check_pathlet_count(pathlet.asn, *more)?;
            Ok((pathlet, known.is_some()))
        };
        sift(
            wire,
            ("id", |pathlet: &Pathlet| pathlet.id.clone()),
            |wire| check(wire.borrow()),
            keep,
        )
    }

    pub(super) fn add_pathlets(&mut self, wire: &[v1::Pathlet]) -> Outcome {
        let mut fresh = Vec::new();
        self.check_pathlets(None, wire, |pathlet| fresh.push(pathlet))?;
        let receipt = tally(fresh.len(), wire.len());
        let tunnel_ends: Vec<_> = fresh.iter().filter_map(tunnel_end).collect();
        for pathlet in fresh {
            self.offers.add_pathlet(pathlet)?;
        }
        self.review_tunnel_ends(tunnel_ends);
        Ok(receipt)
    }

    fn review_tunnel_ends(&mut self, mut ends: Vec<(Asn, IpAddr)>) {
        ends.sort_unstable();
        for of_isp in ends.chunk_by(|a, b| a.0 == b.0) {
            self.review_routes(of_isp[0].0, of_isp.iter().map(|(_, address)| (*address).into()));
        }
    }

    /// Drops the start of each offer that has begun, so that requests with no start can use it.
    pub(super) fn open_offers(&mut self) {
        while self.offers.openings.first().is_some_and(|(start, _)| *start <= self.now.time)
            && let Some((start, id)) = self.offers.openings.pop_first()
        {
            // It may have been changed or withdrawn since.
            if self.offers.topology.pathlet(&id).is_some_and(|offer| offer.window.start == start) {
                _ = self.update_pathlet(&v1::UpdatePathletRequest {
                    id: id.to_string(),
                    ..Default::default()
                });
            }
        }
    }

    /// A pathlet with the terms that an update would give it.
    pub fn updated_pathlet(
        &self,
        update: &v1::UpdatePathletRequest,
    ) -> Result<(PathletKey, Pathlet), Rejection> {
        let key = self.offers.pathlet_key(&update.id)?;
        let old = v1::Pathlet::from(&self.offers.topology[key]);
        let handoff = |new: Option<v1::Handoff>, old| {
            new.map_or(old, |new| (new != v1::Handoff::default()).then_some(new))
        };
        let mut new = Pathlet::try_from(&v1::Pathlet {
            start_unix_us: update.start_unix_us.or(old.start_unix_us),
            end_unix_us: changed_end(old.end_unix_us, update.end_unix_us, update.endless)?,
            bandwidth_kbps: update.bandwidth_kbps.unwrap_or(old.bandwidth_kbps),
            latency_us: update.latency_us.unwrap_or(old.latency_us),
            from_handoff: handoff(update.from_handoff, old.from_handoff),
            to_handoff: handoff(update.to_handoff, old.to_handoff),
            tariff: update.tariff.clone().or(old.tariff),
            risk_groups: update.risk_groups.clone().map_or(old.risk_groups, |new| new.groups),
            mtu: update.mtu.or(old.mtu),
            tunnel: match &update.tunnel {
                Some(new) => (*new != v1::Tunnel::default()).then(|| new.clone().into()),
                None => old.tunnel,
            },
            dscp: update.dscp.unwrap_or(old.dscp),
            ..old
        })?;
        new.window = new.window.as_of(self.now.time);
        self.check_handoffs(&new, Some(key), &mut Offered::default())?;
        Ok((key, new))
    }

    pub(super) fn update_pathlet(&mut self, update: &v1::UpdatePathletRequest) -> Outcome {
        let (key, new) = self.updated_pathlet(update)?;
        let tunnel_ends = [&self.offers.topology[key], &new].map(tunnel_end);
        self.offers.update_pathlet(key, new.clone())?;
        self.review_tunnel_ends(tunnel_ends.into_iter().flatten().collect());
        match self.health.faults.get(&new.id).copied() {
            Some((Fault::Slow(real), _)) if real <= new.latency => _ = self.clear_fault(key),
            Some((fault, since)) => self.impair(key, fault, since),
            None => {}
        }

        let users: Vec<_> = self.reservations.index.users.under(key).collect();
        let cause = format!("pathlet {} changed", new.id);
        match self.mismatch(&new) {
            Some(_) => self.displace_by_mismatch(key, &cause),
            None => self.reassess(&users, &cause),
        }
        for &serial in &users {
            let reservation = &self.reservations.by_serial[&serial];
            let start = reservation.request.window.start;
            if !reservation.suspended_legs().is_empty() {
                let is_unoffered = |until| !new.window.covers(Window { start, end: until });
                self.edit(serial, |reservation, _| {
                    reservation.drop_suspended(|hop, it| hop.id == new.id && is_unoffered(it.until))
                });
            }
        }
        self.displace_by_mtu(&users, &new);
        // The newest reservations give way first, and only those that add to the excess.
        let cause = format!("pathlet {} shrank to {}", new.id, new.capacity());
        for &serial in users.iter().rev() {
            if self.offers.network.booked(key, self.reservations.by_serial[&serial].request.window)
                > new.capacity()
            {
                self.edit(serial, |reservation, now| {
                    reservation.break_legs(uses(&new.id), &cause, now);
                    reservation.drop_suspended(|hop, _| hop.id == new.id);
                });
            }
        }
        debug_assert!(self.offers.network.booked(key, Window::ALWAYS) <= new.capacity());
        Ok(self.displaced_among(&users))
    }

    /// Takes a pathlet from those of its users that need more than its MTU.
    fn displace_by_mtu(&mut self, users: &[Serial], pathlet: &Pathlet) {
        let id = &pathlet.id;
        let mtu = pathlet.payload_mtu();
        let cause = format!("pathlet {id} lowered its MTU to {mtu}");
        for &serial in users {
            if self.reservations.by_serial[&serial].request.mtu_per_leg() > mtu {
                self.edit(serial, |reservation, now| {
                    reservation.break_legs(uses(id), &cause, now);
                    reservation.drop_suspended(|hop, _| hop.id == *id);
                });
            }
        }
    }

    pub(super) fn withdraw_pathlet(&mut self, id: &str) -> Outcome {
        self.withdraw_pathlets(&[id.into()])
    }

    pub(super) fn withdraw_pathlets(&mut self, ids: &[String]) -> Outcome {
        let keys = ids.iter().map(|id| self.offers.pathlet_key(id));
        let keys: Vec<_> = keys.collect::<Result<_, _>>()?;
        let ids: BTreeSet<_> =
            keys.into_iter().map(|key| self.offers.topology[key].id.clone()).collect();
        let users = self.take_off_offer(&ids);
        Ok(Receipt { changed: ids.len() as u64, unchanged: 0, ..self.displaced_among(&users) })
    }

    /// Withdraws pathlets, and returns the reservations that were on them, oldest first.
    pub(super) fn take_off_offer(&mut self, ids: &BTreeSet<PathletId>) -> Vec<Serial> {
        let keys: Vec<_> =
            ids.iter().filter_map(|id| self.offers.topology.pathlet_key(id)).collect();
        let mut all_users = BTreeSet::new();
        for &key in &keys {
            let id = self.offers.topology[key].id.clone();
            let cause = format!("pathlet {id} was withdrawn");
            let users: Vec<_> = self.reservations.index.users.under(key).collect();
            for &serial in &users {
                self.edit(serial, |reservation, now| {
                    reservation.break_legs(uses(&id), &cause, now)
                });
            }
            all_users.extend(users);
        }
        if self.version >= Version::V2 {
            self.end_agreements(ids);
        }
        let mut tunnel_ends = Vec::new();
        for key in keys {
            self.clear_fault(key);
            tunnel_ends.extend(tunnel_end(&self.offers.topology[key]));
            self.offers.remove_pathlet(key);
        }
        self.review_tunnel_ends(tunnel_ends);
        self.revision += 1;
        all_users.into_iter().collect()
    }

    /// A withdrawal ends all that was agreed or announced about a pathlet. Its id is then free for
    /// another offer, of any ISP.
    fn end_agreements(&mut self, ids: &BTreeSet<PathletId>) {
        for serial in self.interrupted(|interruption| interruption.concerns(ids)) {
            self.edit(serial, |reservation, _| {
                reservation.drop_suspended(|hop, _| ids.contains(&hop.id));
                if let Some(interruption) = &mut reservation.interruption {
                    interruption.tariffs.retain(|id, _| !ids.contains(id));
                }
            });
        }
        self.cancel_maintenance_of_pathlets(ids);
        if self.health.exchanges_with(ExchangeFault::Down).next().is_some() {
            self.end_compensation(|_, item| item.is_for_any(ids));
        }
    }

    pub(super) fn interrupted(&self, chosen: impl Fn(&Interruption) -> bool) -> Vec<Serial> {
        let lacking = self.reservations.index.queues.between(Queue::Displaced..=Queue::Failed);
        lacking
            .filter(|serial| {
                self.reservations.by_serial[serial].interruption.as_deref().is_some_and(&chosen)
            })
            .collect()
    }

    /// Copies the present terms into these reservations' legs, and breaks those that no longer do.
    pub(super) fn reassess(&mut self, serials: &[Serial], cause: &str) {
        self.revision += 1;
        for &serial in serials {
            let reservation = &self.reservations.by_serial[&serial];
            let renewed = |leg: &Leg| {
                let route = self.offers.renewed(&leg.route)?;
                let end = reservation.booked_until(leg);
                let window = Window {
                    end: end.min(reservation.request.window.end),
                    ..reservation.request.window
                };
                let is_in_time = self.meets_bound(&route, &reservation.request, leg.slot.direction);
                (is_in_time && route.is_offered_in(window)).then_some(route)
            };
            let routes: Vec<_> =
                reservation.legs.iter().map(|leg| (leg.id, renewed(leg))).collect();
            self.edit(serial, |reservation, now| {
                for (leg, (_, route)) in reservation.legs.iter_mut().zip(&routes) {
                    if leg.is_booked()
                        && let Some(route) = route.clone()
                    {
                        leg.route = route;
                    }
                }
                reservation.break_legs(|leg| routes.contains(&(leg.id, None)), cause, now);
                while let Some(clashing) = reservation.clash() {
                    reservation.break_legs(|leg| leg.id == clashing, cause, now);
                }
            });
        }
    }

    pub(super) fn displaced_among(&self, serials: &[Serial]) -> Receipt {
        let displaced = serials.iter().filter(|serial| {
            self.reservations.by_serial[serial]
                .failure
                .as_ref()
                .is_some_and(|why| why.refusal.is_none())
        });
        Receipt { serials: displaced.map(|serial| serial.0).collect(), ..tally(1, 1) }
    }
}

fn uses(id: &PathletId) -> impl Fn(&Leg) -> bool {
    move |leg| leg.route.pathlets.iter().any(|pathlet| pathlet.id == *id)
}
