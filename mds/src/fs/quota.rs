//! Quotas: limits on the bytes and the objects in a directory's tree.
//!
//! Every inode in a tree is labelled with it. Saving an inode charges the difference to its tree
//! and to the trees around that, so a tree's use is always the sum over the labels. A file counts
//! with its length, or with the length that it has been given leave to reach.
//!
//! A new quota's directory is labelled at once, and the rest by [`count`]: in every directory that
//! is not queued, the entries have the directory's label. A removed quota's row stays, with no
//! limits, until nothing has its label.

use weft_proto::id::{FileId, Generation};

use super::{
    INODES, Inode, Kind,
    directory::{BY_COOKIE, Cookie},
    namespace::MAX_DEPTH,
    volume::{self, Counter},
};
use crate::{
    error::{Error, Result},
    store::{Table, TableId, Txn, id_keys},
};

weft_proto::id_type! {
    /// Never reused.
    pub(crate) TreeId;
}
id_keys!(TreeId);

pub(crate) const TREES: Table<TreeId, Tree> = Table::new(TableId::QuotaTrees);

/// Directories whose entries after the cookie may lack their label.
const UNCOUNTED: Table<FileId, Cookie> = Table::new(TableId::UncountedDirectories);

/// The files that have leave to grow.
const RESERVING: Table<FileId, TreeId> = Table::new(TableId::Reservations);

#[derive(Clone, Copy, PartialEq, Eq, prost::Message)]
pub(crate) struct Usage {
    #[prost(uint64, tag = "1")]
    pub(crate) bytes: u64,
    /// How far files may still grow without asking.
    #[prost(uint64, tag = "2")]
    pub(crate) reserved_bytes: u64,
    #[prost(uint64, tag = "3")]
    pub(crate) files: u64,
}

#[derive(Clone, Copy, PartialEq, prost::Message)]
pub(crate) struct Tree {
    #[prost(message, required, tag = "1")]
    pub(crate) id: TreeId,
    /// The directory at its top. Absent once the quota has been removed.
    #[prost(message, optional, tag = "2")]
    pub(crate) directory: Option<FileId>,
    #[prost(message, optional, tag = "3")]
    outer: Option<TreeId>,
    #[prost(uint64, optional, tag = "4")]
    pub(crate) max_bytes: Option<u64>,
    #[prost(uint64, optional, tag = "5")]
    pub(crate) max_files: Option<u64>,
    /// With that of the trees inside it.
    #[prost(message, required, tag = "6")]
    pub(crate) used: Usage,
}

impl Usage {
    fn of(inode: &Inode) -> Self {
        let bytes = if inode.is_file() { inode.size } else { 0 };
        Self {
            bytes,
            reserved_bytes: inode.reserved.saturating_sub(bytes),
            files: 1,
        }
    }

    /// The sums wrap, so that they come right again however large sparse files once made them.
    fn exchange(&mut self, old: Self, new: Self) {
        let exchange = |sum: u64, old, new| sum.wrapping_sub(old).wrapping_add(new);
        self.bytes = exchange(self.bytes, old.bytes, new.bytes);
        self.reserved_bytes = exchange(self.reserved_bytes, old.reserved_bytes, new.reserved_bytes);
        self.files = exchange(self.files, old.files, new.files);
    }
}

impl Tree {
    /// The tree that has this directory at its top.
    pub(crate) fn at(txn: &Txn<'_>, directory: &Inode) -> Option<Self> {
        let tree = TREES.get(txn, &directory.tree?);
        tree.filter(|tree| tree.directory == Some(directory.id))
    }

    /// Makes a tree with no limits, and queues what the directory holds for [`count`].
    pub(crate) fn begin(txn: &mut Txn<'_>, mut directory: Inode, generation: Generation) -> Self {
        let tree = Self {
            id: TreeId(volume::next_id(txn, Counter::Tree, generation)),
            directory: Some(directory.id),
            outer: in_force(txn, directory.tree),
            ..Self::default()
        };
        tree.save(txn);
        label(txn, &mut directory, tree.id);
        TREES.get(txn, &tree.id).unwrap_or(tree)
    }

    pub(crate) fn save(&self, txn: &mut Txn<'_>) {
        TREES.put(txn, &self.id, self);
    }

    /// Removes the quota. What has its label is from now on part of the tree around it.
    pub(crate) fn dissolve(mut self, txn: &mut Txn<'_>) {
        (self.directory, self.max_bytes, self.max_files) = (None, None, None);
        self.save(txn);
    }

    /// How many more bytes may be given out, if there is a limit.
    pub(crate) fn unreserved_bytes(&self) -> Option<u64> {
        Some(self.free_bytes()?.saturating_sub(self.used.reserved_bytes))
    }

    pub(crate) fn free_bytes(&self) -> Option<u64> {
        Some(self.max_bytes?.saturating_sub(self.used.bytes))
    }

    pub(crate) fn free_files(&self) -> Option<u64> {
        Some(self.max_files?.saturating_sub(self.used.files))
    }
}

/// The tree with this label, and those around it.
pub(crate) fn around(txn: &Txn<'_>, label: Option<TreeId>) -> Vec<Tree> {
    let load = |id: Option<TreeId>| TREES.get(txn, &id?);
    let trees = std::iter::successors(load(label), |tree| load(tree.outer));
    trees.take(MAX_DEPTH).collect()
}

/// The innermost tree that a label stands for and whose quota has not been removed.
fn in_force(txn: &Txn<'_>, label: Option<TreeId>) -> Option<TreeId> {
    let mut trees = around(txn, label).into_iter();
    Some(trees.find(|tree| tree.directory.is_some())?.id)
}

/// The label of a new object, if there is room for one.
pub(super) fn admit(txn: &Txn<'_>, parent: &Inode) -> Result<Option<TreeId>> {
    let trees = around(txn, parent.tree);
    if trees.iter().any(|tree| tree.free_files() == Some(0)) {
        return Err(Error::Quota);
    }
    Ok(in_force(txn, parent.tree))
}

/// Nothing gets a name outside its tree. While labels are being given, they cannot tell.
pub(super) fn require_same(txn: &Txn<'_>, from: &Inode, to: &Inode) -> Result<()> {
    if from.tree == to.tree || in_force(txn, from.tree) == in_force(txn, to.tree) {
        Ok(())
    } else if is_counting(txn) {
        Err(Error::Delay)
    } else {
        Err(Error::CrossDevice)
    }
}

/// Labels an object that is moving, perhaps to where the count has already been.
pub(super) fn note_move(txn: &mut Txn<'_>, inode: &mut Inode, to: &Inode) {
    if let Some(tree) = to
        .tree
        .filter(|_| inode.tree != to.tree && is_counting(txn))
    {
        adopt(txn, inode, tree);
    }
}

/// Charges for the change from the stored inode to `new`, which is absent if it is being deleted.
pub(super) fn account(txn: &mut Txn<'_>, file: FileId, new: Option<&Inode>) {
    let old = INODES.get(txn, &file);
    if new.is_none()
        && let Some(tree) = old.as_ref().and_then(|old| Tree::at(txn, old))
    {
        tree.dissolve(txn);
    }
    let share = |inode: Option<&Inode>| {
        inode.map_or_else(Default::default, |inode| (inode.tree, Usage::of(inode)))
    };
    let (old, new) = (share(old.as_ref()), share(new));
    let reserving =
        |(tree, usage): (Option<TreeId>, Usage)| tree.filter(|_| usage.reserved_bytes > 0);
    match reserving(new) {
        same if same == reserving(old) => {}
        Some(tree) => RESERVING.put(txn, &file, &tree),
        None => RESERVING.delete(txn, &file),
    }
    transfer(txn, old, new);
}

fn transfer(txn: &mut Txn<'_>, old: (Option<TreeId>, Usage), new: (Option<TreeId>, Usage)) {
    let mut charge = |label, old, new| {
        for mut tree in around(txn, label) {
            tree.used.exchange(old, new);
            match tree.used.files {
                0 => TREES.delete(txn, &tree.id),
                _ => tree.save(txn),
            }
        }
    };
    if old.0 != new.0 {
        charge(new.0, Usage::default(), new.1);
        charge(old.0, old.1, Usage::default());
    } else if old.1 != new.1 {
        charge(new.0, old.1, new.1);
    }
}

/// The files of a tree that have leave to grow, among the first `limit` of all that have.
pub(crate) fn reserving(txn: &Txn<'_>, tree: TreeId, limit: usize) -> Vec<FileId> {
    let is_inside = |label| around(txn, Some(label)).iter().any(|it| it.id == tree);
    let rows = RESERVING.scan(txn, &(), None, limit).into_iter();
    rows.filter_map(|(file, label)| is_inside(label).then_some(file))
        .collect()
}

pub(crate) fn is_counting(txn: &Txn<'_>) -> bool {
    UNCOUNTED.any(txn, &())
}

/// Labels about `limit` more objects. Gives false if there was nothing left to do.
pub(crate) fn count(txn: &mut Txn<'_>, limit: usize) -> bool {
    let mut left = limit;
    while left > 0
        && let Some((directory, after)) = UNCOUNTED.scan(txn, &(), None, 1).pop()
    {
        let tree = INODES.get(txn, &directory).and_then(|inode| inode.tree);
        let entries = BY_COOKIE.scan(txn, &directory, Some(&(directory, after)), left);
        match entries.last().filter(|_| entries.len() == left) {
            Some(((_, cookie), _)) => UNCOUNTED.put(txn, &directory, cookie),
            None => UNCOUNTED.delete(txn, &directory),
        }
        left = left.saturating_sub(entries.len() + 1);
        for (_, entry) in entries {
            if let Some((mut inode, tree)) = INODES.get(txn, &entry.file).zip(tree) {
                adopt(txn, &mut inode, tree);
            }
        }
    }
    left < limit
}

/// Puts an object in a tree. If it is the top of another, that one goes in whole.
fn adopt(txn: &mut Txn<'_>, inode: &mut Inode, tree: TreeId) {
    if inode.tree == Some(tree) {
        return;
    }
    let is_directory = inode.kind() == Kind::Directory;
    match is_directory.then(|| Tree::at(txn, inode)).flatten() {
        None => label(txn, inode, tree),
        Some(mut inner) => {
            let outer = inner.outer.replace(tree);
            transfer(txn, (outer, inner.used), (inner.outer, inner.used));
            inner.save(txn);
        }
    }
}

fn label(txn: &mut Txn<'_>, inode: &mut Inode, tree: TreeId) {
    inode.tree = Some(tree);
    inode.save(txn);
    if inode.is_directory() && inode.size > 0 {
        UNCOUNTED.put(txn, &inode.id, &Cookie(0));
    }
    let attributes = inode.attribute_directory;
    if let Some(mut attributes) = attributes.and_then(|id| INODES.get(txn, &id)) {
        label(txn, &mut attributes, tree);
    }
}
