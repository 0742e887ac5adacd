//! Which hosts may use the file system.

use std::{net::IpAddr, time::Duration};

use hashlink::LruCache;
use ipnet::IpNet;
use parking_lot::Mutex;

use super::Service;

/// One host's refusals are logged this seldom.
const REFUSAL_LOG_INTERVAL: Duration = Duration::from_secs(60);
const MAX_REFUSED_HOSTS: usize = 1024;

/// When each host's refusal was last logged.
pub(super) struct Refusals(Mutex<LruCache<IpAddr, Duration>>);

impl Default for Refusals {
    fn default() -> Self {
        Self(Mutex::new(LruCache::new(MAX_REFUSED_HOSTS)))
    }
}

impl Service {
    /// Whether a host is allowed in. If not, the log says how to admit it.
    pub(crate) fn admits(&self, host: IpAddr) -> bool {
        let host = host.to_canonical();
        if host.is_loopback()
            || self
                .settings
                .allow
                .iter()
                .any(|network| network.contains(&host))
        {
            return true;
        }
        let (now, mut logged) = (self.env.uptime(), self.refusals.0.lock());
        if logged
            .get(&host)
            .is_none_or(|at| now >= *at + REFUSAL_LOG_INTERVAL)
        {
            logged.insert(host, now);
            let network = IpNet::from(host);
            tracing::warn!(
                "refused the client at {host}; to admit it, start with --allow {network}"
            );
        }
        false
    }
}
