//! Where new capacity would sell: the requests that find no path, summed by the pathlet that they lack.

use std::collections::{BTreeMap, BTreeSet, BinaryHeap};

use cxp_proto::{Identity, v1};
use cxp_stitching::effort;
use cxp_stitching::reoptimise::{Goal, Member, Shortage, shortages};
use cxp_topology::{Bandwidth, IxpId, IxpKey, Latency, Timestamp, Topology};

use super::round::Members;
use super::{Refusals, RoundMemory, Situation};
use crate::placing::{Ingress, Terms};
use crate::state::{Actor, Serial, tenant};

const MAX_SIGNALS: usize = 1000;
/// An ISP is shown a signal only if this many others have asked for it.
const MIN_CLIENTS: usize = 3;
/// A signal's latency serves at least this share of the demand between its exchanges.
const SERVED_SHARE: f64 = 0.75;
/// Every pathlet is faster than this. Requests with no bound leave more.
const ANY_LATENCY: Latency = Latency::from_micros(60_000_000);
/// Light in fibre.
const MICROS_PER_KM: f64 = 5.0;

/// How hard the solver works. `Full` takes as long as a round.
#[derive(Clone, Copy)]
pub enum Depth {
    Rough,
    Full,
}

struct Signal {
    from: IxpId,
    to: IxpId,
    scarcity: f64,
    requests: Vec<Wish>,
}

/// One request, as far as a signal goes.
struct Wish {
    owner: Option<Identity>,
    bandwidth: Bandwidth,
    max_latency: Latency,
}

/// Most demand first. Each direction of a request counts towards one signal.
#[derive(Default)]
pub struct Signals(Vec<Signal>);

/// Rounds down to one of ten steps in each decade.
fn coarse(latency: Latency) -> Latency {
    let unit = 10_u32.pow(latency.micros().max(10).ilog10() - 1);
    let steps = [10, 12, 15, 20, 25, 30, 40, 50, 60, 80].map(|step| step * unit);
    Latency::from_micros(
        steps.into_iter().rfind(|step| *step <= latency.micros()).unwrap_or_default(),
    )
}

/// Whether a pathlet that fast could be built.
fn is_possible(topology: &Topology, shortage: &Shortage) -> bool {
    let places = topology[shortage.from].location.zip(topology[shortage.to].location);
    let least = places.map_or(0.0, |(from, to)| from.km_to(to) * MICROS_PER_KM);
    f64::from(shortage.max_latency.micros()) > least
}

impl Signal {
    fn summed<'a>(&self, requests: impl Iterator<Item = &'a Wish> + Clone) -> Option<v1::Signal> {
        let bound = requests.clone().map(|it| it.max_latency).min()?;
        Some(v1::Signal {
            from_ixp: self.from.to_string(),
            to_ixp: self.to.to_string(),
            max_latency_us: if bound < ANY_LATENCY { bound.micros().into() } else { 0 },
            demand_kbps: requests.clone().map(|it| it.bandwidth.kbps()).sum(),
            scarcity: (self.scarcity * 10.0).round() / 10.0,
            requests: Some(requests.count() as u64),
        })
    }

    /// Its own requests do not count. No figure is any one client's: two ask for the latency, and the
    /// largest counts for no more than the next.
    fn for_isp(&self, isp: &Identity) -> Option<v1::Signal> {
        let others = self.requests.iter().filter(|it| it.owner.as_ref() != Some(isp));
        let askers: BTreeSet<_> = others.clone().map(|it| (it.max_latency, &it.owner)).collect();
        let mut neighbours = askers.iter().zip(askers.iter().skip(1));
        let ((latency, _), _) = neighbours.find(|(a, b)| a.0 == b.0)?;
        let served = others.filter(|it| it.max_latency >= *latency);
        let mut by_owner = BTreeMap::<_, u64>::new();
        served
            .clone()
            .for_each(|it| *by_owner.entry(&it.owner).or_default() += it.bandwidth.kbps());
        let mut parts: Vec<_> = by_owner.into_values().collect();
        parts.sort_unstable_by(|a, b| b.cmp(a));
        parts.get(MIN_CLIENTS - 1)?;
        let capped = parts[1] + parts[1..].iter().sum::<u64>();
        let unit = 10_u64.pow(capped.checked_ilog10()?);
        Some(v1::Signal {
            demand_kbps: capped / unit * unit,
            requests: None,
            ..self.summed(served)?
        })
    }
}

impl Signals {
    pub fn find(
        situation: Situation,
        memory: &RoundMemory,
        refusals: &Refusals,
        depth: Depth,
    ) -> Self {
        let mut sandbox = situation.open_for_planning();
        let context = sandbox.context();
        let Members { serials, mut members, .. } = Members::choose(context, Serial::MIN);
        let owner = |serial: &Serial| context.state.reservation(*serial)?.owner.clone();
        let mut owners: Vec<_> = serials.iter().map(owner).collect();
        members.iter_mut().for_each(|it| it.lacks = it.lacks.map(|_| Goal::Admit));
        for (caller, request) in refusals.recent(context.now) {
            let terms = Terms { context, request, reservation: None };
            let service = terms.service(Ingress::Any, Timestamp::MAX, |_| false);
            // Its client may have been served since, by asking again.
            let is_taken = context.state.check_request(request, Some(caller), context.now).is_err();
            if !is_taken && !sandbox.would_fit(request) {
                members.push(Member::waiting(service));
                owners.push(Some(caller.clone()));
            }
        }
        let network = sandbox.state.take_network();
        let solve = || shortages(network, &members, &memory.tolls);
        let mut by_pair = BTreeMap::<(IxpKey, IxpKey), Vec<Shortage>>::new();
        let steps = match depth {
            Depth::Rough => sandbox.settings.round_steps / 20,
            Depth::Full => sandbox.settings.round_steps,
        };
        for shortage in effort::within(steps, solve).result {
            let shortage = Shortage { max_latency: coarse(shortage.max_latency), ..shortage };
            if is_possible(sandbox.state.topology(), &shortage) {
                by_pair.entry((shortage.from, shortage.to)).or_default().push(shortage);
            }
        }
        let bandwidth = |shortage: &Shortage| members[shortage.member].service.bandwidth();
        let signal = |served: Vec<Shortage>| {
            let last = served.last()?;
            let wish = |shortage: &Shortage| Wish {
                owner: owners[shortage.member].clone(),
                bandwidth: bandwidth(shortage),
                max_latency: shortage.max_latency,
            };
            Some(Signal {
                from: sandbox.state.topology()[last.from].id.clone(),
                to: sandbox.state.topology()[last.to].id.clone(),
                scarcity: served.iter().map(|it| it.scarcity).sum::<f64>() / served.len() as f64,
                requests: served.iter().map(wish).collect(),
            })
        };
        Self(
            cover(by_pair.into_values().collect(), bandwidth)
                .into_iter()
                .filter_map(signal)
                .collect(),
        )
    }

    pub fn shown_to(&self, viewer: Actor<'_>) -> Vec<v1::Signal> {
        let show = |signal: &Signal| match tenant(viewer) {
            Some(isp) => signal.for_isp(isp),
            None => signal.summed(signal.requests.iter()),
        };
        let mut shown: Vec<_> = self.0.iter().filter_map(show).collect();
        // The order must tell no more than the figures do.
        shown.sort_by_cached_key(|it| {
            (
                std::cmp::Reverse(it.demand_kbps),
                it.from_ixp.clone(),
                it.to_ixp.clone(),
                it.max_latency_us,
            )
        });
        shown
    }
}

/// Takes the pair of exchanges that serves the most of what is still unserved, again and again. Each
/// result has the shortages that one pathlet would end, the loosest first.
fn cover(
    mut pairs: Vec<Vec<Shortage>>,
    bandwidth: impl Fn(&Shortage) -> Bandwidth,
) -> Vec<Vec<Shortage>> {
    let key = |shortage: &Shortage| (shortage.member, shortage.direction);
    let total = |shortages: &[Shortage]| shortages.iter().map(&bandwidth).sum::<Bandwidth>();
    for pair in &mut pairs {
        pair.sort_by_key(|shortage| std::cmp::Reverse(shortage.max_latency));
        let mut seen = BTreeSet::new();
        pair.retain(|shortage| seen.insert(key(shortage)));
    }
    let mut queue: BinaryHeap<_> =
        pairs.iter().enumerate().map(|(at, pair)| (total(pair), at)).collect();
    let mut served = BTreeSet::new();
    let mut chosen = Vec::new();
    while chosen.len() < MAX_SIGNALS
        && let Some((promised, at)) =
            queue.pop().filter(|(promised, _)| *promised > Bandwidth::ZERO)
    {
        let pair = &mut pairs[at];
        pair.retain(|shortage| !served.contains(&key(shortage)));
        if total(pair) == promised {
            let mut wanted = promised.mbps() * SERVED_SHARE;
            let enough = pair.iter().find(|shortage| {
                wanted -= bandwidth(shortage).mbps();
                wanted <= 0.0
            });
            let latency = enough.map_or(Latency::ZERO, |shortage| shortage.max_latency);
            let taken: Vec<_> = pair.extract_if(.., |it| it.max_latency >= latency).collect();
            served.extend(taken.iter().map(key));
            chosen.push(taken);
        }
        queue.push((total(pair), at));
    }
    chosen
}
