//! NFSv4.0's open-owners and lock-owners, whose numbered requests run at most once (RFC 7530, 9.1.7).

use std::collections::BTreeSet;

use bytes::Bytes;
use weft_proto::id::FileId;

use super::{
    ClientId, Holding, STATES, State, StateId,
    client::{TOTALS, Totals},
    held_by,
};
use crate::{
    error::{Error, Result},
    store::{Table, TableId, Txn},
};

/// At this many, a client's owners that hold nothing are forgotten.
pub(crate) const MAX_OWNERS_PER_CLIENT: u32 = 16_384;

/// The most files that one lock-owner may have lock states on.
pub(crate) const MAX_FILES_PER_LOCK_OWNER: usize = 4096;

const OWNERS: Table<(ClientId, u8, Bytes), Owner> = Table::new(TableId::StateOwners);

/// The open that an owner's last request closed, so that a resend still finds the owner.
const CLOSED: Table<(ClientId, StateId), Bytes> = Table::new(TableId::ClosedOpens);

/// The numbers are part of the stored format.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum OwnerKind {
    Open = 0,
    Lock = 1,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct OwnerName {
    pub(crate) client: ClientId,
    pub(crate) kind: OwnerKind,
    pub(crate) name: Bytes,
}

#[derive(Clone, Copy, PartialEq, prost::Message)]
pub(crate) struct Place {
    #[prost(message, required, tag = "1")]
    pub(crate) file: FileId,
    #[prost(message, required, tag = "2")]
    pub(crate) state: StateId,
}

#[derive(Clone, PartialEq, prost::Message)]
pub(crate) struct Owner {
    /// The number of its last request, and that request's result, encoded as a reply of its own.
    #[prost(uint32, tag = "1")]
    pub(crate) sequence: u32,
    #[prost(bytes = "bytes", tag = "2")]
    pub(crate) result: Bytes,
    /// The current file after that request.
    #[prost(message, optional, tag = "3")]
    pub(crate) file: Option<FileId>,
    #[prost(message, optional, tag = "4")]
    pub(crate) closed: Option<StateId>,
    /// Its first open, until OPEN_CONFIRM shows that the OPEN was no stray resend.
    #[prost(message, optional, tag = "5")]
    pub(crate) unconfirmed: Option<Place>,
    /// A lock-owner's states. Some may have ended since.
    #[prost(message, repeated, tag = "6")]
    pub(crate) locks: Vec<Place>,
}

impl Owner {
    pub(crate) fn lock_states(&self, txn: &Txn<'_>) -> Vec<State> {
        self.locks
            .iter()
            .filter_map(|place| STATES.get(txn, &(place.file, place.state)))
            .collect()
    }
}

impl OwnerName {
    /// The owner of an open or of locks.
    pub(crate) fn of(state: &State) -> Option<Self> {
        let (kind, name) = match state.holding.as_ref()? {
            Holding::Open(open) => (OwnerKind::Open, open.owner.clone()),
            Holding::Locks(locks) => (OwnerKind::Lock, locks.owner.clone()),
            _ => return None,
        };
        Some(Self {
            client: state.client,
            kind,
            name,
        })
    }

    pub(crate) fn of_closed(txn: &Txn<'_>, client: ClientId, open: StateId) -> Option<Self> {
        Some(Self {
            client,
            kind: OwnerKind::Open,
            name: CLOSED.get(txn, &(client, open))?,
        })
    }

    pub(crate) fn load(&self, txn: &Txn<'_>) -> Option<Owner> {
        OWNERS.get(txn, &self.key())
    }

    /// Stores the owner's record, or with none forgets the owner.
    pub(crate) fn store(&self, txn: &mut Txn<'_>, owner: Option<&Owner>) {
        let before = self.load(txn);
        if let Some(closed) = before.as_ref().and_then(|before| before.closed) {
            CLOSED.delete(txn, &(self.client, closed));
        }
        if let Some(closed) = owner.and_then(|owner| owner.closed) {
            CLOSED.put(txn, &(self.client, closed), &self.name);
        }
        if before.is_some() != owner.is_some() {
            let mut totals = Totals::of(txn, self.client);
            totals.owners =
                totals
                    .owners
                    .saturating_add_signed(if owner.is_some() { 1 } else { -1 });
            TOTALS.put(txn, &self.client, &totals);
        }
        match owner {
            Some(owner) => OWNERS.put(txn, &self.key(), owner),
            None => OWNERS.delete(txn, &self.key()),
        }
    }

    fn key(&self) -> (ClientId, u8, Bytes) {
        (self.client, self.kind as u8, self.name.clone())
    }
}

/// Makes sure that a client can have one more owner.
pub(crate) fn make_room(txn: &mut Txn<'_>, client: ClientId) -> Result<()> {
    let is_full = |txn: &Txn<'_>| Totals::of(txn, client).owners >= MAX_OWNERS_PER_CLIENT;
    if is_full(txn) {
        forget_idle(txn, client);
    }
    if is_full(txn) {
        Err(Error::TooMuchState)
    } else {
        Ok(())
    }
}

/// Forgets a client's owners that hold no state (RFC 7530, 9.1.10).
pub(super) fn forget_idle(txn: &mut Txn<'_>, client: ClientId) {
    let busy: BTreeSet<OwnerName> = held_by(txn, client, StateId(0), usize::MAX)
        .iter()
        .filter_map(OwnerName::of)
        .collect();
    for kind in [OwnerKind::Open, OwnerKind::Lock] {
        for ((_, _, name), _) in OWNERS.all(txn, &(client, kind as u8)) {
            let name = OwnerName { client, kind, name };
            if !busy.contains(&name) {
                name.store(txn, None);
            }
        }
    }
}
