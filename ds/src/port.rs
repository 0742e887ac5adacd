//! The NFS port, which another thread can shut while the serving threads are stuck.
//!
//! Linux waits for ever on a data server that keeps its connection open, or whose backlog takes a
//! new one. It turns to the metadata server only when it is refused.

use std::{
    collections::BTreeMap,
    io::{self, ErrorKind, IoSlice},
    net::SocketAddr,
    os::fd::{AsFd, OwnedFd},
    pin::Pin,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    task::{Context, Poll},
    time::Duration,
};

use parking_lot::Mutex;
use rustix::net::{Shutdown, shutdown};
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    net::{TcpListener, TcpStream},
    sync::watch,
    time::sleep,
};
use weft_proto::{
    net::{self, Accepted},
    rpc::Endpoints,
};

use crate::node::Node;

const BIND_RETRY: Duration = Duration::from_secs(1);

pub(crate) struct Port {
    address: SocketAddr,
    /// A second descriptor of the listener and of each connection. The gate bounds their number.
    sockets: Mutex<BTreeMap<u64, OwnedFd>>,
    last_number: AtomicU64,
    /// The sockets up to this number have been shut.
    last_shut: AtomicU64,
    /// Changes only while `sockets` is locked.
    is_open: watch::Sender<bool>,
}

/// A socket that its port can shut.
struct Held<S> {
    socket: S,
    port: Arc<Port>,
    number: u64,
}

impl Port {
    pub fn new(address: SocketAddr) -> Arc<Self> {
        Arc::new(Self {
            address,
            sockets: Mutex::default(),
            last_number: AtomicU64::new(0),
            last_shut: AtomicU64::new(0),
            is_open: watch::Sender::new(true),
        })
    }

    /// Shutting ends every connection and refuses new ones, with no help from [`Self::serve`].
    pub fn set_open(&self, is_open: bool) {
        let sockets = self.sockets.lock();
        self.is_open.send_replace(is_open);
        if !is_open {
            (self.last_shut).store(self.last_number.load(Relaxed), Relaxed);
            for socket in sockets.values() {
                // This fails only if the peer has gone already.
                let _ = shutdown(socket, Shutdown::Both);
            }
        }
    }

    pub async fn serve(self: Arc<Self>, node: Node, first: TcpListener) {
        let (mut first, mut is_open) = (Some(first), self.is_open.subscribe());
        loop {
            let _ = is_open.wait_for(|is_open| *is_open).await;
            let listener = match self.listen(first.take()) {
                Ok(listener) => listener,
                Err(error) => {
                    tracing::error!("cannot serve clients: {error}");
                    sleep(BIND_RETRY).await;
                    continue;
                }
            };
            tokio::select! {
                biased;
                _ = is_open.changed() => {}
                () = self.accept(&node, &listener.socket) => {}
            }
        }
    }

    fn listen(self: &Arc<Self>, bound: Option<TcpListener>) -> io::Result<Held<TcpListener>> {
        let listener = bound.map_or_else(|| net::bind(self.address, "--nfs-port"), Ok);
        self.hold(listener.map_err(io::Error::other)?)
    }

    async fn accept(self: &Arc<Self>, node: &Node, listener: &TcpListener) {
        loop {
            let Accepted {
                stream,
                peer,
                local,
            } = net::accept(listener).await;
            match self.hold(stream) {
                Ok(stream) => node.serve_nfs(stream, Endpoints { peer, local }),
                Err(error) => tracing::debug!("closed a connection from {peer}: {error}"),
            }
        }
    }

    fn hold<S: AsFd>(self: &Arc<Self>, socket: S) -> io::Result<Held<S>> {
        let second = socket.as_fd().try_clone_to_owned()?;
        let mut sockets = self.sockets.lock();
        if !*self.is_open.borrow() {
            return Err(io::Error::other("the disk does not answer"));
        }
        let number = self.last_number.fetch_add(1, Relaxed) + 1;
        sockets.insert(number, second);
        Ok(Held {
            socket,
            port: self.clone(),
            number,
        })
    }
}

impl<S> Drop for Held<S> {
    fn drop(&mut self) {
        self.port.sockets.lock().remove(&self.number);
    }
}

impl AsyncRead for Held<TcpStream> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        // The kernel still has the calls that came before, which the client has since sent elsewhere.
        if self.number <= self.port.last_shut.load(Relaxed) {
            return Poll::Ready(Err(ErrorKind::ConnectionAborted.into()));
        }
        Pin::new(&mut self.socket).poll_read(cx, buffer)
    }
}

impl AsyncWrite for Held<TcpStream> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        data: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.socket).poll_write(cx, data)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.socket).poll_write_vectored(cx, slices)
    }

    fn is_write_vectored(&self) -> bool {
        self.socket.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_shutdown(cx)
    }
}
