//! A disk and a store in memory, which can fail and lose power.

use std::{collections::BTreeMap, io, sync::Arc};

use bytes::Bytes;
use parking_lot::Mutex;
use weft_proto::format::Format;

use super::{
    mark::{REPLICATED, Stored},
    storage::{Changes, Disk, File, Image, Limits, Storage, Store},
};
use crate::store::{Visitor, cover::range};

/// The unit that reaches the medium whole or not at all.
const SECTOR: usize = 512;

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
}

#[derive(Default)]
struct Content {
    cached: Vec<u8>,
    durable: Vec<u8>,
    /// Offset and length of each write since the last sync.
    dirty: Vec<(usize, usize)>,
}

impl Memory {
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

    /// What the directory is labelled with.
    pub fn format(&self) -> Format {
        self.0.lock().format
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
        let stored = Stored::read(self).ok().flatten();
        let rows = self.rows();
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
        Ok(self.handle(content.ok_or(io::ErrorKind::NotFound)?))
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
}

struct Handle(Memory, Arc<Mutex<Content>>);

impl File for Handle {
    fn size(&self) -> io::Result<u64> {
        Ok(self.1.lock().cached.len() as u64)
    }

    fn read_at(&self, out: &mut [u8], offset: u64) -> io::Result<()> {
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
}

impl Store for Memory {
    fn read(&self) -> io::Result<Arc<dyn Image>> {
        Ok(self.rows())
    }

    fn write(&self, clear: bool, changes: Changes<'_>) -> io::Result<()> {
        self.change()?;
        let mut rows = if clear {
            BTreeMap::new()
        } else {
            (*self.rows()).clone()
        };
        for change in changes {
            match change? {
                (key, Some(value)) => rows.insert(key, value),
                (key, None) => rows.remove(&key),
            };
        }
        self.0.lock().rows = Arc::new(rows);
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
