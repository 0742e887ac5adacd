//! The main loads with nfs-rs, a client that shares no code with Weft.

use std::process::Command;

use weft_harness::Cluster;

use crate::{
    Args,
    figures::Figures,
    ganesha::{self, Ganesha},
};

pub fn run(args: &Args) {
    let (_ganesha, weft) = (Ganesha::start(), Cluster::of(1, args.data_servers).start());
    let mut figures = Figures::default();
    for _ in 0..args.rounds {
        for (contender, url) in [("Weft", &weft.url("/")[..]), ("Ganesha", ganesha::URL)] {
            rustix::fs::sync();
            let url = format!("{url}?version=4.1&noresvport=true");
            for line in weft_harness::run(Command::new("foreign-bench").arg(url))
                .ok()
                .lines()
            {
                let (row, rate) = line.split_once('\t').unwrap();
                figures.add(row, contender, rate.parse().unwrap());
            }
        }
    }
    figures.print(&[("Weft", "Ganesha")]);
    let direct: u64 = weft
        .ds_numbers(&weft.status(), "direct_read_bytes")
        .iter()
        .sum();
    println!(
        "{} MiB of Weft's reads went straight to its data servers.",
        direct >> 20
    );
}
