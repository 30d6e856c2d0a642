//! The calls about the tokens of the HTTP API.

use cxp_proto::v1;
use cxp_proto::v1::token_service_client::TokenServiceClient;
use tonic::Status;

use super::{Remote, all_pages};

impl Remote {
    /// A try whose answer is lost leaves a token whose secret no one has.
    pub async fn create_token(
        &self,
        message: v1::CreateTokenRequest,
    ) -> Result<v1::CreateTokenResponse, Status> {
        call!(self, TokenServiceClient::new, create_token, message)
    }

    /// Those of one identity or, if that is empty, all that the caller may see.
    pub async fn tokens(&self, identity: &str) -> Result<Vec<v1::Token>, Status> {
        all_pages(async |page_token| {
            let identity = identity.into();
            let message = v1::ListTokensRequest { page_size: 0, page_token, identity };
            let page = call!(self, TokenServiceClient::new, list_tokens, message)?;
            Ok((page.tokens, page.next_page_token))
        })
        .await
    }

    pub async fn revoke_token(&self, id: u64) -> Result<v1::Token, Status> {
        call!(self, TokenServiceClient::new, revoke_token, v1::RevokeTokenRequest { id })
    }
}
