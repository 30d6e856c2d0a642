//! All that the anchor says to its members' routers. It has a thread of its own, which lives in the
//! network namespace of the ports, and on which a full table of routes delays no probe.
//!
//! - `config`: the file of neighbours. `sessions`: what is said of them. `worker`: the thread's loop.
//! - `steering`: our announcements. `feed`: theirs.
//! - `stamp`: the latency of access legs.

mod config;
mod feed;
mod sessions;
mod stamp;
mod steering;
mod worker;

use std::collections::{BTreeSet, HashMap, HashSet};
use std::net::SocketAddr;

use cxp_proto::v1::anchor_message::Kind as Report;
use cxp_proto::v1::{Reflector, RouteReport, Rule, RuleUpdate};
use tokio::sync::{mpsc, oneshot, watch};

pub(crate) use self::config::{parse_address, read as read_neighbours, steered_isps};
pub(crate) use self::stamp::STAMP_PORT;
pub use self::steering::Attraction;
use self::worker::Worker;
use crate::AnchorError;
use crate::linux::Host;
use crate::uplink::Reports;

/// By ISP, why its routers send nothing here.
pub(crate) type Problems = HashMap<u32, String>;

pub(crate) struct Settings {
    pub bgp: Option<cxp_bgp::Config>,
    /// Where STAMP is sent from and reflected.
    pub stamp: Vec<SocketAddr>,
    pub host: Option<Host>,
}

enum Order {
    Follow {
        reports: Reports,
        learned_asns: Vec<u32>,
        reflectors: Vec<Reflector>,
    },
    /// By label, in order. `done` fires once the routers have been sent it.
    Steer {
        attractions: Vec<(u32, Option<Attraction>)>,
        is_complete: bool,
        done: oneshot::Sender<()>,
    },
}

/// The default is an anchor with no routers.
#[derive(Default)]
pub(crate) struct Routers {
    /// At most one order to steer is under way, so the queue stays short.
    orders: Option<mpsc::UnboundedSender<Order>>,
    problems: Option<watch::Receiver<Problems>>,
    steered_asns: BTreeSet<u32>,
    /// The labels whose flows are announced, and those that will be once the switch has confirmed them.
    announced: HashSet<u32>,
    unconfirmed: HashMap<u32, Attraction>,
    is_complete: bool,
    learned_asns: Vec<u32>,
    reflectors: Vec<Reflector>,
}

impl Routers {
    pub async fn start(settings: Settings) -> Result<Self, AnchorError> {
        if settings.bgp.is_none() && settings.stamp.is_empty() {
            return Ok(Self::default());
        }
        let steered = settings.bgp.iter().flat_map(steered_isps).map(|asn| asn.number()).collect();
        let (orders, queue) = mpsc::unbounded_channel();
        let (news, problems) = watch::channel(Problems::new());
        let (ready, outcome) = oneshot::channel();
        let failed = |error| AnchorError::Kernel(format!("cannot start a thread: {error}"));
        let runtime =
            tokio::runtime::Builder::new_current_thread().enable_all().build().map_err(failed)?;
        let work = move || {
            runtime.block_on(async {
                match Worker::start(settings, news).await {
                    Ok(worker) => {
                        _ = ready.send(Ok(()));
                        worker.run(queue).await;
                    }
                    Err(error) => _ = ready.send(Err(error)),
                }
            })
        };
        std::thread::Builder::new().name("routers".into()).spawn(work).map_err(failed)?;
        outcome.await.expect("the routers' thread has panicked")?;
        Ok(Self {
            orders: Some(orders),
            problems: Some(problems),
            steered_asns: steered,
            ..Self::default()
        })
    }

    pub fn steered_asns(&self) -> Vec<u32> {
        self.steered_asns.iter().copied().collect()
    }

    /// Waits for a change. Safe to cancel.
    pub async fn problems(&mut self) -> Problems {
        let Some(problems) = &mut self.problems else { return std::future::pending().await };
        problems.changed().await.expect("the routers' thread has panicked");
        problems.borrow_and_update().clone()
    }

    /// Takes up whose announcements an update wants, and its reflectors.
    pub fn follow(&mut self, update: &RuleUpdate, reports: &Reports) {
        let is_same =
            (&update.learned_asns, &update.reflectors) == (&self.learned_asns, &self.reflectors);
        if is_same && !update.complete {
            return;
        }
        self.learned_asns.clone_from(&update.learned_asns);
        self.reflectors.clone_from(&update.reflectors);
        let Some(orders) = &self.orders else {
            for &asn in &update.learned_asns {
                let none =
                    RouteReport { asn, starts_over: true, is_complete: true, ..Default::default() };
                _ = reports.try_send(Report::RouteReport(none));
            }
            return;
        };
        _ = orders.send(Order::Follow {
            reports: reports.clone(),
            learned_asns: self.learned_asns.clone(),
            reflectors: self.reflectors.clone(),
        });
    }

    /// Before the switch is changed: withdraws the flows that it will no longer be sent.
    pub async fn withdraw(&mut self, removed: &[u32], put: &[Rule]) {
        if self.steered_asns.is_empty() {
            return;
        }
        let mut ended = removed.to_vec();
        for rule in put {
            match Attraction::of(rule).filter(|it| self.steered_asns.contains(&it.asn)) {
                Some(attraction) => _ = self.unconfirmed.insert(rule.label, attraction),
                None => ended.push(rule.label),
            }
        }
        let attractions = self.end(ended.into_iter());
        self.steer(attractions, false).await;
    }

    fn end(&mut self, labels: impl Iterator<Item = u32>) -> Vec<(u32, Option<Attraction>)> {
        let was_announced = |label: &u32| {
            self.unconfirmed.remove(label);
            self.announced.remove(label)
        };
        labels.filter(was_announced).map(|label| (label, None)).collect()
    }

    /// Once the switch has confirmed its rules: announces their flows, but for those that it has rejected.
    pub async fn announce(&mut self, rejected: impl Iterator<Item = u32>) {
        let mut attractions = self.end(rejected);
        for (label, attraction) in self.unconfirmed.drain() {
            self.announced.insert(label);
            attractions.push((label, Some(attraction)));
        }
        let is_first = !std::mem::replace(&mut self.is_complete, true);
        self.steer(attractions, is_first).await;
    }

    async fn steer(&self, attractions: Vec<(u32, Option<Attraction>)>, is_complete: bool) {
        let Some(orders) = self.orders.as_ref().filter(|_| is_complete || !attractions.is_empty())
        else {
            return;
        };
        let (done, sent) = oneshot::channel();
        _ = orders.send(Order::Steer { attractions, is_complete, done });
        sent.await.expect("the routers' thread has panicked");
    }
}
