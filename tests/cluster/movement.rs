//! Catching up, rebalancing and draining move what they must and little more.
//!
//! `tests/long` runs the same tests at full size: `crate::SHRINK` divides the sizes.

use weft_harness::{Cluster, Dataset, wait_until};

use crate::SHRINK;

const MIB: usize = 1 << 20;

/// Each server's use, once it adds up to about `total` and is even to within a tenth.
fn wait_even(cluster: &Cluster, total: usize) -> Vec<u64> {
    let status = cluster.wait_status("the use to be measured, and even", |status| {
        let used = cluster.ds_numbers(status, "used_bytes");
        let (least, most) = (used.iter().min().unwrap(), used.iter().max().unwrap());
        let sum = used.iter().sum::<u64>() as usize;
        (total..total + total / 20).contains(&sum) && most - least <= least / 10
    });
    cluster.ds_numbers(&status, "used_bytes")
}

fn moved(cluster: &Cluster) -> usize {
    cluster
        .ds_numbers(&cluster.led_status(), "repair_bytes")
        .iter()
        .sum::<u64>() as usize
}

#[test]
fn a_server_that_returns_gets_only_what_changed() {
    let (total, changed) = (2048 * MIB / SHRINK, 10 * MIB / SHRINK);
    let mut cluster = Cluster::of(1, 2).copies(2).threaded().start();
    let mut data = Dataset::write(&cluster, 4, total / 4);
    cluster.ds[0].kill();
    data.scribble(changed);
    cluster.start();
    cluster.wait_healthy();
    let moved = moved(&cluster);
    println!("{changed} bytes changed in {total}, and {moved} were moved");
    assert!((changed / 2..=changed).contains(&moved));
    cluster.ds[1].terminate();
    data.check();
}

#[test]
fn doubling_the_servers_evens_their_use_and_a_drain_empties_one() {
    let (files, size) = (64, 32 * MIB / SHRINK);
    let stored = 2 * files * size;
    let mut cluster = Cluster::of(1, 2).copies(2).threaded().start();
    let mut data = Dataset::write(&cluster, files, size);
    wait_even(&cluster, stored);
    data.under_load(|| {
        let newcomers = [cluster.new_ds(), cluster.new_ds()];
        cluster.ds.extend(newcomers);
        cluster.start();
        cluster.wait_status("the rebalance to end", |status| {
            status["rebalancing"] == false && status["healthy"] == true
        });
    });
    let (used, moved) = (wait_even(&cluster, stored), moved(&cluster));
    println!(
        "use is {used:?} after moving {moved} bytes, of which {} were needed",
        stored / 2
    );
    assert!(moved <= stored / 2 * 12 / 10);

    let host = cluster.ds[0].ip().to_string();
    cluster
        .weft(&["remove-ds", &host])
        .fails_with(&["weft drain"]);
    data.under_load(|| {
        cluster.weft(&["drain", &host, "--no-wait"]).ok();
        // The drain outlives a restart of the leader and of the server itself.
        cluster.mds[0].kill();
        cluster.ds[0].kill();
        cluster.start();
        cluster.weft(&["drain", &host]).ok();
    });
    wait_until("an empty server", || cluster.ds[0].components().is_empty());
    cluster.weft(&["remove-ds", &host]).ok();
    let mut removed = cluster.ds.remove(0);
    assert!(removed.wait_exit().success());
    assert!(removed.log().contains("was removed from the cluster"));
    cluster.wait_healthy();
    data.check();
}
