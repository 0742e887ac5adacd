//! The components in which one member's copy may differ from the primary's.
//!
//! It outlasts sessions, so a member that comes back is sent what it missed without a walk over the
//! whole group.

use std::collections::BTreeSet;

use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::disk::Name;

/// Past this many, the backlog is given up, and the whole group is compared instead.
pub(super) const BACKLOG_MAX: usize = 1 << 15;

#[derive(Default)]
pub(super) struct Backlog {
    state: Mutex<State>,
    pub grown: Notify,
}

#[derive(Default)]
struct State {
    names: BTreeSet<Name>,
    is_complete: bool,
}

impl Backlog {
    /// Says false if the backlog had to be given up.
    pub fn insert(&self, name: Name) -> bool {
        let mut state = self.state.lock();
        if state.names.insert(name) {
            self.grown.notify_one();
        }
        if state.names.len() > BACKLOG_MAX {
            *state = State::default();
            return false;
        }
        true
    }

    pub fn remove(&self, name: Name) {
        self.state.lock().names.remove(&name);
    }

    pub fn contains(&self, name: Name) -> bool {
        self.state.lock().names.contains(&name)
    }

    pub fn is_empty(&self) -> bool {
        self.state.lock().names.is_empty()
    }

    /// The first `count` names above `after`.
    pub fn batch(&self, after: Option<Name>, count: usize) -> Vec<Name> {
        let state = self.state.lock();
        let names = state.names.iter().filter(|&&name| Some(name) > after);
        names.take(count).copied().collect()
    }

    /// Whether the member has every committed byte of every component that is not named.
    pub fn is_complete(&self) -> bool {
        self.state.lock().is_complete
    }

    pub fn set_complete(&self, is_complete: bool) {
        self.state.lock().is_complete = is_complete;
    }
}
