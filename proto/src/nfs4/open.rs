//! Opens and delegations (RFC 5661, section 18.16; RFC 9754).

use bytes::Bytes;

use super::{Bitmap, ChangeInfo, Fattr, StateOwner, Stateid, Verifier, attr::Ace};
use crate::xdr::{xdr_enum, xdr_struct, xdr_union};

/// The bits of `share_access` and `share_deny`.
pub mod share {
    pub const NONE: u32 = 0;
    pub const READ: u32 = 1;
    pub const WRITE: u32 = 2;
    pub const BOTH: u32 = 3;

    /// The part of `share_access` that holds one of the five wishes below, or 0 for none.
    pub const WANT_MASK: u32 = 0xff00;
    pub const WANT_READ_DELEG: u32 = 0x100;
    pub const WANT_WRITE_DELEG: u32 = 0x200;
    pub const WANT_ANY_DELEG: u32 = 0x300;
    pub const WANT_NO_DELEG: u32 = 0x400;
    pub const WANT_CANCEL: u32 = 0x500;

    pub const WANT_SIGNAL_DELEG_WHEN_RESRC_AVAIL: u32 = 0x1_0000;
    pub const WANT_PUSH_DELEG_WHEN_UNCONTENDED: u32 = 0x2_0000;
    pub const WANT_DELEG_TIMESTAMPS: u32 = 0x10_0000;
    pub const WANT_OPEN_XOR_DELEGATION: u32 = 0x20_0000;
}

/// The bits of [`OpenRes::flags`].
pub mod open_result {
    pub const CONFIRM: u32 = 0x2;
    pub const LOCKTYPE_POSIX: u32 = 0x4;
    pub const PRESERVE_UNLINKED: u32 = 0x8;
    pub const NO_OPEN_STATEID: u32 = 0x10;
    pub const MAY_NOTIFY_LOCK: u32 = 0x20;
}

xdr_struct! {
    struct OpenArgs {
        /// Used only by NFSv4.0, like every `seqid` in an argument.
        seqid: u32,
        share_access: u32,
        share_deny: u32,
        owner: StateOwner,
        create: Option<CreateHow>,
        claim: Claim,
    }
    struct OpenRes {
        stateid: Stateid,
        change: ChangeInfo,
        flags: u32,
        attrs_set: Bitmap,
        delegation: Delegation,
    }
    struct CloseArgs { seqid: u32, stateid: Stateid }
    struct OpenConfirmArgs { stateid: Stateid, seqid: u32 }
    struct OpenDowngradeArgs { stateid: Stateid, seqid: u32, share_access: u32, share_deny: u32 }
    /// The claim may only be `Fh`, `DelegPrevFh` or `Previous`.
    struct WantDelegationArgs { want: u32, claim: Claim }

    struct ReadDelegation { stateid: Stateid, recall: bool, permissions: Ace }
    struct WriteDelegation { stateid: Stateid, recall: bool, limit: SpaceLimit, permissions: Ace }
}

xdr_enum! {
    enum DelegationType {
        None = 0, Read = 1, Write = 2, NoneExt = 3, ReadAttrs = 4, WriteAttrs = 5,
    }
}

xdr_union! {
    enum CreateHow {
        Unchecked(Fattr) = 0,
        Guarded(Fattr) = 1,
        Exclusive(Verifier) = 2,
        Exclusive41 { verifier: Verifier, attrs: Fattr } = 3,
    }

    enum Claim {
        Null(Bytes) = 0,
        Previous(DelegationType) = 1,
        DelegateCur { stateid: Stateid, name: Bytes } = 2,
        DelegatePrev(Bytes) = 3,
        Fh = 4,
        DelegCurFh(Stateid) = 5,
        DelegPrevFh = 6,
    }

    enum Delegation {
        None = 0,
        Read(ReadDelegation) = 1,
        Write(WriteDelegation) = 2,
        NoneExt(WhyNoDelegation) = 3,
        /// The client also keeps the access time.
        ReadAttrs(ReadDelegation) = 4,
        /// The client also keeps the access and modification times.
        WriteAttrs(WriteDelegation) = 5,
    }

    #[derive(Copy)]
    enum WhyNoDelegation {
        NotWanted = 0,
        Contention { will_push: bool } = 1,
        Resource { will_signal: bool } = 2,
        NotSuppFtype = 3,
        WriteDelegNotSuppFtype = 4,
        NotSuppUpgrade = 5,
        NotSuppDowngrade = 6,
        Cancelled = 7,
        IsDir = 8,
    }

    #[derive(Copy)]
    enum SpaceLimit { Size(u64) = 1, Blocks { count: u32, block_bytes: u32 } = 2 }
}

impl Delegation {
    /// The stateid, if a delegation was granted.
    pub fn stateid(&self) -> Option<Stateid> {
        match self {
            Self::None | Self::NoneExt(_) => None,
            Self::Read(read) | Self::ReadAttrs(read) => Some(read.stateid),
            Self::Write(write) | Self::WriteAttrs(write) => Some(write.stateid),
        }
    }
}
