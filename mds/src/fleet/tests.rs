//! The leader's decisions, against data servers that only send heartbeats.

mod faults;

use std::{collections::BTreeSet, io, time::SystemTime};

use futures_util::future::BoxFuture;
use tokio::time::Instant;
use tonic::Code;
use weft_proto::{
    control::v1::{DiskSpace, GroupReport, HeartbeatRequest, ReplicaGroup, Roster},
    env::{Host, Stream, System},
};

use super::*;
use crate::store::{Table, TableId};

const GIB: u64 = 1 << 30;

fn set_format(txn: &mut Txn<'_>, format: Format) {
    let roster = Roster {
        format: format.number(),
        ..Roster::default()
    };
    Table::new(TableId::Cluster).put(txn, &(), &roster);
}

/// The real machine, but for a clock that follows tokio's paused one.
struct Paused(Env, Instant);

impl Host for Paused {
    fn wall_time(&self) -> SystemTime {
        self.0.wall_time()
    }

    fn uptime(&self) -> Duration {
        self.1.elapsed()
    }

    fn fill_random(&self, out: &mut [u8]) {
        self.0.fill_random(out);
    }

    fn spawn(&self, task: BoxFuture<'static, ()>) {
        self.0.spawn(task);
    }

    fn spawn_blocking(&self, work: Box<dyn FnOnce() + Send>) {
        self.0.spawn_blocking(work);
    }

    /// No server can listen on port 0, so every call fails.
    fn channel(&self, _: &str) -> Channel {
        self.0.channel("127.0.0.1:0")
    }

    fn connect(&self, address: &str) -> BoxFuture<'static, io::Result<Box<dyn Stream>>> {
        self.0.connect(address)
    }
}

struct Site {
    fleet: Arc<Fleet>,
    /// What each server says of itself. One that is not here is silent.
    servers: BTreeMap<u64, HeartbeatRequest>,
    /// The size of every group.
    group_bytes: u64,
    /// Whether every primary has a write waiting.
    writes: bool,
    catches_up: bool,
}

impl Site {
    /// One server of 1 TiB in each of `zones`, numbered from 1.
    async fn new(zones: &[&str]) -> Self {
        Self::with(zones, Settings::default(), Format::FIRST).await
    }

    async fn with(zones: &[&str], settings: Settings, format: Format) -> Self {
        let leader = Leader::in_memory();
        leader.run(|txn| set_format(txn, format)).await.unwrap();
        let env = Env::new(Arc::new(Paused(System::env(None), Instant::now())));
        let mut site = Self {
            fleet: Fleet::start(env, leader, settings),
            servers: BTreeMap::new(),
            group_bytes: 0,
            writes: false,
            catches_up: true,
        };
        (1..)
            .zip(zones)
            .for_each(|(id, zone)| site.add(id, zone, 1024 * GIB));
        site.run(1).await;
        site
    }

    fn add(&mut self, ds: u64, zone: &str, total_bytes: u64) {
        let space = DiskSpace {
            total_bytes,
            free_bytes: total_bytes,
            available_bytes: total_bytes,
            file_system: ds,
            ..DiskSpace::default()
        };
        let request = HeartbeatRequest {
            ds,
            control_address: format!("192.0.2.{ds}:7050"),
            nfs_address: format!("192.0.2.{ds}:2050"),
            zone: zone.into(),
            space: Some(space),
            format: Format::NEWEST.number(),
            ..HeartbeatRequest::default()
        };
        self.servers.insert(ds, request);
    }

    fn groups(&self) -> Vec<ReplicaGroup> {
        self.fleet
            .topology
            .lock()
            .groups
            .values()
            .cloned()
            .collect()
    }

    /// Each second, every server reports that it has done whatever was asked of it.
    async fn run(&self, seconds: u32) {
        for _ in 0..seconds {
            for (&ds, server) in &self.servers {
                let report = |group: &ReplicaGroup| GroupReport {
                    group: group.id,
                    epoch: group.epoch,
                    used_bytes: Some(self.group_bytes),
                    yielded: group.handover,
                    caught_up: (group.member_ids().map(|id| id.0))
                        .filter(|id| self.catches_up && self.servers.contains_key(id))
                        .collect(),
                    wants_to_write: self.writes,
                    compared: true,
                    ..GroupReport::default()
                };
                let groups = self.groups();
                let groups = groups.iter().filter(|it| it.member(DsId(ds)).is_some());
                let request = HeartbeatRequest {
                    groups: groups.map(report).collect(),
                    ..server.clone()
                };
                self.fleet.heartbeat(request).await.unwrap();
            }
            sleep(Duration::from_secs(1)).await;
        }
    }

    fn read<T>(&self, work: impl FnOnce(&mut Txn<'_>) -> T) -> T {
        self.fleet.leader.transact(work).unwrap().0
    }

    /// The primaries of a new file.
    fn place(&self) -> Vec<u64> {
        self.read(|txn| {
            let groups = self.fleet.place(txn, None, None).unwrap().into_iter();
            groups
                .map(|group| primary(txn, group).unwrap().id.0)
                .collect()
        })
    }

    fn memberships(&self, ds: u64) -> usize {
        self.fleet.topology.lock().groups_of(DsId(ds)).count()
    }
}

#[tokio::test(start_paused = true)]
async fn files_rotate_over_eight_servers_with_few_distinct_devices() {
    let site = Site::new(&[""; 10]).await;
    let lists: BTreeSet<_> = (0..1000).map(|_| site.place()).collect();
    assert_eq!(lists.len(), 10);
    assert!(
        lists
            .iter()
            .all(|list| BTreeSet::from_iter(list).len() == 8)
    );
}

#[tokio::test(start_paused = true)]
async fn emptier_servers_come_first_more_often_and_nearly_full_ones_never() {
    let mut site = Site::new(&[""; 3]).await;
    for (ds, available) in [(2, 256 * GIB), (3, GIB)] {
        let space = site.servers.get_mut(&ds).unwrap().space.as_mut().unwrap();
        space.available_bytes = available;
    }
    site.run(1).await;
    let lists: Vec<_> = (0..100).map(|_| site.place()).collect();
    let count = |list: [u64; 2]| lists.iter().filter(|it| **it == list).count();
    assert_eq!((count([1, 2]), count([2, 1])), (80, 20));
    assert_eq!(site.memberships(3), 0);
}

#[tokio::test(start_paused = true)]
async fn copies_move_apart_once_there_is_a_second_zone() {
    let mut site = Site::new(&["east", "east"]).await;
    site.place();
    let warnings = |site: &Site| site.read(|txn| site.fleet.status(txn)).warnings;
    assert!(warnings(&site)[0].contains("share a machine or a zone"));
    site.add(3, "west", 1024 * GIB);
    site.run(6).await;
    site.place();
    let spans = |it: &ReplicaGroup| it.members.len() == 2 && it.member(DsId(3)).is_some();
    assert!(site.groups().iter().all(spans));
    assert_eq!(warnings(&site), [""; 0]);
}

#[tokio::test(start_paused = true)]
async fn a_successor_is_named_only_after_the_lease_and_raises_the_verifier() {
    let mut site = Site::new(&["", ""]).await;
    site.place();
    let led_by_first = |site: &Site| site.groups().iter().filter(|it| it.primary == 1).count();
    let verifier = site.read(|txn| write_verifier(txn));
    let first = site.servers.remove(&1).unwrap();
    site.run(4).await;
    assert_eq!(
        (led_by_first(&site), site.fleet.has_lease(DsId(1))),
        (32, true)
    );
    site.run(2).await;
    assert_eq!(
        (led_by_first(&site), site.fleet.has_lease(DsId(1))),
        (0, false)
    );
    assert!(site.read(|txn| write_verifier(txn)) > verifier);

    // The stale one is not promoted when it is the only one up.
    let second = site.servers.remove(&2).unwrap();
    site.servers.insert(1, first);
    site.run(10).await;
    assert_eq!(led_by_first(&site), 0);
    site.servers.insert(2, second);
    site.run(4).await;
    assert_eq!(led_by_first(&site), 32);
}

#[tokio::test(start_paused = true)]
async fn servers_that_fall_silent_together_all_stay_in_sync() {
    let mut site = Site::new(&["", ""]).await;
    site.place();
    site.servers.remove(&1);
    site.run(2).await;
    site.servers.remove(&2);
    site.run(20).await;
    assert!(site.groups().iter().all(|it| it.in_sync_ids().count() == 2));
}

#[tokio::test(start_paused = true)]
async fn a_rebalance_follows_the_sizes_of_the_disks() {
    let mut site = Site::new(&["", "", ""]).await;
    site.place();
    site.group_bytes = GIB;
    site.add(4, "", 2048 * GIB);
    site.run(40).await;
    let shares = [1, 2, 3, 4].map(|ds| site.memberships(ds));
    assert!(
        shares[..3].iter().all(|it| (38..=39).contains(it)),
        "{shares:?}"
    );
    assert_eq!(shares.iter().sum::<usize>(), 3 * 32 * 2);
    assert!(!site.read(|txn| site.fleet.status(txn)).rebalancing);
}

#[tokio::test(start_paused = true)]
async fn a_copied_directory_gets_no_lease_while_the_original_has_one() {
    let site = Site::new(&[""]).await;
    let twin = HeartbeatRequest {
        incarnation: 7,
        control_address: "192.0.2.9:7050".into(),
        ..site.servers[&1].clone()
    };
    let refusal = site.fleet.heartbeat(twin.clone()).await.unwrap_err();
    assert_eq!(refusal.code(), Code::AlreadyExists);
    site.fleet.lease_ended(DsId(1)).await;
    site.fleet.heartbeat(twin).await.unwrap();
}
