//! The pulse: a small file that names the server, and shows up whatever was put back.
//!
//! Its directory version rises while data changes, and the leader records it, so an old copy of
//! the directory has too low a one. Its witness is how far this server has seen the metadata's
//! history go, which an old copy of the metadata has not reached. Reading, writing and syncing it
//! is also how `probe` tries an idle disk.
//!
//! Invariants:
//! - A version is reported only once it is durable, and no later write holds a lower one.
//! - The version stays as it was found until the leader has been told what that was.
//!
//! Locks are taken in this order: `beating`, `writing`, `state`.

mod probe;
mod record;
#[cfg(test)]
mod tests;

use std::{
    io,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use parking_lot::Mutex;
pub(crate) use probe::{Condition, Health};
use record::Record;
pub(crate) use record::owner;
use tokio::sync::Notify;
use weft_proto::{
    control::v1::{HeartbeatReply, Witness},
    format::Format,
    id::{DsId, FileId, Stamp},
};

use crate::{disk::Disk, store::Store};

pub(crate) struct Pulse {
    store: Arc<Store>,
    /// Notified when the next beat should not wait its turn.
    due: Notify,
    /// Held through a whole beat.
    beating: Mutex<()>,
    /// Held while the witness alone is written, which never waits for a sync.
    writing: Mutex<()>,
    state: Mutex<State>,
    /// The file has a witness from after the making of every file up to this one.
    witnessed: AtomicU64,
    /// Lets the files that wait for a witness share one write.
    witnessing: tokio::sync::Mutex<()>,
}

struct State {
    /// What the next write stores.
    next: Record,
    /// What is known to be on the medium, if anything.
    durable: Option<Record>,
    /// The version that the leader has recorded, once it has heard of the one that was found.
    recorded: Option<u64>,
    /// Only a heartbeat of this count of faults, or a higher one, tells of what was found.
    found_at_faults: u64,
    /// The count of changes that the version stands for. None until it has risen in this run,
    /// since a crash may have cut off a rise that was due.
    changes: Option<u64>,
    /// The highest that has asked for a witness.
    last_file: FileId,
}

impl Pulse {
    /// Reads the file. Nothing else writes it before this has returned.
    pub async fn load(store: Arc<Store>, id: DsId) -> Arc<Self> {
        let content = store.on_disk(|disk| disk.read_pulse()).await;
        let record = content.as_deref().ok().and_then(Record::parse);
        let durable = record.filter(|record| record.ds == id.0);
        if durable.is_none() && !content.is_ok_and(|content| content.is_empty()) {
            tracing::warn!("the `pulse` file is damaged, so every copy here will be compared");
        }
        let blank = Record {
            ds: id.0,
            ..Record::default()
        };
        Arc::new(Self {
            store,
            due: Notify::new(),
            beating: Mutex::default(),
            writing: Mutex::default(),
            state: Mutex::new(State {
                next: durable.unwrap_or(blank),
                durable,
                recorded: None,
                found_at_faults: 0,
                changes: None,
                last_file: FileId(0),
            }),
            witnessed: AtomicU64::new(0),
            witnessing: tokio::sync::Mutex::default(),
        })
    }

    /// The directory version and the witness, for a heartbeat whose count of faults was read first.
    pub fn report(&self) -> (Option<u64>, Option<Witness>) {
        let state = self.state.lock();
        (state.durable.and_then(|it| it.version), state.next.witness)
    }

    /// Takes in the reply to a heartbeat of that count of faults.
    pub fn hear(&self, reply: &HeartbeatReply, faults: u64) {
        let mut state = self.state.lock();
        if faults >= state.found_at_faults {
            let recorded = Some(reply.directory_version);
            // A restart that still showed the lower version would count as put back once more.
            if std::mem::replace(&mut state.recorded, recorded) != recorded
                && state.next.version < recorded
            {
                self.due.notify_one();
            }
        }
        let Some(witness) = reply.witness else {
            return;
        };
        let is_behind = |old: Witness| old.nonce == witness.nonce && stamp(witness) < stamp(old);
        if !state.next.witness.is_some_and(is_behind) {
            state.next.witness = Some(witness);
        }
    }

    /// Moves the witness on within its term. Only a heartbeat's reply has another term's nonce.
    pub fn see(&self, seen: Stamp) {
        if let Some(witness) = &mut self.state.lock().next.witness
            && seen.term == stamp(*witness).term
        {
            // An entry that is not committed may be lost in an ordinary failover.
            let index = seen.committed.max(stamp(*witness).index);
            let (term, committed) = (seen.term, index);
            witness.stamp = Some(
                Stamp {
                    term,
                    index,
                    committed,
                }
                .into(),
            );
        }
    }

    /// Called before data is written to a file whose stamp has been seen. From then on, metadata
    /// from before the file was made is shown up, though every process were killed at once.
    pub async fn witness(self: &Arc<Self>, file: FileId) {
        if file.0 > self.witnessed.load(Relaxed) && self.store.format() >= Format::CHECKED {
            Box::pin(self.store_witness(file)).await;
        }
    }

    async fn store_witness(self: &Arc<Self>, file: FileId) {
        {
            let mut state = self.state.lock();
            state.last_file = state.last_file.max(file);
        }
        let _turn = self.witnessing.lock().await;
        if file.0 <= self.witnessed.load(Relaxed) {
            return;
        }
        let this = self.clone();
        let write = self.store.on_disk(move |disk| {
            let _writing = this.writing.lock();
            let state = this.state.lock();
            let (record, last_file) = (state.next, state.last_file);
            drop(state);
            let outcome = disk.write_pulse(&record.to_bytes(), false);
            this.witnessed.fetch_max(last_file.0, Relaxed);
            outcome
        });
        // The probe reports a disk that fails, and the data's own write may yet succeed.
        let _ = write.await;
    }

    /// Has the next beat raise the version, though nothing may have changed.
    pub fn raise(&self) {
        self.state.lock().changes = None;
    }

    /// Checks what the medium has, and stores the file anew. Gives whether the version has risen.
    pub async fn beat(self: &Arc<Self>) -> io::Result<bool> {
        let this = self.clone();
        let beat = move |disk: &dyn Disk| {
            let _beating = this.beating.lock();
            // A sector that cannot be read is often mended by a write.
            let checked = this.check(disk);
            let has_risen = this.store_durably(disk)?;
            checked.map(|()| has_risen)
        };
        self.store.on_disk(beat).await
    }

    /// A file that is not as it was left may have come with other old files. A new incarnation
    /// with no version has the leader treat the directory as put back.
    fn check(&self, disk: &dyn Disk) -> io::Result<()> {
        let Some(durable) = self.state.lock().durable else {
            return Ok(());
        };
        let is_intact = || {
            let found = Record::parse(&disk.read_pulse()?);
            io::Result::Ok(
                found.is_some_and(|it| it.ds == durable.ds && it.version >= durable.version),
            )
        };
        if is_intact()? {
            return Ok(());
        }
        // The first read may have met half of a write of the witness.
        let _writing = self.writing.lock();
        if !is_intact()? {
            tracing::error!(
                "the `pulse` file has changed under the server, so every copy here will be \
                 compared; check the disk, and that nothing else writes to the directory"
            );
            self.store.tally().mismatches.fetch_add(1, Relaxed);
            let mut state = self.state.lock();
            self.store.count_fault();
            state.found_at_faults = self.store.faults();
            (state.durable, state.next.version, state.recorded) = (None, None, None);
        }
        Ok(())
    }

    fn store_durably(&self, disk: &dyn Disk) -> io::Result<bool> {
        let record = {
            let (_writing, mut state) = (self.writing.lock(), self.state.lock());
            let changes = Some(self.store.tally().changes.load(Relaxed));
            if let Some(recorded) = state.recorded
                && self.store.format() >= Format::CHECKED
                && (state.changes != changes || state.next.version < Some(recorded))
            {
                let last = recorded.max(state.next.version.unwrap_or(0));
                (state.next.version, state.changes) = (Some(last.saturating_add(1)), changes);
            }
            state.next
        };
        disk.write_pulse(&record.to_bytes(), true)?;
        let old = self.state.lock().durable.replace(record);
        Ok(old.and_then(|old| old.version) < record.version)
    }
}

fn stamp(witness: Witness) -> Stamp {
    witness.stamp.unwrap_or_default().into()
}
