//! How the reservations in a sandbox differ from a checkpoint.

use cxp_proto::v1::Harm;
use cxp_proto::v1::what_if_response::{Change, Effect};

use crate::leader::sandbox::Sandbox;
use crate::state::{Checkpoint, Reservation, State};
use crate::view;

fn change(state: &State, before: &Reservation, after: &Reservation) -> Option<Change> {
    let placements = |it: &Reservation| -> Vec<_> {
        it.targets().map(|leg| leg.route.placement(leg.slot)).collect()
    };
    let [old, new] = [before, after].map(placements);
    match () {
        () if after.ended.is_some() => None,
        () if before.can_serve() && !after.can_serve() => Some(Change::Fails),
        () if new.len() < old.len() => Some(Change::Degrades),
        () if new.len() > old.len() => Some(Change::GainsLegs),
        () if new != old => Some(Change::Moves),
        () => state.fault_ahead(after).map(|_| Change::AtRisk),
    }
}

fn changes<'a>(
    sandbox: &'a Sandbox,
    checkpoint: &'a Checkpoint,
) -> impl Iterator<Item = (Change, &'a Reservation, &'a Reservation)> {
    sandbox.changed.iter().filter_map(|serial| {
        let before = checkpoint.reservation(*serial)?;
        let after = sandbox.state.reservation(*serial)?;
        Some((change(&sandbox.state, before, after)?, before, after))
    })
}

pub(super) fn total(sandbox: &Sandbox, checkpoint: &Checkpoint) -> Harm {
    let mut harm = Harm::default();
    for (change, before, after) in changes(sandbox, checkpoint) {
        let kbps = after.request.bandwidth.kbps();
        match change {
            Change::Fails => {
                harm.failed += 1;
                harm.failed_kbps += kbps;
                harm.lost_revenue_micros += before.price.unwrap_or_default().micros();
            }
            Change::Degrades => {
                harm.degraded += 1;
                harm.degraded_kbps += kbps;
            }
            Change::Moves => harm.moved += 1,
            Change::GainsLegs => {
                harm.gained += 1;
                let price = after.price.filter(|_| after.can_serve() && !before.can_serve());
                harm.gained_revenue_micros += price.unwrap_or_default().micros();
            }
            Change::AtRisk => harm.at_risk += 1,
            Change::Unspecified => {}
        }
        let rise = i128::from(after.payout().micros()) - i128::from(before.payout().micros());
        let total = i128::from(harm.payout_change_micros) + rise;
        harm.payout_change_micros = total.clamp(i64::MIN.into(), i64::MAX.into()) as i64;
    }
    harm
}

/// Greater is worse.
pub(super) fn severity(harm: &Harm) -> (u64, u64, u64, i64) {
    (harm.failed_kbps, harm.degraded_kbps, harm.moved + harm.at_risk, harm.payout_change_micros)
}

/// The worst first.
pub(super) fn effects(sandbox: &Sandbox, checkpoint: &Checkpoint, most: usize) -> Vec<Effect> {
    let mut changes: Vec<_> = changes(sandbox, checkpoint).collect();
    changes.sort_by_key(|(change, ..)| *change);
    let effect = |(change, _, after): (Change, _, &Reservation)| Effect {
        change: change.into(),
        reservation: Some(view::reservation(after, &sandbox.state, &sandbox.anchors)),
    };
    changes.into_iter().take(most).map(effect).collect()
}
