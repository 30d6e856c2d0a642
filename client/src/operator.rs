//! The operators' calls.

use cxp_proto::v1::admin_service_client::AdminServiceClient;
use cxp_proto::v1::operator_service_client::OperatorServiceClient;
use cxp_proto::{MAX_RULES_MESSAGE, new_key, v1};
use tonic::Status;
use tonic::transport::Channel;

use super::{Remote, all_pages};

fn operator(channel: Channel) -> OperatorServiceClient<Channel> {
    OperatorServiceClient::new(channel).max_decoding_message_size(MAX_RULES_MESSAGE)
}

impl Remote {
    pub async fn put_exchanges(
        &self,
        exchanges: Vec<v1::Exchange>,
    ) -> Result<v1::AdvertiseResponse, Status> {
        call!(
            self,
            operator,
            put_exchanges,
            v1::PutExchangesRequest { idempotency_key: new_key(), exchanges }
        )
    }

    pub async fn remove_exchange(
        &self,
        id: String,
        dry_run: bool,
    ) -> Result<v1::RemoveExchangeResponse, Status> {
        let message = v1::RemoveExchangeRequest { idempotency_key: new_key(), id, dry_run };
        call!(self, operator, remove_exchange, message)
    }

    pub async fn preview_impact(
        &self,
        changes: v1::PreviewImpactRequest,
    ) -> Result<v1::Impact, Status> {
        call!(self, operator, preview_impact, changes)
    }

    pub async fn exchanges(&self) -> Result<Vec<v1::list_exchanges_response::Entry>, Status> {
        Ok(call!(self, operator, list_exchanges, v1::ListExchangesRequest {})?.entries)
    }

    pub async fn rules(&self, ixp: String) -> Result<Vec<v1::InstalledRule>, Status> {
        Ok(call!(self, operator, list_rules, v1::ListRulesRequest { ixp })?.rules)
    }

    pub async fn audit(&self) -> Result<v1::AuditResponse, Status> {
        call!(self, operator, audit, v1::AuditRequest {})
    }

    pub async fn reconfigure(&self, dry_run: bool) -> Result<v1::ReconfigureResponse, Status> {
        call!(self, operator, reconfigure, v1::ReconfigureRequest { dry_run })
    }

    pub async fn what_if(&self, question: v1::WhatIfRequest) -> Result<v1::WhatIfResponse, Status> {
        call!(self, operator, what_if, question)
    }

    pub async fn rank_failures(
        &self,
        call: v1::RankFailuresRequest,
    ) -> Result<v1::RankFailuresResponse, Status> {
        call!(self, operator, rank_failures, call)
    }

    pub async fn open_console(&self) -> Result<v1::OpenConsoleResponse, Status> {
        call!(self, operator, open_console, v1::OpenConsoleRequest {})
    }

    pub async fn node(&self) -> Result<v1::Node, Status> {
        call!(self, operator, get_node, v1::GetNodeRequest::default())
    }

    pub async fn set_grant(&self, change: v1::SetGrantRequest) -> Result<(), Status> {
        call!(
            self,
            AdminServiceClient::new,
            set_grant,
            v1::SetGrantRequest { idempotency_key: new_key(), ..change }
        )
        .map(drop)
    }

    pub async fn preview_grant(
        &self,
        change: v1::PreviewGrantRequest,
    ) -> Result<v1::GrantImpact, Status> {
        call!(self, AdminServiceClient::new, preview_grant, change)
    }

    pub async fn prune_grant(
        &self,
        identity: String,
        dry_run: bool,
    ) -> Result<v1::GrantImpact, Status> {
        call!(
            self,
            AdminServiceClient::new,
            prune_grant,
            v1::PruneGrantRequest { identity, dry_run }
        )
    }

    pub async fn note_certificates(
        &self,
        identity: String,
        issued_unix_us: Vec<i64>,
    ) -> Result<(), Status> {
        let message = v1::NoteCertificatesRequest { identity, issued_unix_us };
        call!(self, AdminServiceClient::new, note_certificates, message).map(drop)
    }

    pub async fn set_limits(&self, change: v1::SetLimitsRequest) -> Result<(), Status> {
        let change = v1::SetLimitsRequest { idempotency_key: new_key(), ..change };
        call!(self, AdminServiceClient::new, set_limits, change).map(drop)
    }

    pub async fn grants(&self) -> Result<Vec<v1::Grant>, Status> {
        all_pages(async |page_token| {
            let page = call!(
                self,
                AdminServiceClient::new,
                list_grants,
                v1::ListGrantsRequest { page_token, page_size: 0 }
            )?;
            Ok((page.grants, page.next_page_token))
        })
        .await
    }

    pub async fn revoke(&self, identity: String) -> Result<(), Status> {
        call!(
            self,
            AdminServiceClient::new,
            revoke,
            v1::RevokeRequest { idempotency_key: new_key(), identity }
        )
        .map(drop)
    }

    pub async fn events(&self, after_number: u64) -> Result<Vec<v1::Event>, Status> {
        all_pages(async |page_token| {
            let message = v1::ListEventsRequest { page_token, after_number, page_size: 0 };
            let page = call!(self, AdminServiceClient::new, list_events, message)?;
            Ok((page.events, page.next_page_token))
        })
        .await
    }

    pub async fn change_node(&self, change: v1::ChangeNodeRequest) -> Result<(), Status> {
        call!(self, AdminServiceClient::new, change_node, change).map(drop)
    }

    /// Returns the new leader.
    pub async fn hand_over(&self, request: v1::HandOverRequest) -> Result<u64, Status> {
        Ok(call!(self, AdminServiceClient::new, hand_over, request)?.leader_id)
    }

    pub async fn time(&self) -> Result<v1::ClusterTime, Status> {
        call!(self, AdminServiceClient::new, get_time, v1::GetTimeRequest {})
    }

    pub async fn set_time(&self, unix_us: i64) -> Result<v1::ClusterTime, Status> {
        call!(self, AdminServiceClient::new, set_time, v1::SetTimeRequest { unix_us })
    }

    pub async fn backup(&self) -> Result<Vec<u8>, Status> {
        let mut chunks = call!(self, AdminServiceClient::new, backup, v1::BackupRequest {})?;
        let mut file = Vec::new();
        while let Some(chunk) = chunks.message().await? {
            file.extend(chunk.data);
        }
        Ok(file)
    }
}
