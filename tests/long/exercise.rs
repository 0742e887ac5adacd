//! Long runs of the file system exerciser.

use std::time::{Duration, SystemTime};

use weft_harness::{Cluster, Guest, Kernel, isolated};

#[test]
fn fsx_passes_100_000_operations_on_linux_6_12() {
    isolated(|| fsx(Kernel::V6_12));
}

#[test]
fn fsx_passes_100_000_operations_on_linux_6_1() {
    isolated(|| fsx(Kernel::V6_1));
}

fn fsx(kernel: Kernel) {
    let seed = match std::env::var("TEST_SEED") {
        Ok(seed) => seed.parse().unwrap(),
        Err(_) => SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs(),
    };
    eprintln!("TEST_SEED={seed}");
    let mut guest = Guest::boot(kernel);
    guest.patience = Duration::from_secs(7200);
    let cluster = Cluster::of(1, 3).start();
    guest.mount(cluster.nfs_ip(), "vers=4.2");
    guest.fsx(100_000, seed);
}
