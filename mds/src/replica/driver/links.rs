//! The other members: where they are, when they last spoke, and a stream of messages to each.
//!
//! A message may be lost at any point, which Raft allows for, so no sender ever waits.

use std::sync::{Arc, atomic::Ordering};

use protobuf::Message as _;
use raft::eraftpb::{Message, MessageType};
use tokio::sync::{mpsc, oneshot};
use tokio_stream::wrappers::ReceiverStream;
use tonic::Code;
use weft_proto::{
    control::v1::{
        Condition, Envelope, HelloResponse, LogPoint, MdsRole, MdsStatus, Member, Postmark,
        peer_client::PeerClient,
    },
    env::Env,
};

use super::Driver;
use crate::replica::{log::Point, membership, roster, storage::damaged};

/// Envelopes that may wait for one peer: Raft's window of appends, with room for heartbeats.
const QUEUE_MAX: usize = 2 * super::APPENDS_IN_FLIGHT_MAX;
/// A peer that spoke within this many beats is reachable.
const REACHABLE_BEATS: u32 = 10;
/// A stream to a peer that is silent for this long is dropped. It may be deep in TCP's backoff.
const STALE_BEATS: u32 = 20;
/// Bounds the peers that have spoken but are not in this node's roster, which may be behind.
const STRANGERS_MAX: usize = 8;
/// A peer that lacks at most this many committed entries will have them in a moment.
const CAUGHT_UP_LAG: u64 = 10_000;
/// A follower takes no more entries while a log write has lasted this long.
const BUSY_DISK_BEATS: u32 = 10;

pub(super) struct Peer {
    /// What the peer itself last said, or else what the roster does.
    pub address: Arc<str>,
    has_spoken: bool,
    silent_beats: u32,
    link: Option<Link>,
    pub is_being_sent_a_snapshot: bool,
    /// What came with its last answer to a heartbeat.
    pub condition: Option<Condition>,
    /// Why it last refused a stream, so that the reason is logged once.
    refusal: String,
}

struct Link {
    outbox: mpsc::Sender<Envelope>,
    /// Closed once the call has ended.
    running: oneshot::Sender<()>,
    scope: Env,
    beats: u32,
}

impl Peer {
    fn new(address: &str) -> Self {
        Self {
            address: address.into(),
            has_spoken: false,
            silent_beats: REACHABLE_BEATS,
            link: None,
            is_being_sent_a_snapshot: false,
            condition: None,
            refusal: String::new(),
        }
    }

    fn move_to(&mut self, address: &str) {
        if *self.address != *address {
            (self.address, self.link) = (address.into(), None);
        }
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        self.scope.stop();
    }
}

impl Driver {
    pub(super) fn sync_peers(&mut self) {
        let leader = self.node.raft.leader_id;
        (self.peers).retain(|&id, _| id == leader || roster::member(&self.roster, id).is_some());
        for member in self.roster.members.iter().filter(|m| m.id != self.id) {
            let peer = (self.peers.entry(member.id)).or_insert_with(|| Peer::new(&member.address));
            if !peer.has_spoken {
                peer.move_to(&member.address);
            }
        }
    }

    pub(super) fn age_peers(&mut self) {
        self.peers.retain(|&id, peer| {
            peer.silent_beats = peer.silent_beats.saturating_add(1);
            let is_stale = peer.silent_beats >= STALE_BEATS;
            if peer.silent_beats == STALE_BEATS {
                self.ledger.absences.fetch_add(1, Ordering::Relaxed);
            }
            peer.link.take_if(|link| {
                link.beats = link.beats.saturating_add(1);
                link.running.is_closed() || is_stale && link.beats >= STALE_BEATS
            });
            !is_stale || roster::member(&self.roster, id).is_some()
        });
    }

    /// Takes in what a peer said of itself when it was asked.
    pub(in crate::replica) fn meet(&mut self, hello: &HelloResponse) {
        self.locate(hello.id, &hello.address);
        if let Some(last) = hello.last
            && roster::voters(&self.roster).any(|voter| voter.id == hello.id)
        {
            self.election.note_log(last);
        }
    }

    /// Whether to listen to a sender. What was meant for an earlier identity may still be queued.
    pub(super) fn admits(&mut self, postmark: &Postmark) -> bool {
        postmark.to == self.id && self.locate(postmark.from, &postmark.from_address)
    }

    /// Notes where a peer says that it is, unless a server of that id still speaks from elsewhere.
    fn locate(&mut self, id: u64, address: &str) -> bool {
        if self.is_reachable(id) && (self.peers.get(&id)).is_some_and(|it| *it.address != *address)
        {
            return false;
        }
        let has_room = self.peers.len() < self.roster.members.len() + STRANGERS_MAX;
        if id != self.id && (has_room || self.peers.contains_key(&id)) {
            let peer = self.peers.entry(id).or_insert_with(|| Peer::new(address));
            peer.move_to(address);
            peer.has_spoken = true;
        }
        true
    }

    pub(in crate::replica) fn receive(
        &mut self,
        postmark: &Postmark,
        message: Message,
        envelope: Envelope,
    ) {
        use MessageType::*;
        if !self.admits(postmark) {
            return;
        }
        if let Some(index) = self.forgotten(&message, envelope.acknowledged) {
            let loss =
                format!("the log has lost entry {index}, so it is cut short or was put back");
            self.ledger.lock().failure.get_or_insert(damaged(loss));
        }
        if self.ledger.lock().failure.is_some() {
            return;
        }
        if message.msg_type == MsgHeartbeat && message.term >= self.node.raft.term {
            self.auditing.agreed = envelope.agreed;
            self.health.is_cluster_full = envelope.is_full;
        }
        // A peer that only asks for votes cannot hear this node, and is no part of its quorum.
        if !matches!(message.msg_type, MsgRequestVote | MsgRequestPreVote)
            && let Some(peer) = self.peers.get_mut(&postmark.from)
        {
            peer.silent_beats = 0;
            if message.msg_type == MsgHeartbeatResponse || envelope.condition.is_some() {
                peer.condition = Some(envelope.condition.unwrap_or_default());
            }
        }
        let is_wanted = match message.msg_type {
            MsgAppend => !self.is_swamped(),
            MsgTimeoutNow => !self.is_installing(),
            MsgAppendResponse | MsgHeartbeat | MsgHeartbeatResponse => true,
            MsgRequestVote | MsgRequestVoteResponse => true,
            MsgRequestPreVote | MsgRequestPreVoteResponse => true,
            _ => false,
        };
        if is_wanted && message.term != 0 && message.from == postmark.from {
            self.step(message);
        }
    }

    /// An entry that `message` shows this node to have had once, and that it lacks.
    fn forgotten(&self, message: &Message, acknowledged: Option<LogPoint>) -> Option<u64> {
        let raft = &self.node.raft;
        let (log, is_current) = (&raft.raft_log, message.term >= raft.term);
        match message.msg_type {
            // A leader commits on a follower no more than that has acknowledged.
            MessageType::MsgHeartbeat if is_current && message.commit > log.last_index() => {
                Some(message.commit)
            }
            MessageType::MsgHeartbeat if is_current => acknowledged
                .filter(|it| it.index > log.committed && !log.match_term(it.index, it.term))
                .map(|it| it.index),
            // The follower knows entries to be committed, which every later leader would have.
            MessageType::MsgAppendResponse if message.term == raft.term && !message.reject => {
                Some(message.index).filter(|&it| self.is_raft_leader() && it > log.last_index())
            }
            _ => None,
        }
    }

    fn is_swamped(&self) -> bool {
        self.writing.beats() > BUSY_DISK_BEATS
            || self.sits_out()
            || self.ledger.lock().rows.unflushed_weight() > self.limits().unflushed_max
    }

    pub(super) fn send(&mut self, messages: Vec<Message>) {
        for message in messages {
            let to = message.to;
            if message.msg_type == MessageType::MsgSnapshot {
                self.send_snapshot(to, message.term);
            } else if !self.post(message) {
                self.node.report_unreachable(to);
            }
        }
    }

    /// Tells the leader how this node is, with a message that Raft is never shown.
    pub(super) fn post_condition(&mut self) {
        self.post(Message {
            msg_type: MessageType::MsgHup,
            to: self.node.raft.leader_id,
            ..Message::default()
        });
    }

    fn post(&mut self, message: Message) -> bool {
        let postmark = Some(self.postmark(message.to));
        if self
            .peers
            .get(&message.to)
            .is_some_and(|p| p.link.is_none())
        {
            self.open_link(message.to);
        }
        let link = self.peers.get(&message.to).and_then(|p| p.link.as_ref());
        let (Some(link), Ok(bytes)) = (link, message.write_to_bytes()) else {
            return false;
        };
        let mut envelope = Envelope {
            postmark,
            message: bytes.into(),
            ..Envelope::default()
        };
        if matches!(
            message.msg_type,
            MessageType::MsgHeartbeatResponse | MessageType::MsgHup
        ) {
            envelope.condition = Some(self.condition());
        } else if message.msg_type == MessageType::MsgHeartbeat {
            let point = self.node.store().point(self.matched(message.to));
            envelope.acknowledged = point.map(|Point { index, term }| LogPoint { index, term });
            envelope.agreed = self.auditing.agreed;
            envelope.is_full = self.health.is_cluster_full;
        }
        link.outbox.try_send(envelope).is_ok()
    }

    pub(super) fn postmark(&self, to: u64) -> Postmark {
        Postmark {
            cluster: self.roster.cluster,
            generation: self.roster.generation,
            from: self.id,
            from_address: self.address.to_string(),
            to,
        }
    }

    fn open_link(&mut self, id: u64) {
        let Some(peer) = self.peers.get_mut(&id) else {
            return;
        };
        let (outbox, queue) = mpsc::channel(QUEUE_MAX);
        let mut client = PeerClient::new(self.env.channel(&peer.address));
        let (scope, finished) = (self.env.child(), self.finished.clone());
        let (running, token) = oneshot::channel();
        scope.spawn(async move {
            let _token = token;
            if let Err(status) = client.deliver(ReceiverStream::new(queue)).await
                && matches!(
                    status.code(),
                    Code::FailedPrecondition | Code::Unauthenticated
                )
            {
                let _ = finished.send(Box::new(move |driver| {
                    driver.note_refusal(id, status.message());
                    Ok(())
                }));
            }
        });
        peer.link = Some(Link {
            outbox,
            running,
            scope,
            beats: 0,
        });
    }

    fn note_refusal(&mut self, id: u64, refusal: &str) {
        if let Some(peer) = self.peers.get_mut(&id).filter(|p| p.refusal != refusal) {
            tracing::warn!("{} refuses this server: {refusal}", peer.address);
            peer.refusal = refusal.to_owned();
        }
    }

    pub(super) fn silence(&self, id: u64) -> u32 {
        match self.peers.get(&id) {
            Some(peer) => peer.silent_beats,
            None if id == self.id => 0,
            None => u32::MAX,
        }
    }

    pub(super) fn is_reachable(&self, id: u64) -> bool {
        self.silence(id) < REACHABLE_BEATS
    }

    /// The last entry that a leader knows a member to have.
    pub(super) fn matched(&self, id: u64) -> u64 {
        let progress = self.node.raft.prs().get(id);
        progress.map_or(0, |progress| progress.matched)
    }

    fn lag(&self, id: u64) -> u64 {
        let due = self.node.raft.raft_log.committed.max(self.announcement);
        due.saturating_sub(self.matched(id))
    }

    pub(super) fn is_caught_up(&self, id: u64) -> bool {
        self.matched(id) > 0 && self.lag(id) <= CAUGHT_UP_LAG
    }

    fn address_of<'a>(&'a self, member: &'a Member) -> &'a str {
        match self.peers.get(&member.id) {
            Some(peer) => &peer.address,
            None if member.id == self.id => &self.address,
            None => &member.address,
        }
    }

    /// Has a leader promote a learner that has caught up, and record addresses that have changed.
    pub(super) fn tend_roster(&self) {
        let Some(leader) = &self.leader else {
            return;
        };
        let mut tended = self.roster.clone();
        for member in &mut tended.members {
            member.address = self.address_of(member).to_owned();
        }
        let is_fit = |m: &&mut Member| self.is_reachable(m.id) && self.is_caught_up(m.id);
        if let Some(learner) = tended.members.iter_mut().filter(|m| !m.voter).find(is_fit) {
            learner.voter = true;
        }
        if tended != self.roster {
            // If another change is under way, the next beat tries again.
            drop(membership::propose(leader, tended));
        }
    }

    /// The applied roster, the term, and each member as this node sees it.
    pub(in crate::replica) fn report(&self) -> membership::Report {
        let status = |member: &Member| MdsStatus {
            id: member.id,
            address: self.address_of(member).to_owned(),
            role: match member.voter {
                true => MdsRole::Follower.into(),
                false => MdsRole::Learner.into(),
            },
            reachable: self.is_reachable(member.id),
            lag: self.leader.as_ref().map_or(0, |_| self.lag(member.id)),
            format: self
                .condition_of(member.id)
                .map_or(0, |it| it.format.max(1)),
            trouble: self.condition_of(member.id).unwrap_or_default().trouble,
        };
        membership::Report {
            roster: self.roster.clone(),
            term: self.node.raft.term,
            is_full: self.leader.is_some() && self.health.is_cluster_full,
            members: self.roster.members.iter().map(status).collect(),
        }
    }
}
