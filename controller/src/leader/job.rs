//! What the services ask of the sequencer.

use std::sync::Arc;

use cxp_engine::state::{Maintenance, Rejection, State};
use cxp_engine::stored::command::Kind;
use cxp_engine::stored::{IdempotencyKey, Receipt, Reroute};
use cxp_proto::Identity;
use cxp_stitching::Refusal;
use cxp_topology::{PathRequest, Timestamp};
use tokio::sync::oneshot;
use uuid::Uuid;

#[derive(Debug)]
pub enum Task {
    /// A command that needs no decision.
    Write(Box<Kind>),
    Admit(Box<PathRequest>),
    /// New terms, for which the placements are yet to be chosen.
    Modify(Reroute),
    /// Finds who could make way for this maintenance, and changes nothing.
    Rehearse(Box<Maintenance>),
    /// Changes nothing, and is answered after every displaced reservation has had a repair.
    Settle,
}

#[derive(Debug)]
pub enum Answer {
    Done(Receipt),
    Refused(Refusal),
}

/// Who asks. The default is the controller itself.
#[derive(Default)]
pub struct Asker {
    pub actor: Option<Identity>,
    pub request_id: Option<Arc<str>>,
}

pub(super) struct Job {
    pub asker: Asker,
    pub idempotency: Option<IdempotencyKey>,
    pub task: Task,
    pub reply: oneshot::Sender<Result<Answer, Rejection>>,
    /// How often its decision has gone stale.
    pub attempts: u32,
    /// The search for room has been made, so a lack of paths is now final.
    pub had_its_search: bool,
}

/// What the leader makes of a task.
pub enum Decision {
    Propose(Box<Kind>),
    Answer(Answer),
    /// There is no path now, but there would be if the network were empty.
    Crowded,
}

impl Job {
    /// The state machine checks these too. Here they keep a refusal from telling what it should not.
    pub fn check_rights(&self, state: &State, now: Timestamp) -> Result<(), Rejection> {
        match &self.task {
            Task::Admit(request) => {
                state.grants().check_steering(self.asker.actor.as_ref(), request)?;
                state.grants().check_advance(self.asker.actor.as_ref(), request, now)
            }
            Task::Modify(change) => state
                .reservations()
                .find_for(
                    self.asker.actor.as_ref(),
                    Uuid::from_slice(&change.id).unwrap_or_default(),
                )
                .map(drop),
            Task::Write(command) => state.check_version(command),
            Task::Rehearse(_) | Task::Settle => Ok(()),
        }
    }
}
