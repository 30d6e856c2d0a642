//! The anchor's loop: connect, sync, apply, acknowledge, and connect again.

use std::net::SocketAddr;
use std::time::Duration;

use cxp_proto::v1::anchor_message::Kind as Report;
use cxp_proto::v1::anchor_service_client::AnchorServiceClient;
use cxp_proto::v1::controller_message::Kind as Order;
use cxp_proto::v1::{Acknowledgement, AnchorMessage, Hello, RuleDump, RuleUpdate};
use cxp_proto::{Client, MAX_RULES_MESSAGE, ProfileError, is_transient};
use cxp_topology::{BadValue, IxpId};
use tokio::sync::mpsc;
use tokio_stream::StreamExt;
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Code, Status};

use crate::diff::Changes;
use crate::switch::Switch;

#[derive(Debug, thiserror::Error)]
pub enum AnchorError {
    #[error(transparent)]
    Profile(#[from] ProfileError),
    #[error(transparent)]
    Option(#[from] BadValue),
    #[error("cannot listen on {address}: {error}")]
    Listen { address: SocketAddr, error: std::io::Error },
    #[error("another anchor has taken over this exchange")]
    Replaced,
}

impl AnchorError {
    pub fn is_bad_input(&self) -> bool {
        matches!(self, Self::Profile(_) | Self::Option(_))
    }
}

pub(crate) struct Agent<S> {
    client: Client,
    hello: Hello,
    switch: S,
    /// The highest Raft term that has sent rules.
    term: u64,
}

impl<S: Switch> Agent<S> {
    pub fn new(client: Client, ixp: IxpId, address: SocketAddr, switch: S) -> Self {
        let hello = Hello { ixp: ixp.to_string(), data_address: address.to_string() };
        Self { client, hello, switch, term: 0 }
    }

    pub async fn run(mut self) -> AnchorError {
        loop {
            let Err(status) = self.session().await;
            if status.code() == Code::Aborted {
                return AnchorError::Replaced;
            }
            let pause = if is_transient(&status) {
                tracing::warn!("no controller, forwarding goes on: {}", status.message());
                self.client.move_on();
                50
            } else {
                tracing::warn!("cannot attach, trying again: {}", status.message());
                1000
            };
            tokio::time::sleep(Duration::from_millis(pause)).await;
        }
    }

    async fn session(&mut self) -> Result<std::convert::Infallible, Status> {
        let attach = |channel| {
            let (reports, receiver) = mpsc::channel(256);
            let hello = tokio_stream::once(Report::Hello(self.hello.clone()));
            let stream = hello.chain(ReceiverStream::new(receiver));
            let stream = stream.map(|report| AnchorMessage { kind: Some(report) });
            let mut service =
                AnchorServiceClient::new(channel).max_decoding_message_size(MAX_RULES_MESSAGE);
            async move { Ok(service.attach(stream).await?.map(|orders| (reports, orders))) }
        };
        let (reports, mut orders) = self.client.call(attach).await?;
        let closed = || Status::unavailable("the controller closed the session");
        loop {
            let report = tokio::select! {
                order = orders.message() => self.obey(order?.ok_or_else(closed)?.kind).await?,
                arrival = self.switch.probe_arrival() => Some(Report::ProbeArrival(arrival)),
            };
            if let Some(report) = report {
                reports.send(report).await.map_err(|_| closed())?;
            }
        }
    }

    async fn obey(&mut self, order: Option<Order>) -> Result<Option<Report>, Status> {
        Ok(match order {
            Some(Order::RuleUpdate(update)) => {
                Some(Report::Acknowledgement(self.update(update).await?))
            }
            Some(Order::DumpRules(_)) => {
                Some(Report::RuleDump(RuleDump { rules: self.switch.dump().await }))
            }
            Some(Order::SendProbe(probe)) => {
                self.switch.send_probe(probe).await;
                None
            }
            // A newer controller may know more orders.
            None => None,
        })
    }

    async fn update(&mut self, update: RuleUpdate) -> Result<Acknowledgement, Status> {
        let RuleUpdate { term, version, .. } = update;
        if term < self.term {
            let problem = format!("refusing rules from term {term} after term {}", self.term);
            return Err(Status::failed_precondition(problem));
        }
        self.term = term;
        let changes = if update.complete {
            tracing::info!(term, version, rules = update.rules.len(), "syncing");
            let installed = self.switch.dump().await.into_iter().filter_map(|held| held.rule);
            Changes::between(installed, update.rules)
        } else {
            Changes::of_delta(update)
        };
        self.switch.apply(changes).await;
        Ok(Acknowledgement { version })
    }
}

#[cfg(test)]
mod tests {
    use cxp_proto::v1::Rule;

    use super::*;
    use crate::software::{Config, SoftwareSwitch};

    #[tokio::test]
    async fn rules_from_a_deposed_leader_are_refused() {
        let listen = "127.0.0.1:0".parse().unwrap();
        let config = Config { listen, deliveries: [].into(), emulate_latency: false };
        let switch = SoftwareSwitch::start(config).unwrap();
        let client = Client::new(&[listen.to_string()]).unwrap();
        let mut agent = Agent::new(client, "a".parse().unwrap(), listen, switch);
        let update =
            |term, rules| RuleUpdate { term, complete: true, rules, ..RuleUpdate::default() };

        agent.update(update(5, vec![Rule { label: 16, ..Rule::default() }])).await.unwrap();
        assert!(agent.update(update(4, vec![])).await.is_err());
        assert_eq!(agent.switch.dump().await.len(), 1);
    }
}
