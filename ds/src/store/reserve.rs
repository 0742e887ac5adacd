//! Reserving space for a component, and giving it back. Neither changes a byte of the content.

use std::ops::Range;

use weft_proto::control::v1::step;

use super::{
    component::Component,
    layout::{self, BLOCK, LENGTH_MAX},
};
use crate::{
    disk::File,
    error::{Error, Result},
};

/// A release looks at its range in at most this many pieces.
const PIECES_MAX: u64 = 1024;

/// What a component may have gained since it was measured, by its checksums being stored.
fn slack(bytes: u64) -> u64 {
    4 * BLOCK + bytes / 256
}

fn allocate(file: &dyn File, range: Range<u64>) -> Result<()> {
    let one =
        |(place, part): (u64, Range<u64>)| file.allocate(place..place + (part.end - part.start));
    Ok(layout::places(range).try_for_each(one)?)
}

/// Reserved space that was never written counts as a hole, and punching it frees it.
fn free_holes(file: &dyn File, range: Range<u64>) -> Result<()> {
    for (mut place, part) in layout::places(range) {
        let end = place + (part.end - part.start);
        while place < end {
            let hole = file.next_hole(place)?;
            let data = file.next_data(hole)?.unwrap_or(end).min(end);
            if hole < data {
                file.punch(hole..data)?;
            }
            place = data.max(place + 1);
        }
    }
    Ok(())
}

impl Component {
    pub(super) fn allocate(&self, range: &step::Range) -> Result<()> {
        let end = range.offset.checked_add(range.length);
        let end = end.filter(|&end| end <= LENGTH_MAX).ok_or(Error::TooBig)?;
        self.change_space(|file| allocate(file, range.offset..end))
    }

    /// A file system does not say which call reserved what. Files are mostly reserved from the
    /// front, so this frees from the back, until the component takes what it did before.
    pub(super) fn release(&self, release: &step::Release) -> Result<()> {
        let (range, kept) = (release.range.unwrap_or_default(), release.kept_bytes);
        let most = kept.saturating_add(slack(kept));
        let excess = || self.allocated_bytes().saturating_sub(most);
        if excess() == 0 {
            return Ok(());
        }
        let length = self.state.lock().length;
        self.change_space(|file| {
            if range.offset.saturating_add(range.length) > length {
                file.set_length(file.stat()?.length)?;
                let lacking = kept.saturating_sub(self.allocated_bytes());
                let end = length.saturating_add(lacking.saturating_add(slack(lacking)));
                if lacking > 0 {
                    allocate(file, length..end.min(release.kept_end).min(LENGTH_MAX))?;
                }
            }
            let mut rest = self.clip(&range).unwrap_or_default();
            let least = (rest.end - rest.start).div_ceil(PIECES_MAX);
            while !rest.is_empty() && excess() > 0 {
                let start = rest.end.saturating_sub(excess().max(least));
                let start = (start - start % BLOCK).max(rest.start);
                free_holes(file, start..rest.end)?;
                rest.end = start;
            }
            Ok(())
        })
    }

    fn change_space(&self, change: impl FnOnce(&dyn File) -> Result<()>) -> Result<()> {
        let file = self.file()?;
        self.state.lock().change_time = None;
        let result = change(&*file);
        self.note_change(&mut self.state.lock());
        result
    }
}
