//! What one anchor is sent over one connection: all its rules, and then the differences.

use std::collections::{BTreeSet, HashMap};

use cxp_proto::v1::{Link, Output, Rule, RuleUpdate};
use cxp_topology::IxpKey;
use uuid::Uuid;

use crate::state::{Serial, State};
use crate::stored::Reject;

const MAX_REASON_CHARS: usize = 200;

pub struct RuleSync {
    exchange: IxpKey,
    term: u64,
    /// The rules that the anchor has been told to hold, as of `version`.
    sent: HashMap<Serial, Vec<Rule>>,
    impaired: (Vec<Output>, Vec<Link>),
    version: Option<u64>,
}

impl RuleSync {
    pub fn new(exchange: IxpKey, term: u64) -> Self {
        Self { exchange, term, sent: HashMap::new(), impaired: Default::default(), version: None }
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
        let impaired = state.impaired_at(&state.topology()[self.exchange].id);
        let has_news = impaired != self.impaired
            || !update.rules.is_empty()
            || !update.removed_labels.is_empty();
        if !(complete || is_awaited || has_news) {
            return None;
        }
        (update.impaired_outputs, update.impaired_inputs) = impaired.clone();
        self.impaired = impaired;
        self.version = Some(version);
        Some(update)
    }

    /// Adds what differs for one reservation to an update, and says whether anything does.
    fn compare(&mut self, state: &State, serial: Serial, update: &mut RuleUpdate) -> bool {
        let wanted = state.rules(serial, &state.topology()[self.exchange].id);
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

    /// The command for the rules that the switch has rejected, by label, if there are any. It must be
    /// applied before their update counts as confirmed.
    pub fn rejection(&self, state: &State, rejected: &HashMap<u32, String>) -> Option<Reject> {
        let reason = rejected.values().min()?;
        let rules = self.sent_rules().filter(|rule| rejected.contains_key(&rule.label));
        let ids: BTreeSet<Uuid> =
            rules.filter_map(|rule| rule.reservation_id.parse().ok()).collect();
        Some(Reject {
            ixp: state.topology()[self.exchange].id.to_string(),
            reason: reason.chars().filter(|c| !c.is_control()).take(MAX_REASON_CHARS).collect(),
            reservation_ids: ids.into_iter().map(Into::into).collect(),
        })
    }
}
