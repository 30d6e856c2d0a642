//! The calls that commands make to a cluster. Each write gets one idempotency key for all its tries.

use std::path::Path;

use cxp_proto::convert::Complaint;
use cxp_proto::v1::admin_service_client::AdminServiceClient;
use cxp_proto::v1::admission::Outcome;
use cxp_proto::v1::isp_service_client::IspServiceClient;
use cxp_proto::v1::operator_service_client::OperatorServiceClient;
use cxp_proto::v1::path_service_client::PathServiceClient;
use cxp_proto::{Client, MAX_RULES_MESSAGE, new_key, v1};
use cxp_topology::table::{Column, FileError};
use tonic::transport::Channel;
use tonic::{Status, Streaming};

/// Items in one message of a bulk call. Even the largest stay under gRPC's limit.
const BULK: usize = 400;

#[derive(Clone)]
pub struct Remote(pub Client);

/// Makes a call with a copy of the message for each try.
macro_rules! call {
    ($remote:expr, $service:path, $method:ident, $message:expr) => {{
        let message = $message;
        let attempt = |channel| {
            let message = Clone::clone(&message);
            async move { $service(channel).$method(message).await }
        };
        $remote.0.call(attempt).await
    }};
}

fn operator(channel: Channel) -> OperatorServiceClient<Channel> {
    OperatorServiceClient::new(channel).max_decoding_message_size(MAX_RULES_MESSAGE)
}

fn outcome(admission: v1::Admission) -> Result<Outcome, Status> {
    admission
        .outcome
        .ok_or_else(|| Status::unimplemented("the answer is new to this cxp; upgrade it"))
}

/// Collects a listing, given a way to fetch the page after a token.
async fn all_pages<T>(
    page: impl AsyncFn(String) -> Result<(Vec<T>, String), Status>,
) -> Result<Vec<T>, Status> {
    let (mut all, mut token) = page(String::new()).await?;
    while !token.is_empty() {
        let (more, next) = page(token).await?;
        all.extend(more);
        token = next;
    }
    Ok(all)
}

/// Turns the cluster's complaint about an item into one about the line that it came from.
pub fn blame_line(status: Status, file: &Path, lines: &[u64], columns: &[Column]) -> anyhow::Error {
    let Complaint { item, field, problem } = Complaint::of(&status);
    match item.and_then(|index| lines.get(index)) {
        Some(&line) => {
            FileError::new(file, problem).at(line, columns, field.unwrap_or_default()).into()
        }
        None => status.into(),
    }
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

    pub async fn node(&self) -> Result<v1::Node, Status> {
        call!(self, operator, get_node, v1::GetNodeRequest::default())
    }

    pub async fn advertise_pathlet(
        &self,
        pathlet: v1::Pathlet,
    ) -> Result<v1::AdvertiseResponse, Status> {
        let message =
            v1::AdvertisePathletRequest { idempotency_key: new_key(), pathlet: Some(pathlet) };
        call!(self, IspServiceClient::new, advertise_pathlet, message)
    }

    pub async fn advertise_pathlets(
        &self,
        pathlets: Vec<v1::Pathlet>,
    ) -> Result<v1::AdvertiseResponse, Status> {
        let (key, pathlets) = (new_key(), std::sync::Arc::new(pathlets));
        let parts =
            (0..pathlets.len()).step_by(BULK).map(move |start| v1::AdvertisePathletsRequest {
                idempotency_key: key.clone(),
                pathlets: pathlets[start..].iter().take(BULK).cloned().collect(),
            });
        call!(self, IspServiceClient::new, advertise_pathlets, futures::stream::iter(parts))
    }

    pub async fn update_pathlet(
        &self,
        change: v1::UpdatePathletRequest,
    ) -> Result<v1::Impact, Status> {
        let message = v1::UpdatePathletRequest { idempotency_key: new_key(), ..change };
        call!(self, IspServiceClient::new, update_pathlet, message)
    }

    pub async fn withdraw_pathlet(&self, id: String) -> Result<v1::Impact, Status> {
        let message = v1::WithdrawPathletRequest { idempotency_key: new_key(), id };
        call!(self, IspServiceClient::new, withdraw_pathlet, message)
    }

    pub async fn pathlets(
        &self,
        filter: v1::ListPathletsRequest,
    ) -> Result<Vec<v1::list_pathlets_response::Entry>, Status> {
        all_pages(async |page_token| {
            let message = v1::ListPathletsRequest { page_token, ..filter.clone() };
            let page = call!(self, IspServiceClient::new, list_pathlets, message)?;
            Ok((page.entries, page.next_page_token))
        })
        .await
    }

    pub async fn announce_maintenance(
        &self,
        maintenance: v1::Maintenance,
        dry_run: bool,
    ) -> Result<v1::AnnounceMaintenanceResponse, Status> {
        let message = v1::AnnounceMaintenanceRequest {
            idempotency_key: new_key(),
            maintenance: Some(maintenance),
            dry_run,
        };
        call!(self, IspServiceClient::new, announce_maintenance, message)
    }

    pub async fn cancel_maintenance(&self, id: u64) -> Result<(), Status> {
        let message = v1::CancelMaintenanceRequest { idempotency_key: new_key(), id };
        call!(self, IspServiceClient::new, cancel_maintenance, message).map(drop)
    }

    pub async fn maintenance(&self) -> Result<Vec<v1::Maintenance>, Status> {
        all_pages(async |page_token| {
            let message = v1::ListMaintenanceRequest { page_token, page_size: 0 };
            let page = call!(self, IspServiceClient::new, list_maintenance, message)?;
            Ok((page.maintenance, page.next_page_token))
        })
        .await
    }

    pub async fn advertise_access(
        &self,
        access: Vec<v1::Access>,
    ) -> Result<v1::AdvertiseResponse, Status> {
        let (key, access) = (new_key(), std::sync::Arc::new(access));
        let parts = (0..access.len()).step_by(BULK).map(move |start| v1::AdvertiseAccessRequest {
            idempotency_key: key.clone(),
            access: access[start..].iter().take(BULK).cloned().collect(),
        });
        call!(self, IspServiceClient::new, advertise_access, futures::stream::iter(parts))
    }

    pub async fn withdraw_access(
        &self,
        which: v1::WithdrawAccessRequest,
    ) -> Result<v1::Impact, Status> {
        let message = v1::WithdrawAccessRequest { idempotency_key: new_key(), ..which };
        call!(self, IspServiceClient::new, withdraw_access, message)
    }

    pub async fn access(&self, asn: Option<u32>) -> Result<Vec<v1::Access>, Status> {
        all_pages(async |page_token| {
            let message = v1::ListAccessRequest { page_token, asn, page_size: 0 };
            let page = call!(self, IspServiceClient::new, list_access, message)?;
            Ok((page.access, page.next_page_token))
        })
        .await
    }

    /// On failure, also gives the index that the status's item counts from.
    pub async fn check_requests(
        &self,
        requests: &[v1::PathRequest],
    ) -> Result<(), (usize, Status)> {
        for (part, requests) in requests.chunks(BULK).enumerate() {
            let message = v1::CheckRequestsRequest { requests: requests.to_vec() };
            call!(self, PathServiceClient::new, check_requests, message)
                .map_err(|status| (part * BULK, status))?;
        }
        Ok(())
    }

    pub async fn request_path(
        &self,
        request: v1::PathRequest,
        idempotency_key: String,
    ) -> Result<Outcome, Status> {
        let message = v1::RequestPathRequest { idempotency_key, request: Some(request) };
        outcome(call!(self, PathServiceClient::new, request_path, message)?)
    }

    pub async fn modify_path(&self, change: v1::ModifyPathRequest) -> Result<Outcome, Status> {
        let message = v1::ModifyPathRequest { idempotency_key: new_key(), ..change };
        outcome(call!(self, PathServiceClient::new, modify_path, message)?)
    }

    pub async fn quote_path(
        &self,
        request: v1::PathRequest,
    ) -> Result<v1::QuotePathResponse, Status> {
        call!(
            self,
            PathServiceClient::new,
            quote_path,
            v1::QuotePathRequest { request: Some(request) }
        )
    }

    pub async fn commit_path(&self, id: String) -> Result<v1::Reservation, Status> {
        call!(
            self,
            PathServiceClient::new,
            commit_path,
            v1::CommitPathRequest { idempotency_key: new_key(), id }
        )
    }

    pub async fn release_path(&self, id: String) -> Result<v1::Reservation, Status> {
        let message = v1::ReleasePathRequest { idempotency_key: new_key(), id };
        call!(self, PathServiceClient::new, release_path, message)
    }

    pub async fn path(&self, id: String) -> Result<v1::Reservation, Status> {
        call!(self, PathServiceClient::new, get_path, v1::GetPathRequest { id })
    }

    pub async fn paths(&self, include_ended: bool) -> Result<Vec<v1::Reservation>, Status> {
        all_pages(async |page_token| {
            let message = v1::ListPathsRequest { page_token, include_ended, page_size: 0 };
            let page = call!(self, PathServiceClient::new, list_paths, message)?;
            Ok((page.reservations, page.next_page_token))
        })
        .await
    }

    pub async fn watch_paths(&self, id: String) -> Result<Streaming<v1::Reservation>, Status> {
        call!(self, PathServiceClient::new, watch_paths, v1::WatchPathsRequest { id })
    }

    pub async fn trace_path(
        &self,
        id: String,
    ) -> Result<Vec<v1::trace_path_response::Hop>, Status> {
        Ok(call!(self, PathServiceClient::new, trace_path, v1::TracePathRequest { id })?.hops)
    }

    pub async fn compliance(&self) -> Result<Vec<v1::Compliance>, Status> {
        Ok(call!(self, IspServiceClient::new, list_compliance, v1::ListComplianceRequest {})?
            .records)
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

    pub async fn backup(&self) -> Result<Vec<u8>, Status> {
        let (mut chunks, mut file) =
            (call!(self, AdminServiceClient::new, backup, v1::BackupRequest {})?, Vec::new());
        while let Some(chunk) = chunks.message().await? {
            file.extend(chunk.data);
        }
        Ok(file)
    }

    pub async fn ping_path(
        &self,
        ping: v1::PingPathRequest,
    ) -> Result<v1::PingPathResponse, Status> {
        call!(self, PathServiceClient::new, ping_path, ping)
    }
}
