//! Which exchanges to recruit first, to reach the most addresses.

use std::collections::{BTreeSet, BinaryHeap, HashMap};

use cxp_topology::{Asn, IxpId};

use crate::{AsGraph, Ixp, Membership, Prefixes};

#[derive(Clone, Debug)]
pub struct Recruit {
    pub ixp: IxpId,
    /// With all those before it.
    pub addresses: u64,
    /// Of all announced IPv4 addresses.
    pub share: f64,
}

/// Every exchange, each time the one that adds the most, or else has the most members.
/// With a graph, the members' direct customers count too.
pub fn recruit(
    membership: &Membership,
    prefixes: &Prefixes,
    customers: Option<&AsGraph>,
) -> Vec<Recruit> {
    let space = prefixes.space();
    let mut blocks_of = HashMap::<Asn, Vec<usize>>::new();
    for (block, (origins, _)) in space.iter().enumerate() {
        origins.iter().for_each(|&asn| blocks_of.entry(asn).or_default().push(block));
    }
    let reach = |ixp: &Ixp| -> BTreeSet<usize> {
        let behind = customers.into_iter().flat_map(|graph| {
            let members = ixp.members.keys().filter_map(|&asn| graph.node(asn));
            members.flat_map(|node| graph.customers(node)).map(|&node| graph.asn(node))
        });
        ixp.members
            .keys()
            .copied()
            .chain(behind)
            .filter_map(|asn| blocks_of.get(&asn))
            .flatten()
            .copied()
            .collect()
    };
    let ixps: Vec<_> =
        membership.ixps.iter().rev().map(|(id, ixp)| (id, ixp.members.len(), reach(ixp))).collect();
    let mut left: Vec<_> = space.iter().map(|(_, addresses)| *addresses).collect();
    let total = left.iter().sum::<u64>().max(1);
    let mut addresses = 0;
    let mut order = Vec::new();
    // Gains only fall, so an exchange whose gain is still what it was is still the best.
    let mut queue: BinaryHeap<_> =
        ixps.iter().enumerate().map(|(at, ixp)| (u64::MAX, ixp.1, at)).collect();
    while let Some((known, members, at)) = queue.pop() {
        let (id, _, blocks) = &ixps[at];
        let gain = blocks.iter().map(|&block| left[block]).sum();
        if gain < known {
            queue.push((gain, members, at));
            continue;
        }
        blocks.iter().for_each(|&block| left[block] = 0);
        addresses += gain;
        order.push(Recruit {
            ixp: (*id).clone(),
            addresses,
            share: addresses as f64 / total as f64,
        });
    }
    order
}
