//! Calls to a host's own lock manager, which its portmapper is asked for each time.

use std::{
    io,
    net::{IpAddr, SocketAddr},
    sync::Arc,
    time::Duration,
};

use bytes::Bytes;
use futures_util::future::BoxFuture;
use tokio::time::timeout;
use weft_proto::{
    env::Stream,
    nfs3::{
        nlm,
        portmap::{self, Mapping},
    },
    nfs4::NetAddr,
    rpc::{Connection, Credential, Endpoints, Procedure},
    xdr::{Encoder, Xdr},
};

use super::LockManager;

/// How long it may take to reach a host, and then to get its answer.
const TIMEOUT: Duration = Duration::from_secs(5);

/// Connects from one of the cluster's addresses to a host.
pub(crate) type Dial = Box<
    dyn Fn(IpAddr, SocketAddr) -> BoxFuture<'static, io::Result<Box<dyn Stream>>> + Send + Sync,
>;

/// A connection that closes when it is dropped.
pub(super) struct Line(Connection);

impl Drop for Line {
    fn drop(&mut self) {
        self.0.close();
    }
}

impl Line {
    async fn call(&self, program: u32, version: u32, number: u32, args: Encoder) -> Option<Bytes> {
        let (procedure, root) = (
            Procedure {
                program,
                version,
                number,
            },
            Credential::sys(0, 0),
        );
        timeout(TIMEOUT, self.0.call(procedure, &root, args))
            .await
            .ok()?
            .ok()
    }

    /// Gives nothing if the call may or may not have run.
    pub(super) async fn send(&self, procedure: nlm::Procedure, args: Encoder) -> Option<Bytes> {
        self.call(nlm::PROGRAM, nlm::VERSION, procedure.into(), args)
            .await
    }
}

impl LockManager {
    /// Linux takes a grant only from the address that it asked for the lock, which is `server`.
    pub(super) async fn reach(&self, host: IpAddr, server: IpAddr) -> Option<Line> {
        let reach = async {
            let port = self.port_of(host).await.filter(|port| *port != 0)?;
            Some(self.line((self.dial)(server, (host, port).into()).await.ok()?))
        };
        let line = timeout(TIMEOUT, reach).await.ok().flatten();
        if line.is_none() {
            tracing::debug!(%host, "cannot reach a host's lock manager");
        }
        line
    }

    fn line(&self, stream: Box<dyn Stream>) -> Line {
        Line(Connection::start(
            &self.service.env,
            stream,
            Endpoints::default(),
            Arc::new(()),
        ))
    }

    async fn port_of(&self, host: IpAddr) -> Option<u16> {
        let portmapper = SocketAddr::new(host, portmap::PORT).to_string();
        let line = self.line(self.service.env.connect(&portmapper).await.ok()?);
        let ask =
            |version, args: Bytes| line.call(portmap::PROGRAM, version, portmap::GET, args.into());
        let wanted = Mapping {
            program: nlm::PROGRAM,
            version: nlm::VERSION,
            protocol: portmap::TCP,
            port: 0,
        };
        if host.is_ipv4() {
            let port = ask(portmap::PORT_VERSION, wanted.to_bytes()).await?;
            return u32::from_bytes(port).ok()?.try_into().ok();
        }
        let wanted = wanted.at(host);
        let address =
            Bytes::from_bytes(ask(portmap::ADDRESS_VERSION, wanted.to_bytes()).await?).ok()?;
        Some(
            NetAddr {
                address,
                ..wanted.address
            }
            .socket_addr()?
            .port(),
        )
    }
}
