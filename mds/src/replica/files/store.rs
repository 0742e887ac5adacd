//! The rows, in redb, over checked [`Pages`].

use std::{
    fs, io,
    path::Path,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use bytes::Bytes;
use parking_lot::Mutex;
use redb::{Database, ReadOnlyTable, ReadableDatabase, ReadableTable, TableDefinition};

use super::{
    STORE, create_private,
    pages::{Backend, Pages},
    remove_if_there,
    reserve::Reserve,
    sync_directory,
    tree::Link,
};
use crate::{
    replica::storage::{Changes, Image, Store, damaged},
    store::Visitor,
};

const STORE_DRAFT: &str = "store.new";
const ROWS: TableDefinition<&[u8], &[u8]> = TableDefinition::new("rows");
const PAGE_CACHE_BYTES: usize = 256 << 20;
/// When measuring the store takes longer than this, it gets one part in [`MEASURE_SPACING`] of the time.
const MEASURE_SHORT: Duration = Duration::from_millis(50);
const MEASURE_SPACING: u32 = 10;

pub(super) struct Redb {
    database: Database,
    pages: Arc<Pages>,
    /// Held during a write, so that whoever else holds it finds a whole commit in the header.
    writer: Mutex<()>,
    measure: Mutex<Measure>,
    is_measured: AtomicBool,
}

#[derive(Default)]
struct Measure {
    reusable_bytes: u64,
    next: Option<Instant>,
}

struct Rows {
    table: ReadOnlyTable<&'static [u8], &'static [u8]>,
    pages: Arc<Pages>,
}

impl Redb {
    pub(super) fn open(dir: &Path, reserve: &Arc<Reserve>) -> io::Result<Self> {
        if !dir.join(STORE).try_exists()? {
            reserve.spend(|| create(dir))?;
        }
        // An earlier process may have died between making a file and syncing its name.
        sync_directory(dir)?;
        let pages = Arc::new(Pages::open(dir.join(STORE), reserve.clone())?);
        let database = (Database::builder().set_cache_size(PAGE_CACHE_BYTES))
            .create_with_backend(Backend(pages.clone()))
            .map_err(|error| pages.explain(error))?;
        Ok(Self {
            database,
            pages,
            writer: Mutex::new(()),
            measure: Mutex::default(),
            is_measured: AtomicBool::new(false),
        })
    }

    /// Runs `walk` on the root of redb's own records, between two writes. Then runs it on the root
    /// of the rows, which a reader keeps in place while writes go on.
    fn walk<T>(&self, walk: impl Fn(Option<Link>) -> io::Result<T>) -> io::Result<[T; 2]> {
        let writer = self.writer.lock();
        let (_reader, roots) = (self.read()?, self.pages.roots()?);
        let system = walk(roots.system)?;
        drop(writer);
        Ok([system, walk(roots.user)?])
    }
}

/// Builds the file under another name, so that a crash never leaves half of one.
fn create(dir: &Path) -> io::Result<()> {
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

impl Pages {
    /// After a failure redb says only that there was one.
    fn explain(&self, error: impl Into<redb::Error>) -> io::Error {
        self.failure().unwrap_or_else(|| explain(error))
    }
}

impl Store for Redb {
    fn read(&self) -> io::Result<Arc<dyn Image>> {
        let pages = self.pages.clone();
        let txn = self.database.begin_read().map_err(|e| pages.explain(e))?;
        let table = txn.open_table(ROWS).map_err(|e| pages.explain(e))?;
        Ok(Arc::new(Rows { table, pages }))
    }

    fn write(&self, clear: bool, changes: Changes<'_>) -> io::Result<()> {
        let (_writer, pages) = (self.writer.lock(), &self.pages);
        self.is_measured.store(false, Relaxed);
        let mut txn = self.database.begin_write().map_err(|e| pages.explain(e))?;
        // Without this, opening the store after a crash reads all of it.
        txn.set_quick_repair(true);
        if clear {
            txn.delete_table(ROWS).map_err(|e| pages.explain(e))?;
        }
        let mut table = txn.open_table(ROWS).map_err(|e| pages.explain(e))?;
        for change in changes {
            let changed = match change? {
                (key, Some(value)) => table.insert(&*key, &*value),
                (key, None) => table.remove(&*key),
            };
            changed.map_err(|e| pages.explain(e))?;
        }
        drop(table);
        txn.commit().map_err(|e| pages.explain(e))
    }

    fn probe(&self) -> io::Result<()> {
        self.pages.roots().map(drop)
    }

    fn verify(&self) -> io::Result<()> {
        self.pages.forget();
        self.walk(|root| self.pages.verify(root)).map(drop)
    }

    fn reusable_bytes(&self) -> io::Result<u64> {
        let mut measure = self.measure.lock();
        // A write that is under way may be a long one, and the last figure will do until it ends.
        let is_due = !self.writer.is_locked() && measure.next.is_none_or(|it| Instant::now() >= it);
        if is_due && !self.is_measured.swap(true, Relaxed) {
            let (began, allocated) = (Instant::now(), self.pages.allocated_bytes()?);
            let used = self.walk(|root| root.map_or(Ok(0), |root| self.pages.measure(root)))?;
            measure.reusable_bytes = allocated.saturating_sub(used.iter().sum());
            let took = began.elapsed();
            measure.next = (took > MEASURE_SHORT).then(|| began + took * MEASURE_SPACING);
        }
        Ok(measure.reusable_bytes)
    }
}

impl Image for Rows {
    fn get(&self, key: &[u8]) -> io::Result<Option<Bytes>> {
        let value = ReadableTable::get(&self.table, key).map_err(|e| self.pages.explain(e))?;
        Ok(value.map(|value| Bytes::copy_from_slice(value.value())))
    }

    fn scan(&self, start: &[u8], end: &[u8], visit: Visitor<'_>) -> io::Result<()> {
        for row in (self.table.range(start..end)).map_err(|e| self.pages.explain(e))? {
            let (key, value) = row.map_err(|e| self.pages.explain(e))?;
            if visit(key.value(), value.value()).is_break() {
                break;
            }
        }
        Ok(())
    }
}
