//! Wire messages become domain values here, once, and are checked on the way.

mod offer;
mod prefix;
mod request;
#[cfg(feature = "grpc")]
mod status;

use cxp_topology::{BadValue, Invalid, Mtu, Timestamp, Window};

#[doc(hidden)]
pub use self::prefix::{prefix_from_bytes, prefix_to_bytes};
pub use self::request::{
    diversity, ethernet, flow_between, latency_bound, protection_to_wire, sender,
};
#[cfg(feature = "grpc")]
pub use self::status::{Complaint, about_item, invalid_argument, without_item};

/// Names the field that a bad value came from.
pub trait Field<T> {
    fn field(self, name: &'static str) -> Result<T, Invalid>;
}

impl<T> Field<T> for Result<T, BadValue> {
    fn field(self, name: &'static str) -> Result<T, Invalid> {
        self.map_err(|bad| bad.at(name))
    }
}

/// A message field that must be present.
pub fn required<T>(value: Option<T>, field: &'static str) -> Result<T, Invalid> {
    value.ok_or_else(|| Invalid::new(field, "this field is required"))
}

/// The fields `start_unix_us` and `end_unix_us`.
pub fn window(start: Option<i64>, end: Option<i64>) -> Result<Window, Invalid> {
    let time = |micros: Option<i64>, field| micros.map(Timestamp::checked).transpose().field(field);
    Window::new(time(start, "start_unix_us")?, time(end, "end_unix_us")?)
}

/// The field `mtu`.
fn mtu(bytes: Option<u32>) -> Result<Mtu, Invalid> {
    bytes.map_or(Ok(Mtu::DEFAULT), Mtu::new).field("mtu")
}

/// The default is left out, so that version 1 can read whatever names no other MTU.
fn mtu_to_wire(mtu: Mtu) -> Option<u32> {
    (mtu != Mtu::DEFAULT).then(|| mtu.bytes())
}

/// An end after a change by the fields `end_unix_us` and `endless`.
pub fn changed_end(
    old: Option<i64>,
    new: Option<i64>,
    endless: bool,
) -> Result<Option<i64>, Invalid> {
    match (new, endless) {
        (Some(_), true) => Err(Invalid::new("endless", "an end is given too")),
        (None, true) => Ok(None),
        (new, false) => Ok(new.or(old)),
    }
}

impl crate::v1::ReservationState {
    /// Such as `active`.
    pub fn word(self) -> String {
        self.as_str_name().trim_start_matches("RESERVATION_STATE_").to_lowercase()
    }
}

impl crate::v1::Link {
    /// Whether it is the port of an Ethernet circuit.
    #[doc(hidden)]
    pub fn is_port(&self) -> bool {
        self.asn == 0 && self.handoff.is_some()
    }
}
