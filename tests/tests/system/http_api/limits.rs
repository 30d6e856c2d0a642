//! No caller's connections or streams get in the way of another's.

use serde_json::json;

use super::calls::request;
use super::client::Caller;
use crate::harness::{Site, TRIANGLE, eventually};

#[test]
fn an_identity_that_holds_all_its_streams_is_refused_alone() {
    let site = Site::cluster(TRIANGLE, "--nodes 1 --anchors 0");
    let greedy = Caller::new(&site, "client:greedy");
    let opened = std::iter::repeat_with(|| greedy.open("GET /v1/watch/paths", "", ""));
    let streams: Vec<_> = opened.take(100).filter(|reply| reply.status == 200).collect();
    assert_eq!(streams.len(), 64);
    assert_eq!(greedy.open("GET /v1/me", "", "").json(429)["code"], "resource_exhausted");
    Caller::new(&site, "client:modest").get("/v1/me");
    drop(streams);
    eventually("it has room again", || {
        (greedy.open("GET /v1/me", "", "").status == 200).then_some(())
    });
}

/// A follower relays everyone's calls over one connection, whose window they share.
#[tokio::test(flavor = "multi_thread")]
async fn streams_that_no_one_reads_do_not_stall_a_followers_other_calls() {
    use cxp_proto::v1::WatchPathsRequest;
    use cxp_proto::v1::path_service_client::PathServiceClient;

    let site = Site::cluster(TRIANGLE, "--anchors 0");
    let follower = site.controller(false);
    let operator = Caller::new(&site, "");
    let mut bulky = request(1);
    bulky["avoid_asns"] = (4_200_000_000_u32..).take(250).collect();
    operator.ok("POST /v1/batches", json!({ "requests": vec![bulky; 2000] }));
    // Each stream has 3 MB to send. The client's own window fills first, and then the relay's.
    let mut client = PathServiceClient::new(site.channel(crate::harness::OPERATOR, &follower));
    let mut unread = Vec::new();
    for _ in 0..12 {
        unread.push(client.watch_paths(WatchPathsRequest::default()).await.unwrap());
    }
    let other = operator.at(&follower);
    for _ in 0..5 {
        assert_eq!(
            other.get("/v1/paths?page_size=500")["reservations"].as_array().unwrap().len(),
            500
        );
    }
}

#[test]
#[ignore = "needs curl and ip"]
fn idle_connections_give_way_to_new_ones_and_a_stream_does_not() {
    Site::new().run_isolated(
        r#"
        (ulimit -n 128; exec cxp controller --plaintext --data data --http 127.0.0.1:8080) &
        printf 'controllers = ["127.0.0.1:7420"]\nplaintext = true\n' >profile.toml
        token=$(cxp --profile profile.toml token create client:acme)
        exec {stream}<>/dev/tcp/127.0.0.1/8080
        printf 'GET /v1/watch/paths HTTP/1.0\r\nauthorization: Bearer %s\r\n\r\n' "$token" >&$stream
        read -r -u $stream _ status _
        test "$status" = 200
        for _ in $(seq 300); do exec {idle}<>/dev/tcp/127.0.0.1/8080; done
        curl --noproxy '*' -sS --max-time 30 --oauth2-bearer "$token" 127.0.0.1:8080/v1/me | grep client:acme
        cxp --profile profile.toml token revoke "$token"
        grep 'was revoked' <&$stream
        "#,
    );
}
