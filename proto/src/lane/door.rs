//! The data server's end of a lane.

use std::sync::{Arc, Weak};

use bytes::Bytes;
use parking_lot::Mutex;
use prost::Message;
use tonic::Status;

use super::{
    PROBE, READ, WRITE,
    message::{Envelope, Key, Kind},
};
use crate::{
    control::v1::{ReadRequest, WriteRequest},
    env::Env,
    rpc::{AuthError, Call, Connection, Outcome, Refusal},
};

/// Admits the calls of one lane at a time: that of the newest [`Opening`], while it is kept.
#[derive(Default)]
pub struct Door(Mutex<Weak<Opening>>);

pub struct Opening {
    key: Key,
    /// The serial number of the last call, and the one connection that calls may come on.
    last: Mutex<(u64, Option<Connection>)>,
}

#[derive(Debug, PartialEq)]
pub enum Request {
    Probe,
    Read(ReadRequest),
    Write(WriteRequest),
}

/// The right to answer one call.
pub struct Receipt {
    key: Key,
    serial: u64,
}

impl Door {
    /// Ends the lane before, so that none of its calls can begin or be tried again.
    pub fn open(&self, env: &Env) -> Arc<Opening> {
        let mut key = Key([0; 16]);
        env.fill_random(&mut key.0);
        let opening = Arc::new(Opening {
            key,
            last: Mutex::default(),
        });
        let earlier = std::mem::replace(&mut *self.0.lock(), Arc::downgrade(&opening));
        earlier.upgrade().inspect(|earlier| earlier.hang_up());
        opening
    }

    /// Calls must come here in their order of arrival.
    pub fn admit(&self, call: &Call) -> Result<(Request, Receipt), Refusal> {
        const UNSIGNED: Refusal = Refusal::Auth(AuthError::BadCredential);
        // A reply may hold a mapping, which TLS or Kerberos would read.
        let envelope = Envelope::of(call.body.clone()).filter(|_| !call.security.reads_reply());
        let door = self.0.lock();
        let opening = door.upgrade().ok_or(UNSIGNED)?;
        let envelope = envelope
            .filter(|it| opening.key.signed(it))
            .ok_or(UNSIGNED)?;
        let (mut last, serial) = (opening.last.lock(), envelope.serial);
        if envelope.kind != Kind::Call(call.procedure.number) || serial <= last.0 {
            return Err(UNSIGNED);
        }
        if *last.1.get_or_insert_with(|| call.connection.clone()) != call.connection {
            return Err(UNSIGNED);
        }
        last.0 = serial;
        let key = opening.key;
        Ok((Request::of(envelope)?, Receipt { key, serial }))
    }
}

impl Opening {
    pub fn key(&self) -> Bytes {
        Bytes::copy_from_slice(&self.key.0)
    }

    fn hang_up(&self) {
        self.last.lock().1.as_ref().inspect(|it| it.close());
    }
}

impl Drop for Opening {
    fn drop(&mut self) {
        self.hang_up();
    }
}

impl Request {
    fn of(
        Envelope {
            kind, head, data, ..
        }: Envelope,
    ) -> Result<Self, Refusal> {
        let request = match kind {
            Kind::Call(PROBE) => Ok(Self::Probe),
            Kind::Call(READ) => ReadRequest::decode(head).map(Self::Read),
            Kind::Call(WRITE) => {
                WriteRequest::decode(head).map(|head| Self::Write(WriteRequest { data, ..head }))
            }
            _ => return Err(Refusal::ProcedureUnavailable),
        };
        request.map_err(|_| Refusal::GarbageArguments)
    }
}

impl Receipt {
    /// The file data is the parts of `data`, which may be mappings.
    pub fn succeed(self, head: &impl Message, data: &[Bytes]) -> Outcome {
        let head = head.encode_to_vec();
        Outcome::Reply(self.key.seal(Kind::Reply(0), self.serial, &head, data))
    }

    pub fn fail(self, status: &Status) -> Outcome {
        let (kind, text) = (Kind::Reply(status.code() as u32), status.message());
        Outcome::Reply(self.key.seal(kind, self.serial, text.as_bytes(), &[]))
    }
}

/// As [`Service::reply_bytes`](crate::rpc::Service::reply_bytes).
pub fn reply_bytes(arguments: Bytes) -> usize {
    match Envelope::of(arguments).map(Request::of) {
        Some(Ok(Request::Read(read))) => read.length as usize,
        _ => 0,
    }
}
