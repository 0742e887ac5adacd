//! The index: a digest of each window's checksums.
//!
//! Checksums alone would pass for sound together with the data that they cover, wherever that came
//! from, and zeroed ones would pass for holes. A digest is seeded with the component's name and the
//! window's offset, and the header has the sum of all. So bytes are believed only in their own place.

use std::{collections::BTreeMap, io, ops::Range};

use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::{
    header::Header,
    layout::{self, BLOCK, SEGMENT, WINDOW},
    ranges::RangeSet,
    sums::{self, UNKNOWN},
};
use crate::disk::{File, Key};

const WINDOW_BLOCKS: usize = (WINDOW / BLOCK) as usize;
const SEGMENT_WINDOWS: usize = (SEGMENT / WINDOW) as usize;

/// Describes the start of a window's table, as the file has it now.
#[derive(Clone, Copy, Default)]
pub(super) struct Digest {
    /// 0 if every block holds zeros.
    pub value: u64,
    pub blocks: usize,
}

/// It takes 24 bytes for each 4 MiB of data in the component.
#[derive(Default)]
pub(super) struct Index {
    /// By the window's offset. One that is absent holds zeros, but for dirty or doubtful blocks.
    digests: BTreeMap<u64, Digest>,
    /// Windows of format 1, whose checksums are taken as they are.
    pub unindexed: RangeSet,
}

/// Holes and blocks of zeros count alike, so that the digest follows from the content alone.
pub(super) fn digest(key: Key, window: u64, table: &[u64]) -> u64 {
    let of_zeros = sums::of_zeros();
    let plain = |&sum: &u64| if sum == of_zeros { UNKNOWN } else { sum };
    let mut table: Vec<_> = table.iter().map(plain).collect();
    table.truncate((table.iter().rposition(|&sum| sum != UNKNOWN)).map_or(0, |last| last + 1));
    if table.is_empty() {
        return 0;
    }
    let place = [key.name.file.0, key.name.stripe.into(), window];
    xxh3_64_with_seed(&sums::encode(&table), xxh3_64(&sums::encode(&place))).max(1)
}

/// Calls `visit` with the start of each GiB below `end` whose part of the index may hold anything.
fn each_segment(
    file: &dyn File,
    end: u64,
    mut visit: impl FnMut(u64) -> io::Result<()>,
) -> io::Result<()> {
    let mut start = 0;
    while start < end {
        visit(start)?;
        start = sums::skip_empty_segments(file, start + SEGMENT)?;
    }
    Ok(())
}

impl Index {
    /// Reads what the header vouches for. `None` if neither the index nor the tables agree with it.
    /// Also says whether the stored index did.
    pub fn load(file: &dyn File, key: Key, header: &Header) -> Option<(Self, bool)> {
        if !header.indexed {
            let mut index = Self::default();
            (index.unindexed).insert(0..header.length.next_multiple_of(WINDOW));
            return Some((index, true));
        }
        let stored = |start| sums::read_words(file, layout::index_place(start), SEGMENT_WINDOWS);
        let rebuilt = |start: u64| {
            let windows = (start..start + SEGMENT).step_by(WINDOW as usize);
            let one = |window| match header.is_in_root(window) {
                true => sums::read_table(file, &layout::window(window))
                    .map(|table| digest(key, window, &table)),
                false => Ok(0),
            };
            windows.map(one).collect()
        };
        let index = Self::gather(file, header, stored).map(|index| (index, true));
        index.or_else(|| Some((Self::gather(file, header, rebuilt)?, false)))
    }

    fn gather(
        file: &dyn File,
        header: &Header,
        digests_from: impl Fn(u64) -> io::Result<Vec<u64>>,
    ) -> Option<Self> {
        let mut index = Self::default();
        let end = layout::last_window(header.length).start;
        let gathered = each_segment(file, end, |start| {
            let windows = (start..).step_by(WINDOW as usize);
            for (window, value) in windows.zip(digests_from(start)?) {
                if header.is_in_root(window) {
                    index.set(window, value, WINDOW_BLOCKS);
                }
            }
            Ok(())
        });
        index.take_tail(header);
        (gathered.is_ok() && index.root(header) == header.root).then_some(index)
    }

    fn take_tail(&mut self, header: &Header) {
        if header.indexed && header.has_tail() {
            let window = layout::last_window(header.length).start;
            let blocks = (header.length - window).div_ceil(BLOCK) as usize;
            self.set(window, header.tail, blocks);
        }
    }

    /// `None` for a window of format 1.
    pub fn get(&self, window: u64) -> Option<Digest> {
        let digest = self.digests.get(&window).copied().unwrap_or_default();
        (!self.unindexed.contains(window)).then_some(digest)
    }

    pub fn set(&mut self, window: u64, value: u64, blocks: usize) {
        self.unindexed.remove(layout::window(window));
        match value {
            0 => self.digests.remove(&window),
            _ => self.digests.insert(window, Digest { value, blocks }),
        };
    }

    /// The first window from `offset` on that has a digest.
    pub fn next(&self, offset: u64) -> Option<u64> {
        Some(*self.digests.range(offset..).next()?.0)
    }

    /// Forgets the windows that lie past a new length.
    pub fn cut(&mut self, length: u64) {
        let end = length.next_multiple_of(WINDOW);
        self.digests.split_off(&end);
        self.unindexed.remove(end..u64::MAX);
    }

    /// Goes back to what the header vouches for, since later writes to the tables may be lost.
    pub fn fall_back(&mut self, header: &Header) {
        if header.indexed {
            self.digests.retain(|&window, _| header.is_in_root(window));
            self.take_tail(header);
        } else {
            self.digests.clear();
            (self.unindexed).insert(0..header.length.next_multiple_of(WINDOW));
        }
    }

    /// What `header.root` must be.
    pub fn root(&self, header: &Header) -> u64 {
        let counted = (self.digests.iter()).filter(|&(&window, _)| header.is_in_root(window));
        counted.fold(0, |sum, (_, digest)| sum.wrapping_add(digest.value))
    }

    pub fn values(&self, range: Range<u64>) -> Vec<u64> {
        let value = |window| self.digests.get(&window).map_or(0, |digest| digest.value);
        range.step_by(WINDOW as usize).map(value).collect()
    }
}

/// Brings the index in the file up to date, for a component of this length, and says whether that
/// took a write. `values` gives the digests of a range of windows.
pub(super) fn store(
    file: &dyn File,
    length: u64,
    values: impl Fn(Range<u64>) -> Vec<u64>,
) -> io::Result<bool> {
    let mut has_written = false;
    each_segment(file, layout::last_window(length).start, |start| {
        let (place, mut new) = (layout::index_place(start), values(start..start + SEGMENT));
        if sums::read_words(file, place, new.len()).ok().as_ref() != Some(&new) {
            // A whole page replaces a bad sector without reading it.
            new.resize((BLOCK / layout::SUM_BYTES) as usize, 0);
            file.write(place, &sums::encode(&new))?;
            has_written = true;
        }
        Ok(())
    })?;
    Ok(has_written)
}
