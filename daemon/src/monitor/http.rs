//! The HTTP port: read-only routes, behind limits that idle and slow clients cannot exhaust.

use std::collections::VecDeque;
use std::time::Duration;

use axum::Router;
use axum::extract::State;
use axum::http::{HeaderName, StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use hyper::server::conn::http1;
use hyper_util::rt::TokioIo;
use hyper_util::service::TowerToHyperService;
use tokio::net::{TcpListener, TcpStream};
use tokio_util::task::AbortOnDropHandle;

use super::{Monitor, metrics, page};

/// One more connection closes the oldest, so a scrape gets in however many clients sit idle.
const CONNECTIONS_MAX: usize = 64;
/// A connection carries one request, and has this long to send it and take the answer.
const CONNECTION_LIFETIME: Duration = Duration::from_secs(10);
const REQUEST_BYTES_MAX: usize = 16 << 10;
/// Accepting fails while the process is out of descriptors; retrying at once would spin.
const ACCEPT_RETRY: Duration = Duration::from_millis(100);

const HEADERS: [(HeaderName, &str); 3] = [
    (header::CACHE_CONTROL, "no-store"),
    (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
    (header::CONTENT_SECURITY_POLICY, "default-src 'self'; base-uri 'none'; form-action 'none'"),
];

/// Answers requests until the future is dropped, which closes every connection.
pub(crate) async fn serve(listener: TcpListener, monitor: Monitor) {
    let routes = routes(monitor);
    let mut connections = VecDeque::<AbortOnDropHandle<()>>::new();
    loop {
        match listener.accept().await {
            Ok((stream, _)) => {
                connections.retain(|connection| !connection.is_finished());
                if connections.len() == CONNECTIONS_MAX {
                    connections.pop_front();
                }
                let connection = tokio::spawn(answer(stream, routes.clone()));
                connections.push_back(AbortOnDropHandle::new(connection));
            }
            Err(error) => {
                tracing::debug!(%error, "cannot accept an HTTP connection");
                tokio::time::sleep(ACCEPT_RETRY).await;
            }
        }
    }
}

async fn answer(stream: TcpStream, routes: Router) {
    let exchange = http1::Builder::new()
        .keep_alive(false)
        .half_close(true)
        .max_buf_size(REQUEST_BYTES_MAX)
        .serve_connection(TokioIo::new(stream), TowerToHyperService::new(routes));
    match tokio::time::timeout(CONNECTION_LIFETIME, exchange).await {
        Ok(Ok(())) => {}
        Ok(Err(error)) => tracing::debug!(%error, "an HTTP request failed"),
        Err(_) => tracing::debug!("an HTTP client was too slow"),
    }
}

fn routes(monitor: Monitor) -> Router {
    let not_found = "Not found. The status page is at /, and the metrics at /metrics.\n";
    let mut routes = Router::new()
        .route("/metrics", get(|state| render(state, metrics::CONTENT_TYPE, metrics::render)))
        .route("/status.json", get(|state| render(state, "application/json", page::status_json)))
        .fallback(async move || (StatusCode::NOT_FOUND, not_found));
    for asset in &page::ASSETS {
        routes = routes.route(asset.path, get(async || reply(asset.content_type, asset.text)));
    }
    routes.with_state(monitor)
}

/// Renders away from the threads that serve NBD.
async fn render(
    State(monitor): State<Monitor>,
    content_type: &'static str,
    body: fn(&Monitor) -> anyhow::Result<String>,
) -> Response {
    let rendered = tokio::task::spawn_blocking(move || body(&monitor)).await;
    match rendered.unwrap_or_else(|panic| Err(panic.into())) {
        Ok(text) => reply(content_type, text),
        Err(error) => (StatusCode::INTERNAL_SERVER_ERROR, format!("{error:#}\n")).into_response(),
    }
}

fn reply(content_type: &'static str, body: impl IntoResponse) -> Response {
    ([(header::CONTENT_TYPE, content_type)], HEADERS, body).into_response()
}
