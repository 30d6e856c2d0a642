//! Anchors that send too much, and controllers that send what an anchor does not know.

use std::convert::Infallible;

use cxp_proto::v1::anchor_message::Kind;
use cxp_proto::v1::anchor_service_client::AnchorServiceClient;
use cxp_proto::v1::{self, AnchorMessage};
use futures::StreamExt;
use tonic::transport::server::TcpIncoming;
use tonic::{Code, Status};

use super::wire::fields;
use crate::harness::{Site, TRIANGLE, eventually};

/// The error that ends a session with these messages.
async fn end_of_session(site: &Site, hello: v1::Hello, report: Option<Kind>) -> Status {
    let mut service = AnchorServiceClient::new(site.channel("a.toml", &site.controller(true)));
    let messages = [Kind::Hello(hello)].into_iter().chain(report);
    let messages = futures::stream::iter(messages.map(|kind| AnchorMessage { kind: Some(kind) }));
    let session = async {
        let mut orders =
            service.attach(messages.chain(futures::stream::pending())).await?.into_inner();
        while orders.message().await?.is_some() {}
        Ok(())
    };
    session.await.unwrap_err()
}

#[tokio::test(flavor = "multi_thread")]
async fn what_an_anchor_sends_is_bounded() {
    let site = Site::cluster(TRIANGLE, "--nodes 1 --anchors 0");
    site.ok("pki issue anchor:a --ca lab/pki --out a.toml");
    let hello = v1::Hello { ixp: "a".into(), ..Default::default() };

    let padded = format!("127.0.0.1:{:0>1000}", 80);
    let status =
        end_of_session(&site, v1::Hello { data_address: padded, ..hello.clone() }, None).await;
    assert!(status.message().contains("data_address"), "{status:?}");
    let dump = v1::RuleDump { rules: vec![Default::default(); 600_000] };
    let status = end_of_session(&site, hello.clone(), Some(Kind::RuleDump(dump))).await;
    assert_eq!(status.code(), Code::OutOfRange, "{status:?}");

    let sample = v1::usage_report::Sample { reservation_id: "x".repeat(37), ..Default::default() };
    let usage = Kind::UsageReport(v1::UsageReport { samples: vec![sample], ..Default::default() });
    let status = end_of_session(&site, hello.clone(), Some(usage)).await;
    assert!(status.message().contains("reservation_id"), "{status:?}");

    let mut service = AnchorServiceClient::new(site.channel("a.toml", &site.controller(true)));
    let greeting =
        || futures::stream::iter([AnchorMessage { kind: Some(Kind::Hello(hello.clone())) }]);
    let mut sessions = 0;
    let refusal = loop {
        match service.attach(greeting()).await {
            Ok(_) if sessions < 1000 => sessions += 1,
            outcome => break outcome.unwrap_err(),
        }
    };
    assert!(refusal.code() == Code::ResourceExhausted && sessions > 5, "{sessions}: {refusal:?}");
}

/// Answers any call with one update of rules that has an unknown field, and notes the caller's version.
#[derive(Clone)]
struct NewerController(tokio::sync::watch::Sender<Option<String>>);

impl tonic::server::NamedService for NewerController {
    const NAME: &str = "cxp.v1.AnchorService";
}

impl tower::Service<http::Request<tonic::body::Body>> for NewerController {
    type Response = http::Response<tonic::body::Body>;
    type Error = Infallible;
    type Future = std::future::Ready<Result<Self::Response, Infallible>>;

    fn poll_ready(
        &mut self,
        _: &mut std::task::Context<'_>,
    ) -> std::task::Poll<Result<(), Infallible>> {
        std::task::Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: http::Request<tonic::body::Body>) -> Self::Future {
        self.0.send_replace(
            request.headers().get("cxp-version").map(|it| it.to_str().unwrap().into()),
        );
        let rule = fields().number(1, 16).number(15, 1);
        let order = fields().nested(1, fields().number(3, 1).nested(5, rule)).0;
        let frame = [&[0, 0, 0, 0, order.len() as u8], order.as_slice()].concat();
        // Every byte is ASCII, and a string is a body.
        let body = tonic::body::Body::new(String::from_utf8(frame).unwrap());
        std::future::ready(Ok(http::Response::new(body)))
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn an_anchor_declares_its_version_and_applies_no_rule_that_it_does_not_know() {
    let incoming = TcpIncoming::bind(([127, 0, 0, 1], 0).into()).unwrap();
    let address = incoming.local_addr().unwrap();
    let (declared, version) = tokio::sync::watch::channel(None);
    let server = tonic::transport::Server::builder().add_service(NewerController(declared));
    tokio::spawn(server.serve_with_incoming(incoming));

    let site = Site::new();
    let line = format!("anchor --ixp a --plaintext --controller {address}");
    let _anchor = site.spawn("anchor", site.command(&line));
    let log = eventually("it says so", || {
        Some(site.read("lab/logs/anchor.log")).filter(|log| log.contains("upgrade cxp"))
    });
    assert!(!log.contains("syncing"), "{log}");
    assert_eq!(version.borrow().as_deref(), Some("2"));
}
