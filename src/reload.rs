//! Following files whose contents may change while a server runs.
//!
//! Contents are compared, not times, so a swapped link or a restored file counts too. Files that
//! cannot be used leave the last good ones in force.

use std::{
    fs,
    path::{Path, PathBuf},
    thread,
    time::Duration,
};

use anyhow::{Context, Result};

const POLL_INTERVAL: Duration = Duration::from_secs(1);

pub fn read(path: &Path) -> Result<Vec<u8>> {
    fs::read(path).with_context(|| format!("cannot read {}", path.display()))
}

/// The contents of each file. None if one is not a plain file: a pipe can be read only once.
fn snapshot(paths: &[PathBuf]) -> Option<Vec<Vec<u8>>> {
    let read = |path: &PathBuf| path.is_file().then(|| fs::read(path).ok())?;
    paths.iter().map(read).collect()
}

/// Calls `load` now, and gives what it makes. Later, whenever the files have changed, passes that
/// and what `load` then makes to `replace`.
pub fn follow<T: Clone + Send + 'static>(
    what: &'static str,
    paths: Vec<PathBuf>,
    load: impl Fn() -> Result<T> + Send + 'static,
    replace: fn(&T, &T),
) -> Result<T> {
    let mut loaded = snapshot(&paths);
    let value = load()?;
    if loaded.is_none() {
        return Ok(value);
    }
    let (shared, mut seen) = (value.clone(), loaded.clone());
    let watch = move || {
        loop {
            thread::sleep(POLL_INTERVAL);
            let last = std::mem::replace(&mut seen, snapshot(&paths));
            // Files that are being written get time to settle.
            if seen != last || seen == loaded {
                continue;
            }
            loaded.clone_from(&seen);
            match load() {
                Ok(new) => {
                    replace(&shared, &new);
                    tracing::info!("reloaded {what}");
                }
                Err(error) => {
                    tracing::error!("cannot reload {what}, so nothing changed: {error:#}")
                }
            }
        }
    };
    let thread = thread::Builder::new().name("reload".into()).spawn(watch);
    thread.context("cannot start threads")?;
    Ok(value)
}
