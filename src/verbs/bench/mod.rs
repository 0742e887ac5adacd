//! `weft bench`: standard loads against any NFSv4.1 server.

mod crew;
mod latency;
mod loads;

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::{ValueEnum, value_parser};
use weft_client::Url;

use self::{crew::Crew, loads::Bench};
use super::files::{Mount, interruptible};
use crate::{terminal, units};

/// Measure a server, Weft or any other that speaks NFSv4.1
///
/// It works in a new directory under URL, checks what it reads, and removes what it made.
#[derive(clap::Args)]
pub struct Args {
    /// nfs://HOST[:PORT]/PATH of a directory
    url: Url,
    /// The loads to run [default: all]
    #[arg(long, value_delimiter = ',')]
    load: Vec<Load>,
    /// The size of the file that is written and read
    #[arg(long, default_value = "256MiB", value_parser = units::size)]
    size: u64,
    /// How many files are created, listed and removed
    #[arg(long, value_name = "N", default_value_t = 5000, value_parser = value_parser!(u64).range(1..))]
    files: u64,
    /// How long to run each load that repeats: read, random-read, random-write, stat and readdir
    #[arg(long, value_name = "TIME", default_value = "3s", value_parser = units::duration)]
    duration: Duration,
    /// Requests in flight [default: 16 for write and read, 4 for readdir, 64 for the others]
    #[arg(long, value_name = "N", value_parser = value_parser!(u16).range(1..=4096))]
    depth: Option<u16>,
    /// How many clients share the requests, each with its own thread and connections
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = value_parser!(u16).range(1..=256))]
    clients: u16,
    /// Print the results as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    mount: Mount,
}

/// In the order in which they run.
#[derive(Clone, Copy, PartialEq, Eq, ValueEnum, serde::Serialize)]
#[serde(rename_all = "kebab-case")]
enum Load {
    /// Write a new file in 1 MiB blocks, and commit it
    Write,
    /// Read that file in 1 MiB blocks, over and over
    Read,
    /// Read random 4 KiB blocks of it
    RandomRead,
    /// Overwrite random 4 KiB blocks of it, each stably
    RandomWrite,
    /// Create and close empty files
    Create,
    /// Look up random ones, with their attributes
    Stat,
    /// List them with their attributes; the rate counts entries, the latency whole listings
    Readdir,
    /// Remove them
    Remove,
    /// Create files, write 4 KiB stably to each, and close them
    SmallFiles,
}

impl Load {
    fn name(self) -> String {
        self.to_possible_value()
            .map(|value| value.get_name().to_owned())
            .unwrap_or_default()
    }

    fn depth(self) -> u16 {
        match self {
            Self::Write | Self::Read => 16,
            Self::Readdir => 4,
            _ => 64,
        }
    }
}

#[derive(serde::Serialize)]
struct Report {
    loads: Vec<Row>,
    /// File data that went straight to data servers, and through the metadata server.
    direct_bytes: u64,
    through_mds_bytes: u64,
}

#[derive(serde::Serialize)]
struct Row {
    load: Load,
    depth: u16,
    operations: u64,
    bytes: u64,
    seconds: f64,
    operations_per_second: f64,
    bytes_per_second: f64,
    p50_microseconds: f64,
    p99_microseconds: f64,
}

pub async fn run(args: Args) -> Result<()> {
    ensure!(
        args.size >= loads::SMALL_BYTES,
        "--size must be at least 4 KiB"
    );
    ensure!(
        !args.duration.is_zero(),
        "--duration must be more than zero"
    );
    let crew = Crew::connect(&args).await?;
    let bench = Bench::prepare(&crew, &args).await;
    let mut bench = bench.with_context(|| format!("cannot make a directory in {}", args.url))?;
    let rows = interruptible(measure(&mut bench, &args)).await;
    let cleaned = interruptible(bench.clean_up()).await;
    let traffic = crew.traffic();
    let name = bench.name.clone();
    crew.disconnect().await;
    let (direct_bytes, through_mds_bytes) = (traffic.direct_bytes, traffic.through_mds_bytes);
    show(
        &Report {
            loads: rows?,
            direct_bytes,
            through_mds_bytes,
        },
        args.json,
    )?;
    cleaned.with_context(|| format!("cannot remove {name} from {}", args.url))
}

async fn measure(bench: &mut Bench<'_>, args: &Args) -> Result<Vec<Row>> {
    let mut rows = Vec::new();
    for &load in Load::value_variants() {
        if !args.load.is_empty() && !args.load.contains(&load) {
            continue;
        }
        let tally = bench
            .run(load)
            .await
            .with_context(|| format!("the {} load failed", load.name()))?;
        let seconds = tally.elapsed.as_secs_f64();
        let microseconds = |fraction| tally.latencies.quantile(fraction).as_secs_f64() * 1e6;
        rows.push(Row {
            load,
            depth: args.depth.unwrap_or(load.depth()),
            operations: tally.operations,
            bytes: tally.bytes,
            seconds,
            operations_per_second: tally.operations as f64 / seconds,
            bytes_per_second: tally.bytes as f64 / seconds,
            p50_microseconds: microseconds(0.5),
            p99_microseconds: microseconds(0.99),
        });
    }
    Ok(rows)
}

fn show(report: &Report, json: bool) -> Result<()> {
    if json {
        return terminal::json(report);
    }
    let cells = |row: &Row| {
        let mebibytes = row.bytes_per_second / f64::from(1 << 20);
        [
            row.load.name(),
            row.depth.to_string(),
            format!("{:.0}", row.operations_per_second),
            if row.bytes == 0 {
                "-".to_owned()
            } else {
                format!("{mebibytes:.1}")
            },
            format!("{:.2}", row.p50_microseconds / 1e3),
            format!("{:.2}", row.p99_microseconds / 1e3),
        ]
    };
    let headings = ["LOAD", ">DEPTH", ">OPS/S", ">MiB/S", ">P50 MS", ">P99 MS"];
    terminal::table(headings, report.loads.iter().map(cells))?;
    let [direct, through] = [report.direct_bytes, report.through_mds_bytes].map(units::show_size);
    outln!()?;
    outln!("{direct} went straight to data servers, and {through} through the server in the URL")
}
