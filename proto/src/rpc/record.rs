//! Record marking (RFC 5531, section 11): cutting a stream into records, and writing batches.
//!
//! Every record gets a buffer of its own size, so keeping one never keeps its neighbours. Small
//! records come many to a system call. The bulk of a large one is read straight into place.

use std::{
    io::{self, IoSlice},
    mem,
    pin::Pin,
    sync::{Arc, Weak},
    task::{Context, Poll, ready},
};

use bytes::{BufMut, Bytes};
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio_util::io::poll_read_buf;

use super::RECORD_BYTES_MAX;
use crate::xdr::Encoder;

pub(super) const LAST_FRAGMENT: u32 = 1 << 31;
const HEADER_BYTES: usize = 4;
const BUFFER_BYTES: usize = 64 << 10;
/// What a writer keeps between batches. An idle reader keeps nothing.
const KEPT_BYTES: usize = 8 << 10;
/// One large record is usually followed by another, so after one, little more than a header is
/// read ahead: what is read ahead has to be copied.
const BUFFER_BYTES_AFTER_LARGE: usize = 512;
/// With at least this much of a fragment to come, it bypasses the buffer.
const DIRECT_BYTES_MIN: usize = 16 << 10;
/// Records at least this long reuse buffers, which the allocator would give back to the kernel.
const POOLED_BYTES_MIN: usize = RECORD_BYTES_MAX as usize / 2;
const POOL_BUFFERS_MAX: usize = 32;
const SLICES_PER_WRITE_MAX: usize = 128;

/// Only records in use keep their pool alive, so an idle connection holds none.
type Pool = Mutex<Vec<Vec<u8>>>;

struct Pooled {
    buffer: Vec<u8>,
    pool: Arc<Pool>,
}

impl AsRef<[u8]> for Pooled {
    fn as_ref(&self) -> &[u8] {
        &self.buffer
    }
}

impl Drop for Pooled {
    fn drop(&mut self) {
        let mut pool = self.pool.lock();
        if pool.len() < POOL_BUFFERS_MAX {
            self.buffer.clear();
            pool.push(mem::take(&mut self.buffer));
        }
    }
}

#[derive(Default)]
pub(super) struct Reader {
    buffer: Vec<u8>,
    /// How much of `buffer` has been taken.
    taken: usize,
    record: Vec<u8>,
    /// The pool that `record` goes back to.
    home: Option<Arc<Pool>>,
    pool: Weak<Pool>,
    /// How much of the current fragment is still to come.
    missing: usize,
    last_fragment: bool,
    after_large: bool,
    /// How many bytes it has ever read.
    pub(super) total: u64,
}

impl Reader {
    /// The next record, if it has all been read.
    pub(super) fn next(&mut self) -> io::Result<Option<Bytes>> {
        loop {
            let unread = &self.buffer[self.taken..];
            let part = &unread[..unread.len().min(self.missing)];
            self.record.extend_from_slice(part);
            self.taken += part.len();
            self.missing -= part.len();
            if self.missing > 0 {
                return Ok(None);
            }
            if mem::take(&mut self.last_fragment) {
                let buffer = mem::take(&mut self.record);
                return Ok(Some(match self.home.take() {
                    Some(pool) => Bytes::from_owner(Pooled { buffer, pool }),
                    None => buffer.into(),
                }));
            }
            let Some(&header) = self.buffer[self.taken..].first_chunk() else {
                return Ok(None);
            };
            self.taken += header.len();
            self.begin_fragment(u32::from_be_bytes(header))?;
        }
    }

    /// Whether anything has been read beyond the last record.
    pub(super) fn has_more(&self) -> bool {
        self.taken < self.buffer.len()
    }

    /// Whether a record has been begun and not yet given out.
    pub(super) fn is_partway(&self) -> bool {
        self.missing > 0 || !self.record.is_empty()
    }

    /// The buffers that wait to be used again.
    pub(super) fn spare_bytes(&self) -> usize {
        (self.pool.upgrade()).map_or(0, |pool| pool.lock().len() * RECORD_BYTES_MAX as usize)
    }

    /// Between records: whether the next one's header has been read.
    pub(super) fn has_header(&self) -> bool {
        self.buffer.len() - self.taken >= HEADER_BYTES
    }

    fn begin_fragment(&mut self, header: u32) -> io::Result<()> {
        let length = (header & !LAST_FRAGMENT) as usize;
        if self.record.len() + length > RECORD_BYTES_MAX as usize {
            let text = format!("a record is over the limit of {RECORD_BYTES_MAX} bytes");
            return Err(io::Error::new(io::ErrorKind::InvalidData, text));
        }
        (self.missing, self.last_fragment) = (length, header & LAST_FRAGMENT != 0);
        if self.record.is_empty() && length >= POOLED_BYTES_MIN {
            let pool = self.pool.upgrade().unwrap_or_default();
            let spare = pool.lock().pop();
            self.record = spare.unwrap_or_else(|| Vec::with_capacity(RECORD_BYTES_MAX as usize));
            self.pool = Arc::downgrade(&pool);
            self.home = Some(pool);
        }
        self.record.reserve(length);
        Ok(())
    }

    /// Reads once, after [`Self::next`] gave nothing. Returns 0 at the end of the stream.
    pub(super) fn poll_fill(
        &mut self,
        cx: &mut Context<'_>,
        stream: &mut (impl AsyncRead + Unpin),
    ) -> Poll<io::Result<usize>> {
        if self.missing >= DIRECT_BYTES_MIN {
            let mut room = (&mut self.record).limit(self.missing);
            let count = ready!(poll_read_buf(Pin::new(stream), cx, &mut room))?;
            self.missing -= count;
            self.total += count as u64;
            self.after_large = true;
            return Poll::Ready(Ok(count));
        }
        let ahead = if self.after_large {
            BUFFER_BYTES_AFTER_LARGE
        } else {
            BUFFER_BYTES
        };
        self.poll_buffer(cx, stream, BUFFER_BYTES.min(self.missing + ahead))
    }

    /// Like [`Self::poll_fill`], but reads only enough to learn that a record is coming.
    pub(super) fn poll_header(
        &mut self,
        cx: &mut Context<'_>,
        stream: &mut (impl AsyncRead + Unpin),
    ) -> Poll<io::Result<usize>> {
        self.poll_buffer(cx, stream, HEADER_BYTES)
    }

    fn poll_buffer(
        &mut self,
        cx: &mut Context<'_>,
        stream: &mut (impl AsyncRead + Unpin),
        bytes: usize,
    ) -> Poll<io::Result<usize>> {
        self.buffer.drain(..mem::take(&mut self.taken));
        self.buffer.reserve_exact(bytes);
        let mut room = (&mut self.buffer).limit(bytes);
        let Poll::Ready(count) = poll_read_buf(Pin::new(stream), cx, &mut room)? else {
            self.buffer.shrink_to_fit();
            return Poll::Pending;
        };
        self.after_large = false;
        self.total += count as u64;
        Poll::Ready(Ok(count))
    }
}

/// Adds a record of one fragment: the xid, and what `fill` writes. Returns the bytes added.
pub(super) fn frame(out: &mut Encoder, xid: u32, fill: impl FnOnce(&mut Encoder)) -> usize {
    let (mark, start) = (out.mark(), out.len());
    fill(out.put(&0u32).put(&xid));
    let added = out.len() - start;
    out.patch(mark, LAST_FRAGMENT | (added - 4) as u32);
    added
}

/// Writes one batch of records after another.
#[derive(Default)]
pub(super) struct Writer {
    batch: Encoder,
    /// The first piece that is not all written, and how much of it is.
    piece: usize,
    offset: usize,
    /// How many bytes it has ever written.
    pub(super) total: u64,
}

impl Writer {
    /// Takes the next batch from `queue`, after [`Self::poll_drain`] has finished.
    pub(super) fn load(&mut self, queue: &mut Encoder) {
        mem::swap(&mut self.batch, queue);
    }

    pub(super) fn poll_drain(
        &mut self,
        cx: &mut Context<'_>,
        stream: &mut (impl AsyncWrite + Unpin),
    ) -> Poll<io::Result<()>> {
        while !self.batch.is_empty() {
            let mut slices = [IoSlice::new(&[]); SLICES_PER_WRITE_MAX];
            let pieces = (self.piece..).map_while(|index| {
                let skipped = if index == self.piece { self.offset } else { 0 };
                Some(&self.batch.piece(index)?[skipped..])
            });
            let mut count = 0;
            for (slice, piece) in slices
                .iter_mut()
                .zip(pieces.filter(|piece| !piece.is_empty()))
            {
                *slice = IoSlice::new(piece);
                count += 1;
            }
            if count == 0 {
                ready!(Pin::new(&mut *stream).poll_flush(cx))?;
                self.batch.clear(KEPT_BYTES);
                (self.piece, self.offset) = (0, 0);
                break;
            }
            match ready!(Pin::new(&mut *stream).poll_write_vectored(cx, &slices[..count]))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                written => self.advance(written),
            }
        }
        Poll::Ready(Ok(()))
    }

    fn advance(&mut self, written: usize) {
        self.offset += written;
        self.total += written as u64;
        while let Some(piece) = self.batch.piece(self.piece)
            && self.offset >= piece.len()
        {
            self.offset -= piece.len();
            self.piece += 1;
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    /// Feeds `stream` to a reader in pieces of `step` bytes.
    fn read_all(reader: &mut Reader, stream: &[u8], step: usize) -> io::Result<Vec<Bytes>> {
        let mut cx = Context::from_waker(std::task::Waker::noop());
        let mut records = Vec::new();
        for mut piece in stream.chunks(step) {
            while !piece.is_empty() {
                assert!(reader.poll_fill(&mut cx, &mut piece).is_ready());
                while let Some(record) = reader.next()? {
                    records.push(record);
                }
            }
        }
        Ok(records)
    }

    #[test]
    fn an_over_limit_record_fails_before_anything_is_allocated_for_it() {
        let mut reader = Reader::default();
        let header = (LAST_FRAGMENT | (RECORD_BYTES_MAX + 1)).to_be_bytes();
        assert!(read_all(&mut reader, &header, 4).is_err());
        assert_eq!(reader.record.capacity(), 0);
    }

    #[test]
    fn the_limit_counts_all_fragments_together() {
        let stream = [
            &4u32.to_be_bytes()[..],
            b"abcd",
            &(RECORD_BYTES_MAX - 3).to_be_bytes(),
        ];
        let mut reader = Reader::default();
        assert!(read_all(&mut reader, &stream.concat(), 5).is_err());
        assert!(reader.record.capacity() < 100);
    }

    proptest! {
        #![proptest_config(crate::seeded(48))]

        #[test]
        fn records_survive_any_fragmenting_and_any_reads(
            lengths in prop::collection::vec(
                prop::collection::vec(prop_oneof![8 => 0..40usize, 2 => 0..200_000usize], 1..4), 1..6),
            step in prop_oneof![3..50usize, 1000..300_000usize],
        ) {
            let (mut stream, mut expected) = (Vec::new(), Vec::new());
            for fragments in lengths {
                let mut record = Vec::new();
                for (index, &length) in fragments.iter().enumerate() {
                    let last = if index + 1 == fragments.len() { LAST_FRAGMENT } else { 0 };
                    let content = vec![stream.len() as u8; length];
                    stream.extend((last | length as u32).to_be_bytes());
                    stream.extend(&content);
                    record.extend(content);
                }
                expected.push(record);
            }
            prop_assert!(read_all(&mut Reader::default(), &stream, step).unwrap() == expected);
        }
    }
}
