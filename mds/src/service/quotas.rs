//! Holding files to their quotas, also while data servers take writes unseen.
//!
//! No write may end past what its file has *reserved*. A reservation is charged, and committed,
//! before the write is allowed, and ends when the file is settled. So a quota is never overshot.
//! A data server is given more than it asks for, to spare calls; what is not used is taken back
//! before anybody is refused.

use futures_util::future::try_join_all;
use weft_proto::id::FileId;

use super::{Caller, Need, Outcome, Service, Step, Stop};
use crate::{
    error::{Error, Result},
    fs::{
        Inode, MAX_FILE_BYTES,
        quota::{self, Tree},
        volume::{self, FREE_FILES},
    },
    replica::Deposed,
};

/// A data server may make a file twice as long as it asks to, within these bounds, as long as
/// that takes no more than one part in [`SPARE_SHARE`] of what the quota has left.
const SPARE_BYTES: (u64, u64) = (8 << 20, 256 << 20);
const SPARE_SHARE: u64 = 8;

/// The most reservations that one request takes back.
const MAX_RECLAIMED: usize = 4096;
const RECLAIMED_AT_ONCE: usize = 64;

/// How many objects one step counts.
const COUNTED_PER_STEP: usize = 256;

/// What `df` shows of bytes, or of files.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Amounts {
    pub(crate) total: u64,
    pub(crate) free: u64,
    pub(crate) available: u64,
}

impl Amounts {
    /// The amounts under the lowest of some limits, each given with what is left of it.
    fn within(self, limits: impl Iterator<Item = (u64, u64)> + Clone) -> Self {
        let Some((total, free)) = limits.clone().min() else {
            return self;
        };
        let available = limits.map(|(_, free)| free).fold(self.available, u64::min);
        Self {
            total,
            free,
            available,
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Room {
    pub(crate) bytes: Amounts,
    pub(crate) files: Amounts,
    /// The bytes that the innermost quota has counted, or else those in use in the cluster.
    pub(crate) quota_used: u64,
}

/// The length that a file may have with no further charge.
fn paid_length(inode: &Inode) -> u64 {
    inode.size.max(inode.reserved)
}

impl Step<'_, '_> {
    /// The room that there is where an object is.
    pub(crate) fn space(&self, inode: &Inode) -> Room {
        let (trees, disks) = (
            quota::around(self.txn, inode.tree),
            self.service.fleet.space(),
        );
        let bytes = Amounts {
            total: disks.total,
            free: disks.free,
            available: disks.available,
        };
        let files = Amounts {
            total: volume::inode_count(self.txn) + FREE_FILES,
            free: FREE_FILES,
            available: FREE_FILES,
        };
        let innermost = trees.iter().find(|tree| tree.directory.is_some());
        let in_use = disks.total.saturating_sub(disks.free);
        Room {
            bytes: bytes.within(
                trees
                    .iter()
                    .filter_map(|it| it.max_bytes.zip(it.free_bytes())),
            ),
            files: files.within(
                trees
                    .iter()
                    .filter_map(|it| it.max_files.zip(it.free_files())),
            ),
            quota_used: innermost.map_or(in_use, |tree| tree.used.bytes),
        }
    }

    /// Of an object's trees that limit bytes, the one with the fewest to give out, and how many.
    fn tightest(&self, inode: &Inode) -> Option<(Tree, u64)> {
        let trees = quota::around(self.txn, inode.tree).into_iter();
        let limited = trees.filter_map(|tree| Some((tree, tree.unreserved_bytes()?)));
        limited.min_by_key(|(_, unreserved)| *unreserved)
    }

    /// Checks that a file may grow to a length. Gives false if no quota limits it.
    pub(super) fn require_room(&self, caller: &Caller, inode: &Inode, end: u64) -> Outcome<bool> {
        let Some((tree, unreserved)) = self.tightest(inode) else {
            return Ok(false);
        };
        let needed = end.saturating_sub(paid_length(inode));
        if needed <= unreserved {
            Ok(true)
        } else if caller.has_reclaimed || tree.free_bytes() < Some(needed) {
            Err(Error::Quota.into())
        } else {
            let files = quota::reserving(self.txn, tree.id, MAX_RECLAIMED);
            Err(Stop::Blocked(Need::Unreserved(files)))
        }
    }

    /// Reserves for a write through the leader, and saves the inode.
    pub(super) fn reserve(&mut self, caller: &Caller, inode: &mut Inode, end: u64) -> Outcome<()> {
        if end > paid_length(inode) && self.require_room(caller, inode, end)? {
            inode.reserved = end;
            inode.save(self.txn);
        }
        Ok(())
    }

    /// Reserves for a data server, and saves the inode. Gives how long it may make the file, if
    /// there is a limit. [`Error::Delay`] means that reservations would have to be taken back.
    pub(super) fn reserve_ahead(
        &mut self,
        caller: &Caller,
        inode: &mut Inode,
        end: u64,
    ) -> Result<Option<u64>> {
        let Some((_, unreserved)) = self.tightest(inode) else {
            return Ok(None);
        };
        let needed = end.saturating_sub(paid_length(inode));
        if needed > 0 {
            self.require_room(caller, inode, end)
                .map_err(Stop::without_waiting)?;
            let spare = end.clamp(SPARE_BYTES.0, SPARE_BYTES.1);
            let spare = spare.min((unreserved - needed) / SPARE_SHARE);
            inode.reserved = end.saturating_add(spare).min(MAX_FILE_BYTES).max(end);
            inode.save(self.txn);
        }
        Ok(Some(paid_length(inode)))
    }
}

impl Service {
    /// Ends the files' reservations, by settling them.
    pub(super) async fn reclaim(&self, files: &[FileId]) -> Result<(), Deposed> {
        for files in files.chunks(RECLAIMED_AT_ONCE) {
            try_join_all(files.iter().map(|file| self.fence(*file))).await?;
        }
        Ok(())
    }

    /// Counts what the directories of new quotas already held.
    pub(super) async fn count_quotas(&self) -> Result<(), Deposed> {
        loop {
            let mut counted = false;
            while (self.leader.run(|txn| quota::count(txn, COUNTED_PER_STEP))).await? {
                counted = true;
                self.leader.room().await;
            }
            if counted {
                // Grants from before a file was labelled have no limit.
                self.drop_all_grants().await?;
            }
            self.quota_begun.notified().await;
        }
    }
}
