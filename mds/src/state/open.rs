//! Opens and their share reservations (RFC 5661, 9.7 to 9.9).

use bytes::Bytes;
use weft_proto::id::Generation;

use super::{ClientId, Holding, Holdings, State, StateRef};
use crate::{
    error::{Error, Result},
    store::Txn,
};

bitflags::bitflags! {
    /// Kinds of I/O that an open does, or denies to others.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub(crate) struct Share: u32 {
        const READ = 1;
        const WRITE = 2;
    }
}

/// What one OPEN asks for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Reservation {
    pub(crate) access: Share,
    pub(crate) deny: Share,
}

impl Reservation {
    /// The access in the low two bits and the denial in the next two.
    fn code(self) -> u32 {
        self.access.bits() | self.deny.bits() << 2
    }
}

/// All of one owner's opens of a file.
#[derive(Clone, PartialEq, prost::Message)]
pub(crate) struct Open {
    #[prost(bytes = "bytes", tag = "1")]
    pub(crate) owner: Bytes,
    /// Bit `n` is set if an OPEN in effect asked for the reservation with code `n`.
    #[prost(uint32, tag = "2")]
    reservations: u32,
    /// NFSv4.0: it is of no use until OPEN_CONFIRM.
    #[prost(bool, tag = "3")]
    pub(crate) unconfirmed: bool,
    /// The user of the latest OPEN that was checked for all of the access.
    #[prost(uint32, tag = "4")]
    pub(crate) uid: u32,
}

/// The codes in a set of reservations.
fn codes(reservations: u32) -> impl Iterator<Item = u32> {
    (0..16).filter(move |code| reservations & 1 << code != 0)
}

/// The code of all the reservations together.
fn union(reservations: u32) -> u32 {
    codes(reservations).fold(0, |all, code| all | code)
}

impl Open {
    pub(crate) fn access(&self) -> Share {
        Share::from_bits_truncate(union(self.reservations))
    }

    pub(crate) fn deny(&self) -> Share {
        Share::from_bits_truncate(union(self.reservations) >> 2)
    }
}

impl Holdings {
    /// The opens that rule out a reservation. An owner's own open is no exception (18.16.3).
    pub(crate) fn opens_against(&self, wanted: Reservation) -> impl Iterator<Item = &State> {
        let clashes = move |open: &Open| {
            open.deny().intersects(wanted.access) || open.access().intersects(wanted.deny)
        };
        self.iter()
            .filter(move |state| state.as_open().is_some_and(clashes))
    }

    pub(crate) fn open_of(&self, client: ClientId, owner: &Bytes) -> Option<&State> {
        self.of(client)
            .find(|state| state.as_open().is_some_and(|open| open.owner == owner))
    }

    /// Records an open, or widens the one that its owner has.
    pub(crate) fn open(
        &self,
        txn: &mut Txn<'_>,
        (client, owner, uid): (ClientId, &Bytes, u32),
        wanted: Reservation,
        generation: Generation,
    ) -> Result<StateRef> {
        let known = self.open_of(client, owner);
        let before = known
            .and_then(State::as_open)
            .map_or(0, |open| open.reservations);
        let reservations = before | 1 << wanted.code();
        let holding = Holding::Open(Open {
            owner: owner.clone(),
            reservations,
            unconfirmed: false,
            uid,
        });
        match known {
            Some(state) => Ok(State {
                holding: Some(holding),
                ..state.clone()
            }
            .advance(txn)),
            None => Ok(self.add(txn, client, holding, generation)?.reference()),
        }
    }
}

/// Narrows an open to what some of the OPENs in effect asked for together (18.18.3).
pub(crate) fn downgrade(txn: &mut Txn<'_>, mut state: State, to: Reservation) -> Result<StateRef> {
    let Some(Holding::Open(open)) = &mut state.holding else {
        return Err(Error::BadState);
    };
    let kept = codes(open.reservations).filter(|code| code & !to.code() == 0);
    open.reservations = kept.fold(0, |set, code| set | 1 << code);
    if union(open.reservations) != to.code() {
        return Err(Error::Invalid);
    }
    Ok(state.advance(txn))
}
