//! Answering data servers: what a client may do to a file, and how long the file is.

use tonic::{Request, Response};
use weft_proto::{
    control::v1::{self, grants_server::Grants},
    id::{DsId, FileId},
    nfs4::{Stateid, Status},
    rpc::Security,
};

use super::{Caller, Step, Stop, rounds::Targets, state_of};
use crate::{
    data,
    error::Error,
    exports::Origin,
    fs::User,
    nfs4::status_of,
    server::Reigns,
    state::{ClientId, Holdings, Share, State, client},
};

/// The `Grants` gRPC service.
pub(crate) struct GrantsService(pub(crate) Reigns);

#[tonic::async_trait]
impl Grants for GrantsService {
    async fn grant(
        &self,
        request: Request<v1::GrantRequest>,
    ) -> tonic::Result<Response<v1::GrantReply>> {
        let service = &self.0.current()?.service;
        let (decision, ticket) = service.step(|step| step.grant(request.get_ref()))?;
        let reply = decision.unwrap_or_else(|status| v1::GrantReply {
            status: status.into(),
            ..Default::default()
        });
        Ok(Response::new(v1::GrantReply {
            stamp: Some(ticket.await?.into()),
            ..reply
        }))
    }

    async fn size(
        &self,
        request: Request<v1::SizeRequest>,
    ) -> tonic::Result<Response<v1::SizeReply>> {
        let service = &self.0.current()?.service;
        let file = FileId(request.get_ref().file);
        match service.refresh(file).await? {
            Ok(_) => {}
            Err(Error::Io) => {
                return Err(tonic::Status::data_loss(
                    "a component of the file is damaged",
                ));
            }
            Err(_) => {
                return Err(tonic::Status::aborted(
                    "a data server of the file does not answer",
                ));
            }
        }
        let (facts, ticket) = service.leader.transact(|txn| data::facts(txn, file))?;
        Ok(Response::new(v1::SizeReply {
            stamp: Some(ticket.await?.into()),
            facts,
        }))
    }
}

impl Step<'_, '_> {
    /// Applies the exports to a data server's client, as if it had come here. Which user it acts
    /// for was checked when it got its stateid.
    fn enter_for(&self, request: &v1::GrantRequest, file: FileId) -> Result<Caller, Error> {
        let host: std::net::IpAddr = request.client_address.parse().map_err(|_| Error::Access)?;
        let origin = Origin {
            host: host.to_canonical(),
            privileged_port: request.privileged_port,
            security: Security::from_bits(request.security).ok_or(Error::Access)?,
        };
        let mut caller = Caller::new(User::NOBODY, origin);
        self.enter(&mut caller, file)
            .map_err(Stop::without_waiting)?;
        if request.write {
            caller.require_writable()?;
        }
        Ok(caller)
    }

    /// The client that a data server's client says that it is. Anybody can guess a client's name,
    /// so one at another address must know its verifier too.
    fn claimant(&self, request: &v1::GrantRequest, caller: &Caller) -> Option<ClientId> {
        let client = client::confirmed(self.txn, &request.client_owner)?;
        let is_same = client.verifier == request.client_verifier
            || client.address.parse() == Ok(caller.entry.origin.host);
        is_same.then_some(client.id)
    }

    pub(crate) fn grant(&mut self, request: &v1::GrantRequest) -> Result<v1::GrantReply, Status> {
        let file = self.service.file_of(&request.handle)?;
        let caller = self.enter_for(request, file).map_err(status_of)?;
        let mut inode = self.inode(file).map_err(status_of)?;
        let client = self.claimant(request, &caller).ok_or(Status::BadStateid)?;
        let access = if request.stateid.is_empty() {
            Share::empty()
        } else {
            let other = request.stateid[..]
                .try_into()
                .map_err(|_| Status::BadStateid)?;
            let named = state_of(client, &Stateid { seqid: 0, other }).ok_or(Status::BadStateid)?;
            let state = State::of_file(self.txn, client, inode.id, named.id);
            state
                .and_then(|state| state.access(self.txn))
                .map_err(status_of)?
        };
        if request.write && !access.contains(Share::WRITE) {
            return Err(Status::OpenMode);
        }
        let holdings = Holdings::load(self.txn, inode.id);
        let layout = holdings.layout_of(client).filter(|(state, layout)| {
            !state.revoked && (!request.write || layout.writes() && inode.privilege_bits() == 0)
        });
        let content = &layout
            .and(inode.content.clone())
            .ok_or(Status::PnfsNoLayout)?;
        let mut primaries = Targets::of(self.txn, content, content.all()).servers;
        let (server, _) = primaries
            .remove(&DsId(request.ds))
            .ok_or(Status::PnfsNoLayout)?;
        let write_limit = match request
            .write
            .then(|| self.reserve_ahead(&caller, &mut inode, request.write_end))
        {
            None => None,
            // The write will go through the leader, which can take reservations back.
            Some(Err(Error::Delay)) => return Err(Status::PnfsNoLayout),
            Some(limit) => limit.map_err(status_of)?,
        };
        let topology = self.service.topology();
        self.expose(inode.id, content)
            .note_grant(server, request.write, topology);
        Ok(v1::GrantReply {
            facts: Some(content.facts(inode.id, inode.size)),
            write_only: access == Share::WRITE,
            write_limit,
            ..Default::default()
        })
    }
}
