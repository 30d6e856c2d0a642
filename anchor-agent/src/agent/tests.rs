//! The agent's loops, over a switch that confirms rules only when the test lets it.

use std::collections::{BTreeSet, HashMap};

use cxp_proto::v1::anchor_message::Kind as Report;
use cxp_proto::v1::{Abilities, Counters, Link, Output, Rule, RuleUpdate, SendMeasurements};
use cxp_topology::Timestamp;
use prost::Message;
use tokio::net::UdpSocket;

use super::*;
use crate::diff::Changes;
use crate::monitor::{Monitor, Probe, Way};
use crate::switch::{Applied, Arrival, Disconnected, Event};

struct SlowSwitch {
    /// How many entries each sync has restored.
    outcomes: mpsc::Receiver<u64>,
    events: mpsc::Receiver<Event>,
}

impl Switch for SlowSwitch {
    fn abilities(&self) -> Abilities {
        Abilities { outlives_agent: true, ..Abilities::default() }
    }

    fn listen_on(&mut self, _: Vec<Link>) {}

    async fn sync(&mut self, _: Vec<Rule>) -> Result<Applied, Disconnected> {
        let restored = self.outcomes.recv().await.ok_or(Disconnected)?;
        Ok(Applied { restored, ..Applied::default() })
    }

    async fn apply(&mut self, _: Changes) -> Result<Applied, Disconnected> {
        self.sync(Vec::new()).await
    }

    async fn counters(&mut self) -> Result<HashMap<u32, Counters>, Disconnected> {
        Ok(HashMap::new())
    }

    async fn event(&mut self) -> Event {
        self.events.recv().await.unwrap()
    }
}

/// It returns loopbacks, and leads nowhere else.
struct LoopPort(mpsc::Sender<Arrival>);

fn arrival(message: Vec<u8>) -> Arrival {
    Arrival::Probe { label: None, message, at: Timestamp::now() }
}

impl ProbePort for LoopPort {
    const FRAMING_BYTES: usize = 0;

    fn probe(&mut self, _: &Output, _: u64, _: &[u8]) {}

    fn loop_back(&mut self, _: Option<&Link>, message: &[u8]) {
        _ = self.0.try_send(arrival(message.into()));
    }

    fn avoid(&mut self, _: &BTreeSet<u64>) {}

    fn handoff_problem(&self, _: Option<&Link>) -> Option<String> {
        None
    }
}

/// What the anchor at the start of a pathlet would send first.
fn probe_of(link: &Link) -> Probe {
    let now = std::time::Instant::now();
    let next_hop = Some(cxp_proto::v1::NextHop { has_anchor: true, ..Default::default() });
    let outputs = vec![Output { link: Some(link.clone()), next_hop, ..Output::default() }];
    let mut monitor = Monitor::new(ProbeLimits::default(), now);
    monitor.replace(None, Some(&Rule { outputs, ..Rule::default() }), now);
    let mut sent = None;
    monitor.tick(now + std::time::Duration::from_secs(1), |way, probe| {
        if let Way::Out(_) = way {
            sent = Some(probe);
        }
    });
    sent.unwrap()
}

#[tokio::test]
async fn a_switch_that_is_slow_to_confirm_holds_up_no_echo_and_no_answer() {
    let (finish_sync, outcomes) = mpsc::channel(8);
    let (notify, events) = mpsc::channel(8);
    let (arrive, arrivals) = mpsc::channel(64);
    let (order, orders) = mpsc::channel(8);
    let (reports, mut reported) = mpsc::channel(1024);
    let driver = Driver {
        switch: SlowSwitch { outcomes, events },
        port: LoopPort(arrive.clone()),
        arrivals,
    };
    let echoes = UdpSocket::bind("127.0.0.1:0").await.unwrap().into_std().unwrap();
    let agent = run(
        driver,
        Routers::default(),
        ProbeLimits::default(),
        echoes,
        watch::channel(Hello::default()).0,
        orders,
    );

    let controller = async {
        let upstream = UdpSocket::bind("127.0.0.1:0").await.unwrap();
        let monitor_address = upstream.local_addr().unwrap().to_string();
        let link = Link { pathlet_id: "p1".into(), monitor_address, ..Link::default() };
        let rules = vec![Rule { label: 16, input: Some(link.clone()), ..Rule::default() }];
        let update = RuleUpdate { version: 7, complete: true, rules, ..RuleUpdate::default() };
        order.send((Order::RuleUpdate(update), reports.clone())).await.unwrap();
        let question = Order::SendMeasurements(SendMeasurements::default());
        order.send((question, reports.clone())).await.unwrap();
        assert!(matches!(reported.recv().await, Some(Report::Measurements(_))));

        let probe = probe_of(&link);
        let mut buffer = [0; 512];
        let length = loop {
            arrive.send(arrival(probe.encode_to_vec())).await.unwrap();
            let patience = std::time::Duration::from_millis(20);
            if let Ok(length) = tokio::time::timeout(patience, upstream.recv(&mut buffer)).await {
                break length.unwrap();
            }
        };
        assert_eq!(Probe::decode(&buffer[..length]).unwrap().number, probe.number);
        while let Ok(report) = reported.try_recv() {
            assert!(matches!(report, Report::Measurements(_)));
        }

        finish_sync.send(0).await.unwrap();
        while !matches!(reported.recv().await, Some(Report::Acknowledgement(it)) if it.version == 7)
        {
        }
        notify.send(Event::Drifted).await.unwrap();
        finish_sync.send(3).await.unwrap();
        while !matches!(reported.recv().await, Some(Report::Measurements(it)) if it.restored == 3) {
        }
    };
    tokio::select! {
        () = agent => panic!("the agent has ended"),
        finished = tokio::time::timeout(std::time::Duration::from_secs(60), controller) => finished.unwrap(),
    }
}
