//! Taking a component's state from the disk: at first, and again if its file may have changed.

use std::sync::{Arc, atomic::Ordering::Relaxed};

use super::{
    component::{Component, State, WHOLE},
    header::Header,
    index::Index,
    layout::{self, HEADER_BYTES},
    written::Written,
};
use crate::error::{Error, Result};

/// A component in use is looked at this often for changes by another program.
const LOOK_MILLISECONDS: u64 = 20;

impl Component {
    /// Takes the state from the disk, where everything is durable. A file that cannot be read counts
    /// as damaged, so that another copy replaces it.
    pub(super) fn load(&self) -> Result<()> {
        let mut state = State::default();
        match self.read_state(&mut state) {
            Ok(()) => {}
            Err(Error::Damaged) => {
                self.volume
                    .note_mismatch(self.key, "its header or its length");
                state.damaged = true;
            }
            Err(Error::Disk(error)) => {
                self.volume.note_read_error(self.key, &error);
                state.damaged = true;
            }
            Err(error @ Error::Newer(_)) => {
                tracing::error!("cannot use {}: {error}", self.key);
                return Err(error);
            }
            Err(error) => return Err(error),
        }
        // What this server knew to be there still should be.
        let old = self.state.lock();
        state.floor = old.floor.max(old.version);
        drop(old);
        self.replace_state(state);
        Ok(())
    }

    fn read_state(&self, state: &mut State) -> Result<()> {
        let Some(file) = self.volume.disk.open(self.key)? else {
            return Ok(());
        };
        let stat = file.stat()?;
        if stat.length == 0 {
            // Only the name survived a power loss.
            return Ok(self.volume.disk.remove(self.key)?);
        }
        (state.file, state.change_time) = (Some(file.clone()), Some(stat.change_time));
        (state.has_durable_name, state.is_committed) = (true, true);
        let mut sector = [0; HEADER_BYTES];
        file.read(0, &mut sector)?;
        let (header, length) = (
            Header::decode(&sector, self.owner())?,
            layout::logical(stat.length),
        );
        if stat.length < layout::file_length(0) || !header.allows(&(length..header.length)) {
            return Err(Error::Damaged);
        }
        let (index, is_stored) = Index::load(&*file, self.key, &header).ok_or(Error::Damaged)?;
        (state.index, state.unsealed, state.length) = (index, !is_stored, length);
        (state.version, state.committed) = (header.version, header.committed);
        state.write_counter = header.write_counter;
        state.written = Written::stored(header.written);
        let is_whole = header.is_whole(length);
        state.header = header;
        if !is_whole {
            state.doubt();
            state.write_counter = self.volume.next_write_counter();
        }
        Ok(())
    }

    pub(super) fn replace_state(&self, new: State) {
        let _no_sync_under_way = self.syncer.lock();
        let mut state = self.state.lock();
        let changes = state.changes + 1;
        let new = State {
            changes,
            synced: changes,
            ..new
        };
        let old = std::mem::replace(&mut *state, new);
        // Closing a deleted file frees its blocks, which takes time.
        drop(state);
        drop(old);
    }

    pub(super) fn is_due_a_look(&self) -> bool {
        let now = self.volume.env.uptime().as_millis() as u64 / LOOK_MILLISECONDS;
        self.looked.load(Relaxed) != now && self.looked.swap(now, Relaxed) != now
    }

    /// Whether another program has deleted the file, or has changed it while it was at rest. Blocks
    /// in memory are then checked anew. It says so only if the state can be loaded again.
    pub(super) fn was_tampered_with(&self) -> bool {
        let Ok(file) = self.file() else {
            return false;
        };
        let before = self.state.lock().change_time;
        let Some(stat) = file.stat().ok().filter(|stat| stat.is_linked) else {
            return true;
        };
        let mut state = self.state.lock();
        if before.is_none_or(|it| it == stat.change_time) || state.change_time != before {
            return false;
        }
        state.checked = Default::default();
        state.is_at_rest()
    }

    /// Notes the file's change time, once this server has finished writing to it.
    pub(super) fn note_change_time(&self) {
        let Some(_guard) = self.locks.try_lock(WHOLE) else {
            return;
        };
        let stat = self.file().ok().and_then(|file| file.stat().ok());
        self.state.lock().change_time = stat.map(|stat| stat.change_time);
    }

    /// Loads the state again, unless this server has changes that the disk does not show.
    pub(super) async fn load_again(self: &Arc<Self>) -> Result<()> {
        let guard = self.lock(WHOLE).await;
        self.blocking(|this| {
            let (_guard, _header) = (guard, this.header_writer.lock());
            let is_linked = this.file().and_then(|file| Ok(file.stat()?.is_linked));
            if this.state.lock().is_at_rest() || !is_linked.unwrap_or(false) {
                this.load()?;
            }
            Ok(())
        })
        .await
    }

    /// Notices what was done to the file behind the server's back.
    pub async fn reload(self: &Arc<Self>) -> Result<()> {
        self.blocking(|this| {
            // Checksums are no use to a scrub until they are stored. A full disk only puts that off.
            if !this.was_tampered_with() {
                let _ = this.hash_dirty(&|| true).and_then(|()| this.seal());
            }
        })
        .await;
        self.load_again().await
    }
}
