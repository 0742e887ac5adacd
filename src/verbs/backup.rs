//! `weft backup`. A file takes its name only once it is whole, checked and durable.

use std::{
    fs,
    io::{self, IsTerminal, Write},
    os::{fd::AsFd, unix::fs::OpenOptionsExt},
    path::{self, Path, PathBuf},
};

use anyhow::{Context, Result, ensure};
use tokio::task::{block_in_place, spawn_blocking};
use weft_mds::Backup;
use weft_proto::{
    control::v1::{BackupRequest, admin_client::AdminClient},
    dir::is_data_dir,
};

use super::files::{draft_name, interruptible, progress};
use crate::{
    admin::{self, Admin},
    terminal,
    units::show_size,
};

/// Save the metadata while the cluster serves
///
/// The backup has every change that was acknowledged before it began. It has no file contents,
/// which stay on the data servers.
#[derive(clap::Args)]
pub struct Args {
    /// Where to save it, or - for standard output; an existing file is replaced once the new one is whole
    file: PathBuf,
    #[command(flatten)]
    admin: admin::Options,
}

pub async fn run(args: Args) -> Result<()> {
    let admin = args.admin.connect()?;
    let is_stream = args.file == Path::new("-");
    let (saved, name) = match is_stream {
        true => (stream(&admin).await, "standard output".into()),
        false => (save(&admin, &args.file).await, args.file.to_string_lossy()),
    };
    let (backup, bytes) = saved.with_context(|| format!("cannot back up to {name}"))?;
    let summary = format!(
        "Saved cluster {:016x} as of {} to {name} ({}).",
        backup.cluster,
        humantime::format_rfc3339_seconds(backup.taken),
        show_size(bytes),
    );
    if is_stream {
        terminal::aside(summary);
        return Ok(());
    }
    outln!("{summary}")
}

/// Checks the backup as it passes, since there may be nowhere to keep it.
async fn stream(admin: &Admin) -> Result<(Backup, u64)> {
    ensure!(
        !io::stdout().is_terminal(),
        "it is a terminal; redirect it, and give `docker compose exec` the flag -T"
    );
    let (reader, mut checker) = io::pipe()?;
    let checked = spawn_blocking(|| weft_mds::inspect_backup(reader, "what was written"));
    let bytes = download(admin, move |data| {
        // The checker stops reading only when it has its verdict.
        let _ = checker.write_all(data);
        terminal::write(data)
    });
    let bytes = interruptible(bytes).await?;
    let output = fs::File::from(io::stdout().as_fd().try_clone_to_owned()?);
    if output.metadata()?.is_file() {
        block_in_place(|| output.sync_all())?;
    }
    Ok((checked.await??, bytes))
}

async fn save(admin: &Admin, file: &Path) -> Result<(Backup, u64)> {
    let path = file.canonicalize().or_else(|_| path::absolute(file))?;
    ensure!(
        path.is_file() || !path.exists(),
        "it is not a regular file; name a file, or - for standard output"
    );
    if let Some(dir) = path.ancestors().skip(1).find(|dir| is_data_dir(dir)) {
        tracing::warn!(
            "{} is a server's own directory, so this backup would be lost with it; copy the file \
             elsewhere, or use `weft backup - >FILE`",
            dir.display()
        );
    }
    let draft = path.with_file_name(draft_name());
    // A backup holds the key that signs file handles.
    let mut options = fs::File::options();
    let options = options.write(true).create_new(true).mode(0o600);
    let mut file = options.open(&draft)?;
    let saved = interruptible(async {
        let bytes = download(admin, |data| Ok(file.write_all(data)?)).await?;
        Ok((block_in_place(|| publish(&file, &draft, &path))?, bytes))
    });
    saved.await.inspect_err(|_| drop(fs::remove_file(&draft)))
}

/// Gives the backup's length.
async fn download(admin: &Admin, mut write: impl FnMut(&[u8]) -> Result<()>) -> Result<u64> {
    let open = async |channel| AdminClient::new(channel).backup(BackupRequest {}).await;
    let (mut pieces, bar) = (admin.call(open).await?, progress(Some(0))?);
    while let Some(piece) = pieces.message().await.map_err(admin::refusal)? {
        block_in_place(|| write(&piece.data))?;
        bar.set_length(piece.total_bytes);
        bar.inc(piece.data.len() as u64);
    }
    Ok(bar.position())
}

fn publish(file: &fs::File, draft: &Path, path: &Path) -> Result<Backup> {
    file.sync_all()?;
    let backup = weft_mds::inspect_backup(fs::File::open(draft)?, "what was written")?;
    fs::rename(draft, path)?;
    let parent = path
        .parent()
        .ok_or(io::Error::from(io::ErrorKind::NotFound))?;
    fs::File::open(parent)?.sync_all()?;
    Ok(backup)
}
