//! One synchronous stretch of work: a transaction, together with the leader's memory.
//!
//! Nothing waits inside a step. An operation that needs a data server or another client stops with
//! a [`Need`]; its front end meets the need outside, and runs the operation again.

use std::{collections::BTreeMap, time::Duration};

use bytes::Bytes;
use weft_proto::{
    id::{ChangeNumber, FileId},
    rpc::Call,
};

use super::{Service, entry::Entry, memory::Memory};
use crate::{
    accounts::{Answer, Question},
    error::Error,
    exports::Origin,
    fs::{Inode, Moment, User},
    state::{ClientId, State, StateId},
    store::{Savepoint, Txn},
};

/// A step that has scanned this many rows begins nothing more.
pub(crate) const STEP_ROWS_MAX: usize = 4096;

pub(crate) type Outcome<T> = Result<T, Stop>;

pub(crate) enum Stop {
    Failed(Error),
    Blocked(Need),
}

impl Stop {
    /// For whoever cannot wait.
    pub(super) fn without_waiting(self) -> Error {
        match self {
            Self::Failed(error) => error,
            Self::Blocked(_) => Error::Delay,
        }
    }
}

impl From<Error> for Stop {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

/// What must happen before an operation can go on.
pub(crate) enum Need {
    /// The data servers must be asked about these files.
    Sizes(Vec<FileId>, Certainty),
    /// The file's data servers must have been told of this change.
    Fence(FileId, ChangeNumber),
    /// The holders of these write delegations must be asked about their files.
    Holders(Vec<State>, Certainty),
    /// These states, which are being recalled or evicted, must be gone.
    Gone(Vec<(FileId, StateId)>),
    /// What these files have reserved of a quota and not used must be taken back.
    Unreserved(Vec<FileId>),
    /// The user database must be asked.
    Accounts(Vec<Question>),
    /// Other requests, and Raft's heartbeats, must have their turn.
    Respite,
}

/// What to do when those who know a file's size and times do not answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Certainty {
    /// Have the client try again.
    Exact,
    /// Go on with the last known values.
    Available,
}

/// Work that a step leaves to be done outside it.
pub(super) enum Effect {
    /// The reply must wait until the file's data servers have been fenced.
    Fence(FileId),
    Recall(FileId, StateId),
    Evict(ClientId),
    NotifyLock(FileId, ClientId, Bytes),
    /// A lock host waits for a lock on the file.
    Unlocked(FileId),
    AskDelegationsBack(ClientId),
    /// A state is gone, and somebody may be waiting for that.
    Released,
    /// There are components to free.
    Deleted,
}

/// What one request has found out about a file since it arrived.
#[derive(Clone, Copy, Default)]
pub(crate) struct Learned {
    /// Whether every data server answered, once they have been asked.
    pub(super) sized: Option<bool>,
    /// The last change that it has told the data servers of.
    pub(super) fenced: Option<ChangeNumber>,
    pub(super) asked_holder: bool,
    /// The size that the holder of the write delegation gave.
    pub(super) held_size: Option<u64>,
}

/// Who a request is from.
pub(crate) struct Caller {
    pub(crate) user: User,
    pub(crate) client: Option<ClientId>,
    pub(super) learned: BTreeMap<FileId, Learned>,
    pub(super) entry: Entry,
    pub(super) has_reclaimed: bool,
    /// For each lock host, the last state that the request is known to have the right to release.
    pub(super) releasable: BTreeMap<ClientId, StateId>,
    pub(super) answers: BTreeMap<Question, Answer>,
}

impl Caller {
    pub(crate) fn of(call: &Call) -> Self {
        let user = call.credential.user().map_or(User::NOBODY, |sys| User {
            uid: sys.uid,
            gid: sys.gid,
            groups: sys.groups.clone(),
        });
        Self::new(user, Origin::new(call.connection.peer(), call.security))
    }

    pub(super) fn new(user: User, origin: Origin) -> Self {
        Self {
            entry: Entry::new(origin),
            has_reclaimed: false,
            releasable: BTreeMap::new(),
            answers: BTreeMap::new(),
            user,
            client: None,
            learned: BTreeMap::new(),
        }
    }

    /// Drops what was learned, so that an operation that starts over asks again.
    pub(crate) fn forget(&mut self) {
        self.learned.clear();
    }

    pub(super) fn learned(&self, file: FileId) -> Learned {
        self.learned.get(&file).copied().unwrap_or_default()
    }
}

pub(crate) struct Step<'a, 't> {
    pub(crate) txn: &'a mut Txn<'t>,
    pub(crate) memory: &'a mut Memory,
    pub(crate) service: &'a Service,
    pub(crate) now: Moment,
    pub(crate) uptime: Duration,
    pub(super) effects: Vec<Effect>,
    /// Where a failed attempt returns to: in the transaction, and in `effects`.
    kept: (Savepoint, usize),
}

impl<'a, 't> Step<'a, 't> {
    pub(super) fn new(txn: &'a mut Txn<'t>, memory: &'a mut Memory, service: &'a Service) -> Self {
        Self {
            kept: (txn.savepoint(), 0),
            now: service.now(),
            uptime: service.env.uptime(),
            effects: Vec::new(),
            txn,
            memory,
            service,
        }
    }

    /// Runs one operation, and undoes its writes and effects if it does not succeed. Changes to
    /// the memory are not undone, so an operation makes those last, or only cautious ones.
    pub(crate) fn attempt<T, E>(
        &mut self,
        run: impl FnOnce(&mut Self) -> Result<T, E>,
    ) -> Result<T, E> {
        self.keep();
        let result = run(self);
        if result.is_err() {
            self.txn.roll_back(self.kept.0);
            self.effects.truncate(self.kept.1);
        }
        result
    }

    /// Makes what the operation has done so far stand, even if it then fails or blocks.
    pub(crate) fn keep(&mut self) {
        self.kept = (self.txn.savepoint(), self.effects.len());
    }

    pub(crate) fn inode(&self, file: FileId) -> Result<Inode, Error> {
        Inode::load(self.txn, file)
    }

    /// The files whose fences this step has asked for so far.
    pub(crate) fn fences(&self) -> impl Iterator<Item = FileId> {
        self.effects.iter().filter_map(|effect| match effect {
            Effect::Fence(file) => Some(*file),
            _ => None,
        })
    }
}
