//! The checks that the leader runs unasked, and the record of what any check has found.
//!
//! The scrub reads everything once in each interval. A quick check is *owed* to every group after
//! a restore or a rise of the format, and to one that an older copy has taken over. Both follow from
//! the tables, so a new leader carries on where the last one was.

use std::{
    collections::BTreeSet,
    sync::Arc,
    time::{Duration, SystemTime},
};

use tokio::time::sleep;
use weft_proto::{
    control::v1::{FsckRequest, replica_group::Member},
    format::Format,
    id::{DsId, GroupId},
};

use super::{
    Fleet,
    findings::Findings,
    fsck::{Check, Task},
    topology,
};
use crate::{
    replica::Deposed,
    store::{Table, TableId, Txn},
};

pub(super) const SCRUBS: Table<GroupId, Scrub> = Table::new(TableId::Scrubs);
pub(super) const OWED: Table<GroupId, Owed> = Table::new(TableId::OwedChecks);
/// In both tables, the key of the walk over the files, which ends a whole check.
pub(super) const WHOLE_CHECK: GroupId = GroupId(0);
/// How many damaged files, and how many stale ones, one record remembers for the status.
const DAMAGED_MAX: usize = 256;
/// How often the leader looks whether a scrub is due.
const SCRUB_LOOK: Duration = Duration::from_secs(60);
/// The pause after a scrub that could not check everything doubles up to this.
const SCRUB_PAUSE_MAX: Duration = Duration::from_secs(3600);
/// The same two for the checks that are owed.
const OWED_LOOK: Duration = Duration::from_millis(500);
const OWED_PAUSE_MAX: Duration = Duration::from_secs(30);

/// What the checks of one group have found.
#[derive(Clone, PartialEq, prost::Message)]
pub(super) struct Scrub {
    /// When every byte was last checked, in seconds since 1970.
    #[prost(uint64, tag = "1")]
    pub(super) time: u64,
    #[prost(uint64, repeated, tag = "2")]
    pub(super) damaged_files: Vec<u64>,
    #[prost(uint64, repeated, tag = "3")]
    pub(super) stale_files: Vec<u64>,
}

#[derive(Clone, Copy, PartialEq, prost::Message)]
pub(super) struct Owed {
    /// Its components may be of an earlier format, with no recorded version.
    #[prost(bool, tag = "1")]
    pub(super) conversion: bool,
    /// How often it has come under suspicion. A check answers only for the times before it began.
    #[prost(uint64, tag = "2")]
    pub(super) suspicions: u64,
}

/// The files that one check of a group, or one walk, found wanting.
#[derive(Default)]
pub(super) struct Found {
    pub(super) damaged: BTreeSet<u64>,
    pub(super) stale: BTreeSet<u64>,
    pub(super) accepted: BTreeSet<u64>,
}

/// Adds files to a set that the status has room for.
pub(super) fn remember(set: &mut BTreeSet<u64>, files: impl IntoIterator<Item = u64>) {
    let room = DAMAGED_MAX.saturating_sub(set.len());
    set.extend(files.into_iter().take(room));
}

/// Changes a record, and stores it if it then differs.
pub(super) fn amend(txn: &mut Txn<'_>, key: GroupId, change: impl FnOnce(&mut Scrub)) {
    let old = SCRUBS.get(txn, &key).unwrap_or_default();
    let mut new = old.clone();
    change(&mut new);
    for files in [&mut new.damaged_files, &mut new.stale_files] {
        files.sort_unstable();
        files.dedup();
        files.truncate(DAMAGED_MAX);
    }
    // Data servers of a later format can serve metadata that was restored from an older backup.
    if crate::replica::format(txn) < Format::CHECKED {
        new.damaged_files.append(&mut new.stale_files);
    }
    if new != old {
        SCRUBS.put(txn, &key, &new);
    }
}

/// Has the groups checked soon, so that the status names their stale files. Only for format 2.
pub(super) fn suspect(txn: &mut Txn<'_>, groups: impl Iterator<Item = GroupId>) {
    for group in groups {
        let mut owed = OWED.get(txn, &group).unwrap_or_default();
        owed.suspicions += 1;
        OWED.put(txn, &group, &owed);
    }
}

/// Whether each of the group's components has had its version recorded.
pub(super) fn is_converted(txn: &Txn<'_>, group: GroupId) -> bool {
    Format::new(topology::header(txn).format) >= Format::CHECKED
        && !OWED.get(txn, &group).is_some_and(|owed| owed.conversion)
}

/// Notes that a group has had the check that it was owed when `owed` was read.
pub(super) fn pay(txn: &mut Txn<'_>, group: GroupId, owed: Owed) {
    if OWED.get(txn, &group) == Some(owed) {
        OWED.delete(txn, &group);
        // Only the walk finds the components that no copy has at all.
        if owed.suspicions > 0 && group != WHOLE_CHECK {
            suspect(txn, [WHOLE_CHECK].into_iter());
        }
    }
}

impl Fleet {
    pub(super) fn seconds(&self) -> u64 {
        let since = self.env.wall_time().duration_since(SystemTime::UNIX_EPOCH);
        since.unwrap_or_default().as_secs()
    }

    /// Checks everything once in each interval.
    pub(super) async fn scrub(self: Arc<Self>) -> Result<(), Deposed> {
        // A new cluster has nothing to check, so its first interval starts now.
        let start = |it: &mut Scrub| {
            it.time = if it.time == 0 {
                self.seconds()
            } else {
                it.time
            }
        };
        (self.leader.run(|txn| amend(txn, WHOLE_CHECK, start))).await?;
        let interval = self.settings.scrub_interval;
        let mut pause = SCRUB_LOOK;
        while !interval.is_zero() {
            sleep(pause.min(interval)).await;
            let last = self.leader.run(|txn| SCRUBS.get(txn, &WHOLE_CHECK)).await?;
            let due = (last.unwrap_or_default().time).saturating_add(interval.as_secs());
            if self.seconds() < due {
                continue;
            }
            // A group that stays out of reach must not keep the others from their next turn.
            let since = due.max(self.seconds().saturating_sub(interval.as_secs()));
            let findings = Findings(None);
            let check = Check::new(&self, FsckRequest::default(), Task::Scrub(since), &findings);
            pause = match check.run().await.map_err(|_| Deposed)? {
                true => SCRUB_LOOK,
                false => SCRUB_PAUSE_MAX.min(2 * pause),
            };
        }
        Ok(())
    }

    /// Runs the checks that are owed, as soon as their primaries are up.
    pub(super) async fn pay_debts(self: Arc<Self>) -> Result<(), Deposed> {
        let mut pause = OWED_LOOK;
        loop {
            sleep(pause).await;
            let (groups, walk) = self.leader.transact(|txn| self.debts(txn))?.0;
            let request = FsckRequest {
                quick: true,
                ..FsckRequest::default()
            };
            let findings = Findings(None);
            let check = Check::new(&self, request, Task::Owed, &findings);
            let is_done = match walk {
                _ if !groups.is_empty() => check.groups(groups).await,
                Some(owed) => check.owed_walk(owed).await,
                None => Ok(true),
            };
            pause = match is_done.map_err(|_| Deposed)? {
                true => OWED_LOOK,
                false => OWED_PAUSE_MAX.min(2 * pause),
            };
        }
    }

    /// Marks every group for conversion, once, when the cluster's format has risen.
    pub(super) fn notice_format(&self, txn: &mut Txn<'_>) {
        let format = crate::replica::format(txn);
        if format <= Format::new(topology::header(txn).format) {
            return;
        }
        self.edit(txn, |edit| edit.header_mut().format = format.number());
        for group in self.topology(txn).groups.keys() {
            let mut owed = OWED.get(txn, group).unwrap_or_default();
            owed.conversion = true;
            OWED.put(txn, group, &owed);
        }
    }

    /// The groups whose checks can run now, and the walk if that can.
    pub(super) fn debts(&self, txn: &Txn<'_>) -> (Vec<GroupId>, Option<Owed>) {
        let (topology, now) = (self.topology(txn), self.env.uptime());
        let roster = self.roster.lock();
        let can_check = |id: &GroupId| {
            topology.groups.get(id).is_some_and(|group| {
                group.primary == 0 || !group.restored && roster.is_live(DsId(group.primary), now)
            })
        };
        // A server converts nothing until its directory has the format, and so a version.
        let has_format = |id| {
            roster
                .report(id)
                .is_some_and(|it| it.directory_version.is_some())
        };
        // Conversion draws new versions, which would make a member that is behind stale.
        let is_ready = |member: &Member| member.in_sync && has_format(DsId(member.ds));
        let can_convert =
            |id| (topology.groups.get(&id)).is_some_and(|it| it.members.iter().all(is_ready));
        let groups = (OWED.all(txn, &()).into_iter())
            .filter_map(|(id, owed)| (!owed.conversion || can_convert(id)).then_some(id));
        let walk = OWED.get(txn, &WHOLE_CHECK);
        let walk = walk.filter(|_| topology.groups.keys().all(can_check));
        (groups.filter(can_check).collect(), walk)
    }
}
