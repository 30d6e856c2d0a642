//! Ethernet circuits through the software switches, with VXLAN at their ports.

use std::net::UdpSocket;
use std::time::Duration;

use crate::harness::{Site, eventually, text};

const PATHLETS: &str = "id,asn,from,to,bandwidth_mbps,latency_ms,mtu
ac1,1,a,c,100,1,9000
ca1,1,c,a,100,1,9000
ac2,2,a,c,100,2,9000
ca2,2,c,a,100,2,9000
";

fn cluster() -> Site {
    let site = Site::with_scenario("");
    site.write("net/pathlets.csv", PATHLETS);
    site.ok("cluster up --dir lab --nodes 1 --scenario net");
    site
}

/// A tenant's end of a port.
struct Remote {
    socket: UdpSocket,
    number: u8,
    switch: String,
}

impl Remote {
    fn new(site: &Site, id: &str, owner: &str, ixp: &str, number: u8) -> Self {
        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        socket.set_read_timeout(Some(Duration::from_millis(200))).unwrap();
        let remote = socket.local_addr().unwrap();
        site.ok(&format!(
            "port add {id} --ixp {ixp} --owner {owner} --number {number} --speed 1G --remote {remote}"
        ));
        Self { socket, number, switch: text(&site.anchor(ixp)["address"]).into() }
    }

    fn header(&self) -> [u8; 8] {
        [8, 0, 0, 0, 0, 0, self.number, 0]
    }

    fn send(&self, frame: &[u8]) {
        self.socket.send_to(&[&self.header(), frame].concat(), &self.switch).unwrap();
    }

    fn receive(&self) -> Vec<u8> {
        let mut buffer = [0; 9100];
        let length = eventually("a frame arrives", || self.socket.recv(&mut buffer).ok());
        buffer[..length].strip_prefix(&self.header()).unwrap().into()
    }
}

fn frame(vlans: &[u8], payload: &[u8]) -> Vec<u8> {
    let tags = vlans.iter().flat_map(|vlan| [0x81, 0, 0, *vlan]);
    [0xff; 6]
        .into_iter()
        .chain([2; 6])
        .chain(tags)
        .chain([0x88, 0xb5])
        .chain(payload.to_vec())
        .collect()
}

#[test]
fn frames_cross_a_circuit_of_any_protection_with_only_their_outer_tag_changed() {
    let site = cluster();
    let west = Remote::new(&site, "west", "client:ann", "a", 7);
    let east = Remote::new(&site, "east", "client:ann", "c", 8);
    let protections = ["none", "standby", "duplicate", "fec:1+1"];
    for (vlan, protection) in (10..).zip(protections) {
        let ports = format!("--from-port west/{vlan} --to-port east/{}", vlan + 10);
        site.book(&format!(
            "{ports} --bandwidth 10M --latency 9ms --mtu 8900 --protect {protection}"
        ));
    }
    // Were any of these carried, it would arrive ahead of the others.
    for stray in [frame(&[], b"untagged"), frame(&[99, 10], b"no circuit's"), vec![0xff; 13]] {
        west.send(&stray);
    }
    let stranger = UdpSocket::bind("127.0.0.2:0").unwrap();
    stranger
        .send_to(&[&west.header()[..], &frame(&[10], b"forged")].concat(), &west.switch)
        .unwrap();
    for vlan in 10..14 {
        west.send(&frame(&[vlan, 77], &[vlan; 8900]));
        assert_eq!(east.receive(), frame(&[vlan + 10, 77], &[vlan; 8900]));
        east.send(&frame(&[vlan + 10], b"back"));
        assert_eq!(west.receive(), frame(&[vlan], b"back"));
    }
    assert_eq!(site.ok("audit")["ok"], true);
}

#[test]
fn a_circuit_to_anothers_port_carries_frames_from_consent_until_either_side_ends_it() {
    let site = cluster();
    let west = Remote::new(&site, "west", "client:ann", "a", 7);
    let east = Remote::new(&site, "east", "client:bob", "c", 8);
    for name in ["ann", "bob"] {
        site.ok(&format!("pki issue client:{name} --ca lab/pki --out {name}.toml"));
    }
    let request = "--profile ann.toml path request --from-port west --to-port east/5 --bandwidth 10M --latency 9ms";
    let id = text(&site.ok(request)["id"]).to_owned();
    let listed = site.ok("--profile bob.toml port list");
    assert_eq!(listed.as_array().unwrap().len(), 1);
    let circuit = &listed[0]["circuits"][0];
    assert_eq!((text(&circuit["id"]), &circuit["awaits_consent"]), (id.as_str(), &true.into()));
    site.fails(2, &format!("--profile bob.toml path show {id}"));
    site.fails(1, "--profile bob.toml port remove east");

    site.ok(&format!("--profile bob.toml port accept {id}"));
    site.wait_for(&id, "active");
    site.assert_pings(&id);
    west.send(&frame(&[9], b"any tag"));
    assert_eq!(east.receive(), frame(&[5, 9], b"any tag"));
    site.ok(&format!("--profile bob.toml port end {id}"));
    assert_eq!(site.wait_for(&id, "released")["reason"], "the owner of port east has ended it");

    let key = site.ok("--profile bob.toml port key east/5 --once");
    let keyed = site.ok(&format!("{request} --port-key {}", text(&key["key"])));
    site.wait_for(text(&keyed["id"]), "active");
}

#[test]
fn a_changed_port_keeps_what_is_left_out() {
    let site = cluster();
    let add = "port add west --ixp a --owner client:ann --number 7";
    site.ok(&format!("{add} --speed 1G --vlans 10-20 --remote 127.0.0.1:4789"));
    site.ok(&format!("{add} --speed 2G"));
    let shown = site.ok("port show west");
    assert_eq!([&shown["vlans"], &shown["remote"]].map(text), ["10-20", "127.0.0.1:4789"]);
    assert_eq!(shown["speed_mbps"], 2000.0);
    assert!(site.ok(&format!("{add} --speed 2G --no-remote"))["remote"].is_null());
}

#[test]
fn a_pair_of_circuits_is_booked_once_and_on_different_isps() {
    let site = cluster();
    Remote::new(&site, "west", "client:ann", "a", 7);
    Remote::new(&site, "east", "client:ann", "c", 8);
    let first = "path pair --from-port west/1 --to-port east/1 --bandwidth 1M --latency 9ms";
    assert!(site.fails(2, first).contains("needs --second-from-port"));
    let clash =
        site.fails(2, &format!("{first} --second-from-port west/1 --second-to-port east/2"));
    let words =
        "--second-from-port: for the second, with the first booked, VLAN 1 of port west is in use";
    assert!(clash.contains(words), "{clash}");
    let pair =
        format!("{first} --second-from-port west/2 --second-to-port east/2 --diverse isps --key k");
    let booked = site.ok(&pair);
    assert_ne!(booked[0]["pathlets"], booked[1]["pathlets"]);
    assert_eq!(booked[0]["diverse_from"][0], booked[1]["id"]);
    assert_eq!(site.ok(&pair)[1]["id"], booked[1]["id"]);
    assert_eq!(site.ok("path list").as_array().unwrap().len(), 2);
}

/// Two hosts, each with a VXLAN device of the kernel, and a cable to the namespace of the cluster.
const KERNEL_HOSTS: &str = r#"
cxp cluster up --dir inner --nodes 1 --anchors 0 --scenario net
export CXP_PROFILE=inner/operator.toml
n=0
for ixp in a c; do
  n=$((n + 1))
  ip netns add $ixp
  ip link add cable$n up type veth peer eth0 netns $ixp
  ip address add 10.0.$n.1/24 dev cable$n
  ip -n $ixp address add 10.0.$n.2/24 dev eth0
  ip -n $ixp link set eth0 up
  ip -n $ixp link add cxp0 up type vxlan id $n dstport 4789 local 10.0.$n.2 nolearning
  bridge -n $ixp fdb append 00:00:00:00:00:00 dev cxp0 dst 10.0.$n.1 port 6635
  ip -n $ixp address add 192.0.2.$n/24 dev cxp0
  cxp pki issue anchor:$ixp --ca inner/pki --out $ixp.toml
  cxp anchor --ixp $ixp --profile $ixp.toml --listen 10.0.$n.1:6635 &
  cxp port add $ixp --ixp $ixp --owner client:ann --number $n --speed 1G --remote 10.0.$n.2:4789
done
cxp path request --from-port a --to-port c --bandwidth 10M --latency 9ms
until ip netns exec a ping -c 1 -W 1 192.0.2.2; do [ $SECONDS -lt 60 ]; done
"#;

#[test]
#[ignore = "needs user namespaces and iproute2"]
fn the_kernels_vxlan_can_be_the_remote_of_a_port() {
    let site = Site::with_scenario("");
    site.write("net/pathlets.csv", PATHLETS);
    site.run_isolated(KERNEL_HOSTS);
}
