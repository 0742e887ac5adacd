//! One host goes past each limit, while another is served and the servers stay within a memory cap.
//!
//! `tests/long` has the limits that take a million requests to reach.

use std::{net::SocketAddr, time::Duration};

use futures_util::future::join_all;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
    task::JoinSet,
    time::timeout,
};
use weft_client::{Compound, Link};
use weft_harness::{Cluster, Node, Visitor, noise};
use weft_proto::{
    net::port,
    nfs4::*,
    rpc::RECORD_BYTES_MAX,
    session::{CACHED_BYTES_MAX, SLOTS_MAX},
};

use super::{A, B, weft};
use crate::nfs::{MIB, eventually, status};

/// Each flood here would take more than this, were it not limited.
const MEMORY_CAP: u64 = 400 * MIB;
/// A server takes a quarter as many connections as it may have descriptors.
const CONNECTIONS: usize = 600;
const LAST_FRAGMENT: u32 = 1 << 31;

/// The lease is long, so that no client is swept away before their limit is reached.
fn start(mds_count: usize) -> Cluster {
    let maximum = getrlimit(Resource::Nofile).maximum;
    setrlimit(
        Resource::Nofile,
        Rlimit {
            current: maximum,
            maximum,
        },
    )
    .unwrap();
    let mut cluster = Cluster::of(mds_count, 1)
        .mds_args(&["--lease", "3600"])
        .build();
    for node in cluster.mds.iter_mut().chain(&mut cluster.ds) {
        node.descriptors = Some(4 * CONNECTIONS);
    }
    cluster.start();
    cluster
}

/// A newcomer does real work, and no server has ever been over the cap.
async fn expect_service(cluster: &Cluster) {
    let newcomer = Visitor::connect(cluster, A).await;
    newcomer.work().await;
    cluster.expect_memory_below(MEMORY_CAP);
}

async fn wait_log(node: &Node, text: &str) {
    eventually(text, async || node.log().contains(text)).await;
}

async fn expect_closed(mut stream: TcpStream) {
    let end = timeout(Duration::from_secs(120), stream.read(&mut [0])).await;
    assert!(matches!(end, Ok(Ok(0) | Err(_))), "{end:?}");
}

/// Sends the same bytes on many connections, and then neither sends nor reads.
async fn flood(server: SocketAddr, connections: usize, bytes: Vec<u8>) -> JoinSet<()> {
    let (bytes, mut peers) = (bytes::Bytes::from(bytes), JoinSet::new());
    for _ in 0..connections {
        let (mut stream, bytes) = (B.dial(server).await.unwrap(), bytes.clone());
        // Or the kernel would hold what the server does not.
        rustix::net::sockopt::set_socket_send_buffer_size(&stream, 64 << 10).unwrap();
        peers.spawn(async move {
            drop(stream.write_all(&bytes).await);
            std::future::pending().await
        });
    }
    peers
}

#[tokio::test(flavor = "multi_thread")]
async fn too_many_connections_are_closed_and_a_newcomer_gets_in() {
    let cluster = start(1);
    let (mds, ds) = (&cluster.mds[0], &cluster.ds[0]);
    let mut floods = Vec::new();
    for node in [mds, ds] {
        floods.push(flood(node.nfs_address(), CONNECTIONS, Vec::new()).await);
        expect_closed(B.dial(node.nfs_address()).await.unwrap()).await;
        wait_log(
            node,
            "from 127.0.0.3, which has more than its share of the 600",
        )
        .await;
    }
    let control = SocketAddr::new(mds.ip(), port::MDS_GRPC);
    floods.push(flood(control, CONNECTIONS + 1, Vec::new()).await);
    // A host that no rule admits has few connections, and none for long.
    weft(&cluster, "export add / --clients 127.0.0.0/8 --deny").ok();
    weft(&cluster, "export add / --clients 127.0.0.2 --squash none").ok();
    let first = B.dial(mds.nfs_address()).await.unwrap();
    floods.push(flood(mds.nfs_address(), 64, Vec::new()).await);
    expect_closed(first).await;
    expect_service(&cluster).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn peers_that_stop_in_the_middle_of_a_call_hold_up_nobody() {
    let cluster = start(1);
    let mut most = (LAST_FRAGMENT | RECORD_BYTES_MAX).to_be_bytes().to_vec();
    most.extend(noise(1, MIB as usize));
    let (nodes, mut floods) = ([&cluster.mds[0], &cluster.ds[0]], Vec::new());
    for node in nodes {
        floods.push(flood(node.nfs_address(), 500, most.clone()).await);
    }
    expect_service(&cluster).await;
    for node in nodes {
        wait_log(node, "closed a stalled connection from 127.0.0.3").await;
    }
    expect_service(&cluster).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn peers_that_take_no_replies_hold_up_nobody() {
    let cluster = start(2);
    let visitor = Visitor::connect(&cluster, A).await;
    let file = visitor.open("/file").await.unwrap();
    file.write_at(0, noise(1, MIB as usize).into(), Stable::FileSync)
        .await
        .unwrap();
    let read = Compound::at(file.fh()).read(Stateid::ANONYMOUS, 0, MIB as u32);
    let body = encode_request(0, read.as_ref()).to_vec();
    let call = |xid| {
        let header = [xid, 0, 2, PROGRAM, VERSION, COMPOUND, 0, 0, 0, 0].map(u32::to_be_bytes);
        let mark = LAST_FRAGMENT | (size_of_val(&header) + body.len()) as u32;
        [&mark.to_be_bytes(), header.as_flattened(), &body].concat()
    };
    let (leader, mut floods) = (cluster.leader(), Vec::new());
    // The replies pile up at the leader, or if they are few at the follower that relays them.
    for (node, connections, calls) in [(1 - leader, 30, 7), (leader, 20, 500)] {
        let (node, calls) = (&cluster.mds[node], (0..calls).flat_map(call).collect());
        floods.push(flood(node.nfs_address(), connections, calls).await);
        visitor.work().await;
        wait_log(node, "closed a stalled connection from 127.0.0.3").await;
    }
    expect_service(&cluster).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn too_long_a_record_or_request_and_too_many_sessions_or_clients_are_refused() {
    let cluster = start(1);
    let (normal, greedy) = (
        Visitor::connect(&cluster, A).await,
        Visitor::connect(&cluster, B).await,
    );
    let (mds, ds) = (greedy.client.session(), &greedy.ds);
    let at_ds = normal.ds.granted().session;
    for node in [&cluster.mds[0], &cluster.ds[0]] {
        let mut stream = B.dial(node.nfs_address()).await.unwrap();
        stream
            .write_u32(LAST_FRAGMENT | (RECORD_BYTES_MAX + 1))
            .await
            .unwrap();
        expect_closed(stream).await;
    }

    let ops = |count| vec![Op::PutFh(greedy.client.root().clone()); count];
    for session in [mds, ds] {
        assert_eq!(status(session, ops(63)).await, Status::Ok);
        assert_eq!(status(session, ops(64)).await, Status::TooManyOps);
    }
    let older = B.link(cluster.mds[0].nfs_address(), 0);
    assert_eq!(older.send(ops(65)).await.unwrap().status, Status::Resource);

    assert_eq!(greedy.add_sessions(300).await, (255, Status::NoSpc));
    assert_eq!(
        Visitor::add_clients(mds, 17_000).await,
        (16_383, Status::Delay)
    );
    wait_log(&cluster.mds[0], "refused a new client at 127.0.0.3").await;
    // A data server forgets the greedy host's own clients to make room.
    assert_eq!(Visitor::add_clients(ds, 17_000).await, (17_000, Status::Ok));
    assert_eq!(status(&normal.ds, []).await, Status::Ok);
    assert_eq!(normal.ds.granted().session, at_ds);
    expect_service(&cluster).await;
}

/// Sends a request on the first use of a slot, and asks for its reply to be kept.
async fn on_slot(link: &Link, session: SessionId, slot: u32, ops: &Compound) -> Response {
    let first = Op::Sequence(SequenceArgs {
        session,
        sequence: 1,
        slot,
        highest_slot: slot,
        cache_this: true,
    });
    link.send([&[first], ops.as_ref()].concat()).await.unwrap()
}

#[tokio::test(flavor = "multi_thread")]
async fn with_the_reply_cache_full_a_resent_change_still_runs_once() {
    const READ_BYTES: u32 = 16_000;
    let cluster = start(1);
    let greedy = Visitor::connect(&cluster, B).await;
    let file = greedy.open("/file").await.unwrap();
    file.set_len(READ_BYTES.into()).await.unwrap();
    let (link, granted) = (
        greedy.client.session().link(),
        greedy.client.session().granted(),
    );
    let new_session = async |number| {
        let create = Op::CreateSession(CreateSessionArgs {
            client: greedy.client.session().server().client,
            sequence: granted.sequence + number,
            flags: 0,
            fore: ChannelAttrs {
                max_requests: SLOTS_MAX,
                max_response_cached: CACHED_BYTES_MAX,
                ..granted.fore
            },
            back: granted.back,
            cb_program: 0,
            security: Vec::new(),
        });
        link.send([create])
            .await
            .unwrap()
            .create_session()
            .unwrap()
            .session
    };
    let read = Compound::at(file.fh()).read(file.stateid(), 0, READ_BYTES);
    let mut resends = Vec::new();
    for number in 1..=34 {
        let session = new_session(number).await;
        join_all((0..SLOTS_MAX).map(|slot| on_slot(link, session, slot, &read))).await;
        resends.push(on_slot(link, session, 0, &read).await.status);
    }
    assert_eq!(resends[..32], [Status::Ok; 32]);
    assert_eq!(resends[33], Status::RetryUncachedRep);

    let make = Compound::root()
        .create("made", CreateKind::Directory, 0o777)
        .get_fh();
    let session = new_session(35).await;
    let first = on_slot(link, session, 0, &make).await.ok().unwrap();
    assert_eq!(on_slot(link, session, 0, &make).await, first);
    expect_service(&cluster).await;
}
