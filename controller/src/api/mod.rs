//! The gRPC services.
//!
//! - `gate`: identity, role and limits, for every call.
//! - `isp`, `path`, `operator`, `admin`, `billing`, `anchor`: one service each, written as if this node leads.
//! - `forward`: what makes that true, by passing calls on to the node that does.
//! - `view`: reservations as clients see them. `watch`, `ping`, `trace`, `quote` and `bulk` are the long-running calls.

mod admin;
mod anchor;
mod billing;
mod bulk;
mod forward;
mod gate;
mod isp;
mod operator;
mod path;
mod ping;
mod quote;
mod trace;
mod view;
mod watch;

use std::sync::Arc;
use std::time::Duration;

use cxp_proto::convert::{about_item, invalid_argument};
use cxp_proto::v1::admin_service_server::AdminServiceServer;
use cxp_proto::v1::anchor_service_server::AnchorServiceServer;
use cxp_proto::v1::billing_service_server::BillingServiceServer;
use cxp_proto::v1::isp_service_server::IspServiceServer;
use cxp_proto::v1::operator_service_server::OperatorServiceServer;
use cxp_proto::v1::path_service_server::PathServiceServer;
use cxp_proto::{Credentials, MAX_RULES_MESSAGE, v1};
use cxp_topology::Invalid;
use futures::StreamExt;
use prost::{Message, Name};
use tokio::net::TcpListener;
use tokio::sync::RwLockReadGuard;
use tonic::transport::Server;
use tonic::transport::server::TcpIncoming;
use tonic::{Code, Status};
use tonic_health::ServingStatus;
use tonic_health::server::HealthReporter;

use self::gate::Caller;
pub use self::gate::Gate;
use crate::leader::{Answer, Leader, Task, not_leading};
use crate::raft::{self, NodeId, OpenError, Peers, Raft};
use crate::replica::Replica;
use crate::state::{Rejection, State};
use crate::stored::command::Kind;
use crate::stored::{Receipt, Ticket};

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);
const MAX_HANDSHAKES: usize = 512;
/// On one connection.
const MAX_STREAMS: u32 = 8192;
const MAX_KEY_BYTES: usize = 128;
const MAX_PAGE: usize = 1000;
/// A page ends early at this size, to stay inside gRPC's default limit on a message.
const PAGE_BYTES: usize = 2 << 20;

#[derive(Clone)]
pub struct Api {
    pub id: NodeId,
    pub raft: Raft,
    pub replica: Replica,
    pub peers: Peers,
    pub gate: Gate,
    /// Set while this node leads and is ready to serve.
    pub leader: tokio::sync::watch::Receiver<Option<Arc<Leader>>>,
}

pub async fn serve(
    api: Api,
    listener: TcpListener,
    credentials: Credentials,
) -> Result<(), OpenError> {
    let (reporter, health) = tonic_health::server::health_reporter();
    tokio::spawn(report_health(api.raft.clone(), reporter));
    let reflection = || {
        tonic_reflection::server::Builder::configure()
            .register_encoded_file_descriptor_set(v1::DESCRIPTORS)
            .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
    };
    let anchors =
        AnchorServiceServer::new(api.clone()).max_decoding_message_size(MAX_RULES_MESSAGE);
    let forwarding = api.clone();
    let router = Server::builder()
        .max_concurrent_streams(Some(MAX_STREAMS))
        .http2_keepalive_interval(Some(Duration::from_secs(5)))
        .http2_keepalive_timeout(Some(Duration::from_secs(10)))
        .layer(tower::layer::layer_fn(move |local| {
            forward::ToLeader::new(forwarding.clone(), local)
        }))
        .add_service(raft::server(api.raft.clone(), api.peers.cluster_id()))
        .add_service(AdminServiceServer::new(api.clone()))
        .add_service(BillingServiceServer::new(api.clone()))
        .add_service(IspServiceServer::new(api.clone()))
        .add_service(PathServiceServer::new(api.clone()))
        .add_service(OperatorServiceServer::new(api))
        .add_service(anchors)
        .add_service(health)
        .add_service(reflection().build_v1()?)
        .add_service(reflection().build_v1alpha()?);
    let incoming = TcpIncoming::from(listener).with_nodelay(Some(true));
    if credentials.acceptor().is_none() {
        return Ok(router.serve_with_incoming(incoming).await?);
    }
    let handshakes = incoming.map(|stream| {
        let handshake =
            stream.ok().zip(credentials.acceptor()).map(|(stream, tls)| tls.accept(stream));
        async move { tokio::time::timeout(HANDSHAKE_TIMEOUT, handshake?).await.ok()?.ok() }
    });
    let connections = handshakes.buffer_unordered(MAX_HANDSHAKES).filter_map(std::future::ready);
    Ok(router.serve_with_incoming(connections.map(Ok::<_, std::io::Error>)).await?)
}

/// A node is serving while it knows of a leader.
async fn report_health(raft: Raft, reporter: HealthReporter) {
    let mut status = raft.server_metrics();
    loop {
        let led = status.borrow_and_update().current_leader.is_some();
        let health = if led { ServingStatus::Serving } else { ServingStatus::NotServing };
        for service in [
            "",
            "cxp.v1.IspService",
            "cxp.v1.PathService",
            "cxp.v1.OperatorService",
            "cxp.v1.AdminService",
            "cxp.v1.BillingService",
            "cxp.v1.AnchorService",
        ] {
            reporter.set_service_status(service, health).await;
        }
        if status.changed().await.is_err() {
            return;
        }
    }
}

impl Api {
    fn leading(&self) -> Result<Arc<Leader>, Status> {
        self.leader.borrow().clone().ok_or_else(not_leading)
    }

    /// This node's leadership, confirmed by a majority just now. A read that follows sees every
    /// write that was acknowledged before it.
    async fn confirmed(&self) -> Result<Arc<Leader>, Status> {
        let leader = self.leading()?;
        if self.raft.ensure_linearizable().await.is_err() {
            // The sequencer has a slower proof that does not time out.
            leader.submit(None, None, Task::Settle).await?;
        }
        Ok(leader)
    }

    async fn state(&self) -> RwLockReadGuard<'_, State> {
        self.replica.state.read().await
    }

    /// Commits a command that needs no decision.
    async fn write(&self, ticket: Option<Ticket>, command: Kind) -> Result<Receipt, Status> {
        match self
            .leading()?
            .submit(Some(Caller::current().identity().clone()), ticket, Task::Write(command.into()))
            .await?
        {
            Answer::Done(receipt) => Ok(receipt),
            Answer::Refused(refusal) => Err(Status::internal(refusal.to_string())),
        }
    }
}

/// What makes a repeat of this call recognisable. A call without a key is never a repeat.
fn ticket(key: &str, call: &impl Name) -> Result<Option<Ticket>, Status> {
    fn name_of<T: Name>(_: &T) -> &'static str {
        T::NAME
    }
    if key.len() > MAX_KEY_BYTES {
        let problem = format!("longer than {MAX_KEY_BYTES} bytes");
        return Err(invalid_argument(Invalid::new("idempotency_key", problem)));
    }
    let seed = xxhash_rust::xxh3::xxh3_64(name_of(call).as_bytes());
    let fingerprint = xxhash_rust::xxh3::xxh3_64_with_seed(&call.encode_to_vec(), seed);
    // Each identity has keys of its own.
    Ok((!key.is_empty())
        .then(|| Ticket { key: format!("{}\0{key}", Caller::current().identity()), fingerprint }))
}

/// Takes one page of `(token, item)`. The last item's token asks for the next page, if there is one.
fn page<T: Message>(items: impl Iterator<Item = (String, T)>, size: u32) -> (Vec<T>, String) {
    let size = if size == 0 { MAX_PAGE } else { MAX_PAGE.min(size as usize) };
    let (mut page, mut last, mut bytes) = (Vec::new(), String::new(), 0);
    for (token, item) in items {
        if page.len() == size || bytes >= PAGE_BYTES {
            return (page, last);
        }
        (last, bytes) = (token, bytes + item.encoded_len());
        page.push(item);
    }
    (page, String::new())
}

/// Reads a token made for [`page`]. An empty one asks for the first page.
fn page_token<T: std::str::FromStr>(token: &str) -> Result<Option<T>, Status> {
    let foreign = |_| invalid_argument(Invalid::new("page_token", "it is not from this listing"));
    (!token.is_empty()).then(|| token.parse().map_err(foreign)).transpose()
}

impl From<Rejection> for Status {
    fn from(rejection: Rejection) -> Self {
        match rejection {
            Rejection::Invalid(invalid) => invalid_argument(invalid),
            Rejection::Taken(invalid) => {
                let status = invalid_argument(invalid);
                Self::with_metadata(
                    Code::AlreadyExists,
                    status.message(),
                    status.metadata().clone(),
                )
            }
            Rejection::NotFound(message) => Self::not_found(message),
            Rejection::Precondition(message) => Self::failed_precondition(message),
            Rejection::Forbidden(message) => Self::permission_denied(message),
            Rejection::Exhausted(message) => Self::resource_exhausted(message),
            Rejection::Stale(message) => Self::aborted(message),
            Rejection::Item(index, rejection) => about_item(&(*rejection).into(), index),
        }
    }
}
