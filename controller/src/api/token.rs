//! The service for the tokens of the HTTP API.

use cxp_engine::stored::CreateToken;
use cxp_engine::stored::command::Kind;
use cxp_proto::Identity;
use cxp_proto::convert::{Field, invalid_argument};
use cxp_proto::v1;
use cxp_proto::v1::token_service_server::TokenService;
use tonic::{Request, Response, Status};

use super::guard::Caller;
use super::{Api, page, page_token};
use crate::credential::Secret;

impl Api {
    async fn token_details(&self, id: u64) -> Result<v1::Token, Status> {
        let state = self.state().await;
        let details = state.tokens().get(id).map(|token| token.details.clone());
        details.ok_or_else(|| Status::not_found(format!("there is no token {id}")))
    }
}

#[tonic::async_trait]
impl TokenService for Api {
    async fn create_token(
        &self,
        call: Request<v1::CreateTokenRequest>,
    ) -> Result<Response<v1::CreateTokenResponse>, Status> {
        let secret = Secret::generate();
        let secret =
            secret.ok_or_else(|| Status::internal("the system gives no random numbers"))?;
        let creator = Caller::current().credential;
        let command = CreateToken {
            request: Some(call.into_inner()),
            hash: secret.hash(),
            creator_issued_unix_us: creator.bearer.issued.micros(),
            creator_expires_unix_us: creator.bearer.expires.micros(),
            creator_token: creator.token,
        };
        let id = self.write(None, Kind::CreateToken(command)).await?.token;
        Ok(Response::new(v1::CreateTokenResponse {
            token: secret.with_id(id),
            url: self.logins.url.to_string(),
            details: Some(self.token_details(id).await?),
        }))
    }

    async fn list_tokens(
        &self,
        call: Request<v1::ListTokensRequest>,
    ) -> Result<Response<v1::ListTokensResponse>, Status> {
        let call = call.into_inner();
        let last = page_token(&call.page_token)?.unwrap_or(0);
        let holder: Option<Identity> = match call.identity.as_str() {
            "" => None,
            text => Some(text.parse().field("identity").map_err(invalid_argument)?),
        };
        self.confirmed().await?;
        let caller = Caller::current();
        let now = self.replica.clock.estimate();
        let table = self.state().await.tokens().clone();
        let listed = table.after(last).filter(|token| {
            token.is_visible_to(Some(caller.identity()))
                && holder.as_ref().is_none_or(|holder| *holder == token.identity)
                && now < token.expires()
        });
        let listed = listed.map(|token| (token.details.id.to_string(), token.details.clone()));
        let (tokens, next_page_token) = page(listed, call.page_size);
        Ok(Response::new(v1::ListTokensResponse { tokens, next_page_token }))
    }

    async fn revoke_token(
        &self,
        call: Request<v1::RevokeTokenRequest>,
    ) -> Result<Response<v1::Token>, Status> {
        let id = call.get_ref().id;
        self.write(None, Kind::RevokeToken(id)).await?;
        self.token_details(id).await.map(Response::new)
    }

    async fn get_caller(
        &self,
        _: Request<v1::GetCallerRequest>,
    ) -> Result<Response<v1::GetCallerResponse>, Status> {
        let credential = Caller::current().credential;
        Ok(Response::new(v1::GetCallerResponse {
            identity: credential.bearer.identity.to_string(),
            read_only: self.replica.is_read_only(&credential),
            expires_unix_us: credential.bearer.expires.micros(),
        }))
    }
}
