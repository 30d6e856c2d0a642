//! Sends probes down a reservation's leg and collects their arrivals.

use std::time::Duration;

use cxp_engine::state::{Direction, Side, State, directions};
use cxp_proto::convert::invalid_argument;
use cxp_proto::v1::{self, ReservationState};
use cxp_topology::{Endpoint, Invalid, IxpId, IxpKey, Label, Latency, PathRequest};
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep, timeout_at};
use tonic::Status;
use uuid::Uuid;

use super::guard::Caller;
use super::{Api, view};
use crate::leader::{Anchors, not_leading};

const DEFAULT_COUNT: u32 = 5;
const MAX_COUNT: u32 = 1000;
const INTERVAL: Duration = Duration::from_millis(10);
/// How long to wait for a leg that is being installed, or for anchors to find a new leader.
const READY_TIMEOUT: Duration = Duration::from_secs(4);
/// How much later than promised a probe may arrive and still count.
pub(super) const GRACE: Duration = Duration::from_secs(1);

struct Start {
    ends: (IxpKey, IxpKey),
    label: Label,
    latency: Latency,
}

enum NotReady {
    Yet(String),
    /// A degraded tree has no leg to this receiver.
    Unreached(Status),
    Ever(Status),
}

impl Api {
    pub(super) async fn ping(
        &self,
        call: v1::PingPathRequest,
    ) -> Result<v1::PingPathResponse, Status> {
        let id = self.reservation_id(&call.id).await?;
        let count = if call.count == 0 { DEFAULT_COUNT } else { call.count };
        if count > MAX_COUNT {
            return Err(invalid_argument(Invalid::new("count", format!("more than {MAX_COUNT}"))));
        }
        let unknown = |_| invalid_argument(Invalid::new("direction", "there is no such direction"));
        let reverse =
            v1::Direction::try_from(call.direction).map_err(unknown)? == v1::Direction::Reverse;
        let leader = self.confirmed().await?;
        let ways = ways(
            &self
                .state()
                .await
                .reservations()
                .find_for(Some(Caller::current().identity()), id)?
                .request,
            reverse,
            &call.receiver,
        )?;
        let is_one_of_all = call.receiver.is_empty();
        let pings =
            ways.into_iter().map(|way| self.probe(&leader.anchors, id, way, count, is_one_of_all));
        let pings = tokio::select! {
            pings = futures::future::try_join_all(pings) => pings?,
            () = leader.deposed() => return Err(not_leading()),
        };
        Ok(v1::PingPathResponse {
            sent: pings.iter().map(|ping| ping.sent).sum(),
            latencies_us: pings.into_iter().flat_map(|ping| ping.latencies_us).collect(),
        })
    }

    async fn probe(
        &self,
        anchors: &Anchors,
        id: Uuid,
        direction: Direction,
        count: u32,
        is_one_of_all: bool,
    ) -> Result<v1::PingPathResponse, Status> {
        let deadline = Instant::now() + READY_TIMEOUT;
        let Start { ends, label, latency } = loop {
            match start(&*self.state().await, anchors, id, direction) {
                Ok(start) => break start,
                Err(NotReady::Yet(_)) if Instant::now() < deadline => {}
                Err(NotReady::Yet(why)) => return Err(Status::failed_precondition(why)),
                // Where all receivers are pinged, its probes count as lost.
                Err(NotReady::Unreached(_)) if is_one_of_all => {
                    return Ok(v1::PingPathResponse { sent: count, latencies_us: Vec::new() });
                }
                Err(NotReady::Ever(status) | NotReady::Unreached(status)) => return Err(status),
            }
            sleep(INTERVAL).await;
        };
        let (arrivals, mut arrived) = mpsc::channel(count as usize);
        let mut response = v1::PingPathResponse::default();
        while response.sent < count
            && anchors.probe(ends, label.value(), None, arrivals.clone()).await.is_some()
        {
            response.sent += 1;
            sleep(INTERVAL).await;
        }
        // The channel closes when the last probe has come in.
        drop(arrivals);
        let deadline = Instant::now() + Duration::from(latency) + GRACE;
        while let Ok(Some(arrival)) = timeout_at(deadline, arrived.recv()).await {
            response.latencies_us.push(arrival.latency_us);
        }
        Ok(response)
    }
}

fn ways(request: &PathRequest, reverse: bool, receiver: &str) -> Result<Vec<Direction>, Status> {
    if reverse && !request.bidirectional {
        return Err(Status::failed_precondition("the reservation is one-way"));
    }
    let named = receiver.parse::<Endpoint>().ok();
    let is_meant = |way: &Direction| {
        (*way == Direction::Reverse) == reverse
            && (receiver.is_empty() || Some(way.endpoints(request).1) == named.as_ref())
    };
    let ways: Vec<_> = directions(request).filter(is_meant).collect();
    let stranger = || invalid_argument(Invalid::new("receiver", "it is not one of the receivers"));
    (!ways.is_empty()).then_some(ways).ok_or_else(stranger)
}

fn start(
    state: &State,
    anchors: &Anchors,
    id: Uuid,
    direction: Direction,
) -> Result<Start, NotReady> {
    let reservation =
        state.reservations().find_open(id).map_err(|rejection| NotReady::Ever(rejection.into()))?;
    let refusal = |why: &str| Status::failed_precondition(format!("reservation {id} {why}"));
    let never = |why: &str| NotReady::Ever(refusal(why));
    let seen = view::reservation(reservation, state, anchors);
    let waiting = || {
        NotReady::Yet(format!(
            "reservation {id} is pending: waiting for the anchors of {}",
            seen.missing_anchors.join(", ")
        ))
    };
    match seen.state() {
        ReservationState::Failed => return Err(never(&format!("has failed: {}", seen.reason))),
        ReservationState::Waiting => return Err(never("is waiting for a path")),
        ReservationState::Scheduled => return Err(never("has not started")),
        ReservationState::Held => return Err(never("is held, and not yet committed")),
        ReservationState::Degraded
            if reservation.request.is_tree()
                && reservation.targets().all(|leg| leg.slot.direction != direction) =>
        {
            let receiver = view::receiver(reservation, direction);
            let why = format!("does not reach {receiver}: {}", seen.reason);
            return Err(NotReady::Unreached(refusal(&why)));
        }
        ReservationState::Pending => return Err(waiting()),
        _ => {}
    }
    let leg =
        reservation.legs.iter().find(|leg| leg.slot.direction == direction && leg.is_steered());
    let route = &leg.ok_or_else(waiting)?.route;
    let away = |ixp: &&IxpId| !anchors.table().is_synced(state, ixp);
    if let Some(ixp) = [&route.ingress.ixp, &route.egress.ixp].into_iter().find(away) {
        return Err(NotReady::Yet(format!("the anchor of {ixp} is not connected")));
    }
    let key = |ixp| state.topology().exchange_key(ixp).map_err(|_| waiting());
    Ok(Start {
        ends: (key(&route.ingress.ixp)?, key(&route.egress.ixp)?),
        label: reservation
            .terminal(direction, Side::Entry, &route.ingress.ixp)
            .ok_or_else(waiting)?,
        latency: route.latency(),
    })
}
