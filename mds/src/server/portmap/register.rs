//! Keeping this server's programs registered with the machine's rpcbind.
//!
//! Another server's entry is never replaced or removed.

use std::{
    io,
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
    sync::Arc,
    time::Duration,
};

use tokio::{
    net::UnixStream,
    time::{sleep, timeout},
};
use weft_proto::{
    env::{Env, System},
    nfs3::{
        self, mount,
        portmap::{self, Binding, Mapping},
    },
    rpc::{Connection, Credential, Endpoints, Procedure},
    xdr::Xdr,
};

/// Only here does rpcbind take registrations.
const SOCKET: &str = "/run/rpcbind.sock";
const PATIENCE: Duration = Duration::from_secs(3);
/// Registering again does no harm, and rpcbind may have restarted.
const RENEWAL: Duration = Duration::from_secs(30);

pub(in crate::server) struct Registration {
    renewal: Env,
    accepted: Vec<Binding>,
}

impl Registration {
    /// Fails unless rpcbind leads clients to this server for mounts and files.
    pub(super) async fn start(env: &Env, ip: IpAddr, offered: Vec<Mapping>) -> io::Result<Self> {
        // rpcbind answers with the address that it was asked at, so only the family matters.
        let families = [
            (ip.is_ipv4() || ip.is_unspecified()).then_some(IpAddr::from(Ipv4Addr::UNSPECIFIED)),
            ip.is_ipv6().then_some(Ipv6Addr::UNSPECIFIED.into()),
        ];
        let bindings = |ip| offered.iter().map(move |mapping| mapping.at(ip));
        let wanted: Vec<Binding> = families.into_iter().flatten().flat_map(bindings).collect();
        let accepted = ask(env, portmap::SET, &wanted).await?;
        let refused: Vec<u32> = (wanted.iter().filter(|binding| !accepted.contains(binding)))
            .map(|binding| binding.program)
            .collect();
        let registration = Self {
            renewal: env.child(),
            accepted,
        };
        if refused.contains(&nfs3::PROGRAM) || refused.contains(&mount::PROGRAM) {
            registration.withdraw().await;
            return Err(io::Error::other("it lists another NFS server"));
        }
        if !refused.is_empty() {
            tracing::warn!(
                "rpcbind lists another lock manager or status monitor, which will get NFSv3 clients' calls; \
                 see `rpcinfo -p`, and stop this machine's lockd and rpc.statd"
            );
        }
        let (scope, accepted) = (registration.renewal.clone(), registration.accepted.clone());
        registration.renewal.spawn(async move {
            loop {
                sleep(RENEWAL).await;
                if let Err(error) = ask(&scope, portmap::SET, &accepted).await {
                    tracing::debug!("cannot register with rpcbind: {error}");
                }
            }
        });
        Ok(registration)
    }

    pub(super) async fn withdraw(&self) {
        self.renewal.stop();
        // The server's own scope may have stopped by now.
        if let Err(error) = ask(&System::env(None), portmap::UNSET, &self.accepted).await {
            tracing::debug!("cannot withdraw from rpcbind: {error}");
        }
    }
}

/// Calls a procedure for each binding, and gives those that it agreed to.
async fn ask(env: &Env, number: u32, bindings: &[Binding]) -> io::Result<Vec<Binding>> {
    let stream = UnixStream::connect(SOCKET).await?;
    let connection = Connection::start(env, stream, Endpoints::default(), Arc::new(()));
    let procedure = Procedure {
        program: portmap::PROGRAM,
        version: portmap::ADDRESS_VERSION,
        number,
    };
    let ask_all = async {
        let mut agreed = Vec::new();
        for binding in bindings {
            let reply = connection.call(procedure, &Credential::None, binding.to_bytes().into());
            if bool::from_bytes(reply.await.map_err(io::Error::other)?) == Ok(true) {
                agreed.push(binding.clone());
            }
        }
        Ok(agreed)
    };
    let agreed = timeout(PATIENCE, ask_all).await;
    connection.close();
    agreed?
}
