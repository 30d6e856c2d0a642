//! The metrics that are read off the node when Prometheus asks.

use std::collections::BTreeMap;

use axum::extract::State as Shared;
use cxp_engine::state::{ExchangeFault, Serial, State};
use cxp_engine::view::state_of;
use cxp_proto::v1::{BgpSession, ReservationState};
use http::StatusCode;
use prometheus::core::Collector;
use prometheus::proto::MetricFamily;
use prometheus::{GaugeVec, Opts, TextEncoder};

use super::Web;
use crate::api::Api;

#[derive(Default)]
struct Gauges(Vec<MetricFamily>);

impl Gauges {
    fn one(&mut self, name: &str, help: &str, value: f64) -> prometheus::Result<()> {
        let gauge = prometheus::Gauge::new(name, help)?;
        gauge.set(value);
        self.0.extend(gauge.collect());
        Ok(())
    }

    fn each(
        &mut self,
        name: &str,
        help: &str,
        label: &str,
        values: impl Iterator<Item = (String, f64)>,
    ) -> prometheus::Result<()> {
        self.labelled(name, help, [label], values.map(|(key, value)| ([key], value)))
    }

    fn labelled<const N: usize>(
        &mut self,
        name: &str,
        help: &str,
        labels: [&str; N],
        values: impl Iterator<Item = ([String; N], f64)>,
    ) -> prometheus::Result<()> {
        let gauges = GaugeVec::new(Opts::new(name, help), &labels)?;
        values.for_each(|(keys, value)| gauges.with_label_values(&keys).set(value));
        self.0
            .extend(gauges.collect().into_iter().filter(|family| !family.get_metric().is_empty()));
        Ok(())
    }

    fn of_raft(&mut self, api: &Api) -> prometheus::Result<()> {
        let raft = api.raft.metrics();
        self.one("cxp_raft_term", "The Raft term that this node is in.", raft.current_term as f64)?;
        self.one(
            "cxp_raft_is_leader",
            "1 if this node leads.",
            api.leader.borrow().is_some().into(),
        )?;
        self.one(
            "cxp_raft_applied_index",
            "The last log entry that this node has applied.",
            raft.last_applied.map_or(0, |it| it.index) as f64,
        )?;
        self.one(
            "cxp_raft_purged_index",
            "A follower that lacks this entry needs a snapshot.",
            raft.purged.map_or(0, |it| it.index) as f64,
        )?;
        self.one(
            "cxp_cluster_version",
            "The version that every member can apply.",
            api.replica.version().into(),
        )?;
        self.one(
            "cxp_node_version",
            "The highest cluster version that this node can apply.",
            cxp_proto::VERSION.into(),
        )?;
        let lags = api.lags().map(|(id, lag)| (id.to_string(), lag as f64));
        self.each(
            "cxp_raft_peer_lag_entries",
            "On the leader, the log entries that each other node lacks.",
            "peer",
            lags,
        )
    }

    fn of_clock(&mut self, api: &Api, state: &State) -> prometheus::Result<()> {
        self.one(
            "cxp_clock_wrong",
            "1 if this node's clock and the cluster's time disagree.",
            api.time_problem(state).is_some().into(),
        )?;
        let offset = api.replica.clock.offset_of(api.raft.id()).unwrap_or(0);
        self.one(
            "cxp_clock_offset_seconds",
            "How far this node's clock is ahead of the time that the voters agree on.",
            offset as f64 / 1e6,
        )
    }

    /// `refused` has the count for each ISP and exchange.
    fn of_routers(
        &mut self,
        api: &Api,
        state: &State,
        refused: Vec<([String; 2], f64)>,
    ) -> prometheus::Result<()> {
        if let Some([is_up, has_data]) = api.replica.origins.health() {
            self.one("cxp_rpki_cache_up", "1 if this node's RPKI cache answers.", is_up.into())?;
            self.one(
                "cxp_rpki_has_data",
                "1 if it has ROAs that have not expired.",
                has_data.into(),
            )?;
        }
        let Some(leader) = api.leader.borrow().clone() else { return Ok(()) };
        let sessions = leader.sessions(state);
        type Read = fn(&BgpSession) -> u64;
        let gauges: [(_, _, Read); 5] = [
            ("up", "1 if it is established.", |it| (it.state == "established").into()),
            ("received_prefixes", "What the router announces.", |it| it.received),
            ("announcements", "The routes and FlowSpec rules that it is told.", |it| it.announced),
            ("losses", "How often it has ended since the agent started.", |it| it.losses),
            ("bad_updates", "UPDATEs that were treated as withdrawals.", |it| it.bad_updates),
        ];
        for (name, help, read) in gauges {
            let values = sessions.iter().map(|(ixp, it)| {
                ([ixp.to_string(), it.asn.to_string(), it.address.clone()], read(it) as f64)
            });
            self.labelled(
                &format!("cxp_bgp_session_{name}"),
                help,
                ["ixp", "asn", "router"],
                values,
            )?;
        }
        let help = "Announcements that have not become access pathlets.";
        self.labelled("cxp_bgp_refused_prefixes", help, ["ixp", "asn"], refused.into_iter())?;
        let slow = state.offers().slow_access().count() as f64;
        self.one(
            "cxp_slow_access_pathlets",
            "Access pathlets that are slower than advertised.",
            slow,
        )
    }

    /// Only the leader gives these, so that a sum over the nodes is right.
    fn of_network(&mut self, api: &Api, state: &State) -> prometheus::Result<()> {
        let Some(leader) = api.leader.borrow().clone() else { return Ok(()) };
        let topology = state.topology();
        let bundles = api.pathlet_counts.bundles(state, None, api.replica.now(state));
        let mut counts: BTreeMap<_, _> = (1..)
            .map_while(|number| ReservationState::try_from(number).ok())
            .zip(std::iter::repeat(0.0))
            .collect();
        state
            .reservations()
            .onwards_from(Serial::MIN)
            .for_each(|reservation| *counts.entry(state_of(reservation)).or_default() += 1.0);
        let named = counts.into_iter().map(|(kind, count)| (kind.word(), count));
        self.each(
            "cxp_reservations",
            "Reservations that are remembered, by state.",
            "state",
            named,
        )?;

        let (offered, booked) = bundles.iter().fold((0.0, 0.0), |sum, it| {
            (sum.0 + it.offered_kbps as f64, sum.1 + it.booked_kbps as f64)
        });
        let busiest = bundles
            .iter()
            .map(|it| it.booked_kbps as f64 / it.offered_kbps as f64)
            .fold(0.0, f64::max);
        let away = topology.exchanges().filter(|it| {
            state.anchor(&it.id).is_some() && !leader.anchors.table().is_synced(state, &it.id)
        });
        let gauges = [
            (
                "cxp_utilisation_ratio",
                "The share of all offered bandwidth that is booked now.",
                booked / offered.max(1.0),
            ),
            (
                "cxp_busiest_bundle_utilisation_ratio",
                "The same for the fullest pair of exchanges.",
                busiest,
            ),
            ("cxp_pathlets", "Transit pathlets on offer.", topology.pathlet_count() as f64),
            (
                "cxp_faulty_pathlets",
                "Pathlets that are down, slow or lossy, or have a fault of MTU or hand-off.",
                state.health().faults().count() as f64,
            ),
            (
                "cxp_exchanges_down",
                "Exchanges whose switch is known not to forward.",
                state.health().exchanges_with(ExchangeFault::Down).count() as f64,
            ),
            (
                "cxp_closed_access_ports",
                "Access ports that are down or wrong.",
                state.health().closed_access().count() as f64,
            ),
            (
                "cxp_exchanges",
                "Exchanges that the broker knows.",
                topology.exchanges().count() as f64,
            ),
            (
                "cxp_anchors_away",
                "Anchors that have connected before, and are not connected now.",
                away.count() as f64,
            ),
            (
                "cxp_unconfirmed_rules",
                "Changes of rules that wait for an anchor.",
                state.index().awaited.len() as f64,
            ),
        ];
        gauges.into_iter().try_for_each(|(name, help, value)| self.one(name, help, value))
    }
}

pub(super) async fn metrics(
    Shared(Web { api, .. }): Shared<Web>,
) -> Result<([(&'static str, &'static str); 1], String), (StatusCode, String)> {
    let replica = api.replica.clone();
    let leader = api.leader.borrow().clone();
    let mut refused = Vec::new();
    if let Some(leader) = leader {
        refused.extend(leader.routes.tables().await.iter().map(|((ixp, asn), table)| {
            ([ixp.to_string(), asn.number().to_string()], table.refused_count() as f64)
        }));
    }
    let text = replica.study(move |state| {
        let mut gauges = Gauges(api.replica.metrics.collect());
        gauges.of_raft(&api)?;
        gauges.of_clock(&api, state)?;
        gauges.of_network(&api, state)?;
        gauges.of_routers(&api, state, refused)?;
        TextEncoder::new().encode_to_string(&gauges.0)
    });
    let text =
        text.await.map_err(|error| (StatusCode::INTERNAL_SERVER_ERROR, error.to_string()))?;
    Ok(([("content-type", prometheus::TEXT_FORMAT)], text))
}
