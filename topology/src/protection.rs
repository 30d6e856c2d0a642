//! How a reservation survives the loss of a pathlet.

use std::fmt;
use std::str::FromStr;

use crate::{BadValue, Bandwidth};

const MAX_LEGS: u32 = 32;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Protection {
    /// One leg, which the controller replaces.
    #[default]
    None,
    /// A second leg is installed, and the ingress switches to it by itself.
    Standby,
    /// Two legs carry every packet.
    Duplicate,
    /// Each packet is cut into `data` parts, `parity` more are added, and each has a leg.
    Fec { data: u32, parity: u32 },
}

/// What the legs of one direction must not share, besides pathlets and risk groups.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Diversity {
    pub isps: bool,
    pub exchanges: bool,
}

/// Another reservation with which a request is to share no pathlet or risk group.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DiverseFrom {
    /// Its UUID.
    pub id: u128,
    pub diversity: Diversity,
}

impl Protection {
    pub fn fec(data: u32, parity: u32) -> Result<Self, BadValue> {
        if data == 0 || parity == 0 || data.saturating_add(parity) > MAX_LEGS {
            return Err(BadValue::new(format!(
                "fec:K+M needs K and M of at least 1, and {MAX_LEGS} at most together"
            )));
        }
        Ok(Self::Fec { data, parity })
    }

    /// In each direction.
    pub fn legs(self) -> u32 {
        match self {
            Self::None => 1,
            Self::Standby | Self::Duplicate => 2,
            Self::Fec { data, parity } => data + parity,
        }
    }

    /// The fewest legs with which packets still arrive.
    pub fn legs_needed(self) -> u32 {
        if let Self::Fec { data, .. } = self { data } else { 1 }
    }

    pub fn bandwidth_per_leg(self, total: Bandwidth) -> Bandwidth {
        Bandwidth::from_kbps(total.kbps().div_ceil(self.legs_needed().into()))
    }

    /// Whether the egress has to put the legs' packets back together.
    pub fn is_coded(self) -> bool {
        matches!(self, Self::Duplicate | Self::Fec { .. })
    }
}

impl FromStr for Protection {
    type Err = BadValue;

    fn from_str(text: &str) -> Result<Self, BadValue> {
        let counts = || {
            let (data, parity) = text.strip_prefix("fec:")?.split_once('+')?;
            data.parse().ok().zip(parity.parse().ok())
        };
        match (text, counts()) {
            ("none", _) => Ok(Self::None),
            ("standby", _) => Ok(Self::Standby),
            ("duplicate", _) => Ok(Self::Duplicate),
            (_, Some((data, parity))) => Self::fec(data, parity),
            _ => Err(BadValue::new("expected none, standby, duplicate, or fec:K+M like fec:10+2")),
        }
    }
}

impl fmt::Display for Protection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::None => f.write_str("none"),
            Self::Standby => f.write_str("standby"),
            Self::Duplicate => f.write_str("duplicate"),
            Self::Fec { data, parity } => write!(f, "fec:{data}+{parity}"),
        }
    }
}
