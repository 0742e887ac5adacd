//! One host goes past each limit, while another is served and the servers stay within a memory cap.
//!
//! `tests/long` has the limits that take a million requests to reach.

use std::{net::SocketAddr, time::Duration};

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
    task::JoinSet,
    time::timeout,
};
use weft_client::Compound;
use weft_harness::{Cluster, Node, Visitor, noise};
use weft_proto::{net::port, nfs4::*, rpc::RECORD_BYTES_MAX};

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
    let calls: Vec<u8> = (0..500).flat_map(call).collect();
    let mut floods = Vec::new();
    for node in &cluster.mds {
        floods.push(flood(node.nfs_address(), 12, calls.clone()).await);
    }
    visitor.work().await;
    wait_log(
        &cluster.mds[cluster.leader()],
        "closed a stalled connection from 127.0.0.3",
    )
    .await;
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
