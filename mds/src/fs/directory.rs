//! A directory's entries, kept twice: by name for lookups, and by cookie for listings.
//!
//! A cookie is a count within its directory and is never given to another name, so a listing can
//! resume from any cookie, whatever was added or removed meanwhile.

use bytes::Bytes;
use weft_proto::id::FileId;

use super::{Inode, Rights, User, access};
use crate::{
    error::{Error, Result},
    store::{Table, TableId, Txn, id_keys},
};

pub(crate) const MAX_NAME_BYTES: usize = 255;

/// Clients use the cookies up to this one for "." and "..".
pub(crate) const LAST_RESERVED_COOKIE: u64 = 2;

weft_proto::id_type! {
    /// A position in a directory's listing.
    pub(crate) Cookie;
}
id_keys!(Cookie);

const BY_NAME: Table<(FileId, Bytes), Entry> = Table::new(TableId::Names);
pub(super) const BY_COOKIE: Table<(FileId, Cookie), Listed> = Table::new(TableId::Listings);

/// Any bytes that Linux allows in a name.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Name(Bytes);

impl Name {
    pub(crate) fn new(bytes: Bytes) -> Result<Self> {
        match &bytes[..] {
            [] => Err(Error::Invalid),
            name if name.len() > MAX_NAME_BYTES => Err(Error::NameTooLong),
            b"." | b".." => Err(Error::BadName),
            name if name.contains(&b'/') || name.contains(&0) => Err(Error::BadName),
            _ => Ok(Self(bytes)),
        }
    }
}

#[derive(Clone, Copy, PartialEq, prost::Message)]
pub(super) struct Entry {
    #[prost(message, required, tag = "1")]
    pub(super) file: FileId,
    #[prost(message, required, tag = "2")]
    pub(super) cookie: Cookie,
}

#[derive(Clone, PartialEq, prost::Message)]
pub(crate) struct Listed {
    #[prost(message, required, tag = "1")]
    pub(crate) file: FileId,
    #[prost(bytes = "bytes", tag = "2")]
    pub(crate) name: Bytes,
}

/// The object with this name, if there is one and the user may search the directory.
pub(crate) fn find(
    txn: &Txn<'_>,
    directory: &Inode,
    name: &Name,
    user: &User,
) -> Result<Option<FileId>> {
    Ok(search(txn, directory, name, user)?.map(|entry| entry.file))
}

pub(crate) fn lookup(txn: &Txn<'_>, directory: &Inode, name: &Name, user: &User) -> Result<FileId> {
    find(txn, directory, name, user)?.ok_or(Error::NotFound)
}

pub(crate) fn parent(txn: &Txn<'_>, directory: &Inode, user: &User) -> Result<FileId> {
    require_search(txn, directory, user)?;
    if directory.id == FileId::ROOT {
        Err(Error::NotFound)
    } else {
        Ok(directory.parent)
    }
}

/// Up to `limit` entries that come after a cookie.
pub(crate) fn list(
    txn: &Txn<'_>,
    directory: &Inode,
    after: Cookie,
    limit: usize,
    user: &User,
) -> Result<Vec<(Cookie, Listed)>> {
    directory.require_directory()?;
    access::require(txn, directory, user, Rights::READ_DATA)?;
    let rows = BY_COOKIE.scan(txn, &directory.id, Some(&(directory.id, after)), limit);
    Ok(rows
        .into_iter()
        .map(|((_, cookie), listed)| (cookie, listed))
        .collect())
}

/// The entries with these names, in the order of a listing.
pub(crate) fn named(txn: &Txn<'_>, directory: &Inode, names: Vec<Bytes>) -> Vec<(Cookie, Listed)> {
    let find = |name: Bytes| {
        let Entry { file, cookie } = BY_NAME.get(txn, &(directory.id, name.clone()))?;
        Some((cookie, Listed { file, name }))
    };
    let mut entries: Vec<_> = names.into_iter().filter_map(find).collect();
    entries.sort_by_key(|(cookie, _)| *cookie);
    entries
}

fn require_search(txn: &Txn<'_>, directory: &Inode, user: &User) -> Result<()> {
    directory.require_directory()?;
    access::require(txn, directory, user, Rights::EXECUTE)
}

pub(super) fn search(
    txn: &Txn<'_>,
    directory: &Inode,
    name: &Name,
    user: &User,
) -> Result<Option<Entry>> {
    require_search(txn, directory, user)?;
    Ok(BY_NAME.get(txn, &(directory.id, name.0.clone())))
}

/// Adds an entry, at the end or in the place of one just taken out. The caller saves the directory.
pub(super) fn insert(
    txn: &mut Txn<'_>,
    directory: &mut Inode,
    name: &Name,
    file: FileId,
    place: Option<Cookie>,
) {
    let cookie = place.unwrap_or_else(|| {
        directory.last_cookie = directory.last_cookie.max(LAST_RESERVED_COOKIE) + 1;
        Cookie(directory.last_cookie)
    });
    BY_NAME.put(
        txn,
        &(directory.id, name.0.clone()),
        &Entry { file, cookie },
    );
    BY_COOKIE.put(
        txn,
        &(directory.id, cookie),
        &Listed {
            file,
            name: name.0.clone(),
        },
    );
    directory.size += 1;
}

/// Takes an entry out. The caller saves the directory.
pub(super) fn delete(txn: &mut Txn<'_>, directory: &mut Inode, name: &Name, cookie: Cookie) {
    BY_NAME.delete(txn, &(directory.id, name.0.clone()));
    BY_COOKIE.delete(txn, &(directory.id, cookie));
    directory.size -= 1;
}

/// Takes every entry out of an attribute directory, and gives the objects that they named.
pub(super) fn empty(txn: &mut Txn<'_>, directory: &mut Inode) -> Vec<FileId> {
    let entries = BY_COOKIE.all(txn, &directory.id);
    let delete = |((_, cookie), listed): (_, Listed)| {
        delete(txn, directory, &Name(listed.name), cookie);
        listed.file
    };
    entries.into_iter().map(delete).collect()
}
