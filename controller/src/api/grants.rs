//! Changing grants and revoking certificates.

use cxp_proto::convert::invalid_argument;
use cxp_proto::{Identity, v1};
use cxp_topology::Invalid;
use tonic::Status;

use super::{Api, MAX_PAGE, ticket};
use crate::leader::Task;
use crate::state::{Serial, State};
use crate::stored::command::Kind;

fn impact(state: &State, change: &v1::SetGrantRequest) -> Result<v1::GrantImpact, Invalid> {
    let losses = state.losses(change)?;
    let ids = |serials: &[Serial]| {
        let reservations = serials.iter().filter_map(|serial| state.reservation(*serial));
        reservations.take(MAX_PAGE).map(|reservation| reservation.id.to_string()).collect()
    };
    Ok(v1::GrantImpact {
        access_count: losses.access.len() as u64,
        access: losses.access.iter().take(MAX_PAGE).map(Into::into).collect(),
        ended_count: losses.ended.len() as u64,
        ended_ids: ids(&losses.ended),
        displaced_count: losses.displaced.len() as u64,
        displaced_ids: ids(&losses.displaced),
    })
}

/// The commands of version 1 that take away what a change of grant does in later versions.
fn withdrawals(state: &State, change: &v1::SetGrantRequest) -> Result<Vec<Kind>, Invalid> {
    let losses = state.losses(change)?;
    let ended = losses.ended.iter().filter_map(|serial| state.reservation(*serial));
    let releases = ended.map(|reservation| Kind::Release(reservation.id.into()));
    let withdrawals = losses.access.iter().map(|access| {
        Kind::WithdrawAccess(v1::WithdrawAccessRequest {
            prefix: access.prefix.to_string(),
            asn: access.asn.number(),
            ixp: access.ixp.to_string(),
            ..Default::default()
        })
    });
    Ok(releases.chain(withdrawals).collect())
}

impl Api {
    pub(super) async fn grant_impact(
        &self,
        change: v1::SetGrantRequest,
    ) -> Result<v1::GrantImpact, Status> {
        self.confirmed().await?;
        self.replica.study(move |state| impact(state, &change)).await.map_err(invalid_argument)
    }

    pub(super) async fn change_grant(&self, change: v1::SetGrantRequest) -> Result<(), Status> {
        let ticket = ticket(&change.idempotency_key, &change)?;
        let changes_prefixes = change.prefixes.is_some();
        if changes_prefixes && self.replica.version() == 1 {
            // These go first: once the grant has changed, a retry could not tell what it covered.
            let change = change.clone();
            let commands = self.replica.study(move |state| withdrawals(state, &change)).await;
            for part in commands.map_err(invalid_argument)?.chunks(MAX_PAGE) {
                let writes = part.iter().map(|command| self.write(None, command.clone()));
                futures::future::try_join_all(writes).await?;
            }
        }
        self.write(ticket, Kind::SetGrant(change)).await?;
        if changes_prefixes {
            self.leading()?.submit(Default::default(), None, Task::Settle).await?;
        }
        Ok(())
    }

    pub(super) async fn revoke_identity(&self, call: v1::RevokeRequest) -> Result<(), Status> {
        let ticket = ticket(&call.idempotency_key, &call)?;
        let leader = self.leading()?;
        let mut _no_change_of_members = None;
        if let Ok(Identity::Controller(id)) = call.identity.parse()
            && self.raft.is_member(id)
        {
            _no_change_of_members = Some(leader.membership_lock.lock().await);
            let voters = self.raft.membership().voter_ids().collect();
            self.check_majority(&voters, Some(id)).await?;
            if id == self.raft.id()
                && let Some(mut successor) = self.hand_over_for_call().await?
            {
                return successor.revoke(self.vouched(call)).await.map(drop);
            }
        }
        self.write(ticket, Kind::Revoke(call.identity)).await.map(drop)
    }
}
