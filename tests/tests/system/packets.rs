//! Real datagrams through the software switches.

use std::net::{Ipv6Addr, UdpSocket};
use std::time::Duration;

use etherparse::PacketBuilder;
use rustix::process::Signal;
use serde_json::Value;

use crate::harness::{Site, TRIANGLE, eventually, text};

/// A client at exchange a and its peer at c.
pub struct Wire {
    socket: UdpSocket,
    ingress: String,
}

impl Wire {
    pub fn new(site: &Site) -> Self {
        Self::to(site, "c")
    }

    /// The same with its peer at another exchange.
    pub fn to(site: &Site, ixp: &str) -> Self {
        let socket = UdpSocket::bind(text(&site.anchor(ixp)["deliver"])).unwrap();
        socket.set_read_timeout(Some(Duration::from_millis(200))).unwrap();
        Self { socket, ingress: text(&site.anchor("a")["address"]).into() }
    }

    pub fn send(&self, label: u64, packet: &[u8]) {
        let shim = (label as u32) << 12 | 0x100 | 64;
        self.socket.send_to(&[&shim.to_be_bytes(), packet].concat(), &self.ingress).unwrap();
    }

    pub fn receive(&self) -> (u64, Vec<u8>) {
        eventually("a packet arrives", || self.try_receive())
    }

    pub fn try_receive(&self) -> Option<(u64, Vec<u8>)> {
        let mut buffer = [0; 2048];
        let length = self.socket.recv(&mut buffer).ok()?;
        let (shim, packet) = buffer[..length].split_first_chunk().unwrap();
        Some(((u32::from_be_bytes(*shim) >> 12).into(), packet.into()))
    }
}

pub fn udp(port: u16, payload: &[u8]) -> Vec<u8> {
    let mut packet = Vec::new();
    PacketBuilder::ipv4([192, 0, 2, 1], [198, 51, 100, 1], 64)
        .udp(9, port)
        .write(&mut packet, payload)
        .unwrap();
    packet
}

fn number(value: &Value) -> u64 {
    value.as_u64().unwrap()
}

#[test]
fn a_flow_crosses_a_stitched_path_and_other_packets_do_not() {
    let site = Site::cluster(TRIANGLE, "--nodes 1");
    let terms = "--bandwidth 10M --latency 50ms --avoid-isp 64512";
    let id = site
        .book(&format!("--from 192.0.2.1 --to 198.51.100.1 {terms} --protocol udp --dst-port 53"));
    site.book(&format!("--from 2001:db8:a::1 --to 2001:db8:c::1 {terms}"));
    let wire = Wire::new(&site);
    wire.send(0, &udp(54, b"not reserved"));
    wire.send(0, &udp(53, b"reserved"));
    assert_eq!(wire.receive(), (0, udp(53, b"reserved")));
    assert_eq!(site.rules("b").iter().map(|rule| number(&rule["packets"])).sum::<u64>(), 1);

    site.ok(&format!("path release {id}"));
    eventually("its rule is gone", || (site.rules("a").len() == 1).then_some(()));
    let [from, to] =
        ["2001:db8:a::1", "2001:db8:c::1"].map(|at| at.parse::<Ipv6Addr>().unwrap().octets());
    let mut ipv6 = Vec::new();
    PacketBuilder::ipv6(from, to, 64).udp(9, 9).write(&mut ipv6, b"still reserved").unwrap();
    wire.send(0, &udp(53, b"released"));
    wire.send(2, &ipv6);
    assert_eq!(wire.receive(), (2, ipv6));
}

#[test]
fn a_two_way_path_shows_the_traffic_of_each_direction() {
    let site = Site::cluster(TRIANGLE, "--nodes 1");
    let id = site.book("--from a --to c --bandwidth 10M --latency 50ms --bidirectional");
    let show = || site.ok(&format!("path show {id}"));
    let path = show();
    let out = Wire::new(&site);
    let back = Wire { ingress: text(&site.anchor("c")["address"]).into(), ..Wire::to(&site, "a") };
    (0..2).for_each(|_| out.send(number(&path["ingress_label"]), b"out"));
    back.send(number(&path["reverse"]["ingress_label"]), b"back");
    eventually("both are counted", || {
        let path = show();
        let counted = ["counters", "reverse_counters"].map(|key| path[key]["packets"].as_u64());
        (counted == [Some(2), Some(1)]).then_some(())
    });
}

#[test]
fn a_circuit_over_its_rate_is_policed_and_its_neighbour_is_not() {
    let site = Site::cluster(TRIANGLE, "--nodes 1");
    let [greedy, modest] = ["1k", "50M"].map(|rate| {
        site.wait_for(
            &site.book(&format!("--from a --to c --bandwidth {rate} --latency 10ms")),
            "active",
        )
    });
    let wire = Wire::new(&site);
    let packet = udp(9, &[0; 972]);
    for circuit in [&greedy, &modest] {
        (0..20).for_each(|_| wire.send(number(&circuit["ingress_label"]), &packet));
    }
    // The bucket holds 9,216 bytes, and at this rate it takes seconds to admit one more packet.
    let labels: Vec<_> = (0..29).map(|_| wire.receive().0).collect();
    let delivered =
        |circuit: &Value| labels.iter().filter(|&&label| circuit["egress_label"] == label).count();
    assert_eq!((delivered(&greedy), delivered(&modest)), (9, 20));
    assert_eq!(
        site.rules("a").iter().map(|rule| number(&rule["policed_packets"])).collect::<Vec<_>>(),
        [11, 0]
    );
}

#[test]
fn anchors_keep_forwarding_with_no_controller() {
    let site = Site::cluster(TRIANGLE, "--nodes 1");
    site.book("--from 192.0.2.1 --to 198.51.100.1 --bandwidth 150M --latency 50ms");
    let wire = Wire::new(&site);
    site.signal(&site.controller(true), Signal::KILL);
    eventually("it is down", || site.controllers()[0]["pid"].as_null());
    wire.send(0, &udp(9, b"static"));
    assert_eq!(wire.receive(), (0, udp(9, b"static")));
}
