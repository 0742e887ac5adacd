//! Reading XDR.

use std::ops::Range;

use bytes::Bytes;

use super::{Error, Xdr, padded};

/// A short field shares its message's memory only if the message is no longer than this, so that
/// keeping a name or an owner never keeps a large buffer.
const PINNED_BYTES_MAX: usize = 1024;

/// A position in a message. Cloning it is cheap.
#[derive(Clone, Debug)]
pub struct Decoder {
    bytes: Bytes,
    position: usize,
}

impl Decoder {
    pub fn new(bytes: Bytes) -> Self {
        Self { bytes, position: 0 }
    }

    #[inline]
    pub fn get<T: Xdr>(&mut self) -> Result<T, Error> {
        T::decode(self)
    }

    /// The next word, which stays unread.
    #[inline]
    pub fn peek(&self) -> Result<u32, Error> {
        let word = self.unread().first_chunk().ok_or(Error::Truncated)?;
        Ok(u32::from_be_bytes(*word))
    }

    #[inline]
    pub fn unread(&self) -> &[u8] {
        &self.bytes[self.position..]
    }

    pub(crate) fn consumed(&self) -> &[u8] {
        &self.bytes[..self.position]
    }

    pub fn into_unread(mut self) -> Bytes {
        bytes::Buf::advance(&mut self.bytes, self.position);
        self.bytes
    }

    /// Fails unless all has been read.
    pub fn finish(&self) -> Result<(), Error> {
        self.unread()
            .is_empty()
            .then_some(())
            .ok_or(Error::Trailing)
    }

    #[inline]
    pub(super) fn array<const N: usize>(&mut self) -> Result<[u8; N], Error> {
        let array = *self.unread().first_chunk().ok_or(Error::Truncated)?;
        self.position += N;
        Ok(array)
    }

    pub(super) fn opaque(&mut self) -> Result<Bytes, Error> {
        let range = self.opaque_range()?;
        if self.bytes.len() > PINNED_BYTES_MAX.max(range.len() * 2) {
            return Ok(Bytes::copy_from_slice(&self.bytes[range]));
        }
        Ok(self.bytes.slice(range))
    }

    /// An opaque that always shares the message's memory.
    pub fn payload(&mut self) -> Result<Bytes, Error> {
        self.opaque_range().map(|range| self.bytes.slice(range))
    }

    fn opaque_range(&mut self) -> Result<Range<usize>, Error> {
        let length = self.get::<u32>()? as usize;
        if length > self.unread().len() || padded(length) > self.unread().len() {
            return Err(Error::Truncated);
        }
        let start = self.position;
        self.position += padded(length);
        Ok(start..start + length)
    }
}
