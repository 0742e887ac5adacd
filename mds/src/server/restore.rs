//! Restoring into a directory that no server is using.

use std::{
    fs, io,
    path::Path,
    sync::Arc,
    thread,
    time::{Duration, SystemTime},
};

use super::{Error, lock, open};
use crate::replica::{self, Backup, Fault, Restored, storage::File};

/// Reads a whole backup file, and fails unless it is intact.
pub fn inspect_backup(path: &Path) -> Result<Backup, Error> {
    let inspected = open_backup(path).and_then(replica::inspect_backup);
    inspected.map_err(|error| unusable(path, &error))
}

/// Makes `dir` the only metadata server of its cluster, in a new generation.
///
/// With a `backup`, the directory must hold no metadata. Without one, it must be that of a server
/// which has outlived the cluster's quorum.
pub fn restore(dir: &Path, backup: Option<&Path>) -> Result<Restored, Error> {
    let file = backup.map(|path| {
        inspect_backup(path)?;
        open_backup(path).map_err(|error| unusable(path, &error))
    });
    let file = file.transpose()?;
    if file.is_none() && fs::read_dir(dir).map_or(true, |mut entries| entries.next().is_none()) {
        let problem =
            "it is missing or empty; name a surviving server's directory, or a backup file";
        return Err(Error::new(problem).in_dir(dir));
    }
    let explain = |fault| match fault {
        Fault::Damaged(damage) => Error::new(format!(
            "{damage}; restore from another server's directory, or from a backup into an empty one"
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

fn open_backup(path: &Path) -> io::Result<Arc<dyn File>> {
    Ok(Arc::new(fs::File::open(path)?))
}

fn unusable(path: &Path, error: &io::Error) -> Error {
    let remedy = match error.kind() {
        io::ErrorKind::Unsupported => "upgrade weft",
        _ => "name a whole file that `weft backup` wrote",
    };
    Error::new(format!("cannot use {}: {error}; {remedy}", path.display()))
}
