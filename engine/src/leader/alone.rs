//! Single decisions, for tests that apply them late, or in an order that the engine never would.

use cxp_stitching::{Mirror, Refusal, Sampler};
use cxp_topology::Timestamp;

use super::decide::{Decider, Decision};
use super::reconciler::{self, Chore};
use super::tentative::TentativeBatch;
use super::{Answer, Settings, Task};
use crate::anchors::AnchorTable;
use crate::placing::Context;
use crate::state::{Rejection, State};
use crate::stored::command::Kind;

fn in_a_batch<T>(
    state: &State,
    now: Timestamp,
    work: impl FnOnce(&mut TentativeBatch<'_>) -> T,
) -> T {
    let settings = &Settings { turn_steps: 1 << 30, ..Settings::default() };
    let context =
        Context { state, anchors: &AnchorTable::default(), settings, now, supposed: None };
    work(&mut TentativeBatch::new(context, &mut Mirror::default()))
}

pub fn decide(
    state: &State,
    now: Timestamp,
    mut task: Task,
) -> Result<Result<Kind, Refusal>, Rejection> {
    in_a_batch(state, now, |batch| {
        let mut decider =
            Decider { batch, sampler: &mut Sampler::default(), room: None, result: None };
        match decider.decide(None, &mut task)? {
            Decision::Propose(command) => Ok(Ok(*command)),
            Decision::Answer(Answer::Refused(refusal)) => Ok(Err(refusal)),
            _ => Err(Rejection::Precondition("it must wait".into())),
        }
    })
}

pub fn attend(state: &State, now: Timestamp, chore: Chore) -> Option<Kind> {
    in_a_batch(state, now, |batch| {
        reconciler::attend(batch, &mut Sampler::default(), chore, None).ok()?
    })
}
