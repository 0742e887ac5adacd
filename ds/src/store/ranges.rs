//! Sets of byte ranges, and locks on them.

use std::{
    collections::BTreeMap,
    future::poll_fn,
    ops::Range,
    sync::Arc,
    task::{Poll, Waker},
};

use parking_lot::Mutex;

/// Disjoint ranges that do not touch, as start and end.
#[derive(Default)]
pub(crate) struct RangeSet(BTreeMap<u64, u64>);

impl RangeSet {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn insert(&mut self, Range { mut start, mut end }: Range<u64>) {
        if start >= end {
            return;
        }
        while let Some((&from, &to)) = self.0.range(..=end).next_back().filter(|it| *it.1 >= start)
        {
            self.0.remove(&from);
            (start, end) = (start.min(from), end.max(to));
        }
        self.0.insert(start, end);
    }

    pub fn remove(&mut self, Range { start, end }: Range<u64>) {
        if start >= end {
            return;
        }
        while let Some((&from, &to)) = self.0.range(..end).next_back().filter(|it| *it.1 > start) {
            self.0.remove(&from);
            self.0.extend((to > end).then_some((end, to)));
            self.0.extend((from < start).then_some((from, start)));
        }
    }

    /// The parts that are inside `range`, in order.
    pub fn within(&self, range: Range<u64>) -> impl Iterator<Item = Range<u64>> {
        let before = self.0.range(..range.start).next_back();
        (before.into_iter().chain(self.0.range(range.start..)))
            .take_while(move |(start, _)| **start < range.end)
            .map(move |(&start, &end)| start.max(range.start)..end.min(range.end))
            .filter(|part| !part.is_empty())
    }

    pub fn contains(&self, offset: u64) -> bool {
        self.overlaps(offset..offset.saturating_add(1))
    }

    pub fn overlaps(&self, range: Range<u64>) -> bool {
        self.within(range).next().is_some()
    }

    /// The first offset in the set from `offset` on.
    pub fn next(&self, offset: u64) -> Option<u64> {
        Some(self.within(offset..u64::MAX).next()?.start)
    }
}

/// Exclusive locks on ranges. Those that overlap are granted in the order asked.
#[derive(Default)]
pub(super) struct RangeLocks(Arc<Mutex<Queue>>);

#[derive(Default)]
struct Queue {
    next_ticket: u64,
    /// Granted or waiting, oldest first.
    claims: Vec<Claim>,
}

struct Claim {
    ticket: u64,
    range: Range<u64>,
    waker: Option<Waker>,
}

impl Claim {
    fn overlaps(&self, range: &Range<u64>) -> bool {
        self.range.start < range.end && range.start < self.range.end
    }
}

pub(crate) struct RangeGuard {
    queue: Arc<Mutex<Queue>>,
    ticket: u64,
}

impl RangeLocks {
    pub async fn lock(&self, range: Range<u64>) -> RangeGuard {
        let guard = self.claim(range);
        poll_fn(|context| guard.poll(context.waker())).await;
        guard
    }

    pub fn try_lock(&self, range: Range<u64>) -> Option<RangeGuard> {
        Some(self.claim(range)).filter(|guard| guard.poll(Waker::noop()).is_ready())
    }

    fn claim(&self, range: Range<u64>) -> RangeGuard {
        let mut queue = self.0.lock();
        let (ticket, waker) = (queue.next_ticket, None);
        queue.next_ticket += 1;
        queue.claims.push(Claim {
            ticket,
            range,
            waker,
        });
        let queue = self.0.clone();
        RangeGuard { queue, ticket }
    }
}

impl RangeGuard {
    fn index(&self, queue: &Queue) -> usize {
        (queue.claims).partition_point(|claim| claim.ticket < self.ticket)
    }

    fn poll(&self, waker: &Waker) -> Poll<()> {
        let mut queue = self.queue.lock();
        let index = self.index(&queue);
        let (earlier, rest) = queue.claims.split_at_mut(index);
        if !earlier.iter().any(|claim| claim.overlaps(&rest[0].range)) {
            return Poll::Ready(());
        }
        rest[0].waker = Some(waker.clone());
        Poll::Pending
    }
}

impl Drop for RangeGuard {
    fn drop(&mut self) {
        let mut queue = self.queue.lock();
        let index = self.index(&queue);
        let range = queue.claims.remove(index).range;
        let blocked = queue.claims.iter_mut().filter(|it| it.overlaps(&range));
        blocked
            .filter_map(|it| it.waker.take())
            .for_each(Waker::wake);
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn a_set_agrees_with_a_bitmap(edits: Vec<(bool, u8, u8)>, from: u8) {
            let (mut set, mut bits) = (RangeSet::default(), [false; 512]);
            for (is_insert, start, length) in edits {
                let range = u64::from(start)..u64::from(start) + u64::from(length / 8) + 1;
                bits[range.start as usize..range.end as usize].fill(is_insert);
                if is_insert { set.insert(range) } else { set.remove(range) }
            }
            let expected: Vec<_> = (u64::from(from)..260).filter(|&it| bits[it as usize]).collect();
            prop_assert_eq!(set.within(from.into()..260).flatten().collect::<Vec<_>>(), expected);
        }
    }

    #[test]
    fn a_waiter_is_not_overtaken_by_a_later_overlap() {
        let locks = RangeLocks::default();
        let first = locks.try_lock(0..10).unwrap();
        let mut second = Box::pin(locks.lock(5..20));
        assert!((&mut second).now_or_never().is_none());
        assert!(locks.try_lock(15..16).is_none());
        assert!(locks.try_lock(20..30).is_some());
        drop(first);
        assert!(second.now_or_never().is_some());
    }
}
