//! The speaker against BIRD and GoBGP, and the RPKI client against StayRTR. `.ci/run` installs them.
//!
//! Each test runs itself again in namespaces of its own. The other program is in a further one, at the
//! far end of a cable.

use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use cxp_bgp::*;
use cxp_topology::{Asn, FlowMatch};
use ipnet::IpNet;
use serde_json::{Value, json};

const INSIDE: &str = "CXP_TEST_NAMESPACE";
const OWN_ASN: u32 = 4_200_000_001;

fn isolated(test: impl AsyncFnOnce(&Site)) {
    if std::env::var_os(INSIDE).is_none() {
        let mut again = Command::new("unshare");
        again.args(["-Urnm", "--pid", "--kill-child"]).arg(std::env::current_exe().unwrap());
        again.args(["--ignored", "--exact", std::thread::current().name().unwrap()]);
        let path = std::env::var("PATH").unwrap() + ":/usr/sbin:/sbin";
        let output = again.env(INSIDE, "1").env("PATH", path).output().unwrap();
        let said =
            String::from_utf8_lossy(&output.stdout) + String::from_utf8_lossy(&output.stderr);
        return assert!(said.contains("1 passed"), "{said}");
    }
    let site = Site { folder: tempfile::tempdir().unwrap() };
    for line in [
        "mount -t tmpfs tmpfs /run",
        "ip netns add router",
        "ip link add name near up type veth peer far netns router",
        "ip address add 192.0.2.1/24 dev near",
        "ip address add 2001:db8::1/64 dev near nodad",
        "ip -n router link set lo up",
        "ip -n router link set far up",
        "ip -n router address add 192.0.2.2/24 dev far",
        "ip -n router address add 2001:db8::2/64 dev far nodad",
    ] {
        assert!(site.command(line).status().unwrap().success(), "{line}");
    }
    tokio::runtime::Runtime::new().unwrap().block_on(test(&site));
}

struct Site {
    folder: tempfile::TempDir,
}

struct Daemon(Child);

impl Drop for Daemon {
    fn drop(&mut self) {
        _ = self.0.kill();
        _ = self.0.wait();
    }
}

impl Drop for Site {
    fn drop(&mut self) {
        // It is shown only if the test fails.
        println!(
            "{}",
            std::fs::read_to_string(self.folder.path().join("bird.log")).unwrap_or_default()
        );
    }
}

impl Site {
    fn command(&self, line: &str) -> Command {
        let mut words = line.split(' ');
        let mut command = Command::new(words.next().unwrap());
        command.args(words).current_dir(&self.folder).stdin(Stdio::null());
        command
    }

    fn write(&self, name: &str, text: &str) {
        std::fs::write(self.folder.path().join("new"), text).unwrap();
        std::fs::rename(self.folder.path().join("new"), self.folder.path().join(name)).unwrap();
    }

    fn start(&self, line: &str) -> Daemon {
        Daemon(self.command(&format!("ip netns exec router {line}")).spawn().unwrap())
    }

    /// What a command on the router prints, with single spaces.
    fn ask(&self, line: &str) -> String {
        let output = self.command(&format!("ip netns exec router {line}")).output().unwrap();
        String::from_utf8_lossy(&output.stdout).split_whitespace().collect::<Vec<_>>().join(" ")
    }

    fn shows(&self, line: &str, parts: &[&str]) {
        eventually(|| {
            Some(self.ask(line)).filter(|said| !parts.iter().all(|part| said.contains(part)))
        });
    }

    fn bird(&self, neighbour: &str) -> Daemon {
        let both = "import all; export where source = RTS_STATIC; import table on;";
        let config = format!(
            r#"router id 192.0.2.2; log "bird.log" all; protocol device {{}}
            flow4 table flows4; flow6 table flows6;
            protocol static own4 {{ ipv4; route 0.0.0.0/0 blackhole;
                route 198.51.100.0/24 blackhole {{ bgp_path.prepend(70000); bgp_large_community.add((1, 2, 3)); }}; }}
            protocol static own6 {{ ipv6; route 2001:db8:aa::/48 blackhole; }}
            protocol bgp anchor {{ local as 64512; {neighbour}; debug {{ routes, states }};
                connect delay time 1; error wait time 1, 1; graceful restart on;
                ipv4 {{ {both} next hop address 192.0.2.2; }}; ipv6 {{ {both} next hop address 2001:db8::2; }};
                flow4 {{ table flows4; import all; export none; }}; flow6 {{ table flows6; import all; export none; }}; }}"#
        );
        self.write("bird.conf", &config);
        self.start("bird -f -c bird.conf -s bird.ctl")
    }
}

/// Waits until the check has nothing to complain of.
#[track_caller]
fn eventually<T: std::fmt::Debug>(mut complaint: impl FnMut() -> Option<T>) {
    let start = Instant::now();
    while let Some(complaint) = complaint() {
        assert!(start.elapsed() < Duration::from_secs(60), "{complaint:?}");
        std::thread::sleep(Duration::from_millis(30));
    }
}

#[track_caller]
fn until(peer: &Peer, condition: impl Fn(&Status) -> bool) {
    eventually(|| Some(peer.status()).filter(|status| !condition(status)));
}

fn net(text: &str) -> IpNet {
    text.parse().unwrap()
}

fn neighbour(address: &str, local: &str) -> Neighbour {
    let asn = Asn::new(64512).unwrap();
    Neighbour {
        ipv4_next_hop: "192.0.2.1".parse().ok(),
        ipv6_next_hop: "2001:db8::1".parse().ok(),
        redirect: Some(RouteTarget { asn, number: 70_000 }),
        ..Neighbour::new(asn, address.parse().unwrap(), local.parse().unwrap())
    }
}

fn over_ipv4() -> Neighbour {
    neighbour("192.0.2.2:179", "192.0.2.1:179")
}

fn announcements() -> [Announcement; 4] {
    let flow = |src, dst| FlowMatch {
        src: net(src),
        dst: net(dst),
        protocol: Some(17),
        src_port: None,
        dst_port: Some(5004),
    };
    [
        Announcement::Route(net("10.2.0.1/32")),
        Announcement::Route(net("fd00:2::/64")),
        Announcement::Flow(FlowMatch { src_port: Some(9), ..flow("10.1.0.0/25", "10.2.0.1/32") }),
        Announcement::Flow(flow("fd00:1::1/128", "fd00:2::/60")),
    ]
}

/// A speaker with one neighbour, and announcements that are complete unless there are none.
fn start(neighbour: Neighbour, items: &[Announcement]) -> (Speaker, Peer) {
    start_as(OWN_ASN, neighbour, items)
}

fn start_as(asn: u32, neighbour: Neighbour, items: &[Announcement]) -> (Speaker, Peer) {
    let config = Config {
        asn: Asn::new(asn).unwrap(),
        router_id: [192, 0, 2, 1].into(),
        preserves_forwarding: true,
        neighbours: vec![neighbour],
    };
    // An earlier one may not have let go of the port yet.
    let mut speaker = None;
    eventually(|| Speaker::start(&config).map(|started| speaker = Some(started)).err());
    let speaker = speaker.unwrap();
    let peer = speaker.peers()[0].clone();
    items.iter().for_each(|item| peer.announce(*item));
    if !items.is_empty() {
        peer.complete();
    }
    (speaker, peer)
}

const BIRD_ROUTES: &str = "birdc -s bird.ctl show route table all protocol anchor all";
const BIRD_COUNT: &str = "birdc -s bird.ctl show route table all protocol anchor count";

#[test]
#[ignore = "needs BIRD"]
fn bird_decodes_routes_and_rules_and_its_own_routes_arrive() {
    isolated(async |site| {
        let cases = [
            (over_ipv4(), "neighbor 192.0.2.1 as 4200000001; passive on"),
            (
                neighbour("[2001:db8::2]:9", "[2001:db8::1]:179"),
                "neighbor 2001:db8::1 as 4200000001",
            ),
        ];
        for (neighbour, setting) in cases {
            let _bird = site.bird(&format!(r#"{setting}; password "secret""#));
            let (_speaker, peer) =
                start(Neighbour { password: Some("secret".into()), ..neighbour }, &announcements());
            site.shows(BIRD_COUNT, &["Total: 4 of"]);
            site.shows(
                BIRD_ROUTES,
                &[
                    "10.2.0.1/32 unicast",
                    "via 192.0.2.1 on far",
                    "fd00:2::/64 unicast",
                    "via 2001:db8::1 on far",
                    "flow4 { dst 10.2.0.1/32; src 10.1.0.0/25; proto 17; dport 5004; sport 9; }",
                    "flow6 { dst fd00:2::/60; src fd00:1::1/128; next header 17; dport 5004; }",
                    "BGP.as_path: 4200000001",
                    "BGP.community: (65535,65281) BGP.ext_community: (generic, 0x8008fc00, 0x11170)",
                ],
            );
            until(&peer, |status| status.received == 3);
            let mut routes = peer.changes(9).await;
            routes.sort_by_key(|(prefix, _)| *prefix);
            let prefixes: Vec<_> = routes.iter().map(|(prefix, _)| *prefix).collect();
            assert_eq!(prefixes, ["0.0.0.0/0", "198.51.100.0/24", "2001:db8:aa::/48"].map(net));
            let customers = routes[1].1.as_ref().unwrap();
            assert_eq!(
                (customers.origin, &*customers.large_communities),
                (Some(70_000), &[[1, 2, 3]][..])
            );

            site.ask("birdc -s bird.ctl disable own6");
            assert_eq!(peer.changes(9).await, [(net("2001:db8:aa::/48"), None)]);
            announcements().into_iter().for_each(|item| peer.withdraw(item));
            site.shows(BIRD_COUNT, &["Total: 0 of"]);
            assert_eq!((peer.status().losses, peer.status().bad_updates), (0, 0));
        }
    });
}

#[test]
#[ignore = "needs BIRD"]
fn bird_keeps_the_routes_through_a_restart_and_drops_only_those_that_do_not_return() {
    isolated(async |site| {
        let _bird = site.bird("neighbor 192.0.2.1 as 4200000001");
        let (speaker, _) = start(over_ipv4(), &announcements());
        site.shows(BIRD_COUNT, &["Total: 4 of"]);
        drop(speaker);
        site.shows(
            "birdc -s bird.ctl show protocols all anchor",
            &["Neighbor graceful restart active"],
        );
        let (_speaker, peer) = start(over_ipv4(), &[]);
        until(&peer, |status| status.received == 3);
        site.shows(BIRD_COUNT, &["Total: 4 of"]);
        announcements()[1..].iter().for_each(|item| peer.announce(*item));
        peer.complete();
        site.shows(BIRD_COUNT, &["Total: 3 of"]);
        let log = std::fs::read_to_string(site.folder.path().join("bird.log")).unwrap();
        let removed: Vec<_> = log.lines().filter(|line| line.contains("> removed")).collect();
        assert!(matches!(removed[..], [line] if line.contains("10.2.0.1/32 ")), "{removed:?}");
    });
}

#[test]
#[ignore = "needs BIRD"]
fn bird_with_as_numbers_of_two_bytes_still_passes_on_a_wide_origin() {
    isolated(async |site| {
        let _bird = site.bird("neighbor 192.0.2.1 as 64999; enable as4 off");
        let (_speaker, peer) = start_as(64999, over_ipv4(), &announcements());
        site.shows(BIRD_COUNT, &["Total: 4 of"]);
        until(&peer, |status| status.is_synchronised);
        let routes = peer.take_changes_in_session().into_iter().filter_map(|(_, route)| route);
        assert_eq!(routes.map(|route| route.path.to_vec()).max(), Some(vec![64512, 70_000]));
    });
}

#[test]
#[ignore = "needs BIRD"]
fn a_wrong_password_is_dropped_by_the_kernel() {
    isolated(async |site| {
        let _bird = site.bird(r#"neighbor 192.0.2.1 as 4200000001; password "other""#);
        let (_speaker, peer) =
            start(Neighbour { password: Some("secret".into()), ..over_ipv4() }, &[]);
        let failures = || {
            let table = std::fs::read_to_string("/proc/net/netstat").unwrap();
            let mut lines = table.lines().map(|line| line.split(' '));
            let mut counts = lines.next().unwrap().zip(lines.next().unwrap());
            counts.find(|(name, _)| *name == "TCPMD5Failure").unwrap().1.to_owned()
        };
        eventually(|| Some(failures()).filter(|count| count == "0"));
        assert_eq!(peer.status().state, State::Connecting);
    });
}

#[test]
#[ignore = "needs GoBGP"]
fn gobgp_decodes_routes_and_rules_and_its_own_routes_arrive() {
    isolated(async |site| {
        let families = ["ipv4-unicast", "ipv6-unicast", "ipv4-flowspec", "ipv6-flowspec"];
        let config = json!({
            "global": { "config": { "as": 64512, "router-id": "192.0.2.2" } },
            "neighbors": [{
                "config": { "neighbor-address": "192.0.2.1", "peer-as": OWN_ASN },
                "afi-safis": families.map(|name| json!({ "config": { "afi-safi-name": name } })),
            }],
        });
        site.write("gobgp.json", &config.to_string());
        let _gobgp = site.start(
            "gobgpd -f gobgp.json -t json -l error --api-hosts 127.0.0.1:50051 --pprof-disable",
        );
        let redirect = Some(RouteTarget { asn: Asn::new(70_000).unwrap(), number: 7 });
        let (_speaker, peer) = start(Neighbour { redirect, ..over_ipv4() }, &announcements());
        let table =
            |family: &str| format!("gobgp global rib -a {}", family.trim_end_matches("-unicast"));
        site.shows(&table(families[0]), &["10.2.0.1/32 192.0.2.1 4200000001", "no-export"]);
        site.shows(&table(families[1]), &["fd00:2::/64 2001:db8::1 4200000001", "no-export"]);
        let action = "[redirect: 1.4464:7]";
        let rule = "[destination: 10.2.0.1/32][source: 10.1.0.0/25][protocol: ==udp][destination-port: ==5004][source-port: ==9]";
        site.shows(&table(families[2]), &[rule, action, "no-export"]);
        let rule = "[destination: fd00:2::/60/0][source: fd00:1::1/128/0][protocol: ==udp][destination-port: ==5004]";
        site.shows(&table(families[3]), &[rule, action, "no-export"]);

        site.ask(
            "gobgp global rib add -a ipv4-flowspec match destination 10.9.0.0/16 then discard",
        );
        site.ask(
            "gobgp global rib add -a ipv6 2001:db8:aa::/48 nexthop 2001:db8::2 community 64512:40",
        );
        let routes = peer.changes(9).await;
        assert_eq!(routes[0].0, net("2001:db8:aa::/48"));
        assert_eq!(*routes[0].1.as_ref().unwrap().communities, [64512 << 16 | 40]);
        announcements().into_iter().for_each(|item| peer.withdraw(item));
        for family in families {
            eventually(|| {
                Some(site.ask(&table(family))).filter(|said| said.contains("4200000001"))
            });
        }
        assert_eq!((peer.status().losses, peer.status().received), (0, 1));
    });
}

#[test]
#[ignore = "needs StayRTR"]
fn roas_from_stayrtr_take_effect_as_they_change_and_outlast_it() {
    isolated(async |site| {
        let publish = |asn: u32| {
            let roas: [Value; 2] = [
                json!({ "prefix": "198.51.100.0/23", "maxLength": 24, "asn": asn }),
                json!({ "prefix": "2001:db8::/32", "maxLength": 48, "asn": 64512 }),
            ];
            site.write("roas.json", &json!({ "roas": roas }).to_string());
        };
        for version in [0, 1, 2] {
            publish(64512);
            let options =
                "-cache roas.json -checktime=false -refresh 1 -metrics.addr= -loglevel error";
            let cache =
                site.start(&format!("stayrtr -bind 192.0.2.2:8282 -protocol {version} {options}"));
            let rpki = Rpki::follow("192.0.2.2:8282".parse().unwrap());
            let expect = |prefix, origin, expected| {
                let found = || (rpki.validate(net(prefix), Some(origin)), rpki.problem());
                eventually(|| Some(found()).filter(|(validity, _)| *validity != Some(expected)));
            };
            expect("198.51.101.0/24", 64512, Validity::Valid);
            expect("198.51.101.0/25", 64512, Validity::Invalid);
            expect("2001:db8:aa::/48", 64513, Validity::Invalid);
            expect("203.0.113.0/24", 64512, Validity::NotFound);
            publish(64513);
            expect("198.51.101.0/24", 64513, Validity::Valid);
            expect("198.51.101.0/24", 64512, Validity::Invalid);
            drop(cache);
            eventually(|| rpki.problem().is_none().then_some("the cache still seems to be there"));
            expect("2001:db8:aa::/48", 64512, Validity::Valid);
        }
    });
}
