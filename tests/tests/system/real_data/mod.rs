//! Scenarios built from real exchange membership, verified by an independent checker.
//!
//! The data may not be shipped. `CXP_REFERENCE` names a folder with `tools/make-scenario` and
//! `tools/check-embedding`; `.ci/run` sets it and runs these when it has one.

mod internet;

use std::path::PathBuf;
use std::process::Command;

use serde_json::Value;

use crate::cluster::distance::{Break, catch_up};
use crate::harness::{Site, eventually, in_repository, text};
use crate::rig::Rig;

/// The arguments of `make-scenario`, and what two reference programs accept: Perturbed Dijkstra and
/// a prototype of the default sampler.
const SCENARIOS: [(&str, u64, u64); 8] = [
    ("--ixps 7", 5944, 5957),
    ("--ixps 14", 7456, 7599),
    ("--ixps 28", 8357, 8400),
    ("--ixps 28 --latency 100 150", 7116, 7166),
    ("--ixps 14 --mixed", 7878, 7943),
    ("--ixps 28 --mixed --requests 20000", 15_051, 15_125),
    ("--ixps 229", 9861, 9881),
    ("--ixps 229 --latency 100 150 --requests 50000", 36_033, 36_857),
];

/// The best offline packings that a reference program found for the first six.
const OFFLINE: [u64; 6] = [6004, 7716, 8463, 7270, 8126, 15_569];

fn reference(name: &str) -> PathBuf {
    PathBuf::from(std::env::var_os("CXP_REFERENCE").expect("CXP_REFERENCE")).join(name)
}

#[track_caller]
fn tool(site: &Site, line: &str) -> Vec<u8> {
    let tools = reference("tools");
    let mut words = line.split_whitespace();
    let mut command = Command::new("python3");
    let output = command
        .arg(tools.join(words.next().unwrap()))
        .args(words)
        .current_dir(site.path(""))
        .output()
        .unwrap();
    assert!(output.status.success(), "{line}: {}", String::from_utf8_lossy(&output.stderr));
    output.stdout
}

/// Runs a script of `tests/independent`, with the `python3` on the path.
fn independently(site: &Site, line: &str) -> Value {
    let mut words = line.split_whitespace();
    let script = in_repository("tests/independent").join(words.next().unwrap());
    let output = Command::new("python3")
        .arg(script)
        .args(words)
        .current_dir(site.path(""))
        .output()
        .unwrap();
    assert!(output.status.success(), "{line}: {}", String::from_utf8_lossy(&output.stderr));
    serde_json::from_slice(&output.stdout).unwrap()
}

/// A scratch folder in which `data` is the real data.
fn with_data() -> Site {
    let site = Site::new();
    std::os::unix::fs::symlink(reference("data"), site.path("data")).unwrap();
    site
}

fn scenario(arguments: &str) -> Site {
    let site = Site::new();
    tool(&site, &format!("make-scenario net {arguments}"));
    site
}

/// Runs a command that writes `out.csv`, and returns how many requests the checker finds accepted.
#[track_caller]
fn accepted(site: &Site, line: &str) -> u64 {
    let summary = site.ok(&format!("{line} --out out.csv"));
    let checked: Value =
        serde_json::from_slice(&tool(site, "check-embedding net out.csv")).unwrap();
    assert_eq!(summary["accepted"], checked["accepted"], "{line}");
    checked["accepted"].as_u64().unwrap()
}

#[test]
#[ignore = "needs the reference data"]
fn the_default_sampler_beats_the_paper_and_every_sampler_is_valid() {
    for (arguments, paper, online) in SCENARIOS {
        let site = scenario(arguments);
        let counts = ["fewest-hops", "pd", "gd", "gw"]
            .map(|sampler| accepted(&site, &format!("simulate net --sampler {sampler}")));
        println!("{arguments}: {counts:?}");
        assert!(counts[0] > paper && counts[0] * 1000 >= online * 998, "{arguments}: {counts:?}");
    }
}

#[test]
#[ignore = "needs the reference data"]
fn the_default_sampler_beats_perturbed_dijkstra_with_demands_of_any_size() {
    for (arguments, seed) in
        [("--ixps 14 --mixed --seed 2", 2), ("--ixps 28 --mixed --requests 20000 --seed 3", 3)]
    {
        let site = scenario(arguments);
        let mut rng = fastrand::Rng::with_seed(seed);
        let file = site.read("net/requests.csv");
        let resized = file.lines().enumerate().map(|(number, line)| {
            let mut cells: Vec<String> = line.split(',').map(Into::into).collect();
            if number > 0 {
                cells[3] = format!("{:.3}", 10.0 * 150_f64.powf(rng.f64()));
            }
            cells.join(",") + "\n"
        });
        site.write("net/requests.csv", resized.collect::<String>());
        let counts = ["fewest-hops", "pd"]
            .map(|sampler| accepted(&site, &format!("simulate net --sampler {sampler}")));
        println!("{arguments}, 10 to 1,500 Mbit/s: {counts:?}");
        assert!(counts[0] > counts[1], "{arguments}: {counts:?}");
    }
}

#[test]
#[ignore = "needs the reference data"]
fn a_cluster_of_28_exchanges_takes_10_000_requests_and_keeps_them() {
    let site = scenario("--ixps 28");
    assert_eq!(
        site.ok("cluster up --dir lab --scenario net")["anchors"].as_array().unwrap().len(),
        28
    );
    let admitted = accepted(&site, "replay net/requests.csv");
    let audit = site.ok("audit");
    assert!(
        admitted > 8357 && audit["reservations"] == admitted && audit["switches_checked"] == 28,
        "{audit}"
    );

    let all_active =
        |listed: &Value| listed.as_array().unwrap().iter().all(|path| path["state"] == "active");
    let before = eventually("all are active", || Some(site.ok("path list")).filter(all_active));
    site.ok("cluster down --dir lab");
    site.ok("cluster up --dir lab");
    let after = site.ok("path list");
    let ids = |listed: &Value| {
        listed.as_array().unwrap().iter().map(|path| path["id"].clone()).collect::<Vec<_>>()
    };
    assert!(ids(&after) == ids(&before) && all_active(&after));
    let stitched =
        after.as_array().unwrap().iter().find(|path| path["pathlets"][1].is_string()).unwrap();
    assert!(site.assert_pings(text(&stitched["id"])) >= stitched["latency_ms"].as_f64().unwrap());
}

#[test]
#[ignore = "needs the reference data"]
fn reconfiguration_beats_online_admission_and_heurpaths_nears_the_reference() {
    for ((arguments, ..), reference) in SCENARIOS.into_iter().zip(OFFLINE) {
        let site = scenario(arguments);
        let modes = ["", "--reconfigure", "--offline heurpaths --time-limit 20s"];
        let [online, moved, packed] =
            modes.map(|mode| accepted(&site, &format!("simulate net {mode}")));
        println!("{arguments}: online {online}, reconfigured {moved}, offline {packed}");
        assert!(moved > online && packed * 1000 >= reference * 997, "{arguments}");
    }
}

#[test]
#[ignore = "needs the reference data"]
fn the_percentile_of_real_traffic_equals_an_independent_calculation() {
    const BY_SORTING: &str = "
import csv, datetime, math, sys
rows = list(csv.DictReader(open(sys.argv[1])))
first, last = (datetime.datetime.fromisoformat(rows[at]['timestamp']) for at in (0, -1))
rates = [float(row['value']) * 8 / 300 / 1e6 for row in rows]
gaps = round((last - first).total_seconds() / 300) + 1 - len(rates)
p95 = lambda rates: sorted(rates)[math.ceil(0.95 * len(rates)) - 1]
print([len(rates), gaps, p95(rates + [0] * gaps), p95(rates)])";
    let file = reference("data/traffic/ec2-network-in.csv");
    let theirs = Command::new("python3").args(["-c", BY_SORTING]).arg(&file).output().unwrap();
    let ours = Site::new().ok(&format!("billing percentile {}", file.display()));
    println!("{ours}");
    let ours = ["samples", "missing", "p95_mbps", "p95_without_gaps_mbps"]
        .map(|key| ours[key].as_f64().unwrap());
    assert_eq!(ours, serde_json::from_slice::<[f64; 4]>(&theirs.stdout).unwrap());
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs the real data"]
async fn a_distant_voter_fetches_790_844_pathlets_over_50_mbit_that_break() {
    let mut rig = Rig::unstarted(3);
    rig.options.clear();
    rig.found();
    tool(&rig.site, "make-scenario world --year 2022 --ixps 1000 --mixed --latency 100 150");
    rig.site.ok("exchange add world/ixps.csv");
    assert_eq!(rig.site.read("world/pathlets.csv").lines().count(), 790_844 + 1);
    catch_up(&mut rig, "world/pathlets.csv", 50e6, 8, Break::Cut).await;
}
