//! `weft drain`.

use anyhow::{Result, bail};
use weft_proto::control::v1::{DrainRequest, DsState, storage_client::StorageClient};

use crate::{admin, settings, units::show_size};

/// How many looks at a server that is in no group may show no more space freed. What it held
/// before a restore is never deleted unasked.
const STILL_LOOKS_MAX: u32 = 20;

/// Move a data server's data to the others, while serving
#[derive(clap::Args)]
pub struct Args {
    /// The data server's HOST, HOST:PORT or id
    #[arg(value_name = "HOST")]
    server: String,
    /// Stop draining it, and let it take new files again
    #[arg(long, conflicts_with = "force", help_heading = settings::CHANGES)]
    cancel: bool,
    /// Go ahead even if too few data servers are left for the copies wanted
    #[arg(long, help_heading = settings::CHANGES)]
    force: bool,
    /// Return at once; `weft status` shows the progress
    #[arg(long)]
    no_wait: bool,
    #[command(flatten)]
    admin: admin::Options,
}

pub async fn run(args: Args) -> Result<()> {
    let (admin, host) = (args.admin.connect()?, &args.server);
    let request = DrainRequest {
        server: host.clone(),
        cancel: args.cancel,
        force: args.force,
    };
    let call = async |channel| StorageClient::new(channel).drain(request.clone()).await;
    let id = admin.call(call).await?.ds;
    if args.cancel {
        return outln!("{host} is no longer draining; `weft rebalance` moves data back to it.");
    }
    outln!("Draining {host}. That goes on without this command; --cancel stops it.")?;
    if args.no_wait {
        return Ok(());
    }
    let (mut last_bytes, mut still_looks) = (0, 0);
    super::follow(&admin, |fleet| {
        let Some(ds) = fleet.ds.iter().find(|ds| ds.id == id) else {
            bail!("{host} was removed meanwhile");
        };
        if ds.state() == DsState::Up {
            bail!("the drain of {host} was cancelled");
        }
        let is_still =
            ds.groups == 0 && std::mem::replace(&mut last_bytes, ds.used_bytes) == ds.used_bytes;
        still_looks = if is_still { still_looks + 1 } else { 0 };
        let is_done = ds.groups == 0 && (ds.used_bytes == 0 || still_looks > STILL_LOOKS_MAX);
        let left = show_size(ds.used_bytes);
        Ok((!is_done).then(|| format!("{left} left, in {} replica group(s)", ds.groups)))
    })
    .await?;
    outln!("{host} is drained; `weft remove-ds {host}` removes it from the cluster.")
}
