//! One namespace at a tenth of its size and at its full size. A tenth of its files are in one
//! directory, and the rest a thousand to a directory.

use std::{
    cell::Cell,
    net::IpAddr,
    ops::Range,
    time::{Duration, Instant},
};

use futures_util::future::join_all;
use weft_client::{Client, Compound, Options};
use weft_harness::Cluster;
use weft_proto::{
    env::System,
    nfs4::{Fh, Stateid, share},
};

use crate::{Args, figures::Figures, process::memory_mib};

const FILES_PER_DIRECTORY: u64 = 1000;
/// To fill the namespace quickly, each request makes this many files.
const FILES_PER_REQUEST: u64 = 20;
const DEPTH: usize = 64;
const SAMPLE: u64 = 50_000;

async fn connect(servers: &[IpAddr]) -> Client {
    let addresses: Vec<String> = servers.iter().map(|ip| format!("{ip}:2049")).collect();
    Client::connect(&System::env(None), &addresses, Options::default())
        .await
        .unwrap()
}

/// Runs a step for each number, [`DEPTH`] at a time, and gives how many a second that was. A step
/// also gets the number of its worker.
async fn rate(numbers: Range<u64>, step: impl AsyncFn(usize, u64)) -> f64 {
    let (next, start) = (Cell::new(numbers.start), Instant::now());
    let worker = async |worker| {
        while next.get() < numbers.end {
            step(worker, next.replace(next.get() + 1)).await;
        }
    };
    join_all((0..DEPTH).map(worker)).await;
    (numbers.end - numbers.start) as f64 / start.elapsed().as_secs_f64()
}

fn scatter(number: u64, limit: u64) -> u64 {
    (number.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 20) % limit
}

/// Creates and closes files in one request.
async fn make(client: &Client, worker: usize, directory: &Fh, names: impl Iterator<Item = String>) {
    let add = |ops: Compound, name| {
        let open = ops
            .put_fh(directory)
            .open(worker.to_string(), name, share::BOTH);
        open.close(Stateid::CURRENT)
    };
    client
        .session()
        .run(names.fold(Compound::new(), add))
        .await
        .unwrap();
}

#[derive(Default)]
struct Namespace {
    large: Fh,
    in_large: u64,
    small: Vec<Fh>,
}

impl Namespace {
    async fn grow(&mut self, client: &Client, files: u64) {
        let batch = |number| {
            (number * FILES_PER_REQUEST..)
                .take(FILES_PER_REQUEST as usize)
                .map(|n| format!("f{n}"))
        };
        let requests = self.in_large / FILES_PER_REQUEST..files / 10 / FILES_PER_REQUEST;
        self.in_large = requests.end * FILES_PER_REQUEST;
        rate(requests, async |worker, number| {
            make(client, worker, &self.large, batch(number)).await
        })
        .await;
        let before = self.small.len() as u64;
        for number in before..(files - self.in_large) / FILES_PER_DIRECTORY {
            self.small.push(
                client
                    .mkdir(client.root(), format!("d{number}"), 0o755)
                    .await
                    .unwrap(),
            );
        }
        let each = FILES_PER_DIRECTORY / FILES_PER_REQUEST;
        let fill = async |worker, number: u64| {
            make(
                client,
                worker,
                &self.small[(number / each) as usize],
                batch(number % each),
            )
            .await;
        };
        rate(before * each..self.small.len() as u64 * each, fill).await;
    }

    async fn measure(&self, client: &Client, mut record: impl FnMut(&str, f64)) {
        let anywhere = |number| &self.small[scatter(number, self.small.len() as u64) as usize];
        let look_up = async |directory, number| {
            drop(
                client
                    .lookup(directory, format!("f{number}"))
                    .await
                    .unwrap(),
            )
        };
        let spread =
            async |_, n| look_up(anywhere(n), scatter(n + SAMPLE, FILES_PER_DIRECTORY)).await;
        record(
            "LOOKUP + GETATTR of any file, per s",
            rate(0..4 * SAMPLE, spread).await,
        );
        let large = async |_, n| look_up(&self.large, scatter(n, self.in_large)).await;
        record(
            "the same in the large directory, per s",
            rate(0..4 * SAMPLE, large).await,
        );
        let name = |number| format!("f{}-new{number}", scatter(number, self.in_large));
        let create =
            async |worker, n| make(client, worker, &self.large, [name(n)].into_iter()).await;
        record("create + close there, per s", rate(0..SAMPLE, create).await);
        let remove = async |_, n| client.remove(&self.large, name(n)).await.unwrap();
        record("remove there, per s", rate(0..SAMPLE, remove).await);
        let start = Instant::now();
        assert_eq!(
            client.list(&self.large).await.unwrap().len() as u64,
            self.in_large
        );
        record(
            "READDIR there, entries per s",
            self.in_large as f64 / start.elapsed().as_secs_f64(),
        );
    }
}

/// The seconds from `fault` until a change is made.
async fn pause(client: &Client, name: &str, fault: impl FnOnce()) -> f64 {
    let start = Instant::now();
    fault();
    client.mkdir(client.root(), name, 0o755).await.unwrap();
    start.elapsed().as_secs_f64()
}

/// Grows the cluster to three metadata servers, kills the leader, and shrinks it to one again.
async fn failover(cluster: &mut Cluster, name: &str) -> f64 {
    for _ in 0..2 {
        let mut node = cluster.new_mds();
        node.start();
        cluster.mds.push(node);
        let voters = |status: serde_json::Value| {
            status["mds"].as_array().map_or(0, |all| {
                all.iter().filter(|mds| mds["role"] != "learner").count()
            })
        };
        // Sending a large snapshot takes longer than the harness waits.
        while voters(cluster.status()) < cluster.mds.len() {
            assert!(cluster.mds.iter_mut().all(|node| node.is_running()));
            tokio::time::sleep(Duration::from_millis(500)).await;
        }
    }
    let client = connect(&[cluster.mds[1].ip()]).await;
    let seconds = pause(&client, name, || cluster.mds[0].kill()).await;
    client.disconnect().await.unwrap();
    for _ in 0..2 {
        let leader = cluster.mds[cluster.leader()].ip();
        let other = cluster
            .mds
            .iter()
            .position(|node| node.ip() != leader)
            .unwrap();
        cluster
            .weft(&["remove-mds", &cluster.mds[other].ip().to_string()])
            .ok();
        cluster.mds.remove(other);
    }
    seconds
}

pub fn run(args: &Args) {
    let mut cluster = Cluster::of(1, 0).start();
    let (mut figures, mut namespace) = (Figures::default(), Namespace::default());
    let names = [args.files / 10, args.files].map(|files| (files, format!("{files} files")));
    crate::runtime().block_on(async {
        for (files, name) in &names {
            let client = connect(&[cluster.mds[0].ip()]).await;
            if namespace.small.is_empty() {
                namespace.large = client.mkdir(client.root(), "large", 0o755).await.unwrap();
            }
            namespace.grow(&client, *files).await;
            let mut record = |row: &str, sample| figures.add(row, name, sample);
            for _ in 0..args.rounds {
                namespace.measure(&client, &mut record).await;
            }
            let mds = &mut cluster.mds[0];
            record("MDS peak memory, MiB", memory_mib(mds.pid(), "VmHWM"));
            record("MDS directory, MiB", (mds.disk_bytes() >> 20) as f64);
            let restart = || {
                mds.kill();
                mds.start();
            };
            record(
                "restart after kill -9, s",
                pause(&client, &format!("restart at {name}"), restart).await,
            );
            client.disconnect().await.unwrap();
            record(
                "failover after kill -9, s",
                failover(&mut cluster, &format!("failover at {name}")).await,
            );
        }
    });
    figures.print(&[(&names[1].1, &names[0].1)]);
}
