//! Why a replica cannot start, or has stopped.

use std::io;

const REBUILD: &str = "if a majority of the metadata servers runs, empty the directory and start \
                       this one with --join; otherwise see `weft restore --help`";

#[derive(Debug, thiserror::Error)]
pub(crate) enum Fault {
    #[error("{0}; {REBUILD}")]
    Damaged(io::Error),
    #[error("{0}; upgrade weft")]
    Newer(io::Error),
    #[error("the disk failed: {0}; free some space or repair it, then start the server again")]
    Disk(io::Error),
    #[error(
        "the directory belongs to cluster {ours:016x}, but {peer} is in cluster {theirs:016x}; \
         correct --dir, --peers or --join, or empty the directory to join that cluster"
    )]
    OtherCluster {
        ours: u64,
        theirs: u64,
        peer: String,
    },
    #[error(
        "the cluster was restored without this server, as {0} reports; \
         empty the directory and start it with --join"
    )]
    Superseded(String),
    #[error(
        "this server was removed from the cluster; \
         to add it again, empty the directory and start it with --join"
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
        match error.kind() {
            io::ErrorKind::InvalidData => Self::Damaged(error),
            io::ErrorKind::Unsupported if error.raw_os_error().is_none() => Self::Newer(error),
            _ => Self::Disk(error),
        }
    }
}
