//! The driver against a model switch.

mod channel;
mod convergence;
mod counting;
mod entries;
mod model;
mod probes;
mod standby;

use std::time::Duration;

use cxp_proto::v1::protection::Kind;
use cxp_proto::v1::{Classifier, FlowMatch, Link, NextHop, Output, Protection, Rule};
use cxp_topology::Handoff;
use tempfile::TempDir;
use tokio::net::UnixListener;
use tokio::sync::mpsc;

use self::model::{Model, Traits};
use super::wire::kind;
use super::{Config, OpenFlowPort, OpenFlowSwitch, Ports, Target, Task, connect, transport};
use crate::diff::Changes;
use crate::switch::{Applied, Arrival, Driver, Event, ProbePort, Switch};

const CHANGES: [u8; 3] = [kind::FLOW_MOD, kind::GROUP_MOD, kind::METER_MOD];

/// Ends a test that would hang.
async fn in_time<T>(future: impl Future<Output = T>) -> T {
    tokio::time::timeout(Duration::from_secs(60), future).await.expect("it should have happened")
}

fn config(target: Target) -> Config {
    Config {
        ixp: "here".parse().unwrap(),
        target,
        tls: None,
        datapath_id: None,
        queue: None,
        ports: Ports { members: Default::default(), circuits: "9".parse().ok() },
        probe_rate: 1000,
    }
}

/// A model switch at a Unix socket.
struct Bench {
    model: Model,
    folder: TempDir,
    _server: Task,
}

impl Bench {
    fn new(traits: Traits, seed: u64) -> Self {
        let model = Model::new(traits, seed);
        let folder = TempDir::new().unwrap();
        let listener = UnixListener::bind(folder.path().join("switch")).unwrap();
        let served = model.clone();
        let server = tokio::spawn(async move {
            while let Ok((stream, _)) = listener.accept().await {
                tokio::spawn(served.clone().serve(transport::buffered(stream)));
            }
        });
        Self { model, folder, _server: Task(server) }
    }

    fn config(&self) -> Config {
        config(Target::Unix(self.folder.path().join("switch")))
    }

    async fn start_agent(&self) -> Agent {
        Agent::start(self.config()).await
    }
}

struct Agent {
    switch: OpenFlowSwitch,
    port: OpenFlowPort,
    arrivals: mpsc::Receiver<Arrival>,
}

/// A switch, and an agent that has synced these rules to it.
async fn synced(traits: Traits, rules: &[Rule]) -> (Bench, Agent) {
    let bench = Bench::new(traits, 1);
    let mut agent = bench.start_agent().await;
    assert_eq!(agent.sync(rules).await.rejected, Default::default());
    agent.drain().await;
    (bench, agent)
}

impl Agent {
    async fn start(config: Config) -> Self {
        let Driver { switch, port, arrivals } = in_time(connect(config)).await.unwrap();
        Self { switch, port, arrivals }
    }

    async fn sync(&mut self, rules: &[Rule]) -> Applied {
        in_time(self.switch.sync(rules.into())).await.unwrap()
    }

    async fn apply(&mut self, removed: &[u32], put: &[Rule]) -> Applied {
        let changes = Changes { removed: removed.into(), put: put.into() };
        in_time(self.switch.apply(changes)).await.unwrap()
    }

    async fn expect(&mut self, event: Event) {
        in_time(async { while self.switch.event().await != event {} }).await;
    }

    async fn expect_overrun(&mut self) {
        in_time(async { while !matches!(self.arrivals.recv().await, Some(Arrival::Overrun)) {} })
            .await;
    }

    /// Returns all that arrives before a probe that is sent now. The switch has then taken all that
    /// was sent before it.
    async fn drain(&mut self) -> Vec<Arrival> {
        self.port.loop_back(None, b"last");
        let mut arrived = Vec::new();
        loop {
            match in_time(self.arrivals.recv()).await.unwrap() {
                Arrival::Probe { message, .. } if message == b"last" => return arrived,
                arrival => arrived.push(arrival),
            }
        }
    }
}

fn access(handoff: &str) -> Link {
    let handoff = Some(handoff.parse::<Handoff>().unwrap().into());
    Link { asn: 64512, handoff, ..Link::default() }
}

fn pathlet(handoff: &str) -> Link {
    Link { pathlet_id: format!("p{handoff}"), ..access(handoff) }
}

fn over(handoff: &str, label: u32) -> Output {
    let next_hop = Some(NextHop::default());
    Output { link: Some(pathlet(handoff)), label: Some(label), next_hop, ..Output::default() }
}

fn transit(label: u32, from: &str, to: &str) -> Rule {
    Rule {
        label,
        reservation_id: format!("r{label}"),
        input: Some(pathlet(from)),
        outputs: vec![over(to, label + 1)],
        ..Rule::default()
    }
}

fn egress(label: u32, from: &str) -> Rule {
    let outputs = vec![Output { link: Some(access("2")), ..Output::default() }];
    Rule { outputs, ..transit(label, from, "2") }
}

/// Takes UDP to the port that is its label, from port 1 to port 10.
fn ingress(label: u32, police_kbps: u64) -> Rule {
    let flow = FlowMatch {
        src_prefix: "10.1.0.0/16".into(),
        dst_prefix: "10.2.0.1/32".into(),
        protocol: Some(17),
        dst_port: Some(label),
        ..FlowMatch::default()
    };
    let classifier = Classifier { flow: Some(flow), police_kbps, ..Classifier::default() };
    Rule { classifier: Some(classifier), input: Some(access("1")), ..transit(label, "1", "10") }
}

/// Each leg's sequence is the number of its port.
fn standby(label: u32, ports: [u32; 2]) -> Rule {
    let leg = |leg_index: u32| {
        let port = ports[leg_index as usize];
        Output { leg_index, sequence: port.into(), ..over(&port.to_string(), label) }
    };
    let protection = Some(Protection { kind: Kind::Standby.into(), ..Protection::default() });
    Rule { outputs: vec![leg(0), leg(1)], protection, ..ingress(label, 10_000) }
}
