//! Linux writes twice a quota into its directory. `tests/long` does it at full size.

use weft_harness::{Cluster, Guest};

const MIB: u64 = 1 << 20;

/// The guest has the cluster's root on `/mnt`.
pub fn overfill(cluster: &Cluster, guest: &mut Guest, limit_mib: u64) {
    let (limit, key) = (limit_mib * MIB, "direct_write_bytes");
    let before: u64 = cluster.ds_numbers(&cluster.led_status(), key).iter().sum();
    let set = [
        "quota",
        "set",
        "/limited",
        "--create",
        "--bytes",
        &limit.to_string(),
    ];
    cluster.weft(&set).ok();
    let df = "df -B1 --output=size,avail /mnt/limited | tail -n 1 | xargs";
    assert_eq!(guest.run(df), format!("{limit} {limit}"));

    let count = 2 * limit_mib;
    let written = guest.attempt(&format!(
        "dd if=/dev/zero of=/mnt/limited/file bs=1M count={count} conv=fsync"
    ));
    assert!(
        written.stdout.contains("Disk quota exceeded"),
        "{written:?}"
    );
    assert_eq!(
        guest.run("cold; stat -c %s /mnt/limited/file"),
        limit.to_string()
    );
    assert_eq!(guest.run(df), format!("{limit} 0"));
    let direct: u64 = cluster
        .wait_counted(key, before + limit / 10 * 9)
        .iter()
        .sum();
    let stored: u64 = cluster.ds.iter().map(|ds| ds.disk_bytes()).sum();
    println!(
        "a quota of {limit} bytes: {} written through layouts, {stored} on disk",
        direct - before
    );
    // Checksums, and the other files of the test, take a little.
    assert!(stored <= limit + limit / 100 + MIB);

    guest.run("rm /mnt/limited/file; echo again >/mnt/limited/file; sync /mnt/limited/file");
}
