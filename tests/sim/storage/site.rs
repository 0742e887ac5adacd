//! The servers of a run, and their operator.

use std::{
    collections::BTreeMap,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use parking_lot::Mutex;
use tokio::time::timeout;
use tonic::{Code, Status, Streaming};
use weft_ds::sim::{Blocks, Damage, Part};
use weft_mds::sim::Seeds;
use weft_proto::{
    control::{
        Channel, Leaders,
        v1::{
            DrainRequest, DsStatus, Finding, FleetStatus, FsckRequest, PolicyRequest,
            RemoveDsRequest, StatusRequest, StripePolicy, admin_client::AdminClient, finding::Kind,
            inspect_client::InspectClient, storage_client::StorageClient,
        },
    },
    env::Env,
    id::FileId,
};

use super::model::Model;
use crate::{
    data::Ds,
    metadata::{Mds, grpc_address},
    world::World,
};

pub const STRIPE_UNIT: u32 = 64 << 10;
const FIRST_MDS: u8 = 10;
const FIRST_DS: u8 = 20;
/// How long a site that is left in peace may take over anything.
const PROGRESS_WAIT: Duration = Duration::from_secs(120);
/// One copy can be sealed with a write that is still on its way to the slowest disk.
const UNEQUAL_LOOKS_MAX: u32 = 30;
const ADMIN_PATIENCE: Duration = Duration::from_secs(30);

/// A file and a stripe index.
pub type Name = (FileId, u32);

pub struct Site {
    pub world: Arc<World>,
    pub model: Arc<Model>,
    pub metadata: Vec<Arc<Mds>>,
    /// The data servers that should run.
    members: Mutex<Vec<Arc<Ds>>>,
    spare: Arc<Ds>,
    pub copies: usize,
    /// The stripe units at whose ends the users work.
    pub edges: [u64; 3],
    leaders: Leaders,
    had_disk_fault: AtomicBool,
}

impl Site {
    pub fn start(world: &Arc<World>, env: &Env, model: &Arc<Model>) -> Arc<Self> {
        let numbers = FIRST_MDS..FIRST_MDS + *world.choose(&[1, 1, 3]);
        let peers: Vec<_> = numbers.clone().map(grpc_address).collect();
        let metadata: Vec<_> = numbers.map(|number| Mds::new(world, number)).collect();
        for mds in &metadata {
            let (peers, join) = (peers.clone(), Vec::new());
            mds.install(Seeds { peers, join });
        }
        let (count, copies) = *world.choose(&[(2, 1), (2, 2), (2, 2), (3, 2), (3, 2), (3, 3)]);
        let ds = |index| Ds::new(world, FIRST_DS + index, peers.clone());
        Arc::new(Self {
            world: world.clone(),
            model: model.clone(),
            metadata,
            members: Mutex::new((0..count).map(ds).collect()),
            spare: ds(count),
            copies,
            // A far one makes components that have an index, and are served while they are compared.
            edges: [1, 2, *world.choose(&[3, 3, 500])],
            leaders: Leaders::new(env, &peers),
            had_disk_fault: AtomicBool::new(false),
        })
    }

    pub fn members(&self) -> Vec<Arc<Ds>> {
        self.members.lock().clone()
    }

    pub fn nfs_addresses(&self) -> Vec<String> {
        let address = |mds: &Arc<Mds>| format!("{}:2049", mds.ip());
        self.metadata.iter().map(address).collect()
    }

    pub fn note_disk_fault(&self) {
        self.had_disk_fault.store(true, Relaxed);
    }

    /// From now on no request may fail.
    pub fn forget_disk_faults(&self) {
        self.had_disk_fault.store(false, Relaxed);
    }

    pub fn had_disk_fault(&self) -> bool {
        self.had_disk_fault.load(Relaxed)
    }

    /// Undoes every fault, and starts whatever should run.
    pub fn heal(&self) {
        self.world.network.heal();
        self.metadata.iter().for_each(Mds::start);
        self.members().iter().for_each(Ds::heal);
        self.model.set_losing(false);
    }

    pub async fn in_peace<T>(&self, what: &str, work: impl Future<Output = T>) -> T {
        self.heal();
        if let Ok(done) = timeout(PROGRESS_WAIT, work).await {
            return done;
        }
        panic!(
            "no progress: still waiting for {what}, with {:#?}",
            self.status().await
        );
    }

    /// Makes an admin call until it is answered, or refused for good.
    async fn call<T, F>(&self, call: impl Fn(Channel) -> F) -> Result<T, Status>
    where
        F: Future<Output = Result<T, Status>>,
    {
        loop {
            match self.leaders.call(ADMIN_PATIENCE, &call).await {
                Err(status)
                    if ![Code::NotFound, Code::FailedPrecondition].contains(&status.code()) =>
                {
                    self.world.wait(200..=300).await;
                }
                answer => return answer,
            }
        }
    }

    async fn status(&self) -> FleetStatus {
        let call = |channel| async move {
            let reply = AdminClient::new(channel)
                .status(StatusRequest::default())
                .await?;
            (reply.into_inner().fleet).ok_or_else(|| Status::unavailable("no leader"))
        };
        self.call(call).await.unwrap()
    }

    async fn wait_status(&self, condition: impl Fn(&FleetStatus) -> bool) {
        while !condition(&self.status().await) {
            self.world.wait(400..=600).await;
        }
    }

    /// The status lags by a heartbeat, so it must stay healthy for longer than that.
    pub async fn wait_healthy(&self) {
        let count = self.members().len();
        let is_healthy = |it: &FleetStatus| it.healthy && !it.rebalancing && it.ds.len() == count;
        loop {
            self.wait_status(is_healthy).await;
            self.world.wait(1200..=1200).await;
            if is_healthy(&self.status().await) {
                return;
            }
        }
    }

    pub async fn set_policy(&self) {
        let count = self.members().len();
        self.wait_status(|status| status.ds.len() == count).await;
        let call = |channel| async move {
            let policy = StripePolicy {
                stripe_unit: Some(STRIPE_UNIT),
                width: None,
                copies: Some(self.copies as u32),
            };
            let request = PolicyRequest {
                atime: None,
                path: "/".into(),
                reset: false,
                set: Some(policy),
            };
            InspectClient::new(channel).policy(request).await
        };
        self.call(call).await.unwrap();
    }

    /// Replaces a data server of a healthy site, whatever goes wrong meanwhile: by a drain, or
    /// else by destroying it.
    pub fn operate(self: Arc<Self>) -> impl Future<Output = ()> + use<> {
        let victim = self.world.choose(&self.members()).clone();
        let lost = self.copies > 1 && self.world.one_in(2);
        tracing::info!("replacing {}, lost: {lost}", victim.ip());
        if lost {
            self.retire(&victim);
        }
        self.members.lock().push(self.spare.clone());
        self.spare.start();
        async move {
            let server = &victim.ip().to_string();
            if !lost {
                let drain = |channel| async move {
                    let request = DrainRequest {
                        server: server.clone(),
                        ..DrainRequest::default()
                    };
                    StorageClient::new(channel).drain(request).await
                };
                while self.call(drain).await.is_err() {
                    self.world.wait(500..=500).await;
                }
                let is_empty = |it: &DsStatus| it.address.starts_with(server) && it.groups == 0;
                self.wait_status(|status| status.ds.iter().any(is_empty))
                    .await;
                self.retire(&victim);
            }
            let remove = |channel| async move {
                let (server, force) = (server.clone(), false);
                let request = RemoveDsRequest {
                    server,
                    lost,
                    force,
                };
                findings(
                    StorageClient::new(channel)
                        .remove_ds(request)
                        .await?
                        .into_inner(),
                )
                .await
            };
            if let Err(refusal) = self.call(remove).await {
                assert_eq!(refusal.code(), Code::NotFound, "{}", refusal.message());
            }
        }
    }

    fn retire(&self, ds: &Arc<Ds>) {
        self.members.lock().retain(|it| !Arc::ptr_eq(it, ds));
        ds.kill();
    }

    /// Waits until every component is sealed and has the right number of copies, which must be equal.
    pub async fn wait_at_rest(&self) -> BTreeMap<Name, Blocks> {
        self.wait_healthy().await;
        let mut unequal_looks = 0;
        loop {
            let mut copies = BTreeMap::<_, Vec<_>>::new();
            let mut is_sealed = true;
            for ds in self.members() {
                for (name, content) in ds.disk.components() {
                    is_sealed &= ds.disk.is_sealed(name.0, name.1);
                    copies.entry(name).or_default().push(content);
                }
            }
            // A server that a group has left deletes its copy a moment later.
            if is_sealed && copies.values().all(|it| it.len() == self.copies) {
                copies.values_mut().for_each(Vec::dedup);
                let Some((name, _)) = copies.iter().find(|(_, it)| it.len() > 1) else {
                    let only = |(name, mut contents): (_, Vec<_>)| (name, contents.remove(0));
                    return copies.into_iter().map(only).collect();
                };
                unequal_looks += 1;
                assert!(
                    unequal_looks < UNEQUAL_LOOKS_MAX,
                    "the copies of {name:?} differ"
                );
            }
            self.world.wait(500..=500).await;
        }
    }

    /// Checks that the copies are all there and equal, and that damage to one is repaired. With one
    /// copy it must be named instead. Says whether damage is left.
    pub async fn audit(&self) -> bool {
        self.wait_healthy().await;
        assert_eq!(self.fsck().await, []);
        let before = self.wait_at_rest().await;
        let victim = self.world.choose(&self.members()).clone();
        let mut held = Vec::from_iter(victim.disk.components());
        held.retain(|(_, content)| !content.data.is_empty());
        if held.is_empty() {
            return false;
        }
        let ((file, stripe), content) = self.world.choose(&held);
        let offset = *self.world.choose(&Vec::from_iter(content.data.keys()));
        let (part, damage) = *self.world.choose(&[
            (Part::Data(*offset), Damage::Flip),
            (Part::Data(*offset), Damage::Missing),
            (Part::Header, Damage::Junk(1)),
            (Part::WholeFile, Damage::Missing),
        ]);
        tracing::info!(
            "{damage:?} of {part:?} of {file}.{stripe} on {}",
            victim.ip()
        );
        victim.disk.damage(*file, *stripe, part, damage);
        let mut found = self.fsck().await;
        found.dedup();
        if self.copies == 1 {
            assert_eq!(found, [Kind::Damaged]);
            return true;
        }
        assert_eq!(found, [Kind::Repaired]);
        assert!(self.wait_at_rest().await == before);
        false
    }

    pub async fn fsck(&self) -> Vec<Kind> {
        let call = |channel| async move {
            let stream = StorageClient::new(channel)
                .fsck(FsckRequest::default())
                .await?;
            findings(stream.into_inner()).await
        };
        self.call(call).await.unwrap()
    }
}

async fn findings(mut stream: Streaming<Finding>) -> Result<Vec<Kind>, Status> {
    let mut kinds = Vec::new();
    while let Some(finding) = stream.message().await? {
        kinds.extend(Some(finding.kind()).filter(|&kind| kind != Kind::Progress));
    }
    Ok(kinds)
}
