//! `foreign-bench URL` runs the main loads of `weft bench` with nfs-rs, and prints a row's name, a
//! tab and its rate on each line.

use std::{cell::Cell, error::Error, time::Instant};

use bytes::Bytes;
use futures::{TryStreamExt, future::try_join_all};
use nfs_rs::{Mount, parse_url_and_mount, write_all};

type Result<T> = std::result::Result<T, Box<dyn Error>>;

const MIB: u64 = 1 << 20;
const PAGE: u64 = 4096;
const FILE_MIB: u64 = 512;
const FILES: u64 = 5000;
const REPEATS: u64 = 10;

/// Runs steps numbered from 0, `depth` at a time, and gives how many a second that was.
async fn rate(count: u64, depth: usize, step: impl AsyncFn(u64) -> Result<()>) -> Result<f64> {
    let (next, start) = (Cell::new(0), Instant::now());
    let worker = async |_| {
        while next.get() < count {
            step(next.replace(next.get() + 1)).await?;
        }
        Result::Ok(())
    };
    try_join_all((0..depth).map(worker)).await?;
    Ok(count as f64 / start.elapsed().as_secs_f64())
}

fn scatter(number: u64, limit: u64) -> u64 {
    (number.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 20) % limit
}

async fn data(mount: &dyn Mount, directory: &Bytes) -> Result<()> {
    let words = (0..FILE_MIB * MIB / 8).flat_map(u64::to_le_bytes);
    let content = Bytes::from_iter(words);
    let file = mount.create(directory.clone(), "data", Some(0o644)).await?;
    let write = async |_| {
        write_all(mount, file.fh.clone(), 0, content.clone()).await?;
        Ok(())
    };
    let writes = rate(1, 1, write).await?;
    println!(
        "sequential write and commit, MiB/s\t{}",
        writes * FILE_MIB as f64
    );

    let check = async |mut offset: u64, length: u64| {
        let end = offset + length;
        while offset < end {
            let count = mount.get_max_read_size().min((end - offset) as u32);
            let data = mount.read(file.fh.clone(), offset, count).await?;
            if data.is_empty() || !content[offset as usize..].starts_with(&data) {
                return Err(format!("wrong data at offset {offset}").into());
            }
            offset += data.len() as u64;
        }
        Ok(())
    };
    let read = async |number| check(number % FILE_MIB * MIB, MIB).await;
    let reads = rate(4 * FILE_MIB, 16, read).await?;
    println!("cached sequential read, MiB/s\t{reads}");
    let read = async |number| check(scatter(number, FILE_MIB * MIB / PAGE) * PAGE, PAGE).await;
    let reads = rate(REPEATS * FILES, 64, read).await?;
    println!("4 KiB random read, per s\t{reads}");
    mount.close(file.fh).await?;
    Ok(mount.remove(directory.clone(), "data").await?)
}

async fn names(mount: &dyn Mount, directory: &Bytes) -> Result<()> {
    let create = async |number: u64| {
        let name = number.to_string();
        let file = mount.create(directory.clone(), &name, Some(0o644)).await?;
        Ok(mount.close(file.fh).await?)
    };
    println!("create + close, per s\t{}", rate(FILES, 64, create).await?);

    let look_up = async |number| {
        let name = scatter(number, FILES).to_string();
        Ok(drop(mount.lookup(directory.clone(), &name).await?))
    };
    let lookups = rate(REPEATS * FILES, 64, look_up).await?;
    println!("LOOKUP + GETATTR, per s\t{lookups}");

    let list = async |_| {
        let entries: Vec<_> = (mount.readdirplus(directory.clone()).await)
            .try_collect()
            .await?;
        match entries.len() as u64 {
            FILES => Ok(()),
            listed => Err(format!("{listed} of {FILES} entries were listed").into()),
        }
    };
    let listings = rate(4 * REPEATS, 4, list).await?;
    println!(
        "READDIR with attributes, per s\t{}",
        listings * FILES as f64
    );

    let remove =
        async |number: u64| Ok(mount.remove(directory.clone(), &number.to_string()).await?);
    println!("remove, per s\t{}", rate(FILES, 64, remove).await?);
    Ok(())
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let url = std::env::args().nth(1).ok_or("usage: foreign-bench URL")?;
    let mount = parse_url_and_mount(&url).await?;
    let name = format!("foreign-bench-{}", std::process::id());
    let directory = mount.mkdir_path(&name, 0o755).await?.fh;
    names(&*mount, &directory).await?;
    data(&*mount, &directory).await?;
    mount.rmdir_path(&name).await?;
    Ok(mount.umount().await?)
}
