//! What a cluster costs at rest, and how it bears many clients, many data servers and a greedy client.

use std::{
    process::Stdio,
    time::{Duration, Instant},
};

use bytes::Bytes;
use futures_util::future::join_all;
use weft_client::{Client, Open, Options};
use weft_harness::{Cluster, noise, weft};
use weft_proto::{env::System, nfs4::Stable};

use crate::{
    figures::Figures,
    load::Report,
    process::{cpu_seconds, loopback_bytes, memory_mib},
};

const CLIENTS: usize = 1000;
const DATA_SERVERS: usize = 100;
const REST: Duration = Duration::from_secs(20);

/// Lets the cluster rest, and records what that cost.
async fn rest(cluster: &Cluster, figures: &mut Figures, name: &str) {
    let mds = [cluster.mds[cluster.leader()].pid()];
    let ds: Vec<u32> = cluster.ds.iter().map(|ds| ds.pid()).collect();
    let used = || {
        [
            cpu_seconds(&mds),
            cpu_seconds(&ds) / ds.len() as f64,
            loopback_bytes(),
        ]
    };
    let before = used();
    tokio::time::sleep(REST).await;
    let after = used();
    let rate = |index: usize| (after[index] - before[index]) / REST.as_secs_f64();
    figures.add("MDS leader CPU, % of a core", name, 100.0 * rate(0));
    figures.add("MDS leader memory, MiB", name, memory_mib(mds[0], "VmRSS"));
    figures.add("CPU of a DS, % of a core", name, 100.0 * rate(1));
    figures.add("memory of a DS, MiB", name, memory_mib(ds[0], "VmRSS"));
    figures.add("all traffic, KiB/s", name, rate(2) / 1024.0);
}

/// A client that has written a file of its own, read it back, and keeps it open.
async fn join(cluster: &Cluster, number: usize) -> (Client, weft_client::File) {
    let address = [format!("{}:2049", cluster.nfs_ip())];
    let client = Client::connect(&System::env(None), &address, Options::default())
        .await
        .unwrap();
    let file = client
        .open(client.root(), number.to_string(), Open::CREATE_NEW)
        .await
        .unwrap();
    let data = Bytes::from(noise(number as u64, 4096));
    file.write_at(0, data.clone(), Stable::FileSync)
        .await
        .unwrap();
    assert_eq!(file.read_at(0, data.len()).await.unwrap(), data);
    (client, file)
}

/// One request at a time, alone and then beside a client with hundreds in flight.
fn fairness(figures: &mut Figures) {
    let cluster = Cluster::of(1, 3).start();
    for (load, row) in [("stat", "LOOKUP + GETATTR"), ("create", "create + close")] {
        let flags = format!("--load {load} --depth 1 --files 300 --duration 2s");
        let alone = Report::of(&cluster.url("/"), &flags);
        let mut greedy = weft();
        greedy.args([
            "bench",
            &cluster.url("/"),
            "--load",
            "stat",
            "--depth",
            "512",
            "--duration",
            "60s",
        ]);
        let mut greedy = greedy.stdout(Stdio::null()).spawn().unwrap();
        let (start, before) = (Instant::now(), cpu_seconds(&[greedy.id()]));
        while cpu_seconds(&[greedy.id()]) < before + 0.5 {
            assert!(
                start.elapsed() < REST,
                "the greedy client did not get going"
            );
            std::thread::sleep(Duration::from_millis(50));
        }
        let beside = Report::of(&cluster.url("/"), &flags);
        assert!(
            greedy.try_wait().unwrap().is_none(),
            "the greedy client ended early"
        );
        greedy.kill().unwrap();
        greedy.wait().unwrap();
        for (name, report) in [("alone", alone), ("beside a greedy client", beside)] {
            for quantile in ["p50", "p99"] {
                let time = report
                    .get(load, &format!("{quantile}_microseconds"))
                    .unwrap();
                figures.add(
                    &format!("a light client's {row}, {quantile} ms"),
                    name,
                    time / 1e3,
                );
            }
        }
    }
}

pub fn run() {
    let limit = rustix::process::getrlimit(rustix::process::Resource::Nofile);
    let raised = rustix::process::Rlimit {
        current: limit.maximum,
        ..limit
    };
    rustix::process::setrlimit(rustix::process::Resource::Nofile, raised).unwrap();
    let mut figures = Figures::default();
    crate::runtime().block_on(async {
        rest(&Cluster::of(3, 3).start(), &mut figures, "3 MDS, 3 DS").await;
        let mut cluster = Cluster::of(1, DATA_SERVERS).start();
        rest(&cluster, &mut figures, &format!("1 MDS, {DATA_SERVERS} DS")).await;
        let clients = join_all((0..CLIENTS).map(|number| join(&cluster, number))).await;
        rest(&cluster, &mut figures, &format!("and {CLIENTS} clients")).await;
        for (client, file) in clients {
            file.close().await.unwrap();
            client.disconnect().await.unwrap();
        }
        assert_eq!(cluster.status()["healthy"], true);
        cluster.kill();
    });
    figures.print(&[]);
    let mut figures = Figures::default();
    fairness(&mut figures);
    figures.print(&[]);
}
