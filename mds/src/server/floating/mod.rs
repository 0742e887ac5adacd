//! The service address: an IP that the leader holds, so that clients need no load balancer.
//!
//! The kernel drops the address unless a confirmed leader keeps renewing it, so a node that is
//! killed or stopped gives it up unaided. A node that loses its term drops it before it closes any
//! connection, so no client sees a close and dials an address that nobody holds. It is the next
//! leader that ends those connections, by provoking a reset on each.
//!
//! `holder` is what a leader does, and `claim` decides whether it may.

mod announce;
mod claim;
mod connections;
mod grip;
mod holder;
mod rivals;

use std::{
    io,
    net::SocketAddr,
    sync::{Arc, OnceLock},
    time::Duration,
};

use claim::Claim;
pub(super) use connections::serve;
use ipnet::IpNet;
use parking_lot::Mutex;
use socket2::SockRef;
use tokio::net::TcpStream;
use weft_proto::{
    control::{Secret, v1::ClaimResponse},
    env::Env,
    netlink::{self, Interface},
};

use super::{Error, portmap::Discovery};

const LIFETIME_SECONDS: u32 = 3;

/// Has a connection to the service address end with a reset, even if the process is killed.
///
/// Linux redials from the same port. If the address came back here, a socket that lingered in
/// TIME-WAIT would take that client's packets for its own, and keep the kernel from resetting it.
pub(super) fn leave_no_trace(stream: &TcpStream) {
    if let Err(error) = SockRef::from(stream).set_linger(Some(Duration::ZERO)) {
        tracing::debug!("cannot set a connection to end with a reset: {error}");
    }
}

/// The server's other ports, for an operator who wants them to follow the leader.
#[derive(Clone)]
pub(super) struct AdminPorts {
    pub grpc: u16,
    pub http: u16,
    pub secret: Secret,
}

pub(super) struct Floating {
    net: IpNet,
    /// The server's own NFS socket.
    listening: SocketAddr,
    admin: Option<AdminPorts>,
    pub(super) discovery: OnceLock<Arc<Discovery>>,
    claim: Claim,
    rivals: rivals::Listener,
    trouble: Mutex<Option<String>>,
}

impl Floating {
    /// Checks that the address could be held, and gives it up if an earlier process left it behind.
    pub(super) fn new(
        net: IpNet,
        listening: SocketAddr,
        admin: Option<AdminPorts>,
    ) -> Result<Self, Error> {
        let prepare = || {
            let floating = Self {
                net,
                listening,
                admin,
                discovery: OnceLock::new(),
                claim: Claim::default(),
                rivals: rivals::Listener::open(net.addr())?,
                trouble: Mutex::default(),
            };
            floating.prepare().map(|()| floating)
        };
        prepare().map_err(|error: io::Error| {
            let remedy = match error.kind() {
                io::ErrorKind::PermissionDenied => "give the server CAP_NET_ADMIN and CAP_NET_RAW",
                _ => "give --service-address an unused address of this machine's network",
            };
            Error::new(format!("cannot hold {net}: {error}; {remedy}"))
        })
    }

    fn prepare(&self) -> io::Result<()> {
        let ip = self.net.addr();
        if ip.is_unspecified() || ip.is_multicast() {
            return Err(io::Error::other("it is not the address of a host"));
        }
        let mut own = netlink::addresses()?;
        own.retain(|own| own.ip == ip);
        if own.iter().any(|own| own.is_permanent || !own.is_deprecated) {
            return Err(io::Error::other(
                "it is one of this machine's own addresses",
            ));
        }
        // Removing what is not there still shows that the server has the privilege.
        if own.is_empty() || grip::mark(ip).is_ok() {
            self.remove()?;
        }
        Ok(())
    }

    fn remove(&self) -> io::Result<()> {
        netlink::remove(&self.interface()?, self.net.addr(), self.net.prefix_len())
    }

    /// The interface on the address's network, or else the one that the server listens on.
    fn interface(&self) -> io::Result<Interface> {
        let addresses = netlink::addresses()?;
        let others = || addresses.iter().filter(|own| own.ip != self.net.addr());
        let found = (others().find(|own| self.net.contains(&own.ip)))
            .or_else(|| others().find(|own| own.ip == self.listening.ip()))
            .ok_or_else(|| io::Error::other("no interface is on that network"))?;
        netlink::interface(found.interface)
    }

    pub(super) fn socket(&self) -> SocketAddr {
        SocketAddr::new(self.net.addr(), self.listening.port())
    }

    /// Whether a socket on all addresses takes the service address's connections too.
    fn is_covered(&self) -> bool {
        let own = self.listening.ip();
        own.is_unspecified() && (own.is_ipv6() || self.socket().is_ipv4())
    }

    /// What a leader tells its followers.
    pub(super) fn claim(&self) -> ClaimResponse {
        self.claim.describe()
    }

    /// What a follower does until its leader's term ends.
    pub(super) async fn follow(&self, env: &Env, leader: &str) {
        self.claim.follow(env, leader).await;
    }

    /// Why clients cannot rely on the address, as a warning of the leader's status.
    pub(super) fn trouble(&self) -> Option<String> {
        self.trouble.lock().clone()
    }

    /// Marks the address as not taken yet, which is not worth a line in the log.
    pub(super) fn begin(&self) {
        *self.trouble.lock() = (!self.claim.holds()).then(|| {
            let net = self.net;
            format!("the leader is checking that the service address {net} is free; wait a moment")
        });
    }

    fn report(&self, trouble: Option<String>) {
        let mut known = self.trouble.lock();
        if let Some(new) = trouble.as_ref().filter(|_| trouble != *known) {
            tracing::error!("{new}");
        }
        *known = trouble;
    }
}
