//! The cluster's format: the one number that says what its servers may store and send.
//!
//! It rises only by `weft upgrade`, once every server supports the next. Until then a server writes
//! nothing that the release before cannot read. `docs/formats.md` describes each format.

use std::fmt;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Format(u32);

impl Format {
    pub const FIRST: Self = Self(1);
    /// Components have versions and name their owner, and metadata has checksums.
    pub const CHECKED: Self = Self(2);
    /// What this program supports, and what a new cluster starts at.
    pub const NEWEST: Self = Self::CHECKED;

    /// The first release left the number out of its messages, so 0 stands for 1.
    pub fn new(number: u32) -> Self {
        Self(number.max(1))
    }

    pub const fn number(self) -> u32 {
        self.0
    }
}

impl Default for Format {
    fn default() -> Self {
        Self::FIRST
    }
}

impl fmt::Display for Format {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
