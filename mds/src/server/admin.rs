//! The gRPC service behind `weft status`, `transfer-leader`, `remove-mds` and `backup`.

use std::time::Duration;

use futures_util::{StreamExt, stream::BoxStream};
use tokio::time::timeout;
use tonic::{Request, Response, Status, transport::server::TcpConnectInfo};
use weft_proto::{
    control,
    control::v1::{
        BackupPiece, BackupRequest, ClaimRequest, ClaimResponse, RemoveMdsRequest,
        RemoveMdsResponse, StatusRequest, StatusResponse, TransferLeaderRequest,
        TransferLeaderResponse, UpgradeRequest, UpgradeResponse,
        admin_client::AdminClient,
        admin_server::{Admin, AdminServer},
    },
    env::Env,
};

use super::Reigns;
use crate::replica::{self, Lead, Replica};

/// How long a follower waits for the leader's report, and a leader for the data servers' part.
const REPORT_WAIT: Duration = Duration::from_secs(2);

pub(super) struct Service {
    env: Env,
    replica: Replica,
    reigns: Reigns,
}

pub(super) fn service(env: &Env, replica: &Replica, reigns: &Reigns) -> AdminServer<Service> {
    AdminServer::new(Service::new(env, replica, reigns))
}

impl Service {
    pub(super) fn new(env: &Env, replica: &Replica, reigns: &Reigns) -> Self {
        Self {
            env: env.clone(),
            replica: replica.clone(),
            reigns: reigns.clone(),
        }
    }

    /// The leader's report if there is one to be had, and otherwise what this node sees.
    pub(super) async fn report(&self) -> Result<StatusResponse, Status> {
        match self.leaders_report().await {
            Some(report) => Ok(report),
            None => self.own_report().await,
        }
    }

    async fn leaders_report(&self) -> Option<StatusResponse> {
        let Lead::Elsewhere(_, leader) = self.replica.lead() else {
            return None;
        };
        let mut client = AdminClient::new(self.env.channel(&leader));
        let report = timeout(REPORT_WAIT, client.status(StatusRequest { local: true })).await;
        Some(report.ok()?.ok()?.into_inner()).filter(|report| report.leader.is_some())
    }

    pub(super) async fn own_report(&self) -> Result<StatusResponse, Status> {
        let fleet = async {
            let reign = self.reigns.current().ok()?;
            reign.leader.run(|txn| reign.fleet.status(txn)).await.ok()
        };
        // The transaction's ticket is what confirms that this node leads.
        let mut fleet = timeout(REPORT_WAIT, fleet).await.ok().flatten();
        let mut report = self.replica.status(fleet.is_some()).await?;
        if let Ok(reign) = self.reigns.current() {
            report.clients = reign.service.with_memory(|memory| memory.leases.len()) as u32;
            report.requests = reign.service.metrics.requests();
            report.client_warnings = reign.service.client_warnings();
            if let Some(fleet) = &mut fleet {
                (fleet.warnings).extend(reign.service.detour_warnings(&fleet.ds));
                (report.troubles).extend(reign.floating.as_ref().and_then(|it| it.trouble()));
            }
        }
        Ok(StatusResponse { fleet, ..report })
    }

    /// A call that may end the term cannot be answered at the service address, which goes with it.
    /// So its caller is sent to this server's own.
    fn require_own_address<T>(&self, request: &Request<T>) -> Result<(), Status> {
        let (reign, ends) = (self.reigns.current(), request.extensions());
        let local = ends.get::<TcpConnectInfo>().and_then(|it| it.local_addr);
        let service = reign
            .ok()
            .and_then(|it| Some(it.floating.as_ref()?.socket()));
        match (local, service) {
            (Some(local), Some(service)) if local.ip() == service.ip() => {
                Err(control::not_leader(Some(self.replica.address())))
            }
            _ => Ok(()),
        }
    }
}

#[async_trait::async_trait]
impl Admin for Service {
    async fn status(
        &self,
        request: Request<StatusRequest>,
    ) -> Result<Response<StatusResponse>, Status> {
        Ok(Response::new(match request.get_ref().local {
            true => self.own_report().await?,
            false => self.report().await?,
        }))
    }

    async fn transfer_leader(
        &self,
        request: Request<TransferLeaderRequest>,
    ) -> Result<Response<TransferLeaderResponse>, Status> {
        self.require_own_address(&request)?;
        let leader = self
            .replica
            .transfer(request.get_ref().to.as_deref())
            .await?;
        Ok(Response::new(TransferLeaderResponse { leader }))
    }

    async fn remove_mds(
        &self,
        request: Request<RemoveMdsRequest>,
    ) -> Result<Response<RemoveMdsResponse>, Status> {
        self.require_own_address(&request)?;
        let voters_left = self.replica.remove(&request.get_ref().address).await? as u32;
        Ok(Response::new(RemoveMdsResponse { voters_left }))
    }

    async fn upgrade(
        &self,
        _: Request<UpgradeRequest>,
    ) -> Result<Response<UpgradeResponse>, Status> {
        let reign = self.reigns.current()?;
        let fleet = reign.leader.run(|txn| reign.fleet.status(txn)).await?;
        Ok(Response::new(self.replica.upgrade(&fleet.ds).await?))
    }

    async fn claim(&self, _: Request<ClaimRequest>) -> Result<Response<ClaimResponse>, Status> {
        let reign = self.reigns.current()?;
        let claim = reign.floating.as_ref().map(|it| it.claim());
        Ok(Response::new(claim.unwrap_or_default()))
    }

    type BackupStream = BoxStream<'static, Result<BackupPiece, Status>>;

    async fn backup(
        &self,
        _: Request<BackupRequest>,
    ) -> Result<Response<Self::BackupStream>, Status> {
        let leader = self.reigns.current()?.leader.clone();
        leader.run(|_| ()).await?;
        // A large store takes longer to copy than a caller waits for a stream to open.
        let (env, replica) = (self.env.clone(), self.replica.clone());
        let pieces = async move {
            leader.audit().await?;
            let file = replica.snapshot().await?;
            let total_bytes = file.size()?;
            let piece = move |data| BackupPiece { data, total_bytes };
            let pieces = replica::pieces(env, file, total_bytes);
            Ok::<_, Status>(pieces.map(move |data| Ok(piece(data?))))
        };
        Ok(Response::new(
            futures_util::TryFutureExt::try_flatten_stream(pieces).boxed(),
        ))
    }
}
