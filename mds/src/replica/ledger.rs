//! What transactions share with the task that drives Raft: the rows, and a leader's tenure.
//!
//! Invariants:
//! - A tenure begins only when every entry of the log is applied, and nothing else proposes while
//!   it lasts. So a batch knows its log index when it is made, and lands on the rows that it saw.
//! - When a tenure ends, all its uncommitted batches and waiting tickets go at once.

use std::{
    cell::{Cell, RefCell},
    collections::VecDeque,
    io,
    sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering},
    time::Duration,
};

use bytes::Bytes;
use parking_lot::{Mutex, MutexGuard};
use tokio::sync::{Notify, oneshot};
use weft_proto::id::{LogIndex, Stamp, Term};

use super::{
    batch,
    leader::{Deposed, Ticket},
    overlay::{Overlay, Version},
    rows::Rows,
    storage::damaged,
};
use crate::store::{Batch, Txn, View, Visitor};

/// Uncommitted writes beyond this weight make callers wait for room.
const UNCOMMITTED_MAX: usize = 16 << 20;

pub(super) struct Ledger {
    book: Mutex<Book>,
    uptime: Box<dyn Fn() -> Duration + Send + Sync>,
    unflushed_max: AtomicUsize,
    /// Tells the driver that somebody waits for a proposal, or of a failure.
    pub news: Notify,
    /// The driver has been told, and has not taken the proposals since.
    is_hurried: AtomicBool,
    /// How many times another member has fallen silent.
    pub absences: AtomicU64,
    crowded: AtomicBool,
    room: Notify,
}

pub(super) struct Book {
    pub rows: Rows,
    pub tenure: Option<Tenure>,
    /// A read that failed. The driver stops the node when it finds one.
    pub failure: Option<io::Error>,
    /// Too few members have room for the metadata to grow.
    pub is_full: bool,
}

pub(super) struct Tenure {
    term: Term,
    committed: u64,
    /// The batches after `committed`, in order.
    pending: VecDeque<Pending>,
    pending_weight: usize,
    /// The writes of the pending batches.
    overlay: Overlay,
    /// The tail of `pending` that Raft has not been given.
    outbox: Vec<Proposal>,
    /// The uptime until which no other node can become leader.
    lease_end: Duration,
    /// The last round of confirmation to have begun.
    round: u64,
    /// Reads made without a lease: the last round begun before each, and the index that it saw.
    unconfirmed: VecDeque<(u64, u64, oneshot::Sender<()>)>,
    pub farewells: Vec<Box<dyn FnOnce() + Send>>,
    /// Each waits for the audit at an index, or a later one, and is told of a dispute.
    pub auditors: Vec<(u64, oneshot::Sender<Option<String>>)>,
}

struct Pending {
    weight: usize,
    waiters: Vec<oneshot::Sender<()>>,
}

pub(super) struct Proposal {
    pub index: u64,
    pub data: Bytes,
    pub changes_roster: bool,
}

impl Ledger {
    pub(super) fn new(
        rows: Rows,
        unflushed_max: usize,
        uptime: impl Fn() -> Duration + Send + Sync + 'static,
    ) -> Self {
        Self {
            book: Mutex::new(Book {
                rows,
                tenure: None,
                failure: None,
                is_full: false,
            }),
            uptime: Box::new(uptime),
            unflushed_max: unflushed_max.into(),
            news: Notify::new(),
            is_hurried: AtomicBool::new(false),
            absences: AtomicU64::new(0),
            crowded: AtomicBool::new(false),
            room: Notify::new(),
        }
    }

    pub(super) fn lock(&self) -> MutexGuard<'_, Book> {
        self.book.lock()
    }

    /// Runs `change` on the book, then lets in those who wait for room if it made some.
    pub(super) fn update<R>(&self, change: impl FnOnce(&mut Book) -> R) -> R {
        let mut book = self.book.lock();
        let result = change(&mut book);
        self.measure(&book);
        result
    }

    pub(super) fn limit_unflushed(&self, weight: usize) {
        self.update(|_| self.unflushed_max.store(weight, Ordering::Relaxed));
    }

    fn measure(&self, book: &Book) {
        let crowded = book.tenure.as_ref().is_some_and(|tenure| {
            tenure.pending_weight > UNCOMMITTED_MAX
                || book.rows.unflushed_weight() > self.unflushed_max.load(Ordering::Relaxed)
        });
        if self.crowded.swap(crowded, Ordering::AcqRel) && !crowded {
            self.room.notify_waiters();
        }
    }

    pub(super) fn is_crowded(&self) -> bool {
        self.crowded.load(Ordering::Acquire)
    }

    pub(super) async fn room(&self) {
        while self.is_crowded() {
            let made = self.room.notified();
            if self.is_crowded() {
                made.await;
            }
        }
    }

    pub(super) fn transact<R>(
        &self,
        term: Term,
        run: impl FnOnce(&mut Txn<'_>) -> R,
    ) -> Result<(R, Ticket), Deposed> {
        let book = &mut *self.book.lock();
        let tenure = book.tenure.as_mut().filter(|tenure| tenure.term == term);
        let tenure = tenure.filter(|_| book.failure.is_none()).ok_or(Deposed)?;
        let sight = Sight {
            rows: &book.rows,
            overlay: &tenure.overlay,
            is_full: book.is_full,
            newest: Cell::new(0),
            failure: RefCell::new(None),
        };
        let mut txn = Txn::new(&sight);
        let result = run(&mut txn);
        let batch = txn.into_batch();
        let seen = sight.newest.get();
        if let Some(failure) = sight.failure.into_inner() {
            book.failure = Some(failure);
            self.news.notify_one();
            return Err(Deposed);
        }
        if batch.is_empty() {
            return Ok((result, tenure.read((self.uptime)(), seen)));
        }
        let ticket = tenure.propose(batch);
        self.measure(book);
        Ok((result, ticket))
    }

    /// Has the driver take the proposals as soon as it can. Those that nobody waits for are left
    /// until its next beat, so that they may share a later one's sync.
    pub(super) fn hurry(&self) {
        if !self.is_hurried.swap(true, Ordering::SeqCst) {
            self.news.notify_one();
        }
    }

    pub(super) fn take_proposals(&self) -> Vec<Proposal> {
        self.is_hurried.store(false, Ordering::SeqCst);
        let mut book = self.book.lock();
        (book.tenure.as_mut()).map_or_else(Vec::new, |tenure| std::mem::take(&mut tenure.outbox))
    }

    /// Ends the tenure, if there is one. Returns the proposals that Raft was never given.
    pub(super) fn depose(&self) -> Vec<Proposal> {
        loop {
            let mut book = self.book.lock();
            if let Some(farewell) = book.tenure.as_mut().and_then(|t| t.farewells.pop()) {
                drop(book);
                farewell();
                continue;
            }
            let tenure = book.tenure.take();
            book.rows.clear_cache();
            self.measure(&book);
            return tenure.map_or_else(Vec::new, |tenure| tenure.outbox);
        }
    }
}

impl Book {
    /// Applies the tenure's `count` oldest pending batches, and releases the tickets that waited
    /// for them.
    pub(super) fn commit(&mut self, count: usize) {
        let Some(tenure) = &mut self.tenure else {
            return;
        };
        tenure.committed += count as u64;
        let weight = tenure.pending.range(..count).map(|it| it.weight).sum();
        tenure.pending_weight -= weight;
        self.rows
            .apply(weight, tenure.overlay.take_up_to(tenure.committed));
        for waiter in tenure.pending.drain(..count).flat_map(|it| it.waiters) {
            let _ = waiter.send(());
        }
    }
}

impl Tenure {
    /// `applied` is the log's last index.
    pub(super) fn new(term: Term, applied: u64) -> Self {
        Self {
            term,
            committed: applied,
            pending: VecDeque::new(),
            pending_weight: 0,
            overlay: Overlay::default(),
            outbox: Vec::new(),
            lease_end: Duration::ZERO,
            round: 0,
            unconfirmed: VecDeque::new(),
            farewells: Vec::new(),
            auditors: Vec::new(),
        }
    }

    pub(super) fn term(&self) -> Term {
        self.term
    }

    pub(super) fn conclude_audit(&mut self, index: u64, dispute: Option<&str>) {
        for (_, waiter) in self.auditors.extract_if(.., |(asked, _)| *asked <= index) {
            let _ = waiter.send(dispute.map(str::to_owned));
        }
    }

    /// Numbers a round of confirmation that is about to begin.
    pub(super) fn begin_round(&mut self) -> u64 {
        self.round += 1;
        self.round
    }

    /// Notes that a quorum answered `round`, which gives a lease until `lease_end`.
    pub(super) fn confirm(&mut self, round: u64, lease_end: Duration) {
        self.lease_end = self.lease_end.max(lease_end);
        while let Some((_, seen, waiter)) = self.unconfirmed.pop_front_if(|read| read.0 < round) {
            self.release_at(seen, waiter);
        }
    }

    /// The stamp of a ticket that resolves once `awaited` is committed.
    fn stamp(&self, awaited: u64) -> Stamp {
        Stamp {
            term: self.term,
            index: LogIndex(self.last()),
            committed: LogIndex(self.committed.max(awaited)),
        }
    }

    fn last(&self) -> u64 {
        self.committed + self.pending.len() as u64
    }

    fn read(&mut self, now: Duration, seen: u64) -> Ticket {
        let leased = now < self.lease_end;
        if leased && seen <= self.committed {
            return Ticket::new(self.stamp(seen), None);
        }
        let (waiter, released) = oneshot::channel();
        if leased {
            self.release_at(seen, waiter);
        } else {
            self.unconfirmed.push_back((self.round, seen, waiter));
        }
        Ticket::new(self.stamp(seen), Some(released))
    }

    fn release_at(&mut self, index: u64, waiter: oneshot::Sender<()>) {
        match index.checked_sub(self.committed + 1) {
            Some(position) => self.pending[position as usize].waiters.push(waiter),
            None => drop(waiter.send(())),
        }
    }

    /// A write needs no lease: its commit shows that this node led after the transaction.
    fn propose(&mut self, writes: Batch) -> Ticket {
        let index = self.last() + 1;
        self.outbox.push(Proposal {
            index,
            data: batch::encode(&writes),
            changes_roster: batch::roster(&writes).is_some(),
        });
        let weight = batch::weight(&writes);
        self.pending_weight += weight;
        self.overlay.add(index, writes);
        let (waiter, released) = oneshot::channel();
        let waiters = vec![waiter];
        self.pending.push_back(Pending { weight, waiters });
        Ticket::new(self.stamp(index), Some(released))
    }
}

/// One transaction's view, which notes the newest uncommitted batch that it is shown.
struct Sight<'a> {
    rows: &'a Rows,
    overlay: &'a Overlay,
    is_full: bool,
    newest: Cell<u64>,
    failure: RefCell<Option<io::Error>>,
}

impl Sight<'_> {
    fn see<'a>(&self, (index, value): &'a Version) -> &'a Option<Bytes> {
        self.newest.set(self.newest.get().max(*index));
        value
    }

    fn fail(&self, error: io::Error) {
        self.failure.borrow_mut().get_or_insert(error);
    }
}

impl View for Sight<'_> {
    fn read(&self, key: &[u8], visit: &mut dyn FnMut(&[u8])) {
        match self.overlay.newest(key) {
            Some(write) => self.see(write).as_deref().into_iter().for_each(visit),
            None => (self.rows.read(key, visit)).unwrap_or_else(|error| self.fail(error)),
        }
    }

    fn scan(&self, start: &[u8], end: &[u8], visit: Visitor<'_>) {
        let above = self
            .overlay
            .range(start, end)
            .map(|(key, write)| (key, self.see(write)));
        (self.rows.scan(above, (start, end), visit)).unwrap_or_else(|error| self.fail(error));
    }

    fn is_full(&self) -> bool {
        self.is_full
    }

    fn report_damage(&self, what: &str) {
        self.fail(damaged(what))
    }
}
