//! `weft remove-ds`.

use anyhow::Result;
use weft_proto::control::v1::{RemoveDsRequest, storage_client::StorageClient};

use crate::{admin, settings};

/// Forget a data server that is drained, or whose disk is gone
#[derive(clap::Args)]
pub struct Args {
    /// The data server's HOST, HOST:PORT or id
    #[arg(value_name = "HOST")]
    server: String,
    /// Its disk is gone: make its copies again from the others
    #[arg(long, help_heading = settings::CHANGES)]
    lost: bool,
    /// With --lost, give up data of which it had the only current copy
    #[arg(long, requires = "lost", help_heading = settings::CHANGES)]
    force: bool,
    #[command(flatten)]
    admin: admin::Options,
}

pub async fn run(args: Args) -> Result<()> {
    let (admin, host) = (args.admin.connect()?, &args.server);
    let request = RemoveDsRequest {
        server: host.clone(),
        lost: args.lost,
        force: args.force,
    };
    let call = async |channel| StorageClient::new(channel).remove_ds(request.clone()).await;
    let (mut findings, mut count) = (admin.call(call).await?, 0);
    let label = if args.force { "lost" } else { "would lose" };
    while let Some(finding) = findings.message().await.map_err(admin::refusal)? {
        outln!("{label}: {}", super::file_name(&finding))?;
        count += 1;
    }
    match count {
        0 => outln!("Removed {host}; no data was lost."),
        _ => outln!(
            "Removed {host}. {count} file(s) lost data: `weft fsck --quick` names those that have \
             a stale copy, and the rest of each file can still be read."
        ),
    }
}
