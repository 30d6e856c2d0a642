//! Wire messages become domain values here, once, and are checked on the way.

mod offer;
mod request;

use cxp_topology::{BadValue, Invalid, Timestamp, Window};
use tonic::Status;
use tonic::metadata::MetadataValue;

pub use self::request::{diversity, flow_between, protection_to_wire};

const FIELD_HEADER: &str = "cxp-field";
const ITEM_HEADER: &str = "cxp-item";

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

/// `INVALID_ARGUMENT`, with the field in the message and in the metadata.
pub fn invalid_argument(invalid: Invalid) -> Status {
    let mut status = Status::invalid_argument(invalid.to_string());
    status.metadata_mut().insert(FIELD_HEADER, MetadataValue::from_static(invalid.field));
    status
}

/// Says which item of a bulk write, counted from 0, a status is about.
pub fn about_item(status: &Status, index: usize) -> Status {
    let message = format!("item {index}: {}", status.message());
    let mut metadata = status.metadata().clone();
    metadata.insert(ITEM_HEADER, index.into());
    Status::with_metadata(status.code(), message, metadata)
}

/// Undoes [`about_item`], for a write of just one item.
pub fn without_item(status: &Status) -> Status {
    let mut metadata = status.metadata().clone();
    let parts = 1 + usize::from(metadata.remove(ITEM_HEADER).is_some());
    let message = status.message().splitn(parts, ": ").last().unwrap_or_default();
    Status::with_metadata(status.code(), message, metadata)
}

/// The parts of a status made by the functions above.
#[derive(Debug, PartialEq, Eq)]
pub struct Complaint<'a> {
    pub item: Option<usize>,
    pub field: Option<&'a str>,
    pub problem: &'a str,
}

impl<'a> Complaint<'a> {
    pub fn of(status: &'a Status) -> Self {
        let header = |name| status.metadata().get(name)?.to_str().ok();
        let (item, field) = (header(ITEM_HEADER), header(FIELD_HEADER));
        let prefixes = item.iter().chain(&field).count();
        let problem = status.message().splitn(prefixes + 1, ": ").last().unwrap_or_default();
        Self { item: item.and_then(|index| index.parse().ok()), field, problem }
    }
}

impl crate::v1::ReservationState {
    /// Such as `active`.
    pub fn word(self) -> String {
        self.as_str_name().trim_start_matches("RESERVATION_STATE_").to_lowercase()
    }
}
