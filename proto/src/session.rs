//! The replier's side of a session's slots (RFC 5661, section 2.10.6), as a state machine.
//!
//! Each request that [`Slots::begin`] calls new must end in [`Slots::finish`] or
//! [`Slots::abandon`]. A SEQUENCE that fails changes nothing.

use bytes::Bytes;
use tokio::sync::watch;

use crate::{
    nfs4::{ChannelAttrs, OpBody, Request, SequenceArgs, SequenceRes, Status},
    rpc::{Call, RECORD_BYTES_MAX, REPLY_HEADER_BYTES},
};

pub const SLOTS_MAX: u32 = 256;
pub const OPERATIONS_MAX: u32 = 64;
pub const CACHED_BYTES_MAX: u32 = 16 << 10;
/// Callbacks are short.
pub const CALLBACK_BYTES_MAX: u32 = 16 << 10;
/// With more requests than this in progress on a server, it asks clients to use fewer slots.
pub const BUSY_REQUESTS: usize = 2048;
/// It never asks for fewer than this.
const SLOTS_BUSY_MIN: u32 = 4;
/// A lone SEQUENCE with an empty tag and credential, and its reply.
const REQUEST_BYTES_MIN: u32 = 88;
const RESPONSE_BYTES_MIN: u32 = 80;

/// The limits that CREATE_SESSION grants to the fore channel and the backchannel.
pub fn negotiate(
    fore: &ChannelAttrs,
    back: &ChannelAttrs,
) -> Result<(ChannelAttrs, ChannelAttrs), Status> {
    let grant = |asked: &ChannelAttrs, bytes_max: u32| {
        if asked.max_request < REQUEST_BYTES_MIN || asked.max_response < RESPONSE_BYTES_MIN {
            return Err(Status::TooSmall);
        }
        Ok(ChannelAttrs {
            header_pad: 0,
            max_request: asked.max_request.min(bytes_max),
            max_response: asked.max_response.min(bytes_max),
            max_response_cached: asked.max_response_cached.min(CACHED_BYTES_MAX),
            max_operations: asked.max_operations.min(OPERATIONS_MAX),
            max_requests: asked.max_requests.min(SLOTS_MAX),
            rdma_ird: None,
        })
    };
    if fore.max_requests == 0 || fore.max_operations == 0 {
        return Err(Status::TooSmall);
    }
    // Section 18.36.3: the server must not change the backchannel's counts.
    let granted_back = ChannelAttrs {
        max_operations: back.max_operations,
        max_requests: back.max_requests,
        ..grant(back, CALLBACK_BYTES_MAX)?
    };
    Ok((grant(fore, RECORD_BYTES_MAX)?, granted_back))
}

impl ChannelAttrs {
    /// How many slots the client may use.
    fn slots(&self) -> u32 {
        self.max_requests.clamp(1, SLOTS_MAX)
    }

    /// The most bytes that a [`Reply`](crate::nfs4::Reply) may come to.
    pub fn reply_room(&self, cache_this: bool) -> usize {
        let cached = if cache_this {
            self.max_response_cached
        } else {
            u32::MAX
        };
        (self.max_response.min(cached) as usize).saturating_sub(REPLY_HEADER_BYTES)
    }

    /// Checks a [`Reply`](crate::nfs4::Reply) of `size` bytes (section 2.10.6.4).
    pub fn check_reply(&self, size: usize, cache_this: bool) -> Result<(), Status> {
        if size > self.reply_room(false) {
            Err(Status::RepTooBig)
        } else if size > self.reply_room(cache_this) {
            Err(Status::RepTooBigToCache)
        } else {
            Ok(())
        }
    }
}

/// What the slot rules need to know about a request.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Shape {
    pub bytes: usize,
    pub operations: u32,
    /// Tells a false retry from a resend. It covers only what a client cannot change when it
    /// encodes a request again: the user, the Kerberos service, the number of operations, and the
    /// second one's code.
    pub fingerprint: u64,
}

impl Shape {
    /// The shape of `request`, whose SEQUENCE has just been taken.
    pub fn of<O: OpBody>(call: &Call, request: &Request<O>) -> Self {
        let user = call.credential.uid().unwrap_or(u32::MAX);
        let second = request.peek().map_or(0, Into::into);
        let service = call.security.flavor.gss_service().unwrap_or(0);
        Self {
            bytes: call.size,
            operations: request.count,
            fingerprint: u64::from(user) << 32
                | u64::from(request.count << 16 | service << 14 | second),
        }
    }
}

/// What to do with a request whose SEQUENCE is valid.
#[derive(Debug)]
pub enum Admission {
    /// Run it.
    New,
    /// Send this reply again.
    Replay(Bytes),
    /// It ran, and its reply was not kept: SEQUENCE succeeds, and the operation after it, if any,
    /// fails with `RETRY_UNCACHED_REP`.
    Uncached,
    /// It is still running. Wait, then begin again.
    InProgress(Waiter),
}

#[derive(Debug)]
pub struct Waiter(watch::Receiver<()>);

impl Waiter {
    /// Returns once the original request has ended, or its session has.
    pub async fn wait(mut self) {
        while self.0.changed().await.is_ok() {}
    }
}

/// The last request that ran to its end on a slot.
#[derive(Debug)]
struct Finished {
    sequence: u32,
    fingerprint: u64,
    reply: Option<Bytes>,
}

#[derive(Debug)]
struct Running {
    sequence: u32,
    fingerprint: u64,
    /// Dropped to wake resends.
    resends: Option<watch::Sender<()>>,
}

#[derive(Debug, Default)]
struct Slot {
    finished: Option<Finished>,
    running: Option<Running>,
    /// Requests may have run that this server never heard of.
    may_jump: bool,
}

/// The slots of one channel.
#[derive(Debug)]
pub struct Slots {
    limits: ChannelAttrs,
    /// Grows as slots are first used.
    slots: Vec<Slot>,
    /// How many slots the client is asked to use.
    target: u32,
    running: usize,
    cached_bytes: usize,
    inherited: bool,
}

impl Slots {
    /// Slots for a channel with limits from [`negotiate`].
    pub fn new(limits: ChannelAttrs) -> Self {
        Self {
            limits,
            slots: Vec::new(),
            target: limits.slots(),
            running: 0,
            cached_bytes: 0,
            inherited: false,
        }
    }

    /// Slots that another server ran, of which this one knows only what it is given through
    /// [`Self::restore`]. Each accepts one forward jump.
    pub fn inherited(limits: ChannelAttrs) -> Self {
        Self {
            inherited: true,
            ..Self::new(limits)
        }
    }

    /// Puts back a request that ran to its end. `slot` must be one that was admitted.
    pub fn restore(&mut self, slot: u32, sequence: u32, fingerprint: u64, reply: Option<Bytes>) {
        self.cached_bytes += reply.as_ref().map_or(0, Bytes::len);
        let before = self.slot(slot).finished.replace(Finished {
            sequence,
            fingerprint,
            reply,
        });
        self.cached_bytes -= before
            .and_then(|it| it.reply)
            .map_or(0, |reply| reply.len());
    }

    /// The length of all the replies that are kept.
    pub fn cached_bytes(&self) -> usize {
        self.cached_bytes
    }

    pub fn limits(&self) -> &ChannelAttrs {
        &self.limits
    }

    /// How many requests are in progress.
    pub fn running(&self) -> usize {
        self.running
    }

    /// Whether a request is the last that its slot has run, or is running.
    pub fn has_seen(&self, args: &SequenceArgs) -> bool {
        self.slots.get(args.slot as usize).is_some_and(|slot| {
            let running = slot.running.as_ref().map(|it| it.sequence);
            running.or(slot.finished.as_ref().map(|it| it.sequence)) == Some(args.sequence)
        })
    }

    /// Applies the rules of SEQUENCE. An error is its status.
    pub fn begin(&mut self, args: &SequenceArgs, shape: Shape) -> Result<Admission, Status> {
        if args.slot >= self.limits.slots() {
            return Err(Status::BadSlot);
        }
        if shape.operations > self.limits.max_operations {
            return Err(Status::TooManyOps);
        }
        if shape.bytes > self.limits.max_request as usize {
            return Err(Status::ReqTooBig);
        }
        self.limits.check_reply(
            RESPONSE_BYTES_MIN as usize - REPLY_HEADER_BYTES,
            args.cache_this,
        )?;
        let admission = self
            .slot(args.slot)
            .begin(args.sequence, shape.fingerprint)?;
        self.running += usize::from(matches!(admission, Admission::New));
        Ok(admission)
    }

    /// The result of a SEQUENCE that was admitted, while `load` requests are in progress on the
    /// whole server. A busy server asks for fewer slots, and gives them back to a client that fills
    /// its own. It never offers more than CREATE_SESSION did, which some clients take for a fault.
    pub fn result(&mut self, args: &SequenceArgs, load: usize, flags: u32) -> SequenceRes {
        if load > BUSY_REQUESTS {
            self.target -= u32::from(self.target > SLOTS_BUSY_MIN);
        } else if args.slot >= self.target - 1 {
            self.target = (self.target * 2).min(self.limits.slots());
        }
        SequenceRes {
            session: args.session,
            sequence: args.sequence,
            slot: args.slot,
            highest_slot: self.limits.slots() - 1,
            target_highest_slot: self.target - 1,
            flags,
        }
    }

    /// Ends a new request, and keeps its reply if one is given.
    pub fn finish(&mut self, args: &SequenceArgs, reply: Option<Bytes>) {
        if let Some(Running {
            sequence,
            fingerprint,
            ..
        }) = self.end(args)
        {
            self.restore(args.slot, sequence, fingerprint, reply);
            // The first jump may have been made by an old request that a relay held up.
            self.slot(args.slot).may_jump = self.inherited;
        }
    }

    /// Ends a new request as if it had never come, so that a resend of it is new.
    pub fn abandon(&mut self, args: &SequenceArgs) {
        self.end(args);
    }

    fn end(&mut self, args: &SequenceArgs) -> Option<Running> {
        let slot = self.slots.get_mut(args.slot as usize)?;
        let running = slot
            .running
            .take_if(|running| running.sequence == args.sequence)?;
        self.running -= 1;
        Some(running)
    }

    fn slot(&mut self, index: u32) -> &mut Slot {
        assert!(index < SLOTS_MAX);
        let (index, may_jump) = (index as usize, self.inherited);
        if self.slots.len() <= index {
            self.slots.resize_with(index + 1, || Slot {
                may_jump,
                ..Slot::default()
            });
        }
        &mut self.slots[index]
    }
}

impl Slot {
    fn begin(&mut self, sequence: u32, fingerprint: u64) -> Result<Admission, Status> {
        let same = |original| {
            (original == fingerprint)
                .then_some(())
                .ok_or(Status::SeqFalseRetry)
        };
        if let Some(running) = &mut self.running {
            match sequence.wrapping_sub(running.sequence) {
                0 => same(running.fingerprint)?,
                // What is running may be an old request that a relay held up.
                ..0x8000_0000 if self.may_jump => {}
                _ => return Err(Status::SeqMisordered),
            }
            let resends = running.resends.get_or_insert_default();
            return Ok(Admission::InProgress(Waiter(resends.subscribe())));
        }
        let last = self.finished.as_ref().map(|finished| finished.sequence);
        match (sequence.wrapping_sub(last.unwrap_or(0)), &self.finished) {
            (0, Some(finished)) => {
                same(finished.fingerprint)?;
                return Ok(finished
                    .reply
                    .clone()
                    .map_or(Admission::Uncached, Admission::Replay));
            }
            (1, _) => {}
            (_, None) | (..0x8000_0000, _) if self.may_jump => {}
            _ => return Err(Status::SeqMisordered),
        }
        self.running = Some(Running {
            sequence,
            fingerprint,
            resends: None,
        });
        Ok(Admission::New)
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    const LIMITS: ChannelAttrs = ChannelAttrs {
        header_pad: 0,
        max_request: 1000,
        max_response: 1000,
        max_response_cached: 500,
        max_operations: 4,
        max_requests: 8,
        rdma_ird: None,
    };
    const SHAPE: Shape = Shape {
        bytes: 100,
        operations: 2,
        fingerprint: 5,
    };

    fn args(slot: u32, sequence: u32) -> SequenceArgs {
        SequenceArgs {
            session: [0; 16],
            sequence,
            slot,
            highest_slot: slot,
            cache_this: false,
        }
    }

    /// Begins a request, and finishes it with no reply if it is new.
    fn run(slots: &mut Slots, slot: u32, sequence: u32) -> Result<bool, Status> {
        let new = matches!(slots.begin(&args(slot, sequence), SHAPE)?, Admission::New);
        slots.finish(&args(slot, sequence), None);
        Ok(new)
    }

    #[test]
    fn a_slot_takes_only_its_last_and_next_sequence_ids() {
        let mut slots = Slots::new(LIMITS);
        assert_eq!(run(&mut slots, 0, 0), Err(Status::SeqMisordered));
        assert_eq!(
            [1, 1, 2].map(|sequence| run(&mut slots, 0, sequence)),
            [Ok(true), Ok(false), Ok(true)]
        );
        assert_eq!(
            [1, 4].map(|sequence| run(&mut slots, 0, sequence)),
            [Err(Status::SeqMisordered); 2]
        );
        assert_eq!(run(&mut slots, 8, 1), Err(Status::BadSlot));
        slots.restore(1, u32::MAX, 5, None);
        assert_eq!(run(&mut slots, 1, 0), Ok(true));
    }

    #[test]
    fn a_resend_waits_for_the_original_and_gets_its_reply() {
        let mut slots = Slots::new(LIMITS);
        slots.begin(&args(0, 1), SHAPE).unwrap();
        let Ok(Admission::InProgress(waiter)) = slots.begin(&args(0, 1), SHAPE) else {
            panic!()
        };
        let mut wait = Box::pin(waiter.wait());
        assert!((&mut wait).now_or_never().is_none());
        slots.finish(&args(0, 1), Some("reply".into()));
        assert!(wait.now_or_never().is_some());
        assert!(
            matches!(slots.begin(&args(0, 1), SHAPE), Ok(Admission::Replay(reply)) if reply == "reply")
        );
        assert_eq!(slots.running(), 0);
    }

    #[test]
    fn a_refused_or_abandoned_request_leaves_the_slot_as_it_was() {
        let mut slots = Slots::new(LIMITS);
        slots.restore(0, 1, 5, Some("reply".into()));
        for (sequence, shape, status) in [
            (
                1,
                Shape {
                    fingerprint: 6,
                    ..SHAPE
                },
                Status::SeqFalseRetry,
            ),
            (
                2,
                Shape {
                    bytes: 1001,
                    ..SHAPE
                },
                Status::ReqTooBig,
            ),
            (
                2,
                Shape {
                    operations: 5,
                    ..SHAPE
                },
                Status::TooManyOps,
            ),
        ] {
            assert_eq!(slots.begin(&args(0, sequence), shape).unwrap_err(), status);
        }
        slots.begin(&args(0, 2), SHAPE).unwrap();
        slots.abandon(&args(0, 2));
        assert!(matches!(
            slots.begin(&args(0, 1), SHAPE),
            Ok(Admission::Replay(_))
        ));
        assert_eq!(run(&mut slots, 0, 2), Ok(true));
    }

    #[test]
    fn an_inherited_slot_jumps_forward_and_never_back() {
        let mut slots = Slots::inherited(LIMITS);
        slots.restore(0, 10, 5, None);
        let results = [9, 10, 50, 52, 51].map(|sequence| run(&mut slots, 0, sequence));
        assert_eq!(
            results,
            [
                Err(Status::SeqMisordered),
                Ok(false),
                Ok(true),
                Ok(true),
                Err(Status::SeqMisordered)
            ]
        );
        assert_eq!(run(&mut slots, 7, 0xf000_0000), Ok(true));
    }

    #[test]
    fn on_an_inherited_slot_a_request_waits_for_an_older_one() {
        let mut slots = Slots::inherited(LIMITS);
        assert!(matches!(
            slots.begin(&args(0, 7), SHAPE),
            Ok(Admission::New)
        ));
        let later = slots.begin(&args(0, 9), SHAPE);
        assert!(matches!(later, Ok(Admission::InProgress(_))));
        slots.finish(&args(0, 7), None);
        assert_eq!(run(&mut slots, 0, 9), Ok(true));
    }

    #[test]
    fn the_target_shrinks_under_load_and_grows_back_with_use() {
        let mut slots = Slots::new(LIMITS);
        let busy = (0..20)
            .map(|_| slots.result(&args(7, 1), BUSY_REQUESTS + 1, 0))
            .last()
            .unwrap();
        assert_eq!(
            (busy.target_highest_slot, busy.highest_slot),
            (SLOTS_BUSY_MIN - 1, 7)
        );
        assert_eq!(run(&mut slots, 7, 1), Ok(true));
        let target = |slot| slots.result(&args(slot, 1), 0, 0).target_highest_slot;
        assert_eq!([2, 3, 7].map(target), [3, 7, 7]);
    }

    #[test]
    fn limits_are_lowered_but_never_raised() {
        let greedy = ChannelAttrs {
            max_request: u32::MAX,
            max_requests: 5000,
            ..LIMITS
        };
        let (fore, back) = negotiate(&greedy, &LIMITS).unwrap();
        assert_eq!(
            fore,
            ChannelAttrs {
                max_request: RECORD_BYTES_MAX,
                max_requests: SLOTS_MAX,
                ..LIMITS
            }
        );
        assert_eq!(back, LIMITS);
        assert_eq!(
            negotiate(
                &LIMITS,
                &ChannelAttrs {
                    max_response: 10,
                    ..LIMITS
                }
            ),
            Err(Status::TooSmall)
        );
        assert_eq!(
            [476, 477, 977].map(|size| LIMITS.check_reply(size, true)),
            [
                Ok(()),
                Err(Status::RepTooBigToCache),
                Err(Status::RepTooBig)
            ]
        );
    }
}
