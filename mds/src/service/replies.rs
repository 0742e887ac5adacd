//! The reply cache of the protocols that have no sessions.
//!
//! A call's [`Progress`] commits with the change that the call made, so any later leader answers a
//! resend without running it again. Each host has a ring of rows, and so cannot push out another's.
//! A leader indexes a host's ring when it first needs it.

use std::{collections::BTreeMap, net::IpAddr, time::Duration};

use parking_lot::Mutex;
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;
use weft_proto::rpc::Call;

use super::{Service, Step};
use crate::{
    replica::Deposed,
    state::session::Progress,
    store::{Table, TableId, Txn},
};

pub(crate) const MAX_REPLIES_PER_HOST: u64 = 16_384;
/// Beyond this, the replies of the host that has been quiet for longest are dropped.
const MAX_REPLIES: usize = 1 << 20;
/// How long a quiet host's replies are kept.
const RETENTION: Duration = Duration::from_secs(15 * 60);
const SWEEP_INTERVAL: Duration = Duration::from_secs(60);
/// Only file data makes a call longer than this.
const CHECKED_BYTES: usize = 8192;

/// An IPv6 address, or an IPv4 one mapped to IPv6.
type Host = (u64, u64);

const REPLIES: Table<(Host, u32), Kept> = Table::new(TableId::Replies);

#[derive(Clone, PartialEq, prost::Message)]
struct Kept {
    /// Counts the host's rows. The row's place in the ring follows from it.
    #[prost(uint64, tag = "1")]
    number: u64,
    #[prost(message, required, tag = "2")]
    progress: Progress,
}

fn place(number: u64) -> u32 {
    (number % MAX_REPLIES_PER_HOST) as u32
}

/// What a call has in common with its resends. The port is no part of it, since a client may
/// redial from another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct CallKey {
    host: Host,
    /// The xid, then a checksum of the procedure, the user and the arguments.
    fingerprint: u64,
}

impl CallKey {
    pub(crate) fn of(call: &Call) -> Self {
        let address = match call.connection.peer().ip() {
            IpAddr::V4(ip) => ip.to_ipv6_mapped().to_bits(),
            IpAddr::V6(ip) => ip.to_bits(),
        };
        let header = [
            call.procedure.version,
            call.procedure.number,
            call.credential.flavor(),
            call.credential.uid().unwrap_or(u32::MAX),
            call.body.len() as u32,
        ];
        let checksum = crc32c::crc32c_append(
            crc32c::crc32c(header.map(u32::to_be_bytes).as_flattened()),
            &call.body[..call.body.len().min(CHECKED_BYTES)],
        );
        Self {
            host: ((address >> 64) as u64, address as u64),
            fingerprint: u64::from(call.xid) << 32 | u64::from(checksum),
        }
    }
}

/// The index of one host's rows.
#[derive(Default)]
struct Ring {
    next: u64,
    /// Each row's number, by fingerprint, and the reverse.
    numbers: BTreeMap<u64, u64>,
    fingerprints: BTreeMap<u64, u64>,
    used: Duration,
}

impl Ring {
    fn load(txn: &Txn<'_>, host: Host, now: Duration) -> Self {
        let mut ring = Self {
            used: now,
            ..Self::default()
        };
        for (_, kept) in REPLIES.all(txn, &host) {
            ring.index(kept.progress.fingerprint, kept.number);
        }
        ring
    }

    fn index(&mut self, fingerprint: u64, number: u64) {
        let overwritten = number.checked_sub(MAX_REPLIES_PER_HOST);
        if let Some(old) = overwritten.and_then(|old| self.fingerprints.remove(&old)) {
            self.numbers.remove(&old);
        }
        self.numbers.insert(fingerprint, number);
        self.fingerprints.insert(number, fingerprint);
        self.next = self.next.max(number + 1);
    }
}

#[derive(Default)]
pub(super) struct Rings {
    hosts: BTreeMap<Host, Ring>,
    rows: usize,
}

impl Rings {
    /// A host that has no rows gets no ring until it is to have one.
    fn find(&mut self, txn: &Txn<'_>, host: Host, now: Duration) -> Option<&mut Ring> {
        if !self.hosts.contains_key(&host) && REPLIES.any(txn, &host) {
            let ring = Ring::load(txn, host, now);
            self.rows += ring.fingerprints.len();
            self.hosts.insert(host, ring);
        }
        self.hosts.get_mut(&host)
    }

    fn forget(&mut self, txn: &mut Txn<'_>, host: Host) {
        let ring = self.hosts.remove(&host).unwrap_or_default();
        self.rows -= ring.fingerprints.len();
        for number in ring.fingerprints.into_keys() {
            REPLIES.delete(txn, &(host, place(number)));
        }
    }
}

impl Step<'_, '_> {
    /// How far an earlier copy of a call came, if it wrote anything.
    pub(crate) fn earlier_progress(&mut self, key: &CallKey) -> Option<Progress> {
        let ring = self.memory.replies.find(self.txn, key.host, self.uptime)?;
        let number = *ring.numbers.get(&key.fingerprint)?;
        Some(REPLIES.get(self.txn, &(key.host, place(number)))?.progress)
    }

    /// Stores or replaces a call's progress. It changes the memory, so nothing may undo it.
    pub(crate) fn keep_progress(&mut self, key: &CallKey, mut progress: Progress) {
        let rings = &mut self.memory.replies;
        if rings.rows >= MAX_REPLIES
            && let Some((&quietest, _)) = rings.hosts.iter().min_by_key(|(_, ring)| ring.used)
        {
            rings.forget(self.txn, quietest);
        }
        rings.find(self.txn, key.host, self.uptime);
        let ring = rings.hosts.entry(key.host).or_default();
        let number = ring.numbers.get(&key.fingerprint).map_or(ring.next, |n| *n);
        rings.rows -= ring.fingerprints.len();
        ring.index(key.fingerprint, number);
        rings.rows += ring.fingerprints.len();
        ring.used = self.uptime;
        progress.fingerprint = key.fingerprint;
        REPLIES.put(
            self.txn,
            &(key.host, place(number)),
            &Kept { number, progress },
        );
    }

    /// Drops the replies of the host that follows `after` if it has gone quiet, and gives the host.
    fn sweep_host(&mut self, after: Option<Host>) -> Option<Host> {
        let after = after.map(|host| (host, u32::MAX));
        let ((host, _), _) = REPLIES.scan(self.txn, &(), after.as_ref(), 1).pop()?;
        let rings = &mut self.memory.replies;
        if self.uptime > rings.find(self.txn, host, self.uptime)?.used + RETENTION {
            rings.forget(self.txn, host);
        }
        Some(host)
    }
}

/// The calls that hold a [`Turn`], each with a token that is cancelled at its end.
#[derive(Default)]
pub(super) struct Turns(Mutex<BTreeMap<CallKey, CancellationToken>>);

/// While it lasts, no other copy of its call runs.
pub(crate) struct Turn<'a>(&'a Turns, CallKey);

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        if let Some(ended) = self.0.0.lock().remove(&self.1) {
            ended.cancel();
        }
    }
}

impl Service {
    /// Waits until any earlier copy of a call has ended.
    pub(crate) async fn take_turn(&self, key: CallKey) -> Turn<'_> {
        use std::collections::btree_map::Entry;
        loop {
            let ended = match self.turns.0.lock().entry(key) {
                Entry::Occupied(running) => running.get().clone(),
                Entry::Vacant(free) => {
                    free.insert(CancellationToken::new());
                    return Turn(&self.turns, key);
                }
            };
            ended.cancelled().await;
        }
    }

    pub(super) async fn sweep_replies(&self) -> Result<(), Deposed> {
        loop {
            sleep(SWEEP_INTERVAL).await;
            let mut after = None;
            while let Some(host) = self.run(|step| step.sweep_host(after)).await? {
                after = Some(host);
                tokio::task::yield_now().await;
            }
        }
    }
}
