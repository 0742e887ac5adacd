//! `weft up`: a whole cluster in one process.
//!
//! The servers share one address. Metadata servers count down from the ports that are given, and
//! data servers count up from them, so that either kind can grow without moving the other.

mod servers;

use std::{
    net::IpAddr,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, bail, ensure};
use servers::Servers;
use weft_proto::{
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
    removed_ds: Vec::new(),
};
const DS_COUNT_MAX: i64 = 256;
/// Every local user can act as root over loopback, and so make a set-user-id file or a device.
const SAFE_OPTIONS: &str = "nosuid,nodev";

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
#[derive(Clone, prost::Message)]
struct Shape {
    #[prost(uint32, tag = "1")]
    mds_count: u32,
    #[prost(uint32, tag = "2")]
    ds_count: u32,
    /// The numbers of the data servers that the cluster last said were removed.
    #[prost(uint32, repeated, tag = "3")]
    removed_ds: Vec<u32>,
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

    let mut servers = Servers::new(&dir, shape);
    let serve = async {
        servers.start(&args, &host, &secret).await?;
        servers.ready().await?;
        let format = servers.mds[0].format().await;
        // The cluster is of use even if nobody reads this.
        let _ = args.announce(&host, &servers, given.is_none(), format);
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
        let mut shape = Shape {
            mds_count: self.mds_count.unwrap_or(last.mds_count),
            ds_count: self.ds_count.unwrap_or(last.ds_count),
            removed_ds: last.removed_ds,
        };
        let name = self.dir.display();
        ensure!(
            shape.mds_count == last.mds_count || !self.server_dir("mds", 1).exists(),
            "{name} was made with --mds-count {}; leave the flag out",
            last.mds_count
        );
        let dropped =
            (shape.ds_count + 1..=last.ds_count).filter(|n| !shape.removed_ds.contains(n));
        let mut dropped = dropped.map(|n| self.server_dir("ds", n));
        match dropped.rfind(|dir| dir.exists()) {
            // The flag counts the servers that are left.
            Some(_) if shape.ds_count + shape.removed_ds.len() as u32 == last.ds_count => {
                shape.ds_count = last.ds_count;
            }
            Some(dropped) => bail!(
                "--ds-count {} would leave out the data in {}; start without the flag, and run \
                 `weft drain` and `weft remove-ds` on that server",
                shape.ds_count,
                dropped.display()
            ),
            // A count that is given makes a new server wherever a directory has gone.
            None if self.ds_count.is_some() => (shape.removed_ds)
                .retain(|&n| n <= shape.ds_count && self.server_dir("ds", n).exists()),
            None => {}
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
        address: &Address,
        servers: &Servers,
        own_secret: bool,
        format: Option<Format>,
    ) -> Result<()> {
        let (first, mds_count, ds_count) = (&servers.mds[0], servers.mds.len(), servers.ds.len());
        let grpc = Address {
            port: first.grpc_address().port(),
            ..address.clone()
        };
        let host = match &grpc.host {
            host if host.contains(':') => format!("[{host}]"),
            host => host.clone(),
        };
        let options = match first.nfs_address().port() {
            port::MDS_NFS => SAFE_OPTIONS.into(),
            port => format!("{SAFE_OPTIONS},port={port}"),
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

        let dir = self.dir.display();
        outln!("Weft is ready: {mds_count} metadata and {ds_count} data server(s) in {dir}")?;
        outln!("  Mount it:  sudo mount -t nfs -o {options} {host}:/ /mnt")?;
        if !first.has_portmapper() {
            let port = first.nfs_address().port();
            let options = format!("{SAFE_OPTIONS},vers=3,tcp,port={port},mountport={port},nolock");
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
