//! How a client behaves.

use std::time::Duration;

use bytes::Bytes;
use weft_proto::{
    nfs4::Verifier,
    rpc::{ClientTls, Credential},
};

#[derive(Clone, Debug)]
pub struct Options {
    /// 1 or 2.
    pub minor_version: u32,
    pub credential: Credential,
    /// With it, every connection is under TLS or is not made.
    pub tls: Option<ClientTls>,
    /// The client's name and boot verifier. By default they are drawn at random.
    pub owner: Option<(Bytes, Verifier)>,
    /// How many slots to ask for.
    pub slots: u32,
    /// Whether to use pNFS. Without layouts, all I/O goes through the metadata server.
    pub layouts: bool,
    /// Whether to offer a backchannel, and bind it again after a reconnect.
    pub backchannel: bool,
    /// Whether to keep the lease alive while idle.
    pub renew: bool,
    /// A connection that is silent this long is pinged, and after as long again is replaced.
    pub silence: Duration,
    /// How long one call may go on being resent and delayed.
    pub patience: Duration,
    /// How long a server that has never answered is dialled again, in case its address is moving.
    pub first_contact: Duration,
    /// A file keeps unstable writes until they are committed, and commits at this many bytes.
    pub uncommitted_bytes_max: u64,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            minor_version: 1,
            credential: Credential::sys(0, 0),
            tls: None,
            owner: None,
            slots: 64,
            layouts: true,
            backchannel: true,
            renew: true,
            silence: Duration::from_secs(5),
            patience: Duration::from_secs(120),
            first_contact: Duration::ZERO,
            uncommitted_bytes_max: 256 << 20,
        }
    }
}
