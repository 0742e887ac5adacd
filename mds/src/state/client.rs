//! Client records, and the way from an owner's name to a confirmed one (RFC 5661, 18.35.4).
//!
//! A client goes in two steps. [`evict`] cuts it off at once, but its state stays, and stays in
//! others' way, until the data servers have been fenced. Then [`forget`] removes the record.

use bytes::Bytes;

use super::{REVOKED, device, session};
use crate::{
    error::{Error, Result},
    fs::Time,
    store::{Table, TableId, Txn, id_keys},
};

weft_proto::id_type! {
    /// Random, so that one client cannot guess another's.
    pub(crate) ClientId;
}
id_keys!(ClientId);

pub(crate) const CLIENTS: Table<ClientId, Client> = Table::new(TableId::Clients);
pub(super) const TOTALS: Table<ClientId, Totals> = Table::new(TableId::ClientTotals);

/// NFSv4.0 clients that lost state, and when, so that they can be told EXPIRED.
pub(crate) const EXPIRED: Table<ClientId, Time> = Table::new(TableId::ExpiredClients);
const OWNERS: Table<Bytes, Incarnations> = Table::new(TableId::ClientOwners);

#[derive(Clone, PartialEq, prost::Message)]
pub(crate) struct Client {
    #[prost(message, required, tag = "1")]
    pub(crate) id: ClientId,
    #[prost(bytes = "bytes", tag = "2")]
    pub(crate) owner: Bytes,
    /// Changes when the client restarts.
    #[prost(fixed64, tag = "3")]
    pub(crate) verifier: u64,
    /// Who made the record, in a form that is only compared.
    #[prost(string, tag = "4")]
    pub(crate) principal: String,
    /// The IP address that it came from.
    #[prost(string, tag = "5")]
    pub(crate) address: String,
    #[prost(uint32, tag = "6")]
    pub(crate) minor_version: u32,
    #[prost(bool, tag = "7")]
    pub(crate) confirmed: bool,
    #[prost(bool, tag = "8")]
    pub(crate) evicted: bool,
    #[prost(bool, tag = "9")]
    pub(crate) reclaim_complete: bool,
    /// The sequence id of the last CREATE_SESSION, and its encoded result.
    #[prost(uint32, tag = "10")]
    pub(crate) create_sequence: u32,
    #[prost(bytes = "bytes", tag = "11")]
    pub(crate) create_result: Bytes,
    /// SP4_MACH_CRED: only `principal` may manage the record and its sessions.
    #[prost(bool, tag = "15")]
    pub(crate) is_protected: bool,
    /// NFSv4.0: the verifiers of the last SETCLIENTID, and of the last that was confirmed.
    #[prost(fixed64, optional, tag = "12")]
    pub(crate) offered_confirmation: Option<u64>,
    #[prost(fixed64, optional, tag = "13")]
    pub(crate) confirmation: Option<u64>,
    /// The longest lease period that it may have been told of.
    #[prost(uint64, tag = "14")]
    pub(crate) lease_seconds: u64,
    /// It locks through NLM, and its verifier is its status monitor's state number.
    #[prost(bool, tag = "20")]
    pub(crate) lock_host: bool,
    /// For a lock host, the strongest `Security` that any of its locks needed, as bits. Format 2.
    #[prost(uint32, tag = "21")]
    pub(crate) lock_security: u32,
    /// It came from a port below 1024, so an ordinary user of its host is not it. For a lock host,
    /// one of its locks needed such a port.
    #[prost(bool, tag = "30")]
    pub(crate) privileged_port: bool,
}

/// How much a client holds.
#[derive(Clone, Copy, PartialEq, prost::Message)]
pub(crate) struct Totals {
    #[prost(uint32, tag = "1")]
    pub(crate) opens: u32,
    /// Lock states, each with any number of ranges.
    #[prost(uint32, tag = "2")]
    pub(crate) locks: u32,
    #[prost(uint32, tag = "3")]
    pub(crate) delegations: u32,
    #[prost(uint32, tag = "4")]
    pub(crate) layouts: u32,
    /// NFSv4.0's open-owners and lock-owners.
    #[prost(uint32, tag = "5")]
    pub(crate) owners: u32,
}

impl Totals {
    pub(crate) fn of(txn: &Txn<'_>, client: ClientId) -> Self {
        TOTALS.get(txn, &client).unwrap_or_default()
    }

    pub(crate) fn states(&self) -> u32 {
        self.opens + self.locks + self.delegations + self.layouts
    }
}

/// The records that one owner's name stands for.
#[derive(Clone, Copy, PartialEq, prost::Message)]
struct Incarnations {
    #[prost(message, optional, tag = "1")]
    confirmed: Option<ClientId>,
    #[prost(message, optional, tag = "2")]
    unconfirmed: Option<ClientId>,
}

impl Client {
    /// A client that has not been evicted.
    pub(crate) fn load(txn: &Txn<'_>, id: ClientId) -> Result<Self> {
        CLIENTS
            .get(txn, &id)
            .filter(|client| !client.evicted)
            .ok_or(Error::StaleClient)
    }

    pub(crate) fn machine(&self) -> Option<&str> {
        self.is_protected.then_some(&self.principal)
    }

    pub(crate) fn save(&self, txn: &mut Txn<'_>) {
        CLIENTS.put(txn, &self.id, self);
    }

    pub(crate) fn is_v40(&self) -> bool {
        self.confirmation.or(self.offered_confirmation).is_some()
    }

    /// Whether its principal was proved, and not merely claimed.
    pub(crate) fn is_authenticated(&self) -> bool {
        !self.principal.is_empty() && !self.principal.starts_with("sys:")
    }

    pub(crate) fn is_busy(&self, txn: &Txn<'_>) -> bool {
        Totals::of(txn, self.id).states() > 0 || session::SESSIONS.any(txn, &self.id)
    }
}

pub(crate) fn confirmed(txn: &Txn<'_>, owner: &Bytes) -> Option<Client> {
    CLIENTS.get(txn, &OWNERS.get(txn, owner)?.confirmed?)
}

/// Up to `limit` confirmed records whose owners' names start with `prefix`.
pub(crate) fn confirmed_under(txn: &Txn<'_>, prefix: &Bytes, limit: usize) -> Vec<Client> {
    let owners = OWNERS.scan(txn, prefix, None, limit).into_iter();
    owners
        .filter_map(|(_, records)| CLIENTS.get(txn, &records.confirmed?))
        .collect()
}

/// The confirmed record that `newcomer` means to update: cases 6 to 9.
pub(crate) fn to_update(txn: &Txn<'_>, newcomer: &Client) -> Result<Client> {
    match confirmed(txn, &newcomer.owner) {
        None => Err(Error::NotFound),
        Some(known) if known.verifier != newcomer.verifier => Err(Error::OtherIncarnation),
        Some(known) if known.principal != newcomer.principal => Err(Error::NotOwner),
        Some(known) => Ok(known),
    }
}

/// Adds an unconfirmed record, in place of its owner's earlier one. Gives the one replaced.
pub(crate) fn introduce(txn: &mut Txn<'_>, client: &Client) -> Option<ClientId> {
    let mut records = OWNERS.get(txn, &client.owner).unwrap_or_default();
    let replaced = records.unconfirmed.replace(client.id);
    if let Some(replaced) = replaced {
        CLIENTS.delete(txn, &replaced);
    }
    OWNERS.put(txn, &client.owner, &records);
    client.save(txn);
    replaced
}

/// Makes the client its owner's only record. The caller has evicted the one confirmed before, and
/// saves this one.
pub(crate) fn confirm(txn: &mut Txn<'_>, client: &mut Client) {
    client.confirmed = true;
    OWNERS.put(
        txn,
        &client.owner,
        &Incarnations {
            confirmed: Some(client.id),
            unconfirmed: None,
        },
    );
}

/// Ends a client's sessions and frees its name.
pub(crate) fn evict(txn: &mut Txn<'_>, mut client: Client) {
    let mut records = OWNERS.get(txn, &client.owner).unwrap_or_default();
    records.confirmed.take_if(|id| *id == client.id);
    records.unconfirmed.take_if(|id| *id == client.id);
    if records == Incarnations::default() {
        OWNERS.delete(txn, &client.owner);
    } else {
        OWNERS.put(txn, &client.owner, &records);
    }
    for (_, session) in session::SESSIONS.all(txn, &client.id) {
        session.delete(txn);
    }
    client.evicted = true;
    client.save(txn);
}

/// Removes an evicted client that holds no more state.
pub(crate) fn forget(txn: &mut Txn<'_>, client: ClientId) {
    for (key, ()) in REVOKED.all(txn, &client) {
        REVOKED.delete(txn, &key);
    }
    for (key, ()) in device::SUBSCRIPTIONS.all(txn, &client) {
        device::SUBSCRIPTIONS.delete(txn, &key);
    }
    super::owner::forget_idle(txn, client);
    TOTALS.delete(txn, &client);
    CLIENTS.delete(txn, &client);
}
