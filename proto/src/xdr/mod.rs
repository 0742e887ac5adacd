//! XDR (RFC 4506) over [`Bytes`]. Decoding can fail and encoding cannot.
//!
//! Decoding never allocates ahead of the input that justifies it, and never recurses on it.
//! Bulk data is shared, not copied, in both directions.

use bytes::Bytes;

mod decoder;
mod encoder;
mod macros;

pub use decoder::Decoder;
pub use encoder::{Encoder, Mark};
pub(crate) use macros::{ignoring, xdr_enum, xdr_struct, xdr_union};

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("the message is cut short")]
    Truncated,
    #[error("a length is over its limit")]
    TooLong,
    #[error("{0} is not a value of its type")]
    BadValue(u32),
    #[error("bytes follow the end of the message")]
    Trailing,
}

/// A type with an XDR form.
pub trait Xdr: Sized {
    fn encode(&self, out: &mut Encoder);
    fn decode(input: &mut Decoder) -> Result<Self, Error>;

    fn to_bytes(&self) -> Bytes {
        let mut out = Encoder::new();
        self.encode(&mut out);
        out.into_bytes()
    }

    /// Decodes a value that must fill `bytes`.
    fn from_bytes(bytes: Bytes) -> Result<Self, Error> {
        let mut input = Decoder::new(bytes);
        let value = input.get()?;
        input.finish().map(|()| value)
    }
}

/// The XDR form of a field, where the field's type does not say it all.
pub(crate) trait Form<T> {
    fn encode(value: &T, out: &mut Encoder);
    fn decode(input: &mut Decoder) -> Result<T, Error>;
}

/// The type's own form.
pub(crate) struct Plain;

impl<T: Xdr> Form<T> for Plain {
    fn encode(value: &T, out: &mut Encoder) {
        value.encode(out);
    }

    fn decode(input: &mut Decoder) -> Result<T, Error> {
        T::decode(input)
    }
}

/// An opaque or array of at most `N` items.
pub(crate) struct Max<const N: usize>;

impl<T: Xdr, const N: usize> Form<T> for Max<N> {
    fn encode(value: &T, out: &mut Encoder) {
        value.encode(out);
    }

    fn decode(input: &mut Decoder) -> Result<T, Error> {
        if input.peek()? as usize > N {
            return Err(Error::TooLong);
        }
        T::decode(input)
    }
}

/// File data, which is never copied however short it is: see [`Encoder::payload`].
pub(crate) struct Payload;

impl Form<Bytes> for Payload {
    fn encode(value: &Bytes, out: &mut Encoder) {
        out.payload(value.clone());
    }

    fn decode(input: &mut Decoder) -> Result<Bytes, Error> {
        input.payload()
    }
}

/// A list in which a true boolean precedes each item, and a false one ends it.
pub(crate) struct Linked;

impl<T: Xdr> Form<Vec<T>> for Linked {
    fn encode(items: &Vec<T>, out: &mut Encoder) {
        for item in items {
            out.put(&true).put(item);
        }
        out.put(&false);
    }

    fn decode(input: &mut Decoder) -> Result<Vec<T>, Error> {
        std::iter::from_fn(|| input.get::<Option<T>>().transpose()).collect()
    }
}

/// `length` with the padding that follows that many opaque bytes.
pub const fn padded(length: usize) -> usize {
    length.next_multiple_of(4)
}

macro_rules! integers {
    ($($integer:ty),+) => {$(
        impl Xdr for $integer {
            #[inline]
            fn encode(&self, out: &mut Encoder) {
                out.raw(&self.to_be_bytes());
            }

            #[inline]
            fn decode(input: &mut Decoder) -> Result<Self, Error> {
                input.array().map(Self::from_be_bytes)
            }
        }
    )+};
}

integers!(u32, i32, u64, i64);

impl Xdr for bool {
    #[inline]
    fn encode(&self, out: &mut Encoder) {
        u32::from(*self).encode(out);
    }

    #[inline]
    fn decode(input: &mut Decoder) -> Result<Self, Error> {
        match input.get()? {
            0 => Ok(false),
            1 => Ok(true),
            other => Err(Error::BadValue(other)),
        }
    }
}

impl<const N: usize> Xdr for [u8; N] {
    fn encode(&self, out: &mut Encoder) {
        const { assert!(N == padded(N)) };
        out.raw(self);
    }

    fn decode(input: &mut Decoder) -> Result<Self, Error> {
        input.array()
    }
}

impl Xdr for Bytes {
    fn encode(&self, out: &mut Encoder) {
        if self.len() < encoder::SHARE_BYTES_MIN {
            out.opaque(self);
        } else {
            out.payload(self.clone());
        }
    }

    fn decode(input: &mut Decoder) -> Result<Self, Error> {
        input.opaque()
    }
}

/// Optional data. An array of at most one item has the same form.
impl<T: Xdr> Xdr for Option<T> {
    fn encode(&self, out: &mut Encoder) {
        out.put(&self.is_some());
        if let Some(value) = self {
            value.encode(out);
        }
    }

    fn decode(input: &mut Decoder) -> Result<Self, Error> {
        input.get::<bool>()?.then(|| input.get()).transpose()
    }
}

impl<T: Xdr> Xdr for Vec<T> {
    fn encode(&self, out: &mut Encoder) {
        out.put(&(self.len() as u32));
        self.iter().for_each(|item| item.encode(out));
    }

    fn decode(input: &mut Decoder) -> Result<Self, Error> {
        // Collecting results reserves nothing, so a false count costs no memory.
        (0..input.get::<u32>()?).map(|_| input.get()).collect()
    }
}
