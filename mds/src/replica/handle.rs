//! A running replica, as the rest of the server holds it.

use std::{sync::Arc, time::Duration};

use tokio::{
    sync::{mpsc, oneshot, watch},
    time::timeout,
};
use tonic::Status;
use weft_proto::{
    control::{self, v1::Roster},
    env::Env,
    id::Term,
};

use super::{
    Fault, Leader, Seeds,
    driver::{Driver, Step},
    mark::Stored,
    recover, snapshot,
    storage::{Disk, File, Storage},
};

/// Steps that may wait for the driver. A peer whose message does not fit is not read from.
const INBOX_MAX: usize = 256;
/// How long a leader that is stopping waits to see its successor.
const FAREWELL_WAIT: Duration = Duration::from_secs(1);

/// Who leads, as far as this node knows.
#[derive(Clone)]
pub(crate) enum Lead {
    Unknown,
    Here(Leader),
    /// With the leader's gRPC address.
    Elsewhere(Term, Arc<str>),
}

impl Lead {
    pub(crate) fn term(&self) -> Option<Term> {
        match self {
            Self::Unknown => None,
            Self::Here(leader) => Some(leader.term),
            Self::Elsewhere(term, _) => Some(*term),
        }
    }
}

impl PartialEq for Lead {
    fn eq(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Unknown, Self::Unknown) => true,
            (Self::Here(a), Self::Here(b)) => a.term == b.term,
            (Self::Elsewhere(a, at), Self::Elsewhere(b, bt)) => (a, at) == (b, bt),
            _ => false,
        }
    }
}

pub(crate) struct Standing {
    pub lead: Lead,
    /// The one in the store. Absent until the node belongs to a cluster.
    pub(super) roster: Option<Roster>,
}

#[derive(Clone)]
pub(crate) struct Replica {
    pub(super) env: Env,
    pub(super) id: u64,
    pub(super) address: Arc<str>,
    pub(super) disk: Arc<dyn Disk>,
    pub(super) inbox: mpsc::Sender<Step>,
    pub(crate) standing: watch::Receiver<Standing>,
}

impl Replica {
    /// Opens the store. The future that comes with the replica runs it, until it fails or is
    /// stopped. `address` is where its peers reach it.
    pub(crate) async fn open(
        env: &Env,
        storage: Storage,
        address: String,
        seeds: Seeds,
    ) -> Result<(Self, impl Future<Output = Result<(), Fault>> + use<>), Fault> {
        let (opening, new_id) = (storage.clone(), env.random().max(1));
        let stored = (env.blocking(move || recover::open_store(&opening, new_id))).await?;
        let (inbox, mut steps) = mpsc::channel(INBOX_MAX);
        let (publisher, standing) = watch::channel(Standing {
            lead: Lead::Unknown,
            roster: (stored.mark.cluster != 0).then(|| stored.roster.clone()),
        });
        let replica = Self {
            env: env.clone(),
            id: stored.mark.node,
            address: address.into(),
            disk: storage.disk.clone(),
            inbox,
            standing,
        };
        let this = replica.clone();
        let run = async move {
            let stored = tokio::select! {
                biased;
                stored = this.affiliate(&storage, stored, &seeds) => stored?,
                // Only `stop` sends a step to a node that has no roster.
                _ = steps.recv(), if this.roster().is_none() => return Ok(()),
            };
            publisher.send_modify(|standing| standing.roster = Some(stored.roster.clone()));
            let (env, address) = (this.env.clone(), this.address.clone());
            tokio::select! {
                biased;
                result = Driver::run(env, address, (storage, stored), publisher, &mut steps) => result,
                fault = this.keep_in_touch(&seeds) => Err(fault),
            }
        };
        Ok((replica, run))
    }

    pub(crate) fn lead(&self) -> Lead {
        self.standing.borrow().lead.clone()
    }

    pub(super) fn roster(&self) -> Option<Roster> {
        self.standing.borrow().roster.clone()
    }

    /// The leader, or the answer that sends the caller to it.
    pub(super) fn leader(&self) -> Result<Leader, Status> {
        match self.lead() {
            Lead::Here(leader) => Ok(leader),
            Lead::Elsewhere(_, address) => Err(control::not_leader(Some(&address))),
            Lead::Unknown => Err(control::not_leader(None)),
        }
    }

    /// Has the driver do something, without waiting for it to be done.
    pub(super) async fn tell(
        &self,
        act: impl FnOnce(&mut Driver) + Send + 'static,
    ) -> Result<(), Status> {
        let step: Step = Box::new(|driver| {
            act(driver);
            Ok(())
        });
        self.inbox.send(step).await.map_err(|_| stopped())
    }

    pub(super) async fn ask<R: Send + 'static>(
        &self,
        act: impl FnOnce(&mut Driver) -> R + Send + 'static,
    ) -> Result<R, Status> {
        let (sender, answer) = oneshot::channel();
        self.tell(|driver| drop(sender.send(act(driver)))).await?;
        answer.await.map_err(|_| stopped())
    }

    /// The store, once it holds all that this node has applied.
    pub(super) async fn flush(&self) -> Result<Stored, Status> {
        (self.ask(Driver::await_flush).await?.await).map_err(|_| stopped())
    }

    /// A snapshot file with all that this node has applied.
    pub(crate) async fn snapshot(&self) -> Result<Arc<dyn File>, Status> {
        let (stored, disk, now) = (self.flush().await?, self.disk.clone(), self.env.wall_time());
        let dumped = self
            .env
            .blocking(move || snapshot::dump(stored, &*disk, now));
        dumped.await.map_err(|error| {
            Status::failed_precondition(format!(
                "{} cannot copy its metadata: {error}; free some space on its disk",
                self.address
            ))
        })
    }

    /// Hands over if this node leads and another can, then ends the replica's future.
    pub(crate) async fn stop(&self) {
        if self.leader().is_ok() {
            let _ = timeout(FAREWELL_WAIT, self.hand_over(None)).await;
        }
        let _ = self.tell(Driver::stop).await;
    }
}

pub(super) fn stopped() -> Status {
    Status::unavailable("this metadata server is stopping; ask another")
}
