//! What `weft up`, `mds` and `ds` share: their flags, and their life until a signal.

use std::{net::IpAddr, path::PathBuf, time::Duration};

use anyhow::{Context, Result, bail};
use ipnet::IpNet;
use tokio::signal::unix::{Signal, SignalKind, signal};
use weft_mds::{Config, DataSettings};
use weft_proto::{control::Secret, net::port, rpc::Protection};

use crate::units;

/// Linux reads the lease as whole seconds and takes anything longer than an hour for an hour.
const LEASE_SECONDS: std::ops::RangeInclusive<u64> = 5..=3600;

/// How a cluster behaves. Give every metadata server the same.
#[derive(clap::Args)]
#[group(skip)]
pub struct Policy {
    /// Let this network mount, read-write with root not squashed; loopback always may
    #[arg(long, value_name = "CIDR", value_delimiter = ',', value_parser = network)]
    pub allow: Vec<IpNet>,
    /// How long a silent client's locks and opens are safe from other clients
    #[arg(long, value_name = "SECONDS", default_value = "30", value_parser = lease)]
    lease: Duration,
    /// Copies of each new file, unless its directory says otherwise [default: 2; for `up`, 1]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..=3))]
    copies: Option<u32>,
    /// Make writes wait while fewer than this many copies are in sync
    #[arg(long, value_name = "N", default_value = "1")]
    #[arg(value_parser = clap::value_parser!(u32).range(1..=3))]
    min_copies: u32,
    /// Give clients no layouts, so that all their I/O passes through the metadata server
    #[arg(long)]
    no_layouts: bool,
    /// Give clients no delegations
    #[arg(long)]
    no_delegations: bool,
    /// Take users' groups from this machine's user database, for those in more than 16
    #[arg(long)]
    lookup_groups: bool,
    /// Give NFSv4 owners and groups as NAME@DOMAIN, from this machine's user database
    #[arg(long, value_name = "DOMAIN", value_parser = domain)]
    owner_domain: Option<String>,
    /// Neither answer on port 111 nor register with rpcbind; NFSv3 clients then cannot lock
    #[arg(long)]
    no_portmap: bool,
    /// How long a data server may be away or faulty before its copies are made again elsewhere
    #[arg(long, value_name = "TIME", value_parser = units::duration)]
    #[arg(default_value = units::show_duration(DataSettings::default().replace_after))]
    replace_after: Duration,
    /// What each data server may copy per second to repair, rebalance and scrub
    #[arg(long, value_name = "SIZE", value_parser = rate)]
    #[arg(default_value = units::show_size(DataSettings::default().repair_bytes_per_second))]
    repair_rate: u64,
    /// How often all data is read and checked; 0 for never
    #[arg(long, value_name = "TIME", value_parser = units::duration)]
    #[arg(default_value = units::show_duration(DataSettings::default().scrub_interval))]
    scrub_interval: Duration,
}

impl Policy {
    /// Refuses flags that contradict each other.
    pub fn check(&self, default_copies: u32) -> Result<()> {
        let (least, copies) = (self.min_copies, self.copies.unwrap_or(default_copies));
        if least > copies {
            bail!(
                "--min-copies is {least}, but files keep only {copies}; \
                 lower it, or pass --copies {least}"
            );
        }
        Ok(())
    }

    /// A metadata server with this policy, alone and on the default ports.
    pub fn mds(&self, dir: PathBuf, listen: IpAddr, secret: Secret, default_copies: u32) -> Config {
        Config {
            dir,
            listen,
            secret,
            protection: Protection::default(),
            advertise: None,
            nfs_port: port::MDS_NFS,
            grpc_port: port::MDS_GRPC,
            http_port: port::MDS_HTTP,
            peers: Vec::new(),
            join: Vec::new(),
            service_address: None,
            admin_on_service_address: false,
            allow: self.allow.clone(),
            lease: self.lease,
            layouts: !self.no_layouts,
            delegations: !self.no_delegations,
            lookup_groups: self.lookup_groups,
            owner_domain: self.owner_domain.clone(),
            portmap: !self.no_portmap,
            data: DataSettings {
                copies: self.copies.unwrap_or(default_copies),
                min_copies: self.min_copies,
                replace_after: self.replace_after,
                repair_bytes_per_second: self.repair_rate,
                scrub_interval: self.scrub_interval,
                ..DataSettings::default()
            },
        }
    }
}

/// A network, or one address.
pub fn network(text: &str) -> Result<IpNet, &'static str> {
    let text = text.trim();
    let network = text.parse::<IpNet>().map(|network| network.trunc());
    network
        .or_else(|_| text.parse::<IpAddr>().map(IpNet::from))
        .map_err(|_| "give a network such as 192.0.2.0/24, or one IP address")
}

fn domain(text: &str) -> Result<String, &'static str> {
    const MAX_BYTES: usize = 253;
    let (text, is_plain) = (text.trim(), |c: char| {
        c.is_alphanumeric() || "-._".contains(c)
    });
    let is_domain = (1..=MAX_BYTES).contains(&text.len()) && text.chars().all(is_plain);
    (is_domain.then(|| text.to_owned()))
        .ok_or("give the Domain of the clients' idmapd.conf, such as example.com")
}

fn lease(text: &str) -> Result<Duration, String> {
    let lease = units::duration(text)?;
    if lease.subsec_nanos() != 0 || !LEASE_SECONDS.contains(&lease.as_secs()) {
        let (least, most) = LEASE_SECONDS.into_inner();
        return Err(format!("give whole seconds, from {least} to {most}"));
    }
    Ok(lease)
}

fn rate(text: &str) -> Result<u64, String> {
    match units::size(text.trim().trim_end_matches("/s"))? {
        0 => Err("give a rate above 0, such as 100MiB".into()),
        rate => Ok(rate),
    }
}

/// A port that other nodes can be told of, so not 0.
pub fn port() -> clap::builder::RangedI64ValueParser<u16> {
    clap::value_parser!(u16).range(1..)
}

/// SIGTERM and SIGINT. From the moment that this exists, they no longer kill the process.
pub struct Signals {
    terminate: Signal,
    interrupt: Signal,
}

impl Signals {
    pub fn catch() -> Result<Self> {
        let catch = |kind| signal(kind).context("cannot catch signals");
        Ok(Self {
            terminate: catch(SignalKind::terminate())?,
            interrupt: catch(SignalKind::interrupt())?,
        })
    }

    /// Runs `work`, and gives none if a signal comes first.
    pub async fn or<T>(&mut self, work: impl Future<Output = T>) -> Option<T> {
        tokio::select! {
            biased;
            _ = self.terminate.recv() => None,
            _ = self.interrupt.recv() => None,
            result = work => Some(result),
        }
    }

    /// Waits for a clean stop, which a further signal cuts short.
    pub async fn stop(&mut self, stop: impl Future) -> Result<()> {
        tracing::info!("stopping");
        match self.or(stop).await {
            Some(_) => Ok(()),
            None => bail!("stopped at once by a second signal; nothing acknowledged is lost"),
        }
    }
}
