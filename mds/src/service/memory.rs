//! What a leader keeps only in memory.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::IpAddr,
    sync::Arc,
    time::Duration,
};

use bytes::Bytes;
use hashlink::LruCache;
use weft_proto::{
    id::FileId,
    nfs4::{ChannelAttrs, SequenceArgs},
    rpc::Connection,
    session::{SLOTS_MAX, Slots},
};

use super::{backchannel::CallbackSlot, detours::Detours, namesakes::Clashes, replies::Rings};
use crate::{
    data::Exposure,
    fs::Time,
    state::{
        Client, ClientId, StateId,
        session::{Limits, Progress, SESSIONS, SLOTS, Session, SessionKey, SessionNumber},
    },
    store::Txn,
};

/// How many recently recalled files are remembered.
const MAX_CONTENDED_FILES: usize = 16_384;

/// How many of a session's connections are remembered, for each direction.
const MAX_SESSION_CONNECTIONS: usize = 64;

/// Beyond half of this, only a client with fewer than [`SESSIONS_WHEN_CROWDED`] gets another.
const MAX_SESSIONS: usize = 131_072;
const SESSIONS_WHEN_CROWDED: usize = 2;

/// What the replies in all slots may come to. Beyond it, a resend is answered from the tables.
const MAX_CACHED_REPLY_BYTES: usize = 128 << 20;

pub(crate) struct Memory {
    /// One for each client that has not been evicted.
    pub(crate) leases: BTreeMap<ClientId, Lease>,
    /// How many of those each host has.
    hosts: BTreeMap<Option<IpAddr>, usize>,
    /// The length of the replies that the sessions' slots hold.
    cached_reply_bytes: usize,
    /// When the leader was last known to be answering, and when clients last may not have been heard.
    pub(super) ticked: Duration,
    pub(super) disturbed: Option<Duration>,
    /// The sessions that have been used in this term.
    pub(crate) sessions: BTreeMap<SessionKey, LiveSession>,
    /// How many requests hold a slot.
    pub(crate) requests: usize,
    pub(super) replies: Rings,
    pub(super) detours: Detours,
    /// Files in which a lock has been freed that a lock host may be waiting for.
    pub(super) unlocked: BTreeSet<FileId>,
    pub(super) exposures: BTreeMap<FileId, Exposure>,
    /// Access times that are yet to be stored.
    pub(super) reads: BTreeMap<FileId, Time>,
    pub(super) clashes: Clashes,
    /// Counts the rounds of calls to data servers.
    pub(super) rounds: u64,
    /// No data server still acts on a grant from an earlier term.
    pub(super) earlier_grants_gone: bool,
    /// When a delegation of each file was last recalled.
    pub(super) contended: LruCache<FileId, Duration>,
    /// The recalls and evictions that have a task.
    pub(super) recalling: BTreeSet<StateId>,
    pub(super) evicting: BTreeSet<ClientId>,
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Lease {
    pub(crate) renewed: Duration,
    /// Where the client came from.
    pub(super) host: Option<IpAddr>,
    /// The lease period under earlier leaders.
    pub(super) promised: Duration,
    /// The client is a lock host, which has no way to renew.
    pub(super) endless: bool,
    /// The client has yet to acknowledge a revoked delegation.
    pub(crate) has_revoked: bool,
    pub(super) asked_for_delegations: Option<Duration>,
}

pub(crate) struct LiveSession {
    pub(crate) slots: Slots,
    /// By slot, requests that an earlier leader began and may not have answered.
    pub(crate) unfinished: BTreeMap<u32, Progress>,
    /// Whether the client is to be told when it has no backchannel.
    pub(crate) wants_backchannel: bool,
    pub(crate) is_protected: bool,
    pub(crate) fore: Connections,
    pub(crate) back: Connections,
    pub(super) callback: Arc<tokio::sync::Mutex<CallbackSlot>>,
}

/// The connections bound to one channel, oldest first.
#[derive(Default)]
pub(crate) struct Connections(Vec<Connection>);

impl Connections {
    pub(crate) fn bind(&mut self, connection: &Connection) {
        if self.contains(connection) {
            return;
        }
        self.0.retain(|known| !known.is_closed());
        if self.0.len() == MAX_SESSION_CONNECTIONS {
            self.0.remove(0);
        }
        self.0.push(connection.clone());
    }

    pub(crate) fn contains(&self, connection: &Connection) -> bool {
        self.0.contains(connection)
    }

    pub(crate) fn newest(&self) -> Option<&Connection> {
        self.0.iter().rfind(|connection| !connection.is_closed())
    }
}

impl From<ChannelAttrs> for Limits {
    fn from(attrs: ChannelAttrs) -> Self {
        Self {
            request_bytes: attrs.max_request,
            response_bytes: attrs.max_response,
            cached_response_bytes: attrs.max_response_cached,
            operations: attrs.max_operations,
            slots: attrs.max_requests,
        }
    }
}

impl From<Limits> for ChannelAttrs {
    fn from(limits: Limits) -> Self {
        Self {
            max_request: limits.request_bytes,
            max_response: limits.response_bytes,
            max_response_cached: limits.cached_response_bytes,
            max_operations: limits.operations,
            max_requests: limits.slots,
            ..Self::default()
        }
    }
}

impl LiveSession {
    /// Whether a request is a resend of one that has run, in part or whole.
    pub(crate) fn has_begun(&self, args: &SequenceArgs) -> bool {
        let unfinished = self.unfinished.get(&args.slot);
        self.slots.has_seen(args) || unfinished.is_some_and(|it| it.sequence_id == args.sequence)
    }

    pub(crate) fn new(record: &Session) -> Self {
        Self {
            slots: Slots::new(record.fore.into()),
            unfinished: BTreeMap::new(),
            wants_backchannel: record.has_backchannel,
            is_protected: record.is_protected,
            fore: Connections::default(),
            back: Connections::default(),
            callback: Arc::new(
                CallbackSlot {
                    unsure: record.callback_sequence != 0,
                }
                .into(),
            ),
        }
    }

    /// A session that an earlier leader served, with as many of its replies as fit in `room`.
    fn inherited(txn: &Txn<'_>, record: &Session, room: usize) -> Self {
        let mut session = Self {
            slots: Slots::inherited(record.fore.into()),
            ..Self::new(record)
        };
        for ((_, slot), progress) in SLOTS.scan(txn, &record.key(), None, SLOTS_MAX as usize) {
            let Progress {
                sequence_id,
                fingerprint,
                ..
            } = progress;
            if progress.reply.is_empty() || progress.finished && progress.fences.is_empty() {
                let room = room - session.slots.cached_bytes();
                let reply = Some(progress.reply).filter(|reply| (1..=room).contains(&reply.len()));
                session.slots.restore(slot, sequence_id, fingerprint, reply);
            } else {
                // The resend must count as new, so that it runs from where this one stopped.
                session
                    .slots
                    .restore(slot, sequence_id.wrapping_sub(1), 0, None);
                session.unfinished.insert(slot, progress);
            }
        }
        session
    }
}

impl Memory {
    pub(super) fn new(now: Duration) -> Self {
        Self {
            leases: BTreeMap::new(),
            hosts: BTreeMap::new(),
            cached_reply_bytes: 0,
            ticked: now,
            disturbed: None,
            sessions: BTreeMap::new(),
            requests: 0,
            replies: Rings::default(),
            detours: Detours::default(),
            unlocked: BTreeSet::new(),
            exposures: BTreeMap::new(),
            reads: BTreeMap::new(),
            clashes: Clashes::default(),
            rounds: 0,
            earlier_grants_gone: false,
            contended: LruCache::new(MAX_CONTENDED_FILES),
            recalling: BTreeSet::new(),
            evicting: BTreeSet::new(),
        }
    }

    /// A session, which is read from the tables at its first use in this term.
    pub(crate) fn session(&mut self, txn: &Txn<'_>, key: SessionKey) -> Option<&mut LiveSession> {
        use std::collections::btree_map::Entry;
        match self.sessions.entry(key) {
            Entry::Occupied(live) => Some(live.into_mut()),
            Entry::Vacant(place) => {
                let room = MAX_CACHED_REPLY_BYTES.saturating_sub(self.cached_reply_bytes);
                let session = LiveSession::inherited(txn, &SESSIONS.get(txn, &key)?, room);
                self.cached_reply_bytes += session.slots.cached_bytes();
                Some(place.insert(session))
            }
        }
    }

    /// Ends a request on its slot, which keeps the reply if there is room.
    pub(crate) fn finish(&mut self, key: SessionKey, args: &SequenceArgs, reply: Option<Bytes>) {
        self.requests -= 1;
        if let Some(LiveSession { slots, .. }) = self.sessions.get_mut(&key) {
            let others = self.cached_reply_bytes - slots.cached_bytes();
            let has_room = self.cached_reply_bytes < MAX_CACHED_REPLY_BYTES;
            slots.finish(args, reply.filter(|_| has_room));
            self.cached_reply_bytes = others + slots.cached_bytes();
        }
    }

    /// Whether a client that has this many sessions may have another.
    pub(crate) fn has_room_for_session(&self, held: usize) -> bool {
        let is_crowded = self.sessions.len() >= MAX_SESSIONS / 2;
        self.sessions.len() < MAX_SESSIONS && (!is_crowded || held < SESSIONS_WHEN_CROWDED)
    }

    pub(crate) fn forget_session(&mut self, key: SessionKey) {
        if let Some(session) = self.sessions.remove(&key) {
            self.cached_reply_bytes -= session.slots.cached_bytes();
        }
    }

    pub(super) fn sessions_of(
        &self,
        client: ClientId,
    ) -> impl Iterator<Item = (&SessionKey, &LiveSession)> {
        self.sessions
            .range((client, SessionNumber(0))..=(client, SessionNumber(u64::MAX)))
    }

    pub(crate) fn can_call_back(&self, client: ClientId) -> bool {
        self.sessions_of(client)
            .any(|(_, session)| session.back.newest().is_some())
    }

    /// Starts a client's lease.
    pub(super) fn enrol(&mut self, client: &Client, now: Duration) -> &mut Lease {
        let host = client.address.parse().ok();
        *self.hosts.entry(host).or_default() += 1;
        let lease = self.leases.entry(client.id).or_default();
        (lease.host, lease.renewed) = (host, now);
        lease
    }

    pub(super) fn clients_at(&self, host: Option<IpAddr>) -> usize {
        self.hosts.get(&host).copied().unwrap_or(0)
    }

    pub(crate) fn renew(&mut self, client: ClientId, now: Duration) -> Lease {
        let lease = self.leases.entry(client).or_default();
        lease.renewed = now;
        *lease
    }

    pub(super) fn forget_client(&mut self, client: ClientId) {
        let sessions: Vec<SessionKey> = self.sessions_of(client).map(|(key, _)| *key).collect();
        for key in sessions {
            self.forget_session(key);
        }
        if let Some(lease) = self.leases.remove(&client)
            && let Some(count) = self.hosts.get_mut(&lease.host)
        {
            *count -= 1;
            if *count == 0 {
                self.hosts.remove(&lease.host);
            }
        }
    }
}
