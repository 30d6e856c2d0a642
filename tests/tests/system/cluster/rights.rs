//! Rights end when they are taken away.

use std::time::Duration;

use cxp_proto::v1::admin_service_client::AdminServiceClient;
use cxp_proto::v1::isp_service_client::IspServiceClient;
use cxp_proto::v1::{self, AdvertisePathletsRequest};
use futures::StreamExt;
use tonic::Code;
use tonic::metadata::MetadataValue;

use super::SMALL;
use super::wire::{call, fields, log_id, vote};
use crate::harness::{Site, TRIANGLE, eventually, text};
use crate::rig::{Conditions, Rig};

#[tokio::test(flavor = "multi_thread")]
async fn a_removed_or_revoked_controller_cannot_vote_lead_follow_or_relay() {
    for (line, is_leader) in [("node remove ", false), ("pki revoke controller:", true)] {
        let mut rig = Rig::unstarted(3);
        rig.options += " --cluster-id test";
        rig.found();
        (0..3).for_each(|node| rig.wait_until_ready(node));
        rig.site.ok("pki grant client:a --max-access 1");
        let outcast = rig.roles().await[usize::from(!is_leader)];
        rig.site.ok(&format!("{line}{outcast}"));
        rig.site.ok(SMALL);
        let leader = rig.leader().await;
        assert_ne!(leader.id, outcast as u64);

        let profile = format!("controller-{outcast}.toml");
        let others = (0..3).filter(|node| *node != outcast);
        for node in others.clone() {
            rig.wait_until_ready(node);
            let addressee = format!("{node} test");
            let accomplice = others.clone().find(|other| *other != node).unwrap();
            for (method, sender) in
                ["Append", "RequestVote"].map(|it| [(it, outcast), (it, accomplice)]).concat()
            {
                let mut message = fields().nested(1, vote(999, sender, method == "Append"));
                if method == "RequestVote" {
                    message = message.nested(2, log_id(998, 9999)).number(3, 1);
                }
                let refusal = call(rig.channel(&profile, node), &addressee, method, message);
                let code = refusal.await.unwrap_err().code();
                assert!(matches!(code, Code::PermissionDenied | Code::Unauthenticated), "{code:?}");
            }
            let mut backup = tonic::Request::new(v1::BackupRequest {});
            let operator = format!("{0} {0} operator:x", i64::MAX);
            let operator = MetadataValue::from_bytes(operator.as_bytes());
            backup.metadata_mut().insert_bin("cxp-bearer-bin", operator);
            let mut admin = AdminServiceClient::new(rig.channel(&profile, node));
            assert!(admin.backup(backup).await.is_err());
        }
        rig.site.ok(SMALL);
        rig.site.fails(1, &format!("path list {}", rig.through(outcast)));
        assert!(!rig.is_ready(outcast));
        assert!(rig.node(outcast, false).await.unwrap().applied_index <= leader.applied_index);
        assert_eq!(rig.leader().await.term, leader.term);

        if is_leader {
            rig.issue(outcast);
            rig.wait_until_ready(outcast);
        }
    }
}

#[test]
fn revocation_does_not_go_by_the_issuers_clock() {
    let site = Site::cluster(TRIANGLE, "--nodes 1 --anchors 0");
    let conditions = Conditions::new(&site, "issuer");
    let controllers = site.controller(true)["address"].clone();
    let issue = |out: &str, skew_seconds, is_online: bool| {
        let line = format!(
            "pki issue client:a --ca lab/pki --out {out} --controllers {}",
            text(&controllers)
        );
        let mut command = site.command(&line);
        if !is_online {
            command.env_remove("CXP_PROFILE");
        }
        conditions.skew_clock(skew_seconds);
        conditions.apply_to(&mut command);
        assert!(command.output().unwrap().status.success());
    };
    let works =
        |profile: &str| site.run(&format!("path list --profile {profile}")).status.success();
    issue("fast.toml", 86_400, true);
    assert!(works("fast.toml"));
    issue("unused.toml", 1800, false);
    issue("waiting.toml", 4, false);
    issue("used.toml", 4, false);
    assert!(works("used.toml"));
    site.ok("pki revoke client:a");
    issue("slow.toml", -86_400, true);
    assert_eq!(["fast.toml", "unused.toml", "slow.toml"].map(works), [false, false, true]);

    let used = cxp_proto::Credentials::load(&site.path("used.toml")).unwrap().0.bearer().unwrap();
    std::thread::sleep(used.issued.since(cxp_topology::Timestamp::now()));
    assert_eq!(["used.toml", "waiting.toml"].map(works), [false, false]);
}

#[tokio::test(flavor = "multi_thread")]
async fn revocation_ends_a_backup() {
    let site = Site::cluster(TRIANGLE, "--nodes 1 --anchors 0");
    // Far more than the connection's window holds.
    let rows: String = (0..100_000).map(|number| format!("{number:0100},1,b,a,1,1\n")).collect();
    site.write("bulk.csv", format!("id,asn,from,to,bandwidth_mbps,latency_ms\n{rows}"));
    site.ok("pki issue operator:y --ca lab/pki --out y.toml");
    site.ok("pathlet advertise bulk.csv");
    let mut admin = AdminServiceClient::new(site.channel("y.toml", &site.controller(true)));
    let mut chunks = admin.backup(v1::BackupRequest {}).await.unwrap().into_inner();
    site.ok("pki revoke operator:y");
    let status = loop {
        match chunks.message().await {
            Ok(chunk) => assert!(chunk.is_some(), "it got the whole backup"),
            Err(status) => break status,
        }
    };
    assert_eq!(status.code(), Code::Unauthenticated);
}

#[test]
fn pruning_takes_away_what_lies_outside_a_grant() {
    let site = Site::cluster(TRIANGLE, "--nodes 1 --anchors 0");
    site.ok("pki grant isp:1 --prefixes 203.0.113.0/25");
    for prefix in ["203.0.113.0/25", "203.0.113.128/25"] {
        site.ok(&format!("access advertise --prefix {prefix} --asn 1 --ixp a --latency 1ms"));
    }
    let outside = serde_json::json!(["203.0.113.128/25 at a"]);
    assert_eq!(site.ok("pki grant isp:1 --prune --dry-run")["access"], outside);
    assert_eq!(site.ok("pki grant isp:1 --prune")["access"], outside);
    assert_eq!(site.ok("pki grant isp:1 --prune")["access_withdrawn"], 0);
    assert!(site.ok("access list").to_string().contains("203.0.113.0/25"));
}

#[tokio::test(flavor = "multi_thread")]
async fn revocation_ends_an_open_bulk_stream() {
    let site = Site::cluster(TRIANGLE, "--anchors 0");
    site.ok("pki issue isp:64512 --ca lab/pki --out isp.toml");
    let mut isp = IspServiceClient::new(site.channel("isp.toml", &site.controller(false)));
    let (sent, mut progress) = tokio::sync::watch::channel(0);
    let endless = futures::stream::iter(1..).then(move |number| {
        sent.send_replace(number);
        async {
            tokio::time::sleep(Duration::from_millis(10)).await;
            AdvertisePathletsRequest::default()
        }
    });
    let call = tokio::spawn(async move { isp.advertise_pathlets(endless).await });
    progress.wait_for(|number| *number > 20).await.unwrap();
    site.ok("pki revoke isp:64512");
    let outcome = tokio::time::timeout(Duration::from_secs(60), call).await.unwrap().unwrap();
    assert_eq!(outcome.unwrap_err().code(), Code::Unauthenticated);
}

#[test]
fn the_operator_sees_what_a_lost_prefix_takes_along_before_it_does() {
    let site = Site::cluster(&format!("{TRIANGLE}bc2,1,b,c,100,1\n"), "--nodes 1");
    for (asn, prefix, ixp) in [(1, "203.0.113.0/25", "a"), (2, "203.0.113.0/24", "b")] {
        site.ok(&format!("pki issue isp:{asn} --ca lab/pki --out {asn}.toml"));
        site.ok(&format!("pki grant isp:{asn} --prefixes 203.0.113.0/24"));
        site.ok(&format!(
            "access advertise --prefix {prefix} --asn {asn} --ixp {ixp} --latency 1ms --profile {asn}.toml"
        ));
    }
    let to = "--to 198.51.100.1 --bandwidth 1M --latency 50ms";
    let own = site.book(&format!("--from 203.0.113.1 {to} --profile 1.toml"));
    let other = site.book(&format!("--from 203.0.113.2 {to}"));

    let change = "pki grant isp:1 --prefixes 192.0.2.0/24";
    let preview = site.ok(&format!("{change} --dry-run"));
    let lists = ["access", "ended", "displaced"].map(|key| text(&preview[key][0]));
    assert_eq!(lists, ["203.0.113.0/25 at a", &own, &other]);
    assert_eq!(site.ok(&format!("path show {own}"))["state"], "active");

    assert_eq!(site.ok(change)["ended"], preview["ended"]);
    assert!(text(&site.wait_for(&own, "released")["reason"]).contains("no longer granted"));
    eventually("the other enters by the new owner", || {
        (site.wait_for(&other, "active")["ingress"] == "b").then_some(())
    });
    site.assert_pings(&other);
    site.ok("audit");
}

#[test]
fn a_tenant_is_told_the_limit_that_it_meets() {
    let site = Site::cluster(TRIANGLE, "--nodes 1 --anchors 0");
    site.ok("pki issue isp:1 --ca lab/pki --out isp.toml");
    site.ok("pki grant isp:1 --prefixes 203.0.113.0/24 --max-access 1");
    let far = site.fails(2, &format!("{SMALL} --start 9000-01-01T00:00:00Z --profile isp.toml"));
    assert!(far.contains("--start: isp:1 may book only"), "{far}");
    site.write(
        "two.csv",
        "prefix,asn,ixp,latency_ms\n203.0.113.0/24,1,a,1\n203.0.113.0/24,1,b,1\n",
    );
    let output = site.run("access advertise two.csv --profile isp.toml");
    assert!(String::from_utf8_lossy(&output.stderr).contains("on access pathlets, 1"));
    assert_eq!(site.ok("access list --profile isp.toml"), serde_json::json!([]));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_client_passes_over_a_node_whose_certificate_it_cannot_accept() {
    let rig = Rig::new(3);
    let [_, follower, _] = rig.roles().await;
    let out = format!("--out controller-{follower}.toml");
    rig.site.ok(&format!("pki issue controller:{follower} --ca lab/pki {out} --lifetime 1s"));
    eventually("its certificate has expired", || {
        let output = rig.site.run(&format!("path list {}", rig.through(follower)));
        String::from_utf8_lossy(&output.stderr).contains("TLS with").then_some(())
    });
    let addresses = [follower, (follower + 1) % 3].map(|node| rig.nodes[node].address.as_str());
    let controllers = addresses.join(",");
    rig.site
        .ok(&format!("pki issue operator:y --ca lab/pki --out y.toml --controllers {controllers}"));
    rig.insist("path list --profile y.toml");
}
