//! An error as JSON, with the HTTP status that matches its gRPC code.

use axum::Json;
use axum::response::{IntoResponse, Response};
use cxp_proto::convert::Complaint;
use http::{HeaderValue, StatusCode, header};
use serde::Serialize;
use tonic::{Code, Status};

/// A message may quote its caller, and is cut to this length.
const MAX_MESSAGE_CHARACTERS: usize = 2000;

pub const CODES: [(Code, &str, StatusCode); 11] = [
    (Code::InvalidArgument, "invalid_argument", StatusCode::BAD_REQUEST),
    (Code::OutOfRange, "out_of_range", StatusCode::BAD_REQUEST),
    (Code::Unauthenticated, "unauthenticated", StatusCode::UNAUTHORIZED),
    (Code::PermissionDenied, "permission_denied", StatusCode::FORBIDDEN),
    (Code::NotFound, "not_found", StatusCode::NOT_FOUND),
    (Code::AlreadyExists, "already_exists", StatusCode::CONFLICT),
    (Code::FailedPrecondition, "failed_precondition", StatusCode::CONFLICT),
    (Code::Aborted, "aborted", StatusCode::CONFLICT),
    (Code::ResourceExhausted, "resource_exhausted", StatusCode::TOO_MANY_REQUESTS),
    (Code::Internal, "internal", StatusCode::INTERNAL_SERVER_ERROR),
    (Code::Unavailable, "unavailable", StatusCode::SERVICE_UNAVAILABLE),
];

#[derive(Debug, Serialize)]
pub struct Error {
    #[serde(skip)]
    status: StatusCode,
    code: &'static str,
    message: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    field: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    item: Option<usize>,
}

impl Error {
    /// For a fault that HTTP has a status of its own for.
    pub fn http(status: StatusCode, message: impl Into<String>) -> Self {
        Self { status, ..Status::invalid_argument(message).into() }
    }

    pub fn in_field(field: &str, problem: impl std::fmt::Display) -> Self {
        let field: String = field.chars().take(MAX_MESSAGE_CHARACTERS / 2).collect();
        let status = Status::invalid_argument(format!("{field}: {problem}"));
        Self { field: Some(field), ..status.into() }
    }
}

impl From<Status> for Error {
    fn from(status: Status) -> Self {
        // Any other code comes from a connection to the leader that has broken.
        let is_broken = cxp_proto::is_transient(&status);
        let known = CODES.iter().find(|(code, ..)| *code == status.code() && !is_broken);
        let (_, code, http_status) = *known.unwrap_or(&CODES[CODES.len() - 1]);
        let Complaint { item, field, .. } = Complaint::of(&status);
        let mut message: String = status.message().chars().take(MAX_MESSAGE_CHARACTERS).collect();
        if is_broken && status.code() != Code::Unavailable {
            message = format!("the connection to the leader broke; try again ({message})");
        }
        Self { status: http_status, code, message, field: field.map(Into::into), item }
    }
}

impl IntoResponse for Error {
    fn into_response(self) -> Response {
        let mut response = (self.status, Json(&self)).into_response();
        let (name, value) = match self.status {
            StatusCode::UNAUTHORIZED => (header::WWW_AUTHENTICATE, "Bearer"),
            StatusCode::SERVICE_UNAVAILABLE => (header::RETRY_AFTER, "1"),
            _ => return response,
        };
        response.headers_mut().insert(name, HeaderValue::from_static(value));
        response
    }
}
