//! The one task that reads and writes a connection.
//!
//! A call that finishes without waiting never leaves this task, and its reply goes out in one
//! write with those of the calls that arrived beside it.

use std::{
    future::poll_fn,
    io, mem,
    sync::Arc,
    task::{Context, Poll, Waker},
};

use bytes::Bytes;

use super::{
    CALLS_MAX, Call, CallError, Connection, Credential, Flavor, HELD_BYTES_MAX, Outcome, Procedure,
    Refusal, Security, Service, Transport,
    connection::State,
    message,
    record::{Reader, Writer},
};
use crate::{
    env::{Env, Stream},
    xdr::{Decoder, Encoder},
};

/// Replies are sent once this much has gathered, so that the peer can work on them meanwhile.
const BATCH_BYTES: usize = 128 << 10;

struct Driver<T, S> {
    env: Env,
    connection: Connection,
    stream: T,
    service: Arc<S>,
    reader: Reader,
    writer: Writer,
    /// How much of the writer's batch is replies.
    reply_bytes: usize,
}

pub(super) fn spawn(
    env: &Env,
    connection: Connection,
    stream: impl Stream,
    service: Arc<impl Service>,
) {
    let mut driver = Driver {
        env: env.clone(),
        connection,
        stream,
        service,
        reader: Reader::default(),
        writer: Writer::default(),
        reply_bytes: 0,
    };
    env.spawn(async move {
        if let Err(error) = poll_fn(|cx| driver.poll(cx)).await {
            tracing::debug!(peer = %driver.connection.peer(), "closing a connection: {error}");
        }
    });
}

impl<T, S> Drop for Driver<T, S> {
    fn drop(&mut self) {
        self.connection.close();
    }
}

impl<T: Stream, S: Service> Driver<T, S> {
    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        loop {
            let writable = self.poll_send(cx)?.is_ready();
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
                match self.reader.poll_fill(cx, &mut self.stream)? {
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
    fn poll_send(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        loop {
            std::task::ready!(self.writer.poll_drain(cx, &mut self.stream))?;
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
            (Ok(xid), Ok(message::CALL)) => match self.admit(&mut input) {
                Ok((Procedure { number: 0, .. }, _)) => {
                    self.connection
                        .conclude(xid, Outcome::Reply(Encoder::default()), None);
                }
                Ok((procedure, credential)) => {
                    let (connection, body) = (self.connection.clone(), input.into_unread());
                    let flavor = match credential {
                        Credential::None => Flavor::None,
                        _ => Flavor::Sys,
                    };
                    self.run(Call {
                        security: Security {
                            flavor,
                            transport: Transport::Plain,
                        },
                        connection,
                        xid,
                        procedure,
                        credential,
                        body,
                        size,
                    });
                }
                Err(refusal) => self
                    .connection
                    .conclude(xid, Outcome::Refuse(refusal), None),
            },
            (Ok(xid), Ok(message::REPLY)) => {
                let waiting = self.connection.state().waiting.remove(&xid);
                if let Some(waiting) = waiting {
                    let reply = message::decode_reply(input).map_err(CallError::from);
                    drop(waiting.send(reply.and_then(|result| Ok(result?))));
                }
            }
            _ => {
                return Err(io::Error::new(
                    io::ErrorKind::InvalidData,
                    "the peer does not speak RPC",
                ));
            }
        }
        Ok(())
    }

    fn admit(&self, input: &mut Decoder) -> Result<(Procedure, Credential), Refusal> {
        let (procedure, credential) = message::decode_call(input)?;
        let versions = self.service.versions(procedure.program);
        let (low, high) = versions.ok_or(Refusal::ProgramUnavailable)?.into_inner();
        if !(low..=high).contains(&procedure.version) {
            return Err(Refusal::ProgramMismatch { low, high });
        }
        Ok((procedure, credential))
    }

    fn run(&self, call: Call) {
        let (xid, size, service) = (call.xid, call.size, self.service.clone());
        let mut running = Box::pin(async move { service.call(call).await });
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
