//! A disk and a store in memory, which can fail, be damaged and lose power.

use std::{collections::BTreeMap, io, sync::Arc};

use bytes::Bytes;
use parking_lot::Mutex;
use weft_proto::format::Format;

use super::{
    mark::{REPLICATED, Stored},
    storage::{Changes, Disk, File, Home, Image, Limits, STORE, Space, Storage, Store, damaged},
};
use crate::store::{Visitor, cover::range};

/// The unit that reaches the medium whole or not at all.
const SECTOR: usize = 512;
const DISK_BYTES: u64 = 1 << 40;

/// One machine's storage. Clones share it.
#[derive(Clone, Default)]
pub struct Memory(Arc<Mutex<Medium>>);

#[derive(Clone, PartialEq)]
pub struct Replicated {
    /// The index of the last log entry that the rows reflect.
    pub applied: u64,
    rows: Vec<(Bytes, Bytes)>,
}

#[derive(Default)]
struct Medium {
    files: BTreeMap<String, Arc<Mutex<Content>>>,
    rows: Arc<BTreeMap<Bytes, Bytes>>,
    /// How many more changes succeed, if they are to run out.
    fuse: Option<u32>,
    format: Format,
    /// Reading or changing this row fails, as that of a page with a wrong checksum does.
    rotten: Option<Bytes>,
    /// Something has met the rotten row, after which the store does nothing more.
    is_store_broken: bool,
    is_unreadable: bool,
    /// All its room but this is taken. Writes still succeed, as they do on a reserve.
    available: Option<u64>,
}

#[derive(Clone, Default)]
struct Content {
    cached: Vec<u8>,
    durable: Vec<u8>,
    /// Offset and length of each write since the last sync.
    dirty: Vec<(usize, usize)>,
}

impl Memory {
    pub fn home(&self, limits: Limits) -> Home {
        let disk = Arc::new(self.clone());
        Home { disk, limits }
    }

    pub fn storage(&self, limits: Limits) -> Storage {
        Storage {
            disk: Arc::new(self.clone()),
            store: Arc::new(self.clone()),
            limits,
        }
    }

    /// Lets `changes` more writes and syncs succeed, and fails every one after that.
    pub fn fail_after(&self, changes: u32) {
        self.0.lock().fuse = Some(changes);
    }

    /// A copy of all that it stores.
    pub fn copy(&self) -> Self {
        let medium = self.0.lock();
        let copy = |(name, content): (&String, &Arc<Mutex<Content>>)| {
            (name.clone(), Arc::new(Mutex::new(content.lock().clone())))
        };
        Self(Arc::new(Mutex::new(Medium {
            files: medium.files.iter().map(copy).collect(),
            rows: medium.rows.clone(),
            format: medium.format,
            ..Medium::default()
        })))
    }

    /// Gives it the log of `other`, which no server may be using.
    pub fn take_log(&self, other: &Self) {
        self.0.lock().files = other.copy().0.lock().files.clone();
    }

    pub fn take_store(&self, other: &Self) {
        self.0.lock().rows = other.rows();
    }

    /// Lets `change` edit the file that `pick` chooses by number. If it gives false, the file goes.
    pub fn spoil_log(
        &self,
        pick: impl FnOnce(usize) -> usize,
        change: impl FnOnce(&mut Vec<u8>) -> bool,
    ) {
        let files = &mut self.0.lock().files;
        let chosen = (!files.is_empty()).then(|| pick(files.len()));
        let Some((name, file)) = chosen.and_then(|number| files.iter().nth(number)) else {
            return;
        };
        let (name, file) = (name.clone(), file.clone());
        let content = &mut *file.lock();
        if !change(&mut content.cached) {
            files.remove(&name);
        }
        content.durable.clone_from(&content.cached);
        content.dirty.clear();
    }

    /// Damages the row that `pick` chooses by number, in a way that the store notices.
    pub fn rot_row(&self, pick: impl FnOnce(usize) -> usize) {
        let rows = self.rows();
        let chosen = (!rows.is_empty()).then(|| pick(rows.len()));
        self.0.lock().rotten = chosen.and_then(|number| rows.keys().nth(number).cloned());
    }

    /// Stores a row that no log entry wrote, and that only a comparison with other stores can show.
    pub fn plant_row(&self, key: &[u8]) {
        let rows = &mut self.0.lock().rows;
        Arc::make_mut(rows).insert(Bytes::copy_from_slice(key), Bytes::new());
    }

    /// Fails every read until the files are set aside.
    pub fn fail_reads(&self) {
        self.0.lock().is_unreadable = true;
    }

    /// Leaves so many bytes available, or with none frees the disk.
    pub fn fill(&self, available: Option<u64>) {
        self.0.lock().available = available;
    }

    /// Fails if the store is broken, or if `is_touched` holds for its rotten row.
    fn touch(&self, is_touched: impl FnOnce(&[u8]) -> bool) -> io::Result<()> {
        let medium = &mut *self.0.lock();
        medium.is_store_broken |=
            medium.is_unreadable || medium.rotten.as_deref().is_some_and(is_touched);
        match medium.is_store_broken {
            true => Err(damaged("the store is damaged")),
            false => Ok(()),
        }
    }

    pub fn has_failed(&self) -> bool {
        self.0.lock().fuse == Some(0)
    }

    /// Lets changes succeed again.
    pub fn mend(&self) {
        self.0.lock().fuse = None;
    }

    /// Forgets what was not synced, except for the sectors for which `lands` says true.
    pub fn lose_power(&self, mut lands: impl FnMut() -> bool) {
        for content in self.0.lock().files.values() {
            let content = &mut *content.lock();
            for (offset, length) in std::mem::take(&mut content.dirty) {
                for sector in offset / SECTOR..(offset + length).div_ceil(SECTOR) {
                    if lands() {
                        content.write_back(sector * SECTOR, SECTOR);
                    }
                }
            }
            content.cached.clone_from(&content.durable);
        }
    }

    /// What the store holds, less what is this node's own.
    pub fn replicated(&self) -> Replicated {
        let (rows, sound) = (self.rows(), Self::default());
        sound.take_store(self);
        let stored = Stored::read(&sound).ok().flatten();
        let rows = range(&rows, REPLICATED.0, REPLICATED.1);
        Replicated {
            applied: stored.map_or(0, |stored| stored.mark.applied.index),
            rows: rows
                .map(|(key, value)| (key.clone(), value.clone()))
                .collect(),
        }
    }

    fn rows(&self) -> Arc<BTreeMap<Bytes, Bytes>> {
        self.0.lock().rows.clone()
    }

    fn change(&self) -> io::Result<()> {
        match &mut self.0.lock().fuse {
            Some(0) => return Err(io::Error::other("the disk failed")),
            Some(left) => *left -= 1,
            None => {}
        }
        Ok(())
    }

    fn handle(&self, content: Arc<Mutex<Content>>) -> Box<dyn File> {
        Box::new(Handle(self.clone(), content))
    }
}

impl Content {
    fn write_back(&mut self, offset: usize, length: usize) {
        let end = self.cached.len().min(offset + length);
        put(&mut self.durable, &self.cached[offset..end], offset);
    }
}

fn put(file: &mut Vec<u8>, data: &[u8], offset: usize) {
    if file.len() < offset {
        file.resize(offset, 0);
    }
    let (inside, beyond) = data.split_at(data.len().min(file.len() - offset));
    file[offset..offset + inside.len()].copy_from_slice(inside);
    file.extend_from_slice(beyond);
}

impl Disk for Memory {
    fn open_store(&self) -> io::Result<Arc<dyn Store>> {
        self.0.lock().is_store_broken = false;
        Ok(Arc::new(self.clone()))
    }

    fn list(&self) -> io::Result<Vec<String>> {
        Ok(self.0.lock().files.keys().cloned().collect())
    }

    fn create(&self, name: &str) -> io::Result<Box<dyn File>> {
        self.change()?;
        self.0.lock().files.insert(name.to_owned(), Arc::default());
        self.open(name)
    }

    fn open(&self, name: &str) -> io::Result<Box<dyn File>> {
        let content = self.0.lock().files.get(name).cloned();
        Ok(self.handle(content.ok_or_else(|| damaged(format!("{name} is missing")))?))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.change()?;
        self.0.lock().files.remove(name);
        Ok(())
    }

    fn scratch(&self) -> io::Result<Box<dyn File>> {
        Ok(self.handle(Arc::default()))
    }

    fn label(&self, format: Format) -> io::Result<()> {
        if format > self.format() {
            self.change()?;
            self.0.lock().format = format;
        }
        Ok(())
    }

    fn format(&self) -> Format {
        self.0.lock().format
    }

    fn space(&self) -> io::Result<Space> {
        Ok(Space {
            total: DISK_BYTES,
            available: self.0.lock().available.unwrap_or(DISK_BYTES),
            reserved: 0,
        })
    }

    fn reserve(&self, _: u64) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }

    fn set_aside(&self, name: &str) -> io::Result<()> {
        self.remove(name)?;
        if name == STORE {
            let medium = &mut *self.0.lock();
            (medium.rows, medium.rotten, medium.is_unreadable) = Default::default();
        }
        Ok(())
    }

    fn discard_aside(&self) {}
}

struct Handle(Memory, Arc<Mutex<Content>>);

impl File for Handle {
    fn size(&self) -> io::Result<u64> {
        Ok(self.1.lock().cached.len() as u64)
    }

    fn read_at(&self, out: &mut [u8], offset: u64) -> io::Result<()> {
        if self.0.0.lock().is_unreadable {
            return Err(damaged("a file cannot be read"));
        }
        let content = self.1.lock();
        let data = content
            .cached
            .get(offset as usize..offset as usize + out.len());
        out.copy_from_slice(data.ok_or(io::ErrorKind::UnexpectedEof)?);
        Ok(())
    }

    fn write_at(&self, data: &[u8], offset: u64) -> io::Result<()> {
        self.0.change()?;
        let mut content = self.1.lock();
        put(&mut content.cached, data, offset as usize);
        content.dirty.push((offset as usize, data.len()));
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        self.0.change()?;
        let mut content = self.1.lock();
        for (offset, length) in std::mem::take(&mut content.dirty) {
            content.write_back(offset, length);
        }
        Ok(())
    }

    fn forget(&self) {}
}

impl Store for Memory {
    fn read(&self) -> io::Result<Arc<dyn Image>> {
        Ok(Arc::new(Checked(self.clone(), self.rows())))
    }

    fn write(&self, clear: bool, changes: Changes<'_>) -> io::Result<()> {
        self.change()?;
        let mut rows = if clear {
            BTreeMap::new()
        } else {
            (*self.rows()).clone()
        };
        for change in changes {
            let (key, value) = change?;
            self.touch(|rotten| clear || *rotten == key)?;
            match value {
                Some(value) => rows.insert(key, value),
                None => rows.remove(&key),
            };
        }
        self.0.lock().rows = Arc::new(rows);
        Ok(())
    }

    fn probe(&self) -> io::Result<()> {
        self.touch(|_| false)
    }

    fn verify(&self) -> io::Result<()> {
        self.touch(|_| true)
    }

    fn reusable_bytes(&self) -> io::Result<u64> {
        Ok(0)
    }
}

struct Checked(Memory, Arc<BTreeMap<Bytes, Bytes>>);

impl Image for Checked {
    fn get(&self, key: &[u8]) -> io::Result<Option<Bytes>> {
        self.0.touch(|rotten| rotten == key)?;
        Image::get(&*self.1, key)
    }

    fn scan(&self, start: &[u8], end: &[u8], visit: Visitor<'_>) -> io::Result<()> {
        for (key, value) in range(&self.1, start, end) {
            self.0.touch(|rotten| rotten == key)?;
            if visit(key, value).is_break() {
                break;
            }
        }
        Ok(())
    }
}

impl Image for BTreeMap<Bytes, Bytes> {
    fn get(&self, key: &[u8]) -> io::Result<Option<Bytes>> {
        Ok(BTreeMap::get(self, key).cloned())
    }

    fn scan(&self, start: &[u8], end: &[u8], visit: Visitor<'_>) -> io::Result<()> {
        let _ = range(self, start, end).try_for_each(|(key, value)| visit(key, value));
        Ok(())
    }
}
