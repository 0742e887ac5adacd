//! Attribute numbers and the types of their values (RFC 5661, sections 5 and 6).

use bytes::Bytes;

use super::{Bitmap, Fattr, Fh, FileType, Fsid, LayoutBody, SpecData, Status, Time};
use crate::xdr::{Decoder, Encoder, xdr_struct, xdr_union};

macro_rules! attributes {
    ($($number:literal $constant:ident $field:ident: $type:ty,)+) => {
        $(pub const $constant: u32 = $number;)+

        /// Decoded attribute values.
        #[derive(Clone, Debug, Default, PartialEq, Eq)]
        pub struct Attrs {
            $(pub $field: Option<$type>,)+
        }

        impl Attrs {
            /// Fails with `ATTRNOTSUPP` on an attribute that is not listed here, else `BADXDR`.
            pub fn decode(fattr: &Fattr) -> Result<Self, Status> {
                let mut attrs = Self::default();
                let mut input = Decoder::new(fattr.values.clone());
                for number in fattr.mask.iter() {
                    match number {
                        $($number => attrs.$field = Some(input.get()?),)+
                        _ => return Err(Status::AttrNotSupp),
                    }
                }
                input.finish()?;
                Ok(attrs)
            }

            pub fn encode(&self) -> Fattr {
                let (mut mask, mut out) = (Bitmap::EMPTY, Encoder::default());
                $(if let Some(value) = &self.$field {
                    mask.insert($number);
                    out.put(value);
                })+
                Fattr { mask, values: out.into_bytes() }
            }
        }

        const _: () = {
            let numbers = [$($number),+];
            let mut index = 1;
            while index < numbers.len() {
                assert!(numbers[index - 1] < numbers[index], "values are encoded in this order");
                index += 1;
            }
        };
    };
}

attributes! {
    0 SUPPORTED_ATTRS supported_attrs: Bitmap,
    1 TYPE file_type: FileType,
    2 FH_EXPIRE_TYPE fh_expire_type: u32,
    3 CHANGE change: u64,
    4 SIZE size: u64,
    5 LINK_SUPPORT link_support: bool,
    6 SYMLINK_SUPPORT symlink_support: bool,
    7 NAMED_ATTR named_attr: bool,
    8 FSID fsid: Fsid,
    9 UNIQUE_HANDLES unique_handles: bool,
    10 LEASE_TIME lease_time: u32,
    11 RDATTR_ERROR rdattr_error: Status,
    12 ACL acl: Vec<Ace>,
    13 ACLSUPPORT aclsupport: u32,
    14 ARCHIVE archive: bool,
    15 CANSETTIME cansettime: bool,
    16 CASE_INSENSITIVE case_insensitive: bool,
    17 CASE_PRESERVING case_preserving: bool,
    18 CHOWN_RESTRICTED chown_restricted: bool,
    19 FILEHANDLE filehandle: Fh,
    20 FILEID fileid: u64,
    21 FILES_AVAIL files_avail: u64,
    22 FILES_FREE files_free: u64,
    23 FILES_TOTAL files_total: u64,
    24 FS_LOCATIONS fs_locations: FsLocations,
    25 HIDDEN hidden: bool,
    26 HOMOGENEOUS homogeneous: bool,
    27 MAXFILESIZE maxfilesize: u64,
    28 MAXLINK maxlink: u32,
    29 MAXNAME maxname: u32,
    30 MAXREAD maxread: u64,
    31 MAXWRITE maxwrite: u64,
    32 MIMETYPE mimetype: Bytes,
    33 MODE mode: u32,
    34 NO_TRUNC no_trunc: bool,
    35 NUMLINKS numlinks: u32,
    36 OWNER owner: Bytes,
    37 OWNER_GROUP owner_group: Bytes,
    38 QUOTA_AVAIL_HARD quota_avail_hard: u64,
    39 QUOTA_AVAIL_SOFT quota_avail_soft: u64,
    40 QUOTA_USED quota_used: u64,
    41 RAWDEV rawdev: SpecData,
    42 SPACE_AVAIL space_avail: u64,
    43 SPACE_FREE space_free: u64,
    44 SPACE_TOTAL space_total: u64,
    45 SPACE_USED space_used: u64,
    46 SYSTEM system: bool,
    47 TIME_ACCESS time_access: Time,
    48 TIME_ACCESS_SET time_access_set: SetTime,
    49 TIME_BACKUP time_backup: Time,
    50 TIME_CREATE time_create: Time,
    51 TIME_DELTA time_delta: Time,
    52 TIME_METADATA time_metadata: Time,
    53 TIME_MODIFY time_modify: Time,
    54 TIME_MODIFY_SET time_modify_set: SetTime,
    55 MOUNTED_ON_FILEID mounted_on_fileid: u64,
    56 DIR_NOTIF_DELAY dir_notif_delay: Time,
    57 DIRENT_NOTIF_DELAY dirent_notif_delay: Time,
    58 DACL dacl: Acl,
    59 SACL sacl: Acl,
    60 CHANGE_POLICY change_policy: ChangePolicy,
    61 FS_STATUS fs_status: FsStatus,
    62 FS_LAYOUT_TYPES fs_layout_types: Vec<u32>,
    63 LAYOUT_HINT layout_hint: LayoutBody,
    64 LAYOUT_TYPES layout_types: Vec<u32>,
    65 LAYOUT_BLKSIZE layout_blksize: u32,
    66 LAYOUT_ALIGNMENT layout_alignment: u32,
    67 FS_LOCATIONS_INFO fs_locations_info: FsLocationsInfo,
    68 MDSTHRESHOLD mdsthreshold: Vec<Threshold>,
    69 RETENTION_GET retention_get: RetentionGet,
    70 RETENTION_SET retention_set: RetentionSet,
    71 RETENTEVT_GET retentevt_get: RetentionGet,
    72 RETENTEVT_SET retentevt_set: RetentionSet,
    73 RETENTION_HOLD retention_hold: u64,
    74 MODE_SET_MASKED mode_set_masked: ModeMasked,
    75 SUPPATTR_EXCLCREAT suppattr_exclcreat: Bitmap,
    76 FS_CHARSET_CAP fs_charset_cap: u32,
    77 CLONE_BLKSIZE clone_blksize: u32,
    78 SPACE_FREED space_freed: u64,
    79 CHANGE_ATTR_TYPE change_attr_type: u32,
    80 SEC_LABEL sec_label: SecLabel,
    81 MODE_UMASK mode_umask: ModeUmask,
    82 XATTR_SUPPORT xattr_support: bool,
    83 OFFLINE offline: bool,
    84 TIME_DELEG_ACCESS time_deleg_access: Time,
    85 TIME_DELEG_MODIFY time_deleg_modify: Time,
    86 OPEN_ARGUMENTS open_arguments: OpenArguments,
}

/// A value of `fh_expire_type`.
pub const FH_PERSISTENT: u32 = 0;
/// A value of `change_attr_type`.
pub const CHANGE_IS_MONOTONIC: u32 = 0;
/// A flag of `fs_charset_cap`.
pub const CHARSET_CONTAINS_NON_UTF8: u32 = 1;

xdr_union! {
    #[derive(Copy)]
    enum SetTime { Server = 0, Client(Time) = 1 }
}

xdr_struct! {
    /// An access control entry. See [`ace`] for the values.
    #[derive(Default)]
    struct Ace { kind: u32, flags: u32, mask: u32, who: Bytes }
    struct Acl { flags: u32, entries: Vec<Ace> }

    struct ModeMasked { value: u32, mask: u32 }
    /// RFC 8275.
    struct ModeUmask { mode: u32, umask: u32 }
    struct ChangePolicy { major: u64, minor: u64 }
    struct SecLabel { format: u32, policy: u32, data: Bytes }
    struct RetentionGet { duration: u64, begin: Option<Time> }
    struct RetentionSet { enable: bool, duration: Option<u64> }
    struct Threshold { layout_type: u32, hints: Bitmap, values: Bytes }

    struct FsLocations { root: Vec<Bytes>, locations: Vec<FsLocation> }
    struct FsLocation { servers: Vec<Bytes>, root: Vec<Bytes> }
    struct FsLocationsInfo { flags: u32, valid_for: i32, root: Vec<Bytes>, items: Vec<FsItem> }
    struct FsItem { servers: Vec<FsServer>, root: Vec<Bytes> }
    struct FsServer { currency: i32, info: Bytes, server: Bytes }
    struct FsStatus { absent: bool, kind: u32, source: Bytes, current: Bytes, age: i32, version: Time }

    /// What OPEN supports. Each member is a value of the argument, but in `share_access_want` a
    /// flag is its bit number and a delegation wish is its value shifted right by 8 (RFC 9754).
    struct OpenArguments {
        share_access: Bitmap,
        share_deny: Bitmap,
        share_access_want: Bitmap,
        open_claim: Bitmap,
        create_mode: Bitmap,
    }
}

/// Values for the fields of [`Ace`] (RFC 5661, section 6.2.1).
pub mod ace {
    pub const ALLOW: u32 = 0;
    pub const DENY: u32 = 1;
    pub const AUDIT: u32 = 2;
    pub const ALARM: u32 = 3;

    pub const FILE_INHERIT: u32 = 0x1;
    pub const DIRECTORY_INHERIT: u32 = 0x2;
    pub const NO_PROPAGATE_INHERIT: u32 = 0x4;
    pub const INHERIT_ONLY: u32 = 0x8;
    pub const SUCCESSFUL_ACCESS: u32 = 0x10;
    pub const FAILED_ACCESS: u32 = 0x20;
    pub const IDENTIFIER_GROUP: u32 = 0x40;
    pub const INHERITED: u32 = 0x80;

    pub const READ_DATA: u32 = 0x1;
    pub const WRITE_DATA: u32 = 0x2;
    pub const APPEND_DATA: u32 = 0x4;
    pub const READ_NAMED_ATTRS: u32 = 0x8;
    pub const WRITE_NAMED_ATTRS: u32 = 0x10;
    pub const EXECUTE: u32 = 0x20;
    pub const DELETE_CHILD: u32 = 0x40;
    pub const READ_ATTRIBUTES: u32 = 0x80;
    pub const WRITE_ATTRIBUTES: u32 = 0x100;
    pub const WRITE_RETENTION: u32 = 0x200;
    pub const WRITE_RETENTION_HOLD: u32 = 0x400;
    pub const DELETE: u32 = 0x1_0000;
    pub const READ_ACL: u32 = 0x2_0000;
    pub const WRITE_ACL: u32 = 0x4_0000;
    pub const WRITE_OWNER: u32 = 0x8_0000;
    pub const SYNCHRONIZE: u32 = 0x10_0000;
}
