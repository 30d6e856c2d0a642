//! The endpoints of generated requests.

use std::collections::HashSet;
use std::net::{IpAddr, Ipv4Addr};

use cxp_topology::{BadValue, Endpoint, Topology};
use fastrand::Rng;
use ipnet::IpNet;
use prefix_trie::joint::JointPrefixMap;

use crate::analysis::Weighted;
use crate::prefixes::owned;

/// Pairs of addresses, drawn evenly from the IPv4 space that has access, as in the paper. No pair comes
/// twice, since it would claim the same flow. Without such space, pairs of exchanges.
pub fn draw_endpoints(
    topology: &Topology,
    count: usize,
    rng: &mut Rng,
) -> Result<Vec<[Endpoint; 2]>, BadValue> {
    let prefixes: JointPrefixMap<IpNet, ()> =
        topology.access_after(None).map(|access| (access.prefix, ())).collect();
    let space = owned(&prefixes);
    let exchanges = topology.exchanges().collect::<Vec<_>>();
    let weights = Weighted::new(space.iter().map(|(.., addresses)| *addresses as f64));
    let mut draw = || match weights.draw(rng).map(|at| space[at].0) {
        Some(prefix @ IpNet::V4(range)) => {
            let first = range.network().to_bits();
            let last = range.broadcast().to_bits();
            let mut addresses =
                std::iter::repeat_with(|| IpAddr::from(Ipv4Addr::from_bits(rng.u32(first..=last))));
            addresses
                .find(|&at| prefixes.get_lpm(&at.into()).is_some_and(|it| it.0 == prefix))
                .map(Endpoint::Address)
        }
        _ => rng.choice(&exchanges).map(|exchange| Endpoint::Exchange(exchange.id.clone())),
    };
    let mut seen = HashSet::new();
    let pairs = (0..100 * count + 100).filter_map(|_| Some([draw()?, draw()?]));
    let pairs: Vec<_> = pairs
        .filter(|pair| pair[0] != pair[1] && (space.is_empty() || seen.insert(pair.clone())))
        .take(count)
        .collect();
    let too_few = || {
        BadValue::new(format!("the scenario has too few endpoints for {count} different requests"))
    };
    (pairs.len() == count).then_some(pairs).ok_or_else(too_few)
}
