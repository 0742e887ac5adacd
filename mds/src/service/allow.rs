//! Turning away hosts that may use nothing, and telling the operator about refusals.

use std::{net::IpAddr, time::Duration};

use hashlink::LruCache;
use ipnet::IpNet;
use parking_lot::Mutex;

use super::Service;
use crate::exports::{Origin, Ruling};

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
    /// Whether no rule lets a host use anything.
    pub(crate) fn is_stranger(&self, host: IpAddr) -> bool {
        !self.exports.lock().admits(host.to_canonical())
    }

    /// Whether a host may use anything. If not, the log says how to admit it.
    pub(crate) fn admits(&self, host: IpAddr) -> bool {
        let host = host.to_canonical();
        let is_admitted = !self.is_stranger(host);
        if !is_admitted && self.is_refusal_news(host) {
            let network = IpNet::from(host);
            tracing::warn!(
                "refused the client at {host}; to admit it, start with --allow {network}, or run \
                 `weft export add DIR --clients {network}`"
            );
        }
        is_admitted
    }

    pub(super) fn log_refusal(&self, origin: &Origin, ruling: Option<&Ruling>) {
        let host = origin.host;
        if !self.is_refusal_news(host) {
            return;
        }
        let Some(Ruling { export, rule }) = ruling else {
            return tracing::warn!("refused the client at {host} a file outside its exports");
        };
        let (path, network) = (self.exports.lock().path(*export), rule.network);
        tracing::warn!(
            "refused the client at {host}: the rule for {network} on {:?} {}",
            String::from_utf8_lossy(&path),
            rule.objection(origin)
        );
    }

    /// Whether to log a refusal of a host.
    pub(super) fn is_refusal_news(&self, host: IpAddr) -> bool {
        let (now, mut logged) = (self.env.uptime(), self.refusals.0.lock());
        let is_news = (logged.get(&host)).is_none_or(|at| now >= *at + REFUSAL_LOG_INTERVAL);
        if is_news {
            logged.insert(host, now);
        }
        is_news
    }
}
