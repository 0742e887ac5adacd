//! Operations on a file's content, from READ and WRITE to those of RFC 7862.

use bytes::Bytes;

use super::{Bitmap, NetAddr, Stateid, Status, Time, Verifier};
use crate::xdr::{Payload, xdr_enum, xdr_struct, xdr_union};

/// What SEEK looks for.
pub mod seek {
    pub const DATA: u32 = 0;
    pub const HOLE: u32 = 1;
}

xdr_enum! {
    enum Stable { Unstable = 0, DataSync = 1, FileSync = 2 }
}

xdr_union! {
    /// A stretch of a READ_PLUS result.
    enum Content { Data(Extent) = 0, Hole { offset: u64, length: u64 } = 1 }
    enum NetLocation { Name(Bytes) = 1, Url(Bytes) = 2, Address(NetAddr) = 3 }
}

xdr_struct! {
    #[derive(Copy)]
    struct ReadArgs { stateid: Stateid, offset: u64, count: u32 }
    struct ReadRes { eof: bool, data: Bytes as Payload }
    struct ReadPlusRes { eof: bool, contents: Vec<Content> }
    struct Extent { offset: u64, data: Bytes as Payload }
    struct WriteArgs { stateid: Stateid, offset: u64, stable: Stable, data: Bytes as Payload }
    #[derive(Copy)]
    struct WriteRes { count: u32, committed: Stable, verifier: Verifier }
    #[derive(Copy)]
    struct CommitArgs { offset: u64, count: u32 }

    /// The arguments of ALLOCATE and DEALLOCATE.
    #[derive(Copy)]
    struct RangeArgs { stateid: Stateid, offset: u64, length: u64 }
    #[derive(Copy)]
    struct SeekArgs { stateid: Stateid, offset: u64, what: u32 }
    #[derive(Copy)]
    struct SeekRes { eof: bool, offset: u64 }
    struct IoAdviseArgs { stateid: Stateid, offset: u64, count: u64, hints: Bitmap }

    /// A range of the saved file and a place in the current one. It is all that CLONE takes.
    #[derive(Copy)]
    struct CopyRange {
        source: Stateid,
        destination: Stateid,
        source_offset: u64,
        destination_offset: u64,
        /// 0 means "to the end".
        count: u64,
    }
    struct CopyArgs {
        range: CopyRange,
        requirements: CopyRequirements,
        source_servers: Vec<NetLocation>,
    }
    #[derive(Copy, Default)]
    struct CopyRequirements { consecutive: bool, synchronous: bool }
    struct CopyRes { response: WriteResponse, requirements: CopyRequirements }
    struct WriteResponse {
        /// Present if the work goes on in the background.
        callback: Option<Stateid>,
        count: u64,
        committed: Stable,
        verifier: Verifier,
    }
    struct CopyNotifyArgs { stateid: Stateid, destination: NetLocation }
    struct CopyNotifyRes { lease: Time, stateid: Stateid, source_servers: Vec<NetLocation> }
    struct OffloadStatusRes { count: u64, complete: Option<Status> }

    struct WriteSameArgs {
        stateid: Stateid,
        stable: Stable,
        offset: u64,
        block_size: u64,
        block_count: u64,
        block_number_offset: u64,
        first_block_number: u32,
        pattern_offset: u64,
        pattern: Bytes,
    }
}
