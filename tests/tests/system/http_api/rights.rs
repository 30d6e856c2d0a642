//! Who may use which route, and when a token ends.

use serde_json::{Value, json};

use super::client::Caller;
use crate::harness::{Site, TRIANGLE, eventually, text};
use crate::identities::RULES;

const CONSOLE_RULES: [(&str, &str); 3] = [
    ("ConsoleService/Survey Search Inspect ListSamples", "operator isp client"),
    ("ConsoleService/ReadTable", "operator isp"),
    ("ConsoleService/Health SearchEvents", "operator"),
];
/// These change nothing, although they are no `GET`.
const READING_POSTS: &str =
    "CheckRequests QuotePath PingPath TracePath WhatIf PreviewGrant PreviewImpact ReadTable Backup";

#[derive(Debug, PartialEq)]
enum Verdict {
    Admitted,
    WrongRole,
    ReadOnly,
    Unauthenticated,
}

fn verdict(caller: &Caller, request: &str) -> Verdict {
    let reply = caller.open(request, "", "");
    let status = reply.status;
    assert!(status < 500 && status != 405, "{request}: {status}");
    match status {
        401 => Verdict::Unauthenticated,
        403 => match text(&reply.json(403)["message"]) {
            message if message.contains("may not call") => Verdict::WrongRole,
            message if message.contains("may only read") => Verdict::ReadOnly,
            // The method has run, and dislikes the empty request.
            _ => Verdict::Admitted,
        },
        _ => Verdict::Admitted,
    }
}

/// The name of each operation, and a request for it that names nothing that exists.
fn operations(document: &Value) -> Vec<(String, String)> {
    let mut operations = Vec::new();
    for (path, methods) in document["paths"].as_object().unwrap() {
        let parts =
            path.split('/').map(|part| if part.starts_with('{') { "99999999" } else { part });
        let path = parts.collect::<Vec<_>>().join("/");
        for (method, operation) in methods.as_object().unwrap() {
            let request = format!("{} {path}", method.to_uppercase());
            operations.push((text(&operation["operationId"]).into(), request));
        }
    }
    operations
}

#[test]
fn every_route_admits_just_its_roles_and_no_revoked_expired_or_read_only_token_too_far() {
    let site = Site::cluster(TRIANGLE, "--anchors 0");
    let follower = site.controller(false);
    let caller = |options: &str| Caller::new(&site, options).at(&follower);
    let mut holders = Vec::new();
    for identity in ["operator:o", "isp:64512", "client:acme"] {
        let role = identity.split(':').next().unwrap();
        holders.push((role, false, caller(identity)));
        holders.push((role, true, caller(&format!("{identity} --read-only"))));
    }
    let expired = caller("operator:o --for 1ms");
    let revoked = caller("operator:o");
    site.ok(&format!("token revoke {}", revoked.token));
    eventually("the follower knows", || {
        (revoked.open("GET /v1/me", "", "").status == 401).then_some(())
    });
    let operator = &holders[0].2;
    let forged = Caller {
        token: format!("cxp_{}_{}", operator.token_id, "0".repeat(64)),
        ..operator.clone()
    };
    let missing = Caller { token: String::new(), ..operator.clone() };

    let mut rules = Vec::new();
    for (methods, roles) in RULES.iter().chain(&CONSOLE_RULES).filter(|rule| rule.1 != "anchor") {
        let methods = methods.split_once('/').unwrap().1;
        rules.extend(methods.split(' ').map(|method| (method, *roles)));
    }
    let operations = operations(&operator.get("/v1/openapi.json"));
    assert_eq!(operations.len(), rules.len());
    for (name, request) in &operations {
        let (_, roles) = rules.iter().find(|rule| rule.0 == name).expect(name);
        let only_reads =
            request.starts_with("GET") || READING_POSTS.split(' ').any(|it| it == name);
        for (role, is_read_only, holder) in &holders {
            let expected = match roles.contains(role) {
                false => Verdict::WrongRole,
                true if *is_read_only && !only_reads => Verdict::ReadOnly,
                true => Verdict::Admitted,
            };
            assert_eq!(verdict(holder, request), expected, "{request} as {role}");
        }
        for void in [&expired, &revoked, &forged, &missing] {
            assert_eq!(verdict(void, request), Verdict::Unauthenticated, "{request}");
        }
    }
    holders[1].2.ok("POST /v1/rounds", json!({ "dry_run": true }));
}

#[test]
fn revoking_a_token_ends_its_streams_its_console_sessions_and_its_children() {
    let site = Site::cluster(TRIANGLE, "--anchors 0");
    let client = Caller::new(&site, "client:acme").at(&site.controller(false));
    let other = Caller::new(&site, "client:acme --note spare");
    let with_secret = |secret: &Value| Caller { token: text(secret).into(), ..client.clone() };
    let child = with_secret(&client.ok("POST /v1/tokens", json!({}))["token"]);
    let link = client.ok("POST /v1/console-links", json!({}));
    let link = json!(text(&link["url"]).rsplit('/').next().unwrap());
    let session = with_secret(
        &client
            .open("POST /api/login", "content-type: application/json\r\n", &link.to_string())
            .json(200)["token"],
    );
    assert_eq!(session.get("/v1/me")["identity"], "client:acme");
    let mut changes = client.open("GET /v1/watch/paths", "", "");

    other.ok(&format!("DELETE /v1/tokens/{}", client.token_id), Value::Null);
    assert_eq!(changes.event().unwrap()["code"], "unauthenticated");
    for caller in [&client, &child, &session] {
        let error = caller.open("GET /v1/paths", "", "").json(401);
        assert!(text(&error["message"]).contains("was revoked"), "{error}");
    }
    let listed = site.ok("token list client:acme");
    let works: Vec<_> =
        listed.as_array().unwrap().iter().map(|it| it["revoked"].is_null()).collect();
    assert_eq!(works, [false, true, false]);
    let working = site.ok("token list client:acme --filter revoked= --columns id");
    assert_eq!(working, json!([{ "id": listed[1]["id"] }]));
    assert_eq!(
        Caller::new(&site, "client:rival").get("/v1/tokens")["tokens"].as_array().unwrap().len(),
        1
    );

    site.ok("pki revoke client:acme");
    other.open("GET /v1/paths", "", "").json(401);
}
