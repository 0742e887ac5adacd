//! Addresses, default ports and TCP sockets.

use std::{
    fmt, io,
    net::{IpAddr, Ipv6Addr, SocketAddr},
    time::Duration,
};

use futures_util::{StreamExt, stream::FuturesUnordered};
use socket2::{Domain, SockRef, Socket, TcpKeepalive, Type};
use tokio::{
    net::{TcpListener, TcpSocket, TcpStream},
    time::{sleep, timeout},
};

use crate::machine;

/// The ports that servers use unless a flag says otherwise.
pub mod port {
    pub const MDS_NFS: u16 = 2049;
    pub const MDS_GRPC: u16 = 7049;
    pub const MDS_HTTP: u16 = 9049;
    pub const DS_NFS: u16 = 2050;
    pub const DS_GRPC: u16 = 7050;
    pub const DS_HTTP: u16 = 9050;
}

const BACKLOG: i32 = 4096;
const HOST_NAME_MAX: usize = 253;
/// How many of this machine's addresses its own name stands for.
const OWN_ADDRESSES_MAX: usize = 16;
/// Long enough for one lost SYN.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
/// The head start that each of a name's addresses has over the next (RFC 8305, section 5).
const CONNECT_STAGGER: Duration = Duration::from_millis(100);
/// Whether a peer's port is one that only its root can use.
pub fn is_privileged(peer: SocketAddr) -> bool {
    peer.port() < 1024
}

/// The pause after a failed `accept`, which lets descriptors come free.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);
/// Without probes, the connection of a peer that vanished would stay for ever.
const KEEPALIVE: TcpKeepalive = TcpKeepalive::new()
    .with_time(Duration::from_secs(60))
    .with_interval(Duration::from_secs(10));

/// A host name or IP address, and a port. It prints as `HOST:PORT`, or `[IPV6]:PORT`.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Address {
    /// In canonical form: lower case, and no brackets.
    pub host: String,
    pub port: u16,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("{text:?} is not an address: {reason}; write HOST, HOST:PORT or [IPV6]:PORT")]
pub struct AddressError {
    text: String,
    reason: &'static str,
}

impl Address {
    /// Parses `HOST`, `HOST:PORT`, `IPV6`, `[IPV6]` or `[IPV6]:PORT`.
    pub fn parse(text: &str, default_port: u16) -> Result<Self, AddressError> {
        let error = |reason| AddressError {
            text: text.to_owned(),
            reason,
        };
        let (host, port) = match text.rsplit_once(':') {
            Some((host, port)) if host.ends_with(']') || !host.contains(':') => (host, Some(port)),
            _ => (text, None),
        };
        let port = match port {
            Some(port) => (port.parse().ok().filter(|&port| port != 0))
                .ok_or_else(|| error("the port is not a number from 1 to 65535"))?,
            None => default_port,
        };
        let bracketed = host
            .strip_prefix('[')
            .and_then(|host| host.strip_suffix(']'));
        let host = if bracketed.is_some() || host.contains(':') {
            let ip = bracketed.unwrap_or(host).parse::<Ipv6Addr>();
            ip.map_err(|_| error("the host is not an IPv6 address"))?
                .to_string()
        } else if host.is_empty() {
            return Err(error("the host is missing"));
        } else if host.len() > HOST_NAME_MAX
            || !host
                .bytes()
                .all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(&byte))
        {
            return Err(error("the host is neither a DNS name nor an IP address"));
        } else {
            host.to_ascii_lowercase()
        };
        Ok(Self { host, port })
    }

    /// The host, if it is not a name.
    pub fn ip(&self) -> Option<IpAddr> {
        self.host.parse().ok()
    }
}

impl From<SocketAddr> for Address {
    fn from(address: SocketAddr) -> Self {
        Self {
            host: address.ip().to_string(),
            port: address.port(),
        }
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.host.contains(':') {
            write!(f, "[{}]:{}", self.host, self.port)
        } else {
            write!(f, "{}:{}", self.host, self.port)
        }
    }
}

#[derive(Debug, thiserror::Error)]
#[error("cannot listen on {address}: {}", self.advice())]
pub struct BindError {
    address: SocketAddr,
    port_flag: &'static str,
    cause: io::Error,
}

impl BindError {
    pub fn kind(&self) -> io::ErrorKind {
        self.cause.kind()
    }

    fn advice(&self) -> String {
        let flag = self.port_flag;
        match self.kind() {
            io::ErrorKind::AddrInUse => {
                format!("the port is in use; stop the process that has it, or change {flag}")
            }
            io::ErrorKind::AddrNotAvailable => {
                "this machine has no such address; give --listen one of its own".to_owned()
            }
            io::ErrorKind::PermissionDenied => {
                format!("the port needs privileges; set {flag} to 1024 or more")
            }
            _ => format!("{}; check --listen and {flag}", self.cause),
        }
    }
}

/// Listens on `address`, inside a tokio runtime. Errors name `port_flag`, such as `--nfs-port`.
pub fn bind(address: SocketAddr, port_flag: &'static str) -> Result<TcpListener, BindError> {
    let listen = || {
        let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
        socket.set_reuse_address(true)?;
        socket.set_nonblocking(true)?;
        socket.bind(&address.into())?;
        socket.listen(BACKLOG)?;
        TcpListener::from_std(socket.into())
    };
    listen().map_err(|cause| BindError {
        address,
        port_flag,
        cause,
    })
}

/// A connection that a listener took. IPv4 addresses are never in their IPv6-mapped form.
pub struct Accepted {
    pub stream: TcpStream,
    pub peer: SocketAddr,
    pub local: SocketAddr,
}

/// Waits for the next connection, through any passing failure. Safe to cancel.
pub async fn accept(listener: &TcpListener) -> Accepted {
    let canonical =
        |address: SocketAddr| SocketAddr::new(address.ip().to_canonical(), address.port());
    loop {
        match listener.accept().await {
            Ok((stream, peer)) => {
                // These fail only if the peer has gone already.
                if let (Ok(()), Ok(local)) = (tune(&stream), stream.local_addr()) {
                    return Accepted {
                        stream,
                        peer: canonical(peer),
                        local: canonical(local),
                    };
                }
            }
            Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
            Err(error) => {
                tracing::warn!("cannot accept a connection: {error}");
                sleep(ACCEPT_PAUSE).await;
            }
        }
    }
}

/// Resolves `HOST:PORT` and connects to the first of its addresses that answers.
pub(crate) async fn connect(address: &str) -> io::Result<TcpStream> {
    let timed_out = |what| io::Error::new(io::ErrorKind::TimedOut, what);
    let found = machine::resolve(address).await?;
    let mut ranked: Vec<_> = found.iter().copied().zip(0..).collect();
    if let Ok(named) = Address::parse(address, 0)
        && machine::is_alias(&named, &found)
    {
        let own = machine::addresses().into_iter().take(OWN_ADDRESSES_MAX);
        ranked.extend(own.map(|ip| (SocketAddr::new(ip, named.port), 1)));
    }
    let mut attempts: FuturesUnordered<_> = ranked
        .into_iter()
        .map(|(address, rank)| async move {
            if rank > 0 {
                sleep(CONNECT_STAGGER * rank).await;
            }
            let stream = timeout(CONNECT_TIMEOUT, TcpStream::connect(address)).await;
            let stream = stream.map_err(|_| timed_out("the host does not answer"))??;
            tune(&stream).map(|()| stream)
        })
        .collect();
    let mut failure = io::Error::new(io::ErrorKind::NotFound, "the name has no address");
    while let Some(attempt) = attempts.next().await {
        match attempt {
            Ok(stream) => return Ok(stream),
            Err(error) => failure = error,
        }
    }
    Err(failure)
}

pub(crate) async fn connect_from(from: IpAddr, to: SocketAddr) -> io::Result<TcpStream> {
    let socket = if to.is_ipv4() {
        TcpSocket::new_v4()
    } else {
        TcpSocket::new_v6()
    }?;
    socket.bind((from, 0).into())?;
    let stream = timeout(CONNECT_TIMEOUT, socket.connect(to)).await??;
    tune(&stream).map(|()| stream)
}

fn tune(stream: &TcpStream) -> io::Result<()> {
    stream.set_nodelay(true)?;
    SockRef::from(stream).set_tcp_keepalive(&KEEPALIVE)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn addresses_parse_to_a_canonical_form() {
        for (text, canonical) in [
            ("Node-1.example", "node-1.example:7"),
            ("node:80", "node:80"),
            ("192.0.2.1", "192.0.2.1:7"),
            ("::1", "[::1]:7"),
            ("2001:DB8:0::5", "[2001:db8::5]:7"),
            ("[::1]", "[::1]:7"),
            ("[::1]:80", "[::1]:80"),
        ] {
            assert_eq!(Address::parse(text, 7).unwrap().to_string(), canonical);
        }
    }

    #[test]
    fn malformed_addresses_are_refused() {
        for text in [
            "", ":80", "a:", "a:0", "a:65536", "a b", "[a]", "[::1", "a:b:c", "nfs://a",
        ] {
            assert!(Address::parse(text, 7).is_err(), "{text}");
        }
    }

    #[tokio::test]
    async fn a_port_in_use_names_its_flag() {
        let first = bind("127.0.0.1:0".parse().unwrap(), "--nfs-port").unwrap();
        let error = bind(first.local_addr().unwrap(), "--nfs-port")
            .unwrap_err()
            .to_string();
        assert!(
            error.contains("in use") && error.contains("--nfs-port"),
            "{error}"
        );
    }
}
