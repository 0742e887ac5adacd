//! Recorded versions, and what becomes of a file when the current copy of a stripe is gone.
//!
//! A version is recorded only once every copy in sync has it, so a copy below it is stale. An
//! unsettled stripe may have committed writes above its recorded version. Before an older copy of
//! its group may serve, such a stripe is *outdated*: it gets a version that no copy has.

use std::collections::{BTreeMap, BTreeSet};

use weft_proto::{
    control::v1,
    id::{Epoch, FileId, Generation, GroupId, Version},
};

use super::{BUSY, Content, Stripes, store};
use crate::{fleet, fs::INODES, store::Txn};

#[derive(Clone, Copy, PartialEq, prost::Message)]
pub(super) struct Recorded {
    #[prost(uint64, tag = "1")]
    epoch: u64,
    #[prost(uint64, tag = "2")]
    count: u64,
    /// The group's epoch at some time since this was recorded, or 0 if none is known yet. A member
    /// that stayed in sync throughout that epoch has the version.
    #[prost(uint64, tag = "3")]
    noted: u64,
}

impl Recorded {
    pub(super) fn version(&self) -> Version {
        Version {
            epoch: Epoch(self.epoch),
            count: self.count,
        }
    }

    fn lacks_date(&self) -> bool {
        self.epoch != 0 && self.noted == 0
    }
}

/// What is left of a group that loses its last current copy.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Remnant {
    Nothing,
    /// A copy that was in sync before this epoch. With 0, nothing is known of it.
    Behind(Epoch),
}

/// What a file stands to lose with the current copies of some groups.
#[derive(Clone, Copy, Default)]
pub(crate) struct Loss {
    pub(crate) is_possible: bool,
    /// It has to be [outdated](outdate) before a copy that is behind may serve.
    pub(crate) is_unsettled: bool,
}

impl Content {
    fn recorded_version(&self, stripe: u32) -> Recorded {
        let recorded = self.versions.get(stripe as usize);
        recorded.copied().unwrap_or_default()
    }

    /// Gives whether the recorded version rose. Format 1 has only the lowest, which is not stored.
    pub(super) fn raise_version(&mut self, stripe: u32, version: Version) -> bool {
        let rises =
            self.all().contains(stripe) && version > self.recorded_version(stripe).version();
        if rises {
            (self.versions).resize(self.groups.len(), Recorded::default());
            self.versions[stripe as usize] = Recorded {
                epoch: version.epoch.0,
                count: version.count,
                noted: 0,
            };
        }
        rises
    }

    pub(super) fn has_undated_version(&self) -> bool {
        self.versions.iter().any(Recorded::lacks_date)
    }

    pub(super) fn date_versions(&mut self, txn: &Txn<'_>) {
        for (recorded, &group) in self.versions.iter_mut().zip(&self.groups) {
            if recorded.lacks_date() {
                recorded.noted = fleet::epoch(txn, group).0;
            }
        }
    }

    fn stripes_where(&self, is_meant: impl Fn(u32, GroupId) -> bool) -> Stripes {
        let stripes = self.stripe_groups();
        (stripes.filter_map(|(stripe, group)| is_meant(stripe, group).then_some(stripe))).collect()
    }
}

/// Changes a file's content, if it has any, and stores it if it then differs.
fn edit<R>(txn: &mut Txn<'_>, file: FileId, work: impl FnOnce(&mut Content) -> R) -> Option<R> {
    let mut inode = INODES.get(txn, &file)?;
    let content = inode.content.as_mut()?;
    let (before, result) = (content.clone(), work(content));
    if *content != before {
        store(txn, &inode);
    }
    Some(result)
}

/// Records a version that a check of `group` found on every copy in sync.
pub(crate) fn record_version(
    txn: &mut Txn<'_>,
    group: GroupId,
    name: v1::ComponentName,
    version: Version,
) {
    edit(txn, FileId(name.file), |content| {
        if content.groups.get(name.stripe as usize) == Some(&group) {
            content.raise_version(name.stripe, version);
        }
    });
}

/// What the file loses if `remnants` is all that is left of those groups. With `for_good`, the
/// stripes are recorded as having a component, so that they cannot pass for holes afterwards.
pub(crate) fn lose(
    txn: &mut Txn<'_>,
    file: FileId,
    remnants: &BTreeMap<GroupId, Remnant>,
    generation: Generation,
    for_good: bool,
) -> Loss {
    let assess = |content: &mut Content| {
        let (reported, doubtful) = (content.reported(), content.doubtful(generation));
        let remnant = |group| remnants.get(&group).copied();
        let gone = (reported | doubtful)
            & content.stripes_where(|_, group| remnant(group) == Some(Remnant::Nothing));
        let behind =
            content.stripes_where(|_, group| matches!(remnant(group), Some(Remnant::Behind(_))));
        let changed = content.stripes_where(|stripe, group| {
            let recorded = content.recorded_version(stripe);
            let is_missed = |since: Epoch| recorded.noted >= since.0 || recorded.lacks_date();
            matches!(remnant(group), Some(Remnant::Behind(since)) if is_missed(since))
        });
        let missed = behind & reported & (changed | (reported - content.recorded));
        if for_good {
            content.recorded |= gone | missed;
            content.given_up |= gone;
        }
        Loss {
            is_possible: !(gone | missed | (behind & doubtful)).is_empty(),
            is_unsettled: !(behind & content.unsettled).is_empty(),
        }
    };
    edit(txn, file, assess).unwrap_or_default()
}

/// The files that may be unsettled. There are only as many as clients have lately written.
pub(crate) fn busy_files(txn: &Txn<'_>) -> Vec<FileId> {
    let busy = BUSY.all(txn, &()).into_iter();
    busy.map(|(file, ())| file).collect()
}

/// Makes every copy of the files' unsettled stripes in `groups` stale. Each of the groups must have
/// got a new epoch in this transaction, in which no version has been drawn yet.
pub(crate) fn outdate(txn: &mut Txn<'_>, files: &[FileId], groups: &BTreeSet<GroupId>) {
    let epochs: BTreeMap<_, _> = (groups.iter())
        .map(|&group| (group, fleet::epoch(txn, group)))
        .collect();
    for &file in files {
        edit(txn, file, |content| {
            for (stripe, group) in Vec::from_iter(content.stripe_groups()) {
                let epoch = epochs.get(&group);
                if let (Some(&epoch), true) = (epoch, content.unsettled.contains(stripe)) {
                    content.raise_version(stripe, Version { epoch, count: 0 });
                    content.recorded |= Stripes::one(stripe);
                    content.given_up |= Stripes::one(stripe);
                }
            }
        });
    }
}

/// Undoes [`outdate`] as far as the metadata can, before the data servers accept what they have.
/// Gives whether that took in a stripe that has never reported, and so may rightly be a hole.
pub(crate) fn expect_stale(txn: &mut Txn<'_>, file: FileId) -> bool {
    let reopen = |content: &mut Content| {
        let outdated = content.stripes_where(|stripe, _| {
            let recorded = content.recorded_version(stripe);
            recorded.epoch != 0 && recorded.count == 0
        });
        let unheard = outdated - content.heard();
        content.unsettled |= outdated;
        content.given_up = content.given_up - outdated;
        content.recorded = content.recorded - unheard;
        for (stripe, recorded) in (0..).zip(&mut content.versions) {
            if unheard.contains(stripe) {
                *recorded = Recorded::default();
            }
        }
        !unheard.is_empty()
    };
    edit(txn, file, reopen).unwrap_or_default()
}

/// Has the leader ask about a stripe whose stale copy was accepted, so that its times move and
/// clients drop what they have cached.
pub(crate) fn note_accepted(txn: &mut Txn<'_>, name: v1::ComponentName) {
    edit(txn, FileId(name.file), |content| {
        let stripe = Stripes::one(name.stripe) & content.all();
        content.unsettled |= stripe;
        // The copy's last write is an old one, so only its write counter shows the change.
        (content.components.iter_mut())
            .filter(|component| component.stripe == name.stripe)
            .for_each(|component| component.written = None);
        content.given_up = content.given_up - stripe;
    });
}
