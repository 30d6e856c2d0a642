//! Lists of actions (section 7.2.5).

use prost::bytes::BufMut;
use xxhash_rust::xxh3::xxh3_64;

use super::matching::{Field, Match};
use super::{split, u16_at, u32_at};

pub const IN_PORT: u32 = 0xffff_fff8;
pub const TABLE: u32 = 0xffff_fff9;
pub const CONTROLLER: u32 = 0xffff_fffd;
pub const VLAN_PRESENT: u16 = 0x1000;

const OUTPUT: u16 = 0;
const SET_VLAN_ID: u16 = 1;
const SET_FIELD: u16 = 25;
const EXPERIMENTER: u16 = 0xffff;

/// Open vSwitch's own actions, and the packet types that they take.
const NICIRA: u32 = 0x2320;
const ENCAP: u16 = 46;
const DECAP: u16 = 47;
const ETHERNET_PACKET: u32 = 0;
const NSH_PACKET: u32 = 0x1_894f;
const NEXT_PACKET: u32 = 0xfffe;
/// The property that asks for MD type 2, which has no fixed context and so is 8 bytes long.
const SHORT_NSH: [u8; 8] = [0, 4, 1, 5, 2, 0, 0, 0];

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Actions(pub Vec<u8>);

impl Actions {
    fn add(&mut self, kind: u16, body: &[u8]) {
        let length = (4 + body.len()).next_multiple_of(8);
        self.0.put_u16(kind);
        self.0.put_u16(length as u16);
        self.0.put_slice(body);
        self.0.put_bytes(0, length - 4 - body.len());
    }

    pub fn output(&mut self, port: u32) {
        // A controller gets the whole packet.
        self.add(OUTPUT, &[&port.to_be_bytes()[..], &[0xff, 0xff]].concat());
    }

    pub fn set_mpls_ttl(&mut self, ttl: u8) {
        self.add(15, &[ttl]);
    }

    pub fn decrement_mpls_ttl(&mut self) {
        self.add(16, &[]);
    }

    pub fn push_vlan(&mut self, ethertype: u16) {
        self.add(17, &ethertype.to_be_bytes());
    }

    pub fn pop_vlan(&mut self) {
        self.add(18, &[]);
    }

    pub fn push_mpls(&mut self, ethertype: u16) {
        self.add(19, &ethertype.to_be_bytes());
    }

    pub fn pop_mpls(&mut self, ethertype: u16) {
        self.add(20, &ethertype.to_be_bytes());
    }

    fn add_nicira(&mut self, subtype: u16, packet_type: u32, properties: &[u8]) {
        let mut body = Vec::new();
        body.put_u32(NICIRA);
        body.put_u16(subtype);
        body.put_u16(0);
        body.put_u32(packet_type);
        body.put_slice(properties);
        self.add(EXPERIMENTER, &body);
    }

    /// Puts a service header (RFC 8300) and a new Ethernet header before a frame.
    pub fn wrap_frame(&mut self) {
        self.add_nicira(ENCAP, NSH_PACKET, &SHORT_NSH);
        self.add_nicira(ENCAP, ETHERNET_PACKET, &[]);
    }

    pub fn unwrap_frame(&mut self) {
        self.add_nicira(DECAP, NEXT_PACKET, &[]);
        self.add_nicira(DECAP, NEXT_PACKET, &[]);
    }

    /// The action of OpenFlow 1.1. Open vSwitch takes no set-field after [`Self::unwrap_frame`], but lists this as one.
    pub fn set_vlan_id(&mut self, vlan: u16) {
        self.add(SET_VLAN_ID, &vlan.to_be_bytes());
    }

    pub fn set_queue(&mut self, id: u32) {
        self.add(21, &id.to_be_bytes());
    }

    pub fn group(&mut self, id: u32) {
        self.add(22, &id.to_be_bytes());
    }

    pub fn set(&mut self, field: Field, value: &[u8]) {
        self.add(SET_FIELD, &Match::default().with(field, value).0);
    }
}

/// The same for encoded lists that differ only in the order of adjacent set-field actions, in the
/// action that sets a VLAN, or in the length that goes with an output, which means something only for the controller.
pub fn fingerprint(actions: &[u8]) -> u64 {
    let Some(list) = split(actions, 2, 8) else { return xxh3_64(actions) };
    let sets_field = |action: &[u8]| matches!(u16_at(action, 0), Some(SET_FIELD | SET_VLAN_ID));
    let of_action = |action: &&[u8]| {
        if let (Some(SET_VLAN_ID), Some(vlan)) = (u16_at(action, 0), u16_at(action, 4)) {
            let mut listed = Actions::default();
            listed.set(Field::VlanId, &(VLAN_PRESENT | vlan).to_be_bytes());
            return xxh3_64(&listed.0);
        }
        let is_to_port = u16_at(action, 0) == Some(OUTPUT) && u32_at(action, 4) != Some(CONTROLLER);
        xxh3_64(if is_to_port { &action[..8] } else { action })
    };
    let mut steps = Vec::new();
    for step in list.chunk_by(|a, b| sets_field(a) && sets_field(b)) {
        steps.put_u64(step.iter().map(of_action).fold(0, u64::wrapping_add));
    }
    xxh3_64(&steps)
}
