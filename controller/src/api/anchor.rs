//! The anchors' service.

use cxp_engine::stored::command::Kind;
use cxp_proto::convert::{invalid_argument, required};
use cxp_proto::v1::anchor_message::Kind as Report;
use cxp_proto::v1::anchor_service_server::AnchorService;
use cxp_proto::v1::{AnchorMessage, ControllerMessage};
use cxp_proto::{Identity, VERSION_HEADER};
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Request, Response, Status, Streaming};

use super::Api;
use super::guard::Caller;
use crate::leader::{ReportLimit, Session, check_hello};

impl Api {
    /// Returns once the cluster has left version 1.
    async fn upgraded(&self) -> Status {
        while self.replica.version() < 2 {
            tokio::time::sleep(std::time::Duration::from_millis(200)).await;
        }
        Status::unavailable("the cluster has a new version; connect again")
    }
}

#[tonic::async_trait]
impl AnchorService for Api {
    type AttachStream = ReceiverStream<Result<ControllerMessage, Status>>;

    async fn attach(
        &self,
        call: Request<Streaming<AnchorMessage>>,
    ) -> Result<Response<Self::AttachStream>, Status> {
        let declared = call.metadata().get(VERSION_HEADER);
        let version = declared.and_then(|text| text.to_str().ok()?.parse().ok()).unwrap_or(1);
        let limit = call.extensions().get::<ReportLimit>().cloned().unwrap_or_default();
        let mut reports = call.into_inner();
        let hello = match reports.message().await?.and_then(|first| first.kind) {
            Some(Report::Hello(hello)) => Some(hello),
            _ => None,
        };
        let mut hello = required(hello, "hello").map_err(invalid_argument)?;
        check_hello(&hello).map_err(invalid_argument)?;
        let caller = Caller::current();
        if matches!(caller.identity(), Identity::Anchor(own) if own.as_str() != hello.ixp) {
            return Err(Status::permission_denied(format!(
                "{} cannot attach for another exchange",
                caller.identity()
            )));
        }
        let leader = self.confirmed().await?;
        let exchange = self.exchange_key(&hello.ixp).await?;
        if !leader.anchors.admit_session(exchange) {
            let problem = format!("the anchor of {} connects or sends too much", hello.ixp);
            return Err(Status::resource_exhausted(problem));
        }
        // Version 1 cannot store these abilities. The anchor says hello again once the cluster can.
        let mut is_understated = false;
        if self.replica.version() < 2
            && let Some(abilities) = &mut hello.abilities
        {
            if abilities.lacks_mpls {
                return Err(Status::failed_precondition("a Linux anchor needs cluster version 2"));
            }
            let steers = !std::mem::take(&mut hello.steered_asns).is_empty();
            is_understated = abilities.ethernet || abilities.tunnels || steers;
            abilities.ethernet = false;
            abilities.tunnels = false;
        }
        let state = self.state().await;
        let registered = state.anchor(&state.topology()[exchange].id) == Some(&hello);
        drop(state);
        if !registered {
            self.write(None, Kind::RegisterAnchor(hello.clone())).await?;
        }
        tracing::info!(ixp = hello.ixp, version, "an anchor has connected");
        let (orders, receiver) = mpsc::channel(16);
        let session = Session::new(leader, self.replica.clone(), exchange, version, limit);
        let api = self.clone();
        let end = async move {
            tokio::select! {
                status = caller.revoked(&api) => status,
                status = api.upgraded(), if is_understated => status,
            }
        };
        tokio::spawn(session.run(reports, orders, end));
        Ok(Response::new(ReceiverStream::new(receiver)))
    }
}
