//! Faults other than a clean cut: random loss, deleted flows and a dead port.

use std::time::{Duration, Instant};

use anyhow::ensure;
use cxp_proto::v1::{Reservation, ReservationState};
use tokio::time::sleep;

use super::{Figures, Trials, note, pair};
use crate::inside::run;
use crate::plan::loss_command;
use crate::traffic::pings;
use crate::{Switch, wait_until};

/// A fault that has had no effect after this long is reported with no time.
const PATIENCE: Duration = Duration::from_secs(40);
/// Longer than the monitor takes to record an outage.
const BLAME_DELAY: Duration = Duration::from_secs(2);

/// The milliseconds until the check holds.
async fn time_until(mut check: impl AsyncFnMut() -> bool) -> Option<u64> {
    let start = Instant::now();
    while !check().await {
        if start.elapsed() > PATIENCE {
            return None;
        }
        sleep(Duration::from_millis(20)).await;
    }
    Some(start.elapsed().as_millis() as u64)
}

fn set_loss(pathlet: &str, share: f64) -> anyhow::Result<()> {
    run(&loss_command(pathlet, share)?.join(" ")).map(drop)
}

pub(super) fn is_active(reservation: &Reservation) -> bool {
    reservation.state() == ReservationState::Active && reservation.missing_anchors.is_empty()
}

impl Trials<'_> {
    pub(super) async fn is(&self, id: &str, check: impl Fn(&Reservation) -> bool) -> bool {
        self.remote.path(id.into()).await.is_ok_and(|reservation| check(&reservation))
    }

    /// A path between `west1` and `east1` that carries packets.
    async fn carrying(&self) -> anyhow::Result<Reservation> {
        let reservation = self.book(pair(1, 10, None)).await?;
        wait_until("pings cross", async || pings("west1", "10.2.0.1")).await?;
        Ok(reservation)
    }

    pub(super) async fn loss(&self) -> anyhow::Result<Figures> {
        note("a pathlet loses 5% of its packets");
        let before = self.carrying().await?;
        let first_hop = before.legs.first().and_then(|leg| leg.pathlet_ids.first());
        let lossy = first_hop.cloned().unwrap_or_default();
        // Its twin loses packets too, and is to be left as well.
        let twin = lossy.replace("west.hill", "hill.west");
        ensure!(twin != lossy, "the path starts on {lossy:?}");
        set_loss(&lossy, 0.05)?;
        let has_left = |reservation: &Reservation| {
            let mut pathlets = reservation.legs.iter().flat_map(|leg| &leg.pathlet_ids);
            is_active(reservation) && pathlets.all(|id| *id != lossy && *id != twin)
        };
        let left_ms = time_until(async || self.is(&before.id, has_left).await).await;
        set_loss(&lossy, 0.0)?;
        let mut figures = Figures::default();
        figures.check("lossy_left_ms", left_ms, left_ms.is_some_and(|ms| ms <= 20_000));
        self.clear().await.map(|()| figures)
    }

    pub(super) async fn drift(&self) -> anyhow::Result<Figures> {
        note("the rules of one switch and the policers of another are deleted");
        let reservation = self.carrying().await?;
        let faults_before = self.isp_faults().await?;
        match self.lab.switch() {
            Switch::Openflow => self.disturb_flows()?,
            Switch::Linux => self.disturb_kernel()?,
        }
        let restored_ms = time_until(async || pings("west1", "10.2.0.1")).await;
        sleep(BLAME_DELAY).await;
        let blamed = self.isp_faults().await? - faults_before;
        let is_whole = self.is(&reservation.id, is_active).await;
        let mut figures = Figures::default();
        figures.check("drift_restored_ms", restored_ms, restored_ms.is_some() && is_whole);
        figures.check("drift_isp_faults", blamed, blamed == 0);
        self.clear().await.map(|()| figures)
    }

    pub(super) async fn access_port(&self) -> anyhow::Result<Figures> {
        note("an access port goes down, and comes back");
        let id = self.carrying().await?.id;
        let ip = if self.lab.switch() == Switch::Linux { "ip -n east" } else { "ip" };
        run(&format!("{ip} link set east1 down"))?;
        let has_failed = |it: &Reservation| it.state() == ReservationState::Failed;
        let failed_ms = time_until(async || self.is(&id, has_failed).await).await;
        run(&format!("{ip} link set east1 up"))?;
        let is_back = async || self.is(&id, is_active).await && pings("west1", "10.2.0.1");
        let restored_ms = time_until(is_back).await;
        let mut figures = Figures::default();
        figures.check("access_failed_ms", failed_ms, failed_ms.is_some());
        figures.check("access_restored_ms", restored_ms, restored_ms.is_some());
        self.clear().await.map(|()| figures)
    }
}
