//! Looking at a file: ACCESS, GETATTR, VERIFY and NVERIFY.

use weft_proto::{
    nfs4::{Bitmap, Fattr, OpCode, Res, Status, access as bit, attr},
    xdr::Encoder,
};

use super::{
    attributes::{self, Source, VOLATILE},
    compound::Compound,
    owner_names::OwnerNames,
    status::{Answer, Outcome, require},
};
use crate::{fs::Inode, service::Step};

impl Compound {
    pub(super) fn access(&self, step: &Step<'_, '_>, asked: u32) -> Outcome {
        let xattrs = bit::XATTR_READ | bit::XATTR_WRITE | bit::XATTR_LIST;
        let unknown = if self.request.minor_version >= 2 {
            0
        } else {
            xattrs
        };
        let result = step.access(&self.caller, &self.inode(step)?, asked & !unknown);
        Ok(Res::Access(result).into())
    }

    pub(super) fn get_attr(&mut self, step: &Step<'_, '_>, asked: Bitmap) -> Outcome {
        self.file()?;
        let wanted = attributes::readable(asked, self.request.minor_version)?;
        let inode = self.fresh_inode(step, wanted)?;
        let names = self.owner_names(step, [&inode], wanted)?;
        let (source, shown) = (
            self.source(step, &inode, &names),
            self.shown(step, &inode, wanted),
        );
        self.reply
            .push_with(OpCode::GetAttr, |out| source.encode(shown, out));
        Ok(Answer::Written)
    }

    /// VERIFY if the attributes should be the `same`, else NVERIFY.
    pub(super) fn verify(&self, step: &Step<'_, '_>, expected: &Fattr, same: bool) -> Outcome {
        self.file()?;
        let wanted = attributes::readable(expected.mask, self.request.minor_version)?;
        require(!wanted.contains(attr::RDATTR_ERROR), Status::Inval)?;
        require(wanted == expected.mask, Status::AttrNotSupp)?;
        let mut actual = Encoder::new();
        let inode = self.fresh_inode(step, wanted)?;
        self.source(step, &inode, &self.owner_names(step, [&inode], wanted)?)
            .encode_values(wanted, &mut actual);
        match (same, actual.into_bytes() == expected.values) {
            (true, true) => Ok(Res::Verify.into()),
            (true, false) => Err(Status::NotSame.into()),
            (false, true) => Err(Status::Same.into()),
            (false, false) => Ok(Res::NVerify.into()),
        }
    }

    fn fresh_inode(&self, step: &Step<'_, '_>, wanted: Bitmap) -> Outcome<Inode> {
        let mut inode = self.inode(step)?;
        if wanted.intersects(VOLATILE) {
            step.require_space(&self.caller, &inode, &self.fences)?;
            step.freshen(
                &self.caller,
                std::slice::from_mut(&mut inode),
                self.certainty(),
            )?;
        }
        Ok(inode)
    }

    pub(super) fn source<'a, 's, 't>(
        &self,
        step: &'a Step<'s, 't>,
        inode: &'a Inode,
        names: &'a OwnerNames,
    ) -> Source<'a, 's, 't> {
        Source {
            step,
            inode,
            names,
            minor_version: self.request.minor_version,
            error: Status::Ok,
        }
    }

    /// The wanted attributes, less any whose last known values would do the caller harm.
    pub(super) fn shown(&self, step: &Step<'_, '_>, inode: &Inode, wanted: Bitmap) -> Bitmap {
        if step.size_would_mislead(&self.caller, inode) {
            wanted - VOLATILE
        } else {
            wanted
        }
    }
}
