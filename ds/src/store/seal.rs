//! Storing checksums, which is done in the background and never on the path of a write.
//!
//! A component is *sealed* when every block has its checksum and all of it is durable. Its header
//! then vouches for the checksums, and has a digest by which two sealed copies compare at a glance.

use std::ops::Range;

use weft_proto::format::Format;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::{
    component::{Component, State, WHOLE},
    header::Header,
    index,
    layout::{self, BLOCK, SUM_BYTES, WINDOW},
    sums::{self, POISONED, UNKNOWN, indices, skip_empty_segments},
};
use crate::{
    disk::{self, File},
    error::{Error, Result},
};

impl State {
    /// Whether there is anything to do towards a seal. Doubt must end before one can be made.
    pub(super) fn wants_sealing(&self, format: Format) -> bool {
        let is_outdated = self.file.is_some() && format >= Format::CHECKED && !self.header.indexed;
        match self.is_in_doubt() {
            true => !self.dirty.is_empty(),
            false => self.unsealed || is_outdated,
        }
    }

    /// The first window from `offset` on whose table or digest must be made again.
    fn next_to_hash(&self, offset: u64, format: Format) -> Option<Range<u64>> {
        let last = layout::last_window(self.length).start;
        let blocks = (self.length - last).div_ceil(BLOCK) as usize;
        let was_cut = self.index.get(last).is_some_and(|it| it.blocks > blocks);
        let converts = format >= Format::CHECKED && !self.is_in_doubt();
        let offsets = [
            self.dirty.next(offset),
            self.index.unindexed.next(offset).filter(|_| converts),
            Some(last).filter(|&last| was_cut && last >= offset),
        ];
        offsets.into_iter().flatten().min().map(layout::window)
    }
}

impl Component {
    /// Stores the checksums of the dirty blocks, but for windows that are in use.
    pub(super) fn hash_dirty(&self, may_go_on: &impl Fn() -> bool) -> Result<()> {
        self.state.lock().hashed_at = self.volume.seconds();
        let mut offset = 0;
        while may_go_on() {
            let Some(window) = self.state.lock().next_to_hash(offset, self.volume.format()) else {
                break;
            };
            offset = window.end;
            if window.start >= self.state.lock().length {
                // A write that failed may have left any length of this.
                let guard = self.locks.try_lock(window.start..u64::MAX);
                let mut state = self.state.lock();
                if guard.is_some() && window.start >= state.length {
                    state.forget_past_end();
                }
                break;
            }
            let Some(_guard) = self.locks.try_lock(window.clone()) else {
                continue;
            };
            let file = self.file()?;
            match self.store_table(&*file, &window) {
                Err(Error::Damaged) => continue,
                stored => self.count_fault(stored)?,
            }
            // A gap can be terabytes long.
            let end = layout::blocks(0..self.state.lock().length).end;
            let gap =
                offset..skip_empty_segments(&*file, offset)?.min(layout::segment(end).range.start);
            if !gap.is_empty()
                && let Some(_guard) = self.locks.try_lock(gap.clone())
                && skip_empty_segments(&*file, offset)? >= gap.end
            {
                let mut state = self.state.lock();
                let known = [state.index.next(gap.start), state.bad.next(gap.start)];
                let end = known
                    .into_iter()
                    .flatten()
                    .map(|it| layout::window(it).start);
                let gap = gap.start..end.fold(gap.end, u64::min);
                state.note_hashed(gap.clone());
                state.index.unindexed.remove(gap);
            }
        }
        Ok(())
    }

    /// Brings a locked window's table and digest up to date. What cannot be read now is left for
    /// later, since it may be sound.
    pub(super) fn store_table(&self, file: &dyn File, window: &Range<u64>) -> Result<()> {
        let (range, digest, doubts, dirty): (_, _, _, Vec<_>) = {
            let state = self.state.lock();
            let range = window.start..window.end.min(layout::blocks(0..state.length).end);
            let dirty = state.dirty.within(range.clone()).collect();
            (range, state.index.get(window.start), state.doubts, dirty)
        };
        if range.is_empty() {
            return Ok(());
        }
        let (count, is_all_dirty) = (
            indices(&range, range.clone()).len(),
            dirty == [range.clone()],
        );
        let sound = match digest {
            Some(digest) if !is_all_dirty => self.sound_table(file, window.start, digest)?,
            _ => None,
        };
        let old = sums::read_table(file, &range).ok();
        let mut table = match (digest, sound, &old) {
            (Some(_), Some(sound), _) => sound,
            (None, _, Some(old)) => self.fill_in(file, &range, old.clone())?,
            (None, _, None) if !is_all_dirty => return Err(Error::Damaged),
            _ => vec![POISONED; count],
        };
        table.resize(count, UNKNOWN);
        for part in &dirty {
            table[indices(&range, part.clone())].copy_from_slice(&self.hash(file, part)?);
        }
        let mut state = self.state.lock();
        for part in Vec::from_iter(state.doubtful.within(range.clone())) {
            let kept = indices(&range, part.clone()).zip(part.step_by(BLOCK as usize));
            for (index, offset) in kept {
                let old = old.as_ref().map_or(UNKNOWN, |old| old[index]);
                if old == POISONED {
                    state.note_bad(offset..offset + BLOCK);
                }
                if !state.dirty.contains(offset) {
                    table[index] = old;
                }
            }
        }
        for part in dirty {
            for (index, offset) in indices(&range, part.clone()).zip(part.step_by(BLOCK as usize)) {
                match state.bad.contains(offset) {
                    true => table[index] = POISONED,
                    false if table[index] == POISONED => return Err(Error::Damaged),
                    false => {}
                }
            }
        }
        // A checksum that is merely lost can be made again from the data, and these cannot.
        let matters =
            |(&old, &new): (&u64, &u64)| old != new && (old != UNKNOWN || new == POISONED);
        state.sums_replaced |= (old.as_ref()).is_none_or(|old| old.iter().zip(&table).any(matters));
        state.change_time = None;
        drop(state);
        match old {
            Some(old) if old == table => {}
            Some(_) => file.write(layout::sum_place(range.start), &sums::encode(&table))?,
            None => self.replace_table(file, window.start, &table)?,
        }
        let (value, mut state) = (
            index::digest(self.key, window.start, &table),
            self.state.lock(),
        );
        if state.doubts == doubts {
            state.index.set(window.start, value, count);
            state.note_hashed(window.clone());
            state.secured.insert(window.clone());
            state.unsealed = true;
        }
        Ok(())
    }

    /// Gives a table of format 1 the checksums that never reached it.
    fn fill_in(
        &self,
        file: &dyn File,
        range: &Range<u64>,
        mut table: Vec<u64>,
    ) -> Result<Vec<u64>> {
        let Some(first) = table.iter().position(|&sum| sum == UNKNOWN) else {
            return Ok(table);
        };
        let rest = range.start + first as u64 * BLOCK..range.end;
        self.state.lock().checked.remove(&rest);
        for (stored, actual) in table[first..].iter_mut().zip(self.hash(file, &rest)?) {
            match (*stored, actual) {
                (UNKNOWN, POISONED) => return Err(Error::Damaged),
                (UNKNOWN, _) => *stored = actual,
                _ => {}
            }
        }
        Ok(table)
    }

    /// Seals the component, unless it has blocks to hash, is in doubt, or changes meanwhile.
    ///
    /// The header needs no sync, since the one before is still true. Nor do checksums that
    /// replaced none, since lost ones are made again. So a committed small file costs no sync.
    pub(super) fn seal(&self) -> Result<()> {
        let format = self.volume.format();
        let is_ready = |state: &State| {
            let is_hashed = state.next_to_hash(0, format).is_none() && state.doubtful.is_empty();
            state.wants_sealing(format) && is_hashed && !state.damaged
        };
        if !is_ready(&self.state.lock()) {
            return Ok(());
        }
        let (file, indexed) = (self.file()?, format >= Format::CHECKED);
        let (changes, length, faults) = {
            // A truncation must not come between looking at the length and writing the index.
            let Some(_guard) = self.locks.try_lock(WHOLE) else {
                return Ok(());
            };
            let length = {
                let mut state = self.state.lock();
                if !is_ready(&state) {
                    return Ok(());
                }
                state.change_time = None;
                state.length
            };
            let values = |windows| self.state.lock().index.values(windows);
            let stored = indexed.then(|| index::store(&*file, length, values));
            let has_written = self.count_fault(stored.unwrap_or(Ok(false)).map_err(Error::from))?;
            let mut state = self.state.lock();
            state.changes += u64::from(std::mem::take(&mut state.sums_replaced) || has_written);
            (state.changes, length, self.volume.faults())
        };
        self.sync()?;
        let first_digest = (!indexed)
            .then(|| first_digest(&*file, length))
            .transpose()?;
        let _header = self.header_writer.lock();
        let mut state = self.state.lock();
        let is_same = state.changes == changes && faults == self.volume.faults();
        if !is_same || !is_ready(&state) || state.sums_replaced {
            return Ok(());
        }
        let last = layout::last_window(length);
        let mut header = Header {
            sealed: true,
            indexed,
            write_counter: state.write_counter,
            length,
            tail: state.index.get(last.start).unwrap_or_default().value,
            marks: Default::default(),
            ..state.labelled_header()
        };
        header.root = state.index.root(&header);
        header.digest = first_digest.unwrap_or(header.root.wrapping_add(header.tail));
        // From here on, a writer waits for `header_writer` to set its mark.
        (state.header, state.unsealed, state.change_time) = (header.clone(), false, None);
        state.secured = Default::default();
        drop(state);
        self.count_fault(self.put_header(&*file, &header).map_err(Error::from))
    }
}

/// The digest of format 1: a hash of the checksums of a component of this length.
fn first_digest(file: &dyn File, length: u64) -> Result<u64> {
    let (end, mut offset, mut digest) = (layout::blocks(0..length).end, 0, 0);
    while offset < end {
        let bytes = ((end - offset).min(WINDOW) / BLOCK * SUM_BYTES) as usize;
        let table = disk::read_copy(file, layout::sum_place(offset), bytes)?;
        if table != disk::zeros(bytes) {
            digest = xxh3_64_with_seed(&table, digest ^ offset);
        }
        offset = skip_empty_segments(file, offset + WINDOW)?;
    }
    Ok(digest)
}
