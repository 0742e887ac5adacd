//! What the metadata says about file data: where it is, how sure its size is, and what the data
//! servers have yet to do.
//!
//! Data servers take writes without telling the leader. So a stripe that may be written is marked
//! *unsettled*, durably, before any write to it is allowed, and the mark clears only after its
//! writers were fenced and its primary then reported.

mod content;
mod exposure;
pub(crate) mod removal;
mod reports;
mod stripes;
mod versions;

pub(crate) use content::{BUSY, Content, cut, facts, files, store};
pub(crate) use exposure::{Exposure, WriteInFlight};
pub(crate) use reports::merge;
pub(crate) use stripes::Stripes;
pub(crate) use versions::{
    Remnant, busy_files, expect_stale, lose, note_accepted, outdate, record_version,
};
