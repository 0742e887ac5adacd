//! A whole metadata server. A [`Node`] is its parts wired together; a [`Server`] gives one a
//! directory and sockets.

mod admin;
mod dial;
mod error;
mod floating;
mod http;
mod naming;
mod node;
mod portmap;
mod programs;
mod reign;
mod relay;
mod restore;

use std::{
    net::{IpAddr, SocketAddr},
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

pub use error::Error;
use floating::{AdminPorts, Floating};
use ipnet::IpNet;
pub use node::Node;
use portmap::Discovery;
pub use reign::Settings;
pub(crate) use reign::{Reign, Reigns};
pub use restore::{inspect_backup, restore};
use tokio::net::TcpListener;
use weft_proto::{
    control::{self, Secret},
    dir::{DataDir, Role},
    env::{Env, System},
    format::Format,
    net::{self, Address},
    rpc::{Endpoints, Protection},
};

use crate::{
    DataSettings,
    replica::{self, Seeds, storage::Home},
    service,
};

/// How to run a metadata server. A port of 0 takes any free one.
pub struct Config {
    pub dir: PathBuf,
    pub listen: IpAddr,
    /// The `HOST[:PORT]` at which others reach its gRPC port. By default it is the address that it
    /// listens on, or its own entry in `peers` if it listens on all.
    pub advertise: Option<String>,
    pub nfs_port: u16,
    pub grpc_port: u16,
    pub http_port: u16,
    /// Every server of a new cluster, this one among them.
    pub peers: Vec<Address>,
    /// Servers of a running cluster to join. With no peers either, it founds a cluster of one.
    pub join: Vec<Address>,
    /// The networks that may mount, besides loopback.
    pub allow: Vec<IpNet>,
    /// An address for clients, which the leader holds.
    pub service_address: Option<IpNet>,
    /// Whether the leader opens its gRPC and HTTP ports on that address too.
    pub admin_on_service_address: bool,
    /// How long a silent client keeps its state for certain.
    pub lease: Duration,
    /// Whether clients are given layouts. Without them, all I/O goes through the leader.
    pub layouts: bool,
    pub delegations: bool,
    /// Whether a user's groups come from this machine's user database, and not from the call.
    pub lookup_groups: bool,
    /// With one, NFSv4 owners are `name@domain`.
    pub owner_domain: Option<String>,
    /// Whether to answer on port 111, or else register with the machine's rpcbind, for NFSv3.
    pub portmap: bool,
    pub data: DataSettings,
    pub secret: Secret,
    pub protection: Protection,
}

/// A running metadata server. Dropping it is like a crash.
pub struct Server {
    node: Node,
    discovery: Arc<Discovery>,
    dir: PathBuf,
    nfs_address: SocketAddr,
    grpc_address: SocketAddr,
    http_address: SocketAddr,
}

impl Server {
    /// Returns once the server listens, without waiting for its peers.
    pub async fn start(config: Config) -> Result<Self, Error> {
        let env = System::env(Some(config.secret.clone()));
        let dir = config.dir.clone();
        let locked = env.blocking(move || lock(&dir)).await?;
        let (nfs, nfs_address) = bind(config.listen, config.nfs_port, "--nfs-port")?;
        let (grpc, grpc_address) = bind(config.listen, config.grpc_port, "--grpc-port")?;
        let (http, http_address) = bind(config.listen, config.http_port, "--http-port")?;
        let address = naming::advertised(&config, grpc_address).await?.to_string();
        let admin = config.admin_on_service_address.then(|| AdminPorts {
            grpc: grpc_address.port(),
            http: http_address.port(),
            secret: config.secret.clone(),
        });
        let floating = (config.service_address).map(|net| Floating::new(net, nfs_address, admin));
        let floating = floating.transpose()?.map(Arc::new);
        let home = env.blocking(move || open(locked)).await?;

        let names = |addresses: &[Address]| addresses.iter().map(Address::to_string).collect();
        let seeds = Seeds {
            peers: names(&config.peers),
            join: names(&config.join),
        };
        let settings = Settings {
            service: service::Settings {
                allow: config.allow,
                lease: config.lease,
                layouts: config.layouts,
                delegations: config.delegations,
                lookup_groups: config.lookup_groups,
                owner_domain: config.owner_domain,
            },
            data: config.data,
            protection: config.protection,
        };
        let node = Node::start_with(&env, home, address, seeds, settings, floating.clone()).await;
        let node = node.map_err(|error| error.in_dir(&config.dir))?;
        control::serve(&env, grpc, &config.secret, node.routes());
        weft_proto::http::serve(&env, http, node.http_routes());
        let service_address = floating.as_deref().map(Floating::socket);
        accept_nfs(&env, nfs, node.reigns(), service_address);
        let mut discovery = Arc::new(Discovery::Off);
        if config.portmap {
            let door = relay::Door::new(&env, node.reigns());
            let admit = move |stream, endpoints| door.admit(stream, endpoints);
            discovery = Discovery::start(&env, nfs_address, admit).await.into();
        }
        if let Some(floating) = floating {
            floating.discovery.get_or_init(|| discovery.clone());
        }
        tracing::info!("metadata server listening: NFS on {nfs_address}, gRPC on {grpc_address}");
        Ok(Self {
            node,
            discovery,
            dir: config.dir,
            nfs_address,
            grpc_address,
            http_address,
        })
    }

    pub fn nfs_address(&self) -> SocketAddr {
        self.nfs_address
    }

    /// Whether NFSv3 clients can find the server's port by themselves.
    pub fn has_portmapper(&self) -> bool {
        !matches!(*self.discovery, Discovery::Off)
    }

    pub fn grpc_address(&self) -> SocketAddr {
        self.grpc_address
    }

    pub fn http_address(&self) -> SocketAddr {
        self.http_address
    }

    /// Waits until the server leads, or knows which one does. It never does if the server fails.
    pub async fn ready(&self) {
        self.node.ready().await;
    }

    /// The cluster's format, as far as this server knows.
    pub async fn format(&self) -> Option<Format> {
        self.node.format().await
    }

    /// Waits until the server has stopped by itself, and says why.
    pub async fn failed(&self) -> Error {
        self.node.failed().await.in_dir(&self.dir)
    }

    /// Hands over if the server leads, then frees its ports and its directory.
    pub async fn stop(self) {
        self.node.stop().await;
        self.discovery.stop().await;
    }
}

fn lock(dir: &Path) -> Result<DataDir, Error> {
    DataDir::open(dir, Role::Mds, Format::NEWEST.number()).map_err(Error::new)
}

fn open(dir: DataDir) -> Result<Home, Error> {
    let path = dir.path().to_owned();
    replica::home(dir).map_err(|error| Error::new(replica::Fault::from(error)).in_dir(&path))
}

fn bind(ip: IpAddr, port: u16, flag: &'static str) -> Result<(TcpListener, SocketAddr), Error> {
    let listener = net::bind((ip, port).into(), flag).map_err(Error::new)?;
    let address = listener.local_addr().map_err(Error::new)?;
    Ok((listener, address))
}

fn accept_nfs(
    env: &Env,
    listener: TcpListener,
    reigns: Reigns,
    service_address: Option<SocketAddr>,
) {
    let door = relay::Door::new(env, reigns);
    env.spawn(async move {
        loop {
            let net::Accepted {
                stream,
                peer,
                local,
            } = net::accept(&listener).await;
            if Some(local) == service_address {
                floating::leave_no_trace(&stream);
            }
            door.admit(stream, Endpoints { peer, local });
        }
    });
}
