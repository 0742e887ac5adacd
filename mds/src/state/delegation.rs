//! Delegations: a promise to one client that nobody else is changing, or using, a file.

use weft_proto::id::{FileId, Generation};

use super::{ClientId, Holding, Holdings, STATES, Share, State, StateId};
use crate::{
    error::Result,
    store::{Table, TableId, Txn},
};

/// The write delegation of each file that has one, so that GETATTR need not scan for it.
pub(super) const WRITERS: Table<FileId, StateId> = Table::new(TableId::WriteDelegations);

#[derive(Clone, Copy, PartialEq, prost::Message)]
pub(crate) struct Delegation {
    #[prost(bool, tag = "1")]
    pub(crate) write: bool,
    /// The holder keeps the access and modify times (RFC 9754). Only release 0.1.0 granted that.
    #[prost(bool, tag = "2")]
    pub(crate) times: bool,
    /// The file's change number when it was delegated (RFC 5661, 10.4.3).
    #[prost(uint64, tag = "3")]
    pub(crate) change: u64,
    /// The user whose OPEN brought it. Format 2.
    #[prost(uint32, optional, tag = "4")]
    pub(crate) uid: Option<u32>,
}

impl Delegation {
    pub(crate) fn access(&self) -> Share {
        if self.write {
            Share::all()
        } else {
            Share::READ
        }
    }
}

pub(crate) fn writer(txn: &Txn<'_>, file: FileId) -> Option<State> {
    STATES.get(txn, &(file, WRITERS.get(txn, &file)?))
}

/// Files, in order, among which are all of `files` that have a write delegation. For a listing, one scan
/// costs less than a look-up of each.
pub(crate) fn possibly_delegated(txn: &Txn<'_>, mut files: Vec<FileId>) -> Vec<FileId> {
    files.sort_unstable();
    if let [first, .., last] = files[..] {
        let found = WRITERS.between(txn, &first, &last, files.len());
        if found.len() < files.len() {
            return found.into_iter().map(|(file, _)| file).collect();
        }
    }
    files
}

impl Holdings {
    /// Others' delegations that must come back before `client` reads, or changes, the file.
    pub(crate) fn delegations_against(
        &self,
        client: Option<ClientId>,
        changes: bool,
    ) -> impl Iterator<Item = &State> {
        self.iter().filter(move |state| {
            let clashes = state
                .as_delegation()
                .is_some_and(|held| held.write || changes);
            clashes && Some(state.client) != client
        })
    }

    /// Whether what others hold leaves room for a delegation to `client`.
    pub(crate) fn can_delegate(&self, client: ClientId, write: bool) -> bool {
        let harmless = |state: &State| match &state.holding {
            _ if state.recalled && state.as_delegation().is_some() => false,
            _ if state.client == client => true,
            _ if write => false,
            Some(Holding::Open(open)) => open.access() == Share::READ && open.deny().is_empty(),
            Some(Holding::Delegation(held)) => !held.write,
            Some(Holding::Locks(locks)) => !locks.ranges.iter().any(|range| range.exclusive),
            Some(Holding::Layout(_)) | None => true,
        };
        self.iter().all(harmless)
    }

    pub(crate) fn delegation_of(&self, client: ClientId) -> Option<&State> {
        self.of(client)
            .find(|state| state.as_delegation().is_some())
    }

    pub(crate) fn delegate(
        &self,
        txn: &mut Txn<'_>,
        client: ClientId,
        delegation: Delegation,
        generation: Generation,
    ) -> Result<State> {
        let state = self.add(txn, client, Holding::Delegation(delegation), generation)?;
        if delegation.write {
            WRITERS.put(txn, &state.file, &state.id);
        }
        Ok(state)
    }
}
