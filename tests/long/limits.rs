//! The limits that take very many requests to reach, and a quota at full size.

use futures_util::{StreamExt, stream};
use weft_client::{Client, Compound};
use weft_harness::{Cluster, Guest, Kernel, Source, Visitor, isolated};
use weft_proto::nfs4::*;

use crate::overfill::overfill;

const MEMORY_CAP: u64 = 1 << 30;

/// A long lease, so that no client is swept away before the limit is reached.
fn start() -> Cluster {
    Cluster::of(1, 1).mds_args(&["--lease", "3600"]).start()
}

async fn visit(cluster: &Cluster, host: u8) -> Visitor {
    Visitor::connect(cluster, Source::loopback(host)).await
}

#[test]
fn linux_writes_2_gib_into_a_quota_of_1_gib() {
    isolated(|| {
        let mut guest = Guest::boot(Kernel::V6_12);
        let cluster = Cluster::of(1, 3).start();
        guest.mount(cluster.nfs_ip(), "defaults");
        overfill(&cluster, &mut guest, 1024);
    });
}

/// Opens one file under this many owners.
async fn open_many(client: &Client, file: usize, owners: usize) -> Status {
    let add = |ops: Compound, owner: usize| {
        ops.op(Op::PutRootFh)
            .open(owner.to_string(), file.to_string(), share::READ)
    };
    let ops = (0..owners).fold(Compound::new(), add);
    client.session().call(ops).await.unwrap().status
}

#[tokio::test(flavor = "multi_thread")]
async fn the_limits_on_state_stop_one_client_and_no_other() {
    let cluster = start();
    let (normal, greedy) = (visit(&cluster, 2).await, visit(&cluster, 3).await);
    let file = greedy.open("/locked").await.unwrap();
    for range in 0..4096 {
        file.lock(LockType::Write, 2 * range, 1).await.unwrap();
    }
    let refused = file.lock(LockType::Write, 2 * 4096, 1).await.unwrap_err();
    assert_eq!(refused.status(), Some(Status::NoSpc));
    file.close().await.unwrap();

    let (client, files) = (&greedy.client, (1 << 20) / 16);
    let fill = async |file| assert_eq!(open_many(client, file, 16).await, Status::Ok);
    stream::iter(0..files).for_each_concurrent(16, fill).await;
    assert_eq!(open_many(client, files, 1).await, Status::NoSpc);
    normal.work().await;
    cluster.expect_memory_below(MEMORY_CAP);
}

#[tokio::test(flavor = "multi_thread")]
async fn the_limits_on_all_sessions_and_clients_leave_those_that_are_there() {
    let cluster = start();
    let mut sessions = 0;
    while sessions < 65_536 {
        let (added, status) = visit(&cluster, 3).await.add_sessions(256).await;
        assert_eq!(status, Status::NoSpc);
        sessions += 1 + added;
    }
    assert_eq!(
        visit(&cluster, 3).await.add_sessions(256).await,
        (1, Status::NoSpc)
    );
    let normal = visit(&cluster, 2).await;

    let mut clients = cluster.status()["clients"].as_u64().unwrap() as usize;
    for host in 4..8 {
        let greedy = visit(&cluster, host).await;
        let (added, status) = Visitor::add_clients(greedy.client.session(), 17_000).await;
        assert_eq!(status, Status::Delay);
        clients += 1 + added;
    }
    assert_eq!(clients, 65_536);
    normal.work().await;
    cluster.expect_memory_below(MEMORY_CAP);
}
