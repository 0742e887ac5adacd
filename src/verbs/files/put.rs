//! `weft put`. The copy is made under another name, and takes its own only once it is durable.

use std::{
    fs,
    io::{self, Read},
    os::{
        fd::AsFd,
        unix::{ffi::OsStrExt, fs::MetadataExt},
    },
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, bail, ensure};
use bytes::Bytes;
use futures_util::TryStreamExt;
use tokio::sync::mpsc;
use weft_client::{Client, File, Open, Place, Stat, Url};
use weft_proto::nfs4::{Attrs, FileType, Stable, Status, share};

use super::{BLOCK_BYTES, BLOCKS_IN_FLIGHT, Mount, draft_name, interruptible, progress, tidy};

/// Copy a local file to a server
///
/// An existing file is replaced only once the copy is whole and on disk, and keeps its mode.
#[derive(clap::Args)]
pub struct Args {
    /// The file to copy, or - for standard input
    file: PathBuf,
    /// nfs://HOST[:PORT]/PATH of the copy, or of a directory to put it in
    url: Url,
    #[command(flatten)]
    mount: Mount,
}

struct Source {
    file: fs::File,
    /// Unknown for a pipe or a device.
    size: Option<u64>,
    mode: u32,
}

pub async fn run(args: Args) -> Result<()> {
    let source =
        open(&args.file).with_context(|| format!("cannot read {}", args.file.display()))?;
    let put = async |client: &Client| {
        let context = || format!("cannot copy {} to {}", args.file.display(), args.url);
        put(client, source, &args).await.with_context(context)
    };
    args.mount.with(&args.url, put).await
}

fn open(path: &Path) -> Result<Source> {
    let file = if path == "-" {
        io::stdin().as_fd().try_clone_to_owned()?.into()
    } else {
        fs::File::open(path)?
    };
    let metadata = file.metadata()?;
    ensure!(
        !metadata.is_dir(),
        "it is a directory; mount the cluster to copy a whole tree"
    );
    let size = metadata.is_file().then_some(metadata.len());
    Ok(Source {
        file,
        size,
        mode: size.map_or(0o644, |_| metadata.mode() & 0o777),
    })
}

async fn put(client: &Client, source: Source, args: &Args) -> Result<()> {
    let Place { dir, name, found } = destination(client, args).await?;
    if let Some(old) = &found {
        // Renaming over a file needs no right to write it, but a user expects the file to have a say.
        let probe = Open {
            eager_layout: false,
            access: share::WRITE,
            ..Open::WRITE
        };
        client.open_handle(&old.fh, probe).await?.close().await?;
    }
    let draft = draft_name();
    let mode = found.as_ref().map_or(source.mode, |old| old.mode & 0o777);
    let file = client
        .open(
            &dir,
            &draft,
            Open {
                create: Some(mode),
                ..Open::CREATE_NEW
            },
        )
        .await?;
    let finish = async {
        if let Err(error) = interruptible(copy(source, &file)).await {
            tidy(file.abandon()).await;
            return Err(error);
        }
        if let Some(Stat { owner, group, .. }) = found {
            // As with `cp -p`, a user who may not give the file away keeps it.
            let (owner, owner_group) = (Some(owner), Some(group));
            tidy(client.set_attr(
                file.fh(),
                &Attrs {
                    owner_group,
                    ..Attrs::default()
                },
            ))
            .await;
            tidy(client.set_attr(
                file.fh(),
                &Attrs {
                    owner,
                    ..Attrs::default()
                },
            ))
            .await;
        }
        file.close().await?;
        Ok(client.rename(&dir, &draft, &dir, name).await?)
    };
    let result = finish.await;
    if result.is_err() {
        tidy(client.remove(&dir, &draft)).await;
    }
    result
}

async fn destination(client: &Client, args: &Args) -> Result<Place> {
    let url = args.url.for_writing(client).await;
    let mut place = client.locate(&url.path).await?;
    if place.found.as_ref().is_some_and(Stat::is_dir) {
        let Some(name) = args.file.file_name().filter(|&name| name != "-") else {
            bail!("that is a directory; end the URL with a name for the file");
        };
        place = client
            .locate([&url.path[..], b"/", name.as_bytes()].concat())
            .await?;
    }
    match place.found.as_ref().map(|stat| stat.kind) {
        None | Some(FileType::Regular) => Ok(place),
        Some(FileType::Directory) => Err(Status::IsDir.into()),
        Some(_) => Err(Status::WrongType.into()),
    }
}

async fn copy(source: Source, file: &File) -> Result<()> {
    let bar = &progress(source.size)?;
    let (sender, mut blocks) = mpsc::channel(2);
    tokio::task::spawn_blocking(move || read_blocks(&source.file, &sender));
    futures_util::stream::poll_fn(|cx| blocks.poll_recv(cx))
        .map_err(anyhow::Error::from)
        .try_for_each_concurrent(BLOCKS_IN_FLIGHT, |(offset, block)| async move {
            let length = block.len() as u64;
            file.write_at(offset, block, Stable::Unstable).await?;
            bar.inc(length);
            Ok(())
        })
        .await?;
    Ok(file.commit().await?)
}

/// Sends each block with its offset, until the end, an error, or the receiver goes.
fn read_blocks(file: &fs::File, sender: &mpsc::Sender<io::Result<(u64, Bytes)>>) {
    let mut offset = 0;
    loop {
        let mut block = Vec::with_capacity(BLOCK_BYTES);
        let length = match file.take(BLOCK_BYTES as u64).read_to_end(&mut block) {
            Ok(0) => return,
            Ok(length) => length as u64,
            Err(error) => return drop(sender.blocking_send(Err(error))),
        };
        if sender.blocking_send(Ok((offset, block.into()))).is_err() {
            return;
        }
        offset += length;
    }
}
