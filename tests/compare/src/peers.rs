//! Weft, Ganesha and the raw limits, taking turns under the same `weft bench` loads.

use std::{
    thread::sleep,
    time::{Duration, Instant},
};

use weft_harness::{Cluster, wait_until};

use crate::{
    Args,
    figures::{Figures, MIB},
    ganesha::{self, Ganesha},
    load::Report,
    process::disk_written_bytes,
    raw,
};

const FILE_MIB: usize = 1024;
/// The file under random writes is small, so that writing it first hides little.
const OVERWRITTEN_MIB: usize = 256;
/// For this long after it frees an inode, ext4 with no journal steps over it at each create.
const INODE_REST: Duration = Duration::from_secs(61);

const WRITE: &str = "sequential write and commit, MiB/s";
const READ: &str = "cached sequential read, MiB/s";
const RATES: [(&str, &str); 7] = [
    ("random-read", "4 KiB random read"),
    ("random-write", "4 KiB random stable write"),
    ("stat", "LOOKUP + GETATTR"),
    ("readdir", "READDIR with attributes"),
    ("create", "create + close"),
    ("remove", "remove"),
    ("small-files", "create, write 4 KiB stably, close"),
];

#[derive(Default)]
struct Results {
    rates: Figures,
    latencies: Figures,
    /// When files were last deleted by the thousand.
    deleted: Option<Instant>,
}

impl Results {
    fn measure(&mut self, contender: &str, url: &str, loads: &str, mib: usize) -> Report {
        let report = Report::of(
            url,
            &format!("--load {loads} --size {mib}MiB --files 20000 --duration 2s"),
        );
        for (load, row) in [("write", WRITE), ("read", READ)] {
            if let Some(rate) = report.mib_per_second(load) {
                self.rates.add(row, contender, rate);
            }
        }
        for (load, row) in RATES {
            if let Some(rate) = report.get(load, "operations_per_second") {
                self.rates.add(&format!("{row}, per s"), contender, rate);
            }
            for quantile in ["p50", "p99"] {
                if let Some(time) = report.get(load, &format!("{quantile}_microseconds")) {
                    self.latencies
                        .add(&format!("{row}, {quantile} ms"), contender, time / 1e3);
                }
            }
        }
        report
    }

    /// `freed` waits until the files of the last run are gone, so that the next has the disk alone.
    fn measure_all(&mut self, contender: &str, url: &str, freed: impl Fn()) {
        let rested = self.deleted.map_or(Duration::ZERO, |it| it.elapsed());
        sleep(INODE_REST.saturating_sub(rested));
        self.measure(contender, url, "small-files", 1);
        freed();
        self.measure(contender, url, "write,read,random-read", FILE_MIB);
        freed();
        let before = disk_written_bytes();
        let report = self.measure(contender, url, "random-write", OVERWRITTEN_MIB);
        let written = disk_written_bytes() - before - OVERWRITTEN_MIB as f64 * MIB;
        let payload = report.get("random-write", "bytes").unwrap();
        self.rates.add(
            "disk bytes per byte of random stable write",
            contender,
            written / payload,
        );
        freed();
        self.measure(contender, url, "create,stat,readdir,remove", 1);
        freed();
        self.deleted = Some(Instant::now());
    }
}

fn wait_freed(cluster: &Cluster) {
    wait_until("deleted files to be freed", || {
        cluster.ds.iter().all(|ds| ds.disk_bytes() < 8 << 20)
    });
}

pub fn run(args: &Args) {
    let _ganesha = Ganesha::start();
    let mut results = Results::default();
    for _ in 0..args.rounds {
        let weft = Cluster::of(1, args.data_servers).start();
        results.measure_all("Weft", &weft.url("/"), || wait_freed(&weft));
        drop(weft);
        results.measure_all("Ganesha", ganesha::URL, || {});
        results.rates.add(WRITE, "raw", raw::disk(FILE_MIB));
        results.rates.add(READ, "raw", raw::tcp(FILE_MIB, 6));
        let copied = Cluster::of(1, args.data_servers.max(2)).copies(2).start();
        results.measure("2 copies", &copied.url("/"), "write", FILE_MIB);
        drop(copied);
        let three = Cluster::of(3, 1).start();
        let leader = three.mds[three.leader()].ip();
        results.measure("3 MDS", &format!("nfs://{leader}/"), "create,remove", 1);
    }
    results.rates.print(&[
        ("Weft", "Ganesha"),
        ("Weft", "raw"),
        ("2 copies", "raw"),
        ("3 MDS", "Ganesha"),
    ]);
    results.latencies.print(&[]);
}
