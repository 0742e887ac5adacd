//! How operations end, and the one place where errors become NFSv4 statuses.

use weft_proto::nfs4::{Failure, Res, Status};

use crate::{
    error::Error,
    service::{Job, Need, Stop},
};

/// How an operation ends if it does not fail or block.
#[expect(
    clippy::large_enum_variant,
    reason = "it is returned once and never stored"
)]
pub(super) enum Answer {
    Ready(Res),
    /// The operation has put its result in the reply itself.
    Written,
    /// A failure whose writes stand.
    Refused(Failure),
    /// The result is to come from data servers.
    Later(Job<Result<Res, Status>>),
}

pub(super) enum Halt {
    Failed(Failure),
    Blocked(Need),
}

pub(super) type Outcome<T = Answer> = Result<T, Halt>;

impl From<Res> for Answer {
    fn from(result: Res) -> Self {
        Self::Ready(result)
    }
}

impl From<Status> for Halt {
    fn from(status: Status) -> Self {
        Self::Failed(status.into())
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

impl Halt {
    /// For the operations whose own list of errors has another word for the same thing.
    pub(super) fn renamed(self, from: &[Status], to: Status) -> Self {
        match self {
            Self::Failed(failure) if from.contains(&failure.status) => to.into(),
            other => other,
        }
    }
}

/// Fails with `status` unless the condition holds.
pub(super) fn require(condition: bool, status: Status) -> Outcome<()> {
    if condition {
        Ok(())
    } else {
        Err(status.into())
    }
}

pub(crate) fn status_of(error: Error) -> Status {
    match error {
        Error::NotOwner => Status::Perm,
        Error::Access => Status::Access,
        Error::NotFound => Status::NoEnt,
        Error::Exists => Status::Exist,
        Error::Stale => Status::Stale,
        Error::NotDirectory => Status::NotDir,
        Error::IsDirectory => Status::IsDir,
        Error::IsSymlink => Status::Symlink,
        Error::WrongType => Status::WrongType,
        Error::NotEmpty => Status::NotEmpty,
        Error::Invalid => Status::Inval,
        Error::BadName => Status::BadName,
        Error::NameTooLong => Status::NameTooLong,
        Error::TooManyLinks => Status::MLink,
        Error::CrossDevice => Status::XDev,
        Error::TooBig => Status::FBig,
        Error::NoSpace | Error::TooMuchState => Status::NoSpc,
        Error::Quota => Status::DQuot,
        Error::ReadOnly => Status::RoFs,
        Error::WrongSecurity => Status::WrongSec,
        Error::Io => Status::Io,
        Error::Delay => Status::Delay,
        Error::AttributeUnsupported => Status::AttrNotSupp,
        Error::NoXattr => Status::NoXattr,
        Error::XattrTooBig => Status::Xattr2Big,
        Error::StaleClient => Status::StaleClientId,
        Error::ClientInUse => Status::ClidInUse,
        Error::ClientBusy => Status::ClientIdBusy,
        Error::OtherIncarnation => Status::NotSame,
        Error::BadState => Status::BadStateid,
        Error::OldState => Status::OldStateid,
        Error::DelegationRevoked => Status::DelegRevoked,
        Error::OpenMode => Status::OpenMode,
        Error::ShareDenied => Status::ShareDenied,
        Error::Locked => Status::Locked,
        Error::FileOpen => Status::FileOpen,
        Error::LocksHeld => Status::LocksHeld,
    }
}
