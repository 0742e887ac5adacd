//! How a group's members fall behind, and how one of them comes to lead.
//!
//! A member is *current* if it is in sync or eligible: it has every write that was committed. The
//! primary acknowledges nothing that an eligible member lacks, so the flag is true for as long as
//! the tables have it.

use weft_proto::{
    control::v1::{ReplicaGroup, replica_group::Member},
    format::Format,
    id::DsId,
};

pub(super) fn is_current(member: &Member) -> bool {
    member.in_sync || member.eligible
}

pub(super) fn current_ids(group: &ReplicaGroup) -> impl Iterator<Item = DsId> + Clone {
    let members = group.members.iter().filter(|member| is_current(member));
    members.map(|member| DsId(member.ds))
}

pub(super) fn join_sync(member: &mut Member) {
    (member.in_sync, member.eligible, member.behind_since) = (true, false, 0);
}

/// Takes a member out of sync from the epoch after `epoch`. It has missed nothing yet.
pub(super) fn leave_sync(member: &mut Member, epoch: u64, format: Format) {
    if std::mem::take(&mut member.in_sync) && format >= Format::CHECKED {
        (member.eligible, member.behind_since) = (true, epoch + 1);
    }
}

/// Makes a member the primary, which is in sync by definition. With none, the group has none.
pub(super) fn appoint(group: &mut ReplicaGroup, id: Option<DsId>) {
    (group.primary, group.handover) = (id.map_or(0, |id| id.0), false);
    let primary = group.primary;
    (group.members.iter_mut().filter(|it| it.ds == primary)).for_each(join_sync);
}

/// Gives up all that is known of a member's copy. It must not be serving, since another current
/// member leads at once if it did.
pub(super) fn disown(group: &mut ReplicaGroup, id: DsId) {
    for member in group.members.iter_mut().filter(|it| it.ds == id.0) {
        (member.in_sync, member.eligible, member.behind_since) = (false, false, 0);
    }
    if group.primary == id.0 {
        let heir = group.in_sync_ids().chain(current_ids(group)).next();
        appoint(group, heir);
    }
}
