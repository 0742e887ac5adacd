//! Where a component's header, checksums and data lie in its file.
//!
//! The file is a run of segments, each a table of checksums and then the data that they cover.
//! The first segment is small, so that a small component is a small file, and its table shares a
//! page with the header. The file ends where the data ends.

use std::ops::Range;

/// The data that one checksum covers.
pub(crate) const BLOCK: u64 = 4096;
/// The data that is hashed or compared at a time. No window spans two segments.
pub(crate) const WINDOW: u64 = 4 << 20;
pub(super) const HEADER_BYTES: usize = 512;
pub(super) const SUM_BYTES: u64 = 8;
/// The longest component, which leaves room in a file offset for the tables.
pub(super) const LENGTH_MAX: u64 = 1 << 62;

pub(super) const FIRST_DATA: u64 = 3 * BLOCK;
pub(super) const SEGMENT: u64 = 1 << 30;
/// Where the second segment starts. This and the next keep large writes aligned.
const SECOND_TABLE: u64 = 8 << 20;
const TABLE_ROOM: u64 = 4 << 20;
const TABLE_BYTES: u64 = SEGMENT / BLOCK * SUM_BYTES;

const _: () = assert!(HEADER_BYTES as u64 + WINDOW / BLOCK * SUM_BYTES <= FIRST_DATA);
const _: () = assert!(TABLE_BYTES + SEGMENT / WINDOW * SUM_BYTES <= TABLE_ROOM);

pub(super) struct Segment {
    /// The component's offsets that it holds.
    pub range: Range<u64>,
    pub table: u64,
    pub data: u64,
}

pub(super) fn segment(offset: u64) -> Segment {
    if offset < WINDOW {
        return Segment {
            range: 0..WINDOW,
            table: HEADER_BYTES as u64,
            data: FIRST_DATA,
        };
    }
    let index = offset / SEGMENT;
    let table = SECOND_TABLE + index * (TABLE_ROOM + SEGMENT);
    Segment {
        range: (index * SEGMENT).max(WINDOW)..(index + 1) * SEGMENT,
        table,
        data: table + TABLE_ROOM,
    }
}

/// Where a byte of the component is in the file.
pub(crate) fn place(offset: u64) -> u64 {
    let segment = segment(offset);
    segment.data + (offset - segment.range.start)
}

/// Where the checksum of the block at `offset` is in the file.
pub(crate) fn sum_place(offset: u64) -> u64 {
    let segment = segment(offset);
    segment.table + (offset - segment.range.start) / BLOCK * SUM_BYTES
}

/// Where the digests of the windows in the [`SEGMENT`] bytes from `start` are. The first segment
/// has no room for its one, which lies with those of the second.
pub(super) fn index_place(start: u64) -> u64 {
    segment(start.max(WINDOW)).table + TABLE_BYTES
}

/// The length of the file of a component of this length.
pub(super) fn file_length(length: u64) -> u64 {
    (length.checked_sub(1)).map_or(FIRST_DATA, |last| place(last) + 1)
}

/// How many of the component's bytes lie below a place in the file.
pub(crate) fn logical(place: u64) -> u64 {
    let Segment { range, data, .. } = segment(match place.checked_sub(SECOND_TABLE) {
        Some(rest) => (rest / (TABLE_ROOM + SEGMENT) * SEGMENT).max(WINDOW),
        None => 0,
    });
    (range.start + place.saturating_sub(data)).min(range.end)
}

/// Splits a range by segment, and gives each part with its place in the file.
pub(crate) fn places(mut range: Range<u64>) -> impl Iterator<Item = (u64, Range<u64>)> {
    std::iter::from_fn(move || {
        let part = range.start..segment(range.start).range.end.min(range.end);
        range.start = part.end;
        (!part.is_empty()).then(|| (place(part.start), part))
    })
}

/// The whole blocks that a range touches.
pub(crate) fn blocks(range: Range<u64>) -> Range<u64> {
    let end = range.end.checked_next_multiple_of(BLOCK);
    range.start - range.start % BLOCK..end.unwrap_or(u64::MAX)
}

/// The last window of a component of this length.
pub(super) fn last_window(length: u64) -> Range<u64> {
    window(length.saturating_sub(1))
}

/// The window that holds `offset`.
pub(crate) fn window(offset: u64) -> Range<u64> {
    let start = offset - offset % WINDOW;
    start..start.saturating_add(WINDOW)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lengths_survive_the_trip_through_the_file() {
        for edge in [1, WINDOW, SEGMENT, 2 * SEGMENT, LENGTH_MAX - 1] {
            for length in [edge - 1, edge, edge + 1] {
                assert_eq!(logical(file_length(length)), length);
                assert_eq!(logical(place(length)), length);
                assert!(sum_place(length) + SUM_BYTES <= segment(length).data);
            }
        }
    }

    #[test]
    fn the_format_is_fixed() {
        let offsets = [0, WINDOW, SEGMENT];
        assert_eq!(offsets.map(place), [12 << 10, 12 << 20, 1040 << 20]);
        assert_eq!(offsets.map(sum_place), [512, 8 << 20, 1036 << 20]);
        assert_eq!([0, SEGMENT].map(index_place), [10 << 20, 1038 << 20]);
    }
}
