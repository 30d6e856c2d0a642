//! Makes one ISP's pathlets equal to a list: gathered, planned on a copy, and committed in order.

use cxp_engine::leader::PathletSync;
use cxp_engine::state::acts_for;
use cxp_engine::stored::IdempotencyKey;
use cxp_engine::stored::command::Kind;
use cxp_proto::convert::{Field, invalid_argument};
use cxp_proto::v1::{self, SyncPathletsRequest, SyncPathletsResponse};
use cxp_topology::Asn;
use futures::{StreamExt, TryStreamExt, stream};
use tonic::{Status, Streaming};

use super::bulk::{Gathered, decode, fingerprint, gather};
use super::guard::Caller;
use super::{Api, idempotency};

/// How many updates wait for the engine at once.
const IN_FLIGHT: usize = 256;

impl Api {
    /// Ends at once if the caller is revoked. What was committed by then stays.
    pub(super) async fn sync(
        &self,
        stream: Streaming<SyncPathletsRequest>,
    ) -> Result<SyncPathletsResponse, Status> {
        let caller = Caller::current();
        tokio::select! {
            biased;
            status = caller.revoked(self) => Err(status),
            response = self.gather_and_sync(stream) => response,
        }
    }

    async fn gather_and_sync(
        &self,
        stream: Streaming<SyncPathletsRequest>,
    ) -> Result<SyncPathletsResponse, Status> {
        let caller = Caller::current();
        let open = |mut part: SyncPathletsRequest| {
            let pathlets = std::mem::take(&mut part.pathlets);
            (part, pathlets)
        };
        let mut gathered = Gathered::new();
        let (header, parts) = gather(stream, open, &mut gathered).await?;
        let asn = Asn::new(header.asn).field("asn").map_err(invalid_argument)?;
        if !acts_for(Some(caller.identity()), header.asn) {
            let problem = format!("{} cannot act for another ISP", caller.identity());
            return Err(Status::permission_denied(problem));
        }
        let mut key = idempotency(&header.idempotency_key, &header)?;
        key.iter_mut().for_each(|key| key.fingerprint ^= fingerprint(&parts));

        let _only_one = caller.load.batch.lock().await;
        let leader = self.confirmed().await?;
        leader.require_version(2, &self.raft, &self.replica).await?;
        let state = self.state().await;
        let earlier = key.as_ref().filter(|_| !header.dry_run).and_then(|key| state.recall(key));
        drop(state);
        if earlier.transpose()?.is_some() {
            let listed = parts.iter().flat_map(|part| decode::<v1::Pathlet>(part));
            let unchanged = listed.count() as u64;
            let impact = Some(v1::Impact::default());
            return Ok(SyncPathletsResponse { unchanged, impact, ..Default::default() });
        }
        let plan = self.try_on_copy(move |situation, caller, time| {
            let list = parts.iter().flat_map(|part| decode(part));
            PathletSync::plan(situation, caller, asn, list, header.dry_run, time)
        });
        let PathletSync { commands, mut displaced, mut report } = plan.await?;
        if !header.dry_run {
            displaced.extend(self.commit_in_order(commands, key).await?);
            displaced.sort_unstable();
            displaced.dedup();
            report.impact = Some(self.after_repairs(displaced).await?);
        }
        Ok(report)
    }

    /// The key goes with the last command, so it is known only once all are done. Returns the
    /// reservations that were displaced.
    async fn commit_in_order(
        &self,
        mut commands: Vec<Kind>,
        key: Option<IdempotencyKey>,
    ) -> Result<Vec<u64>, Status> {
        let Some(last) = commands.pop() else { return Ok(Vec::new()) };
        let mut receipts = Vec::new();
        let mut commands = commands.into_iter().peekable();
        while let Some(first) = commands.next() {
            // Updates are small and many, so they go together. Nothing follows a command that fails.
            let is_update = |command: &Kind| matches!(command, Kind::UpdatePathlet(_));
            let mut together = vec![first];
            while is_update(&together[0])
                && let Some(next) = commands.next_if(is_update)
            {
                together.push(next);
            }
            let writes = stream::iter(together).map(|command| self.write(None, command));
            receipts.extend(writes.buffered(IN_FLIGHT).try_collect::<Vec<_>>().await?);
        }
        receipts.push(self.write(key, last).await?);
        Ok(receipts.into_iter().flat_map(|it| it.serials).collect())
    }
}
