//! Changing an object's attributes, by the rules of POSIX and of its ACL.

use bytes::Bytes;
use weft_proto::format::Format;

use super::{Flags, Inode, Moment, Policy, Rights, Time, User, access, acl::Acl, mode};
use crate::{
    error::{Error, Result},
    store::Txn,
};

pub(crate) const MAX_MIME_TYPE_BYTES: usize = 255;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum NewTime {
    Now,
    At(Time),
}

/// New values for some of the mode's bits.
#[derive(Clone, Copy, Debug)]
pub(crate) struct NewMode {
    pub(crate) bits: u32,
    pub(crate) mask: u32,
}

impl NewMode {
    pub(crate) fn whole(bits: u32) -> Self {
        Self {
            bits,
            mask: mode::ALL,
        }
    }
}

/// What a client asks to set, on an object that exists or on a new one.
#[derive(Clone, Debug, Default)]
pub(crate) struct Changes {
    pub(crate) mode: Option<NewMode>,
    /// For a new object: bits to take from the mode, unless an inherited ACL gives them.
    pub(crate) umask: Option<u32>,
    pub(crate) acl: Option<Acl>,
    pub(crate) uid: Option<u32>,
    pub(crate) gid: Option<u32>,
    /// [`apply`] leaves the size to its caller, since data servers must hear of it.
    pub(crate) size: Option<u64>,
    pub(crate) accessed: Option<NewTime>,
    pub(crate) modified: Option<NewTime>,
    pub(crate) created: Option<Time>,
    pub(crate) backed_up: Option<Time>,
    pub(crate) flags_on: Flags,
    pub(crate) flags_off: Flags,
    pub(crate) mime_type: Option<Bytes>,
    /// For a new file: how the client would like it striped.
    pub(crate) striping: Option<Policy>,
}

impl Changes {
    fn sets_descriptive(&self) -> bool {
        self.created.is_some()
            || self.backed_up.is_some()
            || self.mime_type.is_some()
            || !(self.flags_on | self.flags_off).is_empty()
    }

    pub(crate) fn is_empty(&self) -> bool {
        let access = self.mode.is_none() && self.acl.is_none();
        let owners = self.uid.is_none() && self.gid.is_none();
        let times = self.accessed.is_none() && self.modified.is_none();
        access && owners && times && self.size.is_none() && !self.sets_descriptive()
    }
}

/// Checks that the user may make the changes, and makes them in `inode`. The caller saves it.
pub(crate) fn apply(
    txn: &Txn<'_>,
    inode: &mut Inode,
    changes: &Changes,
    user: &User,
    now: Moment,
) -> Result<()> {
    let rights = access::rights(txn, inode, user);
    set_owners(inode, changes, user, rights)?;
    let entries = |acl: &Option<Acl>| acl.as_ref().map_or(0, |acl| acl.entries.len());
    let grows = entries(&changes.acl) > entries(&inode.acl);
    set_permissions(inode, changes, user, rights)?;
    fit_format(txn, inode);
    if grows {
        super::namespace::require_room(txn)?;
    }
    set_descriptive(inode, changes, rights, now)?;
    inode.note_changed(now);
    Ok(())
}

/// Gives a new object its owners, its permissions and whatever else its creator asks for.
pub(super) fn initialise(
    txn: &Txn<'_>,
    inode: &mut Inode,
    parent: &Inode,
    changes: &Changes,
    user: &User,
    now: Moment,
) -> Result<()> {
    let directory = inode.is_directory();
    let inherits_group = parent.mode & mode::SET_GID != 0;
    inode.uid = user.uid;
    inode.gid = if inherits_group { parent.gid } else { user.gid };
    set_owners(inode, changes, user, Rights::empty())?;

    let inherited = parent.acl.as_ref().and_then(|acl| acl.inherited(directory));
    let inherited_mode = inherited.as_ref().map(Acl::mode);
    if let Some(asked) = changes.mode.map(|new| new.bits & new.mask) {
        // RFC 8275: the umask does not take away what the directory's ACL passes down.
        inode.mode = asked & !(changes.umask.unwrap_or(0) & !inherited_mode.unwrap_or(0));
        inode.mode &= !mode::PERMISSIONS | inherited.as_ref().map_or(mode::ALL, Acl::mode_limit);
        inode.acl = inherited.map(|acl| acl.with_mode(inode.mode, asked, directory));
    } else {
        inode.mode = inherited_mode.unwrap_or(if directory { 0o700 } else { 0o600 });
        inode.acl = inherited;
    }
    if let Some(acl) = &changes.acl {
        set_acl(inode, acl)?;
    }
    fit_format(txn, inode);
    if directory && inherits_group {
        inode.mode |= mode::SET_GID;
    } else if directory || inode.mode & mode::GROUP_EXECUTE != 0 {
        drop_foreign_set_gid(inode, user);
    }
    set_descriptive(inode, changes, Rights::all(), now)
}

fn fit_format(txn: &Txn<'_>, inode: &mut Inode) {
    if let Some(acl) = &mut inode.acl
        && crate::replica::format(txn) < Format::CHECKED
    {
        acl.forget_withheld();
    }
}

fn set_owners(inode: &mut Inode, changes: &Changes, user: &User, rights: Rights) -> Result<()> {
    if changes.uid.is_none() && changes.gid.is_none() {
        return Ok(());
    }
    let may_take = rights.contains(Rights::WRITE_OWNER);
    let uid_allowed = |uid| uid == user.uid && (may_take || uid == inode.uid);
    let gid_allowed = |gid| (may_take || user.owns(inode)) && (gid == inode.gid || user.is_in(gid));
    let allowed = changes.uid.is_none_or(uid_allowed) && changes.gid.is_none_or(gid_allowed);
    if !allowed && !user.is_root() {
        return Err(Error::NotOwner);
    }
    if !inode.is_directory() {
        inode.mode &= !inode.privilege_bits_lost_to(user);
    }
    inode.uid = changes.uid.unwrap_or(inode.uid);
    inode.gid = changes.gid.unwrap_or(inode.gid);
    Ok(())
}

/// The mode first and then the ACL (RFC 5661, 6.4.1.3).
fn set_permissions(
    inode: &mut Inode,
    changes: &Changes,
    user: &User,
    rights: Rights,
) -> Result<()> {
    if (changes.mode.is_some() || changes.acl.is_some()) && !rights.contains(Rights::WRITE_ACL) {
        return Err(Error::NotOwner);
    }
    if let Some(NewMode { bits, mask }) = changes.mode {
        let mode = inode.mode & !mask | bits & mask;
        // An ACL can let others change permissions, but never let them run as the owner.
        if mode & !inode.mode & mode::SET_UID != 0 && !user.owns(inode) {
            return Err(Error::NotOwner);
        }
        inode.mode = mode;
        drop_foreign_set_gid(inode, user);
        if mask & mode::PERMISSIONS != 0 {
            let directory = inode.is_directory();
            inode.acl = inode
                .acl
                .take()
                .map(|acl| acl.with_mode(mode, mode, directory));
        }
    }
    if let Some(acl) = &changes.acl {
        set_acl(inode, acl)?;
        if !inode.is_directory() {
            drop_foreign_set_gid(inode, user);
        }
    }
    Ok(())
}

fn set_acl(inode: &mut Inode, acl: &Acl) -> Result<()> {
    acl.check(inode.is_directory())?;
    inode.mode = inode.mode & !mode::PERMISSIONS | acl.mode();
    inode.acl = Some(acl.clone());
    Ok(())
}

fn drop_foreign_set_gid(inode: &mut Inode, user: &User) {
    if !user.is_root() && !user.is_in(inode.gid) {
        inode.mode &= !mode::SET_GID;
    }
}

fn set_descriptive(
    inode: &mut Inode,
    changes: &Changes,
    rights: Rights,
    now: Moment,
) -> Result<()> {
    let times = [changes.accessed, changes.modified];
    if !rights.contains(Rights::WRITE_ATTRIBUTES) {
        let chosen = times
            .iter()
            .any(|time| matches!(time, Some(NewTime::At(_))));
        if chosen || changes.sets_descriptive() {
            return Err(Error::NotOwner);
        }
        // Whoever may truncate has been checked for that, and sets the time along with it.
        let writes = rights.contains(Rights::WRITE_DATA) || changes.size.is_some();
        if times.iter().any(Option::is_some) && !writes {
            return Err(Error::Access);
        }
    }
    for (new, field) in times
        .into_iter()
        .zip([&mut inode.accessed, &mut inode.modified])
    {
        match new {
            Some(NewTime::Now) => *field = now.time,
            Some(NewTime::At(time)) => *field = time,
            None => {}
        }
    }
    if let Some(mime_type) = &changes.mime_type {
        if mime_type.len() > MAX_MIME_TYPE_BYTES {
            return Err(Error::Invalid);
        }
        inode.mime_type = mime_type.clone();
    }
    inode.created = changes.created.unwrap_or(inode.created);
    inode.backed_up = changes.backed_up.or(inode.backed_up);
    inode.flags = inode.flags & !changes.flags_off.bits() | changes.flags_on.bits();
    Ok(())
}
