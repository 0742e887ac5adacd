//! The replicated part of sessions: their limits, their backchannel, and the slots that wrote.
//!
//! A slot's record commits with the change that its request made. That is what lets any later
//! leader answer a resend without running the request again.

use bytes::Bytes;
use weft_proto::id::FileId;

use super::ClientId;
use crate::store::{Table, TableId, Txn, id_keys};

pub(crate) const MAX_SESSIONS_PER_CLIENT: usize = 256;

weft_proto::id_type! {
    /// Tells one client's sessions apart. Random.
    pub(crate) SessionNumber;
}
id_keys!(SessionNumber);

pub(crate) type SessionKey = (ClientId, SessionNumber);

pub(crate) const SESSIONS: Table<SessionKey, Session> = Table::new(TableId::Sessions);
pub(crate) const SLOTS: Table<(SessionKey, u32), Progress> = Table::new(TableId::Slots);

/// The limits agreed for one direction of a session.
#[derive(Clone, Copy, PartialEq, prost::Message)]
pub(crate) struct Limits {
    #[prost(uint32, tag = "1")]
    pub(crate) request_bytes: u32,
    #[prost(uint32, tag = "2")]
    pub(crate) response_bytes: u32,
    #[prost(uint32, tag = "3")]
    pub(crate) cached_response_bytes: u32,
    #[prost(uint32, tag = "4")]
    pub(crate) operations: u32,
    #[prost(uint32, tag = "5")]
    pub(crate) slots: u32,
}

#[derive(Clone, PartialEq, prost::Message)]
pub(crate) struct Session {
    #[prost(message, required, tag = "1")]
    pub(crate) client: ClientId,
    #[prost(message, required, tag = "2")]
    pub(crate) number: SessionNumber,
    #[prost(uint32, tag = "3")]
    pub(crate) minor_version: u32,
    #[prost(message, required, tag = "4")]
    pub(crate) fore: Limits,
    #[prost(message, required, tag = "5")]
    pub(crate) back: Limits,
    /// Whether the client has ever bound a backchannel, and so is told when it is down.
    #[prost(bool, tag = "6")]
    pub(crate) has_backchannel: bool,
    #[prost(uint32, tag = "7")]
    pub(crate) callback_program: u32,
    /// The encoded `callback_sec_parms4` to call back with. Empty if none is usable.
    #[prost(bytes = "bytes", tag = "8")]
    pub(crate) callback_security: Bytes,
    /// The sequence id of the last callback that may have been sent.
    #[prost(uint32, tag = "9")]
    pub(crate) callback_sequence: u32,
    /// Its client has SP4_MACH_CRED, so a connection must be bound before it carries requests.
    #[prost(bool, tag = "15")]
    pub(crate) is_protected: bool,
}

/// How far a slot's latest writing request had come when it last wrote.
#[derive(Clone, PartialEq, prost::Message)]
pub(crate) struct Progress {
    #[prost(uint32, tag = "1")]
    pub(crate) sequence_id: u32,
    /// The encoded reply so far. Empty if it was too long to keep.
    #[prost(bytes = "bytes", tag = "2")]
    pub(crate) reply: Bytes,
    /// No operation is left to run.
    #[prost(bool, tag = "3")]
    pub(crate) finished: bool,
    #[prost(message, optional, tag = "4")]
    pub(crate) current: Option<Cursor>,
    #[prost(message, optional, tag = "5")]
    pub(crate) saved: Option<Cursor>,
    /// Files whose data servers must be fenced before the reply is sent.
    #[prost(message, repeated, tag = "6")]
    pub(crate) fences: Vec<FileId>,
    /// Tells a resend from another request with the same sequence id.
    #[prost(uint64, tag = "7")]
    pub(crate) fingerprint: u64,
}

/// A COMPOUND's current or saved file, with the stateid that goes with it.
#[derive(Clone, Copy, PartialEq, prost::Message)]
pub(crate) struct Cursor {
    #[prost(message, required, tag = "1")]
    pub(crate) file: FileId,
    #[prost(message, optional, tag = "2")]
    pub(crate) state: Option<super::StateRef>,
}

impl Session {
    pub(crate) fn key(&self) -> SessionKey {
        (self.client, self.number)
    }

    pub(crate) fn save(&self, txn: &mut Txn<'_>) {
        SESSIONS.put(txn, &self.key(), self);
    }

    pub(crate) fn delete(&self, txn: &mut Txn<'_>) {
        for (key, _) in SLOTS.all(txn, &self.key()) {
            SLOTS.delete(txn, &key);
        }
        SESSIONS.delete(txn, &self.key());
    }
}
