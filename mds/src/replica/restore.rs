//! Making a cluster of one from a backup, or from the directory of a surviving server.
//!
//! The new generation must be above any that a data server has seen, though the data servers may be
//! down and the same backup may have been restored before. So it is the time of day. A clock that
//! is behind gives a generation that the data servers refuse, which harms nothing.

use std::{
    io,
    sync::Arc,
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use bytes::Bytes;
use weft_proto::{
    control::v1::{Member, Roster},
    format::Format,
    id::Generation,
};

use super::{
    Fault, batch,
    log::{Log, Point, segment},
    mark::{Mark, Stored},
    recover, roster,
    snapshot::Reader,
    storage::{COUNT_MAX, File, Storage, damaged},
};
use crate::store::Batch;

/// Generations count seconds from the start of 2020, so ids stay below 2^63 until 2088.
const GENERATION_EPOCH: u64 = 1_577_836_800;

/// What a backup file holds.
#[derive(Debug)]
pub struct Backup {
    pub cluster: u64,
    pub taken: SystemTime,
    pub rows: u64,
}

/// What a restore did.
#[derive(Debug)]
pub struct Restored {
    pub cluster: u64,
    pub generation: u64,
    /// When the backup was taken. Absent for a surviving directory.
    pub taken: Option<SystemTime>,
    /// Damage that cut a surviving log short.
    pub damage: Option<String>,
}

/// Reads a whole backup, and fails unless it is intact.
pub(crate) fn inspect_backup(file: Arc<dyn File>) -> io::Result<Backup> {
    let (header, rows) = Reader::verify(file)?;
    Ok(Backup {
        cluster: header.roster.cluster,
        taken: UNIX_EPOCH + Duration::from_secs(header.taken.min(u32::MAX.into())),
        rows,
    })
}

/// Fills unused storage from `backup`, or without one takes used storage out of its cluster.
pub(crate) fn restore(
    storage: &Storage,
    backup: Option<Arc<dyn File>>,
    new_id: u64,
    now: SystemTime,
) -> Result<Restored, Fault> {
    let stored = recover::open_store(storage, new_id)?;
    let now = now.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs();
    match (backup, stored.roster.members.is_empty()) {
        (Some(file), true) => from_backup(storage, stored.mark, file, now),
        (None, false) => from_survivor(storage, stored, now),
        (Some(_), false) => Err(Fault::Refused(
            "it holds metadata, which may be newer than the backup; use it with --survivor, or keep it \
             and restore into an empty --dir"
                .into(),
        )),
        (None, true) => Err(Fault::Refused(
            "it holds no metadata; name a surviving server's directory, or a backup file".into(),
        )),
    }
}

fn from_backup(
    storage: &Storage,
    mark: Mark,
    file: Arc<dyn File>,
    now: u64,
) -> Result<Restored, Fault> {
    let (header, rows) = Reader::open(file)?;
    if header.applied.index >= COUNT_MAX {
        return Err(damaged("the backup is damaged: its index is too high").into());
    }
    if now < header.taken {
        return Err(clock_is_behind());
    }
    let restored = secede(storage, mark, &header.roster, header.applied, rows, now)?;
    Ok(Restored {
        taken: Some(UNIX_EPOCH + Duration::from_secs(header.taken)),
        ..restored
    })
}

/// Takes every entry, also those not known to be committed: they may have been acknowledged.
fn from_survivor(storage: &Storage, stored: Stored, now: u64) -> Result<Restored, Fault> {
    storage.store.verify()?;
    let (mark, mut log) = (stored.mark, Log::new(0));
    let mut damage = match segment::replay(&*storage.disk, mark.node, mark.applied.index, &mut log)
    {
        Err(error) if error.kind() == io::ErrorKind::InvalidData => Some(error.to_string()),
        other => other.map(|_| None)?,
    };
    let mut last = mark.applied;
    let mut changes = Batch::new();
    if log.point(last.index) == Some(last) {
        for entry in log.after(last.index) {
            changes.extend(batch::decode(entry.data.clone()).map_err(io::Error::from)?);
            last.index = entry.index;
        }
    } else if !mark.installed {
        damage.get_or_insert_with(|| "the log does not reach the store".to_owned());
    }
    let roster = batch::roster(&changes).map_or(Ok(stored.roster), |row| roster::decode(row))?;
    let restored = secede(storage, mark, &roster, last, batch::changes(&changes), now)?;
    Ok(Restored { damage, ..restored })
}

/// Writes `rows` and a roster of this node alone, in a new generation, and drops the log.
fn secede(
    storage: &Storage,
    mark: Mark,
    old: &Roster,
    last: Point,
    rows: impl Iterator<Item = io::Result<(Bytes, Option<Bytes>)>>,
    now: u64,
) -> Result<Restored, Fault> {
    let generation = now.saturating_sub(GENERATION_EPOCH);
    if generation <= old.generation {
        return Err(clock_is_behind());
    }
    if generation > i32::MAX as u64 {
        return Err(Fault::Refused(
            "this machine's clock is past 2088; set it".into(),
        ));
    }
    let roster = Roster {
        cluster: old.cluster,
        generation,
        version: 1,
        format: old.format,
        // The server fills in its address when it starts.
        members: vec![Member {
            id: mark.node,
            address: String::new(),
            voter: true,
        }],
    };
    let start = Point {
        index: last.index + 1,
        term: Generation(generation).next(0),
    };
    storage.disk.label(Format::new(roster.format))?;
    let rows = rows.chain([Ok(roster::row(&roster))]);
    (mark.installing(&roster, start)).write(&*storage.store, false, rows)?;
    segment::remove(&*storage.disk, &segment::list(&*storage.disk)?)?;
    Ok(Restored {
        cluster: roster.cluster,
        generation,
        taken: None,
        damage: None,
    })
}

fn clock_is_behind() -> Fault {
    Fault::Refused("this machine's clock is behind the metadata; set it, and restore again".into())
}
