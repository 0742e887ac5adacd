//! `weft transfer-leader` and `weft remove-mds`.

pub mod transfer {
    use weft_proto::{
        control::v1::{TransferLeaderRequest, admin_client::AdminClient},
        net::Address,
    };

    use crate::admin;

    /// Have another metadata server lead
    #[derive(clap::Args)]
    pub struct Args {
        /// The server to take over [default: the one that is furthest along]
        #[arg(value_parser = admin::mds_address)]
        host: Option<Address>,
        #[command(flatten)]
        admin: admin::Options,
    }

    pub async fn run(args: Args) -> anyhow::Result<()> {
        let request = TransferLeaderRequest {
            to: args.host.map(|host| host.to_string()),
        };
        let transfer = async |channel| {
            AdminClient::new(channel)
                .transfer_leader(request.clone())
                .await
        };
        let reply = args.admin.connect()?.call(transfer).await?;
        outln!("{} leads", reply.leader)
    }
}

pub mod remove {
    use weft_proto::{
        control::v1::{RemoveMdsRequest, admin_client::AdminClient},
        net::Address,
    };

    use crate::admin;

    /// Take a metadata server out of the cluster, whether or not it runs
    #[derive(clap::Args)]
    pub struct Args {
        /// The server, by the host or id that `weft status` shows
        #[arg(value_parser = admin::mds_address)]
        host: Address,
        #[command(flatten)]
        admin: admin::Options,
    }

    pub async fn run(args: Args) -> anyhow::Result<()> {
        let request = RemoveMdsRequest {
            address: args.host.to_string(),
        };
        let remove = async |channel| AdminClient::new(channel).remove_mds(request.clone()).await;
        let voters = args.admin.connect()?.call(remove).await?.voters_left;
        let spare = voters.saturating_sub(1) / 2;
        let name = match args.host.port {
            weft_proto::net::port::MDS_GRPC => args.host.host.clone(),
            _ => args.host.to_string(),
        };
        outln!("Removed {name}. Voters left: {voters}, of which {spare} may fail.")
    }
}
