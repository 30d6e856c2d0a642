//! The size of the largest packet.

use std::fmt;
use std::str::FromStr;

use crate::BadValue;
use crate::invalid::quoted;

/// The size in bytes of the largest IP packet that is carried under one MPLS label.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Mtu(u16);

impl Mtu {
    /// The least that IPv6 allows.
    pub const MIN: Self = Self(1280);
    /// What a pathlet offers and a request needs if it names no MTU.
    pub const DEFAULT: Self = Self(1500);
    pub const MAX: Self = Self(9216);

    pub fn new(bytes: u32) -> Result<Self, BadValue> {
        match u16::try_from(bytes).map(Self) {
            Ok(mtu) if (Self::MIN..=Self::MAX).contains(&mtu) => Ok(mtu),
            _ => Err(Self::out_of_range(bytes)),
        }
    }

    pub fn bytes(self) -> u32 {
        self.0.into()
    }

    fn out_of_range(value: impl fmt::Display) -> BadValue {
        BadValue::new(format!("{value} is not an MTU from {} to {} bytes", Self::MIN, Self::MAX))
    }
}

impl Default for Mtu {
    fn default() -> Self {
        Self::DEFAULT
    }
}

impl FromStr for Mtu {
    type Err = BadValue;

    fn from_str(text: &str) -> Result<Self, BadValue> {
        Self::new(text.parse().map_err(|_| Self::out_of_range(quoted(text)))?)
    }
}

impl fmt::Display for Mtu {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_mtu_is_a_whole_number_within_its_range() {
        for text in ["1280", "1500", "9216"] {
            assert_eq!(text.parse::<Mtu>().unwrap().to_string(), text);
        }
        // 67036 is 1500 in its low 16 bits.
        for text in ["", "0", "1279", "9217", "67036", "-1500", "1500.5", "9k", "99999999999"] {
            let problem = text.parse::<Mtu>().unwrap_err().to_string();
            assert!(problem.ends_with("is not an MTU from 1280 to 9216 bytes"), "{problem}");
        }
    }
}
