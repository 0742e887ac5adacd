//! One term's hold on the service address, in the kernel.

use std::{
    io,
    net::IpAddr,
    os::{
        linux::net::SocketAddrExt,
        unix::net::{SocketAddr, UnixDatagram},
    },
    sync::Arc,
};

use parking_lot::Mutex;
use weft_proto::netlink::{self, Interface};

use super::{Floating, LIFETIME_SECONDS};
use crate::replica::Deposed;

pub(super) struct Grip {
    floating: Arc<Floating>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    is_held: bool,
    is_deposed: bool,
    mark: Option<UnixDatagram>,
}

/// Shows other servers on this machine that a running one holds the address, so that they do not
/// take it for a leftover. Like the address, the name belongs to the network namespace.
pub(super) fn mark(ip: IpAddr) -> io::Result<UnixDatagram> {
    let name = SocketAddr::from_abstract_name(format!("weft/service-address/{ip}"))?;
    UnixDatagram::bind_addr(&name)
}

impl Grip {
    pub(super) fn new(floating: Arc<Floating>) -> Self {
        let state = Mutex::default();
        Self { floating, state }
    }

    pub(super) fn renew(&self) -> io::Result<Interface> {
        let (mut state, net) = (self.state.lock(), self.floating.net);
        if state.is_deposed {
            return Err(io::Error::other(Deposed));
        }
        state.mark = state.mark.take().or_else(|| mark(net.addr()).ok());
        let interface = self.floating.interface()?;
        netlink::add(&interface, net.addr(), net.prefix_len(), LIFETIME_SECONDS)?;
        state.is_held = true;
        Ok(interface)
    }

    /// Drops the address for good.
    pub(super) fn end(&self) {
        self.state.lock().is_deposed = true;
        self.release();
    }

    pub(super) fn release(&self) {
        let (mut state, net) = (self.state.lock(), self.floating.net);
        if std::mem::take(&mut state.is_held)
            && let Err(error) = self.floating.remove()
        {
            tracing::warn!("the service address {net} is left to expire: {error}");
        }
        state.mark = None;
    }
}
