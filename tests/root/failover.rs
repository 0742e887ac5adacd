//! What a lost leader leaves behind.

use weft_harness::{Cluster, Fault, Program, Rpc, isolated, run};

/// One would keep a client from being reset, for minutes, if that server soon led again.
#[test]
fn a_lost_leader_keeps_no_socket_of_the_service_address() {
    isolated(|| {
        let mut cluster = Cluster::of(3, 1).service_address().start();
        let address = cluster.nfs_ip();
        for fault in [Fault::Kill, Fault::Handover] {
            let (leader, mut client) = (cluster.leader(), Rpc::new(address));
            client.attempt(Program::NFS3, 0, &[]).unwrap();
            cluster.lose_leader(fault, || drop(client));
            let mut sockets = cluster.mds[leader].host.command("ss");
            sockets.args(["-Htn", "state", "time-wait", "state", "fin-wait-1"]);
            sockets.args([
                "state",
                "fin-wait-2",
                "state",
                "last-ack",
                "src",
                &address.to_string(),
            ]);
            assert_eq!(run(&mut sockets).ok(), "", "{fault:?}");
        }
    });
}
