//! Decoding the Raft messages that peers send.
//!
//! The `raft` crate's own decoder, protobuf 2, skips unknown groups by recursion with no limit, so
//! a few kilobytes can overflow the stack (RUSTSEC-2024-0437). prost has a limit. It reads the same
//! wire format here, and no byte from a peer reaches the other.

use bytes::Bytes;
use prost::Message as _;
use protobuf::ProtobufEnum;
use raft::eraftpb::{Entry, Message};

/// `eraftpb.Message`, less its snapshot, which travels in a call of its own.
#[derive(prost::Message)]
struct WireMessage {
    #[prost(int32, tag = "1")]
    msg_type: i32,
    #[prost(uint64, tag = "2")]
    to: u64,
    #[prost(uint64, tag = "3")]
    from: u64,
    #[prost(uint64, tag = "4")]
    term: u64,
    #[prost(uint64, tag = "5")]
    log_term: u64,
    #[prost(uint64, tag = "6")]
    index: u64,
    #[prost(message, repeated, tag = "7")]
    entries: Vec<WireEntry>,
    #[prost(uint64, tag = "8")]
    commit: u64,
    #[prost(bool, tag = "10")]
    reject: bool,
    #[prost(uint64, tag = "11")]
    reject_hint: u64,
    #[prost(bytes = "bytes", tag = "12")]
    context: Bytes,
    #[prost(uint64, tag = "13")]
    request_snapshot: u64,
    #[prost(uint64, tag = "14")]
    deprecated_priority: u64,
    #[prost(uint64, tag = "15")]
    commit_term: u64,
    #[prost(int64, tag = "16")]
    priority: i64,
}

#[derive(prost::Message)]
struct WireEntry {
    #[prost(int32, tag = "1")]
    entry_type: i32,
    #[prost(uint64, tag = "2")]
    term: u64,
    #[prost(uint64, tag = "3")]
    index: u64,
    #[prost(bytes = "bytes", tag = "4")]
    data: Bytes,
    #[prost(bool, tag = "5")]
    sync_log: bool,
    #[prost(bytes = "bytes", tag = "6")]
    context: Bytes,
}

#[derive(Debug, thiserror::Error)]
pub(super) enum Malformed {
    #[error("a Raft message is malformed: {0}")]
    Encoding(#[from] prost::DecodeError),
    #[error("a Raft message or one of its entries has the unknown type {0}")]
    Type(i32),
}

fn known<T: ProtobufEnum>(number: i32) -> Result<T, Malformed> {
    T::from_i32(number).ok_or(Malformed::Type(number))
}

/// Every field is named, so that one which a new `raft` adds cannot be dropped unnoticed.
pub(super) fn decode(bytes: Bytes) -> Result<Message, Malformed> {
    let wire = WireMessage::decode(bytes)?;
    let entries: Result<Vec<Entry>, _> = wire.entries.into_iter().map(entry).collect();
    Ok(Message {
        msg_type: known(wire.msg_type)?,
        to: wire.to,
        from: wire.from,
        term: wire.term,
        log_term: wire.log_term,
        index: wire.index,
        entries: entries?.into(),
        commit: wire.commit,
        commit_term: wire.commit_term,
        snapshot: Default::default(),
        request_snapshot: wire.request_snapshot,
        reject: wire.reject,
        reject_hint: wire.reject_hint,
        context: wire.context,
        deprecated_priority: wire.deprecated_priority,
        priority: wire.priority,
        unknown_fields: Default::default(),
        cached_size: Default::default(),
    })
}

fn entry(wire: WireEntry) -> Result<Entry, Malformed> {
    Ok(Entry {
        entry_type: known(wire.entry_type)?,
        term: wire.term,
        index: wire.index,
        data: wire.data,
        context: wire.context,
        sync_log: wire.sync_log,
        unknown_fields: Default::default(),
        cached_size: Default::default(),
    })
}

#[test]
fn every_field_that_raft_writes_is_read() {
    use raft::eraftpb::{EntryType, MessageType};
    let entry = Entry {
        entry_type: EntryType::EntryConfChangeV2,
        term: 1,
        index: 2,
        data: "data".into(),
        context: "of the entry".into(),
        sync_log: true,
        ..Entry::default()
    };
    let message = Message {
        msg_type: MessageType::MsgAppend,
        to: u64::MAX,
        from: 3,
        term: 4,
        log_term: 5,
        index: 6,
        entries: vec![entry, Entry::default()].into(),
        commit: 7,
        commit_term: 8,
        request_snapshot: 9,
        reject: true,
        reject_hint: 10,
        context: "of the message".into(),
        deprecated_priority: 11,
        priority: -12,
        ..Message::default()
    };
    let bytes = protobuf::Message::write_to_bytes(&message).unwrap();
    assert_eq!(decode(bytes.into()).unwrap(), message);
}
