//! A client's address changes under an open, locked file.

use std::time::{Duration, Instant};

use weft_harness::{Cluster, Guest, Kernel, isolated};

/// Linux gives up a connection to a data server after a fixed 180 s.
#[test]
fn writing_goes_on_with_layouts() {
    isolated(|| pause(&[], 270));
}

/// It gives up one to a metadata server after a lease period.
#[test]
fn writing_goes_on_without_layouts() {
    isolated(|| pause(&["--no-layouts"], 90));
}

fn pause(flags: &[&str], seconds_max: u64) {
    let mut guest = Guest::boot(Kernel::V6_12);
    let cluster = Cluster::of(1, 3).mds_args(flags).start();
    guest.mount(cluster.nfs_ip(), "vers=4.2");
    guest.make_noise("data", 3 << 20);
    guest.keep("exec 3>/mnt/file");
    guest.run("flock 3; cat /tmp/data >&3; sync /mnt/file");
    guest.run("ip addr flush dev eth0; ip addr add 192.0.2.150/24 dev eth0");
    let began = Instant::now();
    guest.run("cat /tmp/data >&3; sync /mnt/file");
    let pause = began.elapsed();
    assert!(
        cluster
            .weft(&["clients", "--json"])
            .ok()
            .contains("\"locks\": 1")
    );
    guest.keep("exec 3>&-");
    guest.run("cold; cat /tmp/data /tmp/data | cmp - /mnt/file");
    assert!(!guest.run("dmesg").contains("lost"));
    println!("with {flags:?}, the write took {pause:.0?}");
    assert!(pause < Duration::from_secs(seconds_max));
}
