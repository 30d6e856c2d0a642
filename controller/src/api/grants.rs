//! Changing grants and revoking certificates.

use cxp_engine::state::{Losses, MAX_POSTDATED, Rights, Serial, State};
use cxp_engine::stored::PostdatedCertificate;
use cxp_engine::stored::command::Kind;
use cxp_proto::convert::{Field, invalid_argument, required};
use cxp_proto::{Identity, v1};
use cxp_topology::{Access, Invalid};
use tonic::Status;

use super::{Api, MAX_PAGE, idempotency};
use crate::leader::Task;

fn impact(state: &State, losses: &Losses) -> v1::GrantImpact {
    let ids = |serials: &[Serial]| {
        let reservations = serials.iter().filter_map(|serial| state.reservation(*serial));
        reservations.take(MAX_PAGE).map(|reservation| reservation.id.to_string()).collect()
    };
    v1::GrantImpact {
        access_count: losses.access.len() as u64,
        access: losses.access.iter().take(MAX_PAGE).map(Into::into).collect(),
        ended_count: losses.ended.len() as u64,
        ended_ids: ids(&losses.ended),
        displaced_count: losses.displaced.len() as u64,
        displaced_ids: ids(&losses.displaced),
    }
}

/// The commands that take these away, in any cluster version.
fn withdrawals(state: &State, losses: &Losses) -> Vec<Kind> {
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
    releases.chain(withdrawals).collect()
}

impl Api {
    pub(super) async fn grant_impact(
        &self,
        call: v1::PreviewGrantRequest,
    ) -> Result<v1::GrantImpact, Status> {
        let tables = self.confirmed().await?.routes.owned_tables().await;
        let roas = self.replica.origins.clone();
        let preview = move |state: &State| {
            let change = required(call.change, "change")?;
            let present = state.grants().rights(&change.identity.parse().field("identity")?);
            let present = present.map(|rights| rights.grant.origin_asns.clone());
            let origins = call.origins.map(|origins| origins.asns).or(present).unwrap_or_default();
            let rpki = |prefix, origin| roas.validate(prefix, origin);
            let is_allowed = |access: &Access, rights: &Rights| {
                tables.get(&(access.ixp.clone(), access.asn))?.would_keep(
                    access.prefix,
                    rights,
                    &rpki,
                )
            };
            state.losses_in_the_end(&change, origins, &is_allowed).map(|it| impact(state, &it))
        };
        self.replica.study(preview).await.map_err(invalid_argument)
    }

    pub(super) async fn prune(
        &self,
        call: v1::PruneGrantRequest,
    ) -> Result<v1::GrantImpact, Status> {
        let leader = self.confirmed().await?;
        let survey = move |state: &State| {
            let losses = state.outside_grant(&call.identity)?;
            Ok::<_, Invalid>((impact(state, &losses), withdrawals(state, &losses)))
        };
        let (impact, commands) = self.replica.study(survey).await.map_err(invalid_argument)?;
        if !call.dry_run {
            self.write_all(&commands).await?;
            leader.submit(Default::default(), None, Task::Settle).await?;
        }
        Ok(impact)
    }

    pub(super) async fn note_postdated(
        &self,
        call: v1::NoteCertificatesRequest,
    ) -> Result<(), Status> {
        if call.issued_unix_us.len() > MAX_POSTDATED {
            let problem = format!("more than {MAX_POSTDATED} entries");
            return Err(invalid_argument(Invalid::new("issued_unix_us", problem)));
        }
        let now = self.replica.now(&*self.state().await);
        let postdated = call.issued_unix_us.into_iter().filter(|issued| *issued > now.micros());
        let note = |issued_unix_us| {
            let identity = call.identity.clone();
            Kind::NoteCertificate(PostdatedCertificate { identity, issued_unix_us })
        };
        self.write_all(&postdated.map(note).collect::<Vec<_>>()).await
    }

    async fn write_all(&self, commands: &[Kind]) -> Result<(), Status> {
        for part in commands.chunks(MAX_PAGE) {
            let writes = part.iter().map(|command| self.write(None, command.clone()));
            futures::future::try_join_all(writes).await?;
        }
        Ok(())
    }

    pub(super) async fn change_grant(&self, change: v1::SetGrantRequest) -> Result<(), Status> {
        let idempotency = idempotency(&change.idempotency_key, &change)?;
        let changes_prefixes = change.prefixes.is_some();
        if changes_prefixes && self.replica.version() == 1 {
            // These go first: once the grant has changed, a retry could not tell what it covered.
            let change = change.clone();
            let survey =
                move |state: &State| state.losses(&change).map(|it| withdrawals(state, &it));
            let commands = self.replica.study(survey).await.map_err(invalid_argument)?;
            self.write_all(&commands).await?;
        }
        self.write(idempotency, Kind::SetGrant(change)).await?;
        if changes_prefixes {
            self.leading()?.submit(Default::default(), None, Task::Settle).await?;
        }
        Ok(())
    }

    pub(super) async fn revoke_identity(&self, call: v1::RevokeRequest) -> Result<(), Status> {
        let idempotency = idempotency(&call.idempotency_key, &call)?;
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
        self.write(idempotency, Kind::Revoke(call.identity)).await.map(drop)
    }
}
