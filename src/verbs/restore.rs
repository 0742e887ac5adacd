//! `weft restore`.

use std::{
    fs::{self, File},
    io::{self, IsTerminal},
    os::{fd::AsFd, unix::fs::OpenOptionsExt},
    path::{self, Path, PathBuf},
};

use anyhow::{Context, Result, ensure};
use tokio::task::block_in_place;

use super::files::draft_name;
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
    /// A file from `weft backup`, or - for standard input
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
    let restored = block_in_place(|| {
        let backup = args.file.as_deref().map(|path| {
            let name = match path.to_string_lossy() {
                name if name == "-" => "standard input".into(),
                name => name,
            };
            let file = open(path, &args.dir).with_context(|| format!("cannot use {name}"));
            file.map(|file| (file, name))
        });
        let (file, name) = backup.transpose()?.unzip();
        anyhow::Ok(weft_mds::restore(&args.dir, file.zip(name.as_deref()))?)
    })?;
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
    outln!("Next, start this server as usual. Then start each other metadata server on a new")?;
    outln!("directory, with --peers or --join. Keep their old ones until all is well.")
}

/// A backup is checked whole before anything changes, so one from a pipe is first copied to a file
/// with no name. That goes near `dir`, since a container may have nowhere else to write.
fn open(path: &Path, dir: &Path) -> Result<File> {
    let mut source = match path == Path::new("-") {
        true => io::stdin().as_fd().try_clone_to_owned()?.into(),
        false => File::open(path)?,
    };
    if source.metadata()?.is_file() {
        return Ok(source);
    }
    ensure!(
        !source.is_terminal(),
        "it is a terminal; redirect it from a backup, and give `docker compose run` the flag -T"
    );
    let dir = path::absolute(dir)?;
    let near = dir.ancestors().find(|it| it.is_dir()).unwrap_or(&dir);
    let (draft, mut options) = (near.join(draft_name()), File::options());
    let options = options.read(true).write(true).create_new(true).mode(0o600);
    let context = || format!("cannot copy it to {}", near.display());
    let mut copy = options.open(&draft).with_context(context)?;
    fs::remove_file(draft)?;
    io::copy(&mut source, &mut copy).with_context(context)?;
    Ok(copy)
}
