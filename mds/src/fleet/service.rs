//! The gRPC services that lead to the [`Fleet`](super::Fleet).

use tonic::{Request, Response, Status, service::Routes};
use weft_proto::control::v1::{
    HeartbeatReply, HeartbeatRequest,
    registry_server::{Registry, RegistryServer},
};

use crate::server::Reigns;

pub(crate) fn add_services(routes: Routes, reigns: &Reigns) -> Routes {
    routes.add_service(RegistryServer::new(Service(reigns.clone())))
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
