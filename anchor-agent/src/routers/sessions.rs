//! What is said of the BGP sessions.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use cxp_bgp::{Family, Peer, State, Status};
use cxp_proto::v1::BgpSession;

/// A new agent's sessions get this long to come up. Routers keep an earlier agent's routes meanwhile.
const START_TIME: Duration = Duration::from_secs(30);
/// One that has ended gets this long to come back.
const RETURN_TIME: Duration = Duration::from_secs(3);

/// Whether the router must be taken to have none of our announcements, and we to have none of its.
pub(super) fn is_down(session: &Status, agent_started: Instant) -> bool {
    let is_overdue = match session.losses {
        0 => agent_started.elapsed() > START_TIME,
        _ => session.time_in_state > RETURN_TIME,
    };
    session.state != State::Established && !session.is_restarting && is_overdue
}

/// By ISP, why its routers send nothing here, where all its sessions are down.
pub(super) fn problems(
    peers: &HashMap<u32, Vec<Peer>>,
    agent_started: Instant,
) -> HashMap<u32, String> {
    let problem = |(asn, peers): (&u32, &Vec<Peer>)| {
        let are_down = peers.iter().all(|peer| is_down(&peer.status(), agent_started));
        let address = peers.first().filter(|_| are_down)?.neighbour().address.ip();
        Some((*asn, format!("the BGP session with its router {address} is down")))
    };
    peers.iter().filter_map(problem).collect()
}

pub(super) fn to_wire(peer: &Peer) -> BgpSession {
    let status = peer.status();
    let state = match status.state {
        State::Idle => "idle",
        State::Connecting => "connecting",
        State::Established => "established",
    };
    let name = |family: &Family| match family {
        Family::Ipv4 => "ipv4",
        Family::Ipv6 => "ipv6",
        Family::Ipv4Flow => "flow4",
        Family::Ipv6Flow => "flow6",
    };
    BgpSession {
        asn: peer.neighbour().asn.number(),
        address: peer.neighbour().address.ip().to_string(),
        state: state.into(),
        time_in_state_us: status.time_in_state.as_micros() as u64,
        families: status.families.iter().map(name).map(Into::into).collect(),
        received: status.received as u64,
        announced: status.announced as u64,
        losses: status.losses,
        bad_updates: status.bad_updates,
        last_error: status
            .last_error
            .or(status.last_bad_update.map(Into::into))
            .unwrap_or_default(),
    }
}
