//! A data server's parts, wired together, with no sockets.

use std::{
    collections::BTreeMap,
    io,
    net::SocketAddr,
    sync::{
        Arc,
        atomic::{AtomicU32, AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use parking_lot::{Mutex, RwLock};
use tokio::{
    sync::{Notify, watch},
    time::{Instant, timeout},
};
use tonic::service::Routes;
use weft_proto::{
    control::{
        Channel, Leaders,
        v1::{
            Traffic, copies_server::CopiesServer, file_data_server::FileDataServer,
            inspection_server::InspectionServer,
        },
    },
    env::{Env, Stream},
    id::{ClusterId, DsId, GroupId},
    lane::Door,
    metrics::Requests,
    rpc::{Endpoints, Gate, Protection},
};

use crate::{
    clock::LeaderClock,
    copies::{Group, Repairs},
    disk::{Disk, Manifest, MemoryDisk},
    error::{Error, Result},
    grants::Grants,
    heartbeat::Standing,
    nfs,
    pulse::{Health, Pulse},
    store::Store,
};

/// How long a call is held while the server waits for another: long enough for the leader to drop
/// a member that has died.
const HOLD: Duration = Duration::from_secs(8);
/// How long a call is held while there is no lease: long enough for an election. After that the
/// data may have another primary.
const HOLD_WITHOUT_LEASE: Duration = Duration::from_secs(3);
/// A held call tries again at least this often.
const RETRY_INTERVAL: Duration = Duration::from_millis(100);
/// How long one metadata server gets to answer.
pub(crate) const MDS_PATIENCE: Duration = Duration::from_millis(1500);
/// The most channels to other data servers that are kept.
const CHANNELS_MAX: usize = 4096;
/// How long a stopping server spends on sealing components.
const SEAL_PATIENCE: Duration = Duration::from_secs(2);

/// How a data server presents itself.
#[derive(Clone, Debug)]
pub struct Options {
    /// `HOST:PORT` of metadata servers' gRPC ports.
    pub mds: Vec<String>,
    /// `HOST:PORT` at which other servers reach [`Node::routes`].
    pub control_address: String,
    /// Where clients reach [`Node::serve_nfs`].
    pub nfs_address: SocketAddr,
    /// Empty for none.
    pub zone: String,
}

/// Payload bytes since the server started.
#[derive(Default)]
pub(crate) struct Counters {
    pub direct_read: AtomicU64,
    pub direct_write: AtomicU64,
    pub through_mds_read: AtomicU64,
    pub through_mds_write: AtomicU64,
    /// The part of those two that came or went over a lane.
    pub lane: AtomicU64,
    pub repair: AtomicU64,
}

impl Counters {
    pub fn traffic(&self) -> Traffic {
        Traffic {
            direct_read_bytes: self.direct_read.load(Relaxed),
            direct_write_bytes: self.direct_write.load(Relaxed),
            through_mds_read_bytes: self.through_mds_read.load(Relaxed),
            through_mds_write_bytes: self.through_mds_write.load(Relaxed),
            repair_bytes: self.repair.load(Relaxed),
        }
    }
}

/// What every part of a data server shares.
pub(crate) struct Core {
    pub env: Env,
    pub id: DsId,
    pub options: Mutex<Options>,
    pub leaders: Leaders,
    pub store: Arc<Store>,
    pub pulse: Arc<Pulse>,
    pub health: Health,
    pub standing: Standing,
    pub groups: RwLock<BTreeMap<GroupId, Arc<Group>>>,
    pub grants: Grants,
    pub clock: LeaderClock,
    pub door: Door,
    pub repairs: Repairs,
    pub counters: Counters,
    pub requests: Requests,
    /// Asks for a heartbeat now.
    pub nudge: Arc<Notify>,
    /// Sent when a held call may be able to go on.
    pub progress: watch::Sender<()>,
    /// Drawn at each start.
    boot: u64,
    /// How often it has stopped being a group's primary.
    pub demotions: AtomicU64,
    /// Writes wait while a group has fewer members in sync than this.
    pub min_copies: AtomicU32,
    channels: Mutex<BTreeMap<String, Channel>>,
}

impl Core {
    /// Changes whenever this server may have lost unstable data.
    pub fn incarnation(&self, faults: u64) -> u64 {
        self.boot.wrapping_add(faults)
    }

    /// Also changes when a group moves on, since a COMMIT here no longer covers that group.
    pub fn write_verifier(&self) -> [u8; 8] {
        let incarnation = self.incarnation(self.store.faults());
        (incarnation.wrapping_add(self.demotions.load(Relaxed))).to_be_bytes()
    }

    /// The time on the leader's clock.
    pub fn now(&self) -> u64 {
        self.clock.at(self.env.uptime())
    }

    pub fn channel(&self, address: &str) -> Channel {
        let mut channels = self.channels.lock();
        if channels.len() >= CHANNELS_MAX {
            channels.clear();
        }
        let channel = channels.entry(address.to_owned());
        channel.or_insert_with(|| self.env.channel(address)).clone()
    }

    /// Makes `attempt` until it succeeds, fails for good, or has been held for too long. Between
    /// attempts no lock is held, so a held call never keeps the leader waiting.
    pub async fn persist<T, F>(&self, mut attempt: impl FnMut() -> F) -> Result<T>
    where
        F: Future<Output = Result<T>>,
    {
        let mut held: Option<(Instant, u64, watch::Receiver<()>)> = None;
        loop {
            // A heartbeat that was answered before this attempt is reflected in it.
            let answered = self.standing.answered_round();
            let error = match attempt().await {
                Err(error @ (Error::Again | Error::NoLease | Error::NotPrimary)) => error,
                result => return result,
            };
            let Some((since, round, progress)) = &mut held else {
                let round = self.standing.started_round();
                held = Some((Instant::now(), round, self.progress.subscribe()));
                continue;
            };
            let gives_up = match error {
                Error::Again => since.elapsed() >= HOLD,
                Error::NotPrimary if answered > *round => true,
                _ => since.elapsed() >= HOLD_WITHOUT_LEASE,
            };
            if gives_up {
                return Err(error);
            }
            self.nudge.notify_one();
            let _ = timeout(RETRY_INTERVAL, progress.changed()).await;
        }
    }

    /// Runs `work` to its end even if the caller goes, so that no lock is dropped half way.
    pub async fn detach<T: Send + 'static>(
        &self,
        work: impl Future<Output = Result<T>> + Send + 'static,
    ) -> Result<T> {
        let (sender, receiver) = tokio::sync::oneshot::channel();
        self.env.spawn(async move { drop(sender.send(work.await)) });
        receiver.await.unwrap_or(Err(Error::Again))
    }
}

/// The gRPC services of a [`Core`].
#[derive(Clone)]
pub(crate) struct Services(pub Arc<Core>);

/// A running data server. It ends when its `Env` is stopped.
#[derive(Clone)]
pub struct Node {
    pub(crate) core: Arc<Core>,
    nfs: Arc<nfs::Service>,
    gate: Gate,
    pub(crate) protection: Protection,
}

impl Node {
    /// Starts on a simulated disk, which no earlier node can use from now on.
    pub async fn start(env: &Env, disk: &MemoryDisk, options: Options) -> io::Result<Self> {
        let node = Self::start_on(env, disk.attach(), options).await?;
        env.spawn(node.core.clone().watch_disk(|_| {}));
        Ok(node)
    }

    /// The caller runs [`Core::watch_disk`].
    pub(crate) async fn start_on(
        env: &Env,
        disk: Arc<dyn Disk>,
        options: Options,
    ) -> io::Result<Self> {
        let nudge = Arc::new(Notify::new());
        let store = Store::start(env, disk, nudge.clone());
        // 48 bits are enough to be unique, and survive a JSON reader that has only doubles.
        let ds = (env.random() >> 16).max(1);
        let manifest = store.on_disk(move |disk| match disk.manifest()? {
            Some(manifest) => Ok(manifest),
            None => {
                let manifest = Manifest {
                    ds,
                    ..Manifest::default()
                };
                disk.set_manifest(&manifest).map(|()| manifest)
            }
        });
        let manifest = manifest.await?;
        store.set_cluster(ClusterId(manifest.cluster));
        let core = Arc::new(Core {
            env: env.clone(),
            id: DsId(manifest.ds),
            leaders: Leaders::new(env, &options.mds),
            pulse: Pulse::load(store.clone(), DsId(manifest.ds)).await,
            health: Health::default(),
            standing: Standing::new(manifest, &options.mds),
            options: Mutex::new(options),
            store,
            groups: RwLock::default(),
            grants: Grants::default(),
            clock: LeaderClock::default(),
            door: Door::default(),
            repairs: Repairs::default(),
            counters: Counters::default(),
            requests: Requests::nfs4(),
            nudge,
            progress: watch::Sender::new(()),
            boot: env.random(),
            demotions: AtomicU64::new(0),
            min_copies: AtomicU32::new(1),
            channels: Mutex::default(),
        });
        core.start_heartbeats();
        let nfs = Arc::new(nfs::Service::new(core.clone()));
        Ok(Self {
            gate: Gate::new(&core.env),
            core,
            nfs,
            protection: Protection::default(),
        })
    }

    pub fn id(&self) -> DsId {
        self.core.id
    }

    pub fn routes(&self) -> Routes {
        let services = Services(self.core.clone());
        Routes::new(FileDataServer::new(services.clone()))
            .add_service(CopiesServer::new(services.clone()))
            .add_service(InspectionServer::new(services))
    }

    pub fn serve_nfs(&self, stream: impl Stream, endpoints: Endpoints) {
        (self.gate).serve(stream, endpoints, self.nfs.clone(), self.protection.clone());
    }

    /// Waits until it has a lease.
    pub async fn ready(&self) {
        let mut progress = self.core.progress.subscribe();
        while self.core.check_lease().is_err() && progress.changed().await.is_ok() {}
    }

    /// Waits until the cluster refuses it for good, and gives the cause and the remedy.
    pub async fn refused(&self) -> String {
        self.core.standing.refusal().await
    }

    /// Gives up its lease, stops its `Env`, and puts the disk in order.
    pub async fn stop(&self) {
        self.core.say_farewell().await;
        self.core.env.stop();
        self.core.store.close(SEAL_PATIENCE).await;
    }
}
