//! Transactions over ordered tables of prost records.
//!
//! Nothing here knows of Raft or of a disk: a [`Txn`] reads through a [`View`] and yields a
//! [`Batch`] of puts and deletes.

pub(crate) mod cover;
mod key;
mod table;
mod txn;

pub(crate) use cover::Visitor;
pub(crate) use key::{Key, RowKey, id_keys};
pub(crate) use table::{Table, TableId};
pub(crate) use txn::{Batch, Savepoint, Txn, View};
