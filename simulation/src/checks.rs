//! The rules that hold once all is quiet.

use std::collections::BTreeMap;

use cxp_proto::v1::{self, ReservationState, charge};
use cxp_topology::{Month, Timestamp};

use crate::client::{Watched, carries, is_open, is_whole, kbps_per_leg, step_of, terms, window};
use crate::oracle::{Question, copies, mtu, overhead};
use crate::report::{Verdict, require};
use crate::routers::is_unsteered;
use crate::tunnels::{capacity, inner_mtu};
use crate::world::{EPOCH, World};

const MAX_REPAIR_RATIO: u64 = 10;

/// What a reservation would be billed, and its ISPs paid, in a whole month like this moment.
#[derive(Default)]
struct Bill {
    invoiced: u64,
    /// By pathlet, with all access under the empty id.
    payouts: BTreeMap<String, u64>,
}

impl Bill {
    fn payout(&self) -> u64 {
        self.payouts.values().sum()
    }
}

impl World {
    fn bills(&self) -> BTreeMap<usize, Bill> {
        let month = Month::of(Timestamp::from_micros(EPOCH)).shifted(1).window();
        let mut bills = BTreeMap::<_, Bill>::new();
        for (_, account) in self.cluster.state.books().accounts_from(Default::default()) {
            for charge in account.charges(None, month, month.end) {
                let bill = bills
                    .entry(step_of(charge.reservation_id.parse().expect("an id")))
                    .or_default();
                match charge.kind() {
                    charge::Kind::Payout => {
                        *bill.payouts.entry(charge.pathlet_id).or_default() += charge.amount_micros
                    }
                    _ => bill.invoiced += charge.amount_micros - charge.deduction_micros,
                }
            }
        }
        bills
    }

    pub fn check_quiet(&mut self) -> Verdict {
        self.check_capacity()?;
        self.check_access_capacity()?;
        self.check_ports()?;
        self.check_steering()?;
        self.check_batches()?;
        for record in self.cluster.state.compliance(self.time()) {
            let is_clean = record.outages + record.slowdowns + record.down_us + record.slow_us == 0;
            require!(
                4,
                is_clean || self.truth.at_fault.values().any(|asn| *asn == record.asn),
                "AS{} has done nothing wrong: {record:?}",
                record.asn
            );
        }
        let mut bills = self.bills();
        let mut payouts = Vec::new();
        for reservation in self.cluster.state.reservations().onwards_from(Default::default()) {
            let step = step_of(reservation.id);
            let shown = self.show(reservation.serial);
            let watched = self
                .clients
                .reservations
                .get(&step)
                .filter(|watched| Some(&watched.view) == shown.as_ref());
            require!(2, watched.is_some(), "#{step} has become {shown:?}, and no watcher was told");
            let Some(watched) = watched else { continue };
            let bill = bills.remove(&step).unwrap_or_default();
            self.check_truth(step, watched, &bill)?;
            if is_open(&watched.view) {
                self.check_recovery(step, watched)?;
                self.check_diversity(step, watched)?;
                self.check_maintenance(step, watched)?;
                self.check_money(step, watched, &bill)?;
            }
            payouts.push((step, bill.payout()));
        }
        self.check_trades(&payouts)?;
        self.check_names()?;
        self.studies.traded.clear();
        self.studies.has_repaired = false;
        for (step, payout) in payouts {
            let Some(watched) = self.clients.reservations.get_mut(&step) else { continue };
            let view = &watched.view;
            watched.quiet = Some((view.clone(), payout));
            watched.was_changed = false;
            watched.was_overlapping = view.diversity_lost;
            watched.was_threatened = view
                .legs
                .iter()
                .any(|leg| self.truth.first_closure(leg, window(terms(view))).is_some());
            watched.leavers.clear();
            watched.loosest_bound = 0;
        }
        Ok(())
    }

    fn check_capacity(&self) -> Verdict {
        for (id, kbps) in self.booked((i64::MIN, i64::MAX), None, false) {
            require!(
                1,
                self.truth.pathlets.get(id).is_some_and(|offer| kbps <= capacity(offer)),
                "{id} is overbooked, or withdrawn"
            );
        }
        Ok(())
    }

    /// Rules 1, 3 and 8. Test packets do the rest of them.
    fn check_truth(&self, step: usize, watched: &Watched, bill: &Bill) -> Verdict {
        let view = &watched.view;
        let state = view.state();
        require!(1, state != ReservationState::Pending, "#{step} stays pending");
        require!(
            1,
            !carries(view)
                || (state == ReservationState::Active) == (is_whole(view) && !is_unsteered(view)),
            "#{step} is {state:?} with {} legs",
            view.legs.len()
        );
        if !carries(view) {
            let has_rules = self
                .anchors
                .iter()
                .flat_map(|anchor| anchor.rules.values())
                .any(|rule| rule.reservation_id == view.id);
            require!(1, !has_rules, "#{step} is {state:?}, and has rules");
            require!(
                1,
                bill.invoiced + bill.payout() == 0,
                "#{step} is {state:?}, and is charged or paid for"
            );
        }
        require!(
            1,
            state != ReservationState::Failed || view.legs.is_empty(),
            "#{step} has failed, and has legs"
        );
        require!(
            1,
            state != ReservationState::Active || Some(bill.invoiced) == view.price_micros,
            "#{step} is charged {} for {:?}",
            bill.invoiced,
            view.price_micros
        );
        require!(
            1,
            !is_unsteered(view) || bill.invoiced == 0,
            "#{step} takes the Internet, and pays"
        );
        let booked_legs = if is_open(view) { &view.legs[..] } else { &[] };
        for leg in booked_legs {
            let least = leg.pathlet_ids.iter().map(|id| inner_mtu(&self.truth.pathlets[id])).min();
            require!(
                1,
                leg.mtu == least
                    && least
                        .is_none_or(|least| least >= mtu(terms(view).mtu) + overhead(terms(view))),
                "#{step} shows an MTU of {:?} on a leg that has {least:?}",
                leg.mtu
            );
        }
        require!(1, !view.delivery_unknown, "#{step} stays in doubt");
        self.check_causes(&view.reason)?;
        if let Some((before, _)) = watched.quiet.as_ref().filter(|(before, _)| {
            carries(before)
                && is_open(view)
                && !self.is_disturbed
                && (watched.leavers.is_empty() || is_whole(before))
        }) {
            let enters_as_before = |leg: &v1::Leg| {
                before
                    .legs
                    .iter()
                    .all(|old| old.direction != leg.direction || old.ingress_ixp == leg.ingress_ixp)
            };
            require!(
                8,
                carries(view) && view.legs.iter().all(enters_as_before),
                "#{step} has lost its ingress, with no fault"
            );
        }
        Ok(())
    }

    /// The most that the broker pays for legs that it has chosen itself.
    pub fn cap(view: &v1::Reservation) -> u64 {
        view.price_micros
            .filter(|price| *price > 0)
            .map_or(u64::MAX, |price| MAX_REPAIR_RATIO * price)
    }

    /// Rule 5.
    fn check_recovery(&self, step: usize, own: &Watched) -> Verdict {
        let view = &own.view;
        if is_whole(view) || self.awaits_consent(step) {
            return Ok(());
        }
        let request = terms(view);
        let (horizon, limit) = match view.state() {
            ReservationState::Waiting => (i64::MAX, request.budget_micros.unwrap_or(u64::MAX)),
            _ => (self.now, Self::cap(view)),
        };
        let layouts = self.layouts(&Question {
            own: Some(own),
            keeps_ingress: carries(view),
            horizon,
            ignores_partners: view.state() != ReservationState::Waiting,
            ..Question::new(request)
        });
        let missed = layouts.iter().find(|totals| totals.price <= limit);
        require!(
            5,
            missed.is_none(),
            "#{step} is {:?}, though there is {missed:?}: {}",
            view.state(),
            view.reason
        );
        require!(3, !view.reason.is_empty(), "#{step} lacks a leg, and gives no reason");
        Ok(())
    }

    /// Rule 7.
    fn check_maintenance(&self, step: usize, own: &Watched) -> Verdict {
        let view = &own.view;
        let request = terms(view);
        for (index, leg) in view.legs.iter().enumerate() {
            let Some(start) = self.truth.first_closure(leg, window(request)) else { continue };
            require!(7, start > self.now, "#{step} is on something that is under maintenance");
            require!(
                8,
                view.reason.contains("has maintenance"),
                "#{step} is not warned of maintenance"
            );
            let kept = (0..view.legs.len()).filter(|other| *other != index).collect();
            let question = Question {
                own: Some(own),
                keeps_ingress: true,
                kept,
                horizon: start,
                keeps_vacancies: true,
                ignores_partners: true,
                ..Question::new(request)
            };
            let missed =
                self.layouts(&question).into_iter().find(|totals| totals.price <= Self::cap(view));
            require!(
                7,
                missed.is_none(),
                "leg {index} of #{step} could move out of the way, to {missed:?}"
            );
        }
        if let [claim] = &own.claims[..] {
            let is_closed = |leg| {
                self.truth
                    .first_closure(leg, window(request))
                    .is_some_and(|start| start <= self.now)
            };
            let must_be_back = own.is_claim_intact
                && !claim.legs.iter().any(is_closed)
                && self.truth.quarantined.is_empty();
            let has_changed_ingress = view
                .legs
                .iter()
                .any(|leg| claim.legs.iter().all(|old| old.ingress_ixp != leg.ingress_ixp));
            require!(
                7,
                !must_be_back || has_changed_ingress,
                "#{step} has not got its legs back after maintenance: {}",
                view.reason
            );
        }
        Ok(())
    }

    /// Whether anything but a round may have raised its payout since all was last quiet.
    fn may_pay_more(&self, own: &Watched) -> bool {
        self.is_disturbed
            || own.was_changed
            || own.was_overlapping
            || own.was_threatened
            || own
                .quiet
                .as_ref()
                .is_none_or(|(before, _)| before.state() != ReservationState::Active)
    }

    /// Rule 11 for a round: where one reservation pays more, others save at least that.
    fn check_trades(&self, payouts: &[(usize, u64)]) -> Verdict {
        // A repair goes before a round's moves, and may take what a trade has cleared.
        if self.studies.has_repaired {
            return Ok(());
        }
        let traded = payouts.iter().filter(|(step, _)| self.studies.traded.contains(step));
        let mut rise = 0;
        for (step, payout) in traded {
            let own = &self.clients.reservations[step];
            match &own.quiet {
                Some((_, paid)) if !self.may_pay_more(own) && carries(&own.view) => {
                    rise += *payout as i64 - *paid as i64
                }
                _ => return Ok(()),
            }
        }
        require!(
            11,
            rise <= 0,
            "a round has raised the payout of {:?} by {rise}",
            self.studies.traded
        );
        Ok(())
    }

    /// Rules 11 and 12.
    fn check_money(&self, step: usize, own: &Watched, bill: &Bill) -> Verdict {
        let view = &own.view;
        let request = terms(view);
        if !carries(view) {
            return Ok(());
        }
        let crossed = copies(view.legs.iter());
        for (id, rate) in &own.agreed {
            let due = crossed.iter().filter(|on| **on == id).count() as u64
                * rate
                * kbps_per_leg(request)
                / 1000;
            let paid = bill.payouts.get(id).copied().unwrap_or(0);
            require!(12, paid == due, "#{step} has agreed {due} for {id}, which is paid {paid}");
        }
        let paid = bill.payouts.get("").copied().unwrap_or(0);
        let least = self.truth.access_price(view, |terms| terms.lowest_rate);
        let most = self.truth.access_price(view, |terms| terms.highest_rate);
        require!(12, (least..=most).contains(&paid), "#{step} pays {paid} for access, not {most}");
        let payout = bill.payout();
        if let Some((before, paid)) = &own.quiet {
            let is_traded = self.studies.traded.contains(&step);
            let was_forced = self.may_pay_more(own) || is_traded;
            require!(
                11,
                was_forced || payout <= *paid,
                "a move has raised the payout of #{step} from {paid} to {payout}"
            );
            let has_paid_its_way = before.state() == ReservationState::Active
                && !own.was_overlapping
                && Some(*paid) <= before.price_micros;
            // The price falls by the agreed branch or leg, which a move may have replaced by a cheaper one.
            let has_shed = !own.leavers.is_empty() || view.legs.len() < before.legs.len();
            let has_shed_moved_leg = own.has_moved && has_shed;
            require!(
                11,
                !has_paid_its_way
                    || has_shed_moved_leg
                    || self.is_disturbed
                    || own.was_threatened
                    || is_traded
                    || Some(payout) <= view.price_micros,
                "a change has left #{step} at {:?}, and it pays out {payout}",
                view.price_micros
            );
        }
        require!(
            11,
            payout <= Self::cap(view) || own.has_new_terms,
            "#{step} pays out {payout}, over the cap"
        );
        if is_whole(view) && Some(payout) > view.price_micros && !request.pinned {
            let layouts = self.layouts(&Question {
                own: Some(own),
                keeps_ingress: true,
                ..Question::new(request)
            });
            let cheaper = layouts.iter().find(|totals| totals.price < payout);
            require!(
                11,
                cheaper.is_none(),
                "#{step} stays on a detour for {payout}, though there is {cheaper:?}"
            );
        }
        Ok(())
    }
}
