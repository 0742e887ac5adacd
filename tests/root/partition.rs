//! A leader that is cut off, a cluster without a quorum, and the service address on the move.

use std::{
    io::{ErrorKind, Read},
    net::{IpAddr, SocketAddr, TcpStream},
    time::Duration,
};

use tokio::runtime::Runtime;
use weft_client::{Client, Options};
use weft_harness::{Cluster, Host, Node, isolated, run, shell, wait_until};
use weft_proto::env::System;

async fn connect(ip: IpAddr) -> Client {
    let address = [SocketAddr::new(ip, 2049)];
    Client::connect(&System::env(None), &address, Options::default())
        .await
        .unwrap()
}

#[test]
fn a_leader_that_wakes_up_cut_off_serves_no_stale_read() {
    isolated(|| {
        let (mut cluster, runtime) = (Cluster::of(3, 1).start(), Runtime::new().unwrap());
        cluster.wait_healthy();
        let old = cluster.leader();
        let reader = runtime.block_on(connect(cluster.mds[old].ip()));
        // Stopped, it has no chance to notice the cut before it is asked.
        cluster.mds[old].pause();
        cluster.mds[old]
            .host
            .cut_from(cluster.mds.iter().map(Node::ip));
        let new = cluster.leader_after(old);
        let made = runtime.block_on(async {
            let writer = connect(cluster.mds[new].ip()).await;
            writer.mkdir(writer.root(), "new", 0o755).await.unwrap()
        });
        let read = runtime.spawn(async move { reader.resolve("new").await });
        let queued = format!(
            "ip netns exec {} ss -Htn sport 2049",
            cluster.mds[old].host.namespace()
        );
        wait_until("the request to arrive", || {
            shell(&queued).split_whitespace().nth(1) != Some("0")
        });
        cluster.mds[old].resume();
        cluster.mds[old].wait_log("stepping down");
        assert!(!read.is_finished());

        cluster.mds[old].host.heal();
        assert_eq!(runtime.block_on(read).unwrap().unwrap().fh, made);
    });
}

#[test]
fn without_a_quorum_status_says_so_and_calls_wait_until_it_is_back() {
    isolated(|| {
        let (cluster, runtime) = (Cluster::of(3, 1).start(), Runtime::new().unwrap());
        cluster.wait_healthy();
        let client = runtime.block_on(connect(cluster.nfs_ip()));
        cluster.mds[1..].iter().for_each(|node| node.host.silence());
        cluster.wait_status("no leader", |status| {
            status.is_object() && status["leader"].is_null()
        });
        let make = runtime.spawn(async move { client.mkdir(client.root(), "held", 0o755).await });
        cluster
            .weft(&["status"])
            .fails_with(&["not serving", "quorum"]);
        assert!(!make.is_finished());

        cluster.mds[2].host.heal();
        runtime.block_on(make).unwrap().unwrap();
        cluster.insist(&["status"]);
    });
}

pub fn holds(node: &Node, service: IpAddr) -> bool {
    let addresses = shell(&format!("ip -n {} -o address", node.host.namespace()));
    addresses.contains(&format!(" {service}/"))
}

/// Waits until the leader alone holds the address, and opens a connection that then stays idle.
fn idle_connection(cluster: &Cluster, runtime: &Runtime, service: IpAddr) -> (usize, TcpStream) {
    cluster.wait_healthy();
    let leader = weft_harness::wait_for("the leader alone to hold the address", || {
        let (leader, mut nodes) = (cluster.leader(), cluster.mds.iter().enumerate());
        (nodes.all(|(i, node)| holds(node, service) == (i == leader))).then_some(leader)
    });
    let idle = weft_harness::wait_for("a connection", || TcpStream::connect((service, 2049)).ok());
    // A later connection is served only after the first one's address is replicated.
    runtime.block_on(connect(service));
    idle.set_read_timeout(Some(Duration::from_secs(60)))
        .unwrap();
    (leader, idle)
}

fn the_address_follows_the_leader(mut cluster: Cluster, service: IpAddr) {
    let runtime = Runtime::new().unwrap();
    let end = |mut idle: TcpStream| idle.read(&mut [0]).map_err(|error| error.kind());
    cluster.start();

    let (leader, idle) = idle_connection(&cluster, &runtime, service);
    cluster.mds[leader].host.silence();
    assert_eq!(end(idle), Err(ErrorKind::ConnectionReset));
    cluster.mds[leader].host.heal();

    let (leader, idle) = idle_connection(&cluster, &runtime, service);
    cluster.insist(&["transfer-leader"]);
    assert!(!holds(&cluster.mds[leader], service));
    // A close would have come from the old leader, before the address had moved.
    assert_eq!(end(idle), Err(ErrorKind::ConnectionReset));

    let (leader, _) = idle_connection(&cluster, &runtime, service);
    cluster.mds[leader].kill();
    wait_until("the address to lapse", || {
        !holds(&cluster.mds[leader], service)
    });
    cluster.start();
    idle_connection(&cluster, &runtime, service);
}

#[test]
fn an_ipv4_service_address_follows_the_leader_and_resets_its_clients() {
    isolated(|| {
        let cluster = Cluster::of(3, 1).service_address().build();
        let service = cluster.nfs_ip();
        the_address_follows_the_leader(cluster, service);
    });
}

#[test]
fn an_ipv6_service_address_follows_the_leader_and_resets_its_clients() {
    isolated(|| {
        let args = [
            "--service-address",
            "2001:db8::99/64",
            "--allow",
            "2001:db8::/64",
        ];
        let cluster = Cluster::of(3, 1).mds_args(&args).build();
        shell("ip address add 2001:db8::1/64 dev br0 nodad");
        for (node, number) in cluster.mds.iter().zip(10..) {
            let namespace = node.host.namespace();
            shell(&format!(
                "ip -n {namespace} address add 2001:db8::{number}/64 dev eth0 nodad"
            ));
        }
        the_address_follows_the_leader(cluster, "2001:db8::99".parse().unwrap());
    });
}

#[test]
fn a_service_address_that_cannot_be_held_is_refused_at_the_start() {
    isolated(|| {
        let mut node = Node::new("mds", &[]);
        node.args = vec![format!("--service-address={}/24", node.ip())];
        run(&mut node.command()).fails_with(&["own addresses", "--service-address"]);
        assert!(holds(&node, node.ip()));

        let mut unprivileged = node.host.command("setpriv");
        unprivileged.args(["--bounding-set=-net_admin", "--inh-caps=-net_admin"]);
        unprivileged
            .arg(weft_harness::weft().get_program())
            .args(["mds", "--dir"])
            .arg(&node.dir);
        unprivileged
            .arg(format!("--listen={}", node.ip()))
            .env("WEFT_SECRET", weft_harness::SECRET);
        unprivileged.arg(format!("--service-address={}/24", Host::spare_ip()));
        run(&mut unprivileged).fails_with(&["CAP_NET_ADMIN"]);
    });
}
