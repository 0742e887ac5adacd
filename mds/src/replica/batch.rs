//! The content of a log entry: puts and deletes that take effect together.

use std::io;

use bytes::Bytes;
use prost::{
    DecodeError, Message,
    encoding::{WireType, encode_key, encode_varint, encoded_len_varint},
};

use super::roster;
use crate::store::{Batch, RowKey};

/// A guess at what a map spends on a row besides its bytes.
pub(super) const ROW_OVERHEAD: usize = 160;

/// The stored form of a batch.
#[derive(Clone, PartialEq, prost::Message)]
struct Writes {
    /// In key order.
    #[prost(message, repeated, tag = "1")]
    rows: Vec<Write>,
}

#[derive(Clone, PartialEq, prost::Message)]
pub(super) struct Write {
    #[prost(bytes = "bytes", tag = "1")]
    pub key: Bytes,
    /// Absent for a delete.
    #[prost(bytes = "bytes", optional, tag = "2")]
    pub value: Option<Bytes>,
}

/// The bytes of [`Writes`], without a copy of each key on the way.
pub(super) fn encode(batch: &Batch) -> Bytes {
    let field_bytes = |length: usize| 1 + encoded_len_varint(length as u64) + length;
    let row_bytes = |key: &[u8], value: &Option<Bytes>| {
        field_bytes(key.len()) + value.as_ref().map_or(0, |value| field_bytes(value.len()))
    };
    let begin_field = |tag, length: usize, out: &mut Vec<u8>| {
        encode_key(tag, WireType::LengthDelimited, out);
        encode_varint(length as u64, out);
    };
    let rows = batch.iter().map(|(key, value)| row_bytes(key, value));
    let mut out = Vec::with_capacity(rows.map(field_bytes).sum());
    for (key, value) in batch {
        begin_field(1, row_bytes(key, value), &mut out);
        begin_field(1, key.len(), &mut out);
        out.extend_from_slice(key);
        if let Some(value) = value {
            begin_field(2, value.len(), &mut out);
            out.extend_from_slice(value);
        }
    }
    out.into()
}

pub(super) fn decode(entry: Bytes) -> Result<Batch, DecodeError> {
    let rows = Writes::decode(entry)?.rows.into_iter();
    Ok(rows
        .map(|row| (RowKey::from_slice(&row.key), row.value))
        .collect())
}

/// The roster's row, if the batch writes it. Its key is the lowest there is.
pub(super) fn roster(batch: &Batch) -> Option<&Bytes> {
    let (key, value) = batch.first_key_value()?;
    value.as_ref().filter(|_| **key == *roster::KEY)
}

/// The memory that a batch holds while it waits in a map.
pub(super) fn weight(batch: &Batch) -> usize {
    let rows = batch.iter();
    rows.map(|(key, value)| weigh(key, value.as_ref())).sum()
}

pub(super) fn weigh(key: &[u8], value: Option<&Bytes>) -> usize {
    ROW_OVERHEAD + key.len() + value.map_or(0, Bytes::len)
}

/// A batch in the form that the store takes.
pub(super) fn changes(batch: &Batch) -> impl Iterator<Item = io::Result<(Bytes, Option<Bytes>)>> {
    let rows = batch.iter();
    rows.map(|(key, value)| Ok((Bytes::copy_from_slice(key), value.clone())))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_batch_is_encoded_as_prost_would() {
        let values = [None, Some(0), Some(1), Some(127), Some(128), Some(70_000)];
        let row = |(index, length): (usize, Option<usize>)| {
            let key = RowKey::from_elem(7, 1 + 40 * index);
            (key, length.map(|length| vec![9; length].into()))
        };
        let batch: Batch = values.into_iter().enumerate().map(row).collect();
        let rows = changes(&batch).flatten();
        let rows = rows.map(|(key, value)| Write { key, value }).collect();
        assert_eq!(encode(&batch), Writes { rows }.encode_to_vec());
        assert_eq!(decode(encode(&batch)), Ok(batch));
    }
}
