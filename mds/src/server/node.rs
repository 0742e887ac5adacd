//! A metadata server without its sockets: the replica, and a reign for each term that it leads.

use std::{future::pending, sync::Arc, time::Duration};

use tokio::{sync::watch, time::timeout};
use tonic::service::Routes;
use weft_proto::{
    control::v1::{
        grants_server::GrantsServer, inspect_server::InspectServer, sharing_server::SharingServer,
    },
    env::{Env, Stream},
    format::Format,
    rpc::Endpoints,
};

use super::{
    Error, Reign, Reigns, Settings, admin,
    floating::Floating,
    http,
    reign::Seat,
    relay::{self, Door},
};
use crate::{
    fleet,
    replica::{Lead, Leader, Replica, Seeds, storage::Home},
    service::{GrantsService, InspectService, SharingService},
};

/// How long a stopping node waits for its cancelled tasks to let go of its ports.
const RELEASE_WAIT: Duration = Duration::from_secs(1);

/// Dropping it stops every task of its scope.
pub struct Node {
    env: Env,
    replica: Replica,
    seat: watch::Sender<Seat>,
    /// Set when the replica has stopped, on request or not.
    outcome: watch::Receiver<Option<Result<(), Error>>>,
}

impl Node {
    /// `address` is the `HOST:PORT` at which others reach [`Self::routes`].
    pub async fn start(
        env: &Env,
        home: Home,
        address: String,
        seeds: Seeds,
        settings: Settings,
    ) -> Result<Self, Error> {
        Self::start_with(env, home, address, seeds, settings, None).await
    }

    pub(super) async fn start_with(
        env: &Env,
        home: Home,
        address: String,
        seeds: Seeds,
        settings: Settings,
        floating: Option<Arc<Floating>>,
    ) -> Result<Self, Error> {
        let opened = Replica::open(env, home, address, seeds).await;
        let (replica, run) = opened.map_err(Error::of_fault)?;
        let (conclude, outcome) = watch::channel(None);
        env.spawn(async move {
            conclude.send_replace(Some(run.await.map_err(Error::of_fault)));
        });
        let seat = watch::Sender::new(Seat::Vacant);
        let succession = Succession {
            env: env.clone(),
            replica: replica.clone(),
            seat: seat.clone(),
            settings,
            floating,
        };
        env.spawn(succession.follow());
        Ok(Self {
            env: env.clone(),
            replica,
            seat,
            outcome,
        })
    }

    pub(super) fn reigns(&self) -> Reigns {
        Reigns(self.seat.subscribe())
    }

    /// Every gRPC service.
    pub fn routes(&self) -> Routes {
        routes(&self.env, &self.replica, &self.reigns())
    }

    pub(super) fn http_routes(&self) -> axum::Router {
        http::routes(&self.env, &self.replica, &self.reigns())
    }

    /// Takes an NFS connection, whether or not this node leads.
    pub fn serve_nfs(&self, stream: impl Stream, endpoints: Endpoints) {
        Door::new(&self.env, self.reigns()).admit(stream, endpoints);
    }

    pub fn is_leader(&self) -> bool {
        self.reigns().current().is_ok()
    }

    pub(super) async fn ready(&self) {
        self.reigns().after(None).await;
    }

    pub(super) async fn format(&self) -> Option<Format> {
        let admin = admin::Service::new(&self.env, &self.replica, &self.reigns());
        let report = admin.report().await.ok().filter(|it| it.cluster != 0)?;
        Some(Format::new(report.format))
    }

    /// Waits until the node has stopped by itself, and says why.
    pub async fn failed(&self) -> Error {
        match self.outcome().await {
            Err(error) => error,
            Ok(()) => pending().await,
        }
    }

    async fn outcome(&self) -> Result<(), Error> {
        let mut outcome = self.outcome.clone();
        let outcome = outcome.wait_for(Option::is_some).await;
        (outcome.ok().and_then(|outcome| outcome.clone())).unwrap_or_else(|| {
            Err(Error::new(
                "the server broke down; report this with its log",
            ))
        })
    }

    /// Hands over if the node leads, and finishes its disk work.
    pub async fn stop(&self) {
        self.replica.stop().await;
        if let Err(error) = self.outcome().await {
            tracing::debug!("the replica had failed: {error}");
        }
        self.env.stop();
        // Every task that holds a listener also holds a way to the seat.
        let _ = timeout(RELEASE_WAIT, self.seat.closed()).await;
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        self.env.stop();
    }
}

fn routes(env: &Env, replica: &Replica, reigns: &Reigns) -> Routes {
    let routes = Routes::new(replica.service())
        .add_service(admin::service(env, replica, reigns))
        .add_service(relay::service(env, reigns))
        .add_service(InspectServer::new(InspectService(reigns.clone())))
        .add_service(SharingServer::new(SharingService(reigns.clone())))
        .add_service(GrantsServer::new(GrantsService(reigns.clone())));
    fleet::add_services(routes, reigns)
}

/// Keeps the seat in step with the replica.
struct Succession {
    env: Env,
    replica: Replica,
    seat: watch::Sender<Seat>,
    settings: Settings,
    floating: Option<Arc<Floating>>,
}

impl Succession {
    async fn follow(self) {
        let mut standing = self.replica.standing.clone();
        loop {
            let (lead, scope) = (self.replica.lead(), self.env.child());
            let is_running = tokio::select! {
                biased;
                changed = async { standing.wait_for(|now| now.lead != lead).await.is_ok() } => changed,
                never = self.seat(&lead, &scope) => never,
            };
            self.seat.send_replace(Seat::Vacant);
            scope.stop();
            if !is_running {
                return;
            }
        }
    }

    async fn seat<Never>(&self, lead: &Lead, scope: &Env) -> Never {
        match lead {
            Lead::Unknown => {}
            Lead::Here(leader) => self.reign(leader, scope).await,
            Lead::Elsewhere(term, address) => {
                tracing::info!("following {address} in term {term}");
                self.seat
                    .send_replace(Seat::Elsewhere(*term, address.clone()));
                if let Some(floating) = &self.floating {
                    floating.follow(scope, address).await;
                }
            }
        }
        pending().await
    }

    async fn reign(&self, leader: &Leader, scope: &Env) {
        let (settings, floating) = (self.settings.clone(), self.floating.clone());
        let begun = Reign::begin(scope.clone(), leader.clone(), settings, floating).await;
        let Ok(reign) = begun.map(Arc::new) else {
            return;
        };
        tracing::info!("leading in term {}", leader.term());
        if let Some(floating) = &self.floating {
            let (env, replica, reigns) = (&self.env, &self.replica, Reigns(self.seat.subscribe()));
            let admin = (
                routes(env, replica, &reigns),
                http::routes(env, replica, &reigns),
            );
            floating.begin();
            scope.spawn(floating.clone().hold(reign.clone(), admin));
        }
        self.seat.send_replace(Seat::Here(reign));
    }
}
