//! Asks what something would do, then does it, and compares.

use std::collections::BTreeMap;

use cxp_engine::leader::{Refusals, Task, rank_failures, what_if};
use cxp_engine::state::{ExchangeFault, Fault};
use cxp_engine::stored::AddPathlets;
use cxp_engine::stored::command::Kind;
use cxp_proto::v1::loss::Subject;
use cxp_proto::v1::{self, ReservationState};

use crate::ailments::Ailment;
use crate::client::{carries, step_of, terms, window};
use crate::cluster::Addressee;
use crate::history::Supposition;
use crate::report::{Verdict, Violation, require};
use crate::studies::countdown;
use crate::truth::{Impairment, SECOND};
use crate::world::{World, exchange_index};

/// By then all repairs have ended, and a dead exchange is still dead.
const SETTLING_TIME: i64 = 8 * SECOND;

/// By step, the state of each open reservation, and its legs as the ingress and the pathlets.
type Picture = BTreeMap<usize, (ReservationState, Vec<(String, Vec<String>)>)>;

fn add_to(picture: &mut Picture, view: &v1::Reservation) {
    let mut legs: Vec<_> =
        view.legs.iter().map(|it| (it.ingress_ixp.clone(), it.pathlet_ids.clone())).collect();
    legs.sort();
    picture.insert(step_of(view.id.parse().expect("an id")), (view.state(), legs));
}

impl World {
    fn picture(&self) -> Picture {
        let mut picture = Picture::new();
        self.clients.open().for_each(|(_, watched)| add_to(&mut picture, &watched.view));
        picture
    }

    /// Nothing is to happen but what is asked about, and the controller knows of every fault.
    fn can_be_foreseen(&self) -> bool {
        let state = &self.cluster.state;
        let is_soon = |time: i64| (self.now..self.now + 3 * SETTLING_TIME).contains(&time);
        self.is_quiet
            && state.next_event().is_none_or(|due| !is_soon(due.micros()))
            && self.clients.open().all(|(_, it)| !is_soon(window(terms(&it.view)).0))
            && self.truth.impaired.is_empty()
            && self.truth.bad_ports.is_empty()
            && state.health().is_sound()
            && self.truth.maintenance.values().all(|work| crate::truth::start_of(work) > self.now)
            && self.anchors.iter().all(|anchor| anchor.ailment.is_none() && !anchor.is_full)
    }

    pub fn foresee(&mut self, number: usize, supposition: &Supposition) -> Verdict {
        let Some(situation) = self.situation().filter(|_| self.can_be_foreseen()) else {
            return Ok(());
        };
        let Some(question) = self.question(number, supposition) else { return Ok(()) };
        let before = self.cluster.state.encode();
        let answer = what_if(situation.clone(), &question, &Refusals::default(), &countdown());
        let answer =
            answer.map_err(|it| Violation { rule: 3, what: format!("what-if fails: {it}") })?;
        require!(0, before == self.cluster.state.encode(), "what-if has changed the state");
        if self.clients.open().all(|(_, it)| it.view.state() != ReservationState::Waiting) {
            let failures = rank_failures(situation, 0, &countdown()).unwrap_or_default().failures;
            let ranked =
                failures.into_iter().find(|it| it.loss.as_ref() == question.losses.first());
            require!(
                3,
                ranked.as_ref().is_none_or(|it| it.harm == answer.harm),
                "{ranked:?} alone does {:?}",
                answer.harm
            );
        }

        let mut foreseen = self.picture();
        let views: Vec<_> =
            answer.effects.into_iter().filter_map(|effect| effect.reservation).collect();
        views.iter().for_each(|view| add_to(&mut foreseen, view));
        self.count("what-if", |_, _| true);
        self.tally.foreseen += views.len() as u64;
        self.studies.has_mended = false;
        self.bring_about(question);
        self.is_quiet = false;
        self.start_probing();
        self.run_until(self.now + SETTLING_TIME)?;
        // With no probe across it, no one can tell that a switch that could outlive its agent is dead.
        let is_in_doubt =
            self.cluster.state.health().exchanges_with(ExchangeFault::Unknown).next().is_some();
        // And a verdict that has not come from probes may be overturned by those from before the cut.
        if is_in_doubt || self.studies.has_mended {
            return Ok(());
        }
        let real = self.picture();
        self.truth.impaired.clear();
        for (step, foreseen) in &foreseen {
            require!(
                3,
                real.get(step) == Some(foreseen),
                "#{step} is {:?}, and what-if has said {foreseen:?}",
                real.get(step)
            );
        }
        Ok(())
    }

    fn question(&self, number: usize, supposition: &Supposition) -> Option<v1::WhatIfRequest> {
        let subject = match supposition {
            Supposition::Offer(offer) => {
                let pathlet = self.pathlet(format!("n{number}"), offer);
                let removed = &self.truth.removed;
                if removed.contains(&pathlet.from_ixp) || removed.contains(&pathlet.to_ixp) {
                    return None;
                }
                return Some(v1::WhatIfRequest { losses: Vec::new(), new_pathlets: vec![pathlet] });
            }
            Supposition::Cut(pick) => Subject::PathletId(self.picked(*pick)?.id),
            Supposition::CutDuct(pick) => {
                Subject::RiskGroup(self.picked(*pick)?.risk_groups.pop()?)
            }
            Supposition::LostIsp(pick) => Subject::Asn(self.picked(*pick)?.asn),
            Supposition::DeadExchange(pick) => Subject::Ixp(self.picked(*pick)?.to_ixp),
        };
        Some(v1::WhatIfRequest {
            losses: vec![v1::Loss { subject: Some(subject) }],
            new_pathlets: Vec::new(),
        })
    }

    fn bring_about(&mut self, question: v1::WhatIfRequest) {
        let Some(subject) = question.losses.into_iter().find_map(|loss| loss.subject) else {
            let offer = Kind::AddPathlets(AddPathlets { pathlets: question.new_pathlets });
            return self.submit(None, None, Task::Write(offer.into()), Addressee::NoOne);
        };
        self.is_disturbed = true;
        let is_lost = |pathlet: &&v1::Pathlet| match &subject {
            Subject::PathletId(id) => pathlet.id == *id,
            Subject::RiskGroup(group) => pathlet.risk_groups.contains(group),
            Subject::Asn(asn) => pathlet.asn == *asn,
            Subject::Ixp(_) => false,
        };
        let cut: Vec<_> =
            self.truth.pathlets.values().filter(is_lost).map(|it| it.id.clone()).collect();
        let carrying = self.clients.open().filter(|(_, it)| carries(&it.view));
        let mut probed =
            carrying.flat_map(|(_, it)| &it.view.legs).flat_map(|leg| &leg.pathlet_ids);
        // Probes would find several cuts one by one, and an idle pathlet's only once it was used.
        let is_left_to_probes = cut.len() == 1 && probed.any(|id| *id == cut[0]);
        drop(probed);
        for id in cut {
            self.truth.impair(&id, Impairment::Cut);
            if !is_left_to_probes {
                let verdict =
                    Kind::SetHealth(Fault::command(Some(Fault::Down), &id.parse().expect("an id")));
                self.submit(None, None, Task::Write(verdict.into()), Addressee::NoOne);
            }
        }
        if let Subject::Ixp(name) = subject {
            self.afflict(exchange_index(&name), Ailment::Dead, (SETTLING_TIME / 1000) as u64 + 100);
            self.routers.had_accident = true;
        }
    }
}
