//! The roster: the one row that says which cluster this is and who its metadata servers are.

use weft_proto::control::v1::Roster;

use crate::store::{Table, TableId};

pub(super) const TABLE: Table<(), Roster> = Table::new(TableId::Cluster);
pub(super) const KEY: &[u8] = &[TableId::Cluster as u8];
