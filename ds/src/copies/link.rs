//! A primary's dealings with one other member: it keeps a session open, and compares the copies.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use futures_util::future::join;
use tokio::{
    sync::{Semaphore, SemaphorePermit},
    time::{Instant, sleep, timeout},
};
use weft_proto::{
    control::v1::{
        GroupReport, OpenRequest, ReplicaGroup, heartbeat_reply::Peer, replica_group::Member,
    },
    env::Env,
    id::{DsId, Epoch},
};

use super::{Group, Primary, backlog::Backlog, pass::Reach, session::Session};
use crate::{
    disk::Name,
    error::{Error, Result},
    node::Core,
};

/// A required member that fails for this long is reported. One that restarts sooner stays in sync.
const FAILING_AFTER: Duration = Duration::from_secs(3);
const PAUSE_MIN: Duration = Duration::from_millis(20);
/// The longest pause between tries for a member that I/O waits for, and for one that it does not.
const PAUSE_MAX_REQUIRED: Duration = Duration::from_millis(250);
const PAUSE_MAX: Duration = Duration::from_secs(4);
/// How often a catch-up that damage holds back is tried again. Only format 1 lets it do that.
const PAUSE_DAMAGED: Duration = Duration::from_secs(10);

#[derive(Default)]
pub(super) struct Link {
    peer: Peer,
    /// The task that keeps the session.
    keeper: Option<Env>,
    session: Option<Arc<Session>>,
    in_sync: bool,
    is_eligible: bool,
    /// The latest epoch at which the member was reported as caught up.
    promised: Option<Epoch>,
    is_failing: bool,
    backlog: Arc<Backlog>,
}

impl Drop for Link {
    fn drop(&mut self) {
        self.halt();
    }
}

impl Link {
    /// Whether nothing may be acknowledged without the member.
    pub fn is_required(&self) -> bool {
        self.in_sync || self.promised.is_some()
    }

    /// Whether the member is out of sync and has missed nothing.
    pub fn is_eligible(&self) -> bool {
        self.is_eligible
    }

    pub fn note_missed(&self, name: Name) {
        if self.session().is_none() && self.backlog.is_complete() {
            self.backlog.insert(name);
        }
    }

    pub fn session(&self) -> Option<&Arc<Session>> {
        self.session.as_ref().filter(|session| !session.has_ended())
    }

    /// Where the member is, if it runs and has no session.
    pub fn address_without_session(&self) -> Option<&str> {
        (self.peer.up && self.session().is_none()).then_some(&self.peer.control_address)
    }

    fn halt(&mut self) {
        self.session.take().inspect(|session| session.end());
        self.keeper.take().inspect(|keeper| keeper.stop());
    }

    pub fn update(
        &mut self,
        core: &Arc<Core>,
        group: &Arc<Group>,
        record: &ReplicaGroup,
        member: &Member,
        peer: Peer,
    ) {
        (self.in_sync, self.is_eligible) = (member.in_sync, member.eligible && !member.in_sync);
        if self.in_sync || self.is_eligible {
            self.backlog.set_complete(true);
        } else if self.peer.rollbacks != peer.rollbacks {
            self.backlog.set_complete(false);
        }
        self.promised
            .take_if(|promised| *promised < Epoch(record.epoch));
        self.is_failing &= self.is_required();
        if self.peer != peer {
            self.halt();
            self.peer = peer;
        }
        if self.keeper.is_none() && self.peer.up {
            let keeper = Keeper {
                core: core.clone(),
                group: group.clone(),
                tenure: Epoch(record.tenure),
                peer: self.peer.clone(),
                backlog: self.backlog.clone(),
                scope: core.env.child(),
            };
            self.keeper = Some(keeper.scope.clone());
            core.env.spawn(keeper.run());
        }
    }

    pub fn report(&mut self, id: DsId, report: &mut GroupReport) {
        let is_equal = self.session().is_some_and(|it| it.is_level());
        if is_equal && !self.in_sync {
            self.promised = Some(Epoch(report.epoch));
            report.caught_up.push(id.0);
        }
        // A promise that can no longer be kept must be ruled on, or I/O would wait for good.
        if !is_equal && self.is_required() && (self.is_failing || !self.in_sync) {
            report.failing.push(id.0);
        }
        report.unsettled |= !is_equal;
        let is_walked = self.session().is_some_and(|it| it.walked_to().is_none());
        report.compared &= is_equal && is_walked || !self.is_required();
    }
}

/// Stops by itself when `scope` does, and never half way through a change to a component.
struct Keeper {
    core: Arc<Core>,
    group: Arc<Group>,
    tenure: Epoch,
    peer: Peer,
    backlog: Arc<Backlog>,
    scope: Env,
}

impl Keeper {
    /// `None` once this keeper has been replaced.
    fn with_link<T>(&self, work: impl FnOnce(&mut Link) -> T) -> Option<T> {
        let mut state = self.group.state.lock();
        let is_current = futures_util::FutureExt::now_or_never(self.scope.stopped()).is_none();
        let link = state.links.get_mut(&DsId(self.peer.ds));
        link.filter(|_| is_current).map(work)
    }

    async fn run(self) {
        let (mut pause, mut failing_since) = (PAUSE_MIN, None);
        loop {
            let began = Instant::now();
            let lasted = match self.open().await {
                Ok(session) => {
                    let was_level = self.keep(&session).await;
                    began.elapsed() > FAILING_AFTER && was_level
                }
                Err(_) => false,
            };
            if lasted {
                (pause, failing_since) = (PAUSE_MIN, None);
            }
            let is_failing =
                failing_since.get_or_insert_with(Instant::now).elapsed() > FAILING_AFTER;
            let Some(is_required) = self.with_link(|link| {
                link.is_failing = is_failing && link.is_required();
                link.is_required()
            }) else {
                return;
            };
            let longest = if is_required {
                PAUSE_MAX_REQUIRED
            } else {
                PAUSE_MAX
            };
            if timeout(pause.min(longest), self.scope.stopped())
                .await
                .is_ok()
            {
                return;
            }
            pause = (pause * 2).min(PAUSE_MAX);
        }
    }

    async fn open(&self) -> Result<Arc<Session>> {
        let mut progress = self.core.progress.subscribe();
        // The member must be in the stored record before it is given anything.
        while self.group.state.lock().usable_record().is_none() {
            self.with_link(|_| ()).ok_or(Error::Again)?;
            let _ = progress.changed().await;
        }
        let request = OpenRequest {
            group: self.group.id.0,
            tenure: self.tenure.0,
            primary: self.core.id.0,
            member: self.peer.ds,
        };
        let channel = self.core.channel(&self.peer.control_address);
        let session = Session::open(
            channel,
            request,
            self.backlog.clone(),
            self.core.store.clone(),
        );
        let session = Arc::new(session.await?);
        let _gate = self.group.gate.write().await;
        self.group.state.lock().sessions_opened += 1;
        let install = |link: &mut Link| link.session = Some(session.clone());
        self.with_link(install).ok_or(Error::Again)?;
        self.core.progress.send_replace(());
        Ok(session)
    }

    /// Compares the copies until the session ends, and says whether they were level at some time.
    async fn keep(&self, session: &Arc<Session>) -> bool {
        let primary = Primary::of(&self.core, self.group.clone(), self.tenure);
        let was_level = AtomicBool::new(false);
        let note = || {
            if session.is_level() {
                let is_news = self.with_link(|link| {
                    let was_failing = std::mem::take(&mut link.is_failing);
                    was_failing || !link.in_sync
                });
                if !was_level.swap(true, Relaxed) || is_news == Some(true) {
                    self.core.nudge.notify_one();
                }
            }
        };
        let walk = async {
            let repairs = &self.core.repairs;
            let first = || async {
                let is_whole = self.backlog.is_complete();
                let reach = if is_whole { Reach::Sample } else { Reach::All };
                let _permit = self.turn(session, self.queue()).await?;
                if self.with_link(|link| link.in_sync) == Some(false) {
                    // It may have the only good copy, and be dropped as soon as it is in sync.
                    primary.mend_all_damage().await?;
                }
                primary.pass(session, reach).await.map(|()| true)
            };
            self.insist(session, first).await;
            note();
            let rest = || async {
                if session.walked_to().is_some() {
                    let _permit = self.turn(session, &repairs.audits).await?;
                    primary.pass(session, Reach::Rest).await?;
                }
                Ok(true)
            };
            self.insist(session, rest).await;
            note();
        };
        let drain = async {
            while !session.has_ended() {
                let work = || async {
                    let _permit = self.turn(session, self.queue()).await?;
                    primary.work_off_backlog(session).await
                };
                if !self.backlog.is_empty() {
                    self.insist(session, work).await;
                }
                note();
                tokio::select! {
                    biased;
                    () = session.ended() => {}
                    () = self.backlog.grown.notified() => {}
                    () = sleep(PAUSE_MAX_REQUIRED), if !self.backlog.is_empty() => {}
                }
            }
        };
        join(walk, drain).await;
        was_level.into_inner()
    }

    fn queue(&self) -> &Semaphore {
        match self.with_link(|link| link.in_sync) {
            Some(true) => &self.core.repairs.levellings,
            _ => &self.core.repairs.catch_ups,
        }
    }

    async fn turn<'a>(
        &self,
        session: &Session,
        queue: &'a Semaphore,
    ) -> Result<SemaphorePermit<'a>> {
        tokio::select! {
            biased;
            () = session.ended() => Err(Error::Again),
            permit = queue.acquire() => permit.map_err(|_| Error::Again),
        }
    }

    /// Repeats `work` until it says that it is done, or the session ends.
    async fn insist<F: Future<Output = Result<bool>>>(
        &self,
        session: &Session,
        work: impl Fn() -> F,
    ) {
        while !session.has_ended() {
            let pause = match work().await {
                Ok(true) => return,
                Ok(false) => PAUSE_DAMAGED,
                Err(error) => {
                    tracing::debug!(group = %self.group.id, "a comparison broke off: {error}");
                    PAUSE_MAX_REQUIRED
                }
            };
            let _ = timeout(pause, session.ended()).await;
        }
    }
}
