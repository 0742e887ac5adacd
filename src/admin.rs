//! What every admin verb shares: `--mds`, the secret, and a call that finds a live server.

use std::time::Duration;

use anyhow::{Result, anyhow};
use tonic::{Code, Response, Status};
use weft_proto::{
    control::Channel,
    env::{Env, System},
    net::{Address, AddressError, port},
};

use crate::secret;

/// How long one server has to answer a call, or to open a stream.
const CALL_TIMEOUT: Duration = Duration::from_secs(30);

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
        let channels = self.mds.iter().map(|mds| env.channel(&mds.to_string()));
        Ok(Admin {
            servers: self.mds.iter().cloned().zip(channels).collect(),
            env,
        })
    }
}

pub struct Admin {
    pub env: Env,
    pub servers: Vec<(Address, Channel)>,
}

impl Admin {
    /// Makes a call to each server in turn until one is there to answer it, so the call must be
    /// safe to repeat. A refusal becomes an error with the server's own message.
    pub async fn call<T>(
        &self,
        call: impl AsyncFn(Channel) -> Result<Response<T>, Status>,
    ) -> Result<T> {
        let mut failures = Vec::new();
        for (address, channel) in &self.servers {
            match within(CALL_TIMEOUT, address, call(channel.clone())).await {
                Ok(reply) => return Ok(reply),
                Err(status) if is_absence(&status) => failures.push(status),
                Err(status) => return Err(refusal(status)),
            }
        }
        Err(no_answer(failures))
    }
}

/// Waits for a reply for a limited time.
pub async fn within<T>(
    limit: Duration,
    address: &Address,
    call: impl Future<Output = Result<Response<T>, Status>>,
) -> Result<T, Status> {
    match tokio::time::timeout(limit, call).await {
        Ok(result) => result.map(Response::into_inner),
        Err(_) => Err(Status::deadline_exceeded(format!(
            "{address} did not answer within {limit:?}; check its log"
        ))),
    }
}

fn is_absence(status: &Status) -> bool {
    matches!(status.code(), Code::Unavailable | Code::DeadlineExceeded)
}

/// A failed call as an error that says only what the server said.
pub fn refusal(status: Status) -> anyhow::Error {
    match status.message() {
        "" => anyhow!("the server refused: {}", status.code()),
        message => anyhow!("{message}"),
    }
}

/// One error for the failures of all servers. A refusal says more than an absence.
pub fn no_answer(failures: Vec<Status>) -> anyhow::Error {
    let count = failures.len();
    match failures.into_iter().min_by_key(is_absence) {
        Some(status) if count == 1 || !is_absence(&status) => refusal(status),
        Some(status) => {
            refusal(status).context(format!("none of the {count} servers in --mds can answer"))
        }
        None => anyhow!("no metadata server to ask; pass --mds"),
    }
}
