//! `weft up`: a whole cluster in one process.
//!
//! The servers share one address. Metadata servers count down from the ports that are given, and
//! data servers count up from them, so that either kind can grow without moving the other.

use std::{
    net::IpAddr,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, bail, ensure};
use futures_util::future::{join_all, pending, select_all};
use weft_proto::{
    control::Secret,
    dir::{DataDir, Role},
    format::Format,
    net::{Address, port},
};

use crate::{
    protection, secret,
    server::{self, Policy, Signals},
};

/// The format of the directory's own files. Each server's directory in it has a label of its own.
const FORMAT: u32 = 1;
const DEFAULT_COPIES: u32 = 1;
const DEFAULT_SHAPE: Shape = Shape {
    mds_count: 1,
    ds_count: 3,
};
const DS_COUNT_MAX: i64 = 256;

/// Run a whole cluster on this machine, and print how to mount it
#[derive(clap::Args)]
pub struct Args {
    /// Where the servers keep their data; made if missing
    #[arg(long, default_value = secret::UP_DIR)]
    dir: PathBuf,
    /// The address to bind
    #[arg(long, value_name = "IP", default_value = "127.0.0.1")]
    listen: IpAddr,
    /// The name or address by which clients reach it [default: the --listen address]
    #[arg(long, value_name = "HOST")]
    advertise: Option<String>,
    /// How many metadata servers to run [default: 1, or as many as last time]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..=5))]
    mds_count: Option<u32>,
    /// How many data servers to run [default: 3, or as many as last time]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..=DS_COUNT_MAX))]
    ds_count: Option<u32>,
    #[command(flatten)]
    policy: Policy,
    #[command(flatten)]
    secret: secret::Options,
    #[command(flatten)]
    protection: protection::ServerOptions,
    /// The first metadata server's; others take the ports below it, and data servers those above
    #[arg(long, value_name = "PORT", default_value_t = port::MDS_NFS, value_parser = server::port())]
    nfs_port: u16,
    /// Likewise, for other servers and admin verbs
    #[arg(long, value_name = "PORT", default_value_t = port::MDS_GRPC, value_parser = server::port())]
    grpc_port: u16,
    /// Likewise, for health checks and metrics
    #[arg(long, value_name = "PORT", default_value_t = port::MDS_HTTP, value_parser = server::port())]
    http_port: u16,
}

/// The directory's identity record.
#[derive(Clone, Copy, prost::Message)]
struct Shape {
    #[prost(uint32, tag = "1")]
    mds_count: u32,
    #[prost(uint32, tag = "2")]
    ds_count: u32,
}

#[derive(Default)]
struct Servers {
    mds: Vec<weft_mds::Server>,
    ds: Vec<weft_ds::Server>,
}

pub async fn run(args: Args) -> Result<()> {
    args.policy.check(DEFAULT_COPIES)?;
    let mut signals = Signals::catch()?;
    let host = args.host()?;
    let given = args.secret.given()?;
    let dir = DataDir::open(&args.dir, Role::Up, FORMAT)?;
    let shape = args.shape(&dir)?;
    let secret = match &given {
        Some(secret) => secret.clone(),
        None => secret::read_or_make(&args.dir.join(secret::UP_FILE))?,
    };

    let mut servers = Servers::default();
    let serve = async {
        servers.start(&args, &host, shape, &secret).await?;
        tokio::select! {
            biased;
            error = first(servers.mds.iter().map(weft_mds::Server::failed)) => bail!(error),
            error = first(servers.ds.iter().map(weft_ds::Server::failed)) => bail!(error),
            () = servers.ready() => {}
        }
        // The cluster is of use even if nobody reads this.
        let _ = args.announce(
            &host,
            shape,
            given.is_none(),
            servers.mds[0].has_portmapper(),
            servers.mds[0].format().await,
        );
        servers.watch().await
    };
    let outcome = signals.or(serve).await;
    match outcome {
        Some(failure) => failure,
        None => signals.stop(servers.stop()).await,
    }
}

impl Args {
    /// The host that the servers advertise.
    fn host(&self) -> Result<Address> {
        let text = match &self.advertise {
            Some(host) => host.clone(),
            None if self.listen.is_unspecified() => bail!(
                "clients cannot be sent to {}; give --listen one address, or add --advertise HOST",
                self.listen
            ),
            None => self.listen.to_string(),
        };
        let address = Address::parse(&text, self.grpc_port).context("--advertise")?;
        ensure!(
            address.port == self.grpc_port,
            "--advertise takes no port here; use --grpc-port"
        );
        Ok(address)
    }

    /// Settles how many servers to run, and records it.
    fn shape(&self, dir: &DataDir) -> Result<Shape> {
        let last = dir.identity()?.unwrap_or(DEFAULT_SHAPE);
        let shape = Shape {
            mds_count: self.mds_count.unwrap_or(last.mds_count),
            ds_count: self.ds_count.unwrap_or(last.ds_count),
        };
        let name = self.dir.display();
        ensure!(
            shape.mds_count == last.mds_count || !self.server_dir("mds", 1).exists(),
            "{name} was made with --mds-count {}; leave the flag out, or choose another --dir",
            last.mds_count
        );
        let dropped = (shape.ds_count + 1..=last.ds_count).map(|n| self.server_dir("ds", n));
        if let Some(dropped) = dropped.rev().find(|dir| dir.exists()) {
            bail!(
                "--ds-count {} would leave out the data in {}; first run `weft drain` and \
                 `weft remove-ds` on that server, and delete its directory",
                shape.ds_count,
                dropped.display()
            );
        }
        dir.set_identity(&shape)?;
        Ok(shape)
    }

    fn server_dir(&self, kind: &str, number: u32) -> PathBuf {
        self.dir.join(format!("{kind}-{number}"))
    }

    /// The NFS, gRPC and HTTP ports at an offset from the first metadata server's.
    fn ports(&self, offset: i64) -> Result<[u16; 3]> {
        let shift = |port: u16, flag: &str| {
            let shifted = u16::try_from(i64::from(port) + offset)
                .ok()
                .filter(|&port| port != 0);
            shifted
                .with_context(|| format!("{flag} {port} leaves no room for all servers; change it"))
        };
        Ok([
            shift(self.nfs_port, "--nfs-port")?,
            shift(self.grpc_port, "--grpc-port")?,
            shift(self.http_port, "--http-port")?,
        ])
    }

    fn announce(
        &self,
        grpc: &Address,
        shape: Shape,
        own_secret: bool,
        portmapper: bool,
        format: Option<Format>,
    ) -> Result<()> {
        let host = match &grpc.host {
            host if host.contains(':') => format!("[{host}]"),
            host => host.clone(),
        };
        let options = match self.nfs_port {
            port::MDS_NFS => String::new(),
            port => format!(" -o port={port}"),
        };
        let mut flags = String::new();
        if grpc.port != port::MDS_GRPC {
            flags += &format!(" --mds {grpc}");
        } else if host != "127.0.0.1" {
            flags += &format!(" --mds {}", grpc.host);
        }
        let own_file = (own_secret && self.dir != Path::new(secret::UP_DIR))
            .then(|| self.dir.join(secret::UP_FILE));
        if let Some(file) = own_file.as_ref().or(self.secret.secret_file.as_ref()) {
            flags += &format!(" --secret-file {}", shell_word(&file.to_string_lossy()));
        }

        let Shape {
            mds_count,
            ds_count,
        } = shape;
        let dir = self.dir.display();
        outln!("Weft is ready: {mds_count} metadata and {ds_count} data server(s) in {dir}")?;
        outln!("  Mount it:  sudo mount -t nfs{options} {host}:/ /mnt")?;
        if !portmapper {
            let port = self.nfs_port;
            let options = format!("vers=3,tcp,port={port},mountport={port},nolock");
            outln!("  For NFSv3: sudo mount -t nfs -o {options} {host}:/ /mnt")?;
        }
        outln!("  Check it:  weft status{flags}")?;
        if let Some(format) = format.filter(|&format| format < Format::NEWEST) {
            outln!(
                "An upgrade from format {format} to {} is pending. It protects against damaged \
                 disks, and earlier releases cannot run afterwards.",
                Format::NEWEST
            )?;
            outln!("  Finish it: weft upgrade{flags}")?;
        }
        if self.policy.allow.is_empty() && !self.listen.is_loopback() {
            outln!("Only loopback may mount. To admit a network, add --allow CIDR.")?;
        }
        outln!("Stop it with Ctrl-C.")
    }
}

fn shell_word(text: &str) -> String {
    if text
        .chars()
        .all(|c| c.is_alphanumeric() || "/._-".contains(c))
    {
        return text.into();
    }
    format!("'{}'", text.replace('\'', r"'\''"))
}

impl Servers {
    async fn start(
        &mut self,
        args: &Args,
        host: &Address,
        shape: Shape,
        secret: &Secret,
    ) -> Result<()> {
        let address = |port| Address {
            port,
            ..host.clone()
        };
        let protection = args.protection.start()?;
        let mds_ports = (0..shape.mds_count).map(|index| args.ports(-i64::from(index)));
        let mds_ports = mds_ports.collect::<Result<Vec<_>>>()?;
        let peers: Vec<_> = mds_ports
            .iter()
            .map(|&[_, grpc, _]| address(grpc))
            .collect();
        for (number, [nfs_port, grpc_port, http_port]) in (1..).zip(mds_ports) {
            let dir = args.server_dir("mds", number);
            let mut config = weft_mds::Config {
                advertise: Some(address(grpc_port).to_string()),
                nfs_port,
                grpc_port,
                http_port,
                peers: peers.clone(),
                protection: protection.clone(),
                ..args
                    .policy
                    .mds(dir, args.listen, secret.clone(), DEFAULT_COPIES)
            };
            // A host has one portmapper, and it can name only one port.
            config.portmap &= self.mds.is_empty();
            self.mds.push(weft_mds::Server::start(config).await?);
        }
        for number in 1..=shape.ds_count {
            let [nfs_port, grpc_port, http_port] = args.ports(number.into())?;
            let config = weft_ds::Config {
                dir: args.server_dir("ds", number),
                listen: args.listen,
                advertise: Some(address(grpc_port).to_string()),
                nfs_port,
                grpc_port,
                http_port,
                mds: peers.clone(),
                zone: None,
                secret: secret.clone(),
                protection: protection.clone(),
            };
            self.ds.push(weft_ds::Server::start(config).await?);
        }
        Ok(())
    }

    async fn ready(&self) {
        join_all(self.mds.iter().map(weft_mds::Server::ready)).await;
        join_all(self.ds.iter().map(weft_ds::Server::ready)).await;
    }

    /// Waits for a metadata server to fail. The cluster goes on without a data server that ends,
    /// as one does after `weft remove-ds`.
    async fn watch(&self) -> Result<()> {
        let reports = self.ds.iter().map(async |server| {
            let error = server.failed().await;
            tracing::error!("data server {} stopped: {error}", server.grpc_address());
            pending::<()>().await;
        });
        tokio::select! {
            error = first(self.mds.iter().map(weft_mds::Server::failed)) => bail!(error),
            () = first(reports) => Ok(()),
        }
    }

    /// Data servers go first, while there is a leader to take their leases back.
    async fn stop(self) {
        join_all(self.ds.into_iter().map(weft_ds::Server::stop)).await;
        join_all(self.mds.into_iter().map(weft_mds::Server::stop)).await;
    }
}

async fn first<F: Future>(futures: impl Iterator<Item = F>) -> F::Output {
    select_all(futures.map(Box::pin)).await.0
}
