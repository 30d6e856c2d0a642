//! The half of the driver that waits. It hands each task to the datapath's thread.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::mpsc::Sender;
use std::time::{Duration, Instant};

use cxp_proto::v1::{Abilities, Counters, Link, Output, Reflector, Rule};
use tokio::sync::{Notify, oneshot};

use super::datapath::Datapath;
use crate::diff::Changes;
use crate::reporter::Reporter;
use crate::switch::{Applied, Disconnected, Event, Switch};

const RETRY: Duration = Duration::from_secs(1);
/// After a comparison, the next waits for this many times as long. So a busy firewall beside the
/// anchor costs it a fifth of its time at most.
const REST_FACTOR: u32 = 4;

pub(super) type Task = Box<dyn FnOnce(&mut Datapath) + Send>;

enum Contact {
    Working,
    /// A task has failed, and the agent has yet to hear of it.
    Lost,
    /// It is tried again then.
    Away(Instant),
}

pub(crate) struct LinuxSwitch {
    tasks: Sender<Task>,
    reporter: Arc<Reporter>,
    /// Something else has changed the kernel's tables or devices.
    drift: Arc<Notify>,
    rested: Instant,
    contact: Contact,
}

impl LinuxSwitch {
    pub(super) fn new(tasks: Sender<Task>, reporter: Arc<Reporter>, drift: Arc<Notify>) -> Self {
        Self { tasks, reporter, drift, rested: Instant::now(), contact: Contact::Working }
    }

    async fn run<T: Send + 'static>(
        &mut self,
        task: impl FnOnce(&mut Datapath) -> Result<T, String> + Send + 'static,
    ) -> Result<T, Disconnected> {
        let (sender, outcome) = oneshot::channel();
        _ = self.tasks.send(Box::new(move |datapath| _ = sender.send(task(datapath))));
        let outcome = outcome.await.expect("the datapath's thread has panicked");
        outcome.map_err(|problem| {
            tracing::warn!("{problem}");
            self.contact = Contact::Lost;
            Disconnected
        })
    }

    /// Probes may have been lost to whatever had to be restored.
    fn note(&self, applied: &Applied) {
        if applied.restored > 0 {
            self.reporter.overrun(Instant::now());
        }
    }
}

impl Switch for LinuxSwitch {
    fn abilities(&self) -> Abilities {
        Abilities {
            polices: true,
            codes: false,
            outlives_agent: true,
            ethernet: true,
            tunnels: true,
            lacks_mpls: true,
        }
    }

    fn listen_on(&mut self, inputs: Vec<Link>) {
        _ = self.tasks.send(Box::new(|datapath| datapath.wanted.watched_inputs = inputs));
    }

    fn probe_on(&mut self, mut outputs: Vec<Output>, reflectors: Vec<Reflector>) {
        outputs.extend(reflectors.into_iter().map(|Reflector { address, link }| {
            let ipv6 = address.parse::<SocketAddr>().is_ok_and(|it| it.is_ipv6());
            Output { link, ipv6, ..Output::default() }
        }));
        _ = self.tasks.send(Box::new(|datapath| datapath.wanted.watched_outputs = outputs));
    }

    async fn sync(&mut self, rules: Vec<Rule>) -> Result<Applied, Disconnected> {
        let start = Instant::now();
        let outcome = self.run(|datapath| datapath.sync(rules)).await;
        self.rested = Instant::now() + REST_FACTOR * start.elapsed();
        outcome.inspect(|applied| self.note(applied))
    }

    async fn apply(&mut self, changes: Changes) -> Result<Applied, Disconnected> {
        self.run(|datapath| datapath.apply(changes)).await.inspect(|applied| self.note(applied))
    }

    async fn counters(&mut self) -> Result<HashMap<u32, Counters>, Disconnected> {
        self.run(Datapath::counters).await
    }

    async fn event(&mut self) -> Event {
        match self.contact {
            Contact::Lost => {
                self.contact = Contact::Away(Instant::now() + RETRY);
                Event::Disconnected
            }
            Contact::Away(until) => {
                tokio::time::sleep_until(until.into()).await;
                self.contact = Contact::Working;
                Event::Reconnected
            }
            Contact::Working => {
                tokio::time::sleep_until(self.rested.into()).await;
                self.drift.notified().await;
                Event::Drifted
            }
        }
    }
}
