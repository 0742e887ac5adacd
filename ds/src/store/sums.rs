//! Checksums: what each block should hash to, and whether it does.

use std::{io, ops::Range, sync::Arc, sync::LazyLock};

use bytes::Bytes;
use weft_proto::control::v1::SumsReply;
use xxhash_rust::xxh3::xxh3_64;

use super::{
    component::Component,
    index::{self, Digest},
    layout::{self, BLOCK, LENGTH_MAX, SUM_BYTES, WINDOW},
};
use crate::{
    disk::{self, File},
    error::{Error, Result},
};

/// In a table: a hole. In format 1 it may also be a checksum that never reached the disk.
pub(super) const UNKNOWN: u64 = 0;
/// In a table: the block is damaged, and what it should hold is not known.
pub(super) const POISONED: u64 = 1;
/// In a reply: the block is damaged.
pub(crate) const BAD: u64 = 0;
/// Data is read this much at a time, which stays in the processor's cache.
const PIECE: u64 = 256 << 10;

/// What is known of a block without reading it.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Known {
    Sum(u64),
    /// It has no checksum yet, so whatever it holds is right.
    Fresh,
    /// It may have changed before a crash. This is the checksum that the table has.
    Doubtful(u64),
    Poisoned,
}

pub(crate) fn sum(block: &[u8]) -> u64 {
    xxh3_64(block).max(POISONED + 1)
}

pub(super) fn of_zeros() -> u64 {
    static SUM: LazyLock<u64> = LazyLock::new(|| sum(&disk::zeros(BLOCK as usize)));
    *SUM
}

fn or_zeros(sum: u64) -> u64 {
    if sum == UNKNOWN { of_zeros() } else { sum }
}

/// The indices, among the blocks of `range`, of those of `part`.
pub(super) fn indices(range: &Range<u64>, part: Range<u64>) -> Range<usize> {
    let index = |offset| ((offset - range.start) / BLOCK) as usize;
    index(part.start)..index(part.end)
}

pub(super) fn encode(words: &[u64]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_le_bytes()).collect()
}

pub(super) fn read_words(file: &dyn File, place: u64, count: usize) -> io::Result<Vec<u64>> {
    let bytes = disk::read_copy(file, place, count * SUM_BYTES as usize)?;
    let words = bytes.as_chunks().0.iter();
    Ok(words.map(|&word| u64::from_le_bytes(word)).collect())
}

/// The stored checksums of whole blocks in one window, unchecked.
pub(super) fn read_table(file: &dyn File, range: &Range<u64>) -> io::Result<Vec<u64>> {
    let count = indices(range, range.clone()).len();
    read_words(file, layout::sum_place(range.start), count)
}

/// The first offset from `offset` on that is not in a segment with neither checksums nor data.
pub(super) fn skip_empty_segments(file: &dyn File, offset: u64) -> io::Result<u64> {
    let segment = layout::segment(offset);
    if offset != segment.range.start {
        return Ok(offset);
    }
    let found = file.next_data(segment.table)?.map(layout::logical);
    Ok(found.map_or(u64::MAX, |it| layout::segment(it).range.start))
}

impl Component {
    /// The checksums of what whole blocks in one window hold. Holes may come as `UNKNOWN`, and what
    /// cannot be read comes as `POISONED`.
    pub(super) fn hash(&self, file: &dyn File, range: &Range<u64>) -> Result<Vec<u64>> {
        let mut sums = vec![UNKNOWN; indices(range, range.clone()).len()];
        let mut buffer = vec![0; PIECE.min(range.end - range.start) as usize];
        let mut offset = range.start;
        while offset < range.end {
            let data = file.next_data(layout::place(offset))?.map(layout::logical);
            let Some(start) = data.map(|it| it - it % BLOCK).filter(|&it| it < range.end) else {
                break;
            };
            offset = range.end.min(start + PIECE);
            let (place, piece) = (
                layout::place(start),
                &mut buffer[..(offset - start) as usize],
            );
            if offset < range.end {
                file.prefetch(place..place + (range.end - start).min(2 * PIECE));
            }
            let read = file.read(place, piece);
            let is_read =
                (read.inspect_err(|it| self.volume.note_read_error(self.key, it))).is_ok();
            let blocks = piece.chunks_mut(BLOCK as usize);
            let blocks = blocks.zip((place..).step_by(BLOCK as usize));
            for ((block, place), out) in blocks.zip(&mut sums[indices(range, start..offset)]) {
                let is_read = is_read || file.read(place, block).is_ok();
                *out = if is_read { sum(block) } else { POISONED };
            }
        }
        Ok(sums)
    }

    /// The start of a window's table, if it agrees with its digest. One that does not is made again
    /// from the data, which the digest covers too: a seal does not wait for new checksums to reach
    /// the disk. The caller holds a lock in the window.
    pub(super) fn sound_table(
        &self,
        file: &dyn File,
        window: u64,
        digest: Digest,
    ) -> Result<Option<Vec<u64>>> {
        let range = window..window + digest.blocks as u64 * BLOCK;
        let is_sound = |table: &[u64]| index::digest(self.key, window, table) == digest.value;
        let stored = match read_table(file, &range) {
            Ok(table) if is_sound(&table) => return Ok(Some(table)),
            stored => stored.inspect_err(|error| self.volume.note_read_error(self.key, error)),
        };
        self.state.lock().checked.remove(&range);
        let mut table = self.hash(file, &range)?;
        let is_unreadable = stored.is_err() || table.contains(&POISONED);
        if let (Ok(stored), state) = (&stored, self.state.lock()) {
            // The data no longer shows what these blocks held.
            let gone = layout::blocks(0..state.length)
                .end
                .clamp(range.start, range.end)..range.end;
            let changed = [&state.dirty, &state.doubtful].map(|it| it.within(range.clone()));
            for part in changed.into_iter().flatten().chain([gone]) {
                let part = indices(&range, part);
                table[part.clone()].copy_from_slice(&stored[part]);
            }
            let poisoned = stored.iter().zip(&mut table);
            (poisoned.filter(|(stored, _)| **stored == POISONED))
                .for_each(|(_, it)| *it = POISONED);
        }
        if !is_sound(&table) {
            let what = format_args!("its checksums from byte {window} on");
            self.volume.note_mismatch(self.key, what);
            return match is_unreadable {
                true => Err(Error::Damaged),
                false => Ok(None),
            };
        }
        tracing::info!("made checksums of {} again from its data", self.key);
        self.state.lock().change_time = None;
        // The table is only a cache of the data's hashes, so failing to store it loses nothing.
        let _ = self.replace_table(file, window, &table);
        Ok(Some(table))
    }

    /// What is known of whole blocks in one window, whose lock the caller holds.
    pub(super) fn known(&self, file: &dyn File, range: &Range<u64>) -> Result<Vec<Known>> {
        let window = layout::window(range.start);
        let (digest, has_doubt) = {
            let state = self.state.lock();
            let has_doubt = state.doubtful.overlaps(range.clone());
            (state.index.get(window.start), has_doubt)
        };
        let wanted = indices(&window, range.clone());
        let unchecked = || {
            let table = read_table(file, range);
            table.inspect_err(|error| self.volume.note_read_error(self.key, error))
        };
        let entry = |sum| match sum {
            POISONED => Known::Poisoned,
            UNKNOWN if digest.is_none() => Known::Fresh,
            sum => Known::Sum(or_zeros(sum)),
        };
        let table = match digest {
            None => unchecked().ok(),
            Some(digest) => match self.sound_table(file, window.start, digest) {
                Err(Error::Damaged) => None,
                table => table?.map(|table| {
                    let stored = |index| table.get(index).copied().unwrap_or(UNKNOWN);
                    wanted.clone().map(stored).collect()
                }),
            },
        };
        let table = table.unwrap_or_else(|| vec![POISONED; wanted.len()]);
        let mut known: Vec<_> = table.into_iter().map(entry).collect();
        let doubted = has_doubt.then(|| unchecked().ok()).flatten();
        let state = self.state.lock();
        for part in state.doubtful.within(range.clone()) {
            for index in indices(range, part) {
                known[index] = Known::Doubtful(doubted.as_ref().map_or(UNKNOWN, |it| it[index]));
            }
        }
        for part in state.dirty.within(range.clone()) {
            for known in &mut known[indices(range, part.clone())] {
                if *known != Known::Doubtful(POISONED) {
                    *known = Known::Fresh;
                }
            }
            for part in state.bad.within(part) {
                known[indices(range, part)].fill(Known::Poisoned);
            }
        }
        Ok(known)
    }

    /// Judges whole blocks in one window, whose lock the caller holds. Without `verify`, it reads
    /// only those that have no checksum or were found bad before.
    fn judge(&self, file: &dyn File, range: &Range<u64>, verify: bool) -> Result<SumsReply> {
        let known = self.known(file, range)?;
        let offset = |index: usize| range.start + index as u64 * BLOCK;
        let verify = verify || self.state.lock().bad.overlaps(range.clone());
        let is_wanted = |it: &Known| verify || matches!(it, Known::Fresh | Known::Doubtful(_));
        let first = known.iter().position(is_wanted).unwrap_or(0);
        let end = known.iter().rposition(is_wanted).map_or(0, |it| it + 1);
        let read = offset(first)..offset(end);
        self.state.lock().checked.remove(&read);
        let actual = self.hash(file, &read)?;
        let (mut reply, mut state) = (SumsReply::default(), self.state.lock());
        let mut is_news = false;
        for (index, known) in known.into_iter().enumerate() {
            let actual = (index.checked_sub(first)).and_then(|it| actual.get(it).copied());
            let block = offset(index)..offset(index + 1);
            let verdict = match (known, actual.map(or_zeros)) {
                (Known::Sum(sum), actual) if actual.is_none_or(|it| it == sum) => Ok(sum),
                (Known::Sum(sum), _) => Err(sum),
                (Known::Poisoned, _) | (_, None | Some(POISONED)) => Err(BAD),
                (Known::Doubtful(POISONED), _) => Err(BAD),
                (Known::Doubtful(stored), Some(actual)) => {
                    (reply.unproven).extend((or_zeros(stored) != actual).then_some(index as u32));
                    Ok(actual)
                }
                (Known::Fresh, Some(actual)) => {
                    if actual != of_zeros() && state.index.unindexed.contains(block.start) {
                        state.dirty.insert(block.clone());
                        state.unsealed = true;
                    }
                    Ok(actual)
                }
            };
            match verdict {
                Ok(_) => state.bad.remove(block),
                Err(expected) => {
                    is_news |= expected != BAD && !state.bad.contains(block.start);
                    reply.expected.push(expected);
                    state.checked.remove(&block);
                    // One that could not be read may be readable later, and has no other checksum.
                    if known != Known::Fresh {
                        state.note_bad(block);
                    }
                }
            }
            reply.sums.push(verdict.unwrap_or(BAD));
        }
        if is_news {
            let what = format_args!("its data after byte {}", range.start);
            self.volume.note_mismatch(self.key, what);
        }
        Ok(reply)
    }

    /// The checksums of the window at `offset`, whose lock the caller holds.
    pub async fn sums(self: &Arc<Self>, offset: u64, verify: bool) -> Result<SumsReply> {
        self.blocking(move |this| {
            let (file, window) = (this.file()?, layout::window(offset));
            let end = layout::blocks(0..this.state.lock().length).end;
            let range = window.start..window.end.min(end);
            if range.is_empty() {
                return Ok(SumsReply {
                    next_offset: u64::MAX,
                    ..SumsReply::default()
                });
            }
            let (place, table) = (layout::place(range.start), layout::sum_place(range.start));
            let forget = || {
                file.forget(place..place + (range.end - range.start));
                file.forget(table - table % BLOCK..table + WINDOW / BLOCK * SUM_BYTES);
            };
            // The medium is what is being checked, and checking it should not fill the cache.
            verify.then(forget);
            let reply = this.judge(&*file, &range, verify)?;
            verify.then(forget);
            Ok(SumsReply {
                next_offset: this.next_window(&*file, window.end)?,
                ..reply
            })
        })
        .await
    }

    /// The first window from `offset` on that has, or should have, anything but holes.
    fn next_window(&self, file: &dyn File, offset: u64) -> Result<u64> {
        let data = file.next_data(layout::place(offset))?.map(layout::logical);
        let state = self.state.lock();
        let known = [data, state.index.next(offset), state.bad.next(offset)];
        let unindexed = state.index.unindexed.next(offset);
        drop(state);
        let unindexed = (unindexed.map(|it| skip_empty_segments(file, it))).transpose()?;
        let next = known.into_iter().chain([unindexed]).flatten().min();
        Ok(next.map_or(u64::MAX, |it| layout::window(it).start))
    }

    /// Reads blocks in one window, whose lock the caller holds, if they match their checksums.
    pub async fn fetch(self: &Arc<Self>, range: Range<u64>) -> Result<Bytes> {
        self.blocking(move |this| {
            let range = range.start..range.end.min(this.state.lock().length);
            match range.is_empty() {
                true => Ok(Bytes::new()),
                false => this.read_checked(&*this.file()?, &range, layout::blocks(range.clone())),
            }
        })
        .await
    }

    /// Reads whole blocks in one window, whose lock the caller holds, as they are. The header need
    /// not be sound, and a block that cannot be read comes as zeros.
    pub async fn fetch_unchecked(self: &Arc<Self>, range: Range<u64>) -> Result<Bytes> {
        self.blocking(move |this| {
            let blocks = layout::blocks(range.start.min(LENGTH_MAX)..range.end.min(LENGTH_MAX));
            let (file, mut data) = (this.file()?, vec![0; (blocks.end - blocks.start) as usize]);
            this.state.lock().checked.remove(&blocks);
            let offsets = blocks.step_by(BLOCK as usize);
            for (block, offset) in data.chunks_mut(BLOCK as usize).zip(offsets) {
                if file.read(layout::place(offset), block).is_err() {
                    block.fill(0);
                }
            }
            Ok(data.into())
        })
        .await
    }

    /// The blocks that a change to `range` would leave partly as they are.
    pub fn edges(&self, range: &Range<u64>) -> impl Iterator<Item = Range<u64>> + use<> {
        let length = self.state.lock().length;
        let edges = [(range.start, true), (range.end, range.end < length)];
        let blocks = edges.map(|(edge, keeps)| keeps.then(|| layout::blocks(edge..edge)));
        blocks
            .into_iter()
            .flatten()
            .filter(move |it| !it.is_empty() && it.start < length)
    }

    /// Makes lost checksums again before a change to `range`, after which the data no longer could.
    pub(super) fn secure_tables(&self, range: &Range<u64>) -> Result<()> {
        let windows = Vec::from_iter(self.state.lock().unsecured(range));
        for (window, digest) in windows {
            match self.sound_table(&*self.file()?, window, digest) {
                Ok(_) | Err(Error::Damaged) => {}
                Err(error) => return Err(error),
            }
            self.state.lock().secured.insert(layout::window(window));
        }
        Ok(())
    }

    /// Notes which of [`Self::edges`] are damaged. Hashing them again would make them look sound.
    pub(super) fn check_edges(&self, range: &Range<u64>) -> Result<()> {
        for block in self.edges(range) {
            if !self.state.lock().dirty.contains(block.start) {
                self.judge(&*self.file()?, &block, true)?;
            }
        }
        Ok(())
    }
}
