//! Answering data servers: what a client may do to a file, and how long the file is.

use bytes::Bytes;
use tonic::{Request, Response};
use weft_proto::{
    control::v1::{self, grants_server::Grants},
    id::{DsId, FileId},
    nfs4::{Stateid, Status},
    rpc::{Flavor, Security},
};

use super::{Caller, Step, rounds::Targets, state_of};
use crate::{
    data,
    error::Error,
    exports::Origin,
    fleet,
    fs::{Inode, MAX_FILE_BYTES, User},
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
        let request = request.get_ref();
        let mut caller = caller_of(request).ok_or_else(|| {
            tonic::Status::invalid_argument("the client's address or security is malformed")
        })?;
        service.look_up_groups(&mut caller).await;
        let (decision, ticket) = service.step(|step| step.grant(request, caller))?;
        let reply = decision.unwrap_or_else(|status| v1::GrantReply {
            status: status.into(),
            ..Default::default()
        });
        Ok(Response::new(v1::GrantReply {
            stamp: Some(ticket.await?.into()),
            clock: service.env.wall_nanoseconds(),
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

/// Linux is one client for NFSv4.1 and another for 4.2, but has one session with a data server for
/// both, under the name of whichever came first. This gives the other's name.
fn other_minor_version(owner: &[u8]) -> Option<Bytes> {
    const PREFIXES: [&[u8]; 2] = [b"Linux NFSv4.1 ", b"Linux NFSv4.2 "];
    let swap =
        |index: usize| Some([PREFIXES[1 - index], owner.strip_prefix(PREFIXES[index])?].concat());
    swap(0).or_else(|| swap(1)).map(Bytes::from)
}

/// A data server's client, as if it had come here.
fn caller_of(request: &v1::GrantRequest) -> Option<Caller> {
    let origin = Origin {
        host: request
            .client_address
            .parse::<std::net::IpAddr>()
            .ok()?
            .to_canonical(),
        privileged_port: request.privileged_port,
        security: Security::from_bits(request.security)?,
    };
    let user = match origin.security.flavor {
        Flavor::None => User::NOBODY,
        _ => User {
            uid: request.uid,
            gid: request.gid,
            groups: request.groups.clone(),
        },
    };
    Some(Caller::new(user, origin))
}

impl Step<'_, '_> {
    /// The client that a data server's client says that it is. Anybody can guess a client's name,
    /// so one at another address, or without the privilege that the client had, must know its
    /// verifier too.
    fn claimant(
        &self,
        request: &v1::GrantRequest,
        caller: &Caller,
        file: FileId,
    ) -> Option<ClientId> {
        let named = |owner: &Bytes| {
            let client = client::confirmed(self.txn, owner)?;
            let is_same = client.verifier == request.client_verifier
                || client.address.parse() == Ok(caller.entry.origin.host)
                    && client.privileged_port <= request.privileged_port;
            is_same.then_some(client.id)
        };
        let is_meant = |client: &ClientId| match request.stateid[..].try_into() {
            Ok(other) => state_of(*client, &Stateid { seqid: 0, other }).is_some(),
            Err(_) => Holdings::load(self.txn, file).layout_of(*client).is_some(),
        };
        let own = named(&request.client_owner);
        let other = || named(&other_minor_version(&request.client_owner)?).filter(is_meant);
        own.filter(is_meant).or_else(other).or(own)
    }

    /// What a state lets the caller do, which for a WRITE must include that.
    fn granted_access(
        &self,
        state: &State,
        caller: &Caller,
        inode: &Inode,
        io: Share,
    ) -> Result<Share, Error> {
        let mut access = state.access(self.txn)?;
        if io == Share::WRITE && !access.contains(io) {
            return Err(Error::OpenMode);
        }
        self.require_user_of(state, caller, inode, io)?;
        // A grant for writing serves reads too, unless it says otherwise.
        if self
            .require_user_of(state, caller, inode, Share::READ)
            .is_err()
        {
            access.remove(Share::READ);
        }
        Ok(access)
    }

    fn grant(
        &mut self,
        request: &v1::GrantRequest,
        mut caller: Caller,
    ) -> Result<v1::GrantReply, Status> {
        let file = self.service.file_of(&request.handle)?;
        (self.enter(&mut caller, file)).map_err(|stop| status_of(stop.without_waiting()))?;
        if request.write {
            caller.require_writable().map_err(status_of)?;
        }
        let mut inode = self.inode(file).map_err(status_of)?;
        let client = self
            .claimant(request, &caller, file)
            .ok_or(Status::BadStateid)?;
        self.note_contact(client, DsId(request.ds));
        caller.client = Some(client);
        let state = if request.stateid.is_empty() {
            None
        } else {
            let other = request.stateid[..]
                .try_into()
                .map_err(|_| Status::BadStateid)?;
            let named = state_of(client, &Stateid { seqid: 0, other }).ok_or(Status::BadStateid)?;
            Some(State::of_file(self.txn, client, inode.id, named.id).map_err(status_of)?)
        };
        let io = if request.write {
            Share::WRITE
        } else {
            Share::READ
        };
        let access = match &state {
            Some(state) => self
                .granted_access(state, &caller, &inode, io)
                .map_err(status_of)?,
            None if request.write => return Err(Status::OpenMode),
            None => Share::empty(),
        };
        if request.write_end > MAX_FILE_BYTES {
            return Err(Status::FBig);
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
            Some(limit) => Some(limit.map_err(status_of)?.unwrap_or(MAX_FILE_BYTES)),
        };
        // Any grant permits a COMMIT, after which a component must be recorded as durable.
        let commits = layout.is_some_and(|(_, it)| it.writes()) && content.has_unrecorded();
        if state.is_some() && !request.write && access.contains(Share::READ) {
            self.note_read(&inode);
        }
        let verifier = fleet::write_verifier(self.txn);
        self.expose(inode.id, content)
            .note_grant(server, request.write || commits, verifier);
        Ok(v1::GrantReply {
            facts: Some(content.facts(inode.id, inode.size)),
            write_only: access == Share::WRITE,
            write_limit,
            ..Default::default()
        })
    }
}
