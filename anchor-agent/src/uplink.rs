//! The session with the controller, and the next one after that.

use std::convert::Infallible;
use std::time::Duration;

use cxp_proto::v1::anchor_message::Kind as Report;
use cxp_proto::v1::controller_message::Kind as Order;
use cxp_proto::v1::{AnchorMessage, ControllerMessage, Hello};
use cxp_proto::{Client, ExactCodec, MAX_RULES_MESSAGE, VERSION, VERSION_HEADER, is_transient};
use tokio::sync::{mpsc, watch};
use tokio_stream::StreamExt;
use tokio_stream::wrappers::ReceiverStream;
use tonic::codegen::http::uri::PathAndQuery;
use tonic::{Code, Request, Status};

const ATTACH: &str = "/cxp.v1.AnchorService/Attach";

/// Reports go to the session that an order came from.
pub(crate) type Reports = mpsc::Sender<Report>;

struct Uplink {
    client: Client,
    hello: watch::Receiver<Hello>,
    orders: mpsc::Sender<(Order, Reports)>,
    /// The highest Raft term that has sent rules.
    term: u64,
}

/// The controller's orders. They end when another anchor takes over the exchange. A new hello starts
/// a new session.
pub(crate) fn start(
    client: Client,
    hello: watch::Receiver<Hello>,
) -> mpsc::Receiver<(Order, Reports)> {
    let (orders, receiver) = mpsc::channel(16);
    tokio::spawn(Uplink { client, hello, orders, term: 0 }.run());
    receiver
}

impl Uplink {
    async fn run(mut self) {
        loop {
            let Err(status) = self.session().await;
            let pause = if status.code() == Code::Aborted {
                return;
            } else if is_transient(&status) {
                tracing::warn!("no controller, forwarding goes on: {}", status.message());
                self.client.move_on();
                50
            } else {
                tracing::warn!("cannot attach, trying again: {}", status.message());
                self.client = self.client.reconnected();
                1000
            };
            tokio::time::sleep(Duration::from_millis(pause)).await;
        }
    }

    async fn session(&mut self) -> Result<Infallible, Status> {
        let hello = self.hello.borrow_and_update().clone();
        let attach = |channel: tonic::transport::Channel| {
            let (reports, receiver) = mpsc::channel(1024);
            let stream = tokio_stream::once(Report::Hello(hello.clone()))
                .chain(ReceiverStream::new(receiver));
            let stream = stream.map(|report| AnchorMessage { kind: Some(report) });
            let mut request = Request::new(stream);
            request.metadata_mut().insert(VERSION_HEADER, VERSION.into());
            let mut grpc =
                tonic::client::Grpc::new(channel).max_decoding_message_size(MAX_RULES_MESSAGE);
            async move {
                grpc.ready().await.map_err(|error| Status::from_error(Box::new(error)))?;
                // A rule with an unknown field would be applied in part, and acknowledged whole. So
                // it ends the session, and the switch keeps what it has.
                let codec = ExactCodec::<AnchorMessage, ControllerMessage>::default();
                let response = grpc.streaming(request, PathAndQuery::from_static(ATTACH), codec);
                Ok(response.await?.map(|orders| (reports, orders)))
            }
        };
        let (reports, mut orders) = self.client.call(attach).await?;
        let closed = || Status::unavailable("the controller closed the session");
        loop {
            let message = tokio::select! {
                message = orders.message() => message?.ok_or_else(closed)?,
                Ok(()) = self.hello.changed() => {
                    return Err(Status::unavailable("the switch's abilities have changed"));
                }
            };
            let Some(order) = message.kind else { continue };
            if let Order::RuleUpdate(update) = &order {
                fence(&mut self.term, update.term)?;
            }
            self.orders.send((order, reports.clone())).await.map_err(|_| closed())?;
        }
    }
}

fn fence(highest: &mut u64, term: u64) -> Result<(), Status> {
    if term < *highest {
        return Err(Status::unavailable(format!(
            "refusing rules from term {term} after term {highest}"
        )));
    }
    *highest = term;
    Ok(())
}

#[cfg(test)]
mod tests {
    #[test]
    fn rules_from_a_deposed_leader_are_refused() {
        let mut highest = 0;
        assert_eq!(
            [5, 4, 5, 6, 5].map(|term| super::fence(&mut highest, term).is_ok()),
            [true, false, true, true, false]
        );
    }
}
