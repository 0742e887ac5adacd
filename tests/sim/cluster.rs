//! A whole cluster, and an operator who changes its membership.

use std::{net::IpAddr, sync::Arc, time::Duration};

use tonic::{Code, Response, Status};
use weft_mds::sim::Seeds;
use weft_proto::{
    control::{
        Channel, Leaders,
        v1::{
            BackupRequest, MdsRole, RemoveMdsRequest, StatusRequest, StatusResponse,
            TransferLeaderRequest, admin_client::AdminClient,
        },
    },
    env::Env,
};

use crate::{
    data::Ds,
    metadata::{Mds, grpc_address},
    world::World,
};

/// The last byte of each address that a metadata server may have.
const MDS_NUMBERS: std::ops::Range<u8> = 10..16;
const DS_NUMBERS: std::ops::Range<u8> = 20..22;
const ADMIN_PATIENCE: Duration = Duration::from_secs(3);

pub struct Cluster {
    pub world: Arc<World>,
    /// Members or not.
    places: Vec<Arc<Mds>>,
    pub data: Vec<Arc<Ds>>,
    leaders: Leaders,
}

impl Cluster {
    pub fn start(world: &Arc<World>, env: &Env, mds_count: usize) -> Arc<Self> {
        let places: Vec<_> = MDS_NUMBERS.map(|number| Mds::new(world, number)).collect();
        let founders = &places[..mds_count];
        let seeds = Seeds {
            peers: founders
                .iter()
                .map(|mds| grpc_address(mds.number))
                .collect(),
            join: Vec::new(),
        };
        founders.iter().for_each(|mds| mds.install(seeds.clone()));
        Arc::new(Self {
            world: world.clone(),
            places,
            data: (DS_NUMBERS
                .map(|number| Ds::new(world, number, MDS_NUMBERS.map(grpc_address).collect())))
            .collect(),
            leaders: Leaders::new(env, MDS_NUMBERS.map(grpc_address)),
        })
    }

    pub fn members(&self) -> Vec<Arc<Mds>> {
        self.places
            .iter()
            .filter(|mds| mds.is_member())
            .cloned()
            .collect()
    }

    pub fn server_ips(&self) -> Vec<IpAddr> {
        let data = self.data.iter().map(|ds| ds.ip());
        self.places.iter().map(|mds| mds.ip()).chain(data).collect()
    }

    /// Every address at which a client may find a metadata server, from a random first one.
    pub fn nfs_addresses(&self) -> Vec<String> {
        let mut addresses: Vec<_> = self
            .places
            .iter()
            .map(|mds| format!("{}:2049", mds.ip()))
            .collect();
        addresses.rotate_left(self.world.pick(0..=self.members().len() as u64 - 1) as usize);
        addresses
    }

    /// Undoes every fault, and starts whatever should run.
    pub fn heal(&self) {
        self.world.network.heal();
        self.data.iter().for_each(Ds::start);
        for mds in self.members() {
            if let Some(machine) = mds.machine() {
                machine.set_paused(false);
                machine.set_disk_delay(0);
            }
            // A disk that has failed stays so until the node has noticed, or is restarted.
            if !mds.disk().has_failed() {
                mds.disk().mend();
            } else if self.world.one_in(4) {
                mds.kill();
            }
            mds.start();
        }
    }

    /// Makes an admin call on the leader, if one can be found.
    pub async fn admin<T, F>(&self, call: impl Fn(AdminClient<Channel>) -> F) -> Result<T, Status>
    where
        F: Future<Output = Result<Response<T>, Status>>,
    {
        let call = |channel| call(AdminClient::new(channel));
        Ok(self.leaders.call(ADMIN_PATIENCE, call).await?.into_inner())
    }

    /// The leader's status, if one can be found.
    pub async fn report(&self) -> Option<StatusResponse> {
        let status = self.admin(|mut admin| async move {
            let status = admin.status(StatusRequest { local: true }).await?;
            match status.get_ref().leader {
                Some(_) => Ok(status),
                None => Err(Status::unavailable("it does not lead")),
            }
        });
        status.await.ok()
    }

    /// Has every server check its disk, as it does before a backup.
    pub async fn audit(&self) {
        let _ = self
            .admin(|mut admin| async move {
                let mut pieces = admin.backup(BackupRequest {}).await?.into_inner();
                pieces.message().await.map(Response::new)
            })
            .await;
    }

    /// The ids of the voters, if a leader reports that they are the members and that all are up.
    pub async fn whole(&self) -> Option<Vec<u64>> {
        let servers = self.report().await?.mds;
        let is_fit = servers
            .iter()
            .all(|mds| mds.reachable && mds.role() != MdsRole::Learner && mds.lag == 0);
        (is_fit && servers.len() == self.members().len())
            .then(|| servers.iter().map(|mds| mds.id).collect())
    }

    pub async fn wait_whole(&self, condition: impl Fn(&[u64]) -> bool) -> Vec<u64> {
        loop {
            match self.whole().await {
                Some(ids) if condition(&ids) => return ids,
                _ => self.world.wait(300..=500).await,
            }
        }
    }

    pub async fn transfer_leader(&self) {
        let transfer = self.admin(|mut admin| async move {
            admin
                .transfer_leader(TransferLeaderRequest::default())
                .await
        });
        let outcome = transfer.await;
        tracing::info!("transfer-leader: {outcome:?}");
    }

    /// Adds, removes or wipes one server, and sees it through whatever else goes wrong meanwhile.
    pub async fn change_membership(&self) {
        let before = self.wait_whole(|_| true).await;
        let members = self.members();
        let victim = self.world.choose(&members);
        let join = |newcomer: &Arc<Mds>| {
            let others = MDS_NUMBERS.filter(|&number| number != newcomer.number);
            newcomer.install(Seeds {
                peers: Vec::new(),
                join: others.map(grpc_address).collect(),
            });
        };
        let vacancy = self.places.iter().find(|mds| !mds.is_member());
        match (self.world.pick(0..=2), vacancy) {
            (0, _) if members.len() >= 3 => {
                tracing::info!("wiping {}", victim.ip());
                join(victim);
            }
            (1, _) | (_, None) if members.len() >= 2 => return self.remove(victim).await,
            (_, vacancy) => {
                tracing::info!("adding {}", vacancy.unwrap().ip());
                join(vacancy.unwrap());
            }
        }
        self.wait_whole(|ids| ids != before).await;
    }

    /// Removes a server as `weft remove-mds` would, and then destroys it.
    async fn remove(&self, victim: &Arc<Mds>) {
        tracing::info!("removing {}", victim.ip());
        victim.expect_removal();
        let address = grpc_address(victim.number);
        loop {
            let request = RemoveMdsRequest {
                address: address.clone(),
            };
            let removal = self.admin(|mut admin| {
                let request = request.clone();
                async move { admin.remove_mds(request).await }
            });
            match removal.await {
                Err(status) if status.code() != Code::NotFound => self.world.wait(300..=500).await,
                _ => return victim.retire(),
            }
        }
    }
}
