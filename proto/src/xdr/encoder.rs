//! Writing XDR.

use std::fmt;

use bytes::Bytes;

use super::{Xdr, padded};

/// Below this, copying costs less than one more entry in a vectored write.
pub(super) const SHARE_BYTES_MIN: usize = 4096;
/// Most messages fit, and so take one allocation.
const INITIAL_CAPACITY: usize = 512;

/// A message being written: a buffer of its own, with shared segments spliced in.
///
/// Only [`Self::into_bytes`] reads a shared segment. So one may be a file mapping that only the
/// kernel can read safely, if the message goes straight to a socket.
#[derive(Clone, Default)]
pub struct Encoder {
    own: Vec<u8>,
    /// Each segment, after the position in `own` that it precedes.
    shared: Vec<(usize, Bytes)>,
    shared_length: usize,
}

/// A point in a message, to patch or go back to.
#[derive(Clone, Copy, Debug)]
pub struct Mark {
    own: usize,
    shared: usize,
    shared_length: usize,
}

impl Encoder {
    pub fn new() -> Self {
        Self::with_capacity(INITIAL_CAPACITY)
    }

    pub fn with_capacity(bytes: usize) -> Self {
        Self {
            own: Vec::with_capacity(bytes),
            ..Self::default()
        }
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.own.len() + self.shared_length
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    #[inline]
    pub fn put(&mut self, value: &impl Xdr) -> &mut Self {
        value.encode(self);
        self
    }

    /// Copies bytes that are XDR already.
    #[inline]
    pub fn raw(&mut self, bytes: &[u8]) {
        self.own.extend_from_slice(bytes);
    }

    /// Copies a variable-length opaque or a string.
    #[inline]
    pub fn opaque(&mut self, bytes: &[u8]) {
        self.put(&(bytes.len() as u32)).raw(bytes);
        self.pad(bytes.len());
    }

    /// Adds a variable-length opaque without reading it.
    pub fn payload(&mut self, bytes: Bytes) {
        self.payload_parts([bytes]);
    }

    /// Adds one variable-length opaque made of `parts`, without reading them.
    pub fn payload_parts(&mut self, parts: impl IntoIterator<Item = Bytes>) {
        self.nested(|out| parts.into_iter().for_each(|part| out.share(part)));
    }

    /// Adds a variable-length opaque whose content `fill` writes.
    pub fn nested<T>(&mut self, fill: impl FnOnce(&mut Self) -> T) -> T {
        let mark = self.mark();
        let start = self.put(&0u32).len();
        let result = fill(self);
        let length = self.len() - start;
        self.patch(mark, length as u32);
        self.pad(length);
        result
    }

    /// Adds another message. Its shared segments stay shared.
    pub fn append(&mut self, mut other: Self) {
        if other.shared.is_empty() && other.own.len() >= 4 * SHARE_BYTES_MIN {
            return self.share(other.own.into());
        }
        let base = self.own.len();
        self.raw(&other.own);
        self.shared
            .extend(other.shared.drain(..).map(|(at, bytes)| (base + at, bytes)));
        self.shared_length += other.shared_length;
    }

    #[inline]
    pub fn mark(&self) -> Mark {
        Mark {
            own: self.own.len(),
            shared: self.shared.len(),
            shared_length: self.shared_length,
        }
    }

    /// Replaces the word that was put just after `mark` was taken.
    #[inline]
    pub fn patch(&mut self, mark: Mark, word: u32) {
        self.own[mark.own..mark.own + 4].copy_from_slice(&word.to_be_bytes());
    }

    /// Drops all that was added since `mark` was taken.
    pub fn rewind(&mut self, mark: Mark) {
        self.own.truncate(mark.own);
        self.shared.truncate(mark.shared);
        self.shared_length = mark.shared_length;
    }

    /// The message in one piece. This reads shared segments.
    pub fn into_bytes(self) -> Bytes {
        if self.shared.is_empty() {
            return self.own.into();
        }
        self.to_vec().into()
    }

    /// A copy of the message in one piece. This reads shared segments.
    pub fn to_vec(&self) -> Vec<u8> {
        let mut whole = Vec::with_capacity(self.len());
        (0..)
            .map_while(|index| self.piece(index))
            .for_each(|piece| whole.extend_from_slice(piece));
        whole
    }

    /// The message is its pieces in order. Some may be empty.
    pub(crate) fn piece(&self, index: usize) -> Option<&[u8]> {
        let segment = index / 2;
        if index % 2 == 1 {
            return self.shared.get(segment).map(|(_, bytes)| &bytes[..]);
        }
        let start = match segment.checked_sub(1) {
            Some(previous) => self.shared.get(previous)?.0,
            None => 0,
        };
        let end = self
            .shared
            .get(segment)
            .map_or(self.own.len(), |(at, _)| *at);
        Some(&self.own[start..end])
    }

    /// Empties the message, and keeps up to `capacity` bytes of its buffer.
    pub(crate) fn clear(&mut self, capacity: usize) {
        self.rewind(Mark {
            own: 0,
            shared: 0,
            shared_length: 0,
        });
        self.own.shrink_to(capacity);
    }

    fn share(&mut self, bytes: Bytes) {
        if !bytes.is_empty() {
            self.shared_length += bytes.len();
            self.shared.push((self.own.len(), bytes));
        }
    }

    #[inline]
    fn pad(&mut self, length: usize) {
        self.raw(&[0; 3][..padded(length) - length]);
    }
}

/// A message that is encoded already.
impl From<Bytes> for Encoder {
    fn from(bytes: Bytes) -> Self {
        let mut message = Self::default();
        if bytes.len() < SHARE_BYTES_MIN {
            message.raw(&bytes);
        } else {
            message.share(bytes);
        }
        message
    }
}

impl fmt::Debug for Encoder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Encoder({} bytes)", self.len())
    }
}
