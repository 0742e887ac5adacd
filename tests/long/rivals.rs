//! Two clusters on one service address, as after a partition heals.

use std::{thread, time::Duration};

use weft_harness::{Cluster, isolated, shell};

#[test]
fn two_clusters_that_hold_one_address_both_say_so() {
    isolated(|| {
        let clusters = ["192.0.2.99/24", "2001:db8::99/64"].map(|net| {
            let flag = format!("--service-address={net}");
            [(); 2].map(|()| Cluster::of(1, 1).mds_args(&[&flag]).build())
        });
        let mut clusters = Vec::from_iter(clusters.into_iter().flatten());
        // The bridge keeps them apart at first.
        for (n, cluster) in clusters.iter_mut().enumerate() {
            let name = cluster.mds[0].host.namespace();
            shell(&format!(
                "ip -n {name} address add 2001:db8::1{n}/64 dev eth0 nodad
                 ip link set {name} type bridge_slave isolated on"
            ));
            cluster.start();
        }
        // Only once they are established does neither give way.
        thread::sleep(Duration::from_secs(12));
        for cluster in &clusters {
            let name = cluster.mds[0].host.namespace();
            shell(&format!(
                "ip link set {name} type bridge_slave isolated off"
            ));
        }
        for cluster in &clusters {
            cluster.wait_status("a warning", |status| {
                status["warnings"]
                    .to_string()
                    .contains("another host holds")
            });
        }
    });
}
