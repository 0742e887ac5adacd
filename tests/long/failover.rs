//! What a leader failure costs an application, and that a busy machine does not cause one.

use std::{
    hint::spin_loop,
    thread,
    time::{Duration, Instant},
};

use weft_harness::{Churn, Cluster, Fault, Guest, Kernel, isolated};

const TRIALS: usize = 7;
const SATURATION: Duration = Duration::from_secs(600);

#[test]
fn pause_with_a_service_address() {
    isolated(|| {
        let mut guest = Guest::boot(Kernel::V6_12);
        let mut cluster = Cluster::of(3, 3).service_address().start();
        guest.mount(cluster.nfs_ip(), "defaults");
        let churn = Churn::start(&mut guest);
        use Fault::*;
        for fault in [Kill, Silence, Freeze, Partition, Handover, Stop] {
            let pauses = (0..TRIALS).map(|_| pause(&mut cluster, &churn, fault));
            report(&format!("service address, {fault:?}"), pauses.collect());
        }
        report("all rounds", churn.rounds());
        let journal = churn.finish();
        assert_eq!(guest.run("cold; cat /mnt/journal"), journal);
    });
}

#[test]
fn pause_through_a_relay() {
    isolated(|| {
        let mut guest = Guest::boot(Kernel::V6_12);
        let mut cluster = Cluster::of(3, 3).start();
        guest.mount(cluster.mds[0].ip(), "defaults");
        let churn = Churn::start(&mut guest);
        for fault in [Fault::Kill, Fault::Silence, Fault::Handover] {
            let pauses = (0..TRIALS).map(|_| {
                while cluster.leader() == 0 {
                    cluster.lose_leader(Fault::Handover, || churn.wait_progress());
                }
                pause(&mut cluster, &churn, fault)
            });
            report(&format!("relay, {fault:?}"), pauses.collect());
        }
        let journal = churn.finish();
        assert_eq!(guest.run("cold; cat /mnt/journal"), journal);
    });
}

/// The longest round of the application from the fault until the cluster is whole again.
fn pause(cluster: &mut Cluster, churn: &Churn, fault: Fault) -> Duration {
    churn.wait_progress();
    let start = churn.rounds().len();
    cluster.lose_leader(fault, || churn.wait_progress());
    churn.wait_progress();
    churn.rounds().into_iter().skip(start).max().unwrap()
}

fn report(what: &str, mut pauses: Vec<Duration>) {
    pauses.sort();
    let [least, median, most] =
        [0, pauses.len() / 2, pauses.len() - 1].map(|index| pauses[index].as_secs_f64());
    println!("{what:<28} least {least:.2} s  median {median:.2} s  most {most:.2} s");
}

#[test]
fn ten_minutes_with_every_core_saturated_cause_no_election() {
    let cluster = Cluster::of(3, 3).start();
    cluster.wait_healthy();
    let before = cluster.status();
    let end = Instant::now() + SATURATION;
    thread::scope(|scope| {
        for _ in 0..2 * thread::available_parallelism().unwrap().get() {
            scope.spawn(|| {
                while Instant::now() < end {
                    spin_loop();
                }
            });
        }
    });
    let after = cluster.status();
    assert!(before["term"].is_u64());
    assert_eq!(
        (&after["leader"], &after["term"]),
        (&before["leader"], &before["term"])
    );
}
