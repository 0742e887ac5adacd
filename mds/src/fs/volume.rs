//! What exists once per file system: the root, the handle key and the id counters.

use bytes::Bytes;
use weft_proto::id::{FileId, Generation};

use super::{Inode, Kind, Moment};
use crate::store::{Table, TableId, Txn};

const VOLUME: Table<(), Volume> = Table::new(TableId::Volume);
const COUNTERS: Table<u8, u64> = Table::new(TableId::Counters);

/// Anyone may create files in a new root, as in `/tmp`, so that a first mount is usable at once.
pub(crate) const ROOT_MODE: u32 = 0o1777;

/// File ids do not run out. This is what `df -i` shows as free, within what 32-bit programs take.
pub(crate) const FREE_FILES: u64 = 1 << 31;

#[derive(Clone, PartialEq, prost::Message)]
pub(crate) struct Volume {
    /// Authenticates file handles. It never changes, so handles never expire.
    #[prost(bytes = "bytes", tag = "1")]
    pub(crate) handle_key: Bytes,
    /// The generation whose clients the tables hold.
    #[prost(message, required, tag = "2")]
    pub(crate) generation: Generation,
}

impl Volume {
    pub(crate) fn save(&self, txn: &mut Txn<'_>) {
        VOLUME.put(txn, &(), self);
    }
}

/// The numbers are part of the stored format.
#[derive(Clone, Copy)]
pub(crate) enum Counter {
    File = 1,
    State = 2,
    Device = 3,
    /// Not an id: how many inodes there are.
    Inodes = 4,
    Tree = 5,
}

/// Reads the volume, after making it with the given key if the store is new.
pub(crate) fn open(txn: &mut Txn<'_>, now: Moment, handle_key: &[u8]) -> Volume {
    VOLUME.get(txn, &()).unwrap_or_else(|| {
        let handle_key = Bytes::copy_from_slice(handle_key);
        let volume = Volume {
            handle_key,
            generation: now.generation,
        };
        volume.save(txn);
        COUNTERS.put(txn, &(Counter::File as u8), &FileId::ROOT.0);
        count_inodes(txn, 1);
        let root = Inode::new(FileId::ROOT, Kind::Directory, FileId::ROOT, now);
        Inode {
            mode: ROOT_MODE,
            ..root
        }
        .save(txn);
        volume
    })
}

/// A number that this counter has never given, in this generation or in any other.
pub(crate) fn next_id(txn: &mut Txn<'_>, counter: Counter, generation: Generation) -> u64 {
    let id = generation.next(read(txn, counter));
    COUNTERS.put(txn, &(counter as u8), &id);
    id
}

pub(crate) fn inode_count(txn: &Txn<'_>) -> u64 {
    read(txn, Counter::Inodes)
}

pub(super) fn count_inodes(txn: &mut Txn<'_>, added: i64) {
    let count = inode_count(txn).saturating_add_signed(added);
    COUNTERS.put(txn, &(Counter::Inodes as u8), &count);
}

fn read(txn: &Txn<'_>, counter: Counter) -> u64 {
    COUNTERS.get(txn, &(counter as u8)).unwrap_or(0)
}
