//! The attributes that the client asks for.

use bytes::Bytes;
use weft_proto::{
    nfs4::{Bitmap, Fattr, Fh, FileType, Time, attr},
    xdr::{Decoder, Xdr},
};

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
    const REQUIRED: Bitmap = Bitmap::of(&[attr::TYPE, attr::CHANGE, attr::SIZE, attr::FILEHANDLE]);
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
        Self::read(fattr, Self::REQUIRED)
    }

    /// A listing gives little more than the type of an export that the caller cannot enter.
    pub(crate) fn decode_listed(fattr: &Fattr) -> Result<Self> {
        Self::read(fattr, const { Bitmap::of(&[attr::TYPE]) })
    }

    /// Reads values in the order of their numbers, as [`Self::ATTRS`] lists them.
    fn read(fattr: &Fattr, required: Bitmap) -> Result<Self> {
        if !(required - fattr.mask).is_empty() || !(fattr.mask - Self::ATTRS).is_empty() {
            let complaint = "a required attribute is missing, or one was not asked for";
            return Err(Error::Protocol(complaint.to_owned()));
        }
        let (mask, input) = (fattr.mask, &mut Decoder::new(fattr.values.clone()));
        let stat = Self {
            kind: input.get()?,
            change: optional(mask, attr::CHANGE, input)?,
            size: optional(mask, attr::SIZE, input)?,
            fh: optional(mask, attr::FILEHANDLE, input)?,
            file_id: optional(mask, attr::FILEID, input)?,
            mode: optional(mask, attr::MODE, input)?,
            links: optional(mask, attr::NUMLINKS, input)?,
            owner: optional(mask, attr::OWNER, input)?,
            group: optional(mask, attr::OWNER_GROUP, input)?,
            space_used: optional(mask, attr::SPACE_USED, input)?,
            accessed: optional(mask, attr::TIME_ACCESS, input)?,
            changed: optional(mask, attr::TIME_METADATA, input)?,
            modified: optional(mask, attr::TIME_MODIFY, input)?,
        };
        input.finish()?;
        Ok(stat)
    }

    pub fn is_dir(&self) -> bool {
        self.kind == FileType::Directory
    }
}

fn optional<T: Xdr + Default>(mask: Bitmap, number: u32, input: &mut Decoder) -> Result<T> {
    Ok(match mask.contains(number) {
        true => input.get()?,
        false => T::default(),
    })
}
