//! Checksums of data at rest. They are worked out in the background, never on the path of a write.
//!
//! A component is *sealed* when every block has its checksum and all of it is durable. Its header
//! then holds a digest of the checksums, so that two sealed copies compare at a glance.

use std::{ops::Range, sync::Arc};

use bytes::{BufMut, Bytes};
use weft_proto::control::v1::SumsReply;
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::{
    component::{Component, WHOLE},
    header::Header,
    layout::{self, BLOCK, SUM_BYTES, WINDOW},
};
use crate::{
    disk::{self, File},
    error::{Error, Result},
};

/// In a table: a hole, or a block whose checksum never reached the disk.
const UNKNOWN: u64 = 0;
/// In a table: the block was damaged, and then written only in part.
const POISONED: u64 = 1;
/// In a reply: the block is damaged.
pub(crate) const BAD: u64 = 0;
/// Data is read this much at a time, which stays in the processor's cache.
const PIECE: u64 = 256 << 10;

fn sum(block: &[u8]) -> u64 {
    xxh3_64(block).max(POISONED + 1)
}

fn index(range: &Range<u64>, offset: u64) -> usize {
    ((offset - range.start) / BLOCK) as usize
}

/// The stored checksums of whole blocks in one window.
fn read_table(file: &dyn File, range: &Range<u64>) -> Result<Vec<u64>> {
    let length = index(range, range.end) * SUM_BYTES as usize;
    let bytes = disk::read_copy(file, layout::sum_place(range.start), length)?;
    let entries = bytes.as_chunks().0.iter();
    Ok(entries.map(|&entry| u64::from_le_bytes(entry)).collect())
}

/// The checksums of what whole blocks in one window hold. Holes may come as `UNKNOWN`, and what
/// cannot be read comes as `POISONED`.
fn hash(file: &dyn File, range: &Range<u64>) -> Result<Vec<u64>> {
    let mut sums = vec![UNKNOWN; index(range, range.end)];
    let mut buffer = vec![0; PIECE.min(range.end - range.start) as usize];
    let mut offset = range.start;
    while offset < range.end {
        let data = file.next_data(layout::place(offset))?.map(layout::logical);
        let Some(start) = data.map(|it| it - it % BLOCK).filter(|&it| it < range.end) else {
            break;
        };
        offset = range.end.min(start + PIECE);
        let piece = &mut buffer[..(offset - start) as usize];
        let is_read = file.read(layout::place(start), piece).is_ok();
        for (block, out) in piece
            .chunks(BLOCK as usize)
            .zip(&mut sums[index(range, start)..])
        {
            *out = if is_read { sum(block) } else { POISONED };
        }
    }
    Ok(sums)
}

/// The first offset from `offset` on that is not in a segment with neither checksums nor data.
fn skip_empty_segments(file: &dyn File, offset: u64) -> Result<u64> {
    let segment = layout::segment(offset);
    if offset != segment.range.start {
        return Ok(offset);
    }
    let found = file.next_data(segment.table)?.map(layout::logical);
    Ok(found.map_or(u64::MAX, |it| layout::segment(it).range.start))
}

impl Component {
    /// The checksums of the window at `offset`, whose lock the caller holds.
    pub async fn sums(self: &Arc<Self>, offset: u64, verify: bool) -> Result<SumsReply> {
        self.blocking(move |this| {
            let (file, window) = (this.file()?, layout::window(offset));
            let end = layout::blocks(0..this.state.lock().length).end;
            let range = window.start..window.end.min(end);
            if range.is_empty() {
                return Ok(SumsReply {
                    sums: Vec::new(),
                    next_offset: u64::MAX,
                });
            }
            let place = layout::place(range.start);
            let forget = || file.forget(place..place + (range.end - range.start));
            // The medium is what is being checked, and checking it should not fill the cache.
            verify.then(forget);
            let sums = this.block_sums(&*file, &range, verify)?;
            verify.then(forget);
            let next_offset = skip_empty_segments(&*file, window.end)?;
            Ok(SumsReply { sums, next_offset })
        })
        .await
    }

    /// Reads blocks in one window, whose lock the caller holds, if they match their checksums.
    pub async fn fetch(self: &Arc<Self>, range: Range<u64>) -> Result<Bytes> {
        self.blocking(move |this| {
            let file = this.file()?;
            let range = range.start..range.end.min(this.state.lock().length);
            if range.is_empty() {
                return Ok(Bytes::new());
            }
            let sums = this.block_sums(&*file, &layout::blocks(range.clone()), true)?;
            if sums.contains(&BAD) {
                return Err(Error::Damaged);
            }
            let length = (range.end - range.start) as usize;
            Ok(disk::read_copy(&*file, layout::place(range.start), length)?)
        })
        .await
    }

    /// For whole blocks in one window: what each should hash to, or [`BAD`].
    fn block_sums(&self, file: &dyn File, range: &Range<u64>, verify: bool) -> Result<Vec<u64>> {
        let mut stored = read_table(file, range)?;
        for dirty in self.state.lock().dirty.within(range.clone()) {
            stored[index(range, dirty.start)..index(range, dirty.end)].fill(UNKNOWN);
        }
        let is_wanted = |&sum: &u64| verify || sum == UNKNOWN;
        let first = stored.iter().position(is_wanted).unwrap_or(0);
        let end = stored.iter().rposition(is_wanted).map_or(0, |it| it + 1);
        let offset = |index: usize| range.start + index as u64 * BLOCK;
        let actual = hash(file, &(offset(first)..offset(end)))?;
        let of_zeros = sum(&disk::zeros(BLOCK as usize));
        let mut state = self.state.lock();
        for (index, actual) in (first..end).zip(actual) {
            let actual = if actual == UNKNOWN { of_zeros } else { actual };
            if stored[index] == UNKNOWN && actual != of_zeros {
                state.dirty.insert(offset(index)..offset(index + 1));
                state.unsealed = true;
            }
            let is_good = stored[index] == UNKNOWN || stored[index] == actual;
            stored[index] = if is_good { actual } else { POISONED };
        }
        let publish = |sum| if sum == POISONED { BAD } else { sum };
        Ok(stored.into_iter().map(publish).collect())
    }

    /// The damaged blocks that a change to `range` would leave partly as they are. Hashing them
    /// again would make the damage look sound.
    pub(super) fn damaged_edges(&self, range: &Range<u64>) -> Result<Vec<u64>> {
        let length = self.state.lock().length;
        let mut damaged = Vec::new();
        for (edge, keeps) in [(range.start, true), (range.end, range.end < length)] {
            let block = layout::blocks(edge..edge);
            let is_sealed = || block.start < length && !self.state.lock().dirty.contains(edge);
            if keeps
                && !block.is_empty()
                && is_sealed()
                && self.block_sums(&*self.file()?, &block, true)? == [BAD]
            {
                damaged.push(block.start);
            }
        }
        Ok(damaged)
    }

    pub(super) fn poison(&self, block: u64) -> Result<()> {
        (self.file()?).write(layout::sum_place(block), &POISONED.to_le_bytes())?;
        let mut state = self.state.lock();
        state.dirty.remove(block..block + BLOCK);
        state.sums_replaced = true;
        Ok(())
    }

    /// Stores the checksums of the dirty blocks, but for windows that are in use.
    pub(super) fn hash_dirty(&self, may_go_on: &impl Fn() -> bool) -> Result<()> {
        self.state.lock().hashed_at = self.volume.seconds();
        let mut offset = 0;
        while may_go_on() {
            let Some(next) = self.state.lock().dirty.within(offset..u64::MAX).next() else {
                break;
            };
            let window = layout::window(next.start);
            offset = window.end;
            if window.start >= self.state.lock().length {
                // A write that failed may have left any length of this.
                let guard = self.locks.try_lock(window.start..u64::MAX);
                let mut state = self.state.lock();
                if guard.is_some() && window.start >= state.length {
                    state.dirty.remove(window.start..u64::MAX);
                }
                break;
            }
            let Some(_guard) = self.locks.try_lock(window.clone()) else {
                continue;
            };
            let file = self.file()?;
            let dirty: Vec<_> = self.state.lock().dirty.within(window.clone()).collect();
            for range in dirty {
                self.store_sums(&*file, &range)?;
                self.state.lock().dirty.remove(range);
            }
            // A gap can be terabytes long.
            let end = layout::blocks(0..self.state.lock().length).end;
            let gap =
                offset..skip_empty_segments(&*file, offset)?.min(layout::segment(end).range.start);
            if !gap.is_empty()
                && let Some(_guard) = self.locks.try_lock(gap.clone())
                && skip_empty_segments(&*file, offset)? >= gap.end
            {
                self.state.lock().dirty.remove(gap);
            }
        }
        Ok(())
    }

    fn store_sums(&self, file: &dyn File, range: &Range<u64>) -> Result<()> {
        let (old, new) = (read_table(file, range)?, hash(file, range)?);
        if old == new {
            return Ok(());
        }
        let replaces = |(&old, &new): (&u64, &u64)| old != UNKNOWN && old != new;
        self.state.lock().sums_replaced |= old.iter().zip(&new).any(replaces);
        let mut bytes = Vec::with_capacity(new.len() * SUM_BYTES as usize);
        new.into_iter().for_each(|sum| bytes.put_u64_le(sum));
        Ok(file.write(layout::sum_place(range.start), &bytes)?)
    }

    /// Seals the component, unless it has dirty blocks or changes meanwhile.
    ///
    /// The header needs no sync, since the one before is still true. Nor do checksums that
    /// replaced none, since a lost one reads as unknown. So a committed new file costs no sync.
    pub(super) fn seal(&self) -> Result<()> {
        let (changes, length, faults) = {
            let mut state = self.state.lock();
            if !state.unsealed || !state.dirty.is_empty() || state.damaged {
                return Ok(());
            }
            state.changes += u64::from(std::mem::take(&mut state.sums_replaced));
            (state.changes, state.length, self.volume.faults())
        };
        self.sync()?;
        let file = self.file()?;
        let digest = digest(&*file, length)?;
        let _header = self.header_writer.lock();
        let mut state = self.state.lock();
        let is_same = state.changes == changes && faults == self.volume.faults();
        if !is_same || !state.dirty.is_empty() || state.sums_replaced {
            return Ok(());
        }
        let header = Header {
            sealed: true,
            write_counter: state.write_counter,
            length,
            digest,
            marks: Default::default(),
            ..state.header
        };
        let sector = header.encode();
        // From here on, a writer waits for `header_writer` to set its mark.
        (state.header, state.unsealed) = (header, false);
        drop(state);
        Ok(file.write(0, &sector)?)
    }

    /// Notices what was done to the file behind the server's back.
    pub async fn reload(self: &Arc<Self>) -> Result<()> {
        // Checksums are no use to a scrub until they are stored. A full disk only puts that off.
        let _ = self
            .blocking(|it| it.hash_dirty(&|| true).and_then(|()| it.seal()))
            .await;
        let _guard = self.lock(WHOLE).await;
        self.blocking(|this| {
            let _header = this.header_writer.lock();
            let is_linked = this.file().and_then(|file| Ok(file.stat()?.is_linked));
            if this.summary().digest.is_some() || !is_linked.unwrap_or(false) {
                this.load()?;
            }
            Ok(())
        })
        .await
    }
}

/// A hash of the checksums of a component of this length.
fn digest(file: &dyn File, length: u64) -> Result<u64> {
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
