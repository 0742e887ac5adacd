//! What a server makes of the free space on its disk.
//!
//! Everything is in proportion to a margin, which is what the store and the log may still need
//! once the metadata has stopped growing. Deleting takes room before it gives any back.

use super::storage::{Limits, Space};

const MARGIN_MAX: u64 = 256 << 20;
const RESERVE_MAX: u64 = 32 << 20;
/// On a large disk the warning comes this early.
const WARNING_MAX: u64 = 2 << 30;
/// While space is short, this many segments are kept for a peer that is behind.
const TIGHT_SEGMENTS_MAX: usize = 4;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Room {
    #[default]
    Ample,
    Short,
    /// The metadata must not grow.
    Full,
    /// The reserve is nearly spent too.
    Exhausted,
}

impl Space {
    fn margin(self) -> u64 {
        match self.total {
            // Some file systems do not say.
            0 => MARGIN_MAX,
            total => (total / 8).min(MARGIN_MAX),
        }
    }

    fn warning(self) -> u64 {
        (2 * self.margin()).max((self.total / 10).min(WARNING_MAX))
    }

    /// Whether the server should take as little of the disk as it can.
    pub(super) fn is_tight(self) -> bool {
        self.total > 0 && self.available < self.warning()
    }

    fn reserve(self) -> u64 {
        (self.margin() / 2).min(RESERVE_MAX)
    }

    /// The size to give the reserve, if it has less and the disk can spare that.
    pub(super) fn reserve_wanted(self) -> Option<u64> {
        let lacking = self.reserve().saturating_sub(self.reserved);
        (lacking > 0 && self.available > self.margin() + lacking).then(|| self.reserve())
    }

    /// `reusable` is the free space inside the store's file, which seldom shrinks.
    pub(super) fn room(self, reusable: u64, before: Room) -> Room {
        // The log's own ebb and flow must not open and close the file system to new files.
        let needed = self.margin() + self.margin() / 2 * u64::from(before >= Room::Full);
        let free = self.available.saturating_add(reusable);
        if !self.is_tight() {
            Room::Ample
        } else if self.available + self.reserved < self.reserve() / 4 {
            Room::Exhausted
        } else if free < needed || self.available < self.margin() / 4 {
            Room::Full
        } else if free < self.warning() {
            Room::Short
        } else {
            Room::Ample
        }
    }
}

impl Limits {
    /// The usual limits, less what would not fit the margin of a small disk.
    pub(super) fn fitting(space: Space) -> Self {
        let (usual, margin) = (Self::default(), space.margin() as usize);
        Self {
            segment: usual.segment.min(margin / 16),
            flush: usual.flush.min(margin / 8),
            unflushed_max: usual.unflushed_max.min(margin / 8 * 5),
            ..usual
        }
    }

    /// For a disk that is nearly full. A flush copies a page for each row that it changes, so it
    /// may take twenty times its weight.
    pub(super) fn tightened(self) -> Self {
        Self {
            segments_spare: self.segments_spare.min(1),
            segments_max: self.segments_max.min(TIGHT_SEGMENTS_MAX),
            segments_catching_up: self.segments_catching_up.min(TIGHT_SEGMENTS_MAX),
            flush: self.flush / 8,
            unflushed_max: self.flush / 4,
            ..self
        }
    }
}

#[test]
fn a_disk_that_fills_warns_first_and_deleted_rows_open_it_again() {
    let room = |available: u64, reserved: u64, reusable: u64, before| {
        let space = Space {
            total: 64 << 20,
            available: available << 20,
            reserved: reserved << 20,
        };
        space.room(reusable << 20, before)
    };
    assert_eq!(room(16, 4, 0, Room::Ample), Room::Ample);
    assert_eq!(room(9, 4, 0, Room::Ample), Room::Short);
    assert_eq!(room(7, 4, 0, Room::Short), Room::Full);
    assert_eq!(room(9, 4, 0, Room::Full), Room::Full);
    assert_eq!(room(7, 4, 20, Room::Full), Room::Ample);
    assert_eq!(room(0, 4, 20, Room::Ample), Room::Full);
    assert_eq!(room(0, 0, 20, Room::Full), Room::Exhausted);
}
