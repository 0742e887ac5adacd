//! What a user may do to an object, in the bits of ACCESS, which every NFS version shares.

use weft_proto::nfs4::{AccessRes, access as bit};

use super::{Caller, Step};
use crate::fs::{Inode, Rights};

impl Step<'_, '_> {
    pub(crate) fn access(&self, caller: &Caller, inode: &Inode, asked: u32) -> AccessRes {
        let rights = self.rights(caller, inode);
        let directory = inode.is_directory();
        let deletes = directory && self.may_delete_children(caller, inode);
        // Each bit, whether it means anything here, and whether the user has it.
        let bits = [
            (bit::READ, true, rights.contains(Rights::READ_DATA)),
            (bit::LOOKUP, directory, rights.contains(Rights::EXECUTE)),
            (bit::MODIFY, true, rights.contains(Rights::WRITE_DATA)),
            (
                bit::EXTEND,
                true,
                rights.intersects(Rights::WRITE_DATA | Rights::APPEND_DATA),
            ),
            (bit::DELETE, directory, deletes),
            (bit::EXECUTE, !directory, rights.contains(Rights::EXECUTE)),
            (
                bit::XATTR_READ,
                true,
                rights.contains(Rights::READ_NAMED_ATTRIBUTES),
            ),
            (
                bit::XATTR_WRITE,
                true,
                rights.contains(Rights::WRITE_NAMED_ATTRIBUTES),
            ),
            (bit::XATTR_LIST, true, true),
        ];
        let mut result = AccessRes {
            supported: 0,
            access: 0,
        };
        for (bit, _, has) in bits
            .into_iter()
            .filter(|(bit, applies, _)| *applies && asked & bit != 0)
        {
            result.supported |= bit;
            result.access |= if has { bit } else { 0 };
        }
        result
    }
}
