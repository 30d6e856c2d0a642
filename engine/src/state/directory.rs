//! Finds a reservation by its name, or by the start of its id.
//!
//! A tenant's look-ups see only its own reservations, so no other tenant can affect them.

use std::collections::{BTreeMap, BTreeSet};

use cxp_proto::Identity;
use cxp_topology::{Invalid, PathRequest, ReservationName};
use uuid::Uuid;

use super::{Actor, Rejection, Reservation, Reservations, Serial, State, tenant};

/// An error lists this many of the reservations that a text could stand for.
const MAX_LISTED: usize = 5;
const MAX_QUOTED_CHARS: usize = 60;

/// All reservations that are remembered, open or ended. It is not stored.
#[derive(Clone, Default)]
pub(super) struct Directory {
    /// By the first eight hexadecimal digits of their ids.
    by_id: BTreeSet<(u32, Serial)>,
    /// No entry is empty. Only the newest of an entry can be open.
    by_name: BTreeMap<(ReservationName, Option<Identity>), BTreeSet<Serial>>,
}

impl Directory {
    pub fn add(&mut self, reservation: &Reservation) {
        self.by_id.insert((reservation.id.as_fields().0, reservation.serial));
        if let Some(name) = &reservation.request.name {
            let key = (name.clone(), reservation.owner.clone());
            self.by_name.entry(key).or_default().insert(reservation.serial);
        }
    }

    pub fn remove(&mut self, reservation: &Reservation) {
        self.by_id.remove(&(reservation.id.as_fields().0, reservation.serial));
        let Some(name) = &reservation.request.name else { return };
        let key = (name.clone(), reservation.owner.clone());
        let Some(serials) = self.by_name.get_mut(&key) else { return };
        serials.remove(&reservation.serial);
        if serials.is_empty() {
            self.by_name.remove(&key);
        }
    }
}

impl Reservations {
    /// An owner's newest reservation of this name.
    pub(super) fn named(&self, name: &ReservationName, owner: Actor<'_>) -> Option<&Reservation> {
        let serials = self.directory.by_name.get(&(name.clone(), owner.cloned()))?;
        self.by_serial.get(serials.last()?)
    }

    pub(super) fn check_name(
        &self,
        request: &PathRequest,
        owner: Actor<'_>,
    ) -> Result<(), Rejection> {
        let Some(name) = &request.name else { return Ok(()) };
        if self.named(name, owner).is_some_and(|holder| holder.ended.is_none()) {
            let problem = format!("you already have an open reservation named \"{name}\"");
            return Err(Rejection::Taken(Invalid::new("name", problem)));
        }
        Ok(())
    }

    /// The actor's own. For an operator that has none, those of all owners: the open ones, if there are any.
    fn candidates_by_name(&self, name: &ReservationName, actor: Actor<'_>) -> Vec<&Reservation> {
        let own = self.named(name, actor);
        if own.is_some() || tenant(actor).is_some() {
            return Vec::from_iter(own);
        }
        let onwards = self.directory.by_name.range((name.clone(), None)..);
        let owners = onwards.take_while(|((known, _), _)| known == name);
        let mut newest: Vec<_> =
            owners.filter_map(|(_, serials)| self.by_serial.get(serials.last()?)).collect();
        if newest.iter().any(|it| it.ended.is_none()) {
            newest.retain(|it| it.ended.is_none());
        }
        newest
    }

    /// Everyone's whose id starts with a text of eight or more characters.
    fn candidates_by_id(&self, start: &str) -> Vec<&Reservation> {
        let start = start.to_ascii_lowercase();
        let Some(first) = start.get(..8).and_then(|it| u32::from_str_radix(it, 16).ok()) else {
            return Vec::new();
        };
        let filed = self.directory.by_id.range((first, Serial::MIN)..=(first, Serial::MAX));
        let found = filed.filter_map(|(_, serial)| self.by_serial.get(serial));
        found.filter(|reservation| reservation.id.to_string().starts_with(&start)).collect()
    }
}

impl State {
    /// The id that an actor means by an id, the start of one, or a name. A whole id is not looked up.
    pub fn resolve(&self, actor: Actor<'_>, text: &str) -> Result<Uuid, Rejection> {
        self.resolve_among(actor, text, |reservation| reservation.is_visible_to(actor))
    }

    /// The same for the owner of a port, who knows the ids of others' circuits there but not their names.
    pub fn resolve_circuit(&self, actor: Actor<'_>, text: &str) -> Result<Uuid, Rejection> {
        self.resolve_among(actor, text, |reservation| {
            let ends = reservation.request.ethernet.iter().flat_map(|it| [&it.from, &it.to]);
            ends.filter_map(|end| self.ports.get(&end.port)).any(|port| port.is_open_to(actor))
        })
    }

    fn resolve_among(
        &self,
        actor: Actor<'_>,
        text: &str,
        knows_id: impl Fn(&Reservation) -> bool,
    ) -> Result<Uuid, Rejection> {
        if let Ok(id) = text.parse() {
            return Ok(id);
        }
        if text.is_empty() {
            return Err(Invalid::new("id", "a reservation's id or name is required").into());
        }
        let mut candidates = Vec::new();
        if ReservationName::reads_as_id(text) {
            candidates = self.reservations.candidates_by_id(text);
            candidates.retain(|reservation| knows_id(reservation));
        } else if let Ok(name) = text.parse() {
            candidates = self.reservations.candidates_by_name(&name, actor);
        }
        match candidates[..] {
            [] => Err(Rejection::NotFound(no_match(text))),
            [only] => Ok(only.id),
            _ => Err(Invalid::new("id", ambiguity(text, &candidates)).into()),
        }
    }
}

fn no_match(text: &str) -> String {
    let shown: String = text.chars().take(MAX_QUOTED_CHARS).collect();
    if ReservationName::reads_as_id(text) {
        return format!("there is no reservation whose id starts with {shown}");
    }
    let problem = format!("{shown:?} is not a reservation id, and no reservation has that name");
    if text.bytes().all(|byte| byte.is_ascii_hexdigit()) {
        return format!("{problem}; give at least 8 characters of an id");
    }
    problem
}

fn ambiguity(text: &str, candidates: &[&Reservation]) -> String {
    let describe = |reservation: &&Reservation| match &reservation.owner {
        Some(owner) => format!("{} of {owner}", reservation.id),
        None => reservation.id.to_string(),
    };
    let listed: Vec<_> = candidates.iter().take(MAX_LISTED).map(describe).collect();
    let count = candidates.len();
    format!(
        "\"{text}\" fits {count} reservations; give the id of one, such as {}",
        listed.join(", ")
    )
}
