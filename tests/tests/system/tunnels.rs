//! Pathlets that are tunnels: between software switches, and to the kernel of a Linux anchor.

use std::fs::read_to_string;

use serde_json::Value;

use crate::harness::{Site, eventually, in_repository, text};
use crate::packets::{Wire, udp};

#[test]
fn software_switches_carry_a_path_over_a_tunnel_and_mpls_alike() {
    let site = Site::cluster("ab,1,a,b,100,1\n", "--nodes 1");
    let offer = "pathlet advertise --id bc --asn 2 --from b --to c --bandwidth 100M --latency 1ms";
    let tunnel = "--mtu 1600 --dscp ef --tunnel-from 127.0.0.1 --tunnel-to";
    assert!(
        site.fails(2, &format!("{offer} {tunnel} ::1")).contains("--tunnel-to: \"::1\" is not of")
    );

    // An ISP cannot aim a switch at a host of its choice.
    site.ok(&format!("{offer} {tunnel} 127.0.0.1:9"));
    let request = "path request --from 192.0.2.1 --to 198.51.100.1 --bandwidth 10M --latency 20ms";
    let id = text(&site.ok(request)["id"]).to_owned();
    site.wait_for(&id, "failed");
    let listed = || site.ok("pathlet list --from b")[0].clone();
    assert_eq!([&listed()["fault"], &listed()["dscp"]], [&Value::from("handoff"), &46.into()]);

    site.ok(&format!("pathlet update bc {tunnel} {}", text(&site.anchor("c")["address"])));
    site.wait_for(&id, "active");
    site.assert_pings(&id);
    let wire = Wire::new(&site);
    let packet = udp(7, &[5; 1472]);
    wire.send(0, &packet);
    assert_eq!(wire.receive(), (0, packet));

    site.ok("cluster impair --dir lab bc --cut");
    eventually("its probes are missed", || (listed()["fault"] == "down").then_some(()));
}

/// The network of the page on Linux anchors. `on HOST` runs its input there, and leaves what that starts running.
const TWO_EXCHANGES: &str = r#"
for host in ams fra isp acme-ams acme-fra; do ip netns add $host; ip -n $host link set lo up; done
cable() { ip -n $1 link add $2 type veth peer $4 netns $3; }
raise() { ip -n $1 link set $2 up "${@:4}"; ip -n $1 address add $3 dev $2; }
on() { ip netns exec $1 timeout 90 bash -euxo pipefail -c "$(cat)"; }
cable ams eth0 fra eth0; raise ams eth0 192.0.2.1/24; raise fra eth0 192.0.2.2/24
cable ams eth1 isp ams; raise isp ams 198.51.100.12/24 mtu 1600 address 02:00:00:00:0a:12
cable fra eth1 isp fra; raise isp fra 203.0.113.12/24 mtu 1600 address 02:00:00:00:0f:12
ip netns exec isp sysctl -w net.ipv4.ip_forward=1
cable ams eth2 acme-ams eth0; raise acme-ams eth0 10.0.0.1/24
cable fra eth2 acme-fra eth0; raise acme-fra eth0 10.0.0.2/24
eventually() { until "$@"; do [ $SECONDS -lt 120 ]; sleep 0.1; done; }
reaches() { ip netns exec acme-ams ping -M do -s 1472 -c 1 -W 1 10.0.0.2; }
"#;

/// Each of the page's blocks, on the host that its first line names.
fn steps_of_the_page() -> Vec<String> {
    let page = read_to_string(in_repository("docs/linux.md")).unwrap();
    let blocks = page.split("```sh\n# On ").skip(1).map(|rest| rest.split("```").next().unwrap());
    let step = |block: &str| {
        let (host, commands) = block.split_once('\n').unwrap();
        format!("on {host} <<'END'\n{commands}END\n")
    };
    blocks.map(step).collect()
}

#[test]
#[ignore = "needs user namespaces and iproute2"]
fn the_page_on_linux_anchors_leads_to_a_circuit_that_outlives_its_agents() {
    let afterwards = r#"
        reaches
        pkill -KILL -f '^cxp (anchor|controller)'
        eventually bash -c '! pgrep -f "^cxp anchor"'
        reaches
    "#;
    Site::new().run_isolated(&[TWO_EXCHANGES, &steps_of_the_page().concat(), afterwards].concat());
}

/// At `fra`, a software switch whose port is a VXLAN device on the customer's router.
const SOFTWARE_SWITCH_AT_FRA: &str = r#"
on fra <<'END'
ip address add 203.0.113.7/24 dev eth1
ip link set eth1 up mtu 1600
ip route add 198.51.100.7 via 203.0.113.12
ip route add default via 192.0.2.1
ip address add 10.9.0.1/24 dev eth2
ip link set eth2 up mtu 1600
cxp anchor --ixp fra --profile fra.toml --listen 203.0.113.7:4789 --tunnel-peers 198.51.100.0/24 &
END
ip -n ams route add 203.0.113.7 via 192.0.2.2
ip -n acme-fra address flush dev eth0
raise acme-fra eth0 10.9.0.2/24 mtu 1600
ip -n acme-fra route add default via 10.9.0.1
ip -n acme-fra link add port type vxlan id 2 dstport 4789 remote 203.0.113.7 nolearning
raise acme-fra port 10.0.0.2/24 mtu 1500
"#;

#[test]
#[ignore = "needs user namespaces and iproute2"]
fn a_linux_anchor_and_a_software_switch_share_a_circuit_with_the_isps_mark() {
    let mut steps = steps_of_the_page();
    steps[2] = SOFTWARE_SWITCH_AT_FRA.into();
    steps[3] = steps[3].replace("--ixp fra --owner", "--remote 10.9.0.2:4789 --ixp fra --owner");
    let afterwards = r#"
        ip netns exec isp nft 'add table ip t; add chain ip t c { type filter hook forward priority 0; }; add rule ip t c ip dscp != ef drop'
        eventually reaches
    "#;
    Site::new().run_isolated(&[TWO_EXCHANGES, &steps.concat(), afterwards].concat());
}

#[test]
#[ignore = "needs user namespaces and iproute2"]
fn a_linux_anchor_that_cannot_start_says_why_and_changes_nothing() {
    Site::new().run_isolated(
        r#"
        ip link add eth1 type veth peer eth2
        anchor=(cxp anchor --ixp a --plaintext --controller 127.0.0.1:1 --linux)
        refuses() { if "${@:2}" 2>said; then exit 1; fi; grep -F -- "$1" said; }
        before=$(ip link; nft list ruleset)
        refuses 'there is no device "eth9"' "${anchor[@]}" --device 1=eth9
        refuses 'port 2 has no --device' "${anchor[@]}" --device 1=eth1 --member 7=2
        refuses 'cannot enter the network namespace' "${anchor[@]}" --device 1=eth1 --netns none
        refuses CAP_NET_ADMIN setpriv --bounding-set -net_admin "${anchor[@]}" --device 1=eth1
        [ "$before" = "$(ip link; nft list ruleset)" ]
        ip link add other up type vxlan id 1 dstport 4789
        before=$(ip link)
        refuses 'UDP port 4789 is in use' "${anchor[@]}" --device 1=eth1
        [ "$before" = "$(ip link)" ]
        "${anchor[@]}" --device 1=eth1 --tunnel-port 4790 2>log &
        until grep 'ready to forward' log; do [ $SECONDS -lt 60 ]; sleep 0.1; done
        refuses 'another anchor runs' "${anchor[@]}" --device 1=eth1 --tunnel-port 4791
        "#,
    );
}
