//! Whose a request is, by its `Authorization` header.

use std::sync::Arc;
use std::time::Duration;

use cxp_topology::Timestamp;
use http::{HeaderMap, header};
use tonic::Status;

use crate::api::Api;
use crate::credential::{Credential, Secret};
use crate::web::readiness::is_ready;

/// How long a node waits to hear of a token that is newer than all that it knows.
const REPLICATION_PATIENCE: Duration = Duration::from_secs(2);

/// What follows `Bearer`.
pub fn bearer_secret(headers: &HeaderMap) -> Option<&str> {
    let (scheme, secret) = headers.get(header::AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    scheme.eq_ignore_ascii_case("bearer").then(|| secret.trim())
}

/// Takes a token, or a session of the console.
pub async fn authenticate(api: &Api, headers: &HeaderMap) -> Result<Arc<Credential>, Status> {
    let hint =
        "send the header `Authorization: Bearer TOKEN`, with a token from `cxp token create`";
    let text = bearer_secret(headers).ok_or_else(|| Status::unauthenticated(hint))?;
    let credential = match (Secret::parse(text), text.parse()) {
        (Some((id, secret)), _) => holder_of_token(api, id, &secret).await?,
        (None, Ok(session)) => {
            let holder = api.logins.holder(session, Timestamp::now());
            holder.ok_or_else(|| Status::unauthenticated("you are not logged in"))?
        }
        (None, Err(_)) => return Err(Status::unauthenticated(hint)),
    };
    api.replica.check_credential(&credential)?;
    Ok(credential)
}

async fn holder_of_token(api: &Api, id: u64, secret: &Secret) -> Result<Arc<Credential>, Status> {
    let mut tokens = api.replica.tokens.subscribe();
    let heard_of = tokens.wait_for(|table| id <= table.last_id());
    let is_too_new = tokio::time::timeout(REPLICATION_PATIENCE, heard_of).await.is_err();
    if is_too_new && !is_ready(api).await {
        return Err(Status::unavailable(
            "this node is behind the cluster, and does not know the token",
        ));
    }
    let table = tokens.borrow();
    let token = table.get(id).filter(|token| token.hash == secret.hash());
    token
        .map(|it| Arc::new(it.into()))
        .ok_or_else(|| Status::unauthenticated("there is no such token"))
}
