//! `weft mds`.

use std::{net::IpAddr, path::PathBuf};

use ipnet::IpNet;
use weft_mds::{Config, Server};
use weft_proto::net::{Address, port};

use crate::{
    admin::mds_address,
    protection, retirement, secret,
    server::{self, Policy, Signals},
    threads,
};

const DEFAULT_COPIES: u32 = 2;

/// Run a metadata server
#[derive(clap::Args)]
pub struct Args {
    /// Where it keeps the metadata; made if missing
    #[arg(long)]
    dir: PathBuf,
    /// The address to bind
    #[arg(long, value_name = "IP")]
    listen: IpAddr,
    /// The name or address by which other servers reach it [default: the --listen address]
    #[arg(long, value_name = "HOST")]
    advertise: Option<String>,
    /// Found a cluster of these metadata servers, this one among them
    #[arg(long, value_name = "HOST,HOST,HOST", value_delimiter = ',', value_parser = mds_address)]
    peers: Vec<Address>,
    /// Join the running cluster that this metadata server is in, and found none, even with --peers
    #[arg(long, value_name = "HOST", value_delimiter = ',', value_parser = mds_address)]
    join: Vec<Address>,
    /// A floating address for clients to mount, which the leader holds; needs CAP_NET_ADMIN
    #[arg(long, value_name = "IP/PREFIX", value_parser = service_address)]
    service_address: Option<IpNet>,
    /// Serve the status page and admin verbs on the service address too, which clients can reach
    #[arg(long)]
    admin_on_service_address: bool,
    #[command(flatten)]
    policy: Policy,
    #[command(flatten)]
    secret: secret::Options,
    #[command(flatten)]
    protection: protection::ServerOptions,
    #[command(flatten)]
    pub threads: threads::Options,
    #[command(flatten)]
    retirement: retirement::Options,
    /// For clients
    #[arg(long, value_name = "PORT", default_value_t = port::MDS_NFS, value_parser = server::port())]
    nfs_port: u16,
    /// For other servers and admin verbs
    #[arg(long, value_name = "PORT", default_value_t = port::MDS_GRPC, value_parser = server::port())]
    grpc_port: u16,
    /// For health checks and metrics
    #[arg(long, value_name = "PORT", default_value_t = port::MDS_HTTP, value_parser = server::port())]
    http_port: u16,
}

fn service_address(text: &str) -> Result<IpNet, &'static str> {
    text.parse()
        .map_err(|_| "give an address and its network's prefix, such as 192.0.2.10/24")
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    args.policy.check(DEFAULT_COPIES)?;
    anyhow::ensure!(
        args.service_address.is_some() || !args.admin_on_service_address,
        "--admin-on-service-address needs --service-address; give that too"
    );
    let mut signals = Signals::catch()?;
    let secret = args.secret.required()?;
    let config = Config {
        advertise: args.advertise,
        nfs_port: args.nfs_port,
        grpc_port: args.grpc_port,
        http_port: args.http_port,
        peers: args.peers,
        join: args.join,
        service_address: args.service_address,
        admin_on_service_address: args.admin_on_service_address,
        protection: args.protection.start()?,
        ..args
            .policy
            .mds(args.dir, args.listen, secret, DEFAULT_COPIES)
    };
    let Some(server) = signals.or(Server::start(config)).await.transpose()? else {
        return Ok(());
    };
    let failure = signals.or(server.failed()).await;
    match failure {
        Some(error) if error.is_removal() => {
            let http = ("mds", server.http_address());
            signals.stop(server.stop()).await?;
            args.retirement.retire(error, http, &mut signals).await
        }
        Some(error) => Err(error.into()),
        None => signals.stop(server.stop()).await,
    }
}
