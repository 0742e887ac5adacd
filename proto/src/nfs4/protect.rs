//! State protection by a machine credential: SP4_MACH_CRED (RFC 5661, 2.10.8.3 and 18.35.3).
//!
//! Only the Kerberos principal that made a protected client id may make and end its sessions, bind
//! connections to them, and end it. Every protected client gets the same lists of operations, so a
//! server keeps only that it is protected, and by whom.

use super::{Bitmap, OpCode, ProtectArgs, ProtectOps, ProtectRes, Status};
use crate::rpc::{Call, Flavor};

const ENFORCED: Bitmap = Bitmap::of(&[
    OpCode::ExchangeId as u32,
    OpCode::CreateSession as u32,
    OpCode::DestroySession as u32,
    OpCode::BindConnToSession as u32,
    OpCode::DestroyClientId as u32,
]);
/// It is refused whoever sends it, and must be listed if the client asks.
const ENFORCED_IF_ASKED: Bitmap = Bitmap::of(&[OpCode::DelegPurge as u32]);
const ALLOWED: Bitmap = Bitmap::of(&[OpCode::TestStateid as u32, OpCode::FreeStateid as u32]);

impl Call {
    /// The caller's principal, if the call is protected well enough to speak for a machine.
    pub fn machine(&self) -> Option<String> {
        (self.security.flavor >= Flavor::Krb5i).then(|| self.credential.principal())
    }

    /// Fails unless the call may manage a client id that `machine`, if any, protects.
    pub fn require_machine(&self, machine: Option<&str>) -> Result<(), Status> {
        match machine {
            Some(_) if self.machine().as_deref() != machine => Err(Status::WrongCred),
            _ => Ok(()),
        }
    }
}

impl ProtectArgs {
    /// The principal that is to protect a client id which `call` makes, if any.
    pub fn machine(&self, call: &Call) -> Result<Option<String>, Status> {
        match self {
            Self::None => Ok(None),
            Self::MachineCredential(_) => call.machine().ok_or(Status::Inval).map(Some),
            Self::Ssv(_) => Err(Status::EncrAlgUnsupp),
        }
    }

    /// The result for a client id, which keeps the protection that it was confirmed with.
    pub fn result(&self, is_protected: bool) -> ProtectRes {
        let (enforce, allow) = match self {
            _ if !is_protected => return ProtectRes::None,
            Self::MachineCredential(asked) => (asked.must_enforce, asked.must_allow),
            _ => Default::default(),
        };
        ProtectRes::MachineCredential(ProtectOps {
            must_enforce: ENFORCED | (enforce & ENFORCED_IF_ASKED),
            must_allow: allow & ALLOWED,
        })
    }
}
