//! The service address: an IP that the leader holds, so that clients need no load balancer.
//!
//! The kernel drops the address unless a confirmed leader keeps renewing it, so a node that is
//! killed or stopped gives it up unaided. A node that loses its term drops it before it closes any
//! connection, so no client sees a close and dials an address that nobody holds. It is the next
//! leader that ends those connections, by provoking a reset on each.

mod announce;
mod connections;
mod netlink;

use std::{
    io,
    net::SocketAddr,
    sync::{Arc, OnceLock},
    time::Duration,
};

pub(super) use connections::serve;
use ipnet::IpNet;
use netlink::Interface;
use parking_lot::Mutex;
use socket2::SockRef;
use tokio::{net::TcpStream, time::sleep};
use weft_proto::{net, rpc::Endpoints};

use super::{Error, Reign, portmap::Discovery};
use crate::replica::Deposed;

const LIFETIME_SECONDS: u32 = 3;
const RENEWAL: Duration = Duration::from_millis(500);
/// The address is announced at each of a term's first renewals, which outlast the previous holder's
/// lifetime, and from then on once in this many.
const ANNOUNCEMENTS: u64 = 10;

/// Has a connection to the service address end with a reset, even if the process is killed.
///
/// Linux redials from the same port. If the address came back here, a socket that lingered in
/// TIME-WAIT would take that client's packets for its own, and keep the kernel from resetting it.
pub(super) fn leave_no_trace(stream: &TcpStream) {
    if let Err(error) = SockRef::from(stream).set_linger(Some(Duration::ZERO)) {
        tracing::debug!("cannot set a connection to end with a reset: {error}");
    }
}

pub(super) struct Floating {
    net: IpNet,
    /// The server's own NFS socket.
    listening: SocketAddr,
    pub(super) discovery: OnceLock<Arc<Discovery>>,
}

/// One term's hold on the address. `None` once it is given up.
type Grip = Arc<Mutex<Option<Arc<Floating>>>>;

impl Floating {
    /// Checks that the address could be held, and gives it up if an earlier process left it behind.
    pub(super) fn new(net: IpNet, listening: SocketAddr) -> Result<Self, Error> {
        let floating = Self {
            net,
            listening,
            discovery: OnceLock::new(),
        };
        floating.prepare().map_err(|error| {
            let remedy = match error.kind() {
                io::ErrorKind::PermissionDenied => "give the server CAP_NET_ADMIN and CAP_NET_RAW",
                _ => "give --service-address an unused address of this machine's network",
            };
            Error::new(format!("cannot hold {net}: {error}; {remedy}"))
        })?;
        Ok(floating)
    }

    fn prepare(&self) -> io::Result<()> {
        let ip = self.net.addr();
        if ip.is_unspecified() || ip.is_multicast() {
            return Err(io::Error::other("it is not the address of a host"));
        }
        if (netlink::addresses()?.iter()).any(|own| own.ip == ip && own.is_permanent) {
            return Err(io::Error::other(
                "it is one of this machine's own addresses",
            ));
        }
        announce::check_privilege(ip)?;
        netlink::remove(&self.interface()?, self.net)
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

    /// Holds the address for as long as the reign lasts.
    pub(super) async fn hold(self: Arc<Self>, reign: Arc<Reign>) {
        let grip: Grip = Arc::new(Mutex::new(Some(self.clone())));
        let farewell = grip.clone();
        reign.leader.on_deposed(move || release(&farewell));
        let _: Result<(), Deposed> = self.keep(&reign, &grip).await;
    }

    async fn keep(&self, reign: &Arc<Reign>, grip: &Grip) -> Result<(), Deposed> {
        let mut stranded = Arc::new(connections::of_earlier_terms(&reign.leader).await?);
        // A socket on all addresses takes the service address's connections too.
        let own = self.listening.ip();
        let covered = own.is_unspecified() && (own.is_ipv6() || self.socket().is_ipv4());
        let (mut is_listening, mut is_found) = (covered, false);
        let (mut renewals, mut complaint) = (0, String::new());
        loop {
            reign.leader.run(|_| ()).await?;
            let round = async {
                let grip = grip.clone();
                let interface = reign.env.blocking(move || renew(&grip)).await?;
                if !is_listening {
                    self.listen(reign)?;
                    is_listening = true;
                }
                is_found = is_found || self.extend_discovery(reign, covered);
                if renewals < ANNOUNCEMENTS || renewals % ANNOUNCEMENTS == 0 {
                    let (socket, clients) = (self.socket(), stranded.clone());
                    let announce = move || announce::announce(&interface, socket, &clients);
                    reign.env.blocking(announce).await?;
                }
                io::Result::Ok(())
            };
            match round.await {
                Ok(()) => renewals += 1,
                Err(error) if complaint != error.to_string() => {
                    tracing::error!("cannot hold the service address {}: {error}", self.net);
                    complaint = error.to_string();
                }
                Err(_) => {}
            }
            if renewals == ANNOUNCEMENTS {
                connections::forget(&reign.leader, &std::mem::take(&mut stranded)).await?;
            }
            sleep(RENEWAL).await;
        }
    }

    /// Gives whether it is done. NFSv4 does without it, so a failure holds nothing up.
    fn extend_discovery(&self, reign: &Arc<Reign>, covered: bool) -> bool {
        let holder = reign.clone();
        let admit = move |stream, endpoints| drop(holder.serve(stream, endpoints));
        self.discovery.get().is_some_and(|discovery| {
            let extended = discovery.extend(&reign.env, self.socket(), covered, admit);
            extended
                .inspect_err(|error| {
                    tracing::debug!("no portmapper on the service address yet: {error}")
                })
                .is_ok()
        })
    }

    fn listen(&self, reign: &Arc<Reign>) -> io::Result<()> {
        let listener = net::bind(self.socket(), "--nfs-port").map_err(io::Error::other)?;
        let holder = reign.clone();
        reign.env.spawn(async move {
            loop {
                let net::Accepted {
                    stream,
                    peer,
                    local,
                } = net::accept(&listener).await;
                leave_no_trace(&stream);
                holder.accept(stream, Endpoints { peer, local });
            }
        });
        tracing::info!("holding the service address {}", self.net);
        Ok(())
    }
}

fn renew(grip: &Grip) -> io::Result<Interface> {
    let grip = grip.lock();
    let floating = grip.as_ref().ok_or_else(|| io::Error::other(Deposed))?;
    let interface = floating.interface()?;
    netlink::add(&interface, floating.net, LIFETIME_SECONDS)?;
    Ok(interface)
}

fn release(grip: &Grip) {
    let Some(floating) = grip.lock().take() else {
        return;
    };
    let removed = floating
        .interface()
        .and_then(|on| netlink::remove(&on, floating.net));
    if let Err(error) = removed {
        tracing::warn!(
            "the service address {} is left to expire: {error}",
            floating.net
        );
    }
}
