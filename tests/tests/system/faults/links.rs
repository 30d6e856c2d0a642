//! A TCP proxy for each ordered pair of controllers, which can delay or hold bytes in one direction.

use std::collections::HashSet;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{mpsc, watch};
use tokio::time::Instant;

type Blocked = HashSet<(usize, usize)>;

pub struct Links {
    /// By the node that connects, then the node that it wants.
    addresses: Vec<Vec<String>>,
    blocked: watch::Sender<Blocked>,
}

impl Links {
    pub fn new(nodes: &[String], delay: Duration) -> Self {
        let blocked = watch::Sender::new(Blocked::new());
        let proxy = |from, to: usize| {
            let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
            listener.set_nonblocking(true).unwrap();
            let (address, target, blocked) =
                (listener.local_addr().unwrap(), nodes[to].clone(), blocked.subscribe());
            tokio::spawn(async move {
                let listener = TcpListener::from_std(listener).unwrap();
                while let Ok((near, _)) = listener.accept().await {
                    let Ok(far) = TcpStream::connect(&target).await else { continue };
                    _ = (near.set_nodelay(true), far.set_nodelay(true));
                    let ((near_in, near_out), (far_in, far_out)) =
                        (near.into_split(), far.into_split());
                    tokio::spawn(carry(near_in, far_out, (from, to), delay, blocked.clone()));
                    tokio::spawn(carry(far_in, near_out, (to, from), delay, blocked.clone()));
                }
            });
            address.to_string()
        };
        Self {
            addresses: (0..nodes.len())
                .map(|from| (0..nodes.len()).map(|to| proxy(from, to)).collect())
                .collect(),
            blocked,
        }
    }

    pub fn address(&self, from: usize, to: usize) -> &str {
        &self.addresses[from][to]
    }

    pub fn block(&self, directions: &[(usize, usize)]) {
        self.blocked.send_modify(|blocked| blocked.extend(directions));
    }

    pub fn heal(&self) {
        self.blocked.send_modify(Blocked::clear);
    }
}

async fn carry(
    mut input: OwnedReadHalf,
    mut output: OwnedWriteHalf,
    direction: (usize, usize),
    delay: Duration,
    mut blocked: watch::Receiver<Blocked>,
) {
    let (sender, mut in_flight) = mpsc::channel::<(Instant, Vec<u8>)>(1024);
    tokio::spawn(async move {
        let mut buffer = vec![0; 1 << 16];
        while let Ok(length @ 1..) = input.read(&mut buffer).await {
            if sender.send((Instant::now() + delay, buffer[..length].into())).await.is_err() {
                return;
            }
        }
    });
    while let Some((due, bytes)) = in_flight.recv().await {
        tokio::time::sleep_until(due).await;
        let is_open = blocked.wait_for(|blocked| !blocked.contains(&direction)).await.is_ok();
        if !is_open || output.write_all(&bytes).await.is_err() {
            return;
        }
    }
}
