//! The API as JSON under `/v1`. Each request becomes a gRPC call inside this process, so it meets the
//! same roles, limits and relay as any other. No method has code of its own here.
//!
//! - `routes`: the routes, from the protobuf files. `openapi`: their description.
//! - `auth`: whose a request is. `limits`: how much it may hold.
//! - `body`, `request`: from HTTP to messages. `response`, `error`: and back.
//! - `codec`: passes those messages on as they are.

mod auth;
mod body;
mod codec;
mod error;
mod limits;
mod openapi;
mod repeats;
mod request;
mod response;
mod routes;

use std::sync::{Arc, LazyLock};

use axum::Router;
use axum::extract::{FromRequestParts, Query, RawPathParams, Request, State};
use axum::response::Response;
use axum::routing::{MethodFilter, any, get, on};
use cxp_proto::{MAX_RULES_MESSAGE, REQUEST_ID_HEADER, new_key};
use http::request::Parts;
use http::uri::PathAndQuery;
use http::{StatusCode, header};
use tonic::Status;
use tonic::metadata::AsciiMetadataValue;

pub(super) use self::auth::bearer_secret;
pub(super) use self::error::Error;
pub(super) use self::limits::Limits;
use self::request::Parameters;
use self::routes::{ROUTES, Route};
use super::Web;
use super::connections::Connection;
use crate::api::roles;
use crate::replica::off_thread;

static DOCUMENT: LazyLock<String> = LazyLock::new(|| format!("{:#}\n", openapi::document()));

pub(super) fn routes() -> Router<Web> {
    let mut router = Router::new();
    for route in ROUTES.iter() {
        let Ok(method) = MethodFilter::try_from(route.method.clone()) else { continue };
        let handler = move |State(web): State<Web>, request: Request| answer(web, route, request);
        router = router.route(&route.path, on(method, handler));
    }
    let document = async || ([(header::CONTENT_TYPE, "application/json")], DOCUMENT.as_str());
    let unknown =
        async || Error::from(Status::not_found("there is no such route; see /v1/openapi.json"));
    let wrong_method =
        async || Error::http(StatusCode::METHOD_NOT_ALLOWED, "this route has no such method");
    router
        .route("/v1/openapi.json", get(document))
        .method_not_allowed_fallback(wrong_method)
        .route("/v1", any(unknown))
        .route("/v1/", any(unknown))
        .route("/v1/{*rest}", any(unknown))
}

async fn answer(web: Web, route: &'static Route, request: Request) -> Result<Response, Error> {
    let (mut head, body) = request.into_parts();
    let connection = head.extensions.remove::<Connection>();
    if !web.allows_plain && !connection.as_ref().is_some_and(|it| it.is_private) {
        let problem = "plain HTTP is served only on loopback, and your token has crossed the network \
            unprotected; start the controller with --http-tls, or behind a proxy with --http-allow-plain";
        return Err(Status::permission_denied(problem).into());
    }
    let credential = auth::authenticate(&web.api, &head.headers).await?;
    roles::check(&credential.bearer.identity, &route.grpc_path)?;
    let slot = web.limits.open(&credential.bearer.identity)?;
    let in_use = connection.map(|connection| connection.keep_open());

    let parameters = parameters(&mut head).await?;
    let body::Received { bytes, turn } = body::receive(body, &slot).await?;
    let call = if turn.is_some() {
        let decoding = web.limits.decoding.clone().acquire_owned().await;
        off_thread(move || {
            let _decoding = decoding;
            request::decode(route, parameters, &bytes)
        })
        .await?
    } else {
        request::decode(route, parameters, &bytes)?
    };
    if web.api.replica.is_read_only(&credential) && !route.only_reads && !call.is_dry_run {
        return Err(Status::permission_denied("this token may only read").into());
    }

    let mut grpc_request = tonic::Request::new(futures::stream::iter(call.messages));
    grpc_request.extensions_mut().insert(Arc::clone(&credential));
    grpc_request.metadata_mut().insert(REQUEST_ID_HEADER, request_id(&head));
    let mut grpc = tonic::client::Grpc::new(web.grpc).max_decoding_message_size(MAX_RULES_MESSAGE);
    let path = PathAndQuery::from_static(&route.grpc_path);
    let messages = grpc.streaming(grpc_request, path, codec::Verbatim).await?.into_inner();
    drop(turn);
    response::send(route, messages, (slot, in_use)).await
}

async fn parameters(head: &mut Parts) -> Result<Parameters, Error> {
    let bad = |problem: String| Error::http(StatusCode::BAD_REQUEST, problem);
    let path =
        RawPathParams::from_request_parts(head, &()).await.map_err(|it| bad(it.body_text()))?;
    let Query(query) = Query::try_from_uri(&head.uri).map_err(|it| bad(it.body_text()))?;
    let key = head.headers.get("idempotency-key").map(|key| str::from_utf8(key.as_bytes()));
    let key = key.transpose().map_err(|_| bad("the header Idempotency-Key is not UTF-8".into()))?;
    Ok(Parameters {
        path: path.iter().map(|(name, value)| (name.into(), value.into())).collect(),
        query,
        idempotency_key: key.filter(|key| !key.is_empty()).map(Into::into),
    })
}

/// The caller's own name for the call, or a new one.
fn request_id(head: &Parts) -> AsciiMetadataValue {
    let given = head.headers.get(REQUEST_ID_HEADER).and_then(|id| id.to_str().ok()?.parse().ok());
    given.or_else(|| new_key().parse().ok()).unwrap_or(AsciiMetadataValue::from_static(""))
}
