//! How our flows are known: a cookie is "cx", 28 bits that tell a label's flows apart, and the label.
//! The flows of no rule have labels that MPLS reserves, which no rule can have.

use std::ops::RangeInclusive;

use cxp_topology::IxpId;
use xxhash_rust::xxh3::xxh3_64;

use super::wire::flow::Cookies;
use super::wire::matching::{Field, Match};
use super::wire::u32_at;

pub(super) const OURS: Cookies = Cookies { bits: 0x6378 << 48, mask: 0xffff << 48 };
const LABEL_MASK: u64 = 0xf_ffff;

pub(super) const MARK_LABEL: u32 = 1;
pub(super) const CLAIM_LABEL: u32 = 2;
pub(super) const RULE_LABELS: RangeInclusive<u32> = 16..=LABEL_MASK as u32;

pub(super) const FOREIGN_MARK: &str = "it is marked as the switch of another exchange; to take it \
     over, delete the flow with cookie=0x6378000000000001/0xffff0000000fffff";

/// IEEE 802's first ethertype for local experiments. Flows that only hold a note match it.
const NOTE_ETHERTYPE: u16 = 0x88b5;

pub(super) fn new(label: u32, hash: u64) -> u64 {
    OURS.bits | hash & !OURS.mask & !LABEL_MASK | u64::from(label)
}

pub(super) fn is_ours(cookie: u64) -> bool {
    cookie & OURS.mask == OURS.bits
}

pub(super) fn label_of(cookie: u64) -> u32 {
    (cookie & LABEL_MASK) as u32
}

pub(super) fn with_label(label: u32) -> Cookies {
    Cookies { bits: OURS.bits | u64::from(label), mask: OURS.mask | LABEL_MASK }
}

/// Our flows in `count` parts, by the low bits of their labels. `count` is a power of two.
pub(super) fn slices(count: u64) -> impl Iterator<Item = Cookies> {
    (0..count).map(move |low| Cookies { bits: OURS.bits | low, mask: OURS.mask | (count - 1) })
}

/// A match that holds two numbers in made-up MAC addresses, and fits no real traffic.
fn note(label: u32, numbers: [u32; 2]) -> Match {
    let address = |number: u32| [&[0x02, label as u8][..], &number.to_be_bytes()].concat();
    Match::default()
        .with(Field::EthDst, &address(numbers[0]))
        .with(Field::EthSrc, &address(numbers[1]))
        .with(Field::EthType, &NOTE_ETHERTYPE.to_be_bytes())
}

/// The cookie of the flow that says whose switch this is. All marks have one match, so a switch
/// holds at most one.
#[derive(Clone, Copy, Debug)]
pub(super) struct Mark(pub u64);

impl Mark {
    pub fn of(ixp: &IxpId) -> Self {
        Self(new(MARK_LABEL, xxh3_64(ixp.to_string().as_bytes())))
    }

    pub fn matching() -> Match {
        note(MARK_LABEL, [u32::from_be_bytes(*b"cxp\0"); 2])
    }

    pub fn is_contradicted_by(self, cookie: u64) -> bool {
        label_of(cookie) == MARK_LABEL && cookie != self.0
    }
}

/// Meters have no cookies, so one is ours because a flow of ours uses it. While none does, a flow
/// with this match claims its id, and an agent that dies meanwhile finds it again.
pub(super) fn claim(ids: &RangeInclusive<u32>) -> Match {
    note(CLAIM_LABEL, [*ids.start(), *ids.end()])
}

pub(super) fn claimed_by(matching: &Match) -> Option<RangeInclusive<u32>> {
    let number = |field| u32_at(matching.value(field)?, 2);
    Some(number(Field::EthDst)?..=number(Field::EthSrc)?)
}
