//! Calls to the programs that have no sessions, and a host that locks through one of them.

use std::{net::SocketAddr, rc::Rc};

use bytes::Bytes;
use weft_client::Link;
use weft_harness::{Program, Source};
use weft_proto::{
    nfs3::{Fh, nlm},
    nfs4::Status,
    rpc::{CallError, Credential, Procedure, Refusal},
    xdr::{Decoder, Xdr},
};

/// A user on a connection.
#[derive(Clone)]
pub struct Line {
    pub link: Rc<Link>,
    pub user: Credential,
}

impl Line {
    pub fn new(source: Source, server: SocketAddr, user: &Credential) -> Self {
        Self {
            link: Rc::new(source.link(server, 0)),
            user: user.clone(),
        }
    }

    pub fn as_user(&self, user: &Credential) -> Self {
        Self {
            link: self.link.clone(),
            user: user.clone(),
        }
    }

    /// A refusal by RPC comes as the nearest status of NFSv4.
    pub async fn call(&self, to: Program, number: u32, args: Bytes) -> Result<Decoder, Status> {
        let procedure = Procedure {
            program: to.0,
            version: to.1,
            number,
        };
        let connection = self.link.connection().await.unwrap();
        match connection.call(procedure, &self.user, args.into()).await {
            Err(CallError::Refused(Refusal::Auth(_))) => Err(Status::Access),
            Err(CallError::Refused(Refusal::ProcedureUnavailable)) => Err(Status::NotSupp),
            reply => Ok(Decoder::new(reply.unwrap())),
        }
    }

    /// Calls a procedure of NLM that has a status.
    pub async fn nlm(&self, procedure: nlm::Procedure, args: Bytes) -> Status {
        let reply = self.call(Program::NLM, procedure.into(), args).await;
        reply.map_or_else(|refusal| refusal, |mut it| in_v4_words(it.get().unwrap()))
    }
}

pub fn in_v4_words(result: nlm::Res) -> Status {
    match result.status {
        nlm::Status::Granted => Status::Ok,
        nlm::Status::Denied | nlm::Status::Blocked => Status::Denied,
        nlm::Status::ReadOnly => Status::RoFs,
        nlm::Status::Failed => Status::Access,
        other => panic!("NLM answered {other:?}"),
    }
}

/// The arguments with which one host locks all of one file.
#[derive(Clone)]
pub struct Locker(nlm::Lock);

impl Locker {
    pub fn new(host: impl Into<Bytes>, file: &Fh) -> Self {
        Self(nlm::Lock {
            party: nlm::Party {
                host: host.into(),
                file: file.0.clone(),
                owner: "owner".into(),
            },
            process: 1,
            offset: 0,
            length: 0,
        })
    }

    fn request(&self, exclusive: bool) -> nlm::CancelArgs {
        nlm::CancelArgs {
            cookie: Bytes::new(),
            block: true,
            exclusive,
            lock: self.0.clone(),
        }
    }

    /// After the host's first start, or after its second.
    pub fn lock(&self, exclusive: bool, has_restarted: bool) -> Bytes {
        let args = nlm::LockArgs {
            request: self.request(exclusive),
            reclaim: false,
            state: if has_restarted { 3 } else { 1 },
        };
        args.to_bytes()
    }

    pub fn cancel(&self) -> Bytes {
        self.request(true).to_bytes()
    }

    pub fn test(&self) -> Bytes {
        let args = nlm::TestArgs {
            cookie: Bytes::new(),
            exclusive: true,
            lock: self.0.clone(),
        };
        args.to_bytes()
    }

    pub fn unlock(&self) -> Bytes {
        let (cookie, lock) = (Bytes::new(), self.0.clone());
        nlm::UnlockArgs { cookie, lock }.to_bytes()
    }

    pub fn share(&self, access: u32, deny: u32) -> Bytes {
        let args = nlm::ShareArgs {
            cookie: Bytes::new(),
            party: self.0.party.clone(),
            deny,
            access,
            reclaim: false,
        };
        args.to_bytes()
    }

    /// For FREE_ALL and NOTIFY.
    pub fn restart(&self) -> Bytes {
        let host = self.0.party.host.clone();
        nlm::Restart { host, state: 3 }.to_bytes()
    }
}
