//! ONC RPC (RFC 5531) over a byte stream, with calls in both directions.
//!
//! A [`Connection`] is the same at both ends: it gives incoming calls to a [`Service`], and makes
//! calls of its own. What one peer can make it hold is bounded by the limits in this module,
//! and what all can together by a [`Gate`].

use std::ops::RangeInclusive;

use bytes::Bytes;

use crate::xdr::Encoder;

mod connection;
mod credit;
mod driver;
mod gate;
pub mod gss;
mod message;
mod protection;
mod record;
mod security;
#[cfg(test)]
mod tests;
pub(crate) mod tls;

pub use connection::{CallError, Connection, ConnectionId, Endpoints};
pub use gate::{Gate, Place};
pub use gss::Kerberos;
pub use message::{
    AuthError, AuthSys, Credential, Principal, Procedure, REPLY_HEADER_BYTES, Refusal, flavor,
};
pub use protection::Protection;
pub use security::{Flavor, KRB5_OID, Security, Transport};
pub use tls::{ClientTls, Identity, ServerTls, TlsError};

/// The most data in one READ or WRITE.
pub const IO_BYTES_MAX: u32 = 1 << 20;
/// The longest record: a full I/O and room for headers. A longer one closes the connection.
pub const RECORD_BYTES_MAX: u32 = IO_BYTES_MAX + (16 << 10);
/// A connection is not read while this many of its calls are in progress.
pub(crate) const CALLS_MAX: usize = 512;
/// Nor while its calls in progress, the replies that they may get, and its unsent replies come to
/// this many bytes.
pub(crate) const HELD_BYTES_MAX: usize = 32 << 20;
/// A connection is closed if this many calls to its peer pile up unsent.
const UNSENT_CALLS_MAX: usize = 4096;

/// An incoming call.
#[derive(Clone, Debug)]
pub struct Call {
    pub connection: Connection,
    pub xid: u32,
    pub procedure: Procedure,
    pub credential: Credential,
    pub security: Security,
    /// The arguments.
    pub body: Bytes,
    /// The length of the whole record, RPC header included.
    pub size: usize,
}

/// What becomes of a call.
#[derive(Debug)]
pub enum Outcome {
    Reply(Encoder),
    Refuse(Refusal),
    /// No reply is sent.
    Silence,
    /// No reply is sent and the connection is closed, so that the caller redials and resends.
    Close,
}

/// One or more RPC programs.
pub trait Service: Send + Sync + 'static {
    /// The versions of `program` that are served. Other calls, and NULL, never reach `call`.
    fn versions(&self, program: u32) -> Option<RangeInclusive<u32>>;

    /// Runs on the connection's own task until it first waits, and so in order of arrival; then
    /// on a task of its own. It runs to its end even if the connection closes.
    fn call(&self, call: Call) -> impl Future<Output = Outcome> + Send;

    /// How long the reply to a call that has to wait may be, where that is more than a few KiB.
    fn reply_bytes(&self, _procedure: Procedure, _arguments: Bytes) -> usize {
        0
    }
}

/// The service of an end that only makes calls.
impl Service for () {
    fn versions(&self, _: u32) -> Option<RangeInclusive<u32>> {
        None
    }

    async fn call(&self, _: Call) -> Outcome {
        Outcome::Refuse(Refusal::ProgramUnavailable)
    }
}
