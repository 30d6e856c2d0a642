//! Real Open vSwitch bridges. `.ci/run` installs them and runs these.

use serde_json::Value;

use crate::harness::{Site, eventually};

#[test]
#[ignore = "needs Open vSwitch"]
fn every_trial_of_the_lab_completes_and_no_move_loses_a_packet() {
    // Its times are benchmark figures, and decide only the exit status.
    let output = Site::new().run("--json lab test");
    let figures: Value = serde_json::from_slice(&output.stdout).unwrap();
    println!("{figures:#}");
    assert!(figures["error"].is_null(), "{}", String::from_utf8_lossy(&output.stderr));
    assert_eq!([&figures["lost_during_move"], &figures["lost_during_agent_restart"]], [0, 0]);
    assert!((0.9..=1.05).contains(&figures["policed_ratio"].as_f64().unwrap()));
}

#[test]
#[ignore = "needs Open vSwitch"]
fn an_operator_can_run_commands_on_hosts_and_cut_pathlets() {
    let site = Site::new();
    site.ok("lab up");
    let request =
        "path request --from 10.1.0.1 --to 10.2.0.1 --bandwidth 1M --latency 50ms --bidirectional";
    let on_ops = |line: &str| site.run(&format!("lab exec ops -- cxp-under-test {line}"));
    let pings = || site.run("lab exec west1 -- ping -c 1 -W 0.3 10.2.0.1").status.success();
    let refusal = on_ops(&format!("{request} --protect duplicate"));
    assert!(String::from_utf8_lossy(&refusal.stderr).contains("cannot duplicate or code packets"));
    assert!(!pings() && on_ops(&format!("{request} --avoid-isp 64513")).status.success());
    eventually("pings cross", || pings().then_some(()));
    site.ok("lab cut blue.hill.vale");
    assert!(!pings());
    site.ok("lab restore blue.hill.vale");
    eventually("pings cross again", || pings().then_some(()));
    assert_eq!(site.ok("lab down")["stopped"], 10);
}
