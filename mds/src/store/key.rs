//! Keys, encoded so that byte order is key order and a tuple's start is a prefix of the tuple.

use bytes::Bytes;
use smallvec::SmallVec;
use weft_proto::id::{ChangeNumber, DsId, FileId, GroupId};

/// An encoded key. Most fit inline, so that a search of a map follows no pointer to them.
pub(crate) type RowKey = SmallVec<[u8; 32]>;

pub(crate) trait Key: Sized {
    fn write(&self, out: &mut RowKey);
    fn read(input: &mut &[u8]) -> Option<Self>;
}

impl Key for () {
    fn write(&self, _: &mut RowKey) {}

    fn read(_: &mut &[u8]) -> Option<Self> {
        Some(())
    }
}

macro_rules! integer_keys {
    ($($integer:ty),+) => {$(
        impl Key for $integer {
            fn write(&self, out: &mut RowKey) {
                out.extend_from_slice(&self.to_be_bytes());
            }

            fn read(input: &mut &[u8]) -> Option<Self> {
                let (head, rest) = input.split_first_chunk()?;
                *input = rest;
                Some(Self::from_be_bytes(*head))
            }
        }
    )+};
}
integer_keys!(u8, u32, u64);

/// Makes identifiers declared with `id_type!` usable as keys.
macro_rules! id_keys {
    ($($id:ty),+) => {$(
        impl $crate::store::Key for $id {
            fn write(&self, out: &mut $crate::store::RowKey) {
                self.0.write(out);
            }

            fn read(input: &mut &[u8]) -> Option<Self> {
                <u64 as $crate::store::Key>::read(input).map(Self)
            }
        }
    )+};
}
pub(crate) use id_keys;
id_keys!(ChangeNumber, DsId, FileId, GroupId);

/// A byte string takes the rest of the key, so it can only come last.
impl Key for Bytes {
    fn write(&self, out: &mut RowKey) {
        out.extend_from_slice(self);
    }

    fn read(input: &mut &[u8]) -> Option<Self> {
        Some(Self::copy_from_slice(std::mem::take(input)))
    }
}

impl<A: Key, B: Key> Key for (A, B) {
    fn write(&self, out: &mut RowKey) {
        self.0.write(out);
        self.1.write(out);
    }

    fn read(input: &mut &[u8]) -> Option<Self> {
        Some((A::read(input)?, B::read(input)?))
    }
}

impl<A: Key, B: Key, C: Key> Key for (A, B, C) {
    fn write(&self, out: &mut RowKey) {
        self.0.write(out);
        self.1.write(out);
        self.2.write(out);
    }

    fn read(input: &mut &[u8]) -> Option<Self> {
        Some((A::read(input)?, B::read(input)?, C::read(input)?))
    }
}
