//! The network lock manager, version 4 (RFC 1813, appendix II), and its status monitor.

use bytes::Bytes;

use crate::xdr::{Max, xdr_enum, xdr_struct};

pub const PROGRAM: u32 = 100_021;
pub const VERSION: u32 = 4;

/// The longest name, handle or cookie.
const OBJECT_BYTES_MAX: usize = 1024;

xdr_enum! {
    /// A `Message` gets its result in a call of its own, to the matching `Result`.
    enum Procedure {
        Test = 1, Lock = 2, Cancel = 3, Unlock = 4, Granted = 5,
        TestMessage = 6, LockMessage = 7, CancelMessage = 8, UnlockMessage = 9, GrantedMessage = 10,
        TestResult = 11, LockResult = 12, CancelResult = 13, UnlockResult = 14, GrantedResult = 15,
        Share = 20, Unshare = 21, UnmonitoredLock = 22, FreeAll = 23,
    }

    enum Status {
        Granted = 0, Denied = 1, NoLocks = 2, Blocked = 3, GracePeriod = 4, Deadlock = 5,
        ReadOnly = 6, Stale = 7, TooBig = 8, Failed = 9,
    }
}

xdr_struct! {
    /// Who asks, and about which file.
    struct Party {
        host: Bytes as Max<OBJECT_BYTES_MAX>,
        file: Bytes as Max<OBJECT_BYTES_MAX>,
        owner: Bytes as Max<OBJECT_BYTES_MAX>,
    }

    /// A length of 0 means to the end of the file.
    struct Lock { party: Party, process: u32, offset: u64, length: u64 }

    /// For TEST and GRANTED.
    struct TestArgs { cookie: Bytes as Max<OBJECT_BYTES_MAX>, exclusive: bool, lock: Lock }
    struct CancelArgs {
        cookie: Bytes as Max<OBJECT_BYTES_MAX>,
        block: bool,
        exclusive: bool,
        lock: Lock,
    }
    /// `state` changes each time that the host starts.
    struct LockArgs { request: CancelArgs, reclaim: bool, state: u32 }
    struct UnlockArgs { cookie: Bytes as Max<OBJECT_BYTES_MAX>, lock: Lock }
    /// In `deny` and `access`, 1 is reading and 2 is writing.
    struct ShareArgs {
        cookie: Bytes as Max<OBJECT_BYTES_MAX>,
        party: Party,
        deny: u32,
        access: u32,
        reclaim: bool,
    }
    /// For FREE_ALL, and for the status monitor's NOTIFY.
    struct Restart { host: Bytes as Max<OBJECT_BYTES_MAX>, state: u32 }

    /// A [`Holder`] follows it if TEST is denied, and a sequence number for SHARE and UNSHARE.
    struct Res { cookie: Bytes, status: Status }
    struct Holder { exclusive: bool, process: u32, owner: Bytes, offset: u64, length: u64 }
}

/// The status monitor. Its other procedures are for a lock manager on its own host.
pub mod monitor {
    pub const PROGRAM: u32 = 100_024;
    pub const VERSION: u32 = 1;
    pub const STAT: u32 = 1;
    pub const NOTIFY: u32 = 6;
}
