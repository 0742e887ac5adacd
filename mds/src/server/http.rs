//! The HTTP port: health checks for whatever runs the server.

use axum::{Router, extract::State, http::StatusCode, routing::get};
use tokio::net::TcpListener;
use weft_proto::env::Env;

use super::{Reigns, reign::Seat};

pub(super) fn serve(env: &Env, listener: TcpListener, reigns: Reigns) {
    let router = Router::new()
        .route("/healthz", get(async || "ok\n"))
        .route("/readyz", get(ready))
        .with_state(reigns);
    env.spawn(async move {
        if let Err(error) = axum::serve(listener, router).await {
            tracing::error!("the HTTP port failed: {error}");
        }
    });
}

/// A follower is ready too, since it relays to the leader.
async fn ready(State(reigns): State<Reigns>) -> (StatusCode, &'static str) {
    match *reigns.0.borrow() {
        Seat::Here(_) => (StatusCode::OK, "leader\n"),
        Seat::Elsewhere(..) => (StatusCode::OK, "follower\n"),
        Seat::Vacant => (StatusCode::SERVICE_UNAVAILABLE, "no leader\n"),
    }
}
