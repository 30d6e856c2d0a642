//! The operators' service.

use std::time::Duration;

use cxp_engine::state::State;
use cxp_engine::stored::PutExchanges;
use cxp_engine::stored::command::Kind;
use cxp_proto::convert::{Field, invalid_argument};
use cxp_proto::v1::list_exchanges_response::Entry;
use cxp_proto::v1::operator_service_server::OperatorService;
use cxp_proto::v1::{self, Rule};
use cxp_topology::{IxpId, IxpKey};
use tokio::time::timeout;
use tonic::{Request, Response, Status};

use super::guard::Caller;
use super::{Api, idempotency};
use crate::leader::Leader;
use crate::replica::off_thread;

const DUMP_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_VIOLATIONS: usize = 1000;

impl Api {
    pub(super) async fn exchange_key(&self, id: &str) -> Result<IxpKey, Status> {
        let state = self.state().await;
        let key = id.parse().and_then(|id| state.topology().exchange_key(&id));
        key.field("ixp").map_err(invalid_argument)
    }
}

/// How a switch differs from what it was sent. `None` if its anchor is not connected.
async fn audit_switch(leader: &Leader, key: IxpKey, ixp: &IxpId) -> Option<Vec<String>> {
    let anchors = &leader.anchors;
    while leader.is_new() && !anchors.is_connected(key) {
        tokio::time::sleep(Duration::from_millis(25)).await;
    }
    let Ok(dump) = timeout(DUMP_TIMEOUT, anchors.dump(key)).await else {
        return Some(vec![format!("the anchor of {ixp} is connected but does not answer")]);
    };
    let dump = dump?;
    if anchors.table().contact(key).is_some_and(|contact| contact.switch_is_away) {
        return None;
    }
    let (mut held, mut sent): (Vec<Rule>, _) =
        (dump.held.rules.into_iter().flat_map(|at| at.rule).collect(), dump.sent);
    held.sort_by_key(|rule| rule.label);
    sent.sort_by_key(|rule| rule.label);
    let only_in = |these: &[Rule], others: &[Rule], fault: &str| -> Vec<String> {
        let twin = |rule: &Rule| {
            others
                .binary_search_by_key(&rule.label, |r| r.label)
                .is_ok_and(|at| others[at] == *rule)
        };
        let odd = these.iter().filter(|rule| !twin(rule));
        odd.map(|rule| {
            format!(
                "the switch of {ixp} {fault} {} of reservation {}",
                rule.label, rule.reservation_id
            )
        })
        .collect()
    };
    Some(
        [only_in(&sent, &held, "lacks rule"), only_in(&held, &sent, "holds the stray rule")]
            .concat(),
    )
}

#[tonic::async_trait]
impl OperatorService for Api {
    async fn put_exchanges(
        &self,
        call: Request<v1::PutExchangesRequest>,
    ) -> Result<Response<v1::AdvertiseResponse>, Status> {
        let call = call.into_inner();
        let idempotency = idempotency(&call.idempotency_key, &call)?;
        let receipt = self
            .write(idempotency, Kind::PutExchanges(PutExchanges { exchanges: call.exchanges }))
            .await?;
        Ok(Response::new(v1::AdvertiseResponse {
            changed: receipt.changed,
            unchanged: receipt.unchanged,
        }))
    }

    async fn remove_exchange(
        &self,
        call: Request<v1::RemoveExchangeRequest>,
    ) -> Result<Response<v1::RemoveExchangeResponse>, Status> {
        let call = call.into_inner();
        let idempotency = idempotency(&call.idempotency_key, &call)?;
        let command = Kind::RemoveExchange(call.id);
        let (impact, withdrawn) = if call.dry_run {
            let (impact, receipts) = self.preview(vec![command]).await?;
            (impact, receipts.iter().map(|receipt| receipt.changed).sum())
        } else {
            let receipt = self.write(idempotency, command).await?;
            (self.after_repairs(receipt.serials).await?, receipt.changed)
        };
        Ok(Response::new(v1::RemoveExchangeResponse { withdrawn, impact: Some(impact) }))
    }

    async fn preview_impact(
        &self,
        call: Request<v1::PreviewImpactRequest>,
    ) -> Result<Response<v1::Impact>, Status> {
        let commands = super::preview::commands(call.into_inner()).map_err(invalid_argument)?;
        Ok(Response::new(self.preview(commands).await?.0))
    }

    async fn list_exchanges(
        &self,
        _: Request<v1::ListExchangesRequest>,
    ) -> Result<Response<v1::ListExchangesResponse>, Status> {
        let leader = self.confirmed().await?;
        let state = self.state().await;
        let entries = state.topology().keyed_exchanges().map(|(key, exchange)| Entry {
            anchor_version: leader.anchors.anchor_version(key),
            exchange: Some(exchange.into()),
            fault: state
                .health()
                .exchange_fault(&exchange.id)
                .map(|it| it.name())
                .unwrap_or_default()
                .into(),
            anchor_connected: leader.anchors.table().is_synced(&state, &exchange.id),
            data_address: state
                .anchor(&exchange.id)
                .map(|at| at.data_address.clone())
                .unwrap_or_default(),
        });
        Ok(Response::new(v1::ListExchangesResponse { entries: entries.collect() }))
    }

    async fn open_console(
        &self,
        _: Request<v1::OpenConsoleRequest>,
    ) -> Result<Response<v1::OpenConsoleResponse>, Status> {
        let (url, expires) = self.logins.invite(Caller::current().credential);
        Ok(Response::new(v1::OpenConsoleResponse { url, expires_unix_us: expires.micros() }))
    }

    async fn list_rules(
        &self,
        call: Request<v1::ListRulesRequest>,
    ) -> Result<Response<v1::RuleDump>, Status> {
        let leader = self.confirmed().await?;
        let ixp = &call.get_ref().ixp;
        let dump = timeout(DUMP_TIMEOUT, leader.anchors.dump(self.exchange_key(ixp).await?)).await;
        let away = || Status::failed_precondition(format!("the anchor of {ixp} is not connected"));
        let mut held = dump.ok().flatten().ok_or_else(away)?.held;
        held.rules.sort_by_key(|installed| installed.rule.as_ref().map(|rule| rule.label));
        Ok(Response::new(held))
    }

    async fn audit(
        &self,
        _: Request<v1::AuditRequest>,
    ) -> Result<Response<v1::AuditResponse>, Status> {
        let leader = self.confirmed().await?;
        let (audit, reservations, exchanges) = self
            .replica
            .study(|state| {
                let open = state.reservations().open();
                let ids = state.topology().keyed_exchanges().map(|(key, at)| (key, at.id.clone()));
                let exchanges: Vec<_> =
                    ids.filter(|(_, ixp)| state.anchor(ixp).is_some()).collect();
                (state.begin_audit(), open.count() as u64, exchanges)
            })
            .await;
        let mut violations = off_thread(|| audit.run()).await;
        let audits = exchanges.iter().map(|(key, ixp)| audit_switch(&leader, *key, ixp));
        let switches = futures::future::join_all(audits).await;
        let away = exchanges.iter().zip(&switches).filter(|(_, audit)| audit.is_none());
        let switches_away: Vec<_> = away.map(|((_, ixp), _)| ixp.to_string()).collect();
        let switches_checked = (switches.len() - switches_away.len()) as u64;
        violations.extend(switches.into_iter().flatten().flatten());
        violations.truncate(MAX_VIOLATIONS);
        Ok(Response::new(v1::AuditResponse {
            reservations,
            violations,
            switches_checked,
            switches_away,
        }))
    }

    async fn reconfigure(
        &self,
        call: Request<v1::ReconfigureRequest>,
    ) -> Result<Response<v1::ReconfigureResponse>, Status> {
        let leader = self.confirmed().await?;
        leader.reconfigure(&self.replica, call.get_ref().dry_run).await.map(Response::new)
    }

    async fn what_if(
        &self,
        call: Request<v1::WhatIfRequest>,
    ) -> Result<Response<v1::WhatIfResponse>, Status> {
        self.forecast(call.into_inner()).await.map(Response::new)
    }

    async fn rank_failures(
        &self,
        call: Request<v1::RankFailuresRequest>,
    ) -> Result<Response<v1::RankFailuresResponse>, Status> {
        self.rank(call.into_inner()).await.map(Response::new)
    }

    async fn get_node(
        &self,
        call: Request<v1::GetNodeRequest>,
    ) -> Result<Response<v1::Node>, Status> {
        let leader = tokio::time::timeout(Duration::from_millis(900), self.confirmed())
            .await
            .is_ok_and(|led| led.is_ok());
        let mut state_digest = None;
        if call.get_ref().with_digest {
            let snapshot = self.replica.study(State::snapshot).await;
            state_digest =
                Some(off_thread(|| xxhash_rust::xxh3::xxh3_64(&snapshot.encode())).await);
        }
        let metrics = self.raft.metrics();
        Ok(Response::new(v1::Node {
            http_url: self.logins.url.to_string(),
            members: self.members(),
            cluster_version: self.replica.version(),
            state_digest,
            id: self.raft.id(),
            leader,
            leader_id: metrics.current_leader,
            term: metrics.current_term,
            applied_index: metrics.last_applied.map_or(0, |id| id.index),
        }))
    }
}
