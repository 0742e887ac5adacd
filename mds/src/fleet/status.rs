//! The data servers' part of `weft status`: their state, and what an operator should act on.

use std::{collections::BTreeSet, time::Duration};

use weft_proto::{
    control::v1::{DsState, DsStatus, FleetStatus, ReplicaGroup},
    format::Format,
    id::{DsId, FileId, GroupId},
};

use super::{
    Fleet, Settings, members,
    placement::{is_short_of_bytes, is_short_of_inodes},
    roster::Roster,
    scrub::{OWED, SCRUBS, WHOLE_CHECK},
    topology::{Server, Topology},
};
use crate::{data, store::Txn};

impl Fleet {
    pub(crate) fn status(&self, txn: &Txn<'_>) -> FleetStatus {
        let owed = OWED.all(txn, &());
        let suspect = owed.iter().filter(|(_, owed)| owed.suspicions > 0);
        let survey = Survey {
            topology: &self.topology(txn),
            roster: &self.roster.lock(),
            settings: &self.settings,
            format: crate::replica::format(txn),
            suspect: suspect.map(|(group, _)| *group).collect(),
            now: self.env.uptime(),
        };
        let scrubbed = SCRUBS.get(txn, &WHOLE_CHECK).map(|record| record.time);
        let (damaged_files, stale_files) = survey.count_damage(txn);
        // The groups are marked a moment after the format has risen.
        let converting = match Format::new(survey.topology.header.format) < survey.format {
            true => survey.topology.groups.len(),
            false => owed.iter().filter(|(_, owed)| owed.conversion).count(),
        };
        survey.status(FleetStatus {
            damaged_files,
            stale_files,
            converting_groups: converting as u32,
            scrub_age_seconds: scrubbed.map_or(0, |time| self.seconds().saturating_sub(time)),
            scrub_interval_seconds: self.settings.scrub_interval.as_secs(),
            ..FleetStatus::default()
        })
    }
}

struct Survey<'a> {
    topology: &'a Topology,
    roster: &'a Roster,
    settings: &'a Settings,
    format: Format,
    /// The groups whose stale files are not known yet.
    suspect: BTreeSet<GroupId>,
    now: Duration,
}

impl Survey<'_> {
    /// The files that have no good copy, and those of them that have a stale one.
    fn count_damage(&self, txn: &Txn<'_>) -> (u64, u64) {
        let (mut damaged, mut stale) = (BTreeSet::new(), BTreeSet::new());
        for (_, record) in SCRUBS.all(txn, &()) {
            damaged.extend(record.damaged_files);
            stale.extend(record.stale_files);
        }
        for group in self.groups() {
            let report = self.roster.group_report(DsId(group.primary), group);
            damaged.extend(report.iter().flat_map(|report| &report.damaged_files));
        }
        damaged.extend(&stale);
        damaged.retain(|&file| data::facts(txn, FileId(file)).is_some());
        let stale = stale.intersection(&damaged).count();
        (damaged.len() as u64, stale as u64)
    }

    fn status(&self, mut status: FleetStatus) -> FleetStatus {
        let servers = &self.topology.servers;
        status.ds = (servers.iter().map(|(&id, it)| self.server(id, it))).collect();
        status.ds.sort_by(|a, b| a.address.cmp(&b.address));
        status.rebalancing = self.topology.header.rebalancing;
        self.groups().for_each(|it| self.count(it, &mut status));
        let able = self.topology.able_servers();
        status.healthy = !servers.is_empty()
            && servers.keys().all(|&id| self.roster.is_sound(id, self.now))
            && status.ds.iter().all(|ds| ds.trouble.is_empty())
            && able >= self.topology.copies_expected(self.settings.copies)
            && able >= self.settings.min_copies_in(self.format) as usize
            && self.suspect.is_empty()
            && status.degraded_groups + status.waiting_groups + status.repairing_groups == 0
            && status.damaged_files == 0;
        status.warnings = (status.ds.iter().filter_map(|ds| self.server_warning(ds)))
            .chain(self.copies_warnings(able))
            .chain(self.min_copies_warning(able, status.waiting_groups))
            .chain(damage_warnings(&status))
            .collect();
        status
    }

    fn count(&self, group: &ReplicaGroup, status: &mut FleetStatus) {
        let is_live = |id| self.roster.is_live(id, self.now);
        let is_served = group.in_sync_ids().any(is_live) && !group.restored;
        let sound = (group.in_sync_ids()).filter(|&id| self.roster.is_sound(id, self.now));
        let least = self.settings.min_copies_in(self.format).min(group.copies) as usize;
        status.groups += 1;
        status.unavailable_groups += u32::from(!is_served);
        status.degraded_groups +=
            u32::from(sound.count() < self.topology.copies_expected(group.copies));
        status.waiting_groups += u32::from(group.in_sync_ids().count() < least);
        let report = self.roster.group_report(DsId(group.primary), group);
        let is_settled = report.is_some_and(|it| it.epoch == group.epoch && !it.unsettled);
        let is_whole = (group.members.iter()).all(|it| it.in_sync && !it.leaving);
        let is_alone = group.members.len() == 1 && !group.restored;
        let is_suspect = self.suspect.contains(&GroupId(group.id));
        if !is_whole || group.handover || is_suspect || !(is_settled || is_alone) {
            status.repairing_groups += 1;
            status.repair_remaining_bytes += self.remaining_bytes(group);
        }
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
            trouble: match report {
                Some(it) if it.faulty && it.trouble.is_empty() => "failed to store data".into(),
                Some(it) => it.trouble.clone(),
                None => server.last_words.clone(),
            },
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
        let is_only = |group: &ReplicaGroup| members::current_ids(group).eq([id]);
        let is_stuck = |group: &ReplicaGroup| {
            let staying = group.members.iter().filter(|member| !member.leaving);
            group.member(id).is_some_and(|member| member.leaving)
                && staying.count() < self.topology.able_servers().min(group.copies as usize)
        };
        Some(match ds.state() {
            _ if !ds.trouble.is_empty() => self.disk_warning(ds, self.groups().any(is_only)),
            DsState::Down if self.groups().any(is_only) => format!(
                "data server {host} is down with the only current copy of some data, so I/O to \
                 that waits; start it, or run `weft remove-ds {host} --lost` if its disk is gone"
            ),
            DsState::Down => format!(
                "data server {host} is down; start it, or run `weft remove-ds {host} --lost` if \
                 its disk is gone (after {} s away its copies are made again elsewhere)",
                self.settings.replace_after.as_secs()
            ),
            DsState::Draining if self.groups().any(is_stuck) => format!(
                "data server {host} cannot be drained, since no other can take its copies; \
                 add a data server, or run `weft drain {host} --cancel`"
            ),
            _ if ds.space.is_some_and(is_short_of_bytes) => format!(
                "data server {host} is nearly full, and new files avoid it; \
                 delete files, or add a data server"
            ),
            _ if ds.space.is_some_and(is_short_of_inodes) => format!(
                "data server {host} is nearly out of inodes, and new files avoid it; \
                 delete files, or add a data server"
            ),
            _ => return None,
        })
    }

    fn disk_warning(&self, ds: &DsStatus, has_only_copy: bool) -> String {
        let (host, trouble) = (&ds.address, &ds.trouble);
        let remedy = if ds.groups == 0 {
            format!(
                "it holds no data that is needed, so mend the disk, or run `weft remove-ds {host}`"
            )
        } else if has_only_copy {
            format!(
                "it has the only current copy of some data, so mend the disk if you can, or else \
                 stop the server and run `weft remove-ds {host} --lost`"
            )
        } else {
            format!(
                "check its log and the kernel's, and `weft drain {host}` if the disk is failing \
                 (after {} s of this its copies are made again elsewhere)",
                self.settings.replace_after.as_secs()
            )
        };
        format!("the disk of data server {host} {trouble}; {remedy}")
    }

    fn min_copies_warning(&self, able: usize, waiting_groups: u32) -> Option<String> {
        let least = self.settings.min_copies;
        if least > self.settings.min_copies_in(self.format) {
            return Some(format!(
                "--min-copies {least} needs format 2, and has no effect yet; run `weft upgrade`"
            ));
        }
        let remedy = "start or add a data server, or restart the metadata servers with a lower \
                      --min-copies";
        match waiting_groups {
            0 if able == 0 || able >= least as usize => None,
            0 => Some(format!(
                "writes wait, since --min-copies is {least} and only {able} data server(s) can \
                 hold copies; {remedy}"
            )),
            _ => Some(format!(
                "writes to {waiting_groups} replica group(s) wait until --min-copies {least} \
                 copies are in sync; {remedy}"
            )),
        }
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
        } else if able < self.topology.copies_expected(wanted as u32) {
            warnings.push(format!(
                "data has lost a copy: {wanted} copies are wanted but only {able} data server(s) \
                 can hold them; add a data server"
            ));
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

fn damage_warnings(status: &FleetStatus) -> impl Iterator<Item = String> + use<> {
    let (stale, damaged) = (
        status.stale_files,
        status.damaged_files - status.stale_files,
    );
    let damage = (damaged > 0).then(|| {
        format!("{damaged} file(s) have damage with no good copy; `weft fsck` names them")
    });
    let staleness = (stale > 0).then(|| {
        format!(
            "{stale} file(s) have only a stale copy, which is not served; `weft fsck --quick` \
             names them, and `weft fsck --accept-stale` takes that copy as it is"
        )
    });
    damage.into_iter().chain(staleness)
}
