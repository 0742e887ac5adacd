//! What the components on one disk share: its format, its room, and the count of its failures.

use std::{
    collections::BTreeSet,
    fmt::Display,
    io,
    sync::{
        Arc,
        atomic::{AtomicU32, AtomicU64, Ordering::Relaxed},
    },
};

use parking_lot::Mutex;
use rustix::io::Errno;
use tokio::sync::Notify;
use weft_proto::{control::v1::DiskSpace, env::Env, format::Format, id::GroupId};

use crate::disk::{Disk, Key};

const UNLISTED_SECONDS: u64 = 10;
/// With less room than this, a member is asked before its primary writes.
const TIGHT_BYTES: u64 = 1 << 30;
const TIGHT_INODES: u64 = 4096;

pub(super) struct Volume {
    pub env: Env,
    pub disk: Arc<dyn Disk>,
    /// A coarse clock, which starts above zero.
    pub seconds: AtomicU64,
    write_counter: AtomicU64,
    pub format: AtomicU32,
    /// As in the manifest.
    pub cluster: AtomicU64,
    faults: AtomicU64,
    /// When a group last could not be listed, in periods of [`UNLISTED_SECONDS`].
    unlisted_period: AtomicU64,
    pub tally: Tally,
    on_fault: Arc<Notify>,
    /// An estimate, lowered by writes between looks at the disk.
    available_bytes: AtomicU64,
    available_inodes: AtomicU64,
    /// Groups whose size may have changed since they were measured.
    pub changed_groups: Mutex<BTreeSet<GroupId>>,
    /// Why the manifest on disk is out of date, if it is.
    pub manifest_failure: Mutex<Option<Errno>>,
}

/// Counts since the server started.
#[derive(Default)]
pub(crate) struct Tally {
    /// Changes to the content of components.
    pub changes: AtomicU64,
    /// Syncs that have ended, which show that the disk is not hung.
    pub syncs: AtomicU64,
    /// Reads and opens that the disk failed.
    pub read_errors: AtomicU64,
    /// Times that stored bytes were not what they should be.
    pub mismatches: AtomicU64,
}

impl Volume {
    pub fn new(env: &Env, disk: Arc<dyn Disk>, on_fault: Arc<Notify>) -> Self {
        Self {
            env: env.clone(),
            format: AtomicU32::new(disk.format().number()),
            unlisted_period: AtomicU64::new(0),
            cluster: AtomicU64::new(0),
            tally: Tally::default(),
            disk,
            seconds: AtomicU64::new(env.uptime().as_secs() + 1),
            write_counter: AtomicU64::new(env.random()),
            faults: AtomicU64::new(0),
            on_fault,
            available_bytes: AtomicU64::new(0),
            available_inodes: AtomicU64::new(0),
            changed_groups: Mutex::default(),
            manifest_failure: Mutex::default(),
        }
    }

    pub fn format(&self) -> Format {
        Format::new(self.format.load(Relaxed))
    }

    pub fn seconds(&self) -> u64 {
        self.seconds.load(Relaxed)
    }

    /// It starts at random, so no value comes twice, even after a crash.
    pub fn next_write_counter(&self) -> u64 {
        self.write_counter.fetch_add(1, Relaxed)
    }

    pub fn faults(&self) -> u64 {
        self.faults.load(Relaxed)
    }

    pub fn count_fault(&self) {
        self.faults.fetch_add(1, Relaxed);
        self.on_fault.notify_one();
    }

    pub fn fault(&self, key: Key, error: &io::Error) {
        self.count_fault();
        tracing::error!("cannot store {key}: {error}; check the disk");
    }

    /// One bad sector is no reason to give up the whole disk, so this is not a fault.
    pub fn note_read_error(&self, key: Key, error: &dyn Display) {
        self.tally.read_errors.fetch_add(1, Relaxed);
        tracing::error!("cannot read {key}: {error}; check the disk");
    }

    /// Copies in a group that cannot be listed cannot be kept equal, so that is a fault. It comes
    /// again at each retry, and counts only often enough to keep the disk reported.
    pub fn note_unlisted(&self, group: GroupId, error: &io::Error) {
        self.tally.read_errors.fetch_add(1, Relaxed);
        let period = self.seconds() / UNLISTED_SECONDS + 1;
        if self.unlisted_period.swap(period, Relaxed) != period {
            self.count_fault();
            tracing::error!("cannot list groups/{group}: {error}; check the disk");
        }
    }

    pub fn note_mismatch(&self, key: Key, what: impl Display) {
        self.tally.mismatches.fetch_add(1, Relaxed);
        tracing::warn!("found damage in {key}: {what}; check the disk");
    }

    pub fn require_manifest(&self) -> io::Result<()> {
        (*self.manifest_failure.lock()).map_or(Ok(()), |errno| Err(errno.into()))
    }

    pub fn note_group(&self, group: GroupId) {
        self.changed_groups.lock().insert(group);
    }

    /// The disk's space, less a reserve for checksums, copies in flight and the manifest.
    pub fn space(&self) -> Option<DiskSpace> {
        let mut space = self.disk.space().ok()?;
        let least = (space.total_bytes / 16).min(64 << 20);
        let reserve = (space.total_bytes / 50).clamp(least, 1 << 30);
        space.available_bytes = space.available_bytes.saturating_sub(reserve);
        self.available_bytes.store(space.available_bytes, Relaxed);
        let reserve = (space.total_inodes / 50).clamp(16, 1024);
        space.available_inodes = space.available_inodes.saturating_sub(reserve);
        let inodes = match space.total_inodes {
            0 => u64::MAX,
            _ => space.available_inodes,
        };
        self.available_inodes.store(inodes, Relaxed);
        Some(space)
    }

    pub fn is_tight(&self) -> bool {
        self.available_bytes.load(Relaxed) < TIGHT_BYTES
            || self.available_inodes.load(Relaxed) < TIGHT_INODES
    }

    pub fn take_room(&self, bytes: u64) -> bool {
        self.take(&self.available_bytes, bytes)
    }

    pub fn take_inode(&self) -> bool {
        self.take(&self.available_inodes, 1)
    }

    fn take(&self, available: &AtomicU64, count: u64) -> bool {
        let take = || available.fetch_update(Relaxed, Relaxed, |it| it.checked_sub(count));
        take().is_ok() || self.space().is_none() || take().is_ok()
    }
}
