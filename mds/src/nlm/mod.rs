//! The front end for NFSv3's locks: NLM version 4, and the status monitor that hears of restarts.
//!
//! Locks outlive every server, so this end never restarts as far as hosts can tell: it has no grace
//! period, and asks nobody to reclaim. `locks` has the procedures, and `grants` calls hosts back.

mod callback;
mod grants;
mod locks;

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
pub(crate) use callback::Dial;
use tokio::sync::Semaphore;
use weft_proto::{
    nfs3::nlm::{Procedure, Restart, monitor},
    rpc::{AuthError, Call, Outcome, Refusal},
    xdr::{Decoder, Encoder, Xdr},
};

use crate::{
    replica::Deposed,
    service::{Caller, Host, Patience, Service},
};

/// How long a call waits for a recall. Linux resends after ten seconds.
const PATIENCE: Duration = Duration::from_secs(5);

/// How many results of messages may be on their way. A host whose result is dropped asks again.
const MAX_RESULTS_SENDING: usize = 256;

/// What the monitor says of this host. An odd number means that it is up.
const STATE: u32 = 1;

pub(crate) struct LockManager {
    service: Arc<Service>,
    dial: Dial,
    sending: Arc<Semaphore>,
}

/// Why a call gets no result.
enum Unanswered {
    Refused(Refusal),
    Deposed,
}

impl From<Deposed> for Unanswered {
    fn from(_: Deposed) -> Self {
        Self::Deposed
    }
}

type Answer = Result<Encoder, Unanswered>;

fn outcome(answer: Answer) -> Outcome {
    match answer {
        Ok(reply) => Outcome::Reply(reply),
        Err(Unanswered::Refused(refusal)) => Outcome::Refuse(refusal),
        Err(Unanswered::Deposed) => Outcome::Close,
    }
}

fn arguments<T: Xdr>(call: &Call) -> Result<T, Unanswered> {
    let args = Decoder::new(call.body.clone()).get();
    args.map_err(|_| Unanswered::Refused(Refusal::GarbageArguments))
}

fn host<'a>(call: &Call, name: &'a Bytes) -> Host<'a> {
    Host {
        address: call.connection.peer().ip(),
        name,
    }
}

impl LockManager {
    pub(crate) fn start(service: &Arc<Service>, dial: Dial) -> Arc<Self> {
        let manager = Arc::new(Self {
            service: service.clone(),
            dial,
            sending: Arc::new(Semaphore::new(MAX_RESULTS_SENDING)),
        });
        let granter = manager.clone();
        service
            .env
            .spawn(async move { granter.grant_locks().await.unwrap_or_default() });
        manager
    }

    pub(crate) async fn serve(self: &Arc<Self>, call: Call) -> Outcome {
        outcome(self.dispatch(&call).await)
    }

    async fn dispatch(self: &Arc<Self>, call: &Call) -> Answer {
        use Procedure::*;
        let unavailable = || Unanswered::Refused(Refusal::ProcedureUnavailable);
        let procedure = Procedure::from_code(call.procedure.number).ok_or_else(unavailable)?;
        let result = match procedure {
            Test | TestMessage => self.test(call, arguments(call)?).await?,
            Lock | LockMessage => self.lock(call, arguments(call)?, true).await?,
            UnmonitoredLock => self.lock(call, arguments(call)?, false).await?,
            Cancel | CancelMessage => self.cancel(call, arguments(call)?).await?,
            Unlock | UnlockMessage => self.unlock(call, arguments(call)?).await?,
            Share => self.share(call, arguments(call)?, true).await?,
            Unshare => self.share(call, arguments(call)?, false).await?,
            FreeAll => self.restarted(call, false).await?,
            // These go to a host that asks for locks, which a server never does.
            Granted | GrantedMessage | TestResult | LockResult | CancelResult | UnlockResult
            | GrantedResult => {
                return Err(unavailable());
            }
        };
        let answered_by = match procedure {
            TestMessage => TestResult,
            LockMessage => LockResult,
            CancelMessage => CancelResult,
            UnlockMessage => UnlockResult,
            _ => return Ok(result),
        };
        self.send_result(call, answered_by, result);
        Ok(Encoder::default())
    }

    fn send_result(self: &Arc<Self>, call: &Call, procedure: Procedure, result: Encoder) {
        let Ok(place) = self.sending.clone().try_acquire_owned() else {
            return;
        };
        let (manager, connection) = (self.clone(), call.connection.clone());
        self.service.env.spawn(async move {
            if let Some(line) = manager
                .reach(connection.peer().ip(), connection.local().ip())
                .await
            {
                line.send(procedure, result).await;
            }
            drop(place);
        });
    }

    pub(crate) async fn serve_monitor(&self, call: Call) -> Outcome {
        outcome(match call.procedure.number {
            monitor::NOTIFY => self.restarted(&call, true).await,
            monitor::STAT => {
                let mut reply = Encoder::new();
                reply.put(&0u32).put(&STATE);
                Ok(reply)
            }
            _ => Err(Unanswered::Refused(Refusal::ProcedureUnavailable)),
        })
    }

    /// The state that a host gives means something only if it is `monitored`.
    async fn restarted(&self, call: &Call, monitored: bool) -> Answer {
        let notice: Restart = arguments(call)?;
        let (host, state) = (host(call, &notice.host), monitored.then_some(notice.state));
        let mut caller = Caller::of(call);
        let freed = self
            .service
            .perform(&mut caller, Patience::of(PATIENCE), |step, caller| {
                step.host_restarted(caller, host, state)
            });
        // Neither procedure has a status in which to refuse.
        let refusal = Unanswered::Refused(Refusal::Auth(AuthError::TooWeak));
        freed.await?.map_err(|_| refusal)?;
        Ok(Encoder::default())
    }
}
