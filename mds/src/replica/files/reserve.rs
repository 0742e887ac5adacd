//! Room that a server holds back, so that it can go on when something else fills its disk.

use std::{fs, io, os::unix::fs::MetadataExt, path::PathBuf};

use parking_lot::Mutex;
use rustix::fs::FallocateFlags;

use super::{ASIDE, private, remove_if_there};

const RESERVE: &str = "reserve";
/// It is given up a little at a time, lest whatever filled the disk take it all.
const STEP_BYTES: u64 = 256 << 10;

pub(super) struct Reserve {
    dir: PathBuf,
    changing: Mutex<()>,
}

impl Reserve {
    pub(super) fn new(dir: PathBuf) -> Self {
        let changing = Mutex::new(());
        Self { dir, changing }
    }

    pub(super) fn bytes(&self) -> u64 {
        let file = fs::metadata(self.dir.join(RESERVE));
        file.map_or(0, |file| file.len().min(file.blocks() * 512))
    }

    pub(super) fn fill(&self, bytes: u64) -> io::Result<()> {
        let _changing = self.changing.lock();
        let file = private().create(true).open(self.dir.join(RESERVE))?;
        Ok(rustix::fs::fallocate(
            file,
            FallocateFlags::empty(),
            0,
            bytes,
        )?)
    }

    /// Runs `write` again for as long as it finds the disk full and there is room to give up.
    /// That is safe for a write that failed, as it would not be for a sync.
    pub(super) fn spend<T>(&self, write: impl Fn() -> io::Result<T>) -> io::Result<T> {
        loop {
            match write() {
                Err(error) if is_full(&error) && (self.discard_aside() || self.shrink()) => {}
                outcome => return outcome,
            }
        }
    }

    /// Deletes the files that were set aside, and says whether there were any.
    pub(super) fn discard_aside(&self) -> bool {
        fs::remove_dir_all(self.dir.join(ASIDE)).is_ok()
    }

    /// The file itself goes last, which frees an inode.
    fn shrink(&self) -> bool {
        let (_changing, path) = (self.changing.lock(), self.dir.join(RESERVE));
        let shrunk = private().open(&path).and_then(|file| {
            match file.metadata()?.len().checked_sub(STEP_BYTES) {
                Some(length) => file.set_len(length),
                None => remove_if_there(&path),
            }
        });
        shrunk.is_ok()
    }
}

pub(super) fn is_full(error: &io::Error) -> bool {
    use io::ErrorKind::{QuotaExceeded, StorageFull};
    matches!(error.kind(), StorageFull | QuotaExceeded)
}
