//! Judges a recorded history, knowing nothing of how the controller works.

use std::collections::{HashMap, HashSet};
use std::time::Instant;

use cxp_proto::v1::{Leg, PathRequest, Reservation};
use serde_json::Value;

/// The most reservations that each pathlet ever has room for.
const ROOM: [(&str, usize); 3] = [("ac", 10), ("ab", 20), ("bc", 20)];

pub enum Call {
    Booked {
        id: String,
    },
    Refused {
        tag: u64,
    },
    Released {
        id: String,
    },
    Listed(Vec<Reservation>),
    /// Prices only ever rise.
    Priced(u64),
    ReadOffers {
        price: u64,
        is_overbooked: bool,
    },
}

pub struct Operation {
    pub began: Instant,
    pub ended: Instant,
    pub call: Call,
}

/// The cluster after the last fault has healed.
#[derive(Default)]
pub struct Ending {
    pub reservations: Vec<Reservation>,
    /// Each node's applied index and digest.
    pub replicas: Vec<Option<(u64, Option<u64>)>>,
    pub audit: Value,
    pub pending: usize,
    /// The times of events that are not within the run, by the test's own clock.
    pub wrong_times: Vec<String>,
}

impl Ending {
    pub fn faults(&self) -> Vec<String> {
        let agree =
            self.replicas.iter().all(|replica| replica.is_some() && *replica == self.replicas[0]);
        let converged =
            self.audit["ok"] == true && self.audit["switches_checked"] == 3 && self.pending == 0;
        let faults = [
            (!agree).then(|| format!("replicas differ: {:?}", self.replicas)),
            (!converged).then(|| format!("anchors: {} pending, {}", self.pending, self.audit)),
            self.wrong_times.first().map(|time| format!("time: an event is dated {time}")),
        ];
        faults.into_iter().flatten().collect()
    }
}

fn tag(reservation: &Reservation) -> u64 {
    reservation.request.as_ref().map_or(0, |request| request.max_latency_us)
}

pub fn check(history: &[Operation], ending: &Ending) -> Vec<String> {
    let mut violations = ending.faults();
    let mut by_tag = HashMap::new();
    for held in &ending.reservations {
        violations.extend(
            by_tag
                .insert(tag(held), held)
                .map(|twin| format!("twice: {} and {}", twin.id, held.id)),
        );
    }
    let is_open: HashMap<_, _> =
        ending.reservations.iter().map(|held| (&held.id, held.ended_unix_us.is_none())).collect();
    let released = |op: &'_ Operation| {
        if let Call::Released { id } = &op.call {
            Some((id.clone(), (op.began, op.ended)))
        } else {
            None
        }
    };
    let releases: HashMap<_, _> = history.iter().filter_map(released).collect();
    // What the calls that had ended by the start of the present one have established.
    let mut by_start: Vec<_> = history.iter().collect();
    by_start.sort_by_key(|operation| operation.began);
    let mut by_end = by_start.clone();
    by_end.sort_by_key(|operation| operation.ended);
    let mut by_end = by_end.into_iter().peekable();
    let mut booked = HashSet::new();
    let mut gone = HashSet::new();
    let mut least_price = 0;
    for Operation { began, ended, call } in by_start {
        while let Some(earlier) = by_end.next_if(|other| other.ended < *began) {
            match &earlier.call {
                Call::Booked { id } => _ = booked.insert(id),
                Call::Released { id } => {
                    booked.remove(id);
                    gone.insert(id);
                }
                Call::Priced(price) | Call::ReadOffers { price, .. } => {
                    least_price = least_price.max(*price);
                }
                _ => {}
            }
        }
        match call {
            Call::Booked { id } if is_open.get(id) != Some(&!releases.contains_key(id)) => {
                violations.push(format!("lost: the booking or release of {id}"))
            }
            Call::Refused { tag } if by_tag.contains_key(tag) => {
                violations.push(format!("refused, yet booked: {tag}"))
            }
            Call::Listed(listed) => {
                let ids: HashSet<_> = listed.iter().map(|held| &held.id).collect();
                let is_missed = |id: &&String| {
                    let release_began = releases.get(*id).map(|(began, _)| began);
                    !ids.contains(id) && release_began.is_none_or(|began| began > ended)
                };
                if booked.iter().any(is_missed) || ids.iter().any(|id| gone.contains(id)) {
                    violations.push("stale: a listing misses an earlier write".into());
                }
                for (pathlet, room) in ROOM {
                    let users = listed
                        .iter()
                        .flat_map(|held| &held.legs)
                        .filter(|leg| leg.pathlet_ids.iter().any(|id| id == pathlet));
                    violations
                        .extend((users.count() > room).then(|| format!("overbooked: {pathlet}")));
                }
            }
            Call::ReadOffers { price, is_overbooked } => {
                if *price < least_price {
                    violations.push(format!("stale: the price {price}"));
                }
                violations.extend(
                    is_overbooked.then(|| "overbooked: more is booked than offered".into()),
                );
            }
            _ => {}
        }
    }
    violations
}

#[test]
fn each_kind_of_violation_is_recognised() {
    let held = |id: usize, tag| Reservation {
        id: id.to_string(),
        request: Some(PathRequest { max_latency_us: tag, ..Default::default() }),
        legs: vec![Leg { pathlet_ids: vec!["ac".into()], ..Default::default() }],
        ..Default::default()
    };
    let calls = [
        Call::Priced(2),
        Call::ReadOffers { price: 1, is_overbooked: false },
        Call::Refused { tag: 5 },
        Call::Listed((0..11).map(|id| held(id, 0)).collect()),
        Call::Booked { id: "gone".into() },
    ];
    let start = Instant::now();
    let at = |step| std::time::Duration::from_secs(step);
    let history: Vec<_> = calls
        .into_iter()
        .zip(0..)
        .map(|(call, step)| Operation { began: start + at(step), ended: start + at(step), call })
        .collect();
    let ending = Ending {
        reservations: vec![held(1, 5), held(2, 5)],
        replicas: vec![Some((1, Some(1))), Some((1, Some(2)))],
        wrong_times: vec!["2100-01-01T00:00:00Z".into()],
        ..Ending::default()
    };
    let kinds: Vec<_> = check(&history, &ending)
        .iter()
        .map(|it| it.split(':').next().unwrap().to_owned())
        .collect();
    assert_eq!(
        kinds,
        [
            "replicas differ",
            "anchors",
            "time",
            "twice",
            "stale",
            "refused, yet booked",
            "overbooked",
            "lost"
        ]
    );
}
