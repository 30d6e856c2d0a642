//! Membership, backups, configuration, and data folders that cannot be used.

use std::collections::BTreeMap;
use std::process::{Command, Stdio};

use rustix::process::Signal;
use serde_json::Value;

use crate::failover::requests;
use crate::harness::{Daemon, Site, TRIANGLE, eventually, free_address, text};

const SMALL: &str = "path request --from a --to c --bandwidth 1k --latency 50ms";

/// One plaintext controller with its data in `data`, which the site's commands talk to.
pub fn lone_controller(site: &Site) -> String {
    let address = free_address();
    site.write("lab/operator.toml", format!("controllers = [\"{address}\"]\nplaintext = true\n"));
    format!("controller --plaintext --data data --listen {address}")
}

fn contents(site: &Site) -> BTreeMap<std::path::PathBuf, Vec<u8>> {
    let files = site.path("data").read_dir().unwrap().flatten();
    files.map(|file| (file.path(), std::fs::read(file.path()).unwrap())).collect()
}

fn stop(mut controller: Daemon) {
    controller.signal(Signal::TERM);
    assert!(controller.0.wait().unwrap().success());
}

#[test]
fn a_node_joins_gets_its_vote_and_outlives_the_founder() {
    let site = Site::cluster(TRIANGLE, "--nodes 1 --anchors 0");
    let address = free_address();
    let id = site.ok(SMALL)["id"].clone();
    site.ok("pki issue controller:2 --ca lab/pki --out profile.toml");
    site.write("node.toml", format!("id = 7\ndata = 'data'\ncredentials = 'profile.toml'\nlisten = '{address}'\njoin = true\n"));
    let _node = site.spawn("node-2", site.command("controller --config node.toml --id 2"));
    assert_eq!(site.ok(&format!("node add 2 {address}"))[1]["role"], "learner");
    assert_eq!(site.ok("node promote 2")[1]["role"], "voter");
    site.ok(&format!(
        "pki issue operator:local --ca lab/pki --out lab/operator.toml --controllers {address}"
    ));
    site.ok("node remove 1");
    site.ok("cluster down --dir lab");
    site.ok(SMALL);
    assert_eq!(site.ok("path list")[0]["id"], id);
    assert!(site.fails(1, "node remove 2").contains("last voter"));
}

#[test]
fn a_local_cluster_comes_back_without_a_leader_that_was_removed() {
    let site = Site::cluster(TRIANGLE, "--anchors 0");
    let (id, leader) =
        (site.ok(SMALL)["id"].clone(), site.controller(true)["id"].as_u64().unwrap());
    assert!(site.fails(2, "node remove 9").contains("no node 9"));
    site.ok(&format!("node remove {leader}"));
    site.ok("cluster down --dir lab");
    let status = site.ok("cluster up --dir lab");
    assert!(status["controllers"][leader as usize - 1]["pid"].is_null(), "{status}");
    assert_eq!(site.ok("path list")[0]["id"], id);
}

#[test]
fn a_node_of_another_cluster_is_not_taken_over() {
    let site = Site::cluster(TRIANGLE, "--nodes 1 --anchors 0");
    let address = free_address();
    site.ok("pki issue controller:2 --ca lab/pki --out profile.toml");
    let line = format!(
        "controller --id 2 --data data --credentials profile.toml --listen {address} --cluster-id other"
    );
    let _other = site.spawn("other", site.command(&line));
    site.ok(&format!("pki issue operator:x --ca lab/pki --out other.toml --controllers {address}"));
    site.ok("exchange add --id own --profile other.toml");
    assert!(site.fails(1, &format!("node add 2 {address}")).contains("cluster \"other\""));
    (0..20).for_each(|_| _ = site.ok(SMALL));
    assert_eq!(site.ok("exchange list --profile other.toml").as_array().unwrap().len(), 1);
}

#[test]
fn a_backup_taken_under_load_restores_into_a_new_cluster() {
    let site = Site::cluster(TRIANGLE, "");
    let other = Site::new();
    let id = site.book("--from a --to c --bandwidth 1M --latency 50ms");
    site.write("requests.csv", requests(10_000));
    let _load = Daemon(
        site.command("replay requests.csv --out out.csv --concurrency 4")
            .stdout(Stdio::null())
            .spawn()
            .unwrap(),
    );
    eventually("the load is on", || {
        (site.ok("audit")["reservations"].as_u64() > Some(20)).then_some(())
    });
    let saved = site.ok("backup state.cxp")["reservations"].clone();
    let file = std::fs::read(site.path("state.cxp")).unwrap();
    drop((_load, site));

    other.write("state.cxp", &file[..file.len() - 1]);
    assert!(other.fails(2, "restore state.cxp --dir lab").contains("checksum"));
    other.write("state.cxp", file);
    other.ok("restore state.cxp --dir lab");
    assert_eq!(other.ok("audit")["reservations"], saved);
    other.assert_pings(&id);
    other.signal(&other.controller(true), Signal::KILL);
    other.ok(SMALL);
    other.ok("cluster up --dir lab");
    assert!(other.fails(2, "restore state.cxp --dir lab").contains("not empty"));
}

#[test]
fn data_that_cannot_be_used_is_refused_and_left_as_it_is() {
    let site = Site::new();
    let line = format!("{} --snapshot-entries 150", lone_controller(&site));
    let controller = site.spawn("controller", site.command(&line));
    site.ok("exchange add --id a");
    site.write("requests.csv", requests(200).replace(",c,", ",a,"));
    site.ok("replay requests.csv --out out.csv --concurrency 1");
    eventually("there is a snapshot", || site.path("data/snapshot").exists().then_some(()));
    site.ok("exchange add --id after-the-snapshot");
    assert!(
        site.fails(1, &format!("controller --plaintext --data data --listen {}", free_address()))
            .contains("another controller")
    );
    stop(controller);

    let whole = contents(&site);
    let original = |name: &str| whole[&site.path(&format!("data/{name}"))].clone();
    let flipped = |name, text: &[u8]| {
        let mut bytes = original(name);
        let starts: Vec<_> = (0..bytes.len()).filter(|&at| bytes[at..].starts_with(text)).collect();
        starts.into_iter().for_each(|at| bytes[at] ^= 1);
        bytes
    };
    let cases = [
        ("owner", [&[8, 99], &original("owner")[2..]].concat(), "", "format version 99"),
        ("owner", original("owner"), "--id 2", "belongs to node 1"),
        ("owner", original("owner"), "--cluster-id other", "belongs to the cluster"),
        ("snapshot", flipped("snapshot", b"plaintext"), "", "damaged"),
        ("log.redb", flipped("log.redb", b"after-the-snapshot"), "", "damaged"),
        ("log.redb", original("log.redb")[..5000].into(), "", "damaged"),
        ("log.redb", Vec::new(), "", "damaged"),
    ];
    for (name, bytes, options, cause) in cases {
        site.write(&format!("data/{name}"), bytes);
        let before = contents(&site);
        let message = site.fails(1, &format!("{line} {options}"));
        assert!(message.contains(cause) && contents(&site) == before, "{name}: {message}");
        site.write(&format!("data/{name}"), original(name));
    }
    let _controller = site.spawn("controller", site.command(&line));
    assert_eq!(site.ok("audit")["reservations"], 200);
}

#[test]
fn a_full_disk_fails_writes_and_loses_nothing_acknowledged() {
    let site = Site::new();
    let line = lone_controller(&site);
    // A limit on the size of files stands in for the disk.
    let mut limited = Command::new("sh");
    limited
        .args(["-c", "trap '' XFSZ; ulimit -f 8000; exec \"$@\"", "sh"])
        .arg(site.command("").get_program());
    limited.args(line.split(' ')).current_dir(site.path(""));
    let mut controller = site.spawn("controller", limited);
    ["a", "b"].iter().for_each(|id| _ = site.ok(&format!("exchange add --id {id}")));
    let advertise = |batch: &usize| {
        let rows: String =
            (0..1000).map(|row| format!("{batch}-{row:0>100},1,a,b,1,1\n")).collect();
        site.write("batch.csv", format!("id,asn,from,to,bandwidth_mbps,latency_ms\n{rows}"));
        site.run("pathlet advertise batch.csv").status.success()
    };
    let acknowledged = (0..200).take_while(advertise).count();
    assert!((1..200).contains(&acknowledged) && !controller.0.wait().unwrap().success());
    assert!(site.read("lab/logs/controller.log").contains("File too large"));
    let _controller = site.spawn("controller", site.command(&line));
    assert!(site.ok("pathlet list").as_array().unwrap().len() >= 1000 * acknowledged);
}

#[test]
fn a_controller_needs_tls_or_an_explicit_flag_and_knows_its_settings() {
    let site = Site::new();
    assert!(site.fails(2, "controller --data data").contains("--plaintext"));
    site.write("node.toml", "\u{feff}plaintext = true\r\nmax_move = 3\r\n");
    assert!(
        site.fails(2, "controller --config node.toml")
            .contains("node.toml: unknown key \"max_move\"")
    );
    site.write("bare.toml", "controllers = ['127.0.0.1:1']");
    let said: Value =
        serde_json::from_slice(&site.run("--json audit --profile bare.toml").stdout).unwrap();
    assert!(text(&said["error"]).contains("plaintext = true"));
}
