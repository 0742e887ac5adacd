//! Reading a large file of which no page is in memory.

use std::{fs, io, path::Path, time::Instant};

use rustix::fs::Advice;
use weft_harness::{Cluster, Node, noise, run, weft};

use crate::{
    Args,
    figures::Figures,
    ganesha::{self, Ganesha},
    process::{cpu_seconds, pids},
};

const FILE_MIB: usize = 1024;
const RATE: &str = "cold sequential read, MiB/s";
const CPU: &str = "the servers' CPU seconds for that";

/// Drops the cached pages of a file, or of all under a directory.
fn evict(path: &Path) {
    if path.is_dir() {
        return (fs::read_dir(path).unwrap()).for_each(|entry| evict(&entry.unwrap().path()));
    }
    let file = fs::File::open(path).unwrap();
    file.sync_data().unwrap();
    rustix::fs::fadvise(&file, 0, None, Advice::DontNeed).unwrap();
}

fn rate(read: impl FnOnce()) -> f64 {
    rustix::fs::sync();
    let start = Instant::now();
    read();
    FILE_MIB as f64 / start.elapsed().as_secs_f64()
}

fn get(figures: &mut Figures, contender: &str, url: &str, pids: &[u32]) {
    let before = cpu_seconds(pids);
    let get = || drop(run(weft().args(["get", url, "/dev/null"])).ok());
    figures.add(RATE, contender, rate(get));
    figures.add(CPU, contender, cpu_seconds(pids) - before);
}

pub fn measure(args: &Args) {
    let (peer, mut figures) = (Ganesha::start(), Figures::default());
    let source = tempfile::NamedTempFile::new().unwrap();
    fs::write(&source, noise(1, 1 << 20).repeat(FILE_MIB)).unwrap();
    let put = |url: &str| run(weft().arg("put").arg(source.path()).arg(url)).ok();
    for _ in 0..args.rounds {
        let mut cluster = Cluster::of(1, args.data_servers).start();
        let url = cluster.url("/file");
        put(&url);
        // A data server would otherwise read the file back in, for its checksums.
        cluster.ds.iter_mut().for_each(Node::terminate);
        cluster.start();
        cluster.ds.iter().for_each(|ds| evict(&ds.dir));
        get(&mut figures, "Weft", &url, &pids(&cluster));
        drop(cluster);

        let url = format!("{}/file", ganesha::URL);
        put(&url);
        evict(&peer.export());
        get(&mut figures, "Ganesha", &url, &[peer.pid]);

        evict(source.path());
        let mut file = io::BufReader::with_capacity(1 << 20, source.reopen().unwrap());
        let read = || assert!(io::copy(&mut file, &mut io::sink()).unwrap() > 0);
        figures.add(RATE, "raw", rate(read));
    }
    figures.print(&[("Weft", "Ganesha"), ("Weft", "raw")]);
}
