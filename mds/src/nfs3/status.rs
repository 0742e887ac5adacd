//! How procedures end, and the one place where errors become NFSv3 statuses.

use weft_proto::{
    nfs3::Status,
    nfs4,
    xdr::{Encoder, Xdr},
};

use super::io::Worked;
use crate::{
    error::Error,
    service::{Job, Need, Service, Stop},
};

pub(super) type Writer = Box<dyn FnOnce(&Service) -> Encoder + Send>;

pub(super) enum Answer {
    /// The whole reply.
    Ready(Encoder),
    /// A long reply, which is written once the step has let other requests go on.
    Long(Writer),
    /// The result is to come from data servers.
    Later(Job<Worked>),
}

pub(super) enum Halt {
    Failed(Status),
    Blocked(Need),
}

pub(super) type Outcome<T = Answer> = Result<T, Halt>;

pub(super) fn succeed(result: &impl Xdr) -> Outcome {
    Ok(Answer::Ready(success(result)))
}

pub(super) fn success(result: &impl Xdr) -> Encoder {
    let mut reply = Encoder::new();
    reply.put(&Status::Ok).put(result);
    reply
}

/// Fails with `status` unless the condition holds.
pub(super) fn require(condition: bool, status: Status) -> Outcome<()> {
    condition.then_some(()).ok_or(Halt::Failed(status))
}

impl From<Status> for Halt {
    fn from(status: Status) -> Self {
        Self::Failed(status)
    }
}

impl From<Error> for Halt {
    fn from(error: Error) -> Self {
        status_of(error).into()
    }
}

impl From<Stop> for Halt {
    fn from(stop: Stop) -> Self {
        match stop {
            Stop::Failed(error) => error.into(),
            Stop::Blocked(need) => Self::Blocked(need),
        }
    }
}

pub(super) fn status_of(error: Error) -> Status {
    older(crate::nfs4::status_of(error))
}

/// NFSv4 kept the number of every status that it took over.
pub(super) fn older(status: nfs4::Status) -> Status {
    use nfs4::Status::{BadName, FileOpen, Locked, ShareDenied, WrongSec};
    match status {
        BadName | FileOpen | Locked | ShareDenied | WrongSec => Status::Access,
        _ => Status::from_code(status.into()).unwrap_or(Status::Inval),
    }
}
