//! Clients that book, release and list, and an ISP that changes its offers. Each call is retried
//! with its key until it is answered, and recorded with the times that it began and ended.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use cxp_proto::v1::admission::Outcome;
use cxp_proto::v1::isp_service_client::IspServiceClient;
use cxp_proto::v1::path_service_client::PathServiceClient;
use cxp_proto::{Client, new_key, v1};
use fastrand::Rng;
use tokio::task::JoinHandle;

use super::checker::{Call, Operation};

const CLIENTS: u64 = 4;

#[derive(Default)]
struct Shared {
    history: Mutex<Vec<Operation>>,
    done: AtomicBool,
    /// Each call holds this for reading.
    turn: tokio::sync::RwLock<()>,
    /// Each request has a bound of its own, by which it can be recognised.
    tags: AtomicU64,
}

pub struct Workload {
    shared: Arc<Shared>,
    workers: Vec<JoinHandle<()>>,
}

macro_rules! call {
    ($client:expr, $service:ident . $method:ident ($message:expr)) => {{
        let message = $message;
        let attempt = |channel| {
            let message = message.clone();
            async move { $service::new(channel).$method(message).await }
        };
        $client.call(attempt).await
    }};
}

impl Workload {
    pub fn start(client: impl Fn() -> Client, seed: u64) -> Self {
        let shared = Arc::<Shared>::default();
        let worker = |number| {
            let shared = shared.clone();
            let client = client();
            let mut rng = Rng::with_seed(seed << 8 | number);
            tokio::spawn(async move {
                let mut held = Vec::new();
                while !shared.done.load(Relaxed) {
                    let _turn = shared.turn.read().await;
                    let began = Instant::now();
                    let tag = 1_000_000 + shared.tags.fetch_add(1, Relaxed);
                    let call = match number {
                        0 => as_isp(&client, tag, &mut rng).await,
                        _ => as_client(&client, tag, &mut held, &mut rng).await,
                    };
                    shared.history.lock().unwrap().extend(call.map(|call| Operation {
                        began,
                        ended: Instant::now(),
                        call,
                    }));
                    tokio::time::sleep(Duration::from_millis(rng.u64(..20))).await;
                }
            })
        };
        Self { workers: (0..=CLIENTS).map(worker).collect(), shared }
    }

    pub async fn some_progress(&self) {
        let count = || self.shared.history.lock().unwrap().len();
        let goal = count() + 25;
        let deadline = Instant::now() + Duration::from_secs(90);
        while count() < goal {
            assert!(Instant::now() < deadline, "the cluster has stopped serving");
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    }

    /// No call is made until the result is dropped.
    pub async fn pause(&self) -> impl Drop {
        self.shared.turn.write().await
    }

    pub async fn stop(&mut self) -> Vec<Operation> {
        self.shared.done.store(true, Relaxed);
        futures::future::try_join_all(self.workers.drain(..)).await.unwrap();
        std::mem::take(&mut self.shared.history.lock().unwrap())
    }

    pub async fn final_listing(&self, client: &Client) -> Vec<v1::Reservation> {
        let mut all = Vec::new();
        let mut page_token = String::new();
        loop {
            let page = call!(
                client,
                PathServiceClient.list_paths(v1::ListPathsRequest {
                    page_token,
                    include_ended: true,
                    page_size: 0
                })
            )
            .unwrap();
            all.extend(page.reservations);
            page_token = page.next_page_token;
            if page_token.is_empty() {
                return all;
            }
        }
    }
}

async fn as_client(
    client: &Client,
    tag: u64,
    held: &mut Vec<String>,
    rng: &mut Rng,
) -> Option<Call> {
    match rng.u8(..8) {
        0..3 => {
            let request = v1::PathRequest {
                src: "a".into(),
                dst: "c".into(),
                bandwidth_kbps: 1000,
                max_latency_us: tag,
                ..Default::default()
            };
            let message =
                v1::RequestPathRequest { idempotency_key: new_key(), request: Some(request) };
            Some(
                match call!(client, PathServiceClient.request_path(message))
                    .unwrap()
                    .outcome
                    .unwrap()
                {
                    Outcome::Reservation(reservation) => {
                        held.push(reservation.id.clone());
                        Call::Booked { id: reservation.id }
                    }
                    Outcome::Refusal(_) => Call::Refused { tag },
                },
            )
        }
        3..5 => {
            let id = held.swap_remove(rng.choice(0..held.len())?);
            // If the booking has vanished, the checker will say so.
            call!(
                client,
                PathServiceClient.release_path(v1::ReleasePathRequest {
                    idempotency_key: new_key(),
                    id: id.clone()
                })
            )
            .ok()?;
            Some(Call::Released { id })
        }
        5..7 => Some(Call::Listed(
            call!(client, PathServiceClient.list_paths(v1::ListPathsRequest::default()))
                .unwrap()
                .reservations,
        )),
        _ => {
            let entries =
                call!(client, IspServiceClient.list_pathlets(v1::ListPathletsRequest::default()))
                    .unwrap()
                    .entries;
            let price = entries
                .iter()
                .flat_map(|entry| &entry.pathlet)
                .find(|pathlet| pathlet.id == "ca")?
                .tariff
                .clone();
            let is_overbooked = entries.iter().any(|entry| {
                entry.pathlet.as_ref().is_some_and(|it| entry.booked_kbps > it.bandwidth_kbps)
            });
            Some(Call::ReadOffers {
                price: price.unwrap_or_default().micros_per_mbps,
                is_overbooked,
            })
        }
    }
}

/// Raises a price, or shrinks and regrows a pathlet under its reservations.
async fn as_isp(client: &Client, tag: u64, rng: &mut Rng) -> Option<Call> {
    let mut update = v1::UpdatePathletRequest { idempotency_key: new_key(), ..Default::default() };
    let reprices = rng.u8(..4) > 0;
    match reprices {
        true => {
            (update.id, update.tariff) =
                ("ca".into(), Some(v1::Tariff { micros_per_mbps: tag, ..Default::default() }))
        }
        false => (update.id, update.bandwidth_kbps) = ("ac".into(), Some(1000 * rng.u64(1..=10))),
    }
    call!(client, IspServiceClient.update_pathlet(update)).unwrap();
    reprices.then_some(Call::Priced(tag))
}
