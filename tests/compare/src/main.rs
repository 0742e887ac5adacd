//! The benchmarks of `docs/performance.md`. Each suite runs in a network of its own.

mod cold;
mod crowd;
mod figures;
mod ganesha;
mod libnfs;
mod linux;
mod load;
mod many_files;
mod other_client;
mod peers;
mod process;
mod raw;
mod scale_out;

use std::{env, num::NonZeroU32, path::PathBuf, process::Command};

use clap::{Parser, ValueEnum};

/// Measure Weft beside NFS-Ganesha and the machine's own limits
#[derive(Parser)]
struct Args {
    /// What to measure [default: all]
    suites: Vec<Suite>,
    /// How many times each server takes its turn
    #[arg(long, default_value_t = 3)]
    rounds: usize,
    /// How many data servers Weft has beside Ganesha
    #[arg(long, default_value_t = 3)]
    data_servers: usize,
    /// How many files `many-files` makes
    #[arg(long, default_value_t = 10_000_000)]
    files: u64,
    /// How many connections `libnfs` uses, each with one call in flight
    #[arg(long, default_value_t = 8)]
    connections: u32,
    /// What `libnfs` divides its sizes and times by, for a quick try
    #[arg(long, default_value = "1")]
    shrink: NonZeroU32,
    /// Where `scale-out` draws its plot, as SVG
    #[arg(long)]
    plot: Option<PathBuf>,
    #[arg(long, hide = true)]
    inside: Option<Suite>,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Suite {
    /// `weft bench` against Weft and Ganesha, with raw TCP and the disk
    Peers,
    /// A large read from the disk, and not from memory
    Cold,
    /// The main loads again, with the independent client nfs-rs
    OtherClient,
    /// NFSv3 against Weft and Ganesha, with libnfs as the client
    Libnfs,
    /// The servers' CPU time under the real Linux client
    Linux,
    /// 1 to 8 data servers behind equal, slow links
    ScaleOut,
    /// Rates, memory, restart and failover as the namespace grows tenfold
    ManyFiles,
    /// 1,000 clients, 100 data servers, a greedy client, and an idle cluster
    Crowd,
}

fn main() {
    let args = Args::parse();
    match args.inside {
        Some(Suite::Peers) => peers::run(&args),
        Some(Suite::Cold) => cold::measure(&args),
        Some(Suite::OtherClient) => other_client::run(&args),
        Some(Suite::Libnfs) => libnfs::run(&args),
        Some(Suite::Linux) => linux::run(&args),
        Some(Suite::ScaleOut) => scale_out::run(&args),
        Some(Suite::ManyFiles) => many_files::run(&args),
        Some(Suite::Crowd) => crowd::run(),
        None => {
            let chosen = |suite: &&Suite| args.suites.is_empty() || args.suites.contains(suite);
            Suite::value_variants()
                .iter()
                .filter(chosen)
                .for_each(|suite| isolate(*suite));
        }
    }
}

fn isolate(suite: Suite) {
    let name = suite.to_possible_value().expect("no suite is hidden");
    println!("\n## {}\n", name.get_name());
    let scratch = tempfile::tempdir().unwrap();
    let mut command = Command::new(weft_harness::asset("bin/test-net"));
    command
        .arg(env::current_exe().unwrap())
        .args(env::args_os().skip(1));
    command
        .args(["--inside", name.get_name()])
        .env("TMPDIR", scratch.path());
    // These need servers that are hosts on a bridge. In the others, all traffic is over loopback.
    if matches!(suite, Suite::Linux | Suite::ScaleOut) {
        command.env(weft_harness::INSIDE, scratch.path().join("inside"));
    }
    assert!(
        command.status().unwrap().success(),
        "{} failed",
        name.get_name()
    );
}

fn runtime() -> tokio::runtime::Runtime {
    tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()
        .unwrap()
}
