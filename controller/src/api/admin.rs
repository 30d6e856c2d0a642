//! The service for identities, history, membership, time and backups.

use cxp_engine::state::State;
use cxp_engine::stored::command::Kind;
use cxp_proto::v1;
use cxp_proto::v1::admin_service_server::AdminService;
use futures::StreamExt;
use futures::stream::BoxStream;
use tonic::{Request, Response, Status};

use super::guard::Caller;
use super::{Api, idempotency, page, page_token};
use crate::replica::off_thread;

const CHUNK_BYTES: usize = 1 << 20;

fn done<T>(_: T) -> Response<v1::Done> {
    Response::new(v1::Done {})
}

#[tonic::async_trait]
impl AdminService for Api {
    async fn set_grant(
        &self,
        call: Request<v1::SetGrantRequest>,
    ) -> Result<Response<v1::Done>, Status> {
        self.change_grant(call.into_inner()).await.map(done)
    }

    async fn preview_grant(
        &self,
        call: Request<v1::PreviewGrantRequest>,
    ) -> Result<Response<v1::GrantImpact>, Status> {
        self.grant_impact(call.into_inner()).await.map(Response::new)
    }

    async fn prune_grant(
        &self,
        call: Request<v1::PruneGrantRequest>,
    ) -> Result<Response<v1::GrantImpact>, Status> {
        self.prune(call.into_inner()).await.map(Response::new)
    }

    async fn note_certificates(
        &self,
        call: Request<v1::NoteCertificatesRequest>,
    ) -> Result<Response<v1::Done>, Status> {
        self.note_postdated(call.into_inner()).await.map(done)
    }

    async fn set_limits(
        &self,
        call: Request<v1::SetLimitsRequest>,
    ) -> Result<Response<v1::Done>, Status> {
        let call = call.into_inner();
        self.write(idempotency(&call.idempotency_key, &call)?, Kind::SetLimits(call))
            .await
            .map(done)
    }

    async fn list_grants(
        &self,
        call: Request<v1::ListGrantsRequest>,
    ) -> Result<Response<v1::ListGrantsResponse>, Status> {
        let call = call.into_inner();
        let _ = self.confirmed().await?;
        let state = self.state().await;
        let listed =
            state.grants().all().zip(1_usize..).skip(page_token(&call.page_token)?.unwrap_or(0));
        let (grants, next_page_token) =
            page(listed.map(|(grant, count)| (count.to_string(), grant)), call.page_size);
        Ok(Response::new(v1::ListGrantsResponse { grants, next_page_token }))
    }

    async fn revoke(&self, call: Request<v1::RevokeRequest>) -> Result<Response<v1::Done>, Status> {
        self.revoke_identity(call.into_inner()).await.map(done)
    }

    async fn list_events(
        &self,
        call: Request<v1::ListEventsRequest>,
    ) -> Result<Response<v1::ListEventsResponse>, Status> {
        let call = call.into_inner();
        let _ = self.confirmed().await?;
        let state = self.state().await;
        let events = state
            .history()
            .events_after(page_token(&call.page_token)?.unwrap_or(call.after_number));
        let (events, next_page_token) =
            page(events.map(|event| (event.number.to_string(), event.clone())), call.page_size);
        Ok(Response::new(v1::ListEventsResponse { events, next_page_token }))
    }

    async fn change_node(
        &self,
        call: Request<v1::ChangeNodeRequest>,
    ) -> Result<Response<v1::Done>, Status> {
        self.change_members(call.into_inner()).await.map(done)
    }

    async fn hand_over(
        &self,
        call: Request<v1::HandOverRequest>,
    ) -> Result<Response<v1::HandOverResponse>, Status> {
        let leader_id = self.hand_over_to(call.into_inner()).await?;
        Ok(Response::new(v1::HandOverResponse { leader_id }))
    }

    async fn get_time(
        &self,
        _: Request<v1::GetTimeRequest>,
    ) -> Result<Response<v1::ClusterTime>, Status> {
        self.cluster_time().await.map(Response::new)
    }

    async fn set_time(
        &self,
        call: Request<v1::SetTimeRequest>,
    ) -> Result<Response<v1::ClusterTime>, Status> {
        self.set_cluster_time(call.get_ref().unix_us).await.map(Response::new)
    }

    type BackupStream = BoxStream<'static, Result<v1::BackupChunk, Status>>;

    async fn backup(
        &self,
        _: Request<v1::BackupRequest>,
    ) -> Result<Response<Self::BackupStream>, Status> {
        let term = self.confirmed().await?.term;
        let state = self.replica.study(State::snapshot).await;
        let file = off_thread(move || crate::backup::encode(state, term)).await;
        let replica = self.replica.clone();
        let credential = Caller::current().credential;
        let chunks = (0..file.len()).step_by(CHUNK_BYTES).map(move |start| {
            replica.check_credential(&credential)?;
            Ok(v1::BackupChunk { data: file[start..file.len().min(start + CHUNK_BYTES)].into() })
        });
        Ok(Response::new(futures::stream::iter(chunks).boxed()))
    }
}
