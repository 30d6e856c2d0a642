//! What a change of offers would do to the reservations, found on a copy of the state.

use std::time::Duration;

use cxp_engine::leader::{Situation, preview};
use cxp_engine::state::{Actor, Rejection, tenant};
use cxp_engine::stored::command::Kind;
use cxp_engine::stored::{PutAccess, Receipt};
use cxp_proto::v1::{Impact, PreviewImpactRequest};
use cxp_stitching::TimeLeft;
use cxp_topology::Invalid;
use tonic::Status;

use super::Api;
use super::guard::Caller;
use crate::leader::Lane;

const MAX_CHANGES: usize = 1000;
const TIME_LIMIT: Duration = Duration::from_secs(10);

pub(super) fn commands(call: PreviewImpactRequest) -> Result<Vec<Kind>, Invalid> {
    let advertise = |access| Kind::PutAccess(PutAccess { access: vec![access] });
    let all = call.update_pathlets.into_iter().map(Kind::UpdatePathlet);
    let all = all.chain(call.withdraw_pathlet_ids.into_iter().map(Kind::WithdrawPathlet));
    let all = all.chain(call.advertise_access.into_iter().map(advertise));
    let all = all.chain(call.set_access_terms.into_iter().map(Kind::SetAccessTerms));
    let all = all.chain(call.withdraw_access.into_iter().map(Kind::WithdrawAccess));
    let commands: Vec<_> = all.take(MAX_CHANGES + 1).collect();
    if !(1..=MAX_CHANGES).contains(&commands.len()) {
        let problem = format!("give from 1 to {MAX_CHANGES} changes and withdrawals in all");
        return Err(Invalid::new("update_pathlets", problem));
    }
    Ok(commands)
}

impl Api {
    pub(super) async fn preview(
        &self,
        commands: Vec<Kind>,
    ) -> Result<(Impact, Vec<Receipt>), Status> {
        let caller = Caller::current();
        let _only_one = caller.load.batch.lock().await;
        let leader = self.confirmed().await?;
        let version = commands.iter().map(Kind::needs_version).max().unwrap_or(1);
        leader.require_version(version, &self.raft, &self.replica).await?;
        let state = self.state().await;
        for command in &commands {
            state.authorize(Some(caller.identity()), command)?;
        }
        drop(state);
        self.try_on_copy(|situation, caller, time| preview(situation, caller, commands, time)).await
    }

    /// The caller must hold its identity's lock on batches, so that it has one place in the queue.
    pub(super) async fn try_on_copy<T: Send + 'static>(
        &self,
        work: impl FnOnce(Situation, Actor<'_>, TimeLeft<'_>) -> Result<T, Rejection> + Send + 'static,
    ) -> Result<T, Status> {
        let caller = Caller::current().identity().clone();
        let lane = if tenant(Some(&caller)).is_some() { Lane::Tenants } else { Lane::Forecasts };
        let work = move |situation, time: TimeLeft<'_>| work(situation, Some(&caller), time);
        Ok(self.leading()?.study(lane, &self.replica, TIME_LIMIT, work).await??)
    }
}
