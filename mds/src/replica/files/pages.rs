//! The store's file, which gives redb no page that it has not checked.
//!
//! redb reaches a page only through its parent, so by then this file has either seen the parent go
//! by, with the page's checksum in it, or has itself written the page. It remembers a checksum for
//! each such page, which takes about 1% of the store's size, and stores nothing of its own.
//!
//! After the first failure every call gives that failure, so that nothing more is served or written.

use std::{
    collections::BTreeMap,
    fmt, fs, io,
    os::unix::fs::{FileExt, MetadataExt},
    path::PathBuf,
    sync::{Arc, OnceLock},
};

use parking_lot::Mutex;
use redb::{BackendError, StorageBackend};
use xxhash_rust::xxh3::xxh3_64;

use super::{
    STORE, forget,
    reserve::Reserve,
    tree::{self, HEADER_BYTES, Header, Link, PAGE_BYTES, Roots, damage_at},
    unreadable,
};
use crate::replica::storage::damaged;

pub(super) struct Pages {
    file: fs::File,
    path: PathBuf,
    reserve: Arc<Reserve>,
    /// What the file's header must be. The lock is held while it or the file's length changes.
    header: Mutex<Header>,
    expected: Mutex<BTreeMap<u64, Expected>>,
    failure: OnceLock<(io::ErrorKind, String)>,
}

#[derive(Clone, Copy)]
enum Expected {
    /// It was there when the file was opened.
    Linked(Link),
    /// It was written since, with this checksum. Its links are all known.
    Written(u64),
}

impl Pages {
    pub(super) fn open(path: PathBuf, reserve: Arc<Reserve>) -> io::Result<Self> {
        let pages = Self {
            file: (fs::File::options().read(true).write(true).open(&path))
                .map_err(|error| unreadable(STORE, error))?,
            path,
            reserve,
            header: Mutex::new([0; HEADER_BYTES]),
            expected: Mutex::default(),
            failure: OnceLock::new(),
        };
        // After a failed sync the kernel may have a header that the medium lacks. Either names a
        // whole commit, and redb writes the one that it is given before it does anything else.
        let mut header = pages.header.lock();
        pages.fetch(0, &mut *header)?;
        let roots = tree::roots(&header, pages.file.metadata()?.len())?;
        drop(header);
        pages.expect(roots.user.into_iter().chain(roots.system));
        Ok(pages)
    }

    /// The first failure, if there has been one.
    pub(super) fn failure(&self) -> Option<io::Error> {
        let (kind, text) = self.failure.get()?;
        Some(io::Error::new(*kind, text.clone()))
    }

    fn guard<T>(&self, work: impl FnOnce() -> io::Result<T>) -> io::Result<T> {
        self.failure().map_or_else(work, Err).inspect_err(|error| {
            self.failure
                .get_or_init(|| (error.kind(), error.to_string()));
        })
    }

    fn fetch(&self, offset: u64, out: &mut [u8]) -> io::Result<()> {
        (self.file.read_exact_at(out, offset)).map_err(|error| match error.kind() {
            io::ErrorKind::UnexpectedEof => damaged(format!("{STORE} is cut short")),
            _ => unreadable(STORE, error),
        })
    }

    fn expect(&self, links: impl IntoIterator<Item = Link>) {
        let mut expected = self.expected.lock();
        for link in links {
            (expected.entry(link.offset)).or_insert(Expected::Linked(link));
        }
    }

    /// Checks the header on the medium, and that the file still has its name.
    pub(super) fn roots(&self) -> io::Result<Roots> {
        self.guard(|| {
            let (header, mut found) = (self.header.lock(), [0; HEADER_BYTES]);
            forget(&self.file, PAGE_BYTES);
            self.fetch(0, &mut found)?;
            if found != *header {
                return Err(damage_at(0));
            }
            let open = self.file.metadata()?;
            let named = fs::metadata(&self.path).map_err(|error| unreadable(STORE, error))?;
            if named.ino() != open.ino() {
                return Err(damaged(format!("{STORE} was replaced while it was in use")));
            }
            tree::roots(&header, open.len())
        })
    }

    /// Has later reads go to the medium.
    pub(super) fn forget(&self) {
        forget(&self.file, 0);
    }

    /// Checks every page under `root`, which the caller keeps from being reused.
    pub(super) fn verify(&self, root: Option<Link>) -> io::Result<()> {
        let mut waiting = Vec::from_iter(root);
        while let Some(link) = waiting.pop() {
            waiting.extend(self.follow(link)?.into_iter().rev());
        }
        Ok(())
    }

    /// The bytes of the pages under `link`. Of the leaves it reads one for each branch above them.
    pub(super) fn measure(&self, link: Link) -> io::Result<u64> {
        let (below, mut bytes) = (self.follow(link)?, link.bytes());
        let are_leaves = match below.first() {
            Some(&first) if !link.holds_tables() => self.follow(first)?.is_empty(),
            _ => false,
        };
        for link in below {
            bytes += match are_leaves {
                true => link.bytes(),
                false => self.measure(link)?,
            };
        }
        Ok(bytes)
    }

    /// What the file takes of the disk.
    pub(super) fn allocated_bytes(&self) -> io::Result<u64> {
        Ok(self.file.metadata()?.blocks() * 512)
    }

    fn follow(&self, link: Link) -> io::Result<Vec<Link>> {
        self.guard(|| {
            let mut page = vec![0; link.bytes() as usize];
            self.fetch(link.offset, &mut page)?;
            link.follow(&page)
        })
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> io::Result<()> {
        if offset < PAGE_BYTES {
            let header = self.header.lock();
            let part = header.get(offset as usize..offset as usize + out.len());
            out.copy_from_slice(part.ok_or_else(|| damage_at(offset))?);
            return Ok(());
        }
        self.fetch(offset, out)?;
        let expected = self.expected.lock().get(&offset).copied();
        match expected {
            Some(Expected::Written(sum)) if sum == xxh3_64(out) => Ok(()),
            Some(Expected::Linked(link)) => link.follow(out).map(|links| self.expect(links)),
            _ => Err(damage_at(offset)),
        }
    }

    fn write(&self, offset: u64, data: &[u8]) -> io::Result<()> {
        let write = || (self.reserve).spend(|| self.file.write_all_at(data, offset));
        if offset < PAGE_BYTES {
            let mut header = self.header.lock();
            write()?;
            let covered = header.iter_mut().skip(offset as usize);
            covered.zip(data).for_each(|(old, new)| *old = *new);
            return Ok(());
        }
        write()?;
        let written = Expected::Written(xxh3_64(data));
        self.expected.lock().insert(offset, written);
        Ok(())
    }
}

pub(super) struct Backend(pub Arc<Pages>);

impl fmt::Debug for Backend {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.path.fmt(f)
    }
}

impl StorageBackend for Backend {
    fn len(&self) -> Result<u64, BackendError> {
        Ok(self.0.guard(|| Ok(self.0.file.metadata()?.len()))?)
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        Ok(self.0.guard(|| self.0.read(offset, out))?)
    }

    fn set_len(&self, length: u64) -> Result<(), BackendError> {
        let (pages, _header) = (&self.0, self.0.header.lock());
        pages.expected.lock().split_off(&length);
        Ok(pages.guard(|| pages.reserve.spend(|| pages.file.set_len(length)))?)
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        Ok(self.0.guard(|| self.0.file.sync_data())?)
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        Ok(self.0.guard(|| self.0.write(offset, data))?)
    }
}
