//! What runs on a node while it leads. All of it starts afresh with each term and ends with it.

use std::{sync::Arc, time::Duration};

use tokio::{sync::watch, time::timeout};
use tonic::Status;
use weft_proto::{
    control,
    env::{Env, Stream},
    id::Term,
    rpc::{Connection, Endpoints, Gate, Protection},
};

use super::{
    floating::{self, Floating},
    programs::Programs,
};
use crate::{
    fleet::{self, Fleet},
    replica::{Deposed, Leader},
    service::{self, Service},
    witness,
};

/// Hosts that may use nothing share this many connections, each only long enough to be told so.
const STRANGERS_MAX: usize = 64;
const STRANGER_PATIENCE: Duration = Duration::from_secs(10);

/// What a node does when it leads. See [`super::Config`].
#[derive(Clone)]
pub struct Settings {
    pub service: service::Settings,
    pub data: fleet::Settings,
    pub protection: Protection,
}

pub(crate) struct Reign {
    /// Stopped when the term ends.
    pub env: Env,
    pub leader: Leader,
    pub fleet: Arc<Fleet>,
    pub service: Arc<Service>,
    programs: Arc<Programs>,
    gate: Gate,
    strangers: Gate,
    pub(super) floating: Option<Arc<Floating>>,
    protection: Protection,
}

impl Reign {
    /// Nothing is served until this returns.
    pub(super) async fn begin(
        env: Env,
        leader: Leader,
        settings: Settings,
        floating: Option<Arc<Floating>>,
    ) -> Result<Self, Deposed> {
        witness::begin(&env, &leader).await?;
        let fleet = Fleet::start(env.clone(), leader.clone(), settings.data);
        let service = Service::start(env.clone(), leader.clone(), fleet.clone(), settings.service);
        let service = service.await?;
        Ok(Self {
            programs: Programs::start(&service),
            gate: Gate::new(&env),
            strangers: Gate::with_places(&env, STRANGERS_MAX),
            service,
            env,
            leader,
            fleet,
            floating,
            protection: settings.protection,
        })
    }

    /// Takes a connection that a client made to this machine.
    pub(super) fn accept(self: &Arc<Self>, stream: impl Stream, endpoints: Endpoints) {
        if Some(endpoints.local) == self.floating.as_deref().map(Floating::socket)
            && !self.service.is_stranger(endpoints.peer.ip())
        {
            let served = floating::serve(self.clone(), stream, endpoints);
            self.env
                .spawn(async move { served.await.unwrap_or_default() });
        } else {
            self.serve(stream, endpoints);
        }
    }

    /// Serves an NFS connection until it or the term ends, unless there are too many.
    pub(super) fn serve(&self, stream: impl Stream, endpoints: Endpoints) -> Option<Connection> {
        let (programs, protection) = (self.programs.clone(), self.protection.clone());
        if !self.service.is_stranger(endpoints.peer.ip()) {
            return self.gate.serve(stream, endpoints, programs, protection);
        }
        let connection = self
            .strangers
            .serve(stream, endpoints, programs, protection)?;
        let doomed = connection.clone();
        self.env.spawn(async move {
            let _ = timeout(STRANGER_PATIENCE, doomed.closed()).await;
            doomed.close();
        });
        Some(connection)
    }
}

/// Who leads, as far as this node knows.
#[derive(Clone)]
pub(super) enum Seat {
    Vacant,
    Here(Arc<Reign>),
    /// With the leader's gRPC address.
    Elsewhere(Term, Arc<str>),
}

impl Seat {
    pub(super) fn term(&self) -> Option<Term> {
        match self {
            Self::Vacant => None,
            Self::Here(reign) => Some(reign.leader.term()),
            Self::Elsewhere(term, _) => Some(*term),
        }
    }
}

/// How a gRPC service finds the current [`Reign`].
#[derive(Clone)]
pub(crate) struct Reigns(pub(super) watch::Receiver<Seat>);

impl Reigns {
    /// The reign, or the answer that sends the caller to the leader.
    pub(crate) fn current(&self) -> Result<Arc<Reign>, Status> {
        match &*self.0.borrow() {
            Seat::Here(reign) => Ok(reign.clone()),
            Seat::Elsewhere(_, leader) => Err(control::not_leader(Some(leader))),
            Seat::Vacant => Err(control::not_leader(None)),
        }
    }

    /// Waits until there is a leader of a term after `term`.
    pub(super) async fn after(&self, term: Option<Term>) -> Seat {
        let mut seats = self.0.clone();
        let seat = seats.wait_for(|seat| seat.term() > term).await;
        match seat.map(|seat| seat.clone()) {
            Ok(seat) => seat,
            Err(_) => std::future::pending().await,
        }
    }
}
