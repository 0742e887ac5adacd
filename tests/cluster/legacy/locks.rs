//! NLM and the status monitor. `tests/root/lock_grants.rs` has what needs a portmapper.

use weft_client::Open;
use weft_harness::{Cluster, Fault, LockHost, Program};
use weft_proto::{
    nfs3::{Args, Wcc, nlm::*},
    nfs4::{self, LockType},
};

use super::{V3, bytes, mode, set_attr, start};
use crate::nfs::client;

fn hosts<const N: usize>(cluster: &Cluster, names: [&'static str; N]) -> [LockHost; N] {
    let file = V3::mount(cluster).file("file");
    names.map(|name| LockHost::new(cluster.nfs_ip(), name, &file))
}

#[tokio::test(flavor = "multi_thread")]
async fn locks_of_v3_and_v4_1_stop_each_other_under_any_leader() {
    let mut cluster = Cluster::of(3, 1).start();
    let ([mut host], modern) = (hosts(&cluster, ["host"]), client(&cluster).await);
    let file = modern.open(modern.root(), "file", Open::WRITE).await;
    let file = file.unwrap();
    assert_eq!(host.range(0, 10).try_lock(), Status::Granted);
    file.lock(LockType::Write, 100, u64::MAX).await.unwrap();
    cluster.lose_leader(Fault::Kill, || {});

    let denied = Err(nfs4::Status::Denied.into());
    assert_eq!(file.lock(LockType::Read, 9, 1).await, denied);
    let theirs = file.test_lock(LockType::Read, 0, 50).await.unwrap();
    assert_eq!(theirs.map(|it| (it.offset, it.length)), Some((0, 10)));
    assert_eq!(host.range(50, 51).try_lock(), Status::Denied);
    let theirs = host.test().unwrap();
    assert_eq!(
        (theirs.exclusive, theirs.offset, theirs.length),
        (true, 100, 0)
    );

    host.range(0, 0).unlock();
    file.lock(LockType::Read, 9, 1).await.unwrap();
    file.close().await.unwrap();
    assert_eq!(host.try_lock(), Status::Granted);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_lock_outlasts_any_lease() {
    let cluster = Cluster::of(1, 1).mds_args(&["--lease", "5"]).start();
    let ([mut host], modern) = (hosts(&cluster, ["host"]), client(&cluster).await);
    assert_eq!(host.try_lock(), Status::Granted);
    weft_harness::wait_until("the host to be silent for over a lease", || {
        let clients = cluster.weft(&["clients", "--json"]).ok();
        let clients: Vec<serde_json::Value> = serde_json::from_str(&clients).unwrap();
        let host = clients.iter().find(|client| client["version"] == "3");
        host.unwrap()["silent_seconds"].as_u64() > Some(5)
    });
    let file = modern.open(modern.root(), "file", Open::WRITE).await;
    let locked = file.unwrap().lock(LockType::Read, 0, 1).await;
    assert_eq!(locked, Err(nfs4::Status::Denied.into()));
}

#[test]
fn ranges_are_shared_split_and_owned_by_processes() {
    let cluster = Cluster::of(1, 1).start();
    let [mut a, mut b] = hosts(&cluster, ["a", "b"]);
    (a.exclusive, b.exclusive) = (false, false);
    assert_eq!([a.try_lock(), b.try_lock()], [Status::Granted; 2]);
    a.exclusive = true;
    assert_eq!(a.try_lock(), Status::Denied);
    b.unlock();
    assert_eq!(a.range(0, 30).try_lock(), Status::Granted);
    a.range(10, 10).unlock();
    assert_eq!(b.range(10, 10).test(), None);
    let expected = Holder {
        exclusive: true,
        process: 1,
        owner: bytes("a"),
        offset: 20,
        length: 10,
    };
    assert_eq!(b.range(10, 11).test(), Some(expected));
    a.lock.process = 2;
    assert_eq!(a.range(0, 1).try_lock(), Status::Denied);
    assert_eq!(a.range(u64::MAX, 2).try_lock(), Status::TooBig);
}

#[test]
fn a_blocked_request_waits_until_it_is_cancelled_or_served() {
    let cluster = Cluster::of(1, 1).start();
    let [mut a, mut b] = hosts(&cluster, ["a", "b"]);
    assert_eq!(a.wait_lock(), Status::Granted);
    assert_eq!([b.wait_lock(), b.wait_lock()], [Status::Blocked; 2]);
    assert_eq!([b.cancel(), b.cancel()], [Status::Granted, Status::Denied]);
    let unmonitored = b.lock_args(true);
    assert_eq!(
        b.status(Procedure::UnmonitoredLock, &unmonitored),
        Status::Denied
    );
    a.unlock();
    assert_eq!(b.wait_lock(), Status::Granted);
    assert_eq!(a.try_lock(), Status::Denied);
}

#[test]
fn a_restart_frees_the_locks_of_that_host_alone() {
    let cluster = Cluster::of(1, 1).start();
    let [mut a, mut b, mut rival] = hosts(&cluster, ["a.example", "b", "rival"]);
    let notify = |host: &mut LockHost, name, state| {
        let host_name = bytes(name);
        let notice = Restart {
            host: host_name,
            state,
        };
        host.rpc.call(Program::MONITOR, monitor::NOTIFY, &notice);
    };
    assert_eq!(a.range(0, 1).try_lock(), Status::Granted);
    assert_eq!(b.range(1, 1).try_lock(), Status::Granted);
    // One is a resent notice of the start that took the lock, and one another host's.
    notify(&mut a, "a.example", 3);
    notify(&mut a, "a.exam", 5);
    assert_eq!(rival.range(0, 1).try_lock(), Status::Denied);
    notify(&mut a, "A", 5);
    assert_eq!(rival.try_lock(), Status::Granted);
    assert_eq!(rival.range(1, 1).try_lock(), Status::Denied);

    // A lock with a new state number tells as much as the notice that was lost.
    b.state = 5;
    assert_eq!(b.range(2, 1).try_lock(), Status::Granted);
    assert_eq!(rival.try_lock(), Status::Granted);
    assert_eq!(rival.range(2, 1).try_lock(), Status::Denied);
    let all = Restart {
        host: bytes("b"),
        state: 0,
    };
    b.rpc.call(Program::NLM, Procedure::FreeAll, &all);
    assert_eq!(rival.try_lock(), Status::Granted);
}

#[test]
fn a_lock_needs_a_file_that_its_user_can_open() {
    let (cluster, mut v3) = start();
    let file = v3.file("file");
    let mut host = LockHost::new(cluster.nfs_ip(), "host", &file);
    let reclaim = LockArgs {
        reclaim: true,
        ..host.lock_args(false)
    };
    assert_eq!(host.status(Procedure::Lock, &reclaim), Status::GracePeriod);
    let _: Wcc = v3.run(set_attr(&file, mode(0o600)));
    host.rpc.user = 1000;
    assert_eq!(host.try_lock(), Status::Failed);
    host.rpc.user = 0;
    assert_eq!(host.try_lock(), Status::Granted);

    // The lock keeps a removed file, as an open would.
    let _: Wcc = v3.run(Args::Remove(v3.at("file")));
    assert_eq!(v3.attrs(&file).links, 0);
    host.unlock();
    assert_eq!(host.try_lock(), Status::Stale);
}
