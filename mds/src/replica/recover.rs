//! Opening a node's store and log, and checking that they agree.

use std::{io, iter};

use weft_proto::format::Format;

use super::{
    log::{
        Log,
        segment::{self, End, Writer},
    },
    mark::{Mark, Stored},
    roster,
    storage::{Storage, damaged},
};

/// Reads the store. One that was never used takes `new_id` as the node's identity.
pub(super) fn open_store(storage: &Storage, new_id: u64) -> io::Result<Stored> {
    match Stored::read(&*storage.store)? {
        Some(stored) => Ok(stored),
        None if segment::list(&*storage.disk)?.is_empty() => {
            Mark::new(new_id).write(&*storage.store, false, iter::empty())
        }
        None => Err(damaged("the store is missing, though there is a log")),
    }
}

/// Reads the log, and changes nothing. It then holds every entry after the store's.
pub(super) fn read_log(storage: &Storage, mark: Mark) -> io::Result<(Log, End)> {
    let mut log = Log::new(storage.limits.log_memory);
    let applied = mark.applied;
    let end = segment::replay(&*storage.disk, mark.node, applied.index, &mut log)?;
    if log.point(applied.index) != Some(applied) {
        if !mark.installed || log.base() > applied.index {
            return Err(damaged(format!(
                "the log is damaged: it lacks entry {}, which the store has applied",
                applied.index
            )));
        }
        log.restart(applied);
        log.hard_state.commit = applied.index;
    }
    Ok((log, end))
}

/// Readies the log to carry on from `stored`.
pub(super) fn resume_log(storage: &Storage, stored: &Stored) -> io::Result<(Log, Writer)> {
    let (mut log, end) = read_log(storage, stored.mark)?;
    storage.disk.label(Format::new(stored.roster.format))?;
    let applied = stored.mark.applied;
    let state = &mut log.hard_state;
    state.commit = state.commit.max(applied.index);
    if state.term < applied.term {
        (state.term, state.vote) = (applied.term, raft::INVALID_ID);
    }
    log.stored = (applied, roster::conf_state(&stored.roster));
    let mut writer = Writer::resume(storage, end)?;
    let frame = log.take_frame();
    let after = frame.after.index;
    log.note_frame(writer.append(frame)?, after);
    Ok((log, writer))
}
