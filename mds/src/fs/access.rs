//! Who may do what to an object, by its mode or its ACL.

use super::{Inode, Kind, mode};
use crate::{
    error::{Error, Result},
    store::Txn,
};

bitflags::bitflags! {
    /// The access mask of RFC 5661, 6.2.1.3. On a directory the first three mean list, add a file
    /// and add a directory.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub(crate) struct Rights: u32 {
        const READ_DATA = 0x1;
        const WRITE_DATA = 0x2;
        const APPEND_DATA = 0x4;
        const READ_NAMED_ATTRIBUTES = 0x8;
        const WRITE_NAMED_ATTRIBUTES = 0x10;
        const EXECUTE = 0x20;
        const DELETE_CHILD = 0x40;
        const READ_ATTRIBUTES = 0x80;
        const WRITE_ATTRIBUTES = 0x100;
        const WRITE_RETENTION = 0x200;
        const WRITE_RETENTION_HOLD = 0x400;
        const DELETE = 0x1_0000;
        const READ_ACL = 0x2_0000;
        const WRITE_ACL = 0x4_0000;
        const WRITE_OWNER = 0x8_0000;
        const SYNCHRONIZE = 0x10_0000;
    }
}

impl Rights {
    /// What everyone has, as under POSIX, whatever an ACL says.
    pub(super) const EVERYONE: Self = Self::READ_ATTRIBUTES
        .union(Self::READ_ACL)
        .union(Self::SYNCHRONIZE);
    /// What the owner also has, so that no ACL can lock it out for good.
    pub(super) const OWNER: Self = Self::WRITE_ATTRIBUTES.union(Self::WRITE_ACL);

    /// Those that change nothing.
    pub(crate) const LOOKING: Self = Self::EVERYONE
        .union(Self::READ_DATA)
        .union(Self::READ_NAMED_ATTRIBUTES)
        .union(Self::EXECUTE);

    /// What the lowest three bits of a mode stand for.
    pub(super) fn from_mode(bits: u32, directory: bool) -> Self {
        let mut rights = Self::empty();
        rights.set(Self::READ_DATA | Self::READ_NAMED_ATTRIBUTES, bits & 4 != 0);
        rights.set(Self::WRITE_DATA | Self::APPEND_DATA, bits & 2 != 0);
        rights.set(Self::WRITE_NAMED_ATTRIBUTES, bits & 2 != 0);
        rights.set(Self::DELETE_CHILD, bits & 2 != 0 && directory);
        rights.set(Self::EXECUTE, bits & 1 != 0);
        rights
    }

    /// RFC 5661, 6.3.2.
    pub(super) fn to_mode(self) -> u32 {
        u32::from(self.contains(Self::READ_DATA)) << 2
            | u32::from(self.contains(Self::WRITE_DATA | Self::APPEND_DATA)) << 1
            | u32::from(self.contains(Self::EXECUTE))
    }
}

/// On whose behalf an operation runs.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct User {
    pub(crate) uid: u32,
    pub(crate) gid: u32,
    pub(crate) groups: Vec<u32>,
}

impl User {
    pub(crate) const ROOT: Self = Self {
        uid: 0,
        gid: 0,
        groups: Vec::new(),
    };
    pub(crate) const NOBODY: Self = Self {
        uid: 65534,
        gid: 65534,
        groups: Vec::new(),
    };

    pub(crate) fn is_root(&self) -> bool {
        self.uid == 0
    }

    pub(crate) fn is_in(&self, gid: u32) -> bool {
        self.gid == gid || self.groups.contains(&gid)
    }

    /// Whether the user is the owner, or may act as if.
    pub(crate) fn owns(&self, inode: &Inode) -> bool {
        self.is_root() || self.uid == inode.uid
    }
}

/// All that a user may do to an object.
pub(crate) fn rights(txn: &Txn<'_>, inode: &Inode, user: &User) -> Rights {
    if !inode.is_attribute() {
        let mut rights = own_rights(inode, user);
        if !takes_attributes_from(inode, user) {
            rights.remove(Rights::WRITE_NAMED_ATTRIBUTES);
        }
        return rights;
    }
    // Named attributes follow the object that they describe.
    let Ok(parent) = Inode::load(txn, inode.parent) else {
        return own_rights(inode, user);
    };
    let above = rights(txn, &parent, user);
    let read = if above.contains(Rights::READ_NAMED_ATTRIBUTES) {
        4
    } else {
        0
    };
    let write = if above.contains(Rights::WRITE_NAMED_ATTRIBUTES) {
        2
    } else {
        0
    };
    let search = u32::from(inode.is_directory() && read | write != 0);
    Rights::from_mode(read | write | search, inode.is_directory())
        | above & (Rights::EVERYONE | Rights::OWNER)
}

/// Linux's rule for `user.*` attributes, which holds for named attributes too. The mode of a link,
/// a device or a sticky directory lets everyone in for other purposes, and so cannot guard them.
fn takes_attributes_from(inode: &Inode, user: &User) -> bool {
    match inode.kind() {
        Kind::Regular | Kind::NamedAttribute | Kind::AttributeDirectory => true,
        Kind::Directory => inode.mode & mode::STICKY == 0 || user.owns(inode),
        _ => false,
    }
}

/// Checks a change of an object's extended attributes.
pub(crate) fn require_xattr_change(txn: &Txn<'_>, inode: &Inode, user: &User) -> Result<()> {
    if !takes_attributes_from(inode, user) {
        return Err(Error::NotOwner);
    }
    require(txn, inode, user, Rights::WRITE_NAMED_ATTRIBUTES)
}

fn own_rights(inode: &Inode, user: &User) -> Rights {
    if user.is_root() {
        let runs = inode.mode & 0o111 != 0 || inode.acl.as_ref().is_some_and(|a| a.lets_execute());
        let withheld = if runs || inode.is_directory() {
            Rights::empty()
        } else {
            Rights::EXECUTE
        };
        return Rights::all() - withheld;
    }
    let is_owner = user.uid == inode.uid;
    let given = match &inode.acl {
        Some(acl) => acl.evaluate(inode, user).allowed,
        None if is_owner => Rights::from_mode(inode.mode >> 6, inode.is_directory()),
        None if user.is_in(inode.gid) => Rights::from_mode(inode.mode >> 3, inode.is_directory()),
        None => Rights::from_mode(inode.mode, inode.is_directory()),
    };
    given
        | Rights::EVERYONE
        | if is_owner {
            Rights::OWNER
        } else {
            Rights::empty()
        }
}

pub(crate) fn require(txn: &Txn<'_>, inode: &Inode, user: &User, wanted: Rights) -> Result<()> {
    if rights(txn, inode, user).contains(wanted) {
        Ok(())
    } else {
        Err(Error::Access)
    }
}

/// A server cannot tell reading a program from running it, so either right lets one read.
pub(crate) fn require_read(txn: &Txn<'_>, inode: &Inode, user: &User) -> Result<()> {
    let readable = rights(txn, inode, user).intersects(Rights::READ_DATA | Rights::EXECUTE);
    if readable { Ok(()) } else { Err(Error::Access) }
}

/// Whether a user may take entries out of a directory, where the entry itself does not decide
/// (RFC 5661, 6.2.1.3.2).
pub(crate) fn may_delete_children(txn: &Txn<'_>, directory: &Inode, user: &User) -> bool {
    let rights = rights(txn, directory, user);
    let refused = |acl: &super::acl::Acl| {
        acl.evaluate(directory, user)
            .denied
            .contains(Rights::DELETE_CHILD)
    };
    rights.contains(Rights::DELETE_CHILD)
        || rights.contains(Rights::WRITE_DATA) && !directory.acl.as_ref().is_some_and(refused)
}

pub(super) fn require_delete(
    txn: &Txn<'_>,
    directory: &Inode,
    target: &Inode,
    user: &User,
) -> Result<()> {
    if rights(txn, target, user).contains(Rights::DELETE) {
        return Ok(());
    }
    if !may_delete_children(txn, directory, user) {
        return Err(Error::Access);
    }
    let sticky = directory.mode & mode::STICKY != 0;
    if sticky && !user.owns(directory) && !user.owns(target) {
        return Err(Error::NotOwner);
    }
    Ok(())
}
