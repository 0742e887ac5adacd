//! The driver's disk work: log writes, flushes to the store, and trimming.
//!
//! At most one log write and one flush run at a time. What arrives during a write goes into the
//! next, which is the group commit. A message that promises something durable waits for its write.

use std::io;

use raft::{
    Ready,
    eraftpb::{Message, MessageType},
};
use tokio::sync::{mpsc, oneshot};
use weft_proto::metrics::Histogram;

use super::{Driver, Step};
use crate::replica::{
    batch,
    log::segment::{self, Writer},
    mark::{Mark, Stored},
    roster,
};

/// Committed writes reach the store within this many beats, however few they are.
const FLUSH_BEATS: u32 = 50;

pub(super) struct Writing {
    /// Absent during a write.
    writer: Option<Writer>,
    current: Option<Round>,
    next: Option<Round>,
    pub durations: Histogram,
    beats: u32,
}

/// What waits for one log write.
#[derive(Default)]
struct Round {
    ready_number: u64,
    messages: Vec<Message>,
    /// It records a new term or vote.
    holds_a_vote: bool,
}

impl Writing {
    pub(super) fn new(writer: Writer) -> Self {
        Self {
            writer: Some(writer),
            current: None,
            next: None,
            durations: Histogram::default(),
            beats: 0,
        }
    }

    pub(super) fn is_idle(&self) -> bool {
        self.current.is_none() && self.next.is_none()
    }

    pub(super) fn holds_a_vote(&self) -> bool {
        let mut rounds = self.current.iter().chain(&self.next);
        rounds.any(|round| round.holds_a_vote)
    }

    /// How long the write in progress has taken.
    pub(super) fn beats(&self) -> u32 {
        self.beats
    }

    pub(super) fn age(&mut self) {
        self.beats = self.beats.saturating_add(self.current.is_some().into());
    }
}

#[derive(Default)]
pub(super) struct Flushing {
    is_running: bool,
    beats: u32,
    /// Each waits for the store to reach an index.
    waiters: Vec<(u64, oneshot::Sender<Stored>)>,
}

impl Flushing {
    pub(super) fn age(&mut self) {
        self.beats = self.beats.saturating_add(1);
    }

    /// How long the flush in progress has taken.
    pub(super) fn running_beats(&self) -> u32 {
        if self.is_running { self.beats } else { 0 }
    }

    pub(super) fn hurry(&mut self) {
        self.beats = self.beats.max(FLUSH_BEATS);
    }
}

impl Driver {
    /// Queues what `ready` wants written, and sends each of its messages as soon as is safe.
    pub(super) fn persist(&mut self, mut ready: Ready) {
        let log = self.node.mut_store();
        let mut is_vote = false;
        if let Some(new) = ready.hs() {
            let old = std::mem::replace(&mut log.hard_state, new.clone());
            is_vote = (old.term, old.vote) != (new.term, new.vote);
        }
        ready.take_entries().into_iter().for_each(|e| log.append(e));
        if ready.must_sync() {
            self.writing.next.get_or_insert_default().holds_a_vote |= is_vote;
        }
        // A heartbeat's answer promises no entries, so a slow disk need not delay it.
        let (mut now, mut later): (Vec<_>, _) = (ready.take_persisted_messages().into_iter())
            .partition(|message| message.msg_type == MessageType::MsgHeartbeatResponse);
        now.extend(ready.take_messages());
        if self.writing.holds_a_vote() {
            later.append(&mut now);
        }
        let number = ready.number();
        self.node.advance_append_async(ready);
        match (self.writing.next.as_mut()).or(self.writing.current.as_mut()) {
            Some(round) => {
                round.ready_number = number;
                round.messages.append(&mut later);
            }
            None => {
                self.node.on_persist_ready(number);
                now.append(&mut later);
            }
        }
        self.send(now);
    }

    pub(super) fn start_write(&mut self) {
        let writing = &mut self.writing;
        let Some(mut writer) = writing.writer.take_if(|_| writing.next.is_some()) else {
            return;
        };
        writing.current = writing.next.take();
        let frame = self.node.mut_store().take_frame();
        let after = frame.after.index;
        let began = tokio::time::Instant::now();
        self.offload(move || {
            let segment = writer.append(frame);
            move |driver: &mut Self| {
                driver.writing.durations.record(began.elapsed());
                driver.node.mut_store().note_frame(segment?, after);
                (driver.writing.writer, driver.writing.beats) = (Some(writer), 0);
                if let Some(round) = driver.writing.current.take() {
                    driver.node.on_persist_ready(round.ready_number);
                    driver.send(round.messages);
                }
                Ok(())
            }
        });
    }

    /// Gives the store once it holds all that is applied now.
    pub(in crate::replica) fn await_flush(&mut self) -> oneshot::Receiver<Stored> {
        let (waiter, flushed) = oneshot::channel();
        self.flushing.waiters.push((self.applied.index, waiter));
        self.release_flush_waiters();
        flushed
    }

    fn release_flush_waiters(&mut self) {
        let reached = self.stored.mark.applied.index;
        for (_, waiter) in (self.flushing.waiters).extract_if(.., |(index, _)| *index <= reached) {
            let _ = waiter.send(self.stored.clone());
        }
    }

    pub(super) fn start_flush(&mut self) {
        if self.flushing.is_running {
            return;
        }
        if self.applied == self.stored.mark.applied {
            self.flushing.beats = 0;
            return;
        }
        let mut book = self.ledger.lock();
        let is_wanted = self.flushing.beats >= FLUSH_BEATS || !self.flushing.waiters.is_empty();
        if !is_wanted && book.rows.fresh_weight() < self.limits().flush {
            return;
        }
        let batch = book.rows.begin_flush();
        drop(book);
        (self.flushing.is_running, self.flushing.beats) = (true, 0);
        let (storage, obsolete) = (self.storage.clone(), self.trim());
        let mut mark: Mark = self.stored.mark;
        (mark.applied, mark.installed) = (self.applied, false);
        self.offload(move || {
            let changes = batch::changes(&batch);
            let stored = segment::remove(&*storage.disk, &obsolete)
                .and_then(|()| mark.write(&*storage.store, false, changes));
            move |driver: &mut Self| {
                let stored = stored?;
                let flushed =
                    (driver.ledger).update(|book| book.rows.end_flush(stored.image.clone()));
                let old = driver.set_stored(stored);
                driver
                    .env
                    .spawn_blocking(Box::new(move || drop((flushed, old))));
                driver.flushing.is_running = false;
                Ok(())
            }
        });
    }

    /// Returns the store as it was.
    pub(super) fn set_stored(&mut self, stored: Stored) -> Stored {
        self.node.mut_store().stored = (stored.mark.applied, roster::conf_state(&stored.roster));
        if stored.roster != self.stored.roster {
            (self.standing).send_modify(|standing| standing.roster = Some(stored.roster.clone()));
        }
        let old = std::mem::replace(&mut self.stored, stored);
        self.release_flush_waiters();
        old
    }

    /// Forgets the segments that the store has made needless and that no peer is waiting for.
    fn trim(&mut self) -> Vec<u64> {
        let limits = self.limits();
        let needs: Vec<(u64, usize)> = (self.peers.iter())
            .map(|(&id, peer)| match self.is_raft_leader() {
                false => (0, 0),
                true if self.is_reachable(id) || peer.is_being_sent_a_snapshot => {
                    (self.matched(id), limits.segments_catching_up)
                }
                true => (self.matched(id), limits.segments_max),
            })
            .collect();
        let spare = limits.segments_spare * usize::from(!needs.is_empty());
        let stored = self.stored.mark.applied.index;
        self.node.mut_store().trim(|last, newer| {
            let is_done = |&(has, kept_max): &(u64, usize)| has >= last || newer >= kept_max;
            last <= stored && newer > spare && needs.iter().all(is_done)
        })
    }

    /// Waits for all disk work.
    pub(super) async fn settle(
        &mut self,
        work: &mut mpsc::UnboundedReceiver<Step>,
    ) -> io::Result<()> {
        self.start_write();
        while (!self.writing.is_idle() || self.flushing.is_running || self.is_fetching)
            && let Some(step) = work.recv().await
        {
            step(self)?;
            self.start_write();
        }
        Ok(())
    }

    /// Ends the log with an empty frame, so that damage to any other cannot pass for a torn write.
    pub(super) async fn close(
        &mut self,
        work: &mut mpsc::UnboundedReceiver<Step>,
    ) -> io::Result<()> {
        self.settle(work).await?;
        self.writing.next = Some(Round::default());
        self.settle(work).await
    }
}
