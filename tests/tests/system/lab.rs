//! Real Open vSwitch bridges. `.ci/run` installs them and runs these.

use serde_json::Value;

use crate::harness::{Site, eventually, text};

#[test]
#[ignore = "needs Open vSwitch"]
fn every_trial_of_the_lab_completes_and_no_move_loses_a_packet() {
    // Its times are benchmark figures, and decide only the exit status.
    let output = Site::new().run("--json lab test");
    let figures: Value = serde_json::from_slice(&output.stdout).unwrap();
    println!("{figures:#}");
    assert!(figures["error"].is_null(), "{}", String::from_utf8_lossy(&output.stderr));
    assert_eq!([&figures["lost_during_move"], &figures["lost_during_agent_restart"]], [0, 0]);
    assert_eq!(figures["drift_isp_faults"], 0);
    for key in [
        "drift_restored_ms",
        "access_failed_ms",
        "access_restored_ms",
        "lossy_left_ms",
        "ethernet_failover_ms",
    ] {
        assert!(figures[key].is_u64(), "{key}");
    }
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

#[test]
#[ignore = "needs Open vSwitch"]
fn open_vswitch_gives_each_receiver_of_a_tree_one_copy() {
    let site = Site::new();
    site.ok("lab up");
    let on = |host: &str, line: &str| {
        String::from_utf8(site.run(&format!("lab exec {host} -- {line}")).stdout).unwrap()
    };
    let receivers = ["west2", "east1", "east2"];
    for host in receivers {
        on(
            host,
            "nft add table ip t ; add chain ip t c { type filter hook prerouting priority 0 ; } ; add rule ip t c ip daddr 232.1.1.1 counter",
        );
    }
    // The ingress sends plain and labelled copies, and `hill` both delivers and forwards, on a VLAN.
    let tree = "--from 10.1.0.1 --to 232.1.1.1 --receiver 10.1.0.2,10.2.0.1,10.2.0.2,hill";
    let request = format!(
        "cxp-under-test --json path request {tree} --bandwidth 1M --latency 50ms --avoid-isp 64512"
    );
    let id = serde_json::from_str::<Value>(&on("ops", &request)).unwrap()["id"].clone();
    let ping = on("ops", &format!("cxp-under-test path ping {}", text(&id)));
    assert!(ping.starts_with("20 sent, 20 received"), "{ping}");
    on("west1", "ping -c 7 -i 0.05 -W 0.3 -I eth0 232.1.1.1");
    for host in receivers {
        let counted = on(host, "nft list table ip t");
        assert!(counted.contains("packets 7 "), "{host}: {counted}");
    }
}
