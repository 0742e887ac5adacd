//! The table of attributes (RFC 5661, chapter 5). It alone says which are supported, how each is
//! read and how it is set.

use bytes::Bytes;
use weft_proto::{
    nfs4::{
        self, Attrs, Bitmap, Fattr, FileType, Fsid, LAYOUT_FILES, SpecData, Status,
        attr::{self, ChangePolicy, FsLocations, FsStatus, OpenArguments},
    },
    xdr::Encoder,
};

use super::{
    owner_names::OwnerNames,
    set_attributes::{self as set, Wanted},
};
use crate::{
    accounts::Id,
    fs::{
        Flags, Inode, Kind, MAX_FILE_BYTES, Policy, Time,
        acl::{Acl, Inherit, Who},
        directory::MAX_NAME_BYTES,
        namespace::MAX_LINKS,
    },
    service::{MAX_IO_BYTES, Room, Step},
};

/// The attributes that writes move, and so that others may know better than the inode.
pub(super) const VOLATILE: Bitmap = Bitmap::of(&[
    attr::CHANGE,
    attr::SIZE,
    attr::SPACE_USED,
    attr::TIME_METADATA,
    attr::TIME_MODIFY,
]);

/// These are not offered: Linux drops the times that it holds at a LAYOUTCOMMIT, and a client's
/// clock would replace the leader's. They are taken from one that release 0.1.0 left holding them.
pub(super) const DELEGATED: Bitmap =
    Bitmap::of(&[attr::TIME_DELEG_ACCESS, attr::TIME_DELEG_MODIFY]);

/// The highest attribute number of each minor version.
const LAST_NUMBERS: [u32; 3] = [
    attr::MOUNTED_ON_FILEID,
    attr::FS_CHARSET_CAP,
    attr::OPEN_ARGUMENTS,
];

/// `aclsupport`: ALLOW and DENY entries.
const ACL_SUPPORT: u32 = 0b11;

/// `STATUS4_WRITABLE`.
const FS_WRITABLE: u32 = 4;

const PAGE_BYTES: u32 = 4096;

/// Where attribute values come from.
pub(super) struct Source<'a, 's, 't> {
    pub(super) step: &'a Step<'s, 't>,
    pub(super) inode: &'a Inode,
    pub(super) names: &'a OwnerNames,
    pub(super) minor_version: u32,
    pub(super) error: Status,
}

type Getter = fn(&Source<'_, '_, '_>, &mut Encoder);
type Setter = fn(&Attrs, &mut Wanted) -> Result<(), Status>;

#[derive(Clone, Copy)]
struct Attribute {
    get: Option<Getter>,
    set: Option<Setter>,
}

/// A row is `NAME: get(|source| value), set(setter);`, less the part that it does not have. In place
/// of `get`, `put(getter)` writes a value that would otherwise take an allocation for each file.
macro_rules! table {
    ($($name:ident: $(get(|$source:pat_param| $value:expr))? $(put($getter:expr))? $(,)? $(set($setter:expr))?;)+) => {{
        let mut table = [Attribute { get: None, set: None }; attr::OPEN_ARGUMENTS as usize + 1];
        $(
            $(table[attr::$name as usize].get = Some(|$source, out| { out.put(&$value); });)?
            $(table[attr::$name as usize].get = Some($getter);)?
            $(table[attr::$name as usize].set = Some($setter);)?
        )+
        table
    }};
}

static TABLE: &[Attribute] = &table! {
    SUPPORTED_ATTRS: get(|s| supported(s.minor_version));
    TYPE: get(|s| file_type(s.inode.kind()));
    FH_EXPIRE_TYPE: get(|_| attr::FH_PERSISTENT);
    CHANGE: get(|s| s.inode.change);
    SIZE: get(|s| s.inode.apparent_size()), set(set::size);
    LINK_SUPPORT: get(|_| true);
    SYMLINK_SUPPORT: get(|_| true);
    NAMED_ATTR: get(|s| s.has_named_attributes());
    FSID: get(|s| Fsid { major: s.step.service.leader.cluster().0, minor: 0 });
    UNIQUE_HANDLES: get(|_| true);
    LEASE_TIME: get(|s| s.step.service.settings.lease.as_secs().clamp(1, u32::MAX.into()) as u32);
    RDATTR_ERROR: get(|s| s.error);
    ACL: get(|s| s.acl(Inherit::INHERITED).entries), set(set::acl);
    ACLSUPPORT: get(|_| ACL_SUPPORT);
    ARCHIVE: get(|s| s.has(Flags::ARCHIVE)), set(|a, w| set::flag(a.archive, Flags::ARCHIVE, w));
    CANSETTIME: get(|_| true);
    CASE_INSENSITIVE: get(|_| false);
    CASE_PRESERVING: get(|_| true);
    CHOWN_RESTRICTED: get(|_| true);
    FILEHANDLE: put(|s, out| out.opaque(&s.step.service.signed_handle(s.inode.id)));
    FILEID: get(|s| s.inode.id.0);
    FILES_AVAIL: get(|s| s.room().files.available);
    FILES_FREE: get(|s| s.room().files.free);
    FILES_TOTAL: get(|s| s.room().files.total);
    FS_LOCATIONS: get(|_| FsLocations { root: Vec::new(), locations: Vec::new() });
    HIDDEN: get(|s| s.has(Flags::HIDDEN)), set(|a, w| set::flag(a.hidden, Flags::HIDDEN, w));
    HOMOGENEOUS: get(|_| true);
    MAXFILESIZE: get(|_| MAX_FILE_BYTES);
    MAXLINK: get(|_| MAX_LINKS);
    MAXNAME: get(|_| MAX_NAME_BYTES as u32);
    MAXREAD: get(|_| u64::from(MAX_IO_BYTES));
    MAXWRITE: get(|_| u64::from(MAX_IO_BYTES));
    MIMETYPE: get(|s| s.inode.mime_type), set(set::mime_type);
    MODE: get(|s| s.inode.mode), set(set::mode);
    NO_TRUNC: get(|_| true);
    NUMLINKS: get(|s| s.inode.links);
    OWNER: put(|s, out| s.put_name(Id::User(s.inode.uid), out)), set(set::owner);
    OWNER_GROUP: put(|s, out| s.put_name(Id::Group(s.inode.gid), out)), set(set::group);
    QUOTA_AVAIL_HARD: get(|s| s.room().bytes.available);
    QUOTA_AVAIL_SOFT: get(|s| s.room().bytes.available);
    QUOTA_USED: get(|s| s.room().quota_used);
    RAWDEV: get(|s| SpecData { major: s.inode.device_major, minor: s.inode.device_minor });
    SPACE_AVAIL: get(|s| s.room().bytes.available);
    SPACE_FREE: get(|s| s.room().bytes.free);
    SPACE_TOTAL: get(|s| s.room().bytes.total);
    SPACE_USED: get(|s| s.inode.used_bytes());
    SYSTEM: get(|s| s.has(Flags::SYSTEM)), set(|a, w| set::flag(a.system, Flags::SYSTEM, w));
    TIME_ACCESS: get(|s| time(s.step.accessed(s.inode)));
    TIME_ACCESS_SET: set(set::accessed);
    TIME_BACKUP: get(|s| time(s.inode.backed_up.unwrap_or_default())), set(set::backed_up);
    TIME_CREATE: get(|s| time(s.inode.created)), set(set::created);
    TIME_DELTA: get(|_| nfs4::Time { seconds: 0, nanos: 1 });
    TIME_METADATA: get(|s| time(s.inode.changed));
    TIME_MODIFY: get(|s| time(s.inode.modified));
    TIME_MODIFY_SET: set(set::modified);
    MOUNTED_ON_FILEID: get(|s| s.inode.id.0);
    DACL: get(|s| s.acl(Inherit::empty())), set(set::dacl);
    SACL: get(|_| attr::Acl { flags: 0, entries: Vec::new() }), set(set::sacl);
    CHANGE_POLICY: get(|s| ChangePolicy { major: s.step.now.generation.0, minor: 0 });
    FS_STATUS: get(|s| s.status());
    FS_LAYOUT_TYPES: get(|_| vec![LAYOUT_FILES]);
    LAYOUT_HINT: set(set::layout_hint);
    LAYOUT_TYPES: get(|s| Vec::from_iter(s.inode.is_file().then_some(LAYOUT_FILES)));
    LAYOUT_BLKSIZE: get(|_| Policy::DEFAULT_STRIPE_UNIT);
    LAYOUT_ALIGNMENT: get(|_| PAGE_BYTES);
    // No I/O is better off through the metadata server, which would only pass it on.
    MDSTHRESHOLD: get(|_| Vec::<attr::Threshold>::new());
    MODE_SET_MASKED: set(set::mode_masked);
    SUPPATTR_EXCLCREAT: get(|s| settable(s.minor_version));
    FS_CHARSET_CAP: get(|_| attr::CHARSET_CONTAINS_NON_UTF8);
    SPACE_FREED: get(|s| s.inode.used_bytes());
    CHANGE_ATTR_TYPE: get(|_| attr::CHANGE_IS_MONOTONIC);
    MODE_UMASK: set(set::mode_umask);
    XATTR_SUPPORT: get(|_| true);
    OFFLINE: get(|_| false);
    TIME_DELEG_ACCESS: set(set::delegated_times);
    TIME_DELEG_MODIFY: set(set::delegated_times);
    OPEN_ARGUMENTS: get(|_| OPEN_ARGUMENTS);
};

/// The values of RFC 9754, 3.1. Of the claims, only those that need a grace period are missing.
const OPEN_ARGUMENTS: OpenArguments = OpenArguments {
    share_access: Bitmap::of(&[1, 2, 3]),
    share_deny: Bitmap::of(&[0, 1, 2, 3]),
    share_access_want: Bitmap::of(&[3, 4, 5, 21]),
    open_claim: Bitmap::of(&[0, 1, 2, 4, 5]),
    create_mode: Bitmap::of(&[0, 1, 3]),
};

/// The attributes that can be read, and those that can be set.
static MASKS: (Bitmap, Bitmap) = {
    let (mut get, mut set, mut number) = (Bitmap::EMPTY, Bitmap::EMPTY, 0);
    while number < TABLE.len() {
        if TABLE[number].get.is_some() {
            get = get.with(number as u32);
        }
        if TABLE[number].set.is_some() {
            set = set.with(number as u32);
        }
        number += 1;
    }
    (get, set)
};

pub(super) fn supported(minor_version: u32) -> Bitmap {
    let last = LAST_NUMBERS[(minor_version as usize).min(LAST_NUMBERS.len() - 1)];
    ((MASKS.0 | MASKS.1) - DELEGATED) & Bitmap((2 << last) - 1)
}

fn settable(minor_version: u32) -> Bitmap {
    supported(minor_version) & MASKS.1
}

/// The supported part of what a client asks to read. An attribute that can only be set is an error.
pub(super) fn readable(asked: Bitmap, minor_version: u32) -> Result<Bitmap, Status> {
    let wanted = asked & supported(minor_version);
    if (wanted - MASKS.0).is_empty() {
        Ok(wanted)
    } else {
        Err(Status::Inval)
    }
}

/// The values that a client asks to set.
pub(super) fn given(fattr: &Fattr, minor_version: u32) -> Result<Attrs, Status> {
    let returned = if minor_version >= 2 {
        DELEGATED
    } else {
        Bitmap::EMPTY
    };
    if !(fattr.mask - supported(minor_version) - returned).is_empty() {
        return Err(Status::AttrNotSupp);
    }
    if !(fattr.mask - MASKS.1).is_empty() {
        return Err(Status::Inval);
    }
    Attrs::decode(fattr)
}

/// What the values that [`given`] gave for a mask come to.
pub(super) fn wanted(mask: Bitmap, attrs: &Attrs) -> Result<Wanted, Status> {
    let mut wanted = Wanted::default();
    for set in mask.iter().filter_map(|number| TABLE[number as usize].set) {
        set(attrs, &mut wanted)?;
    }
    Ok(wanted)
}

impl Source<'_, '_, '_> {
    /// Writes an `fattr4` of attributes that [`readable`] gave.
    pub(super) fn encode(&self, mask: Bitmap, out: &mut Encoder) {
        out.put(&mask).nested(|out| self.encode_values(mask, out));
    }

    pub(super) fn encode_values(&self, mask: Bitmap, out: &mut Encoder) {
        mask.iter()
            .filter_map(|number| TABLE[number as usize].get)
            .for_each(|get| get(self, out));
    }

    fn put_name(&self, id: Id, out: &mut Encoder) {
        self.names.show(id, |name| out.opaque(name));
    }

    fn room(&self) -> Room {
        self.step.space(self.inode)
    }

    fn has(&self, flag: Flags) -> bool {
        self.inode.flags & flag.bits() != 0
    }

    fn has_named_attributes(&self) -> bool {
        let directory = self
            .inode
            .attribute_directory
            .and_then(|id| self.step.inode(id).ok());
        directory.is_some_and(|directory| directory.size > 0)
    }

    fn acl(&self, hidden: Inherit) -> attr::Acl {
        let inode = self.inode;
        let acl = inode
            .acl
            .clone()
            .unwrap_or_else(|| Acl::from_mode(inode.mode, inode.is_directory()));
        let entries = acl.shown().map(|ace| attr::Ace {
            kind: if ace.deny {
                attr::ace::DENY
            } else {
                attr::ace::ALLOW
            },
            flags: ace.flags & !hidden.bits()
                | if ace.who() == Who::Group {
                    attr::ace::IDENTIFIER_GROUP
                } else {
                    0
                },
            mask: ace.mask,
            who: match set::SPECIAL_NAMES.iter().find(|(who, _)| *who == ace.who()) {
                Some((_, name)) => Bytes::from_static(name),
                None if ace.who() == Who::Group => {
                    self.names.show(Id::Group(ace.id), Bytes::copy_from_slice)
                }
                None => self.names.show(Id::User(ace.id), Bytes::copy_from_slice),
            },
        });
        attr::Acl {
            flags: acl.flags,
            entries: entries.collect(),
        }
    }

    fn status(&self) -> FsStatus {
        let (source, current, version) = (Bytes::new(), Bytes::new(), time(self.step.now.time));
        FsStatus {
            absent: false,
            kind: FS_WRITABLE,
            source,
            current,
            age: 0,
            version,
        }
    }
}

pub(crate) fn file_type(kind: Kind) -> FileType {
    match kind {
        Kind::Regular => FileType::Regular,
        Kind::Directory => FileType::Directory,
        Kind::Symlink => FileType::Symlink,
        Kind::BlockDevice => FileType::Block,
        Kind::CharacterDevice => FileType::Character,
        Kind::Socket => FileType::Socket,
        Kind::Fifo => FileType::Fifo,
        Kind::AttributeDirectory => FileType::AttrDirectory,
        Kind::NamedAttribute => FileType::NamedAttr,
    }
}

fn time(time: Time) -> nfs4::Time {
    nfs4::Time {
        seconds: time.seconds,
        nanos: time.nanoseconds,
    }
}
