//! Leader failures under a working application.
//!
//! `tests/long` runs twenty: `crate::SHRINK` leaves one of each kind.

use weft_harness::{Churn, Cluster, Fault, isolated, two_clients};

use crate::SHRINK;

#[test]
fn leader_failures_give_no_error_and_lose_no_lock() {
    isolated(|| {
        let mut cluster = Cluster::of(3, 3).service_address().start();
        let (mut a, mut b) = two_clients(&cluster);
        let churn = Churn::start(&mut a);
        assert!(b.try_lock("/mnt/journal", 1 << 20));
        let faults = [Fault::Kill, Fault::Freeze, Fault::Partition, Fault::Silence];
        for fault in faults.into_iter().cycle().take(20 / SHRINK) {
            cluster.lose_leader(fault, || {
                assert!(!b.try_lock("/mnt/journal", 100));
                churn.wait_progress();
            });
            churn.wait_progress();
        }
        let journal = churn.finish();
        assert_eq!(b.run("cold; cat /mnt/journal"), journal);
        assert_eq!(b.run("ls -A /mnt"), "journal");
        assert!(b.try_lock("/mnt/journal", 100));
    });
}
