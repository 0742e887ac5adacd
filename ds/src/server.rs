//! A data server on a real machine: its directory, its sockets and the addresses that it gives out.

use std::{
    fs, io,
    net::{IpAddr, SocketAddr},
    path::{Path, PathBuf},
    sync::{Arc, Weak, mpsc},
    thread,
    time::Duration,
};

use futures_util::FutureExt;
use prost::Message;
use tokio::{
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
    naming::Naming,
    node::{Core, Node, Options},
    port::Port,
    pulse,
};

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

impl Error {
    /// Whether the operator has taken the server out of the cluster, so that nothing is amiss.
    pub fn is_removal(&self) -> bool {
        matches!(self.0, Cause::Removed(_))
    }

    fn of_refusal(refusal: String) -> Self {
        Self(match refusal.starts_with(control::DS_REMOVED) {
            true => Cause::Removed(refusal),
            false => Cause::Refused(refusal),
        })
    }
}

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
    #[error("{0}")]
    Removed(String),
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
        let named = (config.advertise.as_ref()).map(|it| Address::parse(it, grpc_address.port()));
        let naming = Naming {
            advertise: named.transpose()?,
            listen: config.listen,
            mds: config.mds.clone(),
        };
        let ip = naming.first_ip().await.map_err(Cause::Advertise)?;
        let plain = SocketAddr::new(ip, grpc_address.port()).into();
        let advertised = naming.advertise.clone().unwrap_or(plain);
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
        env.spawn(naming.follow(node.clone()));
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
        Error::of_refusal(self.node.refused().await)
    }

    /// Tells the leader, so that other copies take over at once, and stops. Gives the refusal, if
    /// there was one.
    pub async fn stop(self) -> Option<Error> {
        let Self { node, disk, .. } = self;
        node.stop().await;
        let refusal = node.refused().now_or_never().map(Error::of_refusal);
        drop(node);
        let deadline = Instant::now() + RELEASE_PATIENCE;
        while disk.strong_count() > 0 && Instant::now() < deadline {
            sleep(Duration::from_millis(2)).await;
        }
        refusal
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
