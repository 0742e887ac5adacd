//! A connection to a member, which ends when the secret that the member showed is withdrawn.

use std::{
    io::{self, IoSlice},
    pin::Pin,
    task::{Context, Poll},
    time::Duration,
};

use futures_util::future::BoxFuture;
use tokio::{
    io::{AsyncRead, AsyncWrite, BufReader, ReadBuf},
    net::TcpStream,
    sync::watch,
    time::sleep,
};
use tokio_rustls::TlsStream;

use super::secret::Keys;

/// A true member may have the new secret and still be on an old connection: its calls may finish.
const GRACE: Duration = Duration::from_secs(5);

/// Left to itself, rustls reads 4 KiB and writes 64 KiB in one system call.
const READ_BYTES: usize = 64 << 10;
const WRITE_BYTES: usize = 256 << 10;

/// What goes under a member's TLS.
pub(super) fn buffered(stream: TcpStream) -> BufReader<TcpStream> {
    BufReader::with_capacity(READ_BYTES, stream)
}

pub(super) struct Member {
    stream: TlsStream<BufReader<TcpStream>>,
    /// None once it has happened.
    expulsion: Option<BoxFuture<'static, ()>>,
}

impl Member {
    /// `keys` has last seen those that the handshake used.
    pub(super) fn new(
        mut stream: TlsStream<BufReader<TcpStream>>,
        mut keys: watch::Receiver<Keys>,
    ) -> Self {
        match &mut stream {
            TlsStream::Client(tls) => tls.get_mut().1.set_buffer_limit(Some(WRITE_BYTES)),
            TlsStream::Server(tls) => tls.get_mut().1.set_buffer_limit(Some(WRITE_BYTES)),
        }
        let chain = stream.get_ref().1.peer_certificates();
        let chain = chain.unwrap_or_default().to_vec();
        let expulsion = async move {
            while keys.changed().await.is_ok() {
                if !keys.borrow_and_update().vouch_for(&chain) {
                    return sleep(GRACE).await;
                }
            }
            std::future::pending().await
        };
        Self {
            stream,
            expulsion: Some(Box::pin(expulsion)),
        }
    }
}

impl AsyncRead for Member {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        (self.expulsion).take_if(|expulsion| expulsion.as_mut().poll(cx).is_ready());
        if self.expulsion.is_none() {
            return Poll::Ready(Err(io::Error::other("its secret has been withdrawn")));
        }
        Pin::new(&mut self.stream).poll_read(cx, buffer)
    }
}

impl AsyncWrite for Member {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(cx, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write_vectored(cx, slices)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
