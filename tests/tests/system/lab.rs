//! Real Open vSwitch bridges and Linux anchors. `.ci/run` installs their tools and runs these.

use serde_json::Value;

use crate::harness::{Site, eventually, text};

#[test]
#[ignore = "needs Open vSwitch"]
fn every_trial_of_the_lab_completes_and_no_move_loses_a_packet() {
    run_every_trial("openflow");
}

#[test]
#[ignore = "needs the lab's tools"]
fn every_trial_completes_on_linux_anchors_too() {
    assert!(run_every_trial("linux")["priority_ratio"].is_f64());
}

#[test]
#[ignore = "needs BIRD and the lab's tools"]
fn routers_steer_a_flow_for_as_long_as_its_path_stands_and_lose_no_packet() {
    assert_eq!(Site::new().ok("lab test --switch linux --routers")["lost_during_booking"], 0);
}

fn run_every_trial(switch: &str) -> Value {
    // Its times are benchmark figures, and decide only the exit status.
    let output = Site::new().run(&format!("--json lab test --switch {switch}"));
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
    figures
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
    assert!(site.fails(2, "lab up --switch linux").contains("run `cxp lab down` first"));
    assert_eq!(site.ok("lab down")["stopped"], 10);

    site.ok("lab up --switch linux");
    eventually("the same reservation crosses Linux anchors", || pings().then_some(()));
}

#[test]
#[ignore = "needs Open vSwitch"]
fn open_vswitch_gives_each_pathlet_the_priority_that_its_isp_asks_for() {
    let site = Site::new();
    site.ok("lab up");
    let on_ops = |line: &str| {
        let output = site.run(&format!("lab exec ops -- {line}"));
        assert!(output.status.success(), "{line}: {}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8(output.stdout).unwrap()
    };
    on_ops("cxp-under-test pathlet update green.west.hill --dscp ef");
    on_ops(
        "cxp-under-test path request --from 10.1.0.1 --to 10.2.0.1 --bandwidth 1M --latency 50ms --bidirectional --avoid-isp 64512",
    );
    // It lets through only MPLS with these bits in its tag and its label.
    for (device, priority) in [("green0-0i", 5), ("green1-0i", 0)] {
        on_ops(&format!(
            "nft add table netdev t ; add chain netdev t {device} {{ type filter hook ingress device {device} priority 0 ; policy drop ; }} \
             ; add rule netdev t {device} @ll,112,3 {priority} @nh,20,3 {priority} accept"
        ));
    }
    let pings = || site.run("lab exec west1 -- ping -c 1 -W 0.3 10.2.0.1").status.success();
    eventually("pings cross", || pings().then_some(()));
}

#[test]
#[ignore = "needs Open vSwitch"]
fn both_kinds_of_switch_give_each_receiver_of_a_tree_one_copy() {
    ["openflow", "linux"].into_iter().for_each(give_each_receiver_one_copy);
}

fn give_each_receiver_one_copy(switch: &str) {
    let site = Site::new();
    site.ok(&format!("lab up --switch {switch}"));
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
    on("west1", "ping -c 7 -i 0.05 -W 0.3 -t 2 -I eth0 232.1.1.1");
    for host in receivers {
        let counted = on(host, "nft list table ip t");
        assert!(counted.contains("packets 7 "), "{host}: {counted}");
    }
}

#[test]
#[ignore = "needs the lab's tools"]
fn linux_anchors_take_and_give_the_labels_of_a_circuit_as_vxlan() {
    let site = Site::new();
    site.ok("lab up --switch linux");
    let on_ops = |line: &str| site.run(&format!("lab exec ops -- {line}")).stdout;
    let request =
        "cxp-under-test --json path request --from west --to east --bandwidth 1M --latency 50ms";
    let booked: Value = serde_json::from_slice(&on_ops(request)).unwrap();
    let labels = &booked["legs"][0];
    on_ops(&format!(
        "ip link add in up type vxlan id {} dstport 4789 remote 10.99.0.1",
        labels["ingress_label"]
    ));
    on_ops("ip address add 10.77.0.1/24 dev in");
    on_ops(&format!(
        "nft add table ip t ; add chain ip t c {{ type filter hook input priority 0 ; }} \
         ; add rule ip t c ip saddr 10.99.3.1 udp dport 4789 @th,96,24 {} counter",
        labels["egress_label"]
    ));
    eventually("a frame comes out with the egress label", || {
        on_ops("ping -c 1 -W 0.2 10.77.0.2");
        let table = String::from_utf8(on_ops("nft list table ip t")).unwrap();
        (table.contains("packets") && !table.contains("packets 0 ")).then_some(())
    });
}
