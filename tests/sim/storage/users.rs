//! Real clients. Each writes one file and reads them all, with layouts or through the leader.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use tokio::sync::watch;
use weft_client::{Client, File, Open, Options};
use weft_proto::{
    env::Env,
    nfs4::{Stable, Status, Time, attr},
};

use super::{
    USERS,
    model::{SECTOR, bytes_of},
    site::{STRIPE_UNIT, Site},
};
use crate::clients::Cue;

/// I/O keeps to this many sectors on each side of a few ends of stripe units.
const REACH: u64 = 6;
const UNIT_SECTORS: u64 = STRIPE_UNIT as u64 / SECTOR;
const REQUESTS_PER_CUE: u64 = 4;

#[derive(Clone)]
pub struct User {
    site: Arc<Site>,
    number: usize,
    pub env: Env,
    client: Client,
}

/// What a user knows of the file that it writes.
struct Writing {
    file: File,
    value: u16,
    sectors: u64,
    uncommitted: BTreeSet<u64>,
}

fn used_sectors(edges: [u64; 3]) -> impl Iterator<Item = u64> {
    (edges.into_iter()).flat_map(|edge| edge * UNIT_SECTORS - REACH..edge * UNIT_SECTORS + REACH)
}

impl User {
    pub async fn connect(site: &Arc<Site>, number: usize) -> Self {
        let env = site.world.boot(100 + number as u8).env();
        let options = Options {
            minor_version: 2,
            layouts: !site.world.one_in(4),
            silence: Duration::from_secs(2),
            patience: Duration::from_secs(3600),
            ..Options::default()
        };
        let client = Client::connect(&env, &site.nfs_addresses(), options)
            .await
            .unwrap();
        let file = client
            .open(client.root(), number.to_string(), Open::CREATE_NEW)
            .await;
        file.unwrap().close().await.unwrap();
        let site = site.clone();
        Self {
            site,
            number,
            env,
            client,
        }
    }

    /// Makes a request until it succeeds. Only a disk that is full or failing excuses a failure.
    async fn insist<T, F>(&self, request: impl Fn() -> F) -> T
    where
        F: Future<Output = weft_client::Result<T>>,
    {
        loop {
            match request().await {
                Ok(answer) => return answer,
                Err(error) => {
                    let is_disk = matches!(error.status(), Some(Status::Io | Status::NoSpc));
                    assert!(
                        is_disk && self.site.had_disk_fault(),
                        "user {}: {error}",
                        self.number
                    );
                    self.site.world.wait(500..=500).await;
                }
            }
        }
    }

    async fn open(&self, file: usize, open: Open) -> File {
        self.insist(|| self.client.open(self.client.root(), file.to_string(), open))
            .await
    }

    pub async fn work(self, mut cues: watch::Receiver<Cue>) {
        let world = self.site.world.clone();
        let mut own = Writing {
            file: self.open(self.number, Open::WRITE).await,
            value: 0,
            sectors: 0,
            uncommitted: BTreeSet::new(),
        };
        // It stays open, so that it is read under old grants and old layouts.
        let other = (self.number + 1) % USERS;
        let watched = self.open(other, Open::READ).await;
        while *cues.borrow_and_update() == Cue::Work {
            for _ in 0..REQUESTS_PER_CUE {
                match world.pick(0..=11) {
                    0..=4 => self.write(&mut own).await,
                    5 => self.commit(&mut own).await,
                    6 => self.truncate(&mut own).await,
                    7 => own = self.reopen(own).await,
                    8 => self.read(self.number, &own.file, self.pick_range()).await,
                    _ => self.read(other, &watched, self.pick_range()).await,
                }
            }
            cues.changed().await.unwrap();
        }
        self.reopen(own).await.file.close().await.unwrap();
        watched.close().await.unwrap();
    }

    /// The first sector and a count.
    fn pick_range(&self) -> (u64, u64) {
        let world = &self.site.world;
        let start = world.pick(0..=2 * REACH - 1);
        let first = world.choose(&self.site.edges) * UNIT_SECTORS - REACH + start;
        (first, world.pick(1..=2 * REACH - start))
    }

    async fn write(&self, own: &mut Writing) {
        let ((first, count), model) = (self.pick_range(), &self.site.model);
        // A client that sends lost writes again would otherwise show an old value for a moment.
        if own.uncommitted.range(first..first + count).next().is_some() {
            self.commit(own).await;
        }
        let stable = *self
            .site
            .world
            .choose(&[Stable::Unstable, Stable::FileSync]);
        own.value += 1;
        tracing::debug!(
            "user {} writes {} to {first}+{count}, {stable:?}",
            self.number,
            own.value
        );
        model.begin(self.number, first..first + count, own.value);
        let data = || bytes_of(own.value, count).into();
        self.insist(|| own.file.write_at(first * SECTOR, data(), stable))
            .await;
        model.acknowledge(self.number, stable == Stable::FileSync);
        own.sectors = own.sectors.max(first + count);
        own.uncommitted
            .extend((first..first + count).filter(|_| stable == Stable::Unstable));
    }

    async fn commit(&self, own: &mut Writing) {
        self.insist(|| own.file.commit()).await;
        tracing::debug!("user {} has committed", self.number);
        self.site.model.commit(self.number);
        own.uncommitted.clear();
    }

    async fn truncate(&self, own: &mut Writing) {
        self.commit(own).await;
        own.sectors = self.pick_range().0 * self.site.world.pick(0..=3).min(1);
        tracing::debug!("user {} truncates to {}", self.number, own.sectors);
        let cut = used_sectors(self.site.edges).filter(|&sector| sector >= own.sectors);
        self.site.model.begin(self.number, cut, 0);
        self.insist(|| own.file.set_len(own.sectors * SECTOR)).await;
        self.site.model.acknowledge(self.number, true);
    }

    async fn reopen(&self, mut own: Writing) -> Writing {
        self.commit(&mut own).await;
        let times = self.times(&own.file).await;
        own.file.close().await.unwrap();
        own.file = self.open(self.number, Open::WRITE).await;
        let size = self.insist(|| own.file.stat()).await.size;
        assert_eq!(
            size,
            own.sectors * SECTOR,
            "the size of file {}",
            self.number
        );
        let after = self.times(&own.file).await;
        assert_eq!(after, times, "the times of file {}", self.number);
        own
    }

    /// The modify and change times.
    async fn times(&self, file: &File) -> [Option<Time>; 2] {
        let numbers = [attr::TIME_METADATA, attr::TIME_MODIFY];
        let attrs = self
            .insist(|| self.client.get_attr(file.fh(), &numbers))
            .await;
        [attrs.time_modify, attrs.time_metadata]
    }

    async fn read(&self, number: usize, file: &File, (first, count): (u64, u64)) {
        let began = self.site.model.now();
        tracing::debug!(
            "user {} reads {first}+{count} of {number} at {began}",
            self.number
        );
        let data = self
            .insist(|| file.read_at(first * SECTOR, (count * SECTOR) as usize))
            .await;
        self.site.model.check(number, first, count, &data, began);
    }

    pub async fn read_all(&self, number: usize) {
        let file = self.open(number, Open::READ).await;
        for edge in self.site.edges {
            self.read(number, &file, (edge * UNIT_SECTORS - REACH, 2 * REACH))
                .await;
        }
        file.close().await.unwrap();
    }

    /// Reads a file that may have damage with no good copy, and counts the reads that fail.
    pub async fn count_errors(&self, number: usize) -> usize {
        let (file, mut errors) = (self.open(number, Open::READ).await, 0);
        for edge in self.site.edges {
            let (first, began) = (edge * UNIT_SECTORS - REACH, self.site.model.now());
            match file
                .read_at(first * SECTOR, (2 * REACH * SECTOR) as usize)
                .await
            {
                Ok(data) => (self.site.model).check(number, first, 2 * REACH, &data, began),
                Err(error) => {
                    assert_eq!(error.status(), Some(Status::Io));
                    errors += 1;
                }
            }
        }
        errors
    }
}
