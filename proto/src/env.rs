//! What a node takes from the machine under it: clocks, randomness, tasks and the network.
//!
//! Server and client code reaches these only through [`Env`], and waits only with `tokio::time`,
//! so that a simulation can run the same code from one seed.

use std::{
    future::Future,
    io,
    net::{IpAddr, SocketAddr},
    sync::Arc,
    time::{Duration, SystemTime},
};

use futures_util::future::BoxFuture;
use tokio::{
    io::{AsyncRead, AsyncWrite},
    sync::oneshot,
};
use tokio_util::sync::CancellationToken;

use crate::control::Channel;

mod system;

pub use system::System;

/// A byte stream to another node.
pub trait Stream: AsyncRead + AsyncWrite + Unpin + Send + 'static {}

impl<T: AsyncRead + AsyncWrite + Unpin + Send + 'static> Stream for T {}

/// A machine, real or simulated.
pub trait Host: Send + Sync + 'static {
    /// The time of day. It may jump, so it only labels things and never decides safety.
    fn wall_time(&self) -> SystemTime;
    /// A clock that never goes back and counts time spent suspended. Leases use it.
    fn uptime(&self) -> Duration;
    fn fill_random(&self, out: &mut [u8]);
    fn spawn(&self, task: BoxFuture<'static, ()>);
    /// Runs work that may wait for a disk, away from the async threads.
    fn spawn_blocking(&self, work: Box<dyn FnOnce() + Send>);
    /// A gRPC channel to `HOST:PORT`. The name is resolved again at each reconnect.
    fn channel(&self, address: &str) -> Channel;
    /// A TCP connection to `HOST:PORT`.
    fn connect(&self, address: &str) -> BoxFuture<'static, io::Result<Box<dyn Stream>>>;
    /// A TCP connection from one of the machine's addresses. Fails with `AddrNotAvailable` if it
    /// has no such address. A machine with only one need not tell this from [`Self::connect`].
    fn connect_from(
        &self,
        _from: IpAddr,
        to: SocketAddr,
    ) -> BoxFuture<'static, io::Result<Box<dyn Stream>>> {
        self.connect(&to.to_string())
    }
}

/// A [`Host`], and a scope for tasks that end together.
#[derive(Clone)]
pub struct Env {
    host: Arc<dyn Host>,
    stop: CancellationToken,
}

impl Env {
    pub fn new(host: Arc<dyn Host>) -> Self {
        Self {
            host,
            stop: CancellationToken::new(),
        }
    }

    /// A scope that ends with this one, or earlier.
    pub fn child(&self) -> Self {
        Self {
            host: self.host.clone(),
            stop: self.stop.child_token(),
        }
    }

    /// Runs a task until it ends or the scope is stopped.
    pub fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        let stop = self.stop.clone();
        self.host.spawn(Box::pin(async move {
            tokio::select! {
                biased;
                () = stop.cancelled() => {}
                () = task => {}
            }
        }));
    }

    /// Runs `work` away from the async threads. The work goes on if the future is dropped.
    pub async fn blocking<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> T {
        let (sender, receiver) = oneshot::channel();
        self.host
            .spawn_blocking(Box::new(move || drop(sender.send(work()))));
        match receiver.await {
            Ok(result) => result,
            // The host drops work only when it is shutting down, and then drops this task too.
            Err(_) => std::future::pending().await,
        }
    }

    /// Ends every task of this scope and of its children.
    pub fn stop(&self) {
        self.stop.cancel();
    }

    pub async fn stopped(&self) {
        self.stop.cancelled().await;
    }

    /// The time of day as servers tell it to each other: in nanoseconds since 1970.
    pub fn wall_nanoseconds(&self) -> u64 {
        let since = self.wall_time().duration_since(SystemTime::UNIX_EPOCH);
        u64::try_from(since.unwrap_or_default().as_nanos()).unwrap_or(u64::MAX)
    }

    pub fn random(&self) -> u64 {
        let mut bytes = [0; 8];
        self.host.fill_random(&mut bytes);
        u64::from_be_bytes(bytes)
    }
}

impl std::ops::Deref for Env {
    type Target = dyn Host;

    fn deref(&self) -> &Self::Target {
        &*self.host
    }
}
