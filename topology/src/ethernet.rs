//! The ends of Ethernet circuits, and the VLANs that a port may use.

use std::fmt;
use std::num::NonZeroU16;
use std::str::FromStr;

use crate::invalid::quoted;
use crate::{BadValue, PortId};

const MAX_VLAN: u16 = 4094;

fn vlan(number: u32) -> Result<NonZeroU16, BadValue> {
    let valid = u16::try_from(number).ok().filter(|&id| id <= MAX_VLAN).and_then(NonZeroU16::new);
    valid.ok_or_else(|| BadValue::new(format!("{number} is not a VLAN from 1 to {MAX_VLAN}")))
}

fn parse_vlan(text: &str) -> Result<NonZeroU16, BadValue> {
    let problem = |_| BadValue::new(format!("{} is not a VLAN from 1 to {MAX_VLAN}", quoted(text)));
    vlan(text.parse().map_err(problem)?)
}

/// One VLAN of a port or, untagged, the whole port.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PortEnd {
    pub port: PortId,
    pub vlan: Option<NonZeroU16>,
}

impl FromStr for PortEnd {
    type Err = BadValue;

    /// Reads `ID` or `ID/VLAN`.
    fn from_str(text: &str) -> Result<Self, BadValue> {
        match text.split_once('/') {
            Some((port, vlan)) => Ok(Self { port: port.parse()?, vlan: Some(parse_vlan(vlan)?) }),
            None => Ok(Self { port: text.parse()?, vlan: None }),
        }
    }
}

impl fmt::Display for PortEnd {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.port)?;
        self.vlan.map_or(Ok(()), |vlan| write!(f, "/{vlan}"))
    }
}

/// Both bounds are included.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct VlanRange {
    first: NonZeroU16,
    last: NonZeroU16,
}

impl VlanRange {
    pub fn new(first: u32, last: u32) -> Result<Self, BadValue> {
        if first > last {
            return Err(BadValue::new(format!("the range {first}-{last} ends before it starts")));
        }
        Ok(Self { first: vlan(first)?, last: vlan(last)? })
    }

    pub fn bounds(self) -> (u32, u32) {
        (self.first.get().into(), self.last.get().into())
    }

    pub fn contains(self, vlan: NonZeroU16) -> bool {
        (self.first..=self.last).contains(&vlan)
    }
}

impl FromStr for VlanRange {
    type Err = BadValue;

    /// Reads `FIRST-LAST`, or one VLAN.
    fn from_str(text: &str) -> Result<Self, BadValue> {
        let (first, last) = text.split_once('-').unwrap_or((text, text));
        Self::new(parse_vlan(first)?.get().into(), parse_vlan(last)?.get().into())
    }
}

impl fmt::Display for VlanRange {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{}", self.first, self.last)
    }
}

/// What makes a request an Ethernet circuit.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Ethernet {
    pub from: PortEnd,
    pub to: PortEnd,
    /// Stands for the consent of the owner of `to`.
    pub key: Option<String>,
}

impl Ethernet {
    /// What a pathlet must carry besides a frame's payload: 14 bytes of Ethernet header, 4 of one inner
    /// tag, and the 8 of the header that an OpenFlow switch puts before a frame.
    pub const OVERHEAD: u32 = 26;

    pub fn new(from: PortEnd, to: PortEnd, key: Option<String>) -> Self {
        Self { from, to, key }
    }

    /// Each with the field that names it.
    pub fn ends(&self) -> [(&'static str, &PortEnd); 2] {
        [("from_port", &self.from), ("to_port", &self.to)]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_end_is_a_port_and_perhaps_a_vlan() {
        for text in ["lan", "lan/1", "lan/4094"] {
            assert_eq!(text.parse::<PortEnd>().unwrap().to_string(), text);
        }
        for text in ["", "/7", "lan/", "lan/0", "lan/4095", "lan/65543", "lan/1/2", "a b", "=x"] {
            assert!(text.parse::<PortEnd>().is_err(), "{text}");
        }
    }

    #[test]
    fn a_range_has_both_its_bounds() {
        let range: VlanRange = "10-20".parse().unwrap();
        let has = |number| range.contains(vlan(number).unwrap());
        assert_eq!([9, 10, 20, 21].map(has), [false, true, true, false]);
        assert_eq!("7".parse::<VlanRange>().unwrap().bounds(), (7, 7));
        for text in ["", "-", "20-10", "0-5", "5-4095", "1-2-3"] {
            assert!(text.parse::<VlanRange>().is_err(), "{text}");
        }
    }
}
