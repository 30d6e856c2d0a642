//! Made-up clients for the demo: circuits that come and go, and send a few packets.

use std::collections::VecDeque;
use std::net::{Ipv4Addr, UdpSocket};
use std::time::Duration;

use cxp_local::{AnchorStatus, Cluster};
use cxp_proto::new_key;
use cxp_proto::v1::admission::Outcome;
use cxp_proto::v1::{PathRequest, Reservation};
use cxp_topology::Timestamp;

const CIRCUITS: usize = 12;
const TICK: Duration = Duration::from_millis(250);
const TICKS_BETWEEN_CHANGES: u32 = 40;

fn request(anchors: &[AnchorStatus]) -> PathRequest {
    let ends = fastrand::choose_multiple(anchors, 2);
    let [src, dst] =
        [ends.first(), ends.last()].map(|end| end.map(|it| it.ixp.clone()).unwrap_or_default());
    let hours_ahead = |hours: u64| (Timestamp::now() + Duration::from_secs(3600 * hours)).micros();
    let start = fastrand::u64(..40).checked_sub(28);
    PathRequest {
        src,
        dst,
        bandwidth_kbps: 500_000 * fastrand::u64(1..10),
        max_latency_us: 250_000,
        start_unix_us: start.map(|hours| hours_ahead(hours + 1)),
        end_unix_us: start.map(|hours| hours_ahead(hours + fastrand::u64(2..9))),
        ..PathRequest::default()
    }
}

/// Never returns, unless it cannot begin. The user may do anything to the cluster meanwhile.
pub async fn keep_up(cluster: &Cluster) -> anyhow::Result<()> {
    let remote = cluster.remote()?;
    let anchors = cluster.status().await?.anchors;
    let socket = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0))?;
    let mut circuits = VecDeque::<Reservation>::new();
    for tick in (0..TICKS_BETWEEN_CHANGES).cycle() {
        if let Some(oldest) = circuits.pop_front_if(|_| tick == 0) {
            _ = remote.release_path(oldest.id).await;
        }
        if circuits.len() < CIRCUITS
            && let Ok(Outcome::Reservation(new)) =
                remote.request_path(request(&anchors), new_key()).await
        {
            circuits.push_back(new);
        }
        for leg in circuits.iter().flat_map(|circuit| &circuit.legs) {
            if let Some((ingress, label)) =
                anchors.iter().find(|it| it.ixp == leg.ingress_ixp).zip(leg.ingress_label)
            {
                _ = socket.send_to(
                    &[&(label << 12 | 0x140).to_be_bytes()[..], &[0; 1000]].concat(),
                    ingress.address,
                );
            }
        }
        tokio::time::sleep(TICK).await;
    }
    Ok(())
}
