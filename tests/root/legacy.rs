//! NFSv3 and 4.0 under Linux, and the tools that go with NFSv3.

use std::{fs, net::IpAddr};

use weft_harness::{
    Capture, Cluster, Fault, Guest, Kernel, Node, isolated, noise, run, shell, wait_until,
};

use crate::support::{MIB, with_tools};

/// Each is mounted on `/vVERSION`, and has its own caches and locks, as another client would.
const VERSIONS: [&str; 3] = ["3", "4.0", "4.1"];

#[test]
fn linux_works_over_v3_and_v4_0() {
    isolated(|| {
        let mut guest = Guest::boot(Kernel::V6_12);
        let mut cluster = Cluster::of(3, 3).service_address().start();
        let server = cluster.nfs_ip();
        let capture = Capture::start();
        guest.start_statd();
        for version in VERSIONS {
            guest.run(&format!(
                "mkdir /v{version}; mount -t nfs -o vers={version} {server}:/ /v{version}"
            ));
        }
        the_tools_find(&cluster, server);
        every_version_reads_what_any_wrote(&mut guest);
        locks_hold_across_versions(&mut guest);
        capture.finish();

        mounts_through_rpcbind(&mut guest);
        mounts_with_no_portmapper(&mut guest);
        for (version, faults) in [
            ("vers=3", [Fault::Kill, Fault::Silence]),
            ("vers=4.0", [Fault::Kill, Fault::Freeze]),
        ] {
            guest.mount(server, version);
            guest.fsx(400, 1);
            guest.run("rm /mnt/*");
            cluster.fail_under_churn(&mut guest, "/v4.1", faults);
            guest.run("rm /mnt/journal; umount /mnt");
        }
        a_reboot_frees_locks(&mut guest, server);
    });
}

/// `showmount` and libnfs ask the portmapper for every port.
fn the_tools_find(cluster: &Cluster, server: IpAddr) {
    let content = noise(1, MIB as usize + 1);
    fs::write(cluster.local("source"), &content).unwrap();
    let printed = with_tools(&format!(
        "cd '{}'; showmount -e {server}; rpcinfo -T tcp {server} nfs
         nfs-cp source nfs://{server}//copied; nfs-cp nfs://{server}//copied back
         nfs-ls nfs://{server}/",
        cluster.local("").display(),
    ));
    for expected in [
        "\n/ 192.0.2.0/24\n",
        "version 3 ready",
        "version 4 ready",
        " 1048577 copied\n",
    ] {
        assert!(printed.contains(expected), "no {expected:?} in {printed}");
    }
    assert!(fs::read(cluster.local("back")).unwrap() == content);
}

fn every_version_reads_what_any_wrote(guest: &mut Guest) {
    let length = 3 * MIB + 3901;
    guest.make_noise("data", length);
    let sizes = guest.run(
        "for writer in /v[34]*; do
           cp /tmp/data $writer/by-${writer#/}
           cold
           for reader in /v[34]*; do
             cmp /tmp/data $reader/by-${writer#/}
             stat -c %s $reader/by-${writer#/}
           done
         done",
    );
    assert_eq!(sizes, vec![length.to_string(); 9].join("\n"));
    // With the caches warm, each next open must see the last close.
    let lines = guest
        .run("for round in 1 2; do for v in /v[34]*; do echo $v >>$v/log; done; done; cat /v3/log");
    assert_eq!(lines, ["/v3\n/v4.0\n/v4.1"; 2].join("\n"));
}

fn wait_for_lock(guest: &mut Guest, version: &str) {
    guest.spawn(
        version,
        &format!(r#"perl "$ASSETS/hold-lock.pl" /v{version}/lock "$SHARED/{version}.held""#),
    );
}

fn wait_held(guest: &Guest, version: &str) {
    wait_until("the lock", || {
        assert!(guest.finished(version).map(|it| it.ok()).is_none());
        guest.shared(&format!("{version}.held")).exists()
    });
}

fn release(guest: &Guest, version: &str) {
    fs::remove_file(guest.shared(&format!("{version}.held"))).unwrap();
    guest.join(version).ok();
}

fn locks_hold_across_versions(guest: &mut Guest) {
    for holder in VERSIONS {
        wait_for_lock(guest, holder);
        wait_held(guest, holder);
        for rival in VERSIONS {
            assert!(!guest.try_lock(&format!("/v{rival}/lock"), 5), "{rival}");
        }
        release(guest, holder);
    }

    // Only the kernel's log tells a grant that was accepted from a later try of its own.
    let has_logged = |guest: &mut Guest, pattern: &str| {
        let found = guest.attempt(&format!("grep -E '{pattern}' <(dmesg)"));
        found.code == Some(0)
    };
    wait_for_lock(guest, "4.1");
    wait_held(guest, "4.1");
    guest.run("rpcdebug -m nlm -s client");
    wait_for_lock(guest, "3");
    wait_until("the lock to be blocked", || {
        has_logged(guest, "server returns status 3")
    });
    release(guest, "4.1");
    wait_held(guest, "3");
    wait_until("the grant", || has_logged(guest, "GRANTED +status 0"));
    guest.run("rpcdebug -m nlm -c");
    assert!(!guest.try_lock("/v4.1/lock", 5));
    release(guest, "3");
}

fn mounts_through_rpcbind(guest: &mut Guest) {
    let mut cluster = Cluster::of(1, 1).build();
    let server = cluster.nfs_ip();
    shell("mkdir /run/rpcbind");
    run(&mut cluster.mds[0].host.command("/sbin/rpcbind")).ok();
    cluster.start();
    the_tools_find(&cluster, server);
    guest.mount(server, "vers=3");
    assert!(guest.try_lock("/mnt/copied", 0));
    guest.run("umount /mnt");

    let programs = || with_tools(&format!("rpcinfo -p {server}"));
    assert!(programs().contains("nlockmgr"));
    cluster.mds[0].terminate();
    assert!(!programs().contains("2049"), "{}", programs());
}

fn mounts_with_no_portmapper(guest: &mut Guest) {
    let mut node = Node::new("up", &["--no-portmap", "--allow", "192.0.2.0/24"]);
    node.start();
    node.wait_log("Stop it with");
    let log = node.log();
    let (_, hint) = log.split_once("For NFSv3: sudo ").unwrap();
    guest.run(hint.lines().next().unwrap());
    let script = "grep -q ' /mnt .*vers=3' /proc/mounts; echo text >/mnt/f; cold; cat /mnt/f";
    assert_eq!(guest.run(script), "text");
    guest.run("umount /mnt");
}

fn a_reboot_frees_locks(guest: &mut Guest, server: IpAddr) {
    wait_for_lock(guest, "3");
    wait_held(guest, "3");
    guest.reboot();
    guest.mount(server, "vers=4.1");
    assert!(!guest.try_lock("/mnt/lock", 5));
    guest.start_statd();
    wait_until("the lock to be freed", || guest.try_lock("/mnt/lock", 5));
}
