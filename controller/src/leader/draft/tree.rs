//! Decisions about multicast trees. Each need is one receiver.

use cxp_engine::state::{Booking, Leg, Reservation, Slot, State, crediting};
use cxp_engine::stored::Placement;
use cxp_stitching::{Demand, Path, graft, plant};
use cxp_topology::{Gate, Latency, PathRequest, PathletKey};

use super::Draft;
use crate::leader::need::Need;

/// What a standing tree offers to new legs.
#[derive(Default)]
struct Stock {
    ingress: Option<Gate>,
    /// Each booked leg, as far as it meets the new terms.
    trunks: Vec<Vec<PathletKey>>,
    held: Vec<Booking>,
    /// Some receivers are not in question, so the ingress must stay.
    is_rooted: bool,
}

fn follows(trunks: &[Vec<PathletKey>], way: &[PathletKey]) -> bool {
    trunks.iter().any(|trunk| trunk.starts_with(way))
}

impl Draft<'_> {
    /// Books a leg for every need, or says which found none. A repair takes those that it can get.
    pub(super) fn try_tree(
        &mut self,
        request: &PathRequest,
        needs: &[Need],
    ) -> Result<Vec<Placement>, usize> {
        let strict: Vec<_> = needs.iter().map(|need| need.demand.clone()).collect();
        let lenient: Vec<_> =
            needs.iter().flat_map(|need| need.demands().last().cloned()).collect();
        let is_repair = needs.iter().any(|need| need.is_repair);
        self.grow(request, needs, &strict, false).or_else(|stuck| {
            match is_repair || lenient != strict {
                true => self.grow(request, needs, &lenient, is_repair),
                false => Err(stuck),
            }
        })
    }

    fn grow(
        &mut self,
        request: &PathRequest,
        needs: &[Need],
        demands: &[Demand],
        takes_some: bool,
    ) -> Result<Vec<Placement>, usize> {
        let Some(terms) = demands.first() else { return Ok(Vec::new()) };
        let stock = self.stock(request, needs, terms);
        let mut stuck = 0;
        if let Some(ingress) = stock.ingress {
            match self.extend(request, needs, demands, (&stock, ingress), takes_some) {
                Err(index) if !stock.is_rooted => stuck = index,
                grown => return grown,
            }
        }
        if stock.is_rooted {
            return Err(stuck);
        }
        let tree = match plant(self.state.network(), demands) {
            Err(_) if takes_some => {
                let fresh = Stock::default();
                let mut gates = terms.sources.iter();
                return gates
                    .find_map(|&gate| {
                        self.extend(request, needs, demands, (&fresh, gate), true).ok()
                    })
                    .ok_or(stuck);
            }
            tree => tree?,
        };
        let mut booked = Vec::new();
        let legs = needs.iter().zip(&tree);
        Ok(legs
            .map(|(need, path)| self.book_leg(request, need, path, &stock, &mut booked))
            .collect())
    }

    /// Leaves each receiver where it is if it can, and grafts the others on.
    fn extend(
        &mut self,
        request: &PathRequest,
        needs: &[Need],
        demands: &[Demand],
        (stock, ingress): (&Stock, Gate),
        takes_some: bool,
    ) -> Result<Vec<Placement>, usize> {
        let (mark, mut placements) = (self.mark(), Vec::new());
        let (mut trunks, mut booked) = (stock.trunks.clone(), Vec::new());
        for (index, (need, demand)) in needs.iter().zip(demands).enumerate() {
            let network = self.state.network();
            let still_does = |path: &Path| {
                path.ingress == ingress
                    && follows(&trunks, &path.pathlets)
                    && path.latency(network) <= demand.max_latency
                    && Path { pathlets: Vec::new(), ..path.clone() }.suits(network, demand)
            };
            let present = need.openings.first().and_then(|opening| opening.present.clone());
            match present.filter(still_does).or_else(|| graft(network, demand, ingress, &trunks)) {
                Some(path) => {
                    placements.push(self.book_leg(request, need, &path, stock, &mut booked));
                    trunks.push(path.pathlets);
                }
                None if takes_some => {}
                None => {
                    self.undo(mark);
                    return Err(index);
                }
            }
        }
        if placements.is_empty() { Err(0) } else { Ok(placements) }
    }

    /// Books the part of a path that no earlier leg of this decision has booked.
    fn book_leg(
        &mut self,
        request: &PathRequest,
        need: &Need,
        path: &Path,
        stock: &Stock,
        booked: &mut Vec<Vec<PathletKey>>,
    ) -> Placement {
        for (hop, &key) in path.pathlets.iter().enumerate() {
            let way = &path.pathlets[..=hop];
            if !follows(booked, way) {
                let credit = if follows(&stock.trunks, way) { &stock.held[..] } else { &[] };
                self.book_beyond(key, &need.demand, credit);
            }
        }
        booked.push(path.pathlets.clone());
        let slot = Slot { direction: need.direction, index: 0 };
        self.state.offers().route_of(path, request, need.direction).placement(slot)
    }

    fn stock(&mut self, request: &PathRequest, needs: &[Need], terms: &Demand) -> Stock {
        self.experiment(|state, network| {
            let Some(tree) = needs.first().and_then(|need| state.reservation(need.tree?)) else {
                return Stock::default();
            };
            let stays = |leg: &&Leg| {
                let direction = leg.slot.direction;
                direction.receiver(request).is_some()
                    && needs.iter().all(|it| it.direction != direction)
            };
            let is_rooted = tree.targets().any(|leg| stays(&leg));
            let root = tree.targets().next().or(tree.legs.last());
            let ingress =
                root.and_then(|leg| state.offers().gate_of(&leg.route.ingress, &terms.sources));
            let held = state.bookings(tree.widest(|_| true));
            let trunks = ingress.map(|gate| {
                crediting(network, &held, |network| {
                    let suits = |&key: &PathletKey| {
                        Path { ingress: gate, pathlets: vec![key], egress: gate }
                            .suits(network, &Demand { max_latency: Latency::MAX, ..terms.clone() })
                    };
                    let ways = booked_ways(state, tree, gate);
                    ways.map(|way| way.into_iter().take_while(suits).collect()).collect()
                })
            });
            Stock { ingress, trunks: trunks.unwrap_or_default(), held, is_rooted }
        })
    }
}

fn booked_ways<'a>(
    state: &'a State,
    tree: &'a Reservation,
    ingress: Gate,
) -> impl Iterator<Item = Vec<PathletKey>> + 'a {
    let start = &state.topology()[ingress.ixp].id;
    let legs =
        tree.legs.iter().filter(move |leg| leg.is_booked() && leg.route.ingress.ixp == *start);
    legs.map(|leg| {
        leg.route.pathlets.iter().map_while(|hop| state.topology().pathlet_key(&hop.id)).collect()
    })
}
