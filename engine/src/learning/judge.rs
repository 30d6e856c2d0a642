//! Whether an ISP has the right to an announcement.

use std::fmt;

use cxp_topology::Latency;
use ipnet::IpNet;

use crate::state::Rights;

/// What the RPKI says of a prefix and an origin (RFC 6811).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    Valid,
    Invalid,
    NotFound,
    /// There is no cache, or its data has expired.
    NoData,
    /// This controller has yet to hear from its cache, so what an earlier leader has accepted stays.
    NotYetKnown,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Announcement {
    /// Zero if its path ends in an AS_SET.
    pub origin: u32,
    pub latency_us: Option<u32>,
}

/// Why an announcement is no access pathlet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    ForeignOrigin,
    Rpki(Origin),
    BadLatency,
    OverLimit,
    Damped,
    TooFast,
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let outside = |f: &mut fmt::Formatter<'_>, rest| write!(f, "outside the grant, and {rest}");
        match self {
            Self::ForeignOrigin => outside(f, "its origin is not allowed to this ISP"),
            Self::Rpki(Origin::Invalid) => outside(f, "RPKI-invalid"),
            Self::Rpki(Origin::NotFound) => outside(f, "no ROA covers it"),
            Self::Rpki(_) => outside(f, "the controller has no RPKI data"),
            Self::BadLatency => write!(f, "its community names a latency over {}", Latency::MAX),
            Self::OverLimit => f.write_str("the ISP has reached its limit on access pathlets"),
            Self::Damped => f.write_str("damped for up to 16 minutes, since it keeps changing"),
            Self::TooFast => f.write_str("put off, since the ISP has announced too much lately"),
        }
    }
}

impl Announcement {
    /// The latency of its access pathlet.
    pub fn judge(
        self,
        prefix: IpNet,
        rights: Option<&Rights>,
        default_latency: Latency,
        rpki: &dyn Fn(IpNet, u32) -> Origin,
    ) -> Result<Latency, Refusal> {
        if !rights.is_some_and(|rights| rights.prefixes.cover(prefix)) {
            let origins = rights.map_or(&[][..], |rights| &rights.grant.origin_asns);
            origins.binary_search(&self.origin).or(Err(Refusal::ForeignOrigin))?;
            match rpki(prefix, self.origin) {
                Origin::Valid => {}
                other => return Err(Refusal::Rpki(other)),
            }
        }
        let named = self.latency_us.map(|micros| Latency::checked(micros.into()));
        named.unwrap_or(Ok(default_latency)).or(Err(Refusal::BadLatency))
    }
}
