//! The routes under `/api`: logging in and out, and a few calls that `/v1` also serves, in an older
//! form of JSON.

use std::sync::Arc;

use axum::extract::State;
use axum::routing::{MethodRouter, post};
use axum::{Json, Router};
use cxp_proto::{REQUEST_ID_HEADER, new_key, v1};
use cxp_topology::Timestamp;
use http::uri::PathAndQuery;
use http::{HeaderMap, StatusCode};
use prost::Message;
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use tonic::{Code, Status};
use uuid::Uuid;

use super::Web;
use super::json_api::bearer_secret;
use crate::console;
use crate::credential::Credential;

type Failure = (StatusCode, String);

pub(super) fn routes() -> Router<Web> {
    use console::*;
    use v1::*;
    Router::new()
        .route("/api/login", post(log_in))
        .route("/api/logout", post(log_out))
        .route(
            "/api/survey",
            relayed::<SurveyRequest, SurveyResponse>("/cxp.console.v1.ConsoleService/Survey"),
        )
        .route(
            "/api/search",
            relayed::<SearchRequest, SearchResponse>("/cxp.console.v1.ConsoleService/Search"),
        )
        .route(
            "/api/inspect",
            relayed::<InspectRequest, InspectResponse>("/cxp.console.v1.ConsoleService/Inspect"),
        )
        .route(
            "/api/health",
            relayed::<HealthRequest, HealthResponse>("/cxp.console.v1.ConsoleService/Health"),
        )
        .route(
            "/api/quote",
            relayed::<QuotePathRequest, QuotePathResponse>("/cxp.v1.PathService/QuotePath"),
        )
        .route(
            "/api/request",
            relayed::<RequestPathRequest, Admission>("/cxp.v1.PathService/RequestPath"),
        )
        .route(
            "/api/modify",
            relayed::<ModifyPathRequest, Admission>("/cxp.v1.PathService/ModifyPath"),
        )
        .route(
            "/api/commit",
            relayed::<CommitPathRequest, Reservation>("/cxp.v1.PathService/CommitPath"),
        )
        .route(
            "/api/release",
            relayed::<ReleasePathRequest, Reservation>("/cxp.v1.PathService/ReleasePath"),
        )
        .route(
            "/api/maintenance",
            relayed::<ListMaintenanceRequest, ListMaintenanceResponse>(
                "/cxp.v1.IspService/ListMaintenance",
            ),
        )
}

fn session(headers: &HeaderMap) -> Option<Uuid> {
    bearer_secret(headers)?.parse().ok()
}

async fn log_in(State(web): State<Web>, Json(link): Json<String>) -> Result<Json<Value>, Failure> {
    let spent = (StatusCode::UNAUTHORIZED, "this link has been used, or has expired".into());
    let (session, holder) = web.api.logins.log_in(&link, Timestamp::now()).ok_or(spent)?;
    Ok(Json(
        json!({ "token": session.to_string(), "identity": holder.bearer.identity.to_string() }),
    ))
}

async fn log_out(State(web): State<Web>, headers: HeaderMap) -> Json<()> {
    session(&headers).into_iter().for_each(|session| web.api.logins.log_out(session));
    Json(())
}

fn relayed<Asked, Answer>(path: &'static str) -> MethodRouter<Web>
where
    Asked: Message + DeserializeOwned + 'static,
    Answer: Message + Default + Serialize + 'static,
{
    post(async move |State(web): State<Web>, headers: HeaderMap, Json(asked): Json<Asked>| {
        let holder =
            session(&headers).and_then(|session| web.api.logins.holder(session, Timestamp::now()));
        let holder = holder.ok_or((StatusCode::UNAUTHORIZED, "you are not logged in".into()))?;
        web.call::<_, Answer>(path, asked, holder).await.map(Json).map_err(failure)
    })
}

fn failure(status: Status) -> Failure {
    let code = match status.code() {
        Code::Unauthenticated => StatusCode::UNAUTHORIZED,
        Code::PermissionDenied => StatusCode::FORBIDDEN,
        Code::NotFound => StatusCode::NOT_FOUND,
        Code::InvalidArgument | Code::AlreadyExists | Code::FailedPrecondition => {
            StatusCode::BAD_REQUEST
        }
        Code::ResourceExhausted => StatusCode::TOO_MANY_REQUESTS,
        _ => StatusCode::SERVICE_UNAVAILABLE,
    };
    (code, status.message().into())
}

impl Web {
    async fn call<Asked, Answer>(
        &self,
        path: &'static str,
        asked: Asked,
        holder: Arc<Credential>,
    ) -> Result<Answer, Status>
    where
        Asked: Message + 'static,
        Answer: Message + Default + 'static,
    {
        let mut request = tonic::Request::new(asked);
        let mut grpc = tonic::client::Grpc::new(self.grpc.clone());
        request.extensions_mut().insert(holder);
        new_key()
            .parse()
            .into_iter()
            .for_each(|id| _ = request.metadata_mut().insert(REQUEST_ID_HEADER, id));
        Ok(grpc
            .unary(request, PathAndQuery::from_static(path), tonic_prost::ProstCodec::default())
            .await?
            .into_inner())
    }
}
