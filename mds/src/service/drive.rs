//! Taking a request through its steps and the waits between them, for every front end.

use std::{convert::Infallible, sync::Arc};

use futures_util::future::try_join_all;
use weft_proto::{id::FileId, session::Waiter};

use super::{Caller, Job, Need, Outcome, Patience, Service, Step, Stop};
use crate::{
    error::{Error, Result},
    replica::{Deposed, Ticket},
};

/// Why a step ended.
pub(crate) enum Pause<T> {
    Finished,
    /// This is a resend of a request that is still running.
    Behind(Waiter),
    Blocked(Need),
    Working(Job<T>),
}

/// A request under way.
pub(crate) trait Request {
    /// What its jobs give.
    type Worked: Send + 'static;

    /// Goes as far as it can without waiting. After a wait, it runs the same operation again,
    /// unless it has been told how that [`ended`](Self::ended).
    fn step(&mut self, step: &mut Step<'_, '_>) -> Pause<Self::Worked>;

    fn waiter(&mut self) -> (&mut Caller, &mut Patience);

    /// The operation that paused has got its job's result, or has failed while it waited.
    fn ended(&mut self, result: Result<Self::Worked>);

    /// What its steps have asked to be fenced.
    fn fences(&self) -> &[FileId];
}

impl Service {
    /// Returns when the reply may leave: every step has committed and every fence has been made.
    pub(crate) async fn drive(self: &Arc<Self>, request: &mut impl Request) -> Result<(), Deposed> {
        self.look_up_groups(request.waiter().0).await;
        self.leader.room().await;
        let mut tickets: Vec<Ticket> = Vec::new();
        loop {
            let (pause, ticket) = self.step(|step| request.step(step))?;
            let (caller, patience) = request.waiter();
            let ended = match pause {
                Pause::Finished => {
                    tickets.extend((!ticket.is_ready()).then_some(ticket));
                    break;
                }
                Pause::Behind(original) => {
                    original.wait().await;
                    continue;
                }
                Pause::Blocked(need) => {
                    tickets.push(ticket);
                    let met = Box::pin(self.meet(need, caller, patience)).await?;
                    met.err().map(Err)
                }
                Pause::Working(job) => match job.run(self.clone(), ticket.await?).await {
                    Err(Error::Delay) => {
                        caller.forget();
                        patience.pause().await.err().map(Err)
                    }
                    result => Some(result),
                },
            };
            if let Some(result) = ended {
                request.ended(result);
            }
        }
        // Dropping grants early does no harm, so the fences need not wait for the commit.
        if !request.fences().is_empty() {
            let fences = request.fences().iter().map(|file| self.fence(*file));
            Box::pin(try_join_all(fences)).await?;
        }
        for ticket in tickets {
            ticket.await?;
        }
        Ok(())
    }
}

/// A request that is one operation, with no job.
struct Single<'a, F, T> {
    operation: F,
    caller: &'a mut Caller,
    patience: Patience,
    fences: Vec<FileId>,
    result: Option<Result<T>>,
}

impl<T, F: FnMut(&mut Step<'_, '_>, &mut Caller) -> Outcome<T>> Request for Single<'_, F, T> {
    type Worked = Infallible;

    fn step(&mut self, step: &mut Step<'_, '_>) -> Pause<Infallible> {
        if self.result.is_some() {
            return Pause::Finished;
        }
        let outcome = step.attempt(|step| (self.operation)(step, self.caller));
        self.fences.extend(step.fences());
        self.result = Some(match outcome {
            Ok(value) => Ok(value),
            Err(Stop::Failed(error)) => Err(error),
            Err(Stop::Blocked(need)) => return Pause::Blocked(need),
        });
        Pause::Finished
    }

    fn waiter(&mut self) -> (&mut Caller, &mut Patience) {
        (self.caller, &mut self.patience)
    }

    fn ended(&mut self, Err(error): Result<Infallible>) {
        self.result = Some(Err(error));
    }

    fn fences(&self) -> &[FileId] {
        &self.fences
    }
}

impl Service {
    /// Runs one operation until it no longer blocks.
    pub(crate) async fn perform<T>(
        self: &Arc<Self>,
        caller: &mut Caller,
        patience: Patience,
        operation: impl FnMut(&mut Step<'_, '_>, &mut Caller) -> Outcome<T>,
    ) -> Result<Result<T>, Deposed> {
        let mut single = Single {
            operation,
            caller,
            patience,
            fences: Vec::new(),
            result: None,
        };
        self.drive(&mut single).await?;
        Ok(single.result.unwrap_or(Err(Error::Delay)))
    }
}
