//! Operations on file handles and names.

use bytes::Bytes;
use weft_proto::{
    id::FileId,
    nfs4::{
        ChangeInfo, CreateArgs, CreateKind, CreateRes, RenameArgs, RenameRes, Res, SpecData, Status,
    },
};

use super::{
    compound::Compound,
    status::{Outcome, require},
};
use crate::{
    fs::{
        Inode, Kind, Name,
        namespace::{self, DirectoryChange, New, Place},
    },
    service::Step,
};

pub(super) fn change_info(change: DirectoryChange) -> ChangeInfo {
    ChangeInfo {
        atomic: true,
        before: change.before,
        after: change.after,
    }
}

impl Compound {
    pub(super) fn put(&mut self, step: &Step<'_, '_>, file: FileId, result: Res) -> Outcome {
        require(crate::fs::INODES.contains(step.txn, &file), Status::Stale)?;
        self.require_security(step, file)?;
        self.set_file(file);
        Ok(result.into())
    }

    pub(super) fn save_fh(&mut self) -> Outcome {
        self.saved = Some(self.current.ok_or(Status::NoFileHandle)?);
        Ok(Res::SaveFh.into())
    }

    pub(super) fn restore_fh(&mut self, step: &Step<'_, '_>) -> Outcome {
        self.require_security(step, self.saved_file()?)?;
        self.current = self.saved;
        Ok(Res::RestoreFh.into())
    }

    /// The current file, for an operation that looks a name up in it.
    fn searched(&self, step: &Step<'_, '_>) -> Outcome<Inode> {
        let directory = self.inode(step)?;
        require(directory.kind() != Kind::Symlink, Status::Symlink)?;
        directory.require_directory()?;
        Ok(directory)
    }

    pub(super) fn lookup(&mut self, step: &Step<'_, '_>, name: &Bytes) -> Outcome {
        let directory = self.searched(step)?;
        self.set_file(step.lookup(&self.caller, &directory, &Name::new(name.clone())?)?);
        Ok(Res::Lookup.into())
    }

    pub(super) fn lookup_parent(&mut self, step: &Step<'_, '_>) -> Outcome {
        self.set_file(step.parent(&self.caller, &self.searched(step)?)?);
        Ok(Res::LookupP.into())
    }

    pub(super) fn open_attr(&mut self, step: &mut Step<'_, '_>, make: bool) -> Outcome {
        let inode = self.inode(step)?;
        self.caller.require_inside()?;
        if make && inode.attribute_directory.is_none() {
            self.caller.require_writable()?;
        }
        self.set_file(namespace::attribute_directory(
            step.txn,
            inode,
            make,
            &self.caller.user,
            step.now,
        )?);
        Ok(Res::OpenAttr.into())
    }

    pub(super) fn create(&mut self, step: &mut Step<'_, '_>, args: &CreateArgs) -> Outcome {
        let directory = self.file()?;
        let special = |kind, SpecData { major, minor }| New::Special { kind, major, minor };
        let new = match &args.kind {
            CreateKind::Directory => New::Directory,
            CreateKind::Symlink(target) => New::Symlink(target.clone()),
            CreateKind::Block(device) => special(Kind::BlockDevice, *device),
            CreateKind::Character(device) => special(Kind::CharacterDevice, *device),
            CreateKind::Socket => special(Kind::Socket, SpecData::default()),
            CreateKind::Fifo => special(Kind::Fifo, SpecData::default()),
            CreateKind::Other(_) => return Err(Status::BadType.into()),
        };
        let place = Place {
            directory,
            name: &Name::new(args.name.clone())?,
        };
        let (inode, change) =
            step.create(&self.caller, place, new, &self.initial(step, &args.attrs)?)?;
        self.set_file(inode.id);
        Ok(Res::Create(CreateRes {
            change: change_info(change),
            attrs_set: args.attrs.mask,
        })
        .into())
    }

    pub(super) fn link(&self, step: &mut Step<'_, '_>, name: &Bytes) -> Outcome {
        let (file, directory) = (self.saved_file()?, self.file()?);
        let place = Place {
            directory,
            name: &Name::new(name.clone())?,
        };
        Ok(Res::Link(change_info(step.link(&self.caller, file, place)?)).into())
    }

    pub(super) fn remove(&self, step: &mut Step<'_, '_>, name: &Bytes) -> Outcome {
        let place = Place {
            directory: self.file()?,
            name: &Name::new(name.clone())?,
        };
        Ok(Res::Remove(change_info(step.remove(&self.caller, place)?)).into())
    }

    pub(super) fn rename(&self, step: &mut Step<'_, '_>, args: &RenameArgs) -> Outcome {
        let (source, target) = (self.saved_file()?, self.file()?);
        let from = Place {
            directory: source,
            name: &Name::new(args.from.clone())?,
        };
        let to = Place {
            directory: target,
            name: &Name::new(args.to.clone())?,
        };
        // RFC 5661, 18.26.3 has EXIST for a target that is not empty, but 15.2 lists NOTEMPTY too,
        // and programs expect that.
        let renamed = step.rename(&self.caller, from, to)?;
        let (source, target) = (change_info(renamed.source), change_info(renamed.target));
        Ok(Res::Rename(RenameRes { source, target }).into())
    }

    pub(super) fn read_link(&self, step: &mut Step<'_, '_>) -> Outcome {
        let inode = self.inode(step)?;
        require(inode.kind() == Kind::Symlink, Status::WrongType)?;
        step.note_read(&inode);
        Ok(Res::ReadLink(inode.symlink_target).into())
    }
}
