//! A server's HTTP port: health checks and metrics, for anyone who can reach it.
//!
//! Nothing here is authenticated, so no route may change anything or name a file. A connection
//! carries one request, and idle ones cannot keep a health check out.

use std::{collections::VecDeque, future::Future, io, sync::Arc, time::Duration};

use axum::{
    Router,
    http::{StatusCode, header},
    routing::get,
};
use hyper::{server::conn::http1, service::service_fn};
use hyper_util::rt::TokioIo;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpListener,
    time::timeout,
};
use tower::ServiceExt;

use crate::{
    env::Env,
    metrics::Page,
    net::{self, Address},
};

/// A connection is closed once this many later ones have come.
const CONNECTIONS_MAX: usize = 256;
const EXCHANGE_TIMEOUT: Duration = Duration::from_secs(20);
const REQUEST_BYTES_MAX: usize = 32 << 10;
const RESPONSE_BYTES_MAX: u64 = 16 << 20;

/// A server, as its HTTP port sees it.
pub trait Monitored: Send + Sync + 'static {
    /// A few words on why it is ready, or why not.
    fn readiness(&self) -> Result<&'static str, &'static str>;
    fn metrics(&self) -> impl Future<Output = Page> + Send;
}

/// `/healthz`, `/readyz` and `/metrics`.
pub fn routes(server: Arc<impl Monitored>) -> Router {
    let measured = server.clone();
    let ready = async move || match server.readiness() {
        Ok(words) => (StatusCode::OK, format!("{words}\n")),
        Err(words) => (StatusCode::SERVICE_UNAVAILABLE, format!("{words}\n")),
    };
    let metrics = move || async move {
        let format = "text/plain; version=0.0.4; charset=utf-8";
        let text = measured.metrics().await.finish();
        ([(header::CONTENT_TYPE, format)], text)
    };
    Router::new()
        .route("/healthz", get(async || "ok\n"))
        .route("/readyz", get(ready))
        .route("/metrics", get(metrics))
        .fallback(async || (StatusCode::NOT_FOUND, "try /healthz, /readyz or /metrics\n"))
}

/// Serves `router` until the scope of `env` stops.
pub fn serve(env: &Env, listener: TcpListener, router: Router) {
    let parent = env.clone();
    env.spawn(async move {
        let mut recent = VecDeque::<Env>::new();
        loop {
            let stream = TokioIo::new(net::accept(&listener).await.stream);
            let (scope, router) = (parent.child(), router.clone());
            let exchange = http1::Builder::new()
                .keep_alive(false)
                .half_close(true)
                .max_buf_size(REQUEST_BYTES_MAX)
                .serve_connection(stream, service_fn(move |call| router.clone().oneshot(call)));
            scope.spawn(async { drop(timeout(EXCHANGE_TIMEOUT, exchange).await) });
            recent.push_back(scope);
            let excess = recent.len().saturating_sub(CONNECTIONS_MAX);
            recent.drain(..excess).for_each(|oldest| oldest.stop());
        }
    });
}

/// The status code and body that a Weft server gives for `path`.
pub async fn fetch(env: &Env, server: &Address, path: &str) -> io::Result<(u16, String)> {
    let exchange = async {
        let mut stream = env.connect(&server.to_string()).await?;
        // An HTTP/1.0 response is never chunked, and ends with its connection.
        let request = format!("GET {path} HTTP/1.0\r\nHost: {server}\r\n\r\n");
        stream.write_all(request.as_bytes()).await?;
        let mut response = Vec::new();
        (stream.take(RESPONSE_BYTES_MAX).read_to_end(&mut response)).await?;
        let response = String::from_utf8_lossy(&response);
        let parts = response.split_once("\r\n\r\n").and_then(|(head, body)| {
            let code = head.strip_prefix("HTTP/")?.split(' ').nth(1)?.parse();
            Some((code.ok()?, body.to_owned()))
        });
        parts.ok_or_else(|| io::Error::other("it is not an HTTP port"))
    };
    timeout(EXCHANGE_TIMEOUT, exchange).await?
}

#[cfg(test)]
mod tests {
    use tokio::net::TcpStream;

    use super::*;
    use crate::env::System;

    struct Starting;

    impl Monitored for Starting {
        fn readiness(&self) -> Result<&'static str, &'static str> {
            Err("starting")
        }

        async fn metrics(&self) -> Page {
            Page::new("test")
        }
    }

    #[tokio::test]
    async fn idle_connections_give_way_to_a_health_check() {
        let env = System::env(None);
        let listener = net::bind("127.0.0.1:0".parse().unwrap(), "").unwrap();
        let address = listener.local_addr().unwrap();
        serve(&env, listener, routes(Arc::new(Starting)));
        let mut idle = Vec::new();
        for _ in 0..CONNECTIONS_MAX {
            idle.push(TcpStream::connect(address).await.unwrap());
        }
        let answer = fetch(&env, &address.into(), "/readyz").await.unwrap();
        assert_eq!(answer, (503, "starting\n".into()));
        let closed = timeout(EXCHANGE_TIMEOUT / 2, idle[0].read(&mut [0])).await;
        assert_eq!(closed.unwrap().unwrap(), 0);
    }
}
