//! What a server does once the operator has removed it from its cluster.

use std::{fmt::Display, future::pending, net::SocketAddr, sync::Arc};

use anyhow::Result;
use weft_proto::{
    env::System,
    http::{self, Monitored},
    metrics::Page,
    net,
};

use crate::server::Signals;

#[derive(clap::Args)]
#[group(skip)]
pub struct Options {
    /// Once removed from the cluster, idle and do not exit; for whatever restarts it regardless
    #[arg(long)]
    idle_when_removed: bool,
}

/// The HTTP port of a server in this role. It is alive, so that nothing restarts it, and never ready.
struct Idle(&'static str);

impl Monitored for Idle {
    fn readiness(&self) -> Result<&'static str, &'static str> {
        Err("it was removed from the cluster")
    }

    async fn metrics(&self) -> Page {
        Page::new(self.0)
    }
}

impl Options {
    /// Follows the server's stop. A removal is no failure, so that systemd leaves the server down.
    pub async fn retire(
        &self,
        why: impl Display,
        (role, http): (&'static str, SocketAddr),
        signals: &mut Signals,
    ) -> Result<()> {
        tracing::warn!("{why}");
        if !self.idle_when_removed {
            return Ok(());
        }
        let (env, listener) = (System::env(None), net::bind(http, "--http-port")?);
        http::serve(&env, listener, http::routes(Arc::new(Idle(role))));
        tracing::warn!("idling until it is stopped; take this server out of the deployment");
        signals.or(pending::<()>()).await;
        Ok(())
    }
}
