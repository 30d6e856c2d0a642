//! Sends probes down a reservation's leg and collects their arrivals.

use std::time::Duration;

use cxp_proto::convert::invalid_argument;
use cxp_proto::v1::{self, ReservationState};
use cxp_topology::{Invalid, IxpId, IxpKey, Label, Latency};
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep, timeout_at};
use tonic::Status;
use uuid::Uuid;

use super::gate::Caller;
use super::path::reservation_id;
use super::{Api, view};
use crate::leader::{Anchors, not_leading};
use crate::state::{Direction, Side, State};

const DEFAULT_COUNT: u32 = 5;
const MAX_COUNT: u32 = 1000;
const INTERVAL: Duration = Duration::from_millis(10);
/// How long to wait for a leg that is being installed, or for anchors to find a new leader.
const READY_TIMEOUT: Duration = Duration::from_secs(4);
/// How much later than promised a probe may arrive and still count.
const GRACE: Duration = Duration::from_secs(1);

struct Start {
    ingress: IxpKey,
    label: Label,
    latency: Latency,
}

enum NotReady {
    Yet(String),
    Ever(Status),
}

impl Api {
    pub(super) async fn ping(
        &self,
        call: v1::PingPathRequest,
    ) -> Result<v1::PingPathResponse, Status> {
        let id = reservation_id(&call.id)?;
        let count = if call.count == 0 { DEFAULT_COUNT } else { call.count };
        if count > MAX_COUNT {
            return Err(invalid_argument(Invalid::new("count", format!("more than {MAX_COUNT}"))));
        }
        let unknown = |_| invalid_argument(Invalid::new("direction", "there is no such direction"));
        let reverse =
            v1::Direction::try_from(call.direction).map_err(unknown)? == v1::Direction::Reverse;
        let direction = if reverse { Direction::Reverse } else { Direction::Forward };
        let leader = self.confirmed().await?;
        self.state().await.find_for(Some(Caller::current().identity()), id)?;
        tokio::select! {
            response = self.probe(&leader.anchors, id, direction, count) => response,
            () = leader.deposed() => Err(not_leading()),
        }
    }

    async fn probe(
        &self,
        anchors: &Anchors,
        id: Uuid,
        direction: Direction,
        count: u32,
    ) -> Result<v1::PingPathResponse, Status> {
        let deadline = Instant::now() + READY_TIMEOUT;
        let Start { ingress, label, latency } = loop {
            match start(&*self.state().await, anchors, id, direction) {
                Ok(start) => break start,
                Err(NotReady::Yet(_)) if Instant::now() < deadline => {}
                Err(NotReady::Yet(why)) => return Err(Status::failed_precondition(why)),
                Err(NotReady::Ever(status)) => return Err(status),
            }
            sleep(INTERVAL).await;
        };
        let (arrivals, mut arrived) = mpsc::channel(count as usize);
        let mut response = v1::PingPathResponse::default();
        while response.sent < count
            && anchors.probe(ingress, label.value(), None, arrivals.clone()).await.is_some()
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

fn start(
    state: &State,
    anchors: &Anchors,
    id: Uuid,
    direction: Direction,
) -> Result<Start, NotReady> {
    let held = state.find_open(id).map_err(|rejection| NotReady::Ever(rejection.into()))?;
    let never =
        |why: &str| NotReady::Ever(Status::failed_precondition(format!("reservation {id} {why}")));
    let seen = view::reservation(held, state, anchors);
    let waiting = || {
        NotReady::Yet(format!(
            "reservation {id} is pending: waiting for the anchors of {}",
            seen.missing_anchors.join(", ")
        ))
    };
    match seen.state() {
        _ if direction == Direction::Reverse && !held.request.bidirectional => {
            return Err(never("is one-way"));
        }
        ReservationState::Failed => return Err(never(&format!("has failed: {}", seen.reason))),
        ReservationState::Waiting => return Err(never("is waiting for a path")),
        ReservationState::Scheduled => return Err(never("has not started")),
        ReservationState::Pending => return Err(waiting()),
        _ => {}
    }
    let leg = held.legs.iter().find(|leg| leg.slot.direction == direction && leg.is_steered());
    let route = &leg.ok_or_else(waiting)?.route;
    let away = |ixp: &&IxpId| !anchors.is_synced(state, ixp);
    if let Some(ixp) = [&route.ingress.ixp, &route.egress.ixp].into_iter().find(away) {
        return Err(NotReady::Yet(format!("the anchor of {ixp} is not connected")));
    }
    Ok(Start {
        ingress: state.topology().exchange_key(&route.ingress.ixp).map_err(|_| waiting())?,
        label: held.terminal(direction, Side::Entry, &route.ingress.ixp).ok_or_else(waiting)?,
        latency: route.latency(),
    })
}
