//! This machine's own names and addresses.
//!
//! Debian maps a machine's name to 127.0.1.1. On the machine itself such a name is no address to
//! give out, nor one at which to find a server that listens on a real interface.

use std::{
    io,
    net::{IpAddr, SocketAddr, UdpSocket},
    time::Duration,
};

use tokio::{net::lookup_host, time::timeout};

use crate::{net::Address, netlink};

const RESOLVE_TIMEOUT: Duration = Duration::from_secs(10);

pub fn name() -> String {
    (rustix::system::uname().nodename().to_string_lossy()).into_owned()
}

/// The lasting addresses at which other machines may reach this one: IPv4 first, then by interface.
pub fn addresses() -> Vec<IpAddr> {
    let mut own = netlink::addresses().unwrap_or_default();
    own.retain(|own| own.is_global && !own.is_deprecated && !own.ip.is_loopback());
    own.sort_by_key(|own| (own.ip.is_ipv6(), own.interface));
    own.into_iter().map(|own| own.ip).collect()
}

/// Those of [`addresses`] that a socket bound to `listen` answers on.
pub fn addresses_under(listen: IpAddr) -> Vec<IpAddr> {
    if !listen.is_unspecified() {
        return vec![listen];
    }
    let mut all = addresses();
    all.retain(|ip| ip.is_ipv4() || listen.is_ipv6());
    all
}

pub fn has(ip: IpAddr) -> bool {
    ip.is_loopback() || addresses().contains(&ip)
}

/// Every address of `HOST:PORT`.
pub async fn resolve(address: &str) -> io::Result<Vec<SocketAddr>> {
    let silence = |_| io::Error::new(io::ErrorKind::TimedOut, "the name server does not answer");
    let found = timeout(RESOLVE_TIMEOUT, lookup_host(address)).await;
    Ok(found.map_err(silence)??.collect())
}

/// Whether a host that resolves to `found` names this machine, and does not ask for loopback.
pub fn is_alias(address: &Address, found: &[SocketAddr]) -> bool {
    let is_localhost = (address.host.split(['.', '-'])).any(|word| word.starts_with("localhost"));
    address.ip().is_none()
        && !is_localhost
        && !found.is_empty()
        && found.iter().all(|it| it.ip().is_loopback())
}

/// This machine's address on the route to `target`. No packet is sent to find it.
pub fn facing(listen: IpAddr, target: SocketAddr) -> io::Result<IpAddr> {
    let socket = UdpSocket::bind((listen, 0))?;
    socket.connect(target)?;
    Ok(socket.local_addr()?.ip().to_canonical())
}

#[test]
fn only_a_name_that_hides_loopback_is_an_alias() {
    for (host, found, expected) in [
        ("node1", "127.0.1.1:1", true),
        ("node1", "192.0.2.1:1", false),
        ("127.0.1.1", "127.0.1.1:1", false),
        ("localhost", "127.0.0.1:1", false),
        ("ip6-localhost", "[::1]:1", false),
    ] {
        let address = Address::parse(host, 1).unwrap();
        let found = [found.parse().unwrap()];
        assert_eq!(is_alias(&address, &found), expected, "{host}");
    }
}
