//! The gRPC services.
//!
//! - `server`: the port, TLS, health and reflection.
//! - `guard`: identity and limits, for every call. `roles`: who may make which.
//! - `isp`, `access`, `path`, `port`, `operator`, `admin`, `billing`, `token`, `console`, `anchor`: one service each, written as if this node leads.
//! - `grants`, `membership`, `time`: the longer calls of `admin`. `upload`: the tables that `console` reads.
//! - `forward`: what makes that true, by passing calls on to the node that does.
//! - `names`: what may stand for a reservation's id. `shorthand`: the same and more within a request.
//! - `pathlet_counts`: how much of the network is in use.
//! - `view`: reservations as clients see them. `watch`, `ping`, `trace`, `bulk`, `sync`, `batch`,
//!   `preview` and `forecast` are the long-running calls.

mod access;
mod admin;
mod anchor;
mod batch;
mod billing;
mod bulk;
mod console;
mod forecast;
mod forward;
mod grants;
mod guard;
mod isp;
mod membership;
mod names;
mod operator;
mod path;
mod pathlet_counts;
mod ping;
mod port;
mod preview;
pub mod roles;
mod server;
mod shorthand;
mod sync;
mod time;
mod token;
mod trace;
mod upload;
mod view;
mod watch;

use std::sync::Arc;
use std::time::Instant;

use cxp_engine::state::State;
use cxp_engine::stored::command::Kind;
use cxp_engine::stored::{IdempotencyKey, Receipt};
use cxp_proto::convert::invalid_argument;
use cxp_topology::{Invalid, PathRequest};
use prost::{Message, Name};
use tokio::sync::RwLockReadGuard;
use tonic::Status;
use uuid::Uuid;

use self::guard::Caller;
pub use self::guard::{Guard, vouch, without_certificate};
pub use self::pathlet_counts::PathletCounts;
pub use self::server::{InProcess, in_process, serve};
use crate::leader::{Answer, Leader, Task, not_leading};
use crate::logins::Logins;
use crate::raft::{Consensus, NodeId};
use crate::replica::Replica;

const MAX_KEY_BYTES: usize = 128;
const MAX_PAGE: usize = 1000;
/// A page ends early at this size, to stay inside gRPC's default limit on a message.
const PAGE_BYTES: usize = 2 << 20;

#[derive(Clone)]
pub struct Api {
    pub raft: Consensus,
    pub replica: Replica,
    pub guard: Guard,
    pub logins: Logins,
    pub pathlet_counts: Arc<PathletCounts>,
    /// Set while this node leads and is ready to serve.
    pub leader: tokio::sync::watch::Receiver<Option<Arc<Leader>>>,
}

impl Api {
    fn leading(&self) -> Result<Arc<Leader>, Status> {
        self.leader.borrow().clone().ok_or_else(not_leading)
    }

    /// This node's leadership, confirmed by a majority just now. A read that follows sees every
    /// write that was acknowledged before it.
    async fn confirmed(&self) -> Result<Arc<Leader>, Status> {
        let leader = self.leading()?;
        if !self.raft.confirm().await {
            // The sequencer has a slower proof that does not time out.
            leader.submit(Default::default(), None, Task::Settle).await?;
        }
        Ok(leader)
    }

    async fn state(&self) -> RwLockReadGuard<'_, State> {
        self.replica.state.read().await
    }

    /// A call that has a request id is logged under it.
    async fn submit(
        &self,
        leader: &Leader,
        idempotency: Option<IdempotencyKey>,
        task: Task,
    ) -> Result<Answer, Status> {
        let caller = Caller::current();
        let origin = caller.origin();
        let is_part_of_batch = matches!(task, Task::Packed(_));
        let request_id = origin.request_id.clone();
        let started = Instant::now();
        let is_request = matches!(task, Task::Request(..) | Task::Packed(_));
        leader.require_version(task.needs_version(), &self.raft, &self.replica).await?;
        let answer = leader.submit(origin, idempotency, task).await;
        let refusal = if let Ok(Answer::Refused(refusal)) = &answer { Some(refusal) } else { None };
        if is_request && answer.is_ok() {
            self.replica.metrics.count_request(refusal, started.elapsed());
        }
        if let Some(request_id) = request_id.as_deref()
            && !is_part_of_batch
        {
            let problem = refusal
                .map(ToString::to_string)
                .or(answer.as_ref().err().map(|status| status.message().into()));
            tracing::info!(request_id, caller = %caller.identity(), problem, "answered a write");
        }
        answer
    }

    /// Submits a request for a path, and remembers it if it is refused.
    async fn request(
        &self,
        leader: &Leader,
        idempotency: Option<IdempotencyKey>,
        id: Uuid,
        request: PathRequest,
    ) -> Result<Answer, Status> {
        let answer =
            self.submit(leader, idempotency, Task::Request(id, request.clone().into())).await?;
        if let Answer::Refused(_) = answer {
            leader.refusals.lock().record(
                Caller::current().identity(),
                request,
                self.replica.clock.estimate(),
            );
        }
        Ok(answer)
    }

    /// For each other node, the log entries that it lacks. Only the leader knows.
    pub fn lags(&self) -> impl Iterator<Item = (NodeId, u64)> + use<> {
        let raft = self.raft.clone();
        raft.others().into_iter().filter_map(move |peer| Some((peer.id, raft.lag(peer.id)?)))
    }

    /// Commits a command that needs no decision.
    async fn write(
        &self,
        idempotency: Option<IdempotencyKey>,
        command: Kind,
    ) -> Result<Receipt, Status> {
        let leader = self.leading()?;
        match self.submit(&leader, idempotency, Task::Write(command.into())).await? {
            Answer::Done(receipt) => Ok(receipt),
            answer => Err(unexpected(&answer)),
        }
    }
}

/// The error for an answer of a kind that its task never gets.
fn unexpected(answer: &Answer) -> Status {
    Status::internal(format!("the engine has answered {answer:?}"))
}

/// What makes a repeat of this call recognisable. A call without a key is never a repeat.
fn idempotency(key: &str, call: &impl Name) -> Result<Option<IdempotencyKey>, Status> {
    fn name_of<T: Name>(_: &T) -> &'static str {
        T::NAME
    }
    if key.len() > MAX_KEY_BYTES {
        let problem = format!("longer than {MAX_KEY_BYTES} bytes");
        return Err(invalid_argument(Invalid::new("idempotency_key", problem)));
    }
    let seed = xxhash_rust::xxh3::xxh3_64(name_of(call).as_bytes());
    let fingerprint = xxhash_rust::xxh3::xxh3_64_with_seed(&call.encode_to_vec(), seed);
    // Each identity has keys of its own.
    Ok((!key.is_empty()).then(|| IdempotencyKey {
        key: format!("{}\0{key}", Caller::current().identity()),
        fingerprint,
    }))
}

/// Takes one page of `(token, item)`. The last item's token asks for the next page, if there is one.
fn page<T: Message>(items: impl Iterator<Item = (String, T)>, size: u32) -> (Vec<T>, String) {
    let size = if size == 0 { MAX_PAGE } else { MAX_PAGE.min(size as usize) };
    let mut page = Vec::new();
    let mut last = String::new();
    let mut bytes = 0;
    for (token, item) in items {
        if page.len() == size || bytes >= PAGE_BYTES {
            return (page, last);
        }
        last = token;
        bytes += item.encoded_len();
        page.push(item);
    }
    (page, String::new())
}

/// Reads a token made for [`page`]. An empty one asks for the first page.
fn page_token<T: std::str::FromStr>(token: &str) -> Result<Option<T>, Status> {
    let foreign = |_| invalid_argument(Invalid::new("page_token", "it is not from this listing"));
    (!token.is_empty()).then(|| token.parse().map_err(foreign)).transpose()
}
