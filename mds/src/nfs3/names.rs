//! Procedures on names.

use weft_proto::{
    id::FileId,
    nfs3::{
        self, CreateArgs, CreateHow, CreateRes, Fh, LinkArgs, LinkRes, LookupRes, MkdirArgs,
        MknodArgs, NewAttrs, Node, ReadLinkRes, RenameArgs, RenameRes, SpecData, Status,
        SymlinkArgs,
    },
};

use super::{
    attributes::changes,
    call::Call,
    status::{Outcome, require, succeed},
};
use crate::{
    error::Error,
    fs::{
        Inode, Kind, Name, Rights,
        attributes::Changes,
        namespace::{New, Place},
    },
    service::{Authority, IfTaken, Step},
};

/// A name, and its directory as it was before the call.
struct Named {
    directory: Inode,
    name: Name,
}

impl Named {
    fn place(&self) -> Place<'_> {
        Place {
            directory: self.directory.id,
            name: &self.name,
        }
    }
}

/// An empty name is refused like any other that cannot be (RFC 1813, 3.2).
fn name(place: &nfs3::Place) -> Outcome<Name> {
    require(!place.name.is_empty(), Status::Access)?;
    Ok(Name::new(place.name.clone())?)
}

impl Call {
    /// Every directory has "." and "..", and a call that names one fails with `if_dots`.
    fn named(&self, step: &Step<'_, '_>, place: &nfs3::Place, if_dots: Status) -> Outcome<Named> {
        let directory = self.inode(step, &place.directory)?;
        directory.require_directory()?;
        require(!matches!(&place.name[..], b"." | b".."), if_dots)?;
        Ok(Named {
            directory,
            name: name(place)?,
        })
    }

    pub(super) fn lookup(&self, step: &Step<'_, '_>, place: &nfs3::Place) -> Outcome {
        let directory = self.inode(step, &place.directory)?;
        directory.require_directory()?;
        require(
            step.rights(&self.caller, &directory)
                .contains(Rights::EXECUTE),
            Status::Access,
        )?;
        let file = match &place.name[..] {
            b"." => directory.id,
            b".." if directory.id == FileId::ROOT => directory.id,
            b".." => step.parent(&self.caller, &directory)?,
            _ => step.lookup(&self.caller, &directory, &name(place)?)?,
        };
        let attrs = self.learn(step, &mut [step.inode(file)?])?.pop().flatten();
        succeed(&LookupRes {
            file: step.service.handle(file),
            attrs,
            directory: self.shown(step, directory),
        })
    }

    pub(super) fn read_link(&self, step: &mut Step<'_, '_>, file: &Fh) -> Outcome {
        let inode = self.inode(step, file)?;
        require(inode.kind() == Kind::Symlink, Status::Inval)?;
        step.note_read(&inode);
        let target = inode.symlink_target.clone();
        succeed(&ReadLinkRes {
            attrs: self.shown(step, inode),
            target,
        })
    }

    pub(super) fn create(&self, step: &mut Step<'_, '_>, args: &CreateArgs) -> Outcome {
        let named = self.named(step, &args.place, Status::Exist)?;
        let (if_taken, initial) = match &args.how {
            CreateHow::Unchecked(attrs) => (IfTaken::Open, changes(attrs)?),
            CreateHow::Guarded(attrs) => (IfTaken::Fail, changes(attrs)?),
            CreateHow::Exclusive(verifier) => (IfTaken::Verify(*verifier), Changes::default()),
        };
        let mut target =
            step.find_or_create(&self.caller, named.place(), Some((if_taken, &initial)))?;
        require(target.inode.is_file(), Status::Exist)?;
        let file = target.inode.id;
        if target.truncate {
            let empty = Changes {
                size: Some(0),
                ..Changes::default()
            };
            step.set_attributes(&self.caller, file, Authority::User, &empty)?;
            target.inode = step.inode(file)?;
        }
        self.created(step, &named, target.inode)
    }

    pub(super) fn mkdir(&self, step: &mut Step<'_, '_>, args: &MkdirArgs) -> Outcome {
        self.make(step, &args.place, New::Directory, &args.attrs)
    }

    pub(super) fn symlink(&self, step: &mut Step<'_, '_>, args: &SymlinkArgs) -> Outcome {
        self.make(
            step,
            &args.place,
            New::Symlink(args.target.clone()),
            &args.attrs,
        )
    }

    pub(super) fn mknod(&self, step: &mut Step<'_, '_>, args: &MknodArgs) -> Outcome {
        let (kind, attrs, SpecData { major, minor }) = match &args.node {
            Node::Block { attrs, device } => (Kind::BlockDevice, attrs, *device),
            Node::Character { attrs, device } => (Kind::CharacterDevice, attrs, *device),
            Node::Socket(attrs) => (Kind::Socket, attrs, SpecData::default()),
            Node::Fifo(attrs) => (Kind::Fifo, attrs, SpecData::default()),
            Node::Regular | Node::Directory | Node::Symlink => return Err(Status::BadType.into()),
        };
        self.make(
            step,
            &args.place,
            New::Special { kind, major, minor },
            attrs,
        )
    }

    fn make(
        &self,
        step: &mut Step<'_, '_>,
        place: &nfs3::Place,
        new: New,
        attrs: &NewAttrs,
    ) -> Outcome {
        let named = self.named(step, place, Status::Exist)?;
        let initial = Changes {
            size: None,
            ..changes(attrs)?
        };
        let (inode, _) = step.create(&self.caller, named.place(), new, &initial)?;
        self.created(step, &named, inode)
    }

    fn created(&self, step: &Step<'_, '_>, named: &Named, inode: Inode) -> Outcome {
        succeed(&CreateRes {
            file: Some(step.service.handle(inode.id)),
            attrs: self.shown(step, inode),
            directory: self.directory_wcc(step, &named.directory),
        })
    }

    /// RMDIR if the object must be a directory, else REMOVE.
    pub(super) fn remove(
        &self,
        step: &mut Step<'_, '_>,
        place: &nfs3::Place,
        is_directory: bool,
    ) -> Outcome {
        let if_dots = match (is_directory, &place.name[..]) {
            (false, _) => Status::IsDir,
            (true, b"..") => Status::Exist,
            (true, _) => Status::Inval,
        };
        let named = self.named(step, place, if_dots)?;
        let file = step
            .find(&self.caller, named.place())?
            .ok_or(Error::NotFound)?;
        let mismatch = if is_directory {
            Status::NotDir
        } else {
            Status::IsDir
        };
        require(step.inode(file)?.is_directory() == is_directory, mismatch)?;
        step.remove(&self.caller, named.place())?;
        succeed(&self.directory_wcc(step, &named.directory))
    }

    pub(super) fn rename(&self, step: &mut Step<'_, '_>, args: &RenameArgs) -> Outcome {
        let from = self.named(step, &args.from, Status::Inval)?;
        let to = self.named(step, &args.to, Status::Inval)?;
        step.rename(&self.caller, from.place(), to.place())?;
        succeed(&RenameRes {
            from: self.directory_wcc(step, &from.directory),
            to: self.directory_wcc(step, &to.directory),
        })
    }

    pub(super) fn link(&self, step: &mut Step<'_, '_>, args: &LinkArgs) -> Outcome {
        let file = self.file(step, &args.file)?;
        let named = self.named(step, &args.place, Status::Exist)?;
        step.link(&self.caller, file, named.place())?;
        succeed(&LinkRes {
            attrs: self.shown_now(step, file),
            directory: self.directory_wcc(step, &named.directory),
        })
    }
}
