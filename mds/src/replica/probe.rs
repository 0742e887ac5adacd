//! The readers of the log and of snapshots, on bytes in memory, for the fuzz targets.

use std::{
    io,
    sync::Arc,
    time::{Duration, UNIX_EPOCH},
};

use bytes::Bytes;

use super::{
    log::segment,
    mark::Stored,
    memory::Memory,
    recover, restore, snapshot,
    storage::{File, Limits, Storage},
};

/// The identity of the node whose log is read, which each frame's checksum covers.
pub const NODE: u64 = 1;
/// In 2050, by seconds since 1970.
const NOW: Duration = Duration::from_secs(2_525_000_000);

/// Starts a new node on these segments, which are numbered from 1, and then starts it again. Gives
/// the index and the data of each entry that it finds, for each start.
pub fn start_twice(segments: &[Vec<u8>]) -> io::Result<[Vec<(u64, Bytes)>; 2]> {
    let storage = Memory::default().storage(Limits::default());
    let stored = recover::open_store(&storage, NODE)?;
    for (number, content) in (1..).zip(segments) {
        (storage.disk.create(&segment::name(number))?).write_at(content, 0)?;
    }
    let entries = || {
        let (log, _) = recover::resume_log(&storage, &stored)?;
        io::Result::Ok((log.after(0).map(|it| (it.index, it.data.clone()))).collect())
    };
    Ok([entries()?, entries().expect("a log that was read once")])
}

/// Restores a backup into an empty store, and gives a backup of the result.
pub fn restore_and_back_up(backup: &[u8]) -> Result<Vec<u8>, String> {
    let storage = Memory::default().storage(Limits::default());
    let file = holding(&storage, backup).map_err(|error| error.to_string())?;
    restore::inspect_backup(file.clone()).map_err(|error| error.to_string())?;
    let restored = restore::restore(&storage, Some(file), NODE, UNIX_EPOCH + NOW);
    restored.map_err(|error| error.to_string())?;
    Ok(back_up(&storage).expect("a store that was just restored"))
}

/// How many rows a backup has.
pub fn count_rows(backup: &[u8]) -> io::Result<u64> {
    let storage = Memory::default().storage(Limits::default());
    Ok(restore::inspect_backup(holding(&storage, backup)?)?.rows)
}

fn holding(storage: &Storage, content: &[u8]) -> io::Result<Arc<dyn File>> {
    let file = storage.disk.scratch()?;
    file.write_at(content, 0)?;
    Ok(file.into())
}

fn back_up(storage: &Storage) -> io::Result<Vec<u8>> {
    let stored = Stored::read(&*storage.store)?.filter(|stored| stored.mark.node == NODE);
    let stored = stored.ok_or_else(|| io::Error::other("the store lost its identity"))?;
    let file = snapshot::dump(stored, &*storage.disk, UNIX_EPOCH + NOW)?;
    let mut content = vec![0; file.size()? as usize];
    file.read_at(&mut content, 0)?;
    Ok(content)
}
