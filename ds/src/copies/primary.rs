//! Acting as a group's primary: the right to serve, and doing a step on every copy.

use std::sync::{Arc, atomic::Ordering::Relaxed};

use futures_util::future::{join, join_all};
use tokio::sync::RwLockReadGuard;
use weft_proto::{
    control::v1::step::Action,
    format::Format,
    id::{DsId, Epoch, GroupId, Version},
};

use super::{
    Group,
    link::Link,
    session::{Label, Session},
};
use crate::{
    disk::Name,
    error::{Error, Result},
    node::Core,
    store::{Component, FIRST_VERSION},
    stripe::{REMOVE, SYNC},
};

/// This server as a group's primary, for one tenure.
pub(crate) struct Primary<'a> {
    pub(super) core: &'a Core,
    pub(super) group: Arc<Group>,
    tenure: Epoch,
    /// How many sessions the group had opened when this was made.
    sessions_opened: u64,
}

/// Another member, with which there is a session.
pub(super) struct Replica {
    pub session: Arc<Session>,
    pub is_required: bool,
    pub is_eligible: bool,
}

impl Core {
    /// Fails unless this server may serve the group now.
    pub fn primary(&self, id: GroupId) -> Result<Primary<'_>> {
        self.check_lease()?;
        let group = self.groups.read().get(&id).cloned();
        let group = group.ok_or(Error::NotPrimary)?;
        let tenure = group.state.lock().tenure.ok_or(Error::NotPrimary)?;
        let primary = Primary::of(self, group, tenure);
        primary.check_office().map(|()| primary)
    }

    /// Whether this server is the group's primary, serving or not.
    pub fn leads(&self, id: GroupId) -> bool {
        (self.groups.read().get(&id)).is_some_and(|group| group.state.lock().tenure.is_some())
    }
}

impl<'a> Primary<'a> {
    pub(super) fn of(core: &'a Core, group: Arc<Group>, tenure: Epoch) -> Self {
        let sessions_opened = group.state.lock().sessions_opened;
        Self {
            core,
            group,
            tenure,
            sessions_opened,
        }
    }

    /// Fails unless this server still may serve the group.
    pub fn confirm(&self) -> Result<()> {
        self.core.check_lease()?;
        self.check_office()
    }

    fn check_office(&self) -> Result<()> {
        let state = self.group.state.lock();
        if state.tenure != Some(self.tenure) {
            return Err(Error::NotPrimary);
        }
        let record = state.usable_record().filter(|record| !record.handover);
        record.map(drop).ok_or(Error::Again)
    }

    /// Holds the group's gate, so that no new primary's session starts meanwhile.
    pub(super) async fn enter(&self) -> Result<RwLockReadGuard<'_, ()>> {
        let gate = self.group.gate.read().await;
        let is_primary = self.group.state.lock().tenure == Some(self.tenure);
        is_primary.then_some(gate).ok_or(Error::NotPrimary)
    }

    /// The members with a session. Fails if a required one has none.
    pub(super) fn replicas(&self) -> Result<Vec<Replica>> {
        let mut replicas = Vec::new();
        let state = self.group.state.lock();
        if state.tenure != Some(self.tenure) {
            return Err(Error::NotPrimary);
        }
        for link in state.links.values() {
            match (link.session().cloned(), link.is_required()) {
                (Some(session), is_required) => replicas.push(Replica {
                    session,
                    is_required,
                    is_eligible: link.is_eligible(),
                }),
                (None, true) => return Err(Error::Again),
                (None, false) => {}
            }
        }
        Ok(replicas)
    }

    /// Ways to read from the members that run and have no session, as when their disks fail.
    pub(super) fn read_only_sessions(&self) -> Vec<Arc<Session>> {
        let (core, state) = (self.core, self.group.state.lock());
        let session = |(&id, link): (&DsId, &Link)| {
            let channel = core.channel(link.address_without_session()?);
            let session = Session::read_only(channel, self.group.id, id, core.store.clone());
            Some(Arc::new(session))
        };
        match core.store.format() >= Format::CHECKED {
            true => state.links.iter().filter_map(session).collect(),
            false => Vec::new(),
        }
    }

    /// The sessions with the required members. Fails if one has none.
    pub(super) fn required(&self) -> Result<Vec<Arc<Session>>> {
        let required = self.replicas()?.into_iter().filter(|it| it.is_required);
        Ok(required.map(|it| it.session).collect())
    }

    /// Whether the component is known to be equal on every required member.
    pub fn is_compared(&self, name: Name) -> Result<bool> {
        Ok(self.required()?.iter().all(|it| it.is_compared(name)))
    }

    /// Whether no change has been acknowledged without the member.
    pub(super) fn has_missed_nothing(&self, session: &Arc<Session>) -> bool {
        self.group.state.lock().links.values().any(|link| {
            link.session().is_some_and(|it| Arc::ptr_eq(it, session))
                && (link.is_required() || link.is_eligible())
        })
    }

    /// Whether another member could take over, or has.
    pub(super) fn has_heir(&self) -> bool {
        let state = self.group.state.lock();
        state.tenure != Some(self.tenure)
            || (state.links.values()).any(|it| it.is_required() || it.is_eligible())
    }

    /// Passes on the outcome of a read here, but leaves a disk's failure to another copy if it can.
    pub fn after_read<T>(&self, outcome: Result<T>) -> Result<T> {
        match outcome {
            Err(Error::Disk(_)) if self.has_heir() => Err(self.give_way("cannot be read")),
            outcome => outcome,
        }
    }

    /// Has the leader give this server's groups to others, since it cannot keep its copy good.
    pub fn give_way(&self, why: &str) -> Error {
        if !self.has_heir() {
            return Error::Damaged;
        }
        tracing::error!("handing over to other copies, since the disk {why}; check it");
        self.core.store.count_fault();
        Error::Again
    }

    /// Notes that a component cannot be made good now, and gives the answer for whoever needs it. A
    /// member that is away may have what is missing, so that answer is then to wait.
    pub fn give_up(&self, component: &Component, offset: u64) -> Error {
        self.group.note_damage(component.key, Some(offset));
        let state = self.group.state.lock();
        // A member that has just come back may not have been asked.
        let is_unchanged =
            state.tenure == Some(self.tenure) && state.sessions_opened == self.sessions_opened;
        match is_unchanged && state.links.values().all(|link| link.session().is_some()) {
            true => Error::Damaged,
            false => Error::Again,
        }
    }

    /// Notes that this copy and every required member's have a version on their disks.
    pub(super) fn note_durable(&self, component: &Component, version: Version) {
        // A member that can take over may lack it, and must not then pass for stale.
        if !self.group.state.lock().has_eligible() {
            component.note_committed(version);
        }
    }

    /// The version that the leader may record.
    pub fn durable_version(&self, component: &Component) -> Option<Version> {
        let glance = component.glance();
        if glance.is_synced && !self.has_heir() {
            component.note_committed(glance.version);
        }
        (self.core.store.format() >= Format::CHECKED).then(|| component.glance().committed)
    }

    /// Fails while a change may not be acknowledged. Gives the version for the component's next.
    pub(super) fn admit(&self, component: &Component, steps: &[Action]) -> Result<Version> {
        let glance = component.glance();
        let mut state = self.group.state.lock();
        let record = state.record.as_ref().ok_or(Error::NotPrimary)?;
        let in_sync = 1 + state.links.values().filter(|it| it.is_required()).count() as u32;
        let least = self.core.min_copies.load(Relaxed).min(record.copies);
        let commits = steps == [SYNC];
        if in_sync < least && (grows(steps) || commits && glance.version > glance.committed) {
            return Err(Error::Again);
        }
        let (epoch, count) = (Epoch(record.epoch), 0);
        if state.has_eligible() {
            state.wants_to_write = true;
            return Err(Error::Again);
        }
        if self.core.store.format() < Format::CHECKED {
            return Ok(FIRST_VERSION);
        }
        // A commit counts as a change, since a copy that missed it may have lost what it covers.
        if commits && glance.version <= glance.committed && glance.version != FIRST_VERSION {
            return Ok(glance.version);
        }
        let last = (Version { epoch, count }).max(glance.version.max(glance.floor));
        Ok(Version {
            count: last.count.saturating_add(1),
            ..last
        })
    }

    /// Does `steps` on every copy. The caller holds the lock on [`Component::range_of`] them.
    ///
    /// After `Full` or `TooBig` the copies may differ, until [`Self::even_out`].
    pub async fn apply(&self, component: &Arc<Component>, steps: &[Action]) -> Result<()> {
        let _gate = self.enter().await?;
        self.confirm()?;
        let (name, replicas) = (component.key.name, self.replicas()?);
        let is_fit =
            || Ok::<_, Error>(component.glance().is_current() && self.is_ready(component)?);
        if steps.first() != Some(&REMOVE) && !is_fit()? {
            return Err(Error::Again);
        }
        let version = self.admit(component, steps)?;
        component.check_room(steps)?;
        let writes = component.uncommitted.lock().writes();
        let outcome = match replicas.is_empty() {
            true => component
                .apply(steps, Some(version))
                .await
                .map(|()| Vec::new()),
            false => Box::pin(self.apply_with(&replicas, component, steps, version)).await,
        };
        self.group.note_steps(name, steps);
        self.group.note_missed(name);
        let labelled = match outcome {
            // The leader is about to give the group to a copy whose disk works.
            Err(Error::Disk(_)) if self.has_heir() => return Err(Error::Again),
            outcome => outcome?,
        };
        // No session can start while the gate is held, but a member can come to be required.
        let has_it = |session: &Arc<Session>| labelled.iter().any(|it| Arc::ptr_eq(it, session));
        if !self.required()?.iter().all(has_it) || self.group.state.lock().has_eligible() {
            return Err(Error::Again);
        }
        match steps {
            [.., Action::Sync(_)] | [.., Action::Sync(_), Action::SetChangeNumber(_)] => {
                component.uncommitted.lock().note_commit(writes);
                component.note_committed(version);
            }
            [.., Action::Write(write)] if !labelled.is_empty() => {
                let range = write.offset..write.offset + write.data.len() as u64;
                component.uncommitted.lock().note_write(range);
            }
            _ => {}
        }
        self.confirm()
    }

    /// Gives the members that took the version with the steps.
    async fn apply_with(
        &self,
        replicas: &[Replica],
        component: &Arc<Component>,
        steps: &[Action],
        version: Version,
    ) -> Result<Vec<Arc<Session>>> {
        let forward = |replica| self.forward(replica, component, steps, version);
        // A member that may refuse is asked first, while there is nothing to take back.
        let goes_first = |it: &&Replica| it.is_required && it.session.is_tight() && grows(steps);
        let (first, rest): (Vec<_>, Vec<_>) = replicas.iter().partition(goes_first);
        let mut answers = Vec::new();
        for replica in first {
            answers.push(match forward(replica).await {
                Err(Error::NoRoom) if answers.is_empty() => return Err(Error::NoRoom),
                answer => answer,
            });
        }
        let mut local = Ok(());
        if answers.iter().all(Result::is_ok) {
            // Each member's steps are settled before any copy changes.
            let remote = join_all(rest.into_iter().map(forward));
            let (remote, here) = join(remote, component.apply(steps, Some(version))).await;
            answers.extend(remote);
            local = here;
        } else {
            // No other copy may be newer than this one.
            component.note_version(version);
            let name = component.key.name;
            (replicas.iter().filter(|_| answers.iter().any(is_again)))
                .for_each(|it| it.session.doubt(name));
        }
        if !matches!(local, Ok(()) | Err(Error::Full | Error::TooBig)) {
            replicas.iter().for_each(|replica| replica.session.end());
        }
        // A refusal comes before the need to try again, since the copies must then be evened out.
        answers.sort_by_key(is_again);
        let labelled: Result<Vec<_>> = local.and_then(|()| answers.into_iter().collect());
        match labelled {
            Ok(labelled) => Ok(labelled.into_iter().flatten().collect()),
            Err(Error::NoRoom) => Err(Error::Full),
            Err(error) => Err(error),
        }
    }

    /// Has one member do `steps`, and gives its session if it took the version too. If that fails,
    /// the member may have the version without the change, so the change needs another.
    fn forward<'b>(
        &self,
        Replica {
            session,
            is_required,
            ..
        }: &'b Replica,
        component: &Component,
        steps: &'b [Action],
        version: Version,
    ) -> impl Future<Output = Result<Option<Arc<Session>>>> + use<'b> {
        let (name, glance, is_required) = (component.key.name, component.glance(), *is_required);
        let is_equal = is_required || session.is_compared(name);
        let is_new = steps.first() == Some(&REMOVE) || !glance.summary.exists;
        async move {
            let label = Label {
                versions: Some((version, glance.floor)),
                keep_reserve: is_required && grows(steps),
            };
            if is_equal {
                return (session.apply(name, steps, label).await).map(|()| Some(session.clone()));
            }
            if is_new {
                session
                    .apply(name, &[&[REMOVE], steps].concat(), label)
                    .await?;
                session.note_compared(name);
                return Ok(Some(session.clone()));
            }
            // A member that is catching up may not have got to this component yet. Whether it takes
            // the steps or not, a comparison follows, and only that gives it a version.
            session.doubt(name);
            let steps = [&[Action::Create(glance.summary.change_number)], steps].concat();
            let _ = session.apply(name, &steps, Label::default()).await;
            session.doubt(name);
            Ok(None)
        }
    }
}

fn is_again<T>(answer: &Result<T>) -> bool {
    matches!(answer, Err(Error::Again))
}

fn grows(steps: &[Action]) -> bool {
    (steps.iter()).any(|step| matches!(step, Action::Write(_) | Action::Allocate(_)))
}
