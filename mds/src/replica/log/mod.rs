//! The Raft log, as Raft sees it: recent entries in memory, and an index of those on disk.
//!
//! Nothing here waits for a disk. Every entry that is not yet applied is in memory. When Raft wants
//! an older one for a peer it is told to wait, and the driver fetches it.

mod frame;
pub(super) mod segment;
#[cfg(test)]
mod tests;

use std::{cell::Cell, collections::VecDeque};

pub(super) use frame::{Frame, entry};
use raft::{
    GetEntriesContext, RaftState, StorageError,
    eraftpb::{ConfState, Entry, HardState, Snapshot},
};
use segment::Fetch;

/// A guess at what an entry holds in memory besides its data.
const ENTRY_OVERHEAD: usize = 160;
/// Fetched runs that stay in memory: one for each peer that may be behind in a cluster of five.
const FETCHED_MAX: usize = 4;

/// Names one entry.
#[derive(Clone, Copy, PartialEq, Eq, prost::Message)]
pub(super) struct Point {
    #[prost(uint64, tag = "1")]
    pub index: u64,
    #[prost(uint64, tag = "2")]
    pub term: u64,
}

/// A file of the log. It holds the entries from `first` up to the next segment's.
struct Segment {
    number: u64,
    first: u64,
}

#[derive(Default)]
pub(super) struct Log {
    pub hard_state: HardState,
    /// The point and the members of the store, which is what a snapshot would be made of.
    pub stored: (Point, ConfState),
    /// The entry before the first.
    base: Point,
    last: u64,
    /// The first entry of each term after `base`.
    terms: VecDeque<Point>,
    /// The entries that end at `last`.
    recent: VecDeque<Entry>,
    recent_weight: usize,
    recent_weight_max: usize,
    /// The entries after this one are in no frame yet.
    framed: u64,
    restarted: bool,
    segments: VecDeque<Segment>,
    fetched: VecDeque<Vec<Entry>>,
    wanted: Cell<Option<u64>>,
}

impl Log {
    pub(super) fn new(memory_bytes: usize) -> Self {
        Self {
            recent_weight_max: memory_bytes,
            ..Self::default()
        }
    }

    pub(super) fn base(&self) -> u64 {
        self.base.index
    }

    pub(super) fn point(&self, index: u64) -> Option<Point> {
        let run = self.terms.iter().rfind(|run| run.index <= index);
        let term = run.unwrap_or(&self.base).term;
        ((self.base.index..=self.last).contains(&index)).then_some(Point { index, term })
    }

    /// The entries after `index`, which must be in memory.
    pub(super) fn after(&self, index: u64) -> impl Iterator<Item = &Entry> {
        (self.recent).range((index + 1 - self.first_in_memory()) as usize..)
    }

    /// Adds an entry, in place of any at or after its index.
    pub(super) fn append(&mut self, entry: Entry) {
        self.truncate(entry.index - 1);
        if self.terms.back().is_none_or(|run| run.term != entry.term) {
            let (index, term) = (entry.index, entry.term);
            self.terms.push_back(Point { index, term });
        }
        self.last = entry.index;
        self.recent_weight += weigh(&entry);
        self.recent.push_back(entry);
    }

    /// Drops every entry and carries on from `base`, where a snapshot ends.
    pub(super) fn restart(&mut self, base: Point) {
        self.terms.clear();
        self.recent.clear();
        self.fetched.clear();
        self.recent_weight = 0;
        (self.base, self.last, self.framed) = (base, base.index, base.index);
        self.restarted = true;
        for segment in &mut self.segments {
            segment.first = base.index + 1;
        }
    }

    /// All that has changed since the last frame.
    pub(super) fn take_frame(&mut self) -> Frame {
        let framed = std::mem::replace(&mut self.framed, self.last);
        Frame {
            number: 0,
            term: self.hard_state.term,
            vote: self.hard_state.vote,
            commit: self.hard_state.commit,
            after: (self.point(framed)).expect("only what is in a frame is trimmed"),
            restart: std::mem::take(&mut self.restarted),
            records: self.after(framed).map(Into::into).collect(),
        }
    }

    /// Notes that a frame whose entries follow `after` went to a segment.
    pub(super) fn note_frame(&mut self, number: u64, after: u64) {
        let first = after + 1;
        if self.segments.back().is_none_or(|s| s.number != number) {
            self.segments.push_back(Segment { number, first });
        }
        for segment in (self.segments.iter_mut().rev()).take_while(|s| s.first >= first) {
            segment.first = first;
        }
    }

    /// Takes in a frame from the disk, unless it does not follow on from those before.
    fn replay(&mut self, segment: u64, frame: Frame) -> bool {
        let after = frame.after;
        // A frame may replace entries back into a segment that has since been trimmed.
        if self.segments.is_empty() || frame.restart || after.index < self.base.index {
            self.restart(after);
        } else if self.point(after.index) != Some(after) {
            return false;
        }
        self.hard_state.term = frame.term;
        self.hard_state.vote = frame.vote;
        self.hard_state.commit = frame.commit;
        self.truncate(after.index);
        frame.into_entries().for_each(|entry| self.append(entry));
        self.note_frame(segment, after.index);
        (self.framed, self.restarted) = (self.last, false);
        true
    }

    /// Frees the memory of entries up to `applied`, as far as it is over its limit.
    pub(super) fn release(&mut self, applied: u64) {
        while self.recent_weight > self.recent_weight_max
            && let Some(entry) = self.recent.pop_front_if(|entry| entry.index <= applied)
        {
            self.recent_weight -= weigh(&entry);
        }
    }

    /// Forgets the oldest segments, for the caller to remove. `can_go` is given a segment's last
    /// index and the number of segments after it.
    pub(super) fn trim(&mut self, can_go: impl Fn(u64, usize) -> bool) -> Vec<u64> {
        let mut gone = Vec::new();
        while let Some(next) = self.segments.get(1)
            && let Some(last) = self.point(next.first - 1)
            && can_go(last.index, self.segments.len() - 1)
        {
            self.base = last;
            gone.extend(self.segments.pop_front().map(|segment| segment.number));
        }
        while (self.terms.get(1)).is_some_and(|run| run.index <= self.base.index) {
            self.terms.pop_front();
        }
        gone
    }

    /// What Raft last asked for in vain.
    pub(super) fn take_wanted(&mut self) -> Option<Fetch> {
        let first = self.wanted.take().filter(|&i| i > self.base.index)?;
        let position = self.segments.iter().rposition(|s| s.first <= first)?;
        let next = self.segments.get(position + 1);
        let end = next.map_or(u64::MAX, |next| next.first);
        Some(Fetch {
            segment: self.segments[position].number,
            first,
            end: end.min(self.first_in_memory()),
        })
        .filter(|fetch| fetch.first < fetch.end)
    }

    /// What each segment holds of the entries up to `index`, which must be on disk.
    pub(super) fn runs_up_to(&self, index: u64) -> Vec<Fetch> {
        let ends = self.segments.iter().skip(1).map(|next| next.first);
        let run = |(segment, end): (&Segment, u64)| Fetch {
            segment: segment.number,
            first: segment.first.max(self.base.index + 1),
            end: end.min(index + 1),
        };
        let runs = self.segments.iter().zip(ends.chain([u64::MAX])).map(run);
        runs.filter(|run| run.first < run.end).collect()
    }

    pub(super) fn keep_fetched(&mut self, entries: Vec<Entry>) {
        self.fetched.push_front(entries);
        self.fetched.truncate(FETCHED_MAX);
    }

    /// Frees the fetched runs that end at or before `index`.
    pub(super) fn drop_fetched(&mut self, index: u64) {
        (self.fetched).retain(|run| run.last().is_some_and(|last| last.index > index));
    }

    fn first_in_memory(&self) -> u64 {
        self.last + 1 - self.recent.len() as u64
    }

    fn truncate(&mut self, last: u64) {
        while let Some(entry) = self.recent.pop_back_if(|entry| entry.index > last) {
            self.recent_weight -= weigh(&entry);
        }
        while self.terms.pop_back_if(|run| run.index > last).is_some() {}
        self.last = last;
        self.framed = self.framed.min(last);
    }
}

fn weigh(entry: &Entry) -> usize {
    ENTRY_OVERHEAD + entry.data.len()
}

/// The entries below `high` that fit in `bytes_max`, and the first whatever its size.
fn take<'a>(entries: impl Iterator<Item = &'a Entry>, high: u64, bytes_max: u64) -> Vec<Entry> {
    let mut bytes = 0;
    let fits = |entry: &&Entry| {
        let is_first = bytes == 0;
        bytes += weigh(entry) as u64;
        entry.index < high && (is_first || bytes <= bytes_max)
    };
    entries.take_while(fits).cloned().collect()
}

impl raft::Storage for Log {
    fn initial_state(&self) -> raft::Result<RaftState> {
        Ok(RaftState::new(
            self.hard_state.clone(),
            self.stored.1.clone(),
        ))
    }

    fn entries(
        &self,
        low: u64,
        high: u64,
        bytes_max: impl Into<Option<u64>>,
        _: GetEntriesContext,
    ) -> raft::Result<Vec<Entry>> {
        let bytes_max = bytes_max.into().unwrap_or(u64::MAX);
        if low <= self.base.index {
            return Err(StorageError::Compacted.into());
        }
        if low >= self.first_in_memory() {
            return Ok(take(self.after(low - 1), high, bytes_max));
        }
        let from_low = self.fetched.iter().find_map(|run| {
            let skip = low.checked_sub(run.first()?.index)?;
            run.get(skip as usize..).filter(|rest| !rest.is_empty())
        });
        let Some(run) = from_low else {
            self.wanted.set(Some(low));
            return Err(StorageError::LogTemporarilyUnavailable.into());
        };
        Ok(take(run.iter(), high, bytes_max))
    }

    fn term(&self, index: u64) -> raft::Result<u64> {
        match self.point(index) {
            Some(point) => Ok(point.term),
            None if index < self.base.index => Err(StorageError::Compacted.into()),
            None => Err(StorageError::Unavailable.into()),
        }
    }

    fn first_index(&self) -> raft::Result<u64> {
        Ok(self.base.index + 1)
    }

    fn last_index(&self) -> raft::Result<u64> {
        Ok(self.last)
    }

    /// The snapshot has no data: the driver sends the store in its place.
    fn snapshot(&self, _: u64, to: u64) -> raft::Result<Snapshot> {
        let (point, members) = &self.stored;
        if !members.voters.contains(&to) && !members.learners.contains(&to) {
            return Err(StorageError::SnapshotTemporarilyUnavailable.into());
        }
        Ok(snapshot(*point, members.clone()))
    }
}

pub(super) fn snapshot(point: Point, members: ConfState) -> Snapshot {
    let mut snapshot = Snapshot::default();
    let metadata = snapshot.mut_metadata();
    (metadata.index, metadata.term) = (point.index, point.term);
    metadata.set_conf_state(members);
    snapshot
}
