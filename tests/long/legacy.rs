//! The full-size checks of NFSv3 and 4.0.

use weft_harness::{Cluster, Fault, Guest, Kernel, isolated};

/// What Linux's NFS client fails with NFS-Ganesha too.
const CLIENT_FAILURES: [&str; 1] = ["unlink::open_file_not_freed"];

#[test]
fn pjdfstest_passes_on_v3() {
    // It sets a time of 2^32 seconds, which the protocol cannot carry.
    let excused = [&CLIENT_FAILURES[..], &["utimensat::y2038"]].concat();
    isolated(|| pjdfstest("vers=3", &excused));
}

#[test]
fn pjdfstest_passes_on_v4_0() {
    isolated(|| pjdfstest("vers=4.0", &CLIENT_FAILURES));
}

#[test]
fn twenty_leader_failures_give_no_error_on_v3() {
    isolated(|| leader_failures("vers=3"));
}

#[test]
fn twenty_leader_failures_give_no_error_on_v4_0() {
    isolated(|| leader_failures("vers=4.0"));
}

fn pjdfstest(version: &str, excused: &[&str]) {
    let mut guest = Guest::boot(Kernel::V6_12);
    let cluster = Cluster::of(1, 3).start();
    guest.start_statd();
    guest.mount(cluster.nfs_ip(), version);
    guest.pjdfstest(excused);
}

fn leader_failures(version: &str) {
    let mut guest = Guest::boot(Kernel::V6_12);
    let mut cluster = Cluster::of(3, 3).service_address().start();
    let server = cluster.nfs_ip();
    guest.start_statd();
    guest.mount(server, version);
    guest.run(&format!(
        "mkdir /rival; mount -t nfs -o vers=4.1 {server}:/ /rival"
    ));
    let faults = [Fault::Kill, Fault::Freeze, Fault::Partition, Fault::Silence];
    cluster.fail_under_churn(&mut guest, "/rival", faults.into_iter().cycle().take(20));
}
