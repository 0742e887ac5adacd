//! Byte-range locks, with the leases and delegations that bear on them.

use bytes::Bytes;
use weft_proto::id::FileId;

use super::{Caller, Outcome, Step};
use crate::{
    error::{Error, Result},
    fs::Inode,
    state::{
        ClientId, Holdings, Share, State, StateId, StateRef,
        lock::{self, Conflict, Range},
    },
};

impl Step<'_, '_> {
    /// A test shows others' locks and can recall a delegation, so it needs the use of the file.
    pub(crate) fn require_lock_tester(&self, caller: &Caller, inode: &Inode) -> Result<()> {
        self.require_client_user(caller, inode, Share::WRITE)
            .or_else(|_| self.require_client_user(caller, inode, Share::READ))
    }

    /// A live client's lock that is in the way of this one, if there is any.
    pub(crate) fn test_lock(
        &mut self,
        caller: &Caller,
        file: FileId,
        owner: (ClientId, &Bytes),
        range: &Range,
    ) -> Outcome<Option<Conflict>> {
        let holdings = Holdings::load(self.txn, file);
        // The holder of a delegation takes its locks without telling us.
        self.require_returned(caller, &holdings, range.exclusive)?;
        let conflicts = holdings.locks_against(owner, range);
        let live = self.overcome(&holdings, conflicts.iter().map(|conflict| conflict.client))?;
        Ok(conflicts
            .into_iter()
            .find(|conflict| Some(conflict.client) == live))
    }

    /// Takes a lock under an open. If it is refused and the owner `waits`, it will be called back.
    pub(crate) fn lock(
        &mut self,
        caller: &Caller,
        (file, open): (FileId, Option<StateId>),
        owner: (ClientId, &Bytes),
        range: Range,
        waits: bool,
    ) -> Outcome<Result<StateRef, Conflict>> {
        if let Some(conflict) = self.test_lock(caller, file, owner, &range)? {
            if waits {
                lock::add_waiter(self.txn, file, owner);
            }
            return Ok(Err(conflict));
        }
        if !range.exclusive {
            // It may replace an exclusive lock.
            self.wake_lock_waiters(file);
        }
        let holdings = Holdings::load(self.txn, file);
        Ok(Ok(holdings.lock(
            self.txn,
            owner,
            open,
            range,
            self.now.generation,
        )?))
    }

    pub(crate) fn unlock(&mut self, state: State, range: &Range) -> Result<StateRef, Error> {
        self.wake_lock_waiters(state.file);
        lock::unlock(self.txn, state, range)
    }
}
