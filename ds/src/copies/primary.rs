//! Acting as a group's primary: the right to serve, and doing a step on every copy.

use std::sync::Arc;

use futures_util::future::{join, join_all};
use tokio::sync::RwLockReadGuard;
use weft_proto::{
    control::v1::step::Action,
    id::{Epoch, GroupId},
};

use super::{Group, session::Session};
use crate::{
    disk::Name,
    error::{Error, Result},
    node::Core,
    store::Component,
    stripe::REMOVE,
};

/// This server as a group's primary, for one tenure.
pub(crate) struct Primary<'a> {
    pub(super) core: &'a Core,
    pub(super) group: Arc<Group>,
    tenure: Epoch,
}

/// Another member, with which there is a session.
pub(super) struct Replica {
    pub session: Arc<Session>,
    pub is_required: bool,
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
        Self {
            core,
            group,
            tenure,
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
                }),
                (None, true) => return Err(Error::Again),
                (None, false) => {}
            }
        }
        Ok(replicas)
    }

    /// Whether the component is known to be equal on every required member.
    pub fn is_compared(&self, name: Name) -> Result<bool> {
        let is_equal = |it: &Replica| !it.is_required || it.session.is_compared(name);
        Ok(self.replicas()?.iter().all(is_equal))
    }

    /// Does `steps` on every copy. The caller holds the lock on [`Component::range_of`] them.
    ///
    /// After `Full` or `TooBig` the copies may differ, until [`Self::even_out`].
    pub async fn apply(&self, component: &Arc<Component>, steps: &[Action]) -> Result<()> {
        let _gate = self.enter().await?;
        self.confirm()?;
        let replicas = self.replicas()?;
        component.check_room(steps)?;
        if replicas.is_empty() {
            component.apply(steps).await?;
        } else {
            Box::pin(self.apply_with(&replicas, component, steps)).await?;
        }
        self.confirm()
    }

    async fn apply_with(
        &self,
        replicas: &[Replica],
        component: &Arc<Component>,
        steps: &[Action],
    ) -> Result<()> {
        let (name, summary) = (component.key.name, component.summary());
        let removes = steps.first() == Some(&REMOVE);
        if !removes && !self.is_compared(name)? {
            return Err(Error::Again);
        }
        let forward = async |replica: &Replica| {
            // A member that is catching up may not have got to this component yet.
            let creates = summary.exists && !removes && !replica.session.is_compared(name);
            if creates {
                let steps = [&[Action::Create(summary.change_number)], steps].concat();
                return replica.session.apply(name, &steps, false).await;
            }
            let keep_reserve = replica.is_required && grows(steps);
            replica.session.apply(name, steps, keep_reserve).await
        };
        // A member that may refuse is asked first, while there is nothing to take back.
        let goes_first = |it: &&Replica| it.is_required && it.session.is_tight() && grows(steps);
        let (first, rest): (Vec<_>, Vec<_>) = replicas.iter().partition(goes_first);
        let mut outcome = Ok(());
        for (index, replica) in first.into_iter().enumerate() {
            outcome = outcome.and(match forward(replica).await {
                Err(Error::NoRoom) if index == 0 => return Err(Error::NoRoom),
                result => result,
            });
        }
        if outcome.is_ok() {
            let remote = join_all(rest.iter().map(|it| forward(it)));
            let (remote, local) = join(remote, component.apply(steps)).await;
            // Whether a member whose session has ended matters is judged below.
            let refusals = (remote.into_iter()).filter(|it| !matches!(it, Err(Error::Again)));
            outcome = refusals.fold(local, Result::and);
        }
        outcome = outcome.map_err(|error| match error {
            Error::NoRoom => Error::Full,
            // The leader is about to give the group to a copy whose disk works.
            Error::Disk(_) if replicas.iter().any(|it| it.is_required) => Error::Again,
            error => error,
        });
        if !matches!(outcome, Ok(()) | Err(Error::Full | Error::TooBig)) {
            replicas.iter().for_each(|replica| replica.session.end());
        }
        // No session can start while the gate is held, so any that is open now got the steps.
        outcome.and_then(|()| self.replicas().map(drop))
    }
}

fn grows(steps: &[Action]) -> bool {
    (steps.iter()).any(|step| matches!(step, Action::Write(_) | Action::Allocate(_)))
}
