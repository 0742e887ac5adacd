//! Bytes that were cut off never come back, whatever else happens meanwhile.

use weft_harness::{Callback, Capture, Cluster, Guest, Operation, isolated, wait_until};

use crate::support::{MIB, two_clients};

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

        fill(&mut a);
        b.keep("exec 3</mnt/file");
        b.run("head -c 3M <&3 >/dev/null");
        let recall = Capture::start();
        a.run(CUT);
        a.run(EXTEND);
        check(&mut b);
        let traffic = recall.finish();
        assert!(traffic.accepted(Callback::Layoutrecall) > 0);
        assert!(traffic.to_mds(Operation::Layoutreturn) > 0);
        b.keep("exec 3<&-");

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
