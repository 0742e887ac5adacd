//! The log's files: appending frames, and reading them back after a crash.
//!
//! A frame is synced before the next is written. So only the last frame can be torn, and a bad
//! frame with another after it was once whole: that is damage, and is never skipped.

use std::{io, sync::Arc};

use bytes::Bytes;
use raft::eraftpb::Entry;

use super::{
    Log,
    frame::{Frame, Place},
};
use crate::replica::{
    roster,
    storage::{Disk, File, Storage, damaged},
};

const PREFIX: &str = "log-";
/// A segment grows in this many steps of zeros, so that most syncs change no file metadata.
const GROWTH_STEPS: usize = 32;

pub(in crate::replica) fn name(segment: u64) -> String {
    format!("{PREFIX}{segment:016x}")
}

/// The segments on a disk, oldest first.
pub(in crate::replica) fn list(disk: &dyn Disk) -> io::Result<Vec<u64>> {
    let number = |name: &String| u64::from_str_radix(name.strip_prefix(PREFIX)?, 16).ok();
    let mut segments: Vec<u64> = disk.list()?.iter().filter_map(number).collect();
    segments.sort_unstable();
    Ok(segments)
}

/// Removes segments in order, so that a crash leaves no gap.
pub(in crate::replica) fn remove(disk: &dyn Disk, segments: &[u64]) -> io::Result<()> {
    segments.iter().try_for_each(|&n| disk.remove(&name(n)))
}

fn load(disk: &dyn Disk, segment: u64) -> io::Result<Bytes> {
    let file = disk.open(&name(segment))?;
    let mut content = vec![0; file.size()? as usize];
    file.read_at(&mut content, 0)?;
    Ok(content.into())
}

/// A run of entries that is no longer in memory.
#[derive(Clone, Copy)]
pub(in crate::replica) struct Fetch {
    pub(super) segment: u64,
    pub first: u64,
    pub(super) end: u64,
}

impl Fetch {
    /// Checks that the medium has the entries.
    pub(in crate::replica) fn verify(self, disk: &dyn Disk, node: u64) -> io::Result<()> {
        disk.open(&name(self.segment))?.forget();
        self.run(disk, node).map(drop)
    }

    pub(in crate::replica) fn run(self, disk: &dyn Disk, node: u64) -> io::Result<Vec<Entry>> {
        let content = load(disk, self.segment)?;
        let mut place = Place {
            node,
            segment: self.segment,
            offset: 0,
        };
        let mut entries: Vec<Entry> = Vec::new();
        while let Some((frame, next)) = Frame::read(&content, place)? {
            let kept = |entry: &Entry| !frame.restart && entry.index <= frame.after.index;
            entries.truncate(entries.partition_point(kept));
            entries.extend(frame.into_entries());
            place.offset = next;
        }
        entries.retain(|entry| (self.first..self.end).contains(&entry.index));
        if entries.len() as u64 != self.end - self.first {
            return Err(damage_at(place));
        }
        Ok(entries)
    }
}

fn damage_at(place: Place) -> io::Error {
    let name = name(place.segment);
    damaged(format!("{name} is damaged at byte {}", place.offset))
}

/// Where the log's frames end.
pub(in crate::replica) struct End {
    place: Place,
    next_number: u64,
    /// The last segment from the start of its last whole frame, with zeros for a torn one.
    tail: Option<(usize, Vec<u8>)>,
}

/// Replays every frame into `log`, and changes nothing. After an error `log` holds what came before
/// the damage. Entries up to `applied` need not stay in memory.
pub(in crate::replica) fn replay(
    disk: &dyn Disk,
    node: u64,
    applied: u64,
    log: &mut Log,
) -> io::Result<End> {
    let segments = list(disk)?;
    let mut next_number = None;
    let mut tail = None;
    let mut place = Place {
        node,
        segment: 0,
        offset: 0,
    };
    for &segment in &segments {
        let content = load(disk, segment)?;
        (place.segment, place.offset) = (segment, 0);
        let mut last_start = 0;
        while let Some((frame, next)) = Frame::read(&content, place)? {
            let number = frame.number;
            if next_number.is_some_and(|next| next != number) || !log.replay(segment, frame) {
                return Err(damage_at(place));
            }
            next_number = Some(number + 1);
            (last_start, place.offset) = (place.offset, next);
        }
        log.release(applied);
        let (whole, rest) = content.split_at(place.offset.min(content.len()));
        let is_last = Some(&segment) == segments.last();
        if rest.iter().any(|&byte| byte != 0) {
            if !is_last || place.precedes_a_frame(&content) {
                return Err(damage_at(place));
            }
            tracing::warn!(
                "dropping a write that a crash cut short in {}",
                name(segment)
            );
        }
        if is_last {
            let mut bytes = whole[last_start..].to_vec();
            bytes.resize(content.len().max(place.offset) - last_start, 0);
            tail = Some((last_start, bytes));
        }
    }
    Ok(End {
        place,
        next_number: next_number.unwrap_or(1),
        tail,
    })
}

pub(in crate::replica) struct Writer {
    disk: Arc<dyn Disk>,
    segment_bytes: usize,
    file: Option<Box<dyn File>>,
    file_bytes: usize,
    place: Place,
    next_number: u64,
}

impl Writer {
    /// Clears a torn frame. It also writes the last whole one again, since what was read may have
    /// been in the page cache alone, even marked clean after a failed sync.
    pub(in crate::replica) fn resume(storage: &Storage, end: End) -> io::Result<Self> {
        let mut writer = Self {
            disk: storage.disk.clone(),
            segment_bytes: storage.limits.segment,
            file: None,
            file_bytes: 0,
            place: end.place,
            next_number: end.next_number,
        };
        if let Some((offset, bytes)) = end.tail {
            let file = writer.disk.open(&name(end.place.segment))?;
            file.write_at(&bytes, offset as u64)?;
            file.sync()?;
            writer.file = Some(file);
            writer.file_bytes = offset + bytes.len();
        }
        Ok(writer)
    }

    /// Makes a frame durable, and says in which segment.
    pub(in crate::replica) fn append(&mut self, mut frame: Frame) -> io::Result<u64> {
        for data in frame.roster_changes() {
            self.disk.label(roster::format_set_by(data))?;
        }
        let file = match self.file.take() {
            Some(file) if self.place.offset < self.segment_bytes => file,
            _ => {
                self.place.segment += 1;
                (self.place.offset, self.file_bytes) = (0, 0);
                self.disk.create(&name(self.place.segment))?
            }
        };
        frame.number = self.next_number;
        let mut bytes = frame.seal(self.place)?;
        let end = self.place.offset + bytes.len();
        if end > self.file_bytes {
            self.file_bytes = end.next_multiple_of(self.segment_bytes.div_ceil(GROWTH_STEPS));
            bytes.resize(self.file_bytes - self.place.offset, 0);
        }
        file.write_at(&bytes, self.place.offset as u64)?;
        file.sync()?;
        self.file = Some(file);
        self.place.offset = end;
        self.next_number += 1;
        Ok(self.place.segment)
    }
}
