//! A lane: the leader's `FileData.Read` and `Write` as ONC RPC calls to a data server's NFS port.
//!
//! It spares the encryption and the copies of gRPC, for bytes that a client sent or will get in
//! the clear anyway. All of a message but the file's bytes is signed, with a key that
//! `FileData.OpenLane` gives. Calls are numbered, so that none can be played twice.

mod door;
mod message;
#[cfg(test)]
mod tests;

use std::{
    mem,
    pin::pin,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use bytes::Bytes;
use parking_lot::Mutex;
use prost::Message;
use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore},
    time::timeout,
};
use tonic::{Code, Status};

pub use self::door::{Door, Opening, Receipt, Request, reply_bytes};
use self::message::{Envelope, Key, Kind};
use crate::{
    control::v1::{ReadReply, ReadRequest, Reports, WriteRequest},
    env::{Env, Stream},
    rpc::{CALLS_MAX, Connection, Credential, Endpoints, HELD_BYTES_MAX, Procedure},
};

/// In the range that RFC 5531, section 8.3, leaves to local use.
pub const PROGRAM: u32 = 0x2057_4654;
pub const VERSION: u32 = 1;

const PROBE: u32 = 1;
const READ: u32 = 2;
const WRITE: u32 = 3;

/// What may be in flight on a lane. It stays under the limits at which a server stops reading a
/// connection, since calls that it holds must not keep others waiting.
const ROOM_BYTES: usize = HELD_BYTES_MAX / 4 * 3;
const SEAT_BYTES_MIN: usize = HELD_BYTES_MAX / CALLS_MAX;
/// How often a lane is probed, and how long it may then be silent.
const PROBE_PERIOD: Duration = Duration::from_secs(4);

/// Room on a lane for one call.
pub struct Seat {
    lane: Arc<Lane>,
    _room: OwnedSemaphorePermit,
}

impl Seat {
    pub async fn read(self, request: ReadRequest) -> Result<ReadReply, Status> {
        let data = self.lane.call(READ, &request, Bytes::new()).await?.data;
        Ok(ReadReply { data })
    }

    pub async fn write(self, mut request: WriteRequest) -> Result<Reports, Status> {
        let data = mem::take(&mut request.data);
        Reports::decode(self.lane.call(WRITE, &request, data).await?.head).map_err(broken)
    }
}

/// The leader's end.
pub struct Lane {
    connection: Connection,
    key: Key,
    last_serial: Mutex<u64>,
    room: Arc<Semaphore>,
    /// Set by every reply.
    heard: AtomicBool,
}

impl Lane {
    /// Fails unless the other end of `stream` is the data server that gave the key.
    pub async fn start(env: &Env, stream: impl Stream, key: &[u8]) -> Result<Self, Status> {
        let key = Key(key.try_into().map_err(|_| broken("its key is malformed"))?);
        let lane = Self {
            connection: Connection::start(env, stream, Endpoints::default(), Arc::new(())),
            key,
            last_serial: Mutex::new(0),
            heard: AtomicBool::new(false),
            room: Arc::new(Semaphore::new(ROOM_BYTES)),
        };
        lane.call(PROBE, &(), Bytes::new()).await?;
        Ok(lane)
    }

    /// Gives none if the lane is too full for a call that moves `bytes`.
    pub fn seat(self: &Arc<Self>, bytes: usize) -> Option<Seat> {
        let bytes = bytes.max(SEAT_BYTES_MIN).try_into().ok()?;
        Some(Seat {
            _room: self.room.clone().try_acquire_many_owned(bytes).ok()?,
            lane: self.clone(),
        })
    }

    pub fn close(&self) {
        self.connection.close();
    }

    pub fn is_closed(&self) -> bool {
        self.connection.is_closed()
    }

    /// Ends when the lane closes, and closes it if it falls silent.
    pub async fn watch(&self) {
        while (timeout(PROBE_PERIOD, self.connection.closed()).await).is_err() {
            self.heard.store(false, Relaxed);
            // On a slow link the probe waits behind much data, whose replies show life as well.
            let mut probe = pin!(self.call(PROBE, &(), Bytes::new()));
            while timeout(PROBE_PERIOD, &mut probe).await.is_err()
                && self.heard.swap(false, Relaxed)
            {}
        }
    }

    /// A call that is given up, or gets no true answer, closes the lane. That tells the data server
    /// to try no further.
    async fn call(
        &self,
        number: u32,
        head: &impl Message,
        data: Bytes,
    ) -> Result<Envelope, Status> {
        let procedure = Procedure {
            program: PROGRAM,
            version: VERSION,
            number,
        };
        let (head, closing) = (head.encode_to_vec(), Closing(self));
        let (serial, reply) = {
            let mut serial = self.last_serial.lock();
            *serial += 1;
            let call = (self.key).seal(Kind::Call(number), *serial, &head, &[data]);
            let reply = self.connection.send(procedure, &Credential::None, call);
            (*serial, reply)
        };
        let reply = Envelope::of(reply.await.map_err(broken)?);
        let reply = reply.filter(|reply| reply.serial == serial && self.key.signed(reply));
        let Some((Kind::Reply(code), reply)) = reply.map(|reply| (reply.kind, reply)) else {
            return Err(broken("a reply is not the data server's"));
        };
        mem::forget(closing);
        self.heard.store(true, Relaxed);
        match Code::from(code as i32) {
            Code::Ok => Ok(reply),
            code => Err(Status::new(code, String::from_utf8_lossy(&reply.head))),
        }
    }
}

impl Drop for Lane {
    fn drop(&mut self) {
        self.close();
    }
}

struct Closing<'a>(&'a Lane);

impl Drop for Closing<'_> {
    fn drop(&mut self) {
        self.0.close();
    }
}

fn broken(cause: impl std::fmt::Display) -> Status {
    Status::unavailable(format!("the lane to a data server broke: {cause}"))
}
