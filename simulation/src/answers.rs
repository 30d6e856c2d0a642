//! The rules about the answer to a call. Most need a call that is made alone, when all is quiet.

use std::collections::BTreeSet;

use cxp_engine::leader::Answer;
use cxp_engine::state::{Fault, Rejection};
use cxp_engine::stored::Reroute;
use cxp_proto::v1::{self, ReservationState, protection};

use crate::client::{
    bound, carries, is_flow, is_open, is_whole, kbps_per_leg, leg_counts, step_of, terms, window,
};
use crate::oracle::{Question, Totals, copies, is_affordable, mtu, overhead};
use crate::orders::{Body, MAX_KBPS, MAX_RESERVATIONS, Order};
use crate::ports::{is_ethernet, owner_of};
use crate::report::{Verdict, require};
use crate::truth::holds;
use crate::tunnels::inner_mtu;
use crate::world::World;

/// What was so when a call was made.
#[derive(Default)]
pub struct Expectation {
    /// It is outside its caller's grant or quota, or about another's reservation.
    is_barred: bool,
    /// The layouts that were certainly there, within the budget or not.
    layouts: Vec<Totals>,
    /// The terms that it asks for.
    request: v1::PathRequest,
    /// For a change: the reservation before it.
    before: Option<v1::Reservation>,
    asks_no_more: bool,
    /// It only lasts longer, and the legs that it has can.
    can_stay: bool,
    faults: usize,
}

fn amended(old: &v1::PathRequest, change: &Reroute) -> v1::PathRequest {
    let mut new = old.clone();
    new.bandwidth_kbps = change.bandwidth_kbps.unwrap_or(old.bandwidth_kbps);
    new.max_latency_us = change.max_latency_us.unwrap_or(old.max_latency_us);
    new.end_unix_us = if change.endless { None } else { change.end_unix_us.or(old.end_unix_us) };
    new.protection = change.protection.or(old.protection);
    new.budget_micros = change.budget_micros.or(old.budget_micros);
    new.mtu = change.mtu.or(old.mtu);
    new.burst_us = change.burst_us.or(old.burst_us);
    new.receivers.retain(|receiver| !change.leave.contains(&receiver.dst));
    new.receivers.extend(change.join.iter().cloned());
    new
}

fn with_bounds_of_at_least(request: &v1::PathRequest, micros: u64) -> v1::PathRequest {
    let mut looser = request.clone();
    let own_bounds = looser.receivers.iter_mut().filter_map(|it| it.max_latency_us.as_mut());
    own_bounds.chain([&mut looser.max_latency_us]).for_each(|it| *it = bound(*it).max(micros));
    looser
}

fn is_no_more(old: &v1::PathRequest, new: &v1::PathRequest) -> bool {
    let is_unprotected = new.protection.unwrap_or_default().kind() == protection::Kind::Unspecified;
    let has_less_protection = new.protection.unwrap_or_default()
        == old.protection.unwrap_or_default()
        || (is_unprotected && leg_counts(old.protection).1 == 1);
    has_less_protection
        && new.bandwidth_kbps <= old.bandwidth_kbps
        && mtu(new.mtu) <= mtu(old.mtu)
        && bound(new.max_latency_us) >= bound(old.max_latency_us)
        && new.end_unix_us.unwrap_or(i64::MAX) <= old.end_unix_us.unwrap_or(i64::MAX)
        && new.receivers.iter().all(|receiver| old.receivers.contains(receiver))
}

/// What the client wants least of.
fn rank(request: &v1::PathRequest, totals: &Totals) -> (u64, u64) {
    match request.gamma_micros_per_ms.or(request.budget_micros.map(|_| 0)) {
        Some(gamma) => (totals.price + gamma * totals.latency / 1000, 0),
        None => (totals.hops as u64, totals.price),
    }
}

impl World {
    fn is_granted(&self, caller: &str, request: &v1::PathRequest) -> bool {
        let sources = [Some(&request.src), request.bidirectional.then_some(&request.dst)];
        sources.into_iter().flatten().all(|source| {
            source.starts_with('x')
                || self.truth.grants[caller].iter().any(|prefix| holds(prefix, source))
        })
    }

    fn is_within_quota(&self, caller: &str, reservations: u64, kbps: u64) -> bool {
        let own: Vec<_> = self
            .clients
            .open()
            .filter(|(_, it)| it.view.owner == caller)
            .map(|(_, it)| terms(&it.view).bandwidth_kbps)
            .collect();
        own.len() as u64 + reservations <= MAX_RESERVATIONS
            && own.iter().sum::<u64>() + kbps <= MAX_KBPS
    }

    pub fn expect(&self, Order { caller, body }: &Order) -> Expectation {
        let mut expectation = Expectation {
            faults: self.cluster.state.health().faults().count(),
            ..Expectation::default()
        };
        match body {
            Body::Request(request) | Body::Quote(request) => {
                let is_over_quota = matches!(body, Body::Request(_))
                    && !self.is_within_quota(caller, 1, request.bandwidth_kbps);
                expectation.is_barred = is_over_quota
                    || (matches!(body, Body::Request(_)) && self.is_name_taken(caller, request))
                    || !self.is_granted(caller, request)
                    || !self.ports_allow(request, None);
                let named = self
                    .clients
                    .reservations
                    .values()
                    .find(|it| it.view.id == request.diverse_from);
                expectation.is_barred |= !request.diverse_from.is_empty()
                    && named.is_none_or(|it| it.view.owner != *caller);
                if !Self::needs_consent(request) {
                    expectation.layouts = self.layouts(&Question::new(request));
                }
                expectation.request = request.clone();
            }
            Body::Change(change) => {
                let own = &self.clients.reservations[&usize::from(change.id[15])];
                let old = terms(&own.view);
                let new = amended(old, change);
                let growth = new.bandwidth_kbps.saturating_sub(old.bandwidth_kbps);
                expectation.is_barred = own.view.owner != *caller
                    || (is_open(&own.view) && !self.ports_allow(&new, Some(change.id[15].into())))
                    || (growth > 0 && !self.is_within_quota(caller, 0, growth));
                let covers_price =
                    new.budget_micros.is_none_or(|budget| own.view.price_micros <= Some(budget));
                expectation.asks_no_more = covers_price && is_no_more(old, &new);
                if is_open(&own.view) && (new.receivers.is_empty() == old.receivers.is_empty()) {
                    let horizon = if own.view.price_micros.is_some() { self.now } else { i64::MAX };
                    let mut question = Question {
                        own: Some(own),
                        keeps_ingress: carries(&own.view),
                        horizon,
                        ..Question::new(&new)
                    };
                    expectation.layouts = self.layouts(&question);
                    let has_diverse_way =
                        expectation.layouts.iter().any(|it| is_affordable(&new, it));
                    if own.view.diversity_lost && !has_diverse_way {
                        question.ignores_partners = true;
                        expectation.layouts = self.layouts(&question);
                    }
                    let only_lasts_longer =
                        v1::PathRequest { end_unix_us: old.end_unix_us, ..new.clone() } == *old;
                    let is_offered = |id: &String| {
                        self.truth.pathlets[id]
                            .end_unix_us
                            .is_none_or(|end| new.end_unix_us.is_some_and(|wanted| wanted <= end))
                    };
                    let staying = Question {
                        kept: (0..own.view.legs.len()).collect(),
                        keeps_vacancies: true,
                        ..question
                    };
                    let added_time = (window(old).1, window(&new).1);
                    let is_clear = |leg| self.truth.first_closure(leg, added_time).is_none();
                    expectation.can_stay = only_lasts_longer
                        && (!is_whole(&own.view) || own.view.legs.iter().all(is_clear))
                        && carries(&own.view)
                        && own.view.legs.iter().flat_map(|leg| &leg.pathlet_ids).all(is_offered)
                        && !self.layouts(&staying).is_empty();
                }
                expectation.request = new;
                expectation.before = Some(own.view.clone());
            }
            Body::Pair(_) | Body::Write(_) => {}
        }
        expectation
    }

    /// Rule 14: text for a tenant names no other's reservation, unless that ends at its own port.
    pub fn check_secrets(&self, reader: &str, text: &str) -> Verdict {
        let foreign = self
            .clients
            .reservations
            .values()
            .map(|watched| &watched.view)
            .filter(|view| view.owner != reader && !view.id.is_empty())
            .filter(|view| !is_ethernet(terms(view)) || owner_of(&terms(view).to_port) != reader);
        require!(
            14,
            foreign.clone().all(|view| !text.contains(&view.id)),
            "{reader} is told: {text}"
        );
        Ok(())
    }

    /// Rule 3: each obstacle that a text names in the present tense is there now.
    pub fn check_causes(&self, text: &str) -> Verdict {
        for clause in text.split([';', ',']).map(str::trim) {
            let words: Vec<_> = clause.split(' ').collect();
            let fault =
                |id: &str| id.parse().ok().and_then(|id| self.cluster.state.health().fault(&id));
            let is_true = match words[..] {
                ["pathlet", id, "is", "down"] => fault(id) == Some(Fault::Down),
                ["pathlet", id, "loses", "packets"] => fault(id) == Some(Fault::Lossy),
                ["pathlet", id, "drops", ..] => fault(id) == Some(Fault::DropsFullSize),
                ["pathlet", id, "has", "a", "hand-off", ..] => fault(id) == Some(Fault::BadHandoff),
                ["the", "switch", "of", _, "is", "down"] => false,
                [.., "at", ixp, "is", "closed:", _, _, _, _] => {
                    self.truth.closed_ports.iter().any(|((at, _), from)| at == ixp && *from == 0)
                }
                [.., "at", ixp, "is", "closed", "to", "an", "MTU", "over", bytes, _, _, _, _] => {
                    let mut closed = self.truth.closed_ports.iter();
                    closed.any(|((at, _), from)| {
                        at == ixp && bytes == format!("{}:", from.wrapping_sub(1))
                    })
                }
                ["pathlet", id, "has", "slowed", ..] => matches!(fault(id), Some(Fault::Slow(_))),
                ["pathlet", id, "is", "a" | "no", "tunnel"] | ["pathlet", id, "joins", ..] => {
                    self.truth.pathlets.get(id).is_some_and(|it| !self.truth.is_joined(it))
                }
                ["pathlet", id, "is", "on", "offer", ..] => {
                    self.truth.pathlets.get(id).is_some_and(|it| it.end_unix_us.is_some())
                }
                _ if clause.contains("has maintenance") => {
                    let ends = self
                        .truth
                        .maintenance
                        .values()
                        .map(|work| cxp_topology::Timestamp::from_micros(work.end_unix_us));
                    ends.into_iter().any(|end| clause.ends_with(&end.to_string()))
                }
                _ => !clause.contains("still waiting for anchors") && !clause.contains("gave up"),
            };
            require!(3, is_true, "this is not so: {clause}");
        }
        Ok(())
    }

    pub fn hear_answer(&mut self, number: usize, answer: Result<Answer, Rejection>) -> Verdict {
        let Some((order, expectation)) = self.clients.pending.remove(&number) else {
            return Ok(());
        };
        let text = match &answer {
            Ok(Answer::Done(_) | Answer::Moved(_)) => String::new(),
            Ok(Answer::Refused(refusal)) => refusal.to_string(),
            Ok(Answer::Quoted(response)) => response.refusal.clone().unwrap_or_default().reason,
            Err(rejection) => rejection.to_string(),
        };
        self.note(format_args!("step {number} is answered: {text}"));
        // A stranger is only told the id that it has named itself.
        if !matches!(answer, Err(Rejection::NotFound(_))) {
            self.check_secrets(&order.caller, &text)?;
        }
        let is_undisturbed = |it: &Expectation| {
            !self.is_disturbed && it.faults == self.cluster.state.health().faults().count()
        };
        let Some(expected) = expectation.filter(is_undisturbed) else { return Ok(()) };
        if let Body::Pair(_) = order.body {
            return self.check_pair(number, matches!(answer, Ok(Answer::Done(_))));
        }
        require!(
            13,
            !expected.is_barred || answer.is_err(),
            "step {number} is outside its caller's rights, and is answered {answer:?}"
        );
        let best = expected
            .layouts
            .iter()
            .filter(|totals| is_affordable(&expected.request, totals))
            .min_by_key(|totals| rank(&expected.request, totals));
        let rule = if expected.before.is_some() { 6 } else { 3 };
        let is_exact = !self.clients.has_time_passed;
        match answer {
            Err(Rejection::Taken(taken))
                if (taken.field.ends_with("_port") || taken.field == "name") && is_exact =>
            {
                let is_write = matches!(order.body, Body::Write(_));
                require!(rule, expected.is_barred || is_write, "step {number} is rejected: {text}");
            }
            Err(Rejection::Invalid(_) | Rejection::Taken(_)) => {}
            Err(_) if matches!(order.body, Body::Write(_)) || expected.is_barred || !is_exact => {}
            Err(rejection) => {
                require!(
                    rule,
                    expected.before.is_some_and(|view| !is_open(&view)),
                    "step {number} is rejected: {rejection}"
                );
            }
            Ok(Answer::Refused(refusal)) => {
                require!(
                    6,
                    !expected.asks_no_more,
                    "step {number} asks for no more, and is refused: {text}"
                );
                if is_exact {
                    require!(
                        6,
                        !expected.can_stay,
                        "step {number} could stay on its legs, and is refused: {text}"
                    );
                    require!(
                        rule,
                        best.is_none(),
                        "step {number} is refused, though there is {best:?}: {text}"
                    );
                    self.check_refusal(&cxp_engine::view::refusal(&refusal), &expected)?;
                }
            }
            Ok(Answer::Quoted(response)) if is_exact => self.check_quotes(&response, &expected)?,
            Ok(Answer::Done(_)) if matches!(order.body, Body::Request(_)) => {
                self.check_admission(number, if is_exact { best } else { None })?
            }
            Ok(_) => self.check_change(&expected)?,
        }
        Ok(())
    }

    fn check_refusal(&self, refusal: &v1::Refusal, expected: &Expectation) -> Verdict {
        let v1::Refusal { reason, .. } = refusal;
        self.check_causes(reason)?;
        if expected.before.is_some() {
            return Ok(());
        }
        let request = &expected.request;
        let optimistic = |request: &v1::PathRequest| {
            self.layouts(&Question { ignores_claims: true, ..Question::new(request) })
        };
        self.check_mtu_as_cause(refusal, request)?;
        if reason.contains("budget") {
            require!(
                3,
                !optimistic(request).is_empty(),
                "with no budget it would not fit either: {reason}"
            );
            return Ok(());
        }
        require!(3, expected.layouts.is_empty(), "it is the budget that refuses it: {reason}");
        let has_obstacle = !self
            .layouts(&Question { ignores_obstacles: true, ..Question::new(request) })
            .is_empty();
        let names_one = [
            "is down",
            "has slowed",
            "on offer only",
            "has maintenance",
            "the switch of",
            "loses packets",
            "drops packets",
            "has a hand-off",
            "is closed",
            "has less than",
            "tunnel, and the anchor of",
            "joins a software switch",
        ]
        .iter()
        .any(|words| reason.contains(words));
        require!(
            3,
            names_one || !has_obstacle || !optimistic(request).is_empty(),
            "the cause is hidden: {reason}"
        );
        let length = request.end_unix_us.map(|end| end - request.start_unix_us.unwrap_or(self.now));
        let alternatives = [
            refusal.fastest_latency_us.map(|micros| with_bounds_of_at_least(request, micros)),
            refusal
                .widest_bandwidth_kbps
                .map(|bandwidth_kbps| v1::PathRequest { bandwidth_kbps, ..request.clone() }),
            refusal
                .fewest_hops
                .map(|hops| v1::PathRequest { max_hops: Some(hops), ..request.clone() }),
            refusal.earliest_start_unix_us.map(|start| v1::PathRequest {
                start_unix_us: Some(start),
                end_unix_us: length.map(|length| start + length),
                ..request.clone()
            }),
        ];
        require!(
            3,
            alternatives.iter().flatten().all(|alternative| !optimistic(alternative).is_empty()),
            "an alternative would not fit: {reason}"
        );
        Ok(())
    }

    /// Rule 3: a refusal names the MTU if a smaller one would fit, and the largest that would.
    fn check_mtu_as_cause(&self, refusal: &v1::Refusal, request: &v1::PathRequest) -> Verdict {
        let v1::Refusal { reason, largest_mtu, .. } = refusal;
        let asked = mtu(request.mtu);
        let offered =
            self.truth.pathlets.values().map(|pathlet| inner_mtu(pathlet) - overhead(request));
        let smaller: BTreeSet<_> = offered.filter(|bytes| *bytes < asked).collect();
        let fits = |bytes, ignores_claims| {
            let relaxed = v1::PathRequest { mtu: Some(bytes), ..request.clone() };
            let layouts = self.layouts(&Question { ignores_claims, ..Question::new(&relaxed) });
            layouts.iter().any(|totals| is_affordable(request, totals))
        };
        let is_named = reason.contains(&format!("with an MTU of {asked}"));
        require!(3, !is_named || !smaller.is_empty(), "every pathlet has its MTU: {reason}");
        require!(
            3,
            largest_mtu.is_none_or(|bytes| is_named && fits(bytes, true)),
            "an MTU of {largest_mtu:?} would not fit: {reason}"
        );
        let largest = smaller.into_iter().rev().find(|bytes| fits(*bytes, false));
        // A port that is too narrow is named with its own MTU.
        let has_narrow_port =
            self.truth.closed_ports.values().any(|from| (1..=asked).contains(from));
        require!(
            3,
            largest <= *largest_mtu || has_narrow_port,
            "an MTU of {largest:?} would fit: {reason}"
        );
        Ok(())
    }

    fn check_quotes(&self, response: &v1::QuotePathResponse, expected: &Expectation) -> Verdict {
        let quoted: Vec<_> = response
            .quotes
            .iter()
            .map(|quote| (quote.price_micros, quote.leg.clone().unwrap_or_default().latency_us))
            .collect();
        for totals in
            expected.layouts.iter().filter(|totals| is_affordable(&expected.request, totals))
        {
            let is_matched = quoted
                .iter()
                .any(|(price, latency)| *price <= totals.price && *latency <= totals.latency);
            require!(
                3,
                is_matched && !response.approximate,
                "the quotes {quoted:?} leave out {totals:?}"
            );
        }
        response.refusal.as_ref().map_or(Ok(()), |refusal| self.check_refusal(refusal, expected))
    }

    fn check_admission(&self, number: usize, best: Option<&Totals>) -> Verdict {
        let view = &self.clients.reservations[&number].view;
        let request = terms(view);
        if view.state() == ReservationState::Waiting {
            require!(3, best.is_none(), "#{number} waits, though there is {best:?}");
            return Ok(());
        }
        let crossed = copies(view.legs.iter());
        let price: u64 = crossed
            .iter()
            .map(|id| crate::truth::rate(&self.truth.pathlets[*id]) * kbps_per_leg(request) / 1000)
            .sum();
        let price = price + self.truth.access_price(view, |terms| terms.rate);
        require!(
            9,
            view.price_micros == Some(price),
            "#{number} costs {:?}, and its legs {price}",
            view.price_micros
        );
        let totals = Totals {
            hops: crossed.len(),
            price,
            latency: view.legs.iter().map(|leg| leg.latency_us).sum(),
        };
        require!(9, !self.overlaps(view), "#{number} starts out not diverse");
        require!(9, is_affordable(request, &totals), "#{number} is over its budget");
        require!(
            9,
            best.is_none_or(|best| rank(request, &totals) <= rank(request, best)),
            "#{number} has {totals:?}, though there is {best:?}"
        );
        require!(
            0,
            (is_flow(request) || is_ethernet(request))
                == view.legs.iter().all(|leg| leg.ingress_label.is_none()),
            "#{number} has the wrong hand-off"
        );
        Ok(())
    }

    fn check_change(&self, expected: &Expectation) -> Verdict {
        let Some(before) = &expected.before else { return Ok(()) };
        let step = step_of(before.id.parse().expect("an id"));
        let after = &self.clients.reservations[&step].view;
        let has_risen = before.price_micros.is_some() && after.price_micros > before.price_micros;
        require!(
            10,
            !(has_risen && expected.asks_no_more),
            "#{step} asks for less, and costs {:?} after {:?}",
            after.price_micros,
            before.price_micros
        );
        require!(
            9,
            terms(after).budget_micros.is_none_or(|budget| after.price_micros <= Some(budget)),
            "#{step} costs more than its budget"
        );
        Ok(())
    }
}
