//! Chooses paths against the applied state plus the decisions of the batch being put together.

mod foresight;
mod tree;

use std::collections::BTreeSet;

use cxp_engine::state::{Booking, Rejection, Reservation, Serial, State, directions};
use cxp_engine::stored::command::Kind;
use cxp_engine::stored::{Abandon, Admit, Placement, Receipt, Reroute};
use cxp_stitching::{Demand, Network, Refusal, Sampler};
use cxp_topology::{Invalid, Money, PathRequest, PathletKey, Protection, Timestamp, Window};
use uuid::Uuid;

use super::job::{Answer, Decision, Task};
use super::need::Need;

enum Lack {
    /// For the need with this index.
    Path(usize),
    /// What the paths found would cost.
    Money(Money),
}

/// Books its decisions on trial, and undoes them when dropped. Only the log changes the state.
pub struct Draft<'a> {
    state: &'a mut State,
    sampler: &'a mut Sampler,
    now: Timestamp,
    booked: Vec<Booking>,
    /// The reservations that this batch repairs or moves.
    touched: BTreeSet<Serial>,
}

impl<'a> Draft<'a> {
    pub fn new(state: &'a mut State, sampler: &'a mut Sampler, now: Timestamp) -> Self {
        Self { state, sampler, now, booked: Vec::new(), touched: BTreeSet::new() }
    }

    pub fn state(&self) -> &State {
        self.state
    }

    /// With `may_make_room`, a request that others are in the way of is not yet refused.
    pub fn decide(&mut self, task: &Task, may_make_room: bool) -> Result<Decision, Rejection> {
        let decided = match task {
            Task::Write(command) => return Ok(Decision::Propose(command.clone())),
            Task::Settle => return Ok(Decision::Answer(Answer::Done(Receipt::default()))),
            Task::Rehearse(work) => return Ok(Decision::Answer(Answer::Done(self.rehearse(work)))),
            Task::Admit(request) => {
                self.state.check_request(request, self.now)?;
                let mut needs = self.needs(request, None)?;
                let admit = |placements, refusal| {
                    let (id, request) = (Uuid::new_v4().into(), Some((&**request).into()));
                    Kind::Admit(Admit { id, request, placements, refusal })
                };
                match self.try_within_budget(request, &mut needs) {
                    Ok(placements) => Ok(admit(placements, None)),
                    Err(Lack::Path(_))
                        if may_make_room
                            && request.protection == Protection::None
                            && !request.is_tree()
                            && self.would_fit_if_vacant(&needs) =>
                    {
                        return Ok(Decision::Crowded);
                    }
                    Err(lack) => match self.explain_lack(request, &needs, lack) {
                        refusal if request.max_wait.is_some() => {
                            Ok(admit(Vec::new(), Some(refusal.to_string())))
                        }
                        mut refusal => {
                            refusal.earliest_start = self.earliest_start(request);
                            Err(refusal)
                        }
                    },
                }
            }
            Task::Modify(change) => {
                let held = self
                    .state
                    .reservations()
                    .find_open(Uuid::from_slice(&change.id).unwrap_or_default())?;
                let request = self.state.amended(held, change, self.now)?;
                let mut needs = self.needs(&request, Some(held))?;
                if request.is_tree() && held.has_had_a_path() && !change.concerns_every_leg() {
                    needs.retain(|need| {
                        need.direction.receiver(&request) != need.direction.receiver(&held.request)
                    });
                }
                let placed = self.try_in_any_order(&request, &mut needs);
                let placed = placed.map_err(|stuck| self.explain(&request, &needs, stuck));
                placed.map(|placements| Kind::Reroute(Reroute { placements, ..change.clone() }))
            }
        };
        Ok(match decided {
            Ok(command) => Decision::Propose(command.into()),
            Err(refusal) => Decision::Answer(Answer::Refused(refusal)),
        })
    }

    /// New legs for a reservation's vacant slots, or the news that there are none, if it is news.
    pub fn repair(&mut self, serial: Serial) -> Option<Kind> {
        let held = self.state.reservation(serial)?;
        let (id, request, is_new) =
            (held.id.into(), held.request.clone(), held.waits_until().is_some());
        let first_try = held.failure.as_ref()?.refusal.is_none();
        let lacking = directions(&request)
            .filter(|&way| held.vacant_slots().any(|slot| slot.direction == way));
        let needs =
            lacking.map(|way| Need::new(self.state, &request, way, Some(held), !is_new)).collect();
        let mut needs: Vec<Need> = match needs {
            Ok(needs) => needs,
            Err(why) => {
                return first_try.then_some(Kind::Abandon(Abandon { id, refusal: why.problem }));
            }
        };
        // A request from the queue gets everything or nothing. Otherwise each direction is a gain.
        let placements = match is_new {
            true => self.try_within_budget(&request, &mut needs).unwrap_or_default(),
            false if request.is_tree() => self.try_tree(&request, &needs).unwrap_or_default(),
            false => needs
                .chunks(1)
                .flat_map(|need| self.try_in_order(&request, need))
                .flatten()
                .collect(),
        };
        if placements.is_empty() {
            return first_try.then(|| {
                Kind::Abandon(Abandon {
                    id,
                    refusal: self.explain(&request, &needs, 0).to_string(),
                })
            });
        }
        self.touch(serial).then(|| Kind::Reroute(Reroute { id, placements, ..Reroute::default() }))
    }

    /// Notes that this batch changes a reservation, and says whether that is its first change.
    pub fn touch(&mut self, serial: Serial) -> bool {
        self.touched.insert(serial)
    }

    pub fn touched(&self) -> impl Iterator<Item = Serial> {
        self.touched.iter().copied()
    }

    /// Books pathlets on trial even if they are full, and says whether they had the room.
    pub fn claim<'k>(
        &mut self,
        pathlets: impl Iterator<Item = &'k PathletKey>,
        demand: &Demand,
    ) -> bool {
        let mut fits = true;
        for &key in pathlets {
            self.book((key, demand.bandwidth, demand.window));
            fits &= !self.state.network().is_overbooked(key, demand.window);
        }
        fits
    }

    /// Lends out the network, which `work` must leave as it was, beside the rest of the state.
    pub fn experiment<T>(&mut self, work: impl FnOnce(&State, &mut Network) -> T) -> T {
        let mut network = std::mem::take(self.state.network_mut());
        let result = work(self.state, &mut network);
        *self.state.network_mut() = network;
        result
    }

    /// A point that [`Self::undo`] can go back to.
    pub fn mark(&self) -> usize {
        self.booked.len()
    }

    fn book(&mut self, (key, bandwidth, window): Booking) {
        self.state.network_mut().book(&[key], bandwidth, window);
        self.booked.push((key, bandwidth, window));
    }

    /// Books what a demand needs of a pathlet on top of what its slot holds there.
    fn book_beyond(&mut self, key: PathletKey, demand: &Demand, held: &[Booking]) {
        let Demand { bandwidth, window, .. } = *demand;
        let (credit, until) = held
            .iter()
            .rfind(|held| held.0 == key)
            .map_or((Default::default(), window.end), |held| (held.1.min(bandwidth), held.2.end));
        self.book((key, bandwidth.saturating_sub(credit), window));
        if until < window.end {
            self.book((key, credit, Window { start: until, ..window }));
        }
    }

    fn would_fit_if_vacant(&self, needs: &[Need]) -> bool {
        needs
            .iter()
            .all(|need| Sampler::default().find(self.state.vacant(), &need.demand).is_some())
    }

    fn needs(
        &self,
        request: &PathRequest,
        held: Option<&Reservation>,
    ) -> Result<Vec<Need>, Invalid> {
        directions(request).map(|way| Need::new(self.state, request, way, held, false)).collect()
    }

    fn try_within_budget(
        &mut self,
        request: &PathRequest,
        needs: &mut [Need],
    ) -> Result<Vec<Placement>, Lack> {
        let mark = self.mark();
        let placements = self.try_in_any_order(request, needs).map_err(Lack::Path)?;
        let Some(budget) = request.budget else { return Ok(placements) };
        let price = self.state.offers().price_of(&placements, request);
        if price <= budget {
            return Ok(placements);
        }
        self.undo(mark);
        // Each direction may have spent on speed what the other needed.
        if needs.iter().any(|need| need.gamma > Some(Money::default())) {
            needs.iter_mut().for_each(|need| need.gamma = Some(Money::default()));
            return self.try_within_budget(request, needs);
        }
        Err(Lack::Money(price))
    }

    fn explain_lack(&mut self, request: &PathRequest, needs: &[Need], lack: Lack) -> Refusal {
        match lack {
            Lack::Path(stuck) => self.explain(request, needs, stuck),
            Lack::Money(price) if request.protection == Protection::None && !request.is_tree() => {
                Refusal::over_budget(price)
            }
            Lack::Money(price) => Refusal::because(format!(
                "the legs found cost {price} a month, over the budget; legs are not chosen by price"
            )),
        }
    }

    /// The two directions can compete for a pathlet, so each gets a turn to choose first.
    fn try_in_any_order(
        &mut self,
        request: &PathRequest,
        needs: &mut [Need],
    ) -> Result<Vec<Placement>, usize> {
        if request.is_tree() {
            return self.try_tree(request, needs);
        }
        match self.try_in_order(request, needs) {
            Err(stuck) if stuck > 0 => {
                needs.rotate_left(stuck);
                self.try_in_order(request, needs)
            }
            tried => tried,
        }
    }

    /// Books every need, or none of them and says which one found no path.
    fn try_in_order(
        &mut self,
        request: &PathRequest,
        needs: &[Need],
    ) -> Result<Vec<Placement>, usize> {
        let (mark, mut placements) = (self.mark(), Vec::new());
        for (index, need) in needs.iter().enumerate() {
            let chosen = match need.gamma {
                Some(gamma) => need.choose_by_price(self.state, gamma, request.budget),
                None => need.choose(self.state.network_mut(), self.sampler),
            };
            let Some(chosen) = chosen else {
                self.undo(mark);
                return Err(index);
            };
            for (opening, path) in chosen {
                for &key in &path.pathlets {
                    self.book_beyond(key, &need.demand, &opening.held);
                }
                placements.push(
                    self.state
                        .offers()
                        .route_of(&path, request, need.direction)
                        .placement(opening.slot),
                );
            }
        }
        Ok(placements)
    }

    fn explain(&mut self, request: &PathRequest, needs: &[Need], stuck: usize) -> Refusal {
        let mark = self.mark();
        if !request.is_tree() {
            _ = self.try_in_order(request, &needs[..stuck]);
        }
        let refusal =
            self.experiment(|state, network| needs[stuck].explain(request, state, network));
        self.undo(mark);
        refusal
    }

    pub fn undo(&mut self, mark: usize) {
        for (key, bandwidth, window) in self.booked.drain(mark..) {
            self.state.network_mut().release(&[key], bandwidth, window);
        }
    }
}

impl Drop for Draft<'_> {
    fn drop(&mut self) {
        self.undo(0);
    }
}
