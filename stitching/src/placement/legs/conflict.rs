//! What legs may share, and where they share more.

use std::collections::{BTreeMap, BTreeSet};

use cxp_topology::{Bandwidth, IxpKey, PathletKey};

use super::{Node, Resource, Search};
use crate::placement::Layout;
use crate::{Path, effort};

/// One more leg on a resource than it has room for.
pub(super) struct Conflict {
    pub resource: Resource,
    /// Indexes into the node.
    pub legs: Vec<usize>,
}

impl Search<'_> {
    /// What a path uses, with each pathlet by itself. A resource may come more than once.
    pub(super) fn resources_of(&self, path: &Path) -> impl Iterator<Item = Resource> {
        path.pathlets.iter().enumerate().flat_map(|(hop, &key)| {
            effort::spend(10);
            let groups = self.network.risk_groups(key).iter().cloned().map(Resource::RiskGroup);
            let isp = self.diversity.isps.then(|| Resource::Isp(self.network.asn(key)));
            let is_transit = self.diversity.exchanges && hop > 0;
            let transit =
                is_transit.then(|| Resource::Transit(IxpKey::new(self.network.ends(key).0)));
            groups.chain(isp).chain(transit).chain([Resource::Pathlets(vec![key])])
        })
    }

    /// What no new leg of a direction can use.
    pub(super) fn taken_from(&self, direction: usize) -> Vec<Resource> {
        let kept = &self.service.directions[direction].kept;
        let mut taken: Vec<_> = kept.iter().flat_map(|path| self.resources_of(path)).collect();
        taken.extend(self.service.apart.iter().cloned());
        if let [forward, back] = &self.service.directions[..] {
            let other = if direction == 0 { back } else { forward };
            let kept = other.kept.iter().flat_map(|path| &path.pathlets);
            let used = other.occupied.iter().map(|(key, _)| key).chain(kept);
            let full = used.filter(|key| !self.has_room(**key, [direction == 0, direction == 1]));
            taken.push(Resource::Pathlets(full.copied().collect()));
        }
        taken
    }

    /// Whether a pathlet holds what the directions have on it, with a leg of those that are flagged.
    fn has_room(&self, key: PathletKey, has_new_leg: [bool; 2]) -> bool {
        let mut load = Bandwidth::ZERO;
        for (request, has_new_leg) in self.service.directions.iter().zip(has_new_leg) {
            let has_leg =
                has_new_leg || request.kept.iter().any(|path| path.pathlets.contains(&key));
            let leg = has_leg.then_some(request.demand.bandwidth);
            let occupied =
                request.occupied.iter().filter(|(on, _)| *on == key).map(|(_, rate)| *rate);
            load = load + occupied.chain(leg).max().unwrap_or_default();
        }
        self.network.free(key, self.service.directions[0].demand.window) >= load
    }

    pub(super) fn has_room_for_both(&self, key: PathletKey) -> bool {
        self.has_room(key, [true, true])
    }

    pub(super) fn kept_legs_go_together(&self) -> bool {
        self.service.directions.iter().all(|request| {
            let mut used = BTreeSet::new();
            request.kept.iter().all(|path| {
                let own: BTreeSet<_> = self.resources_of(path).collect();
                own.into_iter().all(|resource| used.insert(resource))
                    && path.pathlets.iter().all(|key| self.has_room(*key, [false, false]))
            })
        })
    }

    /// The pathlets that could stand in for one, itself included, in the order of their keys.
    fn equals(&self, key: PathletKey) -> Vec<PathletKey> {
        let (from, to) = self.network.ends(key);
        let latency = self.network.latency(key).micros() as i32;
        let traits = |key: PathletKey| {
            let usable = self.service.directions.iter().zip(&self.taken).map(|(request, taken)| {
                let avoid = &request.demand.avoid;
                effort::spend(1 + (avoid.len() + taken.len()) / 8);
                let is_taken = |resource: &Resource| matches!(resource, Resource::Pathlets(keys) if keys.contains(&key));
                self.network.free(key, request.demand.window) >= request.demand.bandwidth
                    && self.network.carries(key, avoid.mtu())
                    && !avoid.pathlets.contains(&key)
                    && !avoid.isps.contains(&self.network.asn(key))
                    && !taken.contains(&Resource::Isp(self.network.asn(key)))
                    && !taken.iter().any(is_taken)
            });
            (
                usable.collect::<Vec<_>>(),
                self.network.price(key, self.service.bandwidth(), &self.service.agreed),
                self.network.risk_groups(key),
                self.diversity.isps.then(|| self.network.asn(key)),
                self.has_room_for_both(key),
            )
        };
        let lanes = self.network.bundle(from, to).within(latency).iter().rev();
        let as_fast = lanes.take_while(|lane| lane.latency == latency).map(|lane| lane.key);
        let own = traits(key);
        let mut equals: Vec<_> =
            as_fast.filter(|other| *other == key || traits(*other) == own).collect();
        effort::spend(10 * equals.len());
        equals.sort_unstable();
        equals
    }

    /// Risk groups, ISPs and exchanges come before pathlets, since keeping off one of them rules out more.
    pub(super) fn conflict(&self, node: &Node) -> Option<Conflict> {
        let mut users = BTreeMap::<Resource, Vec<usize>>::new();
        let mut equals = BTreeMap::new();
        for (index, leg) in node.iter().enumerate() {
            for mut resource in self.resources_of(&leg.path) {
                if let Resource::Pathlets(keys) = &mut resource {
                    *keys =
                        equals.entry(keys[0]).or_insert_with_key(|key| self.equals(*key)).clone();
                }
                let legs = users.entry(resource).or_default();
                if legs.last() != Some(&index) {
                    legs.push(index);
                }
            }
        }
        users.into_iter().find_map(|(resource, legs)| {
            let (room, is_for_both) = match &resource {
                Resource::Pathlets(keys) => (keys.len(), self.has_room_for_both(keys[0])),
                _ => (1, true),
            };
            let compete = |a: &usize, b: &usize| {
                !is_for_both || node[*a].constraints.direction == node[*b].constraints.direction
            };
            let too_many = legs.chunk_by(compete).find(|rivals| rivals.len() > room)?;
            Some(Conflict { legs: too_many[..=room].into(), resource })
        })
    }

    /// Moves legs that are on one pathlet apart, onto its equals. The layout must have no conflict.
    pub(super) fn spread_over_equals(&self, mut layout: Layout) -> Layout {
        let mut used = BTreeSet::new();
        for (direction, paths) in layout.iter_mut().enumerate() {
            for key in paths.iter_mut().flat_map(|path| &mut path.pathlets) {
                let user = if self.has_room_for_both(*key) { direction } else { 0 };
                if !used.insert((user, *key)) {
                    let free =
                        self.equals(*key).into_iter().find(|equal| used.insert((user, *equal)));
                    *key = free.unwrap_or(*key);
                }
            }
        }
        layout
    }
}
