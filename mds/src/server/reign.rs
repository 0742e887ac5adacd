//! What runs on a node while it leads. All of it starts afresh with each term and ends with it.

use std::sync::Arc;

use tokio::sync::watch;
use tonic::Status;
use weft_proto::{control, env::Env};

use crate::{
    fleet::{self, Fleet},
    replica::{Deposed, Leader},
    service::{self, Service},
};

pub(crate) struct Reign {
    /// Stopped when the term ends.
    pub env: Env,
    pub leader: Leader,
    pub fleet: Arc<Fleet>,
    pub service: Arc<Service>,
}

impl Reign {
    /// Nothing is served until this returns.
    pub(super) async fn begin(
        env: Env,
        leader: Leader,
        settings: service::Settings,
    ) -> Result<Self, Deposed> {
        let fleet = Fleet::start(env.clone(), leader.clone(), fleet::Settings::default());
        let service = Service::start(env.clone(), leader.clone(), fleet.clone(), settings).await?;
        Ok(Self {
            env,
            leader,
            fleet,
            service,
        })
    }
}

/// Who leads, as far as this node knows.
#[derive(Clone)]
pub(super) enum Seat {
    Vacant,
    Here(Arc<Reign>),
    /// The leader's gRPC address.
    Elsewhere(Arc<str>),
}

/// How a gRPC service finds the current [`Reign`].
#[derive(Clone)]
pub(crate) struct Reigns(pub(super) watch::Receiver<Seat>);

impl Reigns {
    /// The reign, or the answer that sends the caller to the leader.
    pub(crate) fn current(&self) -> Result<Arc<Reign>, Status> {
        match &*self.0.borrow() {
            Seat::Here(reign) => Ok(reign.clone()),
            Seat::Elsewhere(leader) => Err(control::not_leader(Some(leader))),
            Seat::Vacant => Err(control::not_leader(None)),
        }
    }
}
