//! The legs of a two-way or protected service, searched together.
//!
//! This is conflict-based search (Sharon et al., 2015). Each leg first takes its best path alone.
//! Where legs then share what they must not, one of them has to keep off it, and each choice of
//! that leg is a branch. So the search branches only on what really conflicts, and the sum of the
//! legs' costs bounds all that lies below a node. Equal parallel pathlets count as one resource with
//! room for several legs, and legs with equal constraints as one choice.

mod conflict;

use std::collections::BTreeMap;
use std::rc::Rc;

use cxp_topology::{Diversity, Money, PathletKey};

use super::path::{best_path_below, cost_of};
use super::{Cost, Layout, Objective, Resource, Service, plus};
use crate::disjoint::max_disjoint_paths;
use crate::view::View;
use crate::{Network, Path, effort};

/// What a leg must keep to, besides its direction's demand.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Constraints {
    direction: usize,
    /// Indexes into the demand's sources and sinks.
    source: Option<usize>,
    sink: Option<usize>,
    /// In order.
    banned: Vec<Resource>,
    max_price: Option<Money>,
}

impl Constraints {
    fn ban(&mut self, resource: Resource) {
        if let Err(index) = self.banned.binary_search(&resource) {
            self.banned.insert(index, resource);
        }
    }
}

/// A leg on its best path under its constraints.
struct Leg {
    constraints: Constraints,
    path: Path,
    price: Money,
    cost: Cost,
}

/// What a search for one leg has shown.
enum Solved {
    Best(Rc<Leg>),
    /// No path costs less than this.
    NoneBelow(Cost),
}

type Node = Vec<Rc<Leg>>;

fn cost(node: &Node) -> Cost {
    node.iter().map(|leg| leg.cost).sum()
}

struct Search<'a> {
    network: &'a Network,
    service: &'a Service,
    diversity: Diversity,
    /// For each direction, what the service keeps apart from, what its kept legs use, and the pathlets that the other leaves no room on.
    taken: Vec<Vec<Resource>>,
    kept_price: Money,
    solved: BTreeMap<Constraints, Solved>,
    best: Option<(Cost, Layout)>,
}

/// `None` proves that there is no layout, unless the effort is spent.
pub(crate) fn search(network: &Network, service: &Service, diversity: Diversity) -> Option<Layout> {
    let mut search = Search::new(network, service, diversity);
    let root = search.root()?;
    let mut open = vec![root.clone()];
    if service.max_price.is_some() && service.objective != Objective::CHEAPEST {
        // The cheapest layout shows whether any is affordable.
        let cheapest = Service { objective: Objective::CHEAPEST, ..service.clone() };
        search.consider(self::search(network, &cheapest, diversity)?);
    } else if let Some(layout) = search.one_after_another(&root) {
        search.consider(layout);
    } else if !search.has_enough_pathlets(&root) {
        return None;
    }
    while search.best.is_none() && search.visit(&mut open) {}
    effort::within(service.objective.polishing_steps(), || while search.visit(&mut open) {});
    search.best.map(|(_, layout)| layout)
}

/// Whether the kept legs are disjoint, and fit together.
pub(super) fn kept_go_together(network: &Network, service: &Service, diversity: Diversity) -> bool {
    service.directions.iter().all(|request| request.kept.is_empty())
        || Search::new(network, service, diversity).kept_legs_go_together()
}

impl<'a> Search<'a> {
    fn new(network: &'a Network, service: &'a Service, diversity: Diversity) -> Self {
        let kept_price = service.price(network, &Vec::new());
        let solved = BTreeMap::new();
        let mut search =
            Self { network, service, diversity, taken: Vec::new(), kept_price, solved, best: None };
        search.taken =
            (0..service.directions.len()).map(|index| search.taken_from(index)).collect();
        search
    }

    fn root(&mut self) -> Option<Node> {
        if !self.service.can_afford(self.kept_price) {
            return None;
        }
        let left = |limit: Money| Money::from_micros(limit.micros() - self.kept_price.micros());
        let max_price = self.service.max_price.map(left);
        let mut root = Node::new();
        for (direction, request) in self.service.directions.iter().enumerate() {
            for _ in 0..request.wanted {
                root.push(self.solve(Constraints {
                    direction,
                    max_price,
                    ..Constraints::default()
                })?);
            }
        }
        Some(root)
    }

    /// Runs a search on the network as a leg with these constraints may use it.
    fn with_view<T>(&self, constraints: &Constraints, work: impl FnOnce(&View<'_>) -> T) -> T {
        let request = &self.service.directions[constraints.direction];
        let mut demand = request.demand.clone();
        let ends = request.kept.first();
        if let Some(gate) =
            ends.map(|kept| kept.ingress).or(constraints.source.map(|at| demand.sources[at]))
        {
            demand.sources = vec![gate];
        }
        if let Some(gate) =
            ends.map(|kept| kept.egress).or(constraints.sink.map(|at| demand.sinks[at]))
        {
            demand.sinks = vec![gate];
        }
        let mut pathlets = Vec::<PathletKey>::new();
        // A leg's own access ISPs are not in question, so the others' are barred as carriers only.
        let mut carriers = Vec::new();
        for resource in constraints.banned.iter().chain(&self.taken[constraints.direction]) {
            match resource {
                Resource::RiskGroup(group) => pathlets.extend(self.network.members_of(group)),
                Resource::Isp(asn) => carriers.push(*asn),
                Resource::Transit(exchange) => demand.avoid.exchanges.push(*exchange),
                Resource::Pathlets(keys) => pathlets.extend(keys),
            }
        }
        let mut view = self.service.view(self.network, &demand);
        view.set_aside(&pathlets);
        view.barred_carriers = carriers;
        work(&view)
    }

    fn solve(&mut self, constraints: Constraints) -> Option<Rc<Leg>> {
        self.solve_below(constraints, Cost::MAX)
    }

    /// May return `None` for a leg that would cost `ceiling` or more.
    fn solve_below(&mut self, constraints: Constraints, ceiling: Cost) -> Option<Rc<Leg>> {
        effort::spend(20 + 10 * constraints.banned.len());
        match self.solved.get(&constraints) {
            Some(Solved::Best(leg)) => return Some(leg.clone()),
            Some(Solved::NoneBelow(floor)) if ceiling <= *floor => return None,
            _ => {}
        }
        let objective = self.service.objective;
        let leg = self.with_view(&constraints, |view| {
            let path = best_path_below(view, objective, constraints.max_price, ceiling)?;
            let price = view.price_of(&path);
            let cost = cost_of(view, objective, &path);
            Some(Rc::new(Leg { constraints: constraints.clone(), path, price, cost }))
        });
        self.solved
            .insert(constraints, leg.clone().map_or(Solved::NoneBelow(ceiling), Solved::Best));
        leg
    }

    /// What so many legs like this one must each cost less than, for the node to beat the best layout.
    fn ceiling(&self, node: &Node, leg: &Leg, count: usize) -> Cost {
        let Some((best, _)) = self.best else { return Cost::MAX };
        leg.cost + best.saturating_sub(cost(node)).div_ceil(count as Cost)
    }

    /// A quick first layout: each leg in turn keeps off all that those before it use.
    fn one_after_another(&mut self, root: &Node) -> Option<Layout> {
        let mut node = Node::new();
        for alone in root {
            let mut constraints = alone.constraints.clone();
            let demand = &self.service.directions[constraints.direction].demand;
            for earlier in &node {
                if earlier.constraints.direction == constraints.direction {
                    constraints.source =
                        demand.sources.iter().position(|gate| *gate == earlier.path.ingress);
                    constraints.sink =
                        demand.sinks.iter().position(|gate| *gate == earlier.path.egress);
                    self.resources_of(&earlier.path).for_each(|resource| constraints.ban(resource));
                } else {
                    let full =
                        earlier.path.pathlets.iter().filter(|key| !self.has_room_for_both(**key));
                    full.for_each(|key| constraints.ban(Resource::Pathlets(vec![*key])));
                }
            }
            node.push(self.solve(constraints)?);
        }
        self.service.can_afford(self.price(&node)).then(|| self.layout(&node))
    }

    /// Whether a maximum flow leaves any hope.
    fn has_enough_pathlets(&self, root: &Node) -> bool {
        self.service.directions.iter().enumerate().all(|(index, request)| {
            let leg = root.iter().find(|leg| leg.constraints.direction == index);
            let Some(leg) = leg else { return true };
            request.wanted <= 1
                || self.with_view(&leg.constraints, |view| max_disjoint_paths(view, request.wanted))
                    >= request.wanted
        })
    }

    /// Takes one node off the stack, and says whether to go on.
    fn visit(&mut self, open: &mut Vec<Node>) -> bool {
        let Some(node) = open.pop() else { return false };
        if effort::is_spent() {
            return false;
        }
        effort::spend(20 * node.len());
        let is_beaten = self.best.as_ref().is_some_and(|(best, _)| cost(&node) >= *best);
        let is_affordable = self.service.can_afford(self.price(&node));
        if is_beaten || (!is_affordable && self.service.objective == Objective::CHEAPEST) {
            return true;
        }
        let mut children = if let Some(children) = self.fix_an_end(&node) {
            children
        } else if let Some(conflict) = self.conflict(&node) {
            self.branch(&node, &conflict.legs, |leg| {
                let mut constraints = leg.constraints.clone();
                constraints.ban(conflict.resource.clone());
                Some(constraints)
            })
        } else if !is_affordable {
            // Some leg must become cheaper.
            self.branch(&node, &(0..node.len()).collect::<Vec<_>>(), |leg| {
                let max_price = Some(Money::from_micros(leg.price.micros().checked_sub(1)?));
                Some(Constraints { max_price, ..leg.constraints.clone() })
            })
        } else {
            let layout = self.spread_over_equals(self.layout(&node));
            self.consider(layout);
            Vec::new()
        };
        children.sort_by_key(cost);
        open.extend(children.into_iter().rev());
        true
    }

    /// A child for each of these legs that has a path under tighter constraints.
    fn branch(
        &mut self,
        node: &Node,
        legs: &[usize],
        tighten: impl Fn(&Leg) -> Option<Constraints>,
    ) -> Vec<Node> {
        let mut children = Vec::new();
        for (position, &index) in legs.iter().enumerate() {
            let is_repeat =
                legs[..position].iter().any(|other| Rc::ptr_eq(&node[*other], &node[index]));
            let ceiling = self.ceiling(node, &node[index], 1);
            if !is_repeat
                && let Some(leg) =
                    tighten(&node[index]).and_then(|tighter| self.solve_below(tighter, ceiling))
            {
                let mut child = node.clone();
                child[index] = leg;
                children.push(child);
            }
        }
        children
    }

    /// The legs of a direction share their ends. While one is open, each gate for it is a child.
    fn fix_an_end(&mut self, node: &Node) -> Option<Vec<Node>> {
        let (direction, is_source, gates) = node.iter().find_map(|leg| {
            let Constraints { direction, source, sink, .. } = leg.constraints;
            let request = &self.service.directions[direction];
            let ends = [
                (true, source, request.demand.sources.len()),
                (false, sink, request.demand.sinks.len()),
            ];
            let (is_source, _, gates) =
                ends.into_iter().find(|(_, chosen, gates)| chosen.is_none() && *gates > 1)?;
            (request.wanted > 1 && request.kept.is_empty()).then_some((direction, is_source, gates))
        })?;
        let mut child = |gate| {
            let fix = |leg: &Rc<Leg>| {
                let mut constraints = leg.constraints.clone();
                if constraints.direction == direction {
                    *(if is_source { &mut constraints.source } else { &mut constraints.sink }) =
                        Some(gate);
                }
                let twins = node.iter().filter(|other| Rc::ptr_eq(other, leg)).count();
                self.solve_below(constraints, self.ceiling(node, leg, twins))
            };
            node.iter().map(fix).collect::<Option<Node>>()
        };
        Some((0..gates).filter_map(&mut child).collect())
    }

    fn price(&self, node: &Node) -> Money {
        plus(self.kept_price, node.iter().map(|leg| leg.price).sum())
    }

    fn layout(&self, node: &Node) -> Layout {
        let mut layout = vec![Vec::new(); self.service.directions.len()];
        for leg in node {
            layout[leg.constraints.direction].push(leg.path.clone());
        }
        layout
    }

    /// Keeps a valid layout if it is the best so far.
    fn consider(&mut self, layout: Layout) {
        let mut cost = 0;
        for (request, paths) in self.service.directions.iter().zip(&layout) {
            let view = self.service.view(self.network, &request.demand);
            cost +=
                paths.iter().map(|path| cost_of(&view, self.service.objective, path)).sum::<Cost>();
        }
        if self.best.as_ref().is_none_or(|(best, _)| cost < *best) {
            self.best = Some((cost, layout));
        }
    }
}
