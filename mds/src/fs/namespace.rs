//! Making, linking, renaming and removing objects.
//!
//! Taking away a last name leaves the inode with no links. [`destroy`] deletes it, once the caller
//! knows that nobody has it open.

use bytes::Bytes;
use weft_proto::id::FileId;

use super::{
    INODES, Inode, Kind, Moment, Name, Rights, User, access,
    attributes::{self, Changes},
    directory::{self, Entry},
    mode, parents, quota,
    volume::{self, Counter},
    xattr,
};
use crate::{
    error::{Error, Result},
    store::Txn,
};

/// The most names that a file may have. A directory may hold any number of directories.
pub(crate) const MAX_LINKS: u32 = 65_000;
pub(crate) const MAX_SYMLINK_BYTES: usize = 4095;
pub(crate) const MAX_NAMED_ATTRIBUTES: u64 = 256;

/// How far up a rename looks to be sure that it makes no loop.
pub(crate) const MAX_DEPTH: usize = 16_384;

/// What to make.
#[derive(Clone, Debug)]
pub(crate) enum New {
    File {
        verifier: Option<u64>,
    },
    Directory,
    Symlink(Bytes),
    /// A device, socket or FIFO.
    Special {
        kind: Kind,
        major: u32,
        minor: u32,
    },
}

/// A directory's change number on both sides of one operation.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct DirectoryChange {
    pub(crate) before: u64,
    pub(crate) after: u64,
}

impl DirectoryChange {
    pub(crate) fn none(directory: &Inode) -> Self {
        Self {
            before: directory.change,
            after: directory.change,
        }
    }
}

/// A name in a directory.
#[derive(Clone, Copy)]
pub(crate) struct Place<'a> {
    pub(crate) directory: FileId,
    pub(crate) name: &'a Name,
}

pub(crate) struct Renamed {
    pub(crate) source: DirectoryChange,
    pub(crate) target: DirectoryChange,
    pub(crate) moved: FileId,
    pub(crate) replaced: Option<FileId>,
}

pub(crate) fn create(
    txn: &mut Txn<'_>,
    place: Place<'_>,
    new: New,
    changes: &Changes,
    user: &User,
    now: Moment,
) -> Result<(Inode, DirectoryChange)> {
    let mut parent = Inode::load(txn, place.directory)?;
    require_vacant(
        txn,
        &parent,
        place.name,
        matches!(new, New::Directory),
        user,
    )?;
    let kind = match (&new, parent.kind()) {
        (New::File { .. }, Kind::Directory) => Kind::Regular,
        (New::File { verifier: Some(_) }, _) => return Err(Error::Invalid),
        (New::File { .. }, _) if parent.size >= MAX_NAMED_ATTRIBUTES => return Err(Error::NoSpace),
        (New::File { .. }, _) => Kind::NamedAttribute,
        (_, Kind::AttributeDirectory) => return Err(Error::WrongType),
        (New::Directory, _) => Kind::Directory,
        (New::Symlink(_), _) => Kind::Symlink,
        (New::Special { kind, .. }, _) => *kind,
    };
    require_room(txn)?;
    let mut inode = allocate(txn, kind, &parent, now)?;
    attributes::initialise(txn, &mut inode, &parent, changes, user, now)?;
    match new {
        New::File { verifier } => {
            inode.create_verifier = verifier;
            if let Some(wish) = changes.striping {
                inode.policy = Some(wish.or(inode.policy.unwrap_or_default()));
            }
        }
        New::Directory => add_subdirectory(&mut parent)?,
        New::Symlink(target) => set_target(&mut inode, target)?,
        New::Special {
            kind: Kind::Socket | Kind::Fifo,
            ..
        } => {}
        New::Special { .. } if !user.is_root() => return Err(Error::NotOwner),
        New::Special { major, minor, .. } => {
            (inode.device_major, inode.device_minor) = (major, minor);
        }
    }
    inode.save(txn);
    directory::insert(txn, &mut parent, place.name, inode.id, None);
    Ok((inode, save_directory(txn, &mut parent, now)))
}

/// The directory of an object's named attributes, which is made first if `make` says so.
pub(crate) fn attribute_directory(
    txn: &mut Txn<'_>,
    mut inode: Inode,
    make: bool,
    user: &User,
    now: Moment,
) -> Result<FileId> {
    if inode.is_attribute() {
        return Err(Error::WrongType);
    }
    match inode.attribute_directory {
        Some(directory) => Ok(directory),
        None if make => {
            access::require(txn, &inode, user, Rights::WRITE_NAMED_ATTRIBUTES)?;
            let directory = allocate(txn, Kind::AttributeDirectory, &inode, now)?;
            inode.attribute_directory = Some(directory.id);
            inode.save(txn);
            let directory = Inode {
                uid: inode.uid,
                gid: inode.gid,
                mode: 0o700,
                ..directory
            };
            directory.save(txn);
            Ok(directory.id)
        }
        None => Err(Error::NotFound),
    }
}

/// Refuses to make the metadata grow while the metadata servers' disks are full.
pub(super) fn require_room(txn: &Txn<'_>) -> Result<()> {
    match txn.is_full() {
        true => Err(Error::NoSpace),
        false => Ok(()),
    }
}

pub(crate) fn link(
    txn: &mut Txn<'_>,
    file: FileId,
    place: Place<'_>,
    user: &User,
    now: Moment,
) -> Result<DirectoryChange> {
    let mut inode = Inode::load(txn, file)?;
    let mut parent = Inode::load(txn, place.directory)?;
    parent.require_directory()?;
    if inode.is_directory() {
        return Err(Error::IsDirectory);
    }
    require_vacant(txn, &parent, place.name, false, user)?;
    require_movable(&inode, &parent)?;
    quota::require_same(txn, &inode, &parent)?;
    match inode.links {
        0 => return Err(Error::NotFound),
        _ if parent.kind() == Kind::AttributeDirectory => return Err(Error::TooManyLinks),
        MAX_LINKS.. => return Err(Error::TooManyLinks),
        _ => inode.links += 1,
    }
    require_room(txn)?;
    parents::add(txn, &mut inode, parent.id);
    inode.note_changed(now);
    inode.save(txn);
    directory::insert(txn, &mut parent, place.name, file, None);
    Ok(save_directory(txn, &mut parent, now))
}

/// Takes a name away, and gives the object that had it.
pub(crate) fn remove(
    txn: &mut Txn<'_>,
    place: Place<'_>,
    user: &User,
    now: Moment,
) -> Result<(Inode, DirectoryChange)> {
    let mut parent = Inode::load(txn, place.directory)?;
    let entry = directory::search(txn, &parent, place.name, user)?.ok_or(Error::NotFound)?;
    let inode = unlink(txn, &mut parent, place.name, entry, user, now)?;
    Ok((inode, save_directory(txn, &mut parent, now)))
}

pub(crate) fn rename(
    txn: &mut Txn<'_>,
    from: Place<'_>,
    to: Place<'_>,
    user: &User,
    now: Moment,
) -> Result<Renamed> {
    let mut source = Inode::load(txn, from.directory)?;
    let target = Inode::load(txn, to.directory)?;
    target.require_directory()?;
    let old = directory::search(txn, &source, from.name, user)?.ok_or(Error::NotFound)?;
    let taken = directory::search(txn, &target, to.name, user)?;
    if taken.is_some_and(|taken| taken.file == old.file) {
        let (source, target) = (
            DirectoryChange::none(&source),
            DirectoryChange::none(&target),
        );
        return Ok(Renamed {
            source,
            target,
            moved: old.file,
            replaced: None,
        });
    }
    let mut inode = Inode::load(txn, old.file)?;
    check_move(txn, &inode, &source, &target, user)?;

    let mut other = (source.id != target.id).then_some(target);
    directory::delete(txn, &mut source, from.name, old.cookie);
    if inode.is_directory() {
        source.links -= 1;
    }
    // A listing under way must meet a name that stays exactly once, and must come to an end even
    // if each name that it meets is renamed. So the new name takes over a cookie where it can.
    let cookie = taken
        .map(|taken| taken.cookie)
        .or(other.is_none().then_some(old.cookie));
    let target = other.as_mut().unwrap_or(&mut source);
    if let Some(taken) = taken {
        if Inode::load(txn, taken.file)?.is_directory() != inode.is_directory() {
            return Err(Error::Exists);
        }
        unlink(txn, target, to.name, taken, user, now)?;
    }
    if inode.is_directory() {
        add_subdirectory(target)?;
    }
    directory::insert(txn, target, to.name, inode.id, cookie);
    quota::note_move(txn, &mut inode, target);
    if inode.links > 1 && !inode.is_directory() {
        parents::add(txn, &mut inode, target.id);
        parents::remove(txn, &mut inode, from.directory);
    } else {
        inode.parent = target.id;
    }
    inode.note_changed(now);
    inode.save(txn);

    let source = save_directory(txn, &mut source, now);
    let target = other.map_or(source, |mut other| save_directory(txn, &mut other, now));
    Ok(Renamed {
        source,
        target,
        moved: inode.id,
        replaced: taken.map(|taken| taken.file),
    })
}

/// Deletes an inode that has no links. Gives its named attributes, which now have none either.
pub(crate) fn destroy(txn: &mut Txn<'_>, inode: &Inode) -> Result<Vec<FileId>> {
    if inode.tree.is_some() {
        quota::account(txn, inode.id, None);
    }
    INODES.delete(txn, &inode.id);
    volume::count_inodes(txn, -1);
    xattr::remove_all(txn, inode);
    let Some(attribute_directory) = inode.attribute_directory else {
        return Ok(Vec::new());
    };
    let mut attribute_directory = Inode::load(txn, attribute_directory)?;
    let attributes = directory::empty(txn, &mut attribute_directory);
    for &attribute in &attributes {
        Inode {
            links: 0,
            ..Inode::load(txn, attribute)?
        }
        .save(txn);
    }
    destroy(txn, &attribute_directory)?;
    Ok(attributes)
}

fn allocate(txn: &mut Txn<'_>, kind: Kind, parent: &Inode, now: Moment) -> Result<Inode> {
    let tree = quota::admit(txn, parent)?;
    let id = FileId(volume::next_id(txn, Counter::File, now.generation));
    volume::count_inodes(txn, 1);
    Ok(Inode {
        tree,
        policy: parent.policy,
        ..Inode::new(id, kind, parent.id, now)
    })
}

fn set_target(inode: &mut Inode, target: Bytes) -> Result<()> {
    if target.is_empty() || target.contains(&0) {
        return Err(Error::Invalid);
    }
    if target.len() > MAX_SYMLINK_BYTES {
        return Err(Error::NameTooLong);
    }
    inode.size = target.len() as u64;
    inode.symlink_target = target;
    (inode.mode, inode.acl) = (mode::PERMISSIONS, None);
    Ok(())
}

fn add_subdirectory(parent: &mut Inode) -> Result<()> {
    parent.links = parent.links.checked_add(1).ok_or(Error::TooManyLinks)?;
    Ok(())
}

fn save_directory(txn: &mut Txn<'_>, directory: &mut Inode, now: Moment) -> DirectoryChange {
    let before = directory.change;
    directory.note_modified(now);
    directory.save(txn);
    DirectoryChange {
        before,
        after: directory.change,
    }
}

fn require_add(txn: &Txn<'_>, parent: &Inode, directory: bool, user: &User) -> Result<()> {
    let right = if directory {
        Rights::APPEND_DATA
    } else {
        Rights::WRITE_DATA
    };
    access::require(txn, parent, user, right)
}

fn require_vacant(
    txn: &Txn<'_>,
    parent: &Inode,
    name: &Name,
    directory: bool,
    user: &User,
) -> Result<()> {
    if directory::search(txn, parent, name, user)?.is_some() {
        return Err(Error::Exists);
    }
    require_add(txn, parent, directory, user)
}

/// A named attribute stays with its file.
fn require_movable(inode: &Inode, target: &Inode) -> Result<()> {
    let attribute = inode.kind() == Kind::NamedAttribute || target.kind() != Kind::Directory;
    if attribute && inode.parent != target.id {
        return Err(Error::CrossDevice);
    }
    Ok(())
}

fn check_move(
    txn: &Txn<'_>,
    inode: &Inode,
    source: &Inode,
    target: &Inode,
    user: &User,
) -> Result<()> {
    access::require_delete(txn, source, inode, user)?;
    require_add(txn, target, inode.is_directory(), user)?;
    if source.id == target.id {
        return Ok(());
    }
    require_movable(inode, target)?;
    quota::require_same(txn, source, target)?;
    if !inode.is_directory() {
        return Ok(());
    }
    // The move rewrites the directory's "..".
    access::require(txn, inode, user, Rights::WRITE_DATA)?;
    let mut above = target.id;
    for _ in 0..MAX_DEPTH {
        match above {
            FileId::ROOT => return Ok(()),
            _ if above == inode.id => return Err(Error::Invalid),
            _ => above = Inode::load(txn, above)?.parent,
        }
    }
    Err(Error::NameTooLong)
}

/// The caller saves `parent`.
fn unlink(
    txn: &mut Txn<'_>,
    parent: &mut Inode,
    name: &Name,
    entry: Entry,
    user: &User,
    now: Moment,
) -> Result<Inode> {
    let mut inode = Inode::load(txn, entry.file)?;
    access::require_delete(txn, parent, &inode, user)?;
    if !inode.is_directory() {
        inode.links -= 1;
        if inode.links > 0 {
            parents::remove(txn, &mut inode, parent.id);
        }
    } else if inode.size == 0 {
        inode.links = 0;
        parent.links -= 1;
    } else {
        return Err(Error::NotEmpty);
    }
    inode.note_changed(now);
    inode.save(txn);
    directory::delete(txn, parent, name, entry.cookie);
    Ok(inode)
}
