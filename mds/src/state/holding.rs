//! States: the things that stateids name. Each is one client's hold on one file.

use weft_proto::id::{FileId, Generation};

use super::{
    ClientId, Share,
    client::{TOTALS, Totals},
    delegation,
    delegation::Delegation,
    layout::Layout,
    lock::Locks,
    open::Open,
};
use crate::{
    error::{Error, Result},
    fs::volume::{self, Counter},
    store::{Table, TableId, Txn, id_keys},
};

pub(crate) const MAX_STATES_PER_CLIENT: u32 = 1 << 20;
pub(crate) const MAX_STATES_PER_FILE: usize = 1 << 16;

weft_proto::id_type! {
    /// Never reused.
    pub(crate) StateId;
}
id_keys!(StateId);

pub(crate) const STATES: Table<(FileId, StateId), State> = Table::new(TableId::States);
const BY_CLIENT: Table<(ClientId, StateId), FileId> = Table::new(TableId::ClientStates);

/// Delegations and layouts that have been asked back and are still held.
pub(crate) const RECALLS: Table<(FileId, StateId), ()> = Table::new(TableId::Recalls);

/// Delegations taken by force, until their client says that it knows.
pub(crate) const REVOKED: Table<(ClientId, StateId), ()> = Table::new(TableId::Revoked);

/// A state as a client names it.
#[derive(Clone, Copy, PartialEq, Eq, prost::Message)]
pub(crate) struct StateRef {
    #[prost(message, required, tag = "1")]
    pub(crate) id: StateId,
    /// 0 means whichever version is current.
    #[prost(uint32, tag = "2")]
    pub(crate) version: u32,
}

#[derive(Clone, PartialEq, prost::Oneof)]
pub(crate) enum Holding {
    #[prost(message, tag = "10")]
    Open(Open),
    #[prost(message, tag = "11")]
    Locks(Locks),
    #[prost(message, tag = "12")]
    Delegation(Delegation),
    #[prost(message, tag = "13")]
    Layout(Layout),
}

#[derive(Clone, PartialEq, prost::Message)]
pub(crate) struct State {
    #[prost(message, required, tag = "1")]
    pub(crate) id: StateId,
    #[prost(message, required, tag = "2")]
    pub(crate) file: FileId,
    #[prost(message, required, tag = "3")]
    pub(crate) client: ClientId,
    /// The stateid's seqid.
    #[prost(uint32, tag = "4")]
    pub(crate) version: u32,
    #[prost(bool, tag = "5")]
    pub(crate) recalled: bool,
    /// Of no more use to its client, but still in others' way until the data servers know.
    #[prost(bool, tag = "6")]
    pub(crate) revoked: bool,
    #[prost(oneof = "Holding", tags = "10, 11, 12, 13")]
    pub(crate) holding: Option<Holding>,
}

impl State {
    pub(crate) fn reference(&self) -> StateRef {
        StateRef {
            id: self.id,
            version: self.version,
        }
    }

    /// Finds a client's state, whatever its file, and whatever version the client knows.
    pub(crate) fn of_client(txn: &Txn<'_>, client: ClientId, id: StateId) -> Result<Self> {
        let state = BY_CLIENT
            .get(txn, &(client, id))
            .and_then(|file| STATES.get(txn, &(file, id)));
        Self::usable(txn, state, client, id)
    }

    /// Finds a client's state on a file (RFC 5661, 8.2.4), whatever version the client knows.
    pub(crate) fn of_file(
        txn: &Txn<'_>,
        client: ClientId,
        file: FileId,
        id: StateId,
    ) -> Result<Self> {
        let state = STATES
            .get(txn, &(file, id))
            .filter(|state| state.client == client);
        Self::usable(txn, state, client, id)
    }

    fn usable(txn: &Txn<'_>, state: Option<Self>, client: ClientId, id: StateId) -> Result<Self> {
        match state {
            Some(state) if state.revoked => Err(Error::DelegationRevoked),
            Some(state) => Ok(state),
            None if REVOKED.get(txn, &(client, id)).is_some() => Err(Error::DelegationRevoked),
            None => Err(Error::BadState),
        }
    }

    /// Refuses a version that is not the current one.
    pub(crate) fn at_version(self, version: u32) -> Result<Self> {
        match version.wrapping_sub(self.version).cast_signed() {
            _ if version == 0 => Ok(self),
            0 => Ok(self),
            ..0 => Err(Error::OldState),
            _ => Err(Error::BadState),
        }
    }

    pub(crate) fn save(&self, txn: &mut Txn<'_>) {
        STATES.put(txn, &(self.file, self.id), self);
    }

    /// Saves the state as a new version.
    pub(crate) fn advance(&mut self, txn: &mut Txn<'_>) -> StateRef {
        self.version = self.version.checked_add(1).unwrap_or(1);
        self.save(txn);
        self.reference()
    }

    /// Notes that the state has been asked back. A layout's recall is a version of its own.
    pub(crate) fn recall(&mut self, txn: &mut Txn<'_>) {
        if std::mem::replace(&mut self.recalled, true) {
            return;
        }
        RECALLS.put(txn, &(self.file, self.id), &());
        if self.as_layout().is_some() {
            self.advance(txn);
        } else {
            self.save(txn);
        }
    }

    pub(crate) fn delete(&self, txn: &mut Txn<'_>) {
        STATES.delete(txn, &(self.file, self.id));
        BY_CLIENT.delete(txn, &(self.client, self.id));
        if self.recalled {
            RECALLS.delete(txn, &(self.file, self.id));
        }
        if self
            .as_delegation()
            .is_some_and(|delegation| delegation.write)
        {
            delegation::WRITERS.delete(txn, &self.file);
        }
        self.count(txn, -1);
    }

    /// Keeps the client's totals, and gives the number of states that it now holds.
    fn count(&self, txn: &mut Txn<'_>, added: i32) -> u32 {
        let mut totals = Totals::of(txn, self.client);
        let total = match self.holding {
            Some(Holding::Open(_)) | None => &mut totals.opens,
            Some(Holding::Locks(_)) => &mut totals.locks,
            Some(Holding::Delegation(_)) => &mut totals.delegations,
            Some(Holding::Layout(_)) => &mut totals.layouts,
        };
        *total = total.saturating_add_signed(added);
        TOTALS.put(txn, &self.client, &totals);
        totals.states()
    }

    /// The I/O that this state's stateid permits (RFC 5661, 8.2.5).
    pub(crate) fn access(&self, txn: &Txn<'_>) -> Result<Share> {
        match &self.holding {
            Some(Holding::Open(open)) => Ok(open.access()),
            Some(Holding::Delegation(delegation)) => Ok(delegation.access()),
            Some(Holding::Locks(Locks {
                open: Some(open), ..
            })) => Self::of_file(txn, self.client, self.file, *open)?.access(txn),
            _ => Err(Error::BadState),
        }
    }

    /// The user who was checked for all that this state permits.
    pub(crate) fn user(&self, txn: &Txn<'_>) -> Option<u32> {
        match self.holding.as_ref()? {
            Holding::Open(open) => Some(open.uid),
            Holding::Locks(locks) => STATES.get(txn, &(self.file, locks.open?))?.user(txn),
            Holding::Delegation(delegation) => delegation.uid,
            Holding::Layout(_) => None,
        }
    }

    pub(crate) fn is_unconfirmed(&self) -> bool {
        self.as_open().is_some_and(|open| open.unconfirmed)
    }

    pub(crate) fn as_open(&self) -> Option<&Open> {
        if let Some(Holding::Open(open)) = &self.holding {
            Some(open)
        } else {
            None
        }
    }

    pub(crate) fn as_locks(&self) -> Option<&Locks> {
        if let Some(Holding::Locks(locks)) = &self.holding {
            Some(locks)
        } else {
            None
        }
    }

    pub(crate) fn as_delegation(&self) -> Option<&Delegation> {
        if let Some(Holding::Delegation(held)) = &self.holding {
            Some(held)
        } else {
            None
        }
    }

    pub(crate) fn as_layout(&self) -> Option<&Layout> {
        if let Some(Holding::Layout(layout)) = &self.holding {
            Some(layout)
        } else {
            None
        }
    }
}

/// Up to `limit` of a client's states, with ids above `after`.
pub(crate) fn held_by(txn: &Txn<'_>, client: ClientId, after: StateId, limit: usize) -> Vec<State> {
    let rows = BY_CLIENT.scan(txn, &client, Some(&(client, after)), limit);
    rows.into_iter()
        .filter_map(|((_, id), file)| STATES.get(txn, &(file, id)))
        .collect()
}

/// Every state on one file, as of when it was loaded.
pub(crate) struct Holdings {
    file: FileId,
    states: Vec<State>,
}

impl Holdings {
    pub(crate) fn load(txn: &Txn<'_>, file: FileId) -> Self {
        Self {
            file,
            states: STATES
                .all(txn, &file)
                .into_iter()
                .map(|(_, state)| state)
                .collect(),
        }
    }

    /// For a file that was just made.
    pub(crate) fn none(file: FileId) -> Self {
        Self {
            file,
            states: Vec::new(),
        }
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &State> {
        self.states.iter()
    }

    pub(crate) fn of(&self, client: ClientId) -> impl Iterator<Item = &State> {
        self.iter().filter(move |state| state.client == client)
    }

    /// Stores a new state on the file.
    pub(super) fn add(
        &self,
        txn: &mut Txn<'_>,
        client: ClientId,
        holding: Holding,
        generation: Generation,
    ) -> Result<State> {
        let state = State {
            id: StateId(volume::next_id(txn, Counter::State, generation)),
            file: self.file,
            client,
            version: 1,
            holding: Some(holding),
            ..State::default()
        };
        if self.states.len() >= MAX_STATES_PER_FILE || state.count(txn, 1) > MAX_STATES_PER_CLIENT {
            return Err(Error::TooMuchState);
        }
        state.save(txn);
        BY_CLIENT.put(txn, &(client, state.id), &self.file);
        Ok(state)
    }
}
