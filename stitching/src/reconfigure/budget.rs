//! Whether making room for a request is worth what it costs those still to come.

use std::collections::VecDeque;

use cxp_topology::Bandwidth;

use super::{Step, added_capacity};

/// How many requests are remembered, and how many of them must be refused for capacity to be scarce.
const MEMORY: usize = 256;
const SCARCE: usize = 8;

/// Where capacity is scarce, whatever a plan uses up would have gone to later requests. Making room
/// for a large one then turns away several small ones, and lowers the total. So a plan may then use
/// no more than the smallest recent request would on one hop.
#[derive(Clone, Debug, Default)]
pub struct RerouteBudget {
    /// Each request's size, and whether it was turned away.
    recent: VecDeque<(Bandwidth, bool)>,
}

impl RerouteBudget {
    pub fn record(&mut self, size: Bandwidth, refused: bool) {
        if self.recent.len() == MEMORY {
            self.recent.pop_front();
        }
        self.recent.push_back((size, refused));
    }

    pub fn allows<Id>(&self, plan: &[Step<Id>]) -> bool {
        let refused = self.recent.iter().filter(|(_, refused)| *refused).count();
        let smallest = self.recent.iter().map(|(size, _)| size.kbps()).min();
        refused < SCARCE || added_capacity(plan) <= smallest.unwrap_or_default().into()
    }
}
