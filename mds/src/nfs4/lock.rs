//! Byte-range locks (RFC 5661, 18.10 to 18.12), and testing and freeing stateids.

use weft_proto::nfs4::{
    Failure, LockArgs, LockDenied, LockTArgs, LockType, LockUArgs, Locker, Res, StateOwner,
    Stateid, Status,
};

use super::{
    compound::Compound,
    status::{Answer, Halt, Outcome, require, status_of},
};
use crate::{
    error::Error,
    service::{self, Step},
    state::{
        ClientId, REVOKED, Share, State,
        lock::{Conflict, Range},
    },
};

/// A client's id is all that it takes to act as that client, so no other is told it.
fn denied(
    Conflict {
        client,
        owner,
        range,
    }: Conflict,
    asker: ClientId,
) -> Failure {
    let kind = if range.exclusive {
        LockType::Write
    } else {
        LockType::Read
    };
    let owner = StateOwner {
        client: if client == asker { client.0 } else { 0 },
        owner,
    };
    LockDenied {
        offset: range.first,
        length: range.length(),
        kind,
        owner,
    }
    .into()
}

impl Compound {
    pub(super) fn lock(&mut self, step: &mut Step<'_, '_>, args: &LockArgs) -> Outcome {
        let inode = self.inode(step)?;
        inode.require_file()?;
        let range = Range::new(args.offset, args.length, args.kind.is_write())?;
        let (state, open, owner) = match &args.locker {
            Locker::New {
                open_stateid,
                owner,
                ..
            } => {
                let state = self.state(step, open_stateid)?;
                require(state.as_open().is_some(), Status::BadStateid)?;
                let open = Some(state.id);
                (state, open, owner.owner.clone())
            }
            Locker::Existing { lock_stateid, .. } => {
                let state = self.state(step, lock_stateid)?;
                let locks = state.as_locks().ok_or(Status::BadStateid)?;
                let (open, owner) = (locks.open, locks.owner.clone());
                (state, open, owner)
            }
        };
        require(!args.reclaim, Status::NoGrace)?;
        let needed = if range.exclusive {
            Share::WRITE
        } else {
            Share::READ
        };
        require(state.access(step.txn)?.contains(needed), Status::OpenMode)?;
        if range.exclusive {
            self.caller.require_writable()?;
        }
        step.require_user_of(&state, &self.caller, &inode, needed)?;
        match step.lock(
            &self.caller,
            (state.file, open),
            (state.client, &owner),
            range,
            args.kind.waits() && !self.is_v40(),
        )? {
            Ok(locked) => Ok(Res::Lock(self.set_state(Some(locked))?).into()),
            Err(conflict) => Ok(Answer::Refused(denied(conflict, self.client()?))),
        }
    }

    pub(super) fn lock_test(&self, step: &mut Step<'_, '_>, args: &LockTArgs) -> Outcome {
        let inode = self.inode(step)?;
        inode.require_file()?;
        let range = Range::new(args.offset, args.length, args.kind.is_write())?;
        step.require_lock_tester(&self.caller, &inode)?;
        match step.test_lock(
            &self.caller,
            inode.id,
            (self.client()?, &args.owner.owner),
            &range,
        )? {
            Some(conflict) => Err(Halt::Failed(denied(conflict, self.client()?))),
            None => Ok(Res::LockT.into()),
        }
    }

    pub(super) fn unlock(&mut self, step: &mut Step<'_, '_>, args: &LockUArgs) -> Outcome {
        self.inode(step)?.require_file()?;
        let range = Range::new(args.offset, args.length, false)?;
        let state = self.state(step, &args.stateid)?;
        let unlocked = step.unlock(state, &range)?;
        Ok(Res::LockU(self.set_state(Some(unlocked))?).into())
    }

    pub(super) fn test_stateid(&self, step: &Step<'_, '_>, stateids: &[Stateid]) -> Outcome {
        require(stateids.len() <= self.room() / 4, Status::RepTooBig)?;
        let client = self.client()?;
        let test = |stateid: &Stateid| {
            let named = service::state_of(client, stateid).ok_or(Error::BadState)?;
            State::of_client(step.txn, client, named.id)?.at_version(named.version)
        };
        let status = |stateid| test(stateid).map_or_else(status_of, |_| Status::Ok);
        Ok(Res::TestStateid(stateids.iter().map(status).collect()).into())
    }

    pub(super) fn free_stateid(&self, step: &mut Step<'_, '_>, stateid: &Stateid) -> Outcome {
        let (client, named) = (self.client()?, self.named(stateid)?);
        match State::of_client(step.txn, client, named.id) {
            Ok(state)
                if state
                    .as_locks()
                    .is_some_and(|locks| locks.ranges.is_empty()) =>
            {
                step.release(&state.at_version(named.version)?)?;
            }
            Ok(_) => return Err(Error::LocksHeld.into()),
            Err(Error::DelegationRevoked) => {
                // It is entered there once its data servers have been fenced.
                require(
                    REVOKED.contains(step.txn, &(client, named.id)),
                    Status::Delay,
                )?;
                REVOKED.delete(step.txn, &(client, named.id));
                if let Some(lease) = step.memory.leases.get_mut(&client) {
                    lease.has_revoked = REVOKED.any(step.txn, &client);
                }
            }
            Err(error) => return Err(error.into()),
        }
        Ok(Res::FreeStateid.into())
    }
}
