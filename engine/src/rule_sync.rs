//! What one anchor is sent over one connection: all its rules, and then the differences.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use cxp_proto::v1::{
    Acknowledgement, Classifier, Handoff, HandoffProblem, Link, Output, Reflector, Rule, RuleUpdate,
};
use cxp_topology::IxpKey;
use uuid::Uuid;

use crate::state::{Closure, Serial, State, Version, bounded_reason};
use crate::stored::Reject;

/// What each update repeats whole.
#[derive(Clone, Default, PartialEq)]
struct Standing {
    impaired_outputs: Vec<Output>,
    impaired_inputs: Vec<Link>,
    closed_access: Vec<Link>,
    learned_asns: Vec<u32>,
    reflectors: Vec<Reflector>,
}

pub struct RuleSync {
    exchange: IxpKey,
    term: u64,
    anchor_version: u32,
    /// The rules that the anchor has been told to hold, as of `version`.
    sent: HashMap<Serial, Vec<Rule>>,
    standing: Standing,
    version: Option<u64>,
}

impl RuleSync {
    pub fn new(exchange: IxpKey, term: u64, anchor_version: u32) -> Self {
        Self {
            exchange,
            term,
            anchor_version,
            sent: HashMap::new(),
            standing: Standing::default(),
            version: None,
        }
    }

    /// The log index of the last update, which is what the anchor must acknowledge.
    pub fn version(&self) -> Option<u64> {
        self.version
    }

    pub fn sent_rules(&self) -> impl Iterator<Item = &Rule> {
        self.sent.values().flatten()
    }

    /// The next update, unless the anchor has nothing to do and nothing to confirm. `changed` must
    /// hold every reservation at this exchange that has changed since the last call. `cause_of` gives
    /// the request id, if any, of the call that last changed a reservation.
    pub fn next_update(
        &mut self,
        state: &State,
        mut changed: BTreeSet<Serial>,
        cause_of: impl Fn(Uuid) -> Option<String>,
    ) -> Option<RuleUpdate> {
        let version = state.now().version;
        let complete = self.version.is_none();
        if complete {
            changed.extend(state.index().exchanges.under(self.exchange));
        }
        let mut update = RuleUpdate { term: self.term, version, complete, ..RuleUpdate::default() };
        for serial in changed {
            if self.compare(state, serial, &mut update)
                && !complete
                && let Some(reservation) = state.reservation(serial)
                && let Some(cause) = cause_of(reservation.id)
            {
                update.request_ids.insert(reservation.id.to_string(), cause);
            }
        }
        let unconfirmed =
            (self.exchange, self.version.map_or(0, |sent| sent + 1))..=(self.exchange, u64::MAX);
        let is_awaited = state.index().awaited.between(unconfirmed).next().is_some();
        let standing = self.standing_now(state);
        let has_news = standing != self.standing
            || !update.rules.is_empty()
            || !update.removed_labels.is_empty();
        if !(complete || is_awaited || has_news) {
            return None;
        }
        self.standing = standing.clone();
        self.version = Some(version);
        Some(RuleUpdate {
            impaired_outputs: standing.impaired_outputs,
            impaired_inputs: standing.impaired_inputs,
            closed_access: standing.closed_access,
            learned_asns: standing.learned_asns,
            reflectors: standing.reflectors,
            ..update
        })
    }

    fn standing_now(&self, state: &State) -> Standing {
        let ixp = &state.topology()[self.exchange].id;
        let (impaired_outputs, impaired_inputs) = state.impaired_at(ixp);
        let mut standing = Standing { impaired_outputs, impaired_inputs, ..Standing::default() };
        if self.anchor_version < 2 {
            standing.impaired_outputs.iter_mut().for_each(output_for_version_1);
            standing.impaired_inputs.iter_mut().for_each(link_for_version_1);
            return standing;
        }
        let terms = state.offers().access_terms_at(ixp);
        let learned = terms.filter(|(_, terms)| terms.bgp_latency.is_some());
        Standing {
            closed_access: state.closed_access_at(ixp),
            learned_asns: learned.map(|(asn, _)| asn.number()).collect(),
            reflectors: state.reflectors_at(ixp),
            ..standing
        }
    }

    /// Adds what differs for one reservation to an update, and says whether anything does.
    fn compare(&mut self, state: &State, serial: Serial, update: &mut RuleUpdate) -> bool {
        let mut wanted = state.rules(serial, &state.topology()[self.exchange].id);
        if self.anchor_version < 2 {
            wanted.iter_mut().for_each(rule_for_version_1);
        }
        let before = self.sent.remove(&serial).unwrap_or_default();
        let gone = before.iter().filter(|old| wanted.iter().all(|new| new.label != old.label));
        update.removed_labels.extend(gone.map(|rule| rule.label));
        update.rules.extend(wanted.iter().filter(|rule| !before.contains(rule)).cloned());
        let differs = wanted != before;
        if !wanted.is_empty() {
            self.sent.insert(serial, wanted);
        }
        differs
    }

    /// The commands for the rules that the switch has rejected. They must be applied before their update
    /// counts as confirmed. A rule over a bad hand-off closes only that. Any other closes the exchange.
    pub fn rejections(&self, state: &State, acknowledgement: &Acknowledgement) -> Vec<Reject> {
        let Acknowledgement { rejected, handoff_problems, .. } = acknowledgement;
        let place = |link: Option<&Link>| {
            let link = link.cloned().unwrap_or_default();
            (link.pathlet_id, link.asn, link.handoff)
        };
        let mut problems = BTreeMap::new();
        if state.version() >= Version::V2 {
            // No rule is rejected for the size of its packets.
            let total = handoff_problems.iter().filter(|it| Closure::of(it).is_total());
            problems.extend(total.map(|it| (place(it.link.as_ref()), it)));
        }
        let mut of_switch = Rejected::default();
        let mut of_handoffs = Rejected::default();
        for rule in self.sent_rules() {
            let Some(reason) = rejected.get(&rule.label) else { continue };
            let links = rule.outputs.iter().map(|output| &output.link).chain([&rule.input]);
            let places = links.map(|link| place(link.as_ref()));
            let bad: Vec<_> = places.filter(|place| problems.contains_key(place)).collect();
            let group = if bad.is_empty() { &mut of_switch } else { &mut of_handoffs };
            group.reasons.insert(reason);
            group.reservations.extend(rule.reservation_id.parse::<Uuid>());
            group.places.extend(bad);
        }
        let problem = |place: Place| {
            let reason = bounded_reason(&problems[&place].reason);
            let (pathlet_id, asn, handoff) = place;
            HandoffProblem {
                link: Some(Link { pathlet_id, asn, handoff, ..Link::default() }),
                reason,
            }
        };
        let command = |group: Rejected<'_>| {
            Some(Reject {
                ixp: state.topology()[self.exchange].id.to_string(),
                reason: bounded_reason(group.reasons.first()?),
                reservation_ids: group.reservations.into_iter().map(Into::into).collect(),
                handoff_problems: group.places.into_iter().map(problem).collect(),
            })
        };
        [of_switch, of_handoffs].into_iter().filter_map(command).collect()
    }
}

/// A link's pathlet, ISP, port and VLAN.
type Place = (String, u32, Option<Handoff>);

#[derive(Default)]
struct Rejected<'a> {
    reasons: BTreeSet<&'a String>,
    reservations: BTreeSet<Uuid>,
    places: BTreeSet<Place>,
}

fn link_for_version_1(link: &mut Link) {
    link.data_address.clear();
    link.mtu = 0;
    link.dscp = 0;
    link.tunnel = None;
}

fn output_for_version_1(output: &mut Output) {
    output.sequence = 0;
    output.link.iter_mut().for_each(link_for_version_1);
}

fn rule_for_version_1(rule: &mut Rule) {
    rule.input.iter_mut().for_each(link_for_version_1);
    rule.outputs.iter_mut().for_each(output_for_version_1);
    rule.carries_frames = false;
    if let Some(classifier) = &mut rule.classifier {
        let Classifier { flow, police_kbps, metered, .. } = std::mem::take(classifier);
        *classifier = Classifier { flow, police_kbps, metered, ..Classifier::default() };
    }
}
