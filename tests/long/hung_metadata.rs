//! A metadata leader whose disk stops answering.

use std::fs;

use weft_harness::{Cluster, Image, isolated};

#[test]
fn a_leader_with_a_hung_disk_hands_over_and_is_named_though_it_is_idle() {
    isolated(|| {
        let mut cluster = Cluster::of(3, 1).build();
        let image = |number| Image::new(cluster.local(&format!("disk{number}")), "256M");
        let disks = Vec::from_iter((0..3).map(image));
        for (node, disk) in cluster.mds.iter_mut().zip(&disks) {
            node.dir = disk.0.join("mds");
        }
        cluster.start();
        cluster.wait_healthy();
        let leader = cluster.leader();
        let frozen = disks[leader].freeze();
        let heir = cluster.leader_after(leader);
        let host = cluster.mds[leader].ip();
        let warning = format!("metadata server {host} has a disk that does not answer");
        cluster.wait_status("a warning", |status| {
            status["warnings"].to_string().contains(&warning)
        });
        fs::write(cluster.local("file"), "text").unwrap();
        let url = format!("nfs://{}/file", cluster.mds[heir].ip());
        cluster.weft(&["put", "file", &url]).ok();
        drop(frozen);
        cluster.wait_healthy();
    });
}
