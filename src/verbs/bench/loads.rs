//! The loads. One that needs what an earlier one makes runs that first, unmeasured.

use std::{sync::Arc, time::Instant};

use anyhow::{Result, ensure};
use bytes::Bytes;
use futures_util::future::try_join_all;
use weft_client::{Client, File, Open};
use weft_proto::nfs4::{Fh, FileType, Stable, Status};

use super::{
    Args, Load,
    crew::{Crew, Done, Tally, Until},
};

pub const SMALL_BYTES: u64 = 4 << 10;
const LARGE_BYTES: u64 = 1 << 20;
/// A prime, so that no two nearby blocks are alike.
const PERIOD: u64 = 1_000_003;
/// How many blocks or files are read back after a load that only writes.
const CHECKS_MAX: u64 = 256;
const DATA: &str = "data";
const ONE: Done = Done {
    operations: 1,
    bytes: 0,
};

pub struct Bench<'a> {
    crew: &'a Crew,
    args: &'a Args,
    parent: Fh,
    /// The directory in `parent` that holds everything.
    pub name: String,
    scene: Arc<Scene>,
    /// The large file, as each client has opened it. Empty until it is written.
    data: Arc<Vec<File>>,
    created: bool,
}

/// What every worker needs.
struct Scene {
    clients: Vec<Client>,
    dir: Fh,
    /// A period of random bytes, and enough of the next for any block to be one slice.
    pattern: Bytes,
}

/// Which content a block has, so that an overwrite that was lost shows.
#[derive(Clone, Copy)]
enum Version {
    First,
    Second,
}

impl Scene {
    fn content(&self, version: Version, offset: u64, length: u64) -> Bytes {
        let start = (offset + version as u64) % PERIOD;
        self.pattern
            .slice(start as usize..(start + length) as usize)
    }

    async fn check(&self, file: &File, version: Version, offset: u64, length: u64) -> Result<Done> {
        let data = file.read_at(offset, length as usize).await?;
        ensure!(
            data == self.content(version, offset, length),
            "wrong data at offset {offset}"
        );
        Ok(Done {
            bytes: length,
            ..ONE
        })
    }

    async fn write(
        &self,
        file: &File,
        version: Version,
        offset: u64,
        length: u64,
        stable: Stable,
    ) -> Result<Done> {
        file.write_at(offset, self.content(version, offset, length), stable)
            .await?;
        Ok(Done {
            bytes: length,
            ..ONE
        })
    }
}

/// A number under `limit` that looks random and depends only on `number`.
fn scatter(number: u64, limit: u64) -> u64 {
    let mixed = (number + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    (mixed ^ mixed >> 32)
        .wrapping_mul(0xd6e8_feb8_6659_fd93)
        .rotate_left(32)
        % limit
}

fn empty_name(number: u64) -> String {
    format!("empty-{number}")
}

fn small_name(number: u64) -> String {
    format!("small-{number}")
}

impl<'a> Bench<'a> {
    pub async fn prepare(crew: &'a Crew, args: &'a Args) -> Result<Self> {
        let clients: Vec<_> = crew
            .members
            .iter()
            .map(|member| member.client.clone())
            .collect();
        let url = args.url.for_reading(&clients[0]).await;
        let parent = clients[0].resolve(&url.path).await?.fh;
        let name = format!("weft-bench-{:08x}", rand::random::<u32>());
        let dir = clients[0].mkdir(&parent, &name, 0o755).await?;
        let mut period = vec![0; PERIOD as usize];
        rand::fill(&mut period[..]);
        let pattern = period
            .repeat(1 + LARGE_BYTES.div_ceil(PERIOD) as usize)
            .into();
        let scene = Arc::new(Scene {
            clients,
            dir,
            pattern,
        });
        Ok(Self {
            crew,
            args,
            parent,
            name,
            scene,
            data: Arc::default(),
            created: false,
        })
    }

    pub async fn run(&mut self, load: Load) -> Result<Tally> {
        let depth = |load: Load| self.args.depth.unwrap_or(load.depth());
        let (write_depth, create_depth, depth) =
            (depth(Load::Write), depth(Load::Create), depth(load));
        match load {
            Load::Read | Load::RandomRead | Load::RandomWrite if self.data.is_empty() => {
                self.write(write_depth).await?;
            }
            Load::Stat | Load::Readdir | Load::Remove if !self.created => {
                self.create(create_depth).await?;
            }
            _ => {}
        }
        match load {
            Load::Write => self.write(depth).await,
            Load::Read => self.read(depth).await,
            Load::RandomRead => self.random_read(depth).await,
            Load::RandomWrite => self.random_write(depth).await,
            Load::Create => self.create(depth).await,
            Load::Stat => self.stat(depth).await,
            Load::Readdir => self.readdir(depth).await,
            Load::Remove => self.remove(depth).await,
            Load::SmallFiles => self.small_files(depth).await,
        }
    }

    /// Runs steps that use the large file.
    async fn on_data<F>(&self, depth: u16, until: Until, step: F) -> Result<Tally>
    where
        F: Fn(u64) -> (Access, u64, u64) + Copy + Send + 'static,
    {
        let (scene, data) = (self.scene.clone(), self.data.clone());
        let step = move |index: usize, number| {
            let (scene, data, (access, offset, length)) =
                (scene.clone(), data.clone(), step(number));
            async move {
                match access {
                    Access::Check(version) => {
                        scene.check(&data[index], version, offset, length).await
                    }
                    Access::Write(version, stable) => {
                        scene
                            .write(&data[index], version, offset, length, stable)
                            .await
                    }
                }
            }
        };
        self.crew.drive(depth, until, step).await
    }

    /// Runs steps that work on names.
    async fn on_names<S, F>(&self, depth: u16, until: Until, step: S) -> Result<Tally>
    where
        S: Fn(Arc<Scene>, Client, u64) -> F + Clone + Send + 'static,
        F: Future<Output = Result<Done>> + Send,
    {
        let scene = self.scene.clone();
        let step =
            move |index: usize, number| step(scene.clone(), scene.clients[index].clone(), number);
        self.crew.drive(depth, until, step).await
    }

    /// Steps over the large file's blocks in order, and round again.
    fn sequential(&self, access: Access) -> impl Fn(u64) -> (Access, u64, u64) + Copy + use<> {
        let size = self.args.size;
        move |number| {
            let offset = number % size.div_ceil(LARGE_BYTES) * LARGE_BYTES;
            (access, offset, LARGE_BYTES.min(size - offset))
        }
    }

    fn random(&self, access: Access) -> impl Fn(u64) -> (Access, u64, u64) + Copy + use<> {
        let blocks = self.args.size / SMALL_BYTES;
        move |number| (access, scatter(number, blocks) * SMALL_BYTES, SMALL_BYTES)
    }

    fn timed(&self) -> Until {
        Until::Elapsed(self.args.duration)
    }

    async fn write(&mut self, depth: u16) -> Result<Tally> {
        let mut files = Vec::new();
        for client in &self.scene.clients {
            files.push(client.open(&self.scene.dir, DATA, Open::CREATE).await?);
        }
        self.data = Arc::new(files);
        let (start, blocks) = (Instant::now(), self.args.size.div_ceil(LARGE_BYTES));
        let write = self.sequential(Access::Write(Version::First, Stable::Unstable));
        let tally = self.on_data(depth, Until::Count(blocks), write).await?;
        try_join_all(self.data.iter().map(File::commit)).await?;
        let elapsed = start.elapsed();
        let check = self.random(Access::Check(Version::First));
        self.on_data(depth, Until::Count(CHECKS_MAX), check).await?;
        Ok(Tally { elapsed, ..tally })
    }

    async fn read(&self, depth: u16) -> Result<Tally> {
        self.on_data(
            depth,
            self.timed(),
            self.sequential(Access::Check(Version::First)),
        )
        .await
    }

    async fn random_read(&self, depth: u16) -> Result<Tally> {
        self.on_data(
            depth,
            self.timed(),
            self.random(Access::Check(Version::First)),
        )
        .await
    }

    async fn random_write(&self, depth: u16) -> Result<Tally> {
        let write = self.random(Access::Write(Version::Second, Stable::FileSync));
        let tally = self.on_data(depth, self.timed(), write).await?;
        let checks = Until::Count(tally.operations.min(CHECKS_MAX));
        self.on_data(depth, checks, self.random(Access::Check(Version::Second)))
            .await?;
        Ok(tally)
    }

    async fn create(&mut self, depth: u16) -> Result<Tally> {
        self.created = true;
        let step = |scene: Arc<Scene>, client: Client, number| async move {
            let how = Open {
                eager_layout: false,
                ..Open::CREATE_NEW
            };
            client
                .open(&scene.dir, empty_name(number), how)
                .await?
                .close()
                .await?;
            Ok(ONE)
        };
        self.on_names(depth, Until::Count(self.args.files), step)
            .await
    }

    async fn stat(&self, depth: u16) -> Result<Tally> {
        let files = self.args.files;
        let step = move |scene: Arc<Scene>, client: Client, number| async move {
            let stat = client
                .lookup(&scene.dir, empty_name(scatter(number, files)))
                .await?;
            ensure!(
                (stat.kind, stat.size) == (FileType::Regular, 0),
                "wrong attributes: {stat:?}"
            );
            Ok(ONE)
        };
        self.on_names(depth, self.timed(), step).await
    }

    async fn readdir(&self, depth: u16) -> Result<Tally> {
        let operations = self.args.files + u64::from(!self.data.is_empty());
        let step = move |scene: Arc<Scene>, client: Client, _| async move {
            let listed = client.list(&scene.dir).await?.len() as u64;
            ensure!(
                listed == operations,
                "{listed} of {operations} entries were listed"
            );
            Ok(Done { operations, ..ONE })
        };
        self.on_names(depth, self.timed(), step).await
    }

    async fn remove(&self, depth: u16) -> Result<Tally> {
        let step = |scene: Arc<Scene>, client: Client, number| async move {
            client.remove(&scene.dir, empty_name(number)).await?;
            Ok(ONE)
        };
        self.on_names(depth, Until::Count(self.args.files), step)
            .await
    }

    async fn small_files(&self, depth: u16) -> Result<Tally> {
        let files = self.args.files;
        let write = |scene: Arc<Scene>, client: Client, number| async move {
            let file = client
                .open(&scene.dir, small_name(number), Open::CREATE_NEW)
                .await?;
            let content = scene.content(Version::First, number, SMALL_BYTES);
            file.write_at(0, content, Stable::FileSync).await?;
            file.close().await?;
            Ok(Done {
                bytes: SMALL_BYTES,
                ..ONE
            })
        };
        let tally = self.on_names(depth, Until::Count(files), write).await?;
        let check = move |scene: Arc<Scene>, client: Client, number| async move {
            let number = scatter(number, files);
            let file = client
                .open(&scene.dir, small_name(number), Open::READ)
                .await?;
            let data = file.read_at(0, 2 * SMALL_BYTES as usize).await?;
            file.close().await?;
            let right = data == scene.content(Version::First, number, SMALL_BYTES);
            ensure!(right, "wrong data in {}", small_name(number));
            Ok(ONE)
        };
        self.on_names(depth, Until::Count(files.min(CHECKS_MAX)), check)
            .await?;
        Ok(tally)
    }

    pub async fn clean_up(&mut self) -> Result<()> {
        // After a failure, workers that have yet to notice may still share the file.
        for file in Arc::into_inner(std::mem::take(&mut self.data)).unwrap_or_default() {
            file.abandon().await?;
        }
        let client = &self.scene.clients[0];
        loop {
            let entries = Arc::new(client.list(&self.scene.dir).await?);
            let count = entries.len() as u64;
            let step = move |scene: Arc<Scene>, client: Client, number| {
                let name = entries[number as usize].name.clone();
                async move {
                    match client.remove(&scene.dir, name).await {
                        Err(error) if error.status() != Some(Status::NoEnt) => Err(error.into()),
                        _ => Ok(ONE),
                    }
                }
            };
            self.on_names(Load::Remove.depth(), Until::Count(count), step)
                .await?;
            match client.remove(&self.parent, &self.name).await {
                // Requests of an interrupted load were still on their way.
                Err(error) if error.status() == Some(Status::NotEmpty) && count > 0 => {}
                result => return Ok(result?),
            }
        }
    }
}

/// What a step does to a block of the large file.
#[derive(Clone, Copy)]
enum Access {
    Check(Version),
    Write(Version, Stable),
}
