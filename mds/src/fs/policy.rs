//! How the files made in a directory are spread over data servers.

use std::ops::RangeInclusive;

/// A directory's choices. New files and directories inherit them; what is absent is the default.
#[derive(Clone, Copy, PartialEq, Eq, prost::Message)]
pub(crate) struct Policy {
    #[prost(uint32, optional, tag = "1")]
    pub(crate) stripe_unit: Option<u32>,
    /// The most data servers that one file spreads over.
    #[prost(uint32, optional, tag = "2")]
    pub(crate) width: Option<u32>,
    #[prost(uint32, optional, tag = "3")]
    pub(crate) copies: Option<u32>,
}

impl Policy {
    pub(crate) const DEFAULT_STRIPE_UNIT: u32 = 1 << 20;
    const STRIPE_UNITS: RangeInclusive<u32> = 64 << 10..=1 << 30;
    const WIDTHS: RangeInclusive<u32> = 1..=u64::BITS;
    const COPIES: RangeInclusive<u32> = 1..=3;

    /// Says in words what is wrong with the policy, if anything.
    pub(crate) fn check(&self) -> Result<(), &'static str> {
        let good_unit = |unit: u32| unit.is_power_of_two() && Self::STRIPE_UNITS.contains(&unit);
        if !self.stripe_unit.is_none_or(good_unit) {
            return Err("the stripe unit must be a power of two from 64 KiB to 1 GiB");
        }
        if !self.width.is_none_or(|width| Self::WIDTHS.contains(&width)) {
            return Err("the stripe width must be from 1 to 64");
        }
        if !self
            .copies
            .is_none_or(|copies| Self::COPIES.contains(&copies))
        {
            return Err("the number of copies must be from 1 to 3");
        }
        Ok(())
    }

    /// This policy, with its gaps filled from another.
    pub(crate) fn or(self, other: Self) -> Self {
        Self {
            stripe_unit: self.stripe_unit.or(other.stripe_unit),
            width: self.width.or(other.width),
            copies: self.copies.or(other.copies),
        }
    }
}
