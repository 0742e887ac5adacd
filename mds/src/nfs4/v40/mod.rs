//! What NFSv4.0 does differently (RFC 7530). Every other operation is shared with NFSv4.1.
//!
//! It has no sessions. A request names its client only through a client id or a stateid, the
//! operations that change state are numbered per owner, and the rest are kept from running twice by
//! the cache of replies. It gets no delegations, so it is never called back.

mod clients;
mod owners;

use weft_proto::{
    nfs4::{ChannelAttrs, Failure, Op, OpCode, Res, Status},
    rpc::RECORD_BYTES_MAX,
    session::OPERATIONS_MAX,
};

pub(super) use self::owners::Turn;
use super::{
    compound::Compound,
    status::{Outcome, require},
};
use crate::service::Step;

/// What holds for every request, in place of a session's limits.
pub(super) const LIMITS: ChannelAttrs = ChannelAttrs {
    header_pad: 0,
    max_request: RECORD_BYTES_MAX,
    max_response: RECORD_BYTES_MAX,
    max_response_cached: RECORD_BYTES_MAX,
    max_operations: OPERATIONS_MAX,
    max_requests: 0,
    rdma_ird: None,
};

/// The NFSv4.0 word for a status that it lacks, or does not allow for this operation.
fn status(code: OpCode, status: Status) -> Status {
    match (code, status) {
        (OpCode::Open, Status::WrongType) => Status::Symlink,
        (OpCode::Open | OpCode::Lookup | OpCode::LookupP, Status::Symlink) => status,
        (_, Status::WrongType | Status::Symlink) => Status::Inval,
        (OpCode::RestoreFh, Status::NoFileHandle) => Status::RestoreFh,
        (_, Status::RepTooBig | Status::RepTooBigToCache) => Status::Resource,
        _ => status,
    }
}

impl Compound {
    pub(super) fn is_v40(&self) -> bool {
        self.request.minor_version == 0
    }

    /// Puts an operation's end in NFSv4.0's terms, and records it if it was numbered.
    pub(super) fn end_v40(
        &mut self,
        step: &mut Step<'_, '_>,
        code: OpCode,
        ended: &mut Result<Res, Failure>,
    ) {
        if let Err(failure) = ended {
            failure.status = status(code, failure.status);
        }
        self.end_turns(step, code, ended);
    }

    pub(super) fn dispatch_v40(&mut self, step: &mut Step<'_, '_>, op: &Op) -> Outcome {
        require(self.reply.count() < LIMITS.max_operations, Status::Resource)?;
        self.identify(step, op)?;
        if let Some(earlier) = self.take_turn(step, op)? {
            return Ok(earlier);
        }
        match op {
            Op::SetClientId(args) => self.set_client_id(step, args),
            Op::SetClientIdConfirm(args) => self.set_client_id_confirm(step, args),
            // Naming the client has renewed its lease.
            Op::Renew(_) => Ok(Res::Renew.into()),
            Op::OpenConfirm(args) => {
                self.enter(step, op)?;
                self.open_confirm(step, &args.stateid)
            }
            Op::ReleaseLockOwner(owner) => self.release_lock_owner(step, &owner.owner),
            _ => self.dispatch(step, op),
        }
    }
}
