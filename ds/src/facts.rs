//! A file's geometry, and where its bytes lie in its components.
//!
//! Clients use the file's own offsets. A component packs its stripe units end to end, so that the
//! disk sees sequential I/O as sequential.

use std::ops::{Deref, Range};

use weft_proto::{
    control::v1::FileFacts,
    id::{FileId, GroupId, Version},
};

use crate::{
    disk::{Key, Name},
    error::{Error, Result},
};

const WIDTH_MAX: usize = 64;

/// Facts whose geometry is sound.
pub(crate) struct Facts(FileFacts);

impl Deref for Facts {
    type Target = FileFacts;

    fn deref(&self) -> &FileFacts {
        &self.0
    }
}

/// A run of a file's bytes that lies in one component.
#[derive(Clone, Copy)]
pub(crate) struct Extent {
    pub stripe: u32,
    /// In the component.
    pub offset: u64,
    pub length: usize,
}

impl Facts {
    pub fn new(facts: Option<FileFacts>) -> Result<Self> {
        let is_sound =
            |it: &FileFacts| it.stripe_unit > 0 && (1..=WIDTH_MAX).contains(&it.groups.len());
        (facts.filter(is_sound).map(Self)).ok_or(Error::Invalid("the file has no geometry"))
    }

    /// The stripe indices that have their bit set in `mask`.
    pub fn stripes(&self, mask: u64) -> impl Iterator<Item = u32> + use<> {
        (0..self.groups.len() as u32).filter(move |stripe| mask >> stripe & 1 == 1)
    }

    /// `stripe` is one of the file's.
    pub fn key(&self, stripe: u32) -> Key {
        let file = FileId(self.file);
        Key {
            group: GroupId(self.groups[stripe as usize]),
            name: Name { file, stripe },
        }
    }

    pub fn is_recorded(&self, stripe: u32) -> bool {
        self.stripes(self.recorded).any(|it| it == stripe)
    }

    /// The version below which a copy of the stripe's component is stale.
    pub fn version(&self, stripe: u32) -> Version {
        (self.versions.get(stripe as usize)).map_or_else(Version::default, |&it| it.into())
    }

    /// As much of `length` bytes at `offset` as is in one run.
    pub fn extent(&self, offset: u64, length: usize) -> Extent {
        let (unit, width) = self.shape();
        let stripe = (offset / unit % width) as u32;
        let run = if width == 1 {
            u64::MAX
        } else {
            unit - offset % unit
        };
        Extent {
            stripe,
            offset: self.pack(stripe, offset),
            length: run.min(length as u64) as usize,
        }
    }

    /// How many of the file's bytes below `offset` belong to `stripe`.
    pub fn pack(&self, stripe: u32, offset: u64) -> u64 {
        let (unit, width) = self.shape();
        let in_row = (offset % (unit * width)).saturating_sub(u64::from(stripe) * unit);
        offset / (unit * width) * unit + in_row.min(unit)
    }

    pub fn pack_range(&self, stripe: u32, offset: u64, length: u64) -> Range<u64> {
        self.pack(stripe, offset)..self.pack(stripe, offset.saturating_add(length))
    }

    /// The file offset of a component's byte.
    pub fn unpack(&self, stripe: u32, offset: u64) -> u64 {
        let (unit, width) = self.shape();
        let row = (offset / unit).saturating_mul(unit * width);
        row.saturating_add(u64::from(stripe) * unit + offset % unit)
    }

    /// One past the file offset of the last byte of a component of this length.
    pub fn end(&self, stripe: u32, length: u64) -> u64 {
        (length.checked_sub(1)).map_or(0, |last| self.unpack(stripe, last).saturating_add(1))
    }

    fn shape(&self) -> (u64, u64) {
        (self.stripe_unit.into(), self.groups.len() as u64)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn every_byte_has_one_place(unit in 1..=u32::MAX, width in 1..=64usize, offset: u64) {
            let groups = vec![1; width];
            let facts = FileFacts { stripe_unit: unit, groups, ..FileFacts::default() };
            let facts = Facts::new(Some(facts)).unwrap();
            let extent = facts.extent(offset, 1);
            prop_assert_eq!(facts.unpack(extent.stripe, extent.offset), offset);
            let below: u64 = facts.stripes(u64::MAX).map(|it| facts.pack(it, offset)).sum();
            prop_assert_eq!(below, offset);
        }
    }
}
