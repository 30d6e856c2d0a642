//! The two ends of an Ethernet circuit. Between them a frame is an MPLS packet like any other.
//!
//! A service header stands between the label and the frame. Without it, Open vSwitch would take the
//! labels of a frame that is MPLS itself for part of our stack, and a client could pass one off as a probe.

use cxp_topology::Handoff;

use super::frame::VLAN;
use super::wire::actions::{Actions, VLAN_PRESENT};
use super::wire::matching::{Field, Match};
use crate::ports::{BROADCAST, SOURCE_MAC};

const NSH: u16 = 0x894f;

/// Every frame of one VLAN or, with none, of the whole port.
pub(super) fn frames(input: Handoff) -> Match {
    let matching = Match::default().with(Field::InPort, &input.port.get().to_be_bytes());
    match input.vlan {
        Some(vlan) => matching.with(Field::VlanId, &(VLAN_PRESENT | vlan.get()).to_be_bytes()),
        None => matching,
    }
}

/// Takes a frame's tag off, and leaves a packet that is ready for its label.
pub(super) fn enter(input: Handoff) -> Actions {
    let mut actions = Actions::default();
    if input.vlan.is_some() {
        actions.pop_vlan();
    }
    actions.wrap_frame();
    actions.set(Field::EthSrc, &SOURCE_MAC);
    actions.set(Field::EthDst, &BROADCAST);
    actions
}

/// Sends a frame out of its port. It has come with a label, unless the circuit starts at this switch.
pub(super) fn leave(
    mut actions: Actions,
    input: Handoff,
    is_labelled: bool,
    exit: Handoff,
    port: u32,
) -> Actions {
    if input.vlan.is_some() {
        actions.pop_vlan();
    }
    if is_labelled {
        actions.pop_mpls(NSH);
        actions.unwrap_frame();
    }
    if let Some(vlan) = exit.vlan {
        actions.push_vlan(VLAN);
        actions.set_vlan_id(vlan.get());
    }
    actions.output(port);
    actions
}
