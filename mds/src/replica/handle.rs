//! A running replica, as the rest of the server holds it.

use std::{
    collections::VecDeque,
    io,
    sync::{Arc, atomic::AtomicU64},
    time::Duration,
};

use parking_lot::Mutex;
use tokio::{
    sync::{mpsc, oneshot, watch},
    time::timeout,
};
use tokio_util::sync::CancellationToken;
use tonic::Status;
use weft_proto::{
    control::{
        self,
        v1::{LogPoint, Roster},
    },
    env::Env,
    id::Term,
};

use super::{
    Leader,
    driver::{Driver, Step},
    mark::Stored,
    snapshot,
    storage::{Disk, File},
};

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
    /// 0 if the store cannot be opened.
    pub(super) id: u64,
    /// The one in the store. Absent unless the node belongs to a cluster and is sound.
    pub(super) roster: Option<Roster>,
    /// The end of the log, while Raft runs. Nobody is told when it changes.
    pub(super) last: Option<LogPoint>,
    pub(super) is_damaged: bool,
}

impl Standing {
    pub(super) fn of(stored: &Stored) -> Self {
        Self {
            roster: (stored.mark.cluster != 0).then(|| stored.roster.clone()),
            is_damaged: false,
            ..Self::damaged(stored.mark.node)
        }
    }

    pub(super) fn damaged(id: u64) -> Self {
        Self {
            lead: Lead::Unknown,
            id,
            roster: None,
            last: None,
            is_damaged: true,
        }
    }
}

#[derive(Clone)]
pub(crate) struct Replica {
    pub(super) env: Env,
    pub(super) address: Arc<str>,
    pub(super) disk: Arc<dyn Disk>,
    pub(super) inbox: mpsc::Sender<Step>,
    pub(crate) standing: watch::Receiver<Standing>,
    /// Addresses through which a node that has no roster may find its cluster, the newest last.
    pub(super) acquaintances: Arc<Mutex<VecDeque<String>>>,
    /// What is wrong, if one of `--peers` belongs to another cluster.
    pub(super) outsider: Arc<Mutex<Option<String>>>,
    /// How often it has started afresh.
    pub(super) rebuilds: Arc<AtomicU64>,
    pub(super) stopping: CancellationToken,
}

impl Replica {
    /// It changes when the replica is rebuilt.
    pub(super) fn id(&self) -> u64 {
        self.standing.borrow().id
    }

    /// Where its peers reach it.
    pub(crate) fn address(&self) -> &str {
        &self.address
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

    /// Ends the driver with `error`.
    pub(super) async fn fail(&self, error: io::Error) {
        let _ = self.inbox.send(Box::new(move |_| Err(error))).await;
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
            let remedy = match error.kind() {
                io::ErrorKind::InvalidData => "run this again once another server leads",
                _ => "free some space on its disk",
            };
            Status::failed_precondition(format!(
                "{} cannot copy its metadata: {error}; {remedy}",
                self.address
            ))
        })
    }

    /// Hands over if this node leads and another can, then ends the replica's future.
    pub(crate) async fn stop(&self) {
        if self.leader().is_ok() {
            let _ = timeout(FAREWELL_WAIT, self.hand_over(None)).await;
        }
        self.stopping.cancel();
        let _ = self.tell(Driver::stop).await;
    }
}

pub(super) fn stopped() -> Status {
    Status::unavailable("this metadata server is stopping; ask another")
}
