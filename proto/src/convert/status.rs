//! Errors that name their field and item, as gRPC statuses.

use cxp_topology::Invalid;
use tonic::metadata::MetadataValue;
use tonic::{Code, Status};

use crate::Rejection;

const FIELD_HEADER: &str = "cxp-field";
const ITEM_HEADER: &str = "cxp-item";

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
        let item = header(ITEM_HEADER);
        let field = header(FIELD_HEADER);
        let prefixes = item.iter().chain(&field).count();
        let problem = status.message().splitn(prefixes + 1, ": ").last().unwrap_or_default();
        Self { item: item.and_then(|index| index.parse().ok()), field, problem }
    }
}

impl From<Rejection> for Status {
    fn from(rejection: Rejection) -> Self {
        match rejection {
            Rejection::Invalid(invalid) => invalid_argument(invalid),
            Rejection::Taken(invalid) => {
                let status = invalid_argument(invalid);
                Self::with_metadata(
                    Code::AlreadyExists,
                    status.message(),
                    status.metadata().clone(),
                )
            }
            Rejection::NotFound(message) => Self::not_found(message),
            Rejection::Precondition(message) => Self::failed_precondition(message),
            Rejection::Forbidden(message) => Self::permission_denied(message),
            Rejection::Exhausted(message) => Self::resource_exhausted(message),
            Rejection::Stale(message) => Self::aborted(message),
            Rejection::Item(index, rejection) => about_item(&(*rejection).into(), index),
        }
    }
}
