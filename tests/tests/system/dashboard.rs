//! The Grafana dashboard's queries. The ignored test needs `prometheus`, which `.ci/run` installs.

use std::fs::read_to_string;
use std::net::TcpListener;
use std::process::Command;

use serde_json::{Value, json};

use crate::harness::{Daemon, Site, eventually, free_address, http_get, in_repository, text};

/// Prometheus adds these to all that it scrapes.
const TARGET_LABELS: [&str; 2] = ["job", "instance"];

/// A cluster that gives every metric, since it has a BGP neighbour and an RPKI cache.
struct Monitored {
    _anchor: Daemon,
    /// The neighbour and the cache, which never answer.
    _silent: [TcpListener; 2],
    site: Site,
}

impl Monitored {
    fn start() -> Self {
        let silent = [(); 2].map(|()| TcpListener::bind("127.0.0.1:0").unwrap());
        let [router, cache] = silent.each_ref().map(|it| it.local_addr().unwrap().to_string());
        let mut site = Site::with_last_exchange_a();
        site.environment.push(("CXP_RPKI_CACHE", cache.leak()));
        site.ok("cluster up --dir lab --scenario net --anchors 2");
        site.ok("pki issue anchor:a --ca lab/pki --out a.toml");
        let neighbour = format!("asn = 64700\naddress = '{router}'\nlocal = '127.0.0.1:0'");
        let own = "asn = 64999\nrouter_id = '192.0.2.1'";
        site.write("bgp.toml", format!("{own}\n[[neighbour]]\n{neighbour}"));
        let anchor =
            site.spawn("a", site.command("anchor --ixp a --profile a.toml --bgp bgp.toml"));
        Self { _anchor: anchor, _silent: silent, site }
    }
}

fn address(node: &Value) -> &str {
    text(&node["http"]).trim_start_matches("http://")
}

fn dashboard() -> Value {
    let file = read_to_string(in_repository("packaging/dashboard.json")).unwrap();
    serde_json::from_str(&file).unwrap()
}

/// Each query of each panel, with its legend.
fn queries() -> Vec<(String, String)> {
    let dashboard = dashboard();
    let panels = dashboard["panels"].as_array().unwrap().iter();
    let targets = panels
        .filter(|panel| panel["type"] != "row")
        .flat_map(|panel| panel["targets"].as_array().unwrap());
    let legend = |target: &Value| target["legendFormat"].as_str().unwrap_or_default().to_owned();
    let queries: Vec<_> = targets.map(|it| (text(&it["expr"]).to_owned(), legend(it))).collect();
    assert!(!queries.is_empty());
    queries
}

/// The pieces of text that follow `open`, each up to the next `close`.
fn between<'a>(text: &'a str, open: &'a str, close: &'a str) -> impl Iterator<Item = &'a str> {
    text.split(open).skip(1).flat_map(move |rest| rest.split(close).next())
}

/// Checks a query of one metric against what a node has served.
fn assert_served(query: &str, legend: &str, metrics: &str) {
    let (before, _) = query.split_once('{').unwrap();
    let name = before.rsplit(['(', ' ']).next().unwrap();
    let is_of_metric = |line: &&str| line.split(['{', ' ']).next() == Some(name);
    let series: String = metrics.lines().filter(is_of_metric).collect();
    assert!(name == "up" || !series.is_empty(), "{query}: there is no metric {name}");

    let mut wanted = Vec::new();
    let grouped = between(query, "by (", ")").flat_map(|labels| labels.split(", "));
    wanted.extend(grouped.chain(between(legend, "{{", "}}")).map(|label| format!("{label}=\"")));
    for matcher in between(query, "{", "}").flat_map(|matchers| matchers.split(", ")) {
        let label = matcher.split(['=', '!']).next().unwrap();
        let values = matcher.split('"').nth(1).unwrap().split('|');
        wanted.extend(values.map(|value| format!("{label}=\"{value}\"")));
    }
    wanted.retain(|it| !TARGET_LABELS.iter().any(|label| it.starts_with(&format!("{label}="))));
    for label in wanted {
        assert!(series.contains(&label), "{query}: {name} has no {label}");
    }
}

#[test]
fn the_leader_serves_every_metric_and_label_that_the_dashboard_uses() {
    let cluster = Monitored::start();
    let metrics = eventually("the leader knows of the BGP session", || {
        let (_, metrics) = http_get(address(&cluster.site.controller(true)), "/metrics")?;
        metrics.contains("cxp_bgp_session_up").then_some(metrics)
    });
    for (query, legend) in queries() {
        assert_eq!(query.matches('{').count(), 1, "{query} must have one selector");
        assert!(query.contains("{job=\"$job\""), "{query} mixes clusters");
        assert_served(&query, &legend, &metrics);
    }
    let job_query = dashboard()["templating"]["list"][1]["query"].clone();
    let name = between(text(&job_query), "label_values(", ",").next().unwrap();
    assert!(metrics.contains(&format!("\n{name} ")), "there is no metric {name}");
}

#[test]
#[ignore = "needs prometheus"]
fn prometheus_has_data_for_every_query_of_the_dashboard() {
    let cluster = Monitored::start();
    let site = &cluster.site;
    let nodes = site.controllers();
    let targets: Vec<_> = nodes.iter().map(address).collect();
    // JSON is also YAML.
    let configuration = json!({
        "global": { "scrape_interval": "1s" },
        "scrape_configs": [{ "job_name": "cxp", "static_configs": [{ "targets": targets }] }],
    });
    site.write("prometheus.yml", configuration.to_string());
    let listen = free_address();
    let mut command = Command::new("prometheus");
    command.current_dir(site.path(""));
    command.args(["--config.file=prometheus.yml", "--storage.tsdb.path=samples"]);
    command.arg(format!("--web.listen-address={listen}"));
    let _prometheus = site.spawn("prometheus", command);
    eventually("Prometheus is ready", || http_get(&listen, "/-/ready").filter(|it| it.0 == 200));

    for (query, legend) in queries() {
        let query = query.replace("$job", "cxp").replace("$__rate_interval", "1m");
        let encoded: String = query.bytes().map(|byte| format!("%{byte:02x}")).collect();
        let series = eventually(&format!("{query} has data"), || {
            let (status, body) = http_get(&listen, &format!("/api/v1/query?query={encoded}"))?;
            assert_eq!(status, 200, "{query}: {body}");
            serde_json::from_str::<Value>(&body).unwrap()["data"]["result"].get(0).cloned()
        });
        for label in between(&legend, "{{", "}}") {
            assert!(series["metric"][label].is_string(), "{query} loses the label {label}");
        }
    }
}
