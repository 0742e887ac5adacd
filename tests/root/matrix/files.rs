//! The files of a trial, and what a client must find in them.

use std::{collections::BTreeMap, time::Duration};

use futures_util::future::join_all;
use tokio::{
    runtime::Runtime,
    time::{Instant, sleep, timeout, timeout_at},
};
use weft_client::{Client, Open, Options, Stat};
use weft_harness::{Cluster, noise};
use weft_proto::{
    env::{Env, System},
    nfs4::{Attrs, Stable},
};

/// The name of a file that every trial has, by which its rows are found in a log or a store.
pub const MARKER: &str = "a-name-to-look-for";
pub const PIECE_BYTES: usize = 64 << 10;
/// Where a large file has its second piece, after a hole.
const FAR: usize = 5 << 20;
/// I/O that must succeed has this long.
const PATIENCE: Duration = Duration::from_secs(100);
/// I/O that may wait for ever is given up after this long.
const BRIEF: Duration = Duration::from_secs(8);
const CONNECT_RETRY: Duration = Duration::from_millis(100);

type Outcome<T = ()> = Result<T, String>;

struct Expected {
    content: Vec<u8>,
    /// Absent before the first write.
    stat: Option<Stat>,
}

pub struct Files {
    runtime: Runtime,
    addresses: Vec<String>,
    files: BTreeMap<String, Expected>,
    /// Each write draws other bytes.
    seed: u64,
}

/// A client that ends with the value.
struct Visit(Env, Client);

impl Drop for Visit {
    fn drop(&mut self) {
        self.0.stop();
    }
}

impl Files {
    pub fn new(cluster: &Cluster, seed: u64) -> Self {
        let mut runtime = tokio::runtime::Builder::new_current_thread();
        let addresses = cluster.mds.iter().map(|it| it.nfs_address().to_string());
        Self {
            runtime: runtime.enable_all().build().unwrap(),
            addresses: addresses.collect(),
            files: BTreeMap::new(),
            seed,
        }
    }

    pub fn names(&self) -> Vec<String> {
        self.files.keys().cloned().collect()
    }

    #[track_caller]
    pub fn create(&mut self, name: &str, is_large: bool) {
        let content = vec![0; usize::from(is_large) * FAR + PIECE_BYTES];
        (self.files).insert(
            name.into(),
            Expected {
                content,
                stat: None,
            },
        );
        self.overwrite(&[name.into()]);
    }

    #[track_caller]
    pub fn remove(&mut self, name: &str) {
        self.files.remove(name);
        let remove = async |client: &Client| client.remove(client.root(), name).await;
        self.visit(PATIENCE, remove).unwrap().unwrap();
    }

    /// Gives files new bytes and a new mode.
    #[track_caller]
    pub fn overwrite(&mut self, names: &[String]) {
        let failures = self.write(names, Open::CREATE, PATIENCE);
        assert!(failures.is_empty(), "writes failed: {failures:?}");
    }

    /// Gives the files whose write failed or waited, which may now hold old or new bytes.
    pub fn try_overwrite(&mut self, names: &[String]) -> Vec<String> {
        self.write(names, Open::CREATE, BRIEF).into_keys().collect()
    }

    /// Empties files and writes them again, as one does with those that are damaged.
    #[track_caller]
    pub fn replace(&mut self, names: &[String]) {
        let open = Open {
            truncate: true,
            ..Open::CREATE
        };
        let failures = self.write(names, open, PATIENCE);
        assert!(failures.is_empty(), "writes failed: {failures:?}");
    }

    fn write(&mut self, names: &[String], open: Open, limit: Duration) -> BTreeMap<String, String> {
        for name in names {
            let content = &mut self.files.get_mut(name).unwrap().content;
            for start in pieces(content.len()) {
                self.seed += 1;
                content[start..][..PIECE_BYTES].copy_from_slice(&noise(self.seed, PIECE_BYTES));
            }
        }
        let attributes = Attrs {
            mode: Some(0o600 | (self.seed % 64) as u32),
            ..Attrs::default()
        };
        let outcomes = self.on_each(names, limit, async |client, name| {
            let (file, content) = (
                client.open(client.root(), name, open).await?,
                &self.files[name].content,
            );
            for start in pieces(content.len()) {
                let piece = content[start..][..PIECE_BYTES].to_vec().into();
                file.write_at(start as u64, piece, Stable::Unstable).await?;
            }
            let fh = file.fh().clone();
            file.close().await?;
            client.set_attr(&fh, &attributes).await?;
            client.stat(&fh).await
        });
        let mut failures = BTreeMap::new();
        for (name, outcome) in names.iter().zip(outcomes) {
            match outcome {
                Ok(stat) => self.files.get_mut(name).unwrap().stat = Some(stat),
                Err(error) => drop(failures.insert(name.clone(), error)),
            }
        }
        failures
    }

    /// Every byte and attribute must be right, with no error.
    #[track_caller]
    pub fn check(&self) {
        let failures = self.read(&self.names(), PATIENCE);
        assert!(failures.is_empty(), "reads failed: {failures:#?}");
    }

    /// Gives the files whose read failed or waited. What is read must be right.
    #[track_caller]
    pub fn try_check(&self, names: &[String]) -> Vec<String> {
        self.read(names, BRIEF).into_keys().collect()
    }

    #[track_caller]
    fn read(&self, names: &[String], limit: Duration) -> BTreeMap<String, String> {
        let outcomes = self.on_each(names, limit, async |client, name| {
            let Expected { content, stat } = &self.files[name];
            let found = client.lookup(client.root(), name).await?;
            let lasting = |it: &Stat| (it.file_id, it.size, it.mode, it.links, it.modified);
            let (found, stat) = (lasting(&found), stat.as_ref().map(lasting));
            if Some(found) != stat {
                return Ok(Some(format!("{name} has {found:?} for {stat:?}")));
            }
            let file = client.open(client.root(), name, Open::READ).await?;
            let read = file.read_at(0, content.len() + 1).await;
            file.close().await?;
            Ok((read? != content[..]).then(|| format!("{name} has wrong bytes")))
        });
        let lies: Vec<_> = outcomes.iter().flatten().flatten().collect();
        assert!(lies.is_empty(), "{lies:#?}");
        let failure = |(name, outcome): (&String, Outcome<_>)| Some((name.clone(), outcome.err()?));
        names.iter().zip(outcomes).filter_map(failure).collect()
    }

    fn on_each<T>(
        &self,
        names: &[String],
        limit: Duration,
        work: impl AsyncFn(&Client, &str) -> weft_client::Result<T>,
    ) -> Vec<Outcome<T>> {
        let all = self.visit(limit, async |client| {
            let one = async |name: &String| match timeout(limit, work(client, name)).await {
                Ok(outcome) => outcome.map_err(|error| error.to_string()),
                Err(_) => Err("it waits".into()),
            };
            join_all(names.iter().map(one)).await
        });
        all.unwrap_or_else(|error| names.iter().map(|_| Err(error.clone())).collect())
    }

    /// Each visit is by a new client, which has nothing cached and leaves no layout behind.
    fn visit<T>(&self, limit: Duration, work: impl AsyncFnOnce(&Client) -> T) -> Outcome<T> {
        self.runtime.block_on(async {
            let env = System::env(None);
            let deadline = Instant::now() + limit;
            // Like a mount, it waits for servers that are starting.
            let client = loop {
                let connecting = Client::connect(&env, &self.addresses, Options::default());
                match timeout_at(deadline, connecting).await {
                    Ok(Ok(client)) => break client,
                    _ if Instant::now() < deadline => sleep(CONNECT_RETRY).await,
                    _ => return Err("no server answers".into()),
                }
            };
            let visit = Visit(env, client);
            let outcome = work(&visit.1).await;
            let _ = timeout(BRIEF, visit.1.clone().disconnect()).await;
            Ok(outcome)
        })
    }
}

/// Where a file of this length has data.
fn pieces(length: usize) -> impl Iterator<Item = usize> {
    [0, FAR].into_iter().filter(move |&start| start < length)
}
