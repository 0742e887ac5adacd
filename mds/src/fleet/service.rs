//! The gRPC services that lead to the [`Fleet`].

use std::sync::Arc;

use futures_util::{StreamExt, stream::BoxStream};
use tokio::sync::{mpsc, oneshot};
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Request, Response, Status, service::Routes};
use weft_proto::{
    control::v1::{
        DrainReply, DrainRequest, Finding, FsckRequest, HeartbeatReply, HeartbeatRequest,
        LookupReply, LookupRequest, RebalanceReply, RebalanceRequest, RemoveDsRequest,
        catalog_server::{Catalog, CatalogServer},
        registry_server::{Registry, RegistryServer},
        storage_server::{Storage, StorageServer},
    },
    id::FileId,
};

use super::{Fleet, findings::Findings};
use crate::{data, server::Reigns};

const LOOKUP_FILES_MAX: usize = 1024;
/// How many findings wait for a slow reader.
const FINDINGS_QUEUED_MAX: usize = 256;

type Answer<T> = Result<Response<T>, Status>;
type FindingStream = BoxStream<'static, Result<Finding, Status>>;

pub(crate) fn add_services(routes: Routes, reigns: &Reigns) -> Routes {
    let service = Service(reigns.clone());
    routes
        .add_service(RegistryServer::new(service.clone()))
        .add_service(CatalogServer::new(service.clone()))
        .add_service(StorageServer::new(service))
}

#[derive(Clone)]
struct Service(Reigns);

impl Service {
    fn fleet(&self) -> Result<Arc<Fleet>, Status> {
        Ok(self.0.current()?.fleet.clone())
    }

    /// Streams what `work` finds. The stream ends well only if the work does.
    fn stream<F>(&self, work: impl FnOnce(Arc<Fleet>, Findings) -> F) -> Answer<FindingStream>
    where
        F: Future<Output = Result<(), Status>> + Send + 'static,
    {
        let (fleet, (findings, found)) = (self.fleet()?, mpsc::channel(FINDINGS_QUEUED_MAX));
        let (work, (ending, ended)) = (
            work(fleet.clone(), Findings(Some(findings))),
            oneshot::channel(),
        );
        fleet
            .env
            .spawn(async move { drop(ending.send(work.await)) });
        let end = futures_util::stream::once(ended).filter_map(async |result| {
            let cut_short = || Err(Status::aborted("the leader changed; run this again"));
            result.unwrap_or_else(|_| cut_short()).err().map(Err)
        });
        Ok(Response::new(ReceiverStream::new(found).chain(end).boxed()))
    }
}

#[tonic::async_trait]
impl Registry for Service {
    async fn heartbeat(&self, request: Request<HeartbeatRequest>) -> Answer<HeartbeatReply> {
        Ok(Response::new(
            self.fleet()?.heartbeat(request.into_inner()).await?,
        ))
    }
}

#[tonic::async_trait]
impl Catalog for Service {
    async fn lookup(&self, request: Request<LookupRequest>) -> Answer<LookupReply> {
        let (reign, files) = (self.0.current()?, request.into_inner().files);
        if files.len() > LOOKUP_FILES_MAX {
            return Err(Status::invalid_argument("too many files in one lookup"));
        }
        let facts = reign.leader.run(|txn| {
            let facts = files
                .iter()
                .filter_map(|&file| data::facts(txn, FileId(file)));
            facts.collect()
        });
        Ok(Response::new(LookupReply {
            files: facts.await?,
        }))
    }
}

#[tonic::async_trait]
impl Storage for Service {
    type RemoveDsStream = FindingStream;
    type FsckStream = FindingStream;

    async fn drain(&self, request: Request<DrainRequest>) -> Answer<DrainReply> {
        let ds = self.fleet()?.drain(request.into_inner()).await?.0;
        Ok(Response::new(DrainReply { ds }))
    }

    async fn remove_ds(&self, request: Request<RemoveDsRequest>) -> Answer<FindingStream> {
        self.stream(|fleet, findings| async move {
            fleet.remove_ds(request.into_inner(), &findings).await
        })
    }

    async fn rebalance(&self, request: Request<RebalanceRequest>) -> Answer<RebalanceReply> {
        self.fleet()?.rebalance(request.into_inner().cancel).await?;
        Ok(Response::new(RebalanceReply {}))
    }

    async fn fsck(&self, request: Request<FsckRequest>) -> Answer<FindingStream> {
        self.stream(
            |fleet, findings| async move { fleet.fsck(request.into_inner(), &findings).await },
        )
    }
}
