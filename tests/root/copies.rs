//! Data servers that die, lose power, fail to sync and fill up, under the real Linux client.

use std::fs;

use weft_harness::{
    COMPONENT_DATA, Cluster, Dataset, Guest, Image, Node, isolated, shell, wait_for, wait_until,
};

use crate::support::{MIB, WRITTEN, client};

/// Overwrites a file in two ways and reads it back, round after round, until told to stop.
const CHURN: &str = r#"
    round=0
    until test -e "$SHARED/stop"; do
      for flags in conv=notrunc,fsync 'conv=notrunc oflag=direct'; do
        round=$((round + 1))
        dd status=none bs=1M $flags if=/tmp/data$((round % 2)) of=/mnt/churn
        dd status=none bs=1M iflag=direct if=/mnt/churn | cmp - /tmp/data$((round % 2))
      done
      echo $round >"$SHARED/rounds"
    done"#;

fn wait_rounds(guest: &Guest) {
    let rounds = || {
        fs::read_to_string(guest.shared("rounds"))
            .ok()?
            .trim()
            .parse::<u32>()
            .ok()
    };
    let start = wait_for("a first round", rounds);
    wait_until("more rounds", || {
        assert!(
            guest
                .finished("churn")
                .inspect(|end| eprintln!("{end:?}"))
                .is_none()
        );
        rounds() > Some(start + 2)
    });
}

fn start_churn(guest: &mut Guest) {
    guest.make_noise("data0", 4 * MIB);
    guest.make_noise("data1", 4 * MIB);
    guest.spawn("churn", CHURN);
    wait_rounds(guest);
}

fn finish_churn(guest: &mut Guest) {
    wait_rounds(guest);
    fs::write(guest.shared("stop"), "").unwrap();
    guest.join("churn").ok();
    guest.run("cold; cmp /tmp/data0 /mnt/churn");
}

#[test]
fn linux_sees_no_error_while_data_servers_are_cut_off_and_destroyed() {
    isolated(|| {
        let mut cluster = Cluster::of(1, 4).copies(2).threaded().start();
        let mut guest = client(&cluster);
        guest.make_noise("kept", 12 * MIB);
        guest.run("cp /tmp/kept /mnt; sync /mnt/kept");
        start_churn(&mut guest);

        cluster.ds[0].host.cut_from([cluster.mds[0].ip()]);
        cluster.wait_status("the cut to tell", |status| status["healthy"] == false);
        wait_rounds(&guest);
        cluster.ds[0].host.heal();

        for _ in 0..2 {
            cluster.wait_healthy();
            let mut victim = cluster.ds.remove(0);
            victim.kill();
            fs::remove_dir_all(&victim.dir).unwrap();
            wait_rounds(&guest);
            cluster
                .weft(&["remove-ds", &victim.ip().to_string(), "--lost"])
                .ok();
        }
        finish_churn(&mut guest);
        guest.run("cmp /tmp/kept /mnt/kept");
    });
}

/// A cluster whose first data servers have disks of these sizes. The images are in a tmpfs.
fn cluster_on_disks(servers: usize, copies: u8, sizes: &[&str]) -> (Cluster, Vec<Image>) {
    let mut cluster = Cluster::of(1, servers).copies(copies).build();
    let medium = cluster.local("medium");
    shell(&format!(
        "mkdir {0}; mount -t tmpfs -o size=1g tmpfs {0}",
        medium.display()
    ));
    let mut disks = Vec::new();
    for (node, size) in cluster.ds.iter_mut().zip(sizes) {
        let image = Image::new(medium.join(node.ip().to_string()), size);
        node.dir = image.0.join("ds");
        disks.push(image);
    }
    cluster.start();
    (cluster, disks)
}

/// Makes every write to a block that an image has never held fail, or work again.
fn set_failing(cluster: &Cluster, is_failing: bool) {
    let size = if is_failing {
        "$(df -k --output=used . | tail -1 | xargs)k"
    } else {
        "1g"
    };
    // The medium cannot shrink below its use, which may grow between the two commands.
    shell(&format!(
        "cd {}; for try in {{1..100}}; do mount -o remount,size={size} $PWD && exit; done; exit 1",
        cluster.local("medium").display()
    ));
}

#[test]
fn a_power_loss_of_all_data_servers_loses_nothing_committed_and_leaves_equal_copies() {
    isolated(|| {
        let (mut cluster, disks) = cluster_on_disks(2, 2, &["256m", "256m"]);
        let mut guest = client(&cluster);
        guest.make_noise("kept", 6 * MIB);
        guest.run("cp /tmp/kept /mnt; sync /mnt/kept");
        let mut data = Dataset::write(&cluster, 4, 1 << 20);
        data.scribble(1 << 20);
        let abandoned = data.leave_uncommitted(2 << 20);

        // One disk has written the uncommitted data back, and the other has not.
        cluster.ds.iter_mut().for_each(Node::kill);
        shell(&format!("sync -f {}", cluster.ds[0].dir.display()));
        disks.iter().for_each(Image::lose_power);
        let contents = |node: &Node| {
            let content = |path| {
                fs::read(path)
                    .unwrap()
                    .into_iter()
                    .skip(COMPONENT_DATA.start)
                    .collect()
            };
            node.components()
                .into_iter()
                .map(content)
                .collect::<Vec<Vec<u8>>>()
        };
        assert!(contents(&cluster.ds[0]) != contents(&cluster.ds[1]));

        cluster.start();
        cluster.wait_healthy();
        assert!(contents(&cluster.ds[0]) == contents(&cluster.ds[1]));
        guest.run("cold; cmp /tmp/kept /mnt/kept");
        data.check();
        cluster.weft(&["fsck"]).ok();
        drop(abandoned);
    });
}

#[test]
fn a_failed_sync_is_an_error_or_a_resend_and_never_a_success() {
    isolated(|| {
        let (mut cluster, disks) = cluster_on_disks(1, 2, &["256m"]);
        let mut guest = client(&cluster);
        guest.make_noise("data", 6 * MIB);
        guest.run("cp /tmp/data /mnt/before; sync /mnt/before");
        set_failing(&cluster, true);
        let alone = guest.attempt("dd status=none bs=1M conv=fsync if=/tmp/data of=/mnt/alone");
        // The medium fails for lack of room, and the server passes that on if it is told first.
        let errors = ["Input/output error", "No space left on device"];
        assert!(
            errors.iter().any(|it| alone.stdout.contains(it)),
            "{alone:?}"
        );
        cluster.ds[0].wait_log("check the disk");

        cluster.ds[0].kill();
        set_failing(&cluster, false);
        disks[0].lose_power();
        cluster.start();
        guest.run("rm /mnt/alone; cold; cmp /tmp/data /mnt/before");
        cluster.add_ds();
        cluster.wait_healthy();

        // With a second copy the write succeeds, and does not rest on the disk that failed.
        set_failing(&cluster, true);
        guest.run("cat /tmp/data /tmp/data /tmp/data >/tmp/big; dd status=none bs=1M conv=fsync if=/tmp/big of=/mnt/big");
        cluster.ds[0].kill();
        guest.run("cold; cmp /tmp/big /mnt/big; cmp /tmp/data /mnt/before");
    });
}

#[test]
fn a_full_server_gives_enospc_is_avoided_and_recovers() {
    isolated(|| {
        let (mut cluster, _disks) = cluster_on_disks(2, 1, &["40m"]);
        let mut guest = client(&cluster);
        guest.make_noise("data", 4 * MIB);
        guest.run("cp /tmp/data /mnt/before; sync /mnt/before");
        let filling =
            guest.attempt("dd status=none bs=1M count=96 conv=fsync if=/dev/zero of=/mnt/big");
        assert!(
            filling.stdout.contains("No space left on device"),
            "{filling:?}"
        );
        let is_warned =
            |status: &serde_json::Value| status["warnings"].to_string().contains("nearly full");
        cluster.wait_status("a warning", is_warned);

        let small = cluster.ds[0].components();
        guest.run("for n in 1 2 3; do cp /tmp/data /mnt/new$n; done; sync /mnt/new*");
        assert_eq!(cluster.ds[0].components(), small);
        guest.run("cold; for f in /mnt/before /mnt/new*; do cmp /tmp/data $f; done; rm /mnt/big");

        let status = cluster.wait_status("the space to come back", |it| !is_warned(it));
        let written = cluster.ds_numbers(&status, WRITTEN)[0];
        wait_until("new files to use it again", || {
            guest.run("rm -f /mnt/after; cp /tmp/data /mnt/after; sync /mnt/after");
            cluster.ds_numbers(&cluster.status(), WRITTEN)[0] > written
        });
        assert!(cluster.ds[0].is_running());
    });
}
