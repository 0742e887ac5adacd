//! One component: its state in memory, and making that durable.
//!
//! Invariants:
//! - A block's checksum is right unless the block is `dirty` or `doubtful`. On disk, such a block is
//!   past the header's length or in a marked region, and the mark was durable before it changed.
//! - A sync stores the version with the data, so a copy's version covers all that it has committed.
//! - Whoever changes a range holds its lock, which covers whole blocks.
//! - Locks are taken in this order: a range, `header_writer`, `syncer`, `state`.

use std::{
    collections::BTreeMap,
    ops::Range,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
};

use parking_lot::Mutex;
use tokio::sync::OnceCell;
use weft_proto::{
    control::v1::Summary,
    format::Format,
    id::{ClusterId, Version},
};

use super::{
    Volume,
    checked::Checked,
    header::{FIRST_VERSION, Header, Owner},
    index::{Digest, Index},
    layout,
    ranges::{RangeGuard, RangeLocks, RangeSet},
    written::Written,
};
use crate::{
    disk::{File, Key},
    error::{Error, Result},
};

/// The lock for any step but a write.
pub(crate) const WHOLE: Range<u64> = 0..u64::MAX;

pub(crate) struct Component {
    pub key: Key,
    pub(super) volume: Arc<Volume>,
    pub(super) loaded: OnceCell<()>,
    pub(super) locks: RangeLocks,
    /// Lets the calls that wait for it to be compared with another copy share one comparison.
    pub comparing: tokio::sync::Mutex<()>,
    /// Callers that can share a sync wait here, and not on threads of their own.
    pub(super) sync_queue: tokio::sync::Mutex<()>,
    pub(super) header_writer: Mutex<()>,
    pub(super) syncer: Mutex<()>,
    pub(super) state: Mutex<State>,
    pub uncommitted: Mutex<Uncommitted>,
    /// When it was last asked for, in [`Volume::seconds`].
    pub(super) used: AtomicU64,
    /// When its file was last looked at for changes by another program.
    pub(super) looked: AtomicU64,
    /// When a client last read it, on the leader's clock.
    pub read_at: AtomicU64,
}

#[derive(Default)]
pub(super) struct State {
    pub file: Option<Arc<dyn File>>,
    /// Its file cannot be opened, its header or index is not sound, or it is shorter than it should be.
    pub damaged: bool,
    pub length: u64,
    pub header: Header,
    pub write_counter: u64,
    pub written: Written,
    pub version: Version,
    /// Every copy in sync has this version on its disk.
    pub committed: Version,
    /// With a lower version than this, it is stale.
    pub floor: Version,
    pub index: Index,
    /// Blocks that this process has changed, and not hashed yet.
    pub dirty: RangeSet,
    /// Blocks that may have been changing at a crash or a failed sync. They keep their old checksums
    /// until the other copies have had a say, since a mismatch there may as well be damage.
    pub doubtful: RangeSet,
    /// They have yet to have it. After that, doubtful blocks are dirty too until they are hashed.
    pub awaits_others: bool,
    /// How often it has fallen into doubt.
    pub doubts: u64,
    /// Blocks that were found damaged, and have not been overwritten whole.
    pub bad: RangeSet,
    pub checked: Checked,
    /// Windows whose stored checksums were looked at, and made again if need be, since the seal.
    pub secured: RangeSet,
    /// It has taken a client's change since it was loaded or fell into doubt.
    pub is_live: bool,
    /// The header's digest does not describe the content.
    pub unsealed: bool,
    /// A checksum on disk may have been replaced since the last sync.
    pub sums_replaced: bool,
    /// The file's, unless this server has written to it since it looked.
    pub change_time: Option<i128>,
    /// Counts finished changes to the file. Those up to `synced` are durable.
    pub changes: u64,
    pub synced: u64,
    pub has_durable_name: bool,
    /// It has been made durable on every copy.
    pub is_committed: bool,
    /// When it last changed, and when `dirty` was last worked through.
    pub changed_at: u64,
    pub hashed_at: u64,
    /// Housekeeping leaves it alone until then.
    pub retry_at: u64,
}

/// A component at one moment.
#[derive(Clone, Copy)]
pub(crate) struct Glance {
    pub summary: Summary,
    pub write_counter: u64,
    pub version: Version,
    pub committed: Version,
    pub floor: Version,
    pub is_committed: bool,
    pub is_synced: bool,
    pub incomplete: bool,
    /// Opening its file failed, so it may not even have one.
    pub is_unopened: bool,
}

impl Glance {
    /// Whether it can be served: it is usable and not stale, or absent and not known to have existed.
    pub fn is_current(&self) -> bool {
        (self.summary.usable || !self.summary.exists) && self.version >= self.floor
    }
}

/// The windows that a primary has acknowledged writes to, and another copy may yet lose. There is
/// one entry for each 4 MiB that clients have written and not committed.
#[derive(Default)]
pub(crate) struct Uncommitted {
    writes: u64,
    /// The last write to each window, by its offset.
    windows: BTreeMap<u64, u64>,
}

impl Uncommitted {
    pub fn note_write(&mut self, range: Range<u64>) {
        self.writes += 1;
        for offset in [range.start, range.end.saturating_sub(1)] {
            (self.windows).insert(layout::window(offset).start, self.writes);
        }
    }

    pub fn writes(&self) -> u64 {
        self.writes
    }

    /// Notes a commit that began after this many [`Self::writes`].
    pub fn note_commit(&mut self, writes: u64) {
        self.windows.retain(|_, last| *last > writes);
    }

    pub fn windows(&self) -> Vec<u64> {
        self.windows.keys().copied().collect()
    }
}

impl State {
    pub fn doubt(&mut self) {
        self.index.fall_back(&self.header);
        self.index.cut(self.length);
        for range in self.header.doubtful(self.length) {
            self.doubtful.insert(layout::blocks(range));
        }
        (self.unsealed, self.sums_replaced, self.is_live) = (true, true, false);
        (self.checked, self.secured) = Default::default();
        (self.awaits_others, self.doubts) = (true, self.doubts + 1);
    }

    /// Takes the content as it is.
    pub fn end_doubt(&mut self) {
        if std::mem::take(&mut self.awaits_others) {
            for range in self.doubtful.within(WHOLE) {
                self.dirty.insert(range);
            }
        }
    }

    pub fn is_in_doubt(&self) -> bool {
        self.awaits_others && !self.doubtful.is_empty()
    }

    /// Notes that the checksums of a range are stored.
    pub fn note_hashed(&mut self, range: Range<u64>) {
        if !self.awaits_others {
            self.doubtful.remove(range.clone());
        }
        self.dirty.remove(range);
    }

    /// The windows that a change to `range` leaves in part, and whose checksums may be lost.
    pub fn unsecured(&self, range: &Range<u64>) -> impl Iterator<Item = (u64, Digest)> {
        let ends = [range.start, range.end.saturating_sub(1).max(range.start)];
        let [first, last] = ends.map(|end| layout::window(end).start);
        let one = move |window| {
            let digest = self.index.get(window).filter(|it| it.value != 0)?;
            let is_replaced = range.start <= window && range.end >= window + layout::WINDOW;
            (!is_replaced && !self.secured.contains(window)).then_some((window, digest))
        };
        std::iter::once(first)
            .chain((last != first).then_some(last))
            .filter_map(one)
    }

    pub fn note_bad(&mut self, blocks: Range<u64>) {
        self.checked.remove(&blocks);
        self.bad.insert(blocks);
    }

    pub fn forget_past_end(&mut self) {
        let past = layout::blocks(0..self.length).end..u64::MAX;
        for set in [&mut self.dirty, &mut self.doubtful, &mut self.bad] {
            set.remove(past.clone());
        }
        self.index.cut(self.length);
    }

    /// Whether the file has all that this server knows of the content.
    pub fn is_at_rest(&self) -> bool {
        self.damaged || !self.unsealed && self.synced == self.changes
    }

    /// The header, with the versions and the time as they are now, for the caller to store.
    pub fn labelled_header(&mut self) -> Header {
        Header {
            written: self.written.label(),
            version: self.version,
            committed: self.committed,
            ..self.header.clone()
        }
    }
}

impl Component {
    pub(super) fn new(key: Key, volume: Arc<Volume>) -> Self {
        Self {
            key,
            volume,
            loaded: OnceCell::new(),
            locks: RangeLocks::default(),
            comparing: Default::default(),
            sync_queue: Default::default(),
            header_writer: Mutex::default(),
            syncer: Mutex::default(),
            state: Mutex::default(),
            uncommitted: Mutex::default(),
            used: AtomicU64::new(0),
            looked: AtomicU64::new(0),
            read_at: AtomicU64::new(0),
        }
    }

    /// Runs `work` away from the async threads.
    pub(super) async fn blocking<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Self) -> T + Send + 'static,
    ) -> T {
        let this = self.clone();
        self.volume.env.blocking(move || work(&this)).await
    }

    pub fn glance(&self) -> Glance {
        let state = self.state.lock();
        let usable = state.file.is_some() && !state.damaged && !state.header.incomplete;
        let is_synced = state.synced == state.changes;
        let is_settled = usable && !state.unsealed && is_synced && state.bad.is_empty();
        let floor = state.floor.max(state.committed);
        Glance {
            summary: Summary {
                exists: state.file.is_some() || state.damaged,
                usable,
                length: state.length,
                change_number: state.header.change_number,
                digest: is_settled.then_some(state.header.digest),
                version: Some(state.version.into()),
                in_doubt: state.is_in_doubt(),
                live: state.is_live,
                floor: Some(floor.into()),
                written: state.written.last,
            },
            write_counter: state.write_counter,
            version: state.version,
            committed: state.committed,
            floor,
            is_committed: state.is_committed,
            is_synced,
            incomplete: state.header.incomplete,
            is_unopened: state.damaged && state.file.is_none(),
        }
    }

    pub fn summary(&self) -> Summary {
        self.glance().summary
    }

    /// Whether another copy should have a say on this one.
    pub fn is_suspect(&self) -> bool {
        let state = self.state.lock();
        state.is_in_doubt() || !state.bad.is_empty()
    }

    pub fn set_committed(&self) {
        self.state.lock().is_committed = true;
    }

    /// Notes that every copy in sync has this version on its disk.
    pub fn note_committed(&self, version: Version) {
        let mut state = self.state.lock();
        state.committed = state.committed.max(version.min(state.version));
    }

    /// Notes that a copy with a lower version is stale.
    pub fn require(&self, floor: Version) {
        let mut state = self.state.lock();
        state.floor = state.floor.max(floor);
    }

    /// Takes the content as it is, since no other copy knows better.
    pub fn end_doubt(&self) {
        let mut state = self.state.lock();
        if state.is_in_doubt() {
            state.end_doubt();
            if state.floor == Version::default() {
                self.raise_version(&mut state, FIRST_VERSION);
            }
        }
    }

    /// Notes a client's change, whether or not it succeeded here.
    pub fn note_version(&self, version: Version) {
        let mut state = self.state.lock();
        if state.file.is_some() && !state.damaged {
            state.is_live = true;
            self.raise_version(&mut state, version);
        }
    }

    fn raise_version(&self, state: &mut State, version: Version) {
        if version > state.version {
            state.version = version;
            self.note_change(state);
        }
    }

    pub fn allocated_bytes(&self) -> u64 {
        (self.file().and_then(|file| Ok(file.stat()?))).map_or(0, |stat| stat.allocated_bytes)
    }

    pub(super) fn owner(&self) -> Owner {
        (
            ClusterId(self.volume.cluster.load(Ordering::Relaxed)),
            self.key,
        )
    }

    pub(super) fn file(&self) -> Result<Arc<dyn File>> {
        self.state.lock().file.clone().ok_or(Error::Damaged)
    }

    pub async fn lock(&self, range: Range<u64>) -> RangeGuard {
        self.locks.lock(layout::blocks(range)).await
    }

    /// Passes on the result of storing something, having counted a failure of the disk.
    pub(super) fn count_fault<T>(&self, result: Result<T>) -> Result<T> {
        if let Err(Error::Disk(error)) = &result {
            self.volume.fault(self.key, error);
        }
        result
    }

    pub(super) async fn share_sync(self: &Arc<Self>) -> Result<()> {
        let needed = self.state.lock().changes;
        let _turn = self.sync_queue.lock().await;
        if self.state.lock().synced >= needed {
            return Ok(());
        }
        self.blocking(Self::sync).await
    }

    /// Makes every finished change durable, and the version with it.
    pub(super) fn sync(&self) -> Result<()> {
        let changes = {
            let _header = self.header_writer.lock();
            self.count_fault(self.write_version())?
        };
        self.sync_up_to(changes, false)
    }

    /// Gives the count of the changes that the header's version now covers. The caller holds
    /// `header_writer`.
    fn write_version(&self) -> Result<u64> {
        let (format, mut state) = (self.volume.format(), self.state.lock());
        let stored = (state.header.version, state.header.written);
        let is_stored = stored == (state.version, state.written.last) || format < Format::CHECKED;
        let changes = state.changes;
        if let Some(file) = state.file.clone().filter(|_| !is_stored && !state.damaged) {
            let header = state.labelled_header();
            state.change_time = None;
            drop(state);
            self.put_header(&*file, &header)?;
            self.state.lock().header = header;
        }
        Ok(changes)
    }

    /// A failure is never retried into success: the kernel may have dropped the pages, so the server
    /// becomes a new incarnation.
    fn sync_up_to(&self, changes: u64, is_forced: bool) -> Result<()> {
        let _alone = self.syncer.lock();
        let (file, with_name) = match &*self.state.lock() {
            State { synced, .. } if *synced >= changes && !is_forced => return Ok(()),
            State { file: None, .. } => return Ok(()),
            state @ State {
                file: Some(file), ..
            } => (file.clone(), !state.has_durable_name),
        };
        let outcome = file.sync(with_name);
        self.volume.tally.syncs.fetch_add(1, Ordering::Relaxed);
        if let Err(error) = outcome {
            self.volume.fault(self.key, &error);
            file.forget(0..i64::MAX as u64);
            let mut state = self.state.lock();
            state.doubt();
            self.note_change(&mut state);
            // The header may be among what was lost.
            let _ = file.write(0, &state.header.encode(self.owner(), self.volume.format()));
            return Err(Error::Disk(error));
        }
        let mut state = self.state.lock();
        (state.synced, state.has_durable_name) = (state.synced.max(changes), true);
        Ok(())
    }

    pub(super) fn note_change(&self, state: &mut State) {
        (state.changes, state.change_time) = (state.changes + 1, None);
        self.volume.tally.changes.fetch_add(1, Ordering::Relaxed);
        let now = self.volume.seconds();
        if std::mem::replace(&mut state.changed_at, now) != now {
            self.volume.note_group(self.key.group);
        }
    }

    pub(super) fn relabel(&self, edit: impl Fn(&mut Header)) -> Result<()> {
        let _header = self.header_writer.lock();
        self.edit_header(edit)
    }

    /// The caller holds `header_writer`.
    pub(super) fn edit_header(&self, edit: impl Fn(&mut Header)) -> Result<()> {
        let old = self.state.lock().header.clone();
        let mut header = old.clone();
        edit(&mut header);
        // Memory goes first, since a sync that fails meanwhile writes what it finds there.
        self.state.lock().header = header.clone();
        (self.write_header(&header)).inspect_err(|_| self.state.lock().header = old)
    }

    /// Durably marks a range as changing. The caller holds `header_writer`.
    pub(super) fn mark(&self, range: &Range<u64>) -> Result<()> {
        let faults = self.volume.faults();
        let (header, covered) = {
            let mut state = self.state.lock();
            let mut header = state.labelled_header();
            header.mark(range);
            header.root = state.index.root(&header);
            (header, state.changes)
        };
        self.write_header(&header)?;
        // Later changes may have a version that this header lacks, so they do not count as synced.
        self.sync_up_to(covered, true)?;
        if faults != self.volume.faults() {
            return Err(Error::Again);
        }
        let mut state = self.state.lock();
        (state.header, state.unsealed) = (header, true);
        Ok(())
    }

    fn write_header(&self, header: &Header) -> Result<()> {
        let mut state = self.state.lock();
        let file = state.file.clone().filter(|_| !state.damaged);
        state.change_time = None;
        drop(state);
        self.put_header(&*file.ok_or(Error::Damaged)?, header)?;
        self.note_change(&mut self.state.lock());
        Ok(())
    }

    pub(super) fn touch(&self) {
        self.used.store(self.volume.seconds(), Ordering::Relaxed);
    }
}
