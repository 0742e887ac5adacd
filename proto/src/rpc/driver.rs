//! The one task that reads and writes a connection.
//!
//! A call that finishes without waiting never leaves this task, and its reply goes out in one
//! write with those of the calls that arrived beside it.

use std::{
    fmt,
    future::poll_fn,
    io, mem,
    sync::Arc,
    task::{Context, Poll, Waker},
};

use bytes::Bytes;

use super::{
    AuthError, CALLS_MAX, Call, CallError, Connection, Credential, Flavor, HELD_BYTES_MAX, Outcome,
    Procedure, Protection, Refusal, Security, Service, Transport,
    connection::State,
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
) {
    let mut driver = Driver {
        env: env.clone(),
        connection,
        service,
        reader: Reader::default(),
        writer: Writer::default(),
        reply_bytes: 0,
        protection,
        transport: Transport::Plain,
        phase: Phase::Fresh,
    };
    env.spawn(async move {
        if let Err(error) = driver.serve(stream).await {
            tracing::debug!(peer = %driver.connection.peer(), "closing a connection: {error}");
        }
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

    /// Ends with the connection, or when it is time for TLS.
    fn poll(&mut self, cx: &mut Context<'_>, stream: &mut impl Stream) -> Poll<io::Result<()>> {
        loop {
            let writable = self.poll_send(cx, stream)?.is_ready();
            if let Phase::Probed(_) = self.phase {
                // RFC 9289, 5.1.1: nothing may come between the probe and the handshake.
                let is_clean = writable && !self.reader.has_more();
                return Poll::Ready(is_clean.then_some(()).ok_or_else(not_rpc));
            }
            if self.dispatch_batch()? {
                continue;
            }
            let had_room = self.has_room(&self.connection.state());
            if had_room {
                // A call may have ended since the batch stopped for want of room.
                if let Some(record) = self.reader.next()? {
                    self.dispatch(record)?;
                    continue;
                }
                match self.reader.poll_fill(cx, stream)? {
                    Poll::Ready(0) => return Poll::Ready(Ok(())),
                    Poll::Ready(_) => continue,
                    Poll::Pending => {}
                }
            }
            let mut state = self.connection.state();
            if state.closed {
                return Poll::Ready(Ok(()));
            }
            if (!writable || state.outbox.is_empty()) && (had_room || !self.has_room(&state)) {
                state.waker = Some(cx.waker().clone());
                return Poll::Pending;
            }
        }
    }

    /// Writes until the outbox is empty.
    fn poll_send(
        &mut self,
        cx: &mut Context<'_>,
        stream: &mut impl Stream,
    ) -> Poll<io::Result<()>> {
        loop {
            std::task::ready!(self.writer.poll_drain(cx, stream))?;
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
            && state.running_bytes + state.reply_bytes + self.reply_bytes < HELD_BYTES_MAX
    }

    /// Dispatches records that have been read. Returns whether there were any.
    fn dispatch_batch(&mut self) -> io::Result<bool> {
        let mut any = false;
        loop {
            let state = self.connection.state();
            if !self.has_room(&state) || (any && state.reply_bytes >= BATCH_BYTES) {
                return Ok(any);
            }
            drop(state);
            match self.reader.next()? {
                Some(record) => self.dispatch(record)?,
                None => return Ok(any),
            }
            any = true;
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
                    self.run(xid, size, creation);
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
        self.run(xid, size, async move { protect(service.call(call).await) });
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

    fn run(
        &mut self,
        xid: u32,
        size: usize,
        call: impl Future<Output = (Outcome, Verifier)> + Send + 'static,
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

fn not_rpc() -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, "the peer does not speak RPC")
}
