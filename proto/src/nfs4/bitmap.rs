//! `bitmap4`: a set of small numbers, most often attributes.

use std::{fmt, ops};

use crate::xdr::{Decoder, Encoder, Error, Xdr};

/// Numbers from 0 to 127. A larger one on the wire decodes as 127, which names nothing: so it is
/// ignored, or refused as unsupported, just as it should be.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
pub struct Bitmap(pub u128);

impl Bitmap {
    pub const EMPTY: Self = Self(0);

    pub const fn of(numbers: &[u32]) -> Self {
        match numbers {
            [] => Self::EMPTY,
            [first, rest @ ..] => Self::of(rest).with(*first),
        }
    }

    pub const fn with(self, number: u32) -> Self {
        Self(self.0 | 1 << number)
    }

    pub const fn contains(self, number: u32) -> bool {
        number < u128::BITS && self.0 >> number & 1 == 1
    }

    pub const fn intersects(self, other: Self) -> bool {
        self.0 & other.0 != 0
    }

    pub const fn is_empty(self) -> bool {
        self.0 == 0
    }

    pub fn insert(&mut self, number: u32) {
        *self = self.with(number);
    }

    pub fn remove(&mut self, number: u32) {
        self.0 &= !(1 << number);
    }

    /// The members in rising order, which is the order of attribute values.
    pub fn iter(mut self) -> impl Iterator<Item = u32> {
        std::iter::from_fn(move || {
            let lowest = (self.0 != 0).then(|| self.0.trailing_zeros())?;
            self.0 &= self.0 - 1;
            Some(lowest)
        })
    }
}

impl FromIterator<u32> for Bitmap {
    fn from_iter<I: IntoIterator<Item = u32>>(numbers: I) -> Self {
        numbers.into_iter().fold(Self::EMPTY, Self::with)
    }
}

impl ops::BitAnd for Bitmap {
    type Output = Self;

    fn bitand(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }
}

impl ops::BitOr for Bitmap {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl ops::Sub for Bitmap {
    type Output = Self;

    fn sub(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }
}

impl fmt::Debug for Bitmap {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_set().entries(self.iter()).finish()
    }
}

impl Xdr for Bitmap {
    fn encode(&self, out: &mut Encoder) {
        let words = (u128::BITS - self.0.leading_zeros()).div_ceil(32);
        out.put(&words);
        for index in 0..words {
            out.put(&((self.0 >> (32 * index)) as u32));
        }
    }

    fn decode(input: &mut Decoder) -> Result<Self, Error> {
        let mut bits = 0;
        for index in 0..input.get::<u32>()? {
            let word = input.get::<u32>()?;
            bits |= match index {
                0..4 => u128::from(word) << (32 * index),
                _ => u128::from(word != 0) << 127,
            };
        }
        Ok(Self(bits))
    }
}
