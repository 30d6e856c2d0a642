//! Tunnels whose packets this machine drops itself, in a firewall or a queue. Their probes are lost
//! just as on a dead pathlet, so without this the ISP would be blamed.

use std::collections::{BTreeSet, HashMap, VecDeque};
use std::net::IpAddr;
use std::time::{Duration, Instant};

use cxp_proto::v1::Link;

use crate::tunnel::Ends;

/// A way is blocked once it has lost probes so many times in a row.
const LOSSES: u32 = 3;
/// Probes that are closer together count once, since the kernel may still be working on all of them.
const SPACING: Duration = Duration::from_millis(10);
/// A way that is not probed for this long is forgotten.
const MEMORY: Duration = Duration::from_secs(5);
/// A way in is also blocked while it has lost probes so many times within this time, with others passing
/// between. The far anchor needs more losses than that to call the pathlet lossy.
const SCATTERED_LOSSES: usize = 3;
const SCATTERED_WITHIN: Duration = Duration::from_secs(10);

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) enum Way {
    /// Out of this machine, over the pathlet with this id.
    Out(String),
    /// From a port to the end of the tunnel between these addresses.
    In { from: IpAddr, to: IpAddr },
}

struct Losses {
    count: u32,
    counted: Instant,
}

impl Way {
    pub fn of(link: &Link, ends: Ends) -> Self {
        match ends.is_incoming() {
            true => Self::In { from: ends.remote.ip(), to: ends.local.ip() },
            false => Self::Out(link.pathlet_id.clone()),
        }
    }
}

#[derive(Default)]
pub(super) struct Blockages {
    losses: HashMap<Way, Losses>,
    /// For each way in, the hash of the latest probe that has come in at its port and got no further yet.
    awaited: HashMap<Way, u64>,
    awaited_ways: HashMap<u64, Way>,
    /// When each of the latest scattered losses was noticed, the oldest first.
    scattered: HashMap<Way, VecDeque<Instant>>,
}

impl Blockages {
    pub fn is_blocked(&self, way: &Way) -> bool {
        self.losses.get(way).is_some_and(|losses| losses.count >= LOSSES)
            || self.scattered.get(way).is_some_and(|times| times.len() >= SCATTERED_LOSSES)
    }

    /// Whether its latest probe that is accounted for was lost here.
    pub fn is_suspect(&self, way: &Way) -> bool {
        self.losses.get(way).is_some_and(|losses| losses.count > 0)
    }

    pub fn note_loss(&mut self, way: Way, now: Instant) {
        let losses = self.losses.entry(way).or_insert(Losses { count: 1, counted: now });
        if now >= losses.counted + SPACING {
            losses.count = losses.count.saturating_add(1);
            losses.counted = now;
        }
    }

    pub fn note_passage(&mut self, way: &Way) {
        self.losses.remove(way);
        self.stop_awaiting(way);
    }

    /// A probe has come in at a port. It proves that the one before it is lost, if that is still awaited.
    pub fn note_entry(&mut self, way: Way, hash: u64, now: Instant) {
        if self.stop_awaiting(&way) {
            self.note_loss(way.clone(), now);
        } else {
            self.losses.insert(way.clone(), Losses { count: 0, counted: now });
        }
        self.awaited.insert(way.clone(), hash);
        self.awaited_ways.insert(hash, way);
    }

    /// A probe has come out of its tunnel.
    pub fn note_delivery(&mut self, hash: u64) {
        let Some(way) = self.awaited_ways.remove(&hash) else { return };
        if let Some(losses) = self.losses.get(&way).filter(|it| (1..LOSSES).contains(&it.count)) {
            let times = self.scattered.entry(way.clone()).or_default();
            if times.len() == SCATTERED_LOSSES {
                times.pop_front();
            }
            times.push_back(losses.counted);
        }
        self.note_passage(&way);
    }

    fn stop_awaiting(&mut self, way: &Way) -> bool {
        let hash = self.awaited.remove(way);
        hash.inspect(|hash| _ = self.awaited_ways.remove(hash)).is_some()
    }

    /// Those that are blocked, after forgetting the old ones.
    pub fn review(&mut self, now: Instant) -> BTreeSet<Way> {
        let old = self.losses.iter().filter(|(_, losses)| now > losses.counted + MEMORY);
        for way in old.map(|(way, _)| way.clone()).collect::<Vec<_>>() {
            self.note_passage(&way);
        }
        self.scattered.retain(|_, times| {
            times.retain(|time| now <= *time + SCATTERED_WITHIN);
            !times.is_empty()
        });
        let ways = self.losses.keys().chain(self.scattered.keys());
        ways.filter(|way| self.is_blocked(way)).cloned().collect()
    }
}

#[test]
fn a_way_is_blocked_by_four_probes_that_get_no_further_and_not_by_a_batch() {
    let way = Way::In { from: [192, 0, 2, 1].into(), to: [192, 0, 2, 2].into() };
    let start = Instant::now();
    let at = |ms| start + Duration::from_millis(ms);
    let mut blockages = Blockages::default();
    (0..20).for_each(|hash| blockages.note_entry(way.clone(), hash, at(0)));
    assert!(!blockages.is_blocked(&way));
    (0..20).for_each(|hash| blockages.note_delivery(hash));
    let blocked = [100, 125, 150, 175].map(|ms| {
        blockages.note_entry(way.clone(), ms, at(ms));
        blockages.is_blocked(&way)
    });
    assert_eq!(blocked, [false, false, false, true]);
    assert_eq!(blockages.review(at(200)), [way.clone()].into());
    assert_eq!(blockages.review(at(6000)), [].into());
    assert!(blockages.awaited.is_empty() && blockages.awaited_ways.is_empty());
}

#[test]
fn a_way_that_loses_one_probe_in_twenty_is_blocked_until_that_has_ended() {
    let way = Way::In { from: [192, 0, 2, 1].into(), to: [192, 0, 2, 2].into() };
    let start = Instant::now();
    let mut blockages = Blockages::default();
    let mut blocked = Vec::new();
    for number in 1..400 {
        let now = start + Duration::from_millis(100 * number);
        blockages.note_entry(way.clone(), number, now);
        if number > 200 || number % 20 != 0 {
            blockages.note_delivery(number);
        }
        blocked.extend(blockages.review(now).contains(&way).then_some(number));
    }
    assert_eq!(blocked, Vec::from_iter(61..=261));
}
