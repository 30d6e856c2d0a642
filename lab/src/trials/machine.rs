//! Mistakes on the machine of a Linux anchor. Each must show with its cause, and on no ISP's record.

use anyhow::ensure;
use cxp_proto::v1::{PathRequest, ReservationState};

use super::ethernet::whole_ports;
use super::faults::is_active;
use super::linux::{at, only_over};
use super::{Trials, between, note, pair};
use crate::plan::{BLUE, GREEN, LINK_MTU, circuit_device, circuit_network};
use crate::traffic::pings;
use crate::wait_until;

/// Drops the tunnels' packets at one hook, if they meet a condition.
fn firewall(hook: &str, condition: &str) -> [String; 2] {
    let addition = format!(
        "nft add table inet wall ; add chain inet wall c {{ type filter hook {hook} priority 0 ; }} \
         ; add rule inet wall c {condition} udp dport 4789 drop"
    );
    [addition, "nft delete table inet wall".into()]
}

impl Trials<'_> {
    pub(super) async fn machine_faults(&self) -> anyhow::Result<()> {
        note("an anchor's own firewall or queue drops a tunnel, and its ports are set up wrongly");
        let faults_before = self.isp_faults().await?;
        let queue =
            ["tc qdisc add dev green1-0 root pfifo limit 0", "tc qdisc del dev green1-0 root"];
        let blockages = [
            (BLUE, "vale", firewall("input", "iifname blue1-1")),
            (BLUE, "vale", firewall("input", "iifname blue1-1 numgen random mod 5 0")),
            (GREEN, "vale", firewall("prerouting", "iifname green1-1")),
            (BLUE, "hill", firewall("postrouting", "oifname blue1-0")),
            (GREEN, "hill", queue.map(Into::into)),
        ];
        for (isp, exchange, mistake) in blockages {
            let cause = format!("at {exchange}, its anchor's machine drops the tunnel's packets");
            self.expect_failure(only_over(&isp, pair(1, 10, None)), exchange, mistake, &cause)
                .await?;
        }

        let mtu = [1500, 9300].map(|bytes| format!("ip link set east-lan mtu {bytes}"));
        let jumbo = PathRequest { mtu: Some(9000), ..whole_ports(10) };
        self.expect_failure(jumbo, "east", mtu, "east-lan has an MTU of 1500").await?;
        self.narrow_access_port().await?;

        let address = format!("{}.1/24 dev {}", circuit_network("east"), circuit_device("east"));
        let address = ["del", "add"].map(|verb| format!("ip address {verb} {address}"));
        self.expect_failure(between("west", "east", 10), "east", address, "has no IP address")
            .await?;

        let faults = self.isp_faults().await? - faults_before;
        ensure!(faults == 0, "ISPs were blamed {faults} times for their anchors' machines");
        Ok(())
    }

    /// It must stop a flow that asks for larger packets, and no other.
    async fn narrow_access_port(&self) -> anyhow::Result<()> {
        let set_mtu = |side: &str, bytes| at(side, &format!("ip link set {side}1 mtu {bytes}"));
        let jumbo = || PathRequest { mtu: Some(9000), ..pair(1, 10, Some(17)) };
        let small = self.book(pair(1, 10, Some(1))).await?.id;
        let one_way = || PathRequest { bidirectional: false, ..jumbo() };
        let is_quoted =
            async || self.remote.quote_path(one_way()).await.is_ok_and(|it| !it.quotes.is_empty());
        wait_until("no large packets are sold", async || !is_quoted().await).await?;
        set_mtu("west", LINK_MTU)?;
        set_mtu("east", LINK_MTU)?;
        wait_until("the ports take large packets", is_quoted).await?;
        let jumbo = self.book(jumbo()).await?.id;
        set_mtu("east", 1500)?;
        let reason = self.reaches(&jumbo, ReservationState::Failed).await?.reason;
        ensure!(reason.contains("closed to an MTU over 1500"), "it failed because {reason}");
        ensure!(self.is(&small, is_active).await, "a flow of small packets has failed too");
        ensure!(pings("west1", "10.2.0.1"), "a flow of small packets carries nothing");
        set_mtu("east", LINK_MTU)?;
        self.reaches(&jumbo, ReservationState::Active).await?;
        set_mtu("west", 1500)?;
        set_mtu("east", 1500)?;
        self.clear().await
    }

    /// The first command must fail the reservation for this cause, and the second restore it.
    async fn expect_failure(
        &self,
        request: PathRequest,
        exchange: &str,
        [mistake, remedy]: [String; 2],
        cause: &str,
    ) -> anyhow::Result<()> {
        let id = self.book(request).await?.id;
        at(exchange, &mistake)?;
        let reason = self.reaches(&id, ReservationState::Failed).await?.reason;
        ensure!(reason.contains(cause), "after `{mistake}`, it failed because {reason}");
        at(exchange, &remedy)?;
        self.reaches(&id, ReservationState::Active).await?;
        self.clear().await
    }
}
