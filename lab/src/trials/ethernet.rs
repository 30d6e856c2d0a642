//! Ethernet circuits between the ports `west-lan` and `east-lan`.

use anyhow::{Context, ensure};
use cxp_local::stop;
use cxp_proto::v1::PathRequest;
use rustix::process::Signal;
use tokio::time::sleep;

use super::{Figures, RUN_UP, Trials, between, middle_of, note, set_link, standby};
use crate::generator::Tap;
use crate::inside::{command, run};
use crate::plan::{BLUE, GREEN};
use crate::traffic::{METRONOME, Stream, pings};
use crate::wait_until;

const EAST: [&str; 2] = ["192.168.77.2", "fd77::2"];
/// The start of the source address of each test frame. Its last byte is the VLAN that it was sent on.
const SOURCE: [u8; 5] = [0x02, 0, 0, 0, 0x77];
/// What follows the addresses and the port's own tag.
const KINDS: [&[u8]; 7] = [
    // ARP, a local experiment, and the length of an LLC frame.
    &[0x08, 0x06],
    &[0x88, 0xb5],
    &[0x00, 0x30],
    // One inner tag with a priority, and two.
    &[0x81, 0x00, 0xa0, 0x21, 0x08, 0x00],
    &[0x88, 0xa8, 0x00, 0x21, 0x81, 0x00, 0x00, 0x22, 0x86, 0xdd],
    // What the circuit is itself made of: MPLS, here with the label of probes, and a service header.
    &[0x88, 0x47, 0x00, 0x01, 0x10, 0xff, 0x00, 0x00, 0xd1, 0x01],
    &[0x89, 0x4f, 0x0f, 0xc2, 0x02, 0x03],
];
/// A broadcast, the address of spanning tree, and an unknown host.
const DESTINATIONS: [[u8; 6]; 3] = [[0xff; 6], [0x01, 0x80, 0xc2, 0, 0, 0], [0x02, 0, 0, 0, 0, 9]];

fn circuit(from_port: &str, to_port: &str, mbps: u64) -> PathRequest {
    PathRequest { from_port: from_port.into(), to_port: to_port.into(), ..between("", "", mbps) }
}

pub(super) fn whole_ports(mbps: u64) -> PathRequest {
    circuit("west-lan", "east-lan", mbps)
}

fn reach() -> [bool; 2] {
    EAST.map(|address| pings("west-lan", address))
}

fn carries_packets_of(ip_bytes: u32) -> bool {
    pings("west-lan", &format!("-M do -s {} {}", ip_bytes - 28, EAST[0]))
}

/// One of each kind to each destination, without the tag of the VLAN that they are marked with.
fn frames(vlan: u8) -> Vec<Vec<u8>> {
    let frame = |to: &[u8; 6], kind| [to, &SOURCE[..], &[vlan], kind, &[0x5a; 48]].concat();
    DESTINATIONS.iter().flat_map(|to| KINDS.map(|kind| frame(to, kind))).collect()
}

fn tagged(frame: &[u8], vlan: u8) -> Vec<u8> {
    [&frame[..12], &[0x81, 0x00, 0x00, vlan], &frame[12..]].concat()
}

/// Sends these frames, and waits until the others have come, once each and unchanged.
async fn expect_frames(
    from: &str,
    sent: &[Vec<u8>],
    to: &str,
    expected: &[Vec<u8>],
) -> anyhow::Result<()> {
    let sender = Tap::on(from)?;
    let receiver = Tap::on(to)?;
    sent.iter().try_for_each(|frame| sender.send(frame))?;
    let mut arrived = Vec::new();
    wait_until(&format!("every kind of frame has come to {to}"), async || {
        arrived.extend(receiver.received().filter(|frame| frame[6..].starts_with(&SOURCE)));
        expected.iter().all(|frame| arrived.contains(frame))
    })
    .await?;
    ensure!(arrived.len() == expected.len(), "{to} got frames that were not for it");
    Ok(())
}

impl Trials<'_> {
    pub(super) async fn ethernet(&self) -> anyhow::Result<Figures> {
        let server = self.lab.process("trials-iperf3-lan");
        server.run(&mut command("ip netns exec east-lan iperf3 --server"))?;
        let mut figures = Figures::default();
        let share = self.untagged_circuit().await?;
        figures.check("ethernet_tcp_ratio", share, (0.85..=1.05).contains(&share));
        self.jumbo_frames().await?;
        self.tagged_circuits().await?;
        let ms = self.circuit_failover().await?;
        figures.check("ethernet_failover_ms", ms, ms < 50);
        stop(&[server]).await?;
        Ok(figures)
    }

    /// Returns the share of its bandwidth that one TCP flow gets.
    async fn untagged_circuit(&self) -> anyhow::Result<f64> {
        note("two hosts share a subnet, and only while their Ethernet circuit stands");
        ensure!(reach() == [false; 2], "packets crossed with no circuit");
        self.book(whole_ports(10)).await?;
        wait_until("ARP, IPv4 and IPv6 cross", async || reach() == [true; 2]).await?;
        ensure!(carries_packets_of(1500), "a packet of 1,500 bytes did not cross");
        let sent: Vec<_> = frames(5).iter().map(|frame| tagged(frame, 5)).collect();
        expect_frames("west-lan", &sent, "east-lan", &frames(5)).await?;
        let mbps = Stream::between("west-lan", EAST[0], 8, "--omit 2")?.received_mbps()?;
        self.clear().await?;
        ensure!(reach() == [false; 2], "packets crossed after the release");
        Ok(mbps / 10.0)
    }

    async fn jumbo_frames(&self) -> anyhow::Result<()> {
        note("jumbo frames cross a circuit");
        let set_mtu = |bytes: u32| {
            let set = |host| run(&format!("ip -n {host} link set eth0 mtu {bytes}")).map(drop);
            set("west-lan").and(set("east-lan"))
        };
        self.book(PathRequest { mtu: Some(9000), ..whole_ports(10) }).await?;
        set_mtu(9000)?;
        wait_until("jumbo frames cross", async || carries_packets_of(9000)).await?;
        set_mtu(1500)?;
        self.clear().await
    }

    async fn tagged_circuits(&self) -> anyhow::Result<()> {
        note("circuits on one port carry frames of every kind, each on its own VLANs");
        // One has a tag on its pathlets too, and one stays in the switch.
        let over = |isp, request| PathRequest { avoid_asns: vec![isp], ..request };
        self.book(over(BLUE.asn, circuit("west-lan/10", "east-lan/20", 10))).await?;
        self.book(over(GREEN.asn, circuit("west-lan/11", "east-lan/21", 10))).await?;
        self.book(circuit("west-lan/13", "west-lan/14", 10)).await?;
        let sent = |vlans: &[u8]| -> Vec<_> {
            let on = |&vlan: &u8| frames(vlan).into_iter().map(move |it| tagged(&it, vlan));
            vlans.iter().flat_map(on).collect()
        };
        // No circuit has VLAN 12.
        let ways = [
            ("west-lan", &[12, 10, 11], "east-lan", &[(10, 20), (11, 21)]),
            ("east-lan", &[10, 20, 21], "west-lan", &[(20, 10), (21, 11)]),
        ];
        for (from, vlans, to, swaps) in ways {
            count_swaps(to, swaps)?;
            let expected: Vec<_> = swaps.iter().flat_map(|(vlan, _)| frames(*vlan)).collect();
            expect_frames(from, &sent(vlans), to, &expected).await?;
            wait_until("each frame has its circuit's VLAN", async || has_counted_all(to)).await?;
        }
        count_swaps("west-lan", &[(13, 14)])?;
        let tap = Tap::on("west-lan")?;
        sent(&[13]).iter().try_for_each(|frame| tap.send(frame))?;
        wait_until("frames return on another VLAN", async || has_counted_all("west-lan")).await?;
        self.clear().await
    }

    /// The milliseconds of traffic lost.
    async fn circuit_failover(&self) -> anyhow::Result<u64> {
        note("a standby circuit is cut, with the controllers stopped");
        let reservation = self.book(standby(whole_ports(10))).await?;
        let middle = middle_of(&reservation)?;
        wait_until("pings cross", async || reach() == [true; 2]).await?;
        let stream = Stream::between("west-lan", EAST[0], 3, METRONOME)?;
        self.cluster.signal_controllers(Signal::STOP);
        sleep(RUN_UP).await;
        let lost = set_link(middle, false).and_then(|()| stream.lost());
        self.cluster.signal_controllers(Signal::CONT);
        set_link(middle, true)?;
        self.clear().await.and(lost)
    }
}

/// Has a host count, for each pair, the frames that were sent on the first VLAN and come on the second.
fn count_swaps(host: &str, swaps: &[(u8, u8)]) -> anyhow::Result<()> {
    let mut script = format!(
        "ip netns exec {host} nft add table netdev trials ; delete table netdev trials ; add table netdev trials \
         ; add chain netdev trials swaps {{ type filter hook ingress device eth0 priority 0 ; }}"
    );
    for (sent_on, comes_on) in swaps {
        script += &format!(
            " ; add rule netdev trials swaps ether saddr 02:00:00:00:77:{sent_on:02x} vlan id {comes_on} counter"
        );
    }
    run(&script).map(drop).context("cannot count frames")
}

fn has_counted_all(host: &str) -> bool {
    let whole = format!("packets {} ", frames(0).len());
    run(&format!("ip netns exec {host} nft list table netdev trials")).is_ok_and(|table| {
        table.lines().filter(|line| line.contains("counter")).all(|line| line.contains(&whole))
    })
}
