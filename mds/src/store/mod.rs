//! Transactions over ordered tables of prost records.
//!
//! Nothing here knows of Raft or of a disk: a [`Txn`] reads through a [`View`] and yields a
//! [`Batch`] of puts and deletes.

mod key;
mod table;
mod txn;

pub(crate) use key::{Key, RowKey, id_keys};
pub(crate) use table::{Table, TableId};
pub(crate) use txn::{Batch, Row, Savepoint, Txn, View};
