//! The main job: Linux mounts the cluster, and its data goes straight to the data servers.

use weft_harness::{Capture, Cluster, Guest, Kernel, Operation, isolated};

use crate::support::{MIB, READ, WRITTEN, client, copy_sources};

#[test]
fn linux_6_12_stripes_files_and_runs_real_programs_on_4_2() {
    isolated(|| main_job(Kernel::V6_12, "vers=4.2"));
}

#[test]
fn linux_6_1_stripes_files_and_runs_real_programs_on_4_1() {
    isolated(|| main_job(Kernel::V6_1, "vers=4.1"));
}

fn main_job(kernel: Kernel, version: &str) {
    let mut guest = Guest::boot(kernel);
    let mut cluster = Cluster::of(1, 3).start();
    guest.make_noise("big", 48 * MIB);

    let capture = Capture::start();
    guest.mount(cluster.nfs_ip(), version);
    guest.run("dd if=/tmp/big of=/mnt/big bs=1M conv=fsync; cold; cmp /tmp/big /mnt/big");
    assert_eq!(cluster.wait_counted(WRITTEN, 48 * MIB), [16 * MIB; 3]);
    assert_eq!(cluster.wait_counted(READ, 48 * MIB), [16 * MIB; 3]);
    let traffic = capture.finish();
    assert!(traffic.to_mds(Operation::Layoutget) > 0);
    let io = [Operation::Write, Operation::Read, Operation::ReadPlus];
    assert_eq!(io.map(|operation| traffic.to_mds(operation)), [0; 3]);

    let capture = Capture::start();
    run_programs(&mut guest);
    guest.run("umount /mnt");
    capture.finish();

    // The restart also puts the counters back to zero.
    cluster
        .mds
        .iter_mut()
        .chain(&mut cluster.ds)
        .for_each(|node| node.terminate());
    cluster.mds[0].args.push("--no-layouts".into());
    cluster.start();
    let capture = Capture::start();
    guest.mount(cluster.nfs_ip(), version);
    guest.run("cmp /tmp/big /mnt/big");
    guest.run(
        "head -c 5000000 /tmp/big >/mnt/part; cold; cmp /mnt/part <(head -c 5000000 /tmp/big)",
    );
    let traffic = capture.finish();
    assert!(traffic.to_mds(Operation::Write) >= 5);
    assert!(traffic.to_mds(Operation::Read) + traffic.to_mds(Operation::ReadPlus) >= 48);
    assert_eq!(cluster.ds_numbers(&cluster.led_status(), READ), [0; 3]);
}

fn run_programs(guest: &mut Guest) {
    copy_sources(guest);
    // `tar d` compares contents, modes, owners, times and links.
    guest.run("tar xf /tmp/tree.tar -C /mnt; cold; tar df /tmp/tree.tar -C /mnt");
    guest.run(
        "git clone -q --no-local /tmp/tree.git /mnt/clone; cold; git -C /mnt/clone fsck --strict",
    );
    assert_eq!(guest.run("git -C /mnt/clone status --porcelain"), "");
    guest.fsx(1000, 1);
    guest.run(
        "fio --name=verify --filename=/mnt/fio --size=12M --rw=randwrite --bsrange=4k-1536k \
         --direct=1 --ioengine=libaio --iodepth=8 --verify=crc32c --verify_fatal=1 \
         --verify_state_save=0 --fallocate=none",
    );
}

#[test]
fn two_clusters_on_one_client_are_not_mistaken_for_each_other() {
    isolated(|| {
        let capture = Capture::start();
        let clusters = [Cluster::of(1, 2).start(), Cluster::of(1, 2).start()];
        let mut guest = client(&clusters[0]);
        guest.run(&format!("mount -t nfs {}:/ /srv", clusters[1].nfs_ip()));
        guest.make_noise("first", 4 * MIB);
        guest.make_noise("second", 6 * MIB);
        guest.run(
            "cp /tmp/first /mnt/file; cp /tmp/second /srv/file; mkdir /srv/only; cold
             cmp /tmp/first /mnt/file; cmp /tmp/second /srv/file",
        );
        assert_eq!(
            guest.run("echo /mnt/* /srv/*"),
            "/mnt/file /srv/file /srv/only"
        );
        assert_eq!(clusters[0].wait_counted(WRITTEN, 4 * MIB), [2 * MIB; 2]);
        assert_eq!(clusters[1].wait_counted(WRITTEN, 6 * MIB), [3 * MIB; 2]);
        capture.finish();
    });
}
