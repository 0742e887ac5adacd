//! What this term's leader has heard from the data servers. None of it is replicated.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use weft_proto::{
    control::v1::{DiskSpace, GroupReport, HeartbeatRequest, ReplicaGroup},
    id::{DsId, GroupId},
};

/// How long a data server may serve after asking for a renewal.
pub(super) const LEASE: Duration = Duration::from_secs(5);
/// The lease as the leader counts it, allowing for clocks that run at different rates.
const LEASE_WITH_MARGIN: Duration = LEASE.saturating_add(Duration::from_millis(250));
/// How long a lease outlasts a farewell. When a whole cluster is stopped, this keeps the last
/// server to go from being left with the only copy in sync.
const FAREWELL: Duration = Duration::from_secs(1);
/// A heartbeat that arrives within this long of a rival's first may be from a process that has ended.
const STRAGGLE: Duration = Duration::from_millis(500);
/// How many rivals are remembered at once.
const CLAIMS_MAX: usize = 1024;

/// How things stand for an incarnation that may be a copy of the registered one.
pub(super) enum Claim {
    /// The registered one has no lease, and this one has not asked before.
    First,
    /// The same, but it has asked before.
    Vacant,
    /// The registered one may still have a lease.
    Leased,
    /// The registered one has been heard since this one first asked, so both run.
    Refuted,
}

pub(super) struct Roster {
    /// When any lease from an earlier leader has ended.
    inherited_lease_end: Duration,
    contacts: BTreeMap<DsId, Contact>,
    cuts: BTreeMap<DsId, u64>,
    /// When each rival incarnation first asked.
    claims: BTreeMap<(DsId, u64), Duration>,
    /// Forgotten groups that an operator has asked to have deleted.
    condemned: BTreeSet<(DsId, GroupId)>,
}

struct Contact {
    heard: Duration,
    lease_end: Duration,
    /// When the leases of its other incarnations end.
    other_lease_end: Duration,
    /// Since when it has said that its disk fails.
    faulty_since: Option<Duration>,
    /// With `groups` in order.
    report: HeartbeatRequest,
}

impl Roster {
    pub(super) fn new(now: Duration) -> Self {
        Self {
            inherited_lease_end: now + LEASE_WITH_MARGIN,
            contacts: BTreeMap::new(),
            cuts: BTreeMap::new(),
            claims: BTreeMap::new(),
            condemned: BTreeSet::new(),
        }
    }

    pub(super) fn hear(&mut self, mut report: HeartbeatRequest, now: Duration) {
        let id = DsId(report.ds);
        let other_lease_end = match self.contacts.get(&id) {
            Some(old) if old.report.incarnation == report.incarnation => old.other_lease_end,
            _ => self.lease_end(id),
        };
        let lease_end = if report.stopping {
            self.lease_end(id).min(now + FAREWELL)
        } else {
            now + LEASE_WITH_MARGIN
        };
        self.claims.remove(&(id, report.incarnation));
        report.groups.sort_by_key(|group| group.group);
        let faulty_since = self.contacts.get(&id).and_then(|old| old.faulty_since);
        let contact = Contact {
            heard: now,
            faulty_since: report.faulty.then(|| faulty_since.unwrap_or(now)),
            lease_end: other_lease_end.max(lease_end),
            other_lease_end,
            report,
        };
        self.contacts.insert(id, contact);
    }

    /// `is_up` is what the tables say of the registered incarnation, which an earlier leader may have
    /// given a lease.
    pub(super) fn claim(
        &mut self,
        id: DsId,
        incarnation: u64,
        is_up: bool,
        now: Duration,
    ) -> Claim {
        let earlier = self.claims.get(&(id, incarnation)).copied();
        if earlier.is_none() {
            if self.claims.len() >= CLAIMS_MAX {
                self.claims.pop_first();
            }
            self.claims.insert((id, incarnation), now);
        }
        let heard = self.contacts.get(&id).map(|contact| contact.heard);
        let is_leased = match heard {
            Some(_) => self.is_live(id, now),
            None => is_up && now < self.inherited_lease_end,
        };
        match earlier {
            Some(first) if is_leased && heard > Some(first + STRAGGLE) => Claim::Refuted,
            _ if is_leased => Claim::Leased,
            Some(_) => Claim::Vacant,
            None => Claim::First,
        }
    }

    pub(super) fn lease_end(&self, id: DsId) -> Duration {
        (self.contacts.get(&id)).map_or(self.inherited_lease_end, |contact| contact.lease_end)
    }

    /// The age of its last heartbeat.
    pub(super) fn silence(&self, id: DsId, now: Duration) -> Option<Duration> {
        Some(now.saturating_sub(self.contacts.get(&id)?.heard))
    }

    /// Its last heartbeat.
    pub(super) fn report(&self, id: DsId) -> Option<&HeartbeatRequest> {
        Some(&self.contacts.get(&id)?.report)
    }

    pub(super) fn group_report(&self, id: DsId, group: &ReplicaGroup) -> Option<&GroupReport> {
        let groups = &self.report(id)?.groups;
        let index = groups.binary_search_by_key(&group.id, |report| report.group);
        groups.get(index.ok()?)
    }

    /// The size of one copy of the group.
    pub(super) fn group_bytes(&self, group: &ReplicaGroup) -> u64 {
        (group.member_ids())
            .filter_map(|id| self.group_report(id, group)?.used_bytes)
            .max()
            .unwrap_or(0)
    }

    pub(super) fn space(&self, id: DsId) -> Option<DiskSpace> {
        self.report(id)?.space
    }

    /// Whether it has a lease from this leader and means to keep it.
    pub(super) fn is_live(&self, id: DsId, now: Duration) -> bool {
        let live = |contact: &Contact| now < contact.lease_end && !contact.report.stopping;
        self.contacts.get(&id).is_some_and(live)
    }

    /// Whether it is live and its disk works.
    pub(super) fn is_sound(&self, id: DsId, now: Duration) -> bool {
        self.is_live(id, now) && self.report(id).is_some_and(|report| !report.faulty)
    }

    /// For how long it has been away, or has said that its disk fails.
    pub(super) fn useless_for(&self, id: DsId, now: Duration) -> Duration {
        let failed = self.contacts.get(&id).and_then(|it| it.faulty_since);
        now.saturating_sub(failed.unwrap_or(Duration::MAX).min(self.lease_end(id)))
    }

    /// Whether `heir` can carry on without `other`. A failing disk still has all that was committed,
    /// so it is not given up for a server that may have died before it failed.
    pub(super) fn can_relieve(&self, heir: DsId, other: DsId, now: Duration) -> bool {
        let heard = self.contacts.get(&heir).map(|contact| contact.heard);
        let failed = self.contacts.get(&other).and_then(|it| it.faulty_since);
        self.is_sound(heir, now) && heard > failed
    }

    /// Whether `survivor` was still running when the lease of `other` ended. Servers that lose
    /// power together do not outlive each other, so all of them stay in sync.
    pub(super) fn outlived(&self, survivor: DsId, other: DsId, now: Duration) -> bool {
        let heard = self.contacts.get(&survivor).map(|contact| contact.heard);
        self.is_live(survivor, now) && heard >= Some(self.lease_end(other))
    }

    pub(super) fn condemn(&mut self, copies: impl Iterator<Item = (DsId, GroupId)>) {
        self.condemned.extend(copies);
    }

    pub(super) fn is_condemned(&self, id: DsId, group: GroupId) -> bool {
        self.condemned.contains(&(id, group))
    }

    pub(super) fn cut_off(&mut self, id: DsId) {
        *self.cuts.entry(id).or_default() += 1;
    }

    pub(super) fn cuts(&self, id: DsId) -> u64 {
        self.cuts.get(&id).copied().unwrap_or(0)
    }
}
