//! The roster: the one row that says which cluster this is and who its metadata servers are.
//!
//! It is Raft's configuration too. A log entry that writes it changes at most one voter, and takes
//! effect when it is applied.

use std::io;

use bytes::Bytes;
use prost::Message;
use raft::eraftpb::{ConfChange, ConfChangeType, ConfState};
use weft_proto::{
    control::v1::{Member, Roster},
    format::Format,
};

use super::{
    batch,
    storage::{check_format, damaged},
};
use crate::store::{Table, TableId, Txn};

pub(super) const TABLE: Table<(), Roster> = Table::new(TableId::Cluster);
pub(super) const KEY: &[u8] = &[TableId::Cluster as u8];
const NO_ROWS: Table<u8, ()> = Table::new(TableId::Cluster);
/// A batch that deletes a row which never exists, so a release that has no audits passes over it.
pub(super) const AUDIT_ENTRY: &[u8] = &[0x0a, 4, 0x0a, 2, TableId::Cluster as u8, 1];
/// The format of all replicated rows. A server that rewrites a row drops the fields that it does not
/// know, so it must not serve a newer one.
pub(super) const FORMAT: u32 = Format::NEWEST.number();

/// Makes an entry that changes nothing. A follower stores the commit index only along with
/// entries, and a change of the roster takes effect there once it is known to be committed.
pub(crate) fn announce(txn: &mut Txn<'_>) {
    NO_ROWS.delete(txn, &0);
}

/// Makes [`AUDIT_ENTRY`], if the transaction does nothing else.
pub(super) fn ask_for_audit(txn: &mut Txn<'_>) {
    NO_ROWS.delete(txn, &1);
}

/// The cluster's format, which says what a transaction may write.
pub(crate) fn format(txn: &Txn<'_>) -> Format {
    Format::new(TABLE.get(txn, &()).unwrap_or_default().format)
}

/// The format that a log entry gives the cluster, if that is one which this program knows.
pub(super) fn format_set_by(entry: &Bytes) -> Format {
    let writes = batch::decode(entry.clone()).unwrap_or_default();
    let roster = batch::roster(&writes).and_then(|row| decode(row).ok());
    Format::new(roster.unwrap_or_default().format)
}

/// The gRPC address of every metadata server.
pub(crate) fn addresses(txn: &Txn<'_>) -> Vec<String> {
    let members = TABLE.get(txn, &()).unwrap_or_default().members;
    let addresses = members.into_iter().map(|member| member.address);
    addresses.filter(|address| !address.is_empty()).collect()
}

pub(super) fn decode(row: &[u8]) -> io::Result<Roster> {
    let roster = Roster::decode(row);
    let roster = roster.map_err(|error| damaged(format!("the roster is damaged: {error}")))?;
    require_known(&roster).map(|()| roster)
}

pub(super) fn require_known(roster: &Roster) -> io::Result<()> {
    check_format("the cluster", roster.format, FORMAT)
}

pub(super) fn row(roster: &Roster) -> (Bytes, Option<Bytes>) {
    (Bytes::from_static(KEY), Some(roster.encode_to_vec().into()))
}

pub(super) fn member(roster: &Roster, id: u64) -> Option<&Member> {
    roster.members.iter().find(|member| member.id == id)
}

pub(super) fn voters(roster: &Roster) -> impl Iterator<Item = &Member> {
    roster.members.iter().filter(|member| member.voter)
}

/// Whether `counts` holds for a majority of the voters.
pub(super) fn has_quorum(roster: &Roster, counts: impl Fn(u64) -> bool) -> bool {
    voters(roster).filter(|voter| counts(voter.id)).count() * 2 > voters(roster).count()
}

pub(super) fn conf_state(roster: &Roster) -> ConfState {
    let ids = |voter| {
        let members = roster.members.iter();
        members.filter(move |m| m.voter == voter).map(|m| m.id)
    };
    ConfState::from((ids(true), ids(false)))
}

/// The steps that take Raft from one roster to the next.
pub(super) fn conf_changes(old: &Roster, new: &Roster) -> Vec<ConfChange> {
    let change = |change_type, node_id| ConfChange {
        change_type,
        node_id,
        ..ConfChange::default()
    };
    let removed = (old.members.iter())
        .filter(|m| member(new, m.id).is_none())
        .map(|m| change(ConfChangeType::RemoveNode, m.id));
    let added = (new.members.iter())
        .filter(|m| member(old, m.id).is_none_or(|was| was.voter != m.voter))
        .map(|m| match m.voter {
            true => change(ConfChangeType::AddNode, m.id),
            false => change(ConfChangeType::AddLearnerNode, m.id),
        });
    removed.chain(added).collect()
}
