//! Chooses paths against the applied state plus the decisions of the batch being put together.

use cxp_stitching::{Demand, Path, Refusal, Sampler};
use cxp_topology::{Bandwidth, Gate, PathRequest, PathletKey, Timestamp, Window};
use uuid::Uuid;

use super::job::{Answer, Decision, Task};
use crate::state::{Direction, Rejection, Reservation, Serial, Slot, State, slots};
use crate::stored::command::Kind;
use crate::stored::{Abandon, Admit, Placement, Receipt, Reroute};

type Booking = (PathletKey, Bandwidth, Window);

/// Books its decisions on trial, and undoes them when dropped. Only the log changes the state.
pub struct Draft<'a> {
    state: &'a mut State,
    sampler: &'a mut Sampler,
    now: Timestamp,
    booked: Vec<Booking>,
}

/// A slot to find a path for.
struct Need {
    slot: Slot,
    demand: Demand,
    /// What the slot already holds, which its new path may use again.
    held: Vec<Booking>,
    /// The path that it is on, which is best if it still does.
    present: Option<Path>,
    /// Where its client sends today. Another ingress means a change in the client's own network.
    ingress: Option<Gate>,
}

impl<'a> Draft<'a> {
    pub fn new(state: &'a mut State, sampler: &'a mut Sampler, now: Timestamp) -> Self {
        Self { state, sampler, now, booked: Vec::new() }
    }

    pub fn state(&self) -> &State {
        self.state
    }

    pub fn decide(&mut self, task: &Task) -> Result<Decision, Rejection> {
        let decided = match task {
            Task::Write(command) => return Ok(Decision::Propose(command.clone())),
            Task::Settle => return Ok(Decision::Answer(Answer::Done(Receipt::default()))),
            Task::Admit(request) => {
                self.state.check_request(request, self.now)?;
                let needs = self.needs(request, slots(request), None)?;
                self.place_all(request, needs).map(|placements| {
                    let (id, request) = (Uuid::new_v4().into(), Some((&**request).into()));
                    Kind::Admit(Admit { id, request, placements })
                })
            }
            Task::Modify(change) => {
                let held =
                    self.state.find_open(Uuid::from_slice(&change.id).unwrap_or_default())?;
                let request = change.amend(held.request.clone())?;
                let needs = self.needs(&request, slots(&request), Some(held))?;
                let placed = self.place_all(&request, needs);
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
        let (id, request) = (held.id.into(), held.request.clone());
        let first_try = held.failure.as_ref()?.refusal.is_none();
        let mut needs = match self.needs(&request, held.vacant_slots(), Some(held)) {
            Ok(needs) => needs,
            Err(why) => {
                return first_try.then(|| Kind::Abandon(Abandon { id, refusal: why.to_string() }));
            }
        };
        match self.try_in_any_order(&request, &mut needs) {
            Ok(placements) => Some(Kind::Reroute(Reroute { id, placements, ..Reroute::default() })),
            Err(stuck) => first_try.then(|| {
                Kind::Abandon(Abandon {
                    id,
                    refusal: self.explain(&request, &needs, stuck).to_string(),
                })
            }),
        }
    }

    fn needs(
        &self,
        request: &PathRequest,
        slots: impl Iterator<Item = Slot>,
        held: Option<&Reservation>,
    ) -> Result<Vec<Need>, Rejection> {
        let topology = self.state.topology();
        let need = |slot: Slot| {
            let forward = Demand::resolve(topology, request)?;
            let demand =
                if slot.direction == Direction::Reverse { forward.reversed() } else { forward };
            let holdings = held.into_iter().flat_map(|held| held.holdings(slot));
            let holdings = holdings
                .filter_map(|(id, rate)| Some((topology.pathlet_key(id)?, rate, request.window)));
            let latest = held.and_then(|held| held.legs.iter().rfind(|leg| leg.slot == slot));
            let target = held.and_then(|held| held.target(slot));
            Ok(Need {
                slot,
                held: holdings.collect(),
                present: target.and_then(|leg| self.state.path_of(&leg.route, &demand)),
                ingress: latest
                    .and_then(|leg| self.state.gate_of(&leg.route.ingress, &demand.sources)),
                demand,
            })
        };
        slots.map(need).collect()
    }

    fn place_all(
        &mut self,
        request: &PathRequest,
        mut needs: Vec<Need>,
    ) -> Result<Vec<Placement>, Refusal> {
        self.try_in_any_order(request, &mut needs)
            .map_err(|stuck| self.explain(request, &needs, stuck))
    }

    /// The two directions can compete for a pathlet, so each gets a turn to choose first.
    fn try_in_any_order(
        &mut self,
        request: &PathRequest,
        needs: &mut [Need],
    ) -> Result<Vec<Placement>, usize> {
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
        let (mark, mut placements) = (self.booked.len(), Vec::new());
        for (index, need) in needs.iter().enumerate() {
            let Some(path) = self.crediting(need, |draft| draft.choose(need)) else {
                self.undo(mark);
                return Err(index);
            };
            for &key in &path.pathlets {
                let held = need.held.iter().find(|held| held.0 == key).map(|held| held.1);
                let more = need.demand.bandwidth.saturating_sub(held.unwrap_or_default());
                self.state.network_mut().book(&[key], more, need.demand.window);
                self.booked.push((key, more, need.demand.window));
            }
            placements.push(
                self.state.route_of(&path, request, need.slot.direction).placement(need.slot),
            );
        }
        Ok(placements)
    }

    fn explain(&mut self, request: &PathRequest, needs: &[Need], stuck: usize) -> Refusal {
        let mark = self.booked.len();
        _ = self.try_in_order(request, &needs[..stuck]);
        let need = &needs[stuck];
        let refusal =
            self.crediting(need, |draft| Refusal::of(draft.state.network(), &need.demand));
        self.undo(mark);
        if need.slot.direction == Direction::Reverse { refusal.on_the_way_back() } else { refusal }
    }

    fn choose(&mut self, need: &Need) -> Option<Path> {
        let (network, demand) = (self.state.network(), &need.demand);
        let staying = need.present.clone().filter(|path| path.suits(network, demand));
        staying
            .or_else(|| {
                let sources = vec![need.ingress.filter(|_| demand.sources.len() > 1)?];
                self.sampler.find(network, &Demand { sources, ..demand.clone() })
            })
            .or_else(|| self.sampler.find(network, demand))
    }

    /// Runs `work` as if the slot held nothing.
    fn crediting<T>(&mut self, need: &Need, work: impl FnOnce(&mut Self) -> T) -> T {
        for &(key, bandwidth, window) in &need.held {
            self.state.network_mut().release(&[key], bandwidth, window);
        }
        let result = work(self);
        for &(key, bandwidth, window) in &need.held {
            self.state.network_mut().book(&[key], bandwidth, window);
        }
        result
    }

    fn undo(&mut self, mark: usize) {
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
