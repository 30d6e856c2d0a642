//! Records the traffic, latency and loss of reservations, for the console's charts.
//!
//! `recorder` decides which reservations are recorded, and `series` holds the samples of one. Neither
//! the memory nor the work of a pass depends on the number of reservations.

mod recorder;
mod series;

use std::time::Duration;

use cxp_engine::state::{Direction, Reservation, Serial, State};
use cxp_proto::Identity;
use cxp_topology::Timestamp;
use tokio::time::MissedTickBehavior;

pub(super) use self::recorder::Recorder;
use self::series::{DAY, HOUR, Reading};
use super::{Leader, ingress_rule};
use crate::console::ListSamplesResponse;
use crate::replica::Replica;

/// In each pass, this many reservations are offered to the recorder. They take turns.
const OFFERS_PER_PASS: usize = 20_000;
/// A pass lets writes and other tasks go on after this many offers, or readings.
const SLICE: usize = 100;
/// An anchor that has just connected has yet to send its counters, which read as zero until then.
const FIRST_REPORT: Duration = Duration::from_secs(3);

impl Leader {
    /// The samples of a reservation, which is recorded from now on if there is room.
    pub fn samples(
        &self,
        reservation: &Reservation,
        reader: &Identity,
        whole_day: bool,
        now: Timestamp,
    ) -> ListSamplesResponse {
        let span = if whole_day { DAY } else { HOUR };
        let mut recorder = self.recorder.lock();
        let series = match reservation.ended {
            None => recorder.view(reservation.serial, reader),
            Some(_) => None,
        };
        ListSamplesResponse {
            is_recorded: series.is_some(),
            samples: series.map(|series| series.samples(span)).unwrap_or_default(),
            step_us: span.step.as_micros() as u64,
            now_unix_us: now.micros(),
        }
    }

    pub(super) async fn record_samples(&self, replica: &Replica) {
        let mut passes = tokio::time::interval(HOUR.step);
        passes.set_missed_tick_behavior(MissedTickBehavior::Skip);
        let mut next_offer = Serial::MIN;
        loop {
            passes.tick().await;
            for _ in 0..OFFERS_PER_PASS / SLICE {
                next_offer = self.offer_slice(&*replica.state.read().await, next_offer);
                if next_offer == Serial::MIN {
                    break;
                }
                tokio::task::yield_now().await;
            }
            let recorded = self.recorder.lock().serials();
            for slice in recorded.chunks(SLICE) {
                self.read_slice(replica, slice).await;
                tokio::task::yield_now().await;
            }
        }
    }

    /// Returns where the next slice starts, which after the newest reservation is the beginning.
    fn offer_slice(&self, state: &State, first: Serial) -> Serial {
        let mut recorder = self.recorder.lock();
        let mut reservations = state.reservations().onwards_from(first);
        for reservation in reservations.by_ref().take(SLICE) {
            if let Some(owner) = &reservation.owner
                && reservation.ended.is_none()
                && reservation.legs.iter().any(|leg| leg.is_carrying())
            {
                recorder.offer(reservation.serial, owner);
            }
        }
        reservations.next().map_or(Serial::MIN, |next| next.serial)
    }

    async fn read_slice(&self, replica: &Replica, serials: &[Serial]) {
        let state = replica.state.read().await;
        let now = replica.now(&state);
        for &serial in serials {
            let found = state.reservations().onwards_from(serial).next();
            match found.filter(|it| it.serial == serial && it.ended.is_none()) {
                Some(reservation) => {
                    let reading = self.read(reservation, &state);
                    self.recorder.lock().record(serial, now, reading);
                }
                None => self.recorder.lock().forget(serial),
            }
        }
    }

    fn read(&self, reservation: &Reservation, state: &State) -> Reading {
        let counted = |direction| {
            let (exchange, label) = ingress_rule(reservation, state, direction)?;
            if self.anchors.connected_for(exchange)? < FIRST_REPORT {
                return None;
            }
            self.anchors.counters(exchange, label)
        };
        let is_synced = |ixp| self.anchors.table().is_synced(state, ixp);
        let legs: Vec<_> = reservation
            .targets()
            .filter(|leg| leg.is_carrying() && leg.route.exchanges().all(is_synced))
            .filter_map(|leg| self.measure_leg(leg))
            .collect();
        Reading {
            uptime: self.anchors.uptime(),
            forward: counted(Direction::Forward),
            reverse: counted(Direction::Reverse),
            latency_us: legs.iter().filter_map(|leg| leg.latency_us).max(),
            loss: legs.iter().map(|leg| leg.loss).reduce(f64::max),
        }
    }
}
