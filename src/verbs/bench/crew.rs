//! The benchmark's clients, and the workers that keep their requests in flight.
//!
//! Each client has a thread to itself, so that its requests and replies never change threads.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use anyhow::Result;
use tokio::{runtime, task::JoinSet};
use weft_client::{Client, Options, Traffic};
use weft_proto::env::{Env, System};

use super::{Args, latency::Latencies};
use crate::verbs::files::tidy;

pub struct Crew {
    pub members: Vec<Member>,
    /// The threads run until this stops.
    env: Env,
}

pub struct Member {
    pub client: Client,
    runtime: runtime::Handle,
}

/// When a load ends.
#[derive(Clone, Copy)]
pub enum Until {
    Count(u64),
    Elapsed(Duration),
}

/// What one step of a load did.
#[derive(Clone, Copy)]
pub struct Done {
    pub operations: u64,
    pub bytes: u64,
}

#[derive(Default)]
pub struct Tally {
    pub operations: u64,
    pub bytes: u64,
    pub elapsed: Duration,
    pub latencies: Latencies,
}

impl Crew {
    pub async fn connect(args: &Args) -> Result<Self> {
        let mount = args.mount.options()?;
        let options = Options {
            // Written blocks share one buffer, so keeping them all until one commit costs nothing.
            uncommitted_bytes_max: u64::MAX,
            slots: mount.slots.max(args.depth.unwrap_or(0).into()),
            ..mount
        };
        let mut crew = Self {
            members: Vec::new(),
            env: System::env(None),
        };
        for _ in 0..args.clients {
            let thread = runtime::Builder::new_current_thread()
                .enable_all()
                .build()?;
            let (runtime, env) = (thread.handle().clone(), crew.env.clone());
            std::thread::Builder::new().spawn(move || thread.block_on(env.stopped()))?;
            let (env, addresses, options) = (
                crew.env.clone(),
                args.url.addresses.clone(),
                options.clone(),
            );
            let connect = async move { Client::connect(&env, &addresses, options).await };
            crew.members.push(Member {
                client: runtime.spawn(connect).await??,
                runtime,
            });
        }
        Ok(crew)
    }

    /// Runs steps numbered from 0, `depth` at a time. `step` also gets the number of its client.
    pub async fn drive<S, F>(&self, depth: u16, until: Until, step: S) -> Result<Tally>
    where
        S: Fn(usize, u64) -> F + Clone + Send + 'static,
        F: Future<Output = Result<Done>> + Send,
    {
        let (start, next) = (Instant::now(), Arc::new(AtomicU64::new(0)));
        let mut workers = JoinSet::new();
        for (index, member) in self.members.iter().enumerate().cycle().take(depth.into()) {
            let (step, next) = (step.clone(), next.clone());
            let worker = async move {
                let (mut tally, mut now) = (Tally::default(), Instant::now());
                loop {
                    let number = match until {
                        Until::Elapsed(limit) if now - start >= limit && next.load(Relaxed) > 0 => {
                            break;
                        }
                        _ => next.fetch_add(1, Relaxed),
                    };
                    if matches!(until, Until::Count(count) if number >= count) {
                        break;
                    }
                    let done = step(index, number).await?;
                    let began = std::mem::replace(&mut now, Instant::now());
                    tally.latencies.record(now - began);
                    tally.operations += done.operations;
                    tally.bytes += done.bytes;
                }
                anyhow::Ok(tally)
            };
            workers.spawn_on(worker, &member.runtime);
        }
        let mut total = Tally::default();
        while let Some(tally) = workers.join_next().await {
            let tally = tally??;
            total.operations += tally.operations;
            total.bytes += tally.bytes;
            total.latencies.merge(tally.latencies);
        }
        total.elapsed = start.elapsed();
        Ok(total)
    }

    pub fn traffic(&self) -> Traffic {
        let each = || self.members.iter().map(|member| member.client.traffic());
        Traffic {
            direct_bytes: each().map(|traffic| traffic.direct_bytes).sum(),
            through_mds_bytes: each().map(|traffic| traffic.through_mds_bytes).sum(),
        }
    }

    pub async fn disconnect(mut self) {
        let members = self.members.drain(..);
        futures_util::future::join_all(members.map(|member| tidy(member.client.disconnect())))
            .await;
    }
}

impl Drop for Crew {
    fn drop(&mut self) {
        self.env.stop();
    }
}
