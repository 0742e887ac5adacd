//! Checking a group for the leader, and looking again at the damage that was found.

use std::{collections::BTreeSet, pin::pin, sync::Arc, time::Duration};

use futures_util::{StreamExt, TryStreamExt, stream};
use tokio::time::{Instant, timeout};
use tonic::{Request, Response, Status};
use weft_proto::{
    control::v1::{
        CheckReply, CheckRequest, MissingReply, MissingRequest, check_reply::Versioned,
        inspection_server::Inspection, missing_request, step::Action,
    },
    format::Format,
    id::{Epoch, GroupId, Version},
};

use super::{
    Group, Primary,
    compare::{Findings, Mode, Side},
    link::Link,
    pass::{BATCH, COMPARISONS_MAX},
};
use crate::{
    disk::{Key, Name},
    error::{Error, Result},
    facts::Facts,
    node::{Core, Services},
    store::{Component, FIRST_VERSION, WHOLE},
    stripe::SYNC,
};

/// A check answers once it has worked for this long, or has this many findings.
const CHECK_TIME: Duration = Duration::from_secs(10);
const FINDINGS_MAX: usize = 4096;
/// Damage is looked at again after this long, and then ever more seldom: the disk may have failed
/// only for a moment, or a member with a good copy may have come back.
const REVISIT_MIN: Duration = Duration::from_secs(2);
const REVISIT_MAX: Duration = Duration::from_secs(300);

impl Core {
    async fn check(self: Arc<Self>, request: CheckRequest) -> Result<CheckReply> {
        self.primary(GroupId(request.group))?.check(request).await
    }

    async fn is_missing(self: Arc<Self>, key: Key) -> Result<bool> {
        let (primary, component) = (self.primary(key.group)?, self.store.get(key).await?);
        component.reload().await?;
        primary.restore(&component).await?;
        Ok(!component.summary().exists)
    }

    /// Runs for as long as the tenure lasts.
    pub(super) async fn revisit_damage(self: Arc<Self>, group: Arc<Group>, tenure: Epoch) {
        let (primary, mut pause) = (Primary::of(&self, group.clone(), tenure), REVISIT_MIN);
        loop {
            let mut stirred = pin!(group.stirred.notified());
            stirred.as_mut().enable();
            let is_idle = match &*group.state.lock() {
                state if state.tenure != Some(tenure) => return,
                state => state.damaged.is_empty(),
            };
            if is_idle {
                if group.state.lock().has_more_damage {
                    // New sessions compare everything, and so find the rest.
                    group.break_sessions();
                    group.state.lock().has_more_damage = false;
                }
                stirred.await;
            } else if timeout(pause, stirred).await.is_err() {
                let damaged = group.state.lock().damaged.clone();
                for (name, offset) in damaged {
                    let _ = primary.revisit(name, Some(offset)).await;
                }
                pause = (pause * 2).min(REVISIT_MAX);
                continue;
            }
            pause = REVISIT_MIN;
        }
    }
}

/// Whether the copy is whole, and only too old. No copy at all is the oldest of a stripe that was
/// never known to be durable.
fn is_stale(component: &Component, facts: &Facts) -> bool {
    let glance = component.glance();
    let is_whole = match glance.summary.exists {
        true => glance.summary.usable && glance.version >= FIRST_VERSION,
        false => !facts.is_recorded(component.key.name.stripe),
    };
    is_whole && glance.version < glance.floor
}

impl Primary<'_> {
    /// Tries to mend every component that is known to be damaged.
    pub(super) async fn mend_all_damage(&self) -> Result<()> {
        let names = Vec::from_iter(self.group.state.lock().damaged.keys().copied());
        for name in names {
            if let Err(error @ (Error::Again | Error::NoLease | Error::NotPrimary)) =
                self.revisit(name, None).await
            {
                return Err(error);
            }
        }
        Ok(())
    }

    /// With an offset, the rest of the component is read only if the damage there is gone.
    async fn revisit(&self, name: Name, offset: Option<u64>) -> Result<()> {
        self.confirm()?;
        let catalog = self.core.look_up(&[name]).await?;
        let facts = catalog.get(&name.file);
        let (component, mut findings) = (self.component(name, facts).await?, Findings::default());
        if let Some(facts) = facts {
            findings = self.settle(&component, facts).await?;
            if let Some(offset) = offset.filter(|_| findings.damaged.is_none()) {
                findings = self.scrub(&component, offset..offset + 1, true).await?;
            }
            if findings.damaged.is_none() {
                let (verify, paced) = (true, true);
                findings = self
                    .examine(&component, facts, Mode { verify, paced })
                    .await?;
            }
        }
        let mut state = self.group.state.lock();
        match findings.damaged {
            Some(found) => drop(state.damaged.entry(name).and_modify(|it| *it = found)),
            None => state.note_mended(name),
        }
        Ok(())
    }

    /// The components above `after` that are here, on a required member, or known to be damaged.
    async fn names(&self, after: Option<Name>) -> Result<BTreeSet<Name>> {
        let mut names = BTreeSet::from_iter(self.core.store.list(self.group.id, after).await?);
        for session in self.required()? {
            names.extend(session.list(after).await?);
        }
        let state = self.group.state.lock();
        names.extend(state.damaged.keys().filter(|&&name| Some(name) > after));
        Ok(names)
    }

    async fn check(&self, request: CheckRequest) -> Result<CheckReply> {
        let files = BTreeSet::from_iter(&request.files);
        let names = self.names(request.after.map(Name::from)).await?.into_iter();
        let names: Vec<_> =
            (names.filter(|it| files.is_empty() || files.contains(&it.file.0))).collect();
        let (mut reply, began) = (CheckReply::default(), Instant::now());
        for batch in names.chunks(BATCH) {
            let catalog = self.core.look_up(batch).await?;
            for &name in batch {
                let facts = catalog.get(&name.file);
                let component = self.component(name, facts).await?;
                match facts {
                    Some(facts) => {
                        self.check_one(&component, facts, &request, &mut reply)
                            .await?
                    }
                    None => reply.orphans.push(name.into()),
                }
                reply.components += 1;
                reply.bytes += component.summary().length;
                let found = [
                    &reply.damaged,
                    &reply.repaired,
                    &reply.orphans,
                    &reply.accepted,
                ];
                let found = found.map(Vec::len).iter().sum::<usize>() + reply.versions.len();
                if began.elapsed() > CHECK_TIME || found >= FINDINGS_MAX {
                    reply.next = Some(name.into());
                    return Ok(reply);
                }
            }
        }
        Ok(reply)
    }

    async fn check_one(
        &self,
        component: &Arc<Component>,
        facts: &Facts,
        request: &CheckRequest,
        reply: &mut CheckReply,
    ) -> Result<()> {
        let (key, name) = (component.key, component.key.name);
        let mode = Mode {
            verify: request.verify,
            paced: request.paced,
        };
        let mut findings = self.examine(component, facts, mode).await;
        if request.accept_stale && findings.is_ok() && self.accept(component, facts).await? {
            reply.accepted.push(name.into());
            findings = self.examine(component, facts, mode).await;
            self.group.note_damage(key, None);
        }
        let findings = match findings {
            // One component that this disk cannot read is named, and does not end the check.
            Err(error @ (Error::Disk(_) | Error::Damaged)) => {
                tracing::error!("cannot check {key}: {error}");
                Findings {
                    damaged: Some(0),
                    repaired: false,
                }
            }
            findings => findings?,
        };
        if findings.damaged.is_some() || mode.verify {
            self.group.note_damage(key, findings.damaged);
        }
        if findings.damaged.is_some() {
            reply.damaged.push(name.into());
            if is_stale(component, facts) {
                reply.stale.push(name.into());
            }
        } else if findings.repaired && reply.accepted.last() != Some(&name.into()) {
            tracing::warn!("repaired a copy of {key}");
            reply.repaired.push(name.into());
        }
        self.give_version(component).await?;
        let version = self.durable_version(component);
        if let Some(version) = version.filter(|&it| it > facts.version(name.stripe)) {
            reply.versions.push(Versioned {
                name: Some(name.into()),
                version: Some(version.into()),
            });
        }
        Ok(())
    }

    /// Gives what format 1 wrote a version of its own, so that no older copy from then can tie with
    /// it. That waits until every member is in sync, since any other would miss it.
    async fn give_version(&self, component: &Arc<Component>) -> Result<()> {
        let glance = component.glance();
        let lacks_one = self.core.store.format() >= Format::CHECKED
            && glance.summary.usable
            && glance.is_current()
            && glance.version == FIRST_VERSION;
        if lacks_one && (self.group.state.lock().links.values()).all(Link::is_required) {
            self.apply(component, &[SYNC]).await?;
        }
        Ok(())
    }

    /// Looks at every required copy on its disk, and repairs what it can.
    async fn examine(
        &self,
        component: &Arc<Component>,
        facts: &Facts,
        mode: Mode,
    ) -> Result<Findings> {
        let name = component.key.name;
        let was_compared = self.is_compared(name)?;
        let mut findings = self.settle(component, facts).await?;
        // What differs for want of comparing is not damage.
        findings.repaired &= was_compared;
        component.reload().await?;
        for session in self.required()? {
            session.summarize(&[name], true).await?;
        }
        // The newest copy is found first, so that an older one is not read for nothing.
        for mode in [Mode::default()]
            .into_iter()
            .chain(mode.verify.then_some(mode))
        {
            if mode.verify && component.glance().is_current() {
                findings |= self.scrub(component, WHOLE, mode.paced).await?;
            }
            self.compare(component).await?;
            let _alone = component.comparing.lock().await;
            findings |= self.level(component, mode, false).await?;
        }
        findings |= self.settle(component, facts).await?;
        Ok(findings)
    }

    /// Makes a stale copy the current one. Says whether it was stale.
    async fn accept(&self, component: &Arc<Component>, facts: &Facts) -> Result<bool> {
        let (name, _guard) = (component.key.name, component.lock(WHOLE).await);
        if !is_stale(component, facts) {
            return Ok(false);
        }
        let version: Version = self.admit(component, &[])?;
        // What was cut off since must not come back.
        let length = (component.summary().length).min(facts.pack(name.stripe, facts.size));
        let steps = [
            Action::Create(facts.change_number),
            Action::SetLength(length),
            SYNC,
            Action::SetVersion(version.into()),
            SYNC,
        ];
        self.copies(component).apply(&Side::Here, &steps).await?;
        tracing::warn!("took a stale copy of {} as the current one", component.key);
        self.group.note_missed(name);
        (self.replicas()?.iter()).for_each(|replica| replica.session.doubt(name));
        Ok(true)
    }
}

#[tonic::async_trait]
impl Inspection for Services {
    async fn check(&self, request: Request<CheckRequest>) -> Result<Response<CheckReply>, Status> {
        let (core, request) = (&self.0, request.into_inner());
        let reply = core
            .persist(|| core.detach(core.clone().check(request.clone())))
            .await?;
        Ok(Response::new(reply))
    }

    async fn missing(
        &self,
        request: Request<MissingRequest>,
    ) -> Result<Response<MissingReply>, Status> {
        let core = &self.0;
        let one = |component: missing_request::Component| async move {
            let key = Key {
                group: GroupId(component.group),
                name: component.name.unwrap_or_default().into(),
            };
            let is_missing = core
                .persist(|| core.detach(core.clone().is_missing(key)))
                .await?;
            Ok::<_, Error>(is_missing.then_some(key.name.file.0))
        };
        let found = stream::iter(request.into_inner().components).map(one);
        let found: Vec<_> = found.buffered(COMPARISONS_MAX).try_collect().await?;
        let files = found.into_iter().flatten().collect();
        Ok(Response::new(MissingReply { files }))
    }
}
