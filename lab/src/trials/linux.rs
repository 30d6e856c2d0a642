//! What only Linux anchors have: tunnels, priority on a port, and the kernel's tables.

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr, UdpSocket};
use std::time::Duration;

use anyhow::{Context, ensure};
use cxp_local::stop;
use cxp_proto::v1::{PathRequest, ReservationState, Tunnel, UpdatePathletRequest};
use tokio::task::spawn_blocking;

use super::{Figures, Trials, note, pair};
use crate::generator::{Endpoint, Tap, paced, within};
use crate::inside::run;
use crate::plan::{BLUE, EXCHANGES, GREEN, Isp, Span, span_of};
use crate::traffic::{Stream, pings};
use crate::wait_until;

const EXPEDITED: u8 = 46;
const VXLAN_PORT: u16 = 4789;
const PORT_MBPS: u64 = 40;
const RESERVED_MBPS: u64 = 20;
/// Ordinary packets of 1,400 bytes at this interval are nearly three times the port.
const FLOOD_INTERVAL: Duration = Duration::from_micros(100);
/// What an operator might have beside the anchor: how it is added, how it is listed, and how it then looks.
const FOREIGN: [[&str; 3]; 4] = [
    ["nft add table netdev other", "nft list tables", "netdev other"],
    ["ip rule add fwmark 7 table 7", "ip rule", "lookup 7"],
    ["ip route add blackhole 10.9.9.9", "ip route", "10.9.9.9"],
    ["ip link add other type veth peer other-end", "ip link", "other-end"],
];

pub(super) fn at(exchange: &str, line: &str) -> anyhow::Result<String> {
    run(&format!("ip netns exec {exchange} {line}"))
}

pub(super) fn only_over(isp: &Isp, request: PathRequest) -> PathRequest {
    PathRequest { avoid_asns: vec![BLUE.asn + GREEN.asn - isp.asn], ..request }
}

/// The traffic class of a frame that is VXLAN, and `None` for ARP and neighbour discovery.
fn class_of(frame: &[u8]) -> anyhow::Result<Option<u8>> {
    let port = VXLAN_PORT.to_be_bytes();
    match frame.get(12..).unwrap_or_default() {
        [0x08, 0x06, ..] => Ok(None),
        [0x08, 0x00, ip @ ..] if ip[9] == 17 && ip[22..24] == port => Ok(Some(ip[1])),
        [0x86, 0xdd, ip @ ..] if ip[6] == 17 && ip[42..44] == port => {
            Ok(Some(ip[0] << 4 | ip[1] >> 4))
        }
        // ICMPv6, perhaps behind the hop-by-hop header of a multicast report.
        [0x86, 0xdd, ip @ ..] if [0, 58].contains(&ip[6]) => Ok(None),
        _ => anyhow::bail!("a tunnel has carried a frame that starts {:02x?}", frame.get(..40)),
    }
}

/// A numbered UDP packet from `west1` to `east1`, in VXLAN.
fn tunnelled(label: u32, number: u32) -> Vec<u8> {
    let mut ip = [0x45, 0, 0, 32, 0, 0, 0, 0, 64, 17, 0, 0, 10, 1, 0, 1, 10, 2, 0, 1];
    let sum: u32 = ip.chunks(2).map(|pair| u32::from(u16::from_be_bytes([pair[0], pair[1]]))).sum();
    ip[10..12].copy_from_slice(&(!((sum & 0xffff) + (sum >> 16)) as u16).to_be_bytes());
    let vxlan = [0x0800_0000, label << 8].map(u32::to_be_bytes).concat();
    let udp = [0, 7, 0, 7, 0, 12, 0, 0];
    [&vxlan[..], &[2; 12], &[0x08, 0x00], &ip, &udp, &number.to_be_bytes()].concat()
}

impl Trials<'_> {
    async fn change_pathlet(&self, id: &str, change: UpdatePathletRequest) -> anyhow::Result<()> {
        self.remote.update_pathlet(UpdatePathletRequest { id: id.into(), ..change }).await?;
        Ok(())
    }

    pub(super) async fn tunnels(&self) -> anyhow::Result<()> {
        note("a tunnel carries only IP and ARP, with its ISP's mark, and only from its own end");
        for isp in [GREEN, BLUE] {
            let pathlet = format!("{}.hill.vale", isp.name);
            let mark =
                |dscp: u8| UpdatePathletRequest { dscp: Some(dscp.into()), ..Default::default() };
            self.change_pathlet(&pathlet, mark(EXPEDITED)).await?;
            let span = span_of(&pathlet)?;
            let device = &span.ends[0].2;
            let capture = Tap::at("hill", device)?;
            at("hill", &format!("ip neighbour flush dev {device}"))?;
            self.book(only_over(&isp, pair(1, 10, None))).await?;
            wait_until("pings cross", async || pings("west1", "10.2.0.1")).await?;
            let frames: Vec<_> = capture.received().collect();
            let senders: BTreeSet<_> = frames.iter().map(|frame| &frame[6..12]).collect();
            ensure!(senders.len() == 2, "{} MAC addresses have sent on {pathlet}", senders.len());
            let classes = frames.iter().map(|frame| class_of(frame));
            let classes = classes.collect::<anyhow::Result<BTreeSet<_>>>()?;
            // Its twin has no mark.
            let expected = [None, Some(0), Some(EXPEDITED << 2)];
            ensure!(classes == expected.into(), "{pathlet} has the traffic classes {classes:?}");
            if isp.asn == BLUE.asn {
                self.forgeries(&span).await?;
            }
            self.clear().await?;
            self.change_pathlet(&pathlet, mark(0)).await?;
        }
        Ok(())
    }

    /// Sends into the leg from `hill`: from another address, over the other ISP, and as its anchor would.
    async fn forgeries(&self, span: &Span) -> anyhow::Result<()> {
        let rules =
            self.remote.rules("vale".into()).await?.into_iter().filter_map(|held| held.rule);
        let mut from_hill =
            rules.filter(|rule| rule.input.iter().any(|it| it.pathlet_id.contains(".hill.")));
        let label = from_hill.next().context("vale has no rule for the leg")?.label;
        let [own, far] = span.addresses;
        let stranger = IpAddr::from([10, 64, 1, 9]);
        let receiver = Endpoint::on("east1")?;
        let send = |from: IpAddr, number| {
            let socket = within("hill", move || Ok(UdpSocket::bind((from, 0))?))?;
            anyhow::Ok(socket.send_to(&tunnelled(label, number), (far, VXLAN_PORT))?)
        };
        at("hill", &format!("ip address add {stranger} dev blue1-0"))?;
        send(stranger, 1)?;
        at("hill", &format!("ip route add {far} dev green1-0"))?;
        send(own, 2)?;
        let is_resolved = || {
            at("hill", "ip -4 neighbour show dev green1-0").is_ok_and(|it| it.contains("lladdr"))
        };
        wait_until("the forgery has left", async || is_resolved()).await?;
        at("hill", &format!("ip route del {far} dev green1-0"))?;
        at("hill", &format!("ip address del {stranger}/32 dev blue1-0"))?;
        send(own, 3)?;
        let mut arrived = Vec::new();
        wait_until("the tunnel's own packet has come", async || {
            arrived.extend(receiver.received());
            arrived.contains(&3)
        })
        .await?;
        ensure!(arrived == [3], "forged packets have come through a tunnel: {arrived:?}");
        Ok(())
    }

    async fn restart_west(&self, speed: Option<(&str, u64)>) -> anyhow::Result<()> {
        stop(&[self.lab.anchor("west")]).await?;
        self.lab.start_anchor_with("west", speed)?;
        self.lab.start().await
    }

    pub(super) async fn priority(&self) -> anyhow::Result<Figures> {
        note("ordinary traffic overloads a port that a reservation shares");
        let span = span_of("blue.west.hill")?;
        let device = &span.ends[0].2;
        let IpAddr::V4(neighbour) = span.addresses[1] else { anyhow::bail!("blue has IPv6") };
        self.restart_west(Some((device, PORT_MBPS))).await?;
        // iperf3's own connection gets a path apart from its stream.
        for request in [pair(1, RESERVED_MBPS, Some(17)), pair(1, 1, Some(6))] {
            self.book(only_over(&BLUE, request)).await?;
        }
        let faults_before = self.isp_faults().await?;
        let flood = spawn_blocking(move || flood(neighbour));
        let offer = format!("--udp --length 1440 --bitrate {}M", RESERVED_MBPS * 5 / 4);
        let payload_mbps = Stream::start(1, 5, &offer)?.received_mbps()?;
        flood.await??;
        let ordinary = at("west", &format!("tc -s class show dev {device} classid 6378:10"))?;
        ensure!(!ordinary.contains("dropped 0,"), "the port was not overloaded: {ordinary}");
        ensure!(self.isp_faults().await? == faults_before, "an ISP was blamed for the overload");
        self.clear().await?;
        self.restart_west(None).await?;
        // With its IP and UDP headers.
        let share = payload_mbps * 1468.0 / 1440.0 / RESERVED_MBPS as f64;
        let mut figures = Figures::default();
        figures.check("priority_ratio", share, share >= 0.98);
        Ok(figures)
    }

    pub(super) fn disturb_kernel(&self) -> anyhow::Result<()> {
        at("hill", "nft delete table netdev cxp")?;
        at("west", "tc qdisc del dev cxp-shape root")?;
        at("vale", "ip route flush table all proto 120")?;
        at("vale", "ip -6 route flush table all proto 120").map(drop)
    }

    /// Waits until each kernel has just the rules that it should have.
    async fn expect_kernel_rules(&self, rules_each: usize) -> anyhow::Result<()> {
        for exchange in EXCHANGES {
            let agree = async || {
                let listing = at(exchange, "nft list map netdev cxp rules").unwrap_or_default();
                // A key is a mark, whose last five digits are the label.
                let marks = listing.split("0x600").skip(1);
                let labels = marks.filter_map(|rest| u32::from_str_radix(rest.get(..5)?, 16).ok());
                let rules = self.remote.rules(exchange.into()).await.unwrap_or_default();
                let wanted: BTreeSet<u32> =
                    rules.iter().flat_map(|held| &held.rule).map(|rule| rule.label).collect();
                wanted.len() == rules_each && wanted == labels.collect()
            };
            wait_until(&format!("{exchange} holds exactly its rules"), agree).await?;
        }
        self.expect_sound_audit().await
    }

    pub(super) async fn kernel_reconciliation(&self) -> anyhow::Result<()> {
        note("a path is released while an agent is down, and the anchors' devices are deleted");
        for exchange in EXCHANGES {
            FOREIGN.iter().try_for_each(|[addition, ..]| at(exchange, addition).map(drop))?;
        }
        let kept = self.book(pair(1, 10, None)).await?;
        let released = self.book(pair(2, 10, None)).await?;
        self.expect_kernel_rules(4).await?;
        // The program reads all tables for these, and must be able to read ours.
        at("west", "nft add chain netdev other c ; add rule netdev other c counter")?;
        at("west", "nft list table netdev other")?;

        stop(&[self.lab.anchor("west")]).await?;
        self.remote.release_path(released.id).await?;
        self.lab.start().await?;
        self.reaches(&kept.id, ReservationState::Active).await?;
        self.expect_kernel_rules(2).await?;
        let shapers = at("west", "tc class show dev cxp-shape")?;
        ensure!(shapers.matches("class htb").count() == 1, "a shaper is left behind: {shapers}");

        at("hill", "ip link del cxp-vxlan")?;
        at("west", "ip link del cxp-shape")?;
        at("east", "nft flush map netdev cxp rules")?;
        wait_until("the kept path carries pings", async || pings("west1", "10.2.0.1")).await?;
        self.clear().await?;
        for exchange in EXCHANGES {
            for [addition, listing, sign] in FOREIGN {
                ensure!(
                    at(exchange, listing)?.contains(sign),
                    "{exchange} has undone `{addition}`"
                );
            }
            let policies = at(exchange, "ip rule")? + &at(exchange, "ip -6 rule")?;
            ensure!(!policies.contains("637:"), "{exchange} has left rules behind: {policies}");
        }
        Ok(())
    }

    /// The kernel has no table that could be full, so the rule is one that its anchor cannot serve.
    pub(super) async fn rejection(&self) -> anyhow::Result<()> {
        note("a tunnel starts at an address that its anchor does not have");
        let pathlet = "blue.west.hill";
        let [own, far] = span_of(pathlet)?.addresses.map(|address| address.to_string());
        let from = |from: &str| {
            let tunnel = Some(Tunnel { from: from.into(), to: far.clone() });
            UpdatePathletRequest { tunnel, ..Default::default() }
        };
        self.change_pathlet(pathlet, from("10.64.0.9")).await?;
        let id = self.request(only_over(&BLUE, pair(1, 10, None))).await?;
        let reason = self.reaches(&id, ReservationState::Failed).await?.reason;
        ensure!(
            reason.contains("does not have the tunnel's address 10.64.0.9"),
            "it failed because {reason}"
        );
        self.book(only_over(&GREEN, pair(2, 10, None))).await?;
        self.change_pathlet(pathlet, from(&own)).await?;
        self.reaches(&id, ReservationState::Active).await?;
        self.clear().await
    }

    /// Seconds from an agent's start to its acknowledgement.
    pub(super) async fn kernel_sync(&self, count: u32) -> anyhow::Result<f64> {
        _ = at("vale", "nft delete table netdev cxp");
        let seconds = self.time_start_of_vale().await?;
        let held = self.remote.rules("vale".into()).await?.len();
        ensure!(held == count as usize, "the kernel holds {held} rules");
        Ok(seconds)
    }
}

/// Ordinary traffic from `west`, for longer than the stream beside it.
fn flood(to: Ipv4Addr) -> anyhow::Result<()> {
    let sender = Endpoint::on("west")?;
    let count = Duration::from_secs(7).div_duration_f64(FLOOD_INTERVAL) as u32;
    // A full queue refuses a packet.
    paced(count, FLOOD_INTERVAL, |number| sender.send(to, 9, number, 1400).or(Ok(())))
}
