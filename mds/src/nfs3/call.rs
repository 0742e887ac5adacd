//! Running a call. One that would not give the same reply twice keeps its first, in the same batch
//! as its change.

use std::{sync::Arc, time::Duration};

use weft_proto::{
    id::FileId,
    nfs3::{Args, Attrs, Fh, Status, Wcc},
    rpc::{self, Refusal},
    xdr::Encoder,
};

use super::{
    io::Worked,
    status::{Answer, Halt, Outcome, Writer, older},
};
use crate::{
    error::Result,
    fs::Inode,
    service::{CallKey, Caller, Patience, Pause, Request, Service, Step},
    state::session::Progress,
};

/// A held call stops no other, and JUKEBOX costs Linux five seconds. Linux resends after sixty.
pub(super) const PATIENCE: Duration = Duration::from_secs(15);

/// One call to a procedure, whose methods are in the other files.
pub(super) struct Call {
    pub(super) caller: Caller,
}

struct Running<'a> {
    call: Call,
    args: &'a Args,
    /// Set if the reply is to be kept.
    key: Option<CallKey>,
    patience: Patience,
    fences: Vec<FileId>,
    ended: Option<Result<Worked>>,
    status: Status,
    reply: Encoder,
    /// Set in place of `reply`.
    writer: Option<Writer>,
}

pub(crate) async fn serve(service: &Arc<Service>, call: rpc::Call) -> rpc::Outcome {
    let args = match Args::decode(call.procedure.number, call.body.clone()) {
        Ok(Some(args)) => args,
        Ok(None) => return rpc::Outcome::Refuse(Refusal::ProcedureUnavailable),
        Err(_) => return rpc::Outcome::Refuse(Refusal::GarbageArguments),
    };
    // A WRITE may run twice, but a first copy must not land after the client has gone on.
    let _turn = match args {
        Args::Write(_) => Some(service.take_turn(CallKey::of(&call)).await),
        _ => None,
    };
    let started = service.env.uptime();
    let mut running = Running {
        call: Call {
            caller: Caller::of(&call),
        },
        args: &args,
        key: (!is_idempotent(&args)).then(|| CallKey::of(&call)),
        patience: Patience::of(PATIENCE),
        fences: Vec::new(),
        ended: None,
        status: Status::Ok,
        reply: Encoder::default(),
        writer: None,
    };
    if service.drive(&mut running).await.is_err() {
        // The client resends to the next leader, which knows whether the call took effect.
        return rpc::Outcome::Close;
    }
    if matches!(args, Args::SetAttr(_)) && !running.fences.is_empty() {
        // The figure promises nothing, so it need not wait for its commit.
        let amended =
            service.step(|step| super::attributes::with_space_freed(step, &running.reply));
        if let Ok((Some(reply), _)) = amended {
            running.reply = reply;
        }
    }
    let (metrics, procedure) = (&service.metrics.nfs3, call.procedure.number);
    metrics.record(procedure, service.env.uptime().saturating_sub(started));
    if running.status != Status::Ok {
        metrics.record_error(procedure, running.status);
    }
    rpc::Outcome::Reply((running.writer).map_or(running.reply, |write| write(service)))
}

fn is_idempotent(args: &Args) -> bool {
    use Args::{Create, Link, Mkdir, Mknod, Remove, Rename, Rmdir, SetAttr, Symlink};
    !matches!(
        args,
        SetAttr(_)
            | Create(_)
            | Mkdir(_)
            | Symlink(_)
            | Mknod(_)
            | Remove(_)
            | Rmdir(_)
            | Rename(_)
            | Link(_)
    )
}

impl Request for Running<'_> {
    type Worked = Worked;

    /// A call makes its change in its last step, and every step looks for an earlier reply first.
    /// So of two copies that run at once, only one makes the change.
    fn step(&mut self, step: &mut Step<'_, '_>) -> Pause<Worked> {
        if let Some(earlier) = self.key.and_then(|key| step.earlier_progress(&key)) {
            (self.reply, self.fences) = (earlier.reply.into(), earlier.fences);
            return Pause::Finished;
        }
        let outcome = match self.ended.take() {
            Some(Ok(worked)) => self.call.conclude(step, worked),
            Some(Err(error)) => Err(error.into()),
            None => step.attempt(|step| self.call.dispatch(step, self.args)),
        };
        self.fences.extend(step.fences());
        match outcome {
            Err(Halt::Blocked(need)) => return Pause::Blocked(need),
            Ok(Answer::Later(job)) => return Pause::Working(job),
            Ok(Answer::Long(writer)) => self.writer = Some(writer),
            Err(Halt::Failed(status)) => {
                (self.status, self.reply) = (status, self.call.failure(step, self.args, status))
            }
            Ok(Answer::Ready(reply)) => {
                if let Some(key) = self.key.filter(|_| step.txn.has_writes()) {
                    let progress = Progress {
                        reply: reply.to_vec().into(),
                        finished: true,
                        fences: self.fences.clone(),
                        ..Progress::default()
                    };
                    step.keep_progress(&key, progress);
                }
                self.reply = reply;
            }
        }
        Pause::Finished
    }

    fn waiter(&mut self) -> (&mut Caller, &mut Patience) {
        (&mut self.call.caller, &mut self.patience)
    }

    fn ended(&mut self, result: Result<Worked>) {
        self.ended = Some(result);
    }

    fn fences(&self) -> &[FileId] {
        &self.fences
    }
}

impl Call {
    fn dispatch(&mut self, step: &mut Step<'_, '_>, args: &Args) -> Outcome {
        self.enter(step, args)?;
        match args {
            Args::GetAttr(file) => self.get_attr(step, file),
            Args::SetAttr(args) => self.set_attr(step, args),
            Args::Access(args) => self.access(step, args),
            Args::FsStat(file) => self.fs_stat(step, file),
            Args::FsInfo(file) => self.fs_info(step, file),
            Args::PathConf(file) => self.path_conf(step, file),

            Args::Lookup(place) => self.lookup(step, place),
            Args::ReadLink(file) => self.read_link(step, file),
            Args::Create(args) => self.create(step, args),
            Args::Mkdir(args) => self.mkdir(step, args),
            Args::Symlink(args) => self.symlink(step, args),
            Args::Mknod(args) => self.mknod(step, args),
            Args::Remove(place) => self.remove(step, place, false),
            Args::Rmdir(place) => self.remove(step, place, true),
            Args::Rename(args) => self.rename(step, args),
            Args::Link(args) => self.link(step, args),

            Args::ReadDir(args) => self.read_dir(step, args, None),
            Args::ReadDirPlus(args) => self.read_dir(step, &args.listing, Some(args.max_count)),

            Args::Read(args) => self.read(step, args),
            Args::Write(args) => self.write(step, args),
            Args::Commit(args) => self.commit(step, args),
        }
    }

    /// Applies the exports. A client may ask for FSINFO before it has a Kerberos ticket
    /// (RFC 2623, 2.3.2).
    fn enter(&mut self, step: &Step<'_, '_>, args: &Args) -> Outcome<()> {
        let file = self.file(step, args.object())?;
        Ok(match args {
            Args::FsInfo(_) => step.approach(&mut self.caller, file),
            _ => step.enter(&mut self.caller, file),
        }?)
    }

    /// A call that failed has changed nothing, so it has the same attributes on both sides. They
    /// are given only for an object that the exports let the caller at.
    fn failure(&self, step: &Step<'_, '_>, args: &Args, status: Status) -> Encoder {
        let file = self.file(step, args.object()).ok();
        let file = file.filter(|_| self.caller.require_inside().is_ok());
        let after = file.and_then(|file| self.shown_now(step, file));
        let wcc = Wcc {
            before: after.map(Attrs::into),
            after,
        };
        let mut reply = Encoder::new();
        reply.put(&status);
        match args {
            Args::GetAttr(_) => &mut reply,
            Args::Rename(_) => reply.put(&Wcc::default()).put(&wcc),
            Args::Link(_) => reply.put(&None::<Attrs>).put(&wcc),
            Args::Write(_) | Args::Commit(_) => reply.put(&wcc),
            _ if is_idempotent(args) => reply.put(&after),
            _ => reply.put(&wcc),
        };
        reply
    }

    pub(super) fn file(&self, step: &Step<'_, '_>, handle: &Fh) -> Outcome<FileId> {
        Ok(step.service.file_of(handle).map_err(older)?)
    }

    pub(super) fn inode(&self, step: &Step<'_, '_>, handle: &Fh) -> Outcome<Inode> {
        Ok(step.inode(self.file(step, handle)?)?)
    }
}
