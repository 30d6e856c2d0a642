//! Who is calling. A certificate's subject says so: the role is its unit, and the name its name.

use std::fmt;
use std::str::FromStr;

use cxp_topology::{Asn, BadValue, IxpId, Timestamp};

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Identity {
    Operator(Box<str>),
    Controller(u64),
    Anchor(IxpId),
    Isp(Asn),
    Client(Box<str>),
}

impl Identity {
    pub fn new(role: &str, name: &str) -> Result<Self, BadValue> {
        let word = || {
            let is_plain = (1..=64).contains(&name.len())
                && name.chars().all(|c| c.is_ascii_alphanumeric() || "-_.@".contains(c));
            is_plain
                .then(|| name.into())
                .ok_or_else(|| BadValue::new("a name is up to 64 letters, digits, and - _ . @"))
        };
        match role {
            "operator" => word().map(Self::Operator),
            "controller" => name
                .parse()
                .map(Self::Controller)
                .map_err(|_| BadValue::new("a controller's name is its node id")),
            "anchor" => name.parse().map(Self::Anchor),
            "isp" => name.parse().map(Self::Isp),
            "client" => word().map(Self::Client),
            _ => Err(BadValue::new("the roles are operator, controller, anchor, isp and client")),
        }
    }

    /// The role and the name.
    pub fn parts(&self) -> (&'static str, String) {
        match self {
            Self::Operator(name) => ("operator", name.to_string()),
            Self::Controller(id) => ("controller", id.to_string()),
            Self::Anchor(ixp) => ("anchor", ixp.to_string()),
            Self::Isp(asn) => ("isp", asn.number().to_string()),
            Self::Client(name) => ("client", name.to_string()),
        }
    }
}

impl FromStr for Identity {
    type Err = BadValue;

    fn from_str(text: &str) -> Result<Self, BadValue> {
        let (role, name) = text
            .split_once(':')
            .ok_or_else(|| BadValue::new("expected ROLE:NAME, like isp:64512"))?;
        Self::new(role, name)
    }
}

impl fmt::Display for Identity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (role, name) = self.parts();
        write!(f, "{role}:{name}")
    }
}

/// What a certificate says of its holder.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Bearer {
    pub identity: Identity,
    /// From the first eight bytes of the serial number. A revocation covers all issued before it.
    pub issued: Timestamp,
    pub expires: Timestamp,
}

impl Bearer {
    /// Reads a certificate without verifying it.
    pub fn of(der: &[u8]) -> Option<Self> {
        let (_, certificate) = x509_parser::parse_x509_certificate(der).ok()?;
        let role = certificate.subject().iter_organizational_unit().next()?.as_str().ok()?;
        let name = certificate.subject().iter_common_name().next()?.as_str().ok()?;
        // DER drops leading zeros, so the serial is read from its end: time, then 8 random bytes.
        let time = certificate.raw_serial().split_last_chunk::<8>()?.0;
        let issued = time
            .iter()
            .try_fold(0_i64, |micros, &byte| micros.checked_mul(256)?.checked_add(byte.into()))?;
        Some(Self {
            identity: Identity::new(role, name).ok()?,
            issued: Timestamp::from_micros(issued),
            expires: Timestamp::from_micros(
                certificate.validity().not_after.timestamp().saturating_mul(1_000_000),
            ),
        })
    }
}
