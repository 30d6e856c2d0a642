//! Rounds and batches. Each is planned on a copy, and reaches the engine when the state has moved on.

use std::cell::Cell;
use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use cxp_engine::leader::{Answer, RequestBatch, Round, Situation, Task};
use cxp_engine::state::Rejection;
use cxp_topology::PathRequest;

use crate::client::{id_of, step_of};
use crate::cluster::Addressee;
use crate::history::Wish;
use crate::orders::{Body, Order, client_name};
use crate::report::{Verdict, require};
use crate::world::{Event, World};

/// The members of a batch go by its step's number plus a multiple of this.
const MEMBER_SPACING: usize = 50;

/// What a study has come to.
pub enum Planned {
    Round(Box<Round>),
    /// Each request by its number, with the task that books it if it was packed.
    Batch(Vec<(usize, Order, Option<Task>)>),
    Together(String, Vec<usize>, Task),
}

#[derive(Default)]
pub struct Studies {
    /// The round that the engine has, and the step in which it began if all was quiet then.
    round: Option<(Box<Round>, Option<u64>)>,
    began_alone: Option<u64>,
    /// The reservations of rounds since all was last quiet that move several. One may pay more for that.
    pub traded: BTreeSet<usize>,
    /// Since all was last quiet, a reservation that lacked legs has been given them.
    pub has_repaired: bool,
    /// A pathlet has been declared well since the last what-if.
    pub has_mended: bool,
    /// The members of each batch that has asked for all or nothing.
    together: Vec<Vec<usize>>,
}

/// A clock that goes by how often it is read, so that a seed always gives the same run.
pub fn countdown() -> impl Fn() -> Duration {
    let left = Cell::new(Duration::from_secs(2));
    move || left.replace(left.get().saturating_sub(Duration::from_micros(100)))
}

impl World {
    pub fn situation(&self) -> Option<Situation> {
        let anchors = &self.cluster.leader.as_ref()?.anchors;
        Some(Situation::new(&self.cluster.state, anchors, &self.cluster.settings, self.time()))
    }

    fn deliver(&mut self, planned: Planned) {
        let at = self.now + self.delay();
        self.schedule(at, Event::Planned(self.cluster.term, planned.into()));
    }

    pub fn begin_round(&mut self) {
        let Some((situation, leader)) = self.situation().zip(self.cluster.leader.as_mut()) else {
            return;
        };
        let round = Round::plan(situation, &mut leader.round_memory);
        self.studies.began_alone = self.is_quiet.then_some(self.tally.steps);
        self.count("round", |_, _| true);
        self.deliver(Planned::Round(round.into()));
    }

    pub fn begin_batch(&mut self, number: usize, wishes: &[Wish], all_or_nothing: bool) {
        let Some(situation) = self.situation() else { return };
        let caller = client_name(wishes[0].client);
        let mut orders = Vec::new();
        let mut requests = Vec::new();
        for (number, wish) in (number..).step_by(MEMBER_SPACING).zip(wishes) {
            let wire = self.request(wish);
            if let Ok(request) = PathRequest::try_from(&wire) {
                requests.push((id_of(number), request));
                orders.push((number, Order { caller: caller.clone(), body: Body::Request(wire) }));
            }
        }
        let identity = caller.parse().expect("an identity");
        let batch = RequestBatch { caller: Some(&identity), requests: &requests };
        if !all_or_nothing {
            let mut tasks: BTreeMap<_, _> =
                batch.pack(situation, &countdown()).tasks.into_iter().collect();
            let member = |(index, (number, order))| (number, order, tasks.remove(&index));
            self.deliver(Planned::Batch(orders.into_iter().enumerate().map(member).collect()));
        } else if let Ok(task) = batch.pack_all(situation, &countdown())
            && !orders.is_empty()
        {
            let members = orders.into_iter().map(|(number, _)| number).collect();
            self.deliver(Planned::Together(caller, members, task));
        }
    }

    /// As the controller does, a batch gives each request a key of its own.
    pub fn hand_in(&mut self, planned: Planned) {
        match planned {
            Planned::Round(round) => {
                let Some(task) = round.task() else { return };
                let moved: BTreeSet<_> =
                    round.report(None).moves.iter().map(|it| it.reservation_id.clone()).collect();
                if moved.len() > 1 {
                    self.studies
                        .traded
                        .extend(moved.iter().map(|id| step_of(id.parse().expect("an id"))));
                }
                self.studies.round = Some((round, self.studies.began_alone));
                self.submit(None, None, task, Addressee::Round);
            }
            Planned::Batch(members) => {
                for (number, order, task) in members {
                    let caller = order.caller.clone();
                    self.clients.pending.insert(number, (order, None));
                    match task {
                        Some(task) => self.submit(
                            Some(&caller),
                            Some(format!("{caller}\0{number}")),
                            task,
                            Addressee::Packed(number),
                        ),
                        None => self.call(number),
                    }
                }
            }
            Planned::Together(caller, members, task) => {
                self.studies.together.push(members);
                self.submit(Some(&caller), None, task, Addressee::NoOne);
            }
        }
    }

    pub fn hear_of_packed(&mut self, number: usize, answer: Result<Answer, Rejection>) -> Verdict {
        if answer.is_err() {
            self.call(number);
            return Ok(());
        }
        self.count("batch", |_, _| true);
        self.hear_answer(number, answer)
    }

    /// With nothing else going on, a round does all that its dry run shows, and does not raise the payout.
    pub fn hear_of_round(&mut self, answer: Result<Answer, Rejection>) -> Verdict {
        let (Some((round, began_alone)), Ok(Answer::Moved(made))) =
            (self.studies.round.take(), answer)
        else {
            return Ok(());
        };
        let [planned, real] = [None, Some(&made[..])].map(|made| round.report(made));
        self.tally.moves += u64::from(real.moved);
        if began_alone != Some(self.tally.steps)
            || self.is_disturbed
            || self.clients.has_other_timer
        {
            return Ok(());
        }
        require!(
            5,
            real.moved as usize == planned.moves.iter().filter(|it| !it.had_no_path).count(),
            "a round makes {made:?} of {:?}",
            planned.moves
        );
        require!(
            5,
            (planned.unrestored, planned.waiting) == (real.unrestored, real.waiting),
            "a round gains {real:?}"
        );
        Ok(())
    }

    pub fn check_batches(&self) -> Verdict {
        for members in &self.studies.together {
            let booked =
                members.iter().filter(|it| self.clients.reservations.contains_key(it)).count();
            require!(
                1,
                booked == 0 || booked == members.len(),
                "only {booked} of {members:?} are booked"
            );
        }
        Ok(())
    }
}
