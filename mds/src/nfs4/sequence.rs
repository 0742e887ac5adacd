//! SEQUENCE, and the life of the slot that it takes (RFC 5661, 2.10.6 and 18.46).

use bytes::Bytes;
use weft_proto::{
    nfs4::{ChannelAttrs, Op, OpCode, Reply, Res, SequenceArgs, Status, sequence_status},
    session::{Admission, CACHED_BYTES_MAX, Shape},
};

use super::compound::{Compound, Pause};
use crate::{
    service::{Service, Step, session_key},
    state::session::{Progress, SLOTS},
};

/// The slot that a request holds.
pub(super) struct Slot {
    pub(super) args: SequenceArgs,
    pub(super) limits: ChannelAttrs,
    fingerprint: u64,
    /// The request changed something, so its reply is kept even if the client did not ask.
    wrote: bool,
}

impl Compound {
    /// Deals with the first operation's place in a session. Gives a pause unless operations are
    /// left to run.
    pub(super) fn begin(&mut self, step: &mut Step<'_, '_>) -> Option<Pause> {
        if let Some(key) = &self.cache_key {
            let earlier = step
                .earlier_progress(key)
                .filter(|earlier| !earlier.reply.is_empty());
            return self.resume(earlier?);
        }
        let first = self.request.peek()?;
        let refusal = match first {
            OpCode::Illegal => return None,
            _ if first.is_sessionless() && self.request.count == 1 => return None,
            _ if first.is_sessionless() => Status::NotOnlyOp,
            OpCode::Sequence => {
                let unread = self.request.clone();
                let Some(Ok(Op::Sequence(args))) = self.request.next() else {
                    self.request = unread;
                    return None;
                };
                match self.sequence(step, args) {
                    Ok(Some(Pause::Behind(original))) => {
                        self.request = unread;
                        return Some(Pause::Behind(original));
                    }
                    Ok(pause) => return pause,
                    Err(status) => status,
                }
            }
            _ => Status::OpNotInSession,
        };
        self.reply.fail(first, refusal);
        Some(Pause::Finished)
    }

    fn sequence(
        &mut self,
        step: &mut Step<'_, '_>,
        args: SequenceArgs,
    ) -> Result<Option<Pause>, Status> {
        let key @ (client, _) = session_key(args.session);
        let shape = Shape::of(&self.call, &self.request);
        let session = step
            .memory
            .session(step.txn, key)
            .ok_or(Status::BadSession)?;
        let may_bind = !session.is_protected || session.fore.contains(&self.call.connection);
        // Linux answers this error by sending the request anew on any slot, so one that has begun
        // is let through: else a change of leader would run it twice.
        if !may_bind && !session.has_begun(&args) {
            return Err(Status::ConnNotBoundToSession);
        }
        let admission = session.slots.begin(&args, shape)?;
        if may_bind {
            session.fore.bind(&self.call.connection);
        }
        let lacks_backchannel = session.wants_backchannel && session.back.newest().is_none();

        let mut flags = 0;
        if step.memory.renew(client, step.uptime).has_revoked {
            flags |= sequence_status::RECALLABLE_STATE_REVOKED;
        }
        if lacks_backchannel && !step.memory.can_call_back(client) {
            flags |= sequence_status::CB_PATH_DOWN | sequence_status::CB_PATH_DOWN_SESSION;
        }
        let load = step.memory.requests;
        let session = step
            .memory
            .sessions
            .get_mut(&key)
            .ok_or(Status::BadSession)?;
        match admission {
            Admission::InProgress(original) => return Ok(Some(Pause::Behind(original))),
            Admission::Replay(reply) => self.reply = Reply::resume(reply)?,
            // The memory had no room for the reply, but a request that wrote has it in the tables.
            Admission::Uncached
                if let Some(stored) = SLOTS.get(step.txn, &(key, args.slot))
                    && (stored.sequence_id, stored.fingerprint)
                        == (args.sequence, shape.fingerprint)
                    && !stored.reply.is_empty() =>
            {
                self.reply = Reply::resume(stored.reply)?;
                if !stored.finished {
                    while self.request.position() < self.reply.count()
                        && self.request.next().is_some()
                    {}
                    if let Some(next) = self.request.peek() {
                        self.reply.fail(next, Status::RetryUncachedRep);
                    }
                }
            }
            Admission::Uncached => {
                self.reply
                    .push(&Res::Sequence(session.slots.result(&args, load, flags)));
                if let Some(second) = self.request.peek() {
                    self.reply.fail(second, Status::RetryUncachedRep);
                }
            }
            Admission::New => {
                self.reply
                    .push(&Res::Sequence(session.slots.result(&args, load, flags)));
                let (limits, fingerprint) = (*session.slots.limits(), shape.fingerprint);
                let begun = session.unfinished.remove(&args.slot);
                let begun = begun
                    .filter(|p| (p.sequence_id, p.fingerprint) == (args.sequence, fingerprint));
                self.slot = Some(Slot {
                    args,
                    limits,
                    fingerprint,
                    wrote: begun.is_some(),
                });
                self.caller.client = Some(client);
                step.memory.requests += 1;
                return Ok(begun.and_then(|progress| self.resume(progress)));
            }
        }
        Ok(Some(Pause::Finished))
    }

    /// Goes on from where an earlier leader left this request.
    fn resume(&mut self, progress: Progress) -> Option<Pause> {
        let Ok(reply) = Reply::resume(progress.reply) else {
            self.reply.set_status(Status::ServerFault);
            return Some(Pause::Finished);
        };
        while self.request.position() < reply.count() && self.request.next().is_some() {}
        (self.reply, self.plain) = (reply, false);
        (self.current, self.saved, self.fences) =
            (progress.current, progress.saved, progress.fences);
        progress.finished.then_some(Pause::Finished)
    }

    pub(super) fn store_progress(&mut self, step: &mut Step<'_, '_>, finished: bool) {
        let mut progress = Progress {
            current: self.current.filter(|_| !finished),
            saved: self.saved.filter(|_| !finished),
            fences: self.fences.clone(),
            reply: self.reply_to_keep().unwrap_or_default(),
            finished,
            ..Progress::default()
        };
        if let Some(key) = &self.cache_key {
            step.keep_progress(key, progress);
        } else if let Some(slot) = &mut self.slot
            && let key = session_key(slot.args.session)
            && step.memory.sessions.contains_key(&key)
        {
            slot.wrote = true;
            (progress.sequence_id, progress.fingerprint) = (slot.args.sequence, slot.fingerprint);
            SLOTS.put(step.txn, &(key, slot.args.slot), &progress);
        }
    }

    /// From here on a resend gets the reply.
    pub(super) fn release_slot(&mut self, service: &Service) {
        let Some(Slot { args, wrote, .. }) = self.slot.take() else {
            return;
        };
        let reply = if wrote || args.cache_this {
            self.reply_to_keep()
        } else {
            None
        };
        service.with_memory(|memory| memory.finish(session_key(args.session), &args, reply));
    }

    fn reply_to_keep(&self) -> Option<Bytes> {
        (self.reply.size() <= CACHED_BYTES_MAX as usize).then(|| self.reply.to_bytes())
    }
}
