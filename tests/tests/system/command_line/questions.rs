//! The question before reservations are made to fail. `script` gives the command a terminal.

use std::io::Write;
use std::process::{Command, Stdio};

use super::quiet_cluster;
use crate::harness::{OPERATOR, Site, binary, eventually, text};

const QUESTION: &str = "Go on? [y/N]";
const FLOW: &str =
    "path request --from 192.0.2.1 --to 198.51.100.1 --bandwidth 150M --latency 18ms";

/// The exit status, and all that appeared on the terminal.
fn on_terminal(site: &Site, line: &str, answer: &str) -> (Option<i32>, String) {
    let mut script = Command::new("script");
    script.args(["-qec", &format!("\"$CXP\" {line}"), "/dev/null"]).current_dir(site.path(""));
    script.env("CXP", binary()).env("CXP_PROFILE", OPERATOR).env("SHELL", "/bin/sh");
    let mut child = script.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    let mut keyboard = child.stdin.take().unwrap();
    writeln!(keyboard, "{answer}").unwrap();
    let output = child.wait_with_output().unwrap();
    (output.status.code(), String::from_utf8_lossy(&output.stdout).into())
}

#[test]
fn each_command_that_would_fail_a_reservation_asks_first_and_takes_no_for_an_answer() {
    let site = quiet_cluster();
    let client = site.as_identity("client:acme");
    site.ok("pki grant client:acme --prefixes 192.0.2.0/24");
    site.ok(&format!("{FLOW} {client}"));
    site.ok("maintenance announce --pathlet ab --start +1h --for 1h");
    site.write("none.csv", "id,asn,from,to,bandwidth_mbps,latency_ms\n");
    let rows: String = (0..2000).map(|it| format!("2001:db8:b:{it}::/64,7,b,1\n")).collect();
    site.write("access.csv", format!("prefix,asn,ixp,latency_ms\n{rows}192.0.2.0/24,64601,a,9\n"));
    let access = "--prefix 192.0.2.0/24 --asn 64601 --ixp a";
    let events = site.ok("events");
    for line in [
        "pathlet withdraw ab",
        "pathlet update ab --bandwidth 1M",
        "pathlet sync none.csv --asn 64513",
        &format!("access withdraw {access}"),
        &format!("access advertise {access} --latency 9ms"),
        "access advertise access.csv",
        "access set --asn 64601 --ixp a --capacity 1M",
        "maintenance announce --pathlet bc --for 1h",
        "maintenance change 1 --for 2h",
        "exchange remove b",
        "pki grant client:acme --prefixes 203.0.113.0/24",
    ] {
        let (status, shown) = on_terminal(&site, line, "n");
        let is_counted =
            ["fail", "end"].iter().any(|it| shown.contains(&format!("1 reservation would {it}")));
        assert!(is_counted && shown.contains(QUESTION), "{line}: {shown}");
        assert_eq!(status, Some(1), "{line}: {shown}");
    }
    assert_eq!(site.ok("events"), events);
}

#[test]
fn there_is_no_question_in_a_script_with_yes_or_if_nothing_would_fail() {
    let site = quiet_cluster();
    site.ok(FLOW);
    for (line, answer, is_asked) in [
        ("pathlet update ab --bandwidth 1M", "Y", true),
        ("pathlet update ab --bandwidth 1M --yes", "n", false),
        ("pathlet update ab --bandwidth 1M | cat", "n", false),
        ("pathlet update ab --bandwidth 1M </dev/null", "n", false),
    ] {
        let (status, shown) = on_terminal(&site, line, answer);
        assert_eq!((status, shown.contains(QUESTION)), (Some(0), is_asked), "{line}: {shown}");
        assert!(shown.contains("1 failed"), "{line}: {shown}");
        site.ok("pathlet update ab --bandwidth 200M");
        eventually("it has its path again", || {
            (site.ok("path list")[0]["state"] != "failed").then_some(())
        });
    }
    assert_eq!(on_terminal(&site, "pathlet withdraw ca", "n").0, Some(0));
    let (status, shown) = on_terminal(&site, "pathlet withdraw ca", "n");
    assert!(status == Some(2) && !shown.contains(QUESTION), "{shown}");
}

#[test]
fn the_owner_of_a_port_is_asked_before_ending_anothers_circuit() {
    let site = quiet_cluster();
    let [ann, bob] = ["client:ann", "client:bob"].map(|it| site.as_identity(it));
    site.ok("port add west --ixp b --owner client:ann --number 1 --speed 1G");
    site.ok("port add east --ixp b --owner client:bob --number 2 --speed 1G");
    let circuit =
        site.ok(&format!("path request --from-port west --to-port east --bandwidth 1M {ann}"));
    let short = &text(&circuit["id"])[..8];
    site.ok(&format!("port accept {short} {bob}"));
    let (status, shown) = on_terminal(&site, &format!("port end {short} {bob}"), "y");
    assert!(
        status == Some(0) && shown.contains("1 reservation of client:ann would end"),
        "{shown}"
    );
    assert_eq!(site.ok(&format!("path show {short}"))["state"], "released");
}
