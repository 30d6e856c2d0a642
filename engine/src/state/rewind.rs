//! Setting the cluster's time back, after it has gone by a wrong clock.
//!
//! Whatever was dated later than the new time is dated then. What the wrong time started or expired
//! early is scheduled or open again. What it erased does not return.

use cxp_topology::Timestamp;

use super::footprint::Footprint;
use super::reservation::Failure;
use super::{Moment, Outcome, Rejection, Reservation, Serial, Stage, State};
use crate::stored::Receipt;

const EXPIRED_EARLY: &str = "it expired by a wrong clock";

impl Reservation {
    fn has_expired_early(&self, now: Timestamp) -> bool {
        self.ended.as_ref().is_some_and(|ended| ended.expired && ended.at > now)
    }

    fn rewind(&mut self, now: Moment) {
        self.created = self.created.min(now.time);
        for leg in &mut self.legs {
            leg.since.time = leg.since.time.min(now.time);
        }
        if let Some(ended) = &mut self.ended {
            ended.at = ended.at.min(now.time);
        } else if self.request.window.start > now.time {
            for leg in &mut self.legs {
                let stage = if leg.is_target() { Stage::Booked } else { Stage::Removing };
                if leg.stage != stage {
                    leg.enter(stage, now);
                }
            }
        }
    }
}

impl State {
    /// The receipt counts the reservations that were reopened, and lists those that could not be.
    pub(super) fn rewind(&mut self, micros: i64) -> Outcome {
        let now = Timestamp::from_micros(micros);
        if now >= self.now.time {
            return Ok(Receipt::default());
        }
        self.now.time = now;
        self.books.rewind(now);
        self.receipts.rewind(now);
        for event in self.history.events.iter_mut() {
            event.unix_us = event.unix_us.min(micros);
        }
        for (_, since) in self.health.faults.values_mut() {
            *since = now.min(*since);
        }
        self.health.quarantined.clear();
        let revoked_later = self.grants.all().filter(|grant| grant.revoked_unix_us > Some(micros));
        for mut grant in revoked_later.collect::<Vec<_>>() {
            grant.revoked_unix_us = Some(micros);
            self.grants.put_grant(grant)?;
        }

        let mut receipt = Receipt::default();
        for serial in self.reservations.by_serial.values().map(|it| it.serial).collect::<Vec<_>>() {
            if self.reservations.by_serial[&serial].request.window.start > now {
                self.books.accounts.remove(&serial);
            }
            if self.reservations.by_serial[&serial].has_expired_early(now) {
                match self.reopen(serial) {
                    Ok(()) => {
                        receipt.changed += 1;
                        self.record_for_owner(serial, "reopen_path");
                    }
                    Err(rejection) => {
                        receipt.serials.push(serial.0);
                        self.leave_expired(serial, &rejection);
                    }
                }
            }
            self.edit(serial, Reservation::rewind);
        }
        self.revision += 1;
        Ok(receipt)
    }

    fn leave_expired(&mut self, serial: Serial, rejection: &Rejection) {
        let obstacle = match rejection {
            // That message names the other reservation, which may be another tenant's.
            Rejection::Taken(taken) if taken.field == "flow" => {
                "another reservation has taken its flow".into()
            }
            _ => rejection.to_string(),
        };
        self.edit(serial, |reservation, _| {
            if let Some(ended) = &mut reservation.ended {
                let cause = format!("{EXPIRED_EARLY}, and cannot be reopened: {obstacle}");
                ended.cause = Some(cause.into());
            }
        });
        self.record_for_owner(serial, "cannot_reopen_path");
    }

    /// Leaves it to be repaired. It must pass what a new request would: grant, flow, ports and quota.
    fn reopen(&mut self, serial: Serial) -> Result<(), Rejection> {
        let mut reservation = self.reservations.by_serial[&serial].clone();
        self.grants.check_steering(reservation.owner.as_ref(), &reservation.request)?;
        self.reservations.check_claims(&reservation.request, serial, reservation.owner.as_ref())?;
        self.check_port_names(&reservation.request)?;
        self.check_port_room(&reservation.request, serial, reservation.consent, self.now.time)?;
        // Its client's labels stay the same, unless they have been given to others.
        let own_labels = Footprint::of(&reservation, &self.offers.topology).labels;
        reservation.terminals.retain(|terminal| {
            self.offers.topology.exchange_key(&terminal.ixp).is_ok_and(|key| {
                let label = (key, terminal.label);
                own_labels.contains(&label) || !self.reservations.index.labels.contains(&label)
            })
        });
        reservation.ended = None;
        let cause = EXPIRED_EARLY.into();
        reservation.failure = Some(Failure { cause, refusal: None }.into());
        self.store(reservation)
    }
}
