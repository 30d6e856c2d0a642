//! `/readyz`: whether this node has caught up with a leader that has a majority.

use std::time::Duration;

use axum::extract::State;
use cxp_proto::v1::GetNodeRequest;
use cxp_proto::v1::operator_service_client::OperatorServiceClient;
use http::StatusCode;
use tokio::time::{sleep, timeout};

use super::Web;
use crate::api::{Api, vouch, without_certificate};

/// For asking the leader, and again for applying what it had.
const PATIENCE: Duration = Duration::from_millis(1500);
const POLL: Duration = Duration::from_millis(10);

pub(super) async fn readiness(State(Web { api, .. }): State<Web>) -> (StatusCode, &'static str) {
    check(&api).await
}

pub(super) async fn is_ready(api: &Api) -> bool {
    check(api).await.0 == StatusCode::OK
}

async fn check(api: &Api) -> (StatusCode, &'static str) {
    if api.raft.exclusion().is_some() || !api.raft.is_member(api.raft.id()) {
        return (StatusCode::SERVICE_UNAVAILABLE, "not a member\n");
    }
    let Ok(Some(goal)) = timeout(PATIENCE, index_of_leader(api)).await else {
        return (StatusCode::SERVICE_UNAVAILABLE, "out of touch with a leader\n");
    };
    let catch_up = async {
        while api.raft.applied_index() < goal {
            sleep(POLL).await;
        }
    };
    match timeout(PATIENCE, catch_up).await {
        Ok(()) => (StatusCode::OK, "ready\n"),
        Err(_) => (StatusCode::SERVICE_UNAVAILABLE, "catching up\n"),
    }
}

/// What the leader has applied, once a majority has confirmed it and if it counts this node in.
async fn index_of_leader(api: &Api) -> Option<u64> {
    if api.leader.borrow().is_some() {
        return api.raft.confirm().await.then(|| api.raft.applied_index());
    }
    let channel = api.raft.peers.for_forwarding(&api.raft.leader()?).ok()?;
    let mut request = tonic::Request::new(GetNodeRequest::default());
    vouch(&without_certificate("readiness"), request.metadata_mut());
    let node = OperatorServiceClient::new(channel).get_node(request).await.ok()?.into_inner();
    let is_member = node.members.iter().any(|member| member.id == api.raft.id());
    (node.leader && is_member).then_some(node.applied_index)
}
