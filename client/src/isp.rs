//! The ISPs' calls.

use cxp_proto::v1::isp_service_client::IspServiceClient;
use cxp_proto::v1::port_service_client::PortServiceClient;
use cxp_proto::{new_key, v1};
use cxp_topology::Mtu;
use tonic::{Code, Status};

use super::{BULK, Remote, all_pages};

/// Whether it has a term that a controller of version 1 would drop without a word.
fn has_version_2_term(pathlet: &v1::Pathlet) -> bool {
    pathlet.mtu.is_some_and(|bytes| bytes != Mtu::DEFAULT.bytes())
        || pathlet.tunnel.is_some()
        || pathlet.dscp != 0
}

impl Remote {
    /// Makes a call that a leader of version 1 does not know, and that changes nothing.
    pub(super) async fn require_version_2(&self) -> Result<(), Status> {
        let message = v1::ListPortsRequest { page_size: 1, page_token: String::new() };
        let answer = call!(self, PortServiceClient::new, list_ports, message);
        answer.map(drop).map_err(|status| match status.code() {
            Code::FailedPrecondition => Status::failed_precondition(format!(
                "a pathlet's MTU, tunnel or DSCP needs cluster version 2: {}",
                status.message()
            )),
            _ => status,
        })
    }

    pub async fn signals(&self) -> Result<Vec<v1::Signal>, Status> {
        Ok(call!(self, IspServiceClient::new, list_signals, v1::ListSignalsRequest::default())?
            .signals)
    }

    pub async fn advertise_pathlet(
        &self,
        pathlet: v1::Pathlet,
    ) -> Result<v1::AdvertiseResponse, Status> {
        if has_version_2_term(&pathlet) {
            self.require_version_2().await?;
        }
        let message =
            v1::AdvertisePathletRequest { idempotency_key: new_key(), pathlet: Some(pathlet) };
        call!(self, IspServiceClient::new, advertise_pathlet, message)
    }

    pub async fn advertise_pathlets(
        &self,
        pathlets: Vec<v1::Pathlet>,
    ) -> Result<v1::AdvertiseResponse, Status> {
        if pathlets.iter().any(has_version_2_term) {
            self.require_version_2().await?;
        }
        let key = new_key();
        let pathlets = std::sync::Arc::new(pathlets);
        let parts =
            (0..pathlets.len()).step_by(BULK).map(move |start| v1::AdvertisePathletsRequest {
                idempotency_key: key.clone(),
                pathlets: pathlets[start..].iter().take(BULK).cloned().collect(),
            });
        call!(self, IspServiceClient::new, advertise_pathlets, futures::stream::iter(parts))
    }

    /// Makes one ISP's pathlets equal to a list of any length.
    pub async fn sync_pathlets(
        &self,
        mut list: v1::SyncPathletsRequest,
    ) -> Result<v1::SyncPathletsResponse, Status> {
        list.idempotency_key = new_key();
        let pathlets = std::sync::Arc::new(std::mem::take(&mut list.pathlets));
        // An empty list needs a message too.
        let starts = (0..pathlets.len().max(1)).step_by(BULK);
        let parts = starts.map(move |start| v1::SyncPathletsRequest {
            pathlets: pathlets[start..].iter().take(BULK).cloned().collect(),
            ..list.clone()
        });
        call!(self, IspServiceClient::new, sync_pathlets, futures::stream::iter(parts))
    }

    pub async fn update_pathlet(
        &self,
        change: v1::UpdatePathletRequest,
    ) -> Result<v1::Impact, Status> {
        if change.mtu.is_some() || change.tunnel.is_some() || change.dscp.is_some() {
            self.require_version_2().await?;
        }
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

    pub async fn change_maintenance(
        &self,
        change: v1::ChangeMaintenanceRequest,
    ) -> Result<v1::AnnounceMaintenanceResponse, Status> {
        let message = v1::ChangeMaintenanceRequest { idempotency_key: new_key(), ..change };
        call!(self, IspServiceClient::new, change_maintenance, message)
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
        let key = new_key();
        let access = std::sync::Arc::new(access);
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
        Ok(self.access_pages(asn).await?.into_iter().flat_map(|page| page.access).collect())
    }

    /// The same, with each one's faults and where it comes from.
    pub async fn access_pages(
        &self,
        asn: Option<u32>,
    ) -> Result<Vec<v1::ListAccessResponse>, Status> {
        all_pages(async |page_token| {
            let message = v1::ListAccessRequest { page_token, asn, page_size: 0 };
            let page = call!(self, IspServiceClient::new, list_access, message)?;
            let next = page.next_page_token.clone();
            Ok((vec![page], next))
        })
        .await
    }

    pub async fn compliance(&self) -> Result<Vec<v1::Compliance>, Status> {
        Ok(call!(self, IspServiceClient::new, list_compliance, v1::ListComplianceRequest {})?
            .records)
    }
}
