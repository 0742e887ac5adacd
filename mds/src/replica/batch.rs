//! The content of a log entry: puts and deletes that take effect together.

use bytes::Bytes;

use super::roster;
use crate::store::Batch;

/// A guess at what a map spends on a row besides its bytes.
pub(super) const ROW_OVERHEAD: usize = 160;

#[derive(Clone, PartialEq, prost::Message)]
pub(super) struct Writes {
    /// In key order.
    #[prost(message, repeated, tag = "1")]
    pub rows: Vec<Write>,
}

#[derive(Clone, PartialEq, prost::Message)]
pub(super) struct Write {
    #[prost(bytes = "bytes", tag = "1")]
    pub key: Bytes,
    /// Absent for a delete.
    #[prost(bytes = "bytes", optional, tag = "2")]
    pub value: Option<Bytes>,
}

impl Writes {
    /// The memory that these writes hold while they wait in a map.
    pub(super) fn weight(&self) -> usize {
        let weigh = |write: &Write| weigh(&write.key, write.value.as_ref());
        self.rows.iter().map(weigh).sum()
    }

    /// The roster's row, if it is written. Its key is the lowest there is.
    pub(super) fn roster(&self) -> Option<&Bytes> {
        let first = self.rows.first().filter(|write| write.key == roster::KEY);
        first?.value.as_ref()
    }
}

impl From<Batch> for Writes {
    fn from(batch: Batch) -> Self {
        let rows = batch.into_iter().map(|(key, value)| Write { key, value });
        Self {
            rows: rows.collect(),
        }
    }
}

pub(super) fn weigh(key: &[u8], value: Option<&Bytes>) -> usize {
    ROW_OVERHEAD + key.len() + value.map_or(0, Bytes::len)
}
