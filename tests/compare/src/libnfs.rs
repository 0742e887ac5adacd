//! NFSv3 with libnfs as the client. The loads are in `libnfs-load.c`.

use std::process::Command;

use weft_harness::{Cluster, asset};

use crate::{Args, figures::Figures, ganesha::Ganesha};

const DATA_MIB: u32 = 1024;
const FILES: u32 = 20_000;
const SECONDS: f64 = 2.0;

pub fn run(args: &Args) {
    let scratch = tempfile::tempdir().unwrap();
    let program = scratch.path().join("libnfs-load");
    let mut compile = Command::new("cc");
    compile.args(["-O2", "-Wall", "-Wextra", "-pthread", "-o"]);
    compile.arg(&program).arg(asset("compare/libnfs-load.c"));
    weft_harness::run(compile.arg("-lnfs")).ok();

    let (ganesha, mut figures) = (Ganesha::start(), Figures::default());
    let mut measure = |contender, url: &str| {
        let shrink = args.shrink.get();
        let mut load = Command::new(&program);
        load.arg(url).arg(args.connections.to_string());
        load.args([DATA_MIB, FILES].map(|size| size.div_ceil(shrink).to_string()));
        load.arg((SECONDS / f64::from(shrink)).to_string());
        for line in weft_harness::run(&mut load).ok().lines() {
            let (row, rate) = line.split_once('\t').unwrap();
            figures.add(row, contender, rate.parse().unwrap());
        }
    };
    for _ in 0..args.rounds {
        let weft = Cluster::of(1, args.data_servers).start();
        // The network's one portmapper is Ganesha's.
        measure("Weft", &weft.url("/?nfsport=2049&mountport=2049"));
        drop(weft);
        measure("Ganesha", &ganesha.v3_url());
    }
    figures.print(&[("Weft", "Ganesha")]);
}
