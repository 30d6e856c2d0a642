//! What a node serves over HTTP.
//!
//! - `connections`, `tls`: the port.
//! - `json_api`: the API under `/v1`.
//! - `relay`: the console's login, and the older calls under `/api`.
//! - `scrape`: metrics for Prometheus. `readiness`: for whatever restarts or routes to the node.

mod connections;
mod json_api;
mod readiness;
mod relay;
mod scrape;
mod tls;

use std::convert::Infallible;
use std::sync::Arc;

use axum::Router;
use axum::extract::{DefaultBodyLimit, Request};
use axum::middleware::{self, Next};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use http::{Method, header};
use tokio::net::TcpListener;
use tokio_rustls::TlsAcceptor;
use tonic::Status;

pub use self::tls::acceptor;
use crate::api::{self, Api, InProcess};

const MAX_BODY_BYTES: usize = 64 << 10;

/// The page may load and call nothing but this node, and no other page may frame it.
const HEADERS: [(&str, &str); 4] = [
    (
        "content-security-policy",
        "default-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'",
    ),
    ("x-content-type-options", "nosniff"),
    ("referrer-policy", "no-referrer"),
    ("cache-control", "no-store"),
];

/// The console's files, each with its name. `build.rs` lists them.
const FILES: &[(&str, &str)] = include!(concat!(env!("OUT_DIR"), "/console_files.rs"));

#[derive(Clone)]
struct Web {
    api: Api,
    grpc: InProcess,
    limits: Arc<json_api::Limits>,
    /// The API may be called from other machines with no TLS.
    allows_plain: bool,
}

pub async fn serve(
    api: Api,
    listener: TcpListener,
    tls: Option<TlsAcceptor>,
    allows_plain: bool,
) -> Infallible {
    let mut router = json_api::routes()
        .merge(relay::routes())
        .route("/metrics", get(scrape::metrics))
        .route("/livez", get("alive\n"))
        .route("/readyz", get(readiness::readiness));
    for &(name, content) in FILES {
        let kind = match name.rsplit('.').next() {
            Some("html") => "text/html; charset=utf-8",
            Some("css") => "text/css",
            Some("js") => "text/javascript",
            Some("svg") => "image/svg+xml",
            _ => "application/json",
        };
        router = router.route(
            &format!("/{}", name.trim_end_matches("index.html")),
            get(([(header::CONTENT_TYPE, kind)], content)),
        );
    }
    let router: Router = router
        .layer(DefaultBodyLimit::max(MAX_BODY_BYTES))
        .layer(middleware::from_fn(guard))
        .with_state(Web {
            grpc: api::in_process(&api),
            api,
            limits: Arc::new(json_api::Limits::new()),
            allows_plain,
        });
    connections::serve(listener, tls, router).await
}

/// A session is never a cookie, so another site cannot ride on it. This refuses its calls all the same.
async fn guard(request: Request, next: Next) -> Response {
    let is_foreign =
        request.headers().get("sec-fetch-site").is_some_and(|site| site != "same-origin");
    let response = match is_foreign && request.method() != Method::GET {
        true => {
            json_api::Error::from(Status::permission_denied("another site may not call this node"))
                .into_response()
        }
        false => next.run(request).await,
    };
    (HEADERS, response).into_response()
}
