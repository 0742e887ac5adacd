//! Access times, which move as under Linux's `relatime`.
//!
//! A read only leaves a note in the leader's memory, so it waits for nothing. Clients are shown the
//! note at once, and the notes are stored together in the background. A lost leader loses the last.

use std::time::Duration;

use tokio::time::sleep;
use weft_proto::id::FileId;

use super::{Service, Step};
use crate::{
    fs::{Inode, Time, namespace::MAX_DEPTH},
    replica::Deposed,
};

/// An access time that is later than the last change moves again once it is this old.
const STALE_SECONDS: i64 = 24 * 3600;
const STORE_INTERVAL: Duration = Duration::from_secs(1);
/// While this many notes wait to be stored, a read of another file leaves none.
const MAX_NOTES: usize = 262_144;
const NOTES_PER_STEP: usize = 256;

impl Step<'_, '_> {
    /// The access time that clients see.
    pub(crate) fn accessed(&self, inode: &Inode) -> Time {
        (self.memory.reads.get(&inode.id).copied()).unwrap_or(inode.accessed)
    }

    pub(crate) fn note_read(&mut self, inode: &Inode) {
        self.note_read_at(inode, self.now.time);
    }

    pub(super) fn note_read_at(&mut self, inode: &Inode, at: Time) {
        let last = self.accessed(inode);
        let is_due = last <= inode.modified.max(inode.changed)
            || at.seconds.saturating_sub(last.seconds) >= STALE_SECONDS;
        if is_due && at > last && self.memory.reads.len() < MAX_NOTES && self.keeps_atime(inode) {
            self.memory.reads.insert(inode.id, at);
        }
    }

    /// What the nearest directory with a policy on it says.
    pub(super) fn keeps_atime(&self, inode: &Inode) -> bool {
        let (mut choice, mut id, mut parent) = (inode.keeps_atime, inode.id, inode.parent);
        for _ in 0..MAX_DEPTH {
            if choice.is_some() || id == FileId::ROOT {
                break;
            }
            let Ok(above) = self.inode(parent) else {
                break;
            };
            (choice, id, parent) = (above.keeps_atime, above.id, above.parent);
        }
        choice.unwrap_or(true)
    }

    /// A program has set the times. A data server tells of a read only when it asks for a grant or
    /// reports on writes, so those that serve only readers must ask again.
    pub(super) fn restart_atime(&mut self, file: FileId) {
        let exposure = self.memory.exposures.get(&file);
        if exposure.is_some_and(|it| it.holders.values().any(|holder| !holder.writes)) {
            self.fence(file);
        }
    }

    fn store_reads(&mut self) {
        for _ in 0..NOTES_PER_STEP {
            let Some((file, accessed)) = self.memory.reads.pop_first() else {
                return;
            };
            if let Ok(inode) = self.inode(file) {
                Inode { accessed, ..inode }.save(self.txn);
            }
        }
    }
}

impl Service {
    pub(super) async fn store_access_times(&self) -> Result<(), Deposed> {
        loop {
            sleep(STORE_INTERVAL).await;
            let notes = self.with_memory(|memory| memory.reads.len());
            for _ in 0..notes.div_ceil(NOTES_PER_STEP) {
                self.leader.room().await;
                // With nobody waiting for it, the batch shares a later one's sync.
                drop(self.step(|step| step.store_reads())?);
                tokio::task::yield_now().await;
            }
        }
    }
}
