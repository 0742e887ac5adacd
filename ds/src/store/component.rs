//! One component: its state in memory, and the steps that change it.
//!
//! Invariants:
//! - A block's checksum is right unless the block is in `dirty`. On disk, such a block is past
//!   the header's length or in a marked region, and the mark was durable before the block changed.
//! - Whoever changes a range holds its lock, which covers whole blocks.
//! - Locks are taken in this order: a range, `header_writer`, `syncer`, `state`.

use std::{
    ops::Range,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
};

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::OnceCell;
use weft_proto::control::v1::{
    Summary,
    step::{self, Action},
};

use super::{
    Volume,
    header::Header,
    layout::{self, BLOCK, HEADER_BYTES, LENGTH_MAX},
    ranges::{RangeGuard, RangeLocks, RangeSet},
};
use crate::{
    disk::{self, File, Key},
    error::{Error, Result},
};

/// The lock for any step but a write.
pub(crate) const WHOLE: Range<u64> = 0..u64::MAX;
/// A write of up to this many bytes that needs no read is done without a change of thread.
const INLINE_BYTES_MAX: usize = 64 << 10;

pub(crate) struct Component {
    pub key: Key,
    pub(super) volume: Arc<Volume>,
    pub(super) loaded: OnceCell<()>,
    pub(super) locks: RangeLocks,
    /// Lets the calls that wait for it to be compared with another copy share one comparison.
    pub comparing: tokio::sync::Mutex<()>,
    /// Held while it is taken from another member.
    pub restoring: tokio::sync::Mutex<()>,
    /// Callers that can share a sync wait here, and not on threads of their own.
    pub(super) sync_queue: tokio::sync::Mutex<()>,
    pub(super) header_writer: Mutex<()>,
    syncer: Mutex<()>,
    pub(super) state: Mutex<State>,
    /// When it was last asked for, in [`Volume::seconds`].
    pub(super) used: AtomicU64,
}

#[derive(Default)]
pub(super) struct State {
    pub file: Option<Arc<dyn File>>,
    /// Its header is unreadable, or its file is shorter than it should be.
    pub damaged: bool,
    pub length: u64,
    pub header: Header,
    pub write_counter: u64,
    pub dirty: RangeSet,
    /// The header's digest does not describe the content.
    pub unsealed: bool,
    /// A checksum on disk may have been replaced since the last sync.
    pub sums_replaced: bool,
    /// Counts finished changes to the file. Those up to `synced` are durable.
    pub changes: u64,
    pub synced: u64,
    has_durable_name: bool,
    /// It has been made durable on every copy.
    committed: bool,
    /// When it last changed, and when `dirty` was last worked through.
    pub changed_at: u64,
    pub hashed_at: u64,
}

/// A component at one moment.
#[derive(Clone, Copy)]
pub(crate) struct Glance {
    pub summary: Summary,
    pub write_counter: u64,
    pub committed: bool,
    pub incomplete: bool,
}

impl State {
    fn doubt(&mut self) {
        for range in self.header.doubtful(self.length) {
            self.dirty.insert(layout::blocks(range));
        }
        self.unsealed = true;
        self.sums_replaced = true;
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
            restoring: Default::default(),
            sync_queue: Default::default(),
            header_writer: Mutex::default(),
            syncer: Mutex::default(),
            state: Mutex::default(),
            used: AtomicU64::new(0),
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

    /// Takes the state from the disk, where everything is durable.
    pub(super) fn load(&self) -> Result<()> {
        let mut state = State::default();
        let mut file = self.volume.disk.open(self.key)?;
        if file
            .as_ref()
            .map(|it| it.stat())
            .transpose()?
            .is_some_and(|it| it.length == 0)
        {
            // Only the name survived a power loss.
            self.volume.disk.remove(self.key)?;
            file = None;
        }
        if let Some(file) = file {
            let (mut sector, file_length) = ([0; HEADER_BYTES], file.stat()?.length);
            let read = file.read(0, &mut sector).ok();
            let header = read.and_then(|()| Header::decode(&sector));
            state.damaged = header.is_none() || file_length < layout::file_length(0);
            state.header = header.unwrap_or_default();
            state.length = layout::logical(file_length);
            state.damaged |= !state.header.allows(&(state.length..state.header.length));
            state.write_counter = state.header.write_counter;
            let header = &state.header;
            if !header.sealed || header.has_marks() || header.length != state.length {
                state.doubt();
                state.write_counter = self.volume.next_write_counter();
            }
            (state.has_durable_name, state.committed) = (true, true);
            state.file = Some(file);
        }
        self.replace_state(state);
        Ok(())
    }

    fn replace_state(&self, new: State) {
        let _no_sync_under_way = self.syncer.lock();
        let mut state = self.state.lock();
        let changes = state.changes + 1;
        let synced = changes;
        let old = std::mem::replace(
            &mut *state,
            State {
                changes,
                synced,
                ..new
            },
        );
        // Closing a deleted file frees its blocks, which takes time.
        drop(state);
        drop(old);
    }

    pub fn glance(&self) -> Glance {
        let state = self.state.lock();
        let usable = state.file.is_some() && !state.damaged && !state.header.incomplete;
        let is_settled = usable && !state.unsealed && state.synced == state.changes;
        Glance {
            summary: Summary {
                exists: state.file.is_some(),
                usable,
                length: state.length,
                change_number: state.header.change_number,
                digest: is_settled.then_some(state.header.digest),
            },
            write_counter: state.write_counter,
            committed: state.committed,
            incomplete: state.header.incomplete,
        }
    }

    pub fn summary(&self) -> Summary {
        self.glance().summary
    }

    pub fn set_committed(&self) {
        self.state.lock().committed = true;
    }

    pub fn allocated_bytes(&self) -> u64 {
        (self.file().and_then(|file| Ok(file.stat()?))).map_or(0, |stat| stat.allocated_bytes)
    }

    pub(super) fn file(&self) -> Result<Arc<dyn File>> {
        self.state.lock().file.clone().ok_or(Error::Damaged)
    }

    pub async fn lock(&self, range: Range<u64>) -> RangeGuard {
        self.locks.lock(layout::blocks(range)).await
    }

    /// The range that must be locked for `steps`.
    pub fn range_of(steps: &[Action]) -> Range<u64> {
        match steps {
            [] | [Action::Sync(_)] => 0..0,
            [Action::Write(write)] | [Action::Write(write), Action::Sync(_)] => span(write),
            _ => WHOLE,
        }
    }

    /// Refuses steps that would take from the disk's reserve.
    pub fn check_room(&self, steps: &[Action]) -> Result<()> {
        let length = self.state.lock().length;
        for step in steps {
            let fits = match step {
                Action::Write(write)
                    if span(write).end > length || self.fills_hole(span(write)) =>
                {
                    self.volume.take_room(write.data.len() as u64)
                        || self.allocated_bytes() >= span(write).end
                }
                Action::Allocate(range) => {
                    let lacking = range.length.saturating_sub(self.allocated_bytes());
                    lacking == 0 || self.volume.take_room(lacking)
                }
                _ => true,
            };
            if !fits {
                return Err(Error::NoRoom);
            }
        }
        Ok(())
    }

    /// Whether a range within the length has a hole. It is looked for only when room is short.
    fn fills_hole(&self, range: Range<u64>) -> bool {
        if !self.volume.is_tight() || self.allocated_bytes() >= range.end {
            return false;
        }
        let hole = (self.file()).and_then(|file| Ok(file.next_hole(layout::place(range.start))?));
        hole.is_ok_and(|hole| layout::logical(hole) < range.end)
    }

    /// Up to `length` bytes of a usable component, and none only at its end. With `for_socket`,
    /// they come as from [`File::lend`].
    pub async fn read(
        self: &Arc<Self>,
        offset: u64,
        length: usize,
        for_socket: bool,
    ) -> Result<Bytes> {
        let (file, end) = {
            let state = self.state.lock();
            (state.file.clone(), state.length)
        };
        let range = offset..end.min(offset.saturating_add(length as u64));
        let (Some(file), false) = (file, range.is_empty()) else {
            return Ok(Bytes::new());
        };
        let length = (range.end.min(layout::segment(offset).range.end) - offset) as usize;
        let place = layout::place(offset);
        if (for_socket || length <= disk::COPY_BYTES_MAX)
            && let Some(bytes) = file.lend_cached(place, length)
        {
            return Ok(bytes);
        }
        let read = move || match for_socket {
            true => file.lend(place, length),
            false => disk::read_copy(&*file, place, length),
        };
        Ok(self.volume.env.blocking(read).await?)
    }

    /// The first data, or the first hole, from `offset` on.
    pub async fn seek(self: &Arc<Self>, offset: u64, hole: bool) -> Result<Option<u64>> {
        self.blocking(move |this| {
            let length = this.state.lock().length;
            for (place, part) in layout::places(offset.min(length)..length) {
                let found = match hole {
                    true => Some(this.file()?.next_hole(place)?),
                    false => this.file()?.next_data(place)?,
                };
                let found = found.map(layout::logical).filter(|it| part.contains(it));
                if found.is_some() {
                    return Ok(found);
                }
            }
            Ok(hole.then_some(offset.max(length)))
        })
        .await
    }

    /// Does `steps` in order. The caller holds the lock on [`Self::range_of`] them.
    pub async fn apply(self: &Arc<Self>, steps: &[Action]) -> Result<()> {
        let faults = self.volume.faults();
        let mut rest = steps;
        if let [Action::Write(write), after @ ..] = steps
            && self.can_write_inline(write)
        {
            self.step(&steps[0])?;
            rest = after;
        }
        match rest {
            [] => {}
            [Action::Sync(_)] if self.summary().exists => self.share_sync().await?,
            _ => {
                let rest = rest.to_vec();
                self.blocking(move |this| rest.iter().try_for_each(|step| this.step(step)))
                    .await?;
            }
        }
        // Another caller's sync may have been told of the failure to store these bytes.
        if faults != self.volume.faults() {
            return Err(Error::Again);
        }
        Ok(())
    }

    fn can_write_inline(&self, write: &step::Write) -> bool {
        let (range, state) = (span(write), self.state.lock());
        write.data.len() <= INLINE_BYTES_MAX
            && range.start.is_multiple_of(BLOCK)
            && (range.end.is_multiple_of(BLOCK) || range.start >= state.length)
            && state
                .header
                .allows(&(range.start.min(state.length)..range.end))
            && (range.start <= state.length || state.length.is_multiple_of(BLOCK))
    }

    async fn share_sync(self: &Arc<Self>) -> Result<()> {
        let needed = self.state.lock().changes;
        let _turn = self.sync_queue.lock().await;
        if self.state.lock().synced >= needed {
            return Ok(());
        }
        self.blocking(Self::sync).await
    }

    fn step(&self, step: &Action) -> Result<()> {
        let result = match step {
            Action::Create(number) => self.create(*number),
            Action::Write(write) => self.write(write),
            Action::SetLength(length) => self.set_length(*length),
            Action::Punch(range) => self.punch(range),
            Action::Allocate(range) => self.allocate(range),
            Action::SetChangeNumber(number) => self.relabel(|it| it.change_number = *number),
            Action::SetIncomplete(true) => self.start_over(),
            Action::SetIncomplete(false) => self.relabel(|it| it.incomplete = false),
            Action::Sync(_) if self.summary().exists => return self.sync(),
            Action::Sync(_) => (self.volume.disk.sync_group(self.key.group)).map_err(Error::from),
            Action::Remove(_) => self.remove(),
        };
        if let Err(Error::Disk(error)) = &result {
            self.volume.fault(self.key, error);
        }
        result
    }

    /// Makes every finished change durable. A failure is never retried into success: the kernel
    /// may have dropped the pages, so the server becomes a new incarnation.
    pub(super) fn sync(&self) -> Result<()> {
        let needed = self.state.lock().changes;
        let _alone = self.syncer.lock();
        let (file, changes, with_name) = match &*self.state.lock() {
            State { synced, .. } if *synced >= needed => return Ok(()),
            State { file: None, .. } => return Ok(()),
            state @ State {
                file: Some(file), ..
            } => (file.clone(), state.changes, !state.has_durable_name),
        };
        let outcome = file.sync(with_name);
        self.volume.tally.syncs.fetch_add(1, Ordering::Relaxed);
        if let Err(error) = outcome {
            self.volume.fault(self.key, &error);
            file.forget(0..i64::MAX as u64);
            let mut state = self.state.lock();
            state.doubt();
            state.changes += 1;
            // The header may be among what was lost.
            let _ = file.write(0, &state.header.encode());
            return Err(Error::Disk(error));
        }
        let mut state = self.state.lock();
        (state.synced, state.has_durable_name) = (changes, true);
        Ok(())
    }

    fn create(&self, change_number: u64) -> Result<()> {
        if self.summary().exists {
            let damaged = self.state.lock().damaged;
            return if damaged { self.start_over() } else { Ok(()) };
        }
        let file = self.volume.disk.create(self.key)?;
        let header = Header {
            change_number,
            ..Header::default()
        };
        let mut made = file.set_length(layout::file_length(0));
        if change_number != 0 {
            made = made.and_then(|()| file.write(0, &header.encode()));
        }
        if let Err(error) = made {
            self.volume.disk.remove(self.key)?;
            return Err(error.into());
        }
        self.replace_state(State {
            file: Some(file),
            header,
            write_counter: self.volume.next_write_counter(),
            unsealed: true,
            hashed_at: self.volume.seconds(),
            ..State::default()
        });
        self.note_change(&mut self.state.lock());
        Ok(())
    }

    /// Labels the component as incomplete, durably, and keeps whatever data it has.
    fn start_over(&self) -> Result<()> {
        let _header = self.header_writer.lock();
        let file = self.volume.disk.create(self.key)?;
        let header = Header {
            incomplete: true,
            ..Header::default()
        };
        // The label goes first: a file too short for data counts as damaged, not as empty.
        file.write(0, &header.encode())?;
        file.sync(true).map_err(Error::Disk)?;
        if file.stat()?.length < layout::file_length(0) {
            file.set_length(layout::file_length(0))?;
        }
        self.load()?;
        self.note_change(&mut self.state.lock());
        Ok(())
    }

    fn remove(&self) -> Result<()> {
        let _header = self.header_writer.lock();
        self.volume.disk.remove(self.key)?;
        self.replace_state(State::default());
        self.volume.note_group(self.key.group);
        Ok(())
    }

    fn note_change(&self, state: &mut State) {
        state.changes += 1;
        self.volume.tally.changes.fetch_add(1, Ordering::Relaxed);
        let now = self.volume.seconds();
        if std::mem::replace(&mut state.changed_at, now) != now {
            self.volume.note_group(self.key.group);
        }
    }

    fn relabel(&self, edit: impl Fn(&mut Header)) -> Result<()> {
        let _header = self.header_writer.lock();
        let old = self.state.lock().header.clone();
        let mut header = old.clone();
        edit(&mut header);
        // Memory goes first, since a sync that fails meanwhile writes what it finds there.
        self.state.lock().header = header.clone();
        (self.write_header(&header)).inspect_err(|_| self.state.lock().header = old)
    }

    /// Durably marks a range as changing. The caller holds `header_writer`.
    fn mark(&self, range: &Range<u64>) -> Result<()> {
        let (faults, mut header) = (self.volume.faults(), self.state.lock().header.clone());
        header.mark(range);
        self.write_header(&header)?;
        self.sync()?;
        if faults != self.volume.faults() {
            return Err(Error::Again);
        }
        let mut state = self.state.lock();
        (state.header, state.unsealed) = (header, true);
        Ok(())
    }

    fn write_header(&self, header: &Header) -> Result<()> {
        if self.state.lock().damaged {
            return Err(Error::Damaged);
        }
        self.file()?.write(0, &header.encode())?;
        self.note_change(&mut self.state.lock());
        Ok(())
    }

    /// Gives up the checksums of a range, and then has `change` change it.
    fn modify(
        &self,
        range: Range<u64>,
        change: impl FnOnce(&dyn File) -> Result<()>,
    ) -> Result<()> {
        if range.end > LENGTH_MAX {
            return Err(Error::TooBig);
        }
        let damaged = self.damaged_edges(&range)?;
        let file = loop {
            let mut state = self.state.lock();
            // A gap before the range is about to become part of the component too.
            let touched = range.start.min(layout::blocks(0..state.length).end)..range.end;
            if state.header.allows(&touched) {
                let file = state.file.clone().filter(|_| !state.damaged);
                let file = file.ok_or(Error::Damaged)?;
                state.dirty.insert(layout::blocks(touched));
                state.unsealed = true;
                break file;
            }
            drop(state);
            let _header = self.header_writer.lock();
            if !self.state.lock().header.allows(&touched) {
                self.mark(&touched)?;
            }
        };
        let result = change(&*file);
        // A change that failed may still have been made in part.
        let length = result.is_err().then(|| file.stat().ok()).flatten();
        let mut state = self.state.lock();
        state.length = (state.length).max(length.map_or(0, |it| layout::logical(it.length)));
        self.note_change(&mut state);
        drop(state);
        damaged
            .into_iter()
            .try_for_each(|block| self.poison(block))?;
        result
    }

    fn write(&self, write: &step::Write) -> Result<()> {
        self.volume.require_manifest()?;
        let range = span(write);
        self.modify(range.clone(), |file| {
            let written = layout::places(range.clone()).try_for_each(|(place, part)| {
                let part = (part.start - range.start) as usize..(part.end - range.start) as usize;
                file.write(place, &write.data[part])
            });
            // The disk works on a stream while the rest arrives, and not only once it is committed.
            let window = layout::window(range.start);
            if write.data.len() > INLINE_BYTES_MAX && range.end >= window.end {
                let place = layout::place(window.start);
                file.start_writeback(place..place + layout::WINDOW);
            }
            let mut state = self.state.lock();
            state.write_counter = self.volume.next_write_counter();
            if written.is_ok() {
                state.length = state.length.max(range.end);
            }
            Ok(written?)
        })
    }

    fn set_length(&self, length: u64) -> Result<()> {
        let old = self.state.lock().length;
        self.modify(length.min(old)..length.max(old), |file| {
            file.set_length(layout::file_length(length))?;
            self.state.lock().length = length;
            Ok(())
        })?;
        let end = layout::blocks(0..length).end;
        self.state.lock().dirty.remove(end..u64::MAX);
        Ok(())
    }

    fn punch(&self, range: &step::Range) -> Result<()> {
        let length = self.state.lock().length;
        let range = range.offset..length.min(range.offset.saturating_add(range.length));
        if range.is_empty() {
            return Ok(());
        }
        self.modify(range.clone(), |file| {
            let punch = |(place, part): (u64, Range<u64>)| {
                file.punch(place..place + (part.end - part.start))
            };
            Ok(layout::places(range).try_for_each(punch)?)
        })
    }

    fn allocate(&self, range: &step::Range) -> Result<()> {
        let end = range.offset.checked_add(range.length);
        let end = end.filter(|&end| end <= LENGTH_MAX).ok_or(Error::TooBig)?;
        let file = self.file()?;
        let allocate = |(place, part): (u64, Range<u64>)| {
            file.allocate(place..place + (part.end - part.start))
        };
        let result = layout::places(range.offset..end).try_for_each(allocate);
        self.note_change(&mut self.state.lock());
        Ok(result?)
    }

    pub(super) fn touch(&self) {
        self.used.store(self.volume.seconds(), Ordering::Relaxed);
    }
}

fn span(write: &step::Write) -> Range<u64> {
    write.offset..write.offset.saturating_add(write.data.len() as u64)
}
