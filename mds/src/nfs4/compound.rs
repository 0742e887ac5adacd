//! Running a COMPOUND: in as few steps as its waits allow, and exactly once.
//!
//! Every step that writes also stores the request's progress in its slot's record, in the same
//! batch. The reply leaves only when every step has committed and every fence has been made.

use std::sync::Arc;

use weft_proto::{
    id::FileId,
    nfs4::{Failure, Op, OpBody, OpCode, Reply, Request, Res, Stateid, Status},
    rpc::{self, Call, Refusal},
};

use super::{
    sequence::Slot,
    status::{Answer, Halt, Outcome, status_of},
};
use crate::{
    error::Error,
    fs::{Inode, User},
    replica::Deposed,
    service::{self, Authority, Caller, Certainty, Patience, Service, Step},
    state::{ClientId, State, StateRef, session::Cursor},
};

const MINOR_VERSIONS: std::ops::RangeInclusive<u32> = 1..=2;

pub(super) struct Compound {
    pub(super) call: Call,
    pub(super) request: Request,
    pub(super) reply: Reply,
    pub(super) caller: Caller,
    pub(super) slot: Option<Slot>,
    pub(super) current: Option<Cursor>,
    pub(super) saved: Option<Cursor>,
    pub(super) fences: Vec<FileId>,
    /// So far the request has done nothing but name a file and look at it.
    pub(super) plain: bool,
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
    let mut compound = Compound::new(call, request);
    if !MINOR_VERSIONS.contains(&compound.request.minor_version) {
        compound.reply.set_status(Status::MinorVersMismatch);
    } else if compound.run(service).await.is_err() {
        // The client resends to the next leader, which knows whether the request took effect.
        return rpc::Outcome::Close;
    }
    rpc::Outcome::Reply(compound.reply.finish())
}

impl service::Request for Compound {
    type Worked = Result<Res, Status>;

    fn step(&mut self, step: &mut Step<'_, '_>) -> Pause {
        let pause = self.advance(step);
        for file in step.fences() {
            if !self.fences.contains(&file) {
                self.fences.push(file);
            }
        }
        if step.txn.has_writes() {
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
        let user = match call.credential.user() {
            Some(sys) => User {
                uid: sys.uid,
                gid: sys.gid,
                groups: sys.groups.clone(),
            },
            None => User::NOBODY,
        };
        Self {
            reply: Reply::new(&request.tag),
            caller: Caller::new(user),
            slot: None,
            current: None,
            saved: None,
            fences: Vec::new(),
            plain: true,
            waiting: None,
            ended: None,
            patience: Patience::default(),
            call,
            request,
        }
    }

    async fn run(&mut self, service: &Arc<Service>) -> Result<(), Deposed> {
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
                None => step.attempt(|step| self.dispatch(step, &op)),
            };
            let pause = match outcome {
                Err(Halt::Blocked(need)) => Pause::Blocked(need),
                Ok(Answer::Later(job)) => Pause::Working(job),
                ended => {
                    self.conclude(op.code(), ended);
                    continue;
                }
            };
            self.waiting = Some(op);
            return pause;
        }
        Pause::Finished
    }

    fn conclude(&mut self, code: OpCode, outcome: Outcome) {
        match outcome {
            Ok(Answer::Ready(result)) => self.reply.push(&result),
            Ok(Answer::Refused(failure)) | Err(Halt::Failed(failure)) => {
                self.reply.fail(code, failure)
            }
            _ => {}
        }
        if let Some(slot) = &self.slot
            && let Err(status) = slot
                .limits
                .check_reply(self.reply.size(), slot.args.cache_this)
        {
            self.reply.pop();
            self.reply.fail(code, status);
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

    /// How many more bytes the reply may take.
    pub(super) fn room(&self) -> usize {
        let room = self
            .slot
            .as_ref()
            .map_or(0, |slot| slot.limits.reply_room(slot.args.cache_this));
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
            Stateid::CURRENT => self.current.and_then(|cursor| cursor.state),
            _ if stateid.is_special() => None,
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
