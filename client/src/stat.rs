//! The attributes that the client asks for.

use bytes::Bytes;
use weft_proto::nfs4::{Attrs, Bitmap, Fattr, Fh, FileType, Time, attr};

use crate::{Error, Result};

/// What `stat` would say. An optional attribute that a server lacks is zero or empty.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Stat {
    pub fh: Fh,
    pub kind: FileType,
    pub change: u64,
    pub size: u64,
    pub file_id: u64,
    pub mode: u32,
    pub links: u32,
    pub owner: Bytes,
    pub group: Bytes,
    pub space_used: u64,
    pub accessed: Time,
    pub changed: Time,
    pub modified: Time,
}

/// A name in a directory.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    pub name: Bytes,
    pub stat: Stat,
}

impl Stat {
    pub(crate) const ATTRS: Bitmap = Bitmap::of(&[
        attr::TYPE,
        attr::CHANGE,
        attr::SIZE,
        attr::FILEHANDLE,
        attr::FILEID,
        attr::MODE,
        attr::NUMLINKS,
        attr::OWNER,
        attr::OWNER_GROUP,
        attr::SPACE_USED,
        attr::TIME_ACCESS,
        attr::TIME_METADATA,
        attr::TIME_MODIFY,
    ]);

    pub(crate) fn decode(fattr: &Fattr) -> Result<Self> {
        let attrs = Attrs::decode(fattr)?;
        let (Some(fh), Some(kind), Some(change), Some(size)) =
            (attrs.filehandle, attrs.file_type, attrs.change, attrs.size)
        else {
            return Err(Error::Protocol(
                "a required attribute is missing".to_owned(),
            ));
        };
        Ok(Self {
            fh,
            kind,
            change,
            size,
            file_id: attrs.fileid.unwrap_or_default(),
            mode: attrs.mode.unwrap_or_default(),
            links: attrs.numlinks.unwrap_or_default(),
            owner: attrs.owner.unwrap_or_default(),
            group: attrs.owner_group.unwrap_or_default(),
            space_used: attrs.space_used.unwrap_or_default(),
            accessed: attrs.time_access.unwrap_or_default(),
            changed: attrs.time_metadata.unwrap_or_default(),
            modified: attrs.time_modify.unwrap_or_default(),
        })
    }

    pub fn is_dir(&self) -> bool {
        self.kind == FileType::Directory
    }
}
