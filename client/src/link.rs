//! A connection to one server that is replaced, through any of its addresses, when it fails.

use std::{
    pin::pin,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout};
use weft_proto::{
    env::{Env, Stream},
    net::Address,
    nfs4::{self, Op, Response, encode_request},
    rpc::{CallError, Connection, Credential, Endpoints, Procedure},
    xdr::Encoder,
};

use crate::{Error, Options, Result, callback::Callbacks};

const COMPOUND: Procedure = Procedure {
    program: nfs4::PROGRAM,
    version: nfs4::VERSION,
    number: nfs4::COMPOUND,
};
const NULL: Procedure = Procedure {
    number: 0,
    ..COMPOUND
};
const PAUSE_FIRST: Duration = Duration::from_millis(5);
const PAUSE_MAX: Duration = Duration::from_millis(500);
/// A server that has never answered is given up after closing this many connections.
const CLOSES_BEFORE_CONTACT_MAX: u32 = 10;

/// Growing pauses between the tries of one call, and the end of its patience.
pub(crate) struct Retry {
    start: Instant,
    patience: Duration,
    pause: Duration,
}

impl Retry {
    pub fn new(patience: Duration) -> Self {
        Self {
            start: Instant::now(),
            patience,
            pause: PAUSE_FIRST,
        }
    }

    pub fn expired(&self) -> bool {
        self.start.elapsed() >= self.patience
    }

    /// Waits for the next try, or gives up with `error`.
    pub async fn pause(&mut self, error: impl Into<Error>) -> Result<()> {
        if self.expired() {
            return Err(error.into());
        }
        sleep(self.pause).await;
        self.pause = (self.pause * 2).min(PAUSE_MAX);
        Ok(())
    }
}

/// The reply to a call.
pub(crate) struct Answer {
    pub response: Response,
    /// The call was sent more than once.
    pub resent: bool,
}

pub struct Link {
    env: Env,
    addresses: Vec<String>,
    pub(crate) options: Options,
    /// Whether to keep dialling a server that has gone. A data server has a substitute.
    persistent: bool,
    pub(crate) callbacks: Arc<Callbacks>,
    current: Mutex<Option<Connection>>,
    /// The address to try next. Held while dialling.
    dialling: tokio::sync::Mutex<usize>,
    replies: AtomicU64,
}

impl Link {
    /// A link to the server that has these `HOST:PORT` addresses. It connects on demand.
    pub fn new(env: &Env, addresses: &[impl ToString], options: Options) -> Self {
        Self {
            env: env.child(),
            addresses: addresses.iter().map(ToString::to_string).collect(),
            options,
            persistent: true,
            callbacks: Arc::default(),
            current: Mutex::default(),
            dialling: Default::default(),
            replies: AtomicU64::new(0),
        }
    }

    pub(crate) fn impatient(mut self) -> Self {
        self.persistent = false;
        self
    }

    /// The scope of tasks that end with the link.
    pub(crate) fn env(&self) -> &Env {
        &self.env
    }

    /// Sends exactly these operations, and returns the reply whatever its status.
    pub async fn send(&self, ops: impl AsRef<[Op]>) -> Result<Response> {
        self.send_as(&self.options.credential, ops).await
    }

    pub async fn send_as(&self, user: &Credential, ops: impl AsRef<[Op]>) -> Result<Response> {
        let mut retry = Retry::new(self.options.patience);
        Ok(self
            .exchange(user, None, ops.as_ref(), &mut retry)
            .await?
            .response)
    }

    /// Closes the connection. The next call dials the next address.
    pub fn disconnect(&self) {
        if let Some(connection) = self.current.lock().take() {
            connection.close();
        }
    }

    /// The connection, after one try of each address if there is none.
    pub async fn connection(&self) -> Result<Connection> {
        let open = || {
            self.current
                .lock()
                .clone()
                .filter(|connection| !connection.is_closed())
        };
        if let Some(connection) = open() {
            return Ok(connection);
        }
        let mut next = self.dialling.lock().await;
        if let Some(connection) = open() {
            return Ok(connection);
        }
        let mut failure = self.unreachable("there is no address");
        for _ in &self.addresses {
            let address = &self.addresses[*next];
            *next = (*next + 1) % self.addresses.len();
            match self.dial(address).await {
                Ok(stream) => {
                    let service = self.callbacks.clone();
                    let connection =
                        Connection::start(&self.env, stream, Endpoints::default(), service);
                    *self.current.lock() = Some(connection.clone());
                    return Ok(connection);
                }
                Err(error) => failure = error,
            }
        }
        Err(failure)
    }

    async fn dial(&self, address: &str) -> Result<Box<dyn Stream>> {
        let stream = self.env.connect(address).await;
        let stream = stream.map_err(|error| self.unreachable(error.to_string()))?;
        let Some(tls) = &self.options.tls else {
            return Ok(stream);
        };
        let server =
            Address::parse(address, 0).map_err(|error| self.unreachable(error.to_string()))?;
        let started = tls.start(stream, &server.host, NULL).await;
        started.map_err(|error| Error::Tls {
            address: address.into(),
            cause: error.to_string(),
        })
    }

    /// Sends `first` and `ops` as one COMPOUND, again and again until a reply comes.
    pub(crate) async fn exchange(
        &self,
        user: &Credential,
        first: Option<&Op>,
        ops: &[Op],
        retry: &mut Retry,
    ) -> Result<Answer> {
        let mut sends = 0;
        loop {
            let contacted = self.replies.load(Relaxed) > 0;
            let error = match self.connection().await {
                Ok(connection) => {
                    let request =
                        encode_request(self.options.minor_version, first.into_iter().chain(ops));
                    sends += 1;
                    match self.call(&connection, user, request, retry).await {
                        Ok(body) => {
                            return Ok(Answer {
                                response: Response::decode(body)?,
                                resent: sends > 1,
                            });
                        }
                        Err(CallError::Refused(refusal)) => return Err(Error::Refused(refusal)),
                        Err(CallError::Malformed(error)) => return Err(error.into()),
                        Err(CallError::Closed)
                            if !contacted && sends >= CLOSES_BEFORE_CONTACT_MAX =>
                        {
                            return Err(Error::TurnedAway(self.addresses.join(",")));
                        }
                        Err(CallError::Closed) => self.unreachable("it does not answer"),
                    }
                }
                Err(error) if contacted && self.persistent => error,
                Err(error @ Error::Unreachable { .. })
                    if self.persistent && retry.start.elapsed() < self.options.first_contact =>
                {
                    error
                }
                Err(error) => return Err(error),
            };
            retry.pause(error).await?;
        }
    }

    /// Makes one call. It counts as closed if the connection goes silent or patience runs out.
    async fn call(
        &self,
        connection: &Connection,
        user: &Credential,
        request: Encoder,
        retry: &Retry,
    ) -> Result<Bytes, CallError> {
        let silence = self.options.silence;
        let mut call = pin!(connection.call(COMPOUND, user, request));
        loop {
            let before = self.replies.load(Relaxed);
            if let Ok(result) = timeout(silence, &mut call).await {
                self.replies.fetch_add(result.is_ok().into(), Relaxed);
                return result;
            }
            if retry.expired() {
                return Err(CallError::Closed);
            }
            let silent = || self.replies.load(Relaxed) == before;
            let ping = connection.call(NULL, user, Encoder::default());
            if silent() && timeout(silence, ping).await.is_err() && silent() {
                connection.close();
            }
        }
    }

    fn unreachable(&self, cause: impl Into<String>) -> Error {
        Error::Unreachable {
            address: self.addresses.join(","),
            cause: cause.into(),
        }
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        self.env.stop();
    }
}
