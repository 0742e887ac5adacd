//! The NFSv4 front end: it turns operations into calls on the service, and back.
//!
//! `compound` runs a request, and `dispatch` says which file has each operation.

mod attributes;
mod compound;
mod dispatch;
mod get_attributes;
mod io;
mod layout;
mod lock;
mod names;
mod open;
mod owner_names;
mod read_dir;
mod security;
mod sequence;
mod session;
mod set_attributes;
mod status;
mod v40;
mod xattr;

use std::{ops::RangeInclusive, sync::Arc};

pub(crate) use attributes::file_type;
pub(crate) use status::status_of;
use weft_proto::{
    nfs4,
    rpc::{self, AuthError, Call, Outcome, Refusal},
};

use crate::service::Service;

/// The RPC service of one leadership term.
pub(crate) struct FrontEnd(pub(crate) Arc<Service>);

impl rpc::Service for FrontEnd {
    fn versions(&self, program: u32) -> Option<RangeInclusive<u32>> {
        (program == nfs4::PROGRAM).then_some(nfs4::VERSION..=nfs4::VERSION)
    }

    async fn call(&self, call: Call) -> Outcome {
        if !self.0.admits(call.connection.peer().ip()) {
            return Outcome::Refuse(Refusal::Auth(AuthError::TooWeak));
        }
        if call.procedure.number != nfs4::COMPOUND {
            return Outcome::Refuse(Refusal::ProcedureUnavailable);
        }
        compound::serve(&self.0, call).await
    }
}
