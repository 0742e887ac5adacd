//! The `Copies` service: what a member does for its group's primary.
//!
//! Only the latest session is obeyed, so a call that was held up cannot undo a later one.

use std::sync::Arc;

use tonic::{Request, Response, Status};
use weft_proto::{
    control::v1::{
        ApplyReply, ApplyRequest, ComponentName, FetchReply, FetchRequest, ListReply, ListRequest,
        OpenReply, OpenRequest, Session, SummarizeReply, SummarizeRequest, SumsReply, SumsRequest,
        copies_server::Copies, step::Action,
    },
    format::Format,
    id::{GroupId, Version},
    rpc::IO_BYTES_MAX,
};

use super::{Group, pass::BATCH};
use crate::{
    disk::{Key, Name},
    error::{Error, Result},
    node::{Core, Services},
    store::{Component, layout},
    stripe::{REMOVE, SYNC},
};

/// The most names in one reply.
const LIST_MAX: usize = 1 << 16;

type Answer<T> = Result<Response<T>, Status>;

impl Core {
    async fn open_session(&self, request: OpenRequest) -> Result<u64> {
        let group = self.groups.read().get(&GroupId(request.group)).cloned();
        let group = group.ok_or(Error::NotPrimary)?;
        // Catching up a disk that has just failed would only make it fail again.
        let is_faulty = self.is_faulty();
        let check = || {
            let state = group.state.lock();
            let record = state.record.as_ref().filter(|record| {
                (record.primary, record.tenure) == (request.primary, request.tenure)
            });
            let member = record.ok_or(Error::NotPrimary)?.member(self.id);
            if is_faulty && member.is_some_and(|member| !member.in_sync) {
                return Err(Error::Again);
            }
            state.usable_record().ok_or(Error::Again)?;
            Ok::<_, Error>(state)
        };
        drop(check()?);
        let _gate = group.gate.write().await;
        let token = self.env.random();
        check()?.token = Some((token, self.store.faults()));
        Ok(token)
    }

    /// The group, if the session is its latest and no data has been lost since it began.
    fn in_session(&self, session: Option<Session>) -> Result<Arc<Group>> {
        let Session { group, token, .. } = session.unwrap_or_default();
        let group = self.groups.read().get(&GroupId(group)).cloned();
        let token = Some((token, self.store.faults()));
        (group.filter(|group| group.state.lock().token == token)).ok_or(Error::Again)
    }

    /// The group that the caller may read.
    fn readable(&self, session: Option<Session>) -> Result<Arc<Group>> {
        let Some(session) = session.filter(|it| it.read_only_member == self.id.0) else {
            return self.in_session(session);
        };
        let group = self.groups.read().get(&GroupId(session.group)).cloned();
        (group.filter(|group| group.state.lock().record.is_some())).ok_or(Error::Again)
    }

    async fn member_component(
        &self,
        session: Option<Session>,
        name: Option<ComponentName>,
    ) -> Result<Arc<Component>> {
        let (group, name) = (self.readable(session)?.id, name.unwrap_or_default().into());
        self.persist(|| self.store.get(Key { group, name })).await
    }

    async fn apply_for_primary(self: Arc<Self>, request: ApplyRequest) -> Result<ApplyReply> {
        let steps: Option<Vec<_>> = request.steps.into_iter().map(|step| step.action).collect();
        let steps = steps.ok_or(Error::Invalid("a step is of an unknown kind"))?;
        let format = Format::new(request.format);
        if format > Format::NEWEST {
            return Err(Error::Invalid(
                "the cluster's format is too new for this server",
            ));
        }
        let component = self.member_component(request.session, request.name).await?;
        self.store.raise_format(format).await?;
        let _guard = component.lock(Component::range_of(&steps)).await;
        let group = self.in_session(request.session)?;
        let _gate = group.gate.read().await;
        self.in_session(request.session)?;
        let mut reply = ApplyReply::default();
        if let Some(floor) = request.floor.filter(|_| steps.first() != Some(&REMOVE)) {
            // A new version on an old copy would make it pass for a current one.
            component.require(floor.into());
            let glance = component.glance();
            let makes = matches!(steps.first(), Some(Action::Create(_)));
            reply.stale = !glance.is_current() || !glance.summary.exists && !makes;
        }
        reply.no_room =
            !reply.stale && request.keep_reserve && component.check_room(&steps).is_err();
        if reply.stale || reply.no_room {
            return Ok(reply);
        }
        // To commit a component that is not here would be to vouch for data that is lost.
        if steps == [SYNC] && !component.summary().exists {
            return Err(Error::Damaged);
        }
        let (version, was_suspect) = (request.version.map(Version::from), component.is_suspect());
        component.apply(&steps, version).await?;
        group.note_steps(component.key.name, &steps);
        let is_news = component.summary().in_doubt || !was_suspect && component.is_suspect();
        reply.suspect = version.is_some() && is_news;
        self.in_session(request.session).map(|_| reply)
    }
}

#[tonic::async_trait]
impl Copies for Services {
    async fn open(&self, request: Request<OpenRequest>) -> Answer<OpenReply> {
        let (core, request) = (&self.0, request.into_inner());
        if request.member != core.id.0 {
            return Err(Error::Invalid("another data server has that address now").into());
        }
        let token = core.persist(|| core.open_session(request)).await?;
        let tight = core.store.is_tight();
        Ok(Response::new(OpenReply { token, tight }))
    }

    async fn apply(&self, request: Request<ApplyRequest>) -> Answer<ApplyReply> {
        let applying = self.0.clone().apply_for_primary(request.into_inner());
        let reply = self.0.detach(applying).await?;
        let tight = reply.no_room || self.0.store.is_tight();
        Ok(Response::new(ApplyReply { tight, ..reply }))
    }

    async fn list(&self, request: Request<ListRequest>) -> Answer<ListReply> {
        let ListRequest { session, after } = request.into_inner();
        let group = self.0.in_session(session)?;
        let names = self.0.store.list(group.id, after.map(Name::from)).await?;
        Ok(Response::new(ListReply {
            more: names.len() > LIST_MAX,
            names: names.into_iter().take(LIST_MAX).map(Into::into).collect(),
        }))
    }

    async fn summarize(&self, request: Request<SummarizeRequest>) -> Answer<SummarizeReply> {
        let (core, request) = (self.0.clone(), request.into_inner());
        let summarize = async move {
            let mut summaries = Vec::new();
            for name in request.names.into_iter().take(BATCH) {
                let component = core.member_component(request.session, Some(name)).await?;
                if request.verify {
                    component.reload().await?;
                }
                summaries.push(component.summary());
            }
            Ok(SummarizeReply { summaries })
        };
        Ok(Response::new(self.0.detach(summarize).await?))
    }

    async fn sums(&self, request: Request<SumsRequest>) -> Answer<SumsReply> {
        let request = request.into_inner();
        let component = self
            .0
            .member_component(request.session, request.name)
            .await?;
        let sums = async move {
            let _guard = component.lock(layout::window(request.offset)).await;
            component.sums(request.offset, request.verify).await
        };
        Ok(Response::new(self.0.detach(sums).await?))
    }

    async fn fetch(&self, request: Request<FetchRequest>) -> Answer<FetchReply> {
        let request = request.into_inner();
        let component = self
            .0
            .member_component(request.session, request.name)
            .await?;
        let end = request
            .offset
            .saturating_add(request.length.min(IO_BYTES_MAX).into());
        let range = request.offset..end.min(layout::window(request.offset).end);
        let fetch = async move {
            let _guard = component.lock(range.clone()).await;
            match request.unchecked {
                true => component.fetch_unchecked(range).await,
                false => component.fetch(range).await,
            }
        };
        let data = self.0.detach(fetch).await?;
        Ok(Response::new(FetchReply { data }))
    }
}
