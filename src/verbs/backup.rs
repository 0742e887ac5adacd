//! `weft backup`. The file takes its name only once it is whole, checked and durable.

use std::{
    fs,
    io::{self, Write},
    os::unix::fs::OpenOptionsExt,
    path::{self, Path, PathBuf},
};

use anyhow::{Context, Result, ensure};
use tokio::task::block_in_place;
use tonic::Streaming;
use weft_mds::Backup;
use weft_proto::control::v1::{BackupPiece, BackupRequest, admin_client::AdminClient};

use super::files::{draft_name, interruptible, progress};
use crate::{admin, units::show_size};

/// Save the metadata while the cluster serves
///
/// The backup has every change that was acknowledged before it began. It has no file contents,
/// which stay on the data servers.
#[derive(clap::Args)]
pub struct Args {
    /// Where to save it; an existing file is replaced once the new one is whole
    file: PathBuf,
    #[command(flatten)]
    admin: admin::Options,
}

pub async fn run(args: Args) -> Result<()> {
    let admin = args.admin.connect()?;
    let context = || format!("cannot back up to {}", args.file.display());
    let path = args
        .file
        .canonicalize()
        .or_else(|_| path::absolute(&args.file))?;
    ensure!(
        path.is_file() || !path.exists(),
        "{}: it is not a regular file; name a file",
        context()
    );
    let draft = path.with_file_name(draft_name());
    // A backup holds the key that signs file handles.
    let mut options = fs::File::options();
    let file = options
        .write(true)
        .create_new(true)
        .mode(0o600)
        .open(&draft);
    let file = file.with_context(context)?;
    let saved = interruptible(async {
        let open = async |channel| AdminClient::new(channel).backup(BackupRequest {}).await;
        download(admin.call(open).await?, &file).await?;
        block_in_place(|| publish(&file, &draft, &path))
    });
    let backup =
        (saved.await.inspect_err(|_| drop(fs::remove_file(&draft)))).with_context(context)?;
    outln!(
        "Saved cluster {:016x} as of {} to {} ({}).",
        backup.cluster,
        humantime::format_rfc3339_seconds(backup.taken),
        args.file.display(),
        show_size(file.metadata()?.len()),
    )
}

async fn download(mut pieces: Streaming<BackupPiece>, mut file: &fs::File) -> Result<()> {
    let bar = progress(Some(0))?;
    while let Some(piece) = pieces.message().await.map_err(admin::refusal)? {
        block_in_place(|| file.write_all(&piece.data))?;
        bar.set_length(piece.total_bytes);
        bar.inc(piece.data.len() as u64);
    }
    Ok(())
}

fn publish(file: &fs::File, draft: &Path, path: &Path) -> Result<Backup> {
    file.sync_all()?;
    let backup = weft_mds::inspect_backup(draft)?;
    fs::rename(draft, path)?;
    let parent = path
        .parent()
        .ok_or(io::Error::from(io::ErrorKind::NotFound))?;
    fs::File::open(parent)?.sync_all()?;
    Ok(backup)
}
