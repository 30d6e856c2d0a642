//! Which call lately changed each reservation, so that its request id can follow it to the anchors.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use cxp_engine::stored::command::Kind;
use parking_lot::Mutex;
use uuid::Uuid;

/// After this, a change of its rules has other causes.
const KEPT_FOR: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct Causes(Mutex<(HashMap<Uuid, Cause>, usize)>);

type Cause = (Arc<str>, Instant);

impl Causes {
    /// Called before the command is proposed, so that no session can see the change first.
    pub(super) fn note(&self, command: &Kind, request_id: Option<&Arc<str>>) {
        let id = match command {
            Kind::Admit(admit) => &admit.id,
            Kind::Reroute(reroute) => &reroute.id,
            Kind::Release(id) | Kind::Commit(id) => id,
            _ => return,
        };
        let (Ok(id), (causes, sweep_at)) = (Uuid::from_slice(id), &mut *self.0.lock()) else {
            return;
        };
        match request_id {
            Some(request_id) => causes.insert(id, (request_id.clone(), Instant::now())),
            None => causes.remove(&id),
        };
        if causes.len() > *sweep_at {
            causes.retain(|_, (_, since)| since.elapsed() < KEPT_FOR);
            *sweep_at = 2 * causes.len();
        }
    }

    pub(super) fn of(&self, reservation: Uuid) -> Option<String> {
        self.0
            .lock()
            .0
            .get(&reservation)
            .filter(|(_, since)| since.elapsed() < KEPT_FOR)
            .map(|(id, _)| id.to_string())
    }
}
