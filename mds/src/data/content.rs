//! The part of an inode that describes its components.

use weft_proto::{
    control::v1,
    id::{ChangeNumber, FileId, Generation, GroupId},
};

use super::{Stripes, versions::Recorded};
use crate::{
    error::{Error, Result},
    fs::{INODES, Inode},
    store::{Table, TableId, Txn},
};

/// The most changes that a file keeps for data servers that are away.
const MAX_PENDING_CHANGES: usize = 256;

/// The files that are unsettled or have changes pending, for the background work to find.
pub(crate) const BUSY: Table<FileId, ()> = Table::new(TableId::BusyFiles);

#[derive(Clone, Copy, PartialEq, prost::Message)]
pub(crate) struct Change {
    #[prost(message, required, tag = "1")]
    pub(crate) number: ChangeNumber,
    #[prost(uint64, tag = "2")]
    offset: u64,
    /// Absent for a truncation.
    #[prost(uint64, optional, tag = "3")]
    length: Option<u64>,
}

/// The last report from a component.
#[derive(Clone, Copy, PartialEq, prost::Message)]
pub(crate) struct Component {
    #[prost(uint32, tag = "1")]
    pub(super) stripe: u32,
    #[prost(uint64, tag = "2")]
    pub(super) write_counter: u64,
    #[prost(uint64, tag = "3")]
    pub(super) allocated_bytes: u64,
    /// Format 2: the time of the last write that the file's times take account of.
    #[prost(fixed64, optional, tag = "4")]
    pub(super) written: Option<u64>,
}

#[derive(Clone, PartialEq, prost::Message)]
pub(crate) struct Content {
    #[prost(uint32, tag = "1")]
    pub(crate) stripe_unit: u32,
    /// The replica group of each stripe index.
    #[prost(message, repeated, tag = "2")]
    pub(crate) groups: Vec<GroupId>,
    /// The stripes that have had a durable component. One that is missing there is an error.
    #[prost(message, required, tag = "3")]
    pub(super) recorded: Stripes,
    #[prost(message, required, tag = "4")]
    pub(crate) unsettled: Stripes,
    #[prost(message, repeated, tag = "5")]
    pub(super) components: Vec<Component>,
    #[prost(message, required, tag = "6")]
    pub(crate) change_number: ChangeNumber,
    /// The changes that some component may not have applied yet, oldest first.
    #[prost(message, repeated, tag = "7")]
    pub(crate) pending: Vec<Change>,
    /// In any later generation the file counts as unsettled: it was restored from a backup, and
    /// its data servers may know of later writes.
    #[prost(message, required, tag = "8")]
    pub(crate) generation: Generation,
    /// The stripes whose every copy is lost or outdated. They have nothing to report until they are
    /// emptied, or their stale copy is accepted.
    #[prost(message, required, tag = "9")]
    pub(crate) given_up: Stripes,
    /// Empty, or for each stripe index the version below which a copy is stale.
    #[prost(message, repeated, tag = "10")]
    pub(super) versions: Vec<Recorded>,
}

impl Content {
    pub(crate) fn new(stripe_unit: u32, groups: Vec<GroupId>, generation: Generation) -> Self {
        Self {
            stripe_unit,
            groups,
            generation,
            ..Self::default()
        }
    }

    /// Each stripe index with its group.
    pub(crate) fn stripe_groups(&self) -> impl Iterator<Item = (u32, GroupId)> {
        (0..).zip(self.groups.iter().copied())
    }

    pub(crate) fn all(&self) -> Stripes {
        self.stripe_groups().map(|(index, _)| index).collect()
    }

    pub(crate) fn stripe_at(&self, offset: u64) -> u32 {
        (offset / u64::from(self.stripe_unit) % self.groups.len() as u64) as u32
    }

    /// How far it is from an offset to the end of its stripe unit.
    pub(crate) fn rest_of_unit(&self, offset: u64) -> u64 {
        u64::from(self.stripe_unit) - offset % u64::from(self.stripe_unit)
    }

    pub(crate) fn stripes_of(&self, offset: u64, length: u64) -> Stripes {
        let unit = u64::from(self.stripe_unit);
        let starts = (offset - offset % unit..offset.saturating_add(length)).step_by(unit as usize);
        starts
            .take(self.groups.len())
            .map(|start| self.stripe_at(start))
            .collect()
    }

    /// The stripes that a data server has ever reported on.
    pub(super) fn heard(&self) -> Stripes {
        self.components.iter().map(|it| it.stripe).collect()
    }

    /// The stripes known to have a component.
    pub(crate) fn reported(&self) -> Stripes {
        self.heard() | self.recorded
    }

    /// Whether a component was not yet durable at its last report.
    pub(crate) fn has_unrecorded(&self) -> bool {
        self.reported() != self.recorded
    }

    /// The stripes whose data servers may know more than the inode does.
    pub(crate) fn doubtful(&self, generation: Generation) -> Stripes {
        if self.generation == generation {
            self.unsettled - self.given_up
        } else {
            self.all() - self.given_up
        }
    }

    pub(crate) fn allocated_bytes(&self) -> u64 {
        self.components
            .iter()
            .fold(0, |sum, part| sum.saturating_add(part.allocated_bytes))
    }

    pub(crate) fn allocated_bytes_of(&self, stripe: u32) -> u64 {
        self.components
            .iter()
            .find(|part| part.stripe == stripe)
            .map_or(0, |part| part.allocated_bytes)
    }

    pub(crate) fn is_busy(&self) -> bool {
        !self.unsettled.is_empty() || !self.pending.is_empty()
    }

    pub(crate) fn facts(&self, file: FileId, size: u64) -> v1::FileFacts {
        let change = |change: &Change| v1::Change {
            number: change.number.0,
            offset: change.offset,
            length: change.length,
        };
        v1::FileFacts {
            file: file.0,
            stripe_unit: self.stripe_unit,
            groups: self.groups.iter().map(|group| group.0).collect(),
            size,
            recorded: self.recorded.0,
            change_number: self.change_number.0,
            pending: self.pending.iter().map(change).collect(),
            versions: self.versions.iter().map(|it| it.version().into()).collect(),
        }
    }
}

/// Saves an inode whose content may have changed.
pub(crate) fn store(txn: &mut Txn<'_>, inode: &Inode) {
    let busy = inode.content.as_ref().is_some_and(Content::is_busy);
    match (busy, BUSY.get(txn, &inode.id)) {
        (true, None) => BUSY.put(txn, &inode.id, &()),
        (false, Some(())) => BUSY.delete(txn, &inode.id),
        _ => {}
    }
    if (inode.content.as_ref()).is_some_and(Content::has_undated_version) {
        let mut inode = inode.clone();
        (inode.content.iter_mut()).for_each(|content| content.date_versions(txn));
        inode.save(txn);
    } else {
        inode.save(txn);
    }
}

/// Numbers a truncation, or with a length a hole, for the components to apply.
pub(crate) fn cut(
    content: &mut Content,
    offset: u64,
    length: Option<u64>,
    generation: Generation,
) -> Result<()> {
    if length.is_none() {
        content.pending.retain(|change| change.offset < offset);
    }
    if content.pending.len() >= MAX_PENDING_CHANGES {
        return Err(Error::Delay);
    }
    content.change_number = ChangeNumber(generation.next(content.change_number.0));
    content.pending.push(Change {
        number: content.change_number,
        offset,
        length,
    });
    Ok(())
}

/// A file's facts, if it exists and has data servers.
pub(crate) fn facts(txn: &Txn<'_>, file: FileId) -> Option<v1::FileFacts> {
    let inode = INODES.get(txn, &file)?;
    Some(inode.content?.facts(file, inode.size))
}

/// The facts of the files with data among the next `limit` inodes, and where to go on from.
pub(crate) fn files(
    txn: &Txn<'_>,
    after: FileId,
    limit: usize,
) -> (Vec<v1::FileFacts>, Option<FileId>) {
    let inodes = INODES.scan(txn, &(), Some(&after), limit);
    let facts =
        |(id, inode): &(FileId, Inode)| Some(inode.content.as_ref()?.facts(*id, inode.size));
    (
        inodes.iter().filter_map(facts).collect(),
        inodes.last().map(|(id, _)| *id),
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    fn file() -> Inode {
        let content = Content::new(
            1024,
            vec![GroupId(7), GroupId(8), GroupId(9)],
            Generation(0),
        );
        Inode {
            content: Some(content),
            ..Inode::default()
        }
    }

    #[test]
    fn a_truncation_replaces_the_changes_that_it_covers() {
        let mut content = file().content.unwrap();
        for (offset, length) in [(10, Some(500)), (300, Some(5)), (400, None), (200, None)] {
            cut(&mut content, offset, length, Generation(0)).unwrap();
        }
        let kept: Vec<_> = content
            .pending
            .iter()
            .map(|c| (c.number.0, c.offset))
            .collect();
        assert_eq!(kept, [(1, 10), (4, 200)]);
    }

    #[test]
    fn a_range_touches_the_stripes_of_its_units() {
        let content = file().content.unwrap();
        assert_eq!(content.stripes_of(1023, 2), Stripes(0b011));
        assert_eq!(content.stripes_of(2048, 1025), Stripes(0b101));
        assert_eq!(content.stripes_of(1024, 1024), Stripes(0b010));
        assert_eq!(content.stripes_of(5, u64::MAX), Stripes(0b111));
    }
}
