//! What NFS itself cannot do, whatever the server. `docs/testing.md` has the same list.

use rustix::{fs::OFlags, io::Errno};
use serde::{Deserialize, Serialize};

use crate::call::Call;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Serialize, Deserialize)]
pub enum Version {
    V3,
    V4_0,
    V4_1,
    V4_2,
}

impl Version {
    pub fn mount_option(self) -> &'static str {
        match self {
            Self::V3 => "vers=3,nolock",
            Self::V4_0 => "vers=4.0",
            Self::V4_1 => "vers=4.1",
            Self::V4_2 => "vers=4.2",
        }
    }

    /// Earlier versions have no operation to punch, to allocate, or for extended attributes.
    pub(crate) fn has_holes_and_xattrs(self) -> bool {
        self == Self::V4_2
    }

    /// NFSv3's seconds are unsigned, and have 32 bits.
    pub(crate) fn earliest_second(self) -> i64 {
        if self == Self::V3 { 0 } else { i32::MIN.into() }
    }

    /// Where a server cannot promise to keep an open file, Linux renames it to `.nfsXXXX` in place
    /// of unlinking it. It does that on every version to one that a rename replaces.
    pub(crate) fn unlinks_open_files(self) -> bool {
        self >= Self::V4_1
    }

    /// NFSv3 has no OPEN, so each read and write is checked against the mode of the moment.
    pub(crate) fn keeps_rights_of_open_files(self) -> bool {
        self != Self::V3
    }
}

/// Linux leaves it to the server to check the right to change a directory. So where a call is
/// wrong in a second way too, the client finds that first.
pub(crate) fn is_other_true_error(call: &Call, local: Errno, mounted: Errno) -> bool {
    let found_by_client: &[Errno] = match call {
        Call::Unlink(_) | Call::Rmdir(_) | Call::Rename(..) => {
            &[Errno::ISDIR, Errno::NOTDIR, Errno::PERM]
        }
        Call::Link(..) | Call::Mknod(..) => &[Errno::PERM],
        _ => &[],
    };
    local == Errno::ACCESS && found_by_client.contains(&mounted)
}

/// A server cannot tell a mapped write from another, so it clears set-user-id and set-group-id.
/// A local disk keeps them. And Linux does not flush a mapping before direct I/O.
pub(crate) fn may_map(mode: u32, flags: OFlags) -> bool {
    mode & 0o6000 == 0 && !flags.contains(OFlags::DIRECT)
}

/// Linux does not send a truncation to the size that the file has.
pub(crate) fn new_size(wanted: u64, present: u64) -> u64 {
    wanted + u64::from(wanted == present)
}
