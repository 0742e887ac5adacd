//! The handle to a connection, and the state that it shares with the connection's task.

use std::{
    collections::BTreeMap,
    fmt, mem,
    net::{Ipv4Addr, SocketAddr},
    sync::Arc,
    task::Waker,
};

use bytes::Bytes;
use parking_lot::{Mutex, MutexGuard};
use tokio::sync::oneshot;
use tokio_util::sync::CancellationToken;

use super::{
    Credential, Outcome, Place, Procedure, Protection, Refusal, Service, UNSENT_CALLS_MAX, driver,
    message::{self, Verifier},
    record,
};
use crate::{
    env::{Env, Stream},
    xdr::{self, Encoder},
};

/// Drawn at random for each connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ConnectionId(pub u64);

/// The two ends of a connection as its client sees them, even if the stream is relayed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Endpoints {
    pub peer: SocketAddr,
    pub local: SocketAddr,
}

impl Default for Endpoints {
    /// Unspecified addresses, for an end that has no use for them.
    fn default() -> Self {
        let unspecified = (Ipv4Addr::UNSPECIFIED, 0).into();
        Self {
            peer: unspecified,
            local: unspecified,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum CallError {
    /// The call may or may not have run.
    #[error("the connection closed")]
    Closed,
    #[error(transparent)]
    Refused(#[from] Refusal),
    #[error("the reply is malformed: {0}")]
    Malformed(#[from] xdr::Error),
}

/// A handle to a connection. Dropping every handle does not close it.
#[derive(Clone)]
pub struct Connection(Arc<Shared>);

struct Shared {
    id: ConnectionId,
    endpoints: Endpoints,
    closed: CancellationToken,
    state: Mutex<State>,
}

#[derive(Default)]
pub(super) struct State {
    pub closed: bool,
    /// Records that the task has yet to take.
    pub outbox: Encoder,
    /// How much of `outbox` is replies.
    pub reply_bytes: usize,
    /// How many calls are in `outbox`.
    pub unsent_calls: usize,
    /// Incoming calls that run on tasks of their own, and the bytes that they count for.
    pub running_calls: usize,
    pub running_bytes: usize,
    /// Set while the task sleeps.
    pub waker: Option<Waker>,
    /// Outgoing calls that wait for a reply, by xid.
    pub waiting: BTreeMap<u32, oneshot::Sender<Result<Bytes, CallError>>>,
    next_xid: u32,
}

impl Connection {
    /// Serves `stream` until it ends, the connection is closed, or `env` stops.
    pub fn start(
        env: &Env,
        stream: impl Stream,
        endpoints: Endpoints,
        service: Arc<impl Service>,
    ) -> Self {
        Self::accept(env, stream, endpoints, service, Protection::default())
    }

    /// Like [`Self::start`], for a server that may offer TLS and Kerberos.
    pub fn accept(
        env: &Env,
        stream: impl Stream,
        endpoints: Endpoints,
        service: Arc<impl Service>,
        protection: Protection,
    ) -> Self {
        Self::open(env, stream, endpoints, service, protection, None)
    }

    pub(super) fn open(
        env: &Env,
        stream: impl Stream,
        endpoints: Endpoints,
        service: Arc<impl Service>,
        protection: Protection,
        place: Option<Place>,
    ) -> Self {
        let id = env.random();
        let connection = Self(Arc::new(Shared {
            id: ConnectionId(id),
            endpoints,
            closed: CancellationToken::new(),
            state: Mutex::new(State {
                next_xid: id as u32,
                ..State::default()
            }),
        }));
        driver::spawn(env, connection.clone(), stream, service, protection, place);
        connection
    }

    pub fn id(&self) -> ConnectionId {
        self.0.id
    }

    pub fn peer(&self) -> SocketAddr {
        self.0.endpoints.peer
    }

    pub fn local(&self) -> SocketAddr {
        self.0.endpoints.local
    }

    /// Calls the peer, and waits without limit for the result. Safe to cancel.
    pub async fn call(
        &self,
        procedure: Procedure,
        credential: &Credential,
        arguments: Encoder,
    ) -> Result<Bytes, CallError> {
        self.send(procedure, credential, arguments).await
    }

    /// Like [`Self::call`], but the call takes its place in the queue at once.
    pub(crate) fn send<'a>(
        &'a self,
        procedure: Procedure,
        credential: &Credential,
        arguments: Encoder,
    ) -> impl Future<Output = Result<Bytes, CallError>> + use<'a> {
        let (sender, receiver) = oneshot::channel();
        let mut state = self.state();
        let xid = state.next_xid;
        if state.closed || state.unsent_calls >= UNSENT_CALLS_MAX {
            drop(state);
            self.close();
        } else {
            state.next_xid = xid.wrapping_add(1);
            state.unsent_calls += 1;
            state.waiting.insert(xid, sender);
            record::frame(&mut state.outbox, xid, |out| {
                message::encode_call(out, procedure, credential);
                out.append(arguments);
            });
            wake(state);
        }
        let guard = Waiting {
            connection: self,
            xid,
        };
        async move {
            let result = receiver.await;
            mem::forget(guard);
            result.unwrap_or(Err(CallError::Closed))
        }
    }

    /// Closes the connection at once. What has not been sent is dropped.
    pub fn close(&self) {
        let mut state = self.state();
        state.closed = true;
        let dropped = (mem::take(&mut state.outbox), mem::take(&mut state.waiting));
        wake(state);
        self.0.closed.cancel();
        drop(dropped);
    }

    pub fn is_closed(&self) -> bool {
        self.state().closed
    }

    pub async fn closed(&self) {
        self.0.closed.cancelled().await;
    }

    pub(super) fn state(&self) -> MutexGuard<'_, State> {
        self.0.state.lock()
    }

    /// Ends an incoming call. `running` is the bytes that it counted for, if it had a task of its own.
    pub(super) fn conclude(
        &self,
        xid: u32,
        (outcome, verifier): (Outcome, Verifier),
        running: Option<usize>,
    ) {
        let result = match outcome {
            Outcome::Reply(body) => Some(Ok(body)),
            Outcome::Refuse(refusal) => Some(Err(refusal)),
            Outcome::Silence => None,
            Outcome::Close => {
                self.close();
                None
            }
        };
        let mut state = self.state();
        if let Some(size) = running {
            state.running_calls -= 1;
            state.running_bytes -= size;
        }
        if let Some(result) = result.filter(|_| !state.closed) {
            let added = record::frame(&mut state.outbox, xid, |out| {
                message::encode_reply(out, result, &verifier)
            });
            state.reply_bytes += added;
        }
        wake(state);
    }
}

fn wake(mut state: MutexGuard<'_, State>) {
    let waker = state.waker.take();
    drop(state);
    if let Some(waker) = waker {
        waker.wake();
    }
}

/// Forgets an outgoing call whose caller gave up.
struct Waiting<'a> {
    connection: &'a Connection,
    xid: u32,
}

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        self.connection.state().waiting.remove(&self.xid);
    }
}

impl PartialEq for Connection {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

impl Eq for Connection {}

impl fmt::Debug for Connection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Connection({})", self.peer())
    }
}
