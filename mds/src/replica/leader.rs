//! The right to run transactions, which lasts for one term.

use std::{
    pin::Pin,
    sync::{Arc, atomic::Ordering},
    task::{Context, Poll},
};

use tokio::sync::oneshot;
use weft_proto::{
    control,
    id::{ClusterId, Generation, LogIndex, Stamp, Term},
};

use super::{Fault, ledger::Ledger, roster};
use crate::store::Txn;

/// The term is over. What a transaction wrote may yet commit, under the next leader.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("this metadata server is no longer the leader")]
pub(crate) struct Deposed;

impl From<Deposed> for tonic::Status {
    fn from(_: Deposed) -> Self {
        control::not_leader(None)
    }
}

/// Handed out once a term's first entry is applied, so it sees all that earlier terms committed.
#[derive(Clone)]
pub(crate) struct Leader {
    pub(super) ledger: Arc<Ledger>,
    pub(super) term: Term,
    pub(super) cluster: ClusterId,
    pub(super) first_index: LogIndex,
}

impl Leader {
    pub(crate) fn term(&self) -> Term {
        self.term
    }

    pub(crate) fn generation(&self) -> Generation {
        Generation::of(self.term)
    }

    pub(crate) fn cluster(&self) -> ClusterId {
        self.cluster
    }

    /// The index of the term's first entry.
    pub(crate) fn first_index(&self) -> LogIndex {
        self.first_index
    }

    /// Runs `run` on this thread, alone, over every earlier transaction's writes, and proposes its
    /// own. Nothing that it learned may leave the node before the ticket resolves. Dropping the
    /// ticket does not undo the writes.
    pub(crate) fn transact<R>(
        &self,
        run: impl FnOnce(&mut Txn<'_>) -> R,
    ) -> Result<(R, Ticket), Deposed> {
        let (result, mut ticket) = self.ledger.transact(self.term, run)?;
        ticket.to_hurry = (!ticket.is_ready()).then(|| self.ledger.clone());
        Ok((result, ticket))
    }

    /// Runs a transaction and waits for its ticket.
    pub(crate) async fn run<R>(&self, run: impl FnOnce(&mut Txn<'_>) -> R) -> Result<R, Deposed> {
        let (result, ticket) = self.transact(run)?;
        ticket.await?;
        Ok(result)
    }

    /// Waits until the writes that are not yet committed, or not yet in the store, are few enough.
    pub(crate) async fn room(&self) {
        self.ledger.room().await;
    }

    /// Has every metadata server read its store and its log through, and compare its rows with the
    /// others'. One that is damaged rebuilds itself; if that is this one, the call fails.
    pub(crate) async fn audit(&self) -> Result<(), tonic::Status> {
        let ((), ticket) = self.transact(roster::ask_for_audit)?;
        let (waiter, concluded) = oneshot::channel();
        if let Some(tenure) = (self.ledger.lock().tenure.as_mut()).filter(|t| t.term() == self.term)
        {
            tenure.auditors.push((ticket.index().0, waiter));
        }
        ticket.await?;
        let Ok(dispute) = concluded.await else {
            return Err(tonic::Status::aborted(
                "the leader stepped down while its metadata was checked, as it does if that is \
                 damaged; see `weft status`, and run this again",
            ));
        };
        dispute.map_or(Ok(()), |dispute| {
            Err(tonic::Status::data_loss(format!("the leader {dispute}")))
        })
    }

    /// Refuses every later transaction, and stops the server.
    pub(crate) fn halt(&self, fault: Fault) {
        (self.ledger.lock().failure).get_or_insert(std::io::Error::other(fault));
    }

    /// Rises when another metadata server falls silent.
    pub(crate) fn absences(&self) -> u64 {
        self.ledger.absences.load(Ordering::Relaxed)
    }

    /// Has `farewell` run just before the term ends, and so before any ticket fails.
    pub(crate) fn on_deposed(&self, farewell: impl FnOnce() + Send + 'static) {
        let mut book = self.ledger.lock();
        match book.tenure.as_mut().filter(|t| t.term() == self.term) {
            Some(tenure) => tenure.farewells.push(Box::new(farewell)),
            None => {
                drop(book);
                farewell();
            }
        }
    }
}

/// Resolves once all that a transaction wrote or saw is committed, and this node is known to have
/// led at some moment since the transaction began.
///
/// The stamp's index is that of the newest batch proposed at or before the transaction.
#[must_use = "a transaction's result is not safe to reveal until its ticket resolves"]
pub(crate) struct Ticket {
    stamp: Stamp,
    released: Option<oneshot::Receiver<()>>,
    /// Told when the wait begins.
    to_hurry: Option<Arc<Ledger>>,
}

impl Ticket {
    pub(super) fn new(stamp: Stamp, released: Option<oneshot::Receiver<()>>) -> Self {
        Self {
            stamp,
            released,
            to_hurry: None,
        }
    }

    pub(super) fn index(&self) -> LogIndex {
        self.stamp.index
    }

    /// Whether there was nothing to wait for.
    pub(crate) fn is_ready(&self) -> bool {
        self.released.is_none()
    }
}

impl Future for Ticket {
    type Output = Result<Stamp, Deposed>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        let released = self.released.as_mut();
        let polled = released.map_or(Poll::Ready(Ok(())), |it| Pin::new(it).poll(context));
        if let Some(ledger) = self.to_hurry.take().filter(|_| polled.is_pending()) {
            ledger.hurry();
        }
        polled.map(|released| released.map(|()| self.stamp).map_err(|_| Deposed))
    }
}
