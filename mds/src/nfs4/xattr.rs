//! Extended attributes (RFC 8276, 8.4).

use bytes::Bytes;
use weft_proto::{
    nfs4::{ChangeInfo, ListXattrsArgs, ListXattrsRes, Res, SetXattrArgs, SetXattrMode, Status},
    xdr,
};

use super::{
    compound::Compound,
    status::{Outcome, require},
};
use crate::{
    fs::{
        access,
        xattr::{self, Expect},
    },
    service::Step,
};

/// The cookie, the number of names, and the eof flag.
const LIST_FRAME_BYTES: usize = 16;

impl Compound {
    pub(super) fn get_xattr(&self, step: &Step<'_, '_>, name: &Bytes) -> Outcome {
        self.caller.require_inside()?;
        Ok(Res::GetXattr(xattr::get(
            step.txn,
            &self.inode(step)?,
            name,
            &self.caller.user,
        )?)
        .into())
    }

    pub(super) fn set_xattr(&self, step: &mut Step<'_, '_>, args: &SetXattrArgs) -> Outcome {
        let expect = match args.mode {
            SetXattrMode::Either => Expect::Anything,
            SetXattrMode::Create => Expect::Absent,
            SetXattrMode::Replace => Expect::Present,
        };
        Ok(Res::SetXattr(self.change_xattr(step, (&args.name, Some(&args.value)), expect)?).into())
    }

    pub(super) fn remove_xattr(&self, step: &mut Step<'_, '_>, name: &Bytes) -> Outcome {
        Ok(Res::RemoveXattr(self.change_xattr(step, (name, None), Expect::Present)?).into())
    }

    fn change_xattr(
        &self,
        step: &mut Step<'_, '_>,
        attribute: (&Bytes, Option<&Bytes>),
        expect: Expect,
    ) -> Outcome<ChangeInfo> {
        self.caller.require_writable()?;
        let mut inode = self.inode(step)?;
        let before = inode.change;
        let user = &self.caller.user;
        access::require_xattr_change(step.txn, &inode, user)?;
        step.require_undelegated(&self.caller, &inode)?;
        xattr::set(step.txn, &mut inode, attribute, expect, user, step.now)?;
        Ok(ChangeInfo {
            atomic: true,
            before,
            after: inode.change,
        })
    }

    /// The cookie counts the names that have been listed.
    pub(super) fn list_xattrs(&self, step: &Step<'_, '_>, args: &ListXattrsArgs) -> Outcome {
        let all = xattr::list(step.txn, &self.inode(step)?);
        self.caller.require_inside()?;
        let rest = all
            .get(usize::try_from(args.cookie).unwrap_or(usize::MAX)..)
            .unwrap_or_default();
        let mut bytes = LIST_FRAME_BYTES;
        let fits = |name: &&Bytes| {
            bytes += 4 + xdr::padded(name.len());
            bytes <= args.max_count as usize
        };
        let names: Vec<Bytes> = rest.iter().take_while(fits).cloned().collect();
        require(
            args.max_count as usize >= LIST_FRAME_BYTES && names.is_empty() == rest.is_empty(),
            Status::TooSmall,
        )?;
        let (cookie, eof) = (args.cookie + names.len() as u64, names.len() == rest.len());
        Ok(Res::ListXattrs(ListXattrsRes { cookie, names, eof }).into())
    }
}
