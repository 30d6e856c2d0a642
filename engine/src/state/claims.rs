//! Who has claimed which packets. One flow belongs to one reservation at a time.

use cxp_topology::{Endpoint, FlowMatch, IxpId, PathRequest, Window};
use ipnet::IpNet;
use prefix_trie::joint::JointPrefixMap;

use super::{Serial, streams};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Claim {
    pub flow: FlowMatch,
    pub window: Window,
    /// The exchange where the packets enter. An address may enter at any that it reaches.
    pub only_at: Option<IxpId>,
}

impl Claim {
    /// One for each direction, or none for a circuit.
    pub fn of(request: &PathRequest) -> impl Iterator<Item = Self> {
        streams(request).filter_map(|direction| {
            let only_at = match direction.endpoints(request).0 {
                Endpoint::Exchange(id) => Some(id.clone()),
                Endpoint::Address(_) => None,
            };
            Some(Self { flow: direction.flow(request)?, window: request.window, only_at })
        })
    }

    pub fn collides_with(&self, other: &Self) -> bool {
        let apart = self.only_at.as_ref().zip(other.only_at.as_ref()).is_some_and(|(a, b)| a != b);
        !apart && self.window.overlaps(other.window) && self.flow.overlaps(&other.flow)
    }
}

type ByPrefix<T> = JointPrefixMap<IpNet, T>;

/// By source and then destination prefix, so that a check meets only the claims that nest with it.
#[derive(Clone, Default)]
pub struct Claims(ByPrefix<ByPrefix<Vec<(Serial, Claim)>>>);

fn nested<'a, T>(map: &'a ByPrefix<T>, prefix: &IpNet) -> impl Iterator<Item = &'a T> + use<'a, T> {
    map.cover_values(prefix).chain(map.children(prefix).map(|(_, value)| value))
}

impl Claims {
    /// The oldest other holder of some of the same packets.
    pub fn rival(&self, claim: &Claim, claimant: Serial) -> Option<Serial> {
        let near =
            nested(&self.0, &claim.flow.src).flat_map(|by_dst| nested(by_dst, &claim.flow.dst));
        let rivals =
            near.flatten().filter(|(by, claimed)| *by != claimant && claimed.collides_with(claim));
        rivals.map(|(holder, _)| *holder).min()
    }

    pub fn insert(&mut self, serial: Serial, claim: Claim) {
        let by_dst = self.0.entry(claim.flow.src).or_default();
        by_dst.entry(claim.flow.dst).or_default().push((serial, claim));
    }

    pub fn remove(&mut self, serial: Serial, claim: &Claim) {
        let Some(by_dst) = self.0.get_mut(&claim.flow.src) else { return };
        let Some(claimed) = by_dst.get_mut(&claim.flow.dst) else { return };
        claimed.retain(|(holder, _)| *holder != serial);
        if claimed.is_empty() {
            by_dst.remove(&claim.flow.dst);
        }
        if by_dst.is_empty() {
            self.0.remove(&claim.flow.src);
        }
    }
}
