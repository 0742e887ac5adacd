//! Questions that both kinds of server ask of a replica group.

use super::v1::{ReplicaGroup, replica_group::Member};
use crate::id::DsId;

impl ReplicaGroup {
    pub fn member(&self, id: DsId) -> Option<&Member> {
        self.members.iter().find(|member| member.ds == id.0)
    }

    pub fn member_ids(&self) -> impl DoubleEndedIterator<Item = DsId> + Clone {
        self.members.iter().map(|member| DsId(member.ds))
    }

    pub fn in_sync_ids(&self) -> impl Iterator<Item = DsId> + Clone {
        let members = self.members.iter().filter(|member| member.in_sync);
        members.map(|member| DsId(member.ds))
    }
}
