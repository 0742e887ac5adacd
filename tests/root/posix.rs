//! The POSIX conformance suite, pjdfstest.

use weft_harness::{Cluster, Guest, Kernel, isolated};

/// What Linux's NFS client fails with any server. `docs/testing.md` gives the reasons.
const CLIENT_FAILURES: [&str; 2] = ["unlink::open_file_not_freed", "utimensat::follow_symlink"];
const PASSES_MIN: usize = 380;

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
    let script = r#"cd /mnt; NO_COLOR=1 pjdfstest -c "$ASSETS/pjdfstest.toml" -p /mnt"#;
    let report = guest.attempt(script).stdout;
    let with = |verdict: &str| -> Vec<&str> {
        let lines = report
            .lines()
            .filter(|line| line.trim_end().ends_with(verdict));
        lines
            .filter_map(|line| line.split_whitespace().next())
            .collect()
    };
    let others: Vec<_> = report
        .lines()
        .filter(|line| !line.ends_with(" ok"))
        .collect();
    eprintln!("{}", others.join("\n"));
    let mut failed = with(" FAILED");
    failed.retain(|name| !CLIENT_FAILURES.contains(name));
    assert_eq!(failed, [""; 0]);
    assert!(with(" ok").len() >= PASSES_MIN);
}
