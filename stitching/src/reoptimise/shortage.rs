//! Where one new pathlet would serve a member that waits.

use cxp_topology::{IxpKey, Latency};

use super::board::Board;
use super::market::Market;
use super::{Goal, Member, WarmStart};
use crate::{Network, Path, effort};

/// A new pathlet that would complete a path for a member, with all else that the path needs free now.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Shortage {
    pub member: usize,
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
        let mut add = |(from, to, max_latency): (IxpKey, IxpKey, Latency)| {
            if from != to && max_latency > Latency::ZERO {
                shortages.push(Shortage { member, from, to, max_latency, scarcity });
            }
        };
        for (index, direction) in members[member].service.directions.iter().enumerate() {
            let demand = &direction.demand;
            for source in demand.sources.iter().filter(|gate| demand.avoid.allows(gate)) {
                for sink in demand.sinks.iter().filter(|gate| demand.avoid.allows(gate)) {
                    let left = minus(demand.max_latency, source.latency + sink.latency);
                    add((source.ixp, sink.ixp, left));
                }
            }
            let paths = bidder.columns.iter().flat_map(|(_, column)| &column.layout[index]);
            paths.filter_map(|path| only_full_hop(&board.network, demand, path)).for_each(&mut add);
        }
    }
    shortages
}

fn minus(a: Latency, b: Latency) -> Latency {
    Latency::from_micros(a.micros().saturating_sub(b.micros()))
}

/// If just one pathlet of a path lacks room: its ends, and how slow one in its place may be.
fn only_full_hop(
    network: &Network,
    demand: &crate::Demand,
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
