//! Where new capacity would sell: the requests that find no path, summed by the pathlet that they lack.

use std::collections::{BTreeMap, BTreeSet, BinaryHeap};

use cxp_proto::{Identity, v1};
use cxp_stitching::placement::place;
use cxp_stitching::reoptimise::{Goal, Member, Shortage, shortages};
use cxp_stitching::{Sampler, effort};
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
/// Light in fibre.
const MICROS_PER_KM: f64 = 5.0;

struct Signal {
    from: IxpId,
    to: IxpId,
    max_latency: Latency,
    scarcity: f64,
    /// What each owner asks for, and in how many requests.
    demand: BTreeMap<Option<Identity>, (Bandwidth, u64)>,
}

/// Most demand first. Each direction of a request counts towards one signal.
#[derive(Default)]
pub struct Signals(Vec<Signal>);

/// Rounds down, so that it shows no request's own bound.
fn coarse(latency: Latency) -> Latency {
    let step = if latency.micros() < 20_000 { 1000 } else { 5000 };
    Latency::from_micros(latency.micros() / step * step)
}

/// Whether a pathlet that fast could be built.
fn is_possible(topology: &Topology, shortage: &Shortage) -> bool {
    let places = topology[shortage.from].location.zip(topology[shortage.to].location);
    let least = places.map_or(0.0, |(from, to)| from.km_to(to) * MICROS_PER_KM);
    f64::from(shortage.max_latency.micros()) > least
}

impl Signals {
    pub fn find(situation: Situation, memory: &RoundMemory, refusals: &Refusals) -> Self {
        let mut sandbox = situation.open_for_planning();
        let context = sandbox.context();
        let Members { serials, mut members, .. } = Members::choose(context, Serial::MIN);
        let owner = |serial: &Serial| context.state.reservation(*serial)?.owner.clone();
        let mut owners: Vec<_> = serials.iter().map(owner).collect();
        members.iter_mut().for_each(|it| it.lacks = it.lacks.map(|_| Goal::Admit));
        for (caller, request) in refusals.recent(context.now) {
            let terms = Terms { context, request, reservation: None };
            let service = terms.service(Ingress::Any, Timestamp::MAX, |_| false);
            let network = context.state.network();
            let search = || place(network, &service, &mut Sampler::default());
            // Its client may have been served since, by asking again.
            let is_taken = context.state.check_request(request, Some(caller), context.now).is_err();
            if !is_taken
                && effort::within(context.settings.inline_steps(network), search).result.is_err()
            {
                members.push(Member::waiting(service));
                owners.push(Some(caller.clone()));
            }
        }
        let network = sandbox.state.take_network();
        let solve = || shortages(network, &members, &memory.tolls);
        let mut by_pair = BTreeMap::<(IxpKey, IxpKey), Vec<Shortage>>::new();
        for shortage in effort::within(sandbox.settings.round_steps, solve).result {
            let shortage = Shortage { max_latency: coarse(shortage.max_latency), ..shortage };
            if is_possible(sandbox.state.topology(), &shortage) {
                by_pair.entry((shortage.from, shortage.to)).or_default().push(shortage);
            }
        }
        let bandwidth = |shortage: &Shortage| members[shortage.member].service.bandwidth();
        let signal = |served: Vec<Shortage>| {
            let last = served.last()?;
            let mut demand = BTreeMap::<_, (Bandwidth, u64)>::new();
            for shortage in &served {
                let (total, requests) = demand.entry(owners[shortage.member].clone()).or_default();
                *total = *total + bandwidth(shortage);
                *requests += 1;
            }
            Some(Signal {
                from: sandbox.state.topology()[last.from].id.clone(),
                to: sandbox.state.topology()[last.to].id.clone(),
                max_latency: last.max_latency,
                scarcity: served.iter().map(|it| it.scarcity).sum::<f64>() / served.len() as f64,
                demand,
            })
        };
        Self(
            cover(by_pair.into_values().collect(), bandwidth)
                .into_iter()
                .filter_map(signal)
                .collect(),
        )
    }

    /// An operator sees all. For an ISP, its own requests do not count, the largest client counts for no
    /// more than the next, and the figures are rounded.
    pub fn shown_to(&self, viewer: Actor<'_>) -> Vec<v1::Signal> {
        let isp = tenant(viewer);
        let show = |signal: &Signal| {
            let others =
                signal.demand.iter().filter(|(owner, _)| isp.is_none() || owner.as_ref() != isp);
            let mut parts: Vec<_> =
                others.clone().map(|(_, (bandwidth, _))| bandwidth.kbps()).collect();
            parts.sort_unstable_by(|a, b| b.cmp(a));
            let mut shown = v1::Signal {
                from_ixp: signal.from.to_string(),
                to_ixp: signal.to.to_string(),
                max_latency_us: signal.max_latency.micros().into(),
                demand_kbps: parts.iter().sum(),
                scarcity: (signal.scarcity * 10.0).round() / 10.0,
                requests: Some(others.map(|(_, (_, requests))| requests).sum()),
            };
            if isp.is_some() {
                parts.get(MIN_CLIENTS - 1)?;
                let capped = shown.demand_kbps - parts[0] + parts[1];
                let unit = 10_u64.pow(capped.checked_ilog10()?);
                shown.demand_kbps = capped / unit * unit;
                shown.requests = None;
            }
            Some(shown)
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
