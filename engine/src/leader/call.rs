//! What the engine is asked, and what it answers.

use std::time::Duration;

use cxp_proto::{Identity, v1};
use cxp_stitching::Refusal;
use cxp_topology::PathRequest;
use uuid::Uuid;

use super::rehearsal::Rehearsal;
use super::worker::SearchResult;
use super::{MAX_ATTEMPTS, Schedule};
use crate::state::{Rejection, version_for};
use crate::stored::command::Kind;
use crate::stored::{IdempotencyKey, Receipt, Reroute};

/// How long a call waits for its turn, the worker or its last move, so that it is answered before it
/// times out.
const PATIENCE: Duration = Duration::from_secs(3);
const LAST_SEARCH: Duration = Duration::from_millis(500);

pub enum Task {
    /// A command that needs no decision.
    Write(Box<Kind>),
    /// A new reservation, with the id that it is to have.
    Request(Uuid, Box<PathRequest>),
    /// Two of those, of which the second is to be diverse from the first.
    Pair(Box<[(Uuid, PathRequest); 2]>),
    /// New terms, for which the placements are yet to be chosen.
    Change(Box<Reroute>),
    Quote(Box<PathRequest>),
    /// Finds who could make way for maintenance, and changes nothing.
    Rehearse(Box<Rehearsal>),
    /// Books the legs that a batch was given on a copy, unless they have gone stale.
    Packed(Box<Kind>),
    /// Carries out the moves of a round, in place of any other round's.
    Reconfigure(Box<Schedule>),
    /// Changes nothing, and is answered once every displaced reservation has had a repair.
    Settle,
}

impl Task {
    /// Whether it can leave a reservation in the queue for a first path.
    pub(super) fn may_wait(&self) -> bool {
        match self {
            Self::Request(_, request) => request.max_wait.is_some(),
            Self::Change(_) => true,
            _ => false,
        }
    }

    /// Whether its command is left out of the tentative bookings.
    pub(super) fn books_nothing_on_trial(&self) -> bool {
        matches!(self, Self::Write(_) | Self::Packed(_))
    }

    /// The cluster version that must hold before it can be done.
    pub fn needs_version(&self) -> u32 {
        match self {
            Self::Write(command) | Self::Packed(command) => command.needs_version(),
            Self::Request(_, request) => version_for(request),
            Self::Pair(_) => 2,
            Self::Change(change) => change.needs_version(),
            _ => 1,
        }
    }
}

#[derive(Debug)]
pub enum Answer {
    Done(Receipt),
    Refused(Refusal),
    Quoted(v1::QuotePathResponse),
    /// The moves of a round that were made, by their places in it.
    Moved(Vec<usize>),
}

/// The way back to a caller.
pub trait Waiter {
    /// A call that no one waits for any more is dropped, unless it has been proposed.
    fn is_gone(&self) -> bool;
    fn answer(self, answer: Result<Answer, Rejection>);
}

pub struct Call<W> {
    /// `None` is the controller itself.
    pub caller: Option<Identity>,
    pub idempotency: Option<IdempotencyKey>,
    pub task: Task,
    pub waiter: W,
}

/// A call on its way through the engine.
pub(super) struct Job<W> {
    pub call: Call<W>,
    /// When it arrived, from the start of the term.
    pub arrived: Duration,
    /// From then on it is turned away sooner than kept waiting.
    pub due: Duration,
    /// How often a decision on it has gone stale.
    pub attempts: u32,
    /// Others have been moved for it, or that has been tried, so a lack of paths is now final.
    pub has_sought_room: bool,
    /// It has been searched for on the worker, whose copy of the network may have been out of date.
    pub has_used_worker: bool,
    pub result: Option<Box<SearchResult>>,
}

impl<W> Job<W> {
    pub fn new(call: Call<W>, uptime: Duration) -> Self {
        Self {
            call,
            arrived: uptime,
            due: uptime + PATIENCE,
            attempts: 0,
            has_sought_room: false,
            has_used_worker: false,
            result: None,
        }
    }

    /// Whether deciding it again could help, once its decision has gone stale.
    pub fn may_be_retried(&self) -> bool {
        self.attempts < MAX_ATTEMPTS && !matches!(self.call.task, Task::Packed(_))
    }

    pub fn is_overdue(&self, uptime: Duration) -> bool {
        uptime >= self.due
    }

    /// Gives a call that has waited for others to move the time for its last search.
    pub fn allow_last_search(&mut self, uptime: Duration) {
        self.due = self.due.max(uptime + LAST_SEARCH);
    }
}
