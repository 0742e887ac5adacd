//! The version of each data server's whole directory, which shows up one that was put back.
//!
//! A version is judged only when an incarnation registers, and in the same transaction. So each
//! incarnation is judged once, whoever leads, and before it has a lease.

use std::collections::BTreeSet;

use weft_proto::{
    control::v1::HeartbeatRequest,
    format::Format,
    id::{DsId, GroupId},
};

use super::{
    members, scrub,
    topology::{Edit, SERVERS, Server},
};
use crate::{
    data,
    store::{Table, TableId, Txn},
};

/// It changes every second, so it is not part of the topology, whose revision would too.
const DIRECTORIES: Table<DsId, Directory> = Table::new(TableId::Directories);

#[derive(Clone, Copy, PartialEq, prost::Message)]
struct Directory {
    #[prost(uint64, tag = "1")]
    version: u64,
}

/// How a new incarnation's directory compares with what is recorded.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Age {
    Current,
    /// It has no version, though one is recorded. The file that holds it may merely be damaged.
    Unknown,
    Older,
}

pub(super) fn age(txn: &Txn<'_>, request: &HeartbeatRequest) -> Age {
    let id = DsId(request.ds);
    let is_new = |known: Server| known.incarnation != request.incarnation;
    let recorded = DIRECTORIES.get(txn, &id);
    match (recorded, request.directory_version) {
        _ if !SERVERS.get(txn, &id).is_some_and(is_new) => Age::Current,
        (Some(_), None) => Age::Unknown,
        (Some(recorded), Some(version)) if version < recorded.version => Age::Older,
        _ => Age::Current,
    }
}

/// Stops trusting a directory that was put back, wherever another copy is current. Gives the groups
/// in which none is.
pub(super) fn distrust(edit: &mut Edit, id: DsId, age: Age) -> BTreeSet<GroupId> {
    let mut alone = BTreeSet::new();
    let Some(mut server) = edit.servers.get(&id).cloned() else {
        return alone;
    };
    for group in edit.snapshot().groups_of(id) {
        let mut group = group.clone();
        if members::current_ids(&group).eq([id]) {
            alone.insert(GroupId(group.id));
        } else {
            members::disown(&mut group, id);
            edit.put_group(group);
        }
    }
    let finding = match age {
        Age::Unknown => "has lost its version, so it may have been put back",
        _ => "was put back to an older state",
    };
    tracing::warn!(
        %id,
        host = server.control_address,
        groups_with_no_other_copy = alone.len(),
        "a data server's directory {finding}; it catches up from the other copies"
    );
    server.rollbacks += 1;
    edit.put_server(id, server);
    alone
}

/// Leaves the groups that have no other current copy to their files' recorded versions.
pub(super) fn doubt(txn: &mut Txn<'_>, groups: &BTreeSet<GroupId>, age: Age) {
    if age == Age::Older && !groups.is_empty() {
        data::outdate(txn, &data::busy_files(txn), groups);
    }
    scrub::suspect(txn, groups.iter().copied());
}

/// Keeps the highest version, and gives it. A directory that was put back goes on from above every
/// one of its other pasts, so that those are found out as well.
pub(super) fn record(txn: &mut Txn<'_>, id: DsId, reported: Option<u64>, age: Age) -> u64 {
    if crate::replica::format(txn) < Format::CHECKED {
        return 0;
    }
    let recorded = DIRECTORIES.get(txn, &id).map(|it| it.version);
    let highest = match age {
        Age::Older => recorded.map(|version| version.saturating_add(1)),
        _ => recorded.max(reported),
    };
    if let Some(version) = highest.filter(|_| highest != recorded) {
        DIRECTORIES.put(txn, &id, &Directory { version });
    }
    highest.unwrap_or(0)
}

pub(super) fn forget(txn: &mut Txn<'_>, id: DsId) {
    if DIRECTORIES.contains(txn, &id) {
        DIRECTORIES.delete(txn, &id);
    }
}
