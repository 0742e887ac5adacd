//! The address by which a metadata server tells the others to reach it.

use std::net::{IpAddr, SocketAddr};

use futures_util::future::join_all;
use weft_proto::{machine, net::Address};

use super::{Config, Error};

/// `bound` is the server's gRPC socket.
pub(super) async fn advertised(config: &Config, bound: SocketAddr) -> Result<Address, Error> {
    let host = match &config.advertise {
        Some(host) => host.clone(),
        None if bound.ip().is_unspecified() => guess(config, bound).await,
        None => bound.ip().to_string(),
    };
    Address::parse(&host, bound.port())
        .map_err(|error| Error::new(format!("bad --advertise: {error}")))
}

/// For a server that listens on every address. Its machine's name comes last, since the others
/// may have no way to resolve it.
async fn guess(config: &Config, bound: SocketAddr) -> String {
    if let Some(entry) = own_entry(&config.peers, bound.port()).await {
        return entry.host.clone();
    }
    let facing = |seed: &Address| {
        let ip = seed.ip().filter(|ip| !ip.is_loopback())?;
        machine::facing(bound.ip(), (ip, seed.port).into()).ok()
    };
    if let Some(ip) = config.join.iter().chain(&config.peers).find_map(facing) {
        return ip.to_string();
    }
    let name = machine::name();
    let own = machine::addresses_under(bound.ip());
    match own[..] {
        [only] if !resolve(&name).await.contains(&only) => only.to_string(),
        _ => name,
    }
}

/// Addresses are tried before names, so that a list of addresses needs no name server.
async fn own_entry(peers: &[Address], port: u16) -> Option<&Address> {
    let peers: Vec<_> = peers.iter().filter(|peer| peer.port == port).collect();
    if let Some(peer) = (peers.iter()).find(|peer| peer.ip().is_some_and(machine::has)) {
        return Some(peer);
    }
    let found = join_all(peers.iter().map(|peer| resolve(&peer.host))).await;
    let is_own = |ips: &Vec<IpAddr>| ips.iter().copied().any(machine::has);
    Some(peers[found.iter().position(is_own)?])
}

async fn resolve(host: &str) -> Vec<IpAddr> {
    let found = machine::resolve(&format!("{host}:0")).await;
    found.iter().flatten().map(SocketAddr::ip).collect()
}
