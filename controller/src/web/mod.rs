//! What a node serves over HTTP: the console's files and its calls, metrics, and health checks.
//!
//! `logins` says whose a browser is. `relay` then makes its calls over gRPC as that identity, so
//! they meet the same roles, limits and revocations as any other. `scrape` is for Prometheus, and
//! `readiness` for whatever restarts or routes to the node.

mod readiness;
mod relay;
mod scrape;

use axum::Router;
use axum::extract::{DefaultBodyLimit, Request};
use axum::middleware::{self, Next};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use http::{Method, StatusCode, header};
use tokio::net::TcpListener;

use crate::api::Api;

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

macro_rules! files {
    ($($name:literal)*) => { [$(($name, include_str!(concat!("../../console/", $name)))),*] };
}

const FILES: [(&str, &str); 14] = files!("index.html" "style.css" "icon.svg" "land.json"
    "api.js" "app.js" "book.js" "calendar.js" "dom.js"
    "format.js" "health.js" "map.js" "network.js" "reservations.js");

#[derive(Clone)]
struct Web {
    api: Api,
    /// This node's own gRPC address.
    own: String,
}

pub async fn serve(api: Api, own: String, listener: TcpListener) -> std::io::Result<()> {
    let mut router = relay::routes()
        .route("/metrics", get(scrape::metrics))
        .route("/livez", get("alive\n"))
        .route("/readyz", get(readiness::readiness));
    for (name, content) in FILES {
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
        .with_state(Web { api, own });
    axum::serve(listener, router).await
}

/// A session is never a cookie, so another site cannot ride on it. This refuses its calls all the same.
async fn guard(request: Request, next: Next) -> Response {
    let is_foreign =
        request.headers().get("sec-fetch-site").is_some_and(|site| site != "same-origin");
    let response = match is_foreign && request.method() != Method::GET {
        true => (StatusCode::FORBIDDEN, "another site may not call the console").into_response(),
        false => next.run(request).await,
    };
    (HEADERS, response).into_response()
}
