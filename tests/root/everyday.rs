//! Everyday programs see what they would see on a local disk: times, space, special files, ACLs.

use weft_harness::{Cluster, Guest, Image, Kernel, isolated};

use crate::support::{MIB, WRITTEN};

const LONG_AGO: &str = "2011-02-03 04:05:06.123456789";

/// Mounts a version on `/mnt`, and has the scripts that follow run in a new directory there.
fn enter(guest: &mut Guest, cluster: &Cluster, version: &str) {
    let mount = format!(
        "mount -t nfs -o vers={version},nolock {}:/ /mnt",
        cluster.nfs_ip()
    );
    guest.keep(&format!(
        "remount() {{ cd /; umount -q /mnt; {mount}; mkdir -p /mnt/{version}; cd /mnt/{version}; }}
         remount"
    ));
}

/// Makes `/tmp/old`, with files of 2011, and `/tmp/old.tar` of it.
fn make_sources(guest: &mut Guest) {
    guest.make_noise("data", 3 * MIB);
    guest.run(&format!(
        "mkdir /tmp/old; cd /tmp/old; head -c 3000000 ../data >big; echo x >small; : >empty
         touch -d '{LONG_AGO}' *; tar --format=posix -cf ../old.tar *"
    ));
}

#[track_caller]
fn expect_old(guest: &mut Guest, files: &str) {
    let times = guest.run(&format!("stat -c %y {files} | sort -u"));
    assert!(
        times.starts_with(LONG_AGO) && !times.contains('\n'),
        "{times}"
    );
}

#[test]
fn everyday_programs_work_as_on_a_local_disk() {
    isolated(|| {
        let mut guest = Guest::boot(Kernel::V6_12);
        let mut cluster = Cluster::of(1, 3).copies(2).build();
        let mut disks = Vec::new();
        // One disk is larger, so that a reservation can succeed there and fail on the others.
        for (index, size) in ["300m", "100m", "100m"].into_iter().enumerate() {
            disks.push(Image::new(cluster.local(&format!("disk{index}")), size));
            cluster.ds[index].dir = disks[index].0.join("ds");
        }
        cluster.start();
        make_sources(&mut guest);
        for version in ["3", "4.0", "4.1", "4.2"] {
            enter(&mut guest, &cluster, version);
            times_stay_as_they_were_set_or_seen(&mut guest);
            make_rebuilds_what_is_out_of_date(&mut guest);
            a_read_moves_only_the_access_time(&mut guest);
            du_follows_a_truncation(&mut guest);
            special_files_open_and_errors_are_the_usual_ones(&mut guest, version);
        }
        git_sees_no_change(&mut guest);
        du_follows_holes_and_reservations(&mut guest);
        a_failed_reservation_holds_nothing(&mut guest, &cluster);
        a_team_folder_serves_the_team(&mut guest);
        both_minor_versions_go_direct(&mut guest, &cluster);
    });
}

#[test]
fn unpacked_times_outlast_the_leader_and_a_data_server_on_linux_6_1() {
    isolated(|| {
        let mut guest = Guest::boot(Kernel::V6_1);
        let mut cluster = Cluster::of(3, 3).copies(2).service_address().start();
        make_sources(&mut guest);
        enter(&mut guest, &cluster, "4.2");
        guest.run("tar xf /tmp/old.tar; cp /tmp/data new");
        let look = "stat -c '%n %.9Y %.9Z' *";
        let (before, leader) = (guest.run(look), cluster.leader());
        cluster.mds[leader].kill();
        cluster.ds[0].kill();
        assert_eq!(guest.run(&format!("cold; {look}")), before);
        // Linux takes minutes to unmount while a data server that it has used is away.
        cluster.start();
        guest.keep("remount");
        assert_eq!(guest.run(look), before);
        expect_old(&mut guest, "big small empty");
    });
}

fn times_stay_as_they_were_set_or_seen(guest: &mut Guest) {
    guest.run(
        "mkdir tar over; cp -rp /tmp/old cp; tar -C tar -xf /tmp/old.tar; cp -rp cp within
         cp -rp /tmp/old /tmp/moved; mv /tmp/moved moved
         echo longer | tee over/{big,small,empty}; cp -p /tmp/old/* over
         cp /tmp/data written; echo x >tiny; cp written copied",
    );
    let look = "stat -c '%n %s %.9Y %.9Z' */* written tiny copied";
    let before = guest.run(look);
    expect_old(guest, "*/*");
    guest.keep("sync; remount");
    assert_eq!(guest.run(look), before);
    guest.run("cmp /tmp/old/big within/big");
}

/// Nothing asks the leader about `out` until `make` does.
fn make_rebuilds_what_is_out_of_date(guest: &mut Guest) {
    let built = guest.run(
        r#"printf 'out: in\n\tcat in >out\n' >/tmp/Makefile
           echo old >in; cat in >out; echo new >t; mv t in
           # The guest's clock is a little behind, which make warns of.
           { make -sf /tmp/Makefile; make -qf /tmp/Makefile; } 2>/dev/null; cat out"#,
    );
    assert_eq!(built, "new");
}

fn a_read_moves_only_the_access_time(guest: &mut Guest) {
    let look = "stat -c '%.9Y %.9Z' written copied";
    let before = guest.run(&format!("touch -a -d 2015-01-01 written copied; {look}"));
    guest.keep("remount");
    guest.run("cat written >/dev/null; cat <>copied >/dev/null");
    guest.keep("remount");
    assert_eq!(guest.run(look), before);
    let unread = guest.run("find written copied ! -anewer tiny");
    assert_eq!(unread, "");
}

/// Runs a script, after which `du` must say about `kib` of a file, at once and from a cold cache.
#[track_caller]
fn expect_space(guest: &mut Guest, script: &str, file: &str, kib: u64) {
    let figures = guest.run(&format!("{script}; du -k {file}; cold; du -k {file}"));
    for line in figures.lines() {
        let used: u64 = line.split_whitespace().next().unwrap().parse().unwrap();
        assert!((kib..kib + 128).contains(&used), "{script}: {figures}");
    }
}

fn du_follows_a_truncation(guest: &mut Guest) {
    expect_space(guest, "truncate -s 1M written", "written", 1024);
    expect_space(guest, "cp /tmp/data cut; : >cut", "cut", 0);
}

fn du_follows_holes_and_reservations(guest: &mut Guest) {
    expect_space(guest, "fallocate -p -l 2M copied", "copied", 1024);
    expect_space(guest, "fallocate -l 5M spare", "spare", 5120);
    expect_space(guest, "fallocate -p -o 1M -l 2M spare", "spare", 3072);
    expect_space(guest, "truncate -s 512K spare", "spare", 512);
}

fn a_failed_reservation_holds_nothing(guest: &mut Guest, cluster: &Cluster) {
    let stored = || cluster.ds.iter().map(|ds| ds.disk_bytes()).sum::<u64>();
    let before = stored();
    let fail = r#"(fallocate -l 240M big 2>&1 || :) | grep -q "No space left""#;
    expect_space(guest, fail, "big", 0);
    assert_eq!(guest.run("stat -c %s big"), "0");
    // What was written or reserved before stays, and a hole within the size is not left reserved.
    let earlier = "cp /tmp/data big; fallocate -l 9M big";
    expect_space(guest, &format!("{earlier}; {fail}"), "big", 9 << 10);
    let sparse = "rm big; cp /tmp/data big; dd if=/tmp/data of=big bs=1M seek=237 status=none";
    expect_space(guest, &format!("{sparse}; {fail}"), "big", 6 << 10);
    guest.run("cmp -n 3M /tmp/data big; cmp -i 0:237M /tmp/data big");
    assert!(stored() < before + 2 * (9 + 6 + 1) * MIB);
}

fn special_files_open_and_errors_are_the_usual_ones(guest: &mut Guest, version: &str) {
    guest.run("mkfifo pipe strict; mknod null c 1 3; mkdir -p from full/entry");
    guest.keep("remount");
    guest.run("exec 3<>pipe; echo x >null");
    // RFC 7530 leaves NFSv4.0 no status after which Linux would go on.
    if version != "4.0" {
        guest.run("dd if=strict iflag=nofollow,nonblock status=none");
    }
    let refusal = guest.attempt("mv -T from full").stdout;
    assert!(refusal.contains("Directory not empty"), "{refusal}");
}

fn git_sees_no_change(guest: &mut Guest) {
    let changed = guest.run(
        "mkdir work; cd work; cp /tmp/data /tmp/old/* .; cp data copy
         git init -q --separate-git-dir /tmp/git; git add .
         cold; git diff-files --name-only",
    );
    assert_eq!(changed, "");
}

fn a_team_folder_serves_the_team(guest: &mut Guest) {
    let mode = guest.run(
        "mkdir team; umask 022
         nfs4_setfacl -s A:fd:OWNER@:rwaDxtTcCy,A:fd:1001:rwaDxtcy,A:fd:GROUP@:rwaDxtcy,D:fd:EVERYONE@:rwaDx team
         mkdir -m 770 /tmp/notes; echo y >/tmp/notes/file; chmod 660 /tmp/notes/file
         rsync -a /tmp/notes team; echo x | tee team/{plain,back,shut} >/dev/null
         chmod 600 team/{back,shut}; chmod 660 team/back; stat -c %a team/plain",
    );
    assert_eq!(mode, "660");
    guest.keep("remount");
    let read = "setpriv --reuid 1001 --regid 1001 --clear-groups cat";
    guest.run(&format!("{read} team/{{plain,back,notes/file}}"));
    let refusal = guest.attempt(&format!("{read} team/shut")).stdout;
    assert!(refusal.contains("Permission denied"), "{refusal}");
}

fn both_minor_versions_go_direct(guest: &mut Guest, cluster: &Cluster) {
    let server = cluster.nfs_ip();
    // Counters come with heartbeats, so one that is later than all the I/O so far marks the start.
    let totals = || {
        let asked = std::time::Instant::now();
        let is_new = |ds: &serde_json::Value| {
            ds["silent_seconds"]
                .as_f64()
                .is_some_and(|it| it + 1.0 < asked.elapsed().as_secs_f64())
        };
        let status = cluster.wait_status("new heartbeats", |status| {
            status["ds"]
                .as_array()
                .is_some_and(|all| all.iter().all(is_new))
        });
        [WRITTEN, "through_mds_write_bytes"]
            .map(|key| cluster.ds_numbers(&status, key).iter().sum::<u64>())
    };
    let [direct, relayed] = totals();
    guest.run(&format!(
        "cp /tmp/data first; mkdir /tmp/other; mount -t nfs -o vers=4.1 {server}:/ /tmp/other
         cp /tmp/data /tmp/other/second; cold; cmp first /tmp/other/second"
    ));
    assert_eq!(totals(), [direct + 6 * MIB, relayed]);
}
