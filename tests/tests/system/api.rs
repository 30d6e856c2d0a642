//! The gRPC API, as a plain client with no retries sees it.

use cxp_proto::v1::admission::Outcome;
use cxp_proto::v1::isp_service_client::IspServiceClient;
use cxp_proto::v1::path_service_client::PathServiceClient;
use cxp_proto::v1::{self, ReservationState};
use futures::StreamExt;
use rustix::process::Signal;
use tonic::Code;
use tonic::transport::Channel;
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::{HealthCheckRequest, health_client::HealthClient};
use tonic_reflection::pb::v1::server_reflection_client::ServerReflectionClient;
use tonic_reflection::pb::v1::server_reflection_response::MessageResponse;
use tonic_reflection::pb::v1::{
    ServerReflectionRequest, server_reflection_request::MessageRequest,
};

use crate::harness::{OPERATOR, Site, TRIANGLE};

async fn book(channel: Channel, key: &str, kbps: u64) -> Result<v1::Reservation, tonic::Status> {
    let request = v1::PathRequest {
        src: "a".into(),
        dst: "c".into(),
        bandwidth_kbps: kbps,
        max_latency_us: 50_000,
        ..Default::default()
    };
    let call = v1::RequestPathRequest { idempotency_key: key.into(), request: Some(request) };
    match PathServiceClient::new(channel).request_path(call).await?.into_inner().outcome {
        Some(Outcome::Reservation(reservation)) => Ok(reservation),
        other => panic!("{other:?}"),
    }
}

#[tokio::test]
async fn a_follower_takes_writes_reads_and_streams() {
    let site = Site::cluster(TRIANGLE, "");
    let follower = site.channel(OPERATOR, &site.controller(false));
    let mut paths = PathServiceClient::new(follower.clone());
    let id = book(follower, "", 1).await.unwrap().id;
    let mut changes =
        paths.watch_paths(v1::WatchPathsRequest { id: id.clone() }).await.unwrap().into_inner();
    while changes.message().await.unwrap().unwrap().state() != ReservationState::Active {}
    paths.release_path(v1::ReleasePathRequest { id, ..Default::default() }).await.unwrap();
    let rest: Vec<_> = changes.map(|change| change.unwrap().state()).collect().await;
    assert_eq!(rest, [ReservationState::Released]);
}

#[tokio::test]
async fn a_key_gives_the_same_reservation_at_any_node_and_after_a_failover() {
    let site = Site::cluster(TRIANGLE, "--anchors 0");
    let leader = site.controller(true);
    let follower = site.controller(false);
    // Between them the twins ask for more than there is.
    let twins = futures::future::join_all(
        [&leader, &follower].map(|node| book(site.channel(OPERATOR, node), "key", 200_000)),
    )
    .await;
    site.signal(&leader, Signal::KILL);
    site.controller(true);
    let again = book(site.channel(OPERATOR, &follower), "key", 200_000).await.unwrap();
    assert!(twins.into_iter().all(|twin| twin.unwrap().id == again.id));
    assert_eq!(
        book(site.channel(OPERATOR, &follower), "key", 1).await.unwrap_err().code(),
        Code::InvalidArgument
    );
}

#[tokio::test]
async fn pages_hold_every_item_once() {
    let site = Site::cluster(TRIANGLE, "--nodes 1 --anchors 0");
    let node = site.channel(OPERATOR, &site.controller(true));
    let mut ids = Vec::new();
    for _ in 0..4 {
        ids.push(book(node.clone(), "", 1).await.unwrap().id);
    }
    let mut paths = PathServiceClient::new(node.clone());
    let mut isp = IspServiceClient::new(node);
    let mut listed = Vec::new();
    let mut prefixes = Vec::new();
    let mut tokens = [String::new(), String::new()];
    for _ in 0..4 {
        let [for_paths, for_access] = tokens;
        let call =
            v1::ListPathsRequest { page_size: 1, page_token: for_paths, include_ended: false };
        let first = paths.list_paths(call).await.unwrap().into_inner();
        let call = v1::ListAccessRequest { page_size: 1, page_token: for_access, asn: None };
        let second = isp.list_access(call).await.unwrap().into_inner();
        listed.extend(first.reservations.into_iter().map(|reservation| reservation.id));
        prefixes.extend(second.access.into_iter().map(|access| access.prefix));
        tokens = [first.next_page_token, second.next_page_token];
    }
    assert_eq!((listed, tokens), (ids, Default::default()));
    assert_eq!(prefixes, ["192.0.2.0/24", "198.51.100.0/24", "2001:db8:a::/48", "2001:db8:c::/48"]);
}

#[tokio::test]
async fn a_node_answers_health_checks_and_reflection() {
    let site = Site::cluster(TRIANGLE, "--nodes 1 --anchors 0");
    let node = site.channel(OPERATOR, &site.controller(true));
    let check = HealthCheckRequest { service: "cxp.v1.PathService".into() };
    let health = HealthClient::new(node.clone()).check(check).await.unwrap().into_inner();
    assert_eq!(health.status(), ServingStatus::Serving);

    let list = ServerReflectionRequest {
        host: String::new(),
        message_request: Some(MessageRequest::ListServices(String::new())),
    };
    let answers = ServerReflectionClient::new(node)
        .server_reflection_info(futures::stream::iter([list]))
        .await;
    let answer = answers.unwrap().into_inner().message().await.unwrap().unwrap();
    let Some(MessageResponse::ListServicesResponse(listed)) = answer.message_response else {
        panic!("{answer:?}")
    };
    assert_eq!(
        listed.service.iter().filter(|service| service.name.starts_with("cxp.v1.")).count(),
        9
    );
}
