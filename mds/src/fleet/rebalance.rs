//! Evens out the use of the disks, in proportion to their sizes.
//!
//! Copies move only from a server above its share to one below it, so little more is moved than
//! has to be.

use std::cmp::Reverse;

use weft_proto::{control::v1::ReplicaGroup, id::DsId};

use super::{plan::Planner, topology::Edit};

/// The most copies on their way at once, for each data server.
const MOVES_PER_SERVER: usize = 4;
/// A move must bring two servers at least this much nearer to their shares.
const GAIN_BYTES_MIN: i128 = 64 << 10;
/// Servers within this fraction of their shares are left alone.
const TOLERANCE_DIVISOR: i128 = 100;

/// Starts more moves, or declares the rebalance done.
pub(super) fn step(edit: &mut Edit, planner: &mut Planner<'_>) {
    // Sizes are known only from servers that report, and repair comes first. A report from before
    // a primary's tenure may give the size of half a copy.
    let is_known = |group: &ReplicaGroup| {
        let primary = DsId(group.primary);
        let report = planner.roster.group_report(primary, group);
        group.primary == 0
            || report.is_some_and(|it| it.epoch >= group.tenure && it.used_bytes.is_some())
    };
    let all_live = (edit.servers.keys()).all(|&id| planner.roster.is_live(id, planner.now));
    if !all_live || !edit.groups.values().all(is_known) {
        return;
    }
    let is_moving = |group: &&ReplicaGroup| {
        group.primary != 0 && (group.members.iter()).any(|it| it.leaving || !it.in_sync)
    };
    let mut moving = edit.groups.values().filter(is_moving).count();
    while moving < MOVES_PER_SERVER * planner.loads.len() {
        let Some((mut group, from, to)) = best_move(edit, planner) else {
            break;
        };
        planner.replace(&mut group, from, to);
        edit.put_group(group);
        moving += 1;
    }
    if moving == 0 {
        edit.header_mut().rebalancing = false;
    }
}

fn best_move(edit: &Edit, planner: &Planner<'_>) -> Option<(ReplicaGroup, DsId, DsId)> {
    let loads = &planner.loads;
    let bytes: i128 = loads.values().map(|load| i128::from(load.bytes)).sum();
    let capacity: i128 = loads.values().map(|load| i128::from(load.capacity)).sum();
    let mut servers: Vec<_> = (loads.iter())
        .map(|(&id, load)| {
            let share = bytes * i128::from(load.capacity) / capacity;
            (
                i128::from(load.bytes) - share,
                share / TOLERANCE_DIVISOR,
                id,
            )
        })
        .collect();
    servers.sort();
    for &(excess, excess_tolerated, from) in servers.iter().rev().take_while(|it| it.0 > 0) {
        for &(below, lack_tolerated, to) in servers.iter().take_while(|it| it.0 < 0) {
            let lack = -below;
            if excess <= excess_tolerated && lack <= lack_tolerated {
                continue;
            }
            let gain = |group: &ReplicaGroup| {
                let size = i128::from(planner.roster.group_bytes(group));
                excess + lack - (excess - size).abs() - (lack - size).abs()
            };
            let keeps_apart = |group: &ReplicaGroup| {
                let others = group.member_ids().filter(|&id| id != from);
                edit.closeness(to, others.clone()) <= edit.closeness(from, others)
            };
            let best = (edit.groups_of(from))
                .filter(|group| planner.is_at_rest(group) && planner.can_take(group, to))
                .filter(|group| keeps_apart(group) && gain(group) >= GAIN_BYTES_MIN)
                .min_by_key(|group| (Reverse(gain(group)), planner.roster.group_bytes(group)));
            if let Some(group) = best {
                return Some((group.clone(), from, to));
            }
        }
    }
    None
}
