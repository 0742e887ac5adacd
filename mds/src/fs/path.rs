//! Paths, for operators. NFS itself only ever names one component at a time.

use std::collections::BTreeMap;

use bytes::Bytes;
use weft_proto::{id::FileId, name};

use super::{
    Inode, Kind, Name, User,
    directory::{self, BY_COOKIE},
    namespace::MAX_DEPTH,
};
use crate::{error::Result, store::Txn};

/// The most entries that one call of [`paths_of`] reads, so that it never holds up clients long.
const MAX_ENTRIES_READ: usize = 200_000;

/// The names of a path, less those that lead nowhere new.
pub(crate) fn components(path: &Bytes) -> impl Iterator<Item = Bytes> {
    let names = path.split(|&byte| byte == b'/');
    (names.filter(|name| !matches!(*name, b"" | b"."))).map(|name| path.slice_ref(name))
}

/// The path as it is, unless that leads nowhere and is how a verb prints one that exists.
pub(crate) fn as_meant(txn: &Txn<'_>, path: &Bytes) -> Bytes {
    let other = name::spelled_as(path).map(Bytes::from);
    let is_meant = |other: &Bytes| walk(txn, path).is_err() && walk(txn, other).is_ok();
    other.filter(is_meant).unwrap_or_else(|| path.clone())
}

/// The object at a path from the root. Symbolic links are not followed.
pub(crate) fn resolve(txn: &Txn<'_>, path: &Bytes) -> Result<Inode> {
    walk(txn, &as_meant(txn, path))
}

fn walk(txn: &Txn<'_>, path: &Bytes) -> Result<Inode> {
    let mut inode = Inode::load(txn, FileId::ROOT)?;
    for name in components(path) {
        let next = match &name[..] {
            b".." => inode.parent,
            _ => directory::lookup(txn, &inode, &Name::new(name)?, &User::ROOT)?,
        };
        inode = Inode::load(txn, next)?;
    }
    Ok(inode)
}

/// A path for each of the files. One that has no name in the directory where it last got one, or
/// lies too far into a huge directory, is left out.
pub(crate) fn paths_of(txn: &Txn<'_>, files: &[FileId]) -> BTreeMap<FileId, Vec<u8>> {
    let mut names = Names {
        txn,
        read: BTreeMap::new(),
        budget: MAX_ENTRIES_READ,
    };
    files
        .iter()
        .filter_map(|&file| Some((file, names.path(file)?)))
        .collect()
}

struct Names<'a, 't> {
    txn: &'a Txn<'t>,
    /// The names in each directory read so far.
    read: BTreeMap<FileId, BTreeMap<FileId, Bytes>>,
    budget: usize,
}

impl Names<'_, '_> {
    fn path(&mut self, mut file: FileId) -> Option<Vec<u8>> {
        let mut components = Vec::new();
        while file != FileId::ROOT && components.len() < MAX_DEPTH {
            let inode = Inode::load(self.txn, file).ok()?;
            components.push(match inode.kind() {
                Kind::AttributeDirectory => Bytes::from_static(b"(named attributes)"),
                _ => self.name(inode.parent, file)?,
            });
            file = inode.parent;
        }
        components.reverse();
        Some([&b"/"[..], &components.join(&b'/')].concat())
    }

    fn name(&mut self, directory: FileId, file: FileId) -> Option<Bytes> {
        let names = self.read.entry(directory).or_insert_with(|| {
            let entries = BY_COOKIE.scan(self.txn, &directory, None, self.budget);
            self.budget -= entries.len();
            entries
                .into_iter()
                .map(|(_, listed)| (listed.file, listed.name))
                .collect()
        });
        names.get(&file).cloned()
    }
}
