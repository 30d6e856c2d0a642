//! Metrics, health checks and logs. The ignored test needs `promtool`, which `.ci/run` installs.

use std::fs::{File, read_to_string};
use std::process::Command;

use rustix::process::Signal;
use serde_json::Value;

use crate::harness::{Site, TRIANGLE, eventually, http_get, in_repository, text};

/// The status and the body.
fn get(node: &Value, path: &str) -> (u16, String) {
    http_get(text(&node["http"]).trim_start_matches("http://"), path).unwrap()
}

#[test]
fn metrics_count_what_happened_and_have_all_that_the_alerts_use() {
    let site = Site::cluster(TRIANGLE, "");
    site.book("--from a --to c --bandwidth 60M --latency 10ms");
    site.fails(3, "path request --from a --to c --bandwidth 1M --latency 1ms");
    site.fails(3, "path request --from a --to c --bandwidth 1G --latency 1s");
    let (_, metrics) = get(&site.controller(true), "/metrics");
    for line in [
        "cxp_admissions_total 1",
        "cxp_refusals_total{reason=\"latency\"} 1",
        "cxp_refusals_total{reason=\"bandwidth\"} 1",
        "cxp_admission_duration_seconds_count 3",
        "cxp_reservations{state=\"active\"} 1",
        "cxp_utilisation_ratio 0.1",
        "cxp_raft_is_leader 1",
    ] {
        assert!(metrics.lines().any(|it| it == line), "{line} is not in {metrics}");
    }
    let alerts = read_to_string(in_repository("packaging/alerts.yml")).unwrap();
    let words = alerts.split(|letter: char| !letter.is_alphanumeric() && letter != '_');
    // The tests with routers have these.
    let needs_routers = |name: &&str| matches!(*name, "cxp_bgp_session_up" | "cxp_rpki_cache_up");
    words
        .filter(|word| word.starts_with("cxp_") && !needs_routers(word))
        .for_each(|name| assert!(metrics.contains(name), "{name}"));
    assert!(!get(&site.controller(false), "/metrics").1.contains("cxp_reservations"));
}

#[test]
fn a_node_without_a_majority_is_alive_but_not_ready() {
    let site = Site::cluster(TRIANGLE, "--anchors 0");
    let nodes = site.controllers();
    let leader = site.controller(true);
    for node in &nodes {
        eventually("it is ready", || (get(node, "/readyz").0 == 200).then_some(()));
    }
    nodes
        .iter()
        .filter(|node| node["id"] != leader["id"])
        .for_each(|node| site.signal(node, Signal::KILL));
    eventually("it is not ready", || (get(&leader, "/readyz").0 == 503).then_some(()));
    assert_eq!([get(&leader, "/livez").0, get(&leader, "/metrics").0], [200, 200]);
}

#[test]
fn a_request_id_follows_a_call_through_a_follower_to_every_anchor() {
    let mut site = Site::with_scenario(TRIANGLE);
    site.environment.push(("CXP_LOG_FORMAT", "json"));
    site.ok("cluster up --dir lab --scenario net");
    let profile = site.read("lab/operator.toml");
    let [leader, follower] =
        [true, false].map(|leads| text(&site.controller(leads)["address"]).to_owned());
    site.write("follower.toml", profile.replace(&leader, &follower));
    let id = site.book("--from a --to c --bandwidth 150M --latency 20ms --request-id ticket-7 --profile follower.toml");
    let traces = || {
        let logs = site
            .path("lab/logs")
            .read_dir()
            .unwrap()
            .map(|log| read_to_string(log.unwrap().path()).unwrap());
        let last_of = |log: String| {
            log.lines()
                .map(|line| serde_json::from_str::<Value>(line).unwrap())
                .rfind(|line| line["request_id"] == "ticket-7")
        };
        Some(logs.filter_map(last_of).collect::<Vec<_>>()).filter(|lines| lines.len() == 4)
    };
    let lines = eventually("the leader and three anchors have logged it", traces);
    assert_eq!(lines.iter().filter(|line| line["reservation"] == id).count(), 3);
}

#[test]
#[ignore = "needs promtool"]
fn promtool_accepts_the_metrics_and_the_alerts() {
    let site = Site::cluster(TRIANGLE, "");
    site.book("--from a --to c --bandwidth 60M --latency 10ms");
    let promtool = |line: &str| {
        let mut command = Command::new("promtool");
        command.args(line.split(' ')).current_dir(in_repository("packaging"));
        assert!(
            command.stdin(File::open(site.path("metrics")).unwrap()).status().unwrap().success(),
            "{line}"
        );
    };
    for node in site.controllers() {
        site.write("metrics", get(&node, "/metrics").1);
        promtool("check metrics");
    }
    promtool("check rules alerts.yml");
    promtool("test rules ../tests/fixtures/alerts.yml");
}
