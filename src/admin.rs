//! What every admin verb shares: `--mds`, the secret, and a call that finds the leader.

use std::{
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    time::{Duration, Instant},
};

use anyhow::{Result, anyhow};
use tonic::{Code, Response, Status};
use weft_proto::{
    control::{Channel, Leaders},
    env::{Env, System},
    net::{Address, AddressError, port},
};

use crate::secret;

/// How long one server has to answer a call, or to open a stream.
const CALL_TIMEOUT: Duration = Duration::from_secs(30);
const ELECTION_WAIT: Duration = Duration::from_secs(10);
const RETRY_PAUSE: Duration = Duration::from_millis(200);

#[derive(clap::Args)]
#[group(skip)]
pub struct Options {
    /// Metadata servers to ask; any one that is up will do
    #[arg(long, value_name = "HOST[,HOST...]", value_delimiter = ',', value_parser = mds_address)]
    #[arg(default_value = "127.0.0.1")]
    mds: Vec<Address>,
    #[command(flatten)]
    secret: secret::Options,
}

/// Parses the `HOST[:PORT]` of a metadata server's gRPC port.
pub fn mds_address(text: &str) -> Result<Address, AddressError> {
    Address::parse(text.trim(), port::MDS_GRPC)
}

impl Options {
    pub fn connect(&self) -> Result<Admin> {
        let env = System::env(Some(self.secret.given_or_default()?));
        Ok(Admin {
            servers: self.mds.clone(),
            leaders: Leaders::new(&env, &self.mds),
            has_answered: AtomicBool::new(false),
            env,
        })
    }
}

pub struct Admin {
    pub env: Env,
    pub servers: Vec<Address>,
    leaders: Leaders,
    has_answered: AtomicBool,
}

impl Admin {
    /// Makes a call on the leader, waiting out an election. The call must be safe to repeat.
    /// A refusal becomes an error with the server's own message.
    pub async fn call<T>(
        &self,
        call: impl AsyncFn(Channel) -> Result<Response<T>, Status>,
    ) -> Result<T> {
        let mut silent_since = None;
        loop {
            let reply =
                self.leaders
                    .call_through_election(ELECTION_WAIT, CALL_TIMEOUT, |channel| call(channel));
            match reply.await {
                // During an election nobody answers at the service address, not even to say so.
                Err(status)
                    if status.code() == Code::Unavailable
                        && self.has_answered.load(Relaxed)
                        && silent_since.get_or_insert_with(Instant::now).elapsed()
                            < ELECTION_WAIT =>
                {
                    tokio::time::sleep(RETRY_PAUSE).await;
                }
                reply => {
                    self.has_answered.store(true, Relaxed);
                    return Ok(reply.map_err(refusal)?.into_inner());
                }
            }
        }
    }
}

/// A failed call as an error that says only what the server said.
pub fn refusal(status: Status) -> anyhow::Error {
    match status.message() {
        "" if status.code() == Code::Unimplemented => anyhow!(
            "--mds names a data server's port, or a server whose release lacks this verb; \
             a metadata server's port is 7049 by default"
        ),
        "" => anyhow!("the server refused: {}", status.code()),
        message => anyhow!("{message}"),
    }
}
