//! How NFSv3 clients find their programs, which all share the NFS port, and the datagram sockets
//! that some of those programs need.
//!
//! A server answers on port 111 itself if it can. If the machine's rpcbind has the port, it
//! registers there. Neither is needed to serve, so a failure here is only logged.

mod answers;
mod datagrams;
mod register;

use std::{
    io,
    net::{IpAddr, SocketAddr},
    sync::Arc,
    time::Duration,
};

use answers::Portmapper;
use register::Registration;
use tokio::{io::DuplexStream, net::TcpListener, time::timeout};
use weft_proto::{
    env::Env,
    net,
    nfs3::{
        self, mount, nlm,
        portmap::{self, Mapping},
    },
    nfs4,
    rpc::{Connection, Endpoints, Gate, Protection},
};

const CONNECTIONS_MAX: usize = 1024;
/// A client asks a question or two and leaves.
const CONNECTION_LIFETIME: Duration = Duration::from_secs(30);

/// The programs that take datagrams too. A host announces its restart in no other way.
const DATAGRAM_PROGRAMS: [(u32, u32); 3] = [
    (mount::PROGRAM, mount::VERSION),
    (nlm::PROGRAM, nlm::VERSION),
    (nlm::monitor::PROGRAM, nlm::monitor::VERSION),
];

pub(super) enum Discovery {
    /// Clients must be told the NFS port, and cannot lock.
    Off,
    Answering(Arc<Portmapper>),
    Registered(Registration),
}

impl Discovery {
    /// `admit` takes a connection to the NFS port.
    pub(super) async fn start(
        env: &Env,
        nfs: SocketAddr,
        admit: impl Fn(DuplexStream, Endpoints) + Send + Sync + 'static,
    ) -> Self {
        let mut offered = Vec::new();
        let mut offer = |programs: &[(u32, u32)], protocol| {
            let port = nfs.port().into();
            offered.extend(programs.iter().map(|&(program, version)| Mapping {
                program,
                version,
                protocol,
                port,
            }));
        };
        offer(
            &[
                (nfs3::PROGRAM, nfs3::VERSION),
                (nfs4::PROGRAM, nfs4::VERSION),
            ],
            portmap::TCP,
        );
        offer(&DATAGRAM_PROGRAMS, portmap::TCP);
        match serve_datagrams(env, nfs, admit) {
            Ok(()) => offer(&DATAGRAM_PROGRAMS, portmap::UDP),
            Err(error) => tracing::warn!(
                "cannot take datagrams on {nfs}, and so will not hear when an NFSv3 client restarts: {error}"
            ),
        }
        let portmapper = Arc::new(Portmapper::new(&offered));
        let Err(taken) = answer(env, nfs.ip(), &portmapper) else {
            return Self::Answering(portmapper);
        };
        match Registration::start(env, nfs.ip(), offered).await {
            Ok(registration) => Self::Registered(registration),
            Err(error) => {
                let port = nfs.port();
                tracing::info!(
                    "no portmapper, so mount NFSv3 with nosuid,nodev,tcp,port={port},mountport={port},nolock (port {}: {taken}; rpcbind: {error})",
                    portmap::PORT,
                );
                Self::Off
            }
        }
    }

    /// Opens the same sockets on the service address, until `env` stops. Where listeners on all
    /// addresses have it `covered`, datagrams still need sockets there, for replies to come from.
    pub(super) fn extend(
        &self,
        env: &Env,
        nfs: SocketAddr,
        covered: bool,
        admit: impl Fn(DuplexStream, Endpoints) + Send + Sync + 'static,
    ) -> io::Result<()> {
        match self {
            Self::Answering(portmapper) if covered => answer_datagrams(env, nfs.ip(), portmapper)?,
            Self::Answering(portmapper) => answer(env, nfs.ip(), portmapper)?,
            Self::Registered(_) => {}
            Self::Off => return Ok(()),
        }
        serve_datagrams(env, nfs, admit)
    }

    pub(super) async fn stop(&self) {
        if let Self::Registered(registration) = self {
            registration.withdraw().await;
        }
    }
}

fn serve_datagrams(
    env: &Env,
    address: SocketAddr,
    admit: impl Fn(DuplexStream, Endpoints) + Send + Sync + 'static,
) -> io::Result<()> {
    let wanted = |program| DATAGRAM_PROGRAMS.iter().any(|(known, _)| *known == program);
    datagrams::serve(env, address, wanted, admit)
}

fn bind(ip: IpAddr) -> io::Result<TcpListener> {
    net::bind((ip, portmap::PORT).into(), "").map_err(|error| error.kind().into())
}

/// The stream socket comes first, since only that shows for certain that the port is free.
fn answer(env: &Env, ip: IpAddr, portmapper: &Arc<Portmapper>) -> io::Result<()> {
    let listener = bind(ip)?;
    answer_datagrams(env, ip, portmapper)?;
    accept(env, listener, portmapper);
    Ok(())
}

fn answer_datagrams(env: &Env, ip: IpAddr, portmapper: &Arc<Portmapper>) -> io::Result<()> {
    let (scope, portmapper) = (env.clone(), portmapper.clone());
    let wanted = |program| program == portmap::PROGRAM;
    datagrams::serve(
        env,
        (ip, portmap::PORT).into(),
        wanted,
        move |stream, endpoints| {
            Connection::start(&scope, stream, endpoints, portmapper.clone());
        },
    )
}

fn accept(env: &Env, listener: TcpListener, portmapper: &Arc<Portmapper>) {
    let (scope, portmapper) = (env.clone(), portmapper.clone());
    let gate = Gate::with_places(env, CONNECTIONS_MAX);
    env.spawn(async move {
        loop {
            let net::Accepted {
                stream,
                peer,
                local,
            } = net::accept(&listener).await;
            let (ends, service) = (Endpoints { peer, local }, portmapper.clone());
            let Some(connection) = gate.serve(stream, ends, service, Protection::default()) else {
                continue;
            };
            scope.spawn(async move {
                let _ = timeout(CONNECTION_LIFETIME, connection.closed()).await;
                connection.close();
            });
        }
    });
}
