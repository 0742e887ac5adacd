//! A component's header: one sector, so that it is written whole or not at all.
//!
//! | bytes | field, little-endian |
//! |---|---|
//! | 0 to 7 | XXH3-64 of the other 504 bytes |
//! | 8 to 11 | `WFTC` |
//! | 12 to 13 | format, 1 or 2 |
//! | 14 to 15 | flags: 1 sealed, 2 incomplete, 4 indexed |
//! | 16 to 47 | change number, write counter, sealed length, digest |
//! | 48 to 79 | from format 2: cluster, group, file, stripe index |
//! | 80 to 127 | from format 2: version, committed version, root, tail |
//! | 128 to 135 | from format 2: the time of the last write |
//! | 256 to 511 | marks |
//!
//! A sector of zeros is the header of a component that has never been synced, or of one in format 1
//! that was never sealed. It has the lowest version, so it loses to any other copy.

use std::ops::Range;

use bytes::{Buf, BufMut};
use weft_proto::{
    format::Format,
    id::{ClusterId, Epoch, Version},
};
use xxhash_rust::xxh3::xxh3_64;

use super::layout::{self, HEADER_BYTES};
use crate::{
    disk::Key,
    error::{Error, Result},
};

/// The version of whatever was written in format 1.
pub(crate) const FIRST_VERSION: Version = Version {
    epoch: Epoch(0),
    count: 1,
};
const MAGIC: u32 = u32::from_le_bytes(*b"WFTC");
const SEALED: u16 = 1;
const INCOMPLETE: u16 = 2;
const INDEXED: u16 = 4;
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
    /// `root` and `tail` vouch for the checksums. Format 1 has neither.
    pub indexed: bool,
    pub change_number: u64,
    pub write_counter: u64,
    /// Checksums below this hold, but for marked regions.
    pub length: u64,
    pub digest: u64,
    pub version: Version,
    /// Every copy in sync had this version on its disk.
    pub committed: Version,
    /// The sum of the digests of the unmarked windows before the last that `length` reaches.
    pub root: u64,
    /// The digest of that last window.
    pub tail: u64,
    /// No write that was answered came later than this, unless a power loss took the header back.
    pub written: u64,
    /// Regions that may have changed since the component was sealed.
    pub marks: [u64; MARK_BYTES / 8],
}

/// Whose a component is. Two clusters use the same keys.
pub(crate) type Owner = (ClusterId, Key);

fn words_of((cluster, Key { group, name }): Owner) -> [u64; 4] {
    [cluster.0, group.0, name.file.0, name.stripe.into()]
}

fn get_version(fields: &mut &[u8]) -> Version {
    Version {
        epoch: Epoch(fields.get_u64_le()),
        count: fields.get_u64_le(),
    }
}

impl Header {
    /// Another component's header counts as damage.
    pub fn decode(sector: &[u8; HEADER_BYTES], owner: Owner) -> Result<Self> {
        if *sector == [0; HEADER_BYTES] {
            return Ok(Self::default());
        }
        let (mut fields, mut marks) = sector.split_at(HEADER_BYTES - MARK_BYTES);
        if (fields.get_u64_le(), fields.get_u32_le()) != (xxh3_64(&sector[8..]), MAGIC) {
            return Err(Error::Damaged);
        }
        let (number, flags) = (fields.get_u16_le(), fields.get_u16_le());
        let format = Format::new(number.into());
        if format > Format::NEWEST {
            return Err(Error::Newer(number));
        }
        let mut header = Self {
            sealed: flags & SEALED != 0,
            incomplete: flags & INCOMPLETE != 0,
            indexed: flags & INDEXED != 0,
            change_number: fields.get_u64_le(),
            write_counter: fields.get_u64_le(),
            length: fields.get_u64_le(),
            digest: fields.get_u64_le(),
            version: FIRST_VERSION,
            marks: std::array::from_fn(|_| marks.get_u64_le()),
            ..Self::default()
        };
        if format >= Format::CHECKED {
            if std::array::from_fn(|_| fields.get_u64_le()) != words_of(owner) {
                return Err(Error::Damaged);
            }
            (header.version, header.committed) =
                (get_version(&mut fields), get_version(&mut fields));
            (header.root, header.tail) = (fields.get_u64_le(), fields.get_u64_le());
            header.written = fields.get_u64_le();
        }
        Ok(header)
    }

    pub fn encode(&self, owner: Owner, format: Format) -> [u8; HEADER_BYTES] {
        let is_checked = format >= Format::CHECKED;
        let mut sector = [0; HEADER_BYTES];
        let (mut fields, mut marks) = sector[8..].split_at_mut(HEADER_BYTES - MARK_BYTES - 8);
        fields.put_u32_le(MAGIC);
        fields.put_u16_le(format.number() as u16);
        fields.put_u16_le(
            u16::from(self.sealed) * SEALED
                + u16::from(self.incomplete) * INCOMPLETE
                + u16::from(self.indexed && is_checked) * INDEXED,
        );
        let mut words = vec![
            self.change_number,
            self.write_counter,
            self.length,
            self.digest,
        ];
        if is_checked {
            words.extend(words_of(owner));
            for version in [self.version, self.committed] {
                words.extend([version.epoch.0, version.count]);
            }
            words.extend([self.root, self.tail, self.written]);
        }
        words.into_iter().for_each(|word| fields.put_u64_le(word));
        self.marks.iter().for_each(|&word| marks.put_u64_le(word));
        let sum = xxh3_64(&sector[8..]);
        sector[..8].copy_from_slice(&sum.to_le_bytes());
        sector
    }

    /// Whether `root` counts the window at `offset`.
    pub fn is_in_root(&self, offset: u64) -> bool {
        offset < layout::last_window(self.length).start && !self.is_marked(offset / REGION)
    }

    /// Whether `tail` still holds.
    pub fn has_tail(&self) -> bool {
        self.length > 0 && !self.is_marked((self.length - 1) / REGION)
    }

    /// Whether nothing has changed since the seal, in a component of this length.
    pub fn is_whole(&self, length: u64) -> bool {
        self.sealed && !self.has_marks() && self.length == length
    }

    fn has_marks(&self) -> bool {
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

/// Whether a file of this length that starts with `sector` has a checksum for every block.
pub(crate) fn is_sealed(sector: &[u8; HEADER_BYTES], owner: Owner, file_length: u64) -> bool {
    Header::decode(sector, owner).is_ok_and(|it| it.is_whole(layout::logical(file_length)))
}
