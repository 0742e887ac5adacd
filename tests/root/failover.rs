//! Leader failures under a working application.

use weft_harness::{Churn, Cluster, Fault, Program, Rpc, isolated, run};

use crate::support::two_clients;

#[test]
fn twenty_leader_failures_give_no_error_and_lose_no_lock() {
    isolated(|| {
        let mut cluster = Cluster::of(3, 3).service_address().start();
        let (mut a, mut b) = two_clients(&cluster);
        let churn = Churn::start(&mut a);
        assert!(b.try_lock("/mnt/journal", 1 << 20));
        let faults = [Fault::Kill, Fault::Freeze, Fault::Partition, Fault::Silence];
        for fault in faults.into_iter().cycle().take(20) {
            cluster.lose_leader(fault, || {
                assert!(!b.try_lock("/mnt/journal", 100));
                churn.wait_progress();
            });
            churn.wait_progress();
        }
        let journal = churn.finish();
        assert_eq!(b.run("cold; cat /mnt/journal"), journal);
        assert_eq!(b.run("ls -A /mnt"), "journal");
        assert!(b.try_lock("/mnt/journal", 100));
    });
}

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
