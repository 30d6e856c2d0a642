//! BIRD routers send `west1`'s packets over its paths, and all else over the Internet.

use std::io::{BufRead, BufReader};
use std::process::Stdio;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use cxp_local::stop;
use cxp_proto::v1::{PathRequest, Reservation, ReservationState};
use rustix::process::Signal;
use tokio::time::sleep;

use super::linux::at;
use super::{Figures, Trials, between, note, set_link};
use crate::inside::{command, run};
use crate::routers::{INTERNET, ROUTERS};
use crate::traffic::{Pings, pings};
use crate::wait_until;

/// The addresses of `west1` and `east1`, in each IP version.
const PAIRS: [[&str; 2]; 2] = [["10.1.0.1", "10.2.0.1"], ["fd00:1::1", "fd00:2::1"]];
const MIDDLE: [&str; 2] = ["blue.hill.vale", "green.hill.vale"];
/// Of `west1` and `west2`, to see which way they go.
const SAMPLE: u64 = 50;
const TIMED_BOOKINGS: usize = 21;

/// Has the Internet count the packets between `west1` and `east1`.
fn count_on_internet() -> anyhow::Result<()> {
    let mut script = "nft add table inet seen ; add counter inet seen pair \
        ; add chain inet seen c { type filter hook forward priority 0 ; }"
        .to_owned();
    for (version, pair) in ["ip", "ip6"].into_iter().zip(PAIRS) {
        let both = format!("{{ {} }}", pair.join(", "));
        script += &format!(
            " ; add rule inet seen c {version} saddr {both} {version} daddr {both} counter name pair"
        );
    }
    at(INTERNET, &script).map(drop)
}

fn seen_on_internet() -> anyhow::Result<u64> {
    let shown = at(INTERNET, "nft list counter inet seen pair")?;
    let count = shown.split_once("packets ").and_then(|(_, rest)| rest.split(' ').next());
    Ok(count.context("nft gave no count")?.parse()?)
}

/// From `west1` and from `west2` to `east1`, in each IP version.
fn streams(count: u64) -> anyhow::Result<Vec<Pings>> {
    let ends = ["west1", "west2"].into_iter().flat_map(|host| PAIRS.map(|[_, to]| (host, to)));
    ends.map(|(host, to)| Pings::start(host, to, count)).collect()
}

/// Of `west1`, and of `west2`.
fn lost(streams: Vec<Pings>) -> anyhow::Result<[u64; 2]> {
    let lost: Vec<_> = streams.into_iter().map(Pings::lost).collect::<Result<_, _>>()?;
    Ok([lost[0] + lost[1], lost[2] + lost[3]])
}

/// The share of `west1`'s packets and their answers that cross the Internet. None may be lost.
fn share_over_internet() -> anyhow::Result<f64> {
    let before = seen_on_internet()?;
    let lost = lost(streams(SAMPLE)?)?;
    ensure!(lost == [0, 0], "west1 and west2 have lost {lost:?} packets");
    Ok((seen_on_internet()? - before) as f64 / (4 * SAMPLE) as f64)
}

/// Whether both routers have all the anchors' routes, or none.
fn are_steered(is_wanted: bool) -> bool {
    PAIRS.iter().all(|pair| {
        ROUTERS.iter().zip(pair.iter().rev()).all(|(router, destination)| {
            let route = at(router.name, &format!("ip route get {destination}"));
            route.is_ok_and(|route| route.contains("dev anchor") == is_wanted)
        })
    })
}

async fn expect_steered(is_wanted: bool, when: &str) -> anyhow::Result<()> {
    wait_until(&format!("the routers have followed, {when}"), async || are_steered(is_wanted))
        .await?;
    let share = share_over_internet()?;
    ensure!(share == f64::from(!is_wanted), "{when}, a share of {share} crosses the Internet");
    Ok(())
}

impl Trials<'_> {
    pub(super) async fn steering(&self) -> anyhow::Result<Figures> {
        let mut figures = Figures::default();
        count_on_internet()?;
        wait_until("the hosts reach each other", async || {
            PAIRS.iter().all(|it| pings("west1", it[1]))
        })
        .await?;
        expect_steered(false, "with no reservation").await?;
        self.booking_and_releasing(&mut figures).await?;
        let ids = self.book_pairs().await?;
        expect_steered(true, "with reservations").await?;
        self.bystander(&ids, &mut figures).await?;
        self.restarts(&mut figures).await?;
        self.fallback(&ids).await?;
        self.unsafe_routes(&ids[0]).await?;
        self.lost_session(&ids).await?;
        self.release_without_agent(&ids, &mut figures).await?;
        expect_steered(false, "after the release").await?;
        figures.put("active_to_route_ms", self.time_routes().await?);
        self.expect_sound_audit().await?;
        Ok(figures)
    }

    async fn book_pairs(&self) -> anyhow::Result<Vec<String>> {
        let mut ids = Vec::new();
        for [from, to] in PAIRS {
            ids.push(self.book(between(from, to, 10)).await?.id);
        }
        Ok(ids)
    }

    /// The packets that each host loses while `disturb` runs.
    async fn pinging(
        &self,
        count: u64,
        disturb: impl AsyncFnOnce() -> anyhow::Result<()>,
    ) -> anyhow::Result<[u64; 2]> {
        let mut streams = streams(count)?;
        sleep(Duration::from_millis(300)).await;
        disturb().await?;
        ensure!(
            streams.iter_mut().all(Pings::is_running),
            "the pings ended before the disturbance did"
        );
        lost(streams)
    }

    async fn booking_and_releasing(&self, figures: &mut Figures) -> anyhow::Result<()> {
        note("paths are booked and released under a stream, at once after each other too");
        let churn = async || {
            for pause_ms in [0, 0, 100, 2500, 0] {
                let ids = self.book_pairs().await?;
                sleep(Duration::from_millis(200)).await;
                for id in ids {
                    self.remote.release_path(id).await?;
                }
                sleep(Duration::from_millis(pause_ms)).await;
            }
            self.clear().await
        };
        let [own, others] = self.pinging(6000, churn).await?;
        figures.check("lost_during_booking", own, own == 0);
        figures.check("lost_by_bystander", others, others == 0);
        Ok(())
    }

    async fn counted(&self, ids: &[String]) -> anyhow::Result<u64> {
        // Counters are read once a second, and then reported.
        sleep(Duration::from_secs(3)).await;
        let mut packets = 0;
        for id in ids {
            packets += self.remote.path(id.clone()).await?.counters.unwrap_or_default().packets;
        }
        Ok(packets)
    }

    async fn bystander(&self, ids: &[String], figures: &mut Figures) -> anyhow::Result<()> {
        note("west2 sends to the same host, and the routes stay within the access ISPs");
        let before = self.counted(ids).await?;
        share_over_internet()?;
        let extra = (self.counted(ids).await? - before) as i64 - 2 * SAMPLE as i64;
        figures.check("counted_of_bystander", extra, extra == 0);
        let known = at(INTERNET, "birdc -s /run/internet.ctl show route")?;
        let leaked = ["/32", "/128"]
            .iter()
            .zip(PAIRS)
            .flat_map(|(length, pair)| pair.map(|address| format!("{address}{length}")));
        let leaked = leaked.filter(|route| known.contains(route)).count();
        figures.check("leaked_routes", leaked, leaked == 0);
        Ok(())
    }

    async fn restarts(&self, figures: &mut Figures) -> anyhow::Result<()> {
        note("both agents and then the leader are killed under a stream");
        let before = seen_on_internet()?;
        let restart = async || {
            for (router, signal) in ROUTERS.iter().zip([Signal::KILL, Signal::TERM]) {
                self.lab.anchor(router.exchange).signal(signal);
                stop(&[self.lab.anchor(router.exchange)]).await?;
                sleep(Duration::from_secs(1)).await;
                self.lab.start().await?;
            }
            self.cluster.kill_leader().await?;
            sleep(Duration::from_secs(2)).await;
            self.lab.start().await
        };
        let lost: u64 = self.pinging(10_000, restart).await?.iter().sum();
        figures.check("lost_during_restarts", lost, lost == 0);
        let diverted = seen_on_internet()? - before;
        figures.check("diverted_during_restarts", diverted, diverted == 0);
        Ok(())
    }

    async fn all_reach(&self, ids: &[String], state: ReservationState) -> anyhow::Result<String> {
        let mut reason = String::new();
        for id in ids {
            reason = self.reaches(id, state).await?.reason;
        }
        Ok(reason)
    }

    async fn fallback(&self, ids: &[String]) -> anyhow::Result<()> {
        note("every way is cut, and the traffic falls back on the Internet");
        MIDDLE.iter().try_for_each(|pathlet| set_link(pathlet, false))?;
        self.all_reach(ids, ReservationState::Failed).await?;
        expect_steered(false, "with failed reservations").await?;
        MIDDLE.iter().try_for_each(|pathlet| set_link(pathlet, true))?;
        self.all_reach(ids, ReservationState::Active).await?;
        expect_steered(true, "after the repair").await
    }

    async fn unsafe_routes(&self, id: &str) -> anyhow::Result<()> {
        note("a plain route is refused where others' packets would be lost or loop");
        let says = async |id: &str, words: &str| {
            let does = |it: &Reservation| it.steering.iter().any(|it| it.problem.contains(words));
            wait_until(&format!("a reservation says {words:?}"), async || self.is(id, does).await)
                .await
        };
        let route =
            |rest: &str| ["add", "del"].map(|verb| format!("ip -n west route {verb} {rest}"));
        let set = |start: &str, values: [&str; 2]| values.map(|value| format!("{start}{value}"));
        let mistakes = [
            (
                set("ip netns exec west sysctl -w net.ipv4.ip_forward=", ["0", "1"]),
                "forwarding off",
            ),
            (route("blackhole 10.2.0.0/16"), "no route of its own"),
            (route("10.2.0.0/16 via 10.65.1.2"), "could loop"),
            (route("10.2.0.0/16 nexthop via 10.67.1.1 nexthop via 10.65.1.2"), "could loop"),
            (route("10.2.0.0/16 via inet6 fd65:1::2 dev router"), "could loop"),
            (route("default via 10.65.1.2 table 77"), "could loop"),
            (route("10.2.0.0/16 via 10.67.1.99"), "next hop for 10.2.0.1/32 is down"),
            (set("ip -n internet link set west ", ["down", "up"]), "is down"),
        ];
        for ([mistake, remedy], words) in mistakes {
            run(&mistake)?;
            says(id, words).await?;
            wait_until("west2 gets through", async || pings("west2", PAIRS[0][1])).await?;
            let reason = self.reaches(id, ReservationState::Degraded).await?.reason;
            ensure!(reason.contains(words), "it is degraded because {reason}");
            run(&remedy)?;
            self.reaches(id, ReservationState::Active).await?;
            expect_steered(true, "once that is mended").await?;
        }
        let within = PathRequest { bidirectional: false, ..between("10.1.0.1", "10.1.0.2", 1) };
        let within = self.book(within).await?.id;
        says(&within, "itself delivers").await?;
        self.remote.release_path(within).await?;
        Ok(())
    }

    async fn lost_session(&self, ids: &[String]) -> anyhow::Result<()> {
        note("a router ends its session");
        let birdc =
            |verb| at("west-router", &format!("birdc -s /run/west-router.ctl {verb} anchor"));
        birdc("disable")?;
        let reason = self.all_reach(ids, ReservationState::Failed).await?;
        ensure!(reason.contains("was withdrawn"), "it failed because {reason}");
        expect_steered(false, "with no session").await?;
        birdc("enable")?;
        self.all_reach(ids, ReservationState::Active).await?;
        expect_steered(true, "with a new session").await
    }

    async fn release_without_agent(
        &self,
        ids: &[String],
        figures: &mut Figures,
    ) -> anyhow::Result<()> {
        note("the paths are released while an ingress agent is down");
        let release = async || {
            stop(&[self.lab.anchor(ROUTERS[0].exchange)]).await?;
            for id in ids {
                self.remote.release_path(id.clone()).await?;
            }
            sleep(Duration::from_secs(12)).await;
            self.lab.start().await?;
            self.clear().await
        };
        let lost: u64 = self.pinging(12_000, release).await?.iter().sum();
        figures.check("lost_without_agent", lost, lost == 0);
        Ok(())
    }

    /// The median time from a client's hearing `active` to the route in the router's kernel.
    async fn time_routes(&self) -> anyhow::Result<f64> {
        let monitor = "timeout 60 ip -n west-router monitor route";
        let mut monitor = command(monitor).stdout(Stdio::piped()).spawn()?;
        let lines = BufReader::new(monitor.stdout.take().context("ip has no output")?).lines();
        let (sender, mut routes) = tokio::sync::mpsc::unbounded_channel();
        let is_new_route = |line: &String| line.starts_with("10.2.1.");
        std::thread::spawn(move || {
            lines
                .map_while(Result::ok)
                .filter(is_new_route)
                .try_for_each(|_| sender.send(Instant::now()))
        });
        let mut changes = self.remote.watch_paths(String::new()).await?;
        sleep(Duration::from_millis(300)).await;
        let mut delays = Vec::new();
        for host in 1..=TIMED_BOOKINGS {
            let request = between("10.1.0.1", &format!("10.2.1.{host}"), 1);
            let id = self.request(PathRequest { bidirectional: false, ..request }).await?;
            let is_awaited =
                |it: &Reservation| it.id == id && it.state() == ReservationState::Active;
            while !is_awaited(&changes.message().await?.context("the watch has ended")?) {}
            let active = Instant::now();
            let routed = routes.recv().await.context("the router has got no route")?;
            delays.push(1e3 * ((routed - active).as_secs_f64() - (active - routed).as_secs_f64()));
        }
        rustix::process::kill_process(rustix::process::Pid::from_child(&monitor), Signal::TERM)?;
        monitor.wait()?;
        delays.sort_by(f64::total_cmp);
        self.clear().await.map(|()| delays[TIMED_BOOKINGS / 2])
    }
}
