//! What takes a port's VLANs and capacity over time, and whether more fits.

use std::collections::BTreeMap;
use std::num::NonZeroU16;

use cxp_topology::{Asn, Bandwidth, Invalid, Timestamp, Window};

use super::Port;
use crate::state::{Rejection, Serial, State};

/// The most circuit ends and hand-offs on one port. Each check goes through them all.
const MAX_USES: usize = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum User {
    Circuit(Serial),
    /// The hand-off of a pathlet or an access pathlet. Any number of them can share a VLAN.
    Offer(Asn),
}

#[derive(Clone, Copy, Debug)]
pub(in crate::state) struct Use {
    pub(super) user: User,
    pub(super) vlan: Option<NonZeroU16>,
    pub(super) window: Window,
    /// Into the switch, and out of it.
    pub(super) bandwidth: [Bandwidth; 2],
}

impl Use {
    /// An untagged circuit carries frames with any tag, so it has the port to itself.
    fn takes_whole_port(&self) -> bool {
        matches!(self.user, User::Circuit(_)) && self.vlan.is_none()
    }

    fn clashes_with(&self, other: &Self) -> bool {
        let are_offers = matches!((self.user, other.user), (User::Offer(_), User::Offer(_)));
        let share_frames =
            self.vlan == other.vlan || self.takes_whole_port() || other.takes_whole_port();
        !are_offers && share_frames && self.window.overlaps(other.window)
    }
}

/// The most that is booked at any instant of a window, in each direction.
fn peak(uses: &[Use], window: Window) -> [Bandwidth; 2] {
    [0, 1].map(|direction| {
        let mut changes = BTreeMap::<Timestamp, i64>::new();
        for it in uses.iter().filter(|it| it.window.overlaps(window)) {
            let kbps = it.bandwidth[direction].kbps() as i64;
            *changes.entry(it.window.start.max(window.start)).or_default() += kbps;
            *changes.entry(it.window.end).or_default() -= kbps;
        }
        let mut level = 0;
        let mut highest = 0;
        for change in changes.into_values() {
            level += change;
            highest = highest.max(level);
        }
        Bandwidth::from_kbps(highest as u64)
    })
}

/// The most that is booked at any time to come, in the fuller direction.
pub(super) fn booked(uses: &[Use], now: Timestamp) -> Bandwidth {
    let [inward, outward] = peak(uses, Window { start: now, end: Timestamp::MAX });
    inward.max(outward)
}

impl Port {
    /// Whether one more use fits beside these. `field` has named the port.
    pub(super) fn check_room(
        &self,
        uses: &[Use],
        new: Use,
        field: &'static str,
        now: Timestamp,
    ) -> Result<(), Rejection> {
        let id = &self.id;
        let new = Use { window: Window { start: new.window.start.max(now), ..new.window }, ..new };
        self.check_range(new.vlan).map_err(|bad| bad.at(field))?;
        if let Some(rival) = uses.iter().find(|it| it.clashes_with(&new)) {
            let user = match rival.user {
                User::Circuit(_) => "a circuit",
                User::Offer(_) => "a pathlet's hand-off",
            };
            let problem = match new.vlan {
                _ if rival.takes_whole_port() => {
                    format!("an untagged circuit has all of port {id}")
                }
                Some(vlan) => format!("VLAN {vlan} of port {id} is in use by {user}"),
                None => {
                    format!("an untagged circuit needs all of port {id}, which is in use by {user}")
                }
            };
            return Err(Rejection::Taken(Invalid::new(field, problem)));
        }
        if uses.len() >= MAX_USES {
            let problem = format!("port {id} has {MAX_USES} circuits and hand-offs already");
            return Err(Rejection::Exhausted(problem));
        }
        for (taken, wanted) in peak(uses, new.window).into_iter().zip(new.bandwidth) {
            let free = self.speed.saturating_sub(taken);
            if wanted > free {
                let problem = format!("port {id} has only {free} of its {} free", self.speed);
                return Err(Rejection::Exhausted(problem));
            }
        }
        Ok(())
    }
}

impl State {
    pub(super) fn uses_of(&self, port: &Port) -> Vec<Use> {
        self.circuit_uses(port).chain(self.handoff_uses(port, None)).collect()
    }

    /// The most of a port that is booked at any time to come, in the fuller direction.
    pub fn booked_on(&self, port: &Port) -> Bandwidth {
        booked(&self.uses_of(port), self.now.time)
    }

    /// What is wrong with the ports, in words.
    pub(in crate::state) fn audit_ports(&self) -> Vec<String> {
        let mut violations = Vec::new();
        for port in self.ports.after(None) {
            let mut uses = self.uses_of(port);
            uses.retain(|it| it.window.end > self.now.time);
            if booked(&uses, self.now.time) > port.speed {
                violations.push(format!("port {} is overbooked", port.id));
            }
            let has_rival = |(index, it): (usize, &Use)| {
                uses[..index].iter().any(|other| other.clashes_with(it))
            };
            if uses.iter().enumerate().any(has_rival) {
                violations.push(format!("port {} has two users of the same frames", port.id));
            }
        }
        violations
    }
}
