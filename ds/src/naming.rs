//! The addresses that a data server gives out: one for other servers, and one for clients.

use std::{
    io,
    net::{IpAddr, SocketAddr},
    time::Duration,
};

use tokio::time::{Instant, sleep};
use weft_proto::{machine, net::Address};

use crate::node::Node;

/// A name may take this long to appear, as a new pod's does.
const RESOLVE_PATIENCE: Duration = Duration::from_secs(20);
const RESOLVE_RETRY: Duration = Duration::from_millis(500);
/// How often an advertised name is resolved again.
const RESOLVE_INTERVAL: Duration = Duration::from_secs(10);

pub(crate) struct Naming {
    pub advertise: Option<Address>,
    pub listen: IpAddr,
    pub mds: Vec<Address>,
}

impl Naming {
    /// The address for clients, which cannot take a name.
    pub async fn first_ip(&self) -> io::Result<IpAddr> {
        let deadline = Instant::now() + RESOLVE_PATIENCE;
        let ip = loop {
            match self.ip().await {
                Err(_) if Instant::now() < deadline => sleep(RESOLVE_RETRY).await,
                found => break found?,
            }
        };
        if ip.is_unspecified() {
            return Err(io::Error::other(format!("nobody can dial {ip}")));
        }
        if ip.is_loopback() && !self.listen.is_loopback() {
            tracing::warn!(
                "advertising {ip}, so clients on other machines get no direct I/O; pass --advertise"
            );
        }
        Ok(ip)
    }

    /// Keeps the address for clients in step with an advertised name.
    pub async fn follow(self, node: Node) {
        while (self.advertise.as_ref()).is_some_and(|it| it.ip().is_none()) {
            sleep(RESOLVE_INTERVAL).await;
            if let Ok(ip) = self.ip().await {
                node.core.options.lock().nfs_address.set_ip(ip);
            }
        }
    }

    async fn ip(&self) -> io::Result<IpAddr> {
        if let Some(name) = &self.advertise
            && let Some(found) = self.resolve(name).await?
        {
            return Ok(found.ip());
        }
        if !self.listen.is_unspecified() {
            return Ok(self.listen);
        }
        self.facing_address().await
    }

    /// The best address of `host`, or none if that is this machine's name for itself.
    async fn resolve(&self, host: &Address) -> io::Result<Option<SocketAddr>> {
        let listen = self.listen;
        let rank = |it: &SocketAddr| {
            let is_other_family = it.is_ipv4() != listen.is_ipv4();
            (
                it.ip() != listen,
                it.ip().is_loopback(),
                is_other_family,
                *it,
            )
        };
        let found = machine::resolve(&host.to_string()).await;
        let found = found.unwrap_or_default();
        let best = found.iter().copied().min_by_key(rank);
        let best =
            best.ok_or_else(|| io::Error::other(format!("{} does not resolve", host.host)))?;
        Ok((!machine::is_alias(host, &found)).then_some(best))
    }

    /// This machine's address on the route to a metadata server. Loopback will do only if the
    /// flags ask for it, or the machine has nothing else.
    async fn facing_address(&self) -> io::Result<IpAddr> {
        let mut result = Err(io::Error::other("no metadata server is named"));
        let mut is_named = self.advertise.is_some();
        for mds in &self.mds {
            let facing = match self.resolve(mds).await {
                Ok(Some(target)) => machine::facing(self.listen, target),
                Ok(None) => {
                    is_named = true;
                    continue;
                }
                Err(error) => Err(error),
            };
            match facing {
                Ok(ip) if !ip.is_loopback() => return Ok(ip),
                facing => result = result.or(facing),
            }
        }
        if !is_named {
            return result;
        }
        let first = machine::addresses_under(self.listen).first().copied();
        Ok(first.unwrap_or(std::net::Ipv4Addr::LOCALHOST.into()))
    }
}
