//! What would happen, found by letting it happen in a sandbox, to the real engine and state machine.
//!
//! - `losses`: the commands by which the leader would learn of a loss.
//! - `harm`: the difference that it makes to the reservations.
//! - `preview`: the same for commands that an ISP or an operator is about to give.
//! - `sync`: the commands that make an ISP's pathlets equal to a list.

mod harm;
mod losses;
mod preview;
mod sync;

use cxp_proto::v1::rank_failures_response::Failure;
use cxp_proto::v1::{self, RankFailuresResponse, WhatIfRequest, WhatIfResponse};
use cxp_stitching::TimeLeft;
use cxp_topology::{Invalid, PathRequest};
use uuid::Uuid;

use self::losses::{Loss, Parts};
pub use self::preview::preview;
pub use self::sync::PathletSync;
use super::sandbox::Sandbox;
use super::{Answer, Refusals, Situation, Task};
use crate::state::{Checkpoint, Queue, Rejection};
use crate::stored::AddPathlets;
use crate::stored::command::Kind;

const MAX_SUPPOSITIONS: usize = 1000;
const MAX_LISTED: usize = 1000;

fn out_of_time() -> Rejection {
    Rejection::Exhausted("the repairs did not come to an end within the time limit".into())
}

/// A sandbox in which all that was under way has ended.
fn at_rest(situation: Situation, time: TimeLeft<'_>) -> Result<Sandbox, Rejection> {
    let mut sandbox = situation.open();
    let moving = sandbox.state.reservations().open().filter(|it| it.is_moving());
    sandbox.changed = moving.map(|reservation| reservation.serial).collect();
    sandbox.apply(None, Vec::new());
    if !sandbox.settle(time) {
        return Err(out_of_time());
    }
    sandbox.changed.clear();
    Ok(sandbox)
}

/// What losses and new pathlets would do, if they all came at once.
pub fn what_if(
    situation: Situation,
    question: &WhatIfRequest,
    refusals: &Refusals,
    time: TimeLeft<'_>,
) -> Result<WhatIfResponse, Rejection> {
    if !(1..=MAX_SUPPOSITIONS).contains(&(question.losses.len() + question.new_pathlets.len())) {
        let problem = format!("give from 1 to {MAX_SUPPOSITIONS} losses and new pathlets");
        return Err(Invalid::new("losses", problem).into());
    }
    let mut sandbox = at_rest(situation, time)?;
    let losses = question.losses.iter().map(|loss| Loss::read(loss, &sandbox.state));
    let losses: Vec<_> = losses.collect::<Result<_, _>>()?;
    let parts = Parts::of(&sandbox.state, |loss| losses.contains(loss));
    parts.check(&losses)?;

    let mut refused = Vec::new();
    if !question.new_pathlets.is_empty() {
        refused.extend(refusals.recent(sandbox.now));
        refused.retain(|(_, request)| !sandbox.would_fit(request));
    }
    let before = sandbox.state.checkpoint();
    let offers = Kind::AddPathlets(AddPathlets { pathlets: question.new_pathlets.clone() });
    sandbox.apply(None, vec![offers]).remove(0)?;
    parts.lose(&losses, &mut sandbox)?;
    if !sandbox.settle(time) {
        return Err(out_of_time());
    }
    let mut response = WhatIfResponse {
        harm: Some(harm::total(&sandbox, &before)),
        effects: harm::effects(&sandbox, &before, MAX_LISTED),
        ..WhatIfResponse::default()
    };
    for (number, (caller, request)) in (1..).zip(refused) {
        let firm = PathRequest { hold: None, ..request.clone() };
        let task = Task::Request(Uuid::from_u128(number), firm.into());
        if sandbox.would_fit(request)
            && let Ok((Answer::Done(_), _)) = sandbox.call(Some(caller), task, time)
        {
            response.refusals_admitted += 1;
            response.refusals_admitted_kbps += request.bandwidth.kbps();
        }
    }
    if time().is_zero() { Err(out_of_time()) } else { Ok(response) }
}

/// Tries the loss of each pathlet, risk group, ISP and exchange that is in use, those that carry most first.
pub fn rank_failures(
    situation: Situation,
    limit: usize,
    time: TimeLeft<'_>,
) -> Result<RankFailuresResponse, Rejection> {
    let mut sandbox = at_rest(situation, time)?;
    // They get their turn after every repair, and each trial would search for them all again.
    for serial in sandbox.state.index().queues.under(Queue::Waiting).collect::<Vec<_>>() {
        sandbox.state.take_out(serial);
    }
    let candidates = Loss::in_use(&sandbox.state);
    let wanted: std::collections::BTreeSet<_> = candidates.iter().collect();
    let parts = Parts::of(&sandbox.state, |loss| wanted.contains(loss));
    let before = sandbox.state.checkpoint();
    let mut failures = Vec::new();
    for loss in &candidates {
        let Some(harm) = try_loss(&mut sandbox, &before, &parts, loss, time)? else { break };
        failures.push(Failure { loss: Some(loss.into()), harm: Some(harm) });
    }
    let untried = (candidates.len() - failures.len()) as u64;
    let tried = failures.len() as u64;
    failures.sort_by_key(|failure| std::cmp::Reverse(failure.harm.as_ref().map(harm::severity)));
    failures.truncate(if limit == 0 { MAX_LISTED } else { limit.min(MAX_LISTED) });
    Ok(RankFailuresResponse { failures, tried, untried })
}

/// Leaves the sandbox as it was. There is no answer if the time runs out.
fn try_loss(
    sandbox: &mut Sandbox,
    before: &Checkpoint,
    parts: &Parts,
    loss: &Loss,
    time: TimeLeft<'_>,
) -> Result<Option<v1::Harm>, Rejection> {
    let anchors = sandbox.anchors.clone();
    let now = sandbox.now;
    let pathlets = parts.lose(std::slice::from_ref(loss), sandbox)?;
    let harm = sandbox.settle(time).then(|| harm::total(sandbox, before));
    sandbox.state.roll_back(before, &std::mem::take(&mut sandbox.changed), &pathlets);
    sandbox.anchors = anchors;
    sandbox.now = now;
    Ok(harm)
}
