//! Audits: every member reads its store and its log through, and they compare their rows.
//!
//! An audit is a log entry that changes nothing, so each member takes its digest at the same point.
//! Digests come to the leader with the answers to its heartbeats, and the one that a majority has
//! goes back with the next. A member that has another is damaged, whichever of them leads.

use std::{io, ops::ControlFlow};

use raft::eraftpb::Entry;
use weft_proto::control::v1::RowsDigest;
use xxhash_rust::xxh3::Xxh3;

use super::Driver;
use crate::replica::{
    mark::REPLICATED,
    roster,
    rows::Rows,
    storage::{Storage, damaged},
};

/// The first audit after a start comes this many times sooner than the others.
const FIRST_SOONER: u32 = 32;
/// How long a leader that has finished its own audit waits for the others, besides as long again.
const PATIENCE_BEATS: u32 = 30;

pub(super) struct Auditing {
    beats_left: u32,
    /// The rows for the next audit, and the index that they reflect.
    waiting: Option<(u64, Rows)>,
    is_running: bool,
    /// It rises while an audit runs, and falls afterwards.
    patience_beats: u32,
    pub own: Option<RowsDigest>,
    pub agreed: Option<RowsDigest>,
    /// The leader's finding that the members differ, with no majority for any.
    pub dispute: Option<String>,
}

impl Auditing {
    pub(super) fn new(storage: &Storage) -> Self {
        Self {
            beats_left: storage.limits.audit_beats / FIRST_SOONER,
            waiting: None,
            is_running: false,
            patience_beats: 0,
            own: None,
            agreed: None,
            dispute: None,
        }
    }
}

pub(super) fn is_audit(entry: &Entry) -> bool {
    entry.data == roster::AUDIT_ENTRY
}

impl Driver {
    /// Called with the rows as they are just after the entry at `index`.
    pub(super) fn queue_audit(&mut self, index: u64) {
        self.auditing.beats_left = self.storage.limits.audit_beats;
        self.auditing.waiting = Some((index, self.ledger.lock().rows.freeze()));
    }

    pub(super) fn start_audit(&mut self) {
        let auditing = &mut self.auditing;
        let Some((index, rows)) = auditing.waiting.take_if(|_| !auditing.is_running) else {
            return;
        };
        (auditing.is_running, auditing.patience_beats) = (true, PATIENCE_BEATS);
        let (storage, id) = (self.storage.clone(), self.id);
        let runs = self.node.store().runs_up_to(self.applied.index);
        self.offload(move || {
            let digest = digest(rows).and_then(|digest| storage.store.verify().map(|()| digest));
            let failures = runs.into_iter().filter_map(|run| {
                let error = run.verify(&*storage.disk, id).err()?;
                Some((run.first, error))
            });
            let failures: Vec<_> = failures.collect();
            move |driver: &mut Self| {
                let (digest, base) = (digest?, driver.node.store().base());
                // A segment may have been trimmed meanwhile, or there was no descriptor for it.
                let is_damage = |(first, error): &(u64, io::Error)| {
                    *first > base && error.kind() == io::ErrorKind::InvalidData
                };
                if let Some((_, error)) = failures.into_iter().find(is_damage) {
                    return Err(error);
                }
                driver.auditing.is_running = false;
                driver.auditing.own = Some(RowsDigest { index, digest });
                Ok(())
            }
        });
    }

    /// Does one beat's work, and fails if this node's rows are not the majority's.
    pub(super) fn tend_audits(&mut self) -> io::Result<()> {
        let auditing = &mut self.auditing;
        auditing.beats_left = auditing.beats_left.saturating_sub(1);
        auditing.patience_beats = match auditing.is_running {
            true => auditing.patience_beats.saturating_add(1),
            false => auditing.patience_beats.saturating_sub(1),
        };
        match &self.leader {
            // A long read keeps the store from reusing its pages, which a full disk cannot afford.
            Some(leader) if auditing.beats_left == 0 && !self.health.is_cluster_full => {
                auditing.beats_left = self.storage.limits.audit_beats;
                drop(leader.transact(roster::ask_for_audit));
            }
            Some(_) => {}
            None => auditing.dispute = None,
        }
        let concluded = self.leader.is_some().then(|| self.compare()).flatten();
        if let (Some(own), Some(agreed)) = (self.auditing.own, self.auditing.agreed)
            && own.index == agreed.index
            && own != agreed
        {
            return Err(damaged(format!(
                "the store is damaged: at entry {} its rows differ from the majority's",
                own.index
            )));
        }
        if let (Some(index), Some(tenure)) = (concluded, &mut self.ledger.lock().tenure) {
            tenure.conclude_audit(index, self.auditing.dispute.as_deref());
        }
        Ok(())
    }

    /// Compares the digests that have come. Gives the audit's index if no more are worth waiting for.
    fn compare(&mut self) -> Option<u64> {
        let own = self.auditing.own?;
        let found = |id| (self.condition_of(id)?.audited).filter(|it| it.index == own.index);
        let voters = || roster::voters(&self.roster);
        let agreed = (voters().filter_map(|voter| found(voter.id)))
            .find(|&digest| roster::has_quorum(&self.roster, |id| found(id) == Some(digest)));
        // The first release sends no digest, and no format.
        let is_awaited =
            |id| found(id).is_none() && self.condition_of(id).is_some_and(|it| it.format > 0);
        let is_over = !voters().any(|voter| is_awaited(voter.id))
            || !self.auditing.is_running && self.auditing.patience_beats == 0;
        let rival = voters().find(|voter| found(voter.id).is_some_and(|digest| digest != own));
        let dispute = rival.filter(|_| is_over && agreed.is_none()).map(|rival| {
            format!(
                "holds other metadata than {}, and no majority agrees with either; start every \
                 metadata server and run `weft fsck`, or else see `weft restore --help`",
                rival.address
            )
        });
        self.auditing.dispute = dispute;
        self.auditing.agreed = agreed.or(self.auditing.agreed);
        is_over.then_some(own.index)
    }
}

fn digest(rows: Rows) -> io::Result<u64> {
    let mut hasher = Xxh3::new();
    rows.scan(std::iter::empty(), REPLICATED, &mut |key, value| {
        for part in [key, value] {
            hasher.update(&(part.len() as u64).to_be_bytes());
            hasher.update(part);
        }
        ControlFlow::Continue(())
    })?;
    Ok(hasher.digest())
}
