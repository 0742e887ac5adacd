//! What the loss of a data server costs an application.

use std::fs;

use weft_harness::{Cluster, Guest, Image, Kernel, isolated, wait_until};

const TRIALS: usize = 5;

/// Writes, syncs and reads 4 MiB over all four servers, and notes the time after each round.
const ROUNDS: &str = r#"
    until test -e "$SHARED/stop"; do
      dd status=none bs=1M conv=notrunc,fsync if=/tmp/data of=/mnt/file
      dd status=none bs=1M iflag=direct if=/mnt/file | cmp - /tmp/data
      cut -d' ' -f1 /proc/uptime >>"$SHARED/times"
    done"#;

fn times(guest: &Guest) -> Vec<f64> {
    let text = fs::read_to_string(guest.shared("times")).unwrap_or_default();
    let lines = text
        .split_inclusive('\n')
        .filter(|line| line.ends_with('\n'));
    lines.map(|line| line.trim().parse().unwrap()).collect()
}

fn wait_rounds(guest: &Guest) {
    let start = times(guest).len();
    wait_until("the application", || times(guest).len() > start + 2);
}

#[test]
fn pause_when_a_data_server_dies() {
    isolated(|| {
        let mut guest = Guest::boot(Kernel::V6_12);
        let mut cluster = Cluster::of(1, 4).copies(2).start();
        guest.mount(cluster.nfs_ip(), "defaults");
        guest.make_noise("data", 4 << 20);
        guest.spawn("rounds", ROUNDS);
        for is_killed in [true, false] {
            let trial = |trial: usize| {
                wait_rounds(&guest);
                let (start, node) = (times(&guest).len() - 1, &mut cluster.ds[trial % 4]);
                if is_killed {
                    node.kill()
                } else {
                    node.terminate()
                }
                wait_rounds(&guest);
                cluster.start();
                cluster.wait_healthy();
                wait_rounds(&guest);
                let times = times(&guest).split_off(start);
                times.windows(2).map(|it| it[1] - it[0]).fold(0.0, f64::max)
            };
            let pauses: Vec<_> = (0..TRIALS).map(trial).collect();
            let signal = if is_killed { "SIGKILL" } else { "SIGTERM" };
            println!("{signal}: the longest round of each trial took {pauses:.1?} s");
        }
        fs::write(guest.shared("stop"), "").unwrap();
        guest.join("rounds").ok();
    });
}

/// Writes and syncs six files in turn, in small pieces and in large ones.
const WRITES: &str = r#"
    until test -e "$SHARED/stop"; do
      for file in 1 2 3; do
        dd status=none bs=1M conv=notrunc,fsync if=/tmp/data of=/mnt/large$file
        dd status=none bs=4k count=4 conv=notrunc oflag=direct if=/tmp/data of=/mnt/small$file
        cut -d' ' -f1 /proc/uptime >>"$SHARED/times"
      done
    done"#;
const FROZEN_PAUSE_SECONDS_MAX: f64 = 15.0;
/// A step that takes longer than this counts as a pause.
const STEP_SECONDS_MAX: f64 = 5.0;

#[test]
fn pause_when_a_data_servers_disk_is_frozen() {
    isolated(|| {
        let mut guest = Guest::boot(Kernel::V6_12);
        let mut cluster = Cluster::of(1, 3).copies(2).build();
        let images = [0, 1].map(|index| Image::new(cluster.local(&format!("disk{index}")), "512m"));
        for (node, image) in cluster.ds.iter_mut().zip(&images) {
            node.dir = image.0.join("ds");
        }
        // With one thread, a small write stops the whole server. With many, it goes on.
        cluster.ds[0].args.push("--threads=1".into());
        cluster.ds[1].args.push("--threads=8".into());
        cluster.start();
        guest.mount(cluster.nfs_ip(), "defaults");
        guest.make_noise("data", 4 << 20);
        guest.spawn("writes", WRITES);
        for (node, image) in cluster.ds.iter().zip(&images) {
            (0..2).for_each(|_| wait_rounds(&guest));
            let (start, frozen) = (times(&guest).len() - 1, image.freeze());
            cluster.wait_status("the server to be named", |status| {
                let mut lines = status["warnings"].as_array().into_iter().flatten();
                let words = format!("{}:7050 does not answer", node.ip());
                lines.any(|line| line.to_string().contains(&words))
            });
            (0..3).for_each(|_| wait_rounds(&guest));
            drop(frozen);
            cluster.wait_healthy();
            wait_rounds(&guest);
            let times = times(&guest).split_off(start);
            let steps = times.windows(2).map(|it| it[1] - it[0]);
            let pauses: Vec<_> = steps.filter(|&it| it > STEP_SECONDS_MAX).collect();
            println!("{:?}: pauses of {pauses:.1?} s", node.args.last().unwrap());
            assert!(matches!(pauses[..], [pause] if pause <= FROZEN_PAUSE_SECONDS_MAX));
        }
        fs::write(guest.shared("stop"), "").unwrap();
        guest.join("writes").ok();
        guest.run("cold; for file in /mnt/large*; do cmp /tmp/data $file; done");
        cluster.weft(&["fsck"]).ok();
    });
}
