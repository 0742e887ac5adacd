//! The table of contexts, and each one's memory of the calls that it has seen.

use std::{sync::Arc, time::Duration};

use hashlink::LinkedHashMap;
use parking_lot::Mutex;

use super::{Accepted, Keys};
use crate::rpc::Principal;

/// Past this many, the one used longest ago goes, and its client makes another when it needs one.
pub(super) const CONTEXTS_MAX: usize = 32_768;
/// How far a call may trail the newest of its context. One context serves all of a client's
/// connections, and a short call on one overtakes many long ones on another.
pub(super) const WINDOW: u32 = 4096;

/// Random, so that no other server, and no earlier run of this one, has given it out.
pub(super) type Handle = [u8; 16];

pub(super) struct Context {
    pub principal: Arc<Principal>,
    /// By the host's uptime.
    pub expiry: Duration,
    pub keys: Mutex<Box<dyn Keys>>,
    pub window: Mutex<Window>,
}

impl Context {
    pub(super) fn new(accepted: Accepted, now: Duration) -> Self {
        Self {
            principal: accepted.principal.into(),
            expiry: now.saturating_add(accepted.lifetime),
            keys: accepted.keys.into(),
            window: Mutex::default(),
        }
    }
}

/// In order of last use.
#[derive(Default)]
pub(super) struct Contexts(LinkedHashMap<Handle, Arc<Context>>);

impl Contexts {
    pub(super) fn get(&mut self, handle: &Handle) -> Option<Arc<Context>> {
        self.0.to_back(handle).cloned()
    }

    pub(super) fn remove(&mut self, handle: &Handle) {
        self.0.remove(handle);
    }

    pub(super) fn insert(&mut self, handle: Handle, context: Context, now: Duration) {
        while let Some((_, oldest)) = self.0.front()
            && (oldest.expiry <= now || self.0.len() >= CONTEXTS_MAX)
        {
            self.0.pop_front();
        }
        self.0.insert(handle, context.into());
    }
}

/// Which of the last [`WINDOW`] sequence numbers have been used (RFC 2203, 5.3.3.1).
pub(super) struct Window {
    highest: u32,
    /// A ring with a bit for each.
    seen: [u64; (WINDOW / u64::BITS) as usize],
}

impl Default for Window {
    fn default() -> Self {
        Self {
            highest: 0,
            seen: [0; _],
        }
    }
}

impl Window {
    /// Uses up a number. Fails if it has been used, or is too old to tell.
    pub(super) fn admit(&mut self, sequence: u32) -> bool {
        let place = |number: u32| {
            (
                (number % WINDOW / u64::BITS) as usize,
                1 << (number % u64::BITS),
            )
        };
        if self.highest.saturating_sub(sequence) >= WINDOW {
            return false;
        }
        for passed in (self.highest..sequence).take(WINDOW as usize) {
            let (word, bit) = place(passed + 1);
            self.seen[word] &= !bit;
        }
        self.highest = self.highest.max(sequence);
        let (word, bit): (_, u64) = place(sequence);
        let is_new = self.seen[word] & bit == 0;
        self.seen[word] |= bit;
        is_new
    }
}
