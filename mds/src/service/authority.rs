//! What gives a request the right to a file's data, and getting others' state out of its way.

use weft_proto::id::FileId;

use super::{Caller, Need, Outcome, Step, Stop, step::Effect};
use crate::{
    error::{Error, Result},
    fs::{Inode, Rights, access},
    state::{ClientId, Holdings, Share, State, StateRef, client::CLIENTS, open::Reservation},
};

/// What a request does I/O under.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Authority {
    /// The user's permissions alone.
    User,
    /// The same, and reading passes over others' share reservations.
    Bypass,
    /// An open, lock or delegation of the caller's client.
    State(StateRef),
}

/// A position in a file, with the right to use it.
#[derive(Clone, Copy)]
pub(crate) struct Position {
    pub(crate) file: FileId,
    pub(crate) authority: Authority,
    pub(crate) offset: u64,
}

impl Step<'_, '_> {
    /// The caller's state on a file, at the version that it names.
    pub(crate) fn state(&self, caller: &Caller, inode: &Inode, named: StateRef) -> Result<State> {
        let client = caller.client.ok_or(Error::BadState)?;
        let state = State::of_file(self.txn, client, inode.id, named.id)?;
        if state.is_unconfirmed() {
            return Err(Error::BadState);
        }
        state.at_version(named.version)
    }

    /// Checks a read or a write. An open was checked against its user's permissions when it was
    /// made, and like a file descriptor it outlasts a change to them, for that user.
    pub(super) fn authorize(
        &mut self,
        caller: &Caller,
        inode: &Inode,
        authority: Authority,
        io: Share,
    ) -> Outcome<()> {
        inode.require_file()?;
        if io == Share::WRITE {
            caller.require_writable()?;
        }
        if let Authority::State(named) = authority {
            let state = self.state(caller, inode, named)?;
            // A client may read around a partial write under a write-only open (RFC 5661, 9.1.2).
            let permitted = state.access(self.txn)?.contains(io)
                || io == Share::READ && self.require_permission(caller, inode, io).is_ok();
            if !permitted {
                return Err(Error::OpenMode.into());
            }
            return Ok(self.require_user_of(&state, caller, inode, io)?);
        }
        self.require_user(caller, inode, io)?;
        let holdings = Holdings::load(self.txn, inode.id);
        if !matches!((authority, io), (Authority::Bypass, Share::READ)) {
            // A lock host's own I/O looks like anyone's, so its reservations stop only opens.
            let wanted = Reservation {
                access: io,
                deny: Share::empty(),
            };
            let deniers = holdings.opens_against(wanted).map(|state| state.client);
            let deniers: Vec<ClientId> = deniers.filter(|client| !self.is_host(*client)).collect();
            if self.overcome(&holdings, deniers.into_iter())?.is_some() {
                return Err(Error::Locked.into());
            }
        }
        self.require_returned(caller, &holdings, io == Share::WRITE)
    }

    /// With no open of its own to show, an owner may have opened the file before a chmod.
    pub(super) fn require_user(&self, caller: &Caller, inode: &Inode, io: Share) -> Result<()> {
        if caller.user.uid == inode.uid {
            return Ok(());
        }
        self.require_permission(caller, inode, io)
    }

    /// A state serves the user who was checked for it. Any other user is checked now.
    pub(crate) fn require_user_of(
        &self,
        state: &State,
        caller: &Caller,
        inode: &Inode,
        io: Share,
    ) -> Result<()> {
        if state.user(self.txn) == Some(caller.user.uid) {
            return Ok(());
        }
        self.require_client_user(caller, inode, io)
    }

    /// Checks a user for I/O that any state of its client may be used for. A client that holds a
    /// delegation names that, and not the user's own open.
    pub(crate) fn require_client_user(
        &self,
        caller: &Caller,
        inode: &Inode,
        io: Share,
    ) -> Result<()> {
        if io.contains(Share::WRITE) {
            caller.require_writable()?;
        }
        let serves = |state: &State| {
            Some(state.client) == caller.client
                && !state.revoked
                && state.user(self.txn) == Some(caller.user.uid)
                && state.access(self.txn).is_ok_and(|it| it.contains(io))
        };
        match self.require_user(caller, inode, io) {
            Err(_) if Holdings::load(self.txn, inode.id).iter().any(serves) => Ok(()),
            checked => checked,
        }
    }

    pub(super) fn require_permission(
        &self,
        caller: &Caller,
        inode: &Inode,
        io: Share,
    ) -> Result<()> {
        if io.contains(Share::READ) {
            access::require_read(self.txn, inode, &caller.user)?;
        }
        if io.contains(Share::WRITE) {
            caller.require_writable()?;
            access::require(self.txn, inode, &caller.user, Rights::WRITE_DATA)?;
        }
        Ok(())
    }

    /// Fails with `refusal` if a share reservation of a live client is in the way.
    pub(super) fn require_shared(
        &mut self,
        holdings: &Holdings,
        wanted: Reservation,
        refusal: Error,
    ) -> Outcome<()> {
        match self.overcome(
            holdings,
            holdings.opens_against(wanted).map(|state| state.client),
        )? {
            Some(_) => Err(refusal.into()),
            None => Ok(()),
        }
    }

    /// Gives one of the clients in the way whose lease is running. If there are only others, they
    /// have kept their state as a courtesy until now: evicts them, and blocks until it is gone.
    pub(super) fn overcome(
        &mut self,
        holdings: &Holdings,
        in_the_way: impl Iterator<Item = ClientId>,
    ) -> Outcome<Option<ClientId>> {
        let clients: Vec<ClientId> = in_the_way.collect();
        let live = clients
            .iter()
            .copied()
            .find(|client| self.has_lease(*client));
        if live.is_some() || clients.is_empty() {
            return Ok(live);
        }
        for &client in &clients {
            if let Some(client) = CLIENTS.get(self.txn, &client) {
                self.evict(
                    client,
                    "its lease ran out and another client needs what it held",
                );
            }
        }
        self.keep();
        let theirs = holdings
            .iter()
            .filter(|state| clients.contains(&state.client));
        Err(Stop::Blocked(Need::Gone(
            theirs.map(|state| (state.file, state.id)).collect(),
        )))
    }

    /// Blocks until no other client has a delegation of a file that is about to change.
    pub(crate) fn require_undelegated(&mut self, caller: &Caller, inode: &Inode) -> Outcome<()> {
        if !inode.is_file() {
            return Ok(());
        }
        self.require_returned(caller, &Holdings::load(self.txn, inode.id), true)
    }

    /// Blocks until others have returned the delegations that a read, or a change, would break.
    pub(super) fn require_returned(
        &mut self,
        caller: &Caller,
        holdings: &Holdings,
        changes: bool,
    ) -> Outcome<()> {
        let mut against = holdings
            .delegations_against(caller.client, changes)
            .peekable();
        if against.peek().is_none() {
            Ok(())
        } else {
            Err(self.recall_all(against))
        }
    }

    /// Recalls delegations. What the operation has written so far stands.
    pub(super) fn recall_all<'s>(&mut self, delegations: impl Iterator<Item = &'s State>) -> Stop {
        let recall = |state: &State| {
            self.recall(state.clone());
            (state.file, state.id)
        };
        let recalled = delegations.map(recall).collect();
        self.keep();
        Stop::Blocked(Need::Gone(recalled))
    }

    pub(super) fn recall(&mut self, mut state: State) {
        if state.as_delegation().is_some() {
            self.memory.contended.insert(state.file, self.uptime);
        }
        state.recall(self.txn);
        self.effects.push(Effect::Recall(state.file, state.id));
    }
}
