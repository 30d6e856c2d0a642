//! Names and numbers that identify things.

use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;

use compact_str::CompactString;

use crate::invalid::{BadValue, quoted};

const MAX_ID_BYTES: usize = 128;

/// Ids are echoed into CSV results and terminals verbatim, so those that a spreadsheet would run
/// as a formula, or a terminal as a command, are refused at the door.
fn check_id(text: &str) -> Result<(), BadValue> {
    let problem = if text.is_empty() {
        return Err(BadValue::new("an id is required"));
    } else if text.len() > MAX_ID_BYTES {
        "is longer than 128 bytes"
    } else if text.contains(char::is_control) {
        "holds a control character"
    } else if text.trim() != text {
        "starts or ends with a space"
    } else if text.starts_with(['=', '+', '-', '@']) {
        "starts with =, +, - or @, which spreadsheets read as a formula"
    } else {
        return Ok(());
    };
    Err(BadValue::new(format!("the id {} {problem}", quoted(text))))
}

fn check_word(text: &str) -> Result<(), BadValue> {
    check_id(text)?;
    if text.contains(char::is_whitespace) {
        let problem = "holds a space, which separates ids in lists";
        return Err(BadValue::new(format!("the id {} {problem}", quoted(text))));
    }
    Ok(())
}

fn check_exchange_id(text: &str) -> Result<(), BadValue> {
    check_id(text)?;
    if text.parse::<IpAddr>().is_ok() || text.parse::<ipnet::IpNet>().is_ok() {
        return Err(BadValue::new(format!("the exchange id {text:?} reads as an IP address")));
    }
    Ok(())
}

fn check_port_id(text: &str) -> Result<(), BadValue> {
    check_word(text)?;
    if text.contains('/') {
        let problem = "holds a /, which separates a port from its VLAN";
        return Err(BadValue::new(format!("the id {} {problem}", quoted(text))));
    }
    Ok(())
}

fn check_reservation_name(text: &str) -> Result<(), BadValue> {
    let as_a_name = |bad: BadValue| bad.to_string().replacen("the id", "the name", 1);
    if text.is_empty() {
        return Err(BadValue::new("a name is required"));
    }
    check_word(text).map_err(as_a_name).map_err(BadValue::new)?;
    let problem = if text.contains(['/', ':', '{']) {
        "holds a /, : or {"
    } else if text.bytes().all(|byte| byte == b'.') {
        "is only dots"
    } else if ReservationName::reads_as_id(text) {
        "reads as a reservation id; add a letter after f"
    } else {
        return Ok(());
    };
    Err(BadValue::new(format!("the name {} {problem}", quoted(text))))
}

macro_rules! text_id {
    ($(#[$doc:meta])* $name:ident, $check:ident) => {
        $(#[$doc])*
        #[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub struct $name(CompactString);

        impl $name {
            pub fn as_str(&self) -> &str {
                &self.0
            }
        }

        impl FromStr for $name {
            type Err = BadValue;

            fn from_str(text: &str) -> Result<Self, BadValue> {
                $check(text).map(|()| Self(text.into()))
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(&self.0)
            }
        }
    };
}

text_id!(
    /// An Internet exchange, such as `ams-ix`.
    IxpId, check_exchange_id
);
text_id!(
    /// A transit pathlet, named by its ISP.
    PathletId, check_word
);
text_id!(
    /// A tenant's port at an exchange, named by the operator.
    PortId, check_port_id
);
text_id!(
    /// Whom an ISP requests a path for, named by that ISP.
    Customer, check_id
);
text_id!(
    /// A reservation, named by its owner.
    ReservationName, check_reservation_name
);
text_id!(
    /// A row of `requests.csv`.
    RequestId, check_id
);
text_id!(
    /// Something that fails as a whole and takes its pathlets with it: a duct, a cable, a router.
    RiskGroup, check_word
);

impl ReservationName {
    /// Whether a text is eight hexadecimal digits, and then only more of those and hyphens. No name is.
    #[doc(hidden)]
    pub fn reads_as_id(text: &str) -> bool {
        let Some((start, rest)) = text.as_bytes().split_at_checked(8) else { return false };
        start.iter().all(u8::is_ascii_hexdigit)
            && rest.iter().all(|byte| byte.is_ascii_hexdigit() || *byte == b'-')
    }
}

/// An autonomous system number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Asn(u32);

impl Asn {
    pub fn new(number: u32) -> Result<Self, BadValue> {
        match number {
            0 => Err(BadValue::new("an AS number is required, and 0 is reserved")),
            _ => Ok(Self(number)),
        }
    }

    pub fn number(self) -> u32 {
        self.0
    }
}

impl FromStr for Asn {
    type Err = BadValue;

    fn from_str(text: &str) -> Result<Self, BadValue> {
        let prefixed = text.get(..2).is_some_and(|start| start.eq_ignore_ascii_case("as"));
        let digits = if prefixed { text[2..].trim_start() } else { text };
        let problem =
            |_| BadValue::new(format!("{} is not an AS number from 1 to 4294967295", quoted(text)));
        Self::new(digits.parse().map_err(problem)?)
    }
}

impl fmt::Display for Asn {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "AS{}", self.0)
    }
}

/// An MPLS label outside the reserved range. It has meaning at one exchange only.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Label(u32);

impl Label {
    pub const FIRST: Self = Self(16);
    pub const LAST: Self = Self((1 << 20) - 1);

    pub fn new(value: u32) -> Result<Self, BadValue> {
        if !(Self::FIRST.0..=Self::LAST.0).contains(&value) {
            return Err(BadValue::new(format!("{value} is not an MPLS label from 16 to 1048575")));
        }
        Ok(Self(value))
    }

    pub fn value(self) -> u32 {
        self.0
    }

    /// The label after this one, starting over after the last.
    pub fn next(self) -> Self {
        if self == Self::LAST { Self::FIRST } else { Self(self.0 + 1) }
    }
}

impl fmt::Display for Label {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ids_that_would_not_stay_text_are_refused() {
        for id in ["", "=1+1", "@cmd", "-x", "a\u{1b}[31m", "a\nb", " a", &"x".repeat(129)] {
            assert!(id.parse::<IxpId>().is_err(), "{id:?}");
        }
        assert!("DE-CIX München".parse::<IxpId>().is_ok());
    }

    #[test]
    fn ids_that_would_be_ambiguous_are_refused() {
        assert!("two words".parse::<PathletId>().is_err());
        assert!("192.0.2.1".parse::<IxpId>().is_err());
        for name in ["20300131", "DEADBEEF-1", "urn:uuid:1", "a/b", "a b", "..", ""] {
            assert!(name.parse::<ReservationName>().is_err(), "{name}");
        }
        for name in ["web", "cafe", "20300131-night", "münchen.1"] {
            assert!(name.parse::<ReservationName>().is_ok(), "{name}");
        }
    }

    #[test]
    fn an_as_number_may_carry_its_prefix() {
        assert_eq!("as64512".parse(), Asn::new(64512));
        for text in ["0", "-1", "4294967296", "é", "AS"] {
            assert!(text.parse::<Asn>().is_err(), "{text}");
        }
    }
}
