//! `weft rebalance`.

use anyhow::Result;
use weft_proto::control::v1::{RebalanceRequest, storage_client::StorageClient};

use crate::{admin, settings, units::show_size};

/// Even out the data servers' use; adding one starts this by itself
#[derive(clap::Args)]
pub struct Args {
    /// Start no more moves
    #[arg(long, help_heading = settings::CHANGES)]
    cancel: bool,
    /// Return at once; `weft status` shows the progress
    #[arg(long)]
    no_wait: bool,
    #[command(flatten)]
    admin: admin::Options,
}

pub async fn run(args: Args) -> Result<()> {
    let (admin, cancel) = (args.admin.connect()?, args.cancel);
    let call = async |channel| {
        StorageClient::new(channel)
            .rebalance(RebalanceRequest { cancel })
            .await
    };
    admin.call(call).await?;
    if cancel {
        return outln!("Rebalancing stops once the moves under way are done.");
    }
    outln!("Rebalancing. That goes on without this command; --cancel stops it.")?;
    if args.no_wait {
        return Ok(());
    }
    super::follow(&admin, |fleet| {
        let (groups, left) = (
            fleet.repairing_groups,
            show_size(fleet.repair_remaining_bytes),
        );
        Ok((fleet.rebalancing).then(|| format!("moving {groups} replica group(s), {left} left")))
    })
    .await?;
    outln!("No more moves would make the data servers' use more even.")
}
