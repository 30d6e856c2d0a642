//! Imports, analyses and peering plans, on made-up files with the faults of real ones.

use std::io::Write;

use serde_json::{Value, json};

use crate::harness::Site;

const PREFIXES: &str = "192.0.2.0\t24\t1\n198.51.0.0\t16\t2\n198.51.100.0\t24\t3_9\n203.0.113.0\t24\t4\n203.0.113.128\t25\t1\n";

fn peeringdb() -> Value {
    let port = |ix: u32, asn: u32, speed: Value, operational| json!({ "ix_id": ix, "asn": asn, "speed": speed, "operational": operational });
    json!({
        "ix": { "data": [
            { "id": 1, "name": "=cmd()", "country": "NL" }, { "id": 2, "name": "Two", "country": "DE", "city": "Berlin" },
            { "id": 3, "name": "Nowhere", "city": null }, { "id": 4, "name": "Empty" },
        ] },
        "fac": { "data": [
            { "id": 7, "country": "NL", "latitude": 52.0, "longitude": 5.0 },
            { "id": 8, "country": "DE", "city": "BERLIN", "latitude": 52.5, "longitude": 13.4 },
        ] },
        "ixfac": { "data": [{ "ix_id": 1, "fac_id": 7 }] },
        "netixlan": { "data": [
            port(1, 1, json!(10_000), true), port(1, 1, json!(10_000), true), port(2, 1, json!(100_000), true),
            port(2, 2, json!(400), true), port(3, 2, Value::Null, true), port(3, 3, json!(100), true), port(4, 3, json!(100), false),
        ] },
    })
}

fn gzip(text: &str) -> Vec<u8> {
    let mut packer = flate2::write::GzEncoder::new(Vec::new(), Default::default());
    packer.write_all(text.as_bytes()).unwrap();
    packer.finish().unwrap()
}

fn bzip2(text: &str) -> Vec<u8> {
    let mut packer = bzip2::write::BzEncoder::new(Vec::new(), Default::default());
    packer.write_all(text.as_bytes()).unwrap();
    packer.finish().unwrap()
}

fn imported() -> (Site, Value) {
    let site = Site::new();
    site.write("dump.json", bzip2(&peeringdb().to_string()));
    site.write("prefixes", gzip(PREFIXES));
    let report = site.ok("import peeringdb dump.json --pfx2as prefixes --no-noise --out net");
    (site, report)
}

pub fn column(rows: &Value, key: &str) -> Value {
    rows.as_array().unwrap().iter().map(|row| row[key].clone()).collect()
}

#[test]
fn an_import_says_what_it_guessed_and_a_cluster_takes_it() {
    let (site, report) = imported();
    assert_eq!([&report["ixps"], &report["pathlets"], &report["access_pathlets"]], [3, 4, 5]);
    for finding in [
        "by their city",
        "no coordinates",
        "give none",
        "not operational",
        "no operational member",
        "too long",
        "no member",
    ] {
        assert!(report["findings"].to_string().contains(finding), "{finding}");
    }
    assert!(site.read("net/ixps.csv").contains("ix1,'=cmd(),52,5,own"));
    assert!(site.read("net/pathlets.csv").contains("as1.ix1.ix2,1,ix1,ix2,20000,17.593,guessed"));
    site.ok("draw net --requests 50 --bandwidth 1M");
    site.fails(2, "draw net");
    assert_eq!(site.ok("simulate net --out results.csv")["accepted"], 50);
    site.ok("cluster up --dir lab --scenario net --nodes 1");
    site.assert_pings(
        &site.book("--from 192.0.2.1 --to 198.51.100.1 --bandwidth 400M --latency 99ms"),
    );
}

#[test]
fn a_folder_of_replies_reads_like_a_dump_and_no_other_scenario_is_replaced() {
    let (site, _) = imported();
    for (table, reply) in peeringdb().as_object().unwrap() {
        site.write(&format!("replies/{table}.json"), gzip(&reply.to_string()));
    }
    site.ok("import peeringdb replies --pfx2as prefixes --no-noise --out again");
    assert_eq!(site.read("again/pathlets.csv"), site.read("net/pathlets.csv"));
    assert_eq!(site.ok("import members net/members.csv --exchanges 2 --out again")["ixps"], 2);
    assert!(!site.path("again/access.csv").exists());
    site.write("mine/ixps.csv", "precious");
    assert!(site.fails(2, "import peeringdb replies --out mine").contains("not replaced"));
    site.write("cut.json", &gzip(&peeringdb().to_string())[..40]);
    assert!(site.fails(2, "import peeringdb cut.json --out other").contains("cut short"));
}

#[test]
fn member_exports_import_however_loosely_they_follow_the_schema() {
    let site = Site::new();
    let member = json!({ "asnum": "1", "connection_list": [
        { "ixp_id": 1, "if_list": { "if_speed": 1000 } }, { "ixp_id": 2, "state": "Active", "if_list": [{ "if_speed": 100 }, { "if_speed": "100" }] },
    ] });
    let idle = json!({ "asnum": 2, "connection_list": [{ "ixp_id": 1 }, { "ixp_id": 2, "state": "inactive" }] });
    let exchanges =
        json!([{ "ixp_id": 1, "shortname": "North IX" }, { "ixp_id": 2, "shortname": "South IX" }]);
    site.write("a.json", json!({ "version": "2016.10", "ixp_list": exchanges, "member_list": [member, member, idle, { "asnum": null }] }).to_string());
    site.write("rtt.csv", "source,destination,rtt_ms\nsouth-ix,north-ix,9\n");
    assert_eq!(site.ok("import ixf a.json --rtt rtt.csv --out net")["pathlets"], 2);
    assert!(site.read("net/pathlets.csv").contains("north-ix,south-ix,200,4.5,measured"));
    assert!(site.fails(2, "import ixf rtt.csv --out net").contains("not an IX-F Member Export"));
}

#[test]
fn a_route_server_offers_nothing_and_a_type_alone_drops_no_network() {
    let site = Site::new();
    let member = |asn: u32, name: &str, kind: &str, address: Value| {
        let at = |ixp: u32| json!({ "ixp_id": ixp, "if_list": [{ "if_speed": 1000 }], "vlan_list": [{ "ipv6": address }] });
        json!({ "asnum": asn, "name": name, "member_type": kind, "connection_list": [at(1), at(2)] })
    };
    let members = [
        member(1, "Carrier", "ixp", Value::Null),
        member(2, "Hoster", "routeserver", json!({ "routeserver": true })),
        member(3, "North office", "ixp", Value::Null),
        member(4, "Route Servers", "routeserver", Value::Null),
        member(5, "rs1", "peering", json!({ "services": [{ "type": "ixrouteserver" }] })),
    ];
    let export = |ids: [u32; 2]| {
        let exchanges = json!([{ "ixp_id": ids[0], "shortname": "North IX" }, { "ixp_id": ids[1], "shortname": "South IX" }]);
        json!({ "ixp_list": exchanges, "member_list": members }).to_string()
    };
    site.write("a.json", export([1, 2]));
    assert_eq!(site.ok("import ixf a.json --out net")["pathlets"], 4);
    assert!(site.read("net/members.csv").ends_with(",2,1000\n"));
    site.write("a.json", export([8, 9]));
    assert!(site.fails(2, "import ixf a.json --out net").contains("ixp_id 1 is not in ixp_list"));
}

#[test]
fn an_export_may_have_words_for_ids_and_an_odd_speed_is_named() {
    let site = Site::new();
    let at = |ixp: &str| json!({ "ixp_id": ixp, "if_list": [{ "if_speed": 1000 }, { "if_speed": "10G" }] });
    let exchanges = ["north", "south"].map(|name| json!({ "ixp_id": name, "shortname": name }));
    let members = [json!({ "asnum": 1, "connection_list": [at("north"), at("south")] })];
    site.write("a.json", json!({ "ixp_list": exchanges, "member_list": members }).to_string());
    let report = site.ok("import ixf a.json --out net");
    assert_eq!(report["pathlets"], 2);
    assert!(report["findings"].to_string().contains("port speeds that are not numbers"));
}

#[test]
fn a_range_of_latency_runs_upwards() {
    let site = Site::new();
    let command = "import generated --exchanges 3 --requests 1 --out net --latency";
    for range in ["150ms,100ms", "100ms,150ms,200ms"] {
        assert!(site.fails(2, &format!("{command} {range}")).contains("--latency: give the least"));
    }
    assert_eq!(site.ok(&format!("{command} 100ms"))["latency_ms"], json!([100.0, 100.0]));
}

#[test]
fn every_page_of_peeringdb_is_read_and_a_missing_one_is_named() {
    let site = Site::new();
    let dump = peeringdb();
    let ports = dump["netixlan"]["data"].as_array().unwrap();
    let page = |ports: &[Value], meta: &Value| json!({ "data": ports, "meta": meta }).to_string();
    let warnings = || String::from_utf8(site.run("import peeringdb pdb --out net").stderr).unwrap();
    std::fs::create_dir(site.path("pdb")).unwrap();
    site.write("pdb/ix.json", dump["ix"].to_string());
    site.write("pdb/netixlan.json", page(&ports[..3], &json!({ "truncated": "to 3 rows" })));
    assert!(warnings().contains("netixlan was truncated"));
    let paged = json!({ "pagination": { "count": ports.len() } });
    site.write("pdb/netixlan.json", page(&ports[..3], &paged));
    assert!(warnings().contains("netixlan has 3 of 7 records"));
    site.write("pdb/netixlan (1).json", page(&ports[3..], &paged));
    assert!(!warnings().contains("the table"));
    site.write("pdb/Copy of netixlan.json", "{}");
    site.write("pdb/fac.json", page(&[], &json!({ "error": "throttled" })));
    assert!(warnings().contains("Copy of netixlan.json is ignored"));
    assert!(warnings().contains("fac has an error in place of a page"));
    assert_eq!(site.ok("import peeringdb pdb --out net")["pathlets"], 4);
}

#[test]
fn a_tables_own_numbers_and_code_page_are_not_mistaken() {
    let site = Site::new();
    let mut dump = peeringdb();
    dump["fac"]["data"][0] =
        json!({ "id": 7, "country": "DE", "latitude": 48.0, "longitude": 8.0 });
    site.write("dump.json", dump.to_string());
    site.write("prefixes", "; a pyasn table\n192.0.2.0/24\t1 ; a remark\n198.51.100.0;24;1\n");
    let import = |city: &str| {
        let rows = format!(",1,DE,{city}\n2,Two,1,DE,\n");
        site.write(
            "members.csv",
            [b"ix_id,ix_name,asn,country,city\n1,\xa3\xf3d\x9f", rows.as_bytes()].concat(),
        );
        site.ok("import members members.csv --places dump.json --pfx2as prefixes --encoding windows-1250 --out net");
        site.read("net/ixps.csv")
    };
    assert!(import("Berlin").contains("ix1,Łódź,52.5,13.4,city"));
    assert!(import("").contains("ix1,Łódź,48,8,number"));
    assert_eq!(site.read("net/access.csv").lines().count(), 1 + 4);
}

#[test]
fn the_analyses_of_a_row_of_three_exchanges() {
    let (site, _) = imported();
    site.write("as-rel", "# made up\n1|4|-1\n1|2|0|bgp\n2|3|-1\n");
    let graphs =
        site.ok("analyze graph net --scale-down 1,1.5 --chart graph.svg")["graphs"].clone();
    assert_eq!(
        ["ixps", "diameter"].map(|key| column(&graphs, key)),
        [json!([3, 2]), json!([2, 1])]
    );
    assert!(site.read("graph.svg").starts_with("<svg"));
    assert_eq!(
        site.ok("analyze diversity net --from ix1 --to ix3"),
        json!({ "disjoint_paths": 1, "direct_pathlets": 0 })
    );
    let coverage = site.ok("analyze coverage net --pfx2as prefixes --as-rel as-rel");
    assert_eq!(column(&coverage["direct"], "addresses"), json!([65_536, 65_792, 65_792]));
    assert_eq!(coverage["with_customers"][0]["percent"], 100.0);
    let policies = site.ok("analyze policy --as-rel as-rel --pfx2as prefixes --pairs 20");
    assert_eq!(column(&policies["policies"], "mean"), json!([1.0, 1.0, 1.0, 1.0]));
}

#[test]
fn a_peering_plan_names_the_limit_that_binds() {
    let site = Site::new();
    site.write("as-rel", "1|2|0\n1|10|-1\n1|11|-1\n2|12|-1\n2|13|0\n");
    let plan = |options: &str| format!("plan peering --as-rel as-rel --max-hops 3 {options}");
    let local = site.ok(&plan(""));
    assert_eq!(
        (column(&local["connections"], "asn"), &local["unreachable"]),
        (json!([1, 2]), &json!([13]))
    );
    assert_eq!(
        site.ok(&plan("--max-global 1"))["connections"],
        json!([{ "asn": 2, "kind": "global", "mbps": 4.0 }])
    );
    assert!(site.fails(1, &plan("--max-connections 1")).contains("limit of 1 connections binds"));
    site.write("narrow.csv", "asn,capacity_mbps\n1,1.5\n2,\n");
    assert!(site.fails(1, &plan("--candidates narrow.csv")).contains("capacity binds: 0.5 Mbit/s"));
    site.write("as-rel", "1|2|0\n2|1|-1\n");
    assert!(site.fails(2, &plan("")).contains("line 2"));
}

#[test]
fn a_packed_sndlib_network_replaces_an_earlier_import_and_is_simulated() {
    let (site, _) = imported();
    let network = "NODES (\nA ( 8.5 50.1 )\nB ( 9.5 52.3 )\n)\nLINKS (\nL ( A B ) 10 0 0 0 ( )\n)\n\
                   DEMANDS (\nD1 ( A B ) 1 6 UNLIMITED\nD2 ( B A ) 1 6 1\nD3 ( A B ) 1 6 1\n)\n";
    site.write("made-up", gzip(network));
    let report = site.ok("import sndlib made-up --out net");
    assert_eq!([&report["ixps"], &report["pathlets"], &report["requests"]], [2, 2, 3]);
    assert!(!site.path("net/access.csv").exists() && !site.path("net/members.csv").exists());
    assert_eq!(site.ok("simulate net --out results.csv")["accepted"], 2);
    site.ok("import sndlib made-up --capacity 12M --out net");
    assert_eq!(site.ok("simulate net --out results.csv")["accepted"], 3);
    assert!(site.fails(2, "import sndlib prefixes --out other").contains("prefixes line 1: "));
    assert!(!site.path("other").exists());
}

#[test]
fn a_generated_scenario_says_so_and_follows_its_seed() {
    let site = Site::new();
    let options = "--exchanges 7 --requests 50 --mixed --latency 1s,2s";
    let report = site.ok(&format!("import generated {options} --out net"));
    assert_eq!([&report["ixps"], &report["requests"]], [7, 50]);
    assert!(report["generated"].as_str().unwrap().starts_with("everything"));
    assert_eq!(site.ok("simulate net --out results.csv")["accepted"], 50);
    site.ok(&format!("import generated {options} --out again"));
    assert_eq!(site.read("again/pathlets.csv"), site.read("net/pathlets.csv"));
    site.ok(&format!("import generated {options} --seed 2 --out again"));
    assert_ne!(site.read("again/pathlets.csv"), site.read("net/pathlets.csv"));
}
