//! Passes what one ISP announces on to the controller, which judges it.

use std::time::{Duration, Instant};

use cxp_bgp::{Peer, Route};
use cxp_proto::convert::prefix_to_bytes;
use cxp_proto::v1::anchor_message::Kind as Report;
use cxp_proto::v1::{RouteReport, route_report};
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use ipnet::IpNet;
use tokio::time::{sleep, timeout};

use super::sessions::is_down;
use crate::uplink::Reports;

/// The most prefixes in one report.
const BATCH: usize = 4096;
/// No more reports than this wait before an acknowledgement or a measurement.
const MAX_QUEUED: usize = 4;
/// After a report that was not full, so that a trickle makes few.
const PAUSE: Duration = Duration::from_millis(20);
const POLL: Duration = Duration::from_millis(100);
/// The large community `ANCHOR_AS:1:N` gives a latency of N microseconds.
const LATENCY_FUNCTION: u32 = 1;

pub(super) struct Feed {
    pub own_asn: u32,
    pub asn: u32,
    /// All the ISP's sessions. Of several routes to a prefix, the first one's counts.
    pub peers: Vec<Peer>,
    pub reports: Reports,
    pub agent_started: Instant,
}

impl Feed {
    /// Returns when the controller's connection has ended.
    pub async fn run(self) {
        self.peers.iter().for_each(Peer::start_over);
        let mut report = RouteReport { starts_over: true, ..RouteReport::default() };
        let mut has_completed = false;
        loop {
            // This is asked first, so that all which it vouches for is among the changes.
            let is_whole =
                self.peers.iter().map(Peer::status).all(|session| {
                    session.is_synchronised || is_down(&session, self.agent_started)
                });
            let is_full = self.fill(&mut report);
            report.is_complete = is_whole && !is_full && !has_completed;
            has_completed |= report.is_complete;
            if report != RouteReport::default() {
                let report = RouteReport { asn: self.asn, ..std::mem::take(&mut report) };
                if self.send(report).await.is_none() {
                    return;
                }
            }
            if !is_full {
                sleep(PAUSE).await;
                let patience = if has_completed { Duration::MAX } else { POLL };
                _ = timeout(patience, self.changed()).await;
            }
        }
    }

    async fn changed(&self) {
        let mut changes: FuturesUnordered<_> = self.peers.iter().map(Peer::changed).collect();
        if changes.next().await.is_none() {
            std::future::pending().await
        }
    }

    /// Says whether there may be more.
    fn fill(&self, report: &mut RouteReport) -> bool {
        let mut changes = Vec::new();
        self.peers.iter().for_each(|peer| changes.extend(peer.take_changes(BATCH - changes.len())));
        let is_full = changes.len() == BATCH;
        changes.sort_unstable_by_key(|(prefix, _)| *prefix);
        changes.dedup_by_key(|(prefix, _)| *prefix);
        for (prefix, mut route) in changes {
            if self.peers.len() > 1 {
                route = self.peers.iter().find_map(|peer| peer.route(prefix));
            }
            match route {
                Some(route) => report.announced.push(self.to_wire(prefix, &route)),
                None => report.withdrawn.push(prefix_to_bytes(prefix)),
            }
        }
        is_full
    }

    fn to_wire(&self, prefix: IpNet, route: &Route) -> route_report::Route {
        let communities = route.large_communities.iter();
        let latencies = communities.filter(|it| it[..2] == [self.own_asn, LATENCY_FUNCTION]);
        route_report::Route {
            prefix: prefix_to_bytes(prefix),
            origin_asn: route.origin.unwrap_or_default(),
            latency_us: latencies.map(|community| community[2]).max(),
        }
    }

    async fn send(&self, report: RouteReport) -> Option<()> {
        let queued = || self.reports.max_capacity() - self.reports.capacity();
        while queued() > MAX_QUEUED && !self.reports.is_closed() {
            sleep(Duration::from_millis(1)).await;
        }
        self.reports.send(Report::RouteReport(report)).await.ok()
    }
}
