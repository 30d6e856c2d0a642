//! The planners for content providers. The ignored tests need `dig` and BIRD, which `.ci/run` installs.

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};

use serde_json::{Value, json};

use crate::harness::{Daemon, Site, eventually, text};
use crate::imports::column;

const TRANSIT: &str = "plan transit --routes routes.csv --providers providers.csv";
const PARTNERS: &str = "--probes probes.csv --sets sets.csv --clients clients.csv --log access.log";
const SERVERS: &str = "--servers servers.csv --tariffs tariffs.csv";

fn two_providers(routes: &str) -> Site {
    let site = Site::new();
    site.write(
        "providers.csv",
        "pop,provider,price_per_mbps,capacity_mbps\np,=cheap,1,10\np,dear,3,10\n",
    );
    site.write("routes.csv", format!("period,pop,asn,provider,demand_mbps,latency_ms\n{routes}"));
    site
}

#[test]
fn a_transit_plan_is_whole_or_split_and_never_hides_what_it_cannot_serve() {
    let site =
        two_providers("0,p,1,=cheap,8,50\n0,p,1,dear,8,10\n0,p,2,=cheap,4,20\n0,p,2,dear,4,20\n");
    let figures = |options| {
        let plan = site.ok(&format!("{TRANSIT} --out plan.csv {options}"));
        json!([plan["cost"], plan["objective"]])
    };
    assert_eq!(
        [figures("--gamma 1"), figures("--gamma 0"), figures("--gamma 0 --split")],
        [json!([28.0, 58.0]), json!([20.0, 20.0]), json!([16.0, 16.0])]
    );
    assert!(site.read("plan.csv").starts_with("period,pop,asn,provider,share\n0,p,1,'=cheap,"));

    let site = two_providers("0,p,1,dear,15,10\n");
    assert!(
        site.fails(1, &format!("{TRANSIT} --gamma 0 --split")).contains("cannot serve 5 Mbit/s")
    );
    for (rows, complaint) in [
        ("0,p,1,nobody,1,1", "line 2"),
        ("0,p,1,dear,1,1\n0,p,1,=cheap,2,1", "another demand"),
        ("0,p,1,dear,-1,1", "between 0"),
    ] {
        assert!(two_providers(rows).fails(2, TRANSIT).contains(complaint), "{rows}");
    }
}

#[test]
fn downloads_become_hourly_medians_and_the_bill_is_the_percentile_of_the_sum() {
    let site = two_providers("");
    // Each AS peaks in an hour of its own, so the sum has two peaks, and only one is forgiven.
    let hour =
        |hour: u32, asn: u32| {
            format!("2030-01-01 {hour:02}:30:00,p,{asn},dear,{}\n", 10 * asn)
                .repeat(if hour == asn { 5 } else { 1 })
        };
    let rows: String = (0..20).flat_map(|at| [hour(at, 1), hour(at, 2)]).collect();
    site.write(
        "downloads.csv",
        format!("time,pop,asn,provider,latency_ms\n{rows}2030-01-01T01:00:00Z,p,1,dear,999\n"),
    );
    let plan = site.ok("plan transit --measurements downloads.csv --providers providers.csv --billing p95 --gamma 1");
    assert_eq!(
        [&plan["providers"][1]["p95_mbps"], &plan["monthly_bill"], &plan["mean_latency_ms"]],
        [6.0, 18.0, 15.0]
    );
}

#[test]
fn a_stitched_path_is_taken_where_it_beats_transit() {
    let site = two_providers("0,p,1,dear,5,90\n0,p,2,dear,5,15\n");
    site.ok(&format!(
        "cluster up --dir lab --nodes 1 --anchors 0 --scenario {}/../examples/demo",
        env!("CARGO_MANIFEST_DIR")
    ));
    site.write("quotes.csv", "pop,asn,from,to\np,1,ams-ix,linx\np,2,ams-ix,jpnap\n");
    site.ok(&format!("{TRANSIT} --gamma 1 --quotes quotes.csv --out plan.csv"));
    assert!(site.read("plan.csv").ends_with("0,p,1,cxp,1\n0,p,2,dear,1\n"));
}

#[test]
fn the_examples_show_a_saving() {
    let site = Site::with_example("delivery");
    assert!(
        site.ok(&format!("{TRANSIT} --chart front.svg"))["saving_percent"].as_f64().unwrap() > 10.0
    );
    assert!(site.read("front.svg").contains("knee"));
    let runs = site.ok(&format!("plan offload {PARTNERS} --threshold 60ms"))["runs"].clone();
    assert!(runs[0]["cost"].as_f64() < runs[2]["cost"].as_f64());
    let policies =
        site.ok(&format!("plan assign {SERVERS} --as-rel as-rel.txt --zipf 500"))["policies"]
            .clone();
    assert!(policies[2]["cost"].as_f64() < policies[0]["cost"].as_f64());
}

#[test]
fn a_table_of_prefixes_and_prices_stands_in_for_the_graph() {
    let site = Site::with_example("delivery");
    site.write("table.csv", "server,prefix,route,price_per_mbps\ncore,0.0.0.0/0,provider,3\nwest,198.18.0.0/16,peer,2\n");
    site.write("users.csv", "where,users\n198.18.0.1,500\n192.0.2.1,10\n2001:db8::1,7\n");
    let plan = site.ok(&format!(
        "plan assign {SERVERS} --routes table.csv --users users.csv --policy extended"
    ));
    assert_eq!(
        ["cost", "peer", "provider", "unserved"].map(|key| column(&plan["policies"], key)),
        [json!([1130.0]), json!([400]), json!([110]), json!([7])]
    );
}

#[test]
#[ignore = "needs BIRD"]
fn bird_accepts_the_export_whatever_the_names() {
    let odd = two_providers("0,p,1,=cheap,1,1\n");
    let many: String =
        (1..20_000).map(|asn| format!("0,p,{},dear,0,1\n", 4_200_000_000_u32 + asn)).collect();
    for site in [Site::with_example("delivery"), odd, two_providers(&many)] {
        site.ok(&format!("{TRANSIT} --gamma 1 --bird transit.conf"));
        let checked = Command::new("/usr/sbin/bird")
            .args(["-p", "-c"])
            .arg(site.path("transit.conf"))
            .output()
            .unwrap();
        assert!(checked.status.success(), "{}", String::from_utf8_lossy(&checked.stderr));
    }
}

/// Starts a server, and gives a way to ask it.
fn steer(site: &Site, options: &str) -> (Daemon, impl Fn(&str) -> String + use<>) {
    let mut command = site.command(&format!(
        "--json steer {options} --name www.example.com --listen 127.0.0.1:0 --every 50ms"
    ));
    command.stdout(Stdio::piped());
    let mut server = site.spawn("steer", command);
    let line = BufReader::new(server.0.stdout.take().unwrap()).lines().next().unwrap().unwrap();
    let port = text(&serde_json::from_str::<Value>(&line).unwrap()["address"])
        .rsplit(':')
        .next()
        .unwrap()
        .to_owned();
    let dig = move |question: &str| {
        let output = Command::new("dig")
            .args(["@127.0.0.1", "-p", &port])
            .args(question.split(' '))
            .output()
            .unwrap();
        String::from_utf8(output.stdout).unwrap()
    };
    (server, dig)
}

#[test]
#[ignore = "needs dig"]
fn dig_is_steered_by_the_log_and_by_the_last_good_map() {
    let site = Site::with_example("delivery");
    site.write("access.log", "");
    let (_server, dig) = steer(&site, &format!("offload {PARTNERS} --threshold 40ms"));
    for transport in ["+notcp", "+tcp"] {
        assert_eq!(dig(&format!("www.example.com +short {transport}")), "192.0.2.10\n");
        let steered = dig(&format!("www.example.com +subnet=198.18.0.77/32 {transport}"));
        assert!(
            ["eu.partner.example.net.", "198.18.0.77/32/24", "flags: qr aa rd;"]
                .iter()
                .all(|it| steered.contains(it)),
            "{steered}"
        );
        assert!(dig(&format!("example.org {transport}")).contains("REFUSED"));
    }
    assert_eq!(dig("www.example.com AAAA +short +noedns"), "2001:db8::10\n");
    assert!(dig("www.example.com +edns=1 +noednsnegotiation").contains("BADVERS"));

    let is_offloaded = || {
        dig("www.example.com +short +subnet=198.18.0.0/24")
            .starts_with("edge.partner")
            .then_some(())
    };
    site.write(
        "access.log",
        "198.18.0.1 - - [01/Jan/2030:20:00:00 +0000] \"GET / HTTP/2\" 200 3000000000\n",
    );
    eventually("the surge spills over", is_offloaded);
    site.write("sets.csv", "nonsense");
    eventually("the map fails", || {
        site.read("lab/logs/steer.log").contains("keeping the last map").then_some(())
    });
    eventually("the last map still answers", is_offloaded);
}

#[test]
#[ignore = "needs dig"]
fn dig_is_steered_to_the_server_in_its_own_isp() {
    let site = Site::with_example("delivery");
    let (_server, dig) = steer(
        &site,
        &format!("assign {SERVERS} --as-rel as-rel.txt --pfx2as pfx2as.txt --log access.log"),
    );
    assert_eq!(dig("www.example.com +short +subnet=198.18.6.0/24"), "192.0.2.4\n");
}

#[test]
fn input_that_cannot_mean_anything_is_refused_by_its_place() {
    let site = Site::with_example("delivery");
    let steer = format!("steer offload {PARTNERS} --name www.example.com --listen 127.0.0.1:0");
    assert!(site.fails(2, &format!("{steer} --map-out sets.csv")).contains("sets.csv"));
    site.write("sets.csv", site.read("sets.csv").replace("192.0.2.10", "192.0.2.999"));
    assert!(site.fails(2, &steer).contains("sets.csv line 2"));
    site.write("probes.csv", site.read("probes.csv") + "mars,phobos,1\n");
    assert!(site.fails(2, &steer).contains("no chain of probes"));
    for (row, complaint) in [("99999,1", "not in the AS graph"), ("198.18.0.1,1", "prefix-to-AS")] {
        site.write("users.csv", format!("where,users\n{row}\n"));
        let said =
            site.fails(2, &format!("plan assign {SERVERS} --as-rel as-rel.txt --users users.csv"));
        assert!(said.contains("line 2") && said.contains(complaint), "{said}");
    }
}
