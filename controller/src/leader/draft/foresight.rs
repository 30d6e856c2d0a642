//! Decisions about times to come: who must move for maintenance, and when a request would fit.

use cxp_engine::state::{Maintenance, Serial};
use cxp_engine::stored::command::Kind;
use cxp_engine::stored::{Receipt, Reroute};
use cxp_stitching::earliest_start;
use cxp_topology::{PathRequest, Timestamp};

use super::Draft;

/// How many later starts are tried for a refused request.
const MAX_STARTS: usize = 16;

impl Draft<'_> {
    /// Moves a reservation clear of all maintenance, if it can.
    pub fn evacuate(&mut self, serial: Serial) -> Option<Kind> {
        let held = self.state.reservation(serial).filter(|_| !self.touched.contains(&serial))?;
        let (id, request) = (held.id.into(), held.request.clone());
        let mut needs = self.needs(&request, Some(held)).ok()?;
        needs.iter_mut().for_each(|need| need.fallback = None);
        let placements = self.try_in_any_order(&request, &mut needs).ok()?;
        self.touch(serial);
        Some(Kind::Reroute(Reroute { id, placements, ..Reroute::default() }))
    }

    /// How many reservations could make way for this maintenance, and which could not.
    pub(super) fn rehearse(&mut self, work: &Maintenance) -> Receipt {
        let (mark, touched) = (self.mark(), std::mem::take(&mut self.touched));
        let threatened =
            self.state.reservations().onwards_from(Serial::MIN).filter(|held| work.threatens(held));
        let threatened: Vec<_> = threatened.map(|held| held.serial).collect();
        self.state.suppose(Some(work.clone()));
        let stuck = threatened.iter().filter(|serial| self.evacuate(**serial).is_none());
        let serials: Vec<_> = stuck.map(|serial| serial.0).collect();
        self.state.suppose(None);
        self.undo(mark);
        self.touched = touched;
        Receipt {
            changed: (threatened.len() - serials.len()) as u64,
            serials,
            ..Receipt::default()
        }
    }

    /// The first later start at which a refused request would fit, for as long as it asked.
    pub(super) fn earliest_start(&mut self, request: &PathRequest) -> Option<Timestamp> {
        let mut request = request.clone();
        request.window.start = request.window.start.max(self.now);
        let mut needs = self.needs(&request, None).ok()?;
        for _ in 0..MAX_STARTS {
            let (window, network) = (request.window, self.state.network());
            // A single path in each direction is the least that it takes.
            let starts = needs.iter().map(|need| earliest_start(network, &need.demand));
            let freed = match starts.collect::<Option<Vec<_>>>().into_iter().flatten().max() {
                Some(start) if start == window.start => {
                    network.next_opening(window, request.bandwidth_per_leg())
                }
                later => later,
            };
            let start =
                freed.into_iter().chain(self.state.calendar().next_reopening(window)).min()?;
            request.window = window.moved_to(start);
            needs = self.needs(&request, None).ok()?;
            let mark = self.mark();
            if self.try_within_budget(&request, &mut needs).is_ok() {
                self.undo(mark);
                return Some(start);
            }
        }
        None
    }
}
