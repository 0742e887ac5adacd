//! When a component was last written, on the leader's clock.
//!
//! The primary draws the time, and it goes with the write to every copy. A sync stores it exactly.
//! Between syncs the header runs a little ahead, so that few writes have to touch it, and a server
//! that is killed still knows a time that is no earlier than its last write.

use weft_proto::format::Format;

use super::component::Component;
use crate::error::{Error, Result};

/// How far ahead the header runs.
const AHEAD_NANOSECONDS: u64 = 100_000_000;

#[derive(Clone, Copy, Default)]
pub(super) struct Written {
    /// The time of the last write in format 2.
    pub last: u64,
    /// That of the last in format 1, which is kept apart since it is neither stored nor repaired.
    unkept: u64,
    /// The header has at least this, also once the write of it that may be under way has ended.
    covered: u64,
}

impl Written {
    pub fn stored(last: u64) -> Self {
        Self {
            last,
            unkept: 0,
            covered: last,
        }
    }

    pub fn note(&mut self, received: u64, format: Format) {
        match format {
            Format::FIRST => self.unkept = self.unkept.max(received),
            _ => self.last = self.last.max(received),
        }
    }

    /// The time for a header that is about to be stored.
    pub fn label(&mut self) -> u64 {
        self.covered = self.last;
        self.last
    }
}

impl Component {
    pub fn written(&self) -> u64 {
        let written = self.state.lock().written;
        match self.volume.format() {
            Format::FIRST => written.unkept,
            _ => written.last,
        }
    }

    /// The time may fall, if this copy had writes that the others never got.
    pub(super) fn set_written(&self, time: u64) -> Result<()> {
        let mut state = self.state.lock();
        if state.file.is_none() || state.damaged {
            return Err(Error::Damaged);
        }
        state.written = Written::stored(time);
        self.note_change(&mut state);
        Ok(())
    }

    pub(super) fn header_lacks_write(&self) -> bool {
        let written = self.state.lock().written;
        written.last > written.covered
    }

    /// Has the header cover the writes so far, with no sync.
    pub(super) fn cover_writes(&self) -> Result<()> {
        let _header = self.header_writer.lock();
        if self.header_lacks_write() {
            let ahead = (self.state.lock().written.last).saturating_add(AHEAD_NANOSECONDS);
            self.count_fault(self.edit_header(|header| header.written = ahead))?;
            self.state.lock().written.covered = ahead;
        }
        Ok(())
    }
}
