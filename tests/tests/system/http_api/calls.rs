//! What calls do, and how they fail.

use std::io::Read;

use rustix::process::Signal;
use serde_json::{Value, json};

use super::client::Caller;
use crate::harness::{Site, TRIANGLE, eventually, http_get, in_repository, text};

pub fn request(kbps: u64) -> Value {
    json!({ "src": "a", "dst": "c", "bandwidth_kbps": kbps, "max_latency_us": 20_000 })
}

#[test]
fn a_client_books_once_follows_its_path_and_keeps_its_token_under_a_new_leader() {
    let site = Site::cluster(TRIANGLE, "");
    let follower = site.controller(false);
    let client = Caller::new(&site, "client:acme").at(&follower);
    let body = json!({ "request": request(1000) }).to_string();
    let book = || client.open("POST /v1/paths", "idempotency-key: one\r\n", &body).json(200);
    let id = text(&book()["reservation"]["id"]).to_owned();
    assert_eq!(book()["reservation"]["id"], id);
    assert_eq!(site.ok("path list").as_array().unwrap().len(), 1);
    let refused = client.ok("POST /v1/paths", json!({ "request": request(900_000) }));
    assert_eq!(refused["refusal"]["widest_bandwidth_kbps"], 200_000);

    let mut changes = client.open(&format!("GET /v1/watch/paths?id={id}"), "", "");
    while changes.event().unwrap()["state"] != "RESERVATION_STATE_ACTIVE" {}
    client.ok(&format!("PATCH /v1/paths/{id}"), json!({ "bandwidthKbps": "2000" }));
    while changes.event().unwrap()["request"]["bandwidth_kbps"] != 2000 {}
    let rival = Caller::new(&site, "client:rival");
    assert_eq!(rival.open(&format!("GET /v1/paths/{id}"), "", "").json(404)["code"], "not_found");

    site.signal(&site.controller(true), Signal::KILL);
    let last = std::iter::from_fn(|| changes.event()).last().unwrap();
    assert_eq!(last["code"], "unavailable");
    let release = || client.open(&format!("DELETE /v1/paths/{id}"), "", "");
    let released =
        eventually("there is a leader", || Some(release()).filter(|it| it.status != 503));
    assert_eq!(released.json(200)["state"], "RESERVATION_STATE_RELEASED");
    assert_eq!(client.get("/v1/paths?include_ended=true")["reservations"][0]["id"], id);
}

#[test]
fn lists_go_in_and_come_out_whole_and_a_backup_has_no_secret() {
    let site = Site::cluster(TRIANGLE, "--nodes 1 --anchors 0");
    let operator = Caller::new(&site, "");
    let pathlet = |number: usize| {
        let id = format!("a/b#{number}");
        json!({ "id": id, "asn": 64512, "from_ixp": "a", "to_ixp": "b", "bandwidth_kbps": 1, "latency_us": 9000 })
    };
    let mut pathlets: Vec<_> = (0..1000).map(pathlet).collect();
    pathlets[700]["to_ixp"] = "nowhere".into();
    let body = json!({ "pathlets": pathlets }).to_string();
    assert_eq!(operator.open("POST /v1/bulk/pathlets", "", &body).json(400)["item"], 700);
    pathlets[700] = pathlet(700);
    assert_eq!(
        operator.ok("POST /v1/bulk/pathlets", json!({ "pathlets": pathlets }))["changed"],
        1000
    );
    operator.ok("DELETE /v1/pathlets/a%2Fb%237", Value::Null);
    let page = operator.get("/v1/pathlets?from_ixp=a&to_ixp=b");
    assert_eq!(page["entries"].as_array().unwrap().len(), 1000);

    let batch = operator.ok("POST /v1/batches", json!({ "requests": vec![request(1000); 450] }));
    let results = batch["results"].as_array().unwrap();
    assert!(results.iter().map(|it| it["index"].as_u64().unwrap()).eq(0..450));
    assert_eq!(results.iter().filter(|it| it["reservation"].is_object()).count(), 300);
    assert!(batch["upper_bound"].as_u64().unwrap() >= 300);

    let mut backup = Vec::new();
    operator.open("POST /v1/backup", "", "").body.read_to_end(&mut backup).unwrap();
    site.write("backup", &backup);
    site.ok("restore backup --data restored");
    let secret = operator.token.rsplit('_').next().unwrap().as_bytes();
    let log = std::fs::read(site.path("lab/controller-1/log.redb")).unwrap();
    assert!([backup, log].iter().all(|file| !file.windows(secret.len()).any(|it| it == secret)));
}

#[test]
fn nothing_in_a_request_is_ignored_and_each_error_names_its_cause() {
    let site = Site::cluster(TRIANGLE, "--nodes 1 --anchors 0");
    let operator = Caller::new(&site, "");
    let deep = "[".repeat(10_000);
    let wide = format!(r#"{{"requests": [{}{{}}]}}"#, "{},".repeat(2_000_001));
    for (request, body, status, cause) in [
        ("POST /v1/paths", r#"{"request": {"bandwith_kbps": 1}}"#, 400, "bandwith_kbps"),
        ("POST /v1/paths", r#"{"request": {"bandwidth_kbps": -1}}"#, 400, "request.bandwidth_kbps"),
        (
            "POST /v1/paths",
            r#"{"request": {"bandwidth_kbps": 1.5}}"#,
            400,
            "request.bandwidth_kbps",
        ),
        ("POST /v1/paths", "{} {}", 400, "not JSON"),
        (
            "POST /v1/paths",
            r#"{"request": {"bandwidth_kbps": 1, "bandwidthKbps": 2}}"#,
            400,
            "given twice",
        ),
        ("GET /v1/charges", "", 400, "needs a start and an end"),
        ("POST /v1/paths", &deep, 400, "does not fit"),
        ("POST /v1/batches", &wide, 413, "2000000 values"),
        ("POST /v1/rounds?dry_run=true", "", 400, "no query"),
        ("DELETE /v1/pathlets/ac", r#"{"dry_run": true}"#, 400, "no body"),
        ("PATCH /v1/pathlets/ac", r#"{"id": "ab"}"#, 400, "differs from that in the path"),
        ("GET /v1/paths?ended=true", "", 400, "include_ended"),
        ("GET /v1/paths?page_size=1&pageSize=2", "", 400, "twice"),
        ("GET /v1/paths?include_ended=perhaps", "", 400, "include_ended"),
        ("GET /v1/paths/%ff", "", 400, "UTF-8"),
        ("PUT /v1/paths", "", 405, "no such method"),
        ("GET /v1/path", "", 404, "no such route"),
    ] {
        let error = operator.open(request, "", body).json(status);
        assert!(text(&error["message"]).contains(cause), "{request}: {error}");
    }
    assert_eq!(operator.get("/v1/pathlets")["entries"].as_array().unwrap().len(), 4);
}

#[test]
fn the_openapi_reference_is_what_a_node_serves() {
    let site = Site::cluster(TRIANGLE, "--nodes 1 --anchors 0");
    let (_, served) = http_get(&Caller::new(&site, "").address, "/v1/openapi.json").unwrap();
    let path = in_repository("docs/reference/openapi.json");
    if std::env::var_os("CXP_UPDATE").is_some() {
        std::fs::write(&path, &served).unwrap();
    }
    let renewal = "CXP_UPDATE=1 cargo test --workspace --test system reference";
    assert!(std::fs::read_to_string(path).unwrap() == served, "it is stale; run {renewal}");
}

#[test]
fn a_local_cluster_keeps_its_url_over_a_restart_and_each_half_of_a_pair_its_history() {
    let site = Site::cluster(TRIANGLE, "--nodes 1 --anchors 0");
    let operator = Caller::new(&site, "");
    site.ok("path pair --from a --to c --bandwidth 1M");
    site.ok("cluster down --dir lab");
    site.ok("cluster up --dir lab");
    let paths = site.ok("path list");
    for path in [&paths[0], &paths[1]] {
        let page = operator.get(&format!("/v1/paths/{}/history", text(&path["id"])));
        assert_eq!(page["history"][0]["action"], "request_pair", "{page}");
    }
}

#[test]
fn a_search_finds_a_circuit_by_its_port() {
    let site = Site::cluster(TRIANGLE, "--nodes 1 --anchors 0");
    for (port, ixp) in [("near", "a"), ("far", "c")] {
        site.ok(&format!("port add {port} --ixp {ixp} --owner client:x --number 9 --speed 1G"));
    }
    site.ok("path request --from a --to c --bandwidth 1M");
    let circuit =
        site.ok("path request --from-port near/7 --to-port far/8 --bandwidth 1M --mtu 1400");
    let found = Caller::new(&site, "").get("/v1/search?text=far/8");
    assert_eq!(found["reservations"].as_array().unwrap().len(), 1);
    assert_eq!(found["reservations"][0]["id"], circuit["id"]);
}
