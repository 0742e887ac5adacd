//! Why a replica cannot start, or has stopped.

use std::io;

const REBUILD: &str = "no leader confirms a majority of the metadata servers without this one, so \
                       its files are as they were; start the others and then this one, or if they \
                       are lost see `weft restore --help`";

#[derive(Debug, thiserror::Error)]
pub(crate) enum Fault {
    #[error("{0}; {REBUILD}")]
    Damaged(io::Error),
    #[error(
        "{0}; its disk has been damaged again and again, so replace that, and start this server \
         with --join"
    )]
    Failing(io::Error),
    #[error(
        "the metadata is older than what the data servers have seen, so the directory was put back \
         or has lost its last changes; start the server on its newest directory, or stop every \
         metadata server and run `weft restore --survivor` on the one with the newest: one that \
         was away may have what this one lacks, so do not start it first"
    )]
    PutBack,
    #[error(
        "the directory is a copy of that of the metadata server at {0}, which runs; \
         to add a server, start it with --join on a --dir of its own"
    )]
    Twin(String),
    #[error("{0}; upgrade weft")]
    Newer(io::Error),
    #[error("the disk failed: {0}; free some space or repair it, then start the server again")]
    Disk(io::Error),
    #[error(
        "the directory belongs to cluster {ours:016x}, but {peer} is in cluster {theirs:016x}, and \
         clusters cannot merge; correct --dir, --peers or --join. If each server was first started \
         alone, keep the one that has your files running, and on each other machine move the \
         servers' directories aside and start them again"
    )]
    OtherCluster {
        ours: u64,
        theirs: u64,
        peer: String,
    },
    #[error(
        "the cluster was restored without this server, as {0} reports; move the directory aside, \
         since it may have changes that the restore lacks, and start the server with --peers or --join"
    )]
    Superseded(String),
    #[error(
        "this server was removed from the cluster; \
         to add it again, move the directory aside and start it with --join"
    )]
    Removed,
    #[error(
        "--peers must name this server, and each other one once; or use --join to add it to a running cluster"
    )]
    BadPeers,
    #[error("{0}")]
    Refused(String),
}

impl From<io::Error> for Fault {
    fn from(error: io::Error) -> Self {
        let error = match error.downcast::<Self>() {
            Ok(fault) => return fault,
            Err(error) => error,
        };
        match error.kind() {
            io::ErrorKind::InvalidData => Self::Damaged(error),
            io::ErrorKind::Unsupported if error.raw_os_error().is_none() => Self::Newer(error),
            _ => Self::Disk(error),
        }
    }
}
