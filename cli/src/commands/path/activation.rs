//! Waiting for a reservation to carry packets.

use std::time::Duration;

use anyhow::bail;
use cxp_client::Remote;
use cxp_proto::is_transient;
use cxp_proto::v1::{Reservation, ReservationState};
use cxp_topology::BadValue;
use tokio::time::{Instant, sleep, timeout};

use super::request::Request;
use crate::commands::reservation::state;
use crate::output::note;
use crate::when;

/// How long a command waits for anchors to confirm rules, and for one that is away to come back.
const ACTIVATION_TIMEOUT: Duration = Duration::from_secs(5);
const RECONNECTION_TIMEOUT: Duration = Duration::from_millis(300);
const FIRST_PAUSE: Duration = Duration::from_millis(10);
const LONGEST_PAUSE: Duration = Duration::from_millis(500);

#[derive(clap::Args, Default)]
pub struct Activation {
    /// Wait this long until it is active, or else end with status 1 [default: 1min]
    #[arg(long, value_name = "Q", num_args = 0..=1, default_missing_value = "1min")]
    #[arg(value_parser = patience, help_heading = None::<&str>)]
    wait_active: Option<Duration>,
}

fn patience(text: &str) -> Result<Duration, BadValue> {
    let advice = "if that is the reservation, write it before --wait-active";
    when::duration(text).map_err(|bad| BadValue::new(format!("{bad}; {advice}")))
}

fn is_active(reservation: &Reservation) -> bool {
    reservation.state() == ReservationState::Active && reservation.missing_anchors.is_empty()
}

impl Activation {
    pub fn is_wanted(&self) -> bool {
        self.wait_active.is_some()
    }

    pub fn check_hold(&self, request: &Request) -> Result<(), BadValue> {
        if self.is_wanted() && request.hold.is_some() {
            let advice = "give --wait-active to `cxp path commit`";
            return Err(BadValue::new(format!("--hold: a held path is not active; {advice}")));
        }
        Ok(())
    }

    /// The reservations as they stand after the wait. With no `--wait-active`, that is a moment.
    pub async fn wait(&self, remote: &Remote, reservations: &mut [Reservation]) {
        let Some(limit) = self.wait_active else {
            for reservation in reservations {
                *reservation = activated(remote, std::mem::take(reservation)).await;
            }
            return;
        };
        let all_active = async {
            for reservation in reservations {
                follow(remote, reservation).await;
            }
        };
        _ = timeout(limit, all_active).await;
    }

    /// Fails if the wait was in vain.
    pub fn check(&self, reservation: &Reservation) -> anyhow::Result<()> {
        if !self.is_wanted() || is_active(reservation) {
            return Ok(());
        }
        let state = state(reservation);
        if reservation.ended_unix_us.is_some() {
            bail!("the reservation is {state}, so it will not become active");
        }
        if reservation.state() == ReservationState::Active {
            bail!("not every anchor has confirmed the reservation within --wait-active");
        }
        bail!("the reservation is still {state} after --wait-active; it has not been released")
    }
}

/// Keeps a reservation up to date until it is active or has ended. It outlasts a change of leader.
async fn follow(remote: &Remote, latest: &mut Reservation) {
    let mut pause = FIRST_PAUSE;
    while !is_active(latest) && latest.ended_unix_us.is_none() {
        sleep(pause).await;
        pause = LONGEST_PAUSE.min(2 * pause);
        match remote.path(latest.id.clone()).await {
            Ok(newer) => *latest = newer,
            Err(status) if is_transient(&status) => {}
            Err(status) => return note(status.message()),
        }
    }
}

/// The reservation once its anchors have confirmed it, or as it stands if they do not.
pub async fn activated(remote: &Remote, mut latest: Reservation) -> Reservation {
    let started = Instant::now();
    loop {
        let settled =
            latest.state() != ReservationState::Pending && latest.missing_anchors.is_empty();
        let timeout = if latest.offline_anchors.is_empty() {
            ACTIVATION_TIMEOUT
        } else {
            RECONNECTION_TIMEOUT
        };
        if settled || started.elapsed() > timeout {
            return latest;
        }
        sleep(FIRST_PAUSE).await;
        // It is booked whatever happens now, and its id must reach the user.
        match remote.path(latest.id.clone()).await {
            Ok(newer) => latest = newer,
            Err(_) => return latest,
        }
    }
}
