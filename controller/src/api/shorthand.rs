//! What a request may leave to the controller: the exchanges of ports, another reservation's id, and its end.

use cxp_engine::state::{Rejection, State};
use cxp_proto::v1;
use cxp_topology::{Invalid, PathRequest, Timestamp};
use uuid::Uuid;

use super::guard::Caller;

fn has_partner_to_resolve(wire: &v1::PathRequest) -> bool {
    !wire.diverse_from.is_empty() && wire.diverse_from.parse::<Uuid>().is_err()
}

/// Whether a request can be read without the state and the time.
pub(super) fn is_complete(wire: &v1::PathRequest) -> bool {
    wire.from_port.is_empty()
        && wire.to_port.is_empty()
        && wire.duration_us.is_none()
        && !has_partner_to_resolve(wire)
}

/// Reads a request of the present caller.
pub(super) fn read(
    state: &State,
    wire: &v1::PathRequest,
    now: Timestamp,
) -> Result<PathRequest, Invalid> {
    if is_complete(wire) {
        return wire.try_into();
    }
    let mut wire = wire.clone();
    if has_partner_to_resolve(&wire) {
        let partner = state.resolve(Some(Caller::current().identity()), &wire.diverse_from);
        let partner = partner.map_err(|rejection| match rejection {
            Rejection::Invalid(invalid) => Invalid::new("diverse_from", invalid.problem),
            other => Invalid::new("diverse_from", other),
        })?;
        wire.diverse_from = partner.to_string();
    }
    if let Some(micros) = wire.duration_us.take() {
        if wire.end_unix_us.is_some() {
            return Err(Invalid::new("duration_us", "an end is given too"));
        }
        if micros == 0 {
            return Err(Invalid::new("duration_us", "it must be above zero"));
        }
        let start = wire.start_unix_us.unwrap_or(now.micros());
        wire.end_unix_us = Some(start.saturating_add_unsigned(micros));
    }
    state.read_request(&wire)
}
