//! Running a COMPOUND: in as few steps as its waits allow, and exactly once.
//!
//! Every step that writes also stores the request's progress in its slot's record, in the same
//! batch. The reply leaves only when every step has committed and every fence has been made.

use std::sync::Arc;

use weft_proto::{
    id::FileId,
    nfs4::{ChannelAttrs, Failure, Op, OpBody, OpCode, Reply, Request, Res, Stateid, Status},
    rpc::{self, Call, Refusal},
};

use super::{
    sequence::Slot,
    status::{Answer, Halt, Outcome, status_of},
    v40::{self, Turn},
};
use crate::{
    error::Error,
    fs::Inode,
    replica::Deposed,
    service::{
        self, Authority, CallKey, Caller, Certainty, Need, Patience, STEP_ROWS_MAX, Service, Step,
    },
    state::{ClientId, State, StateId, StateRef, session::Cursor},
};

const MINOR_VERSIONS: std::ops::RangeInclusive<u32> = 0..=2;

pub(super) struct Compound {
    pub(super) call: Call,
    pub(super) request: Request,
    pub(super) reply: Reply,
    pub(super) caller: Caller,
    pub(super) slot: Option<Slot>,
    /// For NFSv4.0: where the reply is cached, and the owners whose turn the running operation is.
    pub(super) cache_key: Option<CallKey>,
    pub(super) turns: Vec<Turn>,
    pub(super) current: Option<Cursor>,
    pub(super) saved: Option<Cursor>,
    pub(super) fences: Vec<FileId>,
    /// So far the request has done nothing but name a file and look at it.
    pub(super) plain: bool,
    /// The last state that the running operation has dealt with, if it goes through them all.
    pub(super) last_state: StateId,
    /// The operation that a step stopped at.
    waiting: Option<Op>,
    /// How it ended, if that was decided outside a step.
    ended: Option<Result<Res, Failure>>,
    patience: Patience,
}

pub(super) type Pause = service::Pause<Result<Res, Status>>;

pub(super) async fn serve(service: &Arc<Service>, call: Call) -> rpc::Outcome {
    let Ok(request) = Request::decode(call.body.clone()) else {
        return rpc::Outcome::Refuse(Refusal::GarbageArguments);
    };
    let began = tokio::time::Instant::now();
    let mut compound = Compound::new(call, request);
    if !MINOR_VERSIONS.contains(&compound.request.minor_version) {
        compound.reply.set_status(Status::MinorVersMismatch);
    } else if compound.run(service).await.is_err() {
        // The client resends to the next leader, which knows whether the request took effect.
        return rpc::Outcome::Close;
    }
    (service.metrics.nfs4).record_compound(&compound.reply, began.elapsed());
    rpc::Outcome::Reply(compound.reply.finish())
}

impl service::Request for Compound {
    type Worked = Result<Res, Status>;

    fn step(&mut self, step: &mut Step<'_, '_>) -> Pause {
        let pause = self.advance(step);
        self.fences.extend(step.fences());
        self.fences.sort_unstable();
        self.fences.dedup();
        // A copy of a refused change could reach a later leader, and succeed there unasked.
        let is_refused_change = self.reply.status() != Status::Ok
            && (self.slot.as_ref()).is_some_and(|slot| slot.args.cache_this);
        if step.txn.has_writes() || is_refused_change {
            self.store_progress(step, matches!(pause, Pause::Finished));
        }
        pause
    }

    fn waiter(&mut self) -> (&mut Caller, &mut Patience) {
        (&mut self.caller, &mut self.patience)
    }

    fn ended(&mut self, result: Result<Self::Worked, Error>) {
        let result = result.unwrap_or_else(|error| Err(status_of(error)));
        self.ended = Some(result.map_err(Failure::from));
    }

    fn fences(&self) -> &[FileId] {
        &self.fences
    }
}

impl Compound {
    fn new(call: Call, request: Request) -> Self {
        Self {
            reply: Reply::new(&request.tag),
            caller: Caller::of(&call),
            slot: None,
            cache_key: (request.minor_version == 0).then(|| CallKey::of(&call)),
            turns: Vec::new(),
            current: None,
            saved: None,
            fences: Vec::new(),
            plain: true,
            last_state: StateId(0),
            waiting: None,
            ended: None,
            patience: Patience::default(),
            call,
            request,
        }
    }

    async fn run(&mut self, service: &Arc<Service>) -> Result<(), Deposed> {
        let _alone = match self.cache_key {
            Some(key) => Some(service.take_turn(key).await),
            None => None,
        };
        service.drive(self).await?;
        self.release_slot(service);
        Ok(())
    }

    fn advance(&mut self, step: &mut Step<'_, '_>) -> Pause {
        if self.request.position() == 0
            && let Some(pause) = self.begin(step)
        {
            return pause;
        }
        while self.reply.status() == Status::Ok {
            let op = match self.waiting.take().map(Ok).or_else(|| self.request.next()) {
                Some(Ok(op)) => op,
                Some(Err((code, status))) => {
                    self.reply.fail(code, status);
                    break;
                }
                None => break,
            };
            let outcome = match self.ended.take() {
                Some(ended) => ended.map(Answer::Ready).map_err(Halt::Failed),
                None if step.txn.rows_scanned() >= STEP_ROWS_MAX => {
                    Err(Halt::Blocked(Need::Respite))
                }
                None if self.is_v40() => step.attempt(|step| self.dispatch_v40(step, &op)),
                None => step.attempt(|step| self.dispatch(step, &op)),
            };
            let pause = match outcome {
                Err(Halt::Blocked(need)) => Pause::Blocked(need),
                Ok(Answer::Later(job)) => Pause::Working(job),
                ended => {
                    self.conclude(step, op.code(), ended);
                    continue;
                }
            };
            self.waiting = Some(op);
            return pause;
        }
        Pause::Finished
    }

    fn conclude(&mut self, step: &mut Step<'_, '_>, code: OpCode, outcome: Outcome) {
        let ended = match outcome {
            Ok(Answer::Ready(result)) => Some(Ok(result)),
            Ok(Answer::Refused(failure)) | Err(Halt::Failed(failure)) => Some(Err(failure)),
            _ => None,
        };
        if let Some(mut ended) = ended {
            if let Err(failure) = &mut ended {
                failure.status = super::security::permitted_status(code, failure.status);
            }
            if self.is_v40() {
                self.end_v40(step, code, &mut ended);
            }
            match ended {
                Ok(result) => self.reply.push(&result),
                Err(failure) => self.reply.fail(code, failure),
            }
        }
        if let Some((limits, cached)) = self.limits()
            && let Err(status) = limits.check_reply(self.reply.size(), cached)
        {
            self.reply.pop();
            self.reply.fail(
                code,
                if self.is_v40() {
                    Status::Resource
                } else {
                    status
                },
            );
        }
        tracing::trace!(?code, status = ?self.reply.status(), xid = self.call.xid, "ran an operation");
        use OpCode::{
            Access, GetAttr, GetFh, LayoutCommit, NVerify, PutFh, RestoreFh, SaveFh, Verify,
        };
        self.plain &= matches!(
            code,
            PutFh | GetFh | SaveFh | RestoreFh | Access | GetAttr | Verify | NVerify | LayoutCommit
        );
        self.patience = Patience::default();
    }

    /// How sure of its size a look at the current file must be. A client that asks for nothing
    /// else waits for the truth. One that is finding, closing or changing the file is not held up.
    pub(super) fn certainty(&self) -> Certainty {
        use OpCode::{Close, DelegReturn, OpenDowngrade};
        let closes = matches!(
            self.request.peek(),
            Some(Close | DelegReturn | OpenDowngrade)
        );
        if self.plain && !closes {
            Certainty::Exact
        } else {
            Certainty::Available
        }
    }

    /// The limits on the reply, and whether the client wants it cached.
    fn limits(&self) -> Option<(&ChannelAttrs, bool)> {
        match &self.slot {
            Some(slot) => Some((&slot.limits, slot.args.cache_this)),
            None => self.is_v40().then_some((&v40::LIMITS, false)),
        }
    }

    /// How many more bytes the reply may take.
    pub(super) fn room(&self) -> usize {
        let room = self
            .limits()
            .map_or(0, |(limits, cached)| limits.reply_room(cached));
        room.saturating_sub(self.reply.size())
    }

    pub(super) fn client(&self) -> Outcome<ClientId> {
        Ok(self.caller.client.ok_or(Status::OpNotInSession)?)
    }

    pub(super) fn file(&self) -> Outcome<FileId> {
        Ok(self.current.ok_or(Status::NoFileHandle)?.file)
    }

    pub(super) fn saved_file(&self) -> Outcome<FileId> {
        Ok(self.saved.ok_or(Status::NoFileHandle)?.file)
    }

    pub(super) fn inode(&self, step: &Step<'_, '_>) -> Outcome<Inode> {
        Ok(step.inode(self.file()?)?)
    }

    pub(super) fn set_file(&mut self, file: FileId) {
        self.current = Some(Cursor { file, state: None });
    }

    /// Makes a state the current one (RFC 5661, 16.2.3.1.2), and gives its stateid.
    pub(super) fn set_state(&mut self, state: Option<StateRef>) -> Outcome<Stateid> {
        self.current = Some(Cursor {
            file: self.file()?,
            state,
        });
        let client = self.client()?;
        Ok(state.map_or(Stateid::INVALID, |state| service::stateid(client, state)))
    }

    /// The state that a stateid names, where only a real one will do (RFC 5661, 8.2.3).
    pub(super) fn named(&self, stateid: &Stateid) -> Outcome<StateRef> {
        let state = match *stateid {
            Stateid::CURRENT if !self.is_v40() => self.current.and_then(|cursor| cursor.state),
            _ if stateid.is_special() => None,
            // In NFSv4.0 a version of 0 is merely one before the first.
            Stateid { seqid: 0, other } if self.is_v40() => service::state_of(
                self.client()?,
                &Stateid {
                    seqid: u32::MAX,
                    other,
                },
            ),
            _ => service::state_of(self.client()?, stateid),
        };
        Ok(state.ok_or(Status::BadStateid)?)
    }

    /// The state on the current file that a stateid names.
    pub(super) fn state(&self, step: &Step<'_, '_>, stateid: &Stateid) -> Outcome<State> {
        Ok(step.state(&self.caller, &self.inode(step)?, self.named(stateid)?)?)
    }

    pub(super) fn authority(&self, stateid: &Stateid) -> Outcome<Authority> {
        Ok(match *stateid {
            Stateid::ANONYMOUS => Authority::User,
            Stateid::READ_BYPASS => Authority::Bypass,
            Stateid::CURRENT => Authority::State(StateRef {
                version: 0,
                ..self.named(stateid)?
            }),
            _ => Authority::State(self.named(stateid)?),
        })
    }
}
