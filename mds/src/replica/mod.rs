//! The replicated store: Raft, its log, and the rows that the log adds up to.
//!
//! Read [`Leader`] first, which is all that the layers above use, then [`Replica`], which the
//! server holds. A transaction's writes go through the `ledger` to the `driver`, the one task that
//! runs Raft. The `log` alone makes them durable; the store takes them later, in bulk.
//! `life` starts the driver, and after damage has the replica `rebuild` itself from its peers.

mod batch;
mod driver;
mod fault;
mod files;
mod formation;
mod handle;
mod leader;
mod ledger;
mod life;
mod log;
mod mark;
mod membership;
pub mod memory;
mod message;
mod overlay;
mod peer;
pub mod probe;
mod rebuild;
mod recover;
mod restore;
mod room;
mod roster;
mod rows;
mod snapshot;
pub mod storage;
#[cfg(test)]
mod testing;
#[cfg(test)]
mod tests;
mod upgrade;

pub(crate) use fault::Fault;
pub(crate) use files::home;
pub use formation::Seeds;
pub(crate) use handle::{Lead, Replica};
pub(crate) use leader::{Deposed, Leader, Ticket};
pub use restore::{Backup, Restored};
pub(crate) use restore::{inspect_backup, restore};
pub(crate) use roster::{addresses, announce, format};
pub(crate) use snapshot::pieces;
