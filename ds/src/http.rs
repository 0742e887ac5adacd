//! The HTTP port: health, readiness and Prometheus metrics.

use std::sync::Arc;

use axum::{
    Router,
    extract::State,
    http::{StatusCode, header::CONTENT_TYPE},
    response::IntoResponse,
    routing::get,
};
use prometheus_client::{
    metrics::{counter::ConstCounter, gauge::ConstGauge},
    registry::Registry,
};

use crate::node::Core;

const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

pub(crate) fn router(core: Arc<Core>) -> Router {
    Router::new()
        .route("/healthz", get(async || "ok\n"))
        .route("/readyz", get(ready))
        .route("/metrics", get(metrics))
        .with_state(core)
}

async fn ready(State(core): State<Arc<Core>>) -> impl IntoResponse {
    match core.check_lease() {
        Ok(()) => (StatusCode::OK, "ok\n".into()),
        Err(error) => (StatusCode::SERVICE_UNAVAILABLE, format!("{error}\n")),
    }
}

async fn metrics(State(core): State<Arc<Core>>) -> impl IntoResponse {
    let (traffic, space) = (
        core.counters.traffic(),
        core.store.space().unwrap_or_default(),
    );
    let mut registry = Registry::with_prefix("weft_ds");
    for (name, help, value) in [
        (
            "direct_read_bytes",
            "Read by clients with layouts",
            traffic.direct_read_bytes,
        ),
        (
            "direct_write_bytes",
            "Written by clients with layouts",
            traffic.direct_write_bytes,
        ),
        (
            "through_mds_read_bytes",
            "Read through the MDS",
            traffic.through_mds_read_bytes,
        ),
        (
            "through_mds_write_bytes",
            "Written through the MDS",
            traffic.through_mds_write_bytes,
        ),
        (
            "repair_bytes",
            "Moved to make copies equal",
            traffic.repair_bytes,
        ),
        (
            "disk_faults",
            "Failed writes and syncs",
            core.store.faults(),
        ),
    ] {
        registry.register(name, help, ConstCounter::new(value));
    }
    for (name, help, value) in [
        (
            "capacity_bytes",
            "Size of the file system",
            space.total_bytes,
        ),
        (
            "available_bytes",
            "What clients may still write",
            space.available_bytes,
        ),
        (
            "has_lease",
            "1 while it may serve",
            core.check_lease().is_ok().into(),
        ),
    ] {
        registry.register(name, help, ConstGauge::new(value as f64));
    }
    let mut text = String::new();
    // Writing to a string cannot fail.
    let _ = prometheus_client::encoding::text::encode(&mut text, &registry);
    ([(CONTENT_TYPE, OPEN_METRICS)], text)
}
