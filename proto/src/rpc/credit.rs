//! A connection's account with its gate: it begins no record that the gate has no room for.
//!
//! A peer may be as slow as it likes while there is room. Once others wait for the bytes that it
//! ties up, it has to keep them moving or be closed.

use std::{
    io,
    pin::Pin,
    task::{Context, Poll, ready},
    time::Duration,
};

use futures_util::future::BoxFuture;
use tokio::time::{Instant, Sleep, sleep};

use super::gate::{Allotment, Place};

/// A peer has stalled if it is waited for throughout this period, and moves fewer bytes than this.
pub(super) const STALL_PERIOD: Duration = Duration::from_secs(5);
const STALL_BYTES: u64 = 64 << 10;
/// Asked for beyond the need, so that a batch of small calls asks once.
const SLACK_BYTES: usize = 128 << 10;

/// For reading and for writing: how many bytes have ever moved, if the peer is being waited for.
pub(super) type Awaited = [Option<u64>; 2];

/// With no place, there is always room.
pub(super) struct Credit {
    place: Option<Place>,
    queued: Option<BoxFuture<'static, Allotment>>,
    period: Option<Pin<Box<Sleep>>>,
    /// As of the start of the period.
    awaited: Awaited,
}

impl Credit {
    pub(super) fn new(place: Option<Place>) -> Self {
        Self {
            place,
            queued: None,
            period: None,
            awaited: Awaited::default(),
        }
    }

    /// Whether the connection may hold this many bytes without waiting.
    pub(super) fn covers(&mut self, bytes: usize) -> bool {
        let covers =
            |place: &mut Place| place.held() >= bytes || place.try_hold(bytes + SLACK_BYTES);
        let is_covered = self.place.as_mut().is_none_or(covers);
        if is_covered {
            self.leave_queue();
        }
        is_covered
    }

    /// Waits its turn for this many bytes.
    pub(super) fn poll_queue(&mut self, cx: &mut Context<'_>, bytes: usize) -> Poll<()> {
        if let Some(place) = &mut self.place {
            let queued =
                (self.queued).get_or_insert_with(|| Box::pin(place.queue(bytes + SLACK_BYTES)));
            place.add(ready!(queued.as_mut().poll(cx)));
            self.leave_queue();
        }
        Poll::Ready(())
    }

    pub(super) fn leave_queue(&mut self) {
        self.queued = None;
    }

    pub(super) fn hold_at_most(&mut self, bytes: usize) {
        if let Some(place) = &mut self.place {
            place.hold_at_most(bytes);
        }
    }

    /// Call this whenever the connection can go no further. Fails if it must be closed.
    pub(super) fn watch(&mut self, cx: &mut Context<'_>, now: Awaited) -> io::Result<()> {
        let Some(place) = &self.place else {
            return Ok(());
        };
        self.awaited = [0, 1].map(|way| now[way].and(self.awaited[way]));
        if now == Awaited::default() {
            return Ok(());
        }
        let period = self.period.get_or_insert_with(|| {
            self.awaited = now;
            Box::pin(sleep(STALL_PERIOD))
        });
        while period.as_mut().poll(cx).is_ready() {
            let mut ways = self.awaited.into_iter().zip(now);
            let has_stalled =
                ways.any(|way| matches!(way, (Some(then), Some(now)) if now - then < STALL_BYTES));
            if has_stalled && place.is_in_the_way() {
                place.report_stall();
                return Err(io::ErrorKind::TimedOut.into());
            }
            self.awaited = now;
            period.as_mut().reset(Instant::now() + STALL_PERIOD);
        }
        Ok(())
    }
}
