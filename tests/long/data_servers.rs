//! What the loss of a data server costs an application.

use std::fs;

use weft_harness::{Cluster, Guest, Kernel, isolated, wait_until};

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
