//! Types that many procedures share (RFC 1813, 2.5 and 2.6).

use bytes::Bytes;

use super::{Fh, FileType, SpecData};
use crate::xdr::{xdr_enum, xdr_struct, xdr_union};

xdr_enum! {
    enum Status {
        Ok = 0, Perm = 1, NoEnt = 2, Io = 5, NxIo = 6, Access = 13, Exist = 17, XDev = 18,
        NoDev = 19, NotDir = 20, IsDir = 21, Inval = 22, FBig = 27, NoSpc = 28, RoFs = 30,
        MLink = 31, NameTooLong = 63, NotEmpty = 66, DQuot = 69, Stale = 70, Remote = 71,
        BadHandle = 10001, NotSync = 10002, BadCookie = 10003, NotSupp = 10004, TooSmall = 10005,
        ServerFault = 10006, BadType = 10007, Jukebox = 10008,
    }
}

xdr_struct! {
    #[derive(Copy, Default, PartialOrd, Ord)]
    struct Time { seconds: u32, nanos: u32 }

    #[derive(Copy)]
    struct Attrs {
        kind: FileType,
        mode: u32,
        links: u32,
        uid: u32,
        gid: u32,
        size: u64,
        used: u64,
        device: SpecData,
        fsid: u64,
        file_id: u64,
        accessed: Time,
        modified: Time,
        changed: Time,
    }

    /// What a client compares with its cache, to learn whether a change was the only one.
    #[derive(Copy)]
    struct WccAttrs { size: u64, modified: Time, changed: Time }

    /// Weak cache consistency data: an object on both sides of one change.
    #[derive(Copy, Default)]
    struct Wcc { before: Option<WccAttrs>, after: Option<Attrs> }

    #[derive(Default)]
    struct NewAttrs {
        mode: Option<u32>,
        uid: Option<u32>,
        gid: Option<u32>,
        size: Option<u64>,
        accessed: NewTime,
        modified: NewTime,
    }

    /// A name in a directory.
    struct Place { directory: Fh, name: Bytes }
}

xdr_union! {
    #[derive(Copy, Default)]
    enum NewTime { #[default] Unchanged = 0, Server = 1, Client(Time) = 2 }
}

impl From<Attrs> for WccAttrs {
    fn from(attrs: Attrs) -> Self {
        Self {
            size: attrs.size,
            modified: attrs.modified,
            changed: attrs.changed,
        }
    }
}
