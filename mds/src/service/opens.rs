//! Opening and closing files, with the delegations that opens may bring.

use std::time::Duration;

use bytes::Bytes;
use weft_proto::{format::Format, id::FileId};

use super::{Authority, Caller, Certainty, Outcome, Step, step::Effect};
use crate::{
    error::{Error, Result},
    fs::{
        Inode,
        attributes::Changes,
        namespace::{DirectoryChange, New, Place},
    },
    state::{
        ClientId, Holdings, Share, State, StateRef,
        blocked::BLOCKED,
        client::Totals,
        delegation::Delegation,
        lock,
        open::{self, Open, Reservation},
    },
};

/// Beyond this a client gets no more delegations, and is asked to give some back.
pub(super) const MAX_DELEGATIONS_PER_CLIENT: u32 = 16_384;

/// How long after a recall a file is not delegated again.
const CONTENTION_PERIOD: Duration = Duration::from_secs(120);

/// What to do when the name to create is taken.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum IfTaken {
    Open,
    Fail,
    /// Fail, unless a create with this verifier made the file.
    Verify(u64),
}

/// A file that has been found or made, and is yet to be opened.
pub(crate) struct Target {
    pub(crate) inode: Inode,
    pub(crate) change: DirectoryChange,
    /// This request, or an earlier try of it, made the file, so permissions do not apply.
    pub(crate) created: bool,
    pub(crate) truncate: bool,
}

impl Target {
    pub(crate) fn existing(inode: Inode) -> Self {
        Self {
            inode,
            change: DirectoryChange::default(),
            created: false,
            truncate: false,
        }
    }
}

/// The delegation that an open would like.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Wish {
    pub(crate) read: bool,
    pub(crate) write: bool,
    /// The delegation alone will do, with no open (RFC 9754, 4).
    pub(crate) instead_of_open: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum NoDelegation {
    NotWanted,
    Contention,
    Resources,
    /// The client has a delegation of the file, for writing or not.
    HasOne {
        write: bool,
    },
}

pub(crate) struct Opened {
    pub(crate) open: Option<StateRef>,
    pub(crate) delegation: Result<(StateRef, Delegation), NoDelegation>,
}

impl Step<'_, '_> {
    /// Finds a file by name, or makes it if `create` says how.
    pub(crate) fn find_or_create(
        &mut self,
        caller: &Caller,
        place: Place<'_>,
        create: Option<(IfTaken, &Changes)>,
    ) -> Result<Target> {
        let Some(file) = self.find(caller, place)? else {
            let (if_taken, changes) = create.ok_or(Error::NotFound)?;
            let verifier = if let IfTaken::Verify(verifier) = if_taken {
                Some(verifier)
            } else {
                None
            };
            let (inode, change) = self.create(caller, place, New::File { verifier }, changes)?;
            return Ok(Target {
                inode,
                change,
                created: true,
                truncate: false,
            });
        };
        self.require_open(caller, file)?;
        let change = DirectoryChange::none(&self.inode(place.directory)?);
        let mut target = Target {
            change,
            ..Target::existing(self.inode(file)?)
        };
        match create {
            None => {}
            Some((IfTaken::Open, changes)) => target.truncate = changes.size == Some(0),
            Some((IfTaken::Verify(verifier), _))
                if target.inode.create_verifier == Some(verifier)
                    && caller.user.owns(&target.inode) =>
            {
                target.created = true;
            }
            Some(_) => return Err(Error::Exists),
        }
        Ok(target)
    }

    /// Opens a file. Under a delegation, the client reports an open that it has allowed already.
    pub(crate) fn open(
        &mut self,
        caller: &Caller,
        target: &Target,
        (owner, wanted): (&Bytes, Reservation),
        under: Option<StateRef>,
        wish: Wish,
    ) -> Outcome<Opened> {
        let client = caller.client.ok_or(Error::BadState)?;
        let inode = &target.inode;
        inode.require_file()?;
        if wanted.access.contains(Share::WRITE) {
            caller.require_writable()?;
        }
        let is_new = target.change.before != target.change.after;
        let holdings = if is_new {
            Holdings::none(inode.id)
        } else {
            Holdings::load(self.txn, inode.id)
        };
        if let Some(named) = under {
            let state = self.state(caller, inode, named)?;
            state.as_delegation().ok_or(Error::BadState)?;
            if !state.access(self.txn)?.contains(wanted.access) {
                return Err(Error::OpenMode.into());
            }
            self.require_user_of(&state, caller, inode, wanted.access)?;
        } else if !is_new {
            self.admit(caller, target, &holdings, wanted)?;
        }

        let delegation = self.choose_delegation(caller, target, &holdings, wanted, wish);
        let covers = |held: &Delegation| {
            wanted.deny.is_empty() && (held.write || wanted.access == Share::READ)
        };
        let needs_no_open = wish.instead_of_open
            && delegation.as_ref().is_ok_and(covers)
            && holdings.of(client).next().is_none();
        let generation = self.now.generation;
        let open = if needs_no_open {
            None
        } else {
            let earlier = holdings.open_of(client, owner).and_then(State::as_open);
            let uid = self.user_of_open(caller, inode, earlier, wanted.access)?;
            Some(holdings.open(self.txn, (client, owner, uid), wanted, generation)?)
        };
        let delegation = match delegation {
            Ok(held) => Ok((
                holdings
                    .delegate(self.txn, client, held, generation)?
                    .reference(),
                held,
            )),
            Err(reason) => Err(reason),
        };
        Ok(Opened { open, delegation })
    }

    /// An owner's opens of a file merge into one, which serves one user unchecked. That must be a
    /// user who was checked for all of its access.
    fn user_of_open(
        &self,
        caller: &Caller,
        inode: &Inode,
        earlier: Option<&Open>,
        wanted: Share,
    ) -> Result<u32> {
        let Some(earlier) = earlier.filter(|open| open.uid != caller.user.uid) else {
            return Ok(caller.user.uid);
        };
        match self.require_permission(caller, inode, earlier.access() - wanted) {
            Ok(()) => Ok(caller.user.uid),
            Err(_) if earlier.access().contains(wanted) => Ok(earlier.uid),
            Err(error) => Err(error),
        }
    }

    /// Checks an open of a file that was there before, and truncates it if that is asked.
    fn admit(
        &mut self,
        caller: &Caller,
        target: &Target,
        holdings: &Holdings,
        mut wanted: Reservation,
    ) -> Outcome<()> {
        wanted.access.set(
            Share::WRITE,
            target.truncate || wanted.access.contains(Share::WRITE),
        );
        if !target.created {
            self.require_permission(caller, &target.inode, wanted.access)?;
        }
        self.require_shared(holdings, wanted, Error::ShareDenied)?;
        let changes = wanted.access.contains(Share::WRITE) || wanted.deny.contains(Share::READ);
        self.require_returned(caller, holdings, changes)?;
        if target.truncate {
            let empty = Changes {
                size: Some(0),
                ..Changes::default()
            };
            self.set_attributes(caller, target.inode.id, Authority::User, &empty)
        } else {
            self.require_sizes(caller, [&target.inode], Certainty::Exact)
        }
    }

    fn choose_delegation(
        &mut self,
        caller: &Caller,
        target: &Target,
        holdings: &Holdings,
        wanted: Reservation,
        wish: Wish,
    ) -> Result<Delegation, NoDelegation> {
        let client = caller
            .client
            .filter(|_| wish.read || wish.write)
            .ok_or(NoDelegation::NotWanted)?;
        if let Some(held) = holdings
            .delegation_of(client)
            .and_then(State::as_delegation)
        {
            return Err(NoDelegation::HasOne { write: held.write });
        }
        if !self.service.settings.delegations || !self.memory.can_call_back(client) {
            return Err(NoDelegation::Resources);
        }
        let inode = self
            .inode(target.inode.id)
            .map_err(|_| NoDelegation::Resources)?;
        let write = wish.write && (!wish.read || wanted.access.contains(Share::WRITE));
        // The delegation's stateid permits I/O by itself, so it must not exceed the user's rights.
        let io = if write { Share::all() } else { Share::READ };
        let permitted = target.created || self.require_permission(caller, &inode, io).is_ok();
        // Linux truncates a delegated file as the user who got the delegation, and who truncates
        // decides whether set-user-id stays.
        if write && inode.privilege_bits() != 0 {
            return Err(NoDelegation::Resources);
        }
        let recalled = self.memory.contended.peek(&inode.id);
        // A write that needed no open has left no state, and would land behind the holder's cache.
        let contended = recalled.is_some_and(|at| self.uptime < *at + CONTENTION_PERIOD)
            || self.is_being_written(inode.id);
        if !permitted || contended || inode.links == 0 || !holdings.can_delegate(client, write) {
            return Err(NoDelegation::Contention);
        }
        if Totals::of(self.txn, client).delegations >= MAX_DELEGATIONS_PER_CLIENT {
            self.effects.push(Effect::AskDelegationsBack(client));
            return Err(NoDelegation::Resources);
        }
        Ok(Delegation {
            write,
            times: false,
            change: inode.change,
            uid: (crate::replica::format(self.txn) >= Format::CHECKED).then_some(caller.user.uid),
        })
    }

    pub(crate) fn downgrade(&mut self, state: State, to: Reservation) -> Result<StateRef> {
        let (file, before) = (state.file, state.access(self.txn)?);
        let downgraded = open::downgrade(self.txn, state, to)?;
        if before != to.access {
            self.fence(file);
        }
        Ok(downgraded)
    }

    /// Ends a state and whatever rests on it: an open's locks, and with a client's last open or
    /// delegation its layout. The last state on a file with no name ends the file.
    pub(crate) fn release(&mut self, state: &State) -> Result<()> {
        let holdings = Holdings::load(self.txn, state.file);
        let keeps_open = |other: &State| {
            other.id != state.id && (other.as_open().is_some() || other.as_delegation().is_some())
        };
        let stays_open = holdings.of(state.client).any(keeps_open);
        let ends = |other: &&State| {
            other.id == state.id
                || other
                    .as_locks()
                    .is_some_and(|locks| locks.open == Some(state.id))
                || other.as_layout().is_some() && !stays_open
        };
        for ended in holdings.of(state.client).filter(ends) {
            ended.delete(self.txn);
            if ended.as_locks().is_some() {
                self.wake_lock_waiters(state.file);
            }
        }
        self.effects.push(Effect::Released);
        self.reap(&self.inode(state.file)?)?;
        self.fence(state.file);
        Ok(())
    }

    pub(super) fn wake_lock_waiters(&mut self, file: FileId) {
        if BLOCKED.any(self.txn, &file) {
            self.effects.push(Effect::Unlocked(file));
        }
        let notify = |(client, owner): (ClientId, Bytes)| Effect::NotifyLock(file, client, owner);
        self.effects
            .extend(lock::take_waiters(self.txn, file).into_iter().map(notify));
    }
}
