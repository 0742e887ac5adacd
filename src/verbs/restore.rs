//! `weft restore`.

use std::path::PathBuf;

use anyhow::Result;
use tokio::task::block_in_place;

use crate::settings;

/// Rebuild a cluster that has lost a majority of its metadata servers for good
///
/// First stop every metadata server. With FILE, it fills an empty directory from that backup.
/// With --survivor, it keeps what the directory holds. Either way the directory becomes the
/// cluster's only metadata server. No file on a data server is touched.
#[derive(clap::Args)]
#[group(skip)]
#[command(group = clap::ArgGroup::new("source").required(true))]
pub struct Args {
    /// A file from `weft backup`
    #[arg(group = "source")]
    file: Option<PathBuf>,
    /// Restore from --dir itself, the directory of a server that survived
    #[arg(long, group = "source", help_heading = settings::CHANGES)]
    survivor: bool,
    /// The metadata server's directory
    #[arg(long)]
    dir: PathBuf,
}

pub async fn run(args: Args) -> Result<()> {
    let restored = block_in_place(|| weft_mds::restore(&args.dir, args.file.as_deref()))?;
    let dir = args.dir.display();
    outln!(
        "Restored cluster {:016x} in {dir}, as generation {}.",
        restored.cluster,
        restored.generation
    )?;
    match restored.taken.map(humantime::format_rfc3339_seconds) {
        Some(taken) => outln!("Lost: every change to names and attributes after {taken}.")?,
        None => outln!("May be lost: changes that had not reached this server.")?,
    }
    if let Some(damage) = restored.damage {
        outln!("Lost too: the last changes in its own log, since {damage}.")?;
    }
    outln!("Clients lose their locks. Files that the metadata lacks stay on the data servers.")?;
    outln!("Next, run `weft mds --dir {dir}` without --peers or --join.")?;
    outln!("Then empty the other metadata servers' directories, and start them with --join.")
}
