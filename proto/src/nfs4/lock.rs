//! Byte-range locks (RFC 5661, sections 18.10 to 18.12). A length of `u64::MAX` means "to the end".

use super::{StateOwner, Stateid};
use crate::xdr::{xdr_enum, xdr_struct, xdr_union};

xdr_enum! {
    #[derive(Default)]
    enum LockType { #[default] Read = 1, Write = 2, ReadWait = 3, WriteWait = 4 }
}

impl LockType {
    pub fn is_write(self) -> bool {
        matches!(self, Self::Write | Self::WriteWait)
    }

    /// Whether the caller means to try again until it gets the lock.
    pub fn waits(self) -> bool {
        matches!(self, Self::ReadWait | Self::WriteWait)
    }
}

xdr_union! {
    enum Locker {
        Existing { lock_stateid: Stateid, lock_seqid: u32 } = 0,
        New { open_seqid: u32, open_stateid: Stateid, lock_seqid: u32, owner: StateOwner } = 1,
    }
}

xdr_struct! {
    struct LockArgs { kind: LockType, reclaim: bool, offset: u64, length: u64, locker: Locker }
    struct LockTArgs { kind: LockType, offset: u64, length: u64, owner: StateOwner }
    struct LockUArgs { kind: LockType, seqid: u32, stateid: Stateid, offset: u64, length: u64 }
    /// The lock that is in the way.
    #[derive(Default)]
    struct LockDenied { offset: u64, length: u64, kind: LockType, owner: StateOwner }
}
