//! Time: heartbeats, elections, the leader's lease, and handing over.
//!
//! Timeouts are counted in beats, so a node that was starved of CPU does not blame its peers. The
//! lease alone is measured on the clock, and rests on this: a node that has heard from a leader, or
//! has just started, neither votes nor stands for [`VOTE_HOLD`]. A leader that a quorum answered
//! thus has no successor for [`LEASE`] from when it asked. A handover overrides the hold, so the
//! leader first ends its tenure, and never begins another in that term.

use std::{collections::VecDeque, time::Duration};

use raft::{
    CAMPAIGN_TRANSFER, INVALID_ID, ReadState, StateRole,
    eraftpb::{Message, MessageType},
};
use tonic::Status;
use weft_proto::{
    control::{self, v1::LogPoint},
    env::Env,
};

use super::Driver;
use crate::replica::{ledger::Tenure, room::Room, roster};

const BEAT: Duration = Duration::from_millis(100);
const LEASE: Duration = Duration::from_millis(700);
/// The excess over the lease allows for clocks that run at different rates.
const VOTE_HOLD: Duration = Duration::from_millis(900);
/// A follower stands after this many silent beats, and up to [`SPREAD_BEATS`] more.
const ELECTION_BEATS: u32 = 11;
const SPREAD_BEATS: u32 = 3;
/// A candidate that lost tries again this soon, and this much later after each further loss, which
/// in the end outwaits voters with slow disks.
const RETRY_BEATS: u32 = 2;
const RETRY_BEATS_MAX: u32 = 30;
/// A leader steps down when a quorum has been silent for this long.
const QUORUM_BEATS: u32 = 20;
const HANDOVER_BEATS: u32 = 10;
/// For this long after its start, a node helps to elect no one whose log is behind another voter's.
/// Its own may have been put back, and it would then not know what it helped to commit.
const WARY: Duration = Duration::from_secs(5);
/// Rounds older than this many beats could give no lease worth having.
const ROUNDS_MAX: usize = 16;

pub(super) struct Election {
    /// The uptime before which this node helps to elect no one.
    quiet_until: Duration,
    wary_until: Duration,
    /// The term and index at which the longest log of another voter ended when it was asked.
    longest_log: (u64, u64),
    beats_left: u32,
    losses: u32,
    /// The last term in which this node began a tenure.
    claimed: u64,
    /// Beats since the tenure ended, while Raft still has this node as leader.
    handover_beats: u32,
    /// Rounds of confirmation in progress, and when each began.
    rounds: VecDeque<(u64, Duration)>,
}

impl Election {
    pub(super) fn new(env: &Env) -> Self {
        Self {
            quiet_until: env.uptime() + VOTE_HOLD,
            wary_until: env.uptime() + WARY,
            longest_log: (0, 0),
            beats_left: spread(env, ELECTION_BEATS),
            losses: 0,
            claimed: 0,
            handover_beats: 0,
            rounds: VecDeque::new(),
        }
    }

    pub(super) fn note_log(&mut self, last: LogPoint) {
        self.longest_log = self.longest_log.max((last.term, last.index));
    }

    fn shuns(&self, now: Duration, term: u64, index: u64) -> bool {
        now < self.wary_until && (term, index) < self.longest_log
    }

    /// Whether a tenure may begin in `term`. It may only once.
    pub(super) fn claim(&mut self, term: u64) -> bool {
        if self.claimed == term {
            return false;
        }
        (self.claimed, self.losses, self.handover_beats) = (term, 0, 0);
        self.rounds.clear();
        true
    }
}

fn spread(env: &Env, beats: u32) -> u32 {
    beats + env.random() as u32 % (SPREAD_BEATS + 1)
}

impl Driver {
    /// Does one beat's work, and says how long to wait for the next.
    pub(super) fn keep_time(&mut self) -> Duration {
        self.notice_role();
        if self.is_raft_leader() {
            self.lead();
            return BEAT;
        }
        self.follow();
        // Uneven beats keep two followers from standing at the same moment.
        BEAT * (90 + self.env.random() as u32 % 21) / 100
    }

    fn lead(&mut self) {
        self.election.beats_left = ELECTION_BEATS;
        if self.leader.is_none() && self.election.claimed == self.node.raft.term {
            self.election.handover_beats += 1;
            if self.election.handover_beats > HANDOVER_BEATS {
                return self.step_down("the handover did not finish");
            }
        }
        if !roster::has_quorum(&self.roster, |id| self.silence(id) < QUORUM_BEATS) {
            return self.step_down("a majority of the metadata servers does not answer");
        }
        self.send_heartbeats();
        let is_full = self.health.room >= Room::Full && !self.health.is_cluster_full;
        let why = match self.is_disk_hung() {
            true => "this server's disk does not answer",
            false if is_full => "this server's disk is full",
            false => return,
        };
        let Some(heir) = self.heir() else {
            return;
        };
        // Servers whose disks are all in trouble would only hand over to each other in turn.
        if self.is_troubled(heir) {
            return;
        }
        if self.election.claimed != self.node.raft.term {
            if self.is_disk_hung() {
                self.step_down(why);
            }
        } else if self.matched(heir) == self.node.raft.raft_log.last_index()
            && self.hand_over(Some(heir)).is_ok()
        {
            tracing::warn!("handing over, since {why}");
        }
    }

    fn is_troubled(&self, id: u64) -> bool {
        (self.condition_of(id)).is_some_and(|it| it.is_full || it.is_hung)
    }

    pub(super) fn step_down(&mut self, why: &str) {
        tracing::warn!("stepping down: {why}");
        self.depose();
        let term = self.node.raft.term;
        self.node.raft.become_follower(term, INVALID_ID);
    }

    fn follow(&mut self) {
        // An election takes a sync at each end, and cannot be hurried by starting another.
        if self.writing.holds_a_vote() || self.is_installing() {
            return;
        }
        let (now, last) = (self.env.uptime(), self.last());
        let election = &mut self.election;
        election.beats_left = election.beats_left.saturating_sub(1);
        let is_due = election.beats_left == 0
            && now >= election.quiet_until
            && !election.shuns(now, last.term, last.index);
        let is_alone = roster::has_quorum(&self.roster, |id| id == self.id);
        if !(is_due || is_alone) {
            return;
        }
        if !self.node.raft.promotable() {
            self.node.raft.leader_id = INVALID_ID;
            return;
        }
        // A lone voter wins at once, and Raft expects a new leader's log to be on disk.
        if is_alone && !self.writing.is_idle() {
            return;
        }
        election.losses += u32::from(self.node.raft.state == StateRole::Candidate);
        let retry = RETRY_BEATS.saturating_mul(election.losses + 1);
        election.beats_left = spread(&self.env, retry.min(RETRY_BEATS_MAX));
        let _ = self.node.campaign();
    }

    /// Gives Raft a peer's message, unless it would undercut a lease.
    pub(super) fn step(&mut self, message: Message) {
        use MessageType::{
            MsgAppend, MsgHeartbeat, MsgRequestPreVote, MsgRequestVote, MsgSnapshot,
        };
        let (kind, term, from) = (message.msg_type, message.term, message.from);
        if matches!(kind, MsgRequestVote | MsgRequestPreVote)
            && message.context != CAMPAIGN_TRANSFER
            && (self.is_raft_leader()
                || self.env.uptime() < self.election.quiet_until
                || (self.election).shuns(self.env.uptime(), message.log_term, message.index))
        {
            return;
        }
        let _ = self.node.step(message);
        self.notice_role();
        let raft = &self.node.raft;
        let is_from_leader = matches!(kind, MsgAppend | MsgHeartbeat | MsgSnapshot);
        if term == raft.term && (is_from_leader || kind == MsgRequestVote && raft.vote == from) {
            self.election.beats_left = spread(&self.env, ELECTION_BEATS);
        }
        if term == raft.term && is_from_leader {
            self.election.quiet_until = self.env.uptime() + VOTE_HOLD;
            self.election.losses = 0;
        }
        if kind == MessageType::MsgTimeoutNow && raft.state == StateRole::Candidate {
            self.election.beats_left = ELECTION_BEATS;
        }
    }

    /// During a tenure, each heartbeat is also a round of confirmation.
    pub(super) fn send_heartbeats(&mut self) {
        let round = self.ledger.lock().tenure.as_mut().map(Tenure::begin_round);
        let Some(round) = round else {
            return self.node.ping();
        };
        let rounds = &mut self.election.rounds;
        if rounds.len() == ROUNDS_MAX {
            rounds.pop_front();
        }
        rounds.push_back((round, self.env.uptime()));
        self.node.read_index(round.to_be_bytes().to_vec());
        // A lone voter confirms its round without a word to its learners.
        if self.node.raft.prs().is_singleton() {
            self.node.ping();
        }
    }

    pub(super) fn confirm(&mut self, answers: Vec<ReadState>) {
        let newest = answers.last().and_then(|a| a.request_ctx.first_chunk());
        let Some(round) = newest.map(|bytes| u64::from_be_bytes(*bytes)) else {
            return;
        };
        let began = self.election.rounds.iter().find(|(r, _)| *r == round);
        let lease_end = began.map_or(Duration::ZERO, |(_, began)| *began + LEASE);
        if let Some(tenure) = &mut self.ledger.lock().tenure {
            tenure.confirm(round, lease_end);
        }
    }

    /// The reachable voter with the longest log, of those with a sound disk if there are any.
    fn heir(&self) -> Option<u64> {
        let voters = roster::voters(&self.roster).map(|voter| voter.id);
        let others = voters.filter(|&id| id != self.id && self.is_reachable(id));
        others.max_by_key(|&id| {
            (
                !self.is_troubled(id),
                self.matched(id),
                u32::MAX - self.silence(id),
            )
        })
    }

    /// Ends the tenure and asks a voter to take over at once.
    pub(in crate::replica) fn hand_over(&mut self, to: Option<u64>) -> Result<(), Status> {
        if self.leader.is_none() {
            return Err(control::not_leader(None));
        }
        let heir = to.or_else(|| self.heir()).ok_or_else(|| {
            Status::failed_precondition(
                "no other voter is reachable; start one, or add one with `weft mds --join`",
            )
        })?;
        let is_voter = roster::voters(&self.roster).any(|voter| voter.id == heir);
        if !is_voter || !self.is_reachable(heir) || !self.is_caught_up(heir) {
            return Err(Status::failed_precondition(
                "the server to take over is down or still catching up; see `weft status`",
            ));
        }
        let unsent = self.depose();
        self.propose(unsent);
        self.node.transfer_leader(heir);
        Ok(())
    }
}
