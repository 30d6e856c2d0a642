//! Goes along a reservation's legs hop by hop.

use std::time::Duration;

use cxp_engine::state::Side;
use cxp_proto::v1::{self, trace_path_response::Hop};
use tonic::Status;

use super::guard::Caller;
use super::ping::GRACE;
use super::{Api, view};

/// The other terms are between the broker and the ISP.
fn as_clients_see_it(pathlet: v1::Pathlet) -> v1::Pathlet {
    let v1::Pathlet { id, asn, from_ixp, to_ixp, latency_us, .. } = pathlet;
    v1::Pathlet { id, asn, from_ixp, to_ixp, latency_us, ..v1::Pathlet::default() }
}

impl Api {
    /// The last hop whose probe is lost is where a leg is broken.
    pub(super) async fn trace(&self, id: &str) -> Result<v1::TracePathResponse, Status> {
        let id = self.reservation_id(id).await?;
        let leader = self.confirmed().await?;
        let state = self.state().await;
        state.reservations().find_for(Some(Caller::current().identity()), id)?;
        let reservation = state.reservations().find_open(id)?;
        let leader = &leader;
        let mut hops = Vec::new();
        let key = |ixp| state.topology().exchange_key(ixp).ok();
        for leg in reservation.targets() {
            let entry =
                reservation.terminal(leg.slot.direction, Side::Entry, &leg.route.ingress.ixp);
            let labels = [entry].into_iter().chain(leg.labels.iter().copied().map(Some));
            for (pathlet, label) in leg.route.pathlets.iter().zip(labels) {
                let measured = leader.measurement(&pathlet.id);
                let hop = Hop {
                    direction: v1::Direction::from(leg.slot.direction).into(),
                    leg_index: leg.slot.index,
                    pathlet: Some(as_clients_see_it(pathlet.as_ref().into())),
                    measured_latency_us: measured.as_ref().and_then(|it| it.latency_us),
                    measured_loss: measured.map(|it| it.loss),
                    to_egress_us: None,
                    receiver: view::receiver(reservation, leg.slot.direction),
                };
                let start = key(&pathlet.from).zip(key(&leg.route.egress.ixp)).zip(label);
                let patience = Duration::from(leg.route.latency()) + GRACE;
                hops.push(async move {
                    let (arrivals, mut arrived) = tokio::sync::mpsc::channel(1);
                    let probe = async {
                        let (ends, label) = start?;
                        leader
                            .anchors
                            .probe(ends, label.value(), Some(hop.leg_index), arrivals)
                            .await?;
                        arrived.recv().await.map(|arrival| arrival.latency_us)
                    };
                    Hop {
                        to_egress_us: tokio::time::timeout(patience, probe).await.ok().flatten(),
                        ..hop
                    }
                });
            }
        }
        drop(state);
        Ok(v1::TracePathResponse { hops: futures::future::join_all(hops).await })
    }
}
