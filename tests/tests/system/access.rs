//! The access ISP as a party.

use std::io::{BufRead, BufReader};
use std::process::Stdio;

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::harness::{Site, TRIANGLE, eventually};
use crate::imports::column;

const FLOW: &str = "--to 198.51.100.9 --bandwidth 10M --latency 50ms";

fn site(options: &str) -> Site {
    let site = Site::cluster(TRIANGLE, options);
    for (identity, profile) in [("isp:64601", "near"), ("isp:64602", "far"), ("isp:64512", "rival")]
    {
        site.ok(&format!("pki issue {identity} --ca lab/pki --out {profile}.toml"));
    }
    site.ok("pki grant isp:64601 --prefixes 192.0.2.0/24");
    site
}

#[test]
fn an_isp_limits_and_prices_its_access_and_gets_each_customers_share() {
    let site = site("--nodes 1");
    let terms = "access set --asn 64601 --ixp a";
    site.fails(1, &format!("{terms} --price 9 --profile far.toml"));
    site.ok(&format!("{terms} --capacity 25M --price 2 --profile near.toml"));
    site.ok("access set --asn 64602 --ixp c --price 3 --profile far.toml");
    let book = |host, customer| {
        site.book(&format!(
            "--from 192.0.2.{host} {FLOW} --customer {customer} --profile near.toml"
        ))
    };
    let [first, second] = [book(1, "acme"), book(2, "007")];
    assert_eq!(site.wait_for(&first, "active")["price"], 50.0);
    let refusal = site.fails(3, &format!("path request --from 192.0.2.3 {FLOW}"));
    assert!(refusal.contains("the access of AS64601 into a has less than 10 Mbit/s free"));
    assert_eq!(column(&site.ok("access terms --profile far.toml"), "asn"), json!([64602]));

    let bill = |options: &str| site.ok(&format!("billing --lines {options}"));
    let near = eventually("both are charged", || {
        Some(bill("--profile near.toml")).filter(|it| it["customers"][1].is_object())
    });
    assert_eq!(column(&near["customers"], "customer"), json!(["007", "acme"]));
    assert_eq!(column(&near["payouts"], "party"), json!(["isp:64601"]));
    let share = bill("--customer acme --profile near.toml");
    assert_eq!(column(&share["lines"], "reservation"), json!([first, first]));
    let far = bill("--profile far.toml");
    assert!(far["lines"][1].is_object() && !far.to_string().contains("acme"), "{far}");
    let csv = String::from_utf8(site.run("billing --lines --csv").stdout).unwrap();
    assert!(csv.contains(",'007"), "{csv}");

    let impact = site.ok(&format!("{terms} --capacity 15M --price 7 --profile near.toml"));
    assert_eq!(impact["failed"], 1);
    site.wait_for(&second, "failed");
    site.ok(&format!("{terms} --unlimited --profile near.toml"));
    assert_eq!(site.wait_for(&second, "active")["price"], 50.0);
}

#[test]
fn an_isp_follows_the_users_of_its_access_across_a_change_of_leader_and_sees_no_more() {
    let site = site("");
    site.ok("pki issue client:acme --ca lab/pki --out acme.toml");
    site.ok("pki grant client:acme --prefixes 192.0.2.0/24");
    let book = |host| {
        site.book(&format!("--from 192.0.2.{host} {FLOW} --customer secret --profile acme.toml"))
    };
    let first = book(1);
    let users = |profile| site.ok(&format!("access users --profile {profile}.toml"));
    for (profile, ixp, end) in [("near", "a", "ingress"), ("far", "c", "egress")] {
        let listed = users(profile);
        let seen = ["ixp", "end", "live"].map(|key| column(&listed[0]["uses"], key));
        assert_eq!(seen, [json!([ixp]), json!([end]), json!([true])]);
        assert!(["acme", "secret", "\"ac\""].iter().all(|it| !listed.to_string().contains(it)));
    }
    assert_eq!(users("rival"), json!([]));
    site.fails(1, "access users --asn 64601 --profile rival.toml");

    let mut command = site.command("--json access users --watch --profile near.toml");
    command.stdout(Stdio::piped());
    let mut watch = site.spawn("watch", command);
    let mut lines = BufReader::new(watch.0.stdout.take().unwrap()).lines();
    let mut expect = |id: &str, live: Value| {
        let mut events = lines.by_ref().map(|line| serde_json::from_str::<Value>(&line.unwrap()));
        let is_it = |event: &Value| event["id"] == id && event["uses"][0]["live"] == live;
        assert!(events.any(|event| is_it(&event.unwrap())));
    };
    expect(&first, true.into());
    site.signal(&site.controller(true), Signal::KILL);
    site.ok(&format!("path release {first}"));
    expect(&first, Value::Null);
    expect(&book(2), true.into());
}
