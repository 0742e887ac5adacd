//! Sets of a file's stripe indices.

use std::ops::{BitAnd, BitOr, BitOrAssign, Sub};

/// Bit `i` stands for stripe index `i`, so a file has at most 64.
#[derive(Clone, Copy, PartialEq, Eq, prost::Message)]
pub(crate) struct Stripes(#[prost(uint64, tag = "1")] pub(crate) u64);

impl Stripes {
    pub(crate) const NONE: Self = Self(0);

    /// Empty for an index that no file has.
    pub(crate) fn one(index: u32) -> Self {
        Self(1u64.checked_shl(index).unwrap_or(0))
    }

    pub(crate) fn is_empty(self) -> bool {
        self.0 == 0
    }

    pub(crate) fn contains(self, index: u32) -> bool {
        !(self & Self::one(index)).is_empty()
    }
}

impl FromIterator<u32> for Stripes {
    fn from_iter<I: IntoIterator<Item = u32>>(indices: I) -> Self {
        indices
            .into_iter()
            .fold(Self::NONE, |set, index| set | Self::one(index))
    }
}

impl BitOr for Stripes {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl BitOrAssign for Stripes {
    fn bitor_assign(&mut self, other: Self) {
        self.0 |= other.0;
    }
}

impl BitAnd for Stripes {
    type Output = Self;

    fn bitand(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }
}

impl Sub for Stripes {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }
}
