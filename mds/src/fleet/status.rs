//! The data servers' part of `weft status`: their state, and what an operator should act on.

use std::{collections::BTreeSet, time::Duration};

use weft_proto::{
    control::v1::{DsState, DsStatus, FleetStatus, ReplicaGroup},
    id::{DsId, FileId},
};

use super::{
    Fleet, Settings,
    placement::is_nearly_full,
    roster::Roster,
    topology::{SCRUBS, Server, Topology},
};
use crate::{data, store::Txn};

impl Fleet {
    pub(crate) fn status(&self, txn: &Txn<'_>) -> FleetStatus {
        let scrubs = SCRUBS.all(txn, &()).into_iter();
        let mut damaged: BTreeSet<_> = scrubs.flat_map(|(_, it)| it.damaged_files).collect();
        damaged.retain(|&file| data::facts(txn, FileId(file)).is_some());
        let survey = Survey {
            topology: &self.topology(txn),
            roster: &self.roster.lock(),
            settings: &self.settings,
            now: self.env.uptime(),
        };
        survey.status(damaged)
    }
}

struct Survey<'a> {
    topology: &'a Topology,
    roster: &'a Roster,
    settings: &'a Settings,
    now: Duration,
}

impl Survey<'_> {
    fn status(&self, mut damaged: BTreeSet<u64>) -> FleetStatus {
        let servers = &self.topology.servers;
        let mut status = FleetStatus {
            ds: (servers.iter().map(|(&id, it)| self.server(id, it))).collect(),
            rebalancing: self.topology.header.rebalancing,
            ..FleetStatus::default()
        };
        status.ds.sort_by(|a, b| a.address.cmp(&b.address));
        let able = self.topology.able_servers();
        let mut has_every_copy = true;
        for group in self.groups() {
            let is_live = |id| self.roster.is_live(id, self.now);
            status.groups += 1;
            status.unavailable_groups += u32::from(!group.in_sync_ids().any(is_live));
            let report = self.roster.group_report(DsId(group.primary), group);
            damaged.extend(report.iter().flat_map(|report| &report.damaged_files));
            has_every_copy &= group.members.len() >= able.min(group.copies as usize);
            let is_settled = report.is_some_and(|it| it.epoch == group.epoch && !it.unsettled);
            let is_whole = (group.members.iter()).all(|it| it.in_sync && !it.leaving);
            let is_alone = group.members.len() == 1 && !group.restored;
            if !is_whole || group.handover || !(is_settled || is_alone) {
                status.repairing_groups += 1;
                status.repair_remaining_bytes += self.remaining_bytes(group);
            }
        }
        status.damaged_files = damaged.len() as u64;
        status.healthy = !servers.is_empty()
            && servers.keys().all(|&id| self.roster.is_sound(id, self.now))
            && has_every_copy
            && status.repairing_groups == 0
            && damaged.is_empty();
        status.warnings = (status.ds.iter().filter_map(|ds| self.server_warning(ds)))
            .chain(self.copies_warnings(able))
            .collect();
        if !damaged.is_empty() {
            status.warnings.push(format!(
                "{} file(s) have damage with no good copy; `weft fsck` names them",
                damaged.len()
            ));
        }
        status
    }

    /// Every group but those that were given up as lost and have no primary yet.
    fn groups(&self) -> impl Iterator<Item = &ReplicaGroup> {
        (self.topology.groups.values()).filter(|group| group.primary != 0)
    }

    fn server(&self, id: DsId, server: &Server) -> DsStatus {
        let report = self.roster.report(id);
        let state = match (self.roster.is_live(id, self.now), server.draining) {
            (false, _) => DsState::Down,
            (true, true) => DsState::Draining,
            (true, false) => DsState::Up,
        };
        let groups = report.iter().flat_map(|report| &report.groups);
        DsStatus {
            id: id.0,
            address: server.control_address.clone(),
            nfs_address: server.nfs_address.clone(),
            zone: server.zone.clone(),
            state: state.into(),
            used_bytes: groups.map(|group| group.used_bytes()).sum(),
            space: self.roster.space(id),
            traffic: report.and_then(|report| report.traffic),
            version: report.map(|it| it.version.clone()).unwrap_or_default(),
            groups: self.topology.groups_of(id).count() as u32,
            silent_milliseconds: (self.roster.silence(id, self.now))
                .map(|it| it.as_millis() as u64),
            format: report.map_or(0, |it| it.format.max(1)),
        }
    }

    fn remaining_bytes(&self, group: &ReplicaGroup) -> u64 {
        let held = |ds| (self.roster.group_report(DsId(ds), group)).map_or(0, |it| it.used_bytes());
        let behind = (group.members.iter()).filter(|member| !member.in_sync && !member.leaving);
        behind
            .map(|member| held(group.primary).saturating_sub(held(member.ds)))
            .sum()
    }

    fn server_warning(&self, ds: &DsStatus) -> Option<String> {
        let (id, host) = (DsId(ds.id), &ds.address);
        let is_only = |group: &ReplicaGroup| group.in_sync_ids().eq([id]);
        let is_stuck = |group: &ReplicaGroup| {
            let staying = group.members.iter().filter(|member| !member.leaving);
            group.member(id).is_some_and(|member| member.leaving)
                && staying.count() < self.topology.able_servers().min(group.copies as usize)
        };
        Some(match ds.state() {
            DsState::Down if self.groups().any(is_only) => format!(
                "data server {host} is down with the only current copy of some data, so I/O to \
                 that waits; start it, or run `weft remove-ds {host} --lost` if its disk is gone"
            ),
            DsState::Down => format!(
                "data server {host} is down; start it, or run `weft remove-ds {host} --lost` if \
                 its disk is gone (after {} s away its copies are made again elsewhere)",
                self.settings.replace_after.as_secs()
            ),
            _ if !self.roster.is_sound(id, self.now) => format!(
                "the disk of data server {host} failed to store data; check its log and the \
                 kernel's, and `weft drain {host}` if the disk is failing"
            ),
            DsState::Draining if self.groups().any(is_stuck) => format!(
                "data server {host} cannot be drained, since no other can take its copies; \
                 add a data server, or run `weft drain {host} --cancel`"
            ),
            _ if ds.space.is_some_and(is_nearly_full) => format!(
                "data server {host} is nearly full, and new files avoid it; \
                 delete files, or add a data server"
            ),
            _ => return None,
        })
    }

    fn copies_warnings(&self, able: usize) -> Vec<String> {
        let wanted = self.groups().map(|group| group.copies).max();
        let wanted = wanted.unwrap_or(0).max(self.settings.copies) as usize;
        let is_short = |group: &ReplicaGroup| group.members.len() < group.copies as usize;
        let is_close = |group: &ReplicaGroup| {
            let closeness = |id| self.topology.closeness(id, group.member_ids());
            group.members.len() <= group.copies as usize
                && group.member_ids().any(|id| closeness(id) > 0)
        };
        let mut warnings = Vec::new();
        if self.topology.servers.is_empty() {
            warnings
                .push("there is no data server, so no data can be stored; start `weft ds`".into());
        } else if able < wanted {
            warnings.push(format!(
                "{wanted} copies are wanted but only {able} data server(s) can hold them; \
                 add a data server"
            ));
        } else if self.groups().any(is_short) {
            warnings.push(
                "some data has fewer copies than wanted, and no data server that is up has room \
                 for more; add a data server, or delete files"
                    .into(),
            );
        }
        if self.groups().any(is_close) {
            warnings
                .push("some copies share a machine or a zone; add a data server in another".into());
        }
        if self.groups().any(|group| group.restored) {
            warnings.push(
                "after the restore, some data is not served until every data server that held it \
                 has reported; start them all, or `weft remove-ds --lost` those that are gone"
                    .into(),
            );
        }
        warnings
    }
}
