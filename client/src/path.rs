//! The clients' calls.

use cxp_proto::v1::admission::Outcome;
use cxp_proto::v1::path_service_client::PathServiceClient;
use cxp_proto::{new_key, v1};
use cxp_topology::Mtu;
use tonic::{Status, Streaming};

use super::{BULK, Remote, all_pages};

fn outcome(admission: v1::Admission) -> Result<Outcome, Status> {
    admission
        .outcome
        .ok_or_else(|| Status::unimplemented("the answer is new to this cxp; upgrade it"))
}

/// Whether it has a term that a controller of version 1 would drop without a word.
fn has_version_2_term(request: &v1::PathRequest) -> bool {
    request.mtu.is_some_and(|bytes| bytes != Mtu::DEFAULT.bytes())
        || request.burst_us.is_some()
        || !request.sender.is_empty()
        || !request.reverse_sender.is_empty()
}

impl Remote {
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

    /// Fails if a controller of version 1 has booked it without its MTU, burst or senders. That
    /// reservation is released.
    pub async fn request_path(
        &self,
        request: v1::PathRequest,
        idempotency_key: String,
    ) -> Result<Outcome, Status> {
        let needs_version_2 = has_version_2_term(&request);
        let message = v1::RequestPathRequest { idempotency_key, request: Some(request) };
        let outcome = outcome(call!(self, PathServiceClient::new, request_path, message)?)?;
        if let Outcome::Reservation(booked) = &outcome
            && needs_version_2
            && !booked.request.as_ref().is_some_and(has_version_2_term)
        {
            self.release_path(booked.id.clone()).await?;
            return Err(Status::failed_precondition(
                "an MTU, a burst or a sender needs cluster version 2; upgrade the controllers",
            ));
        }
        Ok(outcome)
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

    pub async fn ping_path(
        &self,
        ping: v1::PingPathRequest,
    ) -> Result<v1::PingPathResponse, Status> {
        call!(self, PathServiceClient::new, ping_path, ping)
    }
}
