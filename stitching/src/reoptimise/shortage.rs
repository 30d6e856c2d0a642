//! Where one new pathlet would serve a member that waits.

use cxp_topology::{Gate, IxpKey, Latency};

use super::board::Board;
use super::market::Market;
use super::{Goal, Member, WarmStart};
use crate::{Demand, Network, Path, Sampler, effort};

const MAX_GATES: usize = 8;

/// A new pathlet that would complete a path for a member, with all else that the path needs free now.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Shortage {
    pub member: usize,
    pub direction: usize,
    pub from: IxpKey,
    pub to: IxpKey,
    pub max_latency: Latency,
    /// What the member would have to displace at the tolls, in members, up to 1. At 0 there is room for
    /// it if others move. At 1 there is none, or no path at all.
    pub scarcity: f64,
}

/// The shortages of the members that lack [`Goal::Admit`]. Each may have several, of which one would do
/// for each of its directions.
pub fn shortages(network: Network, members: &[Member], warm: &WarmStart) -> Vec<Shortage> {
    let board = Board::live(network, members, 0);
    let mut market = Market::new(&board, Goal::Admit, &warm.0[Goal::Admit as usize]);
    effort::within(effort::left() / 4 * 3, || market.settle(&board));
    let mut shortages = Vec::new();
    for bidder in market.bidders.iter().filter(|bidder| bidder.outside.is_finite()) {
        let member = bidder.member;
        let scarcity = market.least_cost(bidder).min(1.0);
        for (direction, request) in members[member].service.directions.iter().enumerate() {
            let demand = &request.demand;
            // Another direction is to blame, or the price.
            if request.wanted == 1 && Sampler::default().find(&board.network, demand).is_some() {
                continue;
            }
            let paths = bidder.columns.iter().flat_map(|(_, column)| &column.layout[direction]);
            let hops = paths.filter_map(|path| only_full_hop(&board.network, demand, path));
            for (from, to, max_latency) in direct_hops(demand).chain(hops) {
                shortages.push(Shortage { member, direction, from, to, max_latency, scarcity });
            }
        }
    }
    shortages
}

/// From each of the nearest exchanges of the source to each of the destination's.
fn direct_hops(demand: &Demand) -> impl Iterator<Item = (IxpKey, IxpKey, Latency)> {
    let [sources, sinks] = [&demand.sources, &demand.sinks].map(|gates| {
        let mut gates: Vec<_> =
            gates.iter().filter(|gate| demand.avoid.allows(gate)).copied().collect();
        gates.sort_by_key(|gate| gate.latency);
        gates.truncate(MAX_GATES);
        gates
    });
    let hop = |source: Gate, sink: Gate| {
        (source.ixp, sink.ixp, minus(demand.max_latency, source.latency + sink.latency))
    };
    let hops = sources
        .into_iter()
        .flat_map(move |source| sinks.clone().into_iter().map(move |sink| hop(source, sink)));
    hops.filter(|(from, to, _)| from != to)
}

fn minus(a: Latency, b: Latency) -> Latency {
    Latency::from_micros(a.micros().saturating_sub(b.micros()))
}

/// If just one pathlet of a path lacks room: its ends, and how slow one in its place may be.
fn only_full_hop(
    network: &Network,
    demand: &Demand,
    path: &Path,
) -> Option<(IxpKey, IxpKey, Latency)> {
    let mut full =
        path.pathlets.iter().filter(|key| network.free(**key, demand.window) < demand.bandwidth);
    let key = *full.next()?;
    let (from, to) = network.ends(key);
    let slack = minus(demand.max_latency, path.latency(network));
    full.next()
        .is_none()
        .then(|| (IxpKey::new(from), IxpKey::new(to), network.latency(key) + slack))
}
