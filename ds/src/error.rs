//! Why an operation did not succeed, and how each protocol says so.

use std::io;

use tonic::Code;
use weft_proto::nfs4;

pub(crate) type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Debug, thiserror::Error)]
pub(crate) enum Error {
    #[error("the data server is waiting for another server")]
    Again,
    #[error("the data server has no lease from the metadata leader")]
    NoLease,
    #[error("the data server is not the primary for that data")]
    NotPrimary,
    #[error("the data server's disk is full")]
    Full,
    /// Like `Full`, but found out before anything was changed.
    #[error("the data server's disk is full")]
    NoRoom,
    #[error("the file is too large for the data server's file system")]
    TooBig,
    #[error("a component is damaged or missing")]
    Damaged,
    #[error("a component has format {0}, newer than this program reads; upgrade weft")]
    Newer(u16),
    #[error("the data server's disk failed: {0}")]
    Disk(io::Error),
    #[error("bad request: {0}")]
    Invalid(&'static str),
    /// The metadata leader's answer to a client.
    #[error("{0}")]
    Refused(nfs4::Status),
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        use rustix::io::Errno;
        match (error.kind(), Errno::from_io_error(&error)) {
            (io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded, _) => Self::Full,
            (io::ErrorKind::FileTooLarge, _) => Self::TooBig,
            (_, Some(Errno::MFILE | Errno::NFILE)) => Self::Again,
            _ => Self::Disk(error),
        }
    }
}

impl From<Error> for tonic::Status {
    fn from(error: Error) -> Self {
        let code = match error {
            Error::Again | Error::NoLease | Error::NotPrimary => Code::Unavailable,
            Error::Full | Error::NoRoom => Code::ResourceExhausted,
            Error::TooBig => Code::OutOfRange,
            Error::Damaged | Error::Disk(_) => Code::DataLoss,
            Error::Newer(_) => Code::Unimplemented,
            Error::Invalid(_) | Error::Refused(_) => Code::InvalidArgument,
        };
        Self::new(code, error.to_string())
    }
}

impl From<tonic::Status> for Error {
    fn from(status: tonic::Status) -> Self {
        tracing::debug!("a call to another server failed: {}", status.message());
        match status.code() {
            Code::ResourceExhausted => Self::Full,
            Code::OutOfRange => Self::TooBig,
            Code::DataLoss => Self::Damaged,
            _ => Self::Again,
        }
    }
}

/// Each of these makes a client send the I/O to the metadata server, which has the last word.
/// `DELAY` would make Linux sleep for 15 s, and `IO` would make it shun the whole device for 120 s.
impl From<Error> for nfs4::Status {
    fn from(error: Error) -> Self {
        match error {
            Error::Again | Error::NoLease | Error::NotPrimary => Self::PnfsNoLayout,
            Error::Full | Error::NoRoom => Self::NoSpc,
            Error::TooBig => Self::FBig,
            Error::Damaged | Error::Disk(_) | Error::Newer(_) => Self::ServerFault,
            Error::Invalid(_) => Self::Inval,
            Error::Refused(status) => status,
        }
    }
}
