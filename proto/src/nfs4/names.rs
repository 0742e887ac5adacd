//! Operations on the namespace, attributes and extended attributes.

use bytes::Bytes;

use super::{Bitmap, ChangeInfo, Fattr, FileType, SpecData, Stateid, Time, Verifier};
use crate::{
    rpc::{Flavor, KRB5_OID, flavor},
    xdr::{Decoder, Encoder, Error, Linked, Xdr, xdr_enum, xdr_struct, xdr_union},
};

/// The bits of ACCESS.
pub mod access {
    pub const READ: u32 = 0x1;
    pub const LOOKUP: u32 = 0x2;
    pub const MODIFY: u32 = 0x4;
    pub const EXTEND: u32 = 0x8;
    pub const DELETE: u32 = 0x10;
    pub const EXECUTE: u32 = 0x20;
    pub const XATTR_READ: u32 = 0x40;
    pub const XATTR_WRITE: u32 = 0x80;
    pub const XATTR_LIST: u32 = 0x100;
}

/// The arguments of SECINFO_NO_NAME.
pub mod secinfo_style {
    pub const CURRENT_FH: u32 = 0;
    pub const PARENT: u32 = 1;
}

xdr_struct! {
    struct AccessRes { supported: u32, access: u32 }
    struct CreateArgs { kind: CreateKind, name: Bytes, attrs: Fattr }
    struct CreateRes { change: ChangeInfo, attrs_set: Bitmap }
    struct RenameArgs { from: Bytes, to: Bytes }
    struct RenameRes { source: ChangeInfo, target: ChangeInfo }
    struct SetAttrArgs { stateid: Stateid, attrs: Fattr }

    struct ReadDirArgs {
        cookie: u64,
        verifier: Verifier,
        dir_count: u32,
        max_count: u32,
        attrs: Bitmap,
    }
    struct ReadDirRes { verifier: Verifier, entries: Vec<DirEntry> as Linked, eof: bool }
    struct DirEntry { cookie: u64, name: Bytes, attrs: Fattr }

    struct GetDirDelegationArgs {
        signal_available: bool,
        notifications: Bitmap,
        child_attr_delay: Time,
        dir_attr_delay: Time,
        child_attrs: Bitmap,
        dir_attrs: Bitmap,
    }
    struct DirDelegation {
        verifier: Verifier,
        stateid: Stateid,
        notifications: Bitmap,
        child_attrs: Bitmap,
        dir_attrs: Bitmap,
    }

    struct GssMechanism { oid: Bytes, qop: u32, service: u32 }

    struct SetXattrArgs { mode: SetXattrMode, name: Bytes, value: Bytes }
    struct ListXattrsArgs { cookie: u64, max_count: u32 }
    struct ListXattrsRes { cookie: u64, names: Vec<Bytes>, eof: bool }
}

xdr_enum! {
    enum SetXattrMode { Either = 0, Create = 1, Replace = 2 }
}

xdr_union! {
    enum GetDirDelegationRes { Granted(DirDelegation) = 0, Unavailable { will_signal: bool } = 1 }
}

/// What CREATE makes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum CreateKind {
    Directory,
    Block(SpecData),
    Character(SpecData),
    Symlink(Bytes),
    Socket,
    Fifo,
    /// Any other type, a regular file included, which gets `BADTYPE`.
    Other(u32),
}

impl Xdr for CreateKind {
    fn encode(&self, out: &mut Encoder) {
        match self {
            Self::Directory => out.put(&FileType::Directory),
            Self::Block(device) => out.put(&FileType::Block).put(device),
            Self::Character(device) => out.put(&FileType::Character).put(device),
            Self::Symlink(target) => out.put(&FileType::Symlink).put(target),
            Self::Socket => out.put(&FileType::Socket),
            Self::Fifo => out.put(&FileType::Fifo),
            Self::Other(code) => out.put(code),
        };
    }

    fn decode(input: &mut Decoder) -> Result<Self, Error> {
        let code = input.get()?;
        Ok(match FileType::from_code(code) {
            Some(FileType::Directory) => Self::Directory,
            Some(FileType::Block) => Self::Block(input.get()?),
            Some(FileType::Character) => Self::Character(input.get()?),
            Some(FileType::Symlink) => Self::Symlink(input.get()?),
            Some(FileType::Socket) => Self::Socket,
            Some(FileType::Fifo) => Self::Fifo,
            _ => Self::Other(code),
        })
    }
}

/// A way to authenticate that a server accepts.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum SecInfo {
    /// One of [`flavor`], but not GSS.
    Flavor(u32),
    Gss(GssMechanism),
}

impl From<Flavor> for SecInfo {
    fn from(flavor: Flavor) -> Self {
        match flavor.gss_service() {
            None => Self::Flavor(flavor.pseudo_flavor()),
            Some(service) => Self::Gss(GssMechanism {
                oid: Bytes::from_static(KRB5_OID),
                qop: 0,
                service,
            }),
        }
    }
}

impl Xdr for SecInfo {
    fn encode(&self, out: &mut Encoder) {
        match self {
            Self::Flavor(flavor) => out.put(flavor),
            Self::Gss(mechanism) => out.put(&flavor::GSS).put(mechanism),
        };
    }

    fn decode(input: &mut Decoder) -> Result<Self, Error> {
        Ok(match input.get()? {
            flavor::GSS => Self::Gss(input.get()?),
            other => Self::Flavor(other),
        })
    }
}
