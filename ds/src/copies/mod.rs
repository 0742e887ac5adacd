//! Keeps the copies of a replica group equal.
//!
//! The `primary` holds a `session` with each other member, and does every step on all of them under
//! the lock of the range that the step changes. Any failure ends the session. In a new one nothing
//! is taken for granted: each component is compared before it is used, and a `pass` in the background
//! compares the rest, starting with the member's `backlog`. `level` picks the copy that the others
//! follow, and `compare` moves the blocks. That one mechanism levels the copies after a crash,
//! catches a member up, fills a new one, and repairs damage. It starts from a primary that `mend`
//! has made as good as it can be.
//!
//! Invariants:
//! - Nothing is acknowledged unless every *required* member has it: each that is in sync, and each
//!   that the primary has reported as caught up and the leader has yet to rule on.
//! - A copy is given a version only if it has all that was committed up to that version.
//! - Locks are taken in this order: a component's `comparing`, a range, the group's gate.

mod backlog;
mod check;
mod compare;
mod group;
mod level;
mod link;
mod member;
mod mend;
mod pass;
mod primary;
mod session;

use std::time::Duration;

pub(crate) use group::Group;
use parking_lot::Mutex;
pub(crate) use primary::Primary;
use tokio::{
    sync::{Semaphore, watch},
    time::{Instant, timeout_at},
};

/// How many members a server catches up at once.
const CATCH_UPS_MAX: usize = 4;
/// How many groups it levels at once, after a restart or a promotion.
const LEVELLINGS_MAX: usize = 4;
/// How many groups it walks at once after they are level, to find what changed behind its back.
const AUDITS_MAX: usize = 1;
/// Time that the pace lets go unused can be made up, this far back.
const BURST: Duration = Duration::from_millis(100);

/// Limits on background work, so that clients come first.
pub(crate) struct Repairs {
    catch_ups: Semaphore,
    levellings: Semaphore,
    audits: Semaphore,
    bytes_per_second: watch::Sender<u64>,
    /// When the bytes that were sent so far are paid for.
    paid_at: Mutex<Option<Instant>>,
}

impl Default for Repairs {
    fn default() -> Self {
        Self {
            catch_ups: Semaphore::new(CATCH_UPS_MAX),
            levellings: Semaphore::new(LEVELLINGS_MAX),
            audits: Semaphore::new(AUDITS_MAX),
            bytes_per_second: watch::Sender::new(0),
            paid_at: Mutex::default(),
        }
    }
}

impl Repairs {
    /// Zero means no limit.
    pub fn set_rate(&self, bytes_per_second: u64) {
        if *self.bytes_per_second.borrow() != bytes_per_second {
            *self.paid_at.lock() = None;
            self.bytes_per_second.send_replace(bytes_per_second);
        }
    }

    /// Waits for as long as `bytes` take at the set rate, or until that changes.
    async fn pace(&self, bytes: u64) {
        let mut rates = self.bytes_per_second.subscribe();
        let (rate, now) = (*rates.borrow_and_update(), Instant::now());
        if rate == 0 || bytes == 0 {
            return;
        }
        let paid_at = {
            let mut paid_at = self.paid_at.lock();
            let start = (*paid_at).max(now.checked_sub(BURST)).unwrap_or(now);
            *paid_at.insert(start + Duration::from_secs_f64(bytes as f64 / rate as f64))
        };
        let _ = timeout_at(paid_at, rates.changed()).await;
    }
}
