//! What procedures give when they succeed (RFC 1813, 3.3). GETATTR gives [`Attrs`]; SETATTR,
//! REMOVE and RMDIR give a [`Wcc`].

use bytes::Bytes;

use super::{Attrs, Fh, Stable, Time, Verifier, Wcc};
use crate::xdr::{Linked, Payload, xdr_struct};

/// The bits of [`FsInfoRes::properties`].
pub mod property {
    pub const LINK: u32 = 0x1;
    pub const SYMLINK: u32 = 0x2;
    pub const HOMOGENEOUS: u32 = 0x8;
    pub const CAN_SET_TIME: u32 = 0x10;
}

xdr_struct! {
    struct LookupRes { file: Fh, attrs: Option<Attrs>, directory: Option<Attrs> }
    struct AccessRes { attrs: Option<Attrs>, access: u32 }
    struct ReadLinkRes { attrs: Option<Attrs>, target: Bytes }
    struct ReadRes { attrs: Option<Attrs>, count: u32, eof: bool, data: Bytes as Payload }
    struct WriteRes { wcc: Wcc, count: u32, committed: Stable, verifier: u64 }
    struct CommitRes { wcc: Wcc, verifier: u64 }
    /// For CREATE, MKDIR, SYMLINK and MKNOD.
    struct CreateRes { file: Option<Fh>, attrs: Option<Attrs>, directory: Wcc }
    struct RenameRes { from: Wcc, to: Wcc }
    struct LinkRes { attrs: Option<Attrs>, directory: Wcc }

    struct Entry { file_id: u64, name: Bytes, cookie: u64 }
    struct ReadDirRes {
        attrs: Option<Attrs>,
        verifier: Verifier,
        entries: Vec<Entry> as Linked,
        eof: bool,
    }
    struct EntryPlus { entry: Entry, attrs: Option<Attrs>, file: Option<Fh> }
    struct ReadDirPlusRes {
        attrs: Option<Attrs>,
        verifier: Verifier,
        entries: Vec<EntryPlus> as Linked,
        eof: bool,
    }

    #[derive(Copy)]
    struct Capacity { total: u64, free: u64, available: u64 }
    struct FsStatRes { attrs: Option<Attrs>, bytes: Capacity, files: Capacity, steady_seconds: u32 }

    #[derive(Copy)]
    struct IoSizes { most: u32, preferred: u32, multiple: u32 }
    struct FsInfoRes {
        attrs: Option<Attrs>,
        read: IoSizes,
        write: IoSizes,
        preferred_listing_bytes: u32,
        max_file_bytes: u64,
        time_step: Time,
        properties: u32,
    }

    struct PathConfRes {
        attrs: Option<Attrs>,
        max_links: u32,
        max_name_bytes: u32,
        no_truncation: bool,
        chown_restricted: bool,
        case_insensitive: bool,
        case_preserving: bool,
    }
}
