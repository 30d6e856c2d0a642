//! An anchor's sessions with BIRD and GoBGP, and the controllers' with StayRTR. `.ci/run` installs them.

use serde_json::json;

use crate::harness::{Site, TRIANGLE};

/// AS 64601's routers are at the far ends of two cables. The anchor of `a` is started apart.
const START: &str = r#"
    wait_for() { for _ in $(seq 600); do eval "$1" && return; sleep 0.1; done; tail -n 30 *.log >&2; false; }
    cable() {
        ip netns add $1
        ip link add name to-$1 up type veth peer far netns $1
        ip address add $2.1/24 dev to-$1
        ip -n $1 link set lo up
        ip -n $1 link set far up
        ip -n $1 address add $2.2/24 dev far
    }
    cable bird 10.0.1
    cable gobgp 10.0.2
    export CXP_PROFILE=lab/operator.toml
    cxp cluster up --dir lab --scenario net --anchors 2
    cxp pki issue anchor:a --ca lab/pki --out a.toml
    start_anchor() { cxp anchor --ixp a --profile a.toml --bgp bgp.toml 2>> anchor.log & anchor=$!; }
    start_anchor
    ip netns exec bird bird -c bird.conf -s bird.ctl
    shows() { local said; said=$(cxp --json $1) && jq -e "$2" <<< "$said"; }
    book() { cxp --json path request --bandwidth 1M --latency 50ms "$@" | jq -r .id; }
    leaders() { cxp --json cluster status --dir lab | jq -r ".controllers[] | select(.leader) | .$1"; }
    kill_leader() { kill -9 $(leaders pid); }
"#;

fn site(bird_routes: &str) -> Site {
    let site = Site::with_last_exchange_a();
    let neighbour = |net| {
        format!(
            "[[neighbour]]\nasn = 64601\naddress = '{net}.2'\nlocal = '{net}.1'\nredirect = '64601:7'\n"
        )
    };
    let neighbours = neighbour("10.0.1") + "password = 'secret'\n" + &neighbour("10.0.2");
    site.write("bgp.toml", format!("asn = 64999\nrouter_id = '10.0.1.1'\n{neighbours}"));
    site.write(
        "bird.conf",
        format!(
            r#"router id 10.0.1.2; log "bird.log" all; protocol device {{}}
            flow4 table flows4; flow6 table flows6;
            {bird_routes}
            protocol bgp anchor {{ local 10.0.1.2 as 64601; neighbor 10.0.1.1 as 64999; password "secret";
                connect delay time 1; error wait time 1, 1; debug {{ routes }};
                ipv4 {{ import all; export all; }}; ipv6 {{ import all; export all; next hop address 2001:db8::2; }};
                flow4 {{ table flows4; import all; export none; }}; flow6 {{ table flows6; import all; export none; }}; }}"#
        ),
    );
    site
}

#[test]
#[ignore = "needs BIRD and GoBGP"]
fn bird_and_gobgp_have_a_rule_for_just_as_long_as_its_reservation_carries_packets() {
    let site = site("");
    let families = ["ipv4-flowspec", "ipv6-flowspec"];
    let gobgp = json!({
        "global": { "config": { "as": 64601, "router-id": "10.0.2.2" } },
        "neighbors": [{
            "config": { "neighbor-address": "10.0.2.1", "peer-as": 64999 },
            "afi-safis": families.map(|name| json!({ "config": { "afi-safi-name": name } })),
        }],
    });
    site.write("gobgp.json", gobgp.to_string());
    site.run_isolated(&format!(
        r#"{START}
        ip netns exec gobgp gobgpd -f gobgp.json -t json --api-hosts 127.0.0.1:50051 --pprof-disable > gobgp.log &
        rules() {{
            birdc -s bird.ctl show route table all all
            for version in 4 6; do ip netns exec gobgp gobgp global rib -a ipv$version-flowspec; done
        }}
        have() {{ [ $(rules | grep -c '^flow[46] \|destination: ') = $((2 * $1)) ]; }}
        video=$(book --from 192.0.2.9 --to 198.51.100.9 --protocol udp --dst-port 5004)
        six=$(book --from 2001:db8:a::9 --to 2001:db8:c::9)
        later=$(book --from 192.0.2.10 --to 198.51.100.9 --start 2099-01-01T00:00:00Z)
        within=$(book --from 192.0.2.9 --to 192.0.2.99)
        wait_for "have 2"
        rules > rules.txt
        wait_for "shows 'path show $video' '.steering[0].means == \"flowspec\"'"
        wait_for "shows 'path show $within' '.steering[0].problem // \"\" | contains(\"could loop\")'"

        kill_leader
        wait_for "shows 'access sessions' 'map(.state) == [\"established\", \"established\"]'"
        shows 'access sessions' 'map(.announced, .losses) == [2, 0, 2, 0]'
        [ $(grep -c removed bird.log) = 0 ]

        for pathlet in ac ab; do cxp pathlet update $pathlet --latency 90ms; done
        wait_for "have 0"
        cxp pathlet update ac --latency 10ms
        wait_for "have 2"
        cxp path release $six
        wait_for "have 1"

        kill -9 $anchor
        wait_for "have 0"
        start_anchor
        wait_for "have 1""#
    ));
    let rules = site.read("rules.txt");
    for meant in [
        "flow4 { dst 198.51.100.9/32; src 192.0.2.9/32; proto 17; dport 5004; }",
        "flow6 { dst 2001:db8:c::9/128; src 2001:db8:a::9/128; }",
        "BGP.community: (65535,65281)",
        "BGP.ext_community: (generic, 0x8008fc59, 0x7)",
        "[destination: 198.51.100.9/32][source: 192.0.2.9/32][protocol: ==udp][destination-port: ==5004]",
        "[destination: 2001:db8:c::9/128/0][source: 2001:db8:a::9/128/0]",
        "[redirect: 64601:7]",
        "no-export",
    ] {
        assert!(rules.contains(meant), "{meant} is not in {rules}");
    }
}

#[test]
#[ignore = "needs BIRD, StayRTR and promtool"]
fn announcements_become_access_as_grants_and_roas_allow() {
    let site = site(
        "protocol static customers { ipv4;
            route 203.0.113.0/24 blackhole { bgp_path.prepend(70000); };
            route 198.18.0.0/24 blackhole { bgp_path.prepend(70000); };
            route 198.18.1.0/24 blackhole { bgp_path.prepend(70001); };
            route 198.19.0.0/24 blackhole { bgp_path.prepend(70000); }; }
        protocol static own { ipv6;
            route 2001:db8:aa::/48 blackhole { bgp_large_community.add((64999, 1, 7500)); }; }",
    );
    site.write(
        "bgp.toml",
        site.read("bgp.toml").rsplit_once("[[neighbour]]").map(|(first, _)| first).unwrap(),
    );
    for (file, [first, second]) in [("roas.json", [70000, 70009]), ("changed.json", [70009, 70000])]
    {
        let roa = |prefix, asn| json!({ "prefix": prefix, "maxLength": 24, "asn": asn });
        let roas = [
            roa("203.0.113.0/24", first),
            roa("198.18.0.0/24", second),
            roa("198.18.1.0/24", 70001),
        ];
        site.write(file, json!({ "roas": roas }).to_string());
    }
    site.run_isolated(&format!(
        r#"stayrtr -bind 127.0.0.1:8282 -cache roas.json -checktime=false -refresh 1 -metrics.addr= 2> stayrtr.log &
        cache=$!
        export CXP_RPKI_CACHE=127.0.0.1:8282
        {START}
        cxp pki grant isp:64601 --prefixes 2001:db8:aa::/48 --origins 70000
        cxp access set --asn 64601 --ixp a --from-bgp 3ms
        learned() {{ shows 'access list' "map(select(.source == \"bgp\") | \"\(.prefix) \(.latency_ms)\") | join(\", \") == \"$1\""; }}
        wait_for "learned '203.0.113.0/24 3, 2001:db8:aa::/48 7.5'"
        cxp --json access refused > refused.json
        wait_for "shows 'access sessions' '.[0].received == 5'"
        curl --silent --noproxy '*' $(leaders http)/metrics > metrics.txt
        promtool check metrics < metrics.txt
        id=$(book --from 203.0.113.9 --to 198.51.100.9)
        wait_for "shows 'path show $id' '.state == \"active\"'"

        mv changed.json roas.json
        wait_for "learned '198.18.0.0/24 3, 2001:db8:aa::/48 7.5'"
        wait_for "shows 'path show $id' '.state == \"failed\"'"
        cxp path show $id | grep 'the access of 203.0.113.0/24 to a by AS64601 was withdrawn'

        kill $cache
        kill_leader
        birdc -s bird.ctl disable own
        wait_for "learned '198.18.0.0/24 3'"
        birdc -s bird.ctl disable anchor
        wait_for "learned ''"
        birdc -s bird.ctl enable anchor
        wait_for "learned '198.18.0.0/24 3'""#
    ));
    for line in [
        r#"cxp_bgp_session_up{asn="64601",ixp="a",router="10.0.1.2"} 1"#,
        r#"cxp_bgp_refused_prefixes{asn="64601",ixp="a"} 3"#,
        "cxp_rpki_cache_up 1",
    ] {
        assert!(site.read("metrics.txt").lines().any(|it| it == line), "{line}");
    }
    let refused: serde_json::Value = serde_json::from_str(&site.read("refused.json")).unwrap();
    let causes = ["RPKI-invalid", "its origin is not allowed to this ISP", "no ROA covers it"];
    assert_eq!(
        ["prefix", "reason"].map(|key| crate::imports::column(&refused, key)),
        [
            json!(["198.18.0.0/24", "198.18.1.0/24", "198.19.0.0/24"]),
            json!(causes.map(|cause| format!("outside the grant, and {cause}")))
        ]
    );
}

#[test]
#[ignore = "needs BIRD and FRR"]
fn bird_and_frr_read_what_is_exported_for_them() {
    let site = Site::cluster(TRIANGLE, "--nodes 1");
    for flow in [
        "--from 192.0.2.9 --to 198.51.100.9 --protocol udp --src-port 9 --dst-port 5004",
        "--from 192.0.2.10 --to 198.51.100.9 --protocol 47",
        "--from 2001:db8:a::9 --to 2001:db8:c::9 --protocol tcp",
    ] {
        site.book(&format!("{flow} --bandwidth 1M --latency 50ms"));
    }
    let next_hops = "--next-hop 10.0.1.1,2001:db8::1";
    for (file, options) in [
        ("routes.conf", format!("bird {next_hops}")),
        ("flows.conf", "bird --redirect 70000:7".into()),
        ("frr.conf", format!("frr {next_hops}")),
    ] {
        let output = site.run(&format!("access export --asn 64601 --ixp a --format {options}"));
        site.write(file, output.stdout);
    }
    site.write(
        "bird.conf",
        "router id 10.0.1.2; protocol device {} flow4 table flows4; flow6 table flows6;
        include \"routes.conf\";\ninclude \"flows.conf\";\n",
    );
    site.run_isolated(
        "ip link add name near up type veth peer far
        ip link set far up
        ip address add 10.0.1.2/24 dev near
        ip address add 2001:db8::2/64 dev near nodad
        bird -c bird.conf -s bird.ctl
        for _ in $(seq 600); do birdc -s bird.ctl show route table all count | grep 'Total: 5 of' && break; sleep 0.1; done
        birdc -s bird.ctl show route table all all > routes.txt
        touch vtysh.conf
        vtysh --config_dir . --dryrun --inputfile frr.conf",
    );
    let routes = site.read("routes.txt");
    for meant in [
        "198.51.100.9/32",
        "via 2001:db8::1 on near",
        "flow4 { dst 198.51.100.9/32; src 192.0.2.9/32; proto 17; dport 5004; sport 9; }",
        "flow6 { dst 2001:db8:c::9/128; src 2001:db8:a::9/128; next header 6; }",
        "(generic, 0x82080001, 0x11700007)",
    ] {
        assert!(routes.contains(meant), "{meant} is not in {routes}");
    }
    assert_eq!(site.read("frr.conf").matches("set nexthop").count(), 2);
}
