//! The one task that runs Raft. It never waits for a peer, nor for the disk except to install a
//! snapshot or to stop: work goes to other threads and comes back as a [`Step`].

mod audit;
mod durable;
mod election;
mod health;
mod links;
mod metrics;
mod transfer;

use std::{collections::BTreeMap, io, sync::Arc, time::Duration};

use audit::Auditing;
use durable::{Flushing, Writing};
use election::Election;
use health::Health;
use links::Peer;
use raft::{
    RawNode, StateRole,
    eraftpb::{Entry, EntryType},
};
use tokio::{
    sync::{mpsc, watch},
    time::{Instant, sleep_until},
};
use weft_proto::{
    control::v1::{LogPoint, Roster},
    env::Env,
    id::{ClusterId, LogIndex, Term},
};

use super::{
    Fault, Lead, Leader, batch,
    handle::Standing,
    ledger::{Ledger, Proposal, Tenure},
    log::{self, Log, Point},
    mark::Stored,
    recover, roster,
    rows::Rows,
    snapshot::Reader,
    storage::{Storage, damaged},
};

const APPEND_BYTES_MAX: u64 = 512 << 10;
const APPENDS_IN_FLIGHT_MAX: usize = 64;
const APPLY_BYTES_MAX: u64 = 4 << 20;
/// Bounds the steps that run before their effects are acted on.
const STEPS_MAX: usize = 256;

/// Something for the driver to do. An error stops the node.
pub(super) type Step = Box<dyn FnOnce(&mut Driver) -> io::Result<()> + Send>;

pub(super) struct Driver {
    env: Env,
    id: u64,
    address: Arc<str>,
    storage: Storage,
    node: RawNode<Log>,
    ledger: Arc<Ledger>,
    standing: watch::Sender<Standing>,
    /// For work that this task started, of which there is a bounded amount.
    finished: mpsc::UnboundedSender<Step>,
    /// Each piece of disk work holds a clone until it ends, which may be after this task does.
    working: mpsc::Sender<()>,
    stored: Stored,
    applied: Point,
    /// As of `applied`.
    roster: Roster,
    /// The entry that tells followers that this leader's last change of the roster is committed.
    announcement: u64,
    /// Present during a tenure.
    leader: Option<Leader>,
    peers: BTreeMap<u64, Peer>,
    election: Election,
    writing: Writing,
    flushing: Flushing,
    health: Health,
    auditing: Auditing,
    is_fetching: bool,
    /// The rows of a snapshot that Raft has just accepted.
    incoming: Option<Reader>,
    is_stopping: bool,
}

impl Driver {
    /// Runs Raft on `stored` until told to stop.
    pub(super) async fn run(
        env: Env,
        address: Arc<str>,
        (storage, stored): (Storage, Stored),
        standing: watch::Sender<Standing>,
        inbox: &mut mpsc::Receiver<Step>,
        working: mpsc::Sender<()>,
    ) -> Result<(), Fault> {
        let opening = (storage.clone(), stored.clone());
        let resumed = env.blocking(move || recover::resume_log(&opening.0, &opening.1));
        let (log, writer) = resumed.await?;
        let (finished, mut work) = mpsc::unbounded_channel();
        let rows = Rows::new(stored.image.clone(), storage.limits.row_cache);
        let clock = env.clone();
        let ledger = Ledger::new(rows, storage.limits.unflushed_max, move || clock.uptime());
        let mut driver = Self {
            id: stored.mark.node,
            node: new_node(&stored, log)?,
            ledger: Arc::new(ledger),
            applied: stored.mark.applied,
            roster: stored.roster.clone(),
            election: Election::new(&env),
            writing: Writing::new(writer),
            flushing: Flushing::default(),
            health: Health::default(),
            auditing: Auditing::new(&storage),
            working,
            announcement: 0,
            leader: None,
            peers: BTreeMap::new(),
            is_fetching: false,
            incoming: None,
            is_stopping: false,
            env,
            address,
            storage,
            standing,
            finished,
            stored,
        };
        driver.sync_peers();
        let served = driver.serve(inbox, &mut work).await;
        driver.depose();
        let result = match served {
            Ok(()) => driver.close(&mut work).await,
            Err(error) => Err(error),
        };
        // Handles to the ledger may outlive this task, and must not keep the store open.
        driver.ledger.lock().rows = Rows::new(Arc::new(BTreeMap::new()), 0);
        driver.env.clone().blocking(move || drop(driver)).await;
        Ok(result?)
    }

    async fn serve(
        &mut self,
        inbox: &mut mpsc::Receiver<Step>,
        work: &mut mpsc::UnboundedReceiver<Step>,
    ) -> io::Result<()> {
        let ledger = self.ledger.clone();
        let mut beat = std::pin::pin!(sleep_until(Instant::now()));
        while !self.is_stopping {
            tokio::select! {
                biased;
                () = &mut beat => {
                    let pause = self.beat()?;
                    beat.as_mut().reset(Instant::now() + pause);
                }
                Some(step) = work.recv() => step(self)?,
                Some(step) = inbox.recv() => step(self)?,
                () = ledger.news.notified() => {}
            }
            for _ in 0..STEPS_MAX {
                if self.incoming.is_some() {
                    break;
                }
                match work.try_recv().or_else(|_| inbox.try_recv()) {
                    Ok(step) => step(self)?,
                    Err(_) => break,
                }
            }
            self.advance(work).await?;
        }
        Ok(())
    }

    fn beat(&mut self) -> io::Result<Duration> {
        if self.ledger.lock().failure.is_some() {
            // The failure keeps transactions out until the tenure has ended.
            self.depose();
        }
        if let Some(failure) = self.ledger.lock().failure.take() {
            return Err(failure);
        }
        self.age_peers();
        self.writing.age();
        self.flushing.age();
        self.watch_disk();
        self.tend_audits()?;
        self.tend_roster();
        Ok(self.keep_time())
    }

    /// Acts on all that Raft has ready.
    async fn advance(&mut self, work: &mut mpsc::UnboundedReceiver<Step>) -> io::Result<()> {
        self.notice_role();
        loop {
            // Proposals gather while the disk is busy, and then share one frame and one message.
            if self.leader.is_some() && self.writing.is_idle() {
                self.propose(self.ledger.take_proposals());
            }
            if !self.node.has_ready() {
                break;
            }
            let mut ready = self.node.ready();
            if !ready.snapshot().is_empty() {
                self.install(ready.snapshot().get_metadata(), work).await?;
            }
            self.confirm(ready.take_read_states());
            let committed = ready.take_committed_entries();
            self.persist(ready);
            for entries in committed.split_inclusive(audit::is_audit) {
                self.apply(entries)?;
            }
            self.begin_tenure();
        }
        // An installed snapshot counts as applied only once the log has followed it.
        if self.is_installing() && self.applied.index <= self.node.raft.raft_log.persisted {
            self.node.advance_apply_to(self.applied.index);
        }
        self.start_write();
        self.start_flush();
        self.start_fetch();
        self.start_audit();
        self.publish();
        Ok(())
    }

    /// Appends directly. Raft's own way of proposing may forward or drop a proposal, and a batch is
    /// valid only at the index that it was made for.
    fn propose(&mut self, proposals: Vec<Proposal>) {
        let Some(first) = proposals.first() else {
            return;
        };
        let raft = &mut self.node.raft;
        assert_eq!(raft.state, StateRole::Leader);
        assert_eq!(first.index, raft.raft_log.last_index() + 1);
        let entry = |p: Proposal| log::entry(Point::default(), p.changes_roster, p.data);
        let mut entries: Vec<Entry> = proposals.into_iter().map(entry).collect();
        assert!(raft.append_entry(&mut entries), "Raft is given no limit");
        raft.bcast_append();
    }

    fn apply(&mut self, entries: &[Entry]) -> io::Result<()> {
        let Some(last @ &Entry { index, term, .. }) = entries.last() else {
            return Ok(());
        };
        let decode = |entry: &Entry| {
            batch::decode(entry.data.clone())
                .map_err(|error| damaged(format!("log entry {} is damaged: {error}", entry.index)))
        };
        self.ledger.update(|book| {
            if book.tenure.is_some() {
                book.commit(entries.len());
                return Ok(());
            }
            entries.iter().try_for_each(|entry| {
                let writes = decode(entry)?;
                book.rows.apply(batch::weight(&writes), writes);
                io::Result::Ok(())
            })
        })?;
        for entry in entries
            .iter()
            .filter(|e| e.entry_type != EntryType::EntryNormal)
        {
            if let Some(row) = batch::roster(&decode(entry)?) {
                self.apply_roster(roster::decode(row)?)?;
            }
        }
        if audit::is_audit(last) {
            self.queue_audit(index);
        }
        self.applied = Point { index, term };
        self.node.advance_apply_to(index);
        self.node.mut_store().release(index);
        Ok(())
    }

    fn apply_roster(&mut self, new: Roster) -> io::Result<()> {
        for change in roster::conf_changes(&self.roster, &new) {
            self.node.apply_conf_change(&change).map_err(damaged)?;
        }
        self.roster = new;
        self.sync_peers();
        // A new member needs a snapshot that names it.
        self.flushing.hurry();
        // It may have won an election before it learned that its removal was committed.
        if self.is_raft_leader() && roster::member(&self.roster, self.id).is_none() {
            self.step_down("this server was removed");
        }
        if let Some(Ok(((), ticket))) =
            (self.leader.as_ref()).map(|it| it.transact(roster::announce))
        {
            self.announcement = ticket.index().0;
        }
        Ok(())
    }

    /// Until this ends, Raft would look for entries that a snapshot has replaced if it stood.
    fn is_installing(&self) -> bool {
        self.node.raft.raft_log.applied < self.applied.index
    }

    fn is_raft_leader(&self) -> bool {
        self.node.raft.state == StateRole::Leader
    }

    fn begin_tenure(&mut self) {
        let term = self.node.raft.term;
        if !self.is_raft_leader() || self.applied.term != term || !self.election.claim(term) {
            return;
        }
        assert_eq!(self.applied.index, self.node.raft.raft_log.last_index());
        self.ledger.lock().tenure = Some(Tenure::new(Term(term), self.applied.index));
        self.leader = Some(Leader {
            ledger: self.ledger.clone(),
            term: Term(term),
            cluster: ClusterId(self.roster.cluster),
            first_index: LogIndex(self.applied.index),
        });
        self.send_heartbeats();
    }

    /// Ends the tenure if Raft has moved on from it.
    fn notice_role(&mut self) {
        let is_current = |leader: &Leader| leader.term.0 == self.node.raft.term;
        if (self.leader.as_ref()).is_some_and(|l| !is_current(l) || !self.is_raft_leader()) {
            self.depose();
        }
    }

    fn depose(&mut self) -> Vec<Proposal> {
        (self.leader, self.announcement) = (None, 0);
        let unsent = self.ledger.depose();
        self.publish();
        unsent
    }

    fn publish(&self) {
        let raft = &self.node.raft;
        let lead = match (&self.leader, self.peers.get(&raft.leader_id)) {
            (Some(leader), _) => Lead::Here(leader.clone()),
            (None, Some(peer)) => Lead::Elsewhere(Term(raft.term), peer.address.clone()),
            (None, None) => Lead::Unknown,
        };
        self.standing.send_if_modified(|standing| {
            let is_news = standing.lead != lead;
            standing.lead = lead;
            standing.last = Some(self.last());
            is_news
        });
    }

    fn last(&self) -> LogPoint {
        let log = &self.node.raft.raft_log;
        LogPoint {
            index: log.last_index(),
            term: log.last_term(),
        }
    }

    /// Runs `work` on another thread, and the step that it returns here.
    fn offload<S>(&self, work: impl FnOnce() -> S + Send + 'static)
    where
        S: FnOnce(&mut Self) -> io::Result<()> + Send + 'static,
    {
        let (finished, working) = (self.finished.clone(), self.working.clone());
        self.env.spawn_blocking(Box::new(move || {
            let _ = finished.send(Box::new(work()));
            drop(working);
        }));
    }

    pub(super) fn stop(&mut self) {
        self.is_stopping = true;
    }
}

/// Raft is never ticked: [`election`] keeps time, so that a simulation can replay it.
fn new_node(stored: &Stored, log: Log) -> io::Result<RawNode<Log>> {
    let config = raft::Config {
        applied: stored.mark.applied.index,
        max_size_per_msg: APPEND_BYTES_MAX,
        max_inflight_msgs: APPENDS_IN_FLIGHT_MAX,
        max_committed_size_per_ready: APPLY_BYTES_MAX,
        pre_vote: true,
        // Followers serve no reads, so they can learn of a commit with the next message.
        skip_bcast_commit: true,
        ..raft::Config::new(stored.mark.node)
    };
    let drain = slog::LevelFilter::new(tracing_slog::TracingSlogDrain, slog::Level::Error);
    let logger = slog::Logger::root(slog::Drain::ignore_res(drain), slog::o!());
    RawNode::new(&config, log, &logger).map_err(damaged)
}
