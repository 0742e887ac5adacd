//! The steps that change a component.

use std::{ops::Range, sync::Arc};

use weft_proto::{
    control::v1::step::{self, Action},
    format::Format,
    id::Version,
};

use super::{
    component::{Component, State, WHOLE},
    header::{FIRST_VERSION, Header},
    layout::{self, BLOCK, LENGTH_MAX},
};
use crate::{
    disk::File,
    error::{Error, Result},
};

/// A write of up to this many bytes that needs no read is done without a change of thread.
const INLINE_BYTES_MAX: usize = 64 << 10;

impl Component {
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
                Action::Create(_) => self.summary().exists || self.volume.take_inode(),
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

    /// Does `steps` in order. The caller holds the lock on [`Self::range_of`] them. A client's change
    /// comes with the version that it makes.
    pub async fn apply(self: &Arc<Self>, steps: &[Action], version: Option<Version>) -> Result<()> {
        let faults = self.volume.faults();
        let is_unstable = matches!(steps.last(), Some(Action::Write(_)));
        let mut rest = steps;
        if let [Action::Write(write), after @ ..] = steps
            && self.can_write_inline(write)
        {
            self.step(&steps[0], version)?;
            rest = after;
        }
        match rest {
            [] if !is_unstable || !self.header_lacks_write() => {}
            [Action::Sync(_)] if self.summary().exists => {
                self.prepare_sync(version);
                self.share_sync().await?;
            }
            _ => {
                let rest = rest.to_vec();
                self.blocking(move |this| {
                    rest.iter().try_for_each(|it| this.step(it, version))?;
                    match is_unstable && this.header_lacks_write() {
                        true => this.cover_writes(),
                        false => Ok(()),
                    }
                })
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
            && state.unsecured(&range).next().is_none()
    }

    fn prepare_sync(&self, version: Option<Version>) {
        version.inspect(|&version| self.note_version(version));
        if self.volume.format() < Format::CHECKED {
            // Format 1 has no step to end doubt, but each of its comparisons ends with a sync.
            self.end_doubt();
        }
    }

    fn step(&self, step: &Action, version: Option<Version>) -> Result<()> {
        let result = match step {
            Action::Create(number) => self.create(*number),
            Action::Write(write) => self.write(write),
            Action::SetLength(length) => self.set_length(*length),
            Action::Punch(range) => self.punch(range),
            Action::Allocate(range) => self.allocate(range),
            Action::SetChangeNumber(number) => self.relabel(|it| it.change_number = *number),
            Action::SetIncomplete(true) => self.start_over(),
            Action::SetIncomplete(false) => self.relabel(|it| it.incomplete = false),
            Action::SetVersion(version) => self.set_version((*version).into()),
            Action::Release(release) => self.release(release),
            Action::SetWritten(time) => self.set_written(*time),
            Action::Poison(range) => self.poison(range),
            Action::Sync(_) if self.summary().exists => {
                self.prepare_sync(version);
                return self.sync();
            }
            Action::Sync(_) => (self.volume.disk.sync_group(self.key.group)).map_err(Error::from),
            Action::Remove(_) => self.remove(),
        };
        // A copy that was merely made must not pass for one that has the change.
        if let Some(version) = version.filter(|_| !matches!(step, Action::Create(_))) {
            self.note_version(version);
        }
        self.count_fault(result)
    }

    fn create(&self, change_number: u64) -> Result<()> {
        if self.summary().exists {
            let damaged = self.state.lock().damaged;
            return if damaged { self.start_over() } else { Ok(()) };
        }
        let (file, format) = (self.volume.disk.create(self.key)?, self.volume.format());
        let header = Header {
            change_number,
            ..Header::default()
        };
        let mut made = file.set_length(layout::file_length(0));
        if change_number != 0 {
            made = made.and_then(|()| file.write(0, &header.encode(self.owner(), format)));
        }
        if let Err(error) = made {
            self.volume.disk.remove(self.key)?;
            return Err(error.into());
        }
        let floor = self.state.lock().floor;
        self.replace_state(State {
            file: Some(file),
            header,
            floor,
            version: match format {
                Format::FIRST => FIRST_VERSION,
                _ => Version::default(),
            },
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
        if self.state.lock().damaged && !self.is_readable() {
            // A new file leaves the bad sectors of its header or its inode behind.
            self.volume.disk.remove(self.key)?;
        }
        let file = self.volume.disk.create(self.key)?;
        let header = Header {
            incomplete: true,
            ..Header::default()
        };
        // The label goes first: a file too short for data counts as damaged, not as empty.
        file.write(0, &header.encode(self.owner(), self.volume.format()))?;
        file.sync(true).map_err(Error::Disk)?;
        if file.stat()?.length < layout::file_length(0) {
            file.set_length(layout::file_length(0))?;
        }
        let floor = self.glance().floor;
        self.load()?;
        let mut state = self.state.lock();
        state.floor = floor;
        self.note_change(&mut state);
        Ok(())
    }

    fn is_readable(&self) -> bool {
        (self.file()).is_ok_and(|file| file.read(0, &mut [0; BLOCK as usize]).is_ok())
    }

    fn remove(&self) -> Result<()> {
        let _header = self.header_writer.lock();
        self.volume.disk.remove(self.key)?;
        self.replace_state(State::default());
        self.volume.note_group(self.key.group);
        Ok(())
    }

    /// Takes it out of its group without deleting it. The caller holds the lock on all of it.
    pub async fn set_aside(self: &Arc<Self>) -> Result<()> {
        self.blocking(|this| {
            this.volume.disk.set_aside(this.key)?;
            tracing::warn!("moved {}, which is damaged, to damaged/", this.key);
            this.remove()
        })
        .await
    }

    /// The version may fall, if this copy had changes that the others never got.
    fn set_version(&self, version: Version) -> Result<()> {
        let mut state = self.state.lock();
        if state.file.is_none() || state.damaged {
            return Err(Error::Damaged);
        }
        state.end_doubt();
        (state.version, state.committed) = (version, state.committed.min(version));
        state.floor = state.floor.min(version);
        self.note_change(&mut state);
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
        self.secure_tables(&range)?;
        self.check_edges(&range)?;
        let (file, old_length) = loop {
            let mut state = self.state.lock();
            // A gap before the range is about to become part of the component too.
            let touched = range.start.min(layout::blocks(0..state.length).end)..range.end;
            if state.header.allows(&touched) {
                let file = state.file.clone().filter(|_| !state.damaged);
                let file = file.ok_or(Error::Damaged)?;
                state.dirty.insert(layout::blocks(touched));
                (state.unsealed, state.change_time) = (true, None);
                break (file, state.length);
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
        if result.is_ok() {
            let end = match range.end >= old_length {
                true => layout::blocks(range.clone()).end,
                false => range.end - range.end % BLOCK,
            };
            let replaced = range.start.next_multiple_of(BLOCK)..end;
            state.bad.remove(replaced.clone());
            state.doubtful.remove(replaced);
        }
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
            state.written.note(write.received, self.volume.format());
            if written.is_ok() {
                state.length = state.length.max(range.end);
            }
            Ok(written?)
        })?;
        let mut state = self.state.lock();
        if !state.bad.overlaps(layout::blocks(range.clone())) {
            state.checked.insert(&range);
        }
        Ok(())
    }

    fn set_length(&self, length: u64) -> Result<()> {
        let old = self.state.lock().length;
        self.modify(length.min(old)..length.max(old), |file| {
            file.set_length(layout::file_length(length))?;
            self.state.lock().length = length;
            Ok(())
        })?;
        self.state.lock().forget_past_end();
        Ok(())
    }

    /// The part of a range that is within the length, if there is any.
    pub(super) fn clip(&self, range: &step::Range) -> Option<Range<u64>> {
        let end = (self.state.lock().length).min(range.offset.saturating_add(range.length));
        Some(range.offset..end).filter(|range| !range.is_empty())
    }

    fn punch(&self, range: &step::Range) -> Result<()> {
        let Some(range) = self.clip(range) else {
            return Ok(());
        };
        self.modify(range.clone(), |file| {
            let punch = |(place, part): (u64, Range<u64>)| {
                file.punch(place..place + (part.end - part.start))
            };
            Ok(layout::places(range).try_for_each(punch)?)
        })
    }

    /// The verdict is stored at once, since a crash would otherwise make the blocks look sound.
    fn poison(&self, range: &step::Range) -> Result<()> {
        let Some(range) = self.clip(range) else {
            return Ok(());
        };
        let blocks = layout::blocks(range.clone());
        self.modify(range, |_| Ok(()))?;
        self.state.lock().note_bad(blocks.clone());
        let (file, mut offset) = (self.file()?, blocks.start);
        while offset < blocks.end {
            let window = layout::window(offset);
            self.store_table(&*file, &window)?;
            offset = window.end;
        }
        Ok(())
    }
}

fn span(write: &step::Write) -> Range<u64> {
    write.offset..write.offset.saturating_add(write.data.len() as u64)
}
