//! Numbered requests: an owner's next one runs, its last one is answered again, and any other is
//! refused (RFC 7530, 9.1.7 to 9.1.11).

use bytes::Bytes;
use weft_proto::nfs4::{
    Failure, Locker, Op, OpBody, OpCode, Reply, Res, Response, Stateid, Status, open_result,
};

use super::clients::stateid_of;
use crate::{
    error::Error,
    nfs4::{
        compound::Compound,
        status::{Answer, Outcome, require},
    },
    service::Step,
    state::{
        Holding, STATES, State, StateId,
        owner::{self, MAX_FILES_PER_LOCK_OWNER, Owner, OwnerKind, OwnerName, Place},
    },
};

/// The failures after which a client uses the same number again.
const UNNUMBERED: [Status; 8] = [
    Status::StaleClientId,
    Status::StaleStateid,
    Status::BadStateid,
    Status::BadSeqid,
    Status::BadXdr,
    Status::Resource,
    Status::NoFileHandle,
    Status::Moved,
];

/// An owner's request that is running, and whose result will be recorded under its number.
pub(in crate::nfs4) struct Turn {
    name: OwnerName,
    sequence: u32,
    /// The owner is not known, or has never been confirmed.
    is_new: bool,
    /// The state that the request names.
    state: Option<StateId>,
}

impl Compound {
    /// Checks an operation's numbers. Gives the earlier result if it is a resend.
    pub(super) fn take_turn(
        &mut self,
        step: &mut Step<'_, '_>,
        op: &Op,
    ) -> Outcome<Option<Answer>> {
        self.turns.clear();
        let Some((name, sequence, state)) = self.numbered(step, op)? else {
            return Ok(None);
        };
        let mut is_new = true;
        match name.load(step.txn) {
            Some(owner)
                if owner.sequence == sequence
                    && !(owner.unconfirmed.is_some() && op.code() == OpCode::Open) =>
            {
                return self.replay(op.code(), owner).map(Some);
            }
            // The client has given up on the earlier open, or never sent it (16.18.5).
            Some(Owner {
                unconfirmed: Some(earlier),
                ..
            }) if op.code() == OpCode::Open => {
                if let Some(state) = STATES.get(step.txn, &(earlier.file, earlier.state)) {
                    step.release(&state)?;
                }
                name.store(step.txn, None);
                step.keep();
            }
            Some(owner) => {
                require(follows(owner.sequence, sequence), Status::BadSeqid)?;
                is_new = false;
            }
            None => make_room(step, &name)?,
        }
        let mut turns = vec![Turn {
            name,
            sequence,
            is_new,
            state,
        }];
        if let Op::Lock(args) = op
            && let Locker::New {
                lock_seqid, owner, ..
            } = &args.locker
        {
            let name = OwnerName {
                client: self.client()?,
                kind: OwnerKind::Lock,
                name: owner.owner.clone(),
            };
            turns.push(self.first_lock(step, name, *lock_seqid)?);
        }
        self.turns = turns;
        Ok(None)
    }

    /// The owner whose number an operation carries, that number, and the state that it names.
    fn numbered(
        &self,
        step: &Step<'_, '_>,
        op: &Op,
    ) -> Outcome<Option<(OwnerName, u32, Option<StateId>)>> {
        let (kind, sequence) = match op {
            Op::Open(args) => {
                let name = OwnerName {
                    client: self.client()?,
                    kind: OwnerKind::Open,
                    name: args.owner.owner.clone(),
                };
                return Ok(Some((name, args.seqid, None)));
            }
            Op::Close(args) => (OwnerKind::Open, args.seqid),
            Op::OpenConfirm(args) => (OwnerKind::Open, args.seqid),
            Op::OpenDowngrade(args) => (OwnerKind::Open, args.seqid),
            Op::LockU(args) => (OwnerKind::Lock, args.seqid),
            Op::Lock(args) => match args.locker {
                Locker::New { open_seqid, .. } => (OwnerKind::Open, open_seqid),
                Locker::Existing { lock_seqid, .. } => (OwnerKind::Lock, lock_seqid),
            },
            _ => return Ok(None),
        };
        let file = self.file()?;
        let id = self.named(stateid_of(op).ok_or(Status::BadStateid)?)?.id;
        let name = match State::of_file(step.txn, self.client()?, file, id) {
            Ok(state) => OwnerName::of(&state),
            Err(_) => OwnerName::of_closed(step.txn, self.client()?, id)
                .filter(|_| op.code() == OpCode::Close),
        };
        Ok(Some((
            name.filter(|name| name.kind == kind)
                .ok_or(Status::BadStateid)?,
            sequence,
            Some(id),
        )))
    }

    /// A lock-owner's turn at its first lock under an open. One that holds nothing starts afresh.
    fn first_lock(&self, step: &mut Step<'_, '_>, name: OwnerName, sequence: u32) -> Outcome<Turn> {
        let known = name.load(step.txn);
        let held = known
            .as_ref()
            .map(|owner| owner.lock_states(step.txn))
            .unwrap_or_default();
        match known {
            Some(owner) => require(
                held.is_empty() || follows(owner.sequence, sequence),
                Status::BadSeqid,
            )?,
            None => make_room(step, &name)?,
        }
        require(held.len() < MAX_FILES_PER_LOCK_OWNER, Status::Resource)?;
        Ok(Turn {
            name,
            sequence,
            is_new: held.is_empty(),
            state: None,
        })
    }

    fn replay(&mut self, code: OpCode, owner: Owner) -> Outcome<Answer> {
        let mut earlier = Response::<Res>::decode(owner.result).map_err(|_| Status::ServerFault)?;
        match earlier.results.pop() {
            Some(result) if result.code() == code => {
                self.set_file(owner.file.ok_or(Status::ServerFault)?);
                Ok(result.into())
            }
            None if earlier.failed == Some(code) => Ok(Answer::Refused(Failure {
                status: earlier.status,
                detail: earlier.detail.map(Box::new),
            })),
            _ => Err(Status::BadSeqid.into()),
        }
    }

    /// Records how the running operation ended, for the owners whose turn it was.
    pub(super) fn end_turns(
        &mut self,
        step: &mut Step<'_, '_>,
        code: OpCode,
        ended: &mut Result<Res, Failure>,
    ) {
        let failure = ended.as_ref().err().map(|failure| failure.status);
        let made = self.current.and_then(|cursor| {
            Some(Place {
                file: cursor.file,
                state: cursor.state?.id,
            })
        });
        for turn in std::mem::take(&mut self.turns) {
            if failure.is_some_and(|status| turn.is_new || UNNUMBERED.contains(&status)) {
                continue;
            }
            let mut owner = turn.name.load(step.txn).unwrap_or_default();
            owner.closed = None;
            match (&mut *ended, turn.name.kind) {
                (Ok(Res::Open(opened)), _) if turn.is_new => {
                    opened.flags |= open_result::CONFIRM;
                    owner.unconfirmed = made;
                    if let Some(state) =
                        made.and_then(|made| STATES.get(step.txn, &(made.file, made.state)))
                    {
                        set_unconfirmed(state, true).save(step.txn);
                    }
                }
                (Ok(Res::OpenConfirm(_)), _) => owner.unconfirmed = None,
                (Ok(Res::Close(_)), _) => owner.closed = turn.state,
                (Ok(Res::Lock(_)), OwnerKind::Lock) if turn.state.is_none() => {
                    owner.locks.retain(|place| {
                        Some(*place) != made
                            && STATES.contains(step.txn, &(place.file, place.state))
                    });
                    owner.locks.extend(made);
                }
                _ => {}
            }
            let mut result = Reply::<Res>::new(&[]);
            match &*ended {
                Ok(success) => result.push(success),
                Err(failure) => result.fail(code, failure.clone()),
            }
            (owner.sequence, owner.result) = (turn.sequence, result.to_bytes());
            owner.file = self.current.map(|cursor| cursor.file);
            turn.name.store(step.txn, Some(&owner));
        }
    }

    pub(super) fn open_confirm(&mut self, step: &mut Step<'_, '_>, stateid: &Stateid) -> Outcome {
        let named = self.named(stateid)?;
        let state = State::of_file(step.txn, self.client()?, self.file()?, named.id)?
            .at_version(named.version)?;
        require(state.is_unconfirmed(), Status::BadStateid)?;
        let confirmed = set_unconfirmed(state, false).advance(step.txn);
        Ok(Res::OpenConfirm(self.set_state(Some(confirmed))?).into())
    }

    pub(super) fn release_lock_owner(&self, step: &mut Step<'_, '_>, name: &Bytes) -> Outcome {
        let name = OwnerName {
            client: self.client()?,
            kind: OwnerKind::Lock,
            name: name.clone(),
        };
        for state in name
            .load(step.txn)
            .unwrap_or_default()
            .lock_states(step.txn)
        {
            if state
                .as_locks()
                .is_some_and(|locks| !locks.ranges.is_empty())
            {
                return Err(Error::LocksHeld.into());
            }
            step.release(&state)?;
        }
        name.store(step.txn, None);
        Ok(Res::ReleaseLockOwner.into())
    }
}

/// After the highest number comes 1, though some clients go on to 0 (9.1.3).
fn follows(last: u32, next: u32) -> bool {
    next == last.wrapping_add(1) || (last, next) == (u32::MAX, 1)
}

fn make_room(step: &mut Step<'_, '_>, name: &OwnerName) -> Outcome<()> {
    Ok(owner::make_room(step.txn, name.client).map_err(|_| Status::Resource)?)
}

fn set_unconfirmed(mut state: State, unconfirmed: bool) -> State {
    if let Some(Holding::Open(open)) = &mut state.holding {
        open.unconfirmed = unconfirmed;
    }
    state
}
