//! The parallel pathlets from one exchange to another.

use cxp_topology::{Asn, Bandwidth, Mtu, PathletKey};

use super::matrix::{Micros, UNREACHABLE};
use super::{Account, Rate};

/// What the search needs to know of a pathlet, packed for scanning.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Lane {
    pub key: PathletKey,
    pub latency: Micros,
    pub asn: Asn,
    pub mtu: Mtu,
    pub rate: Rate,
    /// Free bandwidth, leaving timed bookings out of account.
    pub room: Bandwidth,
    /// What is free depends on the time, so a search must look at the account too.
    pub is_timed: bool,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Bundle {
    /// Fastest first, and then by key. So copies that have had other histories break ties alike.
    pub lanes: Vec<Lane>,
    /// The room of all lanes together.
    pub room: Bandwidth,
}

impl Bundle {
    pub(super) fn insert(&mut self, lane: Lane) {
        let at = self
            .lanes
            .partition_point(|other| (other.latency, other.key) < (lane.latency, lane.key));
        self.lanes.insert(at, lane);
        self.room = self.room + lane.room;
    }

    pub(super) fn remove(&mut self, key: PathletKey, latency: Micros) -> Lane {
        let lane = self.lanes.remove(self.position(key, latency));
        self.room = self.room.saturating_sub(lane.room);
        lane
    }

    /// Brings a lane up to date with its account, and returns the room that it had.
    pub(super) fn follow(
        &mut self,
        key: PathletKey,
        latency: Micros,
        account: &Account,
    ) -> Bandwidth {
        let at = self.position(key, latency);
        let room = account.free_at_best();
        self.lanes[at].is_timed = account.is_timed();
        let before = std::mem::replace(&mut self.lanes[at].room, room);
        self.room = (self.room + room).saturating_sub(before);
        before
    }

    /// The latency of the fastest lane with this much room.
    pub(super) fn fastest_with(&self, room: Bandwidth) -> Micros {
        self.lanes.iter().find(|lane| lane.room >= room).map_or(UNREACHABLE, |lane| lane.latency)
    }

    pub(super) fn least_rate(&self) -> Rate {
        self.lanes.iter().map(|lane| lane.rate).min().unwrap_or(Rate::MAX)
    }

    /// The lanes that take no longer than `limit`.
    pub fn within(&self, limit: Micros) -> &[Lane] {
        &self.lanes[..self.lanes.partition_point(|lane| lane.latency <= limit)]
    }

    pub(super) fn position(&self, key: PathletKey, latency: Micros) -> usize {
        let found =
            self.lanes.binary_search_by_key(&(latency, key), |lane| (lane.latency, lane.key));
        found.expect("every pathlet has a lane in its bundle")
    }
}
