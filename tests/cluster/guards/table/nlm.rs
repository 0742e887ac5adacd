//! The rows of NLM and of the status monitor.

use std::rc::Rc;

use bytes::Bytes;
use weft_harness::{Lockd, Program};
use weft_proto::{
    nfs3::nlm::{Procedure, monitor},
    nfs4::{Status, share},
};

use super::{ADMITTED, Barrier::*, CHANGES, Case, PROCEDURES_END, READS, Stops, Trial, unlisted};
use crate::guards::{
    ADMIN, has_low_ports,
    holder::Holder,
    line::{Line, Locker, in_v4_words},
    user,
};

/// The locks were taken with no security, so releasing them needs none.
const RELEASES: Stops = &[Stranger, Port];

/// One case's file, its host, and a rival who may do anything.
#[derive(Clone)]
struct Scene {
    caller: Line,
    owner: Line,
    admin: Line,
    host: Locker,
    rival: Locker,
    /// Where the results of messages come.
    lockd: Option<Rc<Lockd>>,
}

pub(super) async fn cases(trial: &Trial, holder: &Holder) -> Vec<Case> {
    let (caller, admin) = (trial.line(), Line::new(ADMIN, trial.mds, &user(0)));
    let lockd = has_low_ports().then(|| Rc::new(Lockd::listen(trial.source.ip)));
    let scene = async || {
        let file = holder.open(share::READ).await;
        Scene {
            owner: caller.as_user(&trial.owner),
            caller: caller.clone(),
            admin: admin.clone(),
            host: Locker::new(file.name, &file.fh),
            rival: Locker::new("rival", &file.fh),
            lockd: lockd.clone(),
        }
    };
    let mut cases = Vec::new();
    for number in 0..PROCEDURES_END {
        match Procedure::from_code(number) {
            Some(procedure) => cases.extend(row(procedure, &scene).await),
            None => cases.push(unlisted(&caller, Program::NLM, number, ADMITTED)),
        }
        let other = unlisted(&caller, Program::MONITOR, number, ADMITTED);
        cases.push(match number {
            monitor::NOTIFY => scene().await.restart(Program::MONITOR, number).await,
            monitor::STAT => other.ending(Status::Ok),
            _ => other,
        });
    }
    cases.into_iter().map(Case::older).collect()
}

async fn row(procedure: Procedure, scene: &impl AsyncFn() -> Scene) -> Vec<Case> {
    use Procedure::*;
    let it = scene().await;
    if result_of(procedure).is_some() && it.lockd.is_none() {
        return Vec::new();
    }
    match procedure {
        Test | TestMessage => vec![it.case(procedure, READS, it.host.test())],
        Lock | LockMessage | UnmonitoredLock => vec![
            it.case(procedure, READS, it.host.lock(false, false)),
            it.case(procedure, CHANGES, it.host.lock(true, false)),
        ],
        Share => vec![
            it.case(procedure, READS, it.host.share(share::READ, share::WRITE)),
            it.case(procedure, CHANGES, it.host.share(share::WRITE, share::NONE)),
        ],
        Cancel | CancelMessage => {
            assert_eq!(
                it.admin.nlm(Lock, it.rival.lock(true, false)).await,
                Status::Ok
            );
            assert_eq!(
                it.owner.nlm(Lock, it.host.lock(true, false)).await,
                Status::Denied
            );
            vec![it.case(procedure, RELEASES, it.host.cancel())]
        }
        Unlock | UnlockMessage => {
            it.take_lock().await;
            let unlock = it.case(procedure, RELEASES, it.host.unlock());
            vec![it.freeing(unlock, Test, it.rival.test())]
        }
        Unshare => {
            let args = it.host.share(share::READ, share::WRITE);
            assert_eq!(it.owner.nlm(Share, args.clone()).await, Status::Ok);
            let unshare = it.case(procedure, RELEASES, args);
            vec![it.freeing(unshare, Share, it.rival.share(share::WRITE, share::NONE))]
        }
        FreeAll => vec![it.restart(Program::NLM, procedure.into()).await],
        Granted | GrantedMessage | TestResult | LockResult | CancelResult | UnlockResult
        | GrantedResult => vec![unlisted(
            &it.caller,
            Program::NLM,
            procedure.into(),
            ADMITTED,
        )],
    }
}

fn result_of(message: Procedure) -> Option<Procedure> {
    use Procedure::*;
    match message {
        TestMessage => Some(TestResult),
        LockMessage => Some(LockResult),
        CancelMessage => Some(CancelResult),
        UnlockMessage => Some(UnlockResult),
        _ => None,
    }
}

impl Scene {
    fn case(&self, procedure: Procedure, stops: Stops, args: Bytes) -> Case {
        let Self { caller, lockd, .. } = self.clone();
        Case::new(procedure, stops, async move {
            let Some(result) = result_of(procedure) else {
                return caller.nlm(procedure, args).await;
            };
            match caller.call(Program::NLM, procedure.into(), args).await {
                Ok(_) => in_v4_words(lockd.unwrap().answer(result, &0u32).1),
                Err(refusal) => refusal,
            }
        })
    }

    async fn take_lock(&self) {
        let taken = self.owner.nlm(Procedure::Lock, self.host.lock(true, false));
        assert_eq!(taken.await, Status::Ok);
    }

    /// Checks that the rival's call succeeds just if the case did.
    fn freeing(&self, case: Case, procedure: Procedure, args: Bytes) -> Case {
        let (admin, name) = (self.admin.clone(), case.name.clone());
        Case::new(format_args!("{name}"), case.stops, async move {
            let status = case.attempt.await;
            let is_free = admin.nlm(procedure, args).await == Status::Ok;
            assert_eq!(is_free, status == Status::Ok, "{}: {status:?}", case.name);
            status
        })
    }

    async fn restart(&self, program: Program, number: u32) -> Case {
        self.take_lock().await;
        let (caller, args) = (self.caller.clone(), self.host.restart());
        let notice = Case::new((program, number), RELEASES, async move {
            let reply = caller.call(program, number, args).await;
            reply.err().unwrap_or(Status::Ok)
        });
        self.freeing(notice, Procedure::Test, self.rival.test())
    }
}
