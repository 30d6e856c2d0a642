//! A reservation gives what was sold, and is billed for what it delivered.

use std::net::Ipv4Addr;
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use cxp_proto::v1::admission::Outcome;
use cxp_proto::v1::{ModifyPathRequest, Reservation, Tariff, UpdatePathletRequest, charge, tariff};
use cxp_topology::{Timestamp, Window};
use tokio::task::spawn_blocking;
use tokio::time::sleep;

use super::{Figures, Trials, middle_of, note, pair, set_link, standby};
use crate::generator::{Endpoint, paced};
use crate::inside::run;
use crate::traffic::Stream;

const FLOOD_PORT: u16 = 9;
const FLOOD_PACKET_BYTES: u16 = 1400;
/// That makes 28 Mbit/s.
const FLOOD_INTERVAL: Duration = Duration::from_micros(400);
/// Anchors report usage every five seconds.
const USAGE_DELAY: Duration = Duration::from_secs(8);

impl Trials<'_> {
    pub(super) async fn tcp(&self) -> anyhow::Result<Figures> {
        note("one TCP flow has a path of 1, 10 and 100 Mbit/s");
        let mut figures = Figures::default();
        for mbps in [1, 10, 100] {
            self.book(pair(1, mbps, None)).await?;
            let share = Stream::start(1, 8, "--omit 2")?.received_mbps()? / mbps as f64;
            figures.check(&format!("tcp_ratio_{mbps}m"), share, (0.85..=1.05).contains(&share));
            self.clear().await?;
        }
        Ok(figures)
    }

    pub(super) async fn billing(&self) -> anyhow::Result<Figures> {
        note("overloaded paths are billed by volume through a change, a move and a failover");
        let start = Timestamp::now();
        let basis = tariff::Basis::Volume.into();
        self.set_tariffs(Tariff { micros_per_mbps: 1_000_000, basis, ..Tariff::default() }).await?;

        let moved = self.book(pair(1, 10, None)).await?;
        let make_room = async || {
            let id = self.displace(&moved).await?;
            anyhow::Ok(self.remote.release_path(id).await.map(drop)?)
        };
        self.flood(1, &moved, 5, make_room).await?;

        let protected = self.book(standby(pair(2, 10, None))).await?;
        let middle = middle_of(&protected)?;
        self.flood(2, &protected, 9, async || set_link(middle, false)).await?;
        set_link(middle, true)?;

        sleep(USAGE_DELAY).await;
        let mut figures = Figures::default();
        for (name, number, reservation) in [("move", 1, &moved), ("failover", 2, &protected)] {
            let received = received_bytes(number)?;
            let counters = self.remote.path(reservation.id.clone()).await?.counters;
            let counted = counters.unwrap_or_default().bytes as f64;
            let billed = self.billed_bytes(reservation, start).await?;
            figures.put(&format!("received_bytes_{name}"), received);
            for (what, bytes) in [("counted", counted), ("billed", billed)] {
                let ratio = bytes / received as f64;
                let key = format!("{what}_ratio_{name}");
                figures.check(&key, ratio, (0.99..=1.01).contains(&ratio));
            }
        }
        self.clear().await?;
        self.set_tariffs(Tariff::default()).await?;
        Ok(figures)
    }

    async fn set_tariffs(&self, tariff: Tariff) -> anyhow::Result<()> {
        let entries = self.remote.pathlets(Default::default()).await?;
        for pathlet in entries.into_iter().filter_map(|entry| entry.pathlet) {
            let tariff = Some(tariff.clone());
            let change = UpdatePathletRequest { id: pathlet.id, tariff, ..Default::default() };
            self.remote.update_pathlet(change).await?;
        }
        Ok(())
    }

    /// Overloads the path of a pair of hosts, raises its bandwidth by half, and then disturbs it.
    async fn flood(
        &self,
        number: u8,
        reservation: &Reservation,
        seconds: u32,
        disturb: impl AsyncFnOnce() -> anyhow::Result<()>,
    ) -> anyhow::Result<()> {
        run(&format!(
            "ip netns exec east{number} nft add table ip trials \
             ; add chain ip trials flood {{ type filter hook prerouting priority 0 ; }} \
             ; add rule ip trials flood udp dport {FLOOD_PORT} counter drop"
        ))?;
        let sender = Endpoint::on(&format!("west{number}"))?;
        let receiver = Ipv4Addr::new(10, 2, 0, number);
        let count = Duration::from_secs(seconds.into()).div_duration_f64(FLOOD_INTERVAL) as u32;
        let send = move |packet| sender.send(receiver, FLOOD_PORT, packet, FLOOD_PACKET_BYTES);
        let flood = spawn_blocking(move || paced(count, FLOOD_INTERVAL, send));

        sleep(Duration::from_millis(1500)).await;
        let request = reservation.request.as_ref().context("it has no request")?;
        let change = ModifyPathRequest {
            id: reservation.id.clone(),
            bandwidth_kbps: Some(request.bandwidth_kbps * 3 / 2),
            ..ModifyPathRequest::default()
        };
        if let Outcome::Refusal(refusal) = self.remote.modify_path(change).await? {
            bail!("the change was refused: {}", refusal.reason);
        }
        sleep(Duration::from_secs(1)).await;
        disturb().await?;
        ensure!(!flood.is_finished(), "the flood ended before the disturbance did");
        flood.await?
    }

    /// The volume on the invoice for the first hop. Each leg is billed for all of the traffic.
    async fn billed_bytes(
        &self,
        reservation: &Reservation,
        start: Timestamp,
    ) -> anyhow::Result<f64> {
        let charges = self.remote.charges(Window { start, end: Timestamp::now() }).await?.charges;
        let lines = charges.iter().filter(|charge| {
            charge.kind() == charge::Kind::Invoice
                && charge.reservation_id == reservation.id
                && charge.pathlet_id.ends_with(".west.hill")
        });
        let bits: f64 = lines.map(|line| line.rate_bps as f64 * line.time_us as f64 / 1e6).sum();
        let legs_each_way = reservation.legs.len() / 2;
        Ok(bits / 8.0 / legs_each_way as f64)
    }
}

/// The IP bytes of the flood that the kernel of `eastN` has counted.
fn received_bytes(number: u8) -> anyhow::Result<u64> {
    let table = run(&format!("ip netns exec east{number} nft list table ip trials"))?;
    let mut words = table.split_whitespace().skip_while(|word| *word != "bytes");
    Ok(words.nth(1).context("nftables gave no count")?.parse()?)
}
