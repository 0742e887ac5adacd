//! Drives the program of `tests/differential` through batches of operations, and through what
//! must change nothing: a sync, an idle spell, a remount, a second client's look and a failover.

use std::{
    env,
    net::TcpListener,
    thread,
    time::{Duration, Instant},
};

use weft_differential::{
    Answer, HOST_VARIABLE, NARROW_UNIT, Order, Program, Setup, Version, WIDE, serve,
};
use weft_harness::{Cluster, Guest, Kernel, isolated, wait_for};

const MAX_BATCH: u32 = 2000;
/// Longer than the leader lets a written file stay unsettled.
const IDLE_SPELL: Duration = Duration::from_secs(12);

/// The whole of a test. `TEST_SEED` replaces the seed.
///
/// The guest runs the test's own executable, in which this call becomes the program. So the
/// program needs no build of its own.
pub fn test(kernel: Kernel, version: Version, operations: u32, seed: u64) {
    if let Ok(host) = env::var(HOST_VARIABLE) {
        return serve(&host);
    }
    isolated(|| {
        let seed = env::var("TEST_SEED").map_or(seed, |seed| seed.parse().unwrap());
        eprintln!("TEST_SEED={seed}");
        Trial::begin(kernel, version, seed).run(operations);
    });
}

struct Client {
    guest: Guest,
    program: Program,
}

impl Client {
    fn start(mut guest: Guest) -> Self {
        let listener = TcpListener::bind("192.0.2.1:0").unwrap();
        // At the lowest priority, the program lets the kernel finish with a file that it has
        // closed. Linux would take one that it is still releasing for open.
        let command = format!(
            "{HOST_VARIABLE}={} chrt --idle 0 '{}' --exact --nocapture {}",
            listener.local_addr().unwrap(),
            env::current_exe().unwrap().display(),
            thread::current().name().unwrap(),
        );
        guest.spawn("program", &command);
        listener.set_nonblocking(true).unwrap();
        let (orders, _) = wait_for("the program to call", || {
            assert!(guest.finished("program").map(|end| end.ok()).is_none());
            listener.accept().ok()
        });
        listener.set_nonblocking(false).unwrap();
        let program = Program::new(orders, &listener);
        Self { guest, program }
    }

    fn ask(&mut self, order: &Order) -> Answer {
        let answer = self.program.ask(order);
        answer.unwrap_or_else(|| panic!("the program ended: {}", self.guest.join("program").ok()))
    }
}

struct Trial {
    first: Client,
    second: Client,
    cluster: Cluster,
    version: Version,
    differences: usize,
    kills: usize,
}

impl Trial {
    fn begin(kernel: Kernel, version: Version, seed: u64) -> Self {
        let other = match kernel {
            Kernel::V6_1 => Kernel::V6_12,
            Kernel::V6_12 => Kernel::V6_1,
        };
        let [mut first, second] = [kernel, other].map(Guest::boot);
        let cluster = Cluster::of(3, 3).copies(2).service_address().start();
        // A time that comes from the client's clock is then an hour out.
        first.run("date -s '1 hour ago'");
        first.run(
            "modprobe brd rd_nr=1 rd_size=1000000; modprobe ext4
             mkfs.ext4 -q -b 4096 -I 256 -N 4096 -O ea_inode,^has_journal,^metadata_csum /dev/ram0
             mount -t ext4 /dev/ram0 /srv; mkdir /srv/tree",
        );
        first.mount(cluster.nfs_ip(), version.mount_option());
        first.run("mkdir /mnt/tree");
        cluster.insist(&["policy", "/tree", "--unit", &NARROW_UNIT.to_string()]);
        let mut trial = Self {
            first: Client::start(first),
            second: Client::start(second),
            cluster,
            version,
            differences: 0,
            kills: 0,
        };
        trial.order(Order::Begin(Setup {
            local: "/srv/tree".into(),
            mounted: "/mnt/tree".into(),
            version,
            seed,
        }));
        trial
            .cluster
            .insist(&["policy", &format!("/tree/{WIDE}"), "--reset"]);
        trial
    }

    fn run(mut self, operations: u32) {
        let phases = [
            Self::sync,
            Self::idle,
            Self::remount,
            Self::look_from_second,
            Self::kill,
        ];
        let batch = MAX_BATCH.min(operations / phases.len() as u32);
        let start = Instant::now();
        for (done, phase) in (0..operations)
            .step_by(batch as usize)
            .zip(phases.iter().cycle())
        {
            let count = batch.min(operations - done);
            self.order(Order::Operate(count));
            eprintln!("{} operations after {:.0?}", done + count, start.elapsed());
            phase(&mut self);
        }
        self.idle();
        self.remount();
        let calls = self.order(Order::RequireAccessTimes).calls;
        eprintln!("calls that succeeded and failed: {calls:?}");
        assert_eq!(self.differences, 0, "the mount differs from a local disk");
        let unproven: Vec<_> = calls
            .iter()
            .filter(|(_, [succeeded, _])| *succeeded == 0)
            .collect();
        assert!(unproven.is_empty(), "{unproven:?}");
    }

    fn order(&mut self, order: Order) -> Answer {
        let answer = self.first.ask(&order);
        for difference in &answer.differences {
            eprintln!("DIFFERENCE: {difference}");
        }
        self.differences += answer.differences.len();
        assert!(!answer.diverged, "the mount has parted from the local disk");
        answer
    }

    fn compare(&mut self, when: &str) {
        self.order(Order::Compare(when.into()));
    }

    fn sync(&mut self) {
        self.first.guest.run("sync");
        self.compare("after sync");
    }

    /// The time that passes is what is tested, so there is no condition to wait for.
    fn idle(&mut self) {
        thread::sleep(IDLE_SPELL);
        self.compare("after an idle spell");
    }

    fn remount(&mut self) {
        self.order(Order::CloseAll);
        self.first.guest.run("umount /mnt");
        self.first
            .guest
            .mount(self.cluster.nfs_ip(), self.version.mount_option());
        self.compare("after a remount");
    }

    /// The first client keeps its files open, and its delegations.
    fn look_from_second(&mut self) {
        self.order(Order::Flush);
        self.second
            .guest
            .mount(self.cluster.nfs_ip(), Version::V4_2.mount_option());
        let tree = self.second.ask(&Order::Describe("/mnt/tree".into())).tree;
        self.second.guest.run("umount /mnt");
        self.order(Order::CompareWith(tree));
        self.compare("after the second client's look");
    }

    fn kill(&mut self) {
        let (leader, victim) = (self.cluster.leader(), self.kills % self.cluster.ds.len());
        self.kills += 1;
        self.cluster.mds[leader].kill();
        self.cluster.ds[victim].kill();
        self.order(Order::NoteCrash);
        self.compare("with the leader and a data server killed");
        self.cluster.start();
        self.cluster.wait_healthy();
        // Linux shuns a data server that has failed for two minutes, or until it mounts again.
        self.remount();
    }
}
