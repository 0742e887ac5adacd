//! What a data server knows of one replica group, and what it has to tell the leader about it.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::{Arc, atomic::Ordering::Relaxed},
};

use parking_lot::Mutex;
use tokio::sync::{Notify, RwLock};
use weft_proto::{
    control::v1::{GroupReport, ReplicaGroup, heartbeat_reply::Peer, step::Action},
    id::{DsId, Epoch, GroupId},
};

use super::{compare::Plan, link::Link};
use crate::{
    disk::{Key, Name},
    error::Result,
    node::Core,
    store::WHOLE,
    stripe::REMOVE,
};

/// How many damaged components a group remembers. `weft fsck` names them all.
const DAMAGED_MAX: usize = 64;

pub(crate) struct Group {
    pub id: GroupId,
    /// Held shared while a component changes. A session starts with it held alone, so every
    /// change is wholly before the session or wholly in it.
    pub(super) gate: RwLock<()>,
    pub(super) state: Mutex<State>,
    /// Sent when damage is found, and when a tenure ends.
    pub(super) stirred: Notify,
}

#[derive(Default)]
pub(super) struct State {
    /// `None` unless this server is a member.
    pub record: Option<ReplicaGroup>,
    /// The epoch of the record in the manifest.
    pub stored: Epoch,
    /// Set while this server is the primary.
    pub tenure: Option<Epoch>,
    /// The primary's dealings with each other member.
    pub links: BTreeMap<DsId, Link>,
    pub sessions_opened: u64,
    /// The session that another primary has with this server, and the count of faults at its start.
    pub token: Option<(u64, u64)>,
    /// A change waits for the leader to end other members' eligibility.
    pub wants_to_write: bool,
    /// The components that are served while they are compared.
    pub deferred: BTreeMap<Name, Arc<Plan>>,
    /// Components with no good copy, and an offset at which each is damaged.
    pub damaged: BTreeMap<Name, u64>,
    /// Some were left out of `damaged`, for lack of room.
    pub has_more_damage: bool,
    /// Components that were in `damaged`, and have since been found whole.
    mended: BTreeSet<Name>,
    is_discarding: bool,
}

impl State {
    /// Whether a member that is not required could still become the primary.
    pub fn has_eligible(&self) -> bool {
        (self.links.values()).any(|link| link.is_eligible() && !link.is_required())
    }

    pub fn note_mended(&mut self, name: Name) {
        self.damaged.remove(&name);
        if self.mended.len() >= DAMAGED_MAX {
            self.mended.pop_first();
        }
        self.mended.insert(name);
    }

    /// The record, if this server may act on it.
    pub fn usable_record(&self) -> Option<&ReplicaGroup> {
        (self.record.as_ref()).filter(|it| !it.restored && Epoch(it.epoch) <= self.stored)
    }
}

impl Group {
    /// Whether the group has fewer copies than it should until this server's is up to date.
    pub fn awaits(&self, id: DsId) -> bool {
        self.state.lock().record.as_ref().is_some_and(|record| {
            record
                .member(id)
                .is_some_and(|it| !it.in_sync && !it.leaving)
                && record.in_sync_ids().count() < record.copies as usize
        })
    }

    pub fn note_stored(&self, epoch: Epoch) {
        self.state.lock().stored = epoch;
    }

    /// Takes up the leader's latest word.
    pub fn assign(
        self: &Arc<Self>,
        core: &Arc<Core>,
        record: Option<&ReplicaGroup>,
        peers: &[Peer],
    ) {
        let state = &mut *self.state.lock();
        if state.record.as_ref().map(|it| it.tenure) != record.map(|it| it.tenure) {
            state.token = None;
            state.links.clear();
            state.deferred.clear();
            state.mended.clear();
            self.stirred.notify_waiters();
            if state.tenure.is_some() {
                core.demotions.fetch_add(1, Relaxed);
            }
        }
        // What it measured while it caught up is too little for the leader to plan with.
        let is_in_sync = |it: &ReplicaGroup| it.member(core.id).is_some_and(|me| me.in_sync);
        if record.is_some_and(is_in_sync) && !state.record.as_ref().is_some_and(is_in_sync) {
            core.store.forget_size(self.id);
        }
        state.record = record.cloned();
        let led = record.filter(|record| record.primary == core.id.0 && !record.restored);
        let tenure = led.map(|record| Epoch(record.tenure));
        if let Some(tenure) = tenure.filter(|_| state.tenure != tenure) {
            (core.env).spawn(core.clone().revisit_damage(self.clone(), tenure));
        }
        state.tenure = tenure;
        let Some(record) = led else {
            return;
        };
        state.links.retain(|&id, _| record.member(id).is_some());
        for member in record
            .members
            .iter()
            .filter(|member| member.ds != core.id.0)
        {
            let peer = peers.iter().find(|peer| peer.ds == member.ds).cloned();
            let link = state.links.entry(DsId(member.ds)).or_default();
            link.update(core, self, record, member, peer.unwrap_or_default());
        }
        state.wants_to_write &= state.has_eligible();
        if record.handover {
            core.nudge.notify_one();
        }
    }

    /// Notes a change that each member with no session has missed.
    pub(super) fn note_missed(&self, name: Name) {
        let state = self.state.lock();
        state.links.values().for_each(|link| link.note_missed(name));
    }

    /// Keeps track of whether a component has damage with no good copy, and where.
    pub(super) fn note_damage(&self, key: Key, offset: Option<u64>) {
        let mut state = self.state.lock();
        state.mended.remove(&key.name);
        match offset {
            None => drop(state.damaged.remove(&key.name)),
            Some(_) if state.damaged.contains_key(&key.name) => {}
            Some(_) if state.damaged.len() >= DAMAGED_MAX => state.has_more_damage = true,
            Some(offset) => {
                tracing::error!("no copy within reach is good for part of {key}; run `weft fsck`");
                state.damaged.insert(key.name, offset);
                self.stirred.notify_one();
            }
        }
    }

    /// Follows the steps that make or end damage, so that a later primary knows of it too.
    pub(super) fn note_steps(&self, name: Name, steps: &[Action]) {
        let key = Key {
            group: self.id,
            name,
        };
        for step in steps {
            match step {
                Action::Poison(range) => self.note_damage(key, Some(range.offset)),
                Action::Remove(_) | Action::SetLength(0) => self.note_damage(key, None),
                _ => {}
            }
        }
    }

    pub fn break_sessions(&self) {
        let state = self.state.lock();
        let sessions = state.links.values().filter_map(Link::session);
        sessions.for_each(|session| session.end());
    }

    /// `None` unless this server is a member. From now on it stands by what the report says.
    pub fn report(&self) -> Option<GroupReport> {
        let state = &mut *self.state.lock();
        let record = state.record.as_ref()?;
        let mut report = GroupReport {
            epoch: record.epoch,
            yielded: state.tenure.is_some() && record.handover,
            wants_to_write: state.wants_to_write,
            compared: state.tenure.is_some()
                && !(state.has_more_damage && state.damaged.is_empty()),
            ..GroupReport::default()
        };
        if state.tenure.is_some() {
            report.damaged_files = state.damaged.keys().map(|name| name.file.0).collect();
            report.mended_files = state.mended.iter().map(|name| name.file.0).collect();
        }
        for (&id, link) in &mut state.links {
            link.report(id, &mut report);
        }
        Some(report)
    }
}

impl Core {
    pub fn group_or_new(&self, id: GroupId) -> Arc<Group> {
        let new = || Group {
            id,
            gate: RwLock::default(),
            state: Mutex::default(),
            stirred: Notify::new(),
        };
        (self
            .groups
            .write()
            .entry(id)
            .or_insert_with(|| Arc::new(new())))
        .clone()
    }

    /// Starts to delete what this server holds of a group that has moved on.
    pub fn discard(self: &Arc<Self>, id: GroupId) {
        let (core, group) = (self.clone(), self.group_or_new(id));
        if std::mem::replace(&mut group.state.lock().is_discarding, true) {
            return;
        }
        self.env.spawn(async move {
            if let Err(error) = core.empty(&group).await {
                tracing::warn!(%id, "cannot delete a group that has moved on: {error}");
            }
            group.state.lock().is_discarding = false;
        });
    }

    /// Stops as soon as this server is a member again.
    async fn empty(&self, group: &Group) -> Result<()> {
        let id = group.id;
        // Changes that are under way could bring a component back.
        drop(group.gate.write().await);
        for name in self.store.list(id, None).await? {
            let component = self.store.get(Key { group: id, name }).await?;
            let _guard = component.lock(WHOLE).await;
            let _gate = group.gate.read().await;
            if group.state.lock().record.is_some() {
                return Ok(());
            }
            // No other server got a copy of this, and an operator may yet get something out of it.
            if group.state.lock().damaged.remove(&name).is_some() && !component.summary().usable {
                component.set_aside().await?;
            }
            component.apply(&[REMOVE], None).await?;
        }
        let _gate = group.gate.write().await;
        if group.state.lock().record.is_none() {
            self.store
                .on_disk(move |disk| disk.remove_group(id))
                .await?;
        }
        let mut state = group.state.lock();
        if state.record.is_none() {
            state.stored = Epoch(0);
            self.edit_manifest(|manifest| manifest.groups.retain(|record| record.id != id.0));
        }
        Ok(())
    }
}
