//! Walks over a whole group: the pass that starts each session, and the leader's checks.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use futures_util::{StreamExt, TryStreamExt, stream};
use tokio::time::Instant;
use tonic::{Request, Response, Status};
use weft_proto::{
    control::v1::{
        CheckReply, CheckRequest, LookupRequest, MissingReply, MissingRequest, Summary,
        catalog_client::CatalogClient, inspection_server::Inspection, missing_request,
    },
    id::{FileId, GroupId},
};

use super::{
    Primary,
    compare::{Findings, Mode, are_equal},
    session::Session,
};
use crate::{
    disk::{Key, Name},
    error::{Error, Result},
    node::{Core, MDS_PATIENCE, Services},
    store::{Component, WHOLE},
};

/// How many components are summarized, or looked up, in one call.
pub(super) const BATCH: usize = 256;
/// How many components of one group are compared at once.
const COMPARISONS_MAX: usize = 4;
/// How many damaged files a pass names.
const DAMAGED_MAX: usize = 16;
/// A check answers once it has worked for this long, or has this many findings.
const CHECK_TIME: Duration = Duration::from_secs(10);
const FINDINGS_MAX: usize = 4096;

/// For each file that exists, the bits of its stripe indices that must have a component.
type Recorded = BTreeMap<FileId, u64>;

impl Core {
    async fn look_up(&self, names: &[Name]) -> Result<Recorded> {
        if names.is_empty() {
            return Ok(Recorded::new());
        }
        let call = |channel| async move {
            let files = names.iter().map(|name| name.file.0).collect();
            CatalogClient::new(channel)
                .lookup(LookupRequest { files })
                .await
        };
        let reply = self.leaders.call(MDS_PATIENCE, call).await;
        let files = reply.map_err(|_| Error::Again)?.into_inner().files;
        Ok(files
            .iter()
            .map(|it| (FileId(it.file), it.recorded))
            .collect())
    }

    async fn check(self: Arc<Self>, request: CheckRequest) -> Result<CheckReply> {
        self.primary(GroupId(request.group))?.check(request).await
    }

    async fn is_missing(self: Arc<Self>, key: Key) -> Result<bool> {
        let (primary, component) = (self.primary(key.group)?, self.store.get(key).await?);
        component.reload().await?;
        Ok(!primary.restore(&component).await?)
    }
}

impl Primary<'_> {
    async fn component(&self, name: Name) -> Result<Arc<Component>> {
        let group = self.group.id;
        self.core.store.get(Key { group, name }).await
    }

    /// The components above `after` that are here or on any of `sessions`, in order.
    async fn names(&self, sessions: &[&Session], after: Option<Name>) -> Result<Vec<Name>> {
        let mut names = BTreeSet::from_iter(self.core.store.list(self.group.id, after).await?);
        for session in sessions {
            names.extend(session.list(after).await?);
        }
        Ok(names.into_iter().collect())
    }

    /// Makes a member's every component equal to this server's. Gives files that damage kept out.
    pub(super) async fn pass(&self, session: &Session, is_behind: bool) -> Result<Vec<FileId>> {
        let mut damaged = Vec::new();
        // A newcomer may replace the only member that still has a component.
        let others = if is_behind {
            self.replicas()?
        } else {
            Vec::new()
        };
        let others = others.iter().filter(|replica| replica.is_required);
        let mut sessions: Vec<_> = others.map(|replica| &*replica.session).collect();
        sessions.push(session);
        for batch in self.names(&sessions, None).await?.chunks(BATCH) {
            let (mut unequal, mut absent) = (Vec::new(), Vec::new());
            for (&name, there) in batch.iter().zip(session.summarize(batch, false).await?) {
                let here = match self.component(name).await {
                    Err(Error::Disk(_)) if is_behind => Summary::default(),
                    component => component?.summary(),
                };
                let is_equal = here.exists && are_equal(&here, &there);
                if !session.is_compared(name) && !is_equal {
                    unequal.push(name);
                    absent.extend((!here.exists).then_some(name));
                }
            }
            let recorded = self.core.look_up(&absent).await?;
            let (absent, recorded) = (&absent, &recorded);
            let one = |name: Name| async move {
                let known = absent
                    .contains(&name)
                    .then(|| recorded.get(&name.file).copied());
                let findings = match self.pass_over(session, name, known, is_behind).await {
                    result if is_behind => self.damaged_if_unreadable(name, result)?,
                    result => result?,
                };
                Ok::<_, Error>(findings.damaged.then_some(name.file))
            };
            let found = stream::iter(unequal)
                .map(one)
                .buffer_unordered(COMPARISONS_MAX);
            // Every comparison runs to its end, even if another fails.
            for file in found.collect::<Vec<_>>().await {
                damaged.extend(file?.filter(|_| damaged.len() < DAMAGED_MAX));
            }
            if let (Some(&last), true) = (batch.last(), damaged.is_empty() || !is_behind) {
                session.note_compared_up_to(last);
            }
        }
        Ok(damaged)
    }

    /// One component that this disk cannot read is named, and does not end a walk over the rest.
    fn damaged_if_unreadable(&self, name: Name, result: Result<Findings>) -> Result<Findings> {
        let Err(Error::Disk(error)) = result else {
            return result;
        };
        tracing::error!(group = %self.group.id, ?name, "cannot check a component: {error}");
        Ok(Findings {
            damaged: true,
            repaired: false,
        })
    }

    /// `known` is set if the component was absent here, to its file's entry in [`Recorded`].
    async fn pass_over(
        &self,
        session: &Session,
        name: Name,
        known: Option<Option<u64>>,
        is_behind: bool,
    ) -> Result<Findings> {
        let component = self.component(name).await?;
        // No client waits for a member that is behind, so none must wait for its paced copy.
        let _alone = match is_behind {
            true => None,
            false => Some(component.comparing.lock().await),
        };
        let mut findings = Findings::default();
        if session.is_compared(name) {
            return Ok(findings);
        }
        if known != Some(None) {
            let mode = Mode {
                verify: false,
                paced: is_behind,
            };
            findings = self.level(session, &component, mode).await?;
        }
        if !component.summary().exists {
            // A stale copy is never served, but the last trace of lost data is not deleted either.
            let is_recorded =
                |bits: u64| bits.checked_shr(name.stripe).is_some_and(|it| it & 1 == 1);
            findings.damaged = known.flatten().is_some_and(is_recorded);
            if !findings.damaged {
                self.drop_extra(session, &component).await?;
            }
        }
        if !findings.damaged || !is_behind {
            session.note_compared(name);
        }
        Ok(findings)
    }

    async fn check(&self, request: CheckRequest) -> Result<CheckReply> {
        let mut replicas = self.replicas()?;
        replicas.retain(|replica| replica.is_required);
        let sessions: Vec<_> = replicas.iter().map(|replica| &*replica.session).collect();
        let names = self.names(&sessions, request.after.map(Name::from)).await?;
        let mode = Mode {
            verify: request.verify,
            paced: request.paced,
        };
        let (mut reply, began) = (CheckReply::default(), Instant::now());
        for batch in names.chunks(BATCH) {
            let recorded = self.core.look_up(batch).await?;
            for &name in batch {
                let component = self.component(name).await;
                reply.components += 1;
                reply.bytes += component.as_ref().map_or(0, |it| it.summary().length);
                if recorded.contains_key(&name.file) {
                    let examined = async { self.examine(&sessions, &component?, mode).await };
                    let findings = self.damaged_if_unreadable(name, examined.await)?;
                    if findings.damaged {
                        reply.damaged.push(name.into());
                    } else if findings.repaired {
                        tracing::warn!(group = %self.group.id, ?name, "repaired a copy");
                        reply.repaired.push(name.into());
                    }
                } else {
                    reply.orphans.push(name.into());
                }
                let found = reply.damaged.len() + reply.repaired.len() + reply.orphans.len();
                if began.elapsed() > CHECK_TIME || found >= FINDINGS_MAX {
                    reply.next = Some(name.into());
                    return Ok(reply);
                }
            }
        }
        Ok(reply)
    }

    async fn examine(
        &self,
        sessions: &[&Session],
        component: &Arc<Component>,
        mode: Mode,
    ) -> Result<Findings> {
        let name = component.key.name;
        // What differs for want of comparing is not damage.
        self.compare(component).await?;
        component.reload().await?;
        for session in sessions {
            session.summarize(&[name], true).await?;
        }
        let mut findings = self.pull(component).await?;
        if mode.verify {
            findings |= self.scrub(component, WHOLE, mode.paced).await?;
        }
        for session in sessions {
            findings |= self.level(session, component, mode).await?;
        }
        Ok(findings)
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
