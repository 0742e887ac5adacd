//! Why a call failed.

use weft_proto::{nfs4::Status, rpc::Refusal, xdr};

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("{0}{advice}", advice = advice(.0))]
    Status(Status),
    /// If the call was sent at all, it may or may not have run.
    #[error(
        "cannot reach {address}: {cause}; check that the server runs and that this is its NFS port"
    )]
    Unreachable { address: String, cause: String },
    #[error("no TLS with {address}: {cause}")]
    Tls { address: String, cause: String },
    #[error(
        "{0} closes every connection; check that this is an NFS port and that --allow admits this host"
    )]
    TurnedAway(String),
    #[error(
        "{0} is a data server, which has no names; give a metadata server, whose NFS port is 2049 by default"
    )]
    DataServer(String),
    #[error("the server lost its session, so the operation may or may not have run")]
    Uncertain,
    #[error("the server refused the call: {0}{remedy}", remedy = remedy(.0))]
    Refused(Refusal),
    #[error("the server broke the protocol: {0}")]
    Protocol(String),
    #[error("too many levels of symbolic links")]
    SymlinkLoop,
}

fn advice(status: &Status) -> &'static str {
    match status {
        Status::Delay => "; check with `weft status` that its data servers are up",
        Status::WrongSec => "; `weft export ls` shows what it needs, and --tls-ca turns on TLS",
        _ => "",
    }
}

fn remedy(refusal: &Refusal) -> &'static str {
    match refusal {
        Refusal::Auth(_) => "; check that --allow on the server admits this host",
        _ => "",
    }
}

impl Error {
    /// The server's answer, if it gave one.
    pub fn status(&self) -> Option<Status> {
        match self {
            Self::Status(status) => Some(*status),
            _ => None,
        }
    }
}

impl From<Status> for Error {
    fn from(status: Status) -> Self {
        Self::Status(status)
    }
}

impl From<xdr::Error> for Error {
    fn from(error: xdr::Error) -> Self {
        Self::Protocol(error.to_string())
    }
}
