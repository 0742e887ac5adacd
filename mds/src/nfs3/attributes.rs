//! Attributes of objects and of the file system.

use weft_proto::{
    id::FileId,
    nfs3::{
        self, AccessArgs, AccessRes, Attrs, Capacity, Fh, FsInfoRes, FsStatRes, IoSizes, NewAttrs,
        PathConfRes, SetAttrArgs, SpecData, Status, Wcc, property,
    },
    nfs4::access,
    xdr::{Decoder, Encoder},
};

use super::{
    call::Call,
    status::{Outcome, require, succeed, success},
};
use crate::{
    error::Result,
    fs::{
        Inode, Kind, MAX_FILE_BYTES, Time,
        attributes::{Changes, NewMode, NewTime},
        directory::MAX_NAME_BYTES,
        mode,
        namespace::MAX_LINKS,
    },
    nfs4::file_type,
    service::{Authority, Certainty, MAX_IO_BYTES, Step},
};

const PAGE_BYTES: u32 = 4096;
const PREFERRED_LISTING_BYTES: u32 = 128 << 10;

/// A time before 1970 or after 2106 becomes the nearest that the protocol has.
fn time(time: Time) -> nfs3::Time {
    nfs3::Time {
        seconds: time.seconds.clamp(0, u32::MAX.into()) as u32,
        nanos: time.nanoseconds,
    }
}

pub(super) fn attrs(step: &Step<'_, '_>, inode: &Inode) -> Attrs {
    let kind = match inode.kind() {
        Kind::AttributeDirectory => Kind::Directory,
        Kind::NamedAttribute => Kind::Regular,
        kind => kind,
    };
    Attrs {
        kind: file_type(kind),
        mode: inode.mode,
        links: inode.links,
        uid: inode.uid,
        gid: inode.gid,
        size: inode.apparent_size(),
        used: inode.used_bytes(),
        device: SpecData {
            major: inode.device_major,
            minor: inode.device_minor,
        },
        fsid: step.service.leader.cluster().0,
        file_id: inode.id.0,
        accessed: time(step.accessed(inode)),
        modified: time(inode.modified),
        changed: time(inode.changed),
    }
}

pub(super) fn changes(new: &NewAttrs) -> Result<Changes> {
    let new_time = |time| match time {
        nfs3::NewTime::Unchanged => Ok(None),
        nfs3::NewTime::Server => Ok(Some(NewTime::Now)),
        nfs3::NewTime::Client(at) => Time::new(at.seconds.into(), at.nanos)
            .map(NewTime::At)
            .map(Some),
    };
    Ok(Changes {
        // Clients send the file's type along in the high bits.
        mode: new.mode.map(|bits| NewMode::whole(bits & mode::ALL)),
        uid: new.uid,
        gid: new.gid,
        size: new.size,
        accessed: new_time(new.accessed)?,
        modified: new_time(new.modified)?,
        ..Changes::default()
    })
}

impl Call {
    /// An object's attributes, unless a data server or a delegation's holder may know of later
    /// writes. A client that gets none sends GETATTR when it needs them.
    pub(super) fn shown(&self, step: &Step<'_, '_>, inode: Inode) -> Option<Attrs> {
        step.require_space(&self.caller, &inode, &[]).ok()?;
        self.shown_but_for_space(step, inode)
    }

    fn shown_but_for_space(&self, step: &Step<'_, '_>, inode: Inode) -> Option<Attrs> {
        let mut inodes = [inode];
        step.freshen(&self.caller, &mut inodes, Certainty::Exact)
            .ok()?;
        Some(attrs(step, &inodes[0]))
    }

    /// Like [`Self::shown`] for each object, once whoever may know more has been asked.
    pub(super) fn learn(
        &self,
        step: &Step<'_, '_>,
        inodes: &mut [Inode],
    ) -> Outcome<Vec<Option<Attrs>>> {
        if step.freshen(&self.caller, inodes, Certainty::Exact).is_ok() {
            return Ok(inodes.iter().map(|it| Some(attrs(step, it))).collect());
        }
        step.freshen(&self.caller, inodes, Certainty::Available)?;
        let shown = |inode: &Inode| self.shown(step, inode.clone());
        Ok(inodes.iter().map(shown).collect())
    }

    pub(super) fn shown_now(&self, step: &Step<'_, '_>, file: FileId) -> Option<Attrs> {
        self.shown(step, step.inode(file).ok()?)
    }

    /// `before` must have been read in this step, so that no other change came between.
    pub(super) fn directory_wcc(&self, step: &Step<'_, '_>, before: &Inode) -> Wcc {
        Wcc {
            before: Some(attrs(step, before).into()),
            after: self.shown_now(step, before.id),
        }
    }

    fn exact(&self, step: &Step<'_, '_>, file: &Fh) -> Outcome<Attrs> {
        let mut inodes = [self.inode(step, file)?];
        step.freshen(&self.caller, &mut inodes, Certainty::Exact)?;
        Ok(attrs(step, &inodes[0]))
    }

    pub(super) fn get_attr(&self, step: &Step<'_, '_>, file: &Fh) -> Outcome {
        succeed(&self.exact(step, file)?)
    }

    pub(super) fn set_attr(&self, step: &mut Step<'_, '_>, args: &SetAttrArgs) -> Outcome {
        if let Some(expected) = args.if_changed_at {
            require(
                self.exact(step, &args.file)?.changed == expected,
                Status::NotSync,
            )?;
        }
        let inode = self.inode(step, &args.file)?;
        let file = inode.id;
        let before = self.shown(step, inode).map(Attrs::into);
        step.set_attributes(&self.caller, file, Authority::User, &changes(&args.attrs)?)?;
        succeed(&Wcc {
            before,
            after: self.shown_but_for_space(step, step.inode(file)?),
        })
    }

    pub(super) fn access(&self, step: &Step<'_, '_>, args: &AccessArgs) -> Outcome {
        let inode = self.inode(step, &args.file)?;
        let asked = args.access & (access::XATTR_READ - 1);
        let access = step.access(&self.caller, &inode, asked).access;
        succeed(&AccessRes {
            attrs: self.shown(step, inode),
            access,
        })
    }

    pub(super) fn fs_stat(&self, step: &Step<'_, '_>, file: &Fh) -> Outcome {
        let inode = self.inode(step, file)?;
        let room = step.space(&inode);
        let [bytes, files] = [room.bytes, room.files].map(|it| Capacity {
            total: it.total,
            free: it.free,
            available: it.available,
        });
        succeed(&FsStatRes {
            attrs: self.shown(step, inode),
            bytes,
            files,
            steady_seconds: 0,
        })
    }

    pub(super) fn fs_info(&self, step: &Step<'_, '_>, file: &Fh) -> Outcome {
        let inode = self.inode(step, file)?;
        let sizes = IoSizes {
            most: MAX_IO_BYTES,
            preferred: MAX_IO_BYTES,
            multiple: PAGE_BYTES,
        };
        // Without the export's security, it shows no more than a mount needs.
        let is_shown = inode.is_directory() || self.caller.require_inside().is_ok();
        succeed(&FsInfoRes {
            attrs: self.shown(step, inode).filter(|_| is_shown),
            read: sizes,
            write: sizes,
            preferred_listing_bytes: PREFERRED_LISTING_BYTES,
            max_file_bytes: MAX_FILE_BYTES,
            time_step: nfs3::Time {
                seconds: 0,
                nanos: 1,
            },
            properties: property::LINK
                | property::SYMLINK
                | property::HOMOGENEOUS
                | property::CAN_SET_TIME,
        })
    }

    pub(super) fn path_conf(&self, step: &Step<'_, '_>, file: &Fh) -> Outcome {
        let inode = self.inode(step, file)?;
        succeed(&PathConfRes {
            attrs: self.shown(step, inode),
            max_links: MAX_LINKS,
            max_name_bytes: MAX_NAME_BYTES as u32,
            no_truncation: true,
            chown_restricted: true,
            case_insensitive: false,
            case_preserving: true,
        })
    }
}

/// The reply to a SETATTR that cut a file, with the space that the file has now. The reply is made
/// together with the change, and the data servers free the space only after that.
pub(super) fn with_space_freed(step: &Step<'_, '_>, reply: &Encoder) -> Option<Encoder> {
    let mut reply = Decoder::new(reply.to_vec().into());
    reply.get().ok().filter(|it: &Status| *it == Status::Ok)?;
    let mut wcc: Wcc = reply.get().ok()?;
    let after = wcc.after.as_mut()?;
    after.used = step.inode(FileId(after.file_id)).ok()?.used_bytes();
    Some(success(&wcc))
}
