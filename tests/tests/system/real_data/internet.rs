//! Imports, analyses and peering plans on public data.

use serde_json::Value;

use super::{independently, scenario, with_data};
use crate::harness::text;

const PREFIXES: &str = "--pfx2as data/pfx2as/routeviews-rv2-20140601-1200.pfx2as.gz";
const GRAPH_2013: &str = "--as-rel data/as-rel/20131101.as-rel.txt.bz2";

fn number(value: &Value) -> f64 {
    value.as_f64().unwrap()
}

#[test]
#[ignore = "needs the reference data"]
fn every_source_imports_and_a_cluster_admits_a_path_between_real_addresses() {
    let site = with_data();
    let whole = site.ok("import peeringdb data/peeringdb-2022 --out whole");
    assert_eq!([&whole["ixps"], &whole["pathlets"]], [917, 778_376]);
    let exports = site
        .path("data/ixf")
        .read_dir()
        .unwrap()
        .map(|it| it.unwrap().path().display().to_string());
    let exports: Vec<_> = exports.collect();
    exports.iter().for_each(|file| _ = site.ok(&format!("import ixf {file} --out one")));
    assert_eq!(site.ok(&format!("import ixf {} --out all", exports.join(" ")))["ixps"], 16);
    let measured = "--rtt data/latency/pings-2020-07.csv.gz --sites data/latency/servers.csv --fit";
    site.ok(&format!("import peeringdb data/peeringdb-2022 --pfx2as data/pfx2as/routeviews-rv2-20180501-1000.pfx2as.gz {measured} --exchanges 9 --out new"));
    assert!(site.read("new/pathlets.csv").contains(",measured"));

    site.ok(&format!("import members data/peeringdb-2014/members.csv --places data/peeringdb-2022 {PREFIXES} --exchanges 28 --out net"));
    site.ok("draw net --requests 20 --bandwidth 10M --latency 500ms");
    site.ok("cluster up --dir lab --scenario net --anchors 0");
    assert_eq!(site.ok("replay net/requests.csv --out results.csv")["accepted"], 20);
}

#[test]
#[ignore = "needs the reference data"]
fn coverage_is_that_of_a_reference_program() {
    let graph = "--as-rel data/as-rel/20140601.as-rel.txt.bz2";
    let ours = with_data()
        .ok(&format!("analyze coverage data/peeringdb-2014/members.csv {PREFIXES} {graph}"));
    for (way, percents) in [("direct", [19.4, 32.0, 41.5]), ("with_customers", [68.6, 80.8, 83.1])]
    {
        for (rank, theirs) in [0, 4, 19].into_iter().zip(percents) {
            assert!((number(&ours[way][rank]["percent"]) - theirs).abs() < 0.5, "{way} {rank}");
        }
    }
}

#[test]
#[ignore = "needs the reference data"]
fn properties_and_minimum_cuts_equal_those_of_networkx() {
    let site = scenario("--ixps 28");
    let theirs = independently(&site, "graphs.py net");
    let ours = site.ok("analyze graph net");
    for (key, value) in theirs["properties"].as_object().unwrap() {
        assert!((number(value) - number(&ours["graphs"][0][key])).abs() < 1e-9, "{key}");
    }
    let cuts = theirs["cuts"].as_array().unwrap();
    for cut in cuts {
        let pair = format!("analyze diversity net --from {} --to {}", text(&cut[0]), text(&cut[1]));
        assert_eq!(site.ok(&pair)["disjoint_paths"], cut[2]);
    }
    let mean = cuts.iter().map(|cut| number(&cut[2])).sum::<f64>() / cuts.len() as f64;
    assert!((number(&site.ok("analyze diversity net")["diversity"]["mean"]) - mean).abs() < 1e-9);
}

#[test]
#[ignore = "needs the reference data"]
fn local_peering_reaches_the_known_optima() {
    let site = with_data();
    for (hops, optimum) in [(2, 4012.0), (3, 589.0), (4, 97.0)] {
        let cost = |method| {
            number(
                &site.ok(&format!("plan peering {GRAPH_2013} --max-hops {hops} {method}"))["cost"],
            )
        };
        assert_eq!(cost(""), optimum);
        assert!(cost("--paper") >= optimum);
    }
}
