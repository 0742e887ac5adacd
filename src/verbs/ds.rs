//! `weft ds`.

use std::{net::IpAddr, path::PathBuf};

use weft_ds::{Config, Server};
use weft_proto::net::{Address, port};

use crate::{
    admin::mds_address,
    protection, retirement, secret,
    server::{self, Signals},
    threads,
};

/// Run a data server
#[derive(clap::Args)]
pub struct Args {
    /// Where it keeps file data; made if missing
    #[arg(long)]
    dir: PathBuf,
    /// The address to bind
    #[arg(long, value_name = "IP")]
    listen: IpAddr,
    /// The name or address by which clients and servers reach it [default: the --listen address]
    #[arg(long, value_name = "HOST")]
    advertise: Option<String>,
    /// The cluster's metadata servers
    #[arg(long, value_name = "HOST[,HOST...]", value_delimiter = ',', value_parser = mds_address)]
    #[arg(required = true)]
    mds: Vec<Address>,
    /// Its rack or site; the copies of a file go to different zones
    #[arg(long, value_name = "NAME")]
    zone: Option<String>,
    #[command(flatten)]
    secret: secret::Options,
    #[command(flatten)]
    protection: protection::ServerOptions,
    #[command(flatten)]
    pub threads: threads::Options,
    #[command(flatten)]
    retirement: retirement::Options,
    /// For clients
    #[arg(long, value_name = "PORT", default_value_t = port::DS_NFS, value_parser = server::port())]
    nfs_port: u16,
    /// For other servers
    #[arg(long, value_name = "PORT", default_value_t = port::DS_GRPC, value_parser = server::port())]
    grpc_port: u16,
    /// For health checks and metrics
    #[arg(long, value_name = "PORT", default_value_t = port::DS_HTTP, value_parser = server::port())]
    http_port: u16,
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let mut signals = Signals::catch()?;
    let config = Config {
        dir: args.dir,
        listen: args.listen,
        advertise: args.advertise,
        nfs_port: args.nfs_port,
        grpc_port: args.grpc_port,
        http_port: args.http_port,
        mds: args.mds,
        zone: args.zone,
        secret: args.secret.required()?,
        protection: args.protection.start()?,
    };
    let Some(server) = signals.or(Server::start(config)).await.transpose()? else {
        return Ok(());
    };
    let failure = signals.or(server.failed()).await;
    match failure {
        Some(error) if error.is_removal() => {
            let http = ("ds", server.http_address());
            signals.stop(server.stop()).await?;
            args.retirement.retire(error, http, &mut signals).await
        }
        Some(error) => Err(error.into()),
        None => signals.stop(server.stop()).await,
    }
}
