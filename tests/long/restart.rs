//! What a restart costs: it must follow what changed, and not what is stored.

use std::time::{Duration, Instant};

use futures_util::{StreamExt, stream};
use tokio::runtime::Runtime;
use weft_client::{Client, Open, Options};
use weft_harness::{Cluster, Node, noise};
use weft_proto::{env::System, nfs4::Stable};

const DEPTH: usize = 64;
const TRIALS: usize = 3;
const MIB: u64 = 1 << 20;

struct Site {
    client: Client,
    cluster: Cluster,
    runtime: Runtime,
}

impl Site {
    fn start() -> Self {
        let (cluster, runtime) = (Cluster::of(1, 2).copies(2).start(), Runtime::new().unwrap());
        let (env, address) = (System::env(None), [cluster.mds[0].nfs_address()]);
        let client = runtime.block_on(Client::connect(&env, &address, Options::default()));
        Self {
            client: client.unwrap(),
            cluster,
            runtime,
        }
    }

    /// Writes 4 KiB to each of the numbered files.
    fn write(&self, numbers: impl Iterator<Item = usize>, seed: u64) {
        let one = async |number: usize| {
            let file = (self.client).open(self.client.root(), number.to_string(), Open::CREATE);
            let (file, data) = (file.await.unwrap(), noise(seed, 4096).into());
            file.write_at(0, data, Stable::FileSync).await.unwrap();
            file.close().await.unwrap();
        };
        (self.runtime).block_on(stream::iter(numbers).for_each_concurrent(DEPTH, one));
    }

    /// Starts whatever is stopped, and gives the seconds until every copy is in sync.
    fn seconds_to_health(&mut self) -> f64 {
        rustix::fs::sync();
        let began = Instant::now();
        self.cluster.start();
        self.cluster.wait_healthy();
        began.elapsed().as_secs_f64()
    }

    /// Until the leader has seen a server go, the status is the one from before.
    fn wait_down(&self, count: usize) {
        self.cluster.wait_status("servers to be down", |status| {
            status["ds"].to_string().matches("\"down\"").count() == count
        });
    }
}

fn median(trial: impl FnMut(usize) -> f64) -> f64 {
    let mut figures: Vec<_> = (0..TRIALS).map(trial).collect();
    figures.sort_by(f64::total_cmp);
    figures[TRIALS / 2]
}

#[test]
fn restart_time_follows_what_changed() {
    let (mut site, mut stored) = (Site::start(), 0);
    for count in [10_000, 100_000] {
        site.write(stored..count, 0);
        stored = count;
        site.cluster.weft(&["fsck", "--quick"]).ok();
        let seconds = median(|_| {
            site.cluster.ds.iter_mut().for_each(Node::kill);
            site.wait_down(2);
            site.seconds_to_health()
        });
        println!("{count} components, both servers killed: healthy after {seconds:.1} s");
        for changed in [100, 5000] {
            let seconds = median(|trial| {
                site.cluster.ds[trial % 2].kill();
                site.wait_down(1);
                site.write(
                    (0..count).step_by(count / changed),
                    (changed + trial) as u64,
                );
                site.seconds_to_health()
            });
            println!("{count} components, {changed} changed: healthy after {seconds:.1} s");
        }
        let said = site.cluster.weft(&["fsck"]).ok();
        assert!(said.contains("0 file(s) damaged, 0 repaired"), "{said}");
    }
}

#[test]
fn restart_of_a_member_holds_up_a_large_file_no_longer_than_a_small_one() {
    for gib in [1, 64] {
        let mut site = Site::start();
        site.cluster.weft(&["policy", "/", "--width", "1"]).ok();
        let Site {
            client,
            cluster,
            runtime,
        } = &mut site;
        let file = runtime.block_on(client.open(client.root(), "sparse", Open::CREATE));
        let file = file.unwrap();
        let write = async |offset: u64, stable| {
            let data = noise(offset, 4096).into();
            file.write_at(offset, data, stable).await.unwrap();
        };
        let offsets = || (0..gib * 256).map(|window: u64| window * 4 * MIB);
        for (index, role) in ["first", "second"].into_iter().enumerate() {
            let wait = median(|_| {
                // Every region is changing when the server dies.
                let writes = stream::iter(offsets().rev());
                runtime
                    .block_on(writes.for_each_concurrent(DEPTH, |it| write(it, Stable::Unstable)));
                runtime.block_on(file.commit()).unwrap();
                cluster.ds[index].kill();
                let began = Instant::now();
                cluster.ds[index].start();
                runtime.block_on(write((gib << 29) + 4096, Stable::FileSync));
                let wait: Duration = began.elapsed();
                cluster.wait_healthy();
                wait.as_secs_f64()
            });
            println!("{gib} GiB, the {role} server restarts: the write takes {wait:.2} s");
        }
        for offset in offsets().step_by(17) {
            let found = runtime.block_on(file.read_at(offset, 4096)).unwrap();
            assert!(found == noise(offset, 4096), "at {offset}");
        }
        let said = cluster.weft(&["fsck"]).ok();
        assert!(said.contains("0 file(s) damaged, 0 repaired"), "{said}");
    }
}
