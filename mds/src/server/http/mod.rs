//! What a metadata server says on its HTTP port: health, metrics and the status page.

mod cluster;

use std::{sync::Arc, time::Duration};

use axum::{
    Router,
    http::{StatusCode, header},
    response::{IntoResponse, Response},
    routing::get,
};
use bytes::Bytes;
use tokio::{
    sync::Mutex,
    time::{Instant, timeout},
};
use weft_proto::{
    env::Env,
    http::{self, Monitored},
    metrics::Page,
    report::Report,
};

use super::{Reigns, admin, reign::Seat};
use crate::replica::Replica;

/// However many people watch the page, the leader is asked at most this often.
const REPORT_LIFETIME: Duration = Duration::from_millis(200);
/// A scrape goes without Raft's metrics rather than wait longer for them.
const RAFT_WAIT: Duration = Duration::from_secs(2);
/// Nothing is loaded from elsewhere, and no script can turn text into markup.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
                      connect-src 'self'; base-uri 'none'; require-trusted-types-for 'script'";
const ASSETS: [(&str, &str, &str); 4] = [
    ("/", "text/html", include_str!("page.html")),
    ("/page.css", "text/css", include_str!("page.css")),
    ("/page.js", "text/javascript", include_str!("page.js")),
    ("/logo.svg", "image/svg+xml", include_str!("logo.svg")),
];

struct Site {
    replica: Replica,
    reigns: Reigns,
    admin: admin::Service,
    last_report: Mutex<Option<(Instant, Bytes)>>,
}

pub(super) fn routes(env: &Env, replica: &Replica, reigns: &Reigns) -> Router {
    let site = Arc::new(Site {
        replica: replica.clone(),
        reigns: reigns.clone(),
        admin: admin::Service::new(env, replica, reigns),
        last_report: Mutex::default(),
    });
    let mut router = http::routes(site.clone());
    for (path, kind, text) in ASSETS {
        router = router.route(path, get(async move || document(kind, text)));
    }
    let report = move || async move {
        match site.report().await {
            Some(json) => document("application/json", json),
            None => (StatusCode::SERVICE_UNAVAILABLE, "stopping\n").into_response(),
        }
    };
    router.route("/status.json", get(report))
}

fn document(kind: &str, body: impl Into<Bytes>) -> Response {
    let headers = [
        (header::CONTENT_TYPE, &*format!("{kind}; charset=utf-8")),
        (header::CONTENT_SECURITY_POLICY, POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::CACHE_CONTROL, "no-store"),
    ];
    (headers, body.into()).into_response()
}

impl Site {
    async fn report(&self) -> Option<Bytes> {
        let mut last = self.last_report.lock().await;
        last.take_if(|(made, _)| made.elapsed() > REPORT_LIFETIME);
        if last.is_none() {
            let mut status = self.admin.report().await.ok()?;
            // The page has no login, so it names no client.
            if !status.client_warnings.is_empty() {
                let unnamed = "two clients have the same name; `weft status` says which";
                status.client_warnings = vec![unnamed.into()];
            }
            let report = Report::new(status);
            *last = Some((Instant::now(), serde_json::to_vec(&report).ok()?.into()));
        }
        last.as_ref().map(|(_, json)| json.clone())
    }
}

impl Monitored for Site {
    /// A follower is ready too, since it relays to the leader.
    fn readiness(&self) -> Result<&'static str, &'static str> {
        match *self.reigns.0.borrow() {
            Seat::Here(_) => Ok("leader"),
            Seat::Elsewhere(..) => Ok("follower"),
            Seat::Vacant => Err("no leader"),
        }
    }

    async fn metrics(&self) -> Page {
        let raft = timeout(RAFT_WAIT, self.replica.measure(Page::new("mds"))).await;
        let mut page = raft.ok().flatten().unwrap_or_else(|| Page::new("mds"));
        let reign = self.reigns.current().ok();
        page.gauge("raft_is_leader", "1 if this server leads.")
            .is(reign.is_some());
        page.gauge("raft_has_leader", "1 if this server knows of a leader.")
            .is(self.readiness().is_ok());
        if let Some(reign) = reign {
            reign.service.metrics.write(&mut page);
            if let Ok(status) = self.admin.own_report().await {
                cluster::write(&mut page, status);
            }
        }
        page
    }
}
