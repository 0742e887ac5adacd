//! What a server offers its clients beyond AUTH_SYS over plain TCP.

use std::{fmt, net::SocketAddr, sync::Arc, time::Duration};

use parking_lot::Mutex;

use super::{Kerberos, ServerTls};
use crate::env::Env;

/// Anyone can fail to authenticate, so such failures are warnings at most this often.
const WARNING_PERIOD: Duration = Duration::from_secs(1);

/// The default offers nothing. Clones share their certificates and contexts.
#[derive(Clone, Default)]
pub struct Protection {
    pub(super) tls: Option<ServerTls>,
    pub(super) kerberos: Option<Kerberos>,
    next_warning: Arc<Mutex<Duration>>,
}

impl Protection {
    pub fn new(tls: Option<ServerTls>, kerberos: Option<Kerberos>) -> Self {
        Self {
            tls,
            kerberos,
            next_warning: Arc::default(),
        }
    }

    /// Logs why a client could not authenticate.
    pub(super) fn complain(&self, env: &Env, peer: SocketAddr, why: impl fmt::Display) {
        let (now, mut next) = (env.uptime(), self.next_warning.lock());
        if now < *next {
            return tracing::debug!(%peer, "{why}");
        }
        *next = now + WARNING_PERIOD;
        drop(next);
        tracing::warn!(%peer, "{why}");
    }
}
