//! The metadata servers: real nodes, on simulated machines and disks.

use std::{collections::BTreeMap, net::IpAddr, sync::Arc, time::Duration};

use parking_lot::Mutex;
use weft_mds::{
    DataSettings,
    sim::{Limits, Memory, Node, Replicated, Seeds, ServiceSettings, Settings},
};
use weft_proto::env::Host;

use crate::world::{Machine, World};

/// Longer than any run, so that no client's state may lapse.
const LEASE: Duration = Duration::from_secs(900);
/// So small that every run rolls segments, trims them, reads them back and needs snapshots.
const TINY: Limits = Limits {
    segment: 4 << 10,
    segments_spare: 1,
    segments_max: 3,
    segments_catching_up: 24,
    log_memory: 2 << 10,
    flush: 8 << 10,
    unflushed_max: 32 << 10,
    row_cache: 4 << 10,
    audit_beats: 200,
};

pub fn grpc_address(number: u8) -> String {
    format!("192.0.2.{number}:7049")
}

/// A place for a metadata server, whose disk outlasts its runs.
pub struct Mds {
    world: Arc<World>,
    pub number: u8,
    limits: Limits,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    disk: Memory,
    seeds: Seeds,
    machine: Option<Arc<Machine>>,
    node: Option<Arc<Node>>,
    /// It should run whenever no fault keeps it down.
    is_member: bool,
    /// It may find that it was removed.
    is_leaving: bool,
    /// It may find no majority to rebuild it in time.
    is_damaged: bool,
}

impl Mds {
    pub fn new(world: &Arc<World>, number: u8) -> Arc<Self> {
        let limits = if world.one_in(4) {
            Limits::default()
        } else {
            TINY
        };
        Self::with_limits(world, number, limits)
    }

    pub fn with_limits(world: &Arc<World>, number: u8, limits: Limits) -> Arc<Self> {
        Arc::new(Self {
            world: world.clone(),
            number,
            limits,
            state: Mutex::default(),
        })
    }

    pub fn ip(&self) -> IpAddr {
        [192, 0, 2, self.number].into()
    }

    /// Starts it on an empty disk.
    pub fn install(self: &Arc<Self>, seeds: Seeds) {
        self.retire();
        let mut state = self.state.lock();
        (state.seeds, state.is_member) = (seeds, true);
        drop(state);
        self.start();
    }

    /// Stops it for good, and destroys its disk.
    pub fn retire(&self) {
        self.kill();
        *self.state.lock() = State::default();
    }

    pub fn expect_removal(&self) {
        self.state.lock().is_leaving = true;
    }

    pub fn expect_damage(&self, is_damaged: bool) {
        self.state.lock().is_damaged = is_damaged;
    }

    pub fn is_member(&self) -> bool {
        self.state.lock().is_member
    }

    pub fn is_leader(&self) -> bool {
        self.node().is_some_and(|node| node.is_leader())
    }

    pub fn machine(&self) -> Option<Arc<Machine>> {
        self.state.lock().machine.clone()
    }

    pub fn disk(&self) -> Memory {
        self.state.lock().disk.clone()
    }

    fn node(&self) -> Option<Arc<Node>> {
        self.state.lock().node.clone()
    }

    /// Starts a member that is not running.
    pub fn start(self: &Arc<Self>) {
        let mut state = self.state.lock();
        if state.is_member && state.machine.is_none() {
            let machine = self.world.boot(self.number);
            state.machine = Some(machine.clone());
            machine.spawn(Box::pin(
                self.clone().run(machine.clone(), state.seeds.clone()),
            ));
        }
    }

    async fn run(self: Arc<Self>, machine: Arc<Machine>, seeds: Seeds) {
        let settings = Settings {
            service: ServiceSettings {
                allow: vec!["192.0.2.0/24".parse().unwrap()],
                lease: LEASE,
                layouts: true,
                delegations: true,
                lookup_groups: false,
                owner_domain: None,
            },
            data: DataSettings {
                groups_per_server: 2,
                ..DataSettings::default()
            },
            protection: Default::default(),
        };
        let (env, home) = (machine.env(), self.disk().home(self.limits));
        let error = match Node::start(&env, home, grpc_address(self.number), seeds, settings).await
        {
            Ok(node) => {
                let node = Arc::new(node);
                self.state.lock().node = Some(node.clone());
                let door = node.clone();
                let serve_nfs = move |socket, endpoints| door.serve_nfs(socket, endpoints);
                self.world
                    .network
                    .listen(&machine, node.routes(), serve_nfs);
                node.failed().await
            }
            Err(error) => error,
        };
        tracing::info!("stopped: {error}");
        let was_removed = self.state.lock().is_leaving && error.to_string().contains("was removed");
        let gave_up =
            self.state.lock().is_damaged && error.to_string().contains("no leader confirms");
        assert!(
            was_removed || gave_up || self.disk().has_failed(),
            "{} stopped: {error}",
            self.ip()
        );
        if self.world.one_in(2) {
            self.kill()
        } else {
            self.lose_power()
        }
    }

    /// `kill -9`: the page cache survives.
    pub fn kill(&self) {
        let mut state = self.state.lock();
        let (machine, node) = (state.machine.take(), state.node.take());
        state.disk.mend();
        drop(state);
        machine.inspect(|machine| machine.crash());
        drop(node);
    }

    /// Of what was not synced, nothing or any set of sectors survives.
    pub fn lose_power(&self) {
        self.kill();
        let tears = self.world.one_in(2);
        self.disk().lose_power(|| tears && self.world.one_in(2));
    }

    /// SIGTERM.
    pub fn terminate(self: &Arc<Self>) {
        if let (Some(machine), Some(node), this) = (self.machine(), self.node(), self.clone()) {
            machine.spawn(Box::pin(async move {
                node.stop().await;
                this.kill();
            }));
        }
    }
}

/// Checks that stores which have applied the same entries hold the same rows.
#[derive(Default)]
pub struct Replicas(BTreeMap<u64, Replicated>);

impl Replicas {
    /// Says whether all of `servers` have applied the same entries.
    pub fn compare(&mut self, servers: &[Arc<Mds>]) -> bool {
        let mut applied = Vec::new();
        for server in servers {
            let store = server.disk().replicated();
            applied.push(store.applied);
            let first = self.0.entry(store.applied).or_insert_with(|| store.clone());
            assert!(
                *first == store,
                "{} differs at entry {}",
                server.ip(),
                store.applied
            );
        }
        applied.iter().all(|&index| index == applied[0])
    }
}
