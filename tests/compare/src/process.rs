//! What processes, the disk and the network have used, as the kernel counts it.

use std::{env, fs, os::unix::fs::MetadataExt};

use weft_harness::{Cluster, Node};

fn field(text: &str, index: usize) -> f64 {
    text.split_whitespace().nth(index).unwrap().parse().unwrap()
}

pub fn pids(cluster: &Cluster) -> Vec<u32> {
    cluster
        .mds
        .iter()
        .chain(&cluster.ds)
        .map(Node::pid)
        .collect()
}

/// User and system time of all threads, living and dead.
pub fn cpu_seconds(pids: &[u32]) -> f64 {
    let ticks = |pid| {
        let stat = fs::read_to_string(format!("/proc/{pid}/stat")).unwrap();
        let after_name = stat.rsplit_once(')').unwrap().1;
        field(after_name, 11) + field(after_name, 12)
    };
    pids.iter().map(ticks).sum::<f64>() / rustix::param::clock_ticks_per_second() as f64
}

/// A line of `/proc/PID/status` in MiB, such as `VmRSS` or the peak, `VmHWM`.
pub fn memory_mib(pid: u32, key: &str) -> f64 {
    let status = fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
    field(
        status.lines().find(|line| line.starts_with(key)).unwrap(),
        1,
    ) / 1024.0
}

/// Bytes written so far to the disk that holds the servers' directories, journal included.
pub fn disk_written_bytes() -> f64 {
    rustix::fs::sync();
    let device = fs::metadata(env::temp_dir()).unwrap().dev();
    let (major, minor) = (rustix::fs::major(device), rustix::fs::minor(device));
    field(
        &fs::read_to_string(format!("/sys/dev/block/{major}:{minor}/stat")).unwrap(),
        6,
    ) * 512.0
}

/// Bytes sent so far over this network's loopback, headers included.
pub fn loopback_bytes() -> f64 {
    let devices = fs::read_to_string("/proc/self/net/dev").unwrap();
    field(devices.split_once("lo:").unwrap().1, 0)
}
