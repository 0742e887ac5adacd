//! The data server's side of NFSv4.1 and 4.2: the operations of RFC 5661, section 13.6.

mod clients;
mod io;

use std::{
    ops::RangeInclusive,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
};

use bytes::Bytes;
use parking_lot::Mutex;
use weft_proto::{
    handle::Handle,
    lane,
    nfs4::{
        self, BindConnRes, Direction, ExchangeIdArgs, ExchangeIdRes, Fh, Op, OpBody, OpCode,
        ProtectArgs, Reply, Request, Res, SecInfo, SequenceArgs, ServerOwner, Status,
        WantedDirection, exchange,
    },
    rpc::{self, Call, Outcome, Refusal},
    session::{Admission, Shape},
};

use self::{
    clients::{Clients, Session},
    io::Access,
};
use crate::node::Core;

/// What a READ's result takes besides its data.
const READ_RESULT_BYTES: usize = 16;

pub(crate) struct Service {
    core: Arc<Core>,
    clients: Mutex<Clients>,
    /// Requests in progress.
    load: AtomicUsize,
}

impl rpc::Service for Service {
    fn versions(&self, program: u32) -> Option<RangeInclusive<u32>> {
        match program {
            nfs4::PROGRAM => Some(nfs4::VERSION..=nfs4::VERSION),
            lane::PROGRAM => Some(lane::VERSION..=lane::VERSION),
            _ => None,
        }
    }

    fn reply_bytes(&self, procedure: rpc::Procedure, arguments: Bytes) -> usize {
        match procedure.program {
            lane::PROGRAM => lane::reply_bytes(arguments),
            _ => nfs4::reply_bytes(arguments),
        }
    }

    async fn call(&self, call: Call) -> Outcome {
        if call.procedure.program == lane::PROGRAM {
            return Box::pin(crate::lane::serve(&self.core, call)).await;
        }
        if call.procedure.number != nfs4::COMPOUND {
            return Outcome::Refuse(Refusal::ProcedureUnavailable);
        }
        let Ok(mut request) = Request::<Op>::decode(call.body.clone()) else {
            return Outcome::Refuse(Refusal::GarbageArguments);
        };
        let (mut reply, began) = (Reply::new(&request.tag), tokio::time::Instant::now());
        if !(1..=2).contains(&request.minor_version) {
            reply.set_status(Status::MinorVersMismatch);
            return Outcome::Reply(reply.finish());
        }
        match request.next() {
            None => {}
            Some(Err((code, status))) => reply.fail(code, status),
            Some(Ok(Op::Sequence(args))) => {
                match self.sequence(&call, &args, request, &mut reply).await {
                    Ok(None) => {}
                    Ok(Some(replay)) => return Outcome::Reply(replay.into()),
                    Err(status) => reply.fail(OpCode::Sequence, status),
                }
            }
            Some(Ok(op)) => match self.alone(&call, &op, request.count) {
                Ok(result) => reply.push(&result),
                Err(status) => reply.fail(op.code(), status),
            },
        }
        (self.core.requests).record_compound(&reply, began.elapsed());
        Outcome::Reply(reply.finish())
    }
}

impl Service {
    pub fn new(core: Arc<Core>) -> Self {
        Self {
            core,
            clients: Mutex::default(),
            load: AtomicUsize::new(0),
        }
    }

    /// Runs a request in a session, or gives the reply that it had before.
    async fn sequence(
        &self,
        call: &Call,
        args: &SequenceArgs,
        mut request: Request,
        reply: &mut Reply,
    ) -> Result<Option<Bytes>, Status> {
        let session = self.clients.lock().session(&args.session)?;
        session.require_bound(call)?;
        let (is_new, limits) = loop {
            let waiter = {
                let mut slots = session.slots.lock();
                match slots.begin(args, Shape::of(call, &request))? {
                    Admission::InProgress(waiter) => waiter,
                    Admission::Replay(bytes) => return Ok(Some(bytes)),
                    admission => {
                        reply.push(&Res::Sequence(slots.result(
                            args,
                            self.load.load(Relaxed),
                            0,
                        )));
                        break (matches!(admission, Admission::New), *slots.limits());
                    }
                }
            };
            waiter.wait().await;
        };
        if !is_new {
            if let Some(code) = request.peek() {
                reply.fail(code, Status::RetryUncachedRep);
            }
            return Ok(None);
        }
        self.load.fetch_add(1, Relaxed);
        let mut handle = None;
        while let Some(op) = request.next() {
            let room = limits
                .reply_room(args.cache_this)
                .saturating_sub(reply.size());
            let is_last = request.peek().is_none();
            let (code, result) = match op {
                Ok(Op::BindConnToSession(_)) => (OpCode::BindConnToSession, Err(Status::NotOnlyOp)),
                Ok(Op::DestroySession(id)) if id == args.session && !is_last => {
                    (OpCode::DestroySession, Err(Status::NotOnlyOp))
                }
                Ok(op) => (
                    op.code(),
                    self.run(call, &session, &mut handle, op, room).await,
                ),
                Err((code, status)) => (code, Err(status)),
            };
            let result = result.and_then(|result| {
                reply.push(&result);
                (limits.check_reply(reply.size(), args.cache_this)).inspect_err(|_| reply.pop())
            });
            if let Err(status) = result {
                reply.fail(code, status);
                break;
            }
        }
        self.load.fetch_sub(1, Relaxed);
        let fits = reply.size() <= limits.reply_room(true);
        let cached = (args.cache_this && fits).then(|| reply.to_bytes());
        session.slots.lock().finish(args, cached);
        Ok(None)
    }

    /// Runs an operation that follows SEQUENCE, whose result may take `room` bytes.
    async fn run(
        &self,
        call: &Call,
        session: &Session,
        current: &mut Option<Fh>,
        op: Op,
        room: usize,
    ) -> Result<Res, Status> {
        let access = current
            .as_ref()
            .ok_or(Status::NoFileHandle)
            .map(|handle| Access {
                core: &self.core,
                call,
                session,
                handle,
            });
        Ok(match op {
            Op::PutFh(handle) => {
                Handle::parse(&handle)?;
                *current = Some(handle);
                Res::PutFh
            }
            Op::Read(args) => {
                let room = room.saturating_sub(READ_RESULT_BYTES) & !3;
                Res::Read(access?.read(&args, room.max(1)).await?)
            }
            Op::Write(args) => Res::Write(Box::pin(access?.write(&args)).await?),
            Op::Commit(args) if args.offset.checked_add(args.count.into()).is_none() => {
                return Err(Status::Inval);
            }
            Op::Commit(_) => Res::Commit(Box::pin(access?.commit()).await?),
            Op::SecInfoNoName(_) => {
                current.take().ok_or(Status::NoFileHandle)?;
                let offers = call.security.flavor.offers().iter();
                Res::SecInfoNoName(offers.copied().map(SecInfo::from).collect())
            }
            // Linux sends this to data servers too.
            Op::ReclaimComplete(_) => Res::ReclaimComplete,
            Op::BackchannelCtl(_) => Res::BackchannelCtl,
            Op::SetSsv(_) => return Err(Status::Inval),
            Op::Sequence(_) => return Err(Status::SequencePos),
            op => self.manage(call, &op).unwrap_or(Err(Status::NotSupp))?,
        })
    }

    /// Runs the first operation of a request that has `count` of them and no SEQUENCE.
    fn alone(&self, call: &Call, op: &Op, count: u32) -> Result<Res, Status> {
        use OpCode::{
            BindConnToSession, CreateSession, DestroyClientId, DestroySession, ExchangeId,
        };
        match op.code() {
            ExchangeId | CreateSession | DestroySession | DestroyClientId | BindConnToSession
                if count > 1 =>
            {
                Err(Status::NotOnlyOp)
            }
            _ => self.manage(call, op).unwrap_or(Err(Status::OpNotInSession)),
        }
    }

    /// Runs an operation on client ids or sessions. `None` if it is not one.
    fn manage(&self, call: &Call, op: &Op) -> Option<Result<Res, Status>> {
        let clients = || self.clients.lock();
        Some(match op {
            Op::ExchangeId(args) => self.exchange_id(call, args).map(Res::ExchangeId),
            Op::CreateSession(args) => clients()
                .create_session(&self.core.env, call, args)
                .map(Res::CreateSession),
            Op::DestroySession(id) => clients()
                .destroy_session(call, id)
                .map(|()| Res::DestroySession),
            Op::DestroyClientId(id) => clients()
                .destroy_client(call, *id)
                .map(|()| Res::DestroyClientId),
            Op::BindConnToSession(args) => clients()
                .session(&args.session)
                .and_then(|session| session.bind(call))
                .map(|()| {
                    Res::BindConnToSession(BindConnRes {
                        session: args.session,
                        direction: match args.direction {
                            WantedDirection::Fore | WantedDirection::ForeOrBoth => Direction::Fore,
                            WantedDirection::Back => Direction::Back,
                            WantedDirection::BackOrBoth => Direction::Both,
                        },
                        rdma: false,
                    })
                }),
            _ => return None,
        })
    }

    fn exchange_id(&self, call: &Call, args: &ExchangeIdArgs) -> Result<ExchangeIdRes, Status> {
        let (client, sequence, is_confirmed) =
            self.clients.lock().exchange(&self.core.env, call, args)?;
        // Linux takes two servers with one owner to be the same, whatever their scopes.
        let name = Bytes::from(format!("weft-ds-{}", self.core.id));
        Ok(ExchangeIdRes {
            client,
            sequence,
            flags: exchange::USE_PNFS_DS | (u32::from(is_confirmed) * exchange::CONFIRMED_R),
            protect: args.protect.result(args.protect != ProtectArgs::None),
            owner: ServerOwner {
                minor: 0,
                major: name.clone(),
            },
            scope: name,
            implementation: None,
        })
    }
}
