//! Streams of reservations as they change.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use cxp_engine::state::Serial;
use cxp_engine::view::access_user;
use cxp_proto::v1;
use cxp_topology::Asn;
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
    /// A stream that `feed` fills, until its caller goes or is revoked, or the leader changes.
    fn stream<T: Send + 'static, F: Future<Output = Option<()>> + Send + 'static>(
        &self,
        leader: Arc<Leader>,
        caller: Caller,
        feed: impl FnOnce(Self, mpsc::Sender<Result<T, Status>>) -> F,
    ) -> ReceiverStream<Result<T, Status>> {
        let api = self.clone();
        let (updates, receiver) = mpsc::channel(16);
        let feeding = feed(api.clone(), updates.clone());
        tokio::spawn(async move {
            tokio::select! {
                _ = feeding => {}
                status = caller.revoked(&api) => drop(updates.send(Err(status)).await),
                () = updates.closed() => {}
                () = leader.deposed() => drop(updates.send(Err(not_leading())).await),
            }
        });
        ReceiverStream::new(receiver)
    }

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
        Ok(self.stream(leader.clone(), caller.clone(), |api, updates| async move {
            api.follow((&leader, &caller), first, changes, one.is_some(), &updates).await
        }))
    }

    /// Watches the reservations that use an ISP's access.
    pub(super) async fn watch_users(
        &self,
        asn: Asn,
    ) -> Result<ReceiverStream<Result<v1::AccessUser, Status>>, Status> {
        let leader = self.confirmed().await?;
        let state = self.state().await;
        let changes = self.replica.feed.subscribe(Topic::All);
        let first = state.index().access_users.under(asn).collect();
        Ok(self.stream(leader, Caller::current(), |api, updates| async move {
            let mut known = HashMap::new();
            api.send_users(asn, first, &mut known, &updates).await?;
            updates.send(Ok(v1::AccessUser::default())).await.ok()?;
            loop {
                changes.changed().await;
                api.send_users(asn, changes.take(), &mut known, &updates).await?;
            }
        }))
    }

    /// Sends those that differ from what the watcher knows.
    async fn send_users(
        &self,
        asn: Asn,
        due: BTreeSet<Serial>,
        known: &mut HashMap<Serial, v1::AccessUser>,
        updates: &mpsc::Sender<Result<v1::AccessUser, Status>>,
    ) -> Option<()> {
        for serial in due {
            let state = self.state().await;
            let user = state.reservation(serial).map(|it| access_user(it, asn, &state));
            drop(state);
            let news = match user.filter(|user| !user.uses.is_empty()) {
                Some(user) => {
                    (known.insert(serial, user.clone()).as_ref() != Some(&user)).then_some(user)
                }
                None => known.remove(&serial).map(|v1::AccessUser { reservation_id, .. }| {
                    v1::AccessUser { reservation_id, ..Default::default() }
                }),
            };
            if let Some(user) = news {
                updates.send(Ok(user)).await.ok()?;
            }
        }
        Some(())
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
