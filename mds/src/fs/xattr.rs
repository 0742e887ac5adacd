//! Extended attributes (RFC 8276): small named values, kept with the metadata.

use bytes::Bytes;
use weft_proto::id::FileId;

use super::{Inode, Moment, Rights, User, access, directory::MAX_NAME_BYTES};
use crate::{
    error::{Error, Result},
    store::{Table, TableId, Txn},
};

pub(crate) const MAX_XATTR_VALUE_BYTES: usize = 64 << 10;

/// For all of one object's names and values, with [`OVERHEAD_BYTES`] for each.
pub(crate) const MAX_XATTR_TOTAL_BYTES: usize = 256 << 10;
const OVERHEAD_BYTES: usize = 64;

const XATTRS: Table<(FileId, Bytes), Bytes> = Table::new(TableId::Xattrs);

/// What must be there already for [`set`] to go ahead.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Expect {
    Anything,
    Absent,
    Present,
}

pub(crate) fn get(txn: &Txn<'_>, inode: &Inode, name: &Bytes, user: &User) -> Result<Bytes> {
    let key = key(inode, name)?;
    access::require(txn, inode, user, Rights::READ_NAMED_ATTRIBUTES)?;
    XATTRS.get(txn, &key).ok_or(Error::NoXattr)
}

/// Every name, in order.
pub(crate) fn list(txn: &Txn<'_>, inode: &Inode) -> Vec<Bytes> {
    if inode.xattr_bytes == 0 {
        return Vec::new();
    }
    XATTRS
        .all(txn, &inode.id)
        .into_iter()
        .map(|((_, name), _)| name)
        .collect()
}

/// Sets an attribute, or with no value removes it, and saves the inode.
pub(crate) fn set(
    txn: &mut Txn<'_>,
    inode: &mut Inode,
    (name, value): (&Bytes, Option<&Bytes>),
    expect: Expect,
    user: &User,
    now: Moment,
) -> Result<()> {
    let key = key(inode, name)?;
    access::require_xattr_change(txn, inode, user)?;
    let old = XATTRS.get(txn, &key);
    match (expect, &old) {
        (Expect::Absent, Some(_)) => return Err(Error::Exists),
        (Expect::Present, None) => return Err(Error::NoXattr),
        _ => {}
    }
    let cost = |value: Option<&Bytes>| value.map_or(0, |v| name.len() + v.len() + OVERHEAD_BYTES);
    let total = inode.xattr_bytes as usize - cost(old.as_ref()) + cost(value);
    if total > MAX_XATTR_TOTAL_BYTES || value.is_some_and(|v| v.len() > MAX_XATTR_VALUE_BYTES) {
        return Err(Error::XattrTooBig);
    }
    if total > inode.xattr_bytes as usize {
        super::namespace::require_room(txn)?;
    }
    match value {
        Some(value) => XATTRS.put(txn, &key, value),
        None => XATTRS.delete(txn, &key),
    }
    inode.xattr_bytes = total as u32;
    inode.note_changed(now);
    inode.save(txn);
    Ok(())
}

pub(super) fn remove_all(txn: &mut Txn<'_>, inode: &Inode) {
    for name in list(txn, inode) {
        XATTRS.delete(txn, &(inode.id, name));
    }
}

fn key(inode: &Inode, name: &Bytes) -> Result<(FileId, Bytes)> {
    match name.len() {
        0 => Err(Error::Invalid),
        1..=MAX_NAME_BYTES => Ok((inode.id, name.clone())),
        _ => Err(Error::NameTooLong),
    }
}
