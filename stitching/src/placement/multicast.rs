//! The best multicast tree. A new one with few receivers is found exactly, by [`subsets`]. Otherwise
//! grafting gives a good one quickly, and branch and bound then improves it.

use cxp_topology::{Gate, Latency, Money, PathletKey};

use super::path::best_path;
use super::{Cost, Layout, LegRequest, Objective, Service, plus, subsets};
use crate::guide::Guide;
use crate::network::Micros;
use crate::tree::{fastest_tree, graft_by};
use crate::view::{View, micros};
use crate::{Network, Path, Shortfall, effort};

/// The most hops, over all receivers, that branch and bound follows. It bounds the recursion.
const MAX_DEPTH: usize = 400;

/// The most that the search over sets of receivers may take.
const EXACT_STEPS: u64 = 4_000_000;

/// One copy of the packets on a pathlet, and the copy that it comes from.
type Link = (Option<usize>, PathletKey);

/// The copies that some paths from one ingress make.
#[derive(Clone, Default)]
struct Links(Vec<Link>);

impl Links {
    fn find(&self, link: Link) -> Option<usize> {
        effort::spend(1 + self.0.len() / 8);
        self.0.iter().position(|known| *known == link)
    }

    fn add(&mut self, path: &Path) {
        let mut parent = None;
        for &key in &path.pathlets {
            parent = Some(self.find((parent, key)).unwrap_or_else(|| {
                self.0.push((parent, key));
                self.0.len() - 1
            }));
        }
    }

    fn keys(&self) -> impl Iterator<Item = PathletKey> {
        self.0.iter().map(|(_, key)| *key)
    }

    /// Whether a pathlet has room for the copies on it, and this many more.
    fn fit(&self, view: &View<'_>, key: PathletKey, more: u64) -> bool {
        effort::spend(1 + self.0.len() / 8);
        let copies = self.keys().filter(|on| *on == key).count() as u64 + more;
        view.network.free(key, view.demand.window).kbps() >= copies * view.demand.bandwidth.kbps()
    }
}

pub(super) fn crossings<'a>(paths: impl Iterator<Item = &'a Path>) -> Vec<PathletKey> {
    let mut links = Links::default();
    paths.for_each(|path| links.add(path));
    links.keys().collect()
}

struct Search<'a> {
    service: &'a Service,
    /// For each receiver.
    views: Vec<View<'a>>,
    /// The receivers that want a leg.
    wanting: Vec<usize>,
    trunk: Links,
    best: Option<(Cost, Layout)>,
}

pub(super) fn search(network: &Network, service: &Service) -> Result<Layout, Shortfall> {
    let mut search = Search::new(network, service).ok_or(Shortfall::Proved)?;
    if subsets::suits(service) {
        // If this does not end, or its tree is too dear, grafting must still have steps left.
        let steps = EXACT_STEPS.min(effort::left() / 2);
        let exact = effort::within(steps, || subsets::best_tree(&search.views, service.objective));
        if !exact.was_cut_short {
            search.consider(exact.result.ok_or(Shortfall::Proved)?);
        }
        if let Some((_, layout)) = search.best {
            return Ok(layout);
        }
    }
    let mut hopeful = Vec::new();
    for ingress in search.ingresses() {
        if let Some(order) = search.seed(ingress) {
            hopeful.push((ingress, order));
        }
    }
    // One receiver's best graft is the best tree.
    let is_settled = search.wanting.len() <= 1 && service.objective == Objective::CHEAPEST;
    let steps = if search.best.is_some() { service.objective.polishing_steps() } else { u64::MAX };
    let mut is_exhaustive = true;
    if !is_settled {
        for (ingress, order) in hopeful.iter() {
            let share = steps / hopeful.len() as u64;
            is_exhaustive &=
                effort::within(share, || Enumeration::run(&mut search, *ingress, order)).result;
        }
    }
    match search.best {
        Some((_, layout)) => Ok(layout),
        None if is_exhaustive => Err(Shortfall::after_search()),
        None => Err(Shortfall::GaveUp),
    }
}

/// Legs for as many receivers as grafting reaches from one ingress.
pub(super) fn search_some(network: &Network, service: &Service) -> Layout {
    let Some(search) = Search::new(network, service) else { return Layout::new() };
    let layouts = search
        .ingresses()
        .into_iter()
        .map(|ingress| search.graft_all(ingress, &search.wanting, service.objective));
    layouts.rev().max_by_key(|layout| layout.iter().flatten().count()).unwrap_or_default()
}

impl<'a> Search<'a> {
    /// `None` if the kept legs do not fit.
    fn new(network: &'a Network, service: &'a Service) -> Option<Self> {
        let requests = &service.directions;
        let views: Vec<_> = requests.iter().map(|it| service.view(network, &it.demand)).collect();
        let wanting = (0..requests.len()).filter(|index| requests[*index].wanted > 0).collect();
        let mut trunk = Links::default();
        requests.iter().flat_map(|request| &request.kept).for_each(|path| trunk.add(path));
        let view = views.first()?;
        let fits = trunk.keys().all(|key| trunk.fit(view, key, 0));
        fits.then_some(Self { service, views, wanting, trunk, best: None })
    }

    fn kept(&self) -> impl Iterator<Item = &'a Path> + use<'a> {
        self.service.directions.iter().flat_map(|request| &request.kept)
    }

    fn ingresses(&self) -> Vec<Gate> {
        match self.kept().next() {
            Some(path) => vec![path.ingress],
            None => self.views[0].sources().copied().collect(),
        }
    }

    fn price(&self, links: &Links) -> Money {
        links.keys().map(|key| self.views[0].price(key)).sum()
    }

    /// Tries the quick ways to a tree from one ingress. Returns the receivers with the least slack
    /// first, or `None` if one of them cannot be reached at all.
    fn seed(&mut self, ingress: Gate) -> Option<Vec<usize>> {
        let network = self.views[0].network;
        let mut alone = Vec::new();
        if self.kept().next().is_none() {
            let demands: Vec<_> = self.views.iter().map(|view| view.demand.clone()).collect();
            alone = fastest_tree(network, &demands, ingress).ok()?;
            self.consider(alone.iter().map(|path| vec![path.clone()]).collect());
        } else {
            for &receiver in &self.wanting {
                alone.extend(
                    self.graft_all(ingress, &[receiver], Objective::CHEAPEST)[receiver].pop(),
                );
            }
        }
        if alone.len() < self.wanting.len() {
            return None;
        }
        let slack = |(receiver, path): (&usize, &Path)| {
            (self.views[*receiver].bound() - path.latency(network).micros() as Micros, *receiver)
        };
        let mut order: Vec<_> = self.wanting.iter().zip(&alone).map(slack).collect();
        order.sort_unstable();
        let order: Vec<_> = order.into_iter().map(|(_, receiver)| receiver).collect();
        self.consider(self.graft_all(ingress, &order, self.service.objective));
        if self.best.is_none() {
            self.consider(self.graft_all(ingress, &order, Objective::CHEAPEST));
        }
        Some(order)
    }

    /// Grafts the receivers on in this order, and passes over those that find no affordable way.
    fn graft_all(&self, ingress: Gate, order: &[usize], objective: Objective) -> Layout {
        let mut layout = vec![Vec::new(); self.views.len()];
        let mut links = self.trunk.clone();
        // A kept leg may cross what new ones must avoid.
        let is_allowed =
            |key: &PathletKey| !self.views[0].demand.avoid.bars(self.views[0].network, *key);
        let allowed_part =
            |path: &Path| path.pathlets.iter().copied().take_while(is_allowed).collect();
        let mut trunks: Vec<Vec<_>> = self.kept().map(allowed_part).collect();
        for &receiver in order.iter().take_while(|_| !effort::is_spent()) {
            let View { network, demand, .. } = self.views[receiver];
            let full: Vec<_> =
                links.keys().filter(|key| !links.fit(&self.views[0], *key, 1)).collect();
            let spent = self.price(&links).micros();
            let left = self
                .service
                .max_price
                .map(|limit| Money::from_micros(limit.micros().saturating_sub(spent)));
            let branch =
                graft_by(network, demand, ingress, &trunks, &self.service.agreed, |view| {
                    view.set_aside(&full);
                    best_path(view, objective, left)
                });
            if let Some(path) = branch {
                links.add(&path);
                trunks.push(path.pathlets.clone());
                layout[receiver].push(path);
            }
        }
        layout
    }

    /// Keeps a layout if it is whole, affordable, and the best so far.
    fn consider(&mut self, layout: Layout) {
        let is_served = |(request, paths): (&LegRequest, &Vec<Path>)| paths.len() == request.wanted;
        let mut links = self.trunk.clone();
        let mut cost = 0;
        for path in layout.iter().flatten() {
            links.add(path);
            cost += self.service.objective.cost(
                0,
                Money::default(),
                path.latency(self.views[0].network),
            );
        }
        let price = self.price(&links);
        cost += self.service.objective.cost(links.0.len(), price, Latency::ZERO);
        if self.service.directions.iter().zip(&layout).all(is_served)
            && self.service.can_afford(price)
            && self.best.as_ref().is_none_or(|(best, _)| cost < *best)
        {
            self.best = Some((cost, layout));
        }
    }
}

/// Tries every path for each receiver in turn, as far as the best tree so far leaves any hope.
struct Enumeration<'s, 'a> {
    search: &'s mut Search<'a>,
    ingress: Gate,
    order: &'s [usize],
    /// For the receivers reached so far, in that order.
    guides: Vec<Guide>,
    ways: Vec<Vec<PathletKey>>,
    links: Links,
    depth: usize,
    is_exhaustive: bool,
}

/// How far the tree has come.
#[derive(Clone, Copy)]
struct Tip {
    /// The present receiver's last link, the exchange where it ends, and the latency up to there.
    link: Option<usize>,
    at: usize,
    latency: Micros,
    /// Of the whole tree so far.
    price: Money,
    cost: Cost,
}

impl<'s, 'a> Enumeration<'s, 'a> {
    /// Says whether it has left nothing out, unless the effort is spent.
    fn run(search: &'s mut Search<'a>, ingress: Gate, order: &'s [usize]) -> bool {
        let links = search.trunk.clone();
        let price = search.price(&links);
        let cost = search.service.objective.cost(links.0.len(), price, Latency::ZERO);
        let mut enumeration = Self {
            search,
            ingress,
            order,
            guides: Vec::new(),
            ways: Vec::new(),
            links,
            depth: 0,
            is_exhaustive: true,
        };
        enumeration.next_receiver(price, cost);
        enumeration.is_exhaustive
    }

    fn next_receiver(&mut self, price: Money, cost: Cost) {
        let Some(&receiver) = self.order.get(self.ways.len()) else { return self.finish() };
        if self.guides.len() == self.ways.len() {
            self.guides.push(Guide::complete(&self.search.views[receiver]));
        }
        self.ways.push(Vec::new());
        let cost =
            cost + self.search.service.objective.cost(0, Money::default(), self.ingress.latency);
        self.extend(Tip {
            link: None,
            at: self.ingress.ixp.index(),
            latency: micros(&self.ingress),
            price,
            cost,
        });
        self.ways.pop();
    }

    fn finish(&mut self) {
        let mut layout = vec![Vec::new(); self.search.views.len()];
        for (&receiver, way) in self.order.iter().zip(&self.ways) {
            layout[receiver].extend(self.search.views[receiver].path(self.ingress, way.clone()));
        }
        self.search.consider(layout);
    }

    fn is_beaten(&self, cost: Cost) -> bool {
        self.search.best.as_ref().is_some_and(|(best, _)| cost >= *best)
    }

    /// The least that the later receivers' latencies add, as far as it is known.
    fn cost_ahead(&self) -> Cost {
        let later = &self.guides[self.ways.len()..];
        effort::spend(later.len() / 4);
        let fastest = |guide: &Guide| guide.remaining(usize::MAX)[self.ingress.ixp.index()];
        let objective = self.search.service.objective;
        later.iter().map(|it| objective.delay_cost(0, micros(&self.ingress) + fastest(it))).sum()
    }

    fn extend(&mut self, tip: Tip) {
        let service = self.search.service;
        let rest = self.guides[self.ways.len() - 1].remaining(usize::MAX)[tip.at];
        if self.is_beaten(tip.cost + service.objective.delay_cost(0, rest) + self.cost_ahead())
            || !service.can_afford(tip.price)
            || effort::is_spent()
        {
            return;
        }
        if self.depth == MAX_DEPTH {
            self.is_exhaustive = false;
            return;
        }
        self.depth += 1;
        let turn = self.ways.len() - 1;
        let view = &self.search.views[self.order[turn]];
        let network = view.network;
        let egress = view.sink_at(tip.at).filter(|gate| tip.latency + micros(gate) <= view.bound());
        let hops = self.hops_from(view, tip);
        if let Some(gate) = egress {
            self.next_receiver(
                tip.price,
                tip.cost + service.objective.cost(0, Money::default(), gate.latency),
            );
        }
        for (is_new, price, key) in hops {
            let link = self.links.find((tip.link, key)).unwrap_or(self.links.0.len());
            if is_new {
                self.links.0.push((tip.link, key));
            }
            self.ways[turn].push(key);
            let delay = network.latency(key);
            self.extend(Tip {
                link: Some(link),
                at: network.ends(key).1,
                latency: tip.latency + delay.micros() as Micros,
                price: plus(tip.price, price),
                cost: tip.cost + service.objective.cost(is_new.into(), price, delay),
            });
            self.ways[turn].pop();
            if is_new {
                self.links.0.pop();
            }
        }
        self.depth -= 1;
    }

    /// Each pathlet that the present receiver can go on over, whether that makes a new copy, and what
    /// it adds to the price. The tree's own links come first, and then the cheapest.
    fn hops_from(&self, view: &View<'_>, tip: Tip) -> Vec<(bool, Money, PathletKey)> {
        let turn = self.ways.len() - 1;
        let is_passed =
            |exchange| self.ways[turn].iter().any(|key| view.network.ends(*key).0 == exchange);
        let mut hops = Vec::new();
        let remaining = self.guides[turn].remaining(usize::MAX);
        effort::spend(remaining.len() / 4);
        let objective = self.search.service.objective;
        let so_far = tip.cost + self.cost_ahead();
        for (to, rest) in remaining.iter().enumerate() {
            let limit = view.bound() - tip.latency - rest;
            if view.matrix.get(tip.at, to) > limit || is_passed(to) {
                continue;
            }
            // Only the tree's own links are no new hop.
            let is_linked =
                self.links.0.iter().any(|(_, key)| view.network.ends(*key) == (tip.at, to));
            let is_hopeless = |latency: Micros| {
                self.is_beaten(so_far + objective.delay_cost((!is_linked).into(), latency + rest))
            };
            effort::spend(self.links.0.len() / 8);
            if is_hopeless(view.matrix.get(tip.at, to)) {
                continue;
            }
            for lane in view.lanes(tip.at, to, limit).take_while(|lane| !is_hopeless(lane.latency))
            {
                if self.links.find((tip.link, lane.key)).is_some() {
                    hops.push((false, Money::default(), lane.key));
                } else if self.links.fit(view, lane.key, 1) {
                    hops.push((true, view.price(lane.key), lane.key));
                }
            }
        }
        effort::spend(4 * hops.len());
        hops.sort_unstable();
        hops
    }
}
