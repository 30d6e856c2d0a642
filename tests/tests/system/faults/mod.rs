//! Clients and an ISP at work while controllers are killed, paused and cut off from each other.
//!
//! `CXP_FAULTS` and `CXP_FAULT_SEED` set the length of the run and its schedule of faults.

mod checker;
mod links;
mod workload;

use std::time::{Duration, Instant};

use cxp_proto::v1::operator_service_client::OperatorServiceClient;
use cxp_proto::v1::{GetNodeRequest, Node};
use cxp_proto::{Client, Credentials};
use fastrand::Rng;
use rustix::process::Signal;
use serde_json::json;
use tokio::time::sleep;

use self::checker::{Ending, check};
use self::links::Links;
use self::workload::Workload;
use crate::harness::{Daemon, OPERATOR, Site, eventually, free_address};

const NODES: usize = 3;
/// Room for 30 of the workload's reservations. The price of `ca` serves as a register.
const PATHLETS: &str = "ac,1,a,c,10,2\nab,1,a,b,20,1\nbc,1,b,c,20,1\nca,1,c,a,1,1\n";

/// Three controllers that reach each other only through [`Links`], and three anchors.
struct Rig {
    nodes: Vec<Option<Daemon>>,
    _anchors: Vec<Daemon>,
    addresses: Vec<String>,
    links: Links,
    site: Site,
}

impl Rig {
    fn new(one_way_delay: Duration) -> Self {
        let (site, addresses) =
            (Site::with_scenario(PATHLETS), (0..NODES).map(|_| free_address()).collect::<Vec<_>>());
        site.ok("pki init --ca lab/pki");
        site.ok(&format!(
            "pki issue operator:x --ca lab/pki --out {OPERATOR} --controllers {}",
            addresses.join(",")
        ));
        let links = Links::new(&addresses, one_way_delay);
        let mut rig = Self {
            nodes: (0..NODES).map(|_| None).collect(),
            _anchors: Vec::new(),
            addresses,
            links,
            site,
        };
        for node in 0..NODES {
            rig.site.ok(&format!(
                "pki issue controller:{node} --ca lab/pki --out controller-{node}.toml"
            ));
            rig.start(node);
        }
        eventually("there is a leader", || {
            rig.site.run("exchange add net/ixps.csv").status.success().then_some(())
        });
        rig.site.ok("pathlet advertise net/pathlets.csv");
        for ixp in ["a", "b", "c"] {
            rig.site.ok(&format!("pki issue anchor:{ixp} --ca lab/pki --out {ixp}.toml"));
            rig._anchors.push(
                rig.site.spawn(
                    ixp,
                    rig.site.command(&format!("anchor --ixp {ixp} --profile {ixp}.toml")),
                ),
            );
        }
        rig
    }

    fn start(&mut self, node: usize) {
        let peers: Vec<_> =
            (0..NODES).map(|peer| format!("{peer}={}", self.links.address(node, peer))).collect();
        let own = format!(
            "--id {node} --data data-{node} --credentials controller-{node}.toml --listen {}",
            self.addresses[node]
        );
        let line = format!(
            "controller {own} --peers {} --snapshot-entries 300 --reconfigure-interval 1s",
            peers.join(",")
        );
        self.nodes[node].get_or_insert_with(|| {
            self.site.spawn(&format!("controller-{node}"), self.site.command(&line))
        });
    }

    /// One for each worker, since a client stays with the node that it last heard from.
    fn client(&self) -> Client {
        let mut addresses = self.addresses.clone();
        fastrand::shuffle(&mut addresses);
        Client::new(&addresses, &Credentials::load(&self.site.path(OPERATOR)).unwrap().0)
            .unwrap()
            .with_patience(Duration::from_secs(90))
    }

    async fn node(&self, node: usize, with_digest: bool) -> Option<Node> {
        let mut operator = OperatorServiceClient::new(
            self.site.channel(OPERATOR, &json!({ "address": self.addresses[node] })),
        );
        Some(operator.get_node(GetNodeRequest { with_digest }).await.ok()?.into_inner())
    }

    async fn leader(&self) -> Node {
        let deadline = Instant::now() + Duration::from_secs(60);
        for node in (0..NODES).cycle().take_while(|_| Instant::now() < deadline) {
            match self.node(node, false).await.filter(|node| node.leader) {
                Some(leader) => return leader,
                None => sleep(Duration::from_millis(20)).await,
            }
        }
        panic!("no leader");
    }

    async fn inflict(&mut self, rng: &mut Rng) {
        let victim = if rng.bool() { self.leader().await.id as usize } else { rng.usize(..NODES) };
        let (other, time) =
            ((victim + rng.usize(1..NODES)) % NODES, Duration::from_millis(rng.u64(100..2000)));
        let others = || (0..NODES).filter(move |&node| node != victim);
        match rng.u8(..7) {
            0 | 1 => self.nodes[victim] = None,
            2 => (self.nodes[victim], self.nodes[other]) = (None, None),
            3 => self.nodes[victim].iter().for_each(|node| node.signal(Signal::STOP)),
            4 => others().for_each(|node| self.links.block(&[(victim, node), (node, victim)])),
            5 => others().for_each(|node| {
                self.links.block(&[if time.as_millis() % 2 == 0 {
                    (victim, node)
                } else {
                    (node, victim)
                }])
            }),
            _ => self.links.block(&[(victim, other)]),
        }
        sleep(time).await;
        self.links.heal();
        self.nodes.iter().flatten().for_each(|node| node.signal(Signal::CONT));
        (0..NODES).for_each(|node| self.start(node));
    }

    /// Waits for replicas and anchors to come to rest, and takes what they then hold.
    async fn ending(&self, workload: &Workload) -> Ending {
        let (reservations, deadline) = (
            workload.final_listing(&self.client()).await,
            Instant::now() + Duration::from_secs(60),
        );
        loop {
            let mut nodes =
                futures::future::join_all((0..NODES).map(|node| self.node(node, true))).await;
            // Over slow links, asking the leader makes it log an entry, which the others hear of later.
            let applied = |node: &Option<Node>| node.as_ref().map(|node| node.applied_index);
            let goal = nodes.iter().map(applied).max().flatten();
            for (id, node) in nodes.iter_mut().enumerate() {
                while applied(node) < goal && Instant::now() < deadline {
                    sleep(Duration::from_millis(20)).await;
                    *node = self.node(id, true).await;
                }
            }
            let replicas = nodes
                .into_iter()
                .map(|node| node.map(|node| (node.applied_index, node.state_digest)))
                .collect();
            let audit = serde_json::from_slice(&self.site.run("--json audit").stdout).unwrap();
            let pending = self
                .site
                .ok("path list")
                .as_array()
                .unwrap()
                .iter()
                .filter(|it| it["state"] == "pending")
                .count();
            let ending = Ending { reservations: reservations.clone(), replicas, audit, pending };
            if ending.faults().is_empty() || Instant::now() > deadline {
                return ending;
            }
            sleep(Duration::from_millis(100)).await;
        }
    }
}

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |value| value.parse().unwrap())
}

#[tokio::test(flavor = "multi_thread")]
async fn no_schedule_of_faults_breaks_a_promise() {
    let (faults, seed) = (setting("CXP_FAULTS", 8), setting("CXP_FAULT_SEED", 1));
    let (mut rig, mut rng) = (Rig::new(Duration::ZERO), Rng::with_seed(seed));
    let mut workload = Workload::start(|| rig.client(), seed);
    for _ in 0..faults {
        workload.some_progress().await;
        rig.inflict(&mut rng).await;
    }
    let history = workload.stop().await;
    println!("{faults} faults, {} operations", history.len());
    assert_eq!(
        check(&history, &rig.ending(&workload).await),
        [""; 0],
        "CXP_FAULTS={faults} CXP_FAULT_SEED={seed}"
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn the_checker_catches_disks_that_forget() {
    let mut rig = Rig::new(Duration::ZERO);
    let mut workload = Workload::start(|| rig.client(), 1);
    for (from, to) in [("data", "saved"), ("saved", "data")] {
        workload.some_progress().await;
        rig.nodes.fill_with(|| None);
        for node in 0..NODES {
            _ = std::fs::remove_dir_all(rig.site.path(&format!("{to}-{node}")));
            for file in rig.site.path(&format!("{from}-{node}")).read_dir().unwrap().flatten() {
                rig.site.write(
                    &format!("{to}-{node}/{}", file.file_name().display()),
                    std::fs::read(file.path()).unwrap(),
                );
            }
        }
        (0..NODES).for_each(|node| rig.start(node));
        workload.some_progress().await;
    }
    // Anchors rightly refuse a cluster whose terms have gone back, so only the history is judged.
    let (history, reservations) =
        (workload.stop().await, workload.final_listing(&rig.client()).await);
    let violations = check(&history, &Ending { reservations, ..Ending::default() });
    assert!(
        ["lost", "stale"].iter().all(|kind| violations.iter().any(|it| it.starts_with(kind))),
        "{violations:?}"
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn nodes_150_ms_apart_keep_their_leader_and_serve() {
    let rig = Rig::new(Duration::from_millis(150));
    let mut workload = Workload::start(|| rig.client(), 1);
    workload.some_progress().await;
    let before = rig.leader().await;
    for _ in 0..3 {
        workload.some_progress().await;
    }
    let (history, after) = (workload.stop().await, rig.leader().await);
    assert_eq!((after.id, after.term), (before.id, before.term));
    assert_eq!(check(&history, &rig.ending(&workload).await), [""; 0]);
}
