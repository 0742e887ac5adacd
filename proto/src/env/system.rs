//! The real machine.

use std::{
    io,
    net::{IpAddr, SocketAddr},
    time::{Duration, SystemTime},
};

use futures_util::future::BoxFuture;
use rand::RngCore;
use rustix::time::{ClockId, clock_gettime};

use super::{Env, Host, Stream};
use crate::{
    control::{self, Channel, Secret},
    net,
};

/// The machine that the process runs on. It spawns on the caller's tokio runtime.
pub struct System {
    secret: Option<Secret>,
}

impl System {
    /// A new scope on this machine. Without a secret, every gRPC call fails as unauthenticated.
    pub fn env(secret: Option<Secret>) -> Env {
        Env::new(std::sync::Arc::new(Self { secret }))
    }
}

impl Host for System {
    fn wall_time(&self) -> SystemTime {
        SystemTime::now()
    }

    fn uptime(&self) -> Duration {
        let now = clock_gettime(ClockId::Boottime);
        Duration::new(now.tv_sec as u64, now.tv_nsec as u32)
    }

    fn fill_random(&self, out: &mut [u8]) {
        rand::rng().fill_bytes(out);
    }

    fn spawn(&self, task: BoxFuture<'static, ()>) {
        tokio::spawn(task);
    }

    fn spawn_blocking(&self, work: Box<dyn FnOnce() + Send>) {
        tokio::task::spawn_blocking(work);
    }

    fn channel(&self, address: &str) -> Channel {
        control::dial(address, self.secret.clone())
    }

    fn connect_from(
        &self,
        from: IpAddr,
        to: SocketAddr,
    ) -> BoxFuture<'static, io::Result<Box<dyn Stream>>> {
        Box::pin(async move { Ok(Box::new(net::connect_from(from, to).await?) as Box<dyn Stream>) })
    }

    fn connect(&self, address: &str) -> BoxFuture<'static, io::Result<Box<dyn Stream>>> {
        let address = address.to_owned();
        Box::pin(async move { Ok(Box::new(net::connect(&address).await?) as Box<dyn Stream>) })
    }
}
