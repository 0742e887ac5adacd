//! The replicated store: Raft, its log, and the rows that the log adds up to.

mod batch;
mod leader;
mod ledger;
pub mod memory;
mod roster;
mod rows;
pub mod storage;
#[cfg(test)]
mod testing;

pub(crate) use leader::{Deposed, Leader, Ticket};
