//! Files whose every byte is known, kept by the user-space client.

use std::{
    fs,
    ops::Range,
    path::PathBuf,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread,
    time::{Duration, Instant},
};

use tokio::runtime::Runtime;
use weft_client::{Client, File, Open, Options};
use weft_proto::{env::System, net::port, nfs4::Stable};

use crate::{Cluster, Node, noise};

const BLOCK: usize = 4096;
/// The most blocks in one read or write.
const RUN: usize = 1024;

/// The files `/0`, `/1` and so on.
pub struct Dataset {
    client: Client,
    runtime: Runtime,
    /// For each file, how often each of its blocks has been written.
    versions: Vec<Vec<u32>>,
    pool: Vec<u8>,
    random: u64,
}

impl Dataset {
    /// Writes `count` files of `size` bytes, which is a multiple of 4 KiB.
    pub fn write(cluster: &Cluster, count: usize, size: usize) -> Self {
        let runtime = tokio::runtime::Builder::new_multi_thread()
            .worker_threads(1)
            .enable_all()
            .build()
            .unwrap();
        let mut this = Self {
            client: runtime.block_on(connect(cluster)),
            runtime,
            versions: Vec::new(),
            pool: noise(1, 1 << 16),
            random: 1,
        };
        this.add(count, size);
        this
    }

    pub fn add(&mut self, count: usize, size: usize) {
        for _ in 0..count {
            let (index, blocks) = (self.versions.len(), size / BLOCK);
            self.versions.push(vec![0; blocks]);
            let file = self.open(index, Open::CREATE_NEW);
            for first in (0..blocks).step_by(RUN) {
                self.write_blocks(
                    &file,
                    index,
                    first..blocks.min(first + RUN),
                    Stable::Unstable,
                );
            }
            self.runtime.block_on(file.close()).unwrap();
        }
    }

    /// Takes up with the cluster again, as after a restore.
    pub fn reconnect(&mut self, cluster: &Cluster) {
        self.client = self.runtime.block_on(connect(cluster));
    }

    /// Overwrites `bytes` in all, in blocks of 4 KiB scattered over every file.
    pub fn scribble(&mut self, bytes: usize) {
        for index in 0..self.versions.len() {
            let file = self.open(index, Open::WRITE);
            for _ in 0..bytes / BLOCK / self.versions.len() {
                let block = self.pick(self.versions[index].len());
                self.write_blocks(&file, index, block..block + 1, Stable::Unstable);
            }
            self.runtime.block_on(file.close()).unwrap();
        }
    }

    /// Writes a file that is not part of the set, and that stays uncommitted while it is held.
    pub fn leave_uncommitted(&self, size: usize) -> File {
        let file = self.open(usize::MAX, Open::CREATE_NEW);
        let write = file.write_at(0, noise(2, size).into(), Stable::Unstable);
        self.runtime.block_on(write).unwrap();
        file
    }

    /// Reads and checks every byte.
    pub fn check(&self) {
        (0..self.versions.len()).for_each(|index| self.check_file(index));
    }

    pub fn check_file(&self, index: usize) {
        let (file, blocks) = (self.open(index, Open::READ), self.versions[index].len());
        let size = self.runtime.block_on(file.stat()).unwrap().size;
        assert_eq!(size, (blocks * BLOCK) as u64, "the size of /{index}");
        for first in (0..blocks).step_by(RUN) {
            self.check_blocks(&file, index, first..blocks.min(first + RUN));
        }
        self.runtime.block_on(file.close()).unwrap();
    }

    /// Runs `work` while the client writes and checks without rest. No request may fail.
    /// Gives the longest time that one took.
    pub fn under_load(&mut self, work: impl FnOnce()) -> Duration {
        struct Finish<'a>(&'a AtomicBool);
        impl Drop for Finish<'_> {
            fn drop(&mut self) {
                self.0.store(true, Relaxed);
            }
        }
        let is_finished = AtomicBool::new(false);
        thread::scope(|scope| {
            let finish = Finish(&is_finished);
            let load = scope.spawn(|| {
                let mut longest = self.round();
                while !is_finished.load(Relaxed) {
                    longest = longest.max(self.round());
                }
                longest
            });
            work();
            drop(finish);
            load.join().unwrap()
        })
    }

    fn round(&mut self) -> Duration {
        let index = self.pick(self.versions.len());
        let (file, blocks) = (self.open(index, Open::WRITE), self.versions[index].len());
        let mut longest = Duration::ZERO;
        for stable in [Stable::Unstable, Stable::FileSync].repeat(4) {
            let (began, written, read) = (Instant::now(), self.pick(blocks), self.pick(blocks));
            self.write_blocks(&file, index, written..blocks.min(written + 16), stable);
            self.check_blocks(&file, index, read..blocks.min(read + 16));
            longest = longest.max(began.elapsed());
        }
        self.runtime.block_on(file.close()).unwrap();
        longest
    }

    fn open(&self, index: usize, open: Open) -> File {
        let opening = self
            .client
            .open(self.client.root(), index.to_string(), open);
        self.runtime.block_on(opening).unwrap()
    }

    fn pick(&mut self, limit: usize) -> usize {
        self.random = self
            .random
            .wrapping_mul(6_364_136_223_846_793_005)
            .wrapping_add(1);
        (self.random >> 33) as usize % limit
    }

    fn content(&self, index: usize, blocks: Range<usize>) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(blocks.len() * BLOCK);
        for block in blocks {
            let version = self.versions[index][block] as usize;
            let label = format!("{index:>8}{block:>12}{version:>12}");
            let start = (index * 31 + block * 17 + version * 101) % (self.pool.len() - BLOCK);
            bytes.extend_from_slice(label.as_bytes());
            bytes.extend_from_slice(&self.pool[start..start + BLOCK - label.len()]);
        }
        bytes
    }

    fn write_blocks(&mut self, file: &File, index: usize, blocks: Range<usize>, stable: Stable) {
        self.versions[index][blocks.clone()]
            .iter_mut()
            .for_each(|version| *version += 1);
        let (offset, data) = ((blocks.start * BLOCK) as u64, self.content(index, blocks));
        self.runtime
            .block_on(file.write_at(offset, data.into(), stable))
            .unwrap();
    }

    fn check_blocks(&self, file: &File, index: usize, blocks: Range<usize>) {
        let (offset, expected) = ((blocks.start * BLOCK) as u64, self.content(index, blocks));
        let read = self
            .runtime
            .block_on(file.read_at(offset, expected.len()))
            .unwrap();
        assert_eq!(read.len(), expected.len(), "a read of /{index} at {offset}");
        for (read, expected) in read.chunks(BLOCK).zip(expected.chunks(BLOCK)) {
            let label = |block: &[u8]| String::from_utf8_lossy(&block[..32]).into_owned();
            assert!(
                read == expected,
                "read {:?} for {:?}",
                label(read),
                label(expected)
            );
        }
    }
}

async fn connect(cluster: &Cluster) -> Client {
    let addresses: Vec<_> = (cluster.mds.iter())
        .map(|it| format!("{}:{}", it.ip(), port::MDS_NFS))
        .collect();
    Client::connect(&System::env(None), &addresses, Options::default())
        .await
        .unwrap()
}

/// Where the data starts in a component's file, and how much lies there (`docs/formats.md`).
pub const COMPONENT_DATA: Range<usize> = 12 << 10..(12 << 10) + (4 << 20);

impl Node {
    /// The files of a data server's components, in order of file and stripe index.
    pub fn components(&self) -> Vec<PathBuf> {
        let entries = |dir: PathBuf| {
            fs::read_dir(dir)
                .into_iter()
                .flatten()
                .flatten()
                .map(|it| it.path())
        };
        let mut paths: Vec<_> = entries(self.dir.join("groups")).flat_map(entries).collect();
        paths.sort_by_key(|path| {
            let name = path.file_name().unwrap().to_owned();
            (name.len(), name)
        });
        paths
    }
}
