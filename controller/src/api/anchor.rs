//! The anchors' service.

use cxp_proto::Identity;
use cxp_proto::convert::{invalid_argument, required};
use cxp_proto::v1::anchor_message::Kind as Report;
use cxp_proto::v1::anchor_service_server::AnchorService;
use cxp_proto::v1::{AnchorMessage, ControllerMessage};
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Request, Response, Status, Streaming};

use super::Api;
use super::gate::Caller;
use crate::leader::Session;
use crate::stored::command::Kind;

#[tonic::async_trait]
impl AnchorService for Api {
    type AttachStream = ReceiverStream<Result<ControllerMessage, Status>>;

    async fn attach(
        &self,
        call: Request<Streaming<AnchorMessage>>,
    ) -> Result<Response<Self::AttachStream>, Status> {
        let mut reports = call.into_inner();
        let hello = match reports.message().await?.and_then(|first| first.kind) {
            Some(Report::Hello(hello)) => Some(hello),
            _ => None,
        };
        let hello = required(hello, "hello").map_err(invalid_argument)?;
        let (caller, replica) = (Caller::current(), self.replica.clone());
        if matches!(caller.identity(), Identity::Anchor(own) if own.as_str() != hello.ixp) {
            return Err(Status::permission_denied(format!(
                "{} cannot attach for another exchange",
                caller.identity()
            )));
        }
        let leader = self.confirmed().await?;
        let exchange = self.exchange_key(&hello.ixp).await?;
        let state = self.state().await;
        let registered = state.anchor(&state.topology()[exchange].id) == Some(&hello);
        drop(state);
        if !registered {
            self.write(None, Kind::RegisterAnchor(hello.clone())).await?;
        }
        tracing::info!(ixp = hello.ixp, "an anchor has connected");
        let (orders, receiver) = mpsc::channel(16);
        tokio::spawn(Session::new(leader, self.replica.clone(), exchange).run(
            reports,
            orders,
            async move { caller.revoked(&replica).await },
        ));
        Ok(Response::new(ReceiverStream::new(receiver)))
    }
}
