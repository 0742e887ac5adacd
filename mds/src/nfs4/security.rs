//! Entering the current file's export before each operation, and agreeing on security: SECINFO,
//! and which operations say WRONGSEC (RFC 5661, 2.6.3.1).

use bytes::Bytes;
use weft_proto::{
    id::FileId,
    nfs4::{Bitmap, Claim, Op, OpBody, OpCode, Res, SecInfo, Status, attr, secinfo_style},
};

use super::{compound::Compound, status::Outcome};
use crate::{
    error::Error,
    fs::Name,
    service::{Step, Stop},
};

/// The status for an operation that may not say WRONGSEC, which only a directory that leads to an
/// export with other security can make it do (RFC 5661, 2.6.3.1.1.7).
pub(super) fn permitted_status(code: OpCode, status: Status) -> Status {
    use OpCode::*;
    match (code, status) {
        (PutFh | PutRootFh | PutPubFh | RestoreFh | Lookup | LookupP | Open, _) => status,
        (_, Status::WrongSec) => Status::Access,
        _ => status,
    }
}

fn opens_handle(op: &Op) -> bool {
    use Claim::{DelegCurFh, DelegPrevFh, Fh, Previous};
    matches!(op, Op::Open(args) if matches!(args.claim, Previous(_) | Fh | DelegCurFh(_) | DelegPrevFh))
}

/// Linux asks for the lease time with its machine's flavor, whatever the root's export takes. If
/// that fails it never renews its lease while idle, and so can lose its locks.
fn asks_only_lease_time(op: &Op) -> bool {
    *op == Op::GetAttr(Bitmap::of(&[attr::LEASE_TIME]))
}

impl Compound {
    /// Applies the exports to the file that an operation is about to use.
    pub(super) fn enter(&mut self, step: &Step<'_, '_>, op: &Op) -> Outcome<()> {
        use OpCode::*;
        let Some(current) = self.current else {
            return Ok(());
        };
        Ok(match op.code() {
            PutFh | PutRootFh | PutPubFh | SaveFh | RestoreFh => Ok(()),
            Close | DelegReturn | LockU | LayoutReturn => {
                step.require_client_release(&self.caller, current.file)
            }
            Lookup | LookupP | SecInfo | SecInfoNoName => {
                step.approach(&mut self.caller, current.file)
            }
            GetAttr if asks_only_lease_time(op) => step.approach(&mut self.caller, current.file),
            _ => step.enter(&mut self.caller, current.file),
        }?)
    }

    /// Has an operation that sets the current file say WRONGSEC, unless the next one that uses the
    /// file can say it more exactly. Any other refusal is left to that one.
    pub(super) fn require_security(&mut self, step: &Step<'_, '_>, file: FileId) -> Outcome<()> {
        use OpCode::*;
        let Err(Stop::Failed(Error::WrongSecurity)) = step.enter(&mut self.caller, file) else {
            return Ok(());
        };
        let mut ahead = self.request.clone();
        while ahead.peek() == Some(SaveFh) {
            ahead.next();
        }
        match ahead.peek() {
            None | Some(PutFh | PutRootFh | PutPubFh | RestoreFh) => Ok(()),
            Some(Lookup | LookupP | SecInfo | SecInfoNoName) => Ok(()),
            Some(Open) if !matches!(ahead.next(), Some(Ok(op)) if opens_handle(&op)) => Ok(()),
            Some(GetAttr)
                if file == FileId::ROOT
                    && matches!(ahead.next(), Some(Ok(op)) if asks_only_lease_time(&op)) =>
            {
                Ok(())
            }
            Some(_) => Err(Status::WrongSec.into()),
        }
    }

    pub(super) fn sec_info(&mut self, step: &Step<'_, '_>, name: &Bytes) -> Outcome {
        let directory = self.inode(step)?;
        let file = match step.search(&self.caller, &directory, &Name::new(name.clone())?) {
            // Whether the name exists is not for this caller to know.
            Err(Error::WrongSecurity) => directory.id,
            found => found?.ok_or(Status::NoEnt)?,
        };
        Ok(Res::SecInfo(self.flavors(step, file)?).into())
    }

    pub(super) fn sec_info_no_name(&mut self, step: &Step<'_, '_>, style: u32) -> Outcome {
        let inode = self.inode(step)?;
        let file = match style {
            secinfo_style::CURRENT_FH => inode.id,
            secinfo_style::PARENT => step.above(&self.caller, &inode)?,
            _ => return Err(Status::Inval.into()),
        };
        Ok(Res::SecInfoNoName(self.flavors(step, file)?).into())
    }

    /// From NFSv4.1 on, both operations use up the current file handle (RFC 5661, 2.6.3.1.1.8).
    fn flavors(&mut self, step: &Step<'_, '_>, file: FileId) -> Outcome<Vec<SecInfo>> {
        let flavors = step.flavors(&self.caller, file)?;
        self.current = self.current.filter(|_| self.is_v40());
        Ok(flavors.into_iter().map(SecInfo::from).collect())
    }
}
