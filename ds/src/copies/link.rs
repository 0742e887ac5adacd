//! A primary's dealings with one other member: it keeps a session open, and compares the copies.

use std::{sync::Arc, time::Duration};

use tokio::time::{Instant, sleep, timeout};
use weft_proto::{
    control::v1::{
        GroupReport, OpenRequest, ReplicaGroup, heartbeat_reply::Peer, replica_group::Member,
    },
    env::Env,
    id::{DsId, Epoch, FileId},
};

use super::{Group, Primary, session::Session};
use crate::{
    error::{Error, Result},
    node::Core,
};

/// A required member that fails for this long is reported. One that restarts sooner stays in sync.
const FAILING_AFTER: Duration = Duration::from_secs(3);
const PAUSE_MIN: Duration = Duration::from_millis(20);
/// The longest pause between tries for a member that I/O waits for, and for one that it does not.
const PAUSE_MAX_REQUIRED: Duration = Duration::from_millis(250);
const PAUSE_MAX: Duration = Duration::from_secs(4);
/// How often a catch-up that damage holds back is tried again.
const PAUSE_DAMAGED: Duration = Duration::from_secs(10);

#[derive(Default)]
pub(super) struct Link {
    peer: Peer,
    /// The task that keeps the session.
    keeper: Option<Env>,
    session: Option<Arc<Session>>,
    in_sync: bool,
    /// The latest epoch at which the member was reported as caught up.
    promised: Option<Epoch>,
    is_failing: bool,
    damaged_files: Vec<FileId>,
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

    pub fn session(&self) -> Option<&Arc<Session>> {
        self.session.as_ref().filter(|session| !session.has_ended())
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
        self.in_sync = member.in_sync;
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
                scope: core.env.child(),
            };
            self.keeper = Some(keeper.scope.clone());
            core.env.spawn(keeper.run());
        }
    }

    pub fn report(&mut self, id: DsId, report: &mut GroupReport) {
        let is_equal = self.session().is_some_and(|it| it.is_all_compared());
        if is_equal && !self.in_sync {
            self.promised = Some(Epoch(report.epoch));
            report.caught_up.push(id.0);
        }
        // A promise that can no longer be kept must be ruled on, or I/O would wait for good.
        if !is_equal && self.is_required() && (self.is_failing || !self.in_sync) {
            report.failing.push(id.0);
        }
        report.unsettled |= !is_equal;
        (report.damaged_files).extend(self.damaged_files.iter().map(|file| file.0));
    }
}

/// Stops by itself when `scope` does, and never half way through a change to a component.
struct Keeper {
    core: Arc<Core>,
    group: Arc<Group>,
    tenure: Epoch,
    peer: Peer,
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
                    self.keep(&session).await;
                    began.elapsed() > FAILING_AFTER && session.is_all_compared()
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
        let session = Arc::new(Session::open(channel, request).await?);
        let _gate = self.group.gate.write().await;
        let install = |link: &mut Link| link.session = Some(session.clone());
        self.with_link(install).ok_or(Error::Again)?;
        self.core.progress.send_replace(());
        Ok(session)
    }

    /// Compares the copies, and returns when the session has ended.
    async fn keep(&self, session: &Arc<Session>) {
        let primary = Primary::of(&self.core, self.group.clone(), self.tenure);
        while !session.has_ended() && !session.is_all_compared() {
            let in_sync = self.with_link(|link| link.in_sync).unwrap_or(false);
            let repairs = &self.core.repairs;
            let queue = if in_sync {
                &repairs.levellings
            } else {
                &repairs.catch_ups
            };
            let permit = tokio::select! {
                biased;
                () = session.ended() => return,
                permit = queue.acquire() => permit,
            };
            let outcome = primary.pass(session, !in_sync).await;
            drop(permit);
            let pause = match outcome {
                Ok(damaged) if damaged.is_empty() || in_sync => {
                    self.with_link(|link| {
                        (link.damaged_files, link.is_failing) = (Vec::new(), false)
                    });
                    session.note_all_compared();
                    self.core.nudge.notify_one();
                    break;
                }
                Ok(damaged) => {
                    self.with_link(|link| link.damaged_files = damaged);
                    PAUSE_DAMAGED
                }
                Err(error) => {
                    tracing::debug!(group = %self.group.id, "a pass broke off: {error}");
                    PAUSE_MAX_REQUIRED
                }
            };
            tokio::select! {
                biased;
                () = session.ended() => {}
                () = sleep(pause) => {}
            }
        }
        session.ended().await;
    }
}
