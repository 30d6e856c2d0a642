//! The command line itself.

use serde_json::json;

use crate::harness::{Site, TRIANGLE};

const REQUESTS: &str = "id,src,dst,bandwidth_mbps,max_latency_ms
exact,192.0.2.1,198.51.100.1,100,13
detour,a,c,100,50
tight,a,c,100,14
\"near, by\",192.0.2.1,a,5000,1
";
const RESULTS: &str = "request,status,ingress,egress,pathlets
exact,accepted,a,c,ac
detour,accepted,a,c,ab bc
tight,rejected,,,
\"near, by\",accepted,a,a,
";

#[test]
fn the_demo_shows_a_path_surviving_a_withdrawal_and_the_leaders_death() {
    let demo = Site::new().ok("demo --once");
    assert_ne!(demo["requested"]["path"]["pathlets"], demo["after_withdrawal"]["path"]["pathlets"]);
    assert_eq!(demo["after_failover"]["path"]["state"], "active");
    assert_eq!(demo["after_failover"]["ping"]["received"], 5);
}

#[test]
fn every_sampler_and_a_live_cluster_write_the_same_result_where_there_is_no_choice() {
    let site = Site::cluster(TRIANGLE, "--nodes 1 --anchors 0");
    site.write("net/requests.csv", REQUESTS);
    for sampler in ["fewest-hops", "pd", "gd", "gw"] {
        let summary = site.ok(&format!("simulate net --out out.csv --sampler {sampler}"));
        assert_eq!((&summary["accepted"], &summary["utilization"]), (&json!(3), &json!(0.5)));
        assert_eq!(site.read("out.csv"), RESULTS);
    }
    let summary = site.ok("replay net/requests.csv --out live.csv --concurrency 1");
    assert_eq!(["accepted", "rejected", "failed"].map(|key| &summary[key]), [3, 1, 0]);
    assert_eq!(site.read("live.csv"), RESULTS);
}

#[test]
fn a_bad_file_is_blamed_by_line_and_column_and_changes_nothing() {
    let site = Site::cluster(TRIANGLE, "--nodes 1 --anchors 0");
    site.write("out.csv", "precious");
    site.write("net/requests.csv", format!("{REQUESTS}\nlost,203.0.113.9,c,1,50\n"));
    for command in ["simulate net", "replay net/requests.csv"] {
        assert_eq!(
            site.fails(2, &format!("{command} --out out.csv")),
            "error: net/requests.csv line 7, column \"src\": no access prefix covers 203.0.113.9"
        );
    }
    site.write(
        "more.csv",
        "ID;ASN;From;To;Bandwidth_Mbps;Latency_ms\nnew;1;b;a;1;0,5\nodd;1;b;zz;1;1\n",
    );
    assert_eq!(
        site.fails(2, "pathlet advertise more.csv"),
        "error: more.csv line 3, column \"to\": unknown exchange \"zz\""
    );
    assert_eq!(site.ok("pathlet list").as_array().unwrap().len(), 4);
    assert_eq!((site.ok("path list"), site.read("out.csv").as_str()), (json!([]), "precious"));
}

#[test]
fn the_exit_status_tells_bad_input_from_refusal() {
    let site = Site::cluster(TRIANGLE, "--nodes 1 --anchors 0");
    assert_eq!(
        site.fails(3, "path request --from a --to c --bandwidth 150M --latency 12ms"),
        "refused: no path within 12 ms; the fastest with 150 Mbit/s free takes 15 ms; 100 Mbit/s would fit within 12 ms"
    );
    let advertise = "pathlet advertise --asn 1 --bandwidth 1M --latency 1ms";
    for (line, cause) in [
        ("path request --from a --to c --bandwidth -5M --latency 9ms", "-5 is negative"),
        ("path request --from a --to c --bandwidth 5 --latency 9ms", "with a unit"),
        (
            "path request --from a --to z --bandwidth 5M --latency 9ms",
            "--to: unknown exchange \"z\"",
        ),
        ("path show 67e55044-10b1-426f-9247-bb680e5fe0c8", "there is no reservation"),
        ("path release nonsense", "not a reservation id"),
        ("pathlet withdraw nothing", "there is no pathlet"),
        (&format!("{advertise} --id x --from a --to a"), "self-loop"),
        (
            &format!("{advertise} --id ac --from a --to c"),
            "error: --id: \"ac\" is already advertised",
        ),
        (&format!("{advertise} --id x --from a"), "--to"),
        ("audit --profile missing.toml", "missing.toml"),
        ("cluster up --dir lab --nodes 3", "--nodes 1"),
        ("cluster status --dir nowhere", "there is no cluster"),
    ] {
        let message = site.fails(2, line);
        assert!(message.contains(cause), "{line}: {message}");
    }
}

#[test]
fn an_empty_cluster_can_be_filled_by_hand() {
    let site = Site::new();
    site.ok("cluster up --dir lab --nodes 1");
    site.ok("exchange add --id a --name A --latitude -33.9 --longitude 18.4");
    site.ok("exchange add --id b");
    site.ok("pathlet advertise --id ab --asn AS64512 --from a --to b --bandwidth 2.5G --latency 3ms --to-handoff 7/100 --price 0.25 --risk-groups duct,cable");
    site.ok("access advertise --prefix 2001:db8::/32 --asn 64601 --ixp a --latency 1ms");
    site.ok("cluster up --dir lab");
    site.assert_pings(&site.book("--from 2001:db8::1 --to b --bandwidth 1G --latency 4ms"));
    let expected = json!([{
        "id": "ab", "asn": 64512, "from": "a", "to": "b", "bandwidth_mbps": 2500.0, "booked_mbps": 1000.0,
        "latency_ms": 3.0, "mtu": 1500, "capacity_mbps": 2500.0, "tunnel_from": null, "tunnel_to": null, "dscp": 0,
        "mismatch": null, "handoff_problem": null, "from_handoff": null, "to_handoff": "7/100", "price_per_mbps": 0.25,
        "price_steps": [], "billed_on": "reserved", "price_discount": 0.0, "risk_groups": ["duct", "cable"], "start": null, "end": null, "down": false, "fault": null, "slow_latency_ms": null,
    }]);
    assert_eq!(site.ok("pathlet list --from a"), expected);
    assert_eq!(site.ok("access withdraw --prefix 2001:db8::/32 --asn 64601 --ixp a")["failed"], 1);
}

#[test]
fn an_mtu_holds_in_files_and_on_the_command_line_as_do_burst_and_senders() {
    let site = Site::cluster(TRIANGLE, "--nodes 1 --anchors 0");
    site.write(
        "net/pathlets.csv",
        "id,asn,from,to,bandwidth_mbps,latency_ms,mtu\nj1,1,a,b,10,1,9000\nj2,1,b,c,10,1,4000\n",
    );
    site.write(
        "net/requests.csv",
        "id,src,dst,bandwidth_mbps,max_latency_ms,mtu\nfits,a,c,1,50,4000\nlarge,a,c,1,50,4001\n",
    );
    site.ok("pathlet advertise net/pathlets.csv");
    for command in ["simulate net", "replay net/requests.csv --concurrency 1"] {
        site.ok(&format!("{command} --out out.csv"));
        assert_eq!(
            site.read("out.csv"),
            "request,status,ingress,egress,pathlets\nfits,accepted,a,c,j1 j2\nlarge,rejected,,,\n"
        );
    }
    let terms = "--from a --to c --bandwidth 1M --latency 50ms";
    assert_eq!(site.ok(&format!("path quote {terms} --mtu 2000"))[0]["mtu"], 4000);
    let refusal = site.fails(3, &format!("path request {terms} --mtu 9000"));
    assert!(refusal.ends_with("an MTU of 4000 would fit"), "{refusal}");
    let booked =
        site.ok(&format!("path request {terms} --mtu 2000 --burst 50ms --sender 192.0.2.1:7"));
    assert_eq!(
        json!(["mtu", "requested_mtu", "burst_ms", "sender"].map(|key| &booked[key])),
        json!([4000, 2000, 50.0, "192.0.2.1:7"])
    );
    assert_eq!(site.ok("pathlet update j2 --mtu 2000")["failed"], 1);
    for (option, cause) in [
        ("--mtu 576", "not an MTU from 1280 to 9216"),
        ("--burst 2s", "--burst: a burst must be from 1 ms to 1 s"),
        ("--sender 0.0.0.0", "not the address of one host"),
        ("--reverse-sender 192.0.2.1", "--reverse-sender: only a two-way path"),
    ] {
        let message = site.fails(2, &format!("path request {terms} {option}"));
        assert!(message.contains(cause), "{option}: {message}");
    }
}

#[test]
fn a_replay_slows_down_to_its_tenants_limit_on_calls() {
    let site = Site::cluster(TRIANGLE, "--nodes 1 --anchors 0");
    site.ok("pki issue client:acme --ca lab/pki --out acme.toml");
    let rows: String = (0..900).map(|number| format!("r{number},a,c,0.001,99\n")).collect();
    site.write("many.csv", format!("id,src,dst,bandwidth_mbps,max_latency_ms\n{rows}"));
    let counts = site.ok("replay many.csv --out out.csv --concurrency 900 --profile acme.toml");
    assert_eq!([&counts["accepted"], &counts["failed"]], [900, 0]);
}
