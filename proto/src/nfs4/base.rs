//! Types that many operations share (RFC 5661, section 3.3).

use std::{
    net::{IpAddr, SocketAddr},
    time::{Duration, SystemTime},
};

use bytes::Bytes;

use super::Bitmap;
use crate::xdr::{Decoder, Encoder, Error, Form, Max, Xdr, xdr_enum, xdr_struct};

pub const FH_BYTES_MAX: usize = 128;
/// The longest owner, scope or server name.
pub const OPAQUE_BYTES_MAX: usize = 1024;

pub type Verifier = [u8; 8];
pub type SessionId = [u8; 16];
pub type DeviceId = [u8; 16];

/// A file handle, as opaque bytes.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Fh(pub Bytes);

impl std::ops::Deref for Fh {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.0
    }
}

impl Xdr for Fh {
    fn encode(&self, out: &mut Encoder) {
        out.opaque(self);
    }

    fn decode(input: &mut Decoder) -> Result<Self, Error> {
        Max::<FH_BYTES_MAX>::decode(input).map(Self)
    }
}

xdr_enum! {
    enum FileType {
        Regular = 1, Directory = 2, Block = 3, Character = 4, Symlink = 5, Socket = 6, Fifo = 7,
        AttrDirectory = 8, NamedAttr = 9,
    }
}

xdr_struct! {
    #[derive(Copy, Default, PartialOrd, Ord, Hash)]
    struct Stateid { seqid: u32, other: [u8; 12] }

    /// Time since 1970. Decoding does not check that `nanos` is under a billion.
    #[derive(Copy, Default, PartialOrd, Ord)]
    struct Time { seconds: i64, nanos: u32 }

    /// Attribute values, still encoded, in the order of their numbers.
    #[derive(Default)]
    struct Fattr { mask: Bitmap, values: Bytes }

    #[derive(Copy, Default)]
    struct ChangeInfo { atomic: bool, before: u64, after: u64 }

    #[derive(Copy, Default)]
    struct Fsid { major: u64, minor: u64 }

    /// A device's numbers.
    #[derive(Copy, Default)]
    struct SpecData { major: u32, minor: u32 }

    /// An open-owner or a lock-owner.
    #[derive(Default)]
    struct StateOwner { client: u64, owner: Bytes as Max<OPAQUE_BYTES_MAX> }

    /// A universal address (RFC 5665).
    #[derive(Default)]
    struct NetAddr { netid: Bytes, address: Bytes }
}

/// The special stateids (RFC 5661, section 8.2.3).
impl Stateid {
    pub const ANONYMOUS: Self = Self {
        seqid: 0,
        other: [0; 12],
    };
    pub const READ_BYPASS: Self = Self {
        seqid: u32::MAX,
        other: [0xff; 12],
    };
    pub const CURRENT: Self = Self {
        seqid: 1,
        other: [0; 12],
    };
    pub const INVALID: Self = Self {
        seqid: u32::MAX,
        other: [0; 12],
    };

    /// Whether `other` has a value that a server never gives out.
    pub fn is_special(&self) -> bool {
        self.other == [0; 12] || self.other == [0xff; 12]
    }

    /// The form that means "whatever the newest version is".
    pub fn latest(self) -> Self {
        Self { seqid: 0, ..self }
    }
}

impl From<SystemTime> for Time {
    /// A time before 1970 becomes 1970.
    fn from(time: SystemTime) -> Self {
        let since = time
            .duration_since(SystemTime::UNIX_EPOCH)
            .unwrap_or(Duration::ZERO);
        Self {
            seconds: since.as_secs() as i64,
            nanos: since.subsec_nanos(),
        }
    }
}

impl From<SocketAddr> for NetAddr {
    fn from(address: SocketAddr) -> Self {
        let ip = address.ip().to_canonical();
        let [high, low] = address.port().to_be_bytes();
        let netid = if ip.is_ipv4() { "tcp" } else { "tcp6" };
        Self {
            netid: netid.into(),
            address: format!("{ip}.{high}.{low}").into(),
        }
    }
}

impl NetAddr {
    /// The address, if it is a well-formed one for TCP.
    pub fn socket_addr(&self) -> Option<SocketAddr> {
        let mut parts = str::from_utf8(&self.address).ok()?.rsplitn(3, '.');
        let (low, high) = (parts.next()?.parse().ok()?, parts.next()?.parse().ok()?);
        let ip: IpAddr = parts.next()?.parse().ok()?;
        let port = u16::from_be_bytes([high, low]);
        self.netid
            .starts_with(b"tcp")
            .then_some(SocketAddr::new(ip, port))
    }
}
