//! Reads. A block is checked when it comes into memory, and trusted for as long as it stays there.
//!
//! So whatever may bring a block in first takes it out of `State::checked`.

use std::{ops::Range, sync::Arc};

use bytes::Bytes;

use super::{
    component::Component,
    layout::{self, BLOCK},
    sums::{self, Known, POISONED},
};
use crate::{
    disk::{self, COPY_BYTES_MAX, File},
    error::{Error, Result},
};

/// A small read has this much around it checked, if that is in memory, and reads this far ahead.
const CHUNK: u64 = 256 << 10;
/// The most that is read at once.
const READ_BYTES_MAX: u64 = 1 << 20;

fn length(range: &Range<u64>) -> usize {
    (range.end - range.start) as usize
}

fn is_cached(file: &dyn File, range: &Range<u64>) -> bool {
    file.is_cached(layout::place(range.start), length(range))
}

impl Component {
    /// Up to `length` bytes of a usable component, and none only at its end. With `for_socket`,
    /// they may come as from [`File::lend_cached`]. Fails as `Damaged` rather than give wrong ones.
    pub async fn read(
        self: &Arc<Self>,
        offset: u64,
        length: usize,
        for_socket: bool,
    ) -> Result<Bytes> {
        let end = offset.saturating_add(READ_BYTES_MAX.min(length as u64));
        let (file, range, is_checked) = {
            let state = self.state.lock();
            let end = end.min(state.length);
            let Some(file) = state.file.clone().filter(|_| offset < end) else {
                return Ok(Bytes::new());
            };
            let range = offset..end.min(layout::segment(offset).range.end);
            (file, range.clone(), state.checked.covers(&range))
        };
        let (place, length) = (layout::place(offset), self::length(&range));
        if is_checked {
            if for_socket || length <= COPY_BYTES_MAX {
                if let Some(bytes) = file.lend_cached(place, length) {
                    return Ok(bytes);
                }
            } else if file.is_cached(place, length) {
                let read = move || disk::read_copy(&*file, place, length);
                if let Ok(bytes) = self.volume.env.blocking(read).await {
                    return Ok(bytes);
                }
            }
            self.state.lock().checked.remove(&range);
        }
        Box::pin(self.read_in(range)).await
    }

    /// Whether a read of the range would be answered without a check, if it is still in memory.
    fn is_checked(&self, range: &Range<u64>) -> bool {
        self.state.lock().checked.covers(range)
    }

    /// Whether a block was checked and is still in memory, or is too new to be checked.
    pub fn is_trusted(&self, block: &Range<u64>) -> bool {
        let is_new = || self.state.lock().dirty.contains(block.start);
        let is_in_memory = || self.file().is_ok_and(|file| is_cached(&*file, block));
        self.is_checked(block) && (is_new() || is_in_memory())
    }

    async fn read_in(self: &Arc<Self>, range: Range<u64>) -> Result<Bytes> {
        let around = match length(&range) as u64 {
            ..CHUNK => range.start - range.start % CHUNK..range.end.next_multiple_of(CHUNK),
            _ => layout::blocks(range.clone()),
        };
        let guard = self.lock(around.clone()).await;
        self.blocking(move |this| {
            let _guard = guard;
            let (file, end) = (this.file()?, this.state.lock().length);
            let range = range.start..range.end.min(end);
            if range.is_empty() {
                return Ok(Bytes::new());
            }
            let (blocks, around) = (
                layout::blocks(range.clone()),
                around.start..around.end.min(end),
            );
            if length(&range) < CHUNK as usize && is_cached(&*file, &around) {
                return this.read_checked(&*file, &range, layout::blocks(around));
            }
            this.read_ahead(&*file, &blocks, end);
            this.read_checked(&*file, &range, blocks)
        })
        .await
    }

    /// Starts on what follows a large read, or a small one that follows another.
    fn read_ahead(&self, file: &dyn File, blocks: &Range<u64>, end: u64) {
        let end = end.min(layout::segment(blocks.start).range.end);
        let bytes = (length(blocks) as u64).clamp(CHUNK, READ_BYTES_MAX);
        let ahead = blocks.end..end.min(blocks.end + bytes);
        let is_stream = length(blocks) > COPY_BYTES_MAX
            || blocks.start > 0 && self.is_checked(&(blocks.start - 1..blocks.start));
        if is_stream && !ahead.is_empty() && !is_cached(file, &ahead) {
            let (place, both) = (layout::place(blocks.start), blocks.start..ahead.end);
            let end = place + length(&both) as u64;
            if (file.next_data(place)).is_ok_and(|data| data.is_some_and(|it| it < end)) {
                self.state.lock().checked.remove(&both);
                file.prefetch(place..end);
            }
        }
    }

    /// Reads and checks `blocks`, whose lock the caller holds, and gives the part that is `range`.
    pub(super) fn read_checked(
        &self,
        file: &dyn File,
        range: &Range<u64>,
        blocks: Range<u64>,
    ) -> Result<Bytes> {
        let (place, length) = (layout::place(blocks.start), length(&blocks));
        self.state.lock().checked.remove(&blocks);
        let is_hole = length > COPY_BYTES_MAX
            && length as u64 <= READ_BYTES_MAX
            && (file.next_data(place))
                .is_ok_and(|it| it.is_none_or(|it| it >= place + length as u64));
        let data = match is_hole {
            true => disk::zeros(length),
            false => disk::read_copy(file, place, length).map_err(|error| {
                self.volume.note_read_error(self.key, &error);
                Error::Damaged
            })?,
        };
        let mut bad = Vec::new();
        let mut start = blocks.start;
        while start < blocks.end {
            let part = start..blocks.end.min(layout::window(start).end);
            let content = data[(start - blocks.start) as usize..].chunks(BLOCK as usize);
            let offsets = part.clone().step_by(BLOCK as usize);
            for ((known, block), offset) in
                self.known(file, &part)?.iter().zip(content).zip(offsets)
            {
                let is_good = match *known {
                    Known::Sum(sum) if is_hole => sum == sums::of_zeros(),
                    Known::Sum(sum) => sum == sums::sum(block),
                    Known::Poisoned | Known::Doubtful(POISONED) => false,
                    Known::Fresh | Known::Doubtful(_) => true,
                };
                bad.extend((!is_good).then_some(offset..offset + BLOCK));
            }
            start = part.end;
        }
        let mut state = self.state.lock();
        if !is_hole {
            state.checked.insert(&blocks);
            bad.iter().for_each(|block| state.checked.remove(block));
        }
        if (bad.iter()).any(|block| block.start < range.end && range.start < block.end) {
            return Err(Error::Damaged);
        }
        let start = (range.start - blocks.start) as usize;
        Ok(data.slice(start..start + self::length(range)))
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

    /// The first window of a range that has no data in the file, in which the checksums say that
    /// there should be some. A seek must not pass over it.
    pub async fn false_hole(self: &Arc<Self>, range: Range<u64>) -> Result<Option<u64>> {
        let mut offset = range.start - range.start % BLOCK;
        loop {
            let window = layout::window(offset);
            let guard = self.lock(window.clone()).await;
            let end = range.end.min(self.state.lock().length);
            let blocks = offset..window.end.min(layout::blocks(0..end).end);
            if offset >= end {
                return Ok(None);
            }
            let look = self.blocking(move |this| {
                let (file, _guard) = (this.file()?, guard);
                let place = layout::place(blocks.start);
                // Whatever was written since the seek is no damage.
                let data = file.next_data(place)?.map_or(u64::MAX, layout::logical);
                let count = (data.saturating_sub(blocks.start) / BLOCK) as usize;
                let is_data = |known: &Known| match *known {
                    Known::Sum(sum) => sum != sums::of_zeros(),
                    known => known == Known::Poisoned,
                };
                Ok::<_, Error>(this.known(&*file, &blocks)?.iter().take(count).any(is_data))
            });
            if look.await? {
                return Ok(Some(window.start));
            }
            let Some(next) = self.state.lock().index.next(window.end) else {
                return Ok(None);
            };
            offset = next;
        }
    }
}
