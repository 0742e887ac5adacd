//! The snapshot file, which carries a whole store to a peer and is also the backup format.
//!
//! After `WEFTMETA` and a 4-byte format come blocks: a 4-byte length, the CRC-32C of every block's
//! body so far, and a [`Block`]. The first block holds the header, and the last says that it is.

use std::{
    io,
    ops::ControlFlow,
    sync::Arc,
    time::{SystemTime, UNIX_EPOCH},
};

use bytes::Bytes;
use futures_util::{Stream, stream};
use prost::Message;
use weft_proto::{control::v1::Roster, env::Env};

use super::{
    batch::Write,
    log::Point,
    mark::{REPLICATED, Stored},
    roster,
    storage::{Disk, File, check_format, damaged},
};

const MAGIC: &[u8; 8] = b"WEFTMETA";
const FORMAT: u32 = 1;
/// A block ends with the row that takes it past this size.
const BLOCK_BYTES: usize = 256 << 10;
const BLOCK_BYTES_MAX: u32 = 64 << 20;
const PIECE_BYTES: u64 = 1 << 20;

#[derive(Clone, PartialEq, prost::Message)]
pub(super) struct Header {
    #[prost(message, required, tag = "1")]
    pub roster: Roster,
    #[prost(message, required, tag = "2")]
    pub applied: Point,
    /// Seconds since 1970.
    #[prost(uint64, tag = "3")]
    pub taken: u64,
}

#[derive(Clone, PartialEq, prost::Message)]
struct Block {
    #[prost(message, optional, tag = "1")]
    header: Option<Header>,
    #[prost(message, repeated, tag = "2")]
    rows: Vec<Write>,
    #[prost(bool, tag = "3")]
    is_last: bool,
}

/// Copies the store to a scratch file. An image that stayed open for a slow receiver would keep the
/// store from reusing pages.
pub(super) fn dump(stored: Stored, disk: &dyn Disk, now: SystemTime) -> io::Result<Arc<dyn File>> {
    let file: Arc<dyn File> = disk.scratch()?.into();
    let preamble = [&MAGIC[..], &FORMAT.to_be_bytes()].concat();
    file.write_at(&preamble, 0)?;
    let (mut offset, mut sum) = (preamble.len() as u64, 0);
    let mut emit = |block: Block| {
        let body = block.encode_to_vec();
        sum = crc32c::crc32c_append(sum, &body);
        let prefix = [body.len() as u32, sum].map(u32::to_be_bytes);
        let bytes = [prefix.as_flattened(), &body].concat();
        file.write_at(&bytes, offset)?;
        offset += bytes.len() as u64;
        Ok(())
    };
    let mut block = Block {
        header: Some(Header {
            roster: stored.roster,
            applied: stored.mark.applied,
            taken: now.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs(),
        }),
        ..Block::default()
    };
    let (mut block_bytes, mut emitted): (_, io::Result<()>) = (0, Ok(()));
    (stored.image).scan(REPLICATED.0, REPLICATED.1, &mut |key, value| {
        block.rows.push(Write {
            key: Bytes::copy_from_slice(key),
            value: Some(Bytes::copy_from_slice(value)),
        });
        block_bytes += key.len() + value.len();
        if block_bytes >= BLOCK_BYTES {
            (block_bytes, emitted) = (0, emit(std::mem::take(&mut block)));
        }
        match emitted {
            Ok(()) => ControlFlow::Continue(()),
            Err(_) => ControlFlow::Break(()),
        }
    })?;
    emitted?;
    block.is_last = true;
    emit(block)?;
    Ok(file)
}

/// The first `size` bytes of a file, in pieces that fit a gRPC message.
pub(crate) fn pieces(
    env: Env,
    file: Arc<dyn File>,
    size: u64,
) -> impl Stream<Item = io::Result<Bytes>> + Send {
    stream::try_unfold(0, move |offset| {
        let (env, file) = (env.clone(), file.clone());
        async move {
            let length = PIECE_BYTES.min(size - offset);
            if length == 0 {
                return Ok(None);
            }
            let read = env.blocking(move || read(&*file, offset, length as usize));
            Ok(Some((read.await?, offset + length)))
        }
    })
}

fn read(file: &dyn File, offset: u64, length: usize) -> io::Result<Bytes> {
    let mut bytes = vec![0; length];
    file.read_at(&mut bytes, offset)?;
    Ok(bytes.into())
}

/// The rows of a snapshot file. It ends with an error unless the file is whole.
pub(super) struct Reader {
    file: Arc<dyn File>,
    offset: u64,
    sum: u32,
    rows: std::vec::IntoIter<Write>,
    is_done: bool,
}

impl Reader {
    pub(super) fn open(file: Arc<dyn File>) -> io::Result<(Header, Self)> {
        let mut reader = Self {
            file,
            offset: 0,
            sum: 0,
            rows: Vec::new().into_iter(),
            is_done: false,
        };
        if reader.file.size()? < MAGIC.len() as u64 || reader.read_bytes(MAGIC.len())? != MAGIC[..]
        {
            return Err(damaged("it is not a Weft backup"));
        }
        check_format("it", reader.read_word()?, FORMAT)?;
        let header = (reader.read_block()?).ok_or_else(|| damaged("it has no header"))?;
        roster::require_known(&header.roster)?;
        Ok((header, reader))
    }

    /// Reads the whole file, and counts its rows.
    pub(super) fn verify(file: Arc<dyn File>) -> io::Result<(Header, u64)> {
        let (header, mut reader) = Self::open(file)?;
        let rows = reader.try_fold(0, |count, row| row.map(|_| count + 1))?;
        Ok((header, rows))
    }

    fn read_block(&mut self) -> io::Result<Option<Header>> {
        let start = self.offset;
        let damage = || damaged(format!("it is damaged at byte {start}"));
        let (length, sum) = (self.read_word()?, self.read_word()?);
        if length > BLOCK_BYTES_MAX {
            return Err(damage());
        }
        let body = self.read_bytes(length as usize)?;
        self.sum = crc32c::crc32c_append(self.sum, &body);
        if self.sum != sum {
            return Err(damage());
        }
        let block = Block::decode(body).map_err(|_| damage())?;
        // Any other row would replace one that is the reading node's own.
        let is_foreign = |row: &Write| !(REPLICATED.0..REPLICATED.1).contains(&&row.key[..]);
        if block.rows.iter().any(is_foreign) {
            return Err(damage());
        }
        (self.rows, self.is_done) = (block.rows.into_iter(), block.is_last);
        Ok(block.header)
    }

    fn read_word(&mut self) -> io::Result<u32> {
        Ok(bytes::Buf::get_u32(&mut self.read_bytes(4)?))
    }

    fn read_bytes(&mut self, length: usize) -> io::Result<Bytes> {
        let bytes = read(&*self.file, self.offset, length);
        self.offset += length as u64;
        bytes.map_err(|error| match error.kind() {
            io::ErrorKind::UnexpectedEof => damaged("it is cut short"),
            _ => error,
        })
    }
}

impl Iterator for Reader {
    type Item = io::Result<(Bytes, Option<Bytes>)>;

    fn next(&mut self) -> Option<Self::Item> {
        loop {
            if let Some(row) = self.rows.next() {
                return Some(Ok((row.key, row.value)));
            }
            if self.is_done {
                return None;
            }
            if let Err(error) = self.read_block() {
                self.is_done = true;
                return Some(Err(error));
            }
        }
    }
}
