//! Components of deleted files, until their data servers have freed them.

use weft_proto::id::{FileId, Generation, GroupId};

use super::{BUSY, Stripes};
use crate::{
    fs::Inode,
    store::{Table, TableId, Txn},
};

/// Keyed by group first, so that one absent data server holds up no other. The value is the
/// generation of the deletion: a restore leaves those of earlier generations undone.
pub(crate) const REMOVALS: Table<(GroupId, FileId, u32), Generation> =
    Table::new(TableId::Removals);

/// Queues a deleted file's components: those known, and those that may be on `doubted` stripes.
pub(crate) fn queue(txn: &mut Txn<'_>, inode: &Inode, doubted: Stripes, generation: Generation) {
    let Some(content) = &inode.content else {
        return;
    };
    let stripes = content.reported() | doubted;
    for (index, group) in content
        .stripe_groups()
        .filter(|(index, _)| stripes.contains(*index))
    {
        REMOVALS.put(txn, &(group, inode.id, index), &generation);
    }
    if content.is_busy() {
        BUSY.delete(txn, &inode.id);
    }
}
