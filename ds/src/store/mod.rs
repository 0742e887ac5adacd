//! The components on one disk: a bounded cache of open ones, and the housekeeping for them.
//!
//! Read `component` first. Nothing that comes off the disk is believed until it is checked: the
//! `header` names its owner and vouches for the `index`, that for the checksums (`sums`), and they
//! for the data (`read`). `load` and `seal` are where that chain is read and written.
//!
//! A component is closed only once it is synced, so that a failure to write it back is seen.

mod checked;
mod component;
mod header;
mod index;
pub(crate) mod layout;
mod load;
mod pages;
mod ranges;
mod read;
mod reserve;
mod seal;
mod steps;
mod sums;
#[cfg(test)]
mod tests;
mod volume;
mod written;

use std::{
    collections::BTreeMap,
    io,
    pin::pin,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

pub(crate) use component::{Component, WHOLE};
pub(crate) use header::{FIRST_VERSION, is_sealed};
use parking_lot::Mutex;
pub(crate) use ranges::RangeSet;
use rustix::io::Errno;
pub(crate) use sums::{BAD, sum};
use tokio::{
    sync::Notify,
    time::{sleep, timeout},
};
use volume::{Tally, Volume};
use weft_proto::{
    control::v1::DiskSpace,
    env::Env,
    format::Format,
    id::{ClusterId, GroupId},
};

use crate::{
    disk::{Disk, Key, Manifest, Name},
    error::{Error, Result},
};

const TICK: Duration = Duration::from_secs(1);
/// A component is sealed after this many seconds without a change, and one more for each GiB,
/// since sealing reads all its checksums.
const SEAL_SECONDS: u64 = 2;
/// One that keeps changing is hashed this often, while its data is still in memory.
const HASH_SECONDS: u64 = 5;
/// One that nobody uses is closed after this long.
const CLOSE_SECONDS: u64 = 30;
/// One that the disk failed to store is left alone this long, since each failure is a new incarnation.
const RETRY_SECONDS: u64 = 30;
/// Measuring the groups takes at most one part in this many of one thread's time.
const MEASURE_DUTY: u32 = 50;
const MEASURE_PAUSE_MAX: Duration = Duration::from_secs(3600);

pub(crate) struct Store {
    volume: Arc<Volume>,
    open: Mutex<BTreeMap<Key, Arc<Component>>>,
    crowded: Notify,
    thinned: Notify,
    sizes: Mutex<Sizes>,
}

impl Store {
    /// `on_fault` is notified when [`Self::faults`] rises.
    pub fn start(env: &Env, disk: Arc<dyn Disk>, on_fault: Arc<Notify>) -> Arc<Self> {
        let store = Arc::new(Self {
            volume: Arc::new(Volume::new(env, disk, on_fault)),
            open: Mutex::default(),
            crowded: Notify::new(),
            thinned: Notify::new(),
            sizes: Mutex::default(),
        });
        env.spawn(store.clone().keep_house());
        env.spawn(store.clone().measure());
        store
    }

    /// How often the disk has failed to store something. Unstable data may have been lost each time.
    pub fn faults(&self) -> u64 {
        self.volume.faults()
    }

    /// Counts a failure that was found outside the components, which makes a new incarnation.
    pub fn count_fault(&self) {
        self.volume.count_fault();
    }

    pub fn tally(&self) -> &Tally {
        &self.volume.tally
    }

    pub fn format(&self) -> Format {
        self.volume.format()
    }

    /// Labels the directory with a later format, and only then begins to write that.
    pub async fn raise_format(&self, format: Format) -> io::Result<()> {
        if format > self.format() {
            self.on_disk(move |disk| disk.raise_format(format)).await?;
            self.volume.format.fetch_max(format.number(), Relaxed);
        }
        Ok(())
    }

    pub fn space(&self) -> Option<DiskSpace> {
        self.volume.space()
    }

    pub fn is_tight(&self) -> bool {
        self.volume.is_tight()
    }

    /// What a group takes on disk, a moment ago. `None` until it has been measured.
    pub fn used_bytes(&self, group: GroupId) -> Option<u64> {
        let bytes = self.sizes.lock().known.get(&group).copied();
        bytes.or_else(|| {
            self.volume.note_group(group);
            None
        })
    }

    /// Makes a group's size unknown until it is measured again, which then does not wait its turn.
    pub fn forget_size(&self, group: GroupId) {
        let mut sizes = self.sizes.lock();
        sizes.known.remove(&group);
        sizes.measuring.take_if(|it| *it == group);
    }

    /// Runs `work` on the disk, away from the async threads.
    pub async fn on_disk<T: Send + 'static>(
        &self,
        work: impl FnOnce(&dyn Disk) -> io::Result<T> + Send + 'static,
    ) -> io::Result<T> {
        let disk = self.volume.disk.clone();
        self.volume.env.blocking(move || work(&*disk)).await
    }

    /// Says whose the components are. This comes before any is opened.
    pub fn set_cluster(&self, cluster: ClusterId) {
        self.volume.cluster.store(cluster.0, Relaxed);
    }

    /// After a failure, and until the next success, writes fail in the same way: a restore would
    /// take another copy for the current one. Reads and deletions go on, as a full disk needs.
    pub async fn set_manifest(&self, manifest: Manifest) -> io::Result<()> {
        self.set_cluster(ClusterId(manifest.cluster));
        let outcome = self.on_disk(move |disk| disk.set_manifest(&manifest)).await;
        let cause = |error| Errno::from_io_error(error).unwrap_or(Errno::IO);
        *self.volume.manifest_failure.lock() = outcome.as_ref().err().map(cause);
        outcome
    }

    /// The group's components above `after`, in order.
    pub async fn list(&self, group: GroupId, after: Option<Name>) -> Result<Vec<Name>> {
        let list = self.on_disk(move |disk| {
            let mut names = disk.list(group)?;
            names.retain(|&name| Some(name) > after);
            names.sort_unstable();
            Ok(names)
        });
        let listed = list.await.map_err(Error::from);
        if let Err(Error::Disk(error)) = &listed {
            self.volume.note_unlisted(group, error);
        }
        listed
    }

    /// The component, whether or not it exists.
    pub async fn get(&self, key: Key) -> Result<Arc<Component>> {
        let component = match self.entry(key) {
            Some(component) => component,
            None => {
                let mut thinned = pin!(self.thinned.notified());
                thinned.as_mut().enable();
                self.crowded.notify_one();
                let _ = timeout(TICK, thinned).await;
                self.entry(key).ok_or(Error::Again)?
            }
        };
        component.touch();
        if !component.loaded.initialized() {
            let load = || component.blocking(Component::load);
            component.loaded.get_or_try_init(load).await?;
        } else if component.is_due_a_look() && component.was_tampered_with() {
            Box::pin(component.load_again()).await?;
        }
        Ok(component)
    }

    /// `None` if the cache is full.
    fn entry(&self, key: Key) -> Option<Arc<Component>> {
        let mut open = self.open.lock();
        if let Some(component) = open.get(&key) {
            return Some(component.clone());
        }
        let limit = self.volume.disk.open_files_max();
        if self.is_crowded(open.len()) {
            self.crowded.notify_one();
        }
        let new = || Arc::new(Component::new(key, self.volume.clone()));
        (open.len() < limit).then(|| open.entry(key).or_insert_with(new).clone())
    }

    fn is_crowded(&self, open: usize) -> bool {
        open >= self.volume.disk.open_files_max() * 3 / 4
    }

    /// Seals what it can within `patience`, so that the next start has less to doubt.
    pub async fn close(self: &Arc<Self>, patience: Duration) {
        let (this, env) = (self.clone(), self.volume.env.clone());
        let deadline = env.uptime() + patience;
        let work = move || {
            let may_go_on = || env.uptime() < deadline;
            let components = std::mem::take(&mut *this.open.lock());
            for component in components.values().take_while(|_| may_go_on()) {
                let _ = (component.hash_dirty(&may_go_on)).and_then(|()| component.seal());
            }
        };
        let _ = timeout(patience, self.volume.env.blocking(work)).await;
    }

    async fn keep_house(self: Arc<Self>) {
        let env = self.volume.env.clone();
        loop {
            let _ = timeout(TICK, self.crowded.notified()).await;
            if !self.open.lock().is_empty() {
                let this = self.clone();
                env.blocking(move || this.sweep()).await;
            }
        }
    }

    /// Hashes, seals and closes the components that are due, the least recently used first.
    fn sweep(&self) {
        let mut keys: Vec<_> = (self.open.lock().iter())
            .map(|(&key, component)| (component.used.load(Relaxed), key))
            .collect();
        keys.sort_unstable();
        let mut excess = (keys.len()).saturating_sub(self.volume.disk.open_files_max() / 2);
        for (used, key) in keys {
            let Some(component) = self.open.lock().get(&key).cloned() else {
                continue;
            };
            let unused = self.volume.seconds().saturating_sub(used);
            let is_absent = !component.summary().exists;
            let closes =
                excess > 0 || unused >= CLOSE_SECONDS || is_absent && unused >= SEAL_SECONDS;
            if self.volume.seconds() < component.state.lock().retry_at {
                continue;
            }
            let faults = self.faults();
            if let Err(error) = self.settle(&component, closes) {
                tracing::debug!("cannot seal {key}: {error}");
            }
            let is_closable = closes && component.sync().is_ok();
            if faults != self.faults() {
                component.state.lock().retry_at = self.volume.seconds() + RETRY_SECONDS;
            }
            if is_closable && self.evict(&component) {
                excess = excess.saturating_sub(1);
                self.thinned.notify_waiters();
            }
        }
    }

    fn settle(&self, component: &Component, closes: bool) -> Result<()> {
        let (now, state) = (self.volume.seconds(), component.state.lock());
        if state.damaged || !state.wants_sealing(self.format()) && state.synced == state.changes {
            // A sync can leave it at rest too, and a change by another program must show then.
            let is_unwatched = state.change_time.is_none() && state.file.is_some();
            drop(state);
            if is_unwatched {
                component.note_change_time();
            }
            return Ok(());
        }
        let idle = now.saturating_sub(state.changed_at);
        let seals = closes || idle >= SEAL_SECONDS + (state.length >> 30).min(CLOSE_SECONDS);
        let hashes = seals
            || idle > 0 && state.synced == state.changes
            || now >= state.hashed_at + HASH_SECONDS;
        drop(state);
        // What another program wrote must not be sealed in, or hidden by this server's own writes.
        if hashes && component.was_tampered_with() {
            return Ok(());
        }
        if hashes {
            // This thread alone closes components, so one large file must not keep it from that.
            let until = self.volume.env.uptime() + TICK;
            let may_go_on =
                || self.volume.env.uptime() < until || !self.is_crowded(self.open.lock().len());
            component.hash_dirty(&may_go_on)?;
            self.volume.note_group(component.key.group);
        }
        if seals {
            component.seal().and_then(|()| component.sync())?;
        }
        if hashes {
            component.note_change_time();
        }
        Ok(())
    }

    /// Takes a component out of the cache, if only the cache and the caller hold it.
    fn evict(&self, component: &Arc<Component>) -> bool {
        let mut open = self.open.lock();
        let is_free = Arc::strong_count(component) == 2 && {
            let state = component.state.lock();
            state.synced == state.changes
        };
        is_free && open.remove(&component.key).is_some()
    }

    /// Moves the coarse clock, and keeps `used_bytes` fresh.
    async fn measure(self: Arc<Self>) {
        let env = self.volume.env.clone();
        let clock = async {
            loop {
                (self.volume.seconds).store(env.uptime().as_secs() + 1, Relaxed);
                sleep(TICK).await;
            }
        };
        let sizes = async {
            let mut rested = Duration::ZERO;
            loop {
                let mut pause = Duration::ZERO;
                for group in self.groups_to_measure(env.uptime() >= rested) {
                    pause += self.measure_group(group).await * MEASURE_DUTY;
                }
                rested = rested.max(env.uptime() + pause.min(MEASURE_PAUSE_MAX));
                sleep(TICK).await;
            }
        };
        futures_util::future::join(clock, sizes).await;
    }

    /// Gives the time that the disk took. A busy machine's wait for a thread earns no rest.
    async fn measure_group(&self, group: GroupId) -> Duration {
        let clock = self.volume.env.clone();
        self.sizes.lock().measuring = Some(group);
        let timed = self.on_disk(move |disk| {
            let started = clock.uptime();
            Ok((disk.used_bytes(group).ok(), clock.uptime() - started))
        });
        let (measured, took) = timed.await.unwrap_or_default();
        let mut sizes = self.sizes.lock();
        if let (Some(group), Some(bytes)) = (sizes.measuring.take(), measured) {
            sizes.known.insert(group, bytes);
        }
        took
    }

    /// A group of unknown size holds up rebalancing, so it does not wait its turn.
    fn groups_to_measure(&self, is_rested: bool) -> Vec<GroupId> {
        let known = &self.sizes.lock().known;
        let is_due = |group: &GroupId| is_rested || !known.contains_key(group);
        let mut changed = self.volume.changed_groups.lock();
        changed.extract_if(.., is_due).collect()
    }
}

/// What the groups take on disk.
#[derive(Default)]
struct Sizes {
    known: BTreeMap<GroupId, u64>,
    /// The group being measured, unless its size has been forgotten since that began.
    measuring: Option<GroupId>,
}
