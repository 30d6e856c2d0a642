//! The commands that make one ISP's pathlets equal to a list.

use std::collections::HashSet;

use cxp_proto::v1::update_pathlet_request::RiskGroups;
use cxp_proto::v1::{self, SyncPathletsResponse, UpdatePathletRequest};
use cxp_stitching::TimeLeft;
use cxp_topology::{Asn, Invalid, Pathlet, PathletId};
use prost::Message;

use super::at_rest;
use super::preview::impact_of_repairs;
use crate::leader::Situation;
use crate::state::{Actor, Offers, Rejection, State};
use crate::stored::command::Kind;
use crate::stored::{AddPathlets, WithdrawPathlets};

const MAX_LISTED: usize = 1000;
/// Other writes get their turn between commands of about this size.
const COMMAND_BYTES: usize = 128 << 10;

/// A plan whose every command has succeeded in a sandbox.
pub struct PathletSync {
    /// To be given in this order.
    pub commands: Vec<Kind>,
    /// The serials of the reservations that they displace. In the real run, some of them may move of their
    /// own accord, as soon as the new pathlets are there.
    pub displaced: Vec<u64>,
    /// Its impact is known only in a dry run.
    pub report: SyncPathletsResponse,
}

/// A pathlet, and its index in the list.
type Row = (usize, v1::Pathlet);

/// How the list differs from what is on offer.
#[derive(Default)]
struct Difference {
    additions: Vec<Row>,
    /// Each with whether it frees bandwidth on a port.
    updates: Vec<(bool, usize, UpdatePathletRequest)>,
    withdrawals: Vec<String>,
    /// These need the id or the port of a pathlet that is withdrawn or changed.
    late_additions: Vec<Row>,
    report: SyncPathletsResponse,
}

impl PathletSync {
    /// An error about a pathlet has its index in the list.
    pub fn plan(
        situation: Situation,
        caller: Actor<'_>,
        asn: Asn,
        list: impl Iterator<Item = v1::Pathlet>,
        is_dry_run: bool,
        time: TimeLeft<'_>,
    ) -> Result<Self, Rejection> {
        let mut sandbox = if is_dry_run { at_rest(situation, time)? } else { situation.open() };
        // This brings its clock up to date.
        sandbox.apply(None, Vec::new());
        let mut difference = Difference::between(&sandbox.state, asn, list)?;
        let mut report = std::mem::take(&mut difference.report);
        let mut commands = Vec::new();
        let mut displaced = Vec::new();
        for (command, rows) in difference.commands() {
            let outcome = sandbox.apply(caller, vec![command.clone()]).remove(0);
            let receipt = outcome.map_err(|rejection| match (rejection, &rows[..]) {
                (Rejection::Item(index, cause), _) => cause.in_item(rows[index]),
                (cause, [row]) => cause.in_item(*row),
                (cause, _) => cause,
            })?;
            displaced.extend(receipt.serials);
            commands.push(command);
        }
        if is_dry_run {
            report.impact = Some(impact_of_repairs(&mut sandbox, time)?);
        }
        Ok(Self { commands, displaced, report })
    }
}

fn tally(count: &mut u64, ids: &mut Vec<String>, id: &PathletId) {
    *count += 1;
    if ids.len() < MAX_LISTED {
        ids.push(id.to_string());
    }
}

fn tally_change(report: &mut SyncPathletsResponse, old: &Pathlet, new: &Pathlet) {
    tally(&mut report.changed, &mut report.changed_ids, &new.id);
    if report.changed_terms.len() == MAX_LISTED {
        return;
    }
    let terms = [
        ("exchanges", (&old.from, &old.to) != (&new.from, &new.to)),
        ("bandwidth", old.bandwidth != new.bandwidth),
        ("latency", old.latency != new.latency),
        ("price", old.tariff != new.tariff),
        ("hand-offs", (old.from_handoff, old.to_handoff) != (new.from_handoff, new.to_handoff)),
        ("risk groups", old.risk_groups != new.risk_groups),
        ("start", old.window.start != new.window.start),
        ("end", old.window.end != new.window.end),
        ("MTU", old.mtu != new.mtu),
        ("tunnel", old.tunnel != new.tunnel),
        ("DSCP", old.dscp != new.dscp),
    ];
    let differing = terms.into_iter().filter_map(|(term, differs)| differs.then_some(term));
    report.changed_terms.push(differing.collect::<Vec<_>>().join(", "));
}

impl Difference {
    fn between(
        state: &State,
        asn: Asn,
        list: impl Iterator<Item = v1::Pathlet>,
    ) -> Result<Self, Rejection> {
        let mut difference = Self::default();
        let mut listed = HashSet::new();
        for (index, wire) in list.enumerate() {
            let in_row = |invalid: Invalid| Rejection::from(invalid).in_item(index);
            let pathlet = read(state, asn, &wire).map_err(in_row)?;
            if !listed.insert(pathlet.id.clone()) {
                return Err(in_row(Invalid::new("id", "repeated from an earlier item")));
            }
            Offers::check_pathlet_total(asn, listed.len())?;
            difference.compare(state, index, &pathlet).map_err(|it| it.in_item(index))?;
        }
        let topology = state.topology();
        for old in topology.pathlets_after(None).map(|key| &topology[key]) {
            if old.asn == asn && !listed.contains(&old.id) {
                let report = &mut difference.report;
                tally(&mut report.withdrawn, &mut report.withdrawn_ids, &old.id);
                difference.withdrawals.push(old.id.to_string());
            }
        }
        Ok(difference)
    }

    fn compare(&mut self, state: &State, index: usize, new: &Pathlet) -> Result<(), Rejection> {
        let report = &mut self.report;
        let wire = v1::Pathlet::from(new);
        match state.topology().pathlet(&new.id) {
            Some(old) if old == new => report.unchanged += 1,
            Some(old) if old.asn != new.asn => {
                let problem = format!("\"{}\" is already advertised, by another ISP", new.id);
                return Err(Rejection::Taken(Invalid::new("id", problem)));
            }
            Some(old) if (&old.from, &old.to) == (&new.from, &new.to) => {
                tally_change(report, old, new);
                let shrinks = new.bandwidth < old.bandwidth;
                self.updates.push((shrinks, index, update(old.into(), wire)));
            }
            Some(old) => {
                tally_change(report, old, new);
                self.withdrawals.push(wire.id.clone());
                self.late_additions.push((index, wire));
            }
            None => {
                tally(&mut report.added, &mut report.added_ids, &new.id);
                match state.check_pathlets(None, [&wire], drop) {
                    Ok(()) => self.additions.push((index, wire)),
                    Err(_) => self.late_additions.push((index, wire)),
                }
            }
        }
        Ok(())
    }

    /// Each with the indexes of the pathlets that it is about.
    fn commands(mut self) -> impl Iterator<Item = (Kind, Vec<usize>)> {
        let add = |part: Vec<Row>| {
            let (rows, pathlets) = part.into_iter().unzip();
            (Kind::AddPathlets(AddPathlets { pathlets }), rows)
        };
        let additions = move |rows| in_parts(rows, |(_, it): &Row| it.encoded_len()).map(add);
        // Those that shrink go first, so that the others find room on their ports.
        self.updates.sort_by_key(|(shrinks, ..)| !shrinks);
        let update = |(_, row, change)| (Kind::UpdatePathlet(change), vec![row]);
        let withdraw = |ids| (Kind::WithdrawPathlets(WithdrawPathlets { ids }), Vec::new());
        additions(self.additions)
            .chain(self.updates.into_iter().map(update))
            .chain(in_parts(self.withdrawals, String::len).map(withdraw))
            .chain(additions(self.late_additions))
    }
}

fn read(state: &State, asn: Asn, wire: &v1::Pathlet) -> Result<Pathlet, Invalid> {
    let mut pathlet = Pathlet::try_from(wire)?;
    if pathlet.asn != asn {
        return Err(Invalid::new("asn", format!("{} is not the list's ISP, {asn}", pathlet.asn)));
    }
    state.topology().check_pathlet(&pathlet)?;
    pathlet.window = pathlet.window.as_of(state.now().time);
    Ok(pathlet)
}

fn in_parts<T>(items: Vec<T>, bytes_of: impl Fn(&T) -> usize) -> impl Iterator<Item = Vec<T>> {
    let mut items = items.into_iter();
    std::iter::from_fn(move || {
        let mut part = Vec::new();
        let mut bytes = 0;
        while bytes < COMMAND_BYTES
            && let Some(item) = items.next()
        {
            bytes += bytes_of(&item);
            part.push(item);
        }
        (!part.is_empty()).then_some(part)
    })
}

/// The update that gives a pathlet new terms. It names only those that differ.
fn update(old: v1::Pathlet, new: v1::Pathlet) -> UpdatePathletRequest {
    fn if_new<T: PartialEq>(old: T, new: T) -> Option<T> {
        (old != new).then_some(new)
    }
    let end = if_new(old.end_unix_us, new.end_unix_us);
    let default_mtu = cxp_topology::Mtu::DEFAULT.bytes();
    UpdatePathletRequest {
        idempotency_key: String::new(),
        id: new.id,
        bandwidth_kbps: if_new(old.bandwidth_kbps, new.bandwidth_kbps),
        latency_us: if_new(old.latency_us, new.latency_us),
        from_handoff: if_new(old.from_handoff, new.from_handoff).map(Option::unwrap_or_default),
        to_handoff: if_new(old.to_handoff, new.to_handoff).map(Option::unwrap_or_default),
        tariff: if_new(old.tariff, new.tariff).map(Option::unwrap_or_default),
        risk_groups: if_new(old.risk_groups, new.risk_groups).map(|groups| RiskGroups { groups }),
        // A start in the past is dropped.
        start_unix_us: if_new(old.start_unix_us, new.start_unix_us).map(Option::unwrap_or_default),
        end_unix_us: end.flatten(),
        endless: end == Some(None),
        mtu: if_new(old.mtu, new.mtu).map(|mtu| mtu.unwrap_or(default_mtu)),
        tunnel: if_new(old.tunnel, new.tunnel).map(|tunnel| *tunnel.unwrap_or_default()),
        dscp: if_new(old.dscp, new.dscp),
    }
}
