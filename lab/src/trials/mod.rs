//! The measurements of `cxp lab test`. Further trials are in `rates`, `faults`, `ethernet`, `routers`, `standby`
//! and `throughput`, and those for one kind of switch in `openflow`, `linux` and `machine`.

mod ethernet;
mod faults;
mod figures;
mod linux;
mod machine;
mod openflow;
mod rates;
mod routers;
mod standby;
mod throughput;

use std::time::{Duration, Instant};

use anyhow::{Context, bail, ensure};
use cxp_client::Remote;
use cxp_local::{Cluster, stop};
use cxp_proto::new_key;
use cxp_proto::v1::admission::Outcome;
use cxp_proto::v1::list_pathlets_response::Entry;
use cxp_proto::v1::{
    FlowMatch, PathRequest, Protection, Reservation, ReservationState, protection::Kind,
};
use futures::{StreamExt, TryStreamExt};
use rustix::process::Signal;
use serde_json::Value;
use tokio::time::sleep;

use self::figures::Figures;
use super::inside::{Inside, command, run};
use super::plan::{BLUE, CAPACITY_MBPS, EXCHANGES, link_command};
use super::selection::{Selection, Trial};
use super::traffic::{Stream, pings};
use super::{Switch, wait_until};

/// Time for a stream to get going before something is done to it.
const RUN_UP: Duration = Duration::from_secs(1);

struct Trials<'a> {
    lab: &'a Inside,
    cluster: Cluster,
    remote: Remote,
}

fn between(src: &str, dst: &str, mbps: u64) -> PathRequest {
    let src = src.into();
    let dst = dst.into();
    PathRequest {
        src,
        dst,
        bandwidth_kbps: mbps * 1000,
        max_latency_us: 50_000,
        bidirectional: true,
        ..PathRequest::default()
    }
}

/// All the traffic of `westN` and `eastN`, or that of one protocol.
fn pair(number: u8, mbps: u64, protocol: Option<u32>) -> PathRequest {
    let flow = Some(FlowMatch { protocol, ..FlowMatch::default() });
    PathRequest { flow, ..between(&format!("10.1.0.{number}"), &format!("10.2.0.{number}"), mbps) }
}

fn standby(request: PathRequest) -> PathRequest {
    let protection = Protection { kind: Kind::Standby.into(), ..Protection::default() };
    PathRequest { protection: Some(protection), ..request }
}

fn is_faulty(pathlet: &Entry) -> bool {
    !pathlet.fault.is_empty()
}

fn middle_of(reservation: &Reservation) -> anyhow::Result<&String> {
    reservation
        .legs
        .first()
        .and_then(|leg| leg.pathlet_ids.get(1))
        .context("the path has no middle")
}

fn set_link(pathlet: &str, is_up: bool) -> anyhow::Result<()> {
    run(&link_command(pathlet, is_up)?.join(" ")).map(drop)
}

impl Inside {
    pub async fn test(&self, sync_rules: Option<u32>) -> anyhow::Result<Value> {
        self.run_trials(&Selection { sync_rules, ..Selection::default() }).await
    }

    pub async fn run_trials(&self, selection: &Selection) -> anyhow::Result<Value> {
        self.check_place()?;
        for pair in 1..=2 {
            self.process(&format!("trials-iperf3-{pair}"))
                .run(&mut command(&format!("ip netns exec east{pair} iperf3 --server")))?;
        }
        let cluster = Cluster::open(&self.folder)?;
        let trials = Trials { lab: self, remote: cluster.remote()?, cluster };
        if let Some(count) = selection.standby_paths {
            return Ok(trials.many_standby(count, selection).await?.into_json());
        }
        if self.has_routers() {
            return Ok(trials.steering().await?.into_json());
        }
        if selection.throughput {
            return Ok(trials.throughput().await?.into_json());
        }
        let mut figures = Figures::default();
        for trial in selection.trials(self.switch()) {
            trials.run(trial, &mut figures).await?;
        }
        figures.put("anchor_memory_mb", trials.memory_mb("hill"));
        if let Some(count) = selection.sync_rules {
            figures.extend(trials.sync(count).await?);
        }
        Ok(figures.into_json())
    }
}

impl Trials<'_> {
    async fn run(&self, trial: Trial, figures: &mut Figures) -> anyhow::Result<()> {
        let is_linux = self.lab.switch() == Switch::Linux;
        match trial {
            Trial::Carriage => figures.put("tcp_mbps", self.carriage().await?),
            Trial::Policing => {
                let (policed, neighbour) = self.policing().await?;
                figures.check("policed_ratio", policed, (0.9..=1.05).contains(&policed));
                figures.check("neighbour_ratio", neighbour, neighbour >= 0.98);
            }
            Trial::Tcp => figures.extend(self.tcp().await?),
            Trial::Move => {
                let lost = self.moving().await?;
                figures.check("lost_during_move", lost, lost == 0);
            }
            Trial::AgentRestart => {
                let lost = self.agent_restart().await?;
                figures.check("lost_during_agent_restart", lost, lost == 0);
            }
            Trial::Failover => {
                let ms = self.cut(Kind::Standby).await?;
                figures.check("failover_ms", ms, ms < 50);
            }
            Trial::Repair => {
                let ms = self.cut(Kind::Unspecified).await?;
                figures.check("repair_ms", ms, ms < 1000);
            }
            Trial::Billing => figures.extend(self.billing().await?),
            Trial::Drift => figures.extend(self.drift().await?),
            Trial::AccessPort => figures.extend(self.access_port().await?),
            Trial::Loss => figures.extend(self.loss().await?),
            Trial::Ethernet => figures.extend(self.ethernet().await?),
            Trial::Tunnels => self.tunnels().await?,
            Trial::Machine => self.machine_faults().await?,
            Trial::Priority => figures.extend(self.priority().await?),
            Trial::Reconciliation if is_linux => self.kernel_reconciliation().await?,
            Trial::Reconciliation => self.openflow_reconciliation().await?,
            Trial::FullTable if is_linux => self.rejection().await?,
            Trial::FullTable => self.full_table().await?,
        }
        Ok(())
    }

    /// The faults on the records of all ISPs.
    async fn isp_faults(&self) -> anyhow::Result<u64> {
        let records = self.remote.compliance().await?;
        Ok(records.iter().map(|record| record.outages + record.slowdowns).sum())
    }

    async fn request(&self, request: PathRequest) -> anyhow::Result<String> {
        match self.remote.request_path(request, new_key()).await? {
            Outcome::Reservation(reservation) => Ok(reservation.id),
            Outcome::Refusal(refusal) => bail!("refused: {}", refusal.reason),
        }
    }

    async fn reaches(&self, id: &str, state: ReservationState) -> anyhow::Result<Reservation> {
        let reached = async || {
            self.remote
                .path(id.into())
                .await
                .is_ok_and(|it| it.state() == state && it.missing_anchors.is_empty())
        };
        wait_until(&format!("a reservation is {state:?}"), reached).await?;
        Ok(self.remote.path(id.into()).await?)
    }

    async fn book(&self, request: PathRequest) -> anyhow::Result<Reservation> {
        self.reaches(&self.request(request).await?, ReservationState::Active).await
    }

    /// Releases everything, and waits until the switches are empty and every pathlet is trusted.
    async fn clear(&self) -> anyhow::Result<()> {
        for reservation in self.remote.paths(false).await? {
            self.remote.release_path(reservation.id).await?;
        }
        for exchange in EXCHANGES {
            wait_until("the rules are gone", async || {
                self.remote.rules(exchange.into()).await.is_ok_and(|it| it.is_empty())
            })
            .await?;
        }
        let well = async || {
            self.remote
                .pathlets(Default::default())
                .await
                .is_ok_and(|all| !all.iter().any(is_faulty))
        };
        wait_until("every pathlet is well", well).await
    }

    async fn carriage(&self) -> anyhow::Result<f64> {
        note("ping and iperf3 cross a path, and only while it is reserved");
        let reach = || [pings("west1", "10.2.0.1"), pings("west1", "fd00:2::1")];
        ensure!(reach() == [false; 2], "packets crossed with no reservation");
        self.book(pair(1, 100, None)).await?;
        self.book(PathRequest {
            avoid_asns: vec![BLUE.asn + 1],
            ..between("fd00:1::1", "fd00:2::1", 1)
        })
        .await?;
        wait_until("pings cross", async || reach() == [true; 2]).await?;
        ensure!(!pings("west2", "10.2.0.1"), "another host's packets crossed");
        let mbps = Stream::start(1, 1, "")?.received_mbps()?;
        self.clear().await?;
        ensure!(reach() == [false; 2], "packets crossed after the release");
        Ok(mbps)
    }

    async fn policing(&self) -> anyhow::Result<(f64, f64)> {
        note("a flow offers three times its reservation, beside one that keeps to its own");
        // iperf3's own connection gets a path apart from the flood.
        for request in [pair(1, 10, Some(17)), pair(1, 1, Some(6)), pair(2, 10, None)] {
            self.book(request).await?;
        }
        let udp = |number, rate| {
            // Long enough for the meter's first burst of 300 ms to add under 4%.
            Stream::start(number, 8, &format!("--udp --length 1400 --bitrate {rate}M"))
        };
        let greedy = udp(1, 30.0)?;
        let modest = udp(2, 9.5)?;
        let ratios = (greedy.received_mbps()? / 10.0, modest.received_mbps()? / 9.5);
        self.clear().await.map(|()| ratios)
    }

    /// Returns the packets lost from a stream while `disturb` runs.
    async fn lost_during(
        &self,
        seconds: u32,
        disturb: impl AsyncFnOnce() -> anyhow::Result<()>,
    ) -> anyhow::Result<u64> {
        let mut stream = Stream::metronome(seconds)?;
        sleep(RUN_UP).await;
        disturb().await?;
        ensure!(stream.is_running(), "the stream ended before the disturbance did");
        stream.lost()
    }

    async fn moving(&self) -> anyhow::Result<u64> {
        note("a path moves under a stream, to make room");
        let before = self.book(pair(1, 10, None)).await?;
        let lost = self.lost_during(4, async || self.displace(&before).await.map(drop)).await?;
        self.clear().await.map(|()| lost)
    }

    /// Makes a path of `west1` move, with a reservation whose id it returns.
    async fn displace(&self, before: &Reservation) -> anyhow::Result<String> {
        // The path took the slower ISP, and this needs all of that.
        let entries = self.remote.pathlets(Default::default()).await?;
        let capacity = entries.iter().find_map(|entry| entry.capacity_kbps);
        let all_of_it = PathRequest {
            bandwidth_kbps: capacity.unwrap_or(CAPACITY_MBPS * 1000),
            avoid_asns: vec![BLUE.asn],
            bidirectional: false,
            ..pair(2, 0, None)
        };
        let id = self.book(all_of_it).await?.id;
        ensure!(
            middle_of(&self.remote.path(before.id.clone()).await?)? != middle_of(before)?,
            "the path did not move"
        );
        Ok(id)
    }

    async fn agent_restart(&self) -> anyhow::Result<u64> {
        note("agents are killed under a stream, one for longer than it takes to count as lost");
        let before = self.book(pair(1, 10, None)).await?;
        let lost = self.lost_during(9, async || {
            for (exchange, pause) in [("west", 0), ("east", 0), ("hill", 5)] {
                self.lab.anchor(exchange).signal(Signal::KILL);
                stop(&[self.lab.anchor(exchange)]).await?;
                sleep(Duration::from_secs(pause)).await;
                self.lab.start().await?;
            }
            Ok(())
        });
        let lost = lost.await?;
        ensure!(
            middle_of(&self.remote.path(before.id.clone()).await?)? == middle_of(&before)?,
            "traffic that still flowed was moved"
        );
        self.clear().await.map(|()| lost)
    }

    /// The milliseconds of traffic lost when a middle pathlet is cut.
    async fn cut(&self, protection: Kind) -> anyhow::Result<u64> {
        let is_standby = protection == Kind::Standby;
        note(if is_standby {
            "a standby path is cut, with the controllers stopped"
        } else {
            "an unprotected path is cut"
        });
        let protection = Some(Protection { kind: protection.into(), ..Protection::default() });
        let reservation = self.book(PathRequest { protection, ..pair(1, 10, None) }).await?;
        let middle = middle_of(&reservation)?;
        self.cluster.signal_controllers(if is_standby { Signal::STOP } else { Signal::CONT });
        let lost = self.lost_during(3, async || set_link(middle, false)).await;
        set_link(middle, true)?;
        self.cluster.signal_controllers(Signal::CONT);
        self.clear().await.and(lost)
    }

    async fn expect_sound_audit(&self) -> anyhow::Result<()> {
        let audit = self.remote.audit().await?;
        ensure!(audit.violations.is_empty(), "{}", audit.violations.join("; "));
        Ok(())
    }

    fn memory_mb(&self, exchange: &str) -> Option<f64> {
        let status =
            std::fs::read_to_string(format!("/proc/{}/status", self.lab.anchor(exchange).pid()?))
                .ok()?;
        let kilobytes: f64 =
            status.split_once("VmRSS:")?.1.split_whitespace().next()?.parse().ok()?;
        Some(kilobytes / 1000.0)
    }

    async fn sync(&self, count: u32) -> anyhow::Result<Figures> {
        note(format!("{count} rules are synced to an empty switch"));
        stop(&EXCHANGES.map(|exchange| self.lab.anchor(exchange))).await?;
        let circuit =
            PathRequest { bandwidth_kbps: 1, bidirectional: false, ..between("hill", "east", 0) };
        let circuit = |_| self.request(circuit.clone());
        futures::stream::iter(0..count)
            .map(circuit)
            .buffer_unordered(256)
            .try_collect::<Vec<_>>()
            .await?;
        let mut figures = Figures::default();
        if self.lab.switch() == Switch::Linux {
            figures.put("sync_seconds", self.kernel_sync(count).await?);
        } else {
            let (ours, theirs) = self.openflow_sync(count).await?;
            figures.put("sync_seconds", ours);
            figures.put("ovs_ofctl_seconds", theirs);
            figures.put("sync_ratio", ours / theirs);
        }
        Ok(figures)
    }

    /// Seconds from its agent's start to its acknowledgement.
    async fn time_start_of_vale(&self) -> anyhow::Result<f64> {
        let started = Instant::now();
        self.lab.start_anchor("vale")?;
        wait_until("it has synced", async || {
            self.remote.exchanges().await.is_ok_and(|all| all[2].anchor_connected)
        })
        .await?;
        Ok(started.elapsed().as_secs_f64())
    }
}

/// Says which trial is running, on standard error.
fn note(text: impl std::fmt::Display) {
    use std::io::Write;
    _ = writeln!(std::io::stderr().lock(), "{text}");
}
