//! Servers that are killed, restarted and moved under a mounted client.

use weft_harness::{
    Callback, Capture, Cluster, Guest, Host, Kernel, Operation, isolated, two_clients,
};

use crate::support::{MIB, NFS4ERR_NOMATCHING_LAYOUT, READ, WRITTEN, client, copy_sources};

#[test]
fn killing_every_server_loses_nothing_and_needs_no_remount() {
    isolated(|| {
        let capture = Capture::start();
        let mut cluster = Cluster::of(1, 3).start();
        let (mut a, mut b) = two_clients(&cluster);
        a.make_noise("data", 7 * MIB);
        b.make_noise("data", 7 * MIB);
        copy_sources(&mut a);
        a.run("cd /mnt; tar xf /tmp/tree.tar; cp /tmp/data .; chown 12345:54321 data; sync");
        a.keep("cd /mnt/tree/src; exec 3>>/mnt/log");
        a.run("echo before >&3; sync /mnt/log");

        cluster.kill();
        cluster.start();

        a.run("echo after >&3; sync /mnt/log; test -s main.rs; mkdir made-after");
        a.run("cold; tar df /tmp/tree.tar -C /mnt");
        assert_eq!(b.run("stat -c %u:%g /mnt/data"), "12345:54321");
        assert_eq!(b.run("cat /mnt/log"), "before\nafter");
        b.run("cmp /tmp/data /mnt/data; test -d /mnt/tree/src/made-after");
        // Each client kept its first session, so neither had anything to reclaim.
        assert_eq!(capture.finish().to_mds(Operation::CreateSession), 2);
    });
}

#[test]
fn any_one_of_three_metadata_servers_can_be_killed() {
    isolated(|| {
        let capture = Capture::start();
        let mut guest = Guest::boot(Kernel::V6_1);
        let mut cluster = Cluster::of(3, 3).start();
        guest.make_noise("data", 4 * MIB);
        let first = cluster.leader();
        for round in 0..3 {
            let victim = (first + round) % 3;
            guest.mount(cluster.mds[(victim + 1) % 3].ip(), "vers=4.1");
            guest.run(&format!(
                "cd /mnt; cp /tmp/data new; sync new; mv new file{round}"
            ));
            cluster.mds[victim].kill();
            let checked =
                guest.run("cold; cd /mnt; for f in *; do cmp /tmp/data $f; echo $f; done");
            assert_eq!(checked, ["file0", "file1", "file2"][..=round].join("\n"));
            guest.run("umount /mnt");
            cluster.start();
            cluster.wait_healthy();
        }
        capture.finish();
    });
}

#[test]
fn data_servers_can_restart_stop_and_move() {
    isolated(|| {
        let capture = Capture::start();
        let mut cluster = Cluster::of(1, 2).service_address().start();
        let mut guest = client(&cluster);
        guest.make_noise("data", 6 * MIB);
        a_restart_before_commit_makes_the_client_write_again(&mut cluster, &mut guest);
        files_outlive_growth_and_new_addresses(&mut cluster, &mut guest);
        a_stopped_server_never_reads_as_zeros(&mut cluster, &mut guest);
        capture.finish();
    });
}

/// Linux commits a direct write once all its WRITEs are answered, so a frozen server keeps the
/// other's share uncommitted.
fn a_restart_before_commit_makes_the_client_write_again(cluster: &mut Cluster, guest: &mut Guest) {
    guest.run("dd if=/dev/zero of=/mnt/old bs=2M count=1 oflag=direct");
    assert_eq!(cluster.wait_counted(WRITTEN, 2 * MIB), [MIB; 2]);
    guest.keep("exec 3<>/mnt/old");
    cluster.ds[1].pause();
    guest.spawn("write", "dd if=/tmp/data bs=6M oflag=direct >&3");
    let wait_written = |cluster: &Cluster, bytes| {
        cluster.wait_status("a count of writes", |status| {
            cluster.ds_numbers(status, WRITTEN)[0] == bytes
        })
    };
    wait_written(cluster, 4 * MIB);
    cluster.ds[0].kill();
    cluster.ds[0].start();
    wait_written(cluster, 0);
    cluster.ds[1].resume();
    guest.join("write").ok();
    guest.keep("exec 3>&-");
    guest.run("cold; cmp /tmp/data /mnt/old");
    // The heartbeats that brought the reads brought all the writes.
    cluster.wait_counted(READ, 6 * MIB);
    assert_eq!(
        cluster.ds_numbers(&cluster.led_status(), WRITTEN)[0],
        3 * MIB
    );
}

fn files_outlive_growth_and_new_addresses(cluster: &mut Cluster, guest: &mut Guest) {
    cluster.add_ds();
    guest.keep("exec 3</mnt/old");
    guest.run("cold; cmp /tmp/data /mnt/old");
    let capture = Capture::start();
    cluster.kill();
    cluster.mds[0].host = Host::claim();
    let mds = cluster.mds_list();
    for index in [2, 0, 1] {
        let node = &mut cluster.ds[index];
        node.host = Host::claim();
        node.args = vec!["--mds".into(), mds.clone()];
        node.start();
    }
    cluster.start();

    guest.run("cp /tmp/data /mnt/new; sync /mnt/new");
    assert_eq!(cluster.wait_counted(WRITTEN, 6 * MIB), [2 * MIB; 3]);
    guest.run("cold; cmp /tmp/data /mnt/old; cmp /tmp/data /mnt/new");
    guest.keep("exec 3<&-");
    let answers = capture.finish().answers(Callback::Layoutrecall);
    assert!(answers.contains(&NFS4ERR_NOMATCHING_LAYOUT), "{answers:?}");
}

fn a_stopped_server_never_reads_as_zeros(cluster: &mut Cluster, guest: &mut Guest) {
    const DIFFERS: i32 = 1;
    guest.run("cold");
    cluster.ds[1].terminate();
    guest.spawn("read", "cmp /tmp/data /mnt/new");
    cluster.wait_status("a server to be down", |status| status["healthy"] == false);
    // The guest is at work all the while: it has had the chance to read the missing stripe.
    guest.run("mkdir /mnt/meanwhile; sleep 2");
    let early = guest.finished("read");
    assert!(
        early.as_ref().is_none_or(|read| read.code > Some(DIFFERS)),
        "{early:?}"
    );
    cluster.start();
    let read = early.unwrap_or_else(|| guest.join("read"));
    assert_ne!(read.code, Some(DIFFERS), "{read:?}");
    guest.run("cold; cmp /tmp/data /mnt/new");
}
