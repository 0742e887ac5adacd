//! Which way file data takes between the leader and a data server. `tls.rs` has the case of TLS.

use std::fs;

use weft_harness::{Cluster, metric, noise, wait_until};
use weft_proto::{env::System, lane::Lane};

use crate::nfs::MIB;

/// The bytes that the data servers have moved for the leader: in all, and in the clear.
pub fn moved(cluster: &Cluster) -> [u64; 2] {
    let pages: String = cluster.ds.iter().map(|ds| ds.get("/metrics")).collect();
    let all = metric(&pages, "weft_ds_io_bytes_total", &[r#"path="mds""#]);
    [all, metric(&pages, "weft_ds_lane_bytes_total", &[])].map(|bytes| bytes as u64)
}

/// Writes 3 MiB through the leader, and reads them back.
fn round_trip(cluster: &Cluster, seed: u64) {
    let (content, url) = (noise(seed, 3 * MIB as usize), cluster.url("/file"));
    fs::write(cluster.local("source"), &content).unwrap();
    cluster.weft(&["put", "source", &url, "--no-layouts"]).ok();
    cluster.weft(&["get", &url, "copy", "--no-layouts"]).ok();
    assert!(fs::read(cluster.local("copy")).unwrap() == content);
}

fn takes_lanes(cluster: &Cluster, seed: u64) -> bool {
    let [_, before] = moved(cluster);
    round_trip(cluster, seed);
    moved(cluster)[1] - before == 6 * MIB
}

#[test]
fn a_plain_clients_data_takes_a_lane_and_outlives_it() {
    let mut cluster = Cluster::of(1, 2).start();
    wait_until("lanes", || takes_lanes(&cluster, 1));
    cluster.ds[0].kill();
    cluster.ds[0].start();
    cluster.wait_healthy();
    round_trip(&cluster, 2);
}

#[test]
fn without_layouts_nothing_is_in_the_clear() {
    let cluster = Cluster::of(1, 2).mds_args(&["--no-layouts"]).start();
    round_trip(&cluster, 1);
    assert_eq!(moved(&cluster), [6 * MIB, 0]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_lane_with_a_made_up_key_is_refused_and_leaves_the_leaders_alone() {
    let cluster = Cluster::of(1, 1).start();
    wait_until("a lane", || takes_lanes(&cluster, 1));
    let env = System::env(None);
    let stream = env.connect(&cluster.ds[0].nfs_address().to_string()).await;
    assert!(Lane::start(&env, stream.unwrap(), &[0; 16]).await.is_err());
    assert!(takes_lanes(&cluster, 2));
}
