//! The service for identities, history, membership and backups.

use std::collections::BTreeSet;
use std::time::Duration;

use cxp_proto::convert::{Field, invalid_argument};
use cxp_proto::v1::admin_service_server::AdminService;
use cxp_proto::v1::{self, change_node_request::Change};
use futures::stream::BoxStream;
use openraft::error::{ClientWriteError, RaftError};
use openraft::{BasicNode, ChangeMembers};
use tonic::{Request, Response, Status};

use super::{Api, page, page_token, ticket};
use crate::leader::not_leading;
use crate::stored::Note;
use crate::stored::command::Kind;

const CHUNK_BYTES: usize = 1 << 20;
const CATCH_UP: Duration = Duration::from_secs(60);
const CHANGE_TIMEOUT: Duration = Duration::from_secs(10);

impl Api {
    /// The change that is left to make. A repeat of one that is done leaves none.
    async fn membership_change(
        &self,
        call: &v1::ChangeNodeRequest,
    ) -> Result<Option<ChangeMembers<u64, BasicNode>>, Status> {
        let (id, ids) = (call.id, BTreeSet::from([call.id]));
        let stored = self.raft.server_metrics().borrow().membership_config.clone();
        let (node, voters) =
            (stored.membership().get_node(&id), stored.voter_ids().collect::<BTreeSet<_>>());
        let is_settled = stored.membership().get_joint_config().len() == 1;
        Ok(match (call.change(), node) {
            (Change::Unspecified, _) => {
                return Err(invalid_argument(cxp_topology::Invalid::new(
                    "change",
                    "this field is required",
                )));
            }
            (Change::Add, Some(node)) if node.addr == call.address => None,
            (Change::Add, Some(node)) => {
                return Err(Status::already_exists(format!("node {id} is at {}", node.addr)));
            }
            (Change::Add, None) => {
                cxp_proto::connect(&call.address, &Default::default())
                    .field("address")
                    .map_err(invalid_argument)?;
                Some(ChangeMembers::AddNodes([(id, BasicNode::new(&call.address))].into()))
            }
            (Change::Promote, None) => {
                return Err(Status::not_found(format!("there is no node {id}; add it first")));
            }
            (Change::Promote, _) if voters.contains(&id) && is_settled => None,
            (Change::Promote, _) => {
                // A voter that is behind or away would cost the cluster its tolerance of a failure.
                let goal = self.raft.metrics().borrow().last_applied;
                let has_caught_up = |now: &openraft::RaftMetrics<u64, BasicNode>| {
                    now.replication
                        .as_ref()
                        .is_none_or(|nodes| nodes.get(&id).is_some_and(|matched| *matched >= goal))
                };
                let caught_up =
                    self.raft.wait(Some(CATCH_UP)).metrics(has_caught_up, "catching up").await;
                caught_up.map_err(|_| {
                    Status::failed_precondition(format!(
                        "node {id} has not caught up; is it running with --join?"
                    ))
                })?;
                Some(ChangeMembers::AddVoterIds(ids))
            }
            (Change::Remove, None) => None,
            (Change::Remove, _) if voters == ids => {
                return Err(Status::failed_precondition("the last voter cannot be removed"));
            }
            (Change::Remove, _) if voters.contains(&id) => Some(ChangeMembers::RemoveVoters(ids)),
            (Change::Remove, _) => Some(ChangeMembers::RemoveNodes(ids)),
        })
    }
}

#[tonic::async_trait]
impl AdminService for Api {
    async fn set_grant(
        &self,
        call: Request<v1::SetGrantRequest>,
    ) -> Result<Response<v1::Done>, Status> {
        let call = call.into_inner();
        self.write(ticket(&call.idempotency_key, &call)?, Kind::SetGrant(call))
            .await
            .map(|_| Response::new(v1::Done {}))
    }

    async fn list_grants(
        &self,
        call: Request<v1::ListGrantsRequest>,
    ) -> Result<Response<v1::ListGrantsResponse>, Status> {
        let (call, _, state) = (call.into_inner(), self.confirmed().await?, self.state().await);
        let listed = state.grants().zip(1_usize..).skip(page_token(&call.page_token)?.unwrap_or(0));
        let (grants, next_page_token) =
            page(listed.map(|(grant, count)| (count.to_string(), grant)), call.page_size);
        Ok(Response::new(v1::ListGrantsResponse { grants, next_page_token }))
    }

    async fn revoke(&self, call: Request<v1::RevokeRequest>) -> Result<Response<v1::Done>, Status> {
        let call = call.into_inner();
        self.write(ticket(&call.idempotency_key, &call)?, Kind::Revoke(call.identity))
            .await
            .map(|_| Response::new(v1::Done {}))
    }

    async fn list_events(
        &self,
        call: Request<v1::ListEventsRequest>,
    ) -> Result<Response<v1::ListEventsResponse>, Status> {
        let (call, _, state) = (call.into_inner(), self.confirmed().await?, self.state().await);
        let events = state.events_after(page_token(&call.page_token)?.unwrap_or(call.after_number));
        let (events, next_page_token) =
            page(events.map(|event| (event.number.to_string(), event.clone())), call.page_size);
        Ok(Response::new(v1::ListEventsResponse { events, next_page_token }))
    }

    async fn change_node(
        &self,
        call: Request<v1::ChangeNodeRequest>,
    ) -> Result<Response<v1::Done>, Status> {
        let (call, _) = (call.into_inner(), self.confirmed().await?);
        if let Some(change) = self.membership_change(&call).await? {
            // Noted first, since a leader that removes itself can write nothing afterwards.
            let action = format!(
                "{}_node",
                call.change().as_str_name().trim_start_matches("CHANGE_").to_lowercase()
            );
            self.write(None, Kind::Note(Note { action, subject: call.id.to_string() })).await?;
            match tokio::time::timeout(CHANGE_TIMEOUT, self.raft.change_membership(change, false))
                .await
            {
                Ok(Ok(_)) => {}
                Ok(Err(RaftError::APIError(ClientWriteError::ChangeMembershipError(error)))) => {
                    return Err(Status::failed_precondition(error.to_string()));
                }
                _ => return Err(not_leading()),
            }
        }
        Ok(Response::new(v1::Done {}))
    }

    type BackupStream = BoxStream<'static, Result<v1::BackupChunk, Status>>;

    async fn backup(
        &self,
        _: Request<v1::BackupRequest>,
    ) -> Result<Response<Self::BackupStream>, Status> {
        let term = self.confirmed().await?.term;
        let file = self.replica.study(move |state| crate::backup::encode(state, term)).await;
        let chunks = (0..file.len()).step_by(CHUNK_BYTES).map(move |start| {
            Ok(v1::BackupChunk { data: file[start..file.len().min(start + CHUNK_BYTES)].into() })
        });
        Ok(Response::new(Box::pin(futures::stream::iter(chunks))))
    }
}
