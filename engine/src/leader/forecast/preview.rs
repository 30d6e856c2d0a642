//! What commands would do to the reservations.

use cxp_proto::v1::Impact;
use cxp_stitching::TimeLeft;

use super::{at_rest, out_of_time};
use crate::leader::Situation;
use crate::leader::sandbox::Sandbox;
use crate::state::{Actor, Queue, Rejection};
use crate::stored::Receipt;
use crate::stored::command::Kind;
use crate::view;

/// Gives commands in a sandbox, all at once and with the caller's rights. Returns their receipts too.
pub fn preview(
    situation: Situation,
    caller: Actor<'_>,
    commands: Vec<Kind>,
    time: TimeLeft<'_>,
) -> Result<(Impact, Vec<Receipt>), Rejection> {
    let mut sandbox = at_rest(situation, time)?;
    let receipts = sandbox.apply(caller, commands).into_iter().collect::<Result<_, _>>()?;
    Ok((impact_of_repairs(&mut sandbox, time)?, receipts))
}

/// Repairs the reservations that have just been displaced, and counts how they end.
pub(super) fn impact_of_repairs(
    sandbox: &mut Sandbox,
    time: TimeLeft<'_>,
) -> Result<Impact, Rejection> {
    let displaced: Vec<_> = sandbox.state.index().queues.under(Queue::Displaced).collect();
    if !displaced.is_empty() && !sandbox.settle(time) {
        return Err(out_of_time());
    }
    Ok(view::impact(&sandbox.state, displaced))
}
