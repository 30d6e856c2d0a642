//! Time per request of each other kind of service, with a controller's budget for one search.

use std::error::Error;
use std::time::Instant;

use cxp_stitching::placement::{AccessPrices, LegRequest, Objective, Service, Shape, place};
use cxp_stitching::{Demand, Network, Sampler, effort};
use cxp_topology::scenario::NamedRequest;
use cxp_topology::{Diversity, Money, Tariff, Topology};

const REQUESTS: usize = 2000;
const BUDGET_STEPS: u64 = 30_000_000;
const RECEIVERS: usize = 5;
const PRICED: Objective = Objective::Price { gamma: Money::from_micros(1_000_000) };
const PATHS: Shape = Shape::Paths(Diversity { isps: false, exchanges: false });

/// Makes the legs' requests from one demand, and the next ones in the file.
type Directions = fn(&[Demand]) -> Vec<LegRequest>;

fn legs<const COUNT: usize>(demands: &[Demand]) -> Vec<LegRequest> {
    vec![LegRequest::new(demands[0].clone(), COUNT)]
}

fn both_ways(demands: &[Demand]) -> Vec<LegRequest> {
    [demands[0].clone(), demands[0].clone().reversed()].map(|it| LegRequest::new(it, 1)).into()
}

fn receivers(demands: &[Demand]) -> Vec<LegRequest> {
    let towards = |other: &Demand| Demand { sinks: other.sinks.clone(), ..demands[0].clone() };
    demands.iter().map(|other| LegRequest::new(towards(other), 1)).collect()
}

/// The prices are generated: the faster, the dearer.
fn with_prices(topology: &Topology) -> Result<Topology, Box<dyn Error>> {
    let mut priced = topology.clone();
    for (key, pathlet) in topology.pathlets() {
        let rate = Money::from_micros((1e7 / (pathlet.latency.ms() + 1.0)) as u64);
        let mut pathlet = pathlet.clone();
        pathlet.tariff = Tariff::new(rate, Vec::new(), Money::default())?;
        priced.update_pathlet(key, pathlet)?;
    }
    Ok(priced)
}

pub fn run(
    topology: &Topology,
    requests: &[NamedRequest],
    is_wanted: impl Fn(&str) -> bool,
) -> Result<(), Box<dyn Error>> {
    let priced = with_prices(topology)?;
    let resolve = |named: &NamedRequest| Demand::resolve(topology, &named.request);
    let demands: Vec<_> =
        requests.iter().flat_map(resolve).take(REQUESTS + RECEIVERS - 1).collect();
    let kinds: [(_, _, _, _, Directions); 8] = [
        ("two-way", topology, PATHS, Objective::FewestHops, both_ways),
        ("standby", topology, PATHS, Objective::FewestHops, legs::<2>),
        ("three legs", topology, PATHS, Objective::FewestHops, legs::<3>),
        ("tree", topology, Shape::Tree, Objective::FewestHops, receivers),
        ("priced", &priced, PATHS, Objective::FewestHops, legs::<1>),
        ("with gamma", &priced, PATHS, PRICED, legs::<1>),
        ("standby, gamma", &priced, PATHS, PRICED, legs::<2>),
        ("tree, gamma", &priced, Shape::Tree, PRICED, receivers),
    ];
    for (name, topology, shape, objective, directions) in kinds {
        if !is_wanted(name) {
            continue;
        }
        let service = |demands| Service {
            shape,
            directions: directions(demands),
            objective,
            max_price: None,
            agreed: Vec::new(),
            apart: Vec::new(),
            access: AccessPrices::default(),
        };
        let services: Vec<_> = demands.windows(RECEIVERS).map(service).collect();
        let mut network = Network::new(topology);
        let started = Instant::now();
        let steps_before = effort::taken();
        let costs: Vec<_> = services.iter().filter_map(|it| admit(&mut network, it)).collect();
        let micros = started.elapsed().as_secs_f64() * 1e6 / services.len() as f64;
        let steps = (effort::taken() - steps_before) / services.len() as u64;
        let accepted = costs.len();
        let hops: usize = costs.iter().map(|cost| cost.pathlets).sum();
        let price: Money = costs.iter().map(|cost| cost.price).sum();
        let total = match objective {
            Objective::FewestHops => hops as f64,
            Objective::Price { gamma } => {
                let delay: f64 = costs.iter().map(|cost| cost.milliseconds).sum();
                (price.micros() as f64 + gamma.micros() as f64 * delay) / 1e6
            }
        };
        println!(
            "{name:18} {micros:10.2} µs a request, {accepted} accepted on {hops} pathlets for {price}; \
             objective {total:.0}, {steps} steps a request"
        );
    }
    Ok(())
}

/// Of all the legs of one service.
struct Cost {
    pathlets: usize,
    price: Money,
    milliseconds: f64,
}

fn admit(network: &mut Network, service: &Service) -> Option<Cost> {
    let search = || place(network, service, &mut Sampler::default());
    let layout = effort::within(BUDGET_STEPS, search).result.ok()?;
    let crossings = service.crossings(&layout);
    network.book(&crossings, service.bandwidth(), service.directions[0].demand.window);
    Some(Cost {
        pathlets: crossings.len(),
        price: service.price(network, &layout),
        milliseconds: layout.iter().flatten().map(|path| path.latency(network).ms()).sum(),
    })
}
