//! Two Linux clients that use the same files at once.

use weft_harness::{Callback, Capture, Cluster, Guest, Operation, isolated, metric, two_clients};

use crate::support::{MIB, NFS4_OK};

#[test]
fn two_clients_see_each_others_work() {
    isolated(|| {
        let capture = Capture::start();
        let cluster = Cluster::of(1, 3).mds_args(&["--lease", "15"]).start();
        let (mut a, mut b) = two_clients(&cluster);
        an_overwrite_shows_at_the_next_open(&mut a, &mut b, "one");
        an_overwrite_shows_at_the_next_open(&mut b, &mut a, "two");
        disjoint_ranges_of_one_file_are_all_kept(&mut a, &mut b);
        sqlite_stays_consistent(&mut a, &mut b);
        synced_data_outlives_its_writer(a, &mut b);
        capture.finish();
    });
}

/// The first rounds run under delegations, and later ones after contention has ended them.
fn an_overwrite_shows_at_the_next_open(writer: &mut Guest, reader: &mut Guest, name: &str) {
    writer.run(&format!("printf 'round 0 of {name}' >/mnt/{name}"));
    let mut previous = String::new();
    for round in 0..4 {
        if round > 0 {
            writer.run(&format!(
                "printf {round} | dd of=/mnt/{name} bs=1 seek=6 conv=notrunc"
            ));
        }
        assert_eq!(
            reader.run(&format!("cat /mnt/{name}")),
            format!("round {round} of {name}")
        );
        let mtime = reader.run(&format!("stat -c %.9Y /mnt/{name}"));
        assert!(mtime > previous, "mtime went from {previous} to {mtime}");
        previous = mtime;
    }
}

/// The blocks alternate between the clients, within stripe units and across their edges.
fn disjoint_ranges_of_one_file_are_all_kept(a: &mut Guest, b: &mut Guest) {
    a.run("touch /mnt/both");
    for (first, guest) in [&mut *a, &mut *b].into_iter().enumerate() {
        guest.make_noise("both", 24 * 3 * MIB / 8);
        guest.spawn(
            "write",
            &format!(
                "for block in {{{first}..23..2}}; do
                   dd if=/tmp/both of=/mnt/both bs=384K count=1 skip=$block seek=$block conv=notrunc
                 done"
            ),
        );
    }
    a.join("write").ok();
    b.join("write").ok();
    for guest in [a, b] {
        guest.run("cold; cmp /tmp/both /mnt/both");
    }
}

/// Each transaction reads the last number and adds the next, so a stale read breaks the key.
fn sqlite_stays_consistent(a: &mut Guest, b: &mut Guest) {
    a.run("sqlite3 /mnt/db 'create table t(n integer primary key, who, filler)'");
    for guest in [&mut *a, &mut *b] {
        guest.spawn(
            "insert",
            r#"for _ in {1..40}; do
                 echo "begin immediate;
                       insert into t select count(*) + 1, '$HOSTNAME', randomblob(3000) from t;
                       commit;"
               done | sqlite3 -bail -cmd '.timeout 100000' /mnt/db"#,
        );
    }
    a.join("insert").ok();
    b.join("insert").ok();
    for guest in [a, b] {
        let query = "pragma integrity_check; select count(*), max(n), count(distinct who) from t";
        assert_eq!(
            guest.run(&format!("sqlite3 /mnt/db '{query}'")),
            "ok\n80|80|2"
        );
    }
}

/// `fdatasync` sends no LAYOUTCOMMIT, so only a data server knows the size.
fn synced_data_outlives_its_writer(mut a: Guest, b: &mut Guest) {
    a.make_noise("short", 3901);
    b.make_noise("short", 3901);
    a.keep("exec 3>/mnt/short");
    a.run("dd if=/tmp/short bs=3901 conv=fdatasync >&3");
    drop(a);
    b.run("cmp /tmp/short /mnt/short");
    assert_eq!(b.run("stat -c %s /mnt/short"), "3901");
}

#[test]
fn delegations_are_recalled_before_during_and_after_a_leader_failure() {
    isolated(|| {
        let mut cluster = Cluster::of(3, 3).service_address().threaded().start();
        let (mut a, mut b) = two_clients(&cluster);
        a.run("for name in before during after; do echo $name >/mnt/$name; done");
        // Linux returns the delegations of closed files by itself after a while.
        a.keep("exec 3</mnt/before 4</mnt/during 5</mnt/after");

        expect_recall(|| assert_eq!(b.run("cat /mnt/before"), "before"));
        // A capture cannot follow a connection that has lost packets, so the leader is asked.
        a.set_silent(true);
        b.spawn("read", "cat /mnt/during");
        b.run("sleep 1");
        let leader = cluster.leader();
        cluster.mds[leader].kill();
        let leader = cluster.leader_after(leader);
        a.set_silent(false);
        // An idle client would look for its server only when its lease is due.
        a.run("mkdir /mnt/awake");
        assert_eq!(b.join("read").ok(), "during\n");
        let metrics = cluster.mds[leader].get("/metrics");
        let count = |what| metric(&metrics, &format!("weft_{what}_total"), &["delegation"]);
        assert_eq!([count("recalls"), count("revocations")], [1.0, 0.0]);

        expect_recall(|| assert_eq!(b.run("cat /mnt/after"), "after"));
    });
}

fn expect_recall(conflict: impl FnOnce()) {
    let capture = Capture::start();
    conflict();
    let traffic = capture.finish();
    assert!(traffic.answers(Callback::Recall).contains(&NFS4_OK));
    assert!(traffic.to_mds(Operation::Delegreturn) > 0);
}
