//! A component's header: one sector, so that it is written whole or not at all.
//!
//! | bytes | field, little-endian |
//! |---|---|
//! | 0 to 7 | XXH3-64 of the other 504 bytes |
//! | 8 to 11 | `WFTC` |
//! | 12 to 13 | version, 1 |
//! | 14 to 15 | flags: 1 sealed, 2 incomplete |
//! | 16 to 47 | change number, write counter, sealed length, digest |
//! | 256 to 511 | marks |
//!
//! A sector of zeros is a valid header with every field zero, so a new component needs none.

use std::ops::Range;

use bytes::{Buf, BufMut};
use xxhash_rust::xxh3::xxh3_64;

use super::layout::{self, HEADER_BYTES};

const MAGIC: u32 = u32::from_le_bytes(*b"WFTC");
const VERSION: u16 = 1;
const SEALED: u16 = 1;
const INCOMPLETE: u16 = 2;
/// The data that one mark stands for. Marks repeat every `MARKS` regions.
const REGION: u64 = 64 << 20;
const MARKS: u64 = 2048;
const MARK_BYTES: usize = MARKS as usize / 8;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Header {
    /// `write_counter`, `length` and `digest` were true once.
    pub sealed: bool,
    /// It is being copied from another member, and must not be read.
    pub incomplete: bool,
    pub change_number: u64,
    pub write_counter: u64,
    /// Checksums below this hold, but for marked regions.
    pub length: u64,
    pub digest: u64,
    /// Regions that may have changed since the component was sealed.
    pub marks: [u64; MARK_BYTES / 8],
}

impl Header {
    /// `None` if it is damaged.
    pub fn decode(sector: &[u8; HEADER_BYTES]) -> Option<Self> {
        if *sector == [0; HEADER_BYTES] {
            return Some(Self::default());
        }
        let (mut fields, mut marks) = sector.split_at(HEADER_BYTES - MARK_BYTES);
        let prefix = (
            fields.get_u64_le(),
            fields.get_u32_le(),
            fields.get_u16_le(),
        );
        let flags = fields.get_u16_le();
        (prefix == (xxh3_64(&sector[8..]), MAGIC, VERSION)).then(|| Self {
            sealed: flags & SEALED != 0,
            incomplete: flags & INCOMPLETE != 0,
            change_number: fields.get_u64_le(),
            write_counter: fields.get_u64_le(),
            length: fields.get_u64_le(),
            digest: fields.get_u64_le(),
            marks: std::array::from_fn(|_| marks.get_u64_le()),
        })
    }

    pub fn encode(&self) -> [u8; HEADER_BYTES] {
        let mut sector = [0; HEADER_BYTES];
        let (mut fields, mut marks) = sector[8..].split_at_mut(HEADER_BYTES - MARK_BYTES - 8);
        fields.put_u32_le(MAGIC);
        fields.put_u16_le(VERSION);
        fields
            .put_u16_le(u16::from(self.sealed) * SEALED + u16::from(self.incomplete) * INCOMPLETE);
        for field in [
            self.change_number,
            self.write_counter,
            self.length,
            self.digest,
        ] {
            fields.put_u64_le(field);
        }
        self.marks.iter().for_each(|&word| marks.put_u64_le(word));
        let sum = xxh3_64(&sector[8..]);
        sector[..8].copy_from_slice(&sum.to_le_bytes());
        sector
    }

    pub fn has_marks(&self) -> bool {
        self.marks.iter().any(|&word| word != 0)
    }

    /// Whether the range can change without making a trusted checksum wrong.
    pub fn allows(&self, range: &Range<u64>) -> bool {
        let mut regions = self.sealed_regions(range).take(MARKS as usize);
        regions.all(|region| self.is_marked(region))
    }

    pub fn mark(&mut self, range: &Range<u64>) {
        for region in self.sealed_regions(range).take(MARKS as usize) {
            self.marks[(region % MARKS / 64) as usize] |= 1 << (region % 64);
        }
    }

    /// The ranges of a component of this length whose checksums cannot be trusted.
    pub fn doubtful(&self, length: u64) -> impl Iterator<Item = Range<u64>> {
        let marked = self
            .sealed_regions(&(0..length))
            .filter(|&it| self.is_marked(it));
        let appended = layout::blocks(0..self.length).end..length;
        marked
            .map(move |region| region * REGION..length.min((region + 1) * REGION))
            .chain((!appended.is_empty()).then_some(appended))
    }

    fn is_marked(&self, region: u64) -> bool {
        self.marks[(region % MARKS / 64) as usize] >> (region % 64) & 1 == 1
    }

    fn sealed_regions(&self, range: &Range<u64>) -> Range<u64> {
        let end = range.end.min(layout::blocks(0..self.length).end);
        if range.start < end {
            range.start / REGION..end.div_ceil(REGION)
        } else {
            0..0
        }
    }
}
