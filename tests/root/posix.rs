//! The POSIX conformance suite, pjdfstest.

use weft_harness::{Cluster, Guest, Kernel, isolated};

#[test]
fn pjdfstest_passes_on_4_1() {
    isolated(|| pjdfstest("vers=4.1"));
}

#[test]
fn pjdfstest_passes_on_4_2() {
    isolated(|| pjdfstest("vers=4.2"));
}

fn pjdfstest(version: &str) {
    let mut guest = Guest::boot(Kernel::V6_12);
    let cluster = Cluster::of(1, 3).start();
    guest.mount(cluster.nfs_ip(), version);
    guest.pjdfstest(&[]);
}
