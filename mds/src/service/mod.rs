//! What a leader does for clients, whatever protocol they speak: the file system and client state
//! put together with leases, callbacks and the data servers.
//!
//! The synchronous rules are methods of [`Step`], and the waiting is done by methods of
//! [`Service`]. A service lasts for one term. All that it keeps in [`memory`] can be lost: the next
//! one restarts every lease, and finds unfinished recalls, evictions and deletions in the tables.

mod access;
mod accounts;
mod allow;
mod atime;
mod attributes;
mod authority;
mod backchannel;
mod clients;
mod detours;
mod doubts;
mod drive;
mod entry;
mod grants;
mod hosts;
mod inspect;
mod io;
mod layouts;
mod leases;
mod locks;
mod memory;
mod metrics;
mod names;
mod namesakes;
mod needs;
mod opens;
mod quotas;
mod ranges;
mod recalls;
mod release;
mod removals;
mod replies;
mod rounds;
mod sharing;
mod step;
mod sweep;

use std::{
    sync::{Arc, Weak, atomic::AtomicU64},
    time::Duration,
};

use bytes::Bytes;
use ipnet::IpNet;
use parking_lot::Mutex;
use tokio::sync::{Notify, watch};
use weft_proto::{
    env::Env,
    handle::{HANDLE_BYTES, Handle, HandleKey},
    id::FileId,
    nfs4::{Fh, Stateid, Status},
};

pub(crate) use self::{
    attributes::Held,
    authority::{Authority, Position},
    backchannel::{session_id, session_key},
    drive::{Pause, Request},
    grants::GrantsService,
    hosts::Host,
    inspect::InspectService,
    io::{Job, MAX_IO_BYTES, Read, Written},
    layouts::{NoLayout, is_loopback},
    memory::LiveSession,
    metrics::Metrics,
    needs::Patience,
    opens::{IfTaken, NoDelegation, Opened, Target, Wish},
    quotas::Room,
    replies::CallKey,
    sharing::SharingService,
    step::{Caller, Certainty, Need, Outcome, STEP_ROWS_MAX, Step, Stop},
};
use self::{memory::Memory, step::Effect};
use crate::{
    accounts::Accounts,
    exports::Exports,
    fleet::Fleet,
    fs::{Moment, volume},
    replica::{Deposed, Leader, Ticket},
    state::{ClientId, StateId, StateRef},
};

/// Every handle has this export id, since rules follow from where a file is. So a file has one
/// handle, whichever export it is reached through.
const ROOT_EXPORT: u32 = 0;

#[derive(Clone, Debug)]
pub struct Settings {
    /// The networks that may mount, besides loopback.
    pub allow: Vec<IpNet>,
    pub lease: Duration,
    pub layouts: bool,
    pub delegations: bool,
    pub lookup_groups: bool,
    pub owner_domain: Option<String>,
}

pub(crate) struct Service {
    pub(crate) env: Env,
    pub(crate) leader: Leader,
    pub(crate) fleet: Arc<Fleet>,
    pub(crate) settings: Settings,
    pub(crate) metrics: Metrics,
    this: Weak<Self>,
    handle_key: HandleKey,
    accounts: Accounts,
    /// Locked before a transaction begins, never inside one.
    memory: Mutex<Memory>,
    /// Locked last, and changed only inside a step.
    exports: Mutex<Exports>,
    /// Rises whenever another rule may apply to some file.
    exports_version: AtomicU64,
    refusals: allow::Refusals,
    turns: replies::Turns,
    topology: watch::Receiver<u64>,
    /// Sent when a state is gone.
    released: watch::Sender<()>,
    deleted: Notify,
    quota_begun: Notify,
    unlocked: Notify,
}

impl Service {
    /// `env` must stop with the term.
    pub(crate) async fn start(
        env: Env,
        leader: Leader,
        fleet: Arc<Fleet>,
        settings: Settings,
    ) -> Result<Arc<Self>, Deposed> {
        let mut key = [0; 16];
        env.fill_random(&mut key);
        let now = Moment {
            time: env.wall_time().into(),
            generation: leader.generation(),
        };
        let volume = leader.run(|txn| volume::open(txn, now, &key)).await?;
        key.iter_mut()
            .zip(&volume.handle_key)
            .for_each(|(byte, stored)| *byte = *stored);
        let exports = leader
            .run(|txn| Exports::load(txn, &settings.allow))
            .await?;
        let service = Arc::new_cyclic(|this| Self {
            metrics: Metrics::default(),
            this: this.clone(),
            handle_key: HandleKey(key),
            accounts: Accounts::of_system(&env),
            memory: Mutex::new(Memory::new(env.uptime())),
            exports: Mutex::new(exports),
            exports_version: AtomicU64::new(0),
            refusals: allow::Refusals::default(),
            turns: replies::Turns::default(),
            topology: fleet.changes(),
            released: watch::Sender::new(()),
            deleted: Notify::new(),
            quota_begun: Notify::new(),
            unlocked: Notify::new(),
            env,
            leader,
            fleet,
            settings,
        });
        service.inherit_clients(volume).await?;
        service.spawn(async |service| service.sweep_files().await);
        service.spawn(async |service| service.store_access_times().await);
        service.spawn(async |service| service.sweep_clients().await);
        service.spawn(async |service| service.watch_for_disturbance().await);
        service.spawn(async |service| service.sweep_replies().await);
        service.spawn(async |service| service.free_components().await);
        service.spawn(async |service| service.count_quotas().await);
        service.spawn(async |service| service.follow_topology().await);
        Ok(service)
    }

    /// Runs a step, and starts the work that it leaves. Its fences are left to the caller, which
    /// finds them with [`Step::fences`].
    pub(crate) fn step<R>(
        &self,
        run: impl FnOnce(&mut Step<'_, '_>) -> R,
    ) -> Result<(R, Ticket), Deposed> {
        let mut memory = self.memory.lock();
        let ((result, effects), ticket) = self.leader.transact(|txn| {
            let mut step = Step::new(txn, &mut memory, self);
            (run(&mut step), step.effects)
        })?;
        drop(memory);
        // Each of these reads the tables first, and so waits for this step to commit.
        for effect in effects {
            self.launch(effect);
        }
        Ok((result, ticket))
    }

    /// Runs a step and waits for it to commit.
    pub(crate) async fn run<R>(
        &self,
        run: impl FnOnce(&mut Step<'_, '_>) -> R,
    ) -> Result<R, Deposed> {
        let (result, ticket) = self.step(run)?;
        ticket.await?;
        Ok(result)
    }

    /// Reads or changes the leader's memory alone.
    pub(crate) fn with_memory<R>(&self, run: impl FnOnce(&mut Memory) -> R) -> R {
        run(&mut self.memory.lock())
    }

    pub(crate) fn handle(&self, file: FileId) -> Fh {
        Fh(Bytes::copy_from_slice(&self.signed_handle(file)))
    }

    pub(crate) fn signed_handle(&self, file: FileId) -> [u8; HANDLE_BYTES] {
        Handle {
            cluster: self.leader.cluster(),
            export: ROOT_EXPORT,
            file,
        }
        .sign(&self.handle_key)
    }

    pub(crate) fn file_of(&self, handle: &[u8]) -> Result<FileId, Status> {
        Ok(Handle::verify(handle, self.leader.cluster(), &self.handle_key)?.file)
    }

    fn now(&self) -> Moment {
        Moment {
            time: self.env.wall_time().into(),
            generation: self.leader.generation(),
        }
    }

    /// Runs a task until it ends or the term does.
    fn spawn<F>(&self, task: impl FnOnce(Arc<Self>) -> F)
    where
        F: Future<Output = Result<(), Deposed>> + Send + 'static,
    {
        if let Some(service) = self.this.upgrade() {
            let task = task(service);
            self.env.spawn(async { task.await.unwrap_or(()) });
        }
    }

    fn launch(&self, effect: Effect) {
        match effect {
            Effect::Fence(_) => {}
            Effect::Recall(file, id) => self.start_recall(file, id),
            Effect::Evict(client) => self.start_eviction(client),
            Effect::NotifyLock(file, client, owner) => self.notify_lock(file, client, owner),
            Effect::AskDelegationsBack(client) => self.ask_delegations_back(client),
            Effect::Released => self.released.send_replace(()),
            Effect::Unlocked(file) => self.note_unlocked(file),
            Effect::Deleted => self.deleted.notify_one(),
        }
    }
}

/// A stateid's `other` is the high half of its client's id, then the state's id.
pub(crate) fn stateid(client: ClientId, state: StateRef) -> Stateid {
    let mut other = [0; 12];
    other[..4].copy_from_slice(&client.0.to_be_bytes()[..4]);
    other[4..].copy_from_slice(&state.id.0.to_be_bytes());
    Stateid {
        seqid: state.version,
        other,
    }
}

/// What the id of a stateid's client starts with.
pub(crate) fn client_prefix(named: &Stateid) -> u32 {
    let [a, b, c, d, ..] = named.other;
    u32::from_be_bytes([a, b, c, d])
}

/// The reverse of [`stateid`], if the stateid is one that `client` could have been given.
pub(crate) fn state_of(client: ClientId, named: &Stateid) -> Option<StateRef> {
    let id = StateId(u64::from_be_bytes(*named.other.last_chunk()?));
    let state = StateRef {
        id,
        version: named.seqid,
    };
    (stateid(client, state) == *named).then_some(state)
}
