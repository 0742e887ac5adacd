//! A stream after its handshake, and the ways in which it ends.

use std::{
    io::{self, IoSlice},
    pin::Pin,
    task::{Context, Poll, Waker, ready},
};

use futures_util::future::BoxFuture;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use crate::env::Stream;

const PLAINTEXT_BYTES_PER_RECORD: usize = 16 << 10;
/// rustls changes an AES-GCM key after 2^24 records, which Linux before 6.14 cannot follow. So the
/// connection is closed a little earlier, and the client dials again.
const RECORDS_MAX: usize = (1 << 24) - (1 << 16);

/// It fails once its peer is no longer trusted, and before it has written [`RECORDS_MAX`] records.
pub(super) struct Session<T: Stream> {
    stream: T,
    records_left: usize,
    /// None once it has happened.
    distrust: Option<BoxFuture<'static, rustls::Error>>,
}

impl<T: Stream> Session<T> {
    pub(super) fn new(
        stream: T,
        distrust: impl Future<Output = rustls::Error> + Send + 'static,
    ) -> Self {
        Self {
            stream,
            records_left: RECORDS_MAX,
            distrust: Some(Box::pin(distrust)),
        }
    }

    fn require_trust(&mut self, cx: &mut Context<'_>) -> io::Result<()> {
        match self.distrust.as_mut().map(|it| it.as_mut().poll(cx)) {
            Some(Poll::Pending) => return Ok(()),
            Some(Poll::Ready(why)) => tracing::info!("closing a client's TLS connection: {why}"),
            None => {}
        }
        self.distrust = None;
        Err(io::Error::other("its certificate is no longer trusted"))
    }
}

impl<T: Stream> AsyncRead for Session<T> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.require_trust(cx)?;
        Pin::new(&mut self.stream).poll_read(cx, buffer)
    }
}

impl<T: Stream> AsyncWrite for Session<T> {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.require_trust(cx)?;
        if self.records_left == 0 {
            return Poll::Ready(Err(io::Error::other("its TLS key has been used enough")));
        }
        let written = ready!(Pin::new(&mut self.stream).poll_write_vectored(cx, slices))?;
        // One call may write several times, and each time end a record early.
        let records = written / PLAINTEXT_BYTES_PER_RECORD * 2 + 1;
        self.records_left = self.records_left.saturating_sub(records);
        Poll::Ready(Ok(written))
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}

/// Sends the closure alert (RFC 9289, 5.1.1), unless the peer has stopped reading.
impl<T: Stream> Drop for Session<T> {
    fn drop(&mut self) {
        let _ = Pin::new(&mut self.stream).poll_shutdown(&mut Context::from_waker(Waker::noop()));
    }
}

#[tokio::test]
async fn a_stream_ends_before_its_key_would_change() {
    use tokio::io::AsyncWriteExt;
    let (stream, _far) = tokio::io::duplex(1 << 20);
    let mut stream = Session::new(stream, std::future::pending());
    stream.records_left = 4;
    let record = [0; PLAINTEXT_BYTES_PER_RECORD];
    stream.write_all(&record).await.unwrap();
    stream.write_all(b"last").await.unwrap();
    assert!(stream.write_all(b"over").await.is_err());
}
