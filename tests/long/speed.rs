//! What checking every block costs, beside the first release, which did not.

use std::{collections::BTreeMap, fs, path::Path, time::Instant};

use serde_json::Value;
use weft_harness::{Cluster, Node, binary, noise, wait_until};

const ROUNDS: usize = 7;
const FILE_MIB: usize = 1024;

/// For each row, the figures of the old release and of this one.
type Figures = BTreeMap<String, [Vec<f64>; 2]>;

fn start(program: &Path, copies: u8) -> Cluster {
    let mut cluster = Cluster::of(1, 3).copies(copies).build();
    for node in cluster.mds.iter_mut().chain(&mut cluster.ds) {
        node.binary = program.into();
    }
    cluster.start();
    cluster
}

/// The rate of each load: MiB a second for the sequential ones, and otherwise operations.
fn bench(cluster: &Cluster, loads: &str, mib: usize) -> Vec<(String, f64)> {
    wait_until("deleted files to be freed", || {
        cluster.ds.iter().all(|ds| ds.disk_bytes() < 8 << 20)
    });
    rustix::fs::sync();
    let (url, size) = (cluster.url("/"), format!("{mib}MiB"));
    let words = [
        "bench",
        &url,
        "--json",
        "--duration",
        "2s",
        "--load",
        loads,
        "--size",
        &size,
    ];
    let report: Value = serde_json::from_str(&cluster.weft(&words).ok()).unwrap();
    let rate = |row: &Value| {
        let load = row["load"].as_str().unwrap();
        let rate = match load {
            "write" | "read" => row["bytes_per_second"].as_f64().unwrap() / f64::from(1 << 20),
            _ => row["operations_per_second"].as_f64().unwrap(),
        };
        (load.to_owned(), rate)
    };
    report["loads"]
        .as_array()
        .unwrap()
        .iter()
        .map(rate)
        .collect()
}

fn cold_read(cluster: &mut Cluster, source: &Path) -> f64 {
    let url = cluster.url("/cold");
    cluster.weft(&["put", source.to_str().unwrap(), &url]).ok();
    // A check waits until every block has its checksum.
    cluster.weft(&["fsck", "--quick"]).ok();
    cluster.ds.iter_mut().for_each(Node::terminate);
    cluster.start();
    rustix::fs::sync();
    for path in cluster.ds.iter().flat_map(Node::components) {
        let file = fs::File::open(path).unwrap();
        rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::DontNeed).unwrap();
    }
    let began = Instant::now();
    cluster.weft(&["get", &url, "/dev/null"]).ok();
    FILE_MIB as f64 / began.elapsed().as_secs_f64()
}

#[test]
fn speed_beside_the_first_release() {
    let programs = [crate::release::first("dist"), binary()];
    let source = tempfile::NamedTempFile::new().unwrap();
    fs::write(&source, noise(1, 1 << 20).repeat(FILE_MIB)).unwrap();
    let mut figures = Figures::new();
    for round in 0..ROUNDS {
        for side in [round % 2, 1 - round % 2] {
            let mut cluster = start(&programs[side], 1);
            let mut rates = bench(&cluster, "write,read,random-read", FILE_MIB);
            rates.extend(bench(&cluster, "random-write", FILE_MIB / 4));
            rates.push(("cold read".into(), cold_read(&mut cluster, source.path())));
            drop(cluster);
            let copied = bench(
                &start(&programs[side], 2),
                "write,random-write",
                FILE_MIB / 2,
            );
            rates.extend(
                copied
                    .into_iter()
                    .map(|(load, it)| (load + ", 2 copies", it)),
            );
            for (row, rate) in rates {
                figures.entry(row).or_default()[side].push(rate);
            }
        }
    }
    for (row, sides) in figures {
        let [old, new] = sides.map(|mut rates| {
            rates.sort_by(f64::total_cmp);
            [rates[ROUNDS / 2], rates[0], rates[ROUNDS - 1]]
        });
        println!(
            "{row}: {old:.0?} before, {new:.0?} now, ratio {:.2}",
            new[0] / old[0]
        );
    }
}
