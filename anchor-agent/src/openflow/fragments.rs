//! Which ingress may take the later fragments of IPv6 packets, whose protocol a switch does not see.
//!
//! They go to a rule only if no other rule takes any packets between the same addresses from the same
//! hand-off. Otherwise they could be another tenant's, and no rule takes them.

use std::collections::HashMap;

use cxp_topology::{FlowMatch, Handoff};

use super::flows::misses_later_fragments;

#[derive(Clone, Copy)]
struct Ingress {
    input: Handoff,
    /// Only the prefixes.
    addresses: FlowMatch,
}

impl Ingress {
    fn meets(&self, other: &Self) -> bool {
        self.input == other.input && self.addresses.overlaps(&other.addresses)
    }
}

#[derive(Default)]
pub(super) struct Fragments {
    /// Every IPv6 ingress, by label.
    ingresses: HashMap<u32, Ingress>,
    /// Those that need a flow for later fragments, each with the number of others that it meets.
    rivals: HashMap<u32, (Ingress, usize)>,
}

impl Fragments {
    pub fn go_to(&self, label: u32) -> bool {
        self.rivals.get(&label).is_some_and(|(_, rivals)| *rivals == 0)
    }

    /// Notes what a label now takes, if anything. Returns other labels whose answer may have changed.
    pub fn set(&mut self, label: u32, taken: Option<(Handoff, FlowMatch)>) -> Vec<u32> {
        let mut changed = Vec::new();
        self.rivals.remove(&label);
        if let Some(old) = self.ingresses.remove(&label) {
            for (other, (_, rivals)) in self.rivals.iter_mut().filter(|it| it.1.0.meets(&old)) {
                *rivals -= 1;
                changed.extend((*rivals == 0).then_some(*other));
            }
        }
        let Some((input, flow)) = taken.filter(|(_, flow)| flow.src.addr().is_ipv6()) else {
            return changed;
        };
        let new = Ingress { input, addresses: FlowMatch::between(flow.src, flow.dst) };
        for (other, (_, rivals)) in self.rivals.iter_mut().filter(|it| it.1.0.meets(&new)) {
            *rivals += 1;
            changed.extend((*rivals == 1).then_some(*other));
        }
        if misses_later_fragments(&flow) {
            let rivals = self.ingresses.values().filter(|other| other.meets(&new)).count();
            self.rivals.insert(label, (new, rivals));
        }
        self.ingresses.insert(label, new);
        changed
    }
}
