//! PostgreSQL under `pgbench`, through failovers and the loss of its machine.

use std::env;

use weft_harness::{Cluster, Guest, INSIDE, Kernel, asset, isolated, shell, wait_until};

const CRASHES: usize = 2;
/// How many commit before each failover, and again before each crash.
const TRANSACTIONS: u64 = 500;

/// The server refuses to run as root. Its files are mounted where another user can reach them.
const PRELUDE: &str = r#"cd /; export PGHOST=/run PGUSER=nobody PGDATABASE=postgres LC_ALL=C
    pg() { setpriv --reuid nobody --regid nogroup --clear-groups "/opt/usr/lib/postgresql/15/bin/$@"; }"#;

/// Few buffers and little log, so that pages are written, read back and checkpointed all the time.
const SETTINGS: &str = "listen_addresses = ''
unix_socket_directories = '/run'
dynamic_shared_memory_type = sysv
shared_buffers = 2MB
min_wal_size = 2MB
max_wal_size = 4MB
jit = off";

#[test]
fn postgresql_recovers_every_commit_and_passes_amcheck() {
    let paths = asset("bin/paths.sh");
    // Inside `isolated` there is no network, and this has been done.
    if env::var_os(INSIDE).is_none() {
        shell(&format!(
            ". '{}'; install-tools --postgresql",
            paths.display()
        ));
    }
    isolated(|| {
        shell(&format!(
            r#". '{}'; mount --bind "$cache/postgresql" /opt"#,
            paths.display()
        ));
        let mut guest = Guest::boot(Kernel::V6_12);
        let mut cluster = Cluster::of(3, 3).copies(2).service_address().start();
        make_database(&guest);
        guest.mount(cluster.nfs_ip(), "defaults");
        guest.run(r#"tar -xf "$SHARED/data.tar" -C /mnt; sync"#);
        start(&mut guest);
        for crash in 0..CRASHES {
            guest.spawn("pgbench", &format!("{PRELUDE}; pg pgbench -n -c 4 -T 3600"));
            wait_for_commits(&mut guest);
            let leader = cluster.leader();
            cluster.mds[leader].kill();
            cluster.ds[crash].kill();
            let committed = wait_for_commits(&mut guest);

            guest.reboot();
            cluster.start();
            guest.mount(cluster.nfs_ip(), "defaults");
            assert!(start(&mut guest).contains("redo done"));
            assert!(commits(&mut guest) >= committed);
            expect_consistent(&mut guest);
            cluster.wait_healthy();
        }
        run(
            &mut guest,
            "pg pg_ctl -D /mnt/data stop; cold; pg pg_checksums --check -D /mnt/data",
        );
    });
}

/// On the host, since the guest would take minutes.
fn make_database(guest: &Guest) {
    shell(&format!(
        r#"{PRELUDE}
           pg initdb --data-checksums --wal-segsize 1 --no-sync -D /run/data
           echo "{SETTINGS}" >>/run/data/postgresql.conf
           pg pg_ctl -D /run/data -l /run/log start
           pg pgbench -i -q -s 1; pg psql -c 'create extension amcheck'
           pg pg_ctl -D /run/data stop
           tar -C /run -cf '{}' data"#,
        guest.shared("data.tar").display()
    ));
}

#[track_caller]
fn run(guest: &mut Guest, script: &str) -> String {
    guest.run(&format!("{PRELUDE}\n{script}"))
}

/// Gives the server's log.
fn start(guest: &mut Guest) -> String {
    run(
        guest,
        "trap 'cat /run/log' EXIT; pg pg_ctl -D /mnt/data -l /run/log -t 500 start",
    )
}

fn commits(guest: &mut Guest) -> u64 {
    let count = run(guest, "pg psql -Atc 'select count(*) from pgbench_history'");
    count.parse().unwrap()
}

/// Gives how many transactions have committed in all.
fn wait_for_commits(guest: &mut Guest) -> u64 {
    let mut count = commits(guest);
    let target = count + TRANSACTIONS;
    while count < target {
        let before = count;
        wait_until("a transaction to commit", || {
            if let Some(outcome) = guest.finished("pgbench") {
                panic!(
                    "pgbench stopped: {}{}",
                    outcome.stdout,
                    guest.run("cat /run/log")
                );
            }
            count = commits(guest);
            count > before
        });
    }
    count
}

/// Each transaction adds one amount to a row of each table.
fn expect_consistent(guest: &mut Guest) {
    let totals = "select count(distinct total) from (
        select sum(abalance) as total from pgbench_accounts
        union all select sum(tbalance) from pgbench_tellers
        union all select sum(bbalance) from pgbench_branches
        union all select sum(delta) from pgbench_history) as totals";
    assert_eq!(run(guest, &format!("pg psql -Atc '{totals}'")), "1");
    assert_eq!(
        run(guest, "pg pg_amcheck --heapallindexed --parent-check"),
        ""
    );
}
