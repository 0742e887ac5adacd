//! What a metadata server asks of its disk. Every call may block.
//!
//! After any error the server stops: a failed sync is never tried again.

use std::{io, ops::ControlFlow, sync::Arc};

use bytes::Bytes;

/// A directory of plain files, for the log and for snapshots on their way in or out.
pub trait Disk: Send + Sync + 'static {
    fn list(&self) -> io::Result<Vec<String>>;
    /// Makes an empty file. Its name is durable on return.
    fn create(&self, name: &str) -> io::Result<Box<dyn File>>;
    fn open(&self, name: &str) -> io::Result<Box<dyn File>>;
    /// Removes a file, durably.
    fn remove(&self, name: &str) -> io::Result<()>;
    /// An empty file that vanishes when it is dropped, or with the process.
    fn scratch(&self) -> io::Result<Box<dyn File>>;
}

pub trait File: Send + Sync + 'static {
    fn size(&self) -> io::Result<u64>;
    fn read_at(&self, out: &mut [u8], offset: u64) -> io::Result<()>;
    fn write_at(&self, data: &[u8], offset: u64) -> io::Result<()>;
    fn sync(&self) -> io::Result<()>;
}

/// Puts and deletes, in key order.
pub type Changes<'a> = &'a mut dyn Iterator<Item = io::Result<(Bytes, Option<Bytes>)>>;

/// Ordered rows that change atomically and durably.
pub trait Store: Send + Sync + 'static {
    fn read(&self) -> io::Result<Arc<dyn Image>>;
    /// Applies all of `changes`, after deleting every row if `clear`. If one is an error, nothing
    /// changes.
    fn write(&self, clear: bool, changes: Changes<'_>) -> io::Result<()>;
}

/// Is shown rows until it breaks.
pub type Visitor<'a> = &'a mut dyn FnMut(&[u8], &[u8]) -> ControlFlow<()>;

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
