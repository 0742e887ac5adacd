//! A disk in memory, for tests and the simulation.
//!
//! Its faults: at a power loss each unsynced page, length, creation and removal is kept or lost
//! on its own; a failed sync loses what it was to store; it fills up; it dies; and `damage` spoils
//! what it holds.

mod damage;

use std::{
    collections::{BTreeMap, BTreeSet},
    io,
    ops::Range,
    sync::Arc,
};

use bytes::Bytes;
pub use damage::{Damage, Part, Snapshot};
use parking_lot::{Mutex, MutexGuard};
use rand::{Rng, SeedableRng, rngs::SmallRng};
use weft_proto::{
    control::v1::DiskSpace,
    format::Format,
    id::{FileId, GroupId},
};

use super::{Disk, File, Key, Manifest, Name, Stat, read_copy};
use crate::store::layout;

const PAGE: u64 = 4096;
const CAPACITY: u64 = 1 << 40;

/// Clones are the same disk.
#[derive(Clone)]
pub struct MemoryDisk(Arc<Mutex<State>>);

#[derive(Clone, Default)]
struct State {
    /// Counts processes. Only the latest may use the disk.
    owner: u64,
    capacity: u64,
    failing_syncs: u32,
    syncs: u64,
    /// Every call fails.
    is_dead: bool,
    manifest: Option<Manifest>,
    format: Format,
    pulse: Vec<u8>,
    durable_pulse: Vec<u8>,
    names: BTreeMap<Key, usize>,
    durable_names: BTreeMap<Key, usize>,
    inodes: Vec<Inode>,
}

#[derive(Clone, Default)]
struct Inode {
    cached: Content,
    durable: Content,
    /// Pages that are not in memory. Damage to the medium is seen only through these.
    evicted: BTreeSet<u64>,
    /// Pages that cannot be read until they are written whole.
    unreadable: BTreeSet<u64>,
    /// Moves when another program writes to the file.
    change_time: i128,
}

fn pages(offset: u64, length: usize) -> Range<u64> {
    offset / PAGE..(offset + length as u64).div_ceil(PAGE)
}

#[derive(Clone, Default)]
struct Content {
    length: u64,
    pages: BTreeMap<u64, Arc<[u8; PAGE as usize]>>,
}

/// Splits a range by page: the page, the part of it, and where that is in the range.
fn pieces(offset: u64, length: usize) -> impl Iterator<Item = (u64, Range<usize>, usize)> {
    let end = offset + length as u64;
    (offset / PAGE..end.div_ceil(PAGE)).map(move |page| {
        let (start, stop) = (offset.max(page * PAGE), end.min((page + 1) * PAGE));
        let part = (start - page * PAGE) as usize..(stop - page * PAGE) as usize;
        (page, part, (start - offset) as usize)
    })
}

impl Content {
    fn page_mut(&mut self, page: u64) -> &mut [u8] {
        let blank = || Arc::new([0; PAGE as usize]);
        Arc::make_mut(self.pages.entry(page).or_insert_with(blank)).as_mut_slice()
    }

    fn read(&self, offset: u64, buffer: &mut [u8]) {
        for (page, part, at) in pieces(offset, buffer.len()) {
            let out = &mut buffer[at..at + part.len()];
            match self.pages.get(&page) {
                Some(bytes) => out.copy_from_slice(&bytes[part]),
                None => out.fill(0),
            }
        }
    }

    fn punch(&mut self, range: Range<u64>) {
        let touched = self
            .pages
            .range(range.start / PAGE..range.end.div_ceil(PAGE));
        for page in touched.map(|(&page, _)| page).collect::<Vec<_>>() {
            let start = range.start.saturating_sub(page * PAGE);
            let end = (range.end - page * PAGE).min(PAGE);
            if end - start == PAGE {
                self.pages.remove(&page);
            } else {
                self.page_mut(page)[start as usize..end as usize].fill(0);
            }
        }
    }

    fn set_length(&mut self, length: u64) {
        self.punch(length..u64::MAX);
        self.length = length;
    }
}

impl Default for MemoryDisk {
    fn default() -> Self {
        Self(Arc::new(Mutex::new(State {
            capacity: CAPACITY,
            ..State::default()
        })))
    }
}

impl MemoryDisk {
    /// Hands the disk to a new process. What an earlier one wrote stays.
    pub(crate) fn attach(&self) -> Arc<dyn Disk> {
        let mut state = self.0.lock();
        state.owner += 1;
        state.durable_names = state.names.clone();
        for inode in &mut state.inodes {
            inode.durable = inode.cached.clone();
        }
        Arc::new(Attached {
            disk: self.clone(),
            owner: state.owner,
        })
    }

    /// Cuts the power. `seed` decides what had reached the medium.
    pub fn crash(&self, seed: u64) {
        let mut random = SmallRng::seed_from_u64(seed);
        let odds = [0.0, 0.5, 0.9][random.random_range(0..3)];
        let state = &mut *self.0.lock();
        state.owner += 1;
        blend(&mut state.durable_names, &state.names, || {
            random.random_bool(odds)
        });
        state.names = state.durable_names.clone();
        state.pulse = state.durable_pulse.clone();
        for Inode {
            cached, durable, ..
        } in &mut state.inodes
        {
            blend(&mut durable.pages, &cached.pages, || {
                random.random_bool(odds)
            });
            let is_newer = random.random_bool(odds);
            durable.set_length(if is_newer {
                cached.length
            } else {
                durable.length
            });
            *cached = durable.clone();
        }
    }

    pub fn set_capacity(&self, bytes: u64) {
        self.0.lock().capacity = bytes;
    }

    /// Makes the next `count` syncs of files fail.
    pub fn fail_syncs(&self, count: u32) {
        self.0.lock().failing_syncs = count;
    }

    /// Makes every call fail.
    pub fn die(&self) {
        self.0.lock().is_dead = true;
    }

    /// Undoes [`Self::set_capacity`], [`Self::fail_syncs`] and [`Self::die`].
    pub fn mend(&self) {
        self.0.lock().is_dead = false;
        self.set_capacity(CAPACITY);
        self.fail_syncs(0);
    }

    /// How many syncs of files there have been.
    pub fn syncs(&self) -> u64 {
        self.0.lock().syncs
    }

    /// The content of each component, by file and stripe index.
    pub fn components(&self) -> BTreeMap<(FileId, u32), Blocks> {
        let state = self.0.lock();
        let content = |content: &Content| {
            let data = content.pages.iter().filter_map(|(&page, bytes)| {
                let offset = layout::logical(page * PAGE);
                let is_data = layout::place(offset) == page * PAGE && **bytes != [0; PAGE as usize];
                is_data.then(|| (offset, bytes.clone()))
            });
            Blocks {
                length: layout::logical(content.length),
                data: data.collect(),
            }
        };
        let one = |(key, &inode): (&Key, &usize)| {
            let name = (key.name.file, key.name.stripe);
            (name, content(&state.inodes[inode].cached))
        };
        state.names.iter().map(one).collect()
    }
}

/// The content of a component.
#[derive(Clone, Default, PartialEq)]
pub struct Blocks {
    pub length: u64,
    /// The blocks that are not all zeros, by offset.
    pub data: BTreeMap<u64, Arc<[u8; PAGE as usize]>>,
}

/// Gives `old` each entry, or absence, of `new` for which `takes` says so.
fn blend<K: Ord + Copy, V: Clone>(
    old: &mut BTreeMap<K, V>,
    new: &BTreeMap<K, V>,
    mut takes: impl FnMut() -> bool,
) {
    let keys: BTreeSet<K> = old.keys().chain(new.keys()).copied().collect();
    for key in keys.into_iter().filter(|_| takes()) {
        match new.get(&key) {
            Some(value) => old.insert(key, value.clone()),
            None => old.remove(&key),
        };
    }
}

impl State {
    fn used_bytes(&self, counts: impl Fn(&Key) -> bool) -> u64 {
        let files = self.names.iter().filter(|(key, _)| counts(key));
        let pages = files.map(|(_, &inode)| self.inodes[inode].cached.pages.len());
        pages.sum::<usize>() as u64 * PAGE
    }
}

#[derive(Clone)]
struct Attached {
    disk: MemoryDisk,
    owner: u64,
}

impl Attached {
    fn state(&self) -> io::Result<MutexGuard<'_, State>> {
        let state = self.disk.0.lock();
        (state.owner == self.owner && !state.is_dead)
            .then_some(state)
            .ok_or_else(|| io::Error::other("the disk has died, or the process has ended"))
    }

    fn file(&self, key: Key, inode: usize) -> Arc<dyn File> {
        let disk = self.clone();
        Arc::new(MemoryFile { disk, key, inode })
    }
}

impl Disk for Attached {
    fn manifest(&self) -> io::Result<Option<Manifest>> {
        Ok(self.state()?.manifest.clone())
    }

    fn set_manifest(&self, manifest: &Manifest) -> io::Result<()> {
        self.state()?.manifest = Some(manifest.clone());
        Ok(())
    }

    fn format(&self) -> Format {
        self.disk.0.lock().format
    }

    fn raise_format(&self, format: Format) -> io::Result<()> {
        self.state()?.format = format;
        Ok(())
    }

    fn read_pulse(&self) -> io::Result<Vec<u8>> {
        Ok(self.state()?.pulse.clone())
    }

    fn write_pulse(&self, content: &[u8], durably: bool) -> io::Result<()> {
        let mut state = self.state()?;
        state.pulse = content.to_vec();
        if durably {
            state.durable_pulse = content.to_vec();
        }
        Ok(())
    }

    fn open(&self, key: Key) -> io::Result<Option<Arc<dyn File>>> {
        Ok((self.state()?.names.get(&key)).map(|&inode| self.file(key, inode)))
    }

    fn create(&self, key: Key) -> io::Result<Arc<dyn File>> {
        let state = &mut *self.state()?;
        let inode = *state.names.entry(key).or_insert_with(|| {
            state.inodes.push(Inode::default());
            state.inodes.len() - 1
        });
        Ok(self.file(key, inode))
    }

    fn remove(&self, key: Key) -> io::Result<()> {
        self.state()?.names.remove(&key);
        Ok(())
    }

    fn set_aside(&self, key: Key) -> io::Result<()> {
        self.remove(key)
    }

    fn sync_group(&self, group: GroupId) -> io::Result<()> {
        let state = &mut *self.state()?;
        (state.durable_names).retain(|key, _| key.group != group || state.names.contains_key(key));
        Ok(())
    }

    fn remove_group(&self, group: GroupId) -> io::Result<()> {
        self.sync_group(group)
    }

    fn list(&self, group: GroupId) -> io::Result<Vec<Name>> {
        let state = self.state()?;
        let keys = state.names.keys().filter(|key| key.group == group);
        Ok(keys.map(|key| key.name).collect())
    }

    fn used_bytes(&self, group: GroupId) -> io::Result<u64> {
        Ok(self.state()?.used_bytes(|key| key.group == group))
    }

    fn space(&self) -> io::Result<DiskSpace> {
        let state = self.state()?;
        let free_bytes = state.capacity.saturating_sub(state.used_bytes(|_| true));
        Ok(DiskSpace {
            total_bytes: state.capacity,
            free_bytes,
            available_bytes: free_bytes,
            file_system: state.manifest.as_ref().map_or(0, |manifest| manifest.ds),
            ..DiskSpace::default()
        })
    }

    /// Few, so that components are often closed and opened again.
    fn open_files_max(&self) -> usize {
        32
    }
}

struct MemoryFile {
    disk: Attached,
    key: Key,
    inode: usize,
}

impl MemoryFile {
    fn with<T>(&self, work: impl FnOnce(&mut Content) -> T) -> io::Result<T> {
        Ok(work(&mut self.disk.state()?.inodes[self.inode].cached))
    }

    /// Gives the range pages, all or none.
    fn reserve(&self, range: Range<u64>) -> io::Result<()> {
        let (free, pages) = (
            self.disk.space()?.free_bytes,
            range.start / PAGE..range.end.div_ceil(PAGE),
        );
        self.with(|content| {
            let present = content.pages.range(pages.clone()).count() as u64;
            if (pages.end - pages.start - present) * PAGE > free {
                return Err(io::ErrorKind::StorageFull.into());
            }
            pages.for_each(|page| _ = content.page_mut(page));
            Ok(())
        })?
    }
}

impl File for MemoryFile {
    fn stat(&self) -> io::Result<Stat> {
        let state = self.disk.state()?;
        let content = &state.inodes[self.inode].cached;
        Ok(Stat {
            length: content.length,
            allocated_bytes: content.pages.len() as u64 * PAGE,
            is_linked: state.names.get(&self.key) == Some(&self.inode),
            change_time: state.inodes[self.inode].change_time,
        })
    }

    fn read(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let (inode, pages) = (
            &mut self.disk.state()?.inodes[self.inode],
            pages(offset, buffer.len()),
        );
        if inode.unreadable.range(pages.clone()).next().is_some() {
            return Err(io::Error::other("a bad sector"));
        }
        inode.evicted.retain(|page| !pages.contains(page));
        inode.cached.read(offset, buffer);
        Ok(())
    }

    /// Misses at every other page, so that both paths are used. A miss reads the pages in.
    fn lend_cached(&self, offset: u64, length: usize) -> Option<Bytes> {
        let is_hit = self.is_cached(offset, length) && offset / PAGE % 2 == 1;
        read_copy(self, offset, length).ok().filter(|_| is_hit)
    }

    fn is_cached(&self, offset: u64, length: usize) -> bool {
        let evicted = |state: &State| {
            let mut evicted = state.inodes[self.inode]
                .evicted
                .range(pages(offset, length));
            evicted.next().is_some()
        };
        self.disk.state().is_ok_and(|state| !evicted(&state))
    }

    fn prefetch(&self, range: Range<u64>) {
        if let Ok(mut state) = self.disk.state() {
            let pages = pages(range.start, (range.end - range.start) as usize);
            let Inode {
                evicted,
                unreadable,
                ..
            } = &mut state.inodes[self.inode];
            evicted.retain(|page| !pages.contains(page) || unreadable.contains(page));
        }
    }

    fn write(&self, offset: u64, data: &[u8]) -> io::Result<()> {
        let end = offset + data.len() as u64;
        {
            let inode = &mut self.disk.state()?.inodes[self.inode];
            let whole = offset.div_ceil(PAGE)..match end >= inode.cached.length {
                true => end.div_ceil(PAGE),
                false => end / PAGE,
            };
            inode.unreadable.retain(|page| !whole.contains(page));
            if inode
                .unreadable
                .range(pages(offset, data.len()))
                .next()
                .is_some()
            {
                return Err(io::Error::other("a bad sector"));
            }
        }
        self.reserve(offset..end)?;
        self.with(|content| {
            for (page, part, at) in pieces(offset, data.len()) {
                let bytes = &data[at..at + part.len()];
                content.page_mut(page)[part].copy_from_slice(bytes);
            }
            content.length = content.length.max(end);
        })
    }

    fn set_length(&self, length: u64) -> io::Result<()> {
        let inode = &mut self.disk.state()?.inodes[self.inode];
        inode.unreadable.split_off(&length.div_ceil(PAGE));
        inode.cached.set_length(length);
        Ok(())
    }

    fn punch(&self, range: Range<u64>) -> io::Result<()> {
        self.with(|content| content.punch(range))
    }

    fn allocate(&self, range: Range<u64>) -> io::Result<()> {
        self.reserve(range)
    }

    fn sync(&self, with_name: bool) -> io::Result<()> {
        let state = &mut *self.disk.state()?;
        let inode = &mut state.inodes[self.inode];
        state.syncs += 1;
        if state.failing_syncs > 0 {
            state.failing_syncs -= 1;
            inode.cached.pages = inode.durable.pages.clone();
            inode.cached.set_length(inode.cached.length);
            return Err(io::Error::other("an injected failure"));
        }
        inode.durable = inode.cached.clone();
        if with_name && state.names.get(&self.key) == Some(&self.inode) {
            state.durable_names.insert(self.key, self.inode);
        }
        Ok(())
    }

    fn next_data(&self, offset: u64) -> io::Result<Option<u64>> {
        self.with(|content| {
            let (page, _) = content.pages.range(offset / PAGE..).next()?;
            Some(offset.max(page * PAGE)).filter(|&data| data < content.length)
        })
    }

    fn next_hole(&self, offset: u64) -> io::Result<u64> {
        self.with(|content| {
            let page = (offset / PAGE..).find(|page| !content.pages.contains_key(page));
            page.map_or(offset, |page| (page * PAGE).min(content.length).max(offset))
        })
    }

    fn start_writeback(&self, _: Range<u64>) {}

    fn forget(&self, _: Range<u64>) {}
}
