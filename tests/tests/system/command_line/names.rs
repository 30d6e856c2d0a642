//! Names of reservations and of exchanges, and requests with no latency bound.

use serde_json::{Value, json};

use super::{BOOK, quiet_cluster};
use crate::harness::{Site, TRIANGLE, text};

#[test]
fn a_name_or_a_short_id_serves_in_every_command_and_on_every_node() {
    let site = Site::cluster(TRIANGLE, "");
    let id = site.ok(&format!("{BOOK} --name web --hold 5min"))["id"].clone();
    let short = &text(&id)[..8];
    assert_eq!(site.ok("path commit web --wait-active")["id"], id);
    site.signal(&site.controller(true), rustix::process::Signal::KILL);
    for handle in ["web", short, &short.to_uppercase()] {
        let shown = site.ok(&format!("path show {handle} --wait-active"));
        assert_eq!([&shown["id"], &shown["name"]], [&id, &json!("web")]);
        assert_eq!(site.ok(&format!("path modify {handle} --bandwidth 5M"))["id"], id);
    }
    site.ok("path show web --wait-active");
    site.assert_pings("web");
    assert_eq!(site.ok(&format!("path trace {short}"))[0]["pathlet"], "ac");
    let other = site.ok(&format!("{BOOK} --diverse-from web"));
    assert_eq!(other["diverse_from"], json!([id]));
    assert!(site.printed("path list --filter name=web").ends_with("  web"));

    assert_eq!(site.ok("path release web")["state"], "released");
    assert!(site.printed("path watch web").contains("name: web"));
    let newer = site.ok(&format!("{BOOK} --name web"))["id"].clone();
    assert_eq!(site.ok("path show web")["id"], newer);
    assert_eq!(site.ok(&format!("path show {short}"))["state"], "released");
    site.ok("audit");
}

#[test]
fn a_name_that_is_taken_unknown_or_ambiguous_is_an_error() {
    let site = quiet_cluster();
    let [ann, bob] = ["client:ann", "client:bob"].map(|it| site.as_identity(it));
    let anns = site.ok(&format!("{BOOK} --name web --key k {ann}"))["id"].clone();
    assert_eq!(site.ok(&format!("{BOOK} --name web --key k {ann}"))["id"], anns);
    assert_eq!(site.ok("path show web")["id"], anns);
    for handle in ["web", &text(&anns)[..8]] {
        assert!(site.complaint(&format!("path release {handle} {bob}")).contains("no reservation"));
    }
    site.ok(&format!("{BOOK} --name web {bob}"));
    for (line, cause) in [
        (format!("{BOOK} --name web {ann}"), "--name: you already have an open reservation"),
        (format!("{BOOK} --name 20300131"), "reads as a reservation id"),
        (format!("{BOOK} --diverse-from mail"), "--diverse-from: \"mail\" is not a reservation"),
        ("path release web".into(), "\"web\" fits 2 reservations"),
        (format!("path show {}", &text(&anns)[..7]), "at least 8 characters"),
        (
            "path pair --from a --to c --bandwidth 1M --name x --second-name x".into(),
            "--second-name: the two of a pair need different names",
        ),
    ] {
        let message = site.complaint(&line);
        assert!(message.contains(cause), "{line}: {message}");
    }
    assert_eq!(site.ok("path list").as_array().unwrap().len(), 2);
    let pair = site.ok("path pair --from a --to c --bandwidth 1M --name vpn --for 1h");
    assert_eq!([&pair[0]["name"], &pair[1]["name"]], ["vpn", "vpn-2"]);
    assert_eq!(pair[0]["end"], pair[1]["end"]);
}

#[test]
fn an_exchange_goes_by_its_name_in_every_command() {
    let site = Site::with_scenario(TRIANGLE);
    let exchanges = "a,AMS-IX Amsterdam,,\nb,BCIX Berlin,,\nc,CIX Zürich,,\n";
    site.write("net/ixps.csv", format!("id,name,latitude,longitude\n{exchanges}"));
    site.ok("cluster up --dir lab --scenario net --nodes 1");
    let [a, b, c] = ["'ams-ix amsterdam'", "'BCIX Berlin'", "'CIX ZÜRICH'"];
    let ends = format!("--from {a} --to {c} --bandwidth 1M");
    let booked = site.json(&format!("path request {ends} --avoid-ixp {b}"));
    assert_eq!(
        json!([booked["from"], booked["to"], booked["avoid_ixps"]]),
        json!(["a", "c", ["b"]])
    );
    let access = "--prefix 203.0.113.0/24 --asn 7";
    for line in [
        format!("path quote {ends}"),
        format!("path pair {ends} --second-from {a} --second-to {c}"),
        format!("path request --from {a} --receiver {b}=9ms --bandwidth 1M --name tv"),
        format!("path join tv {c}"),
        "path show tv --wait-active".into(),
        format!("path ping tv --receiver {c}"),
        format!("path leave tv {b}"),
        format!("pathlet advertise --id p --asn 7 {ends} --latency 1ms"),
        format!("pathlet list --from {a} --to {c}"),
        format!("access advertise {access} --ixp {b} --latency 1ms"),
        format!("access set --asn 7 --ixp {b} --capacity 1G"),
        format!("access export --asn 7 --ixp {b} --format frr --next-hop 192.0.2.1"),
        format!("access refused --ixp {b}"),
        format!("access withdraw {access} --ixp {b}"),
        format!("port add p --ixp {a} --owner client:x --number 9 --speed 1G"),
        format!("maintenance announce --ixp {b} --for 1h --dry-run"),
        format!("exchange rules {a}"),
        format!("what-if --lose-ixp {b}"),
        format!("exchange remove {b} --dry-run"),
        format!("analyze diversity net --from {a} --to {c}"),
    ] {
        site.printed(&line);
    }
    assert_eq!(
        site.complaint("path request --from a --to Berlin --bandwidth 1M"),
        "error: --to: unknown exchange \"Berlin\" (did you mean \"b\"?)"
    );
}

#[test]
fn a_path_has_a_latency_bound_only_if_one_is_given() {
    let site = Site::cluster("slow,1,a,c,100,5000\n", "--nodes 1 --anchors 0");
    assert_eq!(site.ok(&format!("{BOOK} --name x"))["max_latency_ms"], Value::Null);
    assert!(site.printed("path show x").contains("10 Mbit/s, no latency bound"));
    site.fails(3, "path modify x --latency 1s");
    assert_eq!(site.ok("path modify x --latency 6s")["max_latency_ms"], 6000.0);
    assert_eq!(site.ok("path modify x --latency none")["max_latency_ms"], Value::Null);
    assert!(site.complaint(&format!("{BOOK} --latency 0ms")).contains("above zero"));
    let refusal = site.fails(3, "path request --from a --to c --bandwidth 1G");
    assert_eq!(refusal, "refused: no path has 1 Gbit/s free; 90 Mbit/s would fit");
}
