//! What every admin verb shares: `--mds`, the secret, and a call that finds the leader.

use std::time::Duration;

use anyhow::{Result, anyhow};
use tonic::{Response, Status};
use weft_proto::{
    control::{Channel, Leaders},
    env::{Env, System},
    net::{Address, AddressError, port},
};

use crate::secret;

/// How long one server has to answer a call, or to open a stream.
const CALL_TIMEOUT: Duration = Duration::from_secs(30);
const ELECTION_WAIT: Duration = Duration::from_secs(10);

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
            env,
        })
    }
}

pub struct Admin {
    pub env: Env,
    pub servers: Vec<Address>,
    leaders: Leaders,
}

impl Admin {
    /// Makes a call on the leader, waiting out an election. The call must be safe to repeat.
    /// A refusal becomes an error with the server's own message.
    pub async fn call<T>(
        &self,
        call: impl AsyncFn(Channel) -> Result<Response<T>, Status>,
    ) -> Result<T> {
        let reply = self
            .leaders
            .call_through_election(ELECTION_WAIT, CALL_TIMEOUT, |channel| call(channel));
        Ok(reply.await.map_err(refusal)?.into_inner())
    }
}

/// A failed call as an error that says only what the server said.
pub fn refusal(status: Status) -> anyhow::Error {
    match status.message() {
        "" => anyhow!("the server refused: {}", status.code()),
        message => anyhow!("{message}"),
    }
}
