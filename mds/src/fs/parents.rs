//! The directories where an object has its names, so that one can always get from it to the root.
//!
//! The inode's `parent` stands for one name. The others are counted here, so an object with a
//! single name costs no row.

use weft_proto::id::FileId;

use super::Inode;
use crate::store::{Table, TableId, Txn};

/// By object and directory, how many further names it has there.
const FURTHER: Table<(FileId, FileId), u32> = Table::new(TableId::Parents);

/// The inode's `parent`, and up to `limit` more. The object is not a directory.
pub(crate) fn of(txn: &Txn<'_>, inode: &Inode, limit: usize) -> Vec<FileId> {
    let mut parents = vec![inode.parent];
    if inode.links > 1 {
        let further = FURTHER.scan(txn, &inode.id, None, limit);
        parents.extend(further.into_iter().map(|((_, directory), _)| directory));
    }
    parents
}

/// Notes a further name. The caller saves the inode.
pub(super) fn add(txn: &mut Txn<'_>, inode: &mut Inode, directory: FileId) {
    let key = (inode.id, std::mem::replace(&mut inode.parent, directory));
    let count = FURTHER.get(txn, &key).unwrap_or(0);
    FURTHER.put(txn, &key, &(count + 1));
}

/// Notes that a name other than the last is gone. The caller saves the inode.
pub(super) fn remove(txn: &mut Txn<'_>, inode: &mut Inode, directory: FileId) {
    let key = (inode.id, directory);
    let there = FURTHER.get(txn, &key).map(|count| (key, count));
    let Some((key, count)) = there.or_else(|| FURTHER.scan(txn, &inode.id, None, 1).pop()) else {
        return;
    };
    if there.is_none() {
        inode.parent = key.1;
    }
    if count > 1 {
        FURTHER.put(txn, &key, &(count - 1));
    } else {
        FURTHER.delete(txn, &key);
    }
}
