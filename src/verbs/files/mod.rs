//! The verbs that reach files as an NFS client, and what they share.

pub mod get;
pub mod ls;
pub mod put;

use std::time::Duration;

use anyhow::{Result, anyhow};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use rustix::process::{getegid, geteuid, getgroups};
use tokio::signal::unix::{SignalKind, signal};
use weft_client::{Client, Options, Url};
use weft_proto::{
    env::System,
    rpc::{AuthSys, Credential, IO_BYTES_MAX},
};

use crate::{protection, units};

/// A transfer moves in blocks of this size, with this many on their way.
const BLOCK_BYTES: usize = IO_BYTES_MAX as usize;
const BLOCKS_IN_FLIGHT: usize = 32;
/// All that AUTH_SYS can carry.
const GROUPS_MAX: usize = 16;
/// Long enough for a service address to move to a new leader.
pub const FIRST_CONTACT: Duration = Duration::from_secs(3);
/// Tidying up must not hold up the exit when the server has gone.
const TIDY_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Clone, clap::Args)]
#[command(next_help_heading = "Client options")]
pub struct Mount {
    /// Send file data through the metadata server, not straight to the data servers
    #[arg(long)]
    no_layouts: bool,
    /// How long one request may wait for the server, as during a failover
    #[arg(long, value_name = "TIME", default_value = "2min", value_parser = units::duration)]
    patience: Duration,
    #[command(flatten)]
    protection: protection::ClientOptions,
}

impl Mount {
    /// The settings of a client that acts as this process's user.
    pub fn options(&self) -> Result<Options> {
        Ok(Options {
            credential: own_credential(),
            tls: self.protection.tls()?,
            layouts: !self.no_layouts,
            patience: self.patience,
            first_contact: FIRST_CONTACT,
            ..Options::default()
        })
    }

    /// Runs `work` with a client of the server that `url` names.
    async fn with<T>(&self, url: &Url, work: impl AsyncFnOnce(&Client) -> Result<T>) -> Result<T> {
        let client = Client::connect(&System::env(None), &url.addresses, self.options()?).await?;
        let result = work(&client).await;
        tidy(client.disconnect()).await;
        result
    }
}

pub fn own_credential() -> Credential {
    let groups = getgroups().unwrap_or_default().into_iter().take(GROUPS_MAX);
    Credential::Sys(AuthSys {
        uid: geteuid().as_raw(),
        gid: getegid().as_raw(),
        groups: groups.map(|group| group.as_raw()).collect(),
        ..AuthSys::default()
    })
}

/// Tries a step whose failure changes nothing that the user asked for.
pub async fn tidy(step: impl Future<Output = weft_client::Result<()>>) {
    if let Ok(Err(error)) = tokio::time::timeout(TIDY_TIMEOUT, step).await {
        tracing::debug!("cannot tidy up: {error}");
    }
}

/// Runs `work`, but fails on SIGINT or SIGTERM, so that the caller can remove what it began.
pub async fn interruptible<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
    tokio::select! {
        biased;
        _ = interrupt.recv() => {}
        _ = terminate.recv() => {}
        result = work => return result,
    }
    Err(anyhow!("interrupted"))
}

/// The name under which a copy is made, until it is whole and takes its real name.
pub fn draft_name() -> String {
    format!(".weft-partial-{:016x}", rand::random::<u64>())
}

/// A bar on standard error, if that is a terminal.
pub fn progress(total: Option<u64>) -> Result<ProgressBar> {
    let (bar, template) = match total {
        Some(total) => (
            ProgressBar::new(total),
            "{wide_bar} {binary_bytes}/{binary_total_bytes} {binary_bytes_per_sec} {eta}",
        ),
        None => (
            ProgressBar::no_length(),
            "{binary_bytes} {binary_bytes_per_sec}",
        ),
    };
    Ok(bar
        .with_style(ProgressStyle::with_template(template)?)
        .with_finish(ProgressFinish::AndClear))
}
