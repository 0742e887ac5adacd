//! The real disk: plain files in the server's directory, and redb for the store.

mod pages;
mod reserve;
mod store;
#[cfg(test)]
mod tests;
mod tree;

use std::{
    fs, io,
    num::NonZeroU64,
    os::unix::fs::{DirBuilderExt, FileExt, OpenOptionsExt},
    path::{Path, PathBuf},
    sync::Arc,
};

use parking_lot::Mutex;
use reserve::Reserve;
use rustix::{fs::Advice, io::Errno};
use weft_proto::{
    dir::{DataDir, Problem},
    format::Format,
};

use super::storage::{Disk, File, Home, Limits, STORE, Space, Store, damaged};

const SCRATCH: &str = "scratch";
/// Holds the files of the last replica that was damaged.
const ASIDE: &str = "damaged";

/// The directory stays locked for as long as its disk is in use.
pub(crate) fn home(dir: DataDir) -> io::Result<Home> {
    let path = dir.path().to_owned();
    remove_if_there(&path.join(SCRATCH))?;
    let disk = Directory {
        reserve: Arc::new(Reserve::new(path.clone())),
        dir,
        path,
        scratch_name: Mutex::new(()),
    };
    Ok(Home {
        limits: Limits::fitting(disk.space()?),
        disk: Arc::new(disk),
    })
}

/// The metadata holds the key that signs file handles, so other users may not read it.
fn private() -> fs::OpenOptions {
    let mut options = fs::File::options();
    options.read(true).write(true).mode(0o600);
    options
}

fn create_private(path: &Path) -> io::Result<fs::File> {
    private().create_new(true).open(path)
}

fn remove_if_there(path: &Path) -> io::Result<()> {
    unless_missing(fs::remove_file(path))
}

fn unless_missing(outcome: io::Result<()>) -> io::Result<()> {
    match outcome {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        other => other,
    }
}

fn sync_directory(path: &Path) -> io::Result<()> {
    fs::File::open(path)?.sync_all()
}

/// Drops the first `bytes` of a file from the kernel's cache, or with 0 all of it.
fn forget(file: &fs::File, bytes: u64) {
    let _ = rustix::fs::fadvise(file, 0, NonZeroU64::new(bytes), Advice::DontNeed);
}

/// Bytes that the disk cannot give back are as lost as those that it gives back wrong.
fn unreadable(name: &str, error: io::Error) -> io::Error {
    match Errno::from_io_error(&error) {
        Some(Errno::NOENT) => damaged(format!("{name} is missing")),
        Some(Errno::IO | Errno::BADMSG | Errno::UCLEAN | Errno::NODATA | Errno::ISDIR) => {
            damaged(format!("{name} cannot be read: {error}"))
        }
        _ => error,
    }
}

struct Directory {
    dir: DataDir,
    path: PathBuf,
    reserve: Arc<Reserve>,
    /// Held for the moment in which a scratch file has a name.
    scratch_name: Mutex<()>,
}

impl Directory {
    fn handle(&self, name: &str, file: fs::File) -> Box<dyn File> {
        Box::new(Handle {
            name: name.to_owned(),
            file,
            reserve: self.reserve.clone(),
        })
    }
}

impl Disk for Directory {
    fn open_store(&self) -> io::Result<Arc<dyn Store>> {
        Ok(Arc::new(store::Redb::open(&self.path, &self.reserve)?))
    }

    fn list(&self) -> io::Result<Vec<String>> {
        let name = |entry: fs::DirEntry| entry.file_name().to_string_lossy().into_owned();
        fs::read_dir(&self.path)?.map(|e| e.map(name)).collect()
    }

    fn create(&self, name: &str) -> io::Result<Box<dyn File>> {
        let file = (self.reserve).spend(|| create_private(&self.path.join(name)))?;
        sync_directory(&self.path)?;
        Ok(self.handle(name, file))
    }

    fn open(&self, name: &str) -> io::Result<Box<dyn File>> {
        let file = private().open(self.path.join(name));
        Ok(self.handle(name, file.map_err(|error| unreadable(name, error))?))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        remove_if_there(&self.path.join(name))?;
        sync_directory(&self.path)
    }

    fn scratch(&self) -> io::Result<Box<dyn File>> {
        let _name = self.scratch_name.lock();
        let path = self.path.join(SCRATCH);
        let file = create_private(&path)?;
        fs::remove_file(path)?;
        Ok(self.handle(SCRATCH, file))
    }

    fn format(&self) -> Format {
        self.dir.format()
    }

    fn label(&self, format: Format) -> io::Result<()> {
        self.reserve.spend(|| {
            self.dir.raise(format).map_err(|error| match error.problem {
                Problem::Io(error) => error,
                _ => io::Error::other(error),
            })
        })
    }

    fn space(&self) -> io::Result<Space> {
        let stat = rustix::fs::statvfs(&self.path)?;
        let has_inodes = stat.f_files == 0 || stat.f_favail > 0;
        Ok(Space {
            total: stat.f_blocks.saturating_mul(stat.f_frsize),
            available: stat.f_bavail.saturating_mul(stat.f_frsize) * u64::from(has_inodes),
            reserved: self.reserve.bytes(),
        })
    }

    fn reserve(&self, bytes: u64) -> io::Result<()> {
        self.reserve.fill(bytes)
    }

    fn set_aside(&self, name: &str) -> io::Result<()> {
        let aside = self.path.join(ASIDE);
        let moved = (fs::DirBuilder::new().recursive(true).mode(0o700))
            .create(&aside)
            .and_then(|()| unless_missing(fs::rename(self.path.join(name), aside.join(name))));
        match moved {
            Err(error) if reserve::is_full(&error) => self.remove(name),
            other => other.and_then(|()| sync_directory(&self.path)),
        }
    }

    fn discard_aside(&self) {
        self.reserve.discard_aside();
    }
}

struct Handle {
    name: String,
    file: fs::File,
    reserve: Arc<Reserve>,
}

impl File for Handle {
    fn size(&self) -> io::Result<u64> {
        self.file.size()
    }

    fn read_at(&self, out: &mut [u8], offset: u64) -> io::Result<()> {
        (self.file.read_exact_at(out, offset)).map_err(|error| unreadable(&self.name, error))
    }

    fn write_at(&self, data: &[u8], offset: u64) -> io::Result<()> {
        let write = || self.file.write_all_at(data, offset);
        // The server can do without a snapshot, so that must not use up the reserve.
        match &*self.name {
            SCRATCH => write(),
            _ => self.reserve.spend(write),
        }
    }

    fn sync(&self) -> io::Result<()> {
        self.file.sync_data()
    }

    fn forget(&self) {
        forget(&self.file, 0);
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

    fn forget(&self) {
        forget(self, 0);
    }
}
