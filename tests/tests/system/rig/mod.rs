//! Controllers started one by one, each with a clock, a disk and links that a test can spoil.
//!
//! Its users need a multi-threaded runtime, since the links run while a test blocks.

mod conditions;
mod links;
mod released;

use std::path::PathBuf;
use std::time::{Duration, Instant};

use cxp_proto::v1::operator_service_client::OperatorServiceClient;
use cxp_proto::v1::{GetNodeRequest, Node};
use cxp_proto::{Client, Credentials};
use cxp_topology::Timestamp;
use rustix::process::Signal;
use serde_json::{Value, json};
use tokio::time::sleep;
use tonic::transport::Channel;

pub use self::conditions::Conditions;
pub use self::links::Condition;
use self::links::Links;
pub use self::released::CLUSTER_ID;
use crate::harness::{Daemon, OPERATOR, Site, binary, eventually, free_address, http_get};

/// The nodes 0 to 2 found a cluster, unless it has fewer. This one can join.
pub const SPARE: usize = 3;
/// Room for 30 reservations of 1 Mbit/s from a to c.
const PATHLETS: &str = "ac,1,a,c,10,2\nab,1,a,b,20,1\nbc,1,b,c,20,1\nca,1,c,a,1,1\n";
const PATIENCE: Duration = Duration::from_secs(90);

pub struct Controller {
    pub process: Option<Daemon>,
    pub program: PathBuf,
    pub address: String,
    http: String,
    pub conditions: Conditions,
    /// It waits to be added, instead of founding the cluster.
    pub joins: bool,
}

pub struct Rig {
    pub nodes: Vec<Controller>,
    anchors: Vec<Daemon>,
    founders: usize,
    pub options: String,
    pub links: Links,
    pub started: Timestamp,
    pub site: Site,
}

impl Rig {
    /// Running founders, with the exchanges a, b and c and their pathlets.
    pub fn new(founders: usize) -> Self {
        let mut rig = Self::unstarted(founders);
        rig.found();
        rig
    }

    pub fn unstarted(founders: usize) -> Self {
        let site = Site::with_scenario(PATHLETS);
        site.ok("pki init --ca lab/pki");
        let controller = |node| Controller {
            process: None,
            program: binary(),
            address: free_address(),
            http: free_address(),
            conditions: Conditions::new(&site, &format!("node-{node}")),
            joins: node >= founders,
        };
        let nodes: Vec<_> = (0..=SPARE).map(controller).collect();
        let addresses: Vec<_> = nodes.iter().map(|node| node.address.clone()).collect();
        let links = Links::new(&addresses);
        let options = "--snapshot-entries 300 --reconfigure-interval 1s".into();
        let started = Timestamp::now();
        let rig = Self { nodes, anchors: Vec::new(), founders, options, links, started, site };
        (0..=SPARE).for_each(|node| rig.issue(node));
        let controllers = addresses.join(",");
        rig.site.ok(&format!(
            "pki issue operator:x --ca lab/pki --out {OPERATOR} --controllers {controllers}"
        ));
        rig
    }

    pub fn found(&mut self) {
        (0..self.founders).for_each(|node| self.start(node));
        self.insist("exchange add net/ixps.csv");
        self.site.ok("pathlet advertise net/pathlets.csv");
    }

    pub fn start_anchors(&mut self, program: PathBuf) {
        for ixp in ["a", "b", "c"] {
            self.site.ok(&format!("pki issue anchor:{ixp} --ca lab/pki --out {ixp}.toml"));
            let line = format!("anchor --ixp {ixp} --profile {ixp}.toml");
            self.anchors.push(self.site.spawn(ixp, self.site.command_of(&program, &line)));
        }
    }

    /// Gives a node a new certificate.
    pub fn issue(&self, node: usize) {
        self.site
            .ok(&format!("pki issue controller:{node} --ca lab/pki --out controller-{node}.toml"));
    }

    /// The JSON result of a command, which is repeated until it succeeds.
    #[track_caller]
    pub fn insist(&self, line: &str) -> Value {
        let deadline = Instant::now() + PATIENCE;
        loop {
            let output = self.site.run(&format!("--json {line}"));
            if output.status.success() {
                return serde_json::from_slice(&output.stdout).unwrap();
            }
            let message = String::from_utf8_lossy(&output.stderr);
            assert!(Instant::now() < deadline, "cxp {line}: {message}");
            std::thread::sleep(Duration::from_millis(100));
        }
    }

    /// Starts a node, unless it is running.
    pub fn start(&mut self, node: usize) {
        if self.is_running(node) {
            return;
        }
        self.spawn(node);
        while self.nodes[node].program != binary() && self.mistakes_its_id(node) {
            self.kill(node);
            self.spawn(node);
        }
    }

    fn spawn(&mut self, node: usize) {
        let Controller { program, address, http, conditions, joins, .. } = &self.nodes[node];
        let peers = (0..self.founders).map(|to| format!("{to}={}", self.links.address(node, to)));
        let line = format!(
            "controller --id {node} --data data-{node} --credentials controller-{node}.toml \
             --listen {address} --http {http} --peers {} {} {}",
            peers.collect::<Vec<_>>().join(","),
            if *joins { "--join" } else { "" },
            self.options,
        );
        let mut command = self.site.command_of(program, &line);
        conditions.apply_to(&mut command);
        self.nodes[node].process = Some(self.site.spawn(&format!("controller-{node}"), command));
    }

    pub fn is_running(&mut self, node: usize) -> bool {
        self.nodes[node].process.as_mut().is_some_and(|it| it.0.try_wait().unwrap().is_none())
    }

    pub fn kill(&mut self, node: usize) {
        self.nodes[node].process = None;
    }

    /// Stops a node as a service manager does.
    pub fn terminate(&mut self, node: usize) {
        let mut process = self.nodes[node].process.take().unwrap();
        process.signal(Signal::TERM);
        assert!(process.0.wait().unwrap().success());
    }

    /// Kills a node and erases its data, so that it can be added anew.
    pub fn erase(&mut self, node: usize) {
        self.kill(node);
        self.nodes[node].joins = true;
        _ = std::fs::remove_dir_all(self.site.path(&format!("data-{node}")));
    }

    /// The command that adds a node, behind its links.
    pub fn addition(&self, node: usize) -> String {
        format!("node add {node} {}", self.links.address((node + 1) % self.founders, node))
    }

    pub fn log(&self, node: usize) -> String {
        self.site.read(&format!("lab/logs/controller-{node}.log"))
    }

    pub fn is_ready(&self, node: usize) -> bool {
        http_get(&self.nodes[node].http, "/readyz").is_some_and(|(status, _)| status == 200)
    }

    #[track_caller]
    pub fn wait_until_ready(&self, node: usize) {
        eventually(&format!("node {node} is ready"), || self.is_ready(node).then_some(()));
    }

    /// Starts a node again whenever it has stopped.
    #[track_caller]
    pub fn start_until_ready(&mut self, node: usize) {
        eventually(&format!("node {node} is ready"), || {
            self.start(node);
            self.is_ready(node).then_some(())
        });
    }

    pub fn metric(&self, node: usize, name: &str) -> Option<f64> {
        let (_, metrics) = http_get(&self.nodes[node].http, "/metrics")?;
        metrics.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(' ')?.parse().ok())
    }

    /// A channel straight to one node, as the holder of a profile.
    pub fn channel(&self, profile: &str, node: usize) -> Channel {
        self.site.channel(profile, &json!({ "address": self.nodes[node].address }))
    }

    /// The option that makes a command talk to one node only.
    pub fn through(&self, node: usize) -> String {
        let mut profile = cxp_proto::Profile::load(&self.site.path(OPERATOR)).unwrap();
        profile.controllers = vec![self.nodes[node].address.clone()];
        self.site.write(&format!("through-{node}.toml"), toml::to_string(&profile).unwrap());
        format!("--profile through-{node}.toml")
    }

    /// One for each worker, since a client stays with the node that it last heard from.
    pub fn client(&self) -> Client {
        let mut addresses: Vec<_> = self.nodes.iter().map(|node| node.address.clone()).collect();
        fastrand::shuffle(&mut addresses);
        let credentials = Credentials::load(&self.site.path(OPERATOR)).unwrap().0;
        Client::new(&addresses, &credentials).unwrap().with_patience(PATIENCE)
    }

    pub async fn node(&self, node: usize, with_digest: bool) -> Option<Node> {
        let mut operator = OperatorServiceClient::new(self.channel(OPERATOR, node));
        Some(operator.get_node(GetNodeRequest { with_digest }).await.ok()?.into_inner())
    }

    pub async fn leader(&self) -> Node {
        let deadline = Instant::now() + PATIENCE;
        for node in (0..=SPARE).cycle().take_while(|_| Instant::now() < deadline) {
            match self.node(node, false).await.filter(|node| node.leader) {
                Some(leader) => return leader,
                None => sleep(Duration::from_millis(20)).await,
            }
        }
        panic!("no leader");
    }

    /// The leader, and then the two other founders.
    pub async fn roles(&self) -> [usize; 3] {
        let leader = self.leader().await.id as usize;
        [0, 1, 2].map(|step| (leader + step) % 3)
    }

    /// Each member's applied index and digest, once they are alike or patience has run out.
    pub async fn replicas(&self) -> Vec<Option<(u64, Option<u64>)>> {
        let deadline = Instant::now() + PATIENCE;
        loop {
            let members = self.leader().await.members;
            let asked = members.iter().map(|member| self.node(member.id as usize, true));
            let nodes = futures::future::join_all(asked).await.into_iter();
            let replicas: Vec<_> = nodes
                .map(|node| node.map(|node| (node.applied_index, node.state_digest)))
                .collect();
            let are_alike = replicas.iter().all(|it| it.is_some() && *it == replicas[0]);
            if are_alike || Instant::now() > deadline {
                return replicas;
            }
            sleep(Duration::from_millis(100)).await;
        }
    }

    pub async fn assert_replicas_agree(&self) {
        let replicas = self.replicas().await;
        assert!(replicas.iter().all(|it| it.is_some() && *it == replicas[0]), "{replicas:?}");
    }
}
