//! Serves every gRPC service on one port, behind TLS.

use std::time::Duration;

use cxp_proto::v1::access_service_server::AccessServiceServer;
use cxp_proto::v1::admin_service_server::AdminServiceServer;
use cxp_proto::v1::anchor_service_server::AnchorServiceServer;
use cxp_proto::v1::billing_service_server::BillingServiceServer;
use cxp_proto::v1::isp_service_server::IspServiceServer;
use cxp_proto::v1::operator_service_server::OperatorServiceServer;
use cxp_proto::v1::path_service_server::PathServiceServer;
use cxp_proto::v1::port_service_server::PortServiceServer;
use cxp_proto::v1::token_service_server::TokenServiceServer;
use cxp_proto::{CONNECTION_WINDOW_BYTES, Credentials, MAX_RULES_MESSAGE, v1};
use futures::StreamExt;
use tokio::net::TcpListener;
use tonic::service::Routes;
use tonic::transport::Server;
use tonic::transport::server::TcpIncoming;
use tonic_health::ServingStatus;
use tonic_health::server::HealthReporter;

use super::{Api, forward};
use crate::console::console_service_server::ConsoleServiceServer;
use crate::raft::{self, Consensus, OpenError};

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);
const MAX_HANDSHAKES: usize = 512;
/// On one connection.
const MAX_STREAMS: u32 = 8192;
/// What a peer may send on one stream before it hears back: about 50 Mbit/s at a round trip of 300 ms.
const STREAM_WINDOW_BYTES: u32 = 2 << 20;

/// The services for people, as the HTTP server calls them. Each request must have an
/// `Arc<Credential>` among its extensions. It then passes the guard and the relay like any other.
pub type InProcess = forward::ToLeader<Routes>;

pub fn in_process(api: &Api) -> InProcess {
    forward::ToLeader::new(api.clone(), user_services(api).prepare())
}

fn user_services(api: &Api) -> Routes {
    Routes::new(AccessServiceServer::new(api.clone()))
        .add_service(AdminServiceServer::new(api.clone()))
        .add_service(BillingServiceServer::new(api.clone()))
        .add_service(ConsoleServiceServer::new(api.clone()))
        .add_service(IspServiceServer::new(api.clone()))
        .add_service(OperatorServiceServer::new(api.clone()))
        .add_service(PathServiceServer::new(api.clone()))
        .add_service(PortServiceServer::new(api.clone()))
        .add_service(TokenServiceServer::new(api.clone()))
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
        .initial_stream_window_size(STREAM_WINDOW_BYTES)
        .initial_connection_window_size(CONNECTION_WINDOW_BYTES)
        .http2_keepalive_interval(Some(Duration::from_secs(5)))
        .http2_keepalive_timeout(Some(Duration::from_secs(10)))
        .layer(tower::layer::layer_fn(move |local| {
            forward::ToLeader::new(forwarding.clone(), local)
        }))
        .add_routes(user_services(&api))
        .add_service(raft::server(api.raft.clone()))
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
async fn report_health(raft: Consensus, reporter: HealthReporter) {
    let mut status = raft.view();
    loop {
        let led = status.borrow_and_update().current_leader.is_some();
        let health = if led { ServingStatus::Serving } else { ServingStatus::NotServing };
        for service in [
            "",
            "cxp.v1.IspService",
            "cxp.v1.AccessService",
            "cxp.v1.PortService",
            "cxp.v1.PathService",
            "cxp.v1.OperatorService",
            "cxp.v1.AdminService",
            "cxp.v1.BillingService",
            "cxp.v1.TokenService",
            "cxp.v1.AnchorService",
        ] {
            reporter.set_service_status(service, health).await;
        }
        if status.changed().await.is_err() {
            return;
        }
    }
}
