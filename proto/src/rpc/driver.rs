//! The one task that reads and writes a connection.
//!
//! A call that finishes without waiting never leaves this task, and its reply goes out in one
//! write with those of the calls that arrived beside it.

use std::{
    fmt,
    future::{pending, poll_fn},
    io, mem,
    pin::pin,
    sync::Arc,
    task::{Context, Poll, Waker, ready},
    time::Duration,
};

use bytes::Bytes;
use tokio::task::yield_now;

use super::{
    AuthError, CALLS_MAX, Call, CallError, Connection, Credential, Flavor, HELD_BYTES_MAX, Outcome,
    Place, Procedure, Protection, RECORD_BYTES_MAX, Refusal, Security, Service, Transport,
    connection::State,
    credit::Credit,
    flavor,
    gss::Opened,
    message::{self, Verifier},
    record::{Reader, Writer},
};
use crate::{
    env::{Env, Stream},
    xdr::{Decoder, Encoder},
};

/// Replies are sent once this much has gathered, so that the peer can work on them meanwhile.
const BATCH_BYTES: usize = 128 << 10;

/// A peer that keeps its connection busy gives way to the others after this long.
const TURN: Duration = Duration::from_millis(2);

/// What the task and the short reply of a call that waits are reckoned to take.
const RUNNING_BYTES_MIN: usize = 8 << 10;

/// TLS may start only while no call has run, so that no reply or state crosses from plain text.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    Fresh,
    /// The call with this xid asked for TLS, and nothing more is read in plain text.
    Probed(u32),
    Serving,
}

struct Driver<S> {
    env: Env,
    connection: Connection,
    service: Arc<S>,
    reader: Reader,
    writer: Writer,
    /// How much of the writer's batch is replies.
    reply_bytes: usize,
    credit: Credit,
    protection: Protection,
    transport: Transport,
    phase: Phase,
}

pub(super) fn spawn(
    env: &Env,
    connection: Connection,
    stream: impl Stream,
    service: Arc<impl Service>,
    protection: Protection,
    place: Option<Place>,
) {
    let displaced = place.as_ref().map(Place::displaced);
    let displaced = async move {
        match displaced {
            Some(displaced) => displaced.await,
            None => pending().await,
        }
    };
    let mut driver = Driver {
        env: env.clone(),
        connection,
        service,
        reader: Reader::default(),
        writer: Writer::default(),
        reply_bytes: 0,
        credit: Credit::new(place),
        protection,
        transport: Transport::Plain,
        phase: Phase::Fresh,
    };
    env.spawn(async move {
        let served = tokio::select! {
            biased;
            () = displaced => Ok(()),
            served = driver.serve(stream) => served,
        };
        if let Err(error) = served {
            tracing::debug!(peer = %driver.connection.peer(), "closing a connection: {error}");
        }
        driver.wind_down().await;
    });
}

impl<S> Drop for Driver<S> {
    fn drop(&mut self) {
        self.connection.close();
    }
}

impl<S: Service> Driver<S> {
    async fn serve(&mut self, mut stream: impl Stream) -> io::Result<()> {
        poll_fn(|cx| self.poll(cx, &mut stream)).await?;
        let (Phase::Probed(xid), Some(tls)) = (self.phase, &self.protection.tls) else {
            return Ok(());
        };
        let accepted = tokio::select! {
            biased;
            () = self.connection.closed() => return Ok(()),
            accepted = Box::pin(tls.accept(Box::new(stream), xid)) => accepted,
        };
        let (mut stream, transport) = accepted.inspect_err(|error| {
            self.complain(format_args!("a client's TLS handshake failed: {error}"));
        })?;
        (self.transport, self.phase) = (transport, Phase::Serving);
        poll_fn(|cx| self.poll(cx, &mut stream)).await
    }

    /// Calls that outlive their connection still count at its gate.
    async fn wind_down(&mut self) {
        self.connection.close();
        self.credit.leave_queue();
        (self.reader, self.writer) = Default::default();
        poll_fn(|cx| {
            let mut state = self.connection.state();
            self.credit.hold_at_most(state.running_bytes);
            if state.running_calls == 0 {
                return Poll::Ready(());
            }
            state.waker = Some(cx.waker().clone());
            Poll::Pending
        })
        .await;
    }

    /// Ends with the connection, or when it is time for TLS.
    fn poll(&mut self, cx: &mut Context<'_>, stream: &mut impl Stream) -> Poll<io::Result<()>> {
        let turn_end = self.env.uptime() + TURN;
        let mut has_worked = false;
        loop {
            let writable = self.poll_send(cx, stream)?.is_ready();
            if let Phase::Probed(_) = self.phase {
                // RFC 9289, 5.1.1: nothing may come between the probe and the handshake.
                let is_clean = writable && !self.reader.has_more();
                return Poll::Ready(is_clean.then_some(()).ok_or_else(not_rpc));
            }
            if has_worked && self.env.uptime() >= turn_end {
                // This wakes the task again, once the others that are ready have run.
                ready!(pin!(yield_now()).poll(cx));
            }
            if self.dispatch_batch(turn_end)? {
                has_worked = true;
                continue;
            }
            let state = self.connection.state();
            let (had_room, held) = (self.has_room(&state), self.held(&state));
            drop(state);
            if had_room {
                match self.poll_receive(cx, stream, held)? {
                    Poll::Ready(false) => return Poll::Ready(Ok(())),
                    Poll::Ready(true) => continue,
                    Poll::Pending => {}
                }
            } else {
                self.credit.leave_queue();
            }
            let mut state = self.connection.state();
            if state.closed {
                return Poll::Ready(Ok(()));
            }
            if (!writable || state.outbox.is_empty()) && (had_room || !self.has_room(&state)) {
                state.waker = Some(cx.waker().clone());
                let is_partway = self.reader.is_partway();
                let mut held = self.held(&state);
                if is_partway || state.running_calls > 0 {
                    held += self.reader.spare_bytes();
                }
                drop(state);
                self.credit
                    .hold_at_most(if is_partway { with_record(held) } else { held });
                let awaited = [
                    (had_room && is_partway).then_some(self.reader.total),
                    (!writable).then_some(self.writer.total),
                ];
                self.credit.watch(cx, awaited)?;
                return Poll::Pending;
            }
        }
    }

    /// Gets one step nearer to the next record. Gives false at the end of the stream.
    fn poll_receive(
        &mut self,
        cx: &mut Context<'_>,
        stream: &mut impl Stream,
        held: usize,
    ) -> Poll<io::Result<bool>> {
        let read = if self.may_read(held) {
            // A call may have ended since the batch stopped for want of room.
            if let Some(record) = self.reader.next()? {
                return Poll::Ready(self.dispatch(record).map(|()| true));
            }
            self.reader.poll_fill(cx, stream)
        } else if self.reader.has_header() {
            return (self.credit.poll_queue(cx, with_record(held))).map(|()| Ok(true));
        } else {
            self.reader.poll_header(cx, stream)
        };
        read.map_ok(|count| count > 0)
    }

    /// A record that has been begun is always finished, so that its bytes come free again.
    fn may_read(&mut self, held: usize) -> bool {
        self.reader.is_partway() || self.credit.covers(with_record(held))
    }

    /// Writes until the outbox is empty.
    fn poll_send(
        &mut self,
        cx: &mut Context<'_>,
        stream: &mut impl Stream,
    ) -> Poll<io::Result<()>> {
        loop {
            ready!(self.writer.poll_drain(cx, stream))?;
            let mut state = self.connection.state();
            self.reply_bytes = mem::take(&mut state.reply_bytes);
            if state.outbox.is_empty() {
                return Poll::Ready(Ok(()));
            }
            state.unsent_calls = 0;
            self.writer.load(&mut state.outbox);
        }
    }

    fn has_room(&self, state: &State) -> bool {
        !state.closed
            && !matches!(self.phase, Phase::Probed(_))
            && state.running_calls < CALLS_MAX
            && self.held(state) < HELD_BYTES_MAX
    }

    fn held(&self, state: &State) -> usize {
        state.running_bytes + state.reply_bytes + self.reply_bytes
    }

    /// Dispatches records that have been read. Returns whether there were any.
    fn dispatch_batch(&mut self, turn_end: Duration) -> io::Result<bool> {
        let mut any = false;
        loop {
            let state = self.connection.state();
            if !self.has_room(&state) || (any && state.reply_bytes >= BATCH_BYTES) {
                return Ok(any);
            }
            let held = self.held(&state);
            drop(state);
            if !self.may_read(held) {
                return Ok(any);
            }
            match self.reader.next()? {
                Some(record) => self.dispatch(record)?,
                None => return Ok(any),
            }
            any = true;
            if self.env.uptime() >= turn_end {
                return Ok(any);
            }
        }
    }

    fn dispatch(&mut self, record: Bytes) -> io::Result<()> {
        let size = record.len();
        let mut input = Decoder::new(record);
        match (input.get(), input.get()) {
            (Ok(xid), Ok(message::CALL)) => {
                if let Err(refusal) = self.receive(xid, input, size) {
                    let refused = (Outcome::Refuse(refusal), Verifier::None);
                    self.connection.conclude(xid, refused, None);
                }
            }
            (Ok(xid), Ok(message::REPLY)) => {
                let waiting = self.connection.state().waiting.remove(&xid);
                if let Some(waiting) = waiting {
                    let reply = message::decode_reply(input).map_err(CallError::from);
                    drop(waiting.send(reply.and_then(|result| Ok(result?))));
                }
            }
            _ => return Err(not_rpc()),
        }
        Ok(())
    }

    /// Finds out who makes a call, and starts it.
    fn receive(&mut self, xid: u32, mut input: Decoder, size: usize) -> Result<(), Refusal> {
        let procedure = message::decode_procedure(&mut input)?;
        let is_null = procedure.number == 0;
        let (credential, flavor, body, seal) = match (input.peek(), &self.protection.kerberos) {
            (Ok(flavor::TLS), _) => return self.probe(xid, is_null),
            (Ok(flavor::GSS), Some(kerberos)) => match kerberos.open(&self.env, is_null, input) {
                Opened::Call(seal, body) => (seal.credential(), seal.flavor, body, Some(seal)),
                Opened::Create(token) => {
                    let (env, protection) = (self.env.clone(), self.protection.clone());
                    let peer = self.connection.peer();
                    let creation = kerberos.clone().create(env, protection, peer, token);
                    self.run(xid, creation, |_| size);
                    return Ok(());
                }
                Opened::Answered(outcome, verifier) => {
                    self.connection.conclude(xid, (outcome, verifier), None);
                    return Ok(());
                }
            },
            (Ok(flavor::GSS), None) => {
                self.complain("a client asked for Kerberos, which needs --keytab");
                return Err(Refusal::Auth(AuthError::BadCredential));
            }
            _ => match message::decode_credential(&mut input)? {
                Credential::None => (Credential::None, Flavor::None, input.into_unread(), None),
                credential => (credential, Flavor::Sys, input.into_unread(), None),
            },
        };
        let protect = |outcome| match seal {
            Some(seal) => seal.protect(outcome),
            None => (outcome, Verifier::None),
        };
        if let Some(outcome) = self.answer(procedure) {
            self.connection.conclude(xid, protect(outcome), None);
            return Ok(());
        }
        let arguments = body.clone();
        let call = Call {
            connection: self.connection.clone(),
            xid,
            procedure,
            credential,
            security: Security {
                flavor,
                transport: self.transport,
            },
            body,
            size,
        };
        let service = self.service.clone();
        self.run(
            xid,
            async move { protect(service.call(call).await) },
            |service| {
                size + service
                    .reply_bytes(procedure, arguments)
                    .min(RECORD_BYTES_MAX as usize)
            },
        );
        Ok(())
    }

    /// Takes a call with the flavor AUTH_TLS (RFC 9289, 4.1).
    fn probe(&mut self, xid: u32, is_null: bool) -> Result<(), Refusal> {
        if self.protection.tls.is_none() {
            self.complain("a client asked for TLS, which needs --tls-cert and --tls-key");
        } else if is_null && self.phase == Phase::Fresh {
            self.phase = Phase::Probed(xid);
            return Ok(());
        }
        Err(Refusal::Auth(AuthError::BadCredential))
    }

    fn complain(&self, why: impl fmt::Display) {
        self.protection
            .complain(&self.env, self.connection.peer(), why);
    }

    /// The outcome of a call that does not reach the service.
    fn answer(&self, procedure: Procedure) -> Option<Outcome> {
        let Some(versions) = self.service.versions(procedure.program) else {
            return Some(Outcome::Refuse(Refusal::ProgramUnavailable));
        };
        if !versions.contains(&procedure.version) {
            let (low, high) = versions.into_inner();
            return Some(Outcome::Refuse(Refusal::ProgramMismatch { low, high }));
        }
        (procedure.number == 0).then(|| Outcome::Reply(Encoder::default()))
    }

    /// `size` gives the bytes that the call counts for, if it has to wait.
    fn run(
        &mut self,
        xid: u32,
        call: impl Future<Output = (Outcome, Verifier)> + Send + 'static,
        size: impl FnOnce(&S) -> usize,
    ) {
        self.phase = Phase::Serving;
        let mut running = Box::pin(call);
        // If the call waits, its new task polls it again and so replaces this waker.
        match running
            .as_mut()
            .poll(&mut Context::from_waker(Waker::noop()))
        {
            Poll::Ready(outcome) => self.connection.conclude(xid, outcome, None),
            Poll::Pending => {
                let size = size(&self.service).max(RUNNING_BYTES_MIN);
                let mut state = self.connection.state();
                state.running_calls += 1;
                state.running_bytes += size;
                drop(state);
                let connection = self.connection.clone();
                self.env
                    .spawn(async move { connection.conclude(xid, running.await, Some(size)) });
            }
        }
    }
}

/// A new record counts as the longest, since a short call may have a long reply.
fn with_record(held: usize) -> usize {
    held + RECORD_BYTES_MAX as usize
}

fn not_rpc() -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, "the peer does not speak RPC")
}
