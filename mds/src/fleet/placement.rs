//! Where new files go.
//!
//! The data servers form a ring. A file takes consecutive servers, and from each the group in the
//! same position, so there are few distinct lists of groups and of primaries. Groups are made
//! when a file first needs them.

use std::{collections::BTreeMap, time::Duration};

use weft_proto::{
    control::v1::{DiskSpace, ReplicaGroup, replica_group::Member},
    format::Format,
    id::{DsId, GroupId},
};

use super::{
    COPIES_MAX, Fleet, Settings,
    roster::Roster,
    topology::{Edit, Topology},
};
use crate::store::Txn;

const WIDTH_DEFAULT: u32 = 8;
/// The most stripe indices that a file can have.
const WIDTH_MAX: u32 = 64;
/// A server whose groups have moved away gets new ones once it leads less than this part of them.
const GROUPS_LEFT_DIVISOR: usize = 4;
/// The emptiest server comes first this many times as often as the fullest.
const WEIGHT_MAX: u64 = 8;

/// Whether a disk should take no new files.
pub(super) fn is_nearly_full(space: DiskSpace) -> bool {
    is_short_of_bytes(space) || is_short_of_inodes(space)
}

/// Under 5% or 4 GiB is left, whichever is less.
pub(super) fn is_short_of_bytes(space: DiskSpace) -> bool {
    space.available_bytes < (space.total_bytes / 20).min(4 << 30)
}

/// Under 5% or 65,536 are left, whichever is less.
pub(super) fn is_short_of_inodes(space: DiskSpace) -> bool {
    space.available_inodes < space.total_inodes.div_ceil(20).min(1 << 16)
}

pub(super) fn is_full(space: DiskSpace) -> bool {
    space.available_bytes == 0 || space.total_inodes > 0 && space.available_inodes == 0
}

/// The choices for new files, by number of copies, and whose turn it is.
#[derive(Default)]
pub(super) struct Menus {
    revision: u64,
    rings: BTreeMap<u32, Vec<Choice>>,
    turns: BTreeMap<DsId, Turn>,
}

struct Choice {
    server: DsId,
    weight: i64,
    /// Not empty.
    groups: Vec<GroupId>,
}

#[derive(Default)]
struct Turn {
    credit: i64,
    files: usize,
}

impl Menus {
    /// Has the choices worked out again, since leases and free space change.
    pub(super) fn expire(&mut self) {
        self.rings.clear();
    }

    /// Picks the first server by smooth weighted round robin.
    fn pick(&mut self, copies: u32, width: usize) -> Option<Vec<GroupId>> {
        let ring = self.rings.get(&copies)?;
        let credit = |(index, choice): (usize, &Choice)| {
            let turn = self.turns.entry(choice.server).or_default();
            turn.credit += choice.weight;
            (-turn.credit, index)
        };
        let (_, first) = ring.iter().enumerate().map(credit).min()?;
        let turn = self.turns.entry(ring[first].server).or_default();
        turn.credit -= ring.iter().map(|choice| choice.weight).sum::<i64>();
        turn.files = turn.files.wrapping_add(1);
        // The offset keeps a cluster's first few files in different groups.
        let position = turn
            .files
            .wrapping_add(first * ring[first].groups.len() / ring.len());
        let choices = ring.iter().cycle().skip(first).take(width.min(ring.len()));
        let group = |choice: &Choice| choice.groups[position % choice.groups.len()];
        Some(choices.map(group).collect())
    }
}

impl Fleet {
    /// The width and the copies of a file whose directory does not choose them.
    pub(crate) fn default_shape(&self) -> (u32, u32) {
        (WIDTH_DEFAULT, self.settings.copies)
    }

    /// The groups of a new file, or `None` if no data server can take one.
    pub(crate) fn place(
        &self,
        txn: &mut Txn<'_>,
        width: Option<u32>,
        copies: Option<u32>,
    ) -> Option<Vec<GroupId>> {
        let copies = copies.unwrap_or(self.settings.copies).clamp(1, COPIES_MAX);
        let width = width.unwrap_or(WIDTH_DEFAULT).clamp(1, WIDTH_MAX);
        let mut menus = self.menus.lock();
        if menus.revision != super::topology::header(txn).revision {
            menus.expire();
        }
        if !menus.rings.contains_key(&copies) {
            let build = |edit: &mut Edit| {
                ring(
                    edit,
                    &self.roster.lock(),
                    copies,
                    &self.settings,
                    self.env.uptime(),
                )
            };
            let ring = self.edit(txn, build);
            menus.revision = super::topology::header(txn).revision;
            menus.rings.insert(copies, ring);
        }
        menus.pick(copies, width as usize)
    }
}

fn ring(
    edit: &mut Edit,
    roster: &Roster,
    copies: u32,
    settings: &Settings,
    now: Duration,
) -> Vec<Choice> {
    let quota = settings.groups_per_server;
    let is_faulty = |id| roster.report(id).is_some_and(|it| it.faulty || it.stopping);
    let serving: Vec<DsId> = (edit.servers.iter())
        .filter(|&(&id, server)| server.up && !server.draining && now < roster.lease_end(id))
        .map(|(&id, _)| id)
        .collect();
    let mut usable = serving.clone();
    usable.retain(|&id| !is_faulty(id) && !roster.space(id).is_some_and(is_nearly_full));
    // A file that cannot grow is of more use than none, and creating it takes no room.
    if usable.is_empty() {
        usable = serving;
    }
    let available = |id| roster.space(id).map(|space| space.available_bytes);
    let most = usable.iter().filter_map(|&id| available(id)).max();
    let step = (most.unwrap_or(0) / WEIGHT_MAX).max(1);
    let weight = |id| available(id).map_or(WEIGHT_MAX, |bytes| (bytes + step / 2) / step);
    // A new file avoids the groups whose writes wait, unless a new group's would too.
    let least = settings.min_copies_in(edit.format).min(copies) as usize;
    let least = if usable.len() < least { 1 } else { least };
    let mut ring = Vec::new();
    for &server in &usable {
        let (mut groups, mut led) = open_groups(edit, server, copies, &usable);
        groups.retain(|id| {
            let report = roster.group_report(server, &edit.groups[id]);
            // In format 1, damage holds back a group's other copies, and would a new file's.
            let is_held_back = edit.format < Format::CHECKED
                && report.is_some_and(|report| !report.damaged_files.is_empty());
            !is_held_back && edit.groups[id].in_sync_ids().count() >= least
        });
        if led * GROUPS_LEFT_DIVISOR < quota {
            while led < quota {
                groups.push(found_group(edit, server, copies, &usable, led));
                led += 1;
            }
        }
        if !groups.is_empty() {
            let weight = weight(server).clamp(1, WEIGHT_MAX) as i64;
            ring.push(Choice {
                server,
                weight,
                groups,
            });
        }
    }
    // Every group may be waiting for a member, or have one that is nearly full.
    if let (true, Some(&server)) = (ring.is_empty(), usable.first()) {
        let groups = vec![found_group(edit, server, copies, &usable, 0)];
        ring.push(Choice {
            server,
            weight: 1,
            groups,
        });
    }
    ring
}

/// The groups that `server` leads and that can take files, and how many it is meant to lead.
fn open_groups(
    topology: &Topology,
    server: DsId,
    copies: u32,
    usable: &[DsId],
) -> (Vec<GroupId>, usize) {
    let is_usable = |member: &Member| usable.binary_search(&DsId(member.ds)).is_ok();
    let mut open = Vec::new();
    let mut led = 0;
    for (&id, group) in &topology.groups {
        if group.copies != copies {
            continue;
        }
        led += usize::from(group.member_ids().next() == Some(server));
        let mut in_sync = group.members.iter().filter(|member| member.in_sync);
        if group.primary == server.0 && !group.restored && in_sync.all(is_usable) {
            open.push(id);
        }
    }
    (open, led)
}

/// Makes an empty group. `turn` rotates its other members among equally distant servers.
fn found_group(edit: &mut Edit, first: DsId, copies: u32, usable: &[DsId], turn: usize) -> GroupId {
    let mut members = vec![first];
    let start = usable.partition_point(|&id| id <= first);
    while members.len() < copies as usize {
        let closeness = |id: DsId| edit.closeness(id, members.iter().copied());
        let mut others: Vec<_> = (usable.iter().cycle().skip(start).take(usable.len()))
            .copied()
            .filter(|id| !members.contains(id))
            .collect();
        let Some(least) = others.iter().map(|&id| closeness(id)).min() else {
            break;
        };
        others.retain(|&id| closeness(id) == least);
        members.push(others[turn % others.len()]);
    }
    let id = edit.new_group_id();
    let member = |ds: DsId| Member {
        ds: ds.0,
        in_sync: true,
        ..Member::default()
    };
    edit.put_group(ReplicaGroup {
        id: id.0,
        members: members.into_iter().map(member).collect(),
        primary: first.0,
        copies,
        ..ReplicaGroup::default()
    });
    id
}
