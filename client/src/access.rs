//! The calls of access ISPs. With no `asn`, an ISP means itself.

use cxp_proto::v1::access_service_client::AccessServiceClient;
use cxp_proto::v1::{
    list_access_terms_response, list_refused_routes_response, list_sessions_response,
};
use cxp_proto::{new_key, v1};
use tonic::{Status, Streaming};

use super::{Remote, all_pages};

impl Remote {
    pub async fn set_access_terms(
        &self,
        change: v1::SetAccessTermsRequest,
    ) -> Result<v1::Impact, Status> {
        let message = v1::SetAccessTermsRequest { idempotency_key: new_key(), ..change };
        call!(self, AccessServiceClient::new, set_access_terms, message)
    }

    pub async fn access_terms(
        &self,
        asn: Option<u32>,
    ) -> Result<Vec<list_access_terms_response::Entry>, Status> {
        all_pages(async |page_token| {
            let message = v1::ListAccessTermsRequest { page_token, asn, page_size: 0 };
            let page = call!(self, AccessServiceClient::new, list_access_terms, message)?;
            Ok((page.entries, page.next_page_token))
        })
        .await
    }

    pub async fn access_users(&self, asn: Option<u32>) -> Result<Vec<v1::AccessUser>, Status> {
        all_pages(async |page_token| {
            let message = v1::ListAccessUsersRequest { page_token, asn, page_size: 0 };
            let page = call!(self, AccessServiceClient::new, list_access_users, message)?;
            Ok((page.users, page.next_page_token))
        })
        .await
    }

    pub async fn watch_access_users(
        &self,
        asn: Option<u32>,
    ) -> Result<Streaming<v1::AccessUser>, Status> {
        call!(
            self,
            AccessServiceClient::new,
            watch_access_users,
            v1::WatchAccessUsersRequest { asn }
        )
    }

    pub async fn bgp_sessions(
        &self,
        asn: Option<u32>,
    ) -> Result<Vec<list_sessions_response::Entry>, Status> {
        all_pages(async |page_token| {
            let message = v1::ListSessionsRequest { page_token, asn, page_size: 0 };
            let page = call!(self, AccessServiceClient::new, list_sessions, message)?;
            Ok((page.entries, page.next_page_token))
        })
        .await
    }

    pub async fn refused_routes(
        &self,
        asn: u32,
        ixp: &str,
    ) -> Result<Vec<list_refused_routes_response::Entry>, Status> {
        all_pages(async |page_token| {
            let ixp = ixp.into();
            let message = v1::ListRefusedRoutesRequest { page_token, asn, ixp, page_size: 0 };
            let page = call!(self, AccessServiceClient::new, list_refused_routes, message)?;
            Ok((page.entries, page.next_page_token))
        })
        .await
    }
}
