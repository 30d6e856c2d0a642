//! Keeps a session with one neighbour: dials and answers, settles collisions, and holds the neighbour's
//! routes through its restarts.

use std::collections::BTreeSet;
use std::future::pending;
use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use tokio::net::TcpStream;
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep_until};

use crate::Config;
use crate::connection::{Connection, End};
use crate::session::Session;
use crate::speaker::{Shared, State};
use crate::wire::{Notification, Open, Restart};

/// For how long a neighbour is asked to keep our routes once the connection is lost.
const RESTART_TIME: Duration = Duration::from_secs(120);
/// A neighbour that is back has this long to announce its routes again.
const STALE_TIME: Duration = Duration::from_secs(360);
/// The pause before dialling again doubles from the first of these to the second.
const PAUSES: [Duration; 2] = [Duration::from_secs(1), Duration::from_secs(30)];
/// A neighbour that has passed its prefix limit is neither dialled nor answered for this long.
const LIMIT_PAUSE: Duration = Duration::from_secs(300);

type Opened = Result<(Connection, Open), End>;
type Opening = Pin<Box<dyn Future<Output = Opened> + Send>>;

pub(crate) struct Supervisor {
    shared: Arc<Shared>,
    own: Open,
    session: Option<Session>,
    dialling: Option<Opening>,
    answering: Option<Opening>,
    dial_at: Instant,
    pause: Duration,
    idle_until: Option<Instant>,
    stale_until: Option<Instant>,
}

async fn opened(opening: &mut Option<Opening>) -> Opened {
    let Some(future) = opening else { return pending().await };
    let outcome = future.await;
    *opening = None;
    outcome
}

async fn progress(session: &mut Option<Session>, shared: &Shared) -> Result<(), End> {
    match session {
        Some(session) => session.run(shared).await,
        None => pending().await,
    }
}

async fn reached(time: Option<Instant>) {
    match time {
        Some(time) => sleep_until(time).await,
        None => pending().await,
    }
}

impl Supervisor {
    pub fn new(config: &Config, shared: Arc<Shared>) -> Self {
        let families: BTreeSet<_> = shared.neighbour.families().collect();
        // With no family listed, the capability says only that a neighbour's routes are kept for it.
        let preserved =
            if config.preserves_forwarding { families.clone() } else { BTreeSet::new() };
        let restart = Restart {
            is_restarting: config.preserves_forwarding,
            time: RESTART_TIME,
            families: preserved.into_iter().map(|family| (family, true)).collect(),
        };
        let own = Open {
            asn: config.asn.number(),
            has_four_byte_asns: true,
            router_id: config.router_id,
            hold_time: shared.neighbour.hold_time,
            families,
            restart: Some(restart),
        };
        Self {
            shared,
            own,
            session: None,
            dialling: None,
            answering: None,
            dial_at: Instant::now(),
            pause: PAUSES[0],
            idle_until: None,
            stale_until: None,
        }
    }

    pub async fn run(mut self, mut calls: mpsc::Receiver<TcpStream>) {
        loop {
            let may_dial =
                self.session.is_none() && self.dialling.is_none() && self.idle_until.is_none();
            tokio::select! {
                outcome = progress(&mut self.session, &self.shared) => match outcome {
                    Ok(()) => self.establish(),
                    Err(end) => self.end_session(end),
                },
                outcome = opened(&mut self.dialling) => self.consider(outcome),
                outcome = opened(&mut self.answering) => self.consider(outcome),
                Some(stream) = calls.recv() => self.answer(stream),
                () = sleep_until(self.dial_at), if may_dial => self.dial(),
                () = reached(self.idle_until) => {
                    self.idle_until = None;
                    self.shared.change(|inner| inner.enter(State::Connecting));
                }
                () = reached(self.stale_until) => {
                    self.stale_until = None;
                    self.shared.change(|inner| {
                        inner.restarting.clear();
                        inner.rib_in.drop_stale(|_| true);
                    });
                }
            }
        }
    }

    fn dial(&mut self) {
        let own = self.own.clone();
        let neighbour = self.shared.neighbour.clone();
        self.dialling = Some(Box::pin(async move {
            Connection::dial(&neighbour).await?.open(&own, neighbour.asn.number()).await
        }));
    }

    /// A newer call takes the place of one that has sent no OPEN yet.
    fn answer(&mut self, stream: TcpStream) {
        if self.idle_until.is_some() {
            return;
        }
        let own = self.own.clone();
        let asn = self.shared.neighbour.asn.number();
        let opening = async move { Connection::new(stream, false).open(&own, asn).await };
        self.answering = Some(Box::pin(opening));
    }

    fn consider(&mut self, outcome: Opened) {
        let (connection, open) = match outcome {
            Ok(opened) => opened,
            Err(end) if self.session.is_none() => return self.note_failure(&end),
            Err(_) => return,
        };
        if let Some(old) = &self.session {
            // The connection of the speaker with the higher identifier stays (RFC 4271, 6.8, and RFC 6286).
            let is_ours_kept = (self.own.router_id, self.own.asn) > (open.router_id, open.asn);
            let has_one_maker = old.connection.is_outgoing == connection.is_outgoing;
            let end = match old.is_established {
                true if old.open.restart.is_some() => {
                    End::Lost(std::io::Error::other("the neighbour has restarted"))
                }
                false if has_one_maker || connection.is_outgoing == is_ours_kept => {
                    Notification::COLLISION.into()
                }
                _ => return connection.close(&Notification::COLLISION.into()),
            };
            self.end_session(end);
        }
        self.session = Some(Session::new(connection, &self.own, open));
    }

    fn establish(&mut self) {
        self.dialling = None;
        self.answering = None;
        let restart = self.session.as_ref().and_then(|session| session.open.restart.as_ref());
        let has_forwarded =
            |family| restart.is_some_and(|it| it.families.get(&family) == Some(&true));
        let is_restarting = self.shared.change(|inner| {
            inner.enter(State::Established);
            inner.restarting.retain(|family| has_forwarded(*family));
            inner.rib_in.drop_stale(|family| !has_forwarded(family));
            !inner.restarting.is_empty()
        });
        self.stale_until = is_restarting.then(|| Instant::now() + STALE_TIME);
        self.own.restart.iter_mut().for_each(|restart| restart.is_restarting = false);
        tracing::info!(neighbour = ?self.shared.neighbour, "a BGP session is established");
    }

    fn end_session(&mut self, end: End) {
        let Some(Session { connection, open, is_established, .. }) = self.session.take() else {
            return;
        };
        connection.close(&end);
        if !is_established {
            return self.note_failure(&end);
        }
        tracing::warn!(neighbour = ?self.shared.neighbour, "a BGP session has ended: {end}");
        // A notification from either side says that this is no restart.
        let restart = if let End::Lost(_) = end { open.restart } else { None };
        self.stale_until = restart.as_ref().map(|restart| Instant::now() + restart.time);
        let kept: BTreeSet<_> =
            restart.into_iter().flat_map(|it| it.families.into_keys()).collect();
        let is_over_limit =
            matches!(&end, End::Sent(it) if it.is(&Notification::TOO_MANY_PREFIXES));
        if is_over_limit {
            self.idle_until = Some(Instant::now() + LIMIT_PAUSE);
            self.answering = None;
        }
        let has_lasted = self.shared.change(|inner| {
            let has_lasted = inner.since.elapsed() > PAUSES[1];
            inner.enter(if is_over_limit { State::Idle } else { State::Connecting });
            inner.losses += 1;
            inner.is_writing = false;
            inner.rib_out.restart(BTreeSet::new());
            inner.rib_in.lose_session(|family| kept.contains(&family));
            inner.restarting = kept;
            inner.last_error = Some(end.to_string());
            has_lasted
        });
        if has_lasted {
            self.pause = PAUSES[0];
        }
        self.plan_dialling();
    }

    fn note_failure(&mut self, end: &End) {
        // An error that one side has named says more than a connection that could not be made.
        self.shared.change(|inner| match end {
            End::Lost(_) if inner.last_error.is_some() => {}
            End::Sent(it) | End::Received(it) if it.is(&Notification::COLLISION) => {}
            _ => inner.last_error = Some(end.to_string()),
        });
        self.plan_dialling();
    }

    /// With the jitter of RFC 4271, so that two speakers do not collide again.
    fn plan_dialling(&mut self) {
        self.dial_at = Instant::now() + self.pause.mul_f64(1.0 - fastrand::f64() / 4.0);
        self.pause = PAUSES[1].min(2 * self.pause);
    }
}
