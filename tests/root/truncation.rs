//! Bytes that were cut off never come back, whatever else happens meanwhile.

use weft_harness::{
    Callback, Capture, Cluster, Guest, Operation, isolated, two_clients, wait_until,
};

use crate::support::{MIB, NFS4_OK, NFS4ERR_NOMATCHING_LAYOUT};

const CUT: &str = "truncate -s 1000 /mnt/file";
/// Opening the file would wait for an absent data server, which may know of a larger size.
const CUT_OPEN_FILE: &str = "perl -e 'truncate(STDIN, 1000) or die $!' <&3";
const EXTEND: &str = "truncate -s 64M /mnt/file";

#[test]
fn a_file_that_is_cut_and_extended_has_zeros_past_the_cut() {
    isolated(|| {
        let capture = Capture::start();
        let mut cluster = Cluster::of(1, 3).start();
        let (mut a, mut b) = two_clients(&cluster);
        a.make_noise("full", 64 * MIB);
        b.make_noise("full", 1000);
        for guest in [&mut a, &mut b] {
            guest.run("head -c 1000 /tmp/full >/tmp/cut; truncate -s 64M /tmp/cut");
        }

        fill(&mut a);
        a.run(CUT);
        a.run(EXTEND);
        check(&mut a);

        while_another_client_holds_a_layout(&mut a, &mut b);
        while_another_client_uses_its_layout(&mut cluster, &mut a, &mut b);
        with_the_mds_killed_midway(&mut cluster, &mut a);
        check(&mut a);

        fill(&mut a);
        a.keep("exec 3<>/mnt/file");
        cluster.ds[1].kill();
        a.run(CUT_OPEN_FILE);
        cluster.start();
        a.run(EXTEND);
        check(&mut b);
        capture.finish();
    });
}

fn while_another_client_holds_a_layout(a: &mut Guest, b: &mut Guest) {
    fill(a);
    b.keep("exec 3</mnt/file");
    b.run("dd bs=3M count=1 iflag=direct of=/dev/null <&3");
    let capture = Capture::start();
    a.run(CUT);
    a.run(EXTEND);
    check(b);
    assert_eq!(
        capture.finish().answers(Callback::Layoutrecall)[0],
        NFS4ERR_NOMATCHING_LAYOUT
    );
    b.keep("exec 3<&-");
}

/// A frozen data server keeps B's read in flight, so B must accept the recall and return later.
fn while_another_client_uses_its_layout(cluster: &mut Cluster, a: &mut Guest, b: &mut Guest) {
    fill(a);
    a.keep("exec 3<>/mnt/file");
    b.keep("exec 3</mnt/file");
    let answered = |cluster: &Cluster| {
        cluster.mds[0]
            .log()
            .matches("answered a layout recall")
            .count()
    };
    let (recalls, received) = (answered(cluster), "awk '/eth0/ {print $2}' /proc/net/dev");
    let capture = Capture::start();
    cluster.ds[1].pause();
    let before: u64 = b.run(received).parse().unwrap();
    b.spawn("read", "dd bs=3M count=1 iflag=direct of=/dev/null <&3");
    wait_until("B to read", || {
        b.run(received).parse::<u64>().unwrap() > before + 2 * MIB
    });
    a.spawn("cut", CUT_OPEN_FILE);
    wait_until("B to answer the recall", || answered(cluster) > recalls);
    cluster.ds[1].resume();
    a.join("cut").ok();
    b.join("read").ok();
    a.run(EXTEND);
    let traffic = capture.finish();
    // The leader repeats a recall until the layout is back.
    assert_eq!(traffic.answers(Callback::Layoutrecall)[0], NFS4_OK);
    assert!(traffic.to_mds(Operation::Layoutreturn) > 0);
    for guest in [a, b] {
        guest.keep("exec 3<&-");
        check(guest);
    }
}

/// A frozen data server holds the truncation up after the others have applied it.
fn with_the_mds_killed_midway(cluster: &mut Cluster, guest: &mut Guest) {
    fill(guest);
    guest.keep("exec 3<>/mnt/file");
    cluster.ds[1].pause();
    guest.spawn("cut", CUT_OPEN_FILE);
    wait_until("the cut to reach a data server", || {
        cluster.ds[0].disk_bytes() < 8 * MIB
    });
    cluster.mds[0].kill();
    cluster.ds[1].resume();
    cluster.start();
    guest.join("cut").ok();
    guest.keep("exec 3<&-");
    guest.run(EXTEND);
}

fn fill(guest: &mut Guest) {
    guest.run("dd if=/tmp/full of=/mnt/file bs=1M conv=fsync");
}

fn check(guest: &mut Guest) {
    guest.run("cold; cmp /tmp/cut /mnt/file");
}
