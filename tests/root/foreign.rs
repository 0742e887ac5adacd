//! nfs-rs, a pNFS client that shares no code with Weft. `tests/bin/install-tools` builds it.

use std::fs;

use weft_harness::{Cluster, asset, noise, shell};

use crate::support::{MIB, READ, WRITTEN};

#[test]
fn nfs_rs_reads_and_writes_the_data_servers() {
    let cluster = Cluster::of(1, 3).start();
    let foreign = |verb: &str, rest: &str| {
        shell(&format!(
            ". '{}'; cd '{}'; foreign-client {verb} '{}?version=4.1&noresvport=true' {rest}",
            asset("bin/paths.sh").display(),
            cluster.local("").display(),
            cluster.url("/"),
        ))
    };
    let content = noise(1, 6 * MIB as usize + 1);
    fs::write(cluster.local("source"), &content).unwrap();

    foreign("put", "theirs <source");
    cluster
        .weft(&["get", "--no-layouts", &cluster.url("theirs"), "copy"])
        .ok();
    assert!(fs::read(cluster.local("copy")).unwrap() == content);

    cluster
        .weft(&["put", "--no-layouts", "source", &cluster.url("ours")])
        .ok();
    foreign("get", "ours >copy");
    assert!(fs::read(cluster.local("copy")).unwrap() == content);

    for counter in [WRITTEN, READ] {
        let counts = cluster.wait_counted(counter, 6 * MIB);
        assert!(counts.iter().all(|&bytes| bytes >= 2 * MIB), "{counts:?}");
    }
}
