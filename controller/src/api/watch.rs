//! Streams of reservations as they change.

use std::collections::BTreeSet;

use cxp_engine::state::Serial;
use cxp_proto::v1;
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::Status;
use uuid::Uuid;

use super::guard::Caller;
use super::{Api, view};
use crate::feed::{Subscription, Topic};
use crate::leader::{Leader, not_leading};

type Update = Result<v1::Reservation, Status>;

impl Api {
    /// Watches one reservation until it ends, or all of them.
    pub(super) async fn watch(&self, id: Option<Uuid>) -> Result<ReceiverStream<Update>, Status> {
        let leader = self.confirmed().await?;
        let state = self.state().await;
        let caller = Caller::current();
        let one = id
            .map(|id| {
                state
                    .reservations()
                    .find_for(Some(caller.identity()), id)
                    .map(|reservation| reservation.serial)
            })
            .transpose()?;
        let changes = self.replica.feed.subscribe(one.map_or(Topic::All, Topic::Reservation));
        let open = state.reservations().open();
        let first = one.map_or_else(
            || open.map(|reservation| reservation.serial).collect(),
            |one| [one].into(),
        );
        let api = self.clone();
        let (updates, receiver) = mpsc::channel(16);
        tokio::spawn(async move {
            tokio::select! {
                _ = api.follow((&leader, &caller), first, changes, one.is_some(), &updates) => {}
                status = caller.revoked(&api) => drop(updates.send(Err(status)).await),
                () = updates.closed() => {}
                () = leader.deposed() => drop(updates.send(Err(not_leading())).await),
            }
        });
        Ok(ReceiverStream::new(receiver))
    }

    async fn follow(
        &self,
        (leader, caller): (&Leader, &Caller),
        mut due: BTreeSet<Serial>,
        changes: Subscription,
        until_ended: bool,
        updates: &mpsc::Sender<Update>,
    ) -> Option<()> {
        let mut last = None;
        loop {
            for serial in due {
                let state = self.state().await;
                let now = state
                    .reservation(serial)
                    .filter(|reservation| reservation.is_visible_to(Some(caller.identity())))
                    .map(|reservation| view::reservation(reservation, &state, &leader.anchors));
                drop(state);
                // Some changes are to parts of a reservation that clients do not see.
                let Some(now) = now.filter(|now| last.as_ref() != Some(now)) else { continue };
                let finished = until_ended && now.ended_unix_us.is_some();
                updates.send(Ok(last.insert(now).clone())).await.ok().filter(|()| !finished)?;
            }
            changes.changed().await;
            due = changes.take();
        }
    }
}
