//! Many standby paths: no false faults while the network is sound, and a quick failover for all.

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use cxp_proto::v1::{Direction, FlowMatch, PathRequest, Reservation, ReservationState};
use futures::{StreamExt, TryStreamExt};
use rustix::process::Signal;
use tokio::task::spawn_blocking;
use tokio::time::sleep;

use super::{Figures, RUN_UP, Trials, is_faulty, note, pair, set_link, standby};
use crate::generator::{Endpoint, paced};
use crate::plan::{CAPACITY_MBPS, EXCHANGES};
use crate::selection::Selection;
use crate::vswitch::Vswitch;
use crate::{Switch, wait_until};

const DEFAULT_TIME: Duration = Duration::from_secs(600);
/// Each path carries the UDP of one port, from here up.
const FIRST_PORT: u16 = 10_000;
/// One packet leaves each way at this interval, on the next path in turn.
const INTERVAL: Duration = Duration::from_micros(500);
const PACKETS: u32 = 8000;
const PACKET_BYTES: u16 = 64;
/// The time for the last packets to arrive.
const DRAIN: Duration = Duration::from_millis(500);
/// How many paths carry traffic at the first cut. Open vSwitch takes longer with each flow that it has cached.
const SAMPLE: u16 = 100;
/// The time after a cut for the controllers to hear of it, and for the pathlet to be trusted again.
const RECOVERY: Duration = Duration::from_secs(10);

struct Cut {
    /// How many paths were on the pathlet.
    paths: usize,
    lost_before: usize,
    outage_ms: f64,
}

/// Sends on so many of the paths. Returns when each packet that was lost either way had been sent, in order.
fn losses_on(paths: u16, loaded: u16) -> anyhow::Result<Vec<Instant>> {
    let ends = [Endpoint::on("west1")?, Endpoint::on("east1")?];
    let peers = [Ipv4Addr::new(10, 2, 0, 1), Ipv4Addr::new(10, 1, 0, 1)];
    // Shuffled, so that any few milliseconds hold a fair sample of the paths.
    let mut ports: Vec<_> = (FIRST_PORT..FIRST_PORT + paths).collect();
    fastrand::Rng::with_seed(1).shuffle(&mut ports);
    ports.truncate(loaded.into());
    let mut sent = Vec::new();
    let mut copies = vec![0; PACKETS as usize];
    let mut collect = || {
        for number in ends.iter().flat_map(Endpoint::received) {
            if let Some(copies) = copies.get_mut(number as usize) {
                *copies += 1;
            }
        }
    };
    paced(PACKETS, INTERVAL, |number| {
        sent.push(Instant::now());
        let port = ports[number as usize % ports.len()];
        for (end, peer) in ends.iter().zip(peers) {
            end.send(peer, port, number, PACKET_BYTES)?;
        }
        collect();
        Ok(())
    })?;
    std::thread::sleep(DRAIN);
    collect();
    let lost = sent.into_iter().zip(copies).filter(|(_, copies)| *copies < ends.len());
    Ok(lost.map(|(time, _)| time).collect())
}

/// The middle pathlet that most paths use towards the east, and how many do.
fn busiest_middle(paths: &[Reservation]) -> Option<(&String, usize)> {
    let legs = paths.iter().flat_map(|path| &path.legs);
    let primaries = legs.filter(|leg| leg.index == 0 && leg.direction() == Direction::Forward);
    let mut users = BTreeMap::new();
    for middle in primaries.filter_map(|leg| leg.pathlet_ids.get(1)) {
        *users.entry(middle).or_default() += 1;
    }
    users.into_iter().max_by_key(|(_, count)| *count)
}

impl Trials<'_> {
    pub(super) async fn many_standby(
        &self,
        count: u16,
        selection: &Selection,
    ) -> anyhow::Result<Figures> {
        let Selection { controller_rate_limit, separate_switches, .. } = *selection;
        let time = selection.standby_time.unwrap_or(DEFAULT_TIME);
        if separate_switches {
            self.lab.separate_switches().await?;
        }
        if let Some(limit) = controller_rate_limit {
            for exchange in EXCHANGES {
                let switch =
                    if separate_switches { Vswitch::Separate(exchange) } else { Vswitch::Shared };
                switch
                    .vsctl(&format!("set controller {exchange} controller_rate_limit={limit}"))?;
            }
        }
        note(format!("{count} two-way standby paths are watched for {time:?}"));
        self.book_standby(count).await?;
        let mut inactive = BTreeSet::new();
        let mut faulty = BTreeSet::new();
        tokio::select! {
            () = sleep(time) => {}
            failure = self.watch_states(&mut inactive) => failure?,
            failure = self.watch_pathlets(&mut faulty) => failure?,
        }
        let false_faults = [
            ("standby_inactive_paths", inactive.len() as u64),
            ("standby_faulty_pathlets", faulty.len() as u64),
            ("standby_isp_faults", self.isp_faults().await?),
            ("standby_switches", self.logged_switches()?),
        ];
        let mut figures = Figures::default();
        figures.put("standby_paths", count);
        figures.put("standby_seconds", time.as_secs_f64());
        figures.put("controller_rate_limit", controller_rate_limit);
        figures.put("separate_switches", separate_switches);
        for (key, count) in false_faults {
            figures.check(key, count, count == 0);
        }
        let sampled = self.cut_standby(count, SAMPLE).await?;
        figures.put("standby_paths_cut", sampled.paths);
        figures.put("standby_lost_before_cut", sampled.lost_before);
        figures.check("standby_worst_failover_ms", sampled.outage_ms, sampled.outage_ms < 50.0);
        sleep(RECOVERY).await;
        self.wait_until_all_are_active().await?;
        // A shared daemon goes through the cached flows of all four switches, which no exchange would.
        let outage_ms = self.cut_standby(count, count).await?.outage_ms;
        let is_met =
            outage_ms < 50.0 || (self.lab.switch() == Switch::Openflow && !separate_switches);
        figures.check("standby_all_loaded_failover_ms", outage_ms, is_met);
        Ok(figures)
    }

    async fn book_standby(&self, count: u16) -> anyhow::Result<()> {
        let bandwidth_kbps = CAPACITY_MBPS * 1000 / 2 / u64::from(count);
        let request = |port: u16| {
            let port = Some(port.into());
            let flow = FlowMatch {
                protocol: Some(17),
                src_port: port,
                dst_port: port,
                ..FlowMatch::default()
            };
            let request = PathRequest { flow: Some(flow), bandwidth_kbps, ..pair(1, 0, None) };
            self.request(standby(request))
        };
        let requests = futures::stream::iter(FIRST_PORT..FIRST_PORT + count).map(request);
        requests.buffer_unordered(64).try_collect::<Vec<_>>().await?;
        self.wait_until_all_are_active().await
    }

    pub(super) async fn wait_until_all_are_active(&self) -> anyhow::Result<()> {
        let is_active = |path: &Reservation| path.state() == ReservationState::Active;
        wait_until("all paths are active", async || {
            sleep(Duration::from_millis(200)).await;
            self.remote.paths(false).await.is_ok_and(|paths| paths.iter().all(is_active))
        })
        .await
    }

    /// Collects the paths that are seen in another state than `active`, until it fails.
    async fn watch_states(&self, inactive: &mut BTreeSet<String>) -> anyhow::Result<()> {
        loop {
            // A watch ends when the leader changes.
            let mut watch = self.remote.watch_paths(String::new()).await?;
            while let Ok(Some(path)) = watch.message().await {
                if path.state() != ReservationState::Active {
                    inactive.insert(path.id);
                }
            }
        }
    }

    /// Collects the pathlets that are seen to be faulty, until it fails. A fault lasts for seconds.
    async fn watch_pathlets(&self, faulty: &mut BTreeSet<String>) -> anyhow::Result<()> {
        loop {
            let entries = self.remote.pathlets(Default::default()).await?;
            let found = entries.into_iter().filter(is_faulty).filter_map(|entry| entry.pathlet);
            faulty.extend(found.map(|pathlet| pathlet.id));
            sleep(Duration::from_millis(500)).await;
        }
    }

    /// How often the agents have logged a change of legs.
    fn logged_switches(&self) -> anyhow::Result<u64> {
        let mut count = 0;
        for exchange in EXCHANGES {
            let log = format!("logs/{}.log", self.lab.anchor(exchange).name);
            let log = std::fs::read_to_string(self.lab.folder.join(log))?;
            count += log.lines().filter(|line| line.contains("switched")).count() as u64;
        }
        Ok(count)
    }

    /// No path can have been down for longer than from the first loss on any path to the last on any.
    async fn cut_standby(&self, count: u16, loaded: u16) -> anyhow::Result<Cut> {
        note(format!(
            "their busiest pathlet is cut under traffic on {} of them, with the controllers stopped",
            loaded.min(count)
        ));
        let paths = self.remote.paths(false).await?;
        let (middle, users) = busiest_middle(&paths).context("no path has a middle")?;
        self.cluster.signal_controllers(Signal::STOP);
        let traffic = spawn_blocking(move || losses_on(count, loaded));
        sleep(RUN_UP).await;
        let cut_at = Instant::now();
        let cut = set_link(middle, false);
        let losses = traffic.await;
        self.cluster.signal_controllers(Signal::CONT);
        cut.and(set_link(middle, true))?;

        let losses = losses??;
        let (before, after) = losses.split_at(losses.partition_point(|sent| *sent < cut_at));
        ensure!(!after.is_empty(), "the cut lost no packet, so no path was using {middle}");
        let outage = after[after.len() - 1] - after[0] + INTERVAL;
        let outage_ms = outage.as_micros() as f64 / 1000.0;
        Ok(Cut { paths: users, lost_before: before.len(), outage_ms })
    }
}
