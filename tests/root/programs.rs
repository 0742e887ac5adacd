//! Programs that run on times and attributes, with a leader and a data server killed under them.

use std::fs;

use weft_harness::{Cluster, Guest, isolated};

use crate::support::{client, copy_sources};

const MAKEFILE: &str = "\
all.gz: $(patsubst /srv/tree/src/%.rs,%.gz,$(wildcard /srv/tree/src/*.rs)) large.gz
\tcat $^ >$@
%.gz: %.rs
\tgzip -1 <$< >$@
large.gz: large
\tcat $< >$@
";

/// Each program's name, a path that shows that it is under way, and its command.
const PROGRAMS: [(&str, &str, &str); 5] = [
    ("make", "make/admin.gz", "make -C make"),
    ("git", "git/ds", "git clone -q /tmp/tree.git git"),
    ("cp", "cp/tree/ds", "cp -a /srv/tree cp"),
    (
        "tar",
        "tar/tree/ds/src",
        "tar --xattrs -xf /srv/tree.tar -C tar",
    ),
    (
        "rsync",
        "rsync/tree/ds/Cargo.toml",
        "rsync -aHX /srv/tree rsync",
    ),
];

#[test]
fn copies_builds_and_checkouts_come_through_a_failover_unchanged() {
    isolated(|| {
        let mut cluster = Cluster::of(3, 3).copies(2).service_address().start();
        let mut guest = client(&cluster);
        prepare(&mut guest);

        // Each is stopped once it has begun, so that the failover meets them all midway.
        for (name, proof, command) in PROGRAMS {
            guest.spawn(
                name,
                &format!("cd /mnt; {command} & echo $! >/run/{name}.pid; wait $!"),
            );
            guest.run(&format!(
                "until [[ -e /mnt/{proof} || -e $SHARED/{name}.status ]]; do sleep .05; done
                 kill -STOP $(</run/{name}.pid)"
            ));
        }
        let leader = cluster.leader();
        guest.run("kill -CONT $(cat /run/*.pid)");
        cluster.mds[leader].kill();
        cluster.ds[0].kill();
        for (name, ..) in PROGRAMS {
            guest.join(name).ok();
        }
        let seen = guest.run(LISTING);

        cluster.start();
        cluster.wait_healthy();
        guest.run("umount /mnt");
        guest.mount(cluster.nfs_ip(), "defaults");
        expect_no_work_left(&mut guest);
        assert_eq!(guest.run(LISTING), seen);

        // The guest's clock lags the servers' a little, of which `make` may warn.
        let rebuilt = guest.run("cd /mnt/make; echo >>main.rs; make 2>/dev/null");
        assert_eq!(rebuilt.lines().count(), 2, "{rebuilt}");
        assert!(rebuilt.starts_with("gzip -1 <main.rs"), "{rebuilt}");
    });
}

const LISTING: &str = r"find /mnt -name .git -prune -o -printf '%p %s %T@ %C@\n' | sort";

/// Weft's sources, with what else a real tree has: large and sparse files, other owners, old dates.
fn prepare(guest: &mut Guest) {
    copy_sources(guest);
    guest.make_noise("large", 3_000_000);
    fs::write(guest.shared("Makefile"), MAKEFILE).unwrap();
    guest.run(
        r#"mount -t tmpfs tmpfs /srv; cd /srv; tar xf /tmp/tree.tar; cd tree
           for place in . ds src; do cp /tmp/large $place; done
           truncate -s 2500000 sparse; echo end >>sparse; mkfifo fifo
           chown -R 1001:2000 ds; chmod 2750 ds/src; chmod 4755 large; chmod 400 src/large
           setfattr -n user.origin -v test large ds src/main.rs
           touch -h -d '2011-02-03 04:05:06.123456789' large {ds,src}/*
           cd ..; tar --format=posix --xattrs -cf tree.tar tree
           cd /mnt; mkdir make cp tar rsync; cp "$SHARED/Makefile" /srv/tree/{large,src/*.rs} make"#,
    );
}

fn expect_no_work_left(guest: &mut Guest) {
    for copy in ["cp", "tar", "rsync"] {
        // A window of -1 compares times to the nanosecond.
        let rsync = format!("rsync -ni -aHX --modify-window=-1 --delete /srv/tree /mnt/{copy}");
        assert_eq!(guest.run(&rsync), "");
        assert_eq!(
            guest.run(&format!("tar --compare -f /srv/tree.tar -C /mnt/{copy}")),
            ""
        );
    }
    assert_eq!(
        guest.run("cd /mnt/make; make"),
        "make: 'all.gz' is up to date."
    );
    // `status` reads a file whose times have moved, and forgives it. `diff-files` does not.
    assert_eq!(
        guest.run("cd /mnt/git; git diff-files; git status --porcelain"),
        ""
    );
}
