//! What a metadata server asks of its disk. Every call may block.
//!
//! An error of the kind `InvalidData` says that stored bytes are wrong or cannot be read, and the
//! replica is rebuilt. After any other the server stops: a failed sync is never tried again.

use std::{io, sync::Arc};

use bytes::Bytes;
use weft_proto::format::Format;

use crate::store::Visitor;

/// No log gets this far, so a stored index past it is damage, and adding to one cannot overflow.
pub(super) const COUNT_MAX: u64 = i64::MAX as u64;

pub(super) const STORE: &str = "store.redb";

/// One server's disk, and how much of it and of memory to use.
#[derive(Clone)]
pub struct Home {
    pub disk: Arc<dyn Disk>,
    pub limits: Limits,
}

impl Home {
    pub(crate) fn open(&self) -> io::Result<Storage> {
        Ok(Storage {
            disk: self.disk.clone(),
            store: self.disk.open_store()?,
            limits: self.limits,
        })
    }
}

/// A [`Home`] whose store is open.
#[derive(Clone)]
pub struct Storage {
    pub disk: Arc<dyn Disk>,
    pub store: Arc<dyn Store>,
    pub limits: Limits,
}

/// Sizes in bytes. A simulation shrinks them, to reach in seconds what takes hours of real load.
#[derive(Clone, Copy)]
pub struct Limits {
    /// The log moves on to a new file after this much.
    pub segment: usize,
    /// Segments of applied entries that are kept in case a peer turns out to lack them.
    pub segments_spare: usize,
    /// Segments that are kept for a peer that is away, before it will need a snapshot.
    pub segments_max: usize,
    /// The same for a peer that is catching up.
    pub segments_catching_up: usize,
    /// Applied entries that stay in memory for peers.
    pub log_memory: usize,
    /// Committed writes go to the store once they weigh this much.
    pub flush: usize,
    /// New writes wait while those that the store has yet to take weigh more than this.
    pub unflushed_max: usize,
    pub row_cache: usize,
    /// Tenths of a second from one audit to the next.
    pub audit_beats: u32,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            segment: 8 << 20,
            segments_spare: 2,
            segments_max: 64,
            segments_catching_up: 512,
            log_memory: 8 << 20,
            flush: 32 << 20,
            unflushed_max: 160 << 20,
            row_cache: 96 << 20,
            audit_beats: 6 * 36_000,
        }
    }
}

/// A disk's bytes.
#[derive(Clone, Copy, Default)]
pub struct Space {
    /// 0 if it is not known.
    pub total: u64,
    pub available: u64,
    /// Held by [`Disk::reserve`], besides those that are available.
    pub reserved: u64,
}

/// A directory of plain files, for the log and for snapshots on their way in or out.
pub trait Disk: Send + Sync + 'static {
    /// Makes an empty store if there is none. At most one may be in use.
    fn open_store(&self) -> io::Result<Arc<dyn Store>>;
    fn list(&self) -> io::Result<Vec<String>>;
    /// Makes an empty file. Its name is durable on return.
    fn create(&self, name: &str) -> io::Result<Box<dyn File>>;
    fn open(&self, name: &str) -> io::Result<Box<dyn File>>;
    /// Removes a file, durably.
    fn remove(&self, name: &str) -> io::Result<()>;
    /// An empty file that vanishes when it is dropped, or with the process.
    fn scratch(&self) -> io::Result<Box<dyn File>>;
    /// Durably keeps out the releases that lack `format`, before anything is stored in it.
    fn label(&self, format: Format) -> io::Result<()>;
    fn format(&self) -> Format;
    fn space(&self) -> io::Result<Space>;
    /// Holds this much room for the log and the store, should they find the disk full.
    fn reserve(&self, bytes: u64) -> io::Result<()>;
    /// Durably moves a file, which may be the store, to where only an operator looks.
    fn set_aside(&self, name: &str) -> io::Result<()>;
    /// Deletes what was set aside, as far as it can.
    fn discard_aside(&self);
}

pub trait File: Send + Sync + 'static {
    fn size(&self) -> io::Result<u64>;
    fn read_at(&self, out: &mut [u8], offset: u64) -> io::Result<()>;
    fn write_at(&self, data: &[u8], offset: u64) -> io::Result<()>;
    fn sync(&self) -> io::Result<()>;
    /// Has later reads of what is synced go to the medium.
    fn forget(&self);
}

/// Puts and deletes, in key order.
pub type Changes<'a> = &'a mut dyn Iterator<Item = io::Result<(Bytes, Option<Bytes>)>>;

/// Ordered rows that change atomically and durably. What it gives has been checked.
pub trait Store: Send + Sync + 'static {
    fn read(&self) -> io::Result<Arc<dyn Image>>;
    /// Applies all of `changes`, after deleting every row if `clear`. If one is an error, nothing
    /// changes.
    fn write(&self, clear: bool, changes: Changes<'_>) -> io::Result<()>;
    /// Fails if the store is gone, or if anything has found it damaged. It reads little.
    fn probe(&self) -> io::Result<()>;
    /// Reads all of it from the medium, and checks it.
    fn verify(&self) -> io::Result<()>;
    /// How much of the disk it takes beyond what its rows need.
    fn reusable_bytes(&self) -> io::Result<u64>;
}

/// The rows of a [`Store`] at one moment.
pub trait Image: Send + Sync + 'static {
    fn get(&self, key: &[u8]) -> io::Result<Option<Bytes>>;
    /// Visits the rows with `start <= key < end`, in order.
    fn scan(&self, start: &[u8], end: &[u8], visit: Visitor<'_>) -> io::Result<()>;
}

/// An error for stored bytes that make no sense.
pub(super) fn damaged(what: impl ToString) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, what.to_string())
}

/// Refuses a stored format that is newer than this program.
pub(super) fn check_format(what: &str, found: u32, known: u32) -> io::Result<()> {
    if found <= known {
        return Ok(());
    }
    Err(io::Error::new(
        io::ErrorKind::Unsupported,
        format!("{what} has format {found}, newer than format {known} of this program"),
    ))
}
