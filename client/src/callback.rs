//! The backchannel: the service that answers a server's CB_COMPOUND.

use std::{
    ops::RangeInclusive,
    sync::{
        OnceLock,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use parking_lot::Mutex;
use tokio::sync::broadcast;
use weft_proto::{
    nfs4::{self, CbOp, CbOpCode, CbRes, CbSequenceRes, OpBody, Reply, Request, SessionId, Status},
    rpc::{Call, Outcome, Refusal, Service},
    session::{Admission, Shape, Slots},
    xdr::{Decoder, Encoder},
};

pub const PROGRAM: u32 = 0x4000_0000;
/// An observer that falls further behind than this misses callbacks.
const OBSERVED_MAX: usize = 64;

/// Decides the answer to each callback after CB_SEQUENCE.
pub type Handler = Box<dyn Fn(&CbOp) -> Result<CbRes, Status> + Send + Sync>;

#[derive(Default)]
pub struct Callbacks {
    pub session: Mutex<Option<(SessionId, Slots)>>,
    pub handler: Mutex<Option<Handler>>,
    pub silent: AtomicBool,
    observers: OnceLock<broadcast::Sender<CbOp>>,
}

/// Success, for a callback whose result is only a status.
pub fn agree(op: &CbOp) -> Result<CbRes, Status> {
    CbRes::decode_body(op.code(), &mut Decoder::new(Default::default()))
        .map_err(|_| Status::NotSupp)
}

impl Callbacks {
    pub fn observe(&self) -> broadcast::Receiver<CbOp> {
        self.observers
            .get_or_init(|| broadcast::Sender::new(OBSERVED_MAX))
            .subscribe()
    }

    fn publish(&self, op: CbOp) {
        if let Some(observers) = self.observers.get() {
            drop(observers.send(op));
        }
    }

    fn answer(&self, call: &Call, mut request: Request<CbOp>) -> Result<Encoder, Status> {
        let Some(Ok(CbOp::Sequence(sequence))) = request.next() else {
            return Err(Status::OpNotInSession);
        };
        let args = sequence.slot;
        let mut session = self.session.lock();
        let current = session.as_mut().filter(|(id, _)| *id == args.session);
        let (_, slots) = current.ok_or(Status::BadSession)?;
        if let Admission::Replay(reply) = slots.begin(&args, Shape::of(call, &request))? {
            return Ok(reply.into());
        }
        let highest_slot = slots.limits().max_requests.saturating_sub(1);
        let mut reply = Reply::new(&request.tag);
        reply.push(&CbRes::Sequence(CbSequenceRes {
            session: args.session,
            sequence: args.sequence,
            slot: args.slot,
            highest_slot,
            target_highest_slot: highest_slot,
        }));
        for op in request {
            match op.and_then(|op| self.run(op)) {
                Ok(result) => reply.push(&result),
                Err((code, status)) => {
                    reply.fail(code, status);
                    break;
                }
            }
        }
        // Every reply is kept and none is awaited, so a request is either new or a replay.
        slots.finish(&args, Some(reply.to_bytes()));
        Ok(reply.finish())
    }

    fn run(&self, op: CbOp) -> Result<CbRes, (CbOpCode, Status)> {
        let result = self
            .handler
            .lock()
            .as_ref()
            .map_or_else(|| agree(&op), |handler| handler(&op));
        let code = op.code();
        self.publish(op);
        result.map_err(|status| (code, status))
    }
}

impl Service for Callbacks {
    fn versions(&self, program: u32) -> Option<RangeInclusive<u32>> {
        // RFC 5661 prints version 4 and an erratum corrects it to 1; servers use both.
        (program == PROGRAM).then_some(nfs4::CB_VERSION..=nfs4::VERSION)
    }

    async fn call(&self, call: Call) -> Outcome {
        if call.procedure.number != nfs4::COMPOUND {
            return Outcome::Refuse(Refusal::ProcedureUnavailable);
        }
        let Ok(request) = Request::<CbOp>::decode(call.body.clone()) else {
            return Outcome::Refuse(Refusal::GarbageArguments);
        };
        if self.silent.load(Relaxed) {
            request.skip(1).flatten().for_each(|op| self.publish(op));
            return Outcome::Silence;
        }
        let mut refusal = Reply::<CbRes>::new(&request.tag);
        let first = request.peek().unwrap_or(CbOpCode::Illegal);
        Outcome::Reply(self.answer(&call, request).unwrap_or_else(|status| {
            refusal.fail(first, status);
            refusal.finish()
        }))
    }
}
