//! The stored record of one file system object.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use bytes::Bytes;
use weft_proto::id::{FileId, Generation};

use super::{
    Policy, User,
    acl::Acl,
    quota::{self, TreeId},
};
use crate::{
    data::Content,
    error::{Error, Result},
    store::{Table, TableId, Txn},
};

/// The largest file. A component is as long as its file, and ext4 stops just short of 16 TiB.
pub(crate) const MAX_FILE_BYTES: u64 = (1 << 44) - (1 << 30);

pub(crate) const INODES: Table<FileId, Inode> = Table::new(TableId::Inodes);

/// Bits of [`Inode::mode`].
pub(crate) mod mode {
    pub(crate) const SET_UID: u32 = 0o4000;
    pub(crate) const SET_GID: u32 = 0o2000;
    pub(crate) const STICKY: u32 = 0o1000;
    pub(crate) const PERMISSIONS: u32 = 0o777;
    pub(crate) const GROUP_EXECUTE: u32 = 0o010;
    pub(crate) const ALL: u32 = 0o7777;
}

/// A time of day, counted from 1970.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, prost::Message)]
pub(crate) struct Time {
    #[prost(sint64, tag = "1")]
    pub(crate) seconds: i64,
    #[prost(uint32, tag = "2")]
    pub(crate) nanoseconds: u32,
}

impl Time {
    pub(crate) fn new(seconds: i64, nanoseconds: u32) -> Result<Self> {
        if nanoseconds < 1_000_000_000 {
            Ok(Self {
                seconds,
                nanoseconds,
            })
        } else {
            Err(Error::Invalid)
        }
    }

    /// A time that a data server gives.
    pub(crate) fn from_nanoseconds(count: u64) -> Self {
        (UNIX_EPOCH + Duration::from_nanos(count)).into()
    }

    /// One nanosecond later.
    fn next(self) -> Self {
        Self::new(self.seconds, self.nanoseconds + 1).unwrap_or(Self {
            seconds: self.seconds.saturating_add(1),
            nanoseconds: 0,
        })
    }
}

impl From<SystemTime> for Time {
    fn from(time: SystemTime) -> Self {
        let since = time.duration_since(UNIX_EPOCH).unwrap_or_default();
        Self {
            seconds: since.as_secs().cast_signed(),
            nanoseconds: since.subsec_nanos(),
        }
    }
}

/// When a transaction runs.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Moment {
    pub(crate) time: Time,
    pub(crate) generation: Generation,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, prost::Enumeration)]
#[repr(i32)]
pub(crate) enum Kind {
    Regular = 0,
    Directory = 1,
    Symlink = 2,
    BlockDevice = 3,
    CharacterDevice = 4,
    Socket = 5,
    Fifo = 6,
    /// Holds the named attributes of its parent.
    AttributeDirectory = 7,
    NamedAttribute = 8,
}

bitflags::bitflags! {
    /// Marks that Windows keeps on a file. They have no effect here.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub(crate) struct Flags: u32 {
        const ARCHIVE = 1;
        const HIDDEN = 2;
        const SYSTEM = 4;
    }
}

#[derive(Clone, PartialEq, prost::Message)]
pub(crate) struct Inode {
    #[prost(message, required, tag = "1")]
    pub(crate) id: FileId,
    #[prost(enumeration = "Kind", tag = "2")]
    pub(crate) kind: i32,
    #[prost(uint32, tag = "3")]
    pub(crate) mode: u32,
    #[prost(uint32, tag = "4")]
    pub(crate) uid: u32,
    #[prost(uint32, tag = "5")]
    pub(crate) gid: u32,
    /// 0 for a file that only its opens keep alive.
    #[prost(uint32, tag = "6")]
    pub(crate) links: u32,
    /// Bytes, or for a directory the number of its entries.
    #[prost(uint64, tag = "7")]
    pub(crate) size: u64,
    /// Rises with every change to the object.
    #[prost(uint64, tag = "8")]
    pub(crate) change: u64,
    #[prost(message, required, tag = "9")]
    pub(crate) accessed: Time,
    #[prost(message, required, tag = "10")]
    pub(crate) modified: Time,
    #[prost(message, required, tag = "11")]
    pub(crate) changed: Time,
    #[prost(message, required, tag = "12")]
    pub(crate) created: Time,
    /// The directory that holds a directory, or the file that an attribute directory belongs to.
    /// For other objects, a directory where they have a name, or had their last.
    #[prost(message, required, tag = "13")]
    pub(crate) parent: FileId,
    /// Where a file's bytes are. Absent until something needs a data server.
    #[prost(message, optional, tag = "14")]
    pub(crate) content: Option<Content>,
    #[prost(message, optional, tag = "15")]
    pub(crate) policy: Option<Policy>,
    /// The cookie of the newest entry of a directory.
    #[prost(uint64, tag = "16")]
    pub(crate) last_cookie: u64,
    #[prost(bytes = "bytes", tag = "17")]
    pub(crate) symlink_target: Bytes,
    #[prost(uint32, tag = "18")]
    pub(crate) device_major: u32,
    #[prost(uint32, tag = "19")]
    pub(crate) device_minor: u32,
    /// Absent when the mode says it all.
    #[prost(message, optional, tag = "20")]
    pub(crate) acl: Option<Acl>,
    /// The verifier of the exclusive create that made the file.
    #[prost(fixed64, optional, tag = "21")]
    pub(crate) create_verifier: Option<u64>,
    /// The label of the object's quota tree.
    #[prost(message, optional, tag = "22")]
    pub(crate) tree: Option<TreeId>,
    #[prost(message, optional, tag = "23")]
    pub(crate) attribute_directory: Option<FileId>,
    /// What the extended attributes count towards their limit.
    #[prost(uint32, tag = "24")]
    pub(crate) xattr_bytes: u32,
    /// [`Flags`].
    #[prost(uint32, tag = "25")]
    pub(crate) flags: u32,
    #[prost(bytes = "bytes", tag = "26")]
    pub(crate) mime_type: Bytes,
    #[prost(message, optional, tag = "27")]
    pub(crate) backed_up: Option<Time>,
    /// In a quota tree: the length that writes under way may give the file.
    #[prost(uint64, tag = "28")]
    pub(crate) reserved: u64,
    /// With no links: the nearest junction of the exports above its last name.
    #[prost(message, optional, tag = "29")]
    pub(crate) last_junction: Option<FileId>,
    /// Format 2: whether reads move access times in a directory and below it, if it says so itself.
    #[prost(bool, optional, tag = "32")]
    pub(crate) keeps_atime: Option<bool>,
}

impl Inode {
    pub(super) fn new(id: FileId, kind: Kind, parent: FileId, now: Moment) -> Self {
        let mut inode = Self {
            id,
            kind: kind.into(),
            parent,
            ..Self::default()
        };
        inode.links = if inode.is_directory() { 2 } else { 1 };
        inode.accessed = now.time;
        inode.created = now.time;
        inode.note_modified(now);
        inode
    }

    pub(crate) fn load(txn: &Txn<'_>, id: FileId) -> Result<Self> {
        INODES.get(txn, &id).ok_or(Error::Stale)
    }

    /// Loads many, in the order given. Files that were made together have ids close together, and
    /// one scan of those costs less than a look-up of each.
    pub(crate) fn load_all(txn: &Txn<'_>, ids: &[FileId]) -> Result<Vec<Self>> {
        const GAP_MAX: u64 = 4;
        const RUN_MIN: usize = 4;
        let mut inodes = Vec::with_capacity(ids.len());
        for run in ids.chunk_by(|id, next| id < next && next.0 - id.0 <= GAP_MAX) {
            if run.len() >= RUN_MIN {
                INODES.pick(txn, run, &mut inodes);
            } else {
                inodes.extend(run.iter().filter_map(|id| INODES.get(txn, id)));
            }
        }
        (inodes.len() == ids.len())
            .then_some(inodes)
            .ok_or(Error::Stale)
    }

    pub(crate) fn save(&self, txn: &mut Txn<'_>) {
        if self.tree.is_some() {
            quota::account(txn, self.id, Some(self));
        }
        INODES.put(txn, &self.id, self);
    }

    pub(crate) fn is_directory(&self) -> bool {
        matches!(self.kind(), Kind::Directory | Kind::AttributeDirectory)
    }

    /// Whether it is a named attribute, or a directory of them.
    pub(crate) fn is_attribute(&self) -> bool {
        matches!(self.kind(), Kind::AttributeDirectory | Kind::NamedAttribute)
    }

    /// Whether the object has bytes to read and write.
    pub(crate) fn is_file(&self) -> bool {
        matches!(self.kind(), Kind::Regular | Kind::NamedAttribute)
    }

    pub(crate) fn require_directory(&self) -> Result<()> {
        if self.is_directory() {
            Ok(())
        } else {
            Err(Error::NotDirectory)
        }
    }

    pub(crate) fn require_file(&self) -> Result<()> {
        match self.kind() {
            Kind::Regular | Kind::NamedAttribute => Ok(()),
            Kind::Directory | Kind::AttributeDirectory => Err(Error::IsDirectory),
            Kind::Symlink => Err(Error::IsSymlink),
            _ => Err(Error::WrongType),
        }
    }

    /// The size that clients see. A directory's grows by blocks, as programs expect.
    pub(crate) fn apparent_size(&self) -> u64 {
        const BLOCK_BYTES: u64 = 4096;
        const ENTRIES_PER_BLOCK: u64 = 128;
        if self.is_directory() {
            (self.size / ENTRIES_PER_BLOCK + 1) * BLOCK_BYTES
        } else {
            self.size
        }
    }

    pub(crate) fn used_bytes(&self) -> u64 {
        self.content.as_ref().map_or(0, Content::allocated_bytes)
    }

    /// Set-user-id and set-group-id, which a write may have to clear.
    pub(crate) fn privilege_bits(&self) -> u32 {
        self.mode & (mode::SET_UID | mode::SET_GID)
    }

    /// Those that a write or a change of owner by this user clears. As on Linux, set-group-id
    /// without group execute gives no identity, and stays if the user could have set it.
    pub(crate) fn privilege_bits_lost_to(&self, user: &User) -> u32 {
        let is_harmless = self.mode & mode::GROUP_EXECUTE == 0;
        match is_harmless && (user.is_root() || user.is_in(self.gid)) {
            true => self.mode & mode::SET_UID,
            false => self.privilege_bits(),
        }
    }

    /// Has clients drop what they cache of it, and moves no time.
    pub(crate) fn raise_change(&mut self, now: Moment) {
        self.change = now.generation.next(self.change);
    }

    /// Notes a write that a server received a while ago. Writes are heard of in any order, and each
    /// must move both times, so one that is older than the last change moves them by the least step.
    pub(crate) fn note_write(&mut self, received: Time, now: Moment) {
        let received = received.min(now.time);
        // A later time than these is one that a program chose, and a write replaces that.
        let is_older = (received..=self.changed.min(now.time)).contains(&self.modified);
        self.modified = if is_older {
            self.modified.next()
        } else {
            received
        };
        self.changed = received.max(self.changed.next()).min(now.time);
        self.raise_change(now);
    }

    pub(crate) fn note_changed(&mut self, now: Moment) {
        self.raise_change(now);
        self.changed = now.time;
    }

    pub(crate) fn note_modified(&mut self, now: Moment) {
        self.note_changed(now);
        self.modified = now.time;
    }
}
