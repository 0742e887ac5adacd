//! Servers that are lost, copied, put back or failing, in a cluster that has format 2.

use tokio::sync::mpsc;
use tonic::Status;
use weft_proto::{
    control::v1::{
        ComponentName, DrainRequest, FleetStatus, FsckRequest, HeartbeatReply, RemoveDsRequest,
        Version,
    },
    id::FileId,
};

use super::*;
use crate::{
    data::{self, Content},
    fleet::findings::Findings,
    fs::Inode,
};

impl Site {
    /// Two servers that keep two copies, with their groups founded.
    async fn pair() -> Self {
        Self::checked(2, Settings::default()).await
    }

    async fn checked(servers: usize, settings: Settings) -> Self {
        let site = Self::with(&vec![""; servers], settings, Format::CHECKED).await;
        site.place();
        site.run(1).await;
        site
    }

    fn change_leader(&mut self) {
        let (env, settings) = (self.fleet.env.clone(), self.fleet.settings.clone());
        self.fleet = Fleet::start(env, self.fleet.leader.next_term(), settings);
    }

    fn status(&self) -> FleetStatus {
        self.read(|txn| self.fleet.status(txn))
    }

    fn warns(&self, text: &str) -> bool {
        (self.status().warnings.iter()).any(|warning| warning.contains(text))
    }

    fn leads_all(&self, ds: u64) -> bool {
        self.groups().iter().all(|group| group.primary == ds)
    }

    fn server(&mut self, ds: u64) -> &mut HeartbeatRequest {
        self.servers.get_mut(&ds).unwrap()
    }

    /// Silences a server until the others have taken over, and gives what it said of itself.
    async fn stop(&mut self, ds: u64) -> HeartbeatRequest {
        let server = self.servers.remove(&ds).unwrap();
        self.run(8).await;
        server
    }

    /// Stops a server, and has every group take a write without it.
    async fn leave_behind(&mut self, ds: u64) -> HeartbeatRequest {
        let server = self.stop(ds).await;
        self.writes = true;
        self.run(1).await;
        self.writes = false;
        server
    }

    /// Starts a new incarnation, which asks until it has a lease.
    async fn start(&mut self, mut server: HeartbeatRequest) -> HeartbeatReply {
        server.incarnation += 1;
        loop {
            match self.fleet.heartbeat(server.clone()).await {
                Ok(reply) => {
                    self.servers.insert(server.ds, server);
                    return reply;
                }
                Err(status) => assert_eq!(status.code(), Code::AlreadyExists),
            }
            self.run(1).await;
        }
    }

    /// Makes a file of one stripe in the first group, with a recorded version.
    fn file(&self, id: u64, is_unsettled: bool) {
        let group = self.groups().remove(0);
        let mut content = Content::new(4096, vec![GroupId(group.id)], Default::default());
        if is_unsettled {
            content.unsettled = content.all();
        }
        let mut inode = Inode {
            id: FileId(id),
            content: Some(content),
            ..Inode::default()
        };
        let report = weft_proto::control::v1::StripeReport {
            durable: true,
            version: Some(Version {
                epoch: group.epoch,
                count: id,
            }),
            ..Default::default()
        };
        data::merge(&mut inode, &[report], Default::default());
        self.read(|txn| data::store(txn, &inode));
    }

    fn version(&self, file: u64) -> Version {
        self.read(|txn| data::facts(txn, FileId(file)).unwrap().versions[0])
    }

    /// The files that `remove-ds --lost` names, and how it ends.
    async fn remove(&self, ds: u64, force: bool) -> (Vec<u64>, Result<(), Code>) {
        let (sender, mut found) = mpsc::channel(16);
        let request = RemoveDsRequest {
            server: ds.to_string(),
            lost: true,
            force,
        };
        let outcome = self.fleet.remove_ds(request, &Findings(Some(sender))).await;
        let files = std::iter::from_fn(|| Some(found.try_recv().ok()?.unwrap().file));
        (files.collect(), outcome.map_err(|status| status.code()))
    }

    async fn force_drain(&self, ds: u64) -> Result<DsId, Status> {
        let request = DrainRequest {
            server: ds.to_string(),
            cancel: false,
            force: true,
        };
        self.fleet.drain(request).await
    }
}

#[tokio::test(start_paused = true)]
async fn a_member_may_lead_until_it_has_missed_a_write() {
    let mut site = Site::pair().await;
    let first = site.stop(1).await;
    assert!(site.leads_all(2));
    let second = site.stop(2).await;
    site.start(first).await;
    site.run(2).await;
    assert!(site.leads_all(1));
    assert_eq!(site.status().unavailable_groups, 0);

    site.writes = true;
    site.run(1).await;
    site.stop(1).await;
    site.start(second).await;
    site.run(8).await;
    assert!(site.leads_all(1) && site.warns("only current copy"));
}

#[tokio::test(start_paused = true)]
async fn a_member_that_the_primary_could_not_write_to_is_not_eligible() {
    let site = Site::pair().await;
    let group = site.groups().remove(0);
    let report = GroupReport {
        group: group.id,
        epoch: group.epoch,
        failing: vec![2],
        ..GroupReport::default()
    };
    let request = HeartbeatRequest {
        groups: vec![report],
        ..site.servers[&1].clone()
    };
    site.fleet.heartbeat(request).await.unwrap();
    let member = site.groups()[0].members[1];
    assert_eq!(
        (member.ds, member.in_sync, member.eligible),
        (2, false, false)
    );
}

#[tokio::test(start_paused = true)]
async fn an_eligible_member_relieves_a_primary_that_it_cannot_catch_up_from() {
    let mut site = Site::pair().await;
    let first = site.stop(1).await;
    site.server(2).faulty = true;
    site.catches_up = false;
    site.run(1).await;
    site.start(first).await;
    site.run(3).await;
    assert!(site.leads_all(1));
}

#[tokio::test(start_paused = true)]
async fn losing_the_primary_loses_nothing_while_a_member_is_eligible() {
    let mut site = Site::pair().await;
    site.file(10, true);
    let version = site.version(10);
    site.stop(1).await;
    site.stop(2).await;
    assert_eq!(site.remove(2, false).await, (vec![], Ok(())));
    assert!(site.leads_all(1));
    assert_eq!(site.version(10), version);
}

#[tokio::test(start_paused = true)]
async fn a_member_that_is_behind_takes_over_and_only_changed_files_are_lost() {
    let mut site = Site::pair().await;
    site.file(10, false);
    site.file(11, false);
    site.file(12, true);
    let epoch = Epoch(site.groups()[0].epoch);
    let first = site.leave_behind(1).await;
    // It was written while both were in sync, and committed only since.
    let (name, count) = (
        ComponentName {
            file: 11,
            stripe: 0,
        },
        99,
    );
    let version = weft_proto::id::Version { epoch, count };
    let group = GroupId(site.groups()[0].id);
    site.read(|txn| data::record_version(txn, group, name, version));
    site.file(13, false);
    site.stop(2).await;
    site.start(first).await;
    let before = [10, 11, 12, 13].map(|file| site.version(file));

    let refusal = Err(Code::FailedPrecondition);
    assert_eq!(site.remove(2, false).await, (vec![11, 12, 13], refusal));
    assert_eq!(site.version(12), before[2]);
    assert_eq!(site.remove(2, true).await, (vec![11, 12, 13], Ok(())));
    assert!(site.leads_all(1));
    let (epoch, count) = (site.groups()[0].epoch, 0);
    assert_eq!(
        [10, 11, 12, 13].map(|file| site.version(file)),
        [before[0], before[1], Version { epoch, count }, before[3]]
    );
}

#[tokio::test(start_paused = true)]
async fn a_directory_that_was_put_back_is_out_of_sync_before_it_has_a_lease() {
    let mut site = Site::pair().await;
    site.file(10, true);
    let version = site.version(10);
    let revision = site.fleet.topology.lock().header.revision;
    site.server(1).directory_version = Some(50);
    site.run(1).await;
    assert_eq!(site.fleet.topology.lock().header.revision, revision);

    let mut old = site.servers.remove(&1).unwrap();
    site.servers.remove(&2);
    old.directory_version = Some(49);
    let reply = site.start(old).await;
    let assignment = reply.assignment.unwrap();
    let is_out = |group: &ReplicaGroup| {
        group.primary == 2 && !members::is_current(group.member(DsId(1)).unwrap())
    };
    assert!(assignment.groups.iter().all(is_out));
    assert_eq!(
        (reply.directory_version, assignment.peers[0].rollbacks),
        (51, 1)
    );
    assert_eq!(site.version(10), version);

    site.change_leader();
    site.run(2).await;
    assert_eq!(site.fleet.topology.lock().servers[&DsId(1)].rollbacks, 1);
}

#[tokio::test(start_paused = true)]
async fn the_only_copy_serves_on_when_put_back_but_not_its_unsettled_files() {
    for (directory_version, is_outdated) in [(Some(49), true), (None, false)] {
        let mut site = Site::checked(1, Settings::default()).await;
        site.server(1).directory_version = Some(50);
        site.file(10, false);
        site.file(11, true);
        site.run(1).await;
        let before = [10, 11].map(|file| site.version(file));
        let old = HeartbeatRequest {
            directory_version,
            ..site.stop(1).await
        };
        site.start(old).await;
        assert!(site.leads_all(1));
        let (epoch, count) = (site.groups()[0].epoch, 0);
        let unsettled = if is_outdated {
            Version { epoch, count }
        } else {
            before[1]
        };
        assert_eq!(
            [10, 11].map(|file| site.version(file)),
            [before[0], unsettled]
        );
        assert!(!site.status().healthy, "its files are yet to be checked");
    }
}

#[tokio::test(start_paused = true)]
async fn a_late_heartbeat_of_an_earlier_incarnation_is_not_taken_for_an_old_directory() {
    let mut site = Site::checked(1, Settings::default()).await;
    site.server(1).directory_version = Some(50);
    let late = site.servers[&1].clone();
    let next = HeartbeatRequest {
        directory_version: Some(51),
        ..late.clone()
    };
    site.start(next).await;
    site.stop(1).await;
    site.fleet.heartbeat(late).await.unwrap_err();
    assert_eq!(site.fleet.topology.lock().servers[&DsId(1)].rollbacks, 0);
}

#[tokio::test(start_paused = true)]
async fn a_clone_is_refused_for_good_across_a_change_of_leader_and_a_move_is_not() {
    let mut site = Site::pair().await;
    let twin = HeartbeatRequest {
        incarnation: 7,
        control_address: "192.0.2.9:7050".into(),
        ..site.servers[&1].clone()
    };
    site.change_leader();
    let refusal = site.fleet.heartbeat(twin.clone()).await.unwrap_err();
    assert_eq!(refusal.code(), Code::AlreadyExists);
    site.run(2).await;
    let refusal = site.fleet.heartbeat(twin.clone()).await.unwrap_err();
    assert_eq!(refusal.code(), Code::FailedPrecondition);
    assert!(refusal.message().contains("is running at 192.0.2.1"));

    site.servers.remove(&1);
    site.start(twin).await;
    assert_eq!(site.status().ds[1].address, "192.0.2.9:7050");
}

#[tokio::test(start_paused = true)]
async fn a_server_of_an_earlier_format_is_refused() {
    let site = Site::pair().await;
    let old = HeartbeatRequest {
        format: 0,
        ..site.servers[&1].clone()
    };
    let refusal = site.fleet.heartbeat(old).await.unwrap_err();
    assert_eq!(refusal.code(), Code::FailedPrecondition);
    assert!(refusal.message().contains("only format 1"));
}

#[tokio::test(start_paused = true)]
async fn a_server_that_stays_faulty_is_named_and_replaced() {
    let settings = Settings {
        replace_after: Duration::from_secs(20),
        ..Settings::default()
    };
    let mut site = Site::checked(3, settings).await;
    (site.server(1).faulty, site.server(1).trouble) = (true, "gives errors".into());
    site.run(15).await;
    assert!(site.warns("the disk of data server 192.0.2.1:7050 gives errors; check"));
    assert!(site.memberships(1) > 0 && site.status().degraded_groups > 0);
    site.run(12).await;
    assert_eq!((site.memberships(1), site.status().degraded_groups), (0, 0));
    assert!(site.warns("run `weft remove-ds 192.0.2.1:7050`") && !site.status().healthy);
}

#[tokio::test(start_paused = true)]
async fn a_hung_server_is_named_by_later_leaders_and_its_late_farewell_gives_no_lease() {
    let mut site = Site::pair().await;
    let last = site.stop(2).await;
    let farewell = HeartbeatRequest {
        stopping: true,
        trouble: "does not answer".into(),
        ..last.clone()
    };
    site.fleet.heartbeat(farewell).await.unwrap();
    site.fleet.heartbeat(last).await.unwrap_err();
    assert!(!site.fleet.has_lease(DsId(2)) && !site.fleet.topology.lock().servers[&DsId(2)].up);
    site.change_leader();
    assert!(site.warns("the disk of data server 192.0.2.2:7050 does not answer"));
}

#[tokio::test(start_paused = true)]
async fn damage_that_a_primary_knew_of_outlasts_its_office() {
    let site = Site::pair().await;
    site.file(10, false);
    let group = site.groups().remove(0);
    let report = GroupReport {
        group: group.id,
        yielded: true,
        damaged_files: vec![10, 11],
        ..GroupReport::default()
    };
    let request = HeartbeatRequest {
        groups: vec![report],
        ..site.servers[&group.primary].clone()
    };
    site.fleet.heartbeat(request).await.unwrap();
    site.run(1).await;
    assert_eq!(
        site.status().damaged_files,
        1,
        "only the first still exists"
    );
}

#[tokio::test(start_paused = true)]
async fn a_server_short_of_inodes_gets_no_new_files_and_no_new_copies() {
    let mut site = Site::pair().await;
    site.add(3, "", 1024 * GIB);
    let space = site.server(3).space.as_mut().unwrap();
    (space.total_inodes, space.available_inodes) = (1000, 49);
    site.run(1).await;
    assert!(!site.place().contains(&3) && site.warns("nearly out of inodes"));
    site.force_drain(1).await.unwrap();
    site.run(5).await;
    assert_eq!(site.memberships(3), 0);
    site.server(3).space.as_mut().unwrap().available_inodes = 50;
    site.run(5).await;
    assert_eq!(site.memberships(1), 0);
}

#[tokio::test(start_paused = true)]
async fn a_lost_copy_costs_health_and_one_that_was_given_up_on_purpose_does_not() {
    for format in [Format::FIRST, Format::CHECKED] {
        for (servers, is_drained) in [(1, false), (2, true), (2, false)] {
            let mut site = Site::with(&vec![""; servers], Settings::default(), format).await;
            site.place();
            if is_drained {
                site.force_drain(2).await.unwrap();
                site.run(4).await;
            }
            if servers == 2 {
                site.stop(2).await;
                site.remove(2, false).await.1.unwrap();
            }
            if format == Format::CHECKED {
                site.change_leader();
            }
            site.run(2).await;
            let (status, is_lost) = (site.status(), servers == 2 && !is_drained);
            assert_eq!(
                (status.healthy, status.degraded_groups > 0),
                (!is_lost, is_lost)
            );
            assert!(site.warns("2 copies are wanted but only 1"));

            site.add(3, "", 1024 * GIB);
            site.run(4).await;
            assert!(site.status().healthy);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn new_files_avoid_groups_below_min_copies_and_no_drain_leaves_too_few() {
    let settings = Settings {
        min_copies: 2,
        ..Settings::default()
    };
    let mut site = Site::checked(3, settings).await;
    let third = site.stop(3).await;
    assert!(site.warns("wait until --min-copies 2"));
    let groups = site.fleet.topology.lock().groups.clone();
    for _ in 0..50 {
        let placed = site.read(|txn| site.fleet.place(txn, None, None).unwrap());
        assert!(
            placed
                .iter()
                .all(|id| groups[id].in_sync_ids().count() == 2)
        );
    }
    assert_eq!(site.start(third).await.min_copies, 2);
    site.force_drain(3).await.unwrap();
    let refusal = site.force_drain(2).await.unwrap_err();
    assert!(refusal.message().contains("--min-copies"));
}

#[tokio::test(start_paused = true)]
async fn format_1_stores_nothing_new_and_each_group_is_owed_a_check_once_it_rises() {
    let settings = Settings {
        min_copies: 2,
        ..Settings::default()
    };
    let mut site = Site::with(&["", ""], settings, Format::FIRST).await;
    site.place();
    site.server(1).directory_version = Some(50);
    site.run(1).await;
    let first = site.stop(1).await;
    let mut members = site.groups().into_iter().flat_map(|group| group.members);
    assert!(members.all(|it| !it.eligible && it.behind_since == 0));
    let reply = site.start(first).await;
    assert_eq!((reply.directory_version, reply.min_copies), (0, 1));
    assert!(site.warns("--min-copies 2 needs format 2"));
    let request = FsckRequest {
        accept_stale: true,
        ..FsckRequest::default()
    };
    let refusal = site.fleet.fsck(request, &Findings(None)).await.unwrap_err();
    assert!(refusal.message().contains("`weft upgrade`"));
    assert_eq!(site.status().converting_groups, 0);

    site.read(|txn| set_format(txn, Format::CHECKED));
    site.run(3).await;
    let status = site.status();
    assert_eq!((status.converting_groups, status.healthy), (64, true));
    let due = |site: &Site| site.read(|txn| site.fleet.debts(txn)).0.len();
    assert_eq!(due(&site), 0, "one directory has yet to take the format");
    site.server(2).directory_version = Some(1);
    site.run(1).await;
    assert_eq!(due(&site), 64);
}
