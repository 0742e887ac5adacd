//! The gRPC services that lead to the [`Fleet`](super::Fleet).

use tonic::{Request, Response, Status, service::Routes};
use weft_proto::control::v1::{
    HeartbeatReply, HeartbeatRequest, LookupReply, LookupRequest,
    catalog_server::{Catalog, CatalogServer},
    registry_server::{Registry, RegistryServer},
};

use weft_proto::id::FileId;

use crate::{data, server::Reigns};

const LOOKUP_FILES_MAX: usize = 1024;

pub(crate) fn add_services(routes: Routes, reigns: &Reigns) -> Routes {
    routes
        .add_service(RegistryServer::new(Service(reigns.clone())))
        .add_service(CatalogServer::new(Service(reigns.clone())))
}

struct Service(Reigns);

#[tonic::async_trait]
impl Registry for Service {
    async fn heartbeat(
        &self,
        request: Request<HeartbeatRequest>,
    ) -> Result<Response<HeartbeatReply>, Status> {
        let reign = self.0.current()?;
        let reply = reign.fleet.heartbeat(request.into_inner()).await?;
        Ok(Response::new(reply))
    }
}

#[tonic::async_trait]
impl Catalog for Service {
    async fn lookup(
        &self,
        request: Request<LookupRequest>,
    ) -> Result<Response<LookupReply>, Status> {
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
