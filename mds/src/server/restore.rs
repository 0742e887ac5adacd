//! Restoring into a directory that no server is using.

use std::{
    fs,
    io::{self, Read},
    path::Path,
    sync::Arc,
    thread,
    time::{Duration, SystemTime},
};

use parking_lot::Mutex;

use super::{Error, lock, open};
use crate::replica::{self, Backup, Fault, Restored, storage::File};

/// Reads a whole backup, once and in order, and fails unless it is intact. Errors call it `name`.
pub fn inspect_backup(source: impl Read + Send + 'static, name: &str) -> Result<Backup, Error> {
    let inspected = replica::inspect_backup(Arc::new(Stream(Mutex::new((source, 0)))));
    inspected.map_err(|error| unusable(name, &error))
}

/// Makes `dir` the only metadata server of its cluster, in a new generation.
///
/// With a `backup`, which is a regular file and its name, the directory must hold no metadata.
/// Without one, it must be that of a server which has outlived the cluster's quorum.
pub fn restore(dir: &Path, backup: Option<(fs::File, &str)>) -> Result<Restored, Error> {
    let file = backup.map(|(file, name)| {
        let file: Arc<dyn File> = Arc::new(file);
        replica::inspect_backup(file.clone()).map_err(|error| unusable(name, &error))?;
        Ok(file)
    });
    let file = file.transpose()?;
    if file.is_none() && fs::read_dir(dir).map_or(true, |mut entries| entries.next().is_none()) {
        let problem =
            "it is missing or empty; name a surviving server's directory, or a backup file";
        return Err(Error::new(problem).in_dir(dir));
    }
    let explain = |fault| match fault {
        Fault::Damaged(damage) => Error::new(format!(
            "{damage}; keep it, and restore from another server's directory, or from a backup into \
             a new one"
        )),
        fault => Error::new(fault),
    };
    let storage = open(lock(dir)?)?.open();
    let storage = storage.map_err(|error| explain(error.into()).in_dir(dir))?;
    // The generation is the time in seconds, so this keeps it above that of any earlier restore.
    thread::sleep(Duration::from_secs(1));
    let id = rand::random_range(1..=u64::MAX);
    (replica::restore(&storage, file, id, SystemTime::now()))
        .map_err(|fault| explain(fault).in_dir(dir))
}

/// A pipe, as a file that can only be read from its start to its end. It keeps its position.
struct Stream<R>(Mutex<(R, u64)>);

impl<R: Read + Send + 'static> File for Stream<R> {
    /// It is not known before the end.
    fn size(&self) -> io::Result<u64> {
        Ok(u64::MAX)
    }

    fn read_at(&self, out: &mut [u8], offset: u64) -> io::Result<()> {
        let (source, position) = &mut *self.0.lock();
        if offset != *position {
            return Err(io::ErrorKind::NotSeekable.into());
        }
        *position += out.len() as u64;
        source.read_exact(out)
    }

    fn write_at(&self, _: &[u8], _: u64) -> io::Result<()> {
        Err(io::ErrorKind::PermissionDenied.into())
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }

    fn forget(&self) {}
}

fn unusable(name: &str, error: &io::Error) -> Error {
    let remedy = match error.kind() {
        io::ErrorKind::Unsupported => "upgrade weft",
        _ => "name a whole file that `weft backup` wrote",
    };
    Error::new(format!("cannot use {name}: {error}; {remedy}"))
}
