//! `weft ready`: the health check of an image that has no shell and no HTTP client.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use anyhow::{Result, bail};
use weft_proto::{env::System, http, net::port};

use crate::server;

/// Ask a server whether it is ready; exits 0 if it is
#[derive(clap::Args)]
pub struct Args {
    /// The server's --listen address
    #[arg(long, value_name = "IP", default_value = "127.0.0.1")]
    listen: IpAddr,
    /// The server's --http-port [default: whichever of 9049 and 9050 answer]
    #[arg(long, value_name = "PORT", value_parser = server::port())]
    http_port: Option<u16>,
}

pub async fn run(args: Args) -> Result<()> {
    let ip = match args.listen {
        IpAddr::V4(Ipv4Addr::UNSPECIFIED) => Ipv4Addr::LOCALHOST.into(),
        IpAddr::V6(Ipv6Addr::UNSPECIFIED) => Ipv6Addr::LOCALHOST.into(),
        ip => ip,
    };
    let ports = (args.http_port).map_or(vec![port::MDS_HTTP, port::DS_HTTP], |port| vec![port]);
    let (env, mut silences) = (System::env(None), Vec::new());
    for &port in &ports {
        let address = SocketAddr::new(ip, port);
        match http::fetch(&env, &address.into(), "/readyz").await {
            Ok((200, words)) => outln!("{address} is ready: {}", words.trim())?,
            Ok((503, words)) => bail!("{address} is not ready: {}", words.trim()),
            Ok((code, _)) => bail!("{address} gives HTTP status {code}; check --http-port"),
            Err(error) => silences.push(format!("{address}: {error}")),
        }
    }
    if silences.len() == ports.len() {
        let silences = silences.join(", ");
        bail!("no server answers at {silences}; check --listen and --http-port");
    }
    Ok(())
}
