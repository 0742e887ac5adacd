//! The RPC programs that share the NFS port, for one term.

use std::{ops::RangeInclusive, sync::Arc};

use bytes::Bytes;
use weft_proto::{
    nfs3::{
        self as v3, mount,
        nlm::{self, monitor},
    },
    nfs4 as v4,
    rpc::{self, AuthError, Call, Outcome, Refusal},
};

use super::dial::dial;
use crate::{
    nfs3, nfs4,
    nlm::{Dial, LockManager},
    service::Service,
};

pub(super) struct Programs {
    service: Arc<Service>,
    v4: nfs4::FrontEnd,
    mounts: nfs3::Mounts,
    locks: Arc<LockManager>,
}

impl Programs {
    pub(super) fn start(service: &Arc<Service>) -> Arc<Self> {
        let (env, leader) = (service.env.clone(), service.leader.clone());
        let dial: Dial =
            Box::new(move |from, to| Box::pin(dial(env.clone(), leader.clone(), from, to)));
        Arc::new(Self {
            locks: LockManager::start(service, dial),
            service: service.clone(),
            v4: nfs4::FrontEnd(service.clone()),
            mounts: nfs3::Mounts::default(),
        })
    }
}

impl rpc::Service for Programs {
    fn versions(&self, program: u32) -> Option<RangeInclusive<u32>> {
        match program {
            v4::PROGRAM => Some(v3::VERSION..=v4::VERSION),
            mount::PROGRAM => Some(mount::VERSION..=mount::VERSION),
            nlm::PROGRAM => Some(nlm::VERSION..=nlm::VERSION),
            monitor::PROGRAM => Some(monitor::VERSION..=monitor::VERSION),
            _ => None,
        }
    }

    fn reply_bytes(&self, procedure: rpc::Procedure, arguments: Bytes) -> usize {
        match (procedure.program, procedure.version) {
            (v4::PROGRAM, v4::VERSION) => v4::reply_bytes(arguments),
            (v3::PROGRAM, _) => match v3::Args::decode(procedure.number, arguments) {
                Ok(Some(v3::Args::Read(args))) => args.count as usize,
                Ok(Some(v3::Args::ReadDir(args))) => args.count as usize,
                Ok(Some(v3::Args::ReadDirPlus(args))) => args.max_count as usize,
                _ => 0,
            },
            _ => 0,
        }
    }

    async fn call(&self, call: Call) -> Outcome {
        match (call.procedure.program, call.procedure.version) {
            (v4::PROGRAM, v4::VERSION) => self.v4.call(call).await,
            // It has a status of its own for a stranger, which `mount` shows.
            (mount::PROGRAM, _) => Box::pin(self.mounts.serve(&self.service, call)).await,
            _ if !self.service.admits(call.connection.peer().ip()) => {
                Outcome::Refuse(Refusal::Auth(AuthError::TooWeak))
            }
            (nlm::PROGRAM, _) => Box::pin(self.locks.serve(call)).await,
            (monitor::PROGRAM, _) => Box::pin(self.locks.serve_monitor(call)).await,
            _ => nfs3::serve(&self.service, call).await,
        }
    }
}
