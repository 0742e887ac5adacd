//! NLM requests that wait for a lock, in order of arrival.
//!
//! An NFSv4 waiter is only told to ask again. These are given the lock, so each records all that
//! it asked for.

use bytes::Bytes;
use weft_proto::id::FileId;

use super::{ClientId, lock::Range};
use crate::{
    error::{Error, Result},
    store::{Table, TableId, Txn},
};

const MAX_BLOCKED_PER_FILE: usize = 1024;

pub(crate) const BLOCKED: Table<(FileId, u64), Blocked> = Table::new(TableId::BlockedLocks);

#[derive(Clone, PartialEq, prost::Message)]
pub(crate) struct Blocked {
    #[prost(message, required, tag = "1")]
    pub(crate) client: ClientId,
    #[prost(bytes = "bytes", tag = "2")]
    pub(crate) owner: Bytes,
    #[prost(message, required, tag = "3")]
    pub(crate) range: Range,
    /// The IP address that the host called, and so expects to be called from.
    #[prost(string, tag = "4")]
    pub(crate) server: String,
    /// The encoded arguments of the call that grants the lock.
    #[prost(bytes = "bytes", tag = "5")]
    pub(crate) grant: Bytes,
}

impl Blocked {
    fn key(&self, txn: &Txn<'_>, file: FileId) -> Option<(FileId, u64)> {
        let same = |known: &Self| {
            (known.client, &known.owner, known.range) == (self.client, &self.owner, self.range)
        };
        BLOCKED
            .all(txn, &file)
            .into_iter()
            .find_map(|(key, known)| same(&known).then_some(key))
    }

    pub(crate) fn is_queued(&self, txn: &Txn<'_>, file: FileId) -> bool {
        self.key(txn, file).is_some()
    }

    /// A request that is waiting already keeps its place.
    pub(crate) fn enqueue(&self, txn: &mut Txn<'_>, file: FileId) -> Result<()> {
        if !self.is_queued(txn, file) {
            let queue = BLOCKED.all(txn, &file);
            if queue.len() >= MAX_BLOCKED_PER_FILE {
                return Err(Error::TooMuchState);
            }
            let place = queue.last().map_or(0, |((_, last), _)| last + 1);
            BLOCKED.put(txn, &(file, place), self);
        }
        Ok(())
    }

    /// Gives whether the request was waiting.
    pub(crate) fn dequeue(&self, txn: &mut Txn<'_>, file: FileId) -> bool {
        let key = self.key(txn, file);
        key.map(|key| BLOCKED.delete(txn, &key)).is_some()
    }
}
