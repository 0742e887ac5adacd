//! The real disk: plain files in the server's directory, and redb for the store.

use std::{
    fs, io,
    os::unix::fs::{FileExt, OpenOptionsExt},
    path::{Path, PathBuf},
    sync::Arc,
};

use bytes::Bytes;
use parking_lot::Mutex;
use redb::{Database, ReadOnlyTable, ReadableDatabase, ReadableTable, TableDefinition};
use weft_proto::{
    dir::{DataDir, Problem},
    format::Format,
};

use super::storage::{Changes, Disk, File, Image, Limits, Storage, Store, damaged};
use crate::store::Visitor;

const STORE: &str = "store.redb";
const STORE_DRAFT: &str = "store.new";
const SCRATCH: &str = "scratch";
const ROWS: TableDefinition<&[u8], &[u8]> = TableDefinition::new("rows");
const PAGE_CACHE_BYTES: usize = 256 << 20;

/// Opens a directory's storage, which keeps it locked for as long as the store is open.
pub(crate) fn open_storage(dir: DataDir) -> io::Result<Storage> {
    let path = dir.path().to_owned();
    remove_if_there(&path.join(SCRATCH))?;
    if !path.join(STORE).try_exists()? {
        create_store(&path)?;
    }
    // An earlier process may have died between making a file and syncing its name.
    sync_directory(&path)?;
    let database = (Database::builder().set_cache_size(PAGE_CACHE_BYTES))
        .open(path.join(STORE))
        .map_err(explain)?;
    let dir = Arc::new(dir);
    Ok(Storage {
        disk: Arc::new(Directory {
            dir: dir.clone(),
            path,
            scratch_name: Mutex::new(()),
        }),
        store: Arc::new(Redb {
            database,
            _lock: dir,
        }),
        limits: Limits::default(),
    })
}

/// Builds the file under another name, so that a crash never leaves half of one.
fn create_store(dir: &Path) -> io::Result<()> {
    let draft = dir.join(STORE_DRAFT);
    remove_if_there(&draft)?;
    create_private(&draft)?;
    let database = Database::create(&draft).map_err(explain)?;
    let txn = database.begin_write().map_err(explain)?;
    txn.open_table(ROWS).map_err(explain)?;
    txn.commit().map_err(explain)?;
    database.close().map_err(explain)?;
    fs::rename(draft, dir.join(STORE))
}

/// The metadata holds the key that signs file handles, so other users may not read it.
fn create_private(path: &Path) -> io::Result<fs::File> {
    let mut options = fs::File::options();
    options.read(true).write(true).create_new(true).mode(0o600);
    options.open(path)
}

fn remove_if_there(path: &Path) -> io::Result<()> {
    match fs::remove_file(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        other => other,
    }
}

fn sync_directory(path: &Path) -> io::Result<()> {
    fs::File::open(path)?.sync_all()
}

fn explain(error: impl Into<redb::Error>) -> io::Error {
    use io::ErrorKind::{InvalidData, UnexpectedEof};
    match error.into() {
        redb::Error::Io(error) if !matches!(error.kind(), InvalidData | UnexpectedEof) => error,
        error @ (redb::Error::PreviousIo | redb::Error::DatabaseAlreadyOpen) => {
            io::Error::other(error.to_string())
        }
        error => damaged(format!("{STORE} is damaged: {error}")),
    }
}

struct Directory {
    dir: Arc<DataDir>,
    path: PathBuf,
    /// Held for the moment in which a scratch file has a name.
    scratch_name: Mutex<()>,
}

impl Disk for Directory {
    fn list(&self) -> io::Result<Vec<String>> {
        let name = |entry: fs::DirEntry| entry.file_name().to_string_lossy().into_owned();
        fs::read_dir(&self.path)?.map(|e| e.map(name)).collect()
    }

    fn create(&self, name: &str) -> io::Result<Box<dyn File>> {
        let file = create_private(&self.path.join(name))?;
        sync_directory(&self.path)?;
        Ok(Box::new(file))
    }

    fn open(&self, name: &str) -> io::Result<Box<dyn File>> {
        let path = self.path.join(name);
        Ok(Box::new(
            fs::File::options().read(true).write(true).open(path)?,
        ))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        fs::remove_file(self.path.join(name))?;
        sync_directory(&self.path)
    }

    fn scratch(&self) -> io::Result<Box<dyn File>> {
        let _name = self.scratch_name.lock();
        let path = self.path.join(SCRATCH);
        let file = create_private(&path)?;
        fs::remove_file(path)?;
        Ok(Box::new(file))
    }

    fn label(&self, format: Format) -> io::Result<()> {
        self.dir.raise(format).map_err(|error| match error.problem {
            Problem::Io(error) => error,
            _ => io::Error::other(error),
        })
    }
}

impl File for fs::File {
    fn size(&self) -> io::Result<u64> {
        Ok(self.metadata()?.len())
    }

    fn read_at(&self, out: &mut [u8], offset: u64) -> io::Result<()> {
        self.read_exact_at(out, offset)
    }

    fn write_at(&self, data: &[u8], offset: u64) -> io::Result<()> {
        self.write_all_at(data, offset)
    }

    fn sync(&self) -> io::Result<()> {
        self.sync_data()
    }
}

struct Redb {
    database: Database,
    _lock: Arc<DataDir>,
}

impl Store for Redb {
    fn read(&self) -> io::Result<Arc<dyn Image>> {
        let txn = self.database.begin_read().map_err(explain)?;
        Ok(Arc::new(txn.open_table(ROWS).map_err(explain)?))
    }

    fn write(&self, clear: bool, changes: Changes<'_>) -> io::Result<()> {
        let mut txn = self.database.begin_write().map_err(explain)?;
        // Without this, opening the store after a crash reads all of it.
        txn.set_quick_repair(true);
        if clear {
            txn.delete_table(ROWS).map_err(explain)?;
        }
        let mut table = txn.open_table(ROWS).map_err(explain)?;
        for change in changes {
            match change? {
                (key, Some(value)) => table.insert(&*key, &*value).map_err(explain)?,
                (key, None) => table.remove(&*key).map_err(explain)?,
            };
        }
        drop(table);
        txn.commit().map_err(explain)
    }
}

impl Image for ReadOnlyTable<&'static [u8], &'static [u8]> {
    fn get(&self, key: &[u8]) -> io::Result<Option<Bytes>> {
        let value = ReadableTable::get(self, key).map_err(explain)?;
        Ok(value.map(|value| Bytes::copy_from_slice(value.value())))
    }

    fn scan(&self, start: &[u8], end: &[u8], visit: Visitor<'_>) -> io::Result<()> {
        for row in self.range(start..end).map_err(explain)? {
            let (key, value) = row.map_err(explain)?;
            if visit(key.value(), value.value()).is_break() {
                break;
            }
        }
        Ok(())
    }
}
