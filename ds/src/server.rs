//! A data server on a real machine: its directory, its sockets and the addresses that it gives out.

use std::{
    fs, io,
    net::{IpAddr, SocketAddr, UdpSocket},
    path::{Path, PathBuf},
    sync::{Arc, Weak, mpsc},
    thread,
    time::Duration,
};

use prost::Message;
use tokio::{
    net::lookup_host,
    runtime::Builder,
    time::{Instant, sleep},
};
use weft_proto::{
    control::{self, Secret},
    dir::{DataDir, DirError, Owners, Problem, Role},
    env::{Env, System},
    format::Format,
    http,
    net::{self, Address, AddressError, BindError},
    rpc::Protection,
};

use crate::{
    disk::{Manifest, PULSE, RealDisk},
    node::{Core, Node, Options},
    port::Port,
    pulse,
};

/// A name may take this long to appear, as a new pod's does.
const RESOLVE_PATIENCE: Duration = Duration::from_secs(20);
const RESOLVE_RETRY: Duration = Duration::from_millis(500);
/// How often an advertised name is resolved again.
const RESOLVE_INTERVAL: Duration = Duration::from_secs(10);
/// How long `stop` waits for work on the disk to let go of the directory.
const RELEASE_PATIENCE: Duration = Duration::from_secs(2);

/// How to run a data server. A port of 0 means any that is free.
#[derive(Clone)]
pub struct Config {
    pub dir: PathBuf,
    pub listen: IpAddr,
    /// `HOST` or `HOST:GRPC_PORT`, as other servers and clients reach this one.
    pub advertise: Option<String>,
    pub nfs_port: u16,
    pub grpc_port: u16,
    pub http_port: u16,
    /// The gRPC addresses of one or more metadata servers.
    pub mds: Vec<Address>,
    /// Copies go to different zones where they can.
    pub zone: Option<String>,
    pub secret: Secret,
    pub protection: Protection,
}

/// Why a data server could not start or go on: one line, with the cause and the remedy.
#[derive(Debug, thiserror::Error)]
#[error(transparent)]
pub struct Error(Cause);

#[derive(Debug, thiserror::Error)]
enum Cause {
    #[error(transparent)]
    Dir(#[from] DirError),
    #[error(transparent)]
    Bind(#[from] BindError),
    #[error(transparent)]
    Address(#[from] AddressError),
    #[error(
        "cannot find the address at which clients reach this server: {0}; check --advertise and --mds"
    )]
    Advertise(io::Error),
    #[error("cannot join the cluster: {0}")]
    Refused(String),
    #[error("cannot start a thread: {0}; raise the limits on threads and open files")]
    Thread(io::Error),
}

/// A running data server. Dropping it stops it abruptly.
pub struct Server {
    node: Node,
    disk: Weak<RealDisk>,
    nfs_address: SocketAddr,
    grpc_address: SocketAddr,
    http_address: SocketAddr,
    _scope: Scope,
}

struct Scope(Env);

impl Drop for Scope {
    fn drop(&mut self) {
        self.0.stop();
    }
}

impl Server {
    /// Binds the ports and starts to register. It keeps trying while no metadata server answers.
    pub async fn start(config: Config) -> Result<Self, Error> {
        Self::launch(config).await.map_err(Error)
    }

    async fn launch(config: Config) -> Result<Self, Cause> {
        let scope = Scope(System::env(Some(config.secret.clone())));
        let env = &scope.0;
        let on_dir = |error: io::Error| DirError {
            path: config.dir.clone(),
            problem: Problem::Io(error),
        };
        let dir = open_dir(&config.dir)?;
        dir.identity::<Manifest>()?;
        let bind = |port, flag| {
            let listener = net::bind(SocketAddr::new(config.listen, port), flag)?;
            Ok::<_, Cause>((listener.local_addr().map_err(Cause::Advertise)?, listener))
        };
        let (nfs_address, nfs) = bind(config.nfs_port, "--nfs-port")?;
        let (grpc_address, grpc) = bind(config.grpc_port, "--grpc-port")?;
        let (http_address, web) = bind(config.http_port, "--http-port")?;
        let (advertised, ip) = advertised(&config, grpc_address.port()).await?;
        let options = Options {
            mds: config.mds.iter().map(Address::to_string).collect(),
            control_address: advertised.to_string(),
            nfs_address: SocketAddr::new(ip, nfs_address.port()),
            zone: config.zone.clone().unwrap_or_default(),
        };
        let disk = Arc::new(env.blocking(|| RealDisk::new(dir)).await.map_err(on_dir)?);
        let mut node = (Node::start_on(env, disk.clone(), options).await).map_err(on_dir)?;
        node.protection = config.protection.clone();
        control::serve(env, grpc, &config.secret, node.routes());
        let port = Port::new(nfs_address);
        start_watchdog(node.core.clone(), port.clone()).map_err(Cause::Thread)?;
        env.spawn(port.serve(node.clone(), nfs));
        http::serve(env, web, http::routes(node.core.clone()));
        if advertised.ip().is_none() {
            env.spawn(follow_name(node.clone(), advertised, config.listen));
        }
        Ok(Self {
            node,
            disk: Arc::downgrade(&disk),
            nfs_address,
            grpc_address,
            http_address,
            _scope: scope,
        })
    }

    pub fn nfs_address(&self) -> SocketAddr {
        self.nfs_address
    }

    pub fn grpc_address(&self) -> SocketAddr {
        self.grpc_address
    }

    pub fn http_address(&self) -> SocketAddr {
        self.http_address
    }

    /// Waits until it has a lease from the metadata leader.
    pub async fn ready(&self) {
        self.node.ready().await;
    }

    /// Waits until it cannot go on.
    pub async fn failed(&self) -> Error {
        Error(Cause::Refused(self.node.refused().await))
    }

    /// Tells the leader, so that other copies take over at once, and stops.
    pub async fn stop(self) {
        let Self { node, disk, .. } = self;
        node.stop().await;
        drop(node);
        let deadline = Instant::now() + RELEASE_PATIENCE;
        while disk.strong_count() > 0 && Instant::now() < deadline {
            sleep(Duration::from_millis(2)).await;
        }
    }
}

/// Opens the directory as that of the server which most of its files name.
fn open_dir(path: &Path) -> Result<DataDir, DirError> {
    let pulse = fs::read(path.join(PULSE)).unwrap_or_default();
    let owners = Owners {
        of: |identity| Manifest::decode(identity).map_or(0, |manifest| manifest.ds),
        named: pulse::owner(&pulse).map(|id| id.0),
    };
    DataDir::open_owned(path, Role::Ds, Format::NEWEST.number(), owners)
}

/// Small writes are made on the serving threads, so a disk that hangs can stop them all. The watch
/// over it has a thread and a runtime of its own, which end with the server's scope.
fn start_watchdog(core: Arc<Core>, port: Arc<Port>) -> io::Result<()> {
    let (started, outcome) = mpsc::channel();
    let watch = move || match Builder::new_current_thread().enable_all().build() {
        Ok(runtime) => {
            let _ = started.send(Ok(()));
            let env = core.env.clone();
            runtime.block_on(async {
                env.spawn(core.watch_disk(move |is_open| port.set_open(is_open)));
                env.stopped().await;
            });
            runtime.shutdown_background();
        }
        Err(error) => drop(started.send(Err(error))),
    };
    thread::Builder::new()
        .name("watchdog".into())
        .spawn(watch)?;
    outcome.recv().map_err(io::Error::other)?
}

/// Where other servers reach this one, and the IP address for clients, which cannot take a name.
async fn advertised(config: &Config, grpc_port: u16) -> Result<(Address, IpAddr), Cause> {
    let named = config
        .advertise
        .as_ref()
        .map(|it| Address::parse(it, grpc_port));
    let (named, deadline) = (named.transpose()?, Instant::now() + RESOLVE_PATIENCE);
    let ip = loop {
        let found = match &named {
            Some(address) => resolve(address, config.listen).await.map(|it| it.ip()),
            None if config.listen.is_unspecified() => facing_address(config).await,
            None => Ok(config.listen),
        };
        match found {
            Err(_) if Instant::now() < deadline => sleep(RESOLVE_RETRY).await,
            found => break found.map_err(Cause::Advertise)?,
        }
    };
    if ip.is_unspecified() {
        return Err(Cause::Advertise(io::Error::other(format!(
            "nobody can dial {ip}"
        ))));
    }
    if ip.is_loopback() && !config.listen.is_loopback() {
        tracing::warn!("advertising {ip}, which only this machine can reach; pass --advertise");
    }
    let plain = || Address {
        host: ip.to_string(),
        port: grpc_port,
    };
    Ok((named.unwrap_or_else(plain), ip))
}

/// An address of `host` that a server listening on `listen` can be reached at.
async fn resolve(host: &Address, listen: IpAddr) -> io::Result<SocketAddr> {
    let rank = |it: &SocketAddr| (it.ip() != listen, it.is_ipv4() != listen.is_ipv4(), *it);
    let found = lookup_host(host.to_string()).await;
    let best = found.ok().and_then(|found| found.min_by_key(rank));
    best.ok_or_else(|| io::Error::other(format!("{} does not resolve", host.host)))
}

/// This machine's address on the route to a metadata server. No packet is sent to find it.
async fn facing_address(config: &Config) -> io::Result<IpAddr> {
    let mut result = Err(io::Error::other("no metadata server is named"));
    for mds in &config.mds {
        result = resolve(mds, config.listen).await.and_then(|target| {
            let socket = UdpSocket::bind((config.listen, 0))?;
            socket.connect(target)?;
            Ok(socket.local_addr()?.ip().to_canonical())
        });
        if result.is_ok() {
            break;
        }
    }
    result
}

async fn follow_name(node: Node, name: Address, listen: IpAddr) {
    loop {
        sleep(RESOLVE_INTERVAL).await;
        if let Ok(found) = resolve(&name, listen).await {
            node.core.options.lock().nfs_address.set_ip(found.ip());
        }
    }
}
