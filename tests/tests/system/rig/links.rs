//! A TCP proxy for each ordered pair of controllers. The bytes that go one way between two nodes
//! share a delay and a rate, and can be held up or cut off.

use std::collections::HashMap;
use std::pin::pin;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{mpsc, watch};
use tokio::time::{Instant, sleep_until};

#[derive(Clone, Copy, Default)]
pub struct Condition {
    pub delay: Duration,
    pub bits_per_second: Option<f64>,
    /// Bytes wait, as they do when packets are lost.
    pub is_blocked: bool,
    /// Connections are closed, and new ones too.
    pub is_cut: bool,
    /// The connections from before this changed stay open and carry nothing, as behind a firewall
    /// that has forgotten them.
    pub epoch: u32,
}

/// One direction between two nodes.
struct Wire {
    condition: watch::Sender<Condition>,
    /// When it has sent all that it was given, and how many bytes that makes so far.
    load: Mutex<(Instant, usize)>,
}

pub struct Links {
    /// By the node that connects, and the node that it wants.
    addresses: HashMap<(usize, usize), String>,
    wires: HashMap<(usize, usize), Arc<Wire>>,
}

impl Links {
    pub fn new(nodes: &[String]) -> Self {
        let pairs = || (0..nodes.len()).flat_map(|from| (0..nodes.len()).map(move |to| (from, to)));
        let wire = || Wire { condition: Default::default(), load: Mutex::new((Instant::now(), 0)) };
        let wires: HashMap<_, _> = pairs().map(|pair| (pair, Arc::new(wire()))).collect();
        let mut addresses = HashMap::new();
        for (from, to) in pairs() {
            let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
            listener.set_nonblocking(true).unwrap();
            addresses.insert((from, to), listener.local_addr().unwrap().to_string());
            let both_ways = [wires[&(from, to)].clone(), wires[&(to, from)].clone()];
            tokio::spawn(proxy(listener, nodes[to].clone(), both_ways));
        }
        Self { addresses, wires }
    }

    pub fn address(&self, from: usize, to: usize) -> &str {
        &self.addresses[&(from, to)]
    }

    /// Sets the condition of the directions, from one node to another, that `chosen` picks.
    pub fn set(&self, chosen: impl Fn(usize, usize) -> bool, condition: Condition) {
        for ((from, to), wire) in &self.wires {
            if from != to && chosen(*from, *to) {
                wire.condition.send_replace(condition);
            }
        }
    }

    /// The same for all that goes to or from one node.
    pub fn set_around(&self, node: usize, condition: Condition) {
        self.set(|from, to| from == node || to == node, condition);
    }

    pub fn heal(&self) {
        self.set(|_, _| true, Condition::default());
    }

    /// The bytes that have been sent to a node.
    pub fn bytes_to(&self, node: usize) -> usize {
        let inbound = self.wires.iter().filter(|((_, to), _)| *to == node);
        inbound.map(|(_, wire)| wire.load.lock().unwrap().1).sum()
    }
}

async fn proxy(listener: std::net::TcpListener, target: String, [out, back]: [Arc<Wire>; 2]) {
    let listener = TcpListener::from_std(listener).unwrap();
    while let Ok((near, _)) = listener.accept().await {
        let Ok(far) = TcpStream::connect(&target).await else { continue };
        near.set_nodelay(true).and(far.set_nodelay(true)).ok();
        let (near_in, near_out) = near.into_split();
        let (far_in, far_out) = far.into_split();
        let mut condition = out.condition.subscribe();
        let epoch = condition.borrow().epoch;
        let forth = carry(near_in, far_out, out.clone());
        let back = carry(far_in, near_out, back.clone());
        tokio::spawn(async move {
            let mut both_ways = pin!(futures::future::join(forth, back));
            let hangs = tokio::select! {
                biased;
                now = condition.wait_for(|now| now.is_cut || now.epoch != epoch) => {
                    now.is_ok_and(|now| !now.is_cut)
                }
                _ = &mut both_ways => false,
            };
            if hangs {
                _ = condition.wait_for(|now| now.is_cut).await;
            }
        });
    }
}

async fn carry(mut input: OwnedReadHalf, mut output: OwnedWriteHalf, wire: Arc<Wire>) {
    let (sender, mut in_flight) = mpsc::channel::<(Instant, Vec<u8>)>(1024);
    let mut conditions = wire.condition.subscribe();
    let read = async move {
        let mut buffer = vec![0; 1 << 16];
        while let Ok(length @ 1..) = input.read(&mut buffer).await {
            let condition = *wire.condition.borrow();
            let seconds = condition.bits_per_second.map_or(0.0, |rate| 8.0 * length as f64 / rate);
            let sent_at = {
                let (free_at, bytes) = &mut *wire.load.lock().unwrap();
                *free_at = Instant::now().max(*free_at) + Duration::from_secs_f64(seconds);
                *bytes += length;
                *free_at
            };
            if sender.send((sent_at + condition.delay, buffer[..length].into())).await.is_err() {
                return;
            }
            // The bottleneck queues 100 ms. The rest waits in the sender's buffers.
            sleep_past(sent_at - Duration::from_millis(100)).await;
        }
    };
    let write = async move {
        while let Some((due, bytes)) = in_flight.recv().await {
            sleep_past(due).await;
            let is_open = conditions.wait_for(|condition| !condition.is_blocked).await.is_ok();
            if !is_open || output.write_all(&bytes).await.is_err() {
                return;
            }
        }
    };
    futures::future::join(read, write).await;
}

/// The timer would take a millisecond even for a time that has passed.
async fn sleep_past(time: Instant) {
    if time > Instant::now() {
        sleep_until(time).await;
    }
}
