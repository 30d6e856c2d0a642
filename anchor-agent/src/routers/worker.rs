//! The loop of the routers' thread.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use cxp_bgp::{Peer, Speaker};
use cxp_proto::v1::anchor_message::Kind as Report;
use cxp_proto::v1::{Reflector, RouterReport};
use tokio::sync::{mpsc, watch};
use tokio::task::{AbortHandle, JoinSet};
use tokio::time::MissedTickBehavior;

use super::config::{is_steered, takes_routes};
use super::feed::Feed;
use super::stamp::{self, Marks, Stamp};
use super::steering::{Bypass, Steering};
use super::{Order, Problems, Settings, sessions};
use crate::AnchorError;
use crate::uplink::Reports;

const REPORT_INTERVAL: Duration = Duration::from_secs(1);
/// The machine's routes are looked at again after a second, or after this long for each route.
const REVIEW_TIME_PER_ROUTE: Duration = Duration::from_millis(1);
const MAX_STEERING_REPORTED: usize = 4096;
/// A router that reads nothing holds up the anchor's other work for this long at most.
const SEND_TIMEOUT: Duration = Duration::from_millis(100);

pub(super) struct Worker {
    started: Instant,
    own_asn: u32,
    speaker: Option<Speaker>,
    steered: HashMap<u32, Vec<Peer>>,
    steering: Steering,
    stamp: Stamp,
    problems: watch::Sender<Problems>,
    reports: Option<Reports>,
    /// By ISP.
    feeds: HashMap<u32, AbortHandle>,
    tasks: JoinSet<()>,
    /// Of each session, as far as the reports of steering depend on it.
    families: Vec<(String, Vec<String>)>,
    report_due: Instant,
    review_due: Instant,
}

impl Worker {
    /// To be called on the thread that will run it.
    pub async fn start(
        Settings { bgp, stamp, host }: Settings,
        problems: watch::Sender<Problems>,
    ) -> Result<Self, AnchorError> {
        let mut bypass: Bypass = Box::new(|_, _| None);
        let mut marks: Marks = Box::new(|_| None);
        if let Some(host) = host {
            let neighbours = bgp.iter().flat_map(|config| &config.neighbours);
            let routers =
                neighbours.filter(|it| takes_routes(it)).map(|it| (it.asn, it.address.ip()));
            let mut forwarding = host.enter(routers.collect()).map_err(AnchorError::Kernel)?;
            bypass = Box::new(move |asn, destination| forwarding.check(asn, destination).err());
            marks = Box::new(move |link| Some(host.mark_towards(link)));
        }
        let speaker = bgp.as_ref().map(Speaker::start).transpose();
        let speaker = speaker.map_err(|bad| AnchorError::Kernel(bad.to_string()))?;
        let mut steered = HashMap::<_, Vec<_>>::new();
        for peer in speaker.iter().flat_map(Speaker::peers).filter(|it| is_steered(it.neighbour()))
        {
            steered.entry(peer.neighbour().asn.number()).or_default().push(peer.clone());
        }
        let started = Instant::now();
        Ok(Self {
            started,
            own_asn: bgp.map_or(0, |config| config.asn.number()),
            speaker,
            steering: Steering::new(steered.clone(), bypass),
            steered,
            stamp: Stamp::start(&stamp, marks).await?,
            problems,
            reports: None,
            feeds: HashMap::new(),
            tasks: JoinSet::new(),
            families: Vec::new(),
            report_due: started,
            review_due: started,
        })
    }

    fn peers(&self) -> impl Iterator<Item = &Peer> {
        self.speaker.iter().flat_map(Speaker::peers)
    }

    pub async fn run(mut self, mut orders: mpsc::UnboundedReceiver<Order>) {
        let mut ticks = tokio::time::interval(stamp::INTERVAL);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            tokio::select! {
                biased;
                order = orders.recv() => match order {
                    Some(order) => self.obey(order).await,
                    None => return,
                },
                _ = ticks.tick() => self.tick(),
                packet = self.stamp.receive() => self.stamp.handle(packet),
            }
        }
    }

    async fn obey(&mut self, order: Order) {
        match order {
            Order::Follow { reports, learned_asns, reflectors } => {
                self.follow(reports, &learned_asns, reflectors);
            }
            Order::Steer { attractions, is_complete, done } => {
                attractions.into_iter().for_each(|(label, new)| self.steering.set(label, new));
                if is_complete {
                    self.peers().for_each(Peer::complete);
                }
                let told = self.steering.take_told();
                let sent = futures::future::join_all(told.iter().map(Peer::sent));
                _ = tokio::time::timeout(SEND_TIMEOUT, sent).await;
                if self.steering.has_news() {
                    self.report(false);
                }
                _ = done.send(());
            }
        }
    }

    fn follow(&mut self, reports: Reports, learned_asns: &[u32], reflectors: Vec<Reflector>) {
        self.stamp.set_reflectors(reflectors);
        let is_new = self.reports.as_ref().is_none_or(|old| !old.same_channel(&reports));
        if is_new {
            self.steering.report_all();
            self.report_due = Instant::now();
        }
        let ended = self.feeds.extract_if(|asn, _| is_new || !learned_asns.contains(asn));
        ended.for_each(|(_, feed)| feed.abort());
        while self.tasks.try_join_next().is_some() {}
        for &asn in learned_asns {
            if self.feeds.contains_key(&asn) {
                continue;
            }
            let peers = self.peers().filter(|peer| peer.neighbour().asn.number() == asn);
            let feed = Feed {
                own_asn: self.own_asn,
                asn,
                peers: peers.cloned().collect(),
                reports: reports.clone(),
                agent_started: self.started,
            };
            self.feeds.insert(asn, self.tasks.spawn(feed.run()));
        }
        self.reports = Some(reports);
    }

    fn tick(&mut self) {
        self.stamp.send_requests();
        let problems = sessions::problems(&self.steered, self.started);
        self.problems.send_if_modified(|known| std::mem::replace(known, problems) != *known);
        let now = Instant::now();
        if self.review_due <= now {
            self.steering.review_routes();
            let pause = REVIEW_TIME_PER_ROUTE * self.steering.route_count() as u32;
            self.review_due = Instant::now() + pause.max(REPORT_INTERVAL);
        }
        if self.report_due <= now {
            self.report_due = now + REPORT_INTERVAL;
            self.report(true);
        } else if self.steering.has_news() {
            self.report(false);
        }
    }

    /// It is put off while the controller is not keeping up.
    fn report(&mut self, is_whole: bool) {
        let has_room = |to: &&Reports| to.capacity() > to.max_capacity() / 2;
        let Some(reports) = self.reports.as_ref().filter(has_room) else { return };
        let mut report = RouterReport { is_whole, ..RouterReport::default() };
        if is_whole {
            report.sessions = self.peers().map(sessions::to_wire).collect();
            report.measurements = self.stamp.measurements();
            let families = report.sessions.iter().map(|it| (it.state.clone(), it.families.clone()));
            if std::mem::replace(&mut self.families, families.collect()) != self.families {
                self.steering.report_all();
            }
        }
        report.steering = self.steering.take_report(MAX_STEERING_REPORTED);
        _ = reports.try_send(Report::RouterReport(report));
    }
}
