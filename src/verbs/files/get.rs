//! `weft get`. The copy is made under another name, and takes its own only once it is durable.

use std::{
    ffi::OsStr,
    fs,
    io::{self, Write},
    os::{
        fd::AsFd,
        unix::{
            ffi::OsStrExt,
            fs::{MetadataExt, OpenOptionsExt, PermissionsExt, fchown},
        },
    },
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use futures_util::{StreamExt, stream};
use tokio::sync::mpsc;
use weft_client::{Client, File, Open, Url};
use weft_proto::nfs4::{FileType, Status};

use super::{BLOCK_BYTES, BLOCKS_IN_FLIGHT, Mount, draft_name, interruptible, progress, tidy};
use crate::terminal::ClosedPipe;

/// Copy a file from a server
///
/// An existing file is replaced only once the copy is whole and on disk, and keeps its mode.
#[derive(clap::Args)]
pub struct Args {
    /// nfs://HOST[:PORT]/PATH of the file
    url: Url,
    /// The copy, a directory to put it in, or - for standard output
    file: PathBuf,
    #[command(flatten)]
    mount: Mount,
}

/// Where the bytes go. A draft that is dropped before [`Self::finish`] is removed.
struct Destination {
    file: fs::File,
    /// The draft's path and the one that it will take. A pipe or a device is written directly.
    rename: Option<(PathBuf, PathBuf)>,
}

pub async fn run(args: Args) -> Result<()> {
    let get = async |client: &Client| {
        let context = || format!("cannot copy {} to {}", args.url, args.file.display());
        get(client, &args).await.with_context(context)
    };
    args.mount.with(&args.url, get).await
}

async fn get(client: &Client, args: &Args) -> Result<()> {
    let url = args.url.for_reading(client).await;
    let stat = client.resolve(&url.path).await?;
    match stat.kind {
        FileType::Regular => {}
        FileType::Directory => return Err(Status::IsDir.into()),
        _ => return Err(Status::WrongType.into()),
    }
    let mut path = args.file.clone();
    if path != Path::new("-") && path.is_dir() {
        path.push(OsStr::from_bytes(url.file_name()));
    }
    let destination = Destination::open(&path, stat.mode & 0o777).context("cannot write there")?;
    let file = client.open_handle(&stat.fh, Open::READ).await?;
    let copied = interruptible(copy(&file, stat.size, destination.file.try_clone()?)).await;
    tidy(file.close()).await;
    copied?;
    Ok(destination.finish()?)
}

async fn copy(file: &File, size: u64, mut out: fs::File) -> Result<()> {
    let bar = progress(Some(size))?;
    let (sender, mut blocks) = mpsc::channel::<Bytes>(2);
    let writer = tokio::task::spawn_blocking(move || {
        std::iter::from_fn(|| blocks.blocking_recv()).try_for_each(|block| out.write_all(&block))
    });
    let read = |offset: u64| async move {
        let length = (size - offset).min(BLOCK_BYTES as u64) as usize;
        let block = file.read_at(offset, length).await?;
        ensure!(
            block.len() == length,
            "the file was cut short meanwhile; try again"
        );
        Ok(block)
    };
    let mut reads = stream::iter((0..size).step_by(BLOCK_BYTES))
        .map(read)
        .buffered(BLOCKS_IN_FLIGHT);
    while let Some(block) = reads.next().await.transpose()? {
        bar.inc(block.len() as u64);
        if sender.send(block).await.is_err() {
            break;
        }
    }
    drop(sender);
    match writer.await? {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Err(ClosedPipe.into()),
        result => Ok(result?),
    }
}

impl Destination {
    fn open(path: &Path, mode: u32) -> io::Result<Self> {
        if path == "-" {
            return Ok(Self {
                file: io::stdout().as_fd().try_clone_to_owned()?.into(),
                rename: None,
            });
        }
        // This changes nothing, and asks an existing file whether it may be written.
        let old = match fs::File::options().write(true).open(path) {
            Ok(file) if !file.metadata()?.is_file() => return Ok(Self { file, rename: None }),
            Ok(file) => Some(file.metadata()?),
            Err(error)
                if error.kind() == io::ErrorKind::NotFound
                    && !path.as_os_str().as_bytes().ends_with(b"/") =>
            {
                None
            }
            Err(error) => return Err(error),
        };
        let path = if old.is_some() {
            path.canonicalize()?
        } else {
            std::path::absolute(path)?
        };
        let draft = path.with_file_name(draft_name());
        let mode = old.as_ref().map_or(mode, |old| old.mode() & 0o777);
        let file = fs::File::options()
            .write(true)
            .create_new(true)
            .mode(mode)
            .open(&draft)?;
        let destination = Self {
            file,
            rename: Some((draft, path)),
        };
        if let Some(old) = old {
            // As with `cp -p`, a user who may not give the file away keeps it.
            drop(fchown(&destination.file, None, Some(old.gid())));
            drop(fchown(&destination.file, Some(old.uid()), None));
            destination
                .file
                .set_permissions(fs::Permissions::from_mode(mode))?;
        }
        Ok(destination)
    }

    fn finish(mut self) -> io::Result<()> {
        if let Some((draft, path)) = &self.rename {
            self.file.sync_all()?;
            fs::rename(draft, path)?;
            self.rename = None;
        }
        Ok(())
    }
}

impl Drop for Destination {
    fn drop(&mut self) {
        if let Some((draft, _)) = &self.rename {
            drop(fs::remove_file(draft));
        }
    }
}
