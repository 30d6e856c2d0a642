//! Whether a neighbour has finished sending the routes that it had when its session began.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use crate::wire::Family;

/// A neighbour that says nothing of the end is taken to have finished after this long without an UPDATE.
const QUIET: Duration = Duration::from_secs(5);
/// One with graceful restart should say so, and gets longer.
const QUIET_WITH_RESTART: Duration = Duration::from_secs(60);

#[derive(Default)]
pub(crate) struct Intake {
    /// Those with no End-of-RIB yet.
    awaited: BTreeSet<Family>,
    patience: Duration,
    last_update: Option<Instant>,
}

impl Intake {
    pub fn new(families: &BTreeSet<Family>, has_graceful_restart: bool, now: Instant) -> Self {
        Self {
            awaited: families.iter().copied().filter(|family| !family.is_flowspec()).collect(),
            patience: if has_graceful_restart { QUIET_WITH_RESTART } else { QUIET },
            last_update: Some(now),
        }
    }

    pub fn is_over(&self, now: Instant) -> bool {
        self.awaited.is_empty() || self.last_update.is_some_and(|at| now >= at + self.patience)
    }

    pub fn note_update(&mut self, end_of_rib: Option<Family>, now: Instant) {
        if self.is_over(now) {
            return self.awaited.clear();
        }
        self.last_update = Some(now);
        self.awaited.retain(|family| Some(*family) != end_of_rib);
    }
}

#[test]
fn the_intake_ends_with_each_family_or_with_a_pause_and_stays_ended() {
    let families = [Family::Ipv4, Family::Ipv6, Family::Ipv4Flow].into();
    let start = Instant::now();
    let later = start + QUIET;
    let mut intake = Intake::new(&families, true, start);
    intake.note_update(Some(Family::Ipv4), start);
    assert!(!intake.is_over(later));
    intake.note_update(Some(Family::Ipv6), later);
    assert!(intake.is_over(later));

    let mut intake = Intake::new(&families, false, start);
    assert!(!intake.is_over(start));
    intake.note_update(None, later);
    assert!(intake.is_over(later));
}
