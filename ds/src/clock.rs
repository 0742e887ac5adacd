//! The metadata leader's time of day, by which this server dates writes and reads.
//!
//! This machine's own time of day plays no part, so no two clocks need agree. Each reply from the
//! leader says what its clock showed at some moment of the call, which bounds the offset between
//! that clock and this machine's uptime. The estimate is the highest lower bound: it errs by the
//! delay of the quickest reply, and is never earlier than a time that the leader has told of.

use std::{
    sync::atomic::{AtomicI64, Ordering::Relaxed},
    time::Duration,
};

use parking_lot::Mutex;

/// An old bound is worth less, since two clocks may drift apart by one part in this many.
const DRIFT: i64 = 10_000;

#[derive(Default)]
pub(crate) struct LeaderClock {
    /// The leader's time less the uptime, in nanoseconds. 0 until the leader has told its time.
    offset: AtomicI64,
    /// The uptime at the last reply.
    heard: Mutex<Duration>,
}

fn nanoseconds(time: Duration) -> i64 {
    time.as_nanos().try_into().unwrap_or(i64::MAX)
}

impl LeaderClock {
    /// Takes in the `clock` of a reply, and the uptimes before and after its call.
    pub fn hear(&self, clock: u64, asked: Duration, answered: Duration) {
        let Ok(clock @ 1..) = i64::try_from(clock) else {
            return;
        };
        let mut heard = self.heard.lock();
        let age = answered.saturating_sub(std::mem::replace(&mut *heard, answered));
        let kept = (self.offset.load(Relaxed)).saturating_sub(nanoseconds(age) / DRIFT);
        let (least, most) = (clock - nanoseconds(answered), clock - nanoseconds(asked));
        // Above the upper bound, it is another leader's clock or one that was set back.
        let offset = if kept > most { least } else { kept.max(least) };
        self.offset.store(offset, Relaxed);
    }

    /// The leader's time at an uptime, in nanoseconds since 1970.
    pub fn at(&self, uptime: Duration) -> u64 {
        let time = nanoseconds(uptime).saturating_add(self.offset.load(Relaxed));
        time.try_into().unwrap_or(0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const NOON: u64 = 1_800_000_000_000;

    /// A call between two uptimes, answered when the leader's clock showed `clock`. All in ms.
    fn hear(leader: &LeaderClock, clock: u64, asked: u64, answered: u64) {
        let [asked, answered] = [asked, answered].map(Duration::from_millis);
        leader.hear(clock * 1_000_000, asked, answered);
    }

    fn at(leader: &LeaderClock, uptime: u64) -> u64 {
        leader.at(Duration::from_millis(uptime)).div_ceil(1_000_000)
    }

    #[test]
    fn the_quickest_reply_decides() {
        let leader = LeaderClock::default();
        hear(&leader, NOON + 10, 0, 300);
        assert_eq!(at(&leader, 300), NOON + 10);
        hear(&leader, NOON + 1001, 1000, 1002);
        hear(&leader, NOON + 2010, 2000, 2900);
        assert_eq!(at(&leader, 3000), NOON + 2999);
    }

    #[test]
    fn a_clock_that_jumps_is_followed_at_once() {
        let leader = LeaderClock::default();
        for (uptime, clock) in [(0, NOON), (1000, NOON - 60_000), (2000, NOON + 60_000)] {
            hear(&leader, clock, uptime, uptime + 2);
            assert_eq!(at(&leader, uptime + 2), clock);
        }
        hear(&leader, 0, 3000, 3002);
        assert_eq!(at(&leader, 3002), NOON + 61_000);
    }
}
