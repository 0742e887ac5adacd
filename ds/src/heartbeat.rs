//! The data server's standing with the metadata leader: its lease, and the groups that it is in.
//!
//! Invariants:
//! - A lease counts from when it was asked for, and is for one incarnation.
//! - A reply's groups and era take effect before its lease does.
//! - A group's record is in the manifest on disk before the server acts on it. If the disk refuses
//!   the manifest, the server acts but takes no writes.
//! - The directory takes the cluster's format before the records that came with it. If the disk
//!   refuses that, only a server that already held groups acts, so that they can still be read.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::{
        Arc,
        atomic::{
            AtomicU64,
            Ordering::{Acquire, Relaxed, Release},
        },
    },
    time::Duration,
};

use parking_lot::Mutex;
use tokio::{
    sync::{Notify, watch},
    time::{sleep, timeout},
};
use tonic::{Code, Status};
use weft_proto::{
    complaint::Complaint,
    control::{
        self, Leaders,
        v1::{
            self, GrantEra, GroupReport, HeartbeatReply, HeartbeatRequest,
            heartbeat_reply::Assignment, registry_client::RegistryClient,
        },
    },
    format::Format,
    id::{Epoch, GroupId, Stamp, Term},
};

use crate::{
    disk::Manifest,
    error::{Error, Result},
    node::{Core, MDS_PATIENCE},
    pulse::Condition,
};

const INTERVAL: Duration = Duration::from_secs(1);
const INTERVAL_AFTER_FAILURE: Duration = Duration::from_millis(200);
/// A server that has never had a lease logs a new reason at most once in this many heartbeats.
const ROUNDS_PER_COMPLAINT: u64 = 50;
/// The least time between heartbeats, however often one is asked for.
const GAP: Duration = Duration::from_millis(25);
/// How long a server whose disk failed asks to be spared.
const FAULTY_FOR: Duration = Duration::from_secs(15);
const FAREWELL_PATIENCE: Duration = Duration::from_millis(500);

pub(crate) struct Standing {
    lease: Mutex<Lease>,
    dealings: Mutex<Dealings>,
    /// Heartbeats are numbered from 1.
    started_round: AtomicU64,
    answered_round: AtomicU64,
    /// What the manifest is to be.
    manifest: Mutex<Manifest>,
    manifest_changed: Notify,
    refusal: watch::Sender<Option<String>>,
    /// The last heartbeat, for a farewell that cannot wait for the locks that a new one takes.
    last_request: Mutex<Option<HeartbeatRequest>>,
    /// The metadata servers that the operator named, and those that the leader last named.
    mds: Mutex<[Vec<String>; 2]>,
}

#[derive(Default)]
struct Lease {
    end: Duration,
    /// The incarnation that it is for.
    faults: u64,
    is_given_up: bool,
    /// The disk is hung, so the server neither serves nor asks for a lease.
    is_suspended: bool,
}

#[derive(Default)]
struct Dealings {
    /// The highest that it has seen.
    term: Term,
    era: GrantEra,
    /// The latest era before which no grant is in use.
    drained_era: GrantEra,
    revision: u64,
    restoring: bool,
    /// The highest that the cluster has had.
    format: Format,
    faults: u64,
    faulty_until: Duration,
}

impl Standing {
    pub fn new(manifest: Manifest, mds: &[String]) -> Self {
        Self {
            lease: Mutex::default(),
            dealings: Mutex::default(),
            started_round: AtomicU64::new(0),
            answered_round: AtomicU64::new(0),
            manifest: Mutex::new(manifest),
            manifest_changed: Notify::new(),
            refusal: watch::Sender::new(None),
            last_request: Mutex::default(),
            mds: Mutex::new([mds.to_vec(), Vec::new()]),
        }
    }

    pub fn suspend(&self) {
        self.lease.lock().is_suspended = true;
    }

    pub fn resume(&self) {
        self.lease.lock().is_suspended = false;
    }

    pub fn known_mds(&self) -> BTreeSet<String> {
        self.mds.lock().iter().flatten().cloned().collect()
    }

    pub fn started_round(&self) -> u64 {
        self.started_round.load(Relaxed)
    }

    pub fn answered_round(&self) -> u64 {
        self.answered_round.load(Acquire)
    }

    pub async fn refusal(&self) -> String {
        let mut refusal = self.refusal.subscribe();
        let _ = refusal.wait_for(Option::is_some).await;
        refusal.borrow().clone().unwrap_or_default()
    }
}

impl Core {
    pub fn start_heartbeats(self: &Arc<Self>) {
        self.env.spawn(self.clone().beat());
        self.env.spawn(self.clone().store_manifests());
    }

    pub fn check_lease(&self) -> Result<()> {
        let lease = self.standing.lease.lock();
        let holds = self.env.uptime() < lease.end && lease.faults == self.store.faults();
        (holds && !lease.is_given_up && !lease.is_suspended)
            .then_some(())
            .ok_or(Error::NoLease)
    }

    /// Refuses a message from an earlier term. A later term voids every grant.
    pub fn see_term(&self, term: Term) -> Result<()> {
        let mut dealings = self.standing.dealings.lock();
        if term > dealings.term {
            dealings.term = term;
            self.grants.void_all();
            self.nudge.notify_one();
        }
        (term == dealings.term).then_some(()).ok_or(Error::Again)
    }

    /// Like [`Self::see_term`], for a message's stamp.
    pub fn see_stamp(&self, stamp: Option<v1::Stamp>) -> Result<Stamp> {
        let stamp = Stamp::from(stamp.unwrap_or_default());
        self.see_term(stamp.term)?;
        self.pulse.see(stamp);
        Ok(stamp)
    }

    pub async fn say_farewell(&self) {
        self.standing.lease.lock().is_given_up = true;
        if self.standing.answered_round() > 0 && !self.standing.lease.lock().is_suspended {
            // From this version on, no copy of the directory that was made while it ran passes.
            self.pulse.raise();
            let _ = timeout(FAREWELL_PATIENCE, self.pulse.beat()).await;
            if let Ok(Err(status)) = timeout(FAREWELL_PATIENCE, self.send(self.request().0)).await
                && self.is_final(&status)
            {
                (self.standing.refusal).send_replace(Some(status.message().into()));
            }
        }
    }

    /// Gives up the lease because of the disk. Gives false if it is worth trying again.
    pub async fn repeat_as_farewell(&self, leaders: &Leaders) -> bool {
        let Some(last) = self.standing.last_request.lock().clone() else {
            return true;
        };
        let request = HeartbeatRequest {
            stopping: true,
            faulty: true,
            trouble: self.health.condition().trouble(),
            ..last
        };
        let outcome = send_to(leaders, request).await;
        outcome.map_or_else(|status| status.code() == Code::Aborted, |_| true)
    }

    async fn beat(self: Arc<Self>) {
        let (mut complaint, mut at_start) = (String::new(), Complaint::default());
        while !self.standing.lease.lock().is_given_up {
            if self.standing.lease.lock().is_suspended {
                let _ = timeout(INTERVAL, self.nudge.notified()).await;
                continue;
            }
            let round = self.standing.started_round.fetch_add(1, Relaxed) + 1;
            let (asked, (request, faults)) = (self.env.uptime(), self.request());
            let interval = match self.send(request).await {
                Ok(reply) => {
                    let has_complained = !std::mem::take(&mut complaint).is_empty();
                    if has_complained || self.standing.answered_round() == 0 {
                        tracing::info!(id = %self.id, "the metadata leader has granted a lease");
                    }
                    if self.accept(reply, asked, faults).is_ok() {
                        (self.standing.answered_round).store(round, Release);
                    }
                    self.progress.send_replace(());
                    INTERVAL
                }
                Err(status) if self.is_final(&status) => {
                    self.standing.lease.lock().is_given_up = true;
                    self.standing
                        .refusal
                        .send_replace(Some(status.message().into()));
                    return;
                }
                Err(status) if self.standing.answered_round() == 0 => {
                    // The reason differs with the server that was asked last, unless it is the leader's.
                    if complaint.is_empty()
                        || round.is_multiple_of(ROUNDS_PER_COMPLAINT)
                        || status.code() == Code::AlreadyExists
                    {
                        complaint = control::reason(&status).into();
                    }
                    at_start.make(format!("waiting for the metadata servers: {complaint}"));
                    INTERVAL_AFTER_FAILURE
                }
                Err(status) => {
                    // An election that the lease outlasts is not worth a line.
                    if complaint != status.message() && self.check_lease().is_err() {
                        complaint = status.message().into();
                        tracing::warn!("waiting for the metadata servers: {complaint}");
                    }
                    INTERVAL_AFTER_FAILURE
                }
            };
            sleep(GAP).await;
            let _ = timeout(interval - GAP, self.nudge.notified()).await;
        }
    }

    /// A wrong secret is final only at the start: later, it is some other server that has it.
    fn is_final(&self, status: &Status) -> bool {
        status.code() == Code::FailedPrecondition
            || status.code() == Code::Unauthenticated && self.standing.answered_round() == 0
    }

    async fn send(&self, request: HeartbeatRequest) -> Result<HeartbeatReply, Status> {
        *self.standing.last_request.lock() = Some(request.clone());
        let reply = send_to(&self.leaders, request).await?;
        self.leaders.learn(&reply.mds);
        self.standing.mds.lock()[1].clone_from(&reply.mds);
        Ok(reply)
    }

    /// Whether the disk has failed lately, or still does.
    pub fn is_faulty(&self) -> bool {
        self.env.uptime() < self.standing.dealings.lock().faulty_until
            || self.health.condition() != Condition::Sound
    }

    /// The next heartbeat, and the count of faults that its incarnation stands for.
    fn request(&self) -> (HeartbeatRequest, u64) {
        let (now, faults) = (self.env.uptime(), self.store.faults());
        let (condition, (directory_version, witness)) =
            (self.health.condition(), self.pulse.report());
        let groups: Vec<_> = self.groups.read().values().cloned().collect();
        let mut dealings = self.standing.dealings.lock();
        if std::mem::replace(&mut dealings.faults, faults) != faults {
            dealings.faulty_until = now + FAULTY_FOR;
            groups.iter().for_each(|group| group.break_sessions());
        }
        let manifest = self.standing.manifest.lock().clone();
        let mut reports: BTreeMap<_, _> = (groups.iter())
            .filter_map(|group| Some((group.id.0, group.report()?)))
            .collect();
        let mut stored = manifest.groups;
        stored.retain(|record| {
            let is_stray = !reports.contains_key(&record.id);
            reports.entry(record.id).or_default();
            is_stray || dealings.restoring
        });
        let measured = |(group, report)| GroupReport {
            group,
            used_bytes: self.store.used_bytes(GroupId(group)),
            ..report
        };
        let options = self.options.lock().clone();
        let request = HeartbeatRequest {
            cluster: manifest.cluster,
            ds: self.id.0,
            incarnation: self.incarnation(faults),
            control_address: options.control_address,
            nfs_address: options.nfs_address.to_string(),
            zone: options.zone,
            space: self.store.space(),
            traffic: Some(self.counters.traffic()),
            era: Some(dealings.drained_era),
            revision: dealings.revision,
            groups: reports.into_iter().map(measured).collect(),
            stored,
            stored_is_complete: dealings.restoring,
            faulty: now < dealings.faulty_until || condition != Condition::Sound,
            stopping: self.standing.lease.lock().is_given_up,
            version: env!("CARGO_PKG_VERSION").into(),
            format: Format::NEWEST.number(),
            directory_version,
            witness,
            trouble: condition.trouble(),
        };
        (request, faults)
    }

    fn accept(self: &Arc<Self>, reply: HeartbeatReply, asked: Duration, faults: u64) -> Result<()> {
        let era = reply.era.unwrap_or_default();
        self.see_term(Term(era.term))?;
        self.clock.hear(reply.clock, asked, self.env.uptime());
        self.see_format(Format::new(reply.format));
        self.pulse.hear(&reply, faults);
        if let Some(assignment) = &reply.assignment {
            self.assign(assignment, reply.cluster);
        }
        for &group in &reply.discard {
            self.discard(GroupId(group));
        }
        self.repairs.set_rate(reply.repair_bytes_per_second);
        self.min_copies.store(reply.min_copies, Relaxed);
        let mut dealings = self.standing.dealings.lock();
        dealings.revision = reply.revision;
        if reply.restoring && !dealings.restoring {
            self.nudge.notify_one();
        }
        dealings.restoring = reply.restoring;
        let is_new_era = std::mem::replace(&mut dealings.era, era) != era;
        // While the lease was over, the leader revoked grants without a word.
        if is_new_era || self.check_lease().is_err() {
            self.grants.void_all();
        }
        if is_new_era {
            self.env.spawn(self.clone().drain(era));
        }
        let mut lease = self.standing.lease.lock();
        lease.end = asked + Duration::from_millis(reply.lease_milliseconds.into());
        lease.faults = faults;
        Ok(())
    }

    fn see_format(&self, format: Format) {
        let (format, mut dealings) = (format.min(Format::NEWEST), self.standing.dealings.lock());
        if format > dealings.format {
            dealings.format = format;
            self.standing.manifest_changed.notify_one();
        }
    }

    /// Tells the leader once the I/O under the grants of earlier eras has ended.
    async fn drain(self: Arc<Self>, era: GrantEra) {
        self.grants.drain_all().await;
        let mut dealings = self.standing.dealings.lock();
        if dealings.era == era {
            dealings.drained_era = era;
            self.nudge.notify_one();
        }
    }

    fn assign(self: &Arc<Self>, assignment: &Assignment, cluster: u64) {
        let mut records: BTreeMap<_, _> = (assignment.groups.iter())
            .map(|record| (GroupId(record.id), Some(record)))
            .collect();
        for &id in self.groups.read().keys() {
            records.entry(id).or_default();
        }
        for (id, record) in records {
            self.group_or_new(id)
                .assign(self, record, &assignment.peers);
        }
        self.edit_manifest(|manifest| {
            manifest.cluster = cluster;
            let current = assignment.groups.iter().filter(|record| !record.restored);
            let records = manifest.groups.drain(..).chain(current.cloned());
            let records: BTreeMap<_, _> = records.map(|record| (record.id, record)).collect();
            manifest.groups = records.into_values().collect();
        });
    }

    pub fn edit_manifest(&self, edit: impl FnOnce(&mut Manifest)) {
        edit(&mut self.standing.manifest.lock());
        self.standing.manifest_changed.notify_one();
    }

    /// Keeps the manifest on disk up to date, apart from the heartbeats, which must not wait.
    async fn store_manifests(self: Arc<Self>) {
        let mut stored = Some(self.standing.manifest.lock().clone());
        let mut has_served = stored.as_ref().is_some_and(|it| !it.groups.is_empty());
        let mut has_format = true;
        loop {
            let changed = self.standing.manifest_changed.notified();
            if stored.is_some() && has_format {
                changed.await;
            } else {
                let _ = timeout(INTERVAL, changed).await;
            }
            let manifest = self.standing.manifest.lock().clone();
            let format = self.standing.dealings.lock().format;
            let raised = self.store.raise_format(format).await;
            if let (Err(error), true) = (&raised, has_format) {
                tracing::error!("cannot label the directory with format {format}: {error}");
            }
            has_format = raised.is_ok();
            if !has_format && !has_served {
                continue;
            }
            has_served |= !manifest.groups.is_empty();
            if stored.as_ref() != Some(&manifest) {
                let outcome = self.store.set_manifest(manifest.clone()).await;
                if let (Err(error), Some(_)) = (&outcome, &stored) {
                    tracing::error!("cannot record the replica groups, so writes fail: {error}");
                }
                stored = outcome.ok().map(|()| manifest.clone());
            }
            for record in &manifest.groups {
                if let Some(group) = self.groups.read().get(&GroupId(record.id)) {
                    group.note_stored(Epoch(record.epoch));
                }
            }
            self.progress.send_replace(());
        }
    }
}

async fn send_to(leaders: &Leaders, request: HeartbeatRequest) -> Result<HeartbeatReply, Status> {
    let call = |channel| {
        let request = request.clone();
        async move { RegistryClient::new(channel).heartbeat(request).await }
    };
    Ok(leaders.call(MDS_PATIENCE, call).await?.into_inner())
}
