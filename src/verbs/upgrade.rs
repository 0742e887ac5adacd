//! `weft upgrade`.

use weft_proto::{
    control::v1::{UpgradeRequest, admin_client::AdminClient},
    format::Format,
};

use crate::admin;

/// Raise the cluster's format, once every server runs this release
///
/// Until then the earlier release can come back, and features that need the new format are off.
/// It cannot be undone. Running it again changes nothing.
#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    admin: admin::Options,
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let upgrade = async |channel| {
        let reply = AdminClient::new(channel).upgrade(UpgradeRequest {}).await;
        reply.map_err(|status| match status.code() {
            tonic::Code::Unimplemented => tonic::Status::failed_precondition(
                "a metadata server supports only format 1; restart every server with this \
                 release first",
            ),
            _ => status,
        })
    };
    let reply = args.admin.connect()?.call(upgrade).await?;
    let (from, to) = (Format::new(reply.from), Format::new(reply.to));
    if from == to {
        return outln!("The cluster already has format {to}, the newest that its leader supports.");
    }
    outln!("Upgraded the cluster from format {from} to {to}. Earlier releases can no longer join.")
}
