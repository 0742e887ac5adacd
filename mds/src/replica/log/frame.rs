//! A frame: all that one sync adds to the log.
//!
//! | bytes | big-endian field |
//! |---|---|
//! | 4 | format |
//! | 4 | length of the body |
//! | 4 | CRC-32C of the body |
//! | 4 | CRC-32C of the frame's [`Place`] and the 12 bytes above |
//! | length | the body, a [`Frame`]; then zeros up to a multiple of 8 |
//!
//! A header is valid only in its own place, so bytes that a client chose cannot pass for one.

use std::io;

use bytes::Bytes;
use prost::Message;
use raft::eraftpb::{Entry, EntryType};

use super::Point;
use crate::replica::storage::{COUNT_MAX, check_format, damaged};

const FORMAT: u32 = 1;
const HEADER: usize = 16;
const ALIGN: usize = 8;

#[derive(Clone, PartialEq, prost::Message)]
pub(in crate::replica) struct Frame {
    /// One more than the frame before.
    #[prost(uint64, tag = "1")]
    pub number: u64,
    #[prost(uint64, tag = "2")]
    pub term: u64,
    #[prost(fixed64, tag = "3")]
    pub vote: u64,
    #[prost(uint64, tag = "4")]
    pub commit: u64,
    /// The entry that `records` follow. They replace any that followed it before.
    #[prost(message, required, tag = "5")]
    pub after: Point,
    /// The log starts afresh at `after`, where a snapshot ends.
    #[prost(bool, tag = "6")]
    pub restart: bool,
    #[prost(message, repeated, tag = "7")]
    pub records: Vec<Record>,
}

#[derive(Clone, PartialEq, prost::Message)]
pub(in crate::replica) struct Record {
    #[prost(uint64, tag = "1")]
    term: u64,
    #[prost(bool, tag = "2")]
    changes_roster: bool,
    #[prost(bytes = "bytes", tag = "3")]
    data: Bytes,
}

#[derive(Clone, Copy)]
pub(super) struct Place {
    pub node: u64,
    pub segment: u64,
    pub offset: usize,
}

impl From<&Entry> for Record {
    fn from(entry: &Entry) -> Self {
        Self {
            term: entry.term,
            changes_roster: entry.entry_type != EntryType::EntryNormal,
            data: entry.data.clone(),
        }
    }
}

pub(in crate::replica) fn entry(at: Point, changes_roster: bool, data: Bytes) -> Entry {
    Entry {
        entry_type: match changes_roster {
            true => EntryType::EntryConfChange,
            false => EntryType::EntryNormal,
        },
        term: at.term,
        index: at.index,
        data,
        ..Entry::default()
    }
}

impl Frame {
    /// The batches that write the roster.
    pub(super) fn roster_changes(&self) -> impl Iterator<Item = &Bytes> {
        let records = self.records.iter().filter(|record| record.changes_roster);
        records.map(|record| &record.data)
    }

    pub(super) fn into_entries(self) -> impl Iterator<Item = Entry> {
        let indexed = self.records.into_iter().zip(self.after.index + 1..);
        indexed.map(|(record, index)| {
            let term = record.term;
            entry(Point { index, term }, record.changes_roster, record.data)
        })
    }

    pub(super) fn seal(&self, place: Place) -> io::Result<Vec<u8>> {
        let length = u32::try_from(self.encoded_len()).map_err(io::Error::other)?;
        let mut out = Vec::with_capacity(HEADER + length as usize + ALIGN);
        out.resize(HEADER, 0);
        self.encode(&mut out)?;
        let fields = [FORMAT, length, crc32c::crc32c(&out[HEADER..])];
        out[..12].copy_from_slice(fields.map(u32::to_be_bytes).as_flattened());
        let sum = place.checksum(&out[..12]);
        out[12..HEADER].copy_from_slice(&sum.to_be_bytes());
        out.resize(out.len().next_multiple_of(ALIGN), 0);
        Ok(out)
    }

    /// The frame at `place` and the offset of the next, if a whole one is there.
    pub(super) fn read(segment: &Bytes, place: Place) -> io::Result<Option<(Self, usize)>> {
        let Some([format, length, sum, _]) = place.header(segment) else {
            return Ok(None);
        };
        check_format("the log", format, FORMAT)?;
        let body = place.offset + HEADER..place.offset + HEADER + length as usize;
        if segment.get(body.clone()).map(crc32c::crc32c) != Some(sum) {
            return Ok(None);
        }
        let next = body.end.next_multiple_of(ALIGN);
        let frame = Self::decode(segment.slice(body))?;
        if frame.number.max(frame.after.index) > COUNT_MAX {
            return Err(damaged(
                "the log is damaged: a frame's numbers are too high",
            ));
        }
        Ok(Some((frame, next)))
    }
}

impl Place {
    /// Whether a frame begins anywhere past this place.
    pub(super) fn precedes_a_frame(self, segment: &[u8]) -> bool {
        let mut later = (self.offset + ALIGN..segment.len()).step_by(ALIGN);
        later.any(|offset| Self { offset, ..self }.header(segment).is_some())
    }

    fn header(self, segment: &[u8]) -> Option<[u32; 4]> {
        let bytes = segment.get(self.offset..)?.first_chunk::<HEADER>()?;
        let (words, _) = bytes.as_chunks();
        let fields: [u32; 4] = std::array::from_fn(|i| u32::from_be_bytes(words[i]));
        (fields[0] != 0 && fields[3] == self.checksum(&bytes[..12])).then_some(fields)
    }

    fn checksum(self, fields: &[u8]) -> u32 {
        let place = [self.node, self.segment, self.offset as u64].map(u64::to_be_bytes);
        crc32c::crc32c_append(crc32c::crc32c(place.as_flattened()), fields)
    }
}
