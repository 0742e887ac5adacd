//! Rebuilds the groups after the metadata was restored from a backup.
//!
//! A backup's in-sync sets may be out of date. A data server stores each group's record before it
//! acts on it, so the newest record that was ever acted on can be found by following members: if
//! there is a newer one than the best seen so far, one of that record's members has seen it.

use weft_proto::{
    control::v1::ReplicaGroup,
    id::{DsId, Generation, GroupId},
};

use super::{
    members,
    roster::Roster,
    topology::{Edit, Topology},
};

/// Stops every group if the tables are from an earlier generation, and gives those groups.
pub(super) fn notice(edit: &mut Edit) -> Vec<GroupId> {
    if Generation(edit.header.generation) == edit.generation {
        return Vec::new();
    }
    edit.header_mut().generation = edit.generation.0;
    edit.raise_verifier();
    for group in edit.snapshot().groups.values() {
        edit.put_group(ReplicaGroup {
            restored: true,
            backup_epoch: if group.restored {
                group.backup_epoch
            } else {
                group.epoch
            },
            ..group.clone()
        });
    }
    edit.groups.keys().copied().collect()
}

/// Takes up the newest record of the group, once every server that could know better has spoken.
pub(super) fn resolve(group: &mut ReplicaGroup, topology: &Topology, roster: &Roster) {
    let testimony = |id: DsId| roster.report(id).filter(|report| report.stored_is_complete);
    let stored = |id: DsId| testimony(id)?.stored.iter().find(|it| it.id == group.id);
    let newest = (topology.servers.keys())
        .filter_map(|&id| stored(id))
        .filter(|record| record.epoch > group.backup_epoch)
        .max_by_key(|record| record.epoch);
    let mut best = newest.unwrap_or(group).clone();
    (best.members).retain(|member| !topology.removed.contains(&DsId(member.ds)));
    if !best.member_ids().all(|id| testimony(id).is_some()) {
        return;
    }
    // A member that holds nothing has passed the group on, to a server that may yet speak.
    let holds = |id: DsId| stored(id).is_some();
    for member in &mut best.members {
        member.eligible &= holds(DsId(member.ds));
    }
    if !best.in_sync_ids().all(holds) {
        if !topology.servers.keys().all(|&id| testimony(id).is_some()) {
            return;
        }
        if members::current_ids(&best).any(holds) {
            for member in &mut best.members {
                member.in_sync &= holds(DsId(member.ds));
            }
        }
    }
    let primary = (best.in_sync_ids()).min_by_key(|id| id.0 != best.primary);
    let primary = primary.or_else(|| members::current_ids(&best).next());
    group.members = best.members;
    members::appoint(group, primary);
    group.restored = false;
    group.backup_epoch = 0;
}
