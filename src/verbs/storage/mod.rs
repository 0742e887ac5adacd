//! Verbs that look after the data servers.

pub mod drain;
pub mod fsck;
pub mod rebalance;
pub mod remove_ds;

use std::time::Duration;

use anyhow::Result;
use indicatif::{ProgressBar, ProgressFinish};
use weft_proto::control::v1::{Finding, FleetStatus, StatusRequest, admin_client::AdminClient};

use crate::admin::Admin;

const POLL_INTERVAL: Duration = Duration::from_millis(500);

/// A line of progress on standard error, if that is a terminal.
fn spinner() -> ProgressBar {
    ProgressBar::new_spinner().with_finish(ProgressFinish::AndClear)
}

/// Shows what `progress` makes of the status, and any new warning, until it gives nothing.
/// The work is the cluster's, so it goes on if the command is stopped.
async fn follow(
    admin: &Admin,
    mut progress: impl FnMut(&FleetStatus) -> Result<Option<String>>,
) -> Result<()> {
    let (spinner, mut warned) = (spinner(), Vec::new());
    loop {
        let call = async |channel| {
            AdminClient::new(channel)
                .status(StatusRequest::default())
                .await
        };
        // There is none during an election.
        if let Some(fleet) = admin.call(call).await?.fleet {
            let Some(message) = progress(&fleet)? else {
                return Ok(());
            };
            spinner.set_message(message);
            for warning in fleet.warnings.iter().filter(|it| !warned.contains(*it)) {
                spinner.suspend(|| outln!("Warning: {warning}"))?;
            }
            warned = fleet.warnings;
        }
        tokio::time::sleep(POLL_INTERVAL).await;
    }
}

/// A finding's file, as a user knows it.
fn file_name(finding: &Finding) -> String {
    match &finding.path[..] {
        [] => format!("inode {}", finding.file),
        path => weft_proto::name::text(path),
    }
}
