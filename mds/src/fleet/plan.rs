//! Decides what each replica group should become, one safe step at a time.
//!
//! Repair, drain and rebalance are one mechanism: add a member, let it catch up, drop another.
//! Every step follows from the tables and the latest heartbeats, so a new leader carries on.

use std::{collections::BTreeMap, time::Duration};

use weft_proto::{
    control::v1::{ReplicaGroup, replica_group::Member},
    format::Format,
    id::{DsId, GroupId},
};

use super::{
    Settings, members,
    placement::{is_full, is_nearly_full},
    rebalance, restore,
    roster::Roster,
    topology::{Edit, Server, Topology},
};

/// Acts on what the primary `id` has just reported.
pub(super) fn take_reports(edit: &mut Edit, roster: &Roster, id: DsId, now: Duration) {
    let is_faulty = roster.report(id).is_some_and(|report| report.faulty);
    for report in roster.report(id).map_or(&[][..], |report| &report.groups) {
        let has_news = !report.caught_up.is_empty() || !report.failing.is_empty();
        if !has_news && !report.yielded && !report.wants_to_write {
            continue;
        }
        let current = |group: &&ReplicaGroup| {
            group.epoch == report.epoch && group.primary == id.0 && !group.restored
        };
        let Some(group) = edit.groups.get(&GroupId(report.group)).filter(current) else {
            continue;
        };
        let mut next = group.clone();
        for member in next.members.iter_mut().filter(|member| member.ds != id.0) {
            // A primary whose own disk fails cannot compare, and must not blame its heir for that.
            let is_heir = is_faulty && member.in_sync && roster.is_sound(DsId(member.ds), now);
            if report.failing.contains(&member.ds) && !is_heir {
                members::leave_sync(member, group.epoch, edit.format);
                member.eligible = false;
            } else if report.caught_up.contains(&member.ds) && roster.is_sound(DsId(member.ds), now)
            {
                members::join_sync(member);
            }
        }
        let best = best_primary(&next, roster, now);
        if next.handover && report.yielded {
            members::appoint(&mut next, Some(best));
        } else if report.wants_to_write && !next.member(best).is_some_and(|it| it.eligible) {
            (next.members.iter_mut()).for_each(|member| member.eligible = false);
        }
        // The new epoch is also how the primary learns that a failing member is not needed.
        if next != *group || !report.failing.is_empty() {
            edit.put_group(next);
        }
    }
}

/// The first member that is fit to lead, or else the present primary. An eligible member relieves
/// only a primary whose disk fails, from which it might never catch up.
fn best_primary(group: &ReplicaGroup, roster: &Roster, now: Duration) -> DsId {
    let primary = DsId(group.primary);
    let is_faulty = roster.report(primary).is_some_and(|report| report.faulty);
    (group.members.iter())
        .filter(|member| member.in_sync || member.eligible && is_faulty)
        .filter(|member| roster.can_relieve(DsId(member.ds), primary, now))
        .min_by_key(|member| (!member.in_sync, member.leaving))
        .map_or(primary, |member| DsId(member.ds))
}

pub(super) fn tend(edit: &mut Edit, roster: &Roster, settings: &Settings, now: Duration) {
    for (&id, server) in &edit.snapshot().servers {
        if server.up && now >= roster.lease_end(id) {
            tracing::warn!(%id, host = server.control_address, "a data server is down");
            let down = Server {
                up: false,
                ..server.clone()
            };
            edit.put_server(id, down);
        }
    }
    let topology = edit.snapshot();
    let mut planner = Planner::new(&topology, roster, settings, now);
    for group in topology.groups.values() {
        let mut next = group.clone();
        if group.restored {
            restore::resolve(&mut next, &topology, roster);
        } else if group.primary == 0 {
            planner.start_anew(&mut next);
        } else {
            planner.fail_over(&mut next, edit.format);
            planner.staff(&mut next, edit.format);
        }
        if next != *group {
            edit.put_group(next);
        }
    }
    if edit.header.rebalancing {
        rebalance::step(edit, &mut planner);
    }
}

pub(super) struct Planner<'a> {
    pub(super) topology: &'a Topology,
    pub(super) roster: &'a Roster,
    settings: &'a Settings,
    able_servers: usize,
    pub(super) now: Duration,
    /// For each server that can take a member: what it will hold when all moves are done.
    pub(super) loads: BTreeMap<DsId, Load>,
}

#[derive(Clone, Copy, Default)]
pub(super) struct Load {
    pub(super) bytes: u64,
    groups: u64,
    /// Of `bytes`, what is not there yet.
    incoming_bytes: u64,
    pub(super) capacity: u64,
}

impl<'a> Planner<'a> {
    fn new(
        topology: &'a Topology,
        roster: &'a Roster,
        settings: &'a Settings,
        now: Duration,
    ) -> Self {
        let mut loads = BTreeMap::new();
        for (&id, server) in &topology.servers {
            if !server.draining && roster.is_sound(id, now) {
                let capacity = roster.space(id).map_or(0, |it| it.total_bytes).max(1);
                let load = Load {
                    capacity,
                    ..Load::default()
                };
                loads.insert(id, load);
            }
        }
        let mut planner = Self {
            topology,
            roster,
            settings,
            able_servers: topology.able_servers(),
            now,
            loads,
        };
        for group in topology.groups.values() {
            for member in group.members.iter().filter(|member| !member.leaving) {
                planner.count(group, DsId(member.ds));
            }
        }
        planner
    }

    fn count(&mut self, group: &ReplicaGroup, id: DsId) {
        if let Some(load) = self.loads.get_mut(&id) {
            let bytes = self.roster.group_bytes(group);
            let there = self.roster.group_report(id, group);
            load.bytes += bytes;
            load.incoming_bytes += bytes.saturating_sub(there.map_or(0, |it| it.used_bytes()));
            load.groups += 1;
        }
    }

    /// Gives a group that has lost every copy in sync an empty one, on a server that holds nothing
    /// stale of it. What was lost is an error to read, and the rest of each file works again.
    fn start_anew(&mut self, group: &mut ReplicaGroup) {
        let holds_nothing = |id| self.roster.group_report(id, group).is_none();
        let candidates = self
            .loads
            .iter()
            .filter(|&(&id, _)| group.member(id).is_none() && holds_nothing(id));
        let Some((&id, _)) = candidates.min_by_key(|(_, load)| load.groups) else {
            return;
        };
        let member = Member {
            ds: id.0,
            in_sync: true,
            ..Member::default()
        };
        group.members.insert(0, member);
        group.primary = id.0;
        self.count(group, id);
    }

    /// Takes members that are down or faulty out of sync, if another can carry on.
    fn fail_over(&self, group: &mut ReplicaGroup, format: Format) {
        let (roster, now) = (self.roster, self.now);
        let primary = DsId(group.primary);
        let heir = (group.members.iter().filter(|it| members::is_current(it)))
            .map(|member| (DsId(member.ds), member.in_sync))
            .filter(|&(id, _)| id != primary && roster.outlived(id, primary, now))
            .min_by_key(|&(id, in_sync)| (!roster.is_sound(id, now), !in_sync));
        if let Some((heir, _)) = heir {
            members::appoint(group, Some(heir));
        }
        let primary = DsId(group.primary);
        for member in group.members.iter_mut().filter(|it| it.ds != primary.0) {
            let id = DsId(member.ds);
            let faulty = roster.report(id).is_some_and(|report| report.faulty);
            if roster.outlived(primary, id, now) || faulty && roster.can_relieve(primary, id, now) {
                members::leave_sync(member, group.epoch, format);
            }
        }
    }

    /// Whether a member should be replaced, whether or not that is possible.
    fn is_unwanted(&self, member: &Member) -> bool {
        let id = DsId(member.ds);
        let server = self.topology.servers.get(&id);
        let cannot_catch_up = !member.in_sync && self.roster.space(id).is_some_and(is_full);
        self.roster.useless_for(id, self.now) > self.settings.replace_after
            || cannot_catch_up
            || server.is_none_or(|server| server.draining)
    }

    /// Adds and drops members until the group has its copies, and picks its primary.
    fn staff(&mut self, group: &mut ReplicaGroup, format: Format) {
        if !self.roster.is_live(DsId(group.primary), self.now) || group.handover {
            return;
        }
        let copies = group.copies as usize;
        for index in 0..group.members.len() {
            group.members[index].leaving |= self.is_unwanted(&group.members[index]);
        }
        if self.is_at_rest(group) {
            self.spread(group);
        }
        while staying(group).count() < copies {
            let Some(id) = self.best_newcomer(group, staying(group)) else {
                break;
            };
            self.add(group, id);
        }
        let is_ready = |member: &Member| {
            member.in_sync && !member.leaving && self.roster.is_sound(DsId(member.ds), self.now)
        };
        let ready = group.members.iter().filter(|it| is_ready(it)).count();
        let (primary, report) = (
            group.primary,
            self.roster.group_report(DsId(group.primary), group),
        );
        let is_compared = format < Format::CHECKED || report.is_some_and(|it| it.compared);
        // A member that is away may have the only good copy of what the others have lost.
        let has_damage = report.is_some_and(|it| !it.damaged_files.is_empty());
        if is_compared && ready >= copies.min(self.able_servers).max(1) {
            let may_help = |member: &Member| has_damage && !member.in_sync;
            (group.members).retain(|it| it.ds == primary || is_ready(it) || may_help(it));
        }
        // With nobody to take its place, a member that could stay does.
        for index in 0..group.members.len() {
            let member = &group.members[index];
            if staying(group).count() < copies && member.leaving && !self.is_unwanted(member) {
                group.members[index].leaving = false;
            }
        }
        group.handover = best_primary(group, self.roster, self.now).0 != group.primary;
    }

    /// Whether the group has its copies, all in sync, and nothing is under way.
    pub(super) fn is_at_rest(&self, group: &ReplicaGroup) -> bool {
        let is_fine = |member: &Member| {
            member.in_sync && !member.leaving && self.loads.contains_key(&DsId(member.ds))
        };
        group.members.len() == self.able_servers.min(group.copies as usize)
            && group.members.iter().all(is_fine)
            && !group.handover
            && !group.restored
    }

    /// Moves one copy that shares a machine or a zone with another, if there is a better place.
    fn spread(&mut self, group: &mut ReplicaGroup) {
        for old in group.member_ids().rev().collect::<Vec<_>>() {
            let others: Vec<_> = group.member_ids().filter(|&id| id != old).collect();
            let closeness = |id| self.topology.closeness(id, others.iter().copied());
            if closeness(old) == 0 {
                continue;
            }
            let better = self.best_newcomer(group, others.iter().copied());
            if let Some(new) = better.filter(|&new| closeness(new) < closeness(old)) {
                return self.replace(group, old, new);
            }
        }
    }

    /// The server that is farthest from `others`, and then least loaded, with room for a copy.
    fn best_newcomer(
        &self,
        group: &ReplicaGroup,
        others: impl Iterator<Item = DsId> + Clone,
    ) -> Option<DsId> {
        let rank = |&(&id, load): &(&DsId, &Load)| {
            // Counting each group as 1 MiB more spreads the empty ones too.
            let weight = u128::from(load.bytes) + (u128::from(load.groups) << 20);
            let closeness = self.topology.closeness(id, others.clone());
            (closeness, (weight << 32) / u128::from(load.capacity))
        };
        let candidates = self.loads.iter();
        let best = candidates
            .filter(|&(&id, _)| self.can_take(group, id))
            .min_by_key(rank);
        best.map(|(&id, _)| id)
    }

    pub(super) fn can_take(&self, group: &ReplicaGroup, id: DsId) -> bool {
        let (Some(load), Some(mut space)) = (self.loads.get(&id), self.roster.space(id)) else {
            return false;
        };
        let needed = load.incoming_bytes + self.roster.group_bytes(group);
        space.available_bytes = space.available_bytes.saturating_sub(needed);
        group.member(id).is_none() && !is_nearly_full(space)
    }

    /// Starts to move one copy.
    pub(super) fn replace(&mut self, group: &mut ReplicaGroup, old: DsId, new: DsId) {
        for member in &mut group.members {
            member.leaving |= member.ds == old.0;
        }
        if let Some(load) = self.loads.get_mut(&old) {
            load.bytes = load.bytes.saturating_sub(self.roster.group_bytes(group));
        }
        self.add(group, new);
    }

    /// The newcomer takes the place of one that leaves, and so its share of leading.
    fn add(&mut self, group: &mut ReplicaGroup, id: DsId) {
        let place = group.members.iter().position(|member| member.leaving);
        let member = Member {
            ds: id.0,
            ..Member::default()
        };
        (group.members).insert(place.unwrap_or(group.members.len()), member);
        self.count(group, id);
    }
}

fn staying(group: &ReplicaGroup) -> impl Iterator<Item = DsId> + Clone {
    let members = group.members.iter().filter(|member| !member.leaving);
    members.map(|member| DsId(member.ds))
}
